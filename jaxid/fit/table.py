"""A batch of fits as a table."""

from typing import Any

import numpy as np


def table_of(fits: Any) -> Any:
    """Returns the DataFrame of `Fit.to_pandas`."""
    import pandas as pd

    params, stderr = np.asarray(fits.params), np.asarray(fits.stderr)
    columns: list[tuple[str, Any]] = []  # A user's parameter may be called `steps`, too.
    for k, name in enumerate(fits.param_names):
        columns += [(name, params[..., k]), (f"{name}_stderr", stderr[..., k])]
    columns += [("status", fits.status.name), ("converged", fits.converged), ("steps", fits.steps)]
    for i, name in enumerate(fits.output_names):
        columns.append((f"rt2[{name}]" if len(fits.output_names) > 1 else "rt2", fits.rt2[..., i]))
    columns += [("aic", fits.aic), ("bic", fits.bic)]
    table = pd.concat([pd.Series(np.ravel(x), name=name) for name, x in columns], axis=1)
    if params.ndim > 2:
        return table.set_axis(pd.MultiIndex.from_product(map(range, params.shape[:-1])))
    return table.rename_axis("run")

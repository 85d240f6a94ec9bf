"""`export`: a fit as a MAT file that MATLAB and Octave use without jaxid."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from jaxid import _checks as checks
from jaxid._checks import DataError
from jaxid._runtime.files import write_atomically
from jaxid.fit.result import Fit
from jaxid.io.mat_writer import mat_file
from jaxid.models.connections import Connection
from jaxid.models.linear import LinearModel


def export(fit: Fit, path: str | os.PathLike) -> None:
    """Write a fit of a linear model as a `.mat` file, for MATLAB or GNU Octave.

    | Variable | Holds |
    | --- | --- |
    | `A`, `B`, `C`, `D` | the state-space form, without the delays |
    | `num`, `den` | the transfer functions, as cells {output, input} that `tf` takes |
    | `delay` | the dead time of each channel, (outputs, inputs) |
    | `input_names`, `output_names` | cells of text |
    | `offset`, `balance` | the levels in y = G (u - balance) + offset; a balance for each channel |
    | `params`, `param_names`, `covariance` | the estimates |
    | `method`, `status`, `warnings` | how the fit was made, and how it ended |

    jaxid does not read this file back. To keep a fit for jaxid, use `save`.
    """
    if not isinstance(fit, Fit):
        raise DataError(f"export takes a Fit and then a path, not a {type(fit).__name__}.")
    checks.require_known(fit, "export writes a file, so call it outside jit and vmap.")
    if Path(path).suffix.lower() != ".mat":
        raise DataError(f"export writes a MAT file, so its name must end in .mat, unlike {path}.")
    if fit.params.ndim > 1:
        raise DataError("This is a batch of fits. Export one, as in fits[0], or use to_pandas.")
    model = fit.model
    if not isinstance(model, LinearModel) or isinstance(model, Connection):
        raise DataError(
            f"export takes transfer functions or a state-space model, not a {type(model).__name__}."
            " Use save for this fit, or convert fit.model.linearize(x, u)."
        )
    if not np.isfinite(np.asarray(fit.params)).all():
        raise DataError(f"This fit has no model to export. {fit.status}")
    channels = [model[index] for index in np.ndindex(model.shape)]
    balance = fit.details.get("balance", np.zeros(model.shape))
    variables = {
        "num": _cells([np.asarray(g.num, float) for g in channels], model.shape),
        "den": _cells([np.asarray(g.den, float) for g in channels], model.shape),
        "delay": np.reshape([float(g.delay) for g in channels], model.shape),
        "input_names": _cells(fit.input_names),
        "output_names": _cells(fit.output_names),
        "offset": np.asarray(fit.offset, float)[:, None],
        "balance": np.asarray(balance, float).reshape(model.shape),
        "params": np.asarray(fit.params, float)[:, None],
        "param_names": _cells(fit.param_names),
        "covariance": np.asarray(fit.cov, float),
        "method": fit.method,
        "status": fit.status.name,
        "warnings": _cells(list(fit.warnings.values())),
    }
    if model._is_proper():  # With more zeros than poles there is no state-space form.
        form = model._undelayed().to_state_space()
        variables |= {name: np.asarray(getattr(form, name), float) for name in "ABCD"}
    write_atomically(path, mat_file(variables))


def _cells(entries: Any, shape: tuple[int, int] = (-1, 1)) -> np.ndarray:
    cells = np.empty(len(entries), object)
    for k, entry in enumerate(entries):
        cells[k] = entry
    return cells.reshape(shape)

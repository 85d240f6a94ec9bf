"""The static curves of a block model."""

from typing import Any

import jax
import numpy as np

from jaxid._checks import DataError
from jaxid.fit.result import Fit
from jaxid.plot.bands import draw_with_band, draws_of
from jaxid.plot.canvas import grid, literal, returned


def curves(fit: Any, *, label: str | None = None, ax: Any = None) -> Any:
    """Each curve of a `hammerstein_wiener` or `wiener_hammerstein` fit, with its 95 % band.

    The band leaves out the curve's gain and level, which are arbitrary.
    """
    model = fit.model if isinstance(fit, Fit) else fit
    if not hasattr(model, "_curves"):
        raise DataError(f"This plot needs a block model, not a {type(model).__name__}.")
    own, draws = model._curves(), draws_of(fit)
    axes = grid(ax, 1, len(own), sharex=False)
    for one, (name, curve) in zip(axes.flat, own.items(), strict=True):
        x = np.linspace(curve.low, curve.high, 200)
        others = draws and jax.vmap(lambda f, x=x: f(x))(draws._curves()[name])
        draw_with_band(one, x, np.asarray(curve(x)), others, label)
        side, _, number = name.partition(" ")
        if isinstance(fit, Fit) and number:
            name = getattr(fit, f"{side}_names")[int(number) - 1]
        inner = "into the linear block" if side == "input" else "out of the linear block"
        labels = {"input": (name, inner), "output": (inner, name)}
        xlabel, ylabel = labels.get(side, ("out of the first filter", "into the second filter"))
        one.set(xlabel=literal(xlabel), ylabel=literal(ylabel))
    if label:
        axes[0, 0].legend(fontsize="small")
    return returned(axes)

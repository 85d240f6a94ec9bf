"""What the block models share: their knots, the prior on their curves, and their start."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxid import _checks as checks
from jaxid._runtime.compilation import compiled
from jaxid.data.record import Data
from jaxid.estimation.fixed_point import unless_failed
from jaxid.fit.result import Fit
from jaxid.methods.coe.search import Search, minimise
from jaxid.methods.coe.simulation import SimulationError
from jaxid.models.blocks import through_curves
from jaxid.models.parameters import numbers_of
from jaxid.numerics.trees import replace


class Smoothness(eqx.Module):
    """From one knot to the next, a curve's slope may change by about its mean slope. That bridges
    the stretches that the data never visit, and is too weak to matter elsewhere."""

    sizes: list[Float[Array, ""]]

    @staticmethod
    def of(model: Any) -> "Smoothness":
        return Smoothness([jnp.abs(jnp.diff(f.values)).mean() for f in model._curves().values()])

    def __call__(self, model: Any) -> Float[Array, ""]:
        pairs = zip(model._curves().values(), self.sizes, strict=True)
        return jnp.stack([((jnp.diff(f.values, 2) / size) ** 2).sum() for f, size in pairs]).sum()


def fitted_twice(objective: SimulationError, search: Search) -> Fit:
    """An inner signal's range is known only after a first fit. The knots then follow it."""
    first = minimise(objective, search)
    fit = minimise(_regridded(objective, first.params), search)
    return replace(fit, steps=first.steps + fit.steps)


def is_finite(model: Any) -> Array:
    return jnp.isfinite(numbers_of(model)).all()


@partial(unless_failed, usable=lambda objective: is_finite(objective.start.model))
@compiled
def _regridded(objective: SimulationError, params: Array) -> SimulationError:
    own, experiments = objective.parameters, objective.experiments
    start = objective.result(params[own.free[own.estimated]])
    model: Any = start.model
    block, front = (
        (model.first, ()) if hasattr(model, "first") else (model.linear, model.input_curves)
    )

    def inner(u: Array, sampling: Any, x0: Array) -> Array:
        return block._replay(through_curves(front, u), sampling, "estimate", x0[: block._states()])

    signals = jnp.moveaxis(experiments.map(inner, start.x0), 2, 0)
    if hasattr(model, "first"):
        model = replace(model, curve=model.curve._over(signals[0], experiments.inside))
    else:
        pairs = zip(model.output_curves, signals, strict=False)
        model = replace(
            model, output_curves=tuple(g._over(x, experiments.inside) for g, x in pairs)
        )
    return replace(objective, start=start._replace(model=model), penalty=Smoothness.of(model))


def read_knots(knots: int | None, records: Sequence[Data]) -> int:
    """By default the cube root of the number of samples, as for the bins of a histogram."""
    if knots is None:
        return int(np.clip(sum(map(len, records)) ** (1 / 3), 6, 40))
    return checks.whole_number("knots", knots, 2, 200)


def excerpt(records: Sequence[Data], rows: int) -> list[Data]:
    """About that many rows, from the middle of each record."""
    share = min(1, rows / sum(map(len, records)))
    cuts = [int((1 - share) * len(record) / 2) for record in records]
    return [record[cut : len(record) - cut] for record, cut in zip(records, cuts, strict=True)]

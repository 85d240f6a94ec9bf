"""What the block models share: their knots, the prior on their curves, and their start."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxid import _checks as checks
from jaxid.data.record import Data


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

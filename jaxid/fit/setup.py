"""The options that a `Fit` remembers, so that it can be replayed and refitted."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

from jaxtyping import ArrayLike

from jaxid.models.solvers import Solver

LossName = Literal["squared", "huber", "cauchy"]
Bounds = Mapping[str, tuple[ArrayLike | None, ArrayLike | None]]
Names = str | Sequence[str]
Fixed = Names | Mapping[str, ArrayLike | None]


@dataclass(frozen=True)
class Setup:
    """What the caller asked for. A tie that only the method imposed is not part of it."""

    loss: LossName = "squared"
    common_denominator: bool = False
    fixed: tuple[str, ...] = ()
    bounds: tuple[tuple[str, float | None, float | None], ...] = ()
    solver: Solver = None
    integrators: tuple[tuple[int, ...], ...] | None = None
    stable: bool = True
    tied: tuple[tuple[str, str], ...] = ()  # parameters that follow others, for one refit
    sigma: str | None = None  # "known", if the fit's details hold the standard deviations
    separate: tuple[str, ...] = ()  # the model's numbers that each experiment has for itself

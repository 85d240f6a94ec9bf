"""One output's regression γ = φᵀθ + e (Kozłowski and Kowalczuk, eq. 11 to 13, 31 and 32).

θ holds the denominator, each input's numerator and the offset term, in that order. Time is in
horizons, so every column has the size of its signal.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, get_args

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxid import _checks as checks
from jaxid._checks import DataError
from jaxid.estimation.transfer.structure import Structure
from jaxid.models.transfer import TransferFunction
from jaxid.numerics.finite_horizon import RULES, integrals, rule_taps
from jaxid.numerics.gaps import latest
from jaxid.numerics.trees import array_module

Method = Literal["ls", "iv", "la", "ivabs"]
Rule = Literal["spline", "trapezoidal"]


@dataclass(frozen=True)
class Equation:
    poles: int
    inputs: tuple[int, ...]
    zeros: tuple[int, ...]  # for each of `inputs`
    offset: bool
    method: Method
    rule: Rule

    @staticmethod
    def read(
        structure: Structure, i: int, method: Method, rule: Rule, holds: Sequence[str]
    ) -> "Equation":
        checks.one_of("method", method, get_args(Method))
        checks.one_of("rule", rule, RULES)
        inputs, poles, zeros = zip(*structure.channels(i), strict=True)
        if len(inputs) > 1 and not structure.common_denominator:
            raise DataError(
                "Sagara filters give all inputs of an output one denominator. Pass "
                "common_denominator=True with the poles of all channels together, or use srivc."
            )
        if poles[0] == 0:
            raise DataError("poles must be at least 1: a static gain has nothing to integrate.")
        if "zoh" in holds and max(zeros) == poles[0]:
            raise DataError(
                'With as many zeros as poles and hold="zoh" the output jumps, which Sagara '
                "filters cannot integrate. Lower zeros, or use srivc."
            )
        return Equation(poles[0], inputs, zeros, structure.offset, method, rule)

    @property
    def instrumental(self) -> bool:
        return self.method in ("iv", "ivabs")

    @property
    def absolute(self) -> bool:
        return self.method in ("la", "ivabs")

    @property
    def signals(self) -> Int[np.ndarray, "p"]:
        """What each column filters: 0 the output, then the inputs, then the constant."""
        counts = [self.poles, *(m + 1 for m in self.zeros), self.offset]
        return np.repeat(np.arange(len(counts)), counts)

    @property
    def derivatives(self) -> Int[np.ndarray, "p"]:
        tops = [self.poles - 1, *self.zeros, self.offset - 1]
        return np.concatenate([np.arange(top, -1, -1) for top in tops])

    @property
    def size(self) -> int:
        return len(self.signals)

    def filtered(
        self, x: Float[Array, "E k N"], ramps: Bool[ArrayLike, "#E"], horizon: ArrayLike
    ) -> Float[Array, "n+1 E k N"]:
        """`ramps` says whether the signals ramp between samples, or stay."""
        foh, zoh = (rule_taps(self.poles, self.rule, hold) for hold in ("foh", "zoh"))
        return integrals(
            x, jnp.where(jnp.reshape(ramps, (-1, 1, 1, 1)), foh, zoh).astype(x.dtype), horizon
        )

    def forcing(self, filtered: Float[Array, "n+1 E nu N"]) -> Float[Array, "p-n E N"]:
        """The columns of φ after the output's."""
        columns = [filtered[-m - 1 :, :, j] for j, m in enumerate(self.zeros)]
        return jnp.concatenate(columns + [jnp.ones_like(filtered[:1, :, 0])] * self.offset)

    def numerators(self, theta: Float[Array, "p"]) -> Float[Array, "nu m"]:
        rows = [theta[self.signals == j + 1] for j in range(len(self.inputs))]
        return jnp.stack([jnp.pad(row, (max(self.zeros) + 1 - len(row), 0)) for row in rows])

    def physical(self, theta: Float[Array, "... p"], span: Array) -> Float[Array, "... p"]:
        """θ for a horizon that lasts `span`, with the offset term as an offset on the output."""
        powers = jnp.asarray(self.derivatives - self.poles, theta.dtype)
        plant = theta * span.astype(theta.dtype) ** powers
        if not self.offset:
            return plant
        constant = theta[..., self.poles - 1]
        return plant.at[..., -1].set(theta[..., -1] / jnp.where(constant == 0, jnp.inf, constant))

    def positions(self) -> Int[np.ndarray, "q"]:
        """Where in θ each channel's `num` and `den[1:]` stand, as `Fit.params` lists them."""
        of = [np.flatnonzero(self.signals == k) for k in range(len(self.inputs) + 1)]
        return np.concatenate([part for num in of[1:] for part in (num, of[0])])

    def channels(self, theta: Float[Array, "p"], inputs: int) -> list[TransferFunction | None]:
        """The row of a model, from a physical θ."""
        row: list[TransferFunction | None] = [None] * inputs
        for k, j in enumerate(self.inputs):
            row[j] = TransferFunction(
                theta[self.signals == k + 1], jnp.append(1, theta[: self.poles])
            )
        return row


def longest_gap(horizon: Any) -> Any:
    """The most missing samples in a row that a straight line may stand in for."""
    return 1 + horizon // 4


def usable_rows(
    before: Array, after: Array, broken: Bool[Array, "... N"] | bool, poles: int, horizon: ArrayLike
) -> Bool[Array, "... N"]:
    """Rows that end on a measured output and span no long gap and nothing `broken`."""
    index = jnp.arange(before.shape[-1])
    broken = broken | (before < 0) | (after - before - 1 > longest_gap(horizon))
    return (before == index) & (index - latest(broken) > poles * horizon)


def read_forgetting(forgetting: Any) -> Any:
    factor = checks.real_array("forgetting", forgetting)
    if factor.size != 1 or checks.known_to_fail((factor > 0) & (factor <= 1)):
        raise DataError(
            f"forgetting must be one number in (0, 1], not {forgetting!r}. For a memory of M "
            "samples use 1 - 1/M; 1 forgets nothing."
        )
    return factor.reshape(())


def read_horizon(horizon: Any, equation: Equation, lengths: Sequence[int] | None) -> Any:
    """The horizon in samples, or None to choose it. `lengths` is None for a stream."""
    if horizon is not None:
        horizon = checks.count("horizon, which counts samples,", horizon, 1, 10**7)
    if lengths is not None:
        window = equation.poles * (1 if horizon is None else horizon) + 1
        rows = array_module(window).maximum(np.array(lengths) - window, 0).sum()
        if checks.known_to_fail(rows > equation.size + 1):
            raise DataError(
                f"The horizon is too long for the record: {equation.poles} integrations over "
                f"{horizon or 1} samples leave too few of the {max(lengths)} for {equation.size} "
                "parameters. Use a shorter horizon or a longer record."
            )
    return horizon if horizon is None else checks.as_jax(horizon, np.int32)

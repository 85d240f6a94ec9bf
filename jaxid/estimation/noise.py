"""An ARMA model of the noise while it is being estimated."""

import functools
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxid.estimation.experiments import Experiments
from jaxid.numerics.arma import from_reflections, strides_of, whiten
from jaxid.numerics.arma_pass import whiten_one
from jaxid.numerics.batches import by_kernel_or
from jaxid.numerics.recurrence import BLOCK, fold, unfold
from jaxid.numerics.trees import batched, in_turn, replace


class Whitened(NamedTuple):
    signal: Float[Array, "rows"] | None
    energy: Float[Array, ""]
    factor: Float[Array, ""]  # as in `Noise.whiten`


class Noise(eqx.Module):
    """The `angles` are artanh of the reflection coefficients of D and then of C. So any angles
    give a stable and invertible model, and zeros at the end lower its order."""

    angles: Float[Array, "p+q"]
    adapting: Bool[Array, ""]  # whether the angles are being estimated
    strides: Int[Array, "E N"] | None  # clock ticks to the next sample
    p: int = eqx.field(static=True)
    gaps: bool | None = eqx.field(static=True)  # whether any sample is missing, if that is known

    @staticmethod
    def white(experiments: Experiments, p: int, q: int, gaps: bool | None) -> "Noise":
        clock, angles = experiments.clock, jnp.zeros(p + q, experiments.y.dtype)
        strides = None if clock.times is None else strides_of(clock.times)
        return Noise(angles, jnp.array(True), strides, p, gaps)

    def at(self, angles: Float[Array, "p+q"]) -> "Noise":
        return replace(self, angles=angles)

    def factors(self) -> tuple[Float[Array, "p"], Float[Array, "q"]]:
        """The reflection coefficients of D, and C without its leading 1."""
        return jnp.tanh(self.angles[: self.p]), self.polynomials()[1]

    def polynomials(self) -> tuple[Float[Array, "p"], Float[Array, "q"]]:
        """D and C, without their leading 1."""
        reflections = jnp.tanh(self.angles)
        return from_reflections(reflections[: self.p]), from_reflections(reflections[self.p :])

    def whiten(
        self, folded: Float[Array, "k rows"], observed: Bool[Array, "E N"]
    ) -> tuple[Float[Array, "k rows"], Float[Array, ""]]:
        """Signals in the order of `recurrence.fold`, whitened and scaled by the factor that comes
        second: with it, least squares maximise the exact likelihood."""
        reflections, c = self.factors()
        k, experiments = len(folded), len(observed)
        white, log_determinants = batched(
            lambda *own: whiten(reflections, c, *own, gaps=self.gaps),
            jnp.moveaxis(folded.reshape(k, BLOCK, experiments, -1), 2, 0).reshape(
                experiments, k, -1
            ),
            observed,
            self.strides,
        )
        factor = jnp.exp(log_determinants.sum() / observed.sum(dtype=folded.dtype) / 2)
        white = jnp.moveaxis(white.reshape(experiments, k, BLOCK, -1), 0, 2)
        return white.reshape(k, -1) * factor, factor

    def whiten_one(
        self, signal: Float[Array, "rows"], observed: Bool[Array, "E N"], keep: bool = True
    ) -> Whitened:
        """Whitens one signal, in the order of time. Unless it is to be kept, a GPU only sums."""

        def by_kernel() -> Whitened:
            each = functools.partial(whiten_one, *self.factors(), keep=keep)
            white, energy, logarithms = in_turn(each, signal.reshape(observed.shape), observed)
            factor = jnp.exp(logarithms.sum() / observed.sum(dtype=signal.dtype) / 2)
            return Whitened(
                None if white is None else white.ravel() * factor, energy.sum() * factor**2, factor
            )

        def from_rows() -> Whitened:
            (white,), factor = self.whiten(fold(signal[None]), observed)
            return Whitened(unfold(white) if keep else None, (white**2).sum(), factor)

        return by_kernel_or(by_kernel, from_rows) if self.strides is None else from_rows()


def largest_angles(p: int, q: int, dtype: np.dtype) -> Float[np.ndarray, "p+q"]:
    """A root of D may come within 2e-6 of the unit circle, and one of C within 1e-4."""
    return np.repeat([7.0, 5.0] if dtype == np.float64 else [4.0, 3.0], [p, q])

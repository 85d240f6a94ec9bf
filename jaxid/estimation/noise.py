"""An ARMA model of the noise while it is being estimated."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxid._checks import DataError, is_traced
from jaxid.estimation.experiments import Experiments
from jaxid.numerics.arma import from_reflections, strides_of, whiten
from jaxid.numerics.trees import batched

_WINDOW, _STRETCH = 16, 0.25  # over this many samples, a clock that only jitters keeps its rate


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

    def polynomials(self) -> tuple[Float[Array, "p"], Float[Array, "q"]]:
        """D and C, without their leading 1."""
        reflections = jnp.tanh(self.angles)
        return from_reflections(reflections[: self.p]), from_reflections(reflections[self.p :])

    def whiten(
        self, signals: Float[Array, "k E N"], observed: Bool[Array, "E N"]
    ) -> tuple[Float[Array, "k E N"], Float[Array, ""]]:
        """The signals whitened, and scaled by the factor that comes second: with it, least
        squares maximise the exact likelihood."""
        reflections, c = jnp.tanh(self.angles[: self.p]), self.polynomials()[1]
        white, log_determinants = batched(
            lambda *own: whiten(reflections, c, *own, gaps=self.gaps),
            signals.swapaxes(0, 1),
            observed,
            self.strides,
        )
        factor = jnp.exp(log_determinants.sum() / observed.sum(dtype=signals.dtype) / 2)
        return white.swapaxes(0, 1) * factor, factor


def largest_angles(p: int, q: int, dtype: np.dtype) -> Float[np.ndarray, "p+q"]:
    """A root of D may come within 2e-6 of the unit circle, and one of C within 1e-4."""
    return np.repeat([7.0, 5.0] if dtype == np.float64 else [4.0, 3.0], [p, q])


def has_gaps(experiments: Experiments) -> bool | None:
    """Whether a sample is missing or skipped before the last one. None under a trace."""
    if is_traced(experiments):
        return None
    observed, times = np.asarray(experiments.observed), experiments.clock.times
    skips = times is not None and (strides_of(np.asarray(times), np) > 1).any()
    return bool(skips or (observed[:, 1:] & ~observed[:, :-1]).any())


def check_clock(experiments: Experiments) -> None:
    """Refuse records whose samples do not fall on the ticks of one clock."""
    if is_traced(clock := experiments.clock):
        return
    rates = np.asarray(clock.step)
    if clock.times is not None:
        gaps = np.diff(times := np.asarray(clock.times))
        ticks = (gaps / strides_of(times, np)[:, :-1])[gaps > 0]
        rates = np.convolve(ticks, np.ones(min(_WINDOW, len(ticks))), "valid")
    if np.abs(rates / np.median(rates) - 1).max() > (1e-3 if clock.times is None else _STRETCH):
        raise DataError(
            "The sampling is irregular beyond jitter and skipped samples, or the experiments "
            "differ in dt, and an ARMA noise model counts time in equal steps. Use srivc."
        )

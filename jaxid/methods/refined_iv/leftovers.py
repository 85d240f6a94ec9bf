"""Whether a fit's errors still hold something that a better fit might explain."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float

from jaxid.estimation.transfer.problem import Problem
from jaxid.numerics.spectra import band_sums, power, spectrum

_BANDS = 24
# Limits on the coherence, in standard deviations, and on the highest line, in nats above what is
# expected. Noise exceeds each about once in 150 records.
_COHERENT, _LINE = 2.7, 5.0


def input_spectra(problem: Problem) -> Complex[Array, "E nu F"]:
    return spectrum(problem.held[..., 0] * problem.experiments.inside[:, None])


def looks_like_noise(
    problem: Problem, errors: Float[Array, "rows"], inputs: Complex[Array, "E nu F"] | None = None
) -> Bool[Array, ""]:
    """Whether the errors have no spectral line, and no coherence with an input in any band.

    For white noise, each term of both tests is exponential with a mean of one.
    """
    inputs = input_spectra(problem) if inputs is None else inputs
    e = spectrum(problem.residual.by_experiment(errors))
    level, highest = power(e).mean(1, keepdims=True), power(e).max(1, keepdims=True)
    # Padding with zeros makes neighbouring bins alike, so a band holds fewer independent ones.
    padding = 2 * (e.shape[1] - 1) / jnp.maximum(problem.experiments.lengths, 1).astype(level.dtype)
    by_chance = band_sums(power(inputs), _BANDS)[0] * (level * padding[:, None])[:, None]
    by_band = power(band_sums(e[:, None] * inputs.conj(), _BANDS)[0]) / by_chance
    coherence, bands = jnp.where(by_chance > 0, by_band, 0).sum(), (by_chance > 0).sum()
    line, bins = jnp.where(level > 0, highest / level, 0).max(), (level > 0).sum() * e.shape[1]
    return (coherence < bands + _COHERENT * jnp.sqrt(bands)) & (line < jnp.log(bins) + _LINE)

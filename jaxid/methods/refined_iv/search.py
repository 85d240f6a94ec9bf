"""The search for the global optimum: iterate from one start after another until nothing is left.

Most data need one start. More are tried only while the residuals still hold something that an
input could explain, and until several starts have agreed on the best optimum.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, Int

from jaxid.estimation.transfer.layout import Layout
from jaxid.estimation.transfer.problem import Problem
from jaxid.fit.status import Severity
from jaxid.methods.refined_iv.iteration import Stopping, iterate
from jaxid.methods.refined_iv.optimum import Optimum, unvisited
from jaxid.methods.refined_iv.starts import output_band, propose
from jaxid.numerics.loops import thinning_loop
from jaxid.numerics.spectra import band_sums, power, spectrum
from jaxid.numerics.trees import choose, replace

_BANDS = 24
_SAME_OPTIMUM = 0.01  # noise variances between two costs: a tenth of a standard error
_COHERENT, _LINE = 2.7, 5.0  # standard deviations and nats, which noise passes about once in 150


class Effort(NamedTuple):
    """Numbers of starts: at least, at most, and how many must agree to end the search early."""

    least: Int[Array, ""] | int
    most: Int[Array, ""] | int
    agreeing: Int[Array, ""] | int

    @staticmethod
    def usual(layout: Layout, started: bool = False) -> "Effort":
        """A start that the caller gave is the only one, unless there is a delay to search for."""
        if layout.free_delay:  # a wrong delay can hide in a zero and leave little trace
            return Effort(6 * layout.inputs - 2, 18 + 6 * layout.inputs, 5 + layout.inputs)
        return ONE_START if started else Effort(1, 10 + 2 * layout.inputs, 4)


ONE_START = Effort(1, 1, 1)


class _State(NamedTuple):
    best: Optimum
    attempts: Int[Array, ""]
    agreeing: Int[Array, ""]
    explained: Bool[Array, ""]


def search(
    problem: Problem,
    stopping: Stopping,
    effort: Effort,
    first: Float[Array, "P"] | None = None,
) -> Optimum:
    """The best optimum found. `first` replaces the first start, unless it holds NaN."""
    if first is not None and effort is ONE_START:
        return iterate(problem, first, stopping)
    band = output_band(problem)
    inputs = _input_spectra(problem)

    def attempt(state: _State) -> _State:
        start = propose(problem, state.attempts, band, state.best)
        if first is not None:
            start = jnp.where((state.attempts == 0) & jnp.isfinite(first).all(), first, start)
        rival = jnp.where(state.best.severity == Severity.converged, state.best.at.cost, jnp.inf)
        own = stopping if stopping.rival is not None else replace(stopping, rival=rival)
        found = iterate(problem, start, own)
        noise = found.at.cost / problem.residual.count
        margin = (
            _SAME_OPTIMUM + 20 * stopping.negligible
        ) * noise + stopping.tol**2 * found.at.energy
        gain = state.best.at.cost - found.at.cost
        wins = (
            (state.attempts == 0)
            | (gain > margin)
            | ((gain >= -margin) & (found.severity < state.best.severity))
        )
        best = choose(wins, found, state.best)
        agreeing = jnp.where(gain > margin, 1, state.agreeing + (gain >= -margin))
        exact = best.at.cost <= stopping.tol**2 * best.at.energy
        explained = (exact | _is_noise(problem, best.at.errors, inputs)) & (
            best.severity == Severity.converged
        )
        return _State(best, state.attempts + 1, agreeing, explained)

    def unfinished(state: _State) -> Array:
        enough = state.explained | (state.agreeing >= effort.agreeing)
        return (state.attempts < effort.least) | ((state.attempts < effort.most) & ~enough)

    nothing = unvisited(problem, jnp.zeros(problem.layout.size, problem.dtype))
    start = _State(nothing, jnp.int32(0), jnp.int32(0), jnp.array(False))
    return thinning_loop(unfinished, attempt, start).best


def looks_like_noise(problem: Problem, errors: Array) -> Array:
    return _is_noise(problem, errors, _input_spectra(problem))


def _input_spectra(problem: Problem) -> Complex[Array, "E nu F"]:
    return spectrum(problem.held[..., 0] * problem.experiments.inside[:, None])


def _is_noise(problem: Problem, errors: Array, inputs: Complex[Array, "E nu F"]) -> Array:
    """Whether the errors have no spectral line and no coherence with an input, band by band.

    For white noise each term below is exponential with mean one.
    """
    e = spectrum(problem.residual.by_experiment(errors))
    level = power(e).mean(1, keepdims=True)
    # Padding with zeros makes neighbouring bins alike, so a band holds fewer independent ones.
    padding = 2 * (e.shape[1] - 1) / jnp.maximum(problem.experiments.lengths, 1).astype(level.dtype)
    cross = band_sums(power(inputs), _BANDS)[0] * (level * padding[:, None])[:, None]
    coherence = power(band_sums(e[:, None] * inputs.conj(), _BANDS)[0]) / cross
    coherence, count = jnp.where(cross > 0, coherence, 0).sum(), (cross > 0).sum()
    line, bins = jnp.where(level > 0, power(e) / level, 0).max(), (level > 0).sum() * e.shape[1]
    return (coherence < count + _COHERENT * jnp.sqrt(count)) & (line < jnp.log(bins) + _LINE)

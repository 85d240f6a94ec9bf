"""The search for the global optimum: iterate from one start after another until nothing is left.

Most data need one start. More are tried only while the residuals still hold something that an
input could explain, and until several starts have agreed on the best optimum.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Complex, Float, Int

from jaxid.estimation.transfer.problem import Problem
from jaxid.fit.status import Code
from jaxid.methods.refined_iv.iteration import Optimum, Stopping, iterate, unvisited
from jaxid.methods.refined_iv.starts import output_band, propose
from jaxid.numerics.spectra import band_sums, power, spectrum
from jaxid.numerics.trees import choose

_BANDS = 24


class Effort(NamedTuple):
    """Numbers of starts: at least, at most, and how many must agree to end the search early."""

    least: Int[Array, ""] | int
    most: Int[Array, ""] | int
    agreeing: Int[Array, ""] | int

    @staticmethod
    def usual(inputs: int, free_delay: bool) -> "Effort":
        if free_delay:  # a wrong delay can hide in a zero and leave little trace
            return Effort(6 * inputs, 18 + 6 * inputs, 5 + inputs)
        return Effort(1, 10 + 2 * inputs, 4)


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
    inputs = spectrum(problem.held[..., 0])

    def attempt(state: _State) -> _State:
        start = propose(problem, state.attempts, band, state.best)
        if first is not None:
            start = jnp.where((state.attempts == 0) & jnp.isfinite(first).all(), first, start)
        found = iterate(problem, start, stopping)
        noise = found.at.cost / problem.count
        margin = (0.01 + 20 * stopping.negligible) * noise + stopping.tol**2 * found.at.energy
        gain = state.best.at.cost - found.at.cost
        wins = (
            (state.attempts == 0)
            | (gain > margin)
            | ((gain >= -margin) & (found.code < state.best.code))
        )
        best = choose(wins, found, state.best)
        agreeing = jnp.where(gain > margin, 1, state.agreeing + (gain >= -margin))
        exact = best.at.cost <= stopping.tol**2 * best.at.energy
        explained = (exact | _is_noise(problem, best.at.errors, inputs)) & (
            best.code == Code.converged
        )
        return _State(best, state.attempts + 1, agreeing, explained)

    def unfinished(state: _State) -> Array:
        enough = state.explained | (state.agreeing >= effort.agreeing)
        return (state.attempts < effort.least) | ((state.attempts < effort.most) & ~enough)

    nothing = unvisited(problem, jnp.zeros(problem.layout.size, problem.y.dtype))
    start = _State(nothing, jnp.int32(0), jnp.int32(0), jnp.array(False))
    return lax.while_loop(unfinished, attempt, start).best


def _is_noise(problem: Problem, errors: Array, inputs: Complex[Array, "E nu F"]) -> Array:
    """Whether the errors have no spectral line and no coherence with an input, band by band.

    For white noise each term below is exponential with mean one.
    """
    e = spectrum(problem.by_experiment(errors))
    level = power(e).mean(1, keepdims=True)
    cross = band_sums(power(inputs), _BANDS)[0] * level[:, None]
    coherence = power(band_sums(e[:, None] * inputs.conj(), _BANDS)[0]) / cross
    coherence, count = jnp.where(cross > 0, coherence, 0).sum(), (cross > 0).sum()
    line = (power(e) / level).max()
    return (coherence < count + 2.7 * jnp.sqrt(count)) & (line < jnp.log(e.size) + 5)

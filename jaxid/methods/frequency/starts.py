"""Starts for a frequency response: poles are spread over the band, least-squares steps move them
far, and IV steps remove their bias."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxid.estimation.descent import Optimum
from jaxid.estimation.starts import Effort, Proposal, Starts
from jaxid.methods.frequency.step import Problem, linear_step, linearise
from jaxid.numerics.polynomials import from_roots
from jaxid.numerics.trees import choose, replace
from jaxid.numerics.whiteness import autocorrelation, is_coloured

_LEAST_SQUARES_STEPS, _IV_STEPS = 10, 5  # from spread poles to a start
_SCREENING_STEPS = 6  # to judge one delay
_MOST_STARTS, _AGREEING, _FIRST_DELAYS = 16, 5, 3
_PATTERN_LAGS = 3  # A missed mode makes the errors of neighbouring points alike.
_SCANNED, _NEIGHBOURS = 512, np.arange(-14, 15)  # delays: on a grid, and then about its peak
_SPACING = 1.2  # radians at the highest frequency, between neighbouring delays


class ResponseStarts(Starts):
    """Its notes are the least cost of any unstable model on the way to a start."""

    problem: Problem
    first: Float[Array, "P"]  # the caller's start, or NaN
    blank: Float[Array, "P"]  # with the fixed values, and with zero for all else but the poles
    delays: Float[Array, "k c"]  # the likeliest first

    @staticmethod
    def of(problem: Problem, first: Float[Array, "P"]) -> "ResponseStarts":
        blank = problem.with_den(
            jnp.where(problem.free, 0, problem.value), _spread_poles(problem, 0)
        )
        delays = _likely_delays(problem, blank, problem.free[problem.delays].any())
        return ResponseStarts(problem, first, blank, delays)

    @property
    def effort(self) -> Effort:
        """The caller's start is the only one, unless a delay is free."""
        scanning = self.problem.free[self.problem.delays].any()
        most = jnp.where(jnp.isfinite(self.first).all() & ~scanning, 1, _MOST_STARTS)
        return Effort(jnp.where(scanning, _FIRST_DELAYS, 1), most, _AGREEING)

    def propose(
        self, attempt: Int[Array, ""], best: Optimum, explained: Array, notes: Float[Array, ""]
    ) -> Proposal:
        """After the first few, every other start draws the best model's poles to where it errs."""
        problem, least = self.problem, self.effort.least
        from_best = (
            (attempt >= least) & ((attempt - least) % 2 == 0) & jnp.isfinite(best.quadratic.cost)
        )
        number = jnp.where(attempt < least, attempt, (attempt + least) // 2)
        fresh = problem.with_den(
            self.blank, _spread_poles(problem, jnp.maximum(number - least + 1, 0))
        )
        start = jnp.where(from_best, best.theta, fresh.at[problem.delays].set(self.delays[number]))
        emphasis = jnp.where(from_best, _emphasis(problem, best.at, attempt), 1)

        given = jnp.isfinite(self.first).all() & (attempt == 0)
        steps = _LEAST_SQUARES_STEPS * ~given, _IV_STEPS * ~given
        theta, cost = _relocated(problem, jnp.where(given, self.first, start), emphasis, *steps)
        unstable_cost = jnp.fmin(notes, jnp.where(problem.is_allowed(theta), jnp.inf, cost))
        return Proposal(problem.feasible(problem.mirrored(theta)), unstable_cost)

    def nothing_is_left(self, best: Optimum) -> Bool[Array, ""]:
        problem = self.problem
        r = autocorrelation(best.at, problem.spectrum.observed.ravel(), _PATTERN_LAGS)
        return ~is_coloured(r, problem.count, lags=_PATTERN_LAGS) & ~problem.delay_at_bound(
            best.theta
        )


def _relocated(
    problem: Problem, theta: Array, emphasis: Array, relocations: Array | int, iv_steps: Array | int
) -> tuple[Float[Array, "P"], Float[Array, ""]]:
    """The best point on the way, and its cost. For the first few steps the points weigh `emphasis`
    times as much. Only the coefficients that are zero count as fixed here."""
    slot, delay = jnp.arange(len(theta)), np.isin(np.arange(len(theta)), problem.delays)
    moving = problem.free | ((problem.value != 0) & ~delay)
    last = relocations + iv_steps

    def step(k: Array, state: tuple) -> tuple:
        theta, best, least = state
        emphasised = (k < relocations // 3) & (emphasis != 1).any()
        weights = problem.spectrum.weights * jnp.where(emphasised, emphasis, 1)
        at = linearise(replace(problem, spectrum=problem.spectrum._replace(weights=weights)), theta)
        best, least = choose(
            (at.cost < least) & ((k > relocations // 3) | (k == last)),
            (theta, at.cost),
            (best, least),
        )
        least_squares = k < relocations
        ahead = theta + linear_step(
            at, moving & (least_squares | (slot != problem.order)), least_squares
        )
        ahead = jnp.where(
            delay, jnp.clip(ahead, problem.lower, problem.upper), ahead / ahead[problem.order]
        )
        return (
            jnp.where(jnp.isfinite(ahead).all(), jnp.where(moving, ahead, theta), theta),
            best,
            least,
        )

    return lax.fori_loop(0, last + 1, step, (theta, theta, jnp.full_like(theta[0], jnp.inf)))[1:]


def _spread_poles(problem: Problem, number: Array | int) -> Float[Array, "n"]:
    """Pairs over the band: each start has another damping, and another part of the band."""
    w = problem.spectrum.s[0].imag
    low, high = jnp.log(jnp.where(w > 0, w, jnp.inf).min()), jnp.log(w.max())
    k, dtype = jnp.arange(problem.n), w.dtype
    place = ((k // 2 + 0.5) / ((problem.lags + 1) // 2)).astype(dtype)
    place **= jnp.array([1, 1, 0.5, 2, 1, 0.25, 4], dtype)[number % 7]
    damping = jnp.array([0.05, 0.7, 0.01], dtype)[number % 3]
    turn = jnp.where(k == problem.lags - problem.lags % 2, 0, (-1) ** k * jnp.sqrt(1 - damping**2))
    roots = jnp.exp(low + place * (high - low)) * lax.complex(-jnp.sqrt(1 - turn**2), turn)
    return from_roots(roots, problem.lags)


def _emphasis(
    problem: Problem, errors: Float[Array, "rows"], attempt: Array
) -> Float[Array, "c K"]:
    """More weight where the errors of neighbouring points agree, as those of a missed mode do."""
    errors = errors.reshape(len(problem.spectrum.weights), 2, -1)
    width = jnp.array([1.0, 4.0, 12.0], errors.dtype)[attempt // 2 % 3]
    lags = np.arange(-24, 25)
    padded = jnp.pad(errors, ((0, 0), (0, 0), (24, 24)))[
        ..., np.arange(errors.shape[2])[:, None] + lags + 24
    ]
    shared = ((padded @ jnp.exp(-((lags.astype(errors.dtype) / width) ** 2))) ** 2).sum(1)
    return jnp.nan_to_num(1 + 30 * (shared / shared.max()) ** 2, nan=1)


def _likely_delays(problem: Problem, blank: Array, scanning: Array) -> Float[Array, "k c"]:
    """The best first. The phase's slope gives one delay, but poles and zeros bend it too. So its
    neighbours are each given a short fit."""
    spectrum, slots = problem.spectrum, problem.delays
    w, free, low, high = (
        spectrum.s[0].imag,
        problem.free[slots],
        problem.lower[slots],
        problem.upper[slots],
    )
    phases = spectrum.response / jnp.where(spectrum.weights > 0, jnp.abs(spectrum.response), 1)
    certain = spectrum.weights * jnp.abs(spectrum.response)
    certain = jnp.minimum(
        certain / jnp.nanmedian(jnp.where(certain > 0, certain, jnp.nan), 1)[:, None], 1
    )
    phases = jnp.nan_to_num(phases) * certain**2 * jnp.diff(w, prepend=w[:1])
    grid = low + (high - low) * jnp.linspace(0, 1, _SCANNED, dtype=w.dtype)[:, None]

    def screened() -> Array:
        strength = lax.map(
            lambda delay: jnp.abs((phases * jnp.exp(1j * w * delay[:, None])).sum(1)), grid
        )
        peak = grid[jnp.argmax(strength, 0), np.arange(len(slots))]
        step = jnp.minimum(_SPACING / w.max(), (high - low) / (len(_NEIGHBOURS) - 1))
        centre = jnp.clip(peak, low + _NEIGHBOURS.max() * step, high - _NEIGHBOURS.max() * step)
        tried = jnp.where(
            free, centre + step * _NEIGHBOURS[:, None].astype(w.dtype), problem.value[slots]
        )
        ends, costs = lax.map(
            lambda delay: _relocated(
                problem, blank.at[slots].set(delay), jnp.ones(()), _SCREENING_STEPS, 0
            ),
            tried,
        )
        order = jnp.argsort(costs)
        # The best goes on from where its fit ended. The others start anew, as many end there too.
        return tried[order].at[0].set(ends[order[0], slots])

    known = jnp.tile(problem.value[slots], (len(_NEIGHBOURS), 1))
    return lax.cond(scanning, screened, lambda: known)

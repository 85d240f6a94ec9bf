"""The search for the global optimum of a frequency response's cost.

Least-squares steps move the poles far, IV steps remove their bias, and damped Gauss-Newton steps
end at the optimum. Further attempts are made while the errors still have a pattern.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxid.fit.status import worst
from jaxid.methods.frequency.step import Local, Problem, increment, linearise
from jaxid.numerics.polynomials import from_roots
from jaxid.numerics.trees import choose, replace
from jaxid.numerics.whiteness import autocorrelation, ljung_box

_RELOCATIONS, _IV_STEPS, _SCREENING = 10, 5, 6
_ATTEMPTS, _AGREEING = 16, 5
_SAME = 0.01  # noise variances between the costs of one optimum
_PATTERN = 16.3  # χ² of three lags, which white errors pass once in a thousand
_PUSH = 25  # noise variances by which an unstable model must be better, to be a fault
_SCANNED, _NEIGHBOURS = 512, np.arange(-14, 15)  # delays: on a grid, and then about its peak
_SPACING = 1.2  # radians at the highest frequency, between neighbouring delays
_MOST_DAMPING = 1e4


class Found(NamedTuple):
    theta: Float[Array, "P"]
    cost: Float[Array, ""]
    severity: Int[Array, ""]
    steps: Int[Array, ""]


def search(problem: Problem, first: Float[Array, "P"], tol: Array, max_steps: Array) -> Found:
    """`first` is the caller's start, or NaN. It is the only one, unless a delay is free."""
    given, scanning = jnp.isfinite(first).all(), problem.free[problem.delays].any()
    blank = problem.with_den(jnp.where(problem.free, 0, problem.value), _spread_poles(problem, 0))
    delays = _likely_delays(problem, blank, scanning)
    energy = (problem.spectrum.rows(problem.spectrum.response) ** 2).sum()
    least = jnp.where(scanning, 3, 1)

    def attempt(state: tuple) -> tuple:
        best, wild, k, agreeing, _ = state
        # After the first few, every other attempt draws the best model's poles to where it errs.
        renewing = (k >= least) & ((k - least) % 2 == 0) & jnp.isfinite(best.cost)
        number = jnp.where(k < least, k, (k + least) // 2)
        fresh = problem.with_den(blank, _spread_poles(problem, jnp.maximum(number - least + 1, 0)))
        start = choose(renewing, best.theta, fresh.at[problem.delays].set(delays[number]))
        stress = jnp.where(renewing, _stress(problem, best.theta, k), 1)
        own = given & (k == 0)
        theta, cost = _relocated(
            problem,
            jnp.where(own, first, start),
            stress,
            jnp.where(own, 0, _RELOCATIONS),
            _IV_STEPS * ~own,
        )
        found = descend(problem, problem.feasible(problem.mirrored(theta)), tol, max_steps)

        margin = _SAME * found.cost / problem.count + tol**2 * energy
        gain = jnp.nan_to_num(best.cost - found.cost, nan=-jnp.inf)
        best = choose(
            (k == 0) | (gain > margin) | ((gain > -margin) & (found.severity < best.severity)),
            found,
            best,
        )
        agreeing = jnp.where(gain > margin, 1, agreeing + (gain > -margin))
        errors, observed = linearise(problem, best.theta).errors, problem.spectrum.observed.ravel()
        white = ljung_box(autocorrelation(errors, observed, 3), problem.count) < _PATTERN
        explained = (white | (best.cost <= tol**2 * energy)) & (best.severity == 0)
        wild = jnp.fmin(wild, jnp.where(problem.is_allowed(theta), jnp.inf, cost))
        done = (given & ~scanning) | ((k + 1 >= least) & (explained | (agreeing >= _AGREEING)))
        return best, wild, k + 1, agreeing, done | (k + 1 >= _ATTEMPTS)

    zero, infinite = jnp.int32(0), jnp.full_like(energy, jnp.inf)
    state = Found(blank, infinite, zero, zero), infinite, zero, zero, jnp.array(False)
    best, wild = lax.while_loop(lambda state: ~state[-1], attempt, state)[:2]
    pushed = best.cost - wild > _PUSH * wild / problem.count + tol**2 * energy
    return best._replace(severity=jnp.maximum(best.severity, worst(unstable=pushed)))


def descend(problem: Problem, start: Float[Array, "P"], tol: Array, max_steps: Array) -> Found:
    """Levenberg and Marquardt's steps, within the bounds and the stable region."""
    energy, eps = (
        (problem.spectrum.rows(problem.spectrum.response) ** 2).sum(),
        jnp.finfo(start.dtype).eps,
    )

    def step(state: tuple) -> tuple:
        trial, theta, at, damping, count, _, _ = state
        here = linearise(problem, trial)
        better = ((here.cost <= at.cost) & problem.is_allowed(trial)) | (count == 0)
        theta, at = choose(better, (trial, here), (theta, at))
        damping = jnp.where(better, damping / 30, jnp.maximum(10 * damping, 1e-12))
        change, gain = increment(at, unpressed(problem, theta, at), (False, False), damping)
        small = gain <= tol**2 * jnp.minimum(energy, at.cost) + (100 * eps) ** 2 * energy
        done = (small & (damping < 1e-13)) | (damping > _MOST_DAMPING) | ~jnp.isfinite(at.cost)
        return problem.feasible(theta + change), theta, at, damping, count + 1, gain, done

    zero = jnp.zeros((), start.dtype)
    state = start, start, linearise(problem, start), zero, jnp.int32(0), zero, jnp.array(False)
    _, theta, at, _, steps, _, done = lax.while_loop(
        lambda s: ~s[-1] & (s[4] < max_steps), step, state
    )
    gain = increment(at, unpressed(problem, theta, at), (False, False), 0.0)[1]
    near = gain <= at.cost / problem.count + tol**2 * energy
    severity = worst(
        max_steps=~near & ~done,
        stalled=~near & done,
        delay_at_bound=(problem.free & (theta >= problem.upper))[problem.delays],
        not_finite=~jnp.isfinite(at.cost),
    )
    return Found(theta, at.cost, severity, steps)


def unpressed(problem: Problem, theta: Float[Array, "P"], at: Local) -> Bool[Array, "P"]:
    pull = at.jacobian @ at.errors
    low, high = (theta <= problem.lower) & (pull < 0), (theta >= problem.upper) & (pull > 0)
    return problem.free & ~low & ~high


def _relocated(
    problem: Problem, theta: Array, stress: Array, relocations: Array | int, iv_steps: Array | int
) -> tuple[Float[Array, "P"], Float[Array, ""]]:
    """The best point on the way, and its cost. For the first few steps the points weigh `stress`
    times as much. Only the coefficients that are zero count as fixed here."""
    slot, delay = jnp.arange(len(theta)), np.isin(np.arange(len(theta)), problem.delays)
    moving = problem.free | ((problem.value != 0) & ~delay)
    last = relocations + iv_steps

    def step(k: Array, state: tuple) -> tuple:
        theta, best, least = state
        stressed = (k < relocations // 3) & (stress != 1).any()
        weights = problem.spectrum.weights * jnp.where(stressed, stress, 1)
        at = linearise(replace(problem, spectrum=problem.spectrum._replace(weights=weights)), theta)
        best, least = choose(
            (at.cost < least) & ((k > relocations // 3) | (k == last)),
            (theta, at.cost),
            (best, least),
        )
        relaxed = k < relocations
        change = increment(at, moving & (relaxed | (slot != problem.order)), (relaxed, True), 0.0)[
            0
        ]
        ahead = theta + change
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


def _stress(problem: Problem, theta: Array, attempt: Array) -> Float[Array, "c K"]:
    """More weight where the errors of neighbouring points agree, as those of a missed mode do."""
    errors = linearise(problem, theta).errors.reshape(len(problem.spectrum.weights), 2, -1)
    width = jnp.array([1.0, 4.0, 12.0], theta.dtype)[attempt // 2 % 3]
    lags = np.arange(-24, 25)
    padded = jnp.pad(errors, ((0, 0), (0, 0), (24, 24)))[
        ..., np.arange(errors.shape[2])[:, None] + lags + 24
    ]
    shared = ((padded @ jnp.exp(-((lags.astype(theta.dtype) / width) ** 2))) ** 2).sum(1)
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
                problem, blank.at[slots].set(delay), jnp.ones(()), _SCREENING, 0
            ),
            tried,
        )
        order = jnp.argsort(costs)
        # The best goes on from where its fit ended. The others start anew, as many end there too.
        return tried[order].at[0].set(ends[order[0], slots])

    known = jnp.tile(problem.value[slots], (len(_NEIGHBOURS), 1))
    return lax.cond(scanning, screened, lambda: known)

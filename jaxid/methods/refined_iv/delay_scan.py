"""How much of the output each input explains at every whole-sample delay.

With the denominator fixed the numerator is a linear fit, and its normal equations at all delays
are correlations, which one FFT gives. This only chooses starts, so irregular samples may be
moved to the nearest grid point.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxid.estimation.transfer.problem import Problem
from jaxid.methods.refined_iv.iteration import Optimum
from jaxid.numerics.arma import whiten
from jaxid.numerics.filters import StateVariableFilter
from jaxid.numerics.sampling import Clock
from jaxid.numerics.spectra import correlate
from jaxid.numerics.trees import batched


def delay_scan(problem: Problem, den: Float[Array, "nu n"], best: Optimum) -> Float[Array, "nu N"]:
    """The fall in squared error from each channel, the others being as in `best`."""
    layout, length = problem.layout, problem.held.shape[2]
    own = jnp.einsum("jk,jkr->jr", layout.split(best.theta).num, best.at.columns[layout.index.num])
    visited = jnp.isfinite(best.at.cost)
    targets = jnp.where(visited, best.at.errors + own, problem.y)
    if problem.loss != "squared":  # the first scan has no weights yet to tame outliers
        size = 5 * jnp.exp(jnp.mean(jnp.log(jnp.abs(problem.y) + 1e-3), where=problem.observed))
        targets = jnp.where(visited, targets, jnp.clip(targets, -size, size))
    observed = problem.by_experiment(problem.observed).astype(den.dtype)

    def channel(den: Array, order: Array, used: Array, held: Array, target: Array) -> Array:
        def experiment(clock: Clock, held: Array, target: Array, observed: Array) -> Array:
            bank = StateVariableFilter.of(den, order, clock)
            x = bank.run(used[:, None] * bank.derivative_taps(layout.width), held, clock)
            if problem.noise is not None:
                x = whiten(*problem.noise, x, jnp.ones(length, bool))[0]
            return _equations(x, target, observed, clock, layout.offset)

        equations = batched(
            experiment, problem.clock, held, problem.by_experiment(target), observed
        )
        return _explained(equations.sum(0))

    used, held = problem.free[layout.index.num], problem.held.swapaxes(0, 1)
    explained = batched(channel, den, problem.slots.order, used, held, targets)
    return jnp.where(jnp.arange(length) <= problem.max_delay[:, None], explained, -jnp.inf)


def other_peak(scan: Float[Array, "N"], avoid: Float[Array, ""]) -> Float[Array, ""]:
    """The highest peak but the one on whose slopes `avoid` lies, if `avoid` is not negative."""
    padded = jnp.pad(scan, 1, constant_values=-jnp.inf)
    peak = (scan > padded[:-2]) & (scan >= padded[2:])
    distance = jnp.where(peak, jnp.abs(jnp.arange(len(scan)) - avoid), jnp.inf)
    avoided = (distance == distance.min()) & (distance < 2 + 0.05 * avoid) & (avoid >= 0)
    # A periodic input repeats its peaks; of equals, the first is the likeliest.
    tilted = scan * (1 - 1e-3 * jnp.arange(len(scan), dtype=scan.dtype) / len(scan))
    return jnp.argmax(jnp.where(peak & ~avoided, tilted, -jnp.inf)).astype(scan.dtype)


def _equations(x: Array, target: Array, observed: Array, clock: Clock, offset: bool) -> Array:
    """[XᵀX, Xᵀy; yᵀX, 0] for X delayed by 0, 1, ... time units, along the last axis."""
    width, length = x.shape
    grid = jnp.arange(length, dtype=x.dtype)
    if clock.times is not None:
        position = (clock.times / clock.step).astype(x.dtype)
        x = batched(lambda row: jnp.interp(grid, position, row), x)
        nearest = jnp.round(position).astype(jnp.int32)
        target, observed = (jnp.zeros_like(grid).at[nearest].add(v) for v in (target, observed))
    if offset:
        target = target - observed * target.sum() / observed.sum()
    i, j = np.triu_indices(width)
    sums = correlate(observed, jnp.concatenate([x[i] * x[j], x]), length)
    pair = np.zeros((width, width), int)
    pair[i, j] = pair[j, i] = np.arange(len(i))
    gram = sums[pair] - offset * sums[len(i) :, None] * sums[len(i) :] / observed.sum()
    gram += jnp.diag((x**2).sum(1))[..., None] * jnp.finfo(x.dtype).eps ** 0.5
    right = correlate(target, x, length)
    bottom = jnp.pad(right, ((0, 1), (0, 0)))[None]
    equations = jnp.concatenate([jnp.concatenate([gram, right[:, None]], axis=1), bottom])
    return equations[..., jnp.minimum(jnp.round(grid / clock.step).astype(jnp.int32), length - 1)]


def _explained(equations: Float[Array, "k k N"]) -> Float[Array, "N"]:
    """yᵀX (XᵀX)⁻¹ Xᵀy by elimination, for all delays at once."""

    def eliminate(k: Array, m: Array) -> Array:
        return m - m[:, k, None] * jnp.where(m[k, k] > 0, m[k] / m[k, k], 0)

    return -lax.fori_loop(0, len(equations) - 1, eliminate, equations)[-1, -1]

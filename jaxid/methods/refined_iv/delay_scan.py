"""How much of the output each input explains at every whole-sample delay.

With the denominator fixed the numerator is a linear fit, and its normal equations at all delays
are correlations, which one FFT gives. This only chooses starts, so irregular samples may be
moved to the nearest grid point.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxid.estimation.descent import Optimum
from jaxid.estimation.transfer.problem import Problem
from jaxid.methods.refined_iv.without_rows import with_errors, with_jacobian
from jaxid.numerics.filters import StateVariableFilter
from jaxid.numerics.least_squares import eliminate
from jaxid.numerics.polynomials import mirror
from jaxid.numerics.recurrence import fold, unfold
from jaxid.numerics.sampling import Clock
from jaxid.numerics.spectra import correlate
from jaxid.numerics.trees import batched, replace

_CLIPPED, _SMALL_OUTPUT = 5, 1e-3  # times the output's geometric mean, and that mean's floor
_PEAK_WIDTH, _PEAK_SHARE = 2, 0.05  # a peak's slopes: samples, and a share of its delay
_ASIDE = 0.3  # samples
_TILT = 1e-3  # Scores fall by this share over the record, so that ties go to the shorter delay.


def delay_scan(problem: Problem, den: Float[Array, "nu n"], best: Optimum) -> Float[Array, "nu N"]:
    """The fall in squared error from each channel, the others being as in `best`."""
    layout, residual, length = problem.layout, problem.residual, problem.held.shape[2]
    at = with_jacobian(problem, with_errors(problem, best), best.evaluated)
    own = jnp.einsum("jk,jkr->jr", layout.split(best.theta).num, at.jacobian[layout.index.num])
    visited = jnp.isfinite(best.quadratic.cost)
    targets = jnp.where(visited, at.errors + own, residual.whiten(residual.y[None])[0])
    if residual.loss != "squared":  # the first scan has no weights yet to tame outliers
        logs = jnp.log(jnp.abs(residual.y) + _SMALL_OUTPUT)
        size = _CLIPPED * jnp.exp(jnp.mean(logs, where=residual.observed))
        targets = jnp.where(visited, targets, jnp.clip(targets, -size, size))
    observed = residual.by_experiment(residual.observed).astype(den.dtype)

    def channel(den: Array, order: Array, used: Array, held: Array, target: Array) -> Array:
        def experiment(clock: Clock, held: Array, target: Array, observed: Array) -> Array:
            svf = StateVariableFilter.of(den, order, clock)
            x = svf.run(used[:, None] * svf.derivative_taps(layout.width), held, clock)
            if residual.noise is not None:
                steady = replace(residual.noise, strides=None, gaps=False)
                x = unfold(steady.whiten(fold(x), jnp.ones((1, length), bool))[0])
            equations = _equations(x, target, observed, clock, layout.offset)
            if layout.experiments == 1:  # whose step is the unit of time
                return equations
            samples = jnp.round(jnp.arange(length) / clock.step).astype(jnp.int32)
            return equations[..., jnp.minimum(samples, length - 1)]

        equations = batched(
            experiment, problem.experiments.clock, held, residual.by_experiment(target), observed
        )
        # Elimination leaves -yᵀX (XᵀX)⁻¹ Xᵀy in the corner, for all delays at once.
        return -eliminate(equations.sum(0), layout.width, jnp.finfo(den.dtype).tiny)[-1, 0]

    used, held = (
        (problem.parameters.estimated | (problem.parameters.value != 0))[layout.index.num],
        problem.held.swapaxes(0, 1),
    )
    den = den if layout.stable else batched(mirror, den)
    explained = batched(channel, den, problem.order, used, held, targets)
    delays, shortest = jnp.arange(length), problem.parameters.lower[layout.index.delay]
    return jnp.where(
        (delays > shortest - 1) & (delays <= problem.max_delay[:, None]), explained, -jnp.inf
    )


def other_peak(
    scan: Float[Array, "N"], avoid: Float[Array, ""]
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The highest peak but the one on whose slopes `avoid` lies, if `avoid` is not negative; and
    by how much the scan at `avoid` is higher."""
    padded = jnp.pad(scan, 1, constant_values=-jnp.inf)
    peak = (scan > padded[:-2]) & (scan >= padded[2:])
    distance = jnp.where(peak, jnp.abs(jnp.arange(len(scan)) - avoid), jnp.inf)
    avoided = (
        (distance == distance.min()) & (distance < _PEAK_WIDTH + _PEAK_SHARE * avoid) & (avoid >= 0)
    )
    # A periodic input repeats its peaks; of equals, the first is the likeliest.
    tilted = scan * (1 - _TILT * jnp.arange(len(scan), dtype=scan.dtype) / len(scan))
    best = jnp.argmax(jnp.where(peak & ~avoided, tilted, -jnp.inf))
    lead = scan[jnp.round(avoid).astype(jnp.int32)] - scan.max(where=peak & ~avoided, initial=0)
    # The cost has a corner at every whole sample, so a start takes the side that promises more.
    side = jnp.nan_to_num(jnp.sign(padded[best + 2] - padded[best]))
    return best.astype(scan.dtype) + _ASIDE * side, lead


def _equations(x: Array, target: Array, observed: Array, clock: Clock, offset: bool) -> Array:
    """[XᵀX, Xᵀy; yᵀX, 0] for X delayed by 0, 1, ... samples, along the last axis."""
    width, length = x.shape
    grid = jnp.arange(length, dtype=x.dtype)
    if clock.times is not None:
        position = (clock.times / clock.step).astype(x.dtype)
        x = batched(lambda row: jnp.interp(grid, position, row), x)
        nearest = jnp.round(position).astype(jnp.int32)
        target, observed = (jnp.zeros_like(grid).at[nearest].add(v) for v in (target, observed))
    count = jnp.maximum(observed.sum(), 1)
    if offset:
        target = target - observed * target.sum() / count
    i, j = np.triu_indices(width)
    sums = correlate(observed, jnp.concatenate([x[i] * x[j], x[: width * offset]]), length)
    pair = np.zeros((width, width), int)
    pair[i, j] = pair[j, i] = np.arange(len(i))
    gram = sums[pair] - (sums[len(i) :, None] * sums[len(i) :] / count if offset else 0)
    gram += jnp.diag((x**2).sum(1))[..., None] * jnp.finfo(x.dtype).eps ** 0.5
    right = correlate(target, x, length)
    bottom = jnp.pad(right, ((0, 1), (0, 0)))[None]
    return jnp.concatenate([jnp.concatenate([gram, right[:, None]], axis=1), bottom])

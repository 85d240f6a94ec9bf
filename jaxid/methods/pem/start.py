"""A black box's start: the predictor-based subspace estimate (Chiuso, 2007).

A long regression of y on the past of u and y is a Kalman predictor of high order. Its errors are
independent of that past even under feedback, so the estimate is consistent in a closed loop. The
states are the few combinations of the past on which its predictions depend most.

The past is summed up by Laguerre filters, whose pole is chosen to predict best. With the pole at
zero they are plain delays, and nearer to one they reach back far enough for a slow plant.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import gammaincc
from jaxtyping import Array, ArrayLike, Float

from jaxid._runtime.compilation import compiled
from jaxid.estimation.experiments import Experiments
from jaxid.estimation.fixed_point import frozen
from jaxid.methods.state_space.problem import without_last
from jaxid.models.state_noise import StateNoise
from jaxid.models.state_space import StateSpace
from jaxid.numerics.exponential import exponentials, logarithm
from jaxid.numerics.gaps import latest
from jaxid.numerics.least_squares import column_scale, solve_scaled
from jaxid.numerics.recurrence import linear_recurrence
from jaxid.numerics.sampling import Clock
from jaxid.numerics.trees import batched, in_turn, row

_POLES = (0.0, 0.4, 0.7, 0.87, 0.95, 0.98, 0.993)  # Each reaches back 2.5 times as far.
_DEPTH = 24  # filters for each signal, unless the order needs more
# Rows for each sample that the filters reach back, and each signal. With fewer, the regression
# fits the noise, and its scatter hides the weaker states.
_ROWS_A_REGRESSOR = 4
_DOUBLINGS = 16  # of the horizon, which then outlasts the slowest filter


class Subspace(NamedTuple):
    """In units in which u, y and the states have unit variance, and time counts in `step`."""

    moments: Float[Array, "k k"]  # of [x; u; y; x⁺], with the states in order of importance
    signals: Float[Array, "E N nu+ny"]
    counted: Float[Array, "E N"]
    step: Float[Array, ""]
    y_sizes: Float[Array, "ny"]
    open_loop: Float[Array, ""]  # the p-value of Granger's test that y does not help to foretell u


@compiled
def subspace_of(
    experiments: Experiments, least: int, states: int, feedthrough: ArrayLike
) -> Subspace:
    """For orders up to `states`, with a past that is deep enough for `least` of them."""
    experiments, (ny, nu) = frozen(experiments), experiments.shape
    signals, counted, step = _on_a_grid(experiments)
    weights, channels = counted[..., None] / counted.sum(), nu + ny
    signals = signals - (weights * signals).sum((0, 1))
    sizes = jnp.sqrt((weights * signals**2).sum((0, 1)))
    signals /= (sizes := jnp.where(sizes > 0, sizes, 1))

    depth, count = max(_DEPTH, -(-states // ny) + 1), counted.sum()
    past, outputs = channels * depth, np.arange(-ny, 0)

    def regressed(pole: Array) -> tuple[Array, tuple]:
        reach = (1 + pole) / (1 - pole)  # of one filter, in samples
        affordable = count / (_ROWS_A_REGRESSOR * channels * reach)
        used = np.arange(depth) < jnp.maximum(affordable, (pole == 0) * -(-least // ny))
        bank = _laguerre(pole, depth) * used[:, None]
        moments = _moments(bank, signals, counted)
        regressors = jnp.concatenate(
            [jnp.tile(used, channels), jnp.full(nu, feedthrough), np.zeros(ny, bool)]
        )
        weights, residual = _regression(moments, regressors, outputs)
        akaike = _log_determinant(residual) + 2 * ny * regressors.sum(dtype=count.dtype) / count
        akaike = jnp.where(used.sum() * ny >= least, jnp.nan_to_num(akaike, nan=jnp.inf), jnp.inf)
        return akaike, (bank, moments, regressors[:past], weights, residual)

    criteria, found = lax.map(regressed, jnp.array(_POLES, signals.dtype))
    bank, moments, _, weights, residual = row(found, jnp.argmin(criteria))

    # The Gramian weighs each combination of the past by its effect on all later predictions.
    each = jnp.eye(channels, dtype=bank.dtype)
    f, g = jnp.kron(each, bank[:, :-1]), jnp.kron(each, bank[:, -1:])
    gramian = weights[:, :past].T @ jnp.linalg.solve(_regular(residual), weights[:, :past])
    gramian = lax.fori_loop(
        0, _DOUBLINGS, lambda _, x: (x[0] + x[1].T @ x[0] @ x[1], x[1] @ x[1]), (gramian, f)
    )[0]
    factor = jnp.linalg.cholesky(_regular(moments[:past, :past]))
    strengths, directions = (x[..., ::-1] for x in jnp.linalg.eigh(factor.T @ gramian @ factor))
    strengths = jnp.maximum(strengths, jnp.finfo(f.dtype).eps * strengths[0])[:states, None]
    x = directions[:, :states].T @ factor.T @ gramian / strengths
    rows = [jnp.pad(x, ((0, 0), (0, channels))), jnp.pad(each, ((0, 0), (past, 0)))]
    picked = jnp.vstack([*rows, x @ jnp.hstack([f, g])])
    # Only plain delays hold the whole of the inputs' own recent past.
    _, of_delays, used, _, _ = row(found, 0)
    open_loop = _granger(of_delays, used, nu * depth, nu, count)
    return Subspace(picked @ moments @ picked.T, signals, counted, step, sizes[nu:], open_loop)


def _granger(moments: Array, used: Array, own: int, nu: int, count: Array) -> Float[Array, ""]:
    """The first `own` regressors are the past of the inputs."""
    whole = jnp.pad(used, (0, len(moments) - len(used)))
    inputs, without = np.arange(len(used), len(used) + nu), whole.at[own:].set(False)
    more, less = (_log_determinant(_regression(moments, x, inputs)[1]) for x in (without, whole))
    freedom = (nu * used[own:].sum()).astype(count.dtype)
    return gammaincc(freedom / 2, jnp.maximum((count - used.sum()) * (more - less), 0) / 2)


@compiled
def start_of(
    subspace: Subspace, order: ArrayLike, states: int, feedthrough: ArrayLike
) -> tuple[StateSpace, StateNoise]:
    """With room for so many `states`, of which those past the `order` are unconnected. B and D are
    left at zero, since one linear step finds them under the record's own clock and hold."""
    predictor, (c, _), r = _predictor(subspace, order, feedthrough)
    ny, step, sizes = len(r), subspace.step, subspace.y_sizes
    k, c, nu = predictor[:states, -ny:], c[:, :states], subspace.signals.shape[2] - ny
    spare = jnp.arange(states) >= order
    a = jnp.where(
        spare | spare[:, None],
        -jnp.eye(states, dtype=c.dtype),
        logarithm(predictor[:states, :states] + k @ c + jnp.diag(spare.astype(c.dtype))),
    )
    block = jnp.pad(jnp.hstack([a, jnp.eye(states, dtype=a.dtype)]), ((0, states), (0, 0)))
    held = exponentials(block, jnp.ones(1, a.dtype))[0, :states, states:]
    r = _regular(r)
    scale = column_scale(r)
    correlation = (scale[:, None] * r * scale)[np.tril_indices(ny, -1)]
    gain = jnp.linalg.solve(held, k) / sizes / step
    b, d = jnp.zeros((states, nu), a.dtype), jnp.zeros((ny, nu), a.dtype)
    noise = StateNoise(None, jnp.diagonal(r) * sizes**2, gain, correlation, step)
    return StateSpace(a / step, b, sizes[:, None] * c, d), noise


@compiled
def misfits_of(subspace: Subspace, feedthrough: ArrayLike) -> Float[Array, "states"]:
    """For each order from one, ln det of the covariance of that predictor's errors."""
    signals, counted, ny = subspace.signals, subspace.counted, len(subspace.y_sizes)
    states = (len(subspace.moments) - signals.shape[2]) // 2

    def misfit(order: Array) -> Array:
        predictor, (c, d), _ = _predictor(subspace, order, feedthrough)
        readout = jnp.hstack([-c, -d, jnp.eye(ny, dtype=c.dtype)])
        errors = batched(lambda own: linear_recurrence(predictor, readout, own, 0 * c[0]), signals)
        covariance = (errors * counted[:, None] @ errors.mT).sum(0) / counted.sum()
        return jnp.nan_to_num(_log_determinant(covariance), nan=jnp.inf)

    return lax.map(misfit, jnp.arange(1, states + 1))


def _predictor(
    subspace: Subspace, order: ArrayLike, feedthrough: ArrayLike
) -> tuple[Float[Array, "n n+nu+ny"], tuple[Array, Array], Float[Array, "ny ny"]]:
    """x⁺ from [x; u; y]; C and D; and the covariance of the innovations."""
    moments, ny, channels = subspace.moments, len(subspace.y_sizes), subspace.signals.shape[2]
    n, places = (len(moments) - channels) // 2, np.arange(len(moments))
    kept, known = jnp.less(places, order), (places >= n) & (places < n + channels)
    is_input = known & (places < n + channels - ny)
    predictor = _regression(moments, kept | known, places[-n:])[0] * kept[:n, None]
    outputs, r = _regression(
        moments, kept | jnp.logical_and(is_input, feedthrough), places[known & ~is_input]
    )
    return predictor[:, : n + channels], (outputs[:, :n], outputs[:, is_input]), r


def _regression(
    moments: Float[Array, "k k"], regressors: ArrayLike, targets: np.ndarray
) -> tuple[Float[Array, "m k"], Float[Array, "m m"]]:
    """The weights, and the covariance of what is left."""
    scale, ridge = column_scale(moments) * regressors, jnp.finfo(moments.dtype).eps ** 0.75
    weights = solve_scaled(moments, moments[:, targets], scale, ridge).T
    return weights, moments[np.ix_(targets, targets)] - weights @ moments[:, targets]


def _regular(covariance: Float[Array, "m m"]) -> Float[Array, "m m"]:
    """Of signals of unit size. It is positive definite even for a record without noise."""
    floor = jnp.finfo(covariance.dtype).eps ** 0.6
    return (covariance + covariance.T) / 2 + floor * jnp.eye(
        len(covariance), dtype=covariance.dtype
    )


def _log_determinant(covariance: Float[Array, "m m"]) -> Float[Array, ""]:
    return 2 * jnp.log(jnp.diagonal(jnp.linalg.cholesky(_regular(covariance)))).sum()


def _laguerre(pole: Float[Array, ""], depth: int) -> Float[Array, "depth depth+1"]:
    """[A b] of the filters, whose outputs are orthonormal."""
    signs = jnp.cumprod(jnp.full(depth, -pole).at[0].set(1))
    below = np.arange(depth)[:, None] - np.arange(depth) - 1
    a = jnp.where(below >= 0, (1 - pole**2) * signs[below.clip(0)], pole * (below == -1))
    return jnp.column_stack([a, jnp.sqrt(1 - pole**2) * signs])


def _moments(
    bank: Float[Array, "depth depth+1"], signals: Float[Array, "E N m"], counted: Array
) -> Float[Array, "k k"]:
    """Of [the filtered past; u; y]. The filters' own transients and a constant are projected out of
    each experiment, which allows for any initial state and offset."""
    readout = jnp.eye(len(bank), len(bank) + 1, dtype=bank.dtype)

    def of_one(signals: Array, counted: Array) -> Array:
        inputs = jnp.vstack([signals.T, np.arange(len(counted)) == 0])[..., None]
        past = jax.vmap(linear_recurrence, (None, None, 0, None))(
            bank, readout, inputs, 0 * bank[:, 0]
        )
        rows = jnp.vstack([*past[:-1], signals.T, past[-1], jnp.ones_like(counted)]) * counted
        return without_last(rows @ rows.T, len(bank) + 1)

    return in_turn(of_one, signals, counted).sum(0) / counted.sum()


def _on_a_grid(
    experiments: Experiments,
) -> tuple[Float[Array, "E N nu+ny"], Float[Array, "E N"], Float[Array, ""]]:
    """[u; y] on one uniform clock, one for each row that counts, and the step. Each u is the mean
    over its step. A missing y keeps its last value: a line to the next would tell the future."""
    step, dtype = experiments.clock.step.max(), experiments.y.dtype
    grid = step * jnp.arange(experiments.u.shape[1] + 1, dtype=dtype)

    def of_one(u: Array, y: Array, observed: Array, clock: Clock, ramps: Array) -> tuple:
        t = clock.elapsed(len(u)).astype(dtype)
        resample = jax.vmap(lambda x: jnp.interp(grid, t, x), 1, 1)
        means = jnp.where(ramps, (u[1:] + u[:-1]) / 2, u[:-1]) - u[0]
        areas = jnp.pad(jnp.cumsum(means * jnp.diff(t)[:, None], 0), ((1, 0), (0, 0)))
        source = jnp.maximum(latest(observed.T).T, jnp.argmax(observed, 0))
        y = resample(jnp.take_along_axis(y, source, 0))[:-1]
        whole = jnp.where(observed.all(1).any(), observed.all(1), observed.any(1))
        inside = grid[:-1] + step / 2 < t[jnp.maximum(clock.length - 1, 0)]  # type: ignore[operator]
        counted = inside & (resample(whole[:, None].astype(dtype))[:-1, 0] > 0.5)
        return jnp.hstack([u[0] + jnp.diff(resample(areas), axis=0) / step, y]), counted.astype(
            dtype
        )

    own = experiments.u, experiments.y, experiments.observed, experiments.clock
    signals, counted = batched(of_one, *own, experiments.is_ramp())
    return signals, counted, step

"""The batch solution: eq. 20 and 26, and the reweighting of eq. 34 to 36."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxid.estimation.experiments import Batch
from jaxid.estimation.initial_state import free_run
from jaxid.methods.sagara.equation import Equation, usable_rows
from jaxid.numerics.finite_horizon import bridge, neighbours
from jaxid.numerics.least_squares import column_scale, solve_scaled
from jaxid.numerics.polynomials import stabilise
from jaxid.numerics.sampling import Clock

_SMALLEST_ERROR = 0.05  # the paper's ε_min, as a fraction of the typical error
_REFINEMENTS = 20  # the instruments then stay, or a model of the wrong order could cycle


class Signals(eqx.Module):
    """One output and its inputs, each of size one, and centred if there is an offset term."""

    held: Float[Array, "E nu N k"]
    y: Float[Array, "E N"]
    pace: Float[Array, "E"]  # each experiment's step over the first one's
    age: Float[Array, "E N"]  # samples until the end of the last experiment
    gaps: tuple[Array, Array]
    level: Float[Array, "1+nu"]  # the output's, then the inputs'
    size: Float[Array, "1+nu"]
    holds: tuple[str, ...] = eqx.field(static=True)

    @staticmethod
    def of(batch: Batch, i: int, equation: Equation) -> "Signals":
        x = jnp.concatenate([batch.y[..., i, None], batch.u[..., list(equation.inputs)]], -1)
        level = jnp.nanmean(x, (0, 1)) * equation.offset
        size = jnp.nanmean(jnp.abs(x - level), (0, 1))
        size = jnp.where(size > 0, size, 1)
        x = (x - level) / size
        held = batch.held(x[..., 1:]).reshape(*x.shape[:2], -1, len(equation.inputs))
        remaining = jnp.array([sum(batch.lengths[e:]) for e in range(len(x))])
        age = jnp.maximum(remaining[:, None] - 1 - jnp.arange(x.shape[1]), 0).astype(x.dtype)
        pace, y = batch.clock.step / batch.clock.step[0], x[..., 0]
        gaps = neighbours(~jnp.isnan(y))
        return Signals(held.transpose(0, 3, 1, 2), y, pace, age, gaps, level, size, batch.holds)


class Solution(NamedTuple):
    theta: Float[Array, "p"]
    target: Float[Array, "E N"]  # γ
    regressors: Float[Array, "p E N"]  # φ
    instruments: Float[Array, "p E N"]  # ξ, or φ
    weights: Float[Array, "E N"]  # of forgetting, and zero in unusable rows
    steps: Int[Array, ""]
    settled: Bool[Array, ""]

    @property
    def errors(self) -> Float[Array, "E N"]:
        return self.target - (self.theta[:, None, None] * self.regressors).sum(0)


def solve(
    equation: Equation,
    signals: Signals,
    horizon: Int[Array, ""],
    forgetting: Float[Array, ""],
    tol: ArrayLike,
    max_steps: ArrayLike,
) -> Solution:
    """Least squares first; each later step renews the instruments and the weights 1/|e|."""
    n, dtype = equation.poles, signals.y.dtype
    per_derivative = signals.pace ** -jnp.arange(n, -1, -1, dtype=dtype)[:, None]

    def filtered(x: Array, holds: tuple[str, ...]) -> Array:
        return per_derivative[..., None, None] * equation.filtered(x, holds, horizon)

    forcing = equation.forcing(filtered(signals.held[..., 0], signals.holds))
    usable = usable_rows(*signals.gaps, False, n, horizon)
    weights = usable * forgetting.astype(dtype) ** signals.age

    def renew(at: Solution) -> Solution:
        first = at.steps == 0
        outputs = bridge(signals.y, *signals.gaps)[:, None]
        if equation.instrumental:
            auxiliary = simulate(equation, signals, at.theta, horizon)
            auxiliary = jnp.where(first, 0, auxiliary)
            # The auxiliary model also lends its curvature to the lines across gaps.
            measured = auxiliary + bridge(signals.y - auxiliary, *signals.gaps)
            outputs = jnp.stack([measured, jnp.where(first, measured, auxiliary)], 1)
        columns = filtered(outputs, ("foh",))
        phi, xi = (jnp.concatenate([-columns[1:, :, k], forcing]) for k in (0, -1))
        return at._replace(target=columns[0, :, 0], regressors=phi, instruments=xi)

    def step(at: Solution) -> Solution:
        at = lax.cond(at.steps <= _REFINEMENTS * equation.instrumental, renew, lambda at: at, at)
        errors, weight = at.errors, weights
        if equation.absolute:
            typical = typical_error(at)
            damping = typical / jnp.maximum(jnp.abs(errors), _SMALLEST_ERROR * typical)
            weight = weights * jnp.where(at.steps == 0, 1, damping)
        xi = (weight * at.instruments).reshape(equation.size, -1)
        phi = at.regressors.reshape(equation.size, -1)
        scale = column_scale(jnp.diag((weight.ravel() * phi**2).sum(1)))
        change = solve_scaled(xi @ phi.T, xi @ errors.ravel(), scale)
        moved = weight.ravel() @ (change @ phi) ** 2
        small = jnp.maximum(tol, 30 * jnp.finfo(dtype).eps) ** 2 * (weight * at.target**2).sum()
        return at._replace(theta=at.theta + change, steps=at.steps + 1, settled=~(moved > small))

    empty = jnp.zeros((equation.size, *weights.shape), dtype)
    start = Solution(
        empty[:, 0, 0], empty[0], empty, empty, weights, jnp.zeros((), int), jnp.array(False)
    )
    return lax.while_loop(lambda at: ~at.settled & (at.steps < max_steps), step, start)


def typical_error(at: Solution) -> Float[Array, ""]:
    """The geometric mean of |e|, which outliers barely move, above the level of rounding."""
    rounding = 100 * jnp.finfo(at.target.dtype).eps
    return jnp.exp(jnp.average(jnp.log(jnp.abs(at.errors) + rounding), weights=at.weights))


def simulate(
    equation: Equation, signals: Signals, theta: Float[Array, "p"], horizon: Int[Array, ""]
) -> Float[Array, "E N"]:
    """The auxiliary model (eq. 29), sampled exactly, with any unstable pole mirrored."""
    n = equation.poles
    den, nums = stabilise(theta[:n], n), equation.numerators(theta)
    offset = theta[-1] / theta[n - 1] if equation.offset else 0

    def run(held: Array, y: Array, pace: Array) -> Array:
        clock = Clock(pace / horizon.astype(pace.dtype))
        return offset + free_run(nums, den, jnp.asarray(n), held, clock, y - offset)

    return jax.vmap(run)(signals.held, signals.y, signals.pace)

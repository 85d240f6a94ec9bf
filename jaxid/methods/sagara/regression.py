"""The batch solution: eq. 20 and 26, and the reweighting of eq. 34 to 36."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxid.estimation.experiments import Experiments
from jaxid.estimation.fixed_point import implicit
from jaxid.estimation.initial_state import free_run
from jaxid.methods.sagara.equation import Equation, usable_rows
from jaxid.numerics.gaps import any_gap, bridge, neighbours
from jaxid.numerics.least_squares import column_scale, solve_scaled
from jaxid.numerics.polynomials import stabilise
from jaxid.numerics.sampling import Clock

_SMALLEST_ERROR = 0.05  # the paper's ε_min, as a fraction of the typical error
_REFINEMENTS = 20  # the instruments then stay, or a model of the wrong order could cycle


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


def scaled(experiments: Experiments, offset: bool) -> Experiments:
    """Every signal of size one, and centred if there is an offset term."""
    means = experiments.mean_input(experiments.u), experiments.mean_output(experiments.y)
    return experiments.in_units(experiments.natural_units(means[0] * offset, means[1] * offset))


def solve(
    equation: Equation,
    experiments: Experiments,
    horizon: Int[Array, ""],
    forgetting: Float[Array, ""],
    tol: ArrayLike,
    max_steps: ArrayLike,
) -> Solution:
    """Least squares first; each later step renews the instruments and the weights 1/|e|.

    `experiments` are scaled, and have one output.
    """
    weights, renew = _regression(equation, experiments, horizon, forgetting)

    def step(at: Solution) -> Solution:
        at = lax.cond(at.steps <= _REFINEMENTS * equation.instrumental, renew, lambda at: at, at)
        weight = _weights(equation, at)
        xi = (weight * at.instruments).reshape(equation.size, -1)
        phi = at.regressors.reshape(equation.size, -1)
        scale = column_scale(jnp.diag((weight.ravel() * phi**2).sum(1)))
        change = solve_scaled(xi @ phi.T, xi @ at.errors.ravel(), scale)
        moved = weight.ravel() @ (change @ phi) ** 2
        small = jnp.maximum(tol, 30 * jnp.finfo(phi.dtype).eps) ** 2 * (weight * at.target**2).sum()
        return at._replace(theta=at.theta + change, steps=at.steps + 1, settled=~(moved > small))

    empty = jnp.zeros((equation.size, *weights.shape), weights.dtype)
    start = Solution(
        empty[:, 0, 0], empty[0], empty, empty, weights, jnp.zeros((), int), jnp.array(False)
    )
    return lax.while_loop(lambda at: ~at.settled & (at.steps < max_steps), step, start)


def differentiable(
    equation: Equation,
    experiments: Experiments,
    horizon: Int[Array, ""],
    forgetting: Float[Array, ""],
    found: Solution,
) -> Solution:
    """Through Σ w ξ e = 0."""

    def condition(args: tuple, theta: Array) -> tuple[Array, tuple]:
        weights, renew = _regression(equation, *args[:3])
        at = renew(args[3]._replace(theta=theta, weights=weights))
        return (_weights(equation, at) * at.errors * at.instruments).sum((1, 2)), at[1:5]

    args, free = (experiments, horizon, forgetting, found), jnp.diag(jnp.ones_like(found.theta))
    theta, columns = implicit(condition, args, found.theta, found[1:5], free)
    return Solution(theta, *columns, found.steps, found.settled)  # type: ignore[call-arg]


def _regression(
    equation: Equation, experiments: Experiments, horizon: Array, forgetting: Array
) -> tuple[Float[Array, "E N"], Callable[[Solution], Solution]]:
    """The weights of forgetting, and the function that makes γ, φ and ξ for a solution's θ."""
    n, y, lengths = equation.poles, experiments.y[..., 0], experiments.lengths
    dtype, gaps = y.dtype, neighbours(experiments.observed[..., 0])
    per_derivative = experiments.clock.step ** -jnp.arange(n, -1, -1, dtype=dtype)[:, None]

    def filtered(x: Array, ramps: ArrayLike) -> Array:
        return per_derivative[..., None, None] * equation.filtered(x, ramps, horizon)

    u = experiments.u[..., list(equation.inputs)].swapaxes(1, 2)
    forcing = equation.forcing(filtered(u, experiments.is_ramp()))

    measured = filtered(bridge(y, gaps)[:, None], True)[:, :, 0]
    gapped = any_gap(experiments.observed[..., 0])

    def instrumented(theta: Array) -> tuple[Array, Array]:
        auxiliary = simulate(equation, experiments, theta, horizon)

        def curved() -> Array:  # the auxiliary model bends the lines across gaps
            return (
                measured + filtered((auxiliary - bridge(auxiliary, gaps))[:, None], True)[:, :, 0]
            )

        return lax.cond(gapped, curved, lambda: measured), filtered(auxiliary[:, None], True)[
            :, :, 0
        ]

    def renew(at: Solution) -> Solution:
        own = instruments = measured
        if equation.instrumental:
            own, instruments = lax.cond(at.steps > 0, instrumented, lambda _: (own, own), at.theta)
        phi, xi = (jnp.concatenate([-columns[1:], forcing]) for columns in (own, instruments))
        return at._replace(target=own[0], regressors=phi, instruments=xi)

    remaining = jnp.cumsum(lengths[::-1])[::-1, None]  # until the end of the last experiment
    age = jnp.maximum(remaining - 1 - jnp.arange(y.shape[1]), 0).astype(dtype)
    usable = lax.cond(
        gapped,
        lambda: usable_rows(*gaps, False, n, horizon),
        lambda: experiments.observed[..., 0] & (jnp.arange(y.shape[1]) >= n * horizon),
    )
    return usable * forgetting.astype(dtype) ** age, renew


def _weights(equation: Equation, at: Solution) -> Float[Array, "E N"]:
    if not equation.absolute:
        return at.weights
    typical = typical_error(at)
    damping = typical / jnp.maximum(jnp.abs(at.errors), _SMALLEST_ERROR * typical)
    return at.weights * jnp.where(at.steps == 0, 1, damping)


def typical_error(at: Solution) -> Float[Array, ""]:
    """The geometric mean of |e|, which outliers barely move, above the level of rounding."""
    rounding = 100 * jnp.finfo(at.target.dtype).eps
    return jnp.exp(jnp.average(jnp.log(jnp.abs(at.errors) + rounding), weights=at.weights))


def simulate(
    equation: Equation, experiments: Experiments, theta: Float[Array, "p"], horizon: Int[Array, ""]
) -> Float[Array, "E N"]:
    """The auxiliary model (eq. 29), sampled exactly, with any unstable pole mirrored."""
    n = equation.poles
    den, nums = stabilise(theta[:n], n), equation.numerators(theta)
    offset = theta[-1] / theta[n - 1] if equation.offset else 0

    def run(held: Array, y: Array, observed: Array, pace: Array) -> Array:
        clock = Clock(pace / horizon.astype(pace.dtype))
        return offset + free_run(nums, den, jnp.asarray(n), held, clock, y - offset, observed)

    held = experiments.held(experiments.u[..., list(equation.inputs)])
    outputs = experiments.y[..., 0], experiments.observed[..., 0]
    return jax.vmap(run)(held, *outputs, experiments.clock.step)

"""The horizon chosen from the data: of a geometric series, the one whose model simulates best."""

import dataclasses

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxid.estimation.experiments import Experiments
from jaxid.estimation.fixed_point import frozen
from jaxid.methods.sagara.equation import Equation
from jaxid.methods.sagara.regression import simulate, solve
from jaxid.numerics.trees import replace

_COARSE = 8  # horizons over the whole range
_EXCERPT, _PARTS = 4096, 16  # a long record is judged on this many samples, or on one such part
_ACTIVE = 0.7071  # of the most that the inputs move in any stretch
_ROUGH, _TRIAL_STEPS = 3e-2, {False: 4, True: 10}  # enough to rank; absolute errors take more


def choose_horizon(
    equation: Equation, experiments: Experiments, forgetting: Float[Array, ""]
) -> Int[Array, ""]:
    """Instruments make the trial models, so that the choice is not a cure for one method's bias."""
    trial = dataclasses.replace(equation, method="ivabs" if equation.absolute else "iv")
    experiments, forgetting = frozen((_most_excited(experiments, equation), forgetting))
    y, observed = experiments.y[..., 0], experiments.observed[..., 0]
    longest = jnp.minimum(experiments.lengths.max() / 4, 0.5 / (1 - forgetting)) / equation.poles
    ratio = jnp.maximum(longest, 1) ** (1 / _COARSE)

    def misfit(horizon: Array) -> Array:
        steps = _TRIAL_STEPS[equation.absolute]
        at = solve(trial, experiments, horizon, jnp.ones_like(forgetting), _ROUGH, steps)
        errors = jnp.abs(y - simulate(trial, experiments, at.theta, horizon))
        cost = jnp.mean(errors if equation.absolute else errors**2, where=observed)
        return jnp.where(jnp.isfinite(cost) & (at.weights.sum() > equation.size), cost, jnp.inf)

    def horizon_at(rung: Array) -> Array:
        return jnp.round(ratio ** jnp.minimum(rung, _COARSE)).astype(jnp.int32)

    def attempt(k: Array, tried: tuple[Array, Array]) -> tuple[Array, Array]:
        """After the coarse rungs, a third of one to each side, and two to the better side."""
        rungs, costs = tried
        thirds = jnp.array([-1, 1, jnp.where(costs[-3] < costs[-2], -2, 2)], rungs.dtype)
        fine = rungs[jnp.argmin(costs[:_COARSE])] + thirds[k - _COARSE] / 3
        rung = jnp.where(k < _COARSE, k + 1, fine)
        return rungs.at[k].set(rung), costs.at[k].set(misfit(horizon_at(rung)))

    untried = jnp.full(_COARSE + 3, jnp.inf, y.dtype)
    rungs, costs = lax.fori_loop(0, len(untried), attempt, (untried, untried))
    return horizon_at(rungs[jnp.argmin(costs)])


def _most_excited(experiments: Experiments, equation: Equation) -> Experiments:
    """The stretch in which the inputs move most while the output is measured."""
    (count, size, _), total = experiments.u.shape, experiments.lengths[0]
    if size <= _EXCERPT or count > 1:
        return experiments
    length = jnp.minimum(total, jnp.maximum(_EXCERPT, total // _PARTS))
    moves = jnp.abs(jnp.diff(experiments.u[0][:, list(equation.inputs)], axis=0))
    moves = jnp.nan_to_num(moves / moves.sum(0)).sum(1) * experiments.observed[0, 1:, 0]
    so_far, last = jnp.append(0, jnp.cumsum(moves)), 2 * total // length - 1
    starts = jnp.minimum(jnp.arange(2 * _PARTS), last) * (total - length) // last
    activity = so_far[starts + length - 1] - so_far[starts]
    # The earliest of the active stretches, so that rounding cannot decide between equals.
    start = starts[jnp.argmax(activity >= _ACTIVE * activity.max())]
    index = jnp.arange(max(_EXCERPT, size // _PARTS))
    rows = start + jnp.minimum(index, length - 1)
    return replace(
        experiments,
        u=experiments.u[:, rows],
        y=experiments.y[:, rows],
        observed=experiments.observed[:, rows] & (index < length)[:, None],
        clock=replace(experiments.clock, length=length[None]),
    )

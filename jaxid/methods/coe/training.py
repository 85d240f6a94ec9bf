"""First-order training: reverse mode, with no Jacobian and no matrix of the parameters' size."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxid import _checks as checks
from jaxid._checks import DataError
from jaxid._runtime.compilation import compiled
from jaxid._runtime.progress import progress_bar
from jaxid.data.record import Data, experiments_of
from jaxid.estimation.covariance import CovarianceKind
from jaxid.estimation.experiments import Experiments
from jaxid.estimation.finish import finish_without_covariance
from jaxid.estimation.fixed_point import without_derivative
from jaxid.estimation.losses import measure
from jaxid.estimation.options import check_matches
from jaxid.estimation.replay import replay
from jaxid.fit.result import Fit
from jaxid.fit.status import Severity, worst
from jaxid.methods.coe import shooting
from jaxid.methods.coe.conclusion import conclude
from jaxid.methods.coe.search import Search
from jaxid.methods.coe.simulation import SimulationError
from jaxid.models.base import Sampling
from jaxid.models.linear import LinearModel
from jaxid.models.parameters import Role
from jaxid.numerics.least_squares import solve_normal
from jaxid.numerics.trees import choose, replace, row

_LARGE = 300  # parameters, beyond which the Jacobian of a nonlinear model is too dear
_ROUND = 25  # steps between two scores, at least
_PATIENCE = 20  # rounds without progress, after which it has converged
_PROGRESS = 1e-3  # the share by which the score must fall
_LEVELLED = 0.01  # and by which it may fall in the last tenth of the steps, to have converged
_RATE = 0.01  # Adam's at first. It decays to a hundredth


class Options(NamedTuple):
    """The arguments of `coe` that only training uses."""

    batch: int | None
    validation: Any
    key: Any


class Plan(NamedTuple):
    optimizer: Any
    batch: int | None
    held_out: Experiments | None
    key: PRNGKeyArray


class _State(NamedTuple):
    point: tuple  # θ and the nodes' states, each in units of its size
    optimiser: Any
    best: tuple
    least: Float[Array, ""]
    scores: Float[Array, "rounds"]
    held_out_states: Any
    history: Float[Array, "max_steps"]
    steps: Array
    idle: Array


def read_plan(
    objective: SimulationError,
    records: Sequence[Data],
    optimizer: Any,
    options: Options,
) -> Plan | None:
    """None where the Jacobian is affordable, and nothing asks for training."""
    batch, validation, key = options
    asked, large = batch is not None or validation is not None, _is_large(objective)
    if optimizer is None and not (asked or large):
        return None
    import optax

    if optimizer is not None and not isinstance(optimizer, optax.GradientTransformation):
        if asked or objective.nodes is not None:
            raise DataError(
                "With segments, batch or validation, optimizer must be an optax optimiser, such "
                "as optax.adam(0.01), or be left out."
            )
        return None
    if not (asked or large or objective.nodes is not None or objective.having(Role.WEIGHT).any()):
        return None
    if batch is not None:
        if objective.nodes is None:
            raise DataError("batch counts segments, so give segments too.")
        whole = sum(-(-len(record) // objective.segment_length) for record in records)
        batch = min(checks.whole_number("batch", batch, 1), whole)
    if validation is not None:
        validation = experiments_of(validation, driven=False)
        check_matches(objective.start.model, validation[0])
    key = jax.random.key(0) if key is None else checks.random_key(key)
    return Plan(optimizer, batch, validation and Experiments.of(validation), key)


def _is_large(objective: SimulationError) -> bool:
    return len(objective.free) > _LARGE and not isinstance(objective.start.model, LinearModel)


def train(
    objective: SimulationError,
    plan: Plan,
    search: Search,
    progress: bool | None,
) -> Fit:
    max_steps, covariance = search.max_steps, search.covariance
    objective, plan = without_derivative(
        (objective, plan),
        "A trained model has no derivative, as it is no exact optimum. Leave out batch, "
        "validation and optimizer, and keep to 300 parameters.",
    )
    state = _begin(objective, plan, max_steps)
    if checks.is_traced(state):
        state = lax.while_loop(_going, lambda state: _round(objective, plan, state), state)
    else:
        with progress_bar(max_steps, "Training", "step", progress) as bar:
            while _going(state):
                state = _round(objective, plan, state)
                bar.update(int(state.steps) - bar.n)
    return _end(objective, state, covariance)


def _going(state: _State) -> Array:
    return (state.steps < len(state.history)) & (state.idle < _PATIENCE) & (state.least < jnp.inf)


def _optimiser(plan: Plan, max_steps: int) -> Any:
    import optax

    usual = optax.adam(optax.cosine_decay_schedule(_RATE, max_steps, 0.01))
    return optax.with_extra_args_support(usual if plan.optimizer is None else plan.optimizer)


def _round_length(objective: SimulationError, plan: Plan) -> int:
    """A score takes a pass over the data, so a round takes one too."""
    return max(_ROUND, len(objective.segments.u) // plan.batch) if plan.batch else _ROUND


def _at(objective: SimulationError, point: tuple) -> tuple[SimulationError, Float[Array, "p"]]:
    """A weight moves as it would under a plain optimiser, and any other by its own size."""
    first, nodes = objective.first(), objective.nodes
    size = jnp.where(objective.having(Role.WEIGHT) | (first == 0), 1, jnp.abs(first))
    if nodes is not None:
        unit = shooting.stiffness(objective, jnp.ones((1, 1), first.dtype), 1.0)
        states = nodes.states + point[1] * jnp.sqrt(unit / nodes.stiffness)
        objective = replace(objective, nodes=nodes._replace(states=states))
    return objective, objective.region(first).moved(first, size * point[0])


def _mean_loss(objective: SimulationError, y: Array, records: Experiments) -> Float[Array, ""]:
    """`Objective.cost`, on any records."""
    errors = jnp.where(records.observed, records.y - y, 0) / objective.sizes
    errors, observed = (x.reshape(-1, x.shape[2]).T for x in (errors, records.observed))
    count = observed.sum(1, dtype=y.dtype)
    costs = jax.vmap(lambda *own: measure(objective.setup.loss, *own).cost)(errors, observed)
    tiny = jnp.finfo(y.dtype).eps ** 2
    return jnp.exp(
        count @ jnp.log(costs / jnp.maximum(count, 1) + tiny) / jnp.maximum(count.sum(), 1)
    )


def _cost(
    objective: SimulationError, point: tuple, chosen: Array | None = None
) -> Float[Array, ""]:
    objective, theta = _at(objective, point)
    if objective.nodes is None:
        own = objective.evaluate(theta)
        return own + objective.noise_of(lax.stop_gradient(own)) * objective.penalty_at(theta)
    starts, segments = objective.starts(theta), replace(objective.segments, scale=None)
    starts = starts.reshape(len(segments.u), -1)
    each = segments, starts, jnp.roll(starts, -1, 0), shooting.linked(objective)
    part, starts, following, joined = each if chosen is None else row(each, chosen)
    y, ends = objective.run_segments(theta, part, starts, "reverse")
    gaps = (objective.nodes.stiffness * jnp.where(joined[:, None], following - ends, 0) ** 2).sum()
    own, share = (
        _mean_loss(objective, y, part),
        (part.lengths > 0).sum() / (segments.lengths > 0).sum(),
    )
    return (
        own
        + gaps / share.astype(y.dtype)
        + objective.noise_of(lax.stop_gradient(own)) * objective.penalty_at(theta)
    )


def _score(objective: SimulationError, plan: Plan, point: tuple, states: Any) -> tuple[Array, Any]:
    """The cost on the held-out records, whose states take one Gauss-Newton step each time."""
    if (records := plan.held_out) is None:
        return _cost(objective, point), None
    (model, offset, balance, *_), size = (
        objective.result(_at(objective, point)[1]),
        objective.sizes,
    )

    def refitted(u: Array, sampling: Sampling, x0: Array, y: Array, observed: Array) -> tuple:
        def run(x0: Array) -> Array:
            solver, state = objective.solver_for("forward"), x0 if len(x0) else None
            own = replay(
                model, balance, u, sampling, "estimate" if len(x0) else "rest", state, solver
            )
            return own + (0 if offset is None else offset)

        slopes, first = jax.jacfwd(lambda x0: (run(x0),) * 2, has_aux=True)(x0)
        slopes = jnp.where(observed[..., None], slopes / size[:, None], 0).reshape(y.size, -1)
        errors = jnp.where(observed, (y - first) / size, 0).ravel()
        ahead = x0 + solve_normal(slopes.T @ slopes, errors @ slopes, _PROGRESS)
        second = run(ahead)
        better = (jnp.where(observed, (y - second) / size, 0) ** 2).sum() < errors @ errors
        return choose(better, (second, ahead), (first, x0))

    y, states = records.map(refitted, states, records.y, records.observed)
    return _mean_loss(objective, y, records), states


@compiled
def _begin(objective: SimulationError, plan: Plan, max_steps: int) -> _State:
    first = objective.first()
    point = jnp.zeros_like(first), objective.nodes and jnp.zeros_like(objective.nodes.states)
    own = objective.start.model._default_state().astype(first.dtype)
    states = plan.held_out and jnp.tile(own, (len(plan.held_out.u), 1))
    least, states = _score(objective, plan, point, states)
    rounds = -(-max_steps // _round_length(objective, plan))
    scores, history = (jnp.full(n, jnp.nan, first.dtype) for n in (rounds, max_steps))
    optimiser, zero = _optimiser(plan, max_steps).init(point), jnp.int32(0)
    return _State(point, optimiser, point, least, scores, states, history, zero, zero)


@compiled
def _round(objective: SimulationError, plan: Plan, state: _State) -> _State:
    import optax

    optimiser, length = _optimiser(plan, len(state.history)), _round_length(objective, plan)

    def step(k: Array, state: _State) -> _State:
        chosen = None
        if plan.batch:
            real = objective.segments.lengths > 0
            draws = jax.random.uniform(jax.random.fold_in(plan.key, k), real.shape)
            chosen = lax.top_k(draws + real, plan.batch)[1]

        def cost(point: tuple) -> Array:
            return _cost(objective, point, chosen)

        value, slope = jax.value_and_grad(cost)(state.point)
        change, inner = optimiser.update(
            slope, state.optimiser, state.point, value=value, grad=slope, value_fn=cost
        )
        # After a failed simulation, it goes on from half the way back to the best point.
        back = jax.tree.map(lambda a, b: (a + b) / 2, state.point, state.best), state.optimiser
        fine = jnp.isfinite(value + sum(x.sum() for x in jax.tree.leaves(slope)))
        point, inner = choose(fine, (optax.apply_updates(state.point, change), inner), back)
        return state._replace(point=point, optimiser=inner, history=state.history.at[k].set(value))

    steps = jnp.minimum(state.steps + length, len(state.history))
    state = lax.fori_loop(state.steps, steps, step, state)
    score, states = _score(objective, plan, state.point, state.held_out_states)
    best, least = choose(score < state.least, (state.point, score), (state.best, state.least))
    return state._replace(
        best=best,
        least=least,
        scores=state.scores.at[state.steps // length].set(score),
        held_out_states=states,
        steps=steps,
        idle=jnp.where(score < (1 - _PROGRESS) * state.least, 0, state.idle + 1),
    )


@compiled
def _end(objective: SimulationError, state: _State, covariance: CovarianceKind) -> Fit:
    objective, theta = _at(objective, state.best)
    earlier = jnp.nanmin(state.scores[: int(0.9 * len(state.scores))], initial=jnp.inf)
    levelled = (state.idle >= _PATIENCE) | (state.least >= (1 - _LEVELLED) * earlier)
    # Held-out records may rightly prefer the start, but an optimiser that never left it has failed.
    stuck = state.held_out_states is None and ~state.best[0].any()
    severity = worst(max_steps=~levelled, stalled=stuck, solver_failed=~jnp.isfinite(state.least))
    details = {"history": objective.in_users_units(state.history)}
    if state.held_out_states is not None:
        details["validation_history"] = objective.in_users_units(state.scores)
    if objective.nodes is not None:
        details["nodes"] = objective.starts(theta)
    if _is_large(objective) or objective.having(Role.WEIGHT).any():
        found = (
            objective.result(theta),
            objective.simulate(theta, "forward"),
            (severity, state.steps),
        )
        return finish_without_covariance(
            "coe", objective.scaled, objective.parameters, *found, objective.initial, details
        )
    linearise = SimulationError.linearise if objective.nodes is None else shooting.linearise
    at = linearise(objective, theta)
    severity = jnp.minimum(severity, int(Severity.not_finite))  # `conclude` names the cause.
    return conclude(objective, theta, at, (severity, state.steps), covariance, details)

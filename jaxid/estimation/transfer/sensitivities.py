"""The simulated output and its exact sensitivities, by state-variable filters."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxid.estimation.residual import Linearisation
from jaxid.estimation.transfer.disturbance import in_own_experiment
from jaxid.estimation.transfer.layout import Parts
from jaxid.estimation.transfer.problem import Problem
from jaxid.models.parameters import Role
from jaxid.numerics.all_pass import filtered_errors, impulse_response
from jaxid.numerics.filters import StateVariableFilter, refilter, sensitivities
from jaxid.numerics.polynomials import mirror, polynomial_growth
from jaxid.numerics.recurrence import fold, joined, unfold
from jaxid.numerics.sampling import Clock
from jaxid.numerics.trees import batched

Prefilter = Callable[[Float[Array, "rows"]], Float[Array, "nu*n rows"]]
# ŷ is homogeneous of degree one in all the other parameters.
_NOT_LINEAR = Role.DENOMINATOR | Role.DELAY | Role.EARLIER_INPUT | Role.DETUNING


def simulate(
    problem: Problem, theta: Float[Array, "P"]
) -> tuple[Float[Array, "rows"], Float[Array, "P rows"], Prefilter]:
    """ŷ, its Jacobian, and the filters sᵏ/F of every channel, for use on another signal.

    A plant that may be unstable is not simulated: ŷ is then its one-step prediction.
    """
    layout = problem.layout
    stable = theta if layout.stable else _mirrored(problem, theta)
    dynamic, filters, sampled = _dynamic(problem, layout.split(stable))
    static = _static(problem, layout.split(theta))

    def prefilter(signal: Array) -> Array:
        def experiment(filters: StateVariableFilter, sampled: Array, signal: Array) -> Array:
            return batched(lambda *own: refilter(*own, signal), filters, sampled)  # type: ignore[call-arg]

        signals = problem.residual.by_experiment(signal)
        return by_row(batched(experiment, filters, sampled, signals))

    linear = theta * ~problem.parameters.having(_NOT_LINEAR)
    if not layout.stable:
        return *_predict(problem, theta, linear, unfold(dynamic), unfold(static)), prefilter
    return unfold(linear @ (dynamic + static)), unfold(dynamic + static), prefilter


def linearise(problem: Problem, theta: Float[Array, "P"]) -> Linearisation:
    return problem.residual_at(theta).linearise(*simulate(problem, theta)[:2])


def prediction_gain(problem: Problem, theta: Float[Array, "P"]) -> Float[Array, ""]:
    """How much the error of a one-step prediction exceeds the noise on an unstable plant."""
    dens, mirrored = (_filtering(problem, x) for x in (theta, _mirrored(problem, theta)))
    return 1 / impulse_response(dens, mirrored, problem.experiments.clock.step[0], 1)[0]


def _filtering(problem: Problem, theta: Float[Array, "P"]) -> Float[Array, "c n"]:
    """The denominators that each have an all-pass."""
    den = problem.layout.split(theta).den
    return den[jnp.argmax(problem.present), None] if problem.layout.common_denominator else den


def _mirrored(problem: Problem, theta: Float[Array, "P"]) -> Float[Array, "P"]:
    parts = problem.layout.split(theta)
    return parts._replace(den=batched(mirror, parts.den)).flat()


def _predict(
    problem: Problem, theta: Array, linear: Array, dynamic: Array, static: Array
) -> tuple[Float[Array, "rows"], Float[Array, "P rows"]]:
    """y less (A y - B u)/A*. Autodiff carries the known sensitivities through the all-pass."""
    layout, residual, origin = problem.layout, problem.residual, _mirrored(problem, theta)
    inputs = np.array([p.input for p in problem.parameters.entries])
    groups = np.array([inputs == j for j in range(layout.inputs)])
    groups = groups.sum(0, keepdims=True) if layout.common_denominator else groups

    def predicted(change: Array) -> tuple[Array, Array]:
        mirrored = _mirrored(problem, theta + change)
        responses = (groups * (linear + mirrored - origin)) @ dynamic
        # Across a gap, y follows the model's response, shifted to meet the samples on both sides.
        guide = responses.sum(0)
        y = guide + bridged(problem, residual.y - (linear + change) @ static - guide)
        dens = _filtering(problem, theta + change), _filtering(problem, mirrored)
        signals = residual.by_experiment(y), residual.by_experiment(responses).swapaxes(0, 1)
        errors = batched(partial(filtered_errors, *dens), *signals, problem.experiments.clock)
        return (residual.y - prediction_gain(problem, theta + change) * errors.ravel(),) * 2

    jacobian, prediction = jax.jacfwd(predicted, has_aux=True)(jnp.zeros_like(theta))
    # Through the all-pass of a stable channel, a sensitivity of zero would come out as rounding.
    unstable = (layout.split(origin).den != layout.split(theta).den).any(1)
    acting = (dynamic + static).any(1).at[layout.index.den].max(unstable[:, None])
    return prediction, jnp.where(acting[:, None], jacobian.T, 0)


def _dynamic(
    problem: Problem, parts: Parts
) -> tuple[Float[Array, "P rows"], StateVariableFilter, Array]:
    """The folded sensitivities of the responses to the inputs and to the initial states."""
    layout = problem.layout
    delay = parts.delay[:, 0] if layout.free_delay else problem.delay

    def channel(
        clock: Clock, plant: tuple, held: Array, level: Any, x0: Any, earlier: Any
    ) -> tuple:
        (num, den, order, delay, inflow), zero = plant, jnp.zeros((), problem.dtype)
        svf, by_inflow, by_earlier = StateVariableFilter.of(den, order, clock), None, None
        shape, balance = layout.terms.inflow.as_input(num, inflow)

        def step_response(num: Array) -> Array:
            step = jnp.ones_like(held[:, :1])
            return svf.run(num[None] @ svf.derivative_taps(len(num)), step, clock, delay)[0]

        if layout.balance and layout.initial == "rest":
            held, by_inflow = held.at[:, 0].add(-balance), -step_response(shape)
        if earlier is not None:  # The input stood that much higher, and fell at the first sample.
            held, level = held.at[:, 0].add(-earlier), level + earlier
            by_earlier = -step_response(num)
        forced, sampled = sensitivities(num, svf, held, clock, zero, delay, layout.free_delay)
        if layout.free_delay and layout.offset and layout.initial == "rest":
            # No delay can change the first sample. After a step there, only that sample tells a
            # short delay from another gain and offset.
            forced = forced.at[-1, 0].set(0)
        free = None
        if x0 is not None:
            stands = layout.initial == "estimate" and level is not None
            standing = level - balance if stands else None
            free, moved, unit = layout.terms.x0.response(num, x0, svf, standing, held, clock)
            forced = forced.at[: len(moved)].add(moved)
            by_inflow = -shape @ unit if layout.balance and stands else by_inflow
            by_earlier = by_earlier + num @ unit if earlier is not None and stands else by_earlier
        if by_inflow is not None:
            forced = forced.at[len(num) - 1].add(-balance * by_inflow)
        return forced, by_inflow, (free, by_earlier), svf, sampled

    def experiment(clock: Clock, *inputs: Any) -> tuple:
        plants = (
            parts.num,
            parts.den,
            problem.order,
            delay,
            parts.inflow if layout.balance else None,
        )
        return batched(partial(channel, clock), plants, *inputs)

    x0 = parts.x0 if layout.terms.x0.estimated else None
    earlier = parts.earlier if layout.earlier_input else None
    forced, by_inflow, of_each_experiment, filters, sampled = batched(
        experiment, problem.experiments.clock, problem.held, problem.level, x0, earlier
    )
    inflow = None if by_inflow is None else by_row(by_inflow[:, :, None])
    x0, earlier = jax.tree.map(in_own_experiment, of_each_experiment)
    return _stacked(problem, forced, inflow=inflow, x0=x0, earlier=earlier), filters, sampled


def _static(problem: Problem, parts: Parts) -> Float[Array, "P rows"]:
    """Those of the offset, the sinusoids, and the steady output under the level before the record.

    That is level · b₀/a₀ or, with k integrators, level · b₀/aₖ · tᵏ/k!.
    """
    layout = problem.layout
    terms = {"offset": layout.terms.offset.sensitivities(problem.residual.y)}
    if layout.sinusoids:
        terms["sinusoids"] = _by_sinusoids(problem, parts)
    if layout.initial not in ("settled", "optional"):
        return _stacked(problem, None, **terms)
    slot, length = jnp.arange(layout.plant_size // layout.inputs), problem.held.shape[2]

    def channel(t: Array, plant: tuple, level: Array) -> tuple[Array, Array]:
        num, den, lags, k, inflow = plant
        constant = jnp.append(1, den)[lags]
        steady = (polynomial_growth(t, k) if layout.integrators else jnp.ones_like(t)) / constant
        by_den = (
            ((slot == len(num) + lags - 1) & (lags > 0)) * (inflow - level * num[-1]) / constant
        )
        return (level * (slot == len(num) - 1) + by_den)[:, None] * steady, -steady

    def experiment(clock: Clock, level: Array) -> tuple[Array, Array]:
        inflow = parts.inflow if layout.balance else 0 * level
        plants = parts.num, parts.den, problem.lags, problem.order - problem.lags, inflow
        return batched(partial(channel, clock.elapsed(length).astype(level.dtype)), plants, level)

    level: Any = problem.level
    level = level + parts.earlier if layout.earlier_input else level
    steady, by_inflow = batched(experiment, problem.experiments.clock, level)
    if layout.balance:
        terms["inflow"] = by_row(by_inflow[:, :, None])
    if layout.earlier_input:
        terms["earlier"] = in_own_experiment(-parts.num[:, -1:] * by_inflow)
    return _stacked(problem, steady, **terms)


def sinusoids(problem: Problem, theta: Float[Array, "P"]) -> Float[Array, "rows"]:
    """Their part of ŷ."""
    parts, count = problem.layout.split(theta), problem.layout.sinusoids
    return parts.sinusoids[:-count] @ _by_sinusoids(problem, parts)[:-count]


def _by_sinusoids(problem: Problem, parts: Parts) -> Float[Array, "slots rows"]:
    experiments, length = problem.experiments, problem.held.shape[2]
    t = batched(lambda clock: clock.elapsed(length), experiments.clock).astype(problem.dtype)
    assert problem.frequencies is not None
    return problem.layout.terms.sinusoids.sensitivities(
        parts.sinusoids, problem.frequencies, experiments.duration, t
    )


def _stacked(
    problem: Problem,
    channels: Float[Array, "E nu k N"] | None,
    **terms: Float[Array, "k rows"] | None,
) -> Float[Array, "P rows"]:
    """The plant's rows and each term's, in the order of θ, with zeros for what is not given. They
    are joined while folded, so that XLA cancels the reorderings before and after."""
    layout, rows = problem.layout, len(problem.residual.y)
    blocks = [(None if channels is None else by_row(channels), layout.plant_size)]
    blocks += [
        (terms.get(name), len(term.entries())) for name, term in layout.terms._asdict().items()
    ]
    return joined(
        *(jnp.zeros((k, rows), problem.dtype) if own is None else fold(own) for own, k in blocks)
    )


def bridged(problem: Problem, signal: Float[Array, "*k rows"]) -> Float[Array, "*k rows"]:
    """`signal` with straight lines across the missing samples."""
    return problem.experiments.bridged(problem.residual.by_experiment(signal)).reshape(signal.shape)


def by_row(rows: Float[Array, "E nu k N"]) -> Float[Array, "nu*k rows"]:
    if len(rows) == 1 and rows.size:  # joined while folded, so that XLA cancels both reorderings
        return unfold(fold(rows[0]).reshape(-1, rows.shape[-1]))
    return rows.transpose(1, 2, 0, 3).reshape(rows.shape[1] * rows.shape[2], -1)

"""The simulated output and its exact sensitivities, by state-variable filters."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxid.estimation.residual import Linearisation
from jaxid.estimation.transfer.layout import Parts
from jaxid.estimation.transfer.problem import Problem
from jaxid.numerics.filters import StateVariableFilter, refilter, sensitivities
from jaxid.numerics.recurrence import fold, unfold
from jaxid.numerics.sampling import Clock, held_input
from jaxid.numerics.trees import batched

Prefilter = Callable[[Float[Array, "rows"]], Float[Array, "nu*n rows"]]


def simulate(
    problem: Problem, theta: Float[Array, "P"]
) -> tuple[Float[Array, "rows"], Float[Array, "P rows"], Prefilter]:
    """ŷ, its Jacobian, and the filters sᵏ/F of every channel, for use on another signal."""
    parts = problem.layout.split(theta)
    jacobian, filters, sampled = _jacobian(problem, parts)
    # ŷ is linear in all but the denominators and the delays.
    linear = parts._replace(den=jnp.zeros_like(parts.den), delay=jnp.zeros_like(parts.delay))

    def prefilter(signal: Array) -> Array:
        def experiment(filters: StateVariableFilter, sampled: Array, signal: Array) -> Array:
            return batched(lambda *own: refilter(*own, signal), filters, sampled)  # type: ignore[call-arg]

        return _by_row(
            batched(experiment, filters, sampled, problem.residual.by_experiment(signal))
        )

    return unfold(linear.flat() @ fold(jacobian)), jacobian, prefilter


def linearise(problem: Problem, theta: Float[Array, "P"]) -> Linearisation:
    return problem.residual.linearise(*simulate(problem, theta)[:2])


def filtered_inputs(
    problem: Problem, den: Float[Array, "k"], order: Any, width: int, delay: Array | None
) -> Float[Array, "nu width rows"]:
    """s^(width - 1)/den, ..., 1/den on every delayed input, for the methods with a fixed filter."""

    def experiment(clock: Clock, held: Array) -> Array:
        svf = StateVariableFilter.of(den, order, clock)
        return batched(
            lambda u, lag: svf.run(svf.derivative_taps(width), u, clock, lag), held, delay
        )

    return _by_row(batched(experiment, problem.experiments.clock, problem.held)).reshape(
        -1, width, len(problem.residual.y)
    )


def filtered_output(
    problem: Problem, den: Float[Array, "k"], order: Any, signal: Float[Array, "rows"]
) -> Float[Array, "k+1 rows"]:
    """s^order/den, ..., 1/den on a signal that is taken to be linear between its samples."""

    def experiment(clock: Clock, signal: Array) -> Array:
        svf = StateVariableFilter.of(den, order, clock)
        return svf.run(svf.taps, held_input(signal[:, None], clock, "foh"), clock)

    return _by_row(
        batched(experiment, problem.experiments.clock, problem.residual.by_experiment(signal))[
            :, None
        ]
    )


def bridged(problem: Problem, signal: Float[Array, "*k rows"]) -> Float[Array, "*k rows"]:
    """`signal` with straight lines across the missing samples."""
    return problem.experiments.bridged(problem.residual.by_experiment(signal)).reshape(signal.shape)


def _jacobian(
    problem: Problem, parts: Parts
) -> tuple[Float[Array, "P rows"], StateVariableFilter, Array]:
    layout, order = problem.layout, problem.order
    delay = parts.delay[:, 0] if layout.free_delay else problem.delay

    def channel(
        clock: Clock, num: Array, den: Array, order: Array, delay: Any, *inputs: Any
    ) -> tuple:
        held, level, x0 = inputs
        svf, zero = StateVariableFilter.of(den, order, clock), jnp.zeros((), den.dtype)
        forced, sampled = sensitivities(num, svf, held, clock, zero, delay, layout.free_delay)
        if layout.initial in ("settled", "optional"):
            forced += _settled(num, den, order, level, len(forced))[:, None]
        if x0 is None:
            return forced, None, svf, sampled
        free, moved = _unforced(
            num, x0, svf, level if layout.initial == "estimate" else None, held, clock
        )
        return forced.at[: len(moved)].add(moved), free, svf, sampled

    def experiment(clock: Clock, *inputs: Any) -> tuple:
        return batched(
            lambda *own: channel(clock, *own), parts.num, parts.den, order, delay, *inputs
        )

    x0 = parts.x0 if layout.has_states else None
    forced, free, filters, sampled = batched(
        experiment, problem.experiments.clock, problem.held, problem.level, x0
    )
    columns = [
        _by_row(forced),
        jnp.ones((int(layout.offset), len(problem.residual.y)), problem.dtype),
    ]
    if free is not None:
        own = jnp.eye(layout.experiments, dtype=free.dtype)[:, None, None, :, None]
        columns.append((free[..., None, :] * own).reshape(-1, len(problem.residual.y)))
    return jnp.concatenate(columns), filters, sampled


def _settled(num: Array, den: Array, order: Array, level: Array, size: int) -> Array:
    """The sensitivities of the steady output, level · b₀/a₀."""
    constant = jnp.append(1, den)[order]
    slot = jnp.arange(size)
    by_a0 = ((slot == len(num) + order - 1) & (order > 0)) * -num[-1] / constant
    return level / constant * ((slot == len(num) - 1) + by_a0)


def _unforced(
    num: Array, x0: Array, svf: StateVariableFilter, level: Array | None, held: Array, clock: Clock
) -> tuple[Array, Array]:
    """Sensitivities, to x0 and to the plant, of the free response and the response to `level`.

    In observer form the free response is the impulse response of x0(s)/F(s).
    """
    n, width = len(x0), len(num)
    size, ones = max(n, width), jnp.ones_like(held[:, :1])
    aligned = jnp.arange(size)[:, None] == jnp.arange(n) + size - svf.order
    sources = [((aligned * x0).sum(1), 0 * ones, jnp.ones((), x0.dtype))]
    if level is not None:
        sources.append((jnp.pad(num, (size - width, 0)), level * ones, jnp.zeros((), x0.dtype)))

    def run(num: Array, drive: Array, impulse: Array) -> Array:
        return sensitivities(num, svf, drive, clock, impulse, None, False)[0]

    columns = batched(run, *map(jnp.stack, zip(*sources, strict=True)))
    free = columns[0, jnp.minimum(jnp.arange(n) + size - svf.order, size - 1)]
    by_num = columns[1:, size - width : size].sum(0)
    return free, jnp.concatenate([by_num, columns[:, size:].sum(0)])


def _by_row(columns: Float[Array, "E nu k N"]) -> Float[Array, "nu*k rows"]:
    return columns.transpose(1, 2, 0, 3).reshape(columns.shape[1] * columns.shape[2], -1)


def _root(weights: Array) -> Array:
    return jnp.where(weights > 0, jnp.sqrt(jnp.where(weights > 0, weights, 1)), 0)

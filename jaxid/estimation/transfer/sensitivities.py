"""The output error e and its exact sensitivity Z at one θ, and their normal equations."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxid.estimation.losses import measure
from jaxid.estimation.transfer.layout import Parts
from jaxid.estimation.transfer.problem import Problem
from jaxid.numerics.arma import whiten
from jaxid.numerics.filters import StateVariableFilter, refilter, sensitivities
from jaxid.numerics.recurrence import fold, unfold
from jaxid.numerics.sampling import Clock, bridge_gaps, held_input
from jaxid.numerics.trees import batched


class Equations(NamedTuple):
    theta: Float[Array, "P"]
    gram: Float[Array, "P P"]  # ZᵀZ
    cross: Float[Array, "P P"]  # ZᵀΦ, where Φ is Z with the filtered e in the denominator columns
    gradient: Float[Array, "P"]  # Zᵀe


class Linearisation(NamedTuple):
    """Rows are weighted by the loss and whitened by the noise model, but for `residuals`."""

    equations: Equations
    cost: Float[Array, ""]
    variance: Float[Array, ""]
    energy: Float[Array, ""]  # of the output, against which a change is small or large
    folded: Float[Array, "P rows"]  # the columns, in the order of `numerics.recurrence.fold`
    errors: Float[Array, "rows"]
    residuals: Float[Array, "rows"]
    simulated: Float[Array, "rows"] | None  # on all rows, if the problem asks for that

    @property
    def columns(self) -> Float[Array, "P rows"]:
        return unfold(self.folded)


def linearise(problem: Problem, theta: Float[Array, "P"]) -> Linearisation:
    layout, weights = problem.layout, linear_part(problem, theta)
    columns, banks, sampled = _columns(problem, layout.split(theta))
    simulated = weights @ columns if problem.simulate_gaps else None
    columns = jnp.where(fold(problem.observed), fold(columns), 0)
    residuals = problem.y - unfold(weights @ columns)
    loss = measure(problem.loss, residuals, problem.observed)

    # Only the step depends on this filter, not the fixed point, so a crude hold will do.
    fed = problem.by_experiment(residuals * loss.weights * (sum(problem.lengths) / problem.count))
    filtered = batched(
        lambda b, s, e: batched(lambda b, s: refilter(b, s, e), b, s), banks, sampled, fed
    )
    filtered = fold(_by_row(filtered))

    errors, output = residuals, problem.y
    if problem.loss != "squared":
        root = _root(loss.weights)
        columns, filtered = columns * fold(root), filtered * fold(root)
        errors, output = errors * root, output * root
    elif problem.noise is not None:
        stacked = jnp.concatenate([unfold(columns), unfold(filtered), errors[None], output[None]])
        stacked = whiten_rows(problem, problem.noise, stacked)[0]
        columns, filtered = fold(stacked[: layout.size]), fold(stacked[layout.size : -2])
        errors, output = stacked[-2:]
        loss = measure("squared", errors, problem.observed)

    gram = columns @ columns.T
    cross = gram.at[:, layout.index.den.ravel()].add(-(columns @ filtered.T))
    equations = Equations(theta, gram, cross, columns @ fold(errors))
    if problem.loss != "squared":
        errors = residuals * loss.weights
    sizes = loss.cost, loss.variance, (output**2).sum()
    return Linearisation(equations, *sizes, columns, errors, residuals, simulated)


def linear_part(problem: Problem, theta: Float[Array, "P"]) -> Float[Array, "P"]:
    """θ with denominators and delays zeroed. The output is this times the sensitivities."""
    parts = problem.layout.split(theta)
    return parts._replace(den=jnp.zeros_like(parts.den), delay=jnp.zeros_like(parts.delay)).flat()


def filtered_inputs(
    problem: Problem, den: Float[Array, "k"], order: Any, width: int, delay: Array | None
) -> Float[Array, "nu width rows"]:
    """s^(width - 1)/den, ..., 1/den on every delayed input, for the methods with a fixed filter."""

    def experiment(clock: Clock, held: Array) -> Array:
        bank = StateVariableFilter.of(den, order, clock)
        return batched(
            lambda u, lag: bank.run(bank.derivative_taps(width), u, clock, lag), held, delay
        )

    return _by_row(batched(experiment, problem.clock, problem.held)).reshape(
        -1, width, len(problem.y)
    )


def filtered_output(
    problem: Problem, den: Float[Array, "k"], order: Any, signal: Float[Array, "rows"]
) -> Float[Array, "k+1 rows"]:
    """s^order/den, ..., 1/den on a signal that is taken to be linear between its samples."""

    def experiment(clock: Clock, signal: Array) -> Array:
        bank = StateVariableFilter.of(den, order, clock)
        return bank.run(bank.taps, held_input(signal[:, None], clock, "foh"), clock)

    return _by_row(batched(experiment, problem.clock, problem.by_experiment(signal))[:, None])


def bridged(problem: Problem, signal: Float[Array, "rows"]) -> Float[Array, "rows"]:
    """`signal` with straight lines across the missing samples."""
    split = problem.by_experiment
    return batched(bridge_gaps, split(signal), split(problem.observed), problem.clock).ravel()


def whiten_rows(
    problem: Problem, noise: tuple[Array, Array], signals: Float[Array, "k rows"]
) -> tuple[Float[Array, "k rows"], Float[Array, "rows"]]:
    """`numerics.arma.whiten` on each experiment."""
    split, observed = (
        problem.by_experiment(signals).swapaxes(0, 1),
        problem.by_experiment(problem.observed),
    )
    white, log_variances = batched(lambda x, observed: whiten(*noise, x, observed), split, observed)
    return white.swapaxes(0, 1).reshape(signals.shape), log_variances.ravel()


def _columns(
    problem: Problem, parts: Parts
) -> tuple[Float[Array, "P rows"], StateVariableFilter, Array]:
    layout, order = problem.layout, problem.slots.order
    delay = parts.delay[:, 0] if layout.free_delay else problem.delay

    def channel(
        clock: Clock, num: Array, den: Array, order: Array, delay: Any, *inputs: Any
    ) -> tuple:
        held, level, x0 = inputs
        bank, zero = StateVariableFilter.of(den, order, clock), jnp.zeros((), den.dtype)
        forced, sampled = sensitivities(num, bank, held, clock, zero, delay, layout.free_delay)
        if layout.initial in ("settled", "optional"):
            forced += _settled(num, den, order, level, len(forced))[:, None]
        if x0 is None:
            return forced, None, bank, sampled
        free, moved = _unforced(
            num, x0, bank, level if layout.initial == "estimate" else None, held, clock
        )
        return forced.at[: len(moved)].add(moved), free, bank, sampled

    def experiment(clock: Clock, *inputs: Any) -> tuple:
        return batched(
            lambda *own: channel(clock, *own), parts.num, parts.den, order, delay, *inputs
        )

    x0 = parts.x0 if layout.has_states else None
    forced, free, banks, sampled = batched(
        experiment, problem.clock, problem.held, problem.level, x0
    )
    columns = [_by_row(forced), jnp.ones((int(layout.offset), len(problem.y)), problem.y.dtype)]
    if free is not None:
        own = jnp.eye(layout.experiments, dtype=free.dtype)[:, None, None, :, None]
        columns.append((free[..., None, :] * own).reshape(-1, len(problem.y)))
    return jnp.concatenate(columns), banks, sampled


def _settled(num: Array, den: Array, order: Array, level: Array, size: int) -> Array:
    """The sensitivities of the steady output, level · b₀/a₀."""
    constant = jnp.append(1, den)[order]
    slot = jnp.arange(size)
    by_a0 = ((slot == len(num) + order - 1) & (order > 0)) * -num[-1] / constant
    return level / constant * ((slot == len(num) - 1) + by_a0)


def _unforced(
    num: Array, x0: Array, bank: StateVariableFilter, level: Array | None, held: Array, clock: Clock
) -> tuple[Array, Array]:
    """Sensitivities, to x0 and to the plant, of the free response and the response to `level`.

    In observer form the free response is the impulse response of x0(s)/F(s).
    """
    n, width = len(x0), len(num)
    size, ones = max(n, width), jnp.ones_like(held[:, :1])
    aligned = jnp.arange(size)[:, None] == jnp.arange(n) + size - bank.order
    sources = [((aligned * x0).sum(1), 0 * ones, jnp.ones((), x0.dtype))]
    if level is not None:
        sources.append((jnp.pad(num, (size - width, 0)), level * ones, jnp.zeros((), x0.dtype)))

    def run(num: Array, drive: Array, impulse: Array) -> Array:
        return sensitivities(num, bank, drive, clock, impulse, None, False)[0]

    columns = batched(run, *map(jnp.stack, zip(*sources, strict=True)))
    free = columns[0, jnp.minimum(jnp.arange(n) + size - bank.order, size - 1)]
    by_num = columns[1:, size - width : size].sum(0)
    return free, jnp.concatenate([by_num, columns[:, size:].sum(0)])


def _by_row(columns: Float[Array, "E nu k N"]) -> Float[Array, "nu*k rows"]:
    return columns.transpose(1, 2, 0, 3).reshape(columns.shape[1] * columns.shape[2], -1)


def _root(weights: Array) -> Array:
    return jnp.where(weights > 0, jnp.sqrt(jnp.where(weights > 0, weights, 1)), 0)

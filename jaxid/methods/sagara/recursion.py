"""The recursive estimators: eq. 21-22, 27-28 and 37-38 of Kozłowski and Kowalczuk.

They are carried in the information matrix R = P⁻¹, as R ← λR + w ψφᵀ and θ ← θ + R⁻¹ w ψε.
R starts at zero, so there is no P(0) to match to the units, and rounding cannot build up in it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int

from jaxid.methods.sagara.equation import Equation, usable_rows
from jaxid.numerics.gaps import bridge, latest, neighbours
from jaxid.numerics.least_squares import eliminate
from jaxid.numerics.polynomials import stabilise

_START_UP = 2  # windows of least squares, counted from the input's first move
_FADING = 6  # the start-up's bias then fades by e to this power
_SMALLEST_ERROR = 0.3  # the paper's ε_min, as a fraction of the typical error
_RESTING = 1e-4  # an input rests below this fraction of its usual power of movement
_RENEWAL = 64  # samples for which the auxiliary model stays


class Rows(NamedTuple):
    """What each sample brings, with time first."""

    target: Float[Array, "*N"]  # γ
    regressors: Float[Array, "*N p"]  # φ
    usable: Bool[Array, "*N"]
    movement: Float[Array, "*N nu"]


class Schedule(NamedTuple):
    """How each sample is to be used."""

    learning: Bool[Array, "*N"]
    starting: Bool[Array, "*N"]
    forgetting: Float[Array, "*N"]
    averaging: Float[Array, "*N"]  # samples in the running mean of ln |ε|


class Activity(NamedTuple):
    usual: Float[Array, "nu"]  # each input's movement
    quiet: Float[Array, ""]  # samples since any input moved
    age: Float[Array, ""]  # updates since the first move; it stops where the start-up has faded


class Auxiliary(NamedTuple):
    model: Float[Array, "p"]  # a recent θ, with its unstable poles mirrored
    response: Float[Array, "n"]  # the filtered ŷ and its derivatives
    drive: Float[Array, ""]
    phase: Int[Array, ""]  # samples since the model was renewed


class Estimator(NamedTuple):
    theta: Float[Array, "p"]
    information: Float[Array, "p p"]
    pending: Float[Array, "p"]  # what the ridge has held back from θ
    log_error: Float[Array, ""]  # the running mean of ln |ε|


class State(NamedTuple):
    activity: Activity
    auxiliary: Auxiliary
    estimator: Estimator


def initial_state(equation: Equation, dtype: DTypeLike) -> State:
    def zeros(*shape: int) -> Array:
        return jnp.asarray(np.zeros(shape, dtype))

    p = equation.size
    return State(
        Activity(zeros(len(equation.inputs)), zeros(), zeros()),
        Auxiliary(zeros(p), zeros(equation.poles), zeros(), jnp.asarray(np.int32(0))),
        Estimator(zeros(p), zeros(p, p), zeros(p), zeros()),
    )


def rows_of(
    equation: Equation,
    u: Float[Array, "N nu"],
    y: Float[Array, "N"],
    hold: str | None,
    horizon: Array,
) -> Rows:
    gaps, known = neighbours(jnp.isfinite(y)), jnp.isfinite(u)
    inputs = equation.filtered(jnp.where(known, u, 0).T[None], hold == "foh", horizon)
    outputs = equation.filtered(
        bridge(jnp.where(jnp.isfinite(y), y, 0), gaps)[None, None], True, horizon
    )[:, 0, 0]
    usable = usable_rows(*gaps, ~known.all(1), equation.poles, horizon)
    regressors = jnp.concatenate([-outputs[1:], equation.forcing(inputs)[:, 0]]).T
    # The auxiliary model runs through gaps in the output, on any forcing that is known.
    filled = jnp.arange(len(y)) - latest(~known.all(1)) > equation.poles * horizon
    valid = jnp.where(equation.signals == 0, usable[:, None], filled[:, None])
    return Rows(outputs[0], jnp.where(valid, regressors, 0), usable, inputs[-2, 0].T ** 2)


def run(
    equation: Equation,
    horizon: Array,
    forgetting: Array,
    state: State,
    rows: Rows,
    count: Array | int,
) -> tuple[State, Float[Array, "N p"]]:
    """The state after the first `count` rows, and θ after each of them.

    The three parts of the state have a loop each, because XLA runs small loops far faster.
    """
    forgetting = forgetting.astype(rows.target.dtype)
    window = jnp.maximum(equation.poles * horizon + 1, _RENEWAL).astype(forgetting.dtype)
    usable = rows.usable & (jnp.arange(len(rows.usable)) < count)

    def watch(past: Activity, row: tuple[Array, Array]) -> tuple:
        return _watch_inputs(past, *row, window, forgetting)

    watched: tuple = lax.scan(watch, state.activity, (usable, rows.movement))
    activity, (learning, age) = watched
    fading = (age < (_START_UP + 2 * _FADING) * window) & (equation.method != "ls")
    schedule = Schedule(
        learning,
        age < _START_UP * window,
        forgetting * (1 - fading * 0.5 / window),
        jnp.clip(age, 1, 2 * window),
    )
    padded = jax.tree.map(
        lambda x: jnp.concatenate([x, jnp.zeros((_RENEWAL, *x.shape[1:]), x.dtype)]),
        (rows, schedule),
    )
    # Each block ends on a renewal. Past its `length`, a block's samples change nothing.
    size, phase = len(usable), state.auxiliary.phase
    ends = jnp.minimum(_RENEWAL * jnp.arange(1, size // _RENEWAL + 3) - phase, count)
    starts = jnp.append(0, ends[:-1])
    places = starts[:, None] + np.arange(_RENEWAL)
    blocks = jax.tree.map(lambda x: x[places], padded), (ends - starts).astype(phase.dtype)

    def until_renewal(carried: tuple[Auxiliary, Estimator], block: tuple) -> tuple:
        (auxiliary, at), ((rows, schedule), length) = carried, block
        schedule = schedule._replace(learning=schedule.learning & (np.arange(_RENEWAL) < length))
        instruments = rows.regressors
        if equation.instrumental:
            auxiliary, instruments = _instruments(
                auxiliary, at.theta, horizon, rows, schedule, length
            )
        at, fresh = _estimates(equation, at, instruments, rows, schedule)
        return (auxiliary._replace(phase=(auxiliary.phase + length) % _RENEWAL), at), fresh

    def perhaps(carried: tuple[Auxiliary, Estimator], block: tuple) -> tuple:
        idle = carried, jnp.zeros_like(block[0][0].regressors)
        return lax.cond(block[1] > 0, lambda: until_renewal(carried, block), lambda: idle)

    thetas: Array
    (auxiliary, at), thetas = lax.scan(perhaps, (state.auxiliary, state.estimator), blocks)
    ticks = jnp.arange(size) + phase
    thetas = thetas[ticks // _RENEWAL, jnp.where(ticks < _RENEWAL, ticks - phase, ticks % _RENEWAL)]
    return State(activity, auxiliary, at), thetas


def _instruments(
    auxiliary: Auxiliary,
    theta: Array,
    horizon: Array,
    rows: Rows,
    schedule: Schedule,
    length: Array,
) -> tuple[Auxiliary, Float[Array, "N p"]]:
    """Eq. 29 and 30. Filters commute, so 1/A on the filtered forcing has ξ for its state."""
    n, phi = len(auxiliary.response), rows.regressors
    model = jnp.where(
        auxiliary.phase == 0, theta.at[:n].set(stabilise(theta[:n], n)), auxiliary.model
    )
    transition = _tustin(model[:n], 1 / horizon.astype(model.dtype))
    drives = jnp.append(auxiliary.drive, (model[n:] * phi[:, n:]).sum(1))
    pushes = (drives[:-1] + drives[1:])[:, None] * transition[:, n]
    feedback, measured = transition[:, :n], -phi[:, :n]

    def sample(x: Array, step: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        push, starting, seen = step
        x = (feedback * x).sum(1) + push
        return (jnp.where(starting | ~jnp.isfinite(x), seen, x),) * 2

    responses = lax.scan(sample, auxiliary.response, (pushes, schedule.starting, measured))[1]
    after = Auxiliary(model, responses[length - 1], drives[length], auxiliary.phase)
    return after, phi.at[:, :n].set(-responses)


def _estimates(
    equation: Equation, at: Estimator, instruments: Array, rows: Rows, schedule: Schedule
) -> tuple[Estimator, Float[Array, "N p"]]:
    def sample(at: Estimator, step: tuple[Rows, Schedule, Array]) -> tuple[Estimator, Array]:
        row, now, instrument = step
        error = row.target - (row.regressors * at.theta).sum()
        if equation.absolute:
            at, weight = _reweigh(at, error, now.learning, now.averaging)
            instrument *= jnp.where(now.starting, 1, weight)
        at = _update(equation, at, row.regressors, instrument, error, now.forgetting, now.learning)
        return at, at.theta

    return lax.scan(sample, at, (rows, schedule, instruments))


def _update(
    equation: Equation,
    at: Estimator,
    phi: Float[Array, "p"],
    instrument: Float[Array, "p"],
    error: Float[Array, ""],
    forgetting: Float[Array, ""],
    learning: Bool[Array, ""],
) -> Estimator:
    information = forgetting * at.information + instrument[:, None] * phi
    ridge = _ridge(equation, information)
    change = _solve(information + jnp.diag(ridge), forgetting * at.pending + instrument * error)
    learning &= jnp.isfinite((change + ridge).sum())
    return at._replace(
        theta=jnp.where(learning, at.theta + change, at.theta),
        information=jnp.where(learning, information, at.information),
        pending=jnp.where(learning, ridge * change, at.pending),
    )


def _watch_inputs(
    past: Activity, usable: Array, movement: Array, window: Array, forgetting: Array
) -> tuple[Activity, tuple[Bool[Array, ""], Float[Array, ""]]]:
    """Learning stops once all inputs have rested for a memory length, or it would forget all."""
    patience = jnp.maximum(1 / (1 - forgetting), 4 * window)
    moving = usable & (movement > _RESTING * past.usual)
    capped = jnp.minimum(movement, 10 * past.usual)  # a spike must not set the standard
    usual = jnp.where(past.usual > 0, past.usual + (capped - past.usual) / (4 * window), movement)
    usual = jnp.where(moving & jnp.isfinite(usual), usual, past.usual)
    quiet = jnp.where(moving.any(), 0, past.quiet + usable)
    learning = usable & (quiet <= patience)
    counts = learning & (usual > 0).any() & (quiet <= window)
    age = jnp.minimum(past.age + counts, (_START_UP + 2 * _FADING + 1) * window)
    return Activity(usual, quiet, age), (learning, age)


def _tustin(den: Float[Array, "n"], step: Array) -> Float[Array, "n n+1"]:
    """[F g] of x⁺ = F x + g (w + w⁺) for 1/den, whose state descends in derivatives."""
    n = len(den)
    companion = jnp.eye(n, k=-1, dtype=den.dtype).at[0].set(-den) * step / 2
    forward = jnp.column_stack(
        [jnp.eye(n, dtype=den.dtype) + companion, step / 2 * (np.arange(n) == 0)]
    )
    return _solve(jnp.eye(n, dtype=den.dtype) - companion, forward)


def _reweigh(
    at: Estimator, error: Array, learning: Array, averaging: Array
) -> tuple[Estimator, Float[Array, ""]]:
    """1/|ε| in units of the recent errors, or an accurate past would outweigh a changed plant."""
    size = jnp.abs(error)
    news = jnp.log(jnp.where(size > 0, size, 1)) - at.log_error
    counts = learning & (size > 0) & jnp.isfinite(news)
    log_error = at.log_error + jnp.where(counts, news / averaging, 0)
    return at._replace(log_error=log_error), 1 / jnp.maximum(
        size / jnp.exp(log_error), _SMALLEST_ERROR
    )


def _ridge(equation: Equation, information: Float[Array, "p p"]) -> Float[Array, "p"]:
    """A bound on P, relative to each signal's energy: θ stays where the data say nothing."""
    limits = jnp.finfo(information.dtype)
    same = (equation.signals[:, None] == equation.signals)[..., None] * np.eye(
        equation.size, dtype=bool
    )
    energy = jnp.where(same, jnp.abs(information), 0).sum((1, 2))
    return limits.eps**0.7 * energy + limits.tiny**0.75


@jax.custom_jvp
def _solve(matrix: Float[Array, "p p"], right: Float[Array, "p ..."]) -> Float[Array, "p ..."]:
    table, tiny = jnp.column_stack([matrix, right]), jnp.finfo(matrix.dtype).tiny
    return eliminate(table, len(matrix), tiny, unroll=True).reshape(right.shape)


@_solve.defjvp
def _solve_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """Differentiating the elimination would square pivots that start at the least float."""
    matrix, x = primals[0], _solve(*primals)
    inverse = _solve(matrix, jnp.eye(len(matrix), dtype=matrix.dtype))
    return x, inverse @ (tangents[1] - tangents[0] @ x)

"""The times at which an equation does something, read from the equation itself.

A solver sees an equation only where it evaluates it, so it can step over a pulse. But a pulse,
however it is written, is computed from time, and some value on the way jumps or turns there:
`t % 24` falls back, a table's index moves on, or `(t - 5)**2` stops falling. So every value in the
field's trace that depends on time alone is watched, as a signal. A landmark is a time at which a
signal jumps or turns. Between two landmarks all signals are monotone, and nothing can hide.
"""

from collections.abc import Callable, Sequence
from enum import IntEnum
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxid._internals import (
    COMPARISONS,
    QUOTIENTS,
    ROUNDINGS,
    SIGN,
    any_run,
    evaluate,
    inner_jaxprs,
    is_literal,
    operation,
)

# These shares of a span cut it into cells. No two are in a simple ratio, so that no period fits.
_PROBES = np.array([0, 0.1459, 0.3183, 0.5236, 0.6931, 0.8660, 1])
_SLACK = 0.25  # of a signal's slopes at a cell's ends: its mean slope may be this far outside them
_ROUNDING = 8  # A signal that moves by fewer units of its last place stands still.
_NOISE_WIDTH = 256  # resolutions. A signal that keeps turning within so few is rounding noise.
_ROUNDS = 400  # of the search. One landmark takes about 20, and so does muting each noisy signal.


class _Source(IntEnum):
    """What a value depends on. An operation's result has the highest of its arguments'."""

    CONSTANT = 0
    TIME = 1
    STATE = 2


class Landmark(NamedTuple):
    before: Float[Array, ""]  # the last time that is known to be on this side of it
    after: Float[Array, ""]  # the first on the far side
    shift: Float[Array, ""] | None  # zero, with the derivative of a jump's time
    is_found: Bool[Array, ""]


class Landmarks:
    """It is false if the field `field(t, x, u)` has no signal.

    `arguments` are examples of those three. An input that `ramps` counts as a state.
    """

    def __init__(self, field: Callable, arguments: Sequence[Array], ramps: bool) -> None:
        with jax.disable_jit():  # Calls and loops of known length then become plain operations.
            self._closed = jax.make_jaxpr(lambda *now: field(*now))(*arguments)
        self._sources = _Source.TIME, _Source.STATE, _Source.STATE if ramps else _Source.CONSTANT
        self._count, self._may_jump = 0, False
        # A callback to Python has no slope.
        if not any("callback" in operation(each) for each in self._closed.jaxpr.eqns):
            self._count = len(jax.eval_shape(self._signals, *arguments)[0])

    def __bool__(self) -> bool:
        return self._count > 0

    def any_in(self, window: tuple[Array, Array], x: Array, u: Array) -> Bool[Array, ""]:
        """A first look, which is false only if the window of time has no landmark."""
        times = _probes(*lax.stop_gradient(window))
        return _uneven_cells(times, *self._probed(x, u, times))[0].any()

    def next(self, window: tuple[Array, Array], resolution: Array, x: Array, u: Array) -> Landmark:
        """Returns the first landmark in a window of time, or else the window's end."""
        begin, end, resolution = lax.stop_gradient((*window, resolution))
        probed = partial(self._probed, x, u)
        low, high, is_jump = _search(probed, self._count, begin, end, resolution)
        before = jnp.where(high - low <= resolution, low, high)
        shift = self._shift(high, is_jump, x, u) if self._may_jump else None
        return Landmark(before, high, shift, (low > begin) | (high < end))

    def _probed(self, x: Array, u: Array, times: Float[Array, "P"]) -> tuple[Array, Array]:
        """Returns the signals and their slopes at these times."""

        def with_slope(t: Array) -> tuple[Array, Array]:
            return jax.jvp(lambda t: self._signals(t, x, u)[0], (t,), (jnp.ones_like(t),))

        return lax.stop_gradient(jax.vmap(with_slope)(times))

    def _shift(self, t: Array, is_jump: Bool[Array, "k"], x: Array, u: Array) -> Array:
        """The first signal to jump does so as its cause c(t, θ) passes a level. So the jump moves
        by -∂c/∂θ / ∂c/∂t."""

        def cause(t: Array) -> Array:
            return self._signals(t, x, u)[1][jnp.argmax(is_jump)]

        def shift() -> Array:
            level, speed = jax.jvp(cause, (t,), (jnp.ones_like(t),))
            moves, speed = is_jump.any() & (speed != 0), lax.stop_gradient(speed)
            change = jnp.where(moves, lax.stop_gradient(level) - level, 0)
            return change / jnp.where(moves, speed, 1)

        return lax.cond(any_run(is_jump.any()), shift, lambda: jnp.zeros_like(t))

    def _signals(self, t: Array, x: Array, u: Array) -> tuple[Float[Array, "k"], Float[Array, "k"]]:
        """Returns the signals in the order of the trace, and the cause of each one's jumps."""
        signals, causes = [jnp.zeros(0, t.dtype)], [jnp.zeros(0, t.dtype)]

        def watch(name: str, operands: list, result: Any) -> None:
            cause = _cause(name, operands, result)
            self._may_jump |= cause is not None
            cause = jnp.broadcast_to(0 if cause is None else cause, result.shape)
            for part in (result.real, result.imag) if jnp.iscomplexobj(result) else (result,):
                signals.append(part.ravel().astype(t.dtype))
                causes.append(cause.ravel().astype(t.dtype))

        _run(self._closed, list(zip((t, x, u), self._sources, strict=True)), watch)
        return jnp.concatenate(signals), jnp.concatenate(causes)


def _search(
    probed: Callable, count: int, begin: Array, end: Array, resolution: Array
) -> tuple[Array, Array, Bool[Array, "k"]]:
    """Narrows a window down to its first landmark. Returns its ends, and which signals jump."""

    def narrowed(state: tuple) -> tuple:
        low, high, muted, _, _, rounds = state
        times = _probes(low, high)
        uneven, jumps = _uneven_cells(times, *probed(times))
        uneven &= ~muted
        first, crowded = jnp.argmax(uneven.any(1)), uneven.sum(0) > 1
        done = ~uneven.any() | (high - low <= resolution)
        # Where a signal turns often, a cell may seem even by chance, so none is passed over.
        inner = jnp.where(crowded.any(), low, times[first]), times[first + 1]
        noisy = crowded & (high - low <= _NOISE_WIDTH * resolution) & ~done
        window = jnp.where(noisy.any(), jnp.stack([begin, end]), jnp.stack(inner))
        low, high = jnp.where(done, jnp.stack([low, high]), window)
        return low, high, muted | noisy, (jumps & uneven).any(0), done, rounds + 1

    none = jnp.zeros(count, bool)
    first = begin, end, none, none, jnp.array(False), jnp.int32(0)
    low, high, _, is_jump, *_ = lax.while_loop(
        lambda state: ~state[4] & (state[5] < _ROUNDS), narrowed, first
    )
    return low, high, is_jump


def _probes(low: Array, high: Array) -> Float[Array, "P"]:
    times = low + (high - low) * _PROBES.astype(low.dtype)
    return jnp.where(_PROBES == 1, high, jnp.minimum(times, high))


def _uneven_cells(
    times: Float[Array, "P"], values: Float[Array, "P k"], slopes: Float[Array, "P k"]
) -> tuple[Bool[Array, "P-1 k"], Bool[Array, "P-1 k"]]:
    """Returns in which cells each signal jumps or turns, and in which it jumps."""
    widths, change = jnp.diff(times)[:, None], jnp.diff(values, axis=0)
    ends = slopes[:-1] * widths, slopes[1:] * widths
    least, most = jnp.minimum(*ends), jnp.maximum(*ends)
    size = jnp.maximum(jnp.abs(values[:-1]), jnp.abs(values[1:]))
    still = _ROUNDING * jnp.finfo(values.dtype).eps * size
    turns = (jnp.minimum(least, change) < -still) & (jnp.maximum(most, change) > still)
    # The rounding of time moves a signal too.
    rounding = jnp.finfo(times.dtype).eps * jnp.abs(times[:-1, None] * slopes[:-1])
    slack = _SLACK * jnp.maximum(most, -least) + still + _ROUNDING * rounding
    jumps = (change < least - slack) | (change > most + slack)
    return turns | jumps, jumps


def _cause(name: str, operands: list, result: Any) -> Array | None:
    """Returns the value whose passing a level makes an operation jump, if it has one.

    Only the derivative of a jump's time needs this. A jump is found without it.
    """
    if not all(jnp.issubdtype(jnp.result_type(x), jnp.floating) for x in operands):
        return None
    if name in QUOTIENTS:
        return operands[0] / jnp.where(operands[1] == 0, 1, operands[1])
    is_discrete = not jnp.issubdtype(result.dtype, jnp.inexact)
    if not (is_discrete or name in (*COMPARISONS, *ROUNDINGS, SIGN)):
        return None
    cause = operands[0] - operands[1] if len(operands) == 2 else operands[0]
    return cause if jnp.shape(cause) == result.shape else None


def _run(closed: Any, arguments: list[tuple[Any, _Source]], watch: Callable) -> None:
    """Evaluates a jaxpr, and shows `watch` each result that depends on time alone."""
    jaxpr = getattr(closed, "jaxpr", closed)
    constants = [(x, _Source.CONSTANT) for x in getattr(closed, "consts", ())]
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], constants + arguments, strict=True))
    for equation in jaxpr.eqns:
        pairs = [(x.val, _Source.CONSTANT) if is_literal(x) else known[x] for x in equation.invars]
        values, sources = [x for x, _ in pairs], [source for _, source in pairs]
        source = max(sources, default=_Source.CONSTANT)
        if _Source.TIME in sources:  # as in the branches of a `cond`, which all count
            for inner, taken in inner_jaxprs(equation):
                _run(inner, pairs[len(pairs) - taken :], watch)
        results = evaluate(equation, values)
        for result in results if source == _Source.TIME else ():
            if not jax.dtypes.issubdtype(result.dtype, jax.dtypes.prng_key):
                watch(operation(equation), values, result)
        known |= {x: (result, source) for x, result in zip(equation.outvars, results, strict=True)}

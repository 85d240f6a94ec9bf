"""One interval of an ODE whose field jumps, from one event to the next.

Between events the switches are held. At an event, a state that came early has had the new field
for longer, and adding that gives autodiff the saltation matrix. Where both sides push towards a
surface the state slides along it, on Filippov's mixture of the two fields: so a mass sticks.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxid._internals import any_run
from jaxid.numerics.switches import Switches
from jaxid.numerics.trees import choose

_BENT = 0.15  # of a state's movement. The trapezoid rule errs this much on a quarter of a period.
_SWEEPS = 3  # over surfaces that are touched together
_DOUBT = (
    24  # A cubic term is 8 s² (1 - s) times its value halfway, and this allows three times that.
)
_PROBES = np.linspace(0, 1, 17)  # where a step is searched for a crossing


class Modes(NamedTuple):
    level: Float[Array, "k"]  # for a sliding switch, the one below its surface
    sliding: Bool[Array, "k"]

    @staticmethod
    def unknown(switches: Switches, dtype: np.dtype) -> "Modes":
        return Modes(jnp.full(len(switches), jnp.nan, dtype), jnp.zeros(len(switches), bool))


class State(NamedTuple):
    """What a solver carries from one step to the next."""

    x: Float[Array, "n"]
    modes: Any  # the `Modes`, or None for a field without switches
    peak: Float[Array, "n"]  # the largest size of each state so far

    def moved_to(self, x: Float[Array, "n"]) -> "State":
        return State(x, self.modes, jnp.fmax(self.peak, jnp.abs(lax.stop_gradient(x))))

    def or_nan(self, is_solved: Bool[Array, ""]) -> "State":
        return self._replace(x=jnp.where(is_solved, self.x, jnp.nan))


class _Progress(NamedTuple):
    t: Float[Array, ""]
    state: State
    length: Float[Array, ""]  # of the next attempt
    stride: Float[Array, ""]  # the longest step on which the path is thought to be nearly straight
    instant: Float[Array, ""]  # An event that is nearer than this happens now.
    done: Bool[Array, ""]


class Flow(NamedTuple):
    rate: Float[Array, "n"]
    z: Float[Array, "k"]
    speed: Float[Array, "k"]  # of z
    below: Float[Array, "k"]  # that speed, just below a surface that the state is on
    jump: Float[Array, "k"]  # and what it gains above


Held = Callable[[Array, Array, Array], tuple[Array, Array]]  # levels, time, state to rate and z


def flow(field: Held, modes: Modes, t: Array, x: Array) -> Flow:
    """Each surface that the state is on takes the share of its jump that keeps the state there."""
    (rate, z), slope = jax.linearize(lambda t, x: field(modes.level, t, x), t, x)
    k, base = len(z), slope(jnp.ones_like(t), rate)[1]
    above = jax.vmap(lambda up: field(modes.level + up, t, x)[0])(jnp.eye(k, dtype=z.dtype))
    jumps = jnp.where(modes.sliding[:, None], above - rate, 0)
    effect = jax.vmap(lambda jump: slope(jnp.zeros_like(t), jump)[1])(jumps)
    own = jnp.diagonal(effect)

    def below(shares: Array) -> Array:
        return base + shares @ effect - shares * own

    def balance(turn: Array, shares: Array) -> Array:
        needed = jnp.clip(below(shares) / jnp.where(own < 0, -own, 1), 0, 1)
        best = jnp.where(own < 0, needed, below(shares) > 0)
        return jnp.where(jnp.arange(k) == turn % k, best, shares)

    shares = lax.fori_loop(0, k * _SWEEPS if k > 1 else 1, balance, jnp.zeros_like(z))
    return Flow(rate + shares @ jumps, z, base + shares @ effect, below(shares), own)


def across_events(
    switches: Switches,
    field: Held,
    advance: Callable[[Callable, Array, Array, Array], Array],
    start: State,
    span: Float[Array, ""],
    repeat: Callable,
) -> State:
    """Returns the state after `span`, which is NaN if the steps run out.

    `advance(f, x, h, peak)` solves the smooth x' = f(t, x) from time 0 to h, and
    `repeat(going, step, first)` is a `while` loop.
    """
    whole, brief = lax.stop_gradient(span), jnp.finfo(span.dtype).eps ** (1 / 3)

    def attempt(now: _Progress) -> _Progress:
        t, instant, (x, modes, peak) = now.t, now.instant, now.state
        x, modes, z, speed = _switched(switches, field, modes, t, x, instant)
        last = now.length >= whole - t
        length = jnp.where(last, span - t, now.length)

        def rate(since: Array, x: Array) -> Array:
            return lax.cond(
                any_run(modes.sliding.any()),
                lambda: flow(field, modes, t + since, x).rate,
                lambda: field(modes.level, t + since, x)[0],
            )

        ahead = advance(rate, x, length, peak)
        moves = length * jax.vmap(rate)(jnp.stack([0 * t, length]), jnp.stack([x, ahead]))
        middle = (x + ahead) / 2 + (moves[0] - moves[1]) / 8
        later = jax.vmap(partial(field, modes.level))(
            t + length * jnp.array([0.5, 1], t.dtype), jnp.stack([middle, ahead])
        )
        (halfway, ends), h = lax.stop_gradient((later[1], length))
        share = _until_crossing(switches, modes, (z, speed * h, ends), halfway)
        is_bent = _is_bent(*lax.stop_gradient((ahead - x, moves)), brief * peak)
        is_clear = ~is_bent & ~((1 - share) * h > instant / 2)
        has_failed = ~jnp.isfinite(x).all()

        here, stride = State(x, modes, peak), jnp.maximum(now.stride, 2 * h)
        next_instant = brief * jnp.clip(stride, brief * whole, whole)
        taken = _Progress(
            t + length, here.moved_to(ahead), stride, stride, next_instant, last | has_failed
        )
        shortened = now._replace(
            state=here,
            length=jnp.maximum(jnp.where(is_bent, 1 / 3, share) * h, instant / 2),
            stride=jnp.where(is_bent, h / 3, now.stride),
        )
        return choose(is_clear | (h <= instant) | has_failed, taken, shortened)

    first = _Progress(0 * whole, start, whole, whole, brief * whole, jnp.array(False))
    end = repeat(lambda now: ~now.done, attempt, first)
    return end.state.or_nan(end.done)


def _is_bent(
    change: Float[Array, "n"], moves: Float[Array, "2 n"], negligible: Float[Array, "n"]
) -> Bool[Array, ""]:
    """Whether a step is too long for its ends to tell what lies between them, as when an
    oscillation comes full circle. `moves` are the rates at both ends, times the step's length."""
    movement = jnp.abs(change) + jnp.abs(moves).sum(0)
    is_off = jnp.abs(change - moves.mean(0)) > _BENT * movement + negligible
    # A state that sets out from zero grows as a power of time, however short the step.
    return ((is_off & (negligible > 0)) | ~jnp.isfinite(change)).any()


def _switched(
    switches: Switches, field: Held, old: Modes, t: Array, x: Array, instant: Array
) -> tuple[Array, Modes, Array, Array]:
    """The state and the modes after any event at this instant; and z, and its speed."""
    before = flow(field, old, t, x)
    z, incoming, push = lax.stop_gradient((before.z, before.speed, before.jump))
    surface, natural = switches.surface(z), switches.level(z)
    touching = jnp.abs(z - surface) <= instant * (jnp.abs(incoming) + jnp.abs(push))
    after = flow(field, Modes(jnp.where(touching, surface - 1, natural), touching), t, x)

    below, above = lax.stop_gradient((after.below, after.below + after.jump))
    sliding = touching & (below >= 0) & (above <= 0) & (above < below)
    level = jnp.where(touching, surface - (sliding | (below <= 0)), natural)
    # Where neither side takes the state across, the field itself decides, as for sign(0).
    level = jnp.where(touching & ~sliding & (below <= 0) & (above >= 0), jnp.nan, level)

    changed = (level != old.level) | sliding
    arrived = touching & changed & ~old.sliding & (incoming != 0)
    early = jnp.where(arrived, (before.z - surface) / jnp.where(arrived, incoming, 1), 0)
    stepped = (~touching & changed & ~jnp.isnan(old.level)).any()  # with the input, at a set time
    early = ~stepped * early.sum() / jnp.maximum(arrived.sum(), 1).astype(x.dtype)
    x += jnp.where(arrived.any(), early * (after.rate - before.rate), 0)
    return x, Modes(level, sliding), jnp.where(touching, surface, z), lax.stop_gradient(after.speed)


def _until_crossing(
    switches: Switches, modes: Modes, path: tuple[Array, Array, Array], halfway: Array
) -> Array:
    """The share of a step before a switch leaves its level, on the parabola through z's start,
    its slope there, and its end. A step is halved if the parabola misses z `halfway` by so much
    that it could hide a brief crossing, as of a short pulse."""
    (first, slope, end), (low, high) = path, switches.limits(modes.level)
    bend, probes = end - first - slope, jnp.asarray(_PROBES, first.dtype)
    z = first + probes[:, None] * (slope + probes[:, None] * bend)
    outside = ((z < low) | (z > high)) & ~modes.sliding
    row = jnp.argmax(outside, 0)
    target, share = jnp.clip(z[row, jnp.arange(len(first))], low, high), probes[row]
    for _ in range(4):  # Newton's steps, from the first probe outside
        share -= (first + share * (slope + share * bend) - target) / (slope + 2 * share * bend)
        share = jnp.clip(jnp.nan_to_num(share), probes[jnp.maximum(row - 1, 0)], probes[row])
    doubt = _DOUBT * jnp.abs(halfway - z[len(z) // 2]) * (probes**2 * (1 - probes))[:, None]
    hidden = ((z - doubt < low) | (z + doubt > high)).any(0) & ~modes.sliding
    return jnp.where(outside.any(0), share, jnp.where(hidden, 0.5, 1)).min()

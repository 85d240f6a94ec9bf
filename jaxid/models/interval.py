"""An ODE from one sample to the next, so that the result does not depend on how far apart they are.

Three things stand between the samples and the solver's own steps. The interval is cut into pieces
at the landmarks of what the equation does in time. Within a piece, the solver goes from one event
of the state to the next. And a `Checked` solver repeats a long interval on a finer grid.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxid._internals import any_run, differentiable_while_loop
from jaxid.models.solvers import Scheme
from jaxid.numerics.events import Modes, State, across_events
from jaxid.numerics.landmarks import Landmarks
from jaxid.numerics.sampling import Clock, Hold
from jaxid.numerics.switches import Switches
from jaxid.numerics.trees import choose, is_traced, on_host

_BASE = 4  # Reverse mode nests loops of this length. Longer ones were slower.
_MOST_PIECES, _MOST_EVENT_STEPS = _BASE**7, _BASE**6  # in an interval, and in a piece
_MOST_FIXED_EVENT_STEPS = _BASE**4  # Fixed steps are for closely sampled records.
_RESOLUTION = 2  # units in the last place of the time, to which a landmark is found
_FINEST_SHARE = 1 / 256  # of an interval. In float32 the resolution could be coarser than this.
_ON_A_SAMPLE = 1e-12  # of an interval: the equation's own rounding may move a jump so far

# An interval is checked if it is a larger share of the record than this. Shorter ones already
# are the fine grid that a check would lay.
_CHECKED_SHARE = 1 / 128
_REFINEMENTS = 3
# The first grid's pieces are this share of the shortest checked interval, and each further grid is
# this much finer. Both are irrational, so that no two grids share a point.
_FIRST_GRID, _FINER = 0.75**0.5, 2 + 5**0.5
_AGREEMENT, _TOLERANCES = 1e-5, 1e3  # Two results agree within the larger, of each state's size.
_ROUNDING = 1e3  # units in the last place of the largest state: a state may be only this noise


def may_need_check(clock: Clock, rows: int) -> bool:
    """Whether one of the clock's records may have a long interval. If not, no check is compiled."""
    lengths, times = on_host((rows if clock.length is None else clock.length, clock.times))
    if is_traced(lengths if times is None else times):
        return True
    if times is None:
        return bool(np.any((lengths > 0) & (lengths <= 1 / _CHECKED_SHARE)))
    return bool((np.diff(times).max(-1, initial=0) > _CHECKED_SHARE * times[..., -1]).any())


class Interval(NamedTuple):
    begin: Float[Array, ""]
    gap: Float[Array, ""]
    input_at: Callable[[Array], Array]  # of the time since `begin`
    has_landmarks: Any = True  # False only if it is known to have none


class _Progress(NamedTuple):
    state: State
    since: Float[Array, ""]  # the time since the interval's beginning
    searched: Float[Array, ""]  # the time up to which all landmarks are known
    done: Bool[Array, ""]


class IntervalSolver:
    """`first` holds the time, the state and the input of the record's first sample."""

    def __init__(
        self, field: Callable, first: Sequence[Array], duration: Array, hold: Hold, scheme: Scheme
    ) -> None:
        self._field, self._first, self._scheme = field, first, scheme
        self._longest = _CHECKED_SHARE * lax.stop_gradient(duration)
        has_control, ramps = scheme.rtol is not None, hold == "foh"
        self._switches = Switches(field, first, (True, True, ramps))
        self._landmarks = None
        if has_control and self._switches.reads_time and (found := Landmarks(field, first, ramps)):
            self._landmarks, self._switches = found, Switches(field, first, (False, True, ramps))
        # A field such as √t has no value before the first sample, where a search would begin.
        self._earliest: Any = -jnp.inf
        if self._landmarks:
            before = self._window(Interval(first[0], duration, jnp.zeros_like))[0][0]
            has_value = jnp.isfinite(field(before, *first[1:])).all()
            self._earliest = jnp.where(has_value, -jnp.inf, lax.stop_gradient(first[0]))
        self._most_event_steps = _MOST_EVENT_STEPS if has_control else _MOST_FIXED_EVENT_STEPS

    def first_state(self) -> State:
        x = self._first[1]
        modes = Modes.unknown(self._switches, x.dtype) if self._switches else None
        return State(x, modes, jnp.zeros_like(x)).moved_to(x)

    def has_landmarks(self, interval: Interval) -> Bool[Array, ""] | None:
        """This needs no state, so all intervals can be looked at side by side."""
        if not self._landmarks:
            return None
        window, _ = self._window(interval)
        return self._landmarks.any_in(window, self._first[1], interval.input_at(0 * interval.gap))

    def __call__(self, interval: Interval, state: State) -> State:
        """Returns the state at the interval's end. A failed solve gives NaN."""
        if self._scheme.checked:
            return self._checked(interval, state)
        tolerance = self._scheme.tolerance(state.x.dtype)

        def whole(state: State) -> State:
            sides = self._window(interval)[0] if self._landmarks else None
            return self._one_piece(
                interval, state, (0 * interval.gap, interval.gap), sides, tolerance
            )

        def in_pieces(state: State) -> State:
            return self._in_pieces(interval, state, jnp.int32(0))

        if not self._landmarks:
            return whole(state)
        if self._switches:  # A second copy of the search for events would take long to compile.
            return in_pieces(state)
        either = partial(lax.cond, any_run(interval.has_landmarks), in_pieces, whole)
        return jax.checkpoint(either)(state)

    def _checked(self, interval: Interval, state: State) -> State:
        solve = partial(self._in_pieces, interval, state)
        # A state that has failed stays NaN, and no finer solve can mend it.
        needs_check = (interval.gap > self._longest) & jnp.isfinite(state.x).all()
        if self._scheme.forward_only:
            return self._refined(solve, state, needs_check)[0]
        # Reverse mode cannot follow that loop, so the solve that it settles on is repeated.
        settled, refinements = self._refined(
            lambda count: lax.stop_gradient(solve(count)), lax.stop_gradient(state), needs_check
        )
        return choose(jnp.isfinite(settled.x).all(), solve(refinements), settled)

    def _refined(
        self, solve: Callable[[Array], State], state: State, needs_check: Bool[Array, ""]
    ) -> tuple[State, Int[Array, ""]]:
        """Returns the first result that a finer solve confirms, and its number of refinements."""
        share = jnp.maximum(_AGREEMENT, _TOLERANCES * self._scheme.tolerance(state.x.dtype))

        def refine(now: tuple[State, Array, Array]) -> tuple[State, Array, Array]:
            coarse, count, _ = now
            fine = solve(count)
            allowed = share * fine.peak + _ROUNDING * jnp.finfo(share.dtype).eps * fine.peak.max()
            agree = (count > 0) & (jnp.abs(fine.x - coarse.x) <= allowed).all()
            count = jnp.where(agree, count - 1, count + 1)
            return choose(agree, coarse, fine), count, agree | ~needs_check

        first = state, jnp.int32(0), jnp.array(False)
        end, count, settled = lax.while_loop(
            lambda now: ~now[2] & (now[1] <= _REFINEMENTS), refine, first
        )
        return end.or_nan(settled), jnp.where(needs_check, count, 0)

    def _window(self, interval: Interval) -> tuple[tuple[Array, Array], Array]:
        """Returns the times between which to look for landmarks, and how closely to find them."""
        begin, gap = lax.stop_gradient((interval.begin, interval.gap))
        rounding = jnp.finfo(gap.dtype).eps * (jnp.abs(begin) + gap)
        resolution = jnp.minimum(_RESOLUTION * rounding, _FINEST_SHARE * gap)
        # A jump on a sample belongs to the next interval, which then has its time's derivative.
        margin = jnp.maximum(2 * resolution, _ON_A_SAMPLE * gap)
        return (jnp.maximum(begin - margin, self._earliest), begin + gap - margin), resolution

    def _in_pieces(self, interval: Interval, state: State, refinements: Int[Array, ""]) -> State:
        (begin, gap, input_at, _), dtype = interval, state.x.dtype
        tolerance, origin = self._scheme.tolerance(dtype, refinements), lax.stop_gradient(begin)
        grid = _FIRST_GRID * self._longest / _FINER ** (refinements - 1).astype(dtype)
        longest = jnp.where(refinements > 0, grid, jnp.inf)
        (first, last), resolution = self._window(interval)

        def piece(now: _Progress) -> _Progress:
            searched = jnp.minimum(now.searched + longest, last)
            end, is_inside, sides = searched - origin, searched < last, None
            if self._landmarks:
                window, u = (now.searched, searched), input_at(0 * gap)
                mark = self._landmarks.next(window, resolution, state.x, u)
                end, is_inside = jnp.maximum(mark.after - origin, 0), is_inside | mark.is_found
                searched = mark.after
                sides = now.searched + resolution / 2, mark.before - resolution / 2
                if mark.shift is not None:  # A landmark stays in its place if the samples move.
                    end += mark.shift - (begin - origin)
            end = jnp.where(is_inside, end, gap)
            ahead = self._one_piece(interval, now.state, (now.since, end), sides, tolerance)
            return _Progress(ahead, end, searched, ~is_inside | ~jnp.isfinite(ahead.x).all())

        start = _Progress(state, 0 * gap, first, jnp.array(False))
        end = self._repeat(_MOST_PIECES, lambda now: ~now.done, piece, start)
        return end.state.or_nan(end.done)

    def _one_piece(
        self, interval: Interval, state: State, ends: tuple, sides: tuple | None, tolerance: Array
    ) -> State:
        """`ends` are times since the interval's beginning. The field is evaluated only between the
        two times in `sides`, so that it never sees the far side of a jump."""

        def arguments(since: Array, x: Array) -> tuple[Array, Array, Array]:
            t = interval.begin + (ends[0] + since)
            if sides is not None:
                t = lax.stop_gradient(jnp.clip(t, *sides)) + (t - lax.stop_gradient(t))
            return t, x, interval.input_at(ends[0] + since)

        def free(since: Array, x: Array) -> Array:
            return self._field(*arguments(since, x))

        def with_levels(levels: Array, since: Array, x: Array) -> tuple[Array, Array]:
            rate, z = self._switches(levels, *arguments(since, x))
            # A branch that is held past its surface may have no value there, as a root has none.
            return jnp.where(jnp.isnan(rate), free(since, x), rate), z

        def smoothly(f: Callable, x: Array, span: Array, peak: Array) -> Array:
            return self._scheme.method._advance(f, x, span, peak, tolerance)

        span = ends[1] - ends[0]
        if not self._switches:
            return state.moved_to(smoothly(free, state.x, span, state.peak))
        repeat = partial(self._repeat, self._most_event_steps)
        return across_events(self._switches, with_levels, smoothly, state, span, repeat)

    def _repeat(self, most: int, going: Callable, step: Callable, first: Any) -> Any:
        kind = "lax" if self._scheme.forward_only else "bounded"
        return differentiable_while_loop(going, step, first, max_steps=most, kind=kind, base=_BASE)

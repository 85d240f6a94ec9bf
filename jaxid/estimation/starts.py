"""The search for the global optimum: a descent from one start after another.

A method lists its `Starts`. Most data need only the first. More are tried while the best errors
still hold something that the model might explain, and until several starts agree on the optimum.
"""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxid._internals import any_run
from jaxid.estimation.criterion import Criterion
from jaxid.estimation.descent import NEAR, Optimum, Stopping, descend_with_history, unvisited
from jaxid.fit.status import Severity
from jaxid.numerics.batches import thinning_loop
from jaxid.numerics.trees import choose

# A descent that stops at a `negligible` decrement may end this many times that above its optimum.
_SHORTFALL = 20


class Effort(NamedTuple):
    """Numbers of starts: at least, at most, and how many must agree to end the search early.
    If `channel` is not negative, the starts after the first differ only for that input."""

    least: Int[Array, ""] | int
    most: Int[Array, ""] | int
    agreeing: Int[Array, ""] | int
    channel: Int[Array, ""] | int = -1


ONE_START = Effort(1, 1, 1)


class Proposal(NamedTuple):
    start: Float[Array, "p"]
    notes: Any  # what the method carries from one start to the next
    # Whether making it has shown that no start can beat the best, which ends the search at once.
    needless: Bool[ArrayLike, ""] = False


class Starts(eqx.Module):
    """A method's list of starts, each of which may build on the best optimum before it."""

    @abc.abstractmethod
    def propose(
        self, attempt: Int[Array, ""], best: Optimum, explained: Bool[Array, ""], notes: Any
    ) -> Proposal:
        """Start number `attempt`. Before the first, the cost of `best` is infinite. It is
        `explained` if it converged and nothing is left."""

    @abc.abstractmethod
    def nothing_is_left(self, best: Optimum) -> Bool[Array, ""]:
        """Whether its errors are only noise, so that no other start could do much better."""


class _State(NamedTuple):
    best: Optimum
    notes: Any
    history: Float[Array, "steps"] | None
    attempts: Int[Array, ""]
    agreeing: Int[Array, ""]  # starts that have reached the best cost
    explained: Bool[Array, ""]
    settled: Bool[Array, ""]


def best_of_starts(
    criterion: Criterion,
    starts: Starts,
    effort: Effort,
    stopping: Stopping,
    like: Float[Array, "p"],
    notes: Any = None,
    history: Float[Array, "steps"] | None = None,
) -> tuple[Optimum, Any, Any]:
    """The best optimum, the last `notes`, and the `history` of the best descent, as in
    `descend_with_history`. `like` has the shape and the type of θ."""

    def attempt(state: _State) -> _State:
        leader, rival = state.best, stopping.rival
        start, notes, needless = starts.propose(
            state.attempts, leader, state.explained, state.notes
        )
        if rival is None:
            rival = leader.quadratic.penalised(leader.quadratic.noise)
            rival = jnp.where(leader.severity == Severity.converged, rival, jnp.inf)
        found, costs = descend_with_history(
            criterion, start, stopping._replace(rival=rival), history, needless
        )

        # Costs within this margin belong to one optimum, and then the better status wins.
        exact = stopping.tol**2 * found.quadratic.energy
        margin = (NEAR + _SHORTFALL * stopping.negligible) * found.quadratic.noise + exact
        noise = found.quadratic.noise
        gain = leader.quadratic.penalised(noise) - found.quadratic.penalised(noise)
        better, as_good = gain > margin, gain >= -margin
        wins = (state.attempts == 0) | better | (as_good & (found.severity < leader.severity))
        best, costs = choose(wins, (found, costs), (leader, state.history))

        is_exact = best.quadratic.cost <= stopping.tol**2 * best.quadratic.energy
        # The errors need a test only if they are new, and if another start is allowed.
        is_noise = lax.cond(
            any_run(wins & (effort.most > 1)), lambda: starts.nothing_is_left(best), lambda: no
        )
        explained = (is_exact | is_noise) & (best.severity == Severity.converged)
        explained = jnp.where(wins, explained, state.explained)
        agreeing = jnp.where(better, 1, state.agreeing + as_good)
        return _State(
            best, notes, costs, state.attempts + 1, agreeing, explained, jnp.array(needless)
        )

    def unfinished(state: _State) -> Array:
        enough = state.explained | (state.agreeing >= effort.agreeing)
        wanted = (state.attempts < effort.least) | ((state.attempts < effort.most) & ~enough)
        return wanted & ~state.settled

    zero, no, notes = jnp.int32(0), jnp.array(False), jax.tree.map(jnp.asarray, notes)
    first = _State(unvisited(criterion, like), notes, history, zero, zero, no, no)
    return thinning_loop(unfinished, attempt, first)[:3]

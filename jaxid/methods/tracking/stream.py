"""Recursive SRIVC on a stream.

The state belongs to the beginning of a chunk of samples. Each update runs the present chunk again
from there, so the estimates do not depend on how the samples are handed over.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxid._runtime.compilation import compiled
from jaxid.methods.tracking import recursion
from jaxid.methods.tracking.opening import LEAD, LENGTHS, Opening, fit_opening
from jaxid.methods.tracking.pace import (
    GROUPS,
    Evidence,
    evidence_of,
    first_tuning,
    likeliest_tuning,
)
from jaxid.methods.tracking.plant import Plant
from jaxid.methods.tracking.recursion import State, Tuning
from jaxid.numerics.kalman import Gaussian
from jaxid.numerics.recurrence import BLOCK
from jaxid.numerics.trees import on_host

_CHUNK = 4 * BLOCK  # samples, which are also one group of the evidence on the paces
_OPENINGS = 8  # The stream must be this many times as long as its opening to show the paces.


class Stream:
    """A table of samples has the inputs, and then the output."""

    def __init__(self, plant: Plant, tuning: Tuning | None, dt: Float[Array, ""]) -> None:
        self.plant, self.dt, self.finds_paces = plant, dt, tuning is None
        longest = np.where(plant.structure.free_delay[0], plant.max_delay, plant.delay).max()
        p, n, nu = len(plant.free), plant.states, plant.structure.shape[1]

        def zeros(*shape: int) -> Any:
            return np.zeros(shape, dt.dtype)

        length, no = zeros().astype(int), zeros().astype(bool)
        self.opening = Opening(zeros(p), zeros(p, p), zeros(), zeros(), zeros(nu), length, no, no)
        self.state = State(Gaussian(zeros(n + p), zeros(n + p, n + p)), zeros(), zeros(), zeros())
        self.tuning = tuning or Tuning(zeros(), zeros(p))
        groups = GROUPS * self.finds_paces
        self.evidence = Evidence(zeros(groups, p, p), zeros(groups, p), zeros(groups, p, p))
        self.past = zeros(int(longest) + 2, nu)  # the inputs before the present chunk
        self.recent = zeros(0, nu + 1)  # that chunk, or before the start the opening so far
        self.chunks = np.array(0)
        self.latest = np.full((2, len(plant.parameters.names)), np.nan, dt.dtype)

    def update(self, table: Float[np.ndarray, "N nu+1"]) -> Float[np.ndarray, "N P"]:
        """NaN for the samples that came before the opening was complete in an earlier call."""
        table = self._with_inputs_held(table)
        estimates = np.full((len(table), self.latest.shape[1]), np.nan, table.dtype)
        self.recent, seen = np.concatenate([self.recent, table]), len(self.recent)
        if not self.opening.is_usable:
            self._open(seen)
        while self.opening.is_usable and len(self.recent):
            count, first = min(len(self.recent), _CHUNK), len(table) - len(self.recent)
            found = self._run_chunk()
            estimates[max(first, 0) : max(first + count, 0)] = found[max(-first, 0) : count]
            if len(table) - first <= _CHUNK:
                break
        self.recent = self.recent.copy()  # or it would keep the whole block alive
        return estimates

    def _with_inputs_held(self, table: np.ndarray) -> np.ndarray:
        """A missing input keeps its last value, and the output of that row is not used."""
        if (known := np.isfinite(table[:, :-1])).all():
            return table
        last = self.recent[-1:, :-1] if len(self.recent) else np.full_like(self.past[:1], np.nan)
        inputs = np.concatenate([last, table[:, :-1]])
        rows = np.maximum.accumulate(np.where(known, 1 + np.arange(len(table))[:, None], 0))
        held = np.take_along_axis(inputs, rows, 0)
        return np.c_[held, np.where(known.all(1), table[:, -1], np.nan)]

    def _open(self, seen: int) -> None:
        """As `choose_opening`. The first `seen` of the waiting samples were there before."""
        while True:
            u = self.recent[:, :-1]
            unknown = int((~np.isfinite(u).all(1)).sum())  # These come first.
            moved = np.flatnonzero((u[unknown:] != u[unknown : unknown + 1]).any(1))
            begin = unknown + max((moved[0] if len(moved) else len(u) - unknown) - LEAD, 0)
            self.recent, seen = self.recent[begin:], seen - begin
            for length in (x for x in LENGTHS if seen < x <= len(self.recent)):
                rows = np.pad(self.recent[:length], ((0, LENGTHS[-1] - length), (0, 0)), "edge")
                samples: Any = rows[:, :-1], rows[:, -1], np.array(length)
                found = on_host(fit_opening(self.plant, *samples))
                if found.is_precise or (found.is_usable and length == LENGTHS[-1]):
                    self.opening, self.state = found, on_host(_first_state(self.plant, found))
                    self.past[:] = rows[0, :-1]
                    self.tuning = first_tuning(found) if self.finds_paces else self.tuning
                    return
            if len(self.recent) < LENGTHS[-1]:
                return
            self.recent, seen = self.recent[LENGTHS[-1] :], 0

    def _run_chunk(self) -> Float[np.ndarray, "chunk P"]:
        """The chunk is over once the sample after it has come, which a ramp needs."""
        rows = self.recent[: _CHUNK + 1]
        lacking = _CHUNK + 1 - len(rows)
        u: Any = np.concatenate([self.past, rows[:, :-1], rows[-1:, :-1].repeat(lacking, 0)])
        y: Any = np.append(rows[:, -1], np.full(lacking, np.nan, rows.dtype))[:-1]
        settings = self.plant, self.opening, self.tuning, self.dt, self.finds_paces
        found: Any = on_host(_chunk(*settings, self.state, u, y))
        state, both, evidence = found
        self.latest = both[:, min(len(rows), _CHUNK) - 1]
        if not lacking:
            self.state, self.past, self.recent = state, u[_CHUNK:-1], self.recent[_CHUNK:]
            self.chunks = np.array(self.chunks + 1)
            if self.finds_paces:
                self._learn(evidence)
        return both[0]

    def _learn(self, evidence: Evidence) -> None:
        """The paces are found again whenever the evidence has doubled, or half of it is new."""
        self.evidence = jax.tree.map(lambda *x: np.concatenate(x)[1:], self.evidence, evidence)
        count = int(self.chunks)
        is_due = count % (GROUPS // 2) == 0 or count & (count - 1) == 0
        if is_due and count * _CHUNK >= _OPENINGS * self.opening.length:
            # The groups that have not come yet go last, where they change nothing.
            own = jax.tree.map(lambda x: np.roll(x, min(count - GROUPS, 0), 0), self.evidence)
            found = on_host(likeliest_tuning(self.opening, own, _CHUNK)[0])
            self.tuning = found if np.isfinite(found.walk).all() else self.tuning


_first_state = compiled(recursion.first_state)


@compiled
def _chunk(
    plant: Plant,
    opening: Opening,
    tuning: Tuning,
    dt: Float[Array, ""],
    with_evidence: bool,
    state: State,
    u: Float[Array, "past+chunk+1 nu"],
    y: Float[Array, "chunk"],
) -> tuple[State, Float[Array, "2 chunk P"], Evidence | None]:
    state, blocks = recursion.run(plant, opening, tuning, state, u, y)
    found = jax.tree.map(recursion.in_sequence, blocks.each)
    evidence = evidence_of(opening, blocks, _CHUNK // BLOCK) if with_evidence else None
    return state, jnp.stack(recursion.with_errors(plant, opening, found, dt)), evidence

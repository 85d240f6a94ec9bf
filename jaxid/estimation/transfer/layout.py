"""Where each parameter of one output sits in a padded vector θ.

The layout fixes the array shapes. Which slots a structure uses is data, so structures that fit
one layout share one compiled program.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxid.estimation.transfer.structure import Structure


class Parts(NamedTuple):
    """θ by meaning, padded as in `numerics.filters`. A part that is not estimated is empty."""

    num: Float[Array, "nu width"]
    den: Float[Array, "nu n"]
    delay: Float[Array, "nu 0or1"]
    offset: Float[Array, "0or1"]
    x0: Float[Array, "0orE nu n"]

    def flat(self) -> Float[Array, "P"]:
        channels = jnp.concatenate([self.num, self.den, self.delay], axis=1)
        return jnp.concatenate([channels.ravel(), self.offset, self.x0.ravel()])


class Slots(NamedTuple):
    """One output's structure. A slot's owner is itself if free, another if tied, -1 if unused."""

    order: Any  # of each input's channel; NumPy before it enters a compiled function
    owner: Any


@dataclass(frozen=True)
class Layout:
    inputs: int
    width: int
    n: int
    free_delay: bool
    offset: bool
    initial: str  # as in `Structure`, or "optional": a settled start plus states, if used
    experiments: int

    @staticmethod
    def holding(structures: Sequence[Structure], experiments: int) -> "Layout":
        """The smallest layout for structures that differ only in orders and free delays."""
        first = structures[0]
        channels = [c for s in structures for i in range(s.shape[0]) for c in s.channels(i)]
        return Layout(
            inputs=first.shape[1],
            width=max(zeros for _, _, zeros in channels) + 1,
            n=max(1, *(poles for _, poles, _ in channels)),
            free_delay=any(any(row) for s in structures for row in s.free_delay),
            offset=first.offset,
            initial=first.initial,
            experiments=experiments,
        )

    @property
    def has_states(self) -> bool:
        return self.initial in ("estimate", "optional")

    @property
    def recentred(self) -> bool:
        """An offset absorbs the inputs' operating point, unless the plant starts from true zero."""
        return self.offset and self.initial in ("settled", "estimate")

    @property
    def plant_size(self) -> int:
        return self.inputs * (self.width + self.n + self.free_delay)

    @property
    def size(self) -> int:
        states = self.experiments * self.inputs * self.n * self.has_states
        return self.plant_size + self.offset + states

    def split(self, theta: Any) -> Parts:
        channels = theta[: self.plant_size].reshape(self.inputs, -1)
        rest, dynamics = theta[self.plant_size :], self.width + self.n
        return Parts(
            channels[:, : self.width],
            channels[:, self.width : dynamics],
            channels[:, dynamics:],
            rest[: int(self.offset)],
            rest[int(self.offset) :].reshape(-1, self.inputs, self.n),
        )

    @property
    def index(self) -> Parts:
        """The position of every slot."""
        return self.split(np.arange(self.size))

    def positions(self, structure: Structure, i: int, j: int) -> np.ndarray:
        """The slots of one channel, in the order of `Fit.params`."""
        index, zeros, poles = self.index, structure.zeros[i][j], structure.poles[i][j]
        delay = index.delay[j, : int(structure.free_delay[i][j])]
        return np.concatenate([index.num[j, self.width - zeros - 1 :], index.den[j, :poles], delay])

    def state_positions(self, structure: Structure, i: int) -> np.ndarray:
        """The slots of the initial states, a row for each experiment."""
        channels = structure.channels(i)[: 1 if structure.common_denominator else None]
        return np.concatenate([self.index.x0[:, j, :poles] for j, poles, _ in channels], axis=1)

    def slots(self, structure: Structure) -> Slots:
        """The slots of every output, stacked."""
        index, owner = self.index, np.full((structure.shape[0], self.size), -1, np.int32)
        for i, row in enumerate(owner):
            channels = structure.channels(i)
            free = [self.positions(structure, i, j) for j, _, _ in channels]
            if structure.offset:
                free.append(np.asarray(index.offset))
            if structure.initial == "estimate":
                free.append(self.state_positions(structure, i).ravel())
            used = np.concatenate(free)
            row[used] = used
            for j, poles, _ in channels if structure.common_denominator else []:
                row[index.den[j, :poles]] = index.den[channels[0][0], :poles]
        order = np.array([[n or 0 for n in row] for row in structure.poles], np.int32)
        return Slots(order, owner)

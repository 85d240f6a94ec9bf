"""`Parameters`: what is estimated, and how it is fixed, tied and bounded."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxid._checks import DataError, known_to_fail
from jaxid.fit.setup import Bounds
from jaxid.models.base import Model
from jaxid.models.parameters import Parameter, Role, numbers_of, offset_parameters, state_parameters
from jaxid.numerics.trees import array_module, replace

_FIXED = -1
_ALWAYS_NAMEABLE = ("x0", "delay", "D")  # `fixed` may name these in a model that lacks them


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Parameters:
    """A model's numbers, then its offsets and balances, each experiment's initial state and
    separate parameters, and the noise's parameters.

    Entry k takes the value of entry `owner[k]`: its own if it is free, and another's if it is
    tied. The owner of a fixed entry is -1. While the arrays are NumPy's, all this is static.
    """

    entries: tuple[Parameter, ...] = field(metadata={"static": True})
    owner: Int[Any, "p"]
    lower: Float[Any, "p"]
    upper: Float[Any, "p"]
    value: Float[Any, "p"]  # of a fixed entry; NaN where it is the start's
    scale: Float[Any, "#p"] = None  # from a method's units to the user's

    @staticmethod
    def of(
        model: Iterable[Parameter],
        offsets: int = 0,
        experiments: int = 1,
        states: int = 0,
        balances: Iterable[Parameter] = (),
        further: Iterable[Parameter] = (),
    ) -> "Parameters":
        """The coefficients, offsets and states are free."""
        own = list(model)
        entries = (
            *own,
            *offset_parameters(offsets, own),
            *balances,
            *state_parameters(experiments, states),
            *further,
        )
        infinite = np.full(len(entries), np.inf)
        fixed = Parameters(
            entries, np.full(len(entries), _FIXED, np.int32), -infinite, infinite, infinite * np.nan
        )
        return fixed.release(fixed.having(Role.COEFFICIENT | Role.NUISANCE))

    @property
    def free(self) -> Bool[Any, "p"]:
        return self.owner == np.arange(len(self.entries))

    @property
    def estimated(self) -> Bool[Any, "p"]:
        """Free or tied: what `Fit.params` lists."""
        return self.owner != _FIXED

    @property
    def names(self) -> tuple[str, ...]:
        """Of those that are estimated."""
        return tuple(self.entries[k].name for k in np.flatnonzero(self.estimated))

    def having(self, role: Role) -> Bool[np.ndarray, "p"]:
        return np.array([entry.role in role for entry in self.entries], bool)

    def of_channels(self, channels: Collection[tuple[int, int]]) -> Bool[np.ndarray, "p"]:
        return np.array([(entry.output, entry.input) in channels for entry in self.entries], bool)

    def named(self, argument: str, name: str, optional: Collection[str] = ()) -> np.ndarray:
        """ "A" stands for every entry of A, and "a0" for the a0 of every channel."""
        spellings = {name, name.replace(" ", "")} if isinstance(name, str) and name else set()
        found = np.array([not spellings.isdisjoint((p.name, *p.groups)) for p in self.entries])
        if not found.any() and name not in optional:
            names = list(self.names)
            raise DataError(f"{argument} names {name!r}, but the parameters are {names}.")
        return found

    def freeing(self, places: Int[Array, "..."], used: Bool[Array, "..."]) -> "Parameters":
        """With the entries at these `places` free where they are `used`, and otherwise fixed."""
        owners = jnp.where(used, places, _FIXED).astype(self.owner.dtype)
        return replace(self, owner=jnp.asarray(self.owner).at[places].set(owners))

    def release(self, which: Bool[np.ndarray, "p"]) -> "Parameters":
        owner = np.where(which, np.arange(len(which), dtype=np.int32), self.owner)
        return replace(self, owner=owner)

    def fix(self, which: Bool[Any, "p"], value: ArrayLike | None = None) -> "Parameters":
        """Entries that are tied together are fixed together."""
        xp = array_module(which, self.owner, value, self.value)
        ownership = array_module(which, self.owner)
        tied = (
            ownership.isin(self.owner, ownership.where(which, self.owner, _FIXED)) & self.estimated
        )
        values = self.value if value is None else xp.where(which | tied, value, self.value)
        return replace(self, owner=ownership.where(tied, _FIXED, self.owner), value=values)

    def tie_denominators(self, start: int) -> "Parameters":
        """Each output's channels from input `start` on follow its first."""
        owner, first = self.owner.copy(), dict[tuple, int]()
        for k in np.flatnonzero(self.having(Role.DENOMINATOR) & self.estimated).tolist():
            leader = first.setdefault(((entry := self.entries[k]).output, entry.number), k)
            owner[k] = leader if (entry.input or 0) >= start else k
        return replace(self, owner=owner)

    def bound(
        self, which: np.ndarray, low: ArrayLike | None, high: ArrayLike | None
    ) -> "Parameters":
        """Entries that are tied together are bounded together. None leaves a bound as it is."""
        xp = array_module(low, high, self.lower, self.upper)
        which = np.isin(self.owner, self.owner[which & self.estimated])
        lower = self.lower if low is None else xp.where(which, low, self.lower)
        upper = self.upper if high is None else xp.where(which, high, self.upper)
        return replace(self, lower=lower, upper=upper)

    def constrained(
        self, fixed: Mapping[str, ArrayLike | None], bounds: Bounds, optional: Collection[str] = ()
    ) -> "Parameters":
        """With a caller's `fixed` and `bounds`. A name that is `optional` need not exist."""
        result = self
        for name, value in fixed.items():
            result = result.fix(self.named("fixed", name, (*optional, *_ALWAYS_NAMEABLE)), value)
        for name, pair in bounds.items():
            which = self.named("bounds", name, optional)
            if name not in optional and not (which & result.estimated).any():
                is_state = (which & self.having(Role.DEFAULT_STATE)).any()
                remedy = 'Give initial="estimate", or leave' if is_state else "Leave"
                raise DataError(f"bounds names {name!r}, which is not estimated. {remedy} it out.")
            result = result.bound(which, *pair)
            if known_to_fail(result.lower < result.upper):
                raise DataError(f"bounds[{name!r}] is {pair}: low must be less than high.")
        return result

    def directions(self, moving: Bool[Array, "p"], dtype: Any) -> Float[Array, "p p"]:
        """Column k is how the values move with entry k: that entry, and those tied to it."""
        return ((self.owner[:, None] == jnp.arange(len(self.entries))) & moving).astype(dtype)

    def in_each_channel(self, shape: tuple[int, int]) -> Int[Any, "ny nu"]:
        """The number of free entries, which that channel's input must determine."""
        members = np.array([self.of_channels([channel]) for channel in np.ndindex(shape)], bool)
        members = members.reshape(-1, len(self.entries))
        return (
            (members & self.free & self.having(Role.COEFFICIENT | Role.DELAY)).sum(1).reshape(shape)
        )


def integrating(parameters: Parameters, integrators: Any) -> np.ndarray:
    """The coefficients that a table of integrators holds at zero."""
    return np.array(
        [
            bool(integrators)
            and p.role == Role.DENOMINATOR
            and p.number < integrators[p.output][p.input]
            for p in parameters.entries
        ]
    )


def identifiable_directions(
    model: Model,
    parameters: Parameters,
    free: Int[np.ndarray, "p"],
    scale: Float[Array, "p"],
    states: Float[Array, "E n"] | None = None,
) -> Float[Array, "p q"]:
    """Moves of the `free` entries by their `scale`. If all of A, B and C are free, any change of
    state basis fits as well, so the moves are taken at right angles to those changes."""
    if not np.isin(np.flatnonzero(parameters.having(Role.MATRIX)), free).all():
        return jnp.diag(scale)
    none = jnp.zeros((0, model._states()), scale.dtype)
    changes = model._changes_of_basis(none if states is None else states)
    if changes is None:
        numbers = numbers_of(model._normalised())
        effects = jnp.zeros(len(parameters.entries), scale.dtype).at[free].set(1 / scale)
        held = jnp.array(model._arbitrary(jnp.abs(numbers) * effects[: len(numbers)]), int)
        return jnp.diag(jnp.where(jnp.isin(free, held), 0, scale))
    idle = jnp.zeros((len(changes), len(parameters.entries)), scale.dtype)
    idle = idle.at[:, ~parameters.having(Role.OFFSET)].set(changes)[:, free] / scale
    return scale[:, None] * jnp.linalg.qr(idle.T, mode="complete")[0][:, len(idle) :]

"""Where each parameter of one output sits in a padded vector θ.

The layout fixes the array shapes. Which slots a structure uses is data, so structures that fit
one layout share one compiled program.
"""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxid.estimation.parameters import Parameters
from jaxid.estimation.transfer.disturbance import (
    Arma,
    Balance,
    EarlierInput,
    InitialState,
    Offset,
    Sinusoids,
    Terms,
)
from jaxid.estimation.transfer.structure import Structure
from jaxid.models.parameters import Parameter, Role


class Parts(NamedTuple):
    """θ by meaning, padded as in `numerics.filters`. A part that is not estimated is empty."""

    num: Float[Array, "nu width"]
    den: Float[Array, "nu n"]
    delay: Float[Array, "nu 0or1"]
    offset: Float[Array, "0or1"]
    inflow: Float[Array, "0ornu"]  # See `disturbance.Balance`.
    x0: Float[Array, "0orE nu n"]
    earlier: Float[Array, "0orE nu"]
    sinusoids: Float[Array, "slots"]
    noise: Float[Array, "p+q"]

    def flat(self) -> Float[Array, "P"]:
        channels = jnp.concatenate([self.num, self.den, self.delay], axis=1)
        return jnp.concatenate([part.ravel() for part in (channels, *self[3:])])


@dataclass(frozen=True)
class Layout:
    inputs: int
    width: int
    n: int
    free_delay: bool
    offset: bool
    initial: str  # as in `Structure`, or "optional": a settled start plus states, if used
    experiments: int
    integrators: bool = False
    stable: bool = True
    balance: bool = False
    common_denominator: bool = False
    noise: tuple[int, int] = (0, 0)
    sinusoids: int = 0
    earlier_input: bool = False
    feedthrough: bool = True  # whether a channel may have as many zeros as poles

    @staticmethod
    def holding(
        structure: Structure, experiments: int, noise: tuple[int, int] = (0, 0), sinusoids: int = 0
    ) -> "Layout":
        """The smallest that holds every output."""
        channels = [c for i in range(structure.shape[0]) for c in structure.channels(i)]
        return Layout(
            inputs=structure.shape[1],
            width=max(zeros for _, _, zeros in channels) + 1,
            n=max(1, *(poles for _, poles, _ in channels)),
            free_delay=structure.has_free_delay,
            offset=structure.offset,
            initial=structure.initial,
            experiments=experiments,
            integrators=structure.integrators is not None,
            stable=structure.stable,
            balance=structure.has_balance,
            common_denominator=structure.common_denominator,
            noise=noise,
            sinusoids=sinusoids,
            feedthrough=any(zeros >= poles for _, poles, zeros in channels),
        )

    @functools.cached_property
    def terms(self) -> Terms:
        """The disturbance, whose slots follow the plant's."""
        return Terms(
            Offset(self.offset),
            Balance(self.inputs * self.balance),
            InitialState(self.initial, self.experiments, self.inputs, self.n),
            EarlierInput(self.experiments * self.earlier_input, self.inputs),
            Sinusoids(self.experiments, self.sinusoids),
            Arma(*self.noise),
        )

    @property
    def recentred(self) -> bool:
        """An offset absorbs the inputs' operating point, unless the plant starts from true zero."""
        return self.offset and self.initial in ("settled", "estimate")

    @property
    def plant_size(self) -> int:
        return self.inputs * (self.width + self.n + self.free_delay)

    @property
    def size(self) -> int:
        return len(self.entries)

    def split(self, theta: Any) -> Parts:
        channels, parts, first = (
            theta[: self.plant_size].reshape(self.inputs, -1),
            {},
            self.plant_size,
        )
        for name, term in self.terms._asdict().items():
            parts[name] = theta[first : (first := first + len(term.entries()))]
        parts["x0"] = parts["x0"].reshape(-1, self.inputs, self.n)
        parts["earlier"] = parts["earlier"].reshape(-1, self.inputs)
        den = slice(self.width, self.width + self.n)
        return Parts(channels[:, : den.start], channels[:, den], channels[:, den.stop :], **parts)

    @functools.cached_property
    def index(self) -> Parts:
        """The position of every slot."""
        return self.split(np.arange(self.size))

    @functools.cached_property
    def entries(self) -> tuple[Parameter, ...]:
        """What each slot is for. Slots have no names."""
        roles = [Role.NUMERATOR] * self.width + [Role.DENOMINATOR] * self.n
        roles += [Role.DELAY] * self.free_delay
        plant = (Parameter("", role, (), 0, j) for j in range(self.inputs) for role in roles)
        return (*plant, *(entry for term in self.terms for entry in term.entries()))

    def slots(self, structure: Structure, parameters: Parameters) -> Int[np.ndarray, "p"]:
        """The place of each of `parameters` in the outputs' θ laid end to end; -1 for none."""
        index, states = self.index, structure.states()

        def slot(p: Any) -> Any:
            if p.role == Role.STATE:
                i, j, k = states[p.number]
                return i * self.size + index.x0[p.experiment, j, k]
            first = p.output * self.size
            if p.role == Role.OFFSET:
                return first + index.offset[0]
            if p.role == Role.BALANCE:
                return first + index.inflow[p.input]
            poles = structure.poles[p.output][p.input]
            if (
                poles is None
                or p.role == Role.MONIC
                or (p.role == Role.DELAY and not self.free_delay)
            ):
                return -1
            if p.role == Role.DELAY:
                return first + index.delay[p.input, 0]
            if p.role == Role.NUMERATOR:
                return first + index.num[p.input, -1 - p.number]
            return first + index.den[p.input, poles - 1 - p.number]

        return np.array([slot(p) for p in parameters.entries])

    def pad(self, structure: Structure, parameters: Parameters) -> Parameters:
        """`parameters` slot by slot, stacked over the outputs. An unused slot is fixed."""
        slots, shape = self.slots(structure, parameters), (structure.shape[0], self.size)
        source = np.full(np.prod(shape), -1)
        source[slots[slots >= 0]] = np.flatnonzero(slots >= 0)
        owner = np.where(parameters.estimated, slots[parameters.owner] % self.size, -1)

        def padded(values: Any, unused: float) -> Any:
            xp: Any = np if isinstance(values, np.ndarray) else jnp
            return xp.where(source >= 0, values[source], unused).reshape(shape)

        bounds = padded(parameters.lower, -np.inf), padded(parameters.upper, np.inf)
        return Parameters(
            self.entries, padded(owner, -1).astype(np.int32), *bounds, padded(parameters.value, 0.0)
        )

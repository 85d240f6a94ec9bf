"""The disturbance of one output, as a sum of terms: what the measured inputs do not cause.

Each term gives its parameters with their units, its part of the simulated output, and its words.
A term that is not used has no parameters. `Layout.terms` lists them in the order of θ.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxid.estimation.experiments import Units
from jaxid.models.parameters import Parameter, Role
from jaxid.numerics.filters import StateVariableFilter, sensitivities
from jaxid.numerics.sampling import Clock
from jaxid.numerics.trees import batched

_ROUNDING = 8  # units in the last place, by which a phase may be off


class Offset(NamedTuple):
    """A constant on the output."""

    used: bool

    def entries(self) -> list[Parameter]:
        return [Parameter("", Role.OFFSET)] * self.used

    def units(self, units: Units) -> Float[Array, "0or1"]:
        return units.y_size[: int(self.used)]

    def sensitivities(self, like: Float[Array, "rows"]) -> Float[Array, "0or1 rows"]:
        return jnp.ones((int(self.used), len(like)), like.dtype)

    def words(self) -> str:
        return "an offset" if self.used else "no offset"


class Balance(NamedTuple):
    """For each of so many inputs, the level at which an integrator stands still.

    θ holds the inflow, which is b₀ times that level. The output is nearly linear in it, and a
    start with a numerator of zero can still find it.
    """

    inputs: int

    def entries(self) -> list[Parameter]:
        return [Parameter("", Role.BALANCE, (), 0, j) for j in range(self.inputs)]

    def units(self, units: Units) -> Float[Array, "0ornu"]:
        return units.u_size[: self.inputs]

    @staticmethod
    def as_input(
        num: Float[Array, "m"], inflow: Float[Array, ""] | None
    ) -> tuple[Float[Array, "m"], Float[Array, ""] | float]:
        """The numerator B/b₀ through which the inflow acts, and the input level in balance."""
        if inflow is None:
            return num, 0.0
        known = num[-1] != 0
        b0 = jnp.where(known, num[-1], 1)
        return (known * num / b0).at[-1].set(1), known * inflow / b0


class InitialState(NamedTuple):
    """The free response of every channel in every experiment, from n states in observer form."""

    kind: str  # as in `Layout.initial`
    experiments: int = 1
    inputs: int = 1
    n: int = 0

    @property
    def estimated(self) -> bool:
        return self.kind in ("estimate", "optional")

    def entries(self) -> list[Parameter]:
        states = np.ndindex(self.experiments * self.estimated, self.inputs, self.n)
        return [Parameter("", Role.STATE, (), 0, j, e) for e, j, _ in states]

    def units(self, units: Units) -> Float[Array, "states"]:
        by_state = units.y_size * units.time ** -jnp.arange(self.n, dtype=units.time.dtype)
        return jnp.tile(by_state, self.experiments * self.inputs * self.estimated)

    @staticmethod
    def response(
        num: Float[Array, "m"],
        x0: Float[Array, "n"],
        svf: StateVariableFilter,
        level: Float[Array, ""] | None,
        held: Float[Array, "N k"],
        clock: Clock,
    ) -> tuple[Float[Array, "n N"], Float[Array, "m+n N"], Float[Array, "m N"]]:
        """One channel's response to x0, and to an input that stands at `level`. Its sensitivities
        to x0 come first, then those to the plant, and then sᵏ/F on a level of one.

        In observer form the free response is the impulse response of x0(s)/F(s).
        """
        n, width = len(x0), len(num)
        size, ones = max(n, width), jnp.ones_like(held[:, :1])
        aligned = jnp.arange(size)[:, None] == jnp.arange(n) + size - svf.order
        sources = [((aligned * x0).sum(1), 0 * ones, jnp.ones((), x0.dtype))]
        if level is not None:
            sources.append((jnp.pad(num, (size - width, 0)), ones, jnp.zeros((), x0.dtype)))

        def run(num: Array, drive: Array, impulse: Array) -> Array:
            return sensitivities(num, svf, drive, clock, impulse, None, False)[0]

        rows = batched(run, *map(jnp.stack, zip(*sources, strict=True)))
        by_state = rows[0, jnp.minimum(jnp.arange(n) + size - svf.order, size - 1)]
        of_unit_level, standing = rows[1:].sum(0), 0 if level is None else level
        by_num = of_unit_level[size - width : size]
        by_den = rows[0, size:] + standing * of_unit_level[size:]
        return by_state, jnp.concatenate([standing * by_num, by_den]), by_num

    def words(self) -> str:
        return {
            "rest": "starts from rest",
            "settled": "starts settled under the first input row",
            "estimate": "starts from an estimated state",
        }[self.kind]


class EarlierInput(NamedTuple):
    """How far each input stood from its first value before the record began.

    Behind a dead time, that earlier level still drives the plant, which no initial state can
    express. `identify` would otherwise take its end for a load step, or for further poles.
    """

    experiments: int
    inputs: int

    def entries(self) -> list[Parameter]:
        places = np.ndindex(self.experiments, self.inputs)
        return [Parameter("", Role.EARLIER_INPUT, (), 0, j, e) for e, j in places]

    def units(self, units: Units) -> Float[Array, "levels"]:
        return jnp.tile(units.u_size[: self.inputs], self.experiments)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Periods:
    """Those of each output's sinusoids, in the user's units. An infinite one is not used."""

    values: Float[Any, "ny K"]
    tuned: Bool[Any, ""]  # whether they are only starts, to be estimated too
    sought: bool = field(default=False, metadata={"static": True})  # whether none is known yet


class Sinusoids(NamedTuple):
    """Σ a cos ωt + b sin ωt, with an a and a b for each experiment.

    After the amplitudes, θ holds each one's detuning: the phase that it gains over the record on
    its given frequency. So a start of all zeros has the given frequencies.
    """

    experiments: int
    count: int  # type: ignore[assignment]

    def entries(self) -> list[Parameter]:
        places = np.ndindex(self.experiments, self.count, 2)
        amplitudes = [Parameter("", Role.AMPLITUDE, experiment=e, number=k) for e, k, _ in places]
        return amplitudes + [Parameter("", Role.DETUNING, number=k) for k in range(self.count)]

    def units(self, units: Units) -> Float[Array, "slots"]:
        amplitudes = jnp.tile(units.y_size, 2 * self.experiments * self.count)
        return jnp.append(amplitudes, jnp.ones(self.count, amplitudes.dtype))

    def split(
        self, own: Float[Array, "slots"], given: Float[Array, "K"], duration: Float[Array, ""]
    ) -> tuple[Float[Array, "E K 2"], Float[Array, "K"]]:
        """The amplitudes, and the frequencies."""
        amplitudes, detunings = jnp.split(own, [len(own) - self.count])
        return amplitudes.reshape(self.experiments, self.count, 2), given + detunings / duration

    def sensitivities(
        self,
        own: Float[Array, "slots"],
        given: Float[Array, "K"],
        duration: Float[Array, ""],
        t: Float[Array, "E N"],
    ) -> Float[Array, "slots rows"]:
        amplitudes, frequencies = self.split(own, given, duration)
        phases = frequencies[:, None] * t[:, None]
        cos, sin = jnp.cos(phases), jnp.sin(phases)
        # At half the sampling rate the sine is only rounding, which must not be fitted.
        rounding = _ROUNDING * jnp.finfo(t.dtype).eps * jnp.abs(phases)
        sin = jnp.where((jnp.abs(sin) <= rounding).all(-1, keepdims=True), 0, sin)
        by_phase = amplitudes[..., 1:] * cos - amplitudes[..., :1] * sin
        by_detuning = (t[:, None] / duration * by_phase).swapaxes(0, 1).reshape(self.count, -1)
        return jnp.vstack([in_own_experiment(jnp.stack([cos, sin], 2)), by_detuning])

    @staticmethod
    def words(count: int) -> str:
        return f"{count} sinusoid{'s' * (count != 1)}"


class Arma(NamedTuple):
    """Noise C/D e. It adds nothing to the simulated output: `Residual` filters the errors by D/C,
    and finds their sensitivities to these parameters, which are the angles of `noise.Noise`."""

    p: int
    q: int

    def entries(self) -> list[Parameter]:
        return [Parameter("", Role.NOISE)] * (self.p + self.q)

    def units(self, units: Units) -> Float[Array, "p+q"]:
        return jnp.ones(self.p + self.q, units.time.dtype)

    def words(self) -> str:
        return f"ARMA({self.p}, {self.q}) noise"


class LoadStep(NamedTuple):
    """An unmeasured step, `through` the plant's poles or straight onto the output.

    It is a further input of the plant, so its size and its time are the gain and the delay of a
    further channel. The delay counts from `row`.
    """

    experiment: int
    row: int
    through: bool

    @staticmethod
    def as_inputs(
        loads: Sequence["LoadStep | None"], experiment: int, length: int
    ) -> Float[np.ndarray, "N loads"]:
        """One experiment's unit steps."""
        rows = [load.row if load and load.experiment == experiment else length for load in loads]
        return 1.0 * (np.arange(length)[:, None] >= np.array(rows, int))

    @staticmethod
    def words(loads: Sequence["LoadStep"]) -> str:
        return f"{len(loads)} load step{'s' * (len(loads) != 1)}"


class Terms(NamedTuple):
    """Those that have slots of their own in θ, under their names in `layout.Parts`."""

    offset: Offset
    inflow: Balance
    x0: InitialState
    earlier: EarlierInput
    sinusoids: Sinusoids
    noise: Arma


def in_own_experiment(rows: Float[Array, "E *k N"]) -> Float[Array, "E*k E*N"]:
    """The sensitivities to parameters of which each experiment has its own."""
    count, length = len(rows), rows.shape[-1]
    own = jnp.eye(count, dtype=rows.dtype)[:, None, :, None]
    return (rows.reshape(count, -1, 1, length) * own).reshape(-1, count * length)

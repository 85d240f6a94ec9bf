"""Arguments that several estimators share, checked against the records."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxid import _checks as checks
from jaxid._checks import DataError
from jaxid.data.protocol import Timeline, has_protocol, timeline
from jaxid.data.record import Data, samples_of
from jaxid.estimation.losses import LOSSES
from jaxid.estimation.parameters import Parameters, integrating
from jaxid.fit.result import Fit
from jaxid.fit.setup import Bounds, Fixed, LossName, Names, Setup
from jaxid.models.base import Model, with_values
from jaxid.models.linear_ode import LinearODE
from jaxid.models.ode import ODE
from jaxid.models.parameters import Role
from jaxid.models.solvers import Solver, check_solver, in_both_modes
from jaxid.models.state_space import StateSpace
from jaxid.numerics.trees import on_host

POSITIVE = 2.0**-120  # the lower bound of a positive parameter, which float32 holds too


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Constraints:
    """A caller's `fixed` and `bounds`, with numbers as arrays: a new one compiles nothing."""

    fixed: dict[str, Array | None] = field(default_factory=dict)
    bounds: tuple[tuple[Array | None, Array | None], ...] = ()
    bounded: tuple[str, ...] = field(default=(), metadata={"static": True})
    inherited: tuple[str, ...] = field(default=(), metadata={"static": True})  # may be absent

    def on(self, parameters: Parameters) -> Parameters:
        bounds = dict(zip(self.bounded, self.bounds, strict=True))
        return parameters.constrained(self.fixed, bounds, self.inherited)

    @property
    def needs_start(self) -> bool:
        return any(value is None for value in self.fixed.values())


def remembered(init: object) -> Setup:
    return init._setup if isinstance(init, Fit) else Setup()


def as_held_by(init: object, records: Sequence[Data]) -> tuple[Data, ...]:
    """The records under the hold that a fit in `init` was made with."""
    return tuple(map(init._as_held, records) if isinstance(init, Fit) else records)


def in_open_loop(method: str, records: Sequence[Data]) -> tuple[Data, ...]:
    """Returns the records, or refuses them for a method that has no form for a closed loop."""
    if records[0].reference is not None:
        raise DataError(
            f"{method} cannot use the data's reference, and feedback would bias it. Use srivc, "
            "rivc, process, pem or identify. To accept the bias, give Data without a reference."
        )
    return tuple(records)


def read_setup(
    init: object,
    *,
    loss: LossName | None = None,
    common_denominator: bool | None = None,
    fixed: Fixed | None = None,
    bounds: Bounds | None = None,
    solver: Solver = None,
    stable: bool | None = None,
    positive: Names = (),
) -> tuple[Setup, Constraints]:
    """What is not given is as in `init`, if that is a fit. A traced bound is not remembered."""
    before, inherited = remembered(init), list[str]()
    loss = before.loss if loss is None else loss
    checks.one_of("loss", loss, LOSSES)
    check_solver(solver)
    if fixed is None:
        inherited += (fixed := before.fixed)
    if bounds is None:
        inherited += (bounds := {name: (low, high) for name, low, high in before.bounds})
    if not isinstance(bounds, Mapping):
        raise DataError('bounds must map names to (low, high), as in {"rate": (0, None)}.')
    for name in read_names(positive, "positive"):
        low, high = _read_interval(name, bounds.get(name, (None, None)))
        above = low is not None and (checks.is_traced(low) or low > 0)
        bounds = {**bounds, name: (low if above else POSITIVE, high)}
    values, intervals = _read_fixed(fixed), tuple(itertools.starmap(_read_interval, bounds.items()))
    known: Any = tuple(
        (name, *(None if edge is None else float(edge) for edge in pair))
        for name, pair in zip(bounds, intervals, strict=True)
        if not checks.is_traced(pair)
    )
    tied = before.common_denominator if common_denominator is None else bool(common_denominator)
    stable = before.stable if stable is None else checks.flag("stable", stable)
    setup = Setup(
        loss,
        tied,
        tuple(values),
        known,
        in_both_modes(solver) or before.solver,
        before.integrators,
        stable,
    )
    return setup, Constraints(values, intervals, tuple(bounds), tuple(inherited))


def read_names(names: Any, argument: str) -> tuple[str, ...]:
    return tuple(_read_fixed(names, argument))


def _read_fixed(fixed: Any, argument: str = "fixed") -> dict[str, Array | None]:
    names: list[Any] = (
        [fixed] if isinstance(fixed, str) else list(fixed) if isinstance(fixed, Iterable) else [0]
    )
    if not all(isinstance(name, str) for name in names):
        raise DataError(f"{argument} must be names of parameters, not {fixed!r}.")
    given = fixed if isinstance(fixed, Mapping) else {}
    return {name: _number(f"fixed[{name!r}]", given.get(name)) for name in names}


def _read_interval(name: str, pair: Any) -> Any:
    if not isinstance(pair, list | tuple) or len(pair) != 2:
        raise DataError(f"bounds[{name!r}] must be (low, high), with None for no bound.")
    low, high = (_number(f"bounds[{name!r}]", edge) for edge in pair)
    if low is not None and high is not None and checks.known_to_fail(low < high):
        raise DataError(f"bounds[{name!r}] is {pair}: low must be less than high.")
    return low, high


def _number(name: str, value: Any) -> Array | None:
    if value is None:
        return None
    number = checks.real_array(name, value)
    if number.size != 1 or checks.known_to_fail(number == number):
        raise DataError(f"{name} must be a single number, not {value!r}.")
    return number.reshape(())


def free_parameters(
    given: Model | Fit, estimate_delay: bool | None, fixed: Fixed | None
) -> tuple[Model, tuple[int, ...]]:
    """The model, with any values in `fixed`, and the places of its free numbers. By default what a
    fit held fixed stays so."""
    model = given.model if isinstance(given, Fit) else given
    if not isinstance(model, Model):
        raise DataError(f"Expected a jaxid model or Fit, not {type(model).__name__}.")
    if estimate_delay is None:
        estimate_delay = isinstance(given, Fit) and given._estimates(Role.DELAY)
    parameters = Parameters.of(model._parameters())
    parameters = parameters.release(parameters.having(Role.DELAY) & bool(estimate_delay))
    parameters = parameters.fix(parameters.of_channels(model._absent_channels()))
    parameters = parameters.fix(integrating(parameters, remembered(given).integrators))
    parameters = read_setup(given, fixed=fixed, bounds={})[1].on(parameters)
    if not parameters.free.any():
        raise DataError("The model has no free parameter: none holds a float, or all are fixed.")
    for name, value in fixed.items() if isinstance(fixed, Mapping) else ():
        named = [
            parameters.entries[k].name for k in np.flatnonzero(parameters.named("", name, [name]))
        ]
        if value is not None:
            model = with_values(model, named, jnp.full(len(named), value, float))
    return model, tuple(np.flatnonzero(parameters.free).tolist())


def read_cutoff(cutoff: ArrayLike, records: Sequence[Data]) -> Array:
    """A filter's cutoff, checked against the Nyquist frequency."""
    number = checks.positive("cutoff", cutoff)
    for record in records:
        if checks.known_to_fail(number <= (nyquist := np.pi / on_host(record._clock.step))):
            raise DataError(
                f"cutoff is {number:g}, above the Nyquist frequency of {nyquist:g}. Give a lower "
                "one, in radians per unit of time."
            )
    return number


def check_matches(model: object, record: Data) -> None:
    """Refuse a model whose inputs or outputs are not the record's."""
    if not isinstance(model, Model):
        raise DataError(f"Expected a jaxid model or Fit, not {type(model).__name__}.")
    shape, ny, nu = model._signals(record.u, record._sampling), record.y.shape[1], record.u.shape[1]
    if shape != (ny, nu):
        gives_states = isinstance(model, ODE) and type(model).output is ODE.output
        remedy = "Give it an output method" if gives_states else "Use data.select"
        raise DataError(
            f"The model has {shape[0]} outputs and {shape[1]} inputs, but the data has {ny} and "
            f"{nu}. {remedy} to match them."
        )


def on_timeline(record: Data, model: Model) -> Timeline:
    """The record with its start time and doses as rows, for a model whose states have a meaning."""
    if has_protocol(record):
        if not isinstance(model, ODE | LinearODE | StateSpace):
            raise DataError(
                f"A {type(model).__name__} cannot use the data's start_time or doses. They are for "
                "an ODE, a LinearODE or a StateSpace."
            )
        if record.reference is not None:
            raise DataError("A record with a start_time or doses cannot have a reference too.")
    return timeline(record, model._states() if has_protocol(record) else 0)


def check_channel_order(first: Any, second: Any) -> None:
    """Refuse a fit or data that has another's channels in another order. A model has no names."""
    for kind in ("input", "output"):
        expected, given = (getattr(x, f"{kind}_names", ()) for x in (first, second))
        if expected != given and set(expected) == set(given):
            raise DataError(
                f"The fit's {kind}s are {list(expected)} but the data's are {list(given)}. Reorder "
                f"them with data.select({kind}s={list(expected)})."
            )


def check_has_samples(records: Sequence[Data]) -> list[int]:
    """Returns the number of each output's samples, and refuses an output that has none."""
    names = records[0].output_names
    counts = [sum(samples_of(record, i) for record in records) for i in range(len(names))]
    if 0 in counts:
        raise DataError(
            f"Output {names[counts.index(0)]!r} has no samples: all are NaN. Leave it out with "
            "select."
        )
    return counts


def check_samples(records: Sequence[Data], parameters: int | Sequence[int]) -> None:
    """Refuse an output with no more samples than parameters: one number for all, or one each."""
    for i, samples in enumerate(check_has_samples(records)):
        output = records[0].output_names[i]
        needed = parameters[i] if isinstance(parameters, Sequence) else parameters
        if samples <= needed + 1:
            raise DataError(
                f"Too few samples: output {output!r} has {samples} for {needed} parameters. "
                "Use a longer record or lower orders."
            )


def require_uniform(records: Sequence[Data], reason: str) -> None:
    if any(record.dt is None for record in records):
        raise DataError(
            f"The sampling is irregular, and {reason}. Use srivc, which takes any clock, or "
            "build the Data with dt if the times are only rounded."
        )

"""A call for transfer functions, with its arguments checked."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxid import _checks as checks
from jaxid._checks import DataError
from jaxid.data.frequency import FrequencyData
from jaxid.data.record import Data
from jaxid.estimation.covariance import CovarianceKind, read_covariance
from jaxid.estimation.experiments import Experiments
from jaxid.estimation.options import Constraints
from jaxid.estimation.parameters import Parameters
from jaxid.estimation.spectrum import check_points
from jaxid.estimation.transfer.disturbance import Periods
from jaxid.estimation.transfer.layout import Layout
from jaxid.estimation.transfer.problem import LONGEST_DELAY
from jaxid.estimation.transfer.structure import (
    Delays,
    Orders,
    Records,
    Structure,
    read_max_delay,
    read_structure,
)
from jaxid.fit.result import Fit
from jaxid.fit.setup import LossName, Setup
from jaxid.models.base import Initial, values_of
from jaxid.models.linear import LinearModel
from jaxid.models.parameters import Role
from jaxid.numerics.trees import array_module, on_host, replace

_PLAIN = Setup()


class Start(NamedTuple):
    """The start that the caller gave, if any."""

    init: LinearModel | None
    cutoff: Float[Array, ""] | None


class Form(NamedTuple):
    """The arguments that say which transfer functions to fit, and with what terms beside them.
    They mean what they do in `srivc`, and None is an argument that was left out."""

    poles: Orders | None
    zeros: Orders = 0
    integrators: Orders | None = None
    delay: Delays = None
    max_delay: ArrayLike | None = None
    offset: bool | None = None
    initial: Initial | None = None
    cutoff: ArrayLike | None = None
    unsaid: tuple[str, ...] = ()  # as in `Experiments`

    def completed_by(self, init: object, records: Records) -> "Form":
        """With the delays of the model in `init`, and the terms of a fit, where none are given."""
        fit, model = (init, init.model) if isinstance(init, Fit) else (None, init)
        form, shape = self, (len(records[0].output_names), len(records[0].input_names))
        if form.delay is None and isinstance(model, LinearModel) and model.shape == shape:
            form = form._replace(delay=_delays_of(model, fit))
        return form if isinstance(records[0], FrequencyData) else form.with_terms_of(fit)

    def with_terms_of(self, fit: Fit | None) -> "Form":
        if fit is None:
            return self
        offset = fit._estimates(Role.OFFSET) if self.offset is None else self.offset
        return self._replace(offset=offset, initial=self.initial or fit.initial)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Request:
    """A plain dataclass, which takes a fraction of a module's time to build on every call."""

    experiments: Experiments  # None for a frequency response
    delay: Float[Array, "ny nu"] | None
    max_delay: Float[Array, "ny nu"] | None
    init: LinearModel | None
    cutoff: Float[Array, ""] | None
    constraints: Constraints
    structure: Structure = field(metadata={"static": True})
    loss: LossName = field(metadata={"static": True})
    covariance: CovarianceKind = field(metadata={"static": True})
    tol: float = field(metadata={"static": True})
    max_steps: int = field(metadata={"static": True})
    noise: tuple[int, int] = field(default=(0, 0), metadata={"static": True})
    periods: Periods | None = None

    @staticmethod
    def read(
        records: Records,
        form: Form,
        setup: Setup = _PLAIN,
        constraints: Constraints | None = None,
        init: object = None,
        covariance: CovarianceKind = "auto",
        tol: float = 1e-6,
        max_steps: int = 200,
    ) -> "Request":
        in_time, cutoff, max_delay = isinstance(records[0], Data), form.cutoff, form.max_delay
        if not in_time and (
            form.offset or form.initial not in (None, "rest") or cutoff is not None
        ):
            raise DataError("offset, initial and cutoff are for records in time. Leave them out.")
        structure, known = read_structure(
            records,
            form.poles,  # type: ignore[arg-type]
            form.zeros,
            form.delay,
            setup.common_denominator,
            False if form.offset is None else form.offset,
            "rest" if form.initial is None else form.initial,
            setup.integrators or 0 if form.integrators is None else form.integrators,
            setup.stable,
        )
        if init is not None and cutoff is not None:
            raise DataError("init and cutoff each set the start. Give one of them.")
        constraints = constraints or Constraints()
        if init is None and constraints.needs_start:
            raise DataError(
                "fixed keeps parameters at their values in init, so give init too, or give the "
                'values, as in fixed={"a0": 2.0}.'
            )
        if constraints.fixed:
            structure, known = _with_fixed_delays(structure, known, constraints)
        if max_delay is not None and not structure.has_free_delay:
            raise DataError('max_delay limits only a delay that is "estimate". Leave it out.')
        request = Request(
            experiments=replace(Experiments.of(records), unsaid=form.unsaid) if in_time else None,  # type: ignore[arg-type]
            delay=known,
            max_delay=read_max_delay(max_delay, records),
            init=None if init is None else _read_init(init, structure),
            cutoff=None if cutoff is None else checks.positive("cutoff", cutoff),
            constraints=constraints,
            structure=structure,
            loss=setup.loss,
            covariance=read_covariance(covariance),
            tol=float(checks.positive("tol", tol)),
            max_steps=checks.whole_number("max_steps", max_steps, 1),
        )
        if not in_time:
            check_points(records[0], request.needed)  # type: ignore[arg-type]
        elif max_delay is None and request.init is not None and structure.has_free_delay:
            request = replace(
                request, max_delay=_room_for_delays(request.init, request.experiments)
            )
        return request

    def check_only_plant_is_constrained(self) -> None:
        """These methods measure offsets and states from the data's own origin."""
        own = self.constraints
        for name in {*own.fixed, *own.bounded} - set(own.inherited):
            parameters = self.structure.parameters(self.count)
            if (
                parameters.named("", name, [name]) & parameters.having(Role.NUISANCE | Role.BALANCE)
            ).any():
                raise DataError(
                    f"{name!r} cannot be fixed or bounded here, only coefficients and delays. Take "
                    "a known offset from the data, or use coe."
                )

    def to_remember(self, setup: Setup) -> Setup:
        return replace(setup, integrators=self.structure.integrators, solver=None)

    @property
    def count(self) -> int:
        """Of the experiments, with the spare ones."""
        return 1 if self.experiments is None else len(self.experiments.u)

    @property
    def start(self) -> Start:
        return Start(self.init, self.cutoff)

    @property
    def seeks_periods(self) -> bool:
        return self.periods is not None and self.periods.sought

    @property
    def layout(self) -> Layout:
        sinusoids = 0 if self.periods is None else self.periods.values.shape[1]
        return Layout.holding(self.structure, self.count, self.noise, sinusoids)

    @property
    def parameters(self) -> Parameters:
        """With the value of every entry that is fixed."""
        own = self.structure.with_delays(self.count, self.delay, self.max_delay)
        result = self.constraints.on(own)
        # Offsets and states are measured from the data's own origin, so they stay as they were.
        kept = own.having(Role.NUISANCE | Role.BALANCE)
        result = jax.tree.map(
            lambda a, b: (np if isinstance(b, np.ndarray) else jnp).where(kept, a, b), own, result
        )
        if self.init is None or not self.constraints.needs_start:
            return result
        start = jnp.nan_to_num(values_of(self.init, tuple(p.name for p in own.entries)))
        return replace(result, value=jnp.where(jnp.isnan(result.value), start, result.value))

    @property
    def needed(self) -> Int[ArrayLike, "ny nu"]:
        """How many parameters each input must determine in each output."""
        return self.parameters.in_each_channel(self.structure.shape)


def _delays_of(model: LinearModel, fit: Fit | None) -> list[list[Any]]:
    """The `delay` table of a model. What a fit estimated is estimated again."""
    free = [(p.output, p.input) for p in fit._parameters() if p.role == Role.DELAY] if fit else []
    rows, columns = map(range, model.shape)
    return [["estimate" if (i, j) in free else model[i, j].delay for j in columns] for i in rows]


def _room_for_delays(init: LinearModel, experiments: Experiments) -> Float[Array, "ny nu"]:
    """The usual limit, or twice a delay in `init` that is near or beyond it."""
    delays, duration = on_host(
        ([init[k].delay for k in np.ndindex(init.shape)], experiments.duration)
    )
    xp = array_module(delays, duration)
    return xp.clip(2 * xp.asarray(delays), LONGEST_DELAY * duration, duration).reshape(init.shape)


def _with_fixed_delays(
    structure: Structure, known: Any, constraints: Constraints
) -> tuple[Structure, Any]:
    """A delay that `fixed` sets needs a slot. It keeps a value that `delay` gave it."""
    parameters, slotted = structure.parameters(), np.array(structure.free_delay)
    # A traced delay may be anything, so it counts as given.
    unset = known is None or (isinstance(known, np.ndarray) and known == 0)
    for name, value in constraints.fixed.items():
        named = parameters.named("fixed", name, [name])[parameters.having(Role.DELAY)]
        slotted |= named.reshape(slotted.shape) & (unset | (value is not None))
    known = np.zeros(slotted.shape) if known is None and slotted.any() else known
    return replace(structure, free_delay=tuple(map(tuple, slotted.tolist()))), known


def _read_init(init: object, structure: Structure) -> LinearModel:
    model = init.model if isinstance(init, Fit) else init
    if not isinstance(model, LinearModel):
        raise DataError(f"init must be a linear model or a Fit of one, not {type(model).__name__}.")
    if model.shape != structure.shape:
        raise DataError(f"init has (outputs, inputs) {model.shape}; the data, {structure.shape}.")
    for i in range(structure.shape[0]):
        for j, poles, _ in structure.channels(i):
            if len(model[i, j].den) - 1 != poles:
                raise DataError(
                    f"init[{i}, {j}] has {len(model[i, j].den) - 1} poles, but poles asks for "
                    f"{poles}. Give a model of the same orders."
                )
    return model

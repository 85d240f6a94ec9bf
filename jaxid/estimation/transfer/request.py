"""A call for transfer functions: its arguments checked, each output's problem, and the `Fit`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxid import _checks as checks
from jaxid._checks import DataError
from jaxid.data.record import Data
from jaxid.estimation.covariance import CovarianceKind, read_covariance
from jaxid.estimation.experiments import Experiments
from jaxid.estimation.finish import Estimate, Result, Verdict, assemble, judge
from jaxid.estimation.options import Constraints
from jaxid.estimation.parameters import Parameters
from jaxid.estimation.transfer.layout import Layout
from jaxid.estimation.transfer.problem import Outputs, Problem, to_physical
from jaxid.estimation.transfer.structure import (
    Delays,
    Orders,
    Structure,
    read_max_delay,
    read_structure,
)
from jaxid.fit.result import Fit
from jaxid.fit.setup import LossName, Setup
from jaxid.models.base import Initial, values_of
from jaxid.models.linear import LinearModel
from jaxid.models.parameters import Role
from jaxid.numerics.trees import Tree, replace, row

_PLAIN = Setup()


class Start(NamedTuple):
    """What the caller gave, which may be neither."""

    init: LinearModel | None
    cutoff: Float[Array, ""] | None


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Request:
    """A plain dataclass, which takes a fraction of a module's time to build on every call."""

    experiments: Experiments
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

    @staticmethod
    def read(
        records: Sequence[Data],
        poles: Orders,
        zeros: Orders,
        *,
        delay: Delays = 0.0,
        max_delay: ArrayLike | None = None,
        offset: bool = False,
        initial: Initial = "rest",
        init: object = None,
        cutoff: ArrayLike | None = None,
        integrators: Orders | None = None,
        setup: Setup = _PLAIN,
        constraints: Constraints | None = None,
        covariance: CovarianceKind = "auto",
        tol: float = 1e-6,
        max_steps: int = 200,
    ) -> "Request":
        integrators = setup.integrators or 0 if integrators is None else integrators
        structure, known = read_structure(
            records,
            poles,
            zeros,
            delay,
            setup.common_denominator,
            offset,
            initial,
            integrators,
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
            checks.warn_unused("max_delay", 'it limits only a delay that is "estimate"')
        return Request(
            experiments=Experiments.of(records),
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

    @property
    def start(self) -> Start:
        return Start(self.init, self.cutoff)

    @property
    def layout(self) -> Layout:
        return Layout.holding(self.structure, len(self.experiments.u), self.noise)

    @property
    def parameters(self) -> Parameters:
        """With the value of every entry that is fixed."""
        own = self.structure.with_delays(len(self.experiments.u), self.delay, self.max_delay)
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

    def solve(
        self,
        method: str,
        estimate: Callable[[Problem, Array], tuple[Estimate, Tree]],
        hidden: int = 0,
        to_slots: Callable[[Array], Array] = lambda theta: theta,
        needed: ArrayLike | None = None,
    ) -> Fit:
        """The fit from `estimate(problem, i)` for each output i, which also gives the fit's
        details. `to_slots` is for a θ in another basis, and the rest is as in `finish`."""
        outputs = self.outputs(self.layout).scaled()
        estimates, details = outputs.each(estimate)
        needed = self.needed if needed is None else needed
        verdict = judge(outputs.experiments, estimates, self.covariance, needed)
        return self.assemble(method, outputs, verdict, details, hidden, to_slots)

    def outputs(self, layout: Layout) -> Outputs:
        padded = layout.pad(self.structure, self.parameters)
        orders: Any = self.structure.orders(), self.structure.integrator_counts()
        return Outputs(self.experiments, layout, padded, orders, self.delay, self.loss)

    @property
    def needed(self) -> ArrayLike:
        return self.parameters.in_each_channel(self.structure.shape)

    def assemble(
        self,
        method: str,
        outputs: Outputs,
        verdict: Verdict,
        details: Any,
        hidden: int = 0,
        to_slots: Callable[[Array], Array] = lambda theta: theta,
    ) -> Fit:
        structure, layout, parameters = self.structure, outputs.layout, self.parameters
        problems = [outputs.problem(i) for i in range(structure.shape[0])]
        slots = layout.slots(structure, parameters)

        def to_result(theta: Array) -> Result:
            physical = jnp.concatenate(list(map(to_physical, problems, map(to_slots, theta))))
            found = parameters.estimated | parameters.having(Role.BALANCE)
            values = jnp.where(found, physical[slots], parameters.value).astype(physical.dtype)
            return structure.result(values, layout.experiments)

        if self.experiments.reference is not None and "noise" in details:  # it has left θ
            hidden += sum(
                (x[..., 1:] != 0).sum() for x in (details["noise"].num, details["noise"].den)
            )
        details = details if len(problems) > 1 else row(details, 0)
        return assemble(method, parameters, verdict, to_result, structure.initial, details, hidden)


def delays_of(model: LinearModel, fit: Fit | None) -> list[list[Any]]:
    """The `delay` table of a model. What a fit estimated is estimated again."""
    free = [(p.output, p.input) for p in fit._parameters() if p.role == Role.DELAY] if fit else []
    rows, columns = map(range, model.shape)
    return [["estimate" if (i, j) in free else model[i, j].delay for j in columns] for i in rows]


def _with_fixed_delays(
    structure: Structure, known: Any, constraints: Constraints
) -> tuple[Structure, Any]:
    """A delay that `fixed` sets needs a slot. It keeps a value that `delay` gave it."""
    parameters, slotted = structure.parameters(), np.array(structure.free_delay)
    unset = (
        np.ones_like(slotted)
        if known is None
        else np.zeros_like(slotted)
        if checks.is_traced(known)
        else known == 0
    )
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

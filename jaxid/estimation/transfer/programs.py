"""The one way from a checked `Request` to a `Fit`, for every method that fits transfer functions.

It has two parts. The large one poses each output's problem, runs the method on it, and finds the
covariance. Its shapes depend on the `Layout` alone, so nearby orders can share it. The small one
makes the `Fit`, and all lengths share it.
"""

import abc
import dataclasses
import functools
from typing import Any, ClassVar, NamedTuple, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxid._checks import is_traced
from jaxid._runtime.compilation import compiled
from jaxid.estimation.covariance import CovarianceKind
from jaxid.estimation.experiments import Experiments
from jaxid.estimation.finish import Estimate, Result, Verdict, assemble, estimator, judge
from jaxid.estimation.parameters import Parameters
from jaxid.estimation.transfer.layout import Layout
from jaxid.estimation.transfer.problem import Outputs, Problem, to_physical
from jaxid.estimation.transfer.request import Request
from jaxid.estimation.transfer.structure import Structure
from jaxid.fit.result import Fit
from jaxid.models.parameters import Role
from jaxid.numerics.padding import LONG, round_up
from jaxid.numerics.trees import replace, row


@dataclass_transform(frozen_default=True)
class Method(abc.ABC):
    """An estimator of one output's transfer functions. Its fields are its settings.

    Each subclass is a plain dataclass, which takes a fraction of a module's time to build.
    """

    name: ClassVar[str]
    # Whether it can work in a layout with more slots than the orders need.
    takes_spare_poles: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        # `register_dataclass` would let `jit` mistake two methods with as many fields for one.
        dataclasses.dataclass(frozen=True, eq=False)(cls)
        jax.tree_util.register_pytree_node(
            cls, lambda own: (tuple(vars(own).values()), cls), lambda kind, fields: kind(*fields)
        )

    @abc.abstractmethod
    def estimate(self, problem: Problem, output: Int[Array, ""]) -> tuple[Estimate, dict]:
        """The estimate for output number `output`, and arrays for the fit's `details`."""

    def to_slots(self, layout: Layout, theta: Float[Array, "P"]) -> Float[Array, "P"]:
        """The transfer functions' coefficients, if the method's θ is in another basis."""
        return theta

    def needed(self, usual: Int[ArrayLike, "ny nu"]) -> Int[ArrayLike, "ny nu"]:
        """How many parameters each input must determine in each output."""
        return usual

    def hidden(self, request: Request, details: dict) -> ArrayLike:
        """How many parameters were estimated outside θ, for AIC and BIC."""
        if request.experiments.reference is None or "noise" not in details:
            return 0
        # With a reference, the noise model is held in the last descent.
        return sum((x[..., 1:] != 0).sum() for x in (details["noise"].num, details["noise"].den))


class Searched(NamedTuple):
    """The result of the large part. The details are stacked over the outputs."""

    opening: Experiments  # the scaled experiments' first rows, for the units
    verdict: Verdict
    details: dict


def fit_of(request: Request, method: Method) -> Fit:
    """The parts are compiled apart only where nearby orders can share the large one. Spare poles
    would slow a long record, and with `init`, `fixed` or `bounds` every JAX operation that fills
    the slots would compile on its own."""
    layout, constraints = request.layout, request.constraints
    particular = request.init is not None or constraints.fixed or constraints.bounds
    is_long = request.experiments.y[..., 0].size > LONG
    if not method.takes_spare_poles or particular or is_long or is_traced(request):
        return _fit_in_one_program(request, method, layout)
    n = round_up(layout.n, 2)
    shared = dataclasses.replace(layout, n=n, width=max(n, layout.width), feedthrough=True)
    return _fit(request, method, shared)


def _fit(request: Request, method: Method, layout: Layout) -> Fit:
    outputs, needed = outputs_of(request, layout)
    found = search_outputs(outputs, method, method.needed(needed), request.covariance)
    return assembled(request, method, layout, found)


_fit_in_one_program = estimator(_fit)


def outputs_of(request: Request, layout: Layout) -> tuple[Outputs, Int[ArrayLike, "ny nu"]]:
    """The request in this layout, and what each input must determine."""
    structure, tables = request.structure, (request.delay, request.max_delay)
    is_plain = not (request.constraints.fixed or request.constraints.bounds)
    if is_plain and all(table is None or isinstance(table, np.ndarray) for table in tables):
        parameters, orders, needed = slots(layout, structure, *tables)
    else:
        parameters, orders, needed = _slots(layout, structure, request.parameters)
    known = request.delay, request.loss, request.periods
    return Outputs(request.experiments, layout, parameters, orders, *known), needed


def slots(layout: Layout, structure: Structure, delay: Any, max_delay: Any) -> tuple:
    """The padded parameters and the orders, as in `Outputs`, and what each input must determine.
    They are remembered, since listing them takes as long as a small fit."""
    tables = (None if x is None else tuple(np.ravel(x).tolist()) for x in (delay, max_delay))
    return _remembered_slots(layout, structure, *tables)


@functools.lru_cache(4096)
def _remembered_slots(layout: Layout, structure: Structure, *tables: tuple | None) -> tuple:
    delay, max_delay = (x and np.reshape(x, structure.shape) for x in tables)
    return _slots(layout, structure, structure.with_delays(layout.experiments, delay, max_delay))


def _slots(layout: Layout, structure: Structure, parameters: Parameters) -> tuple:
    orders = structure.orders(), structure.integrator_counts()
    return layout.pad(structure, parameters), orders, parameters.in_each_channel(structure.shape)


def _search_outputs(
    outputs: Outputs, method: Method, needed: ArrayLike | None, covariance: CovarianceKind | None
) -> Searched:
    """Without a `covariance` there is no verdict: ranking candidates needs only the details."""
    outputs = outputs.scaled()
    estimates, details = outputs.each(method.estimate)
    if covariance is None or needed is None:
        return Searched(None, None, details)  # type: ignore[arg-type]
    verdict = judge(outputs.experiments, estimates, covariance, needed)
    return Searched(outputs.experiments.opening(), verdict, details)


search_outputs = compiled(_search_outputs)
search_outputs_briefly = compiled(_search_outputs, brief=True)


def assembled(request: Request, method: Method, layout: Layout, found: Searched) -> Fit:
    """The small part. It gets only the first rows, so that it does not depend on the length."""
    request = replace(request, experiments=found.opening)
    return _assembled(request, method, layout, found.verdict, found.details)


@compiled
def _assembled(
    request: Request, method: Method, layout: Layout, verdict: Verdict, details: dict
) -> Fit:
    structure, parameters, outputs = (
        request.structure,
        request.parameters,
        outputs_of(request, layout)[0],
    )
    problems = [outputs.problem(i) for i in range(structure.shape[0])]
    places = layout.slots(structure, parameters)

    def to_result(thetas: Float[Array, "ny P"]) -> Result:
        pairs = zip(problems, thetas, strict=True)
        physical = jnp.concatenate([to_physical(p, method.to_slots(layout, x)) for p, x in pairs])
        estimated = parameters.estimated | parameters.having(Role.BALANCE)
        values = jnp.where(estimated, physical[places], parameters.value).astype(physical.dtype)
        return structure.result(values, layout.experiments)

    hidden = method.hidden(request, details)
    details = details if len(problems) > 1 else row(details, 0)
    return assemble(method.name, parameters, verdict, to_result, structure.initial, details, hidden)

"""A fit in two programs. Nearby orders share the large one, which searches, and all lengths
share the small one, which makes the `Fit`."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Array, ArrayLike

from jaxid._checks import is_traced
from jaxid._runtime.compilation import compiled
from jaxid.estimation.covariance import CovarianceKind
from jaxid.estimation.experiments import Experiments
from jaxid.estimation.finish import Estimate, Verdict, estimator, judge
from jaxid.estimation.transfer.layout import Layout
from jaxid.estimation.transfer.problem import Outputs, Problem
from jaxid.estimation.transfer.request import Request, Start
from jaxid.estimation.transfer.structure import Structure
from jaxid.fit.result import Fit
from jaxid.numerics.padding import LONG, round_up
from jaxid.numerics.trees import replace

# Of one output's problem, its number, the start and the method's own settings.
Method = Callable[[Problem, Array, Start, Any], tuple[Estimate, dict]]


def fit_of(request: Request, name: str, method: Method, settings: Any) -> Fit:
    """As `Request.solve`. `method` keys the compiled program, so it must not be a closure."""
    own, experiments = request.constraints, request.experiments
    particular = request.init is not None or own.fixed or own.bounds
    if particular or experiments.y[..., 0].size > LONG or is_traced(request):
        return _in_one_program(request, name, method, settings)
    layout = request.layout
    n = round_up(layout.n, 2)
    layout = dataclasses.replace(layout, n=n, width=max(n, layout.width))
    *posed, needed = slots(layout, request.structure, request.delay, request.max_delay)
    outputs = Outputs(experiments, layout, *posed, request.delay, request.loss)  # type: ignore[call-arg]
    found = _searched(outputs, needed, request.covariance, method, request.start, settings)
    return assembled(request, name, layout, *found)


def slots(layout: Layout, structure: Structure, delay: Any, max_delay: Any) -> tuple:
    """The padded parameters and the orders, as in `Outputs`, and what each input must determine."""
    tables = (None if x is None else tuple(np.ravel(x).tolist()) for x in (delay, max_delay))
    return _slots(layout, structure, *tables)


@functools.lru_cache(4096)
def _slots(layout: Layout, structure: Structure, *tables: tuple | None) -> tuple:
    delay, max_delay = (x and np.reshape(x, structure.shape) for x in tables)
    parameters = structure.with_delays(layout.experiments, delay, max_delay)
    orders = structure.orders(), structure.integrator_counts()
    return layout.pad(structure, parameters), orders, parameters.in_each_channel(structure.shape)


def assembled(
    request: Request,
    name: str,
    layout: Layout,
    opening: Experiments,
    verdict: Verdict,
    details: dict,
) -> Fit:
    """`opening` is that of the scaled experiments."""
    return _assembled(replace(request, experiments=opening), name, layout, verdict, details)


@compiled
def _assembled(request: Request, name: str, layout: Layout, verdict: Verdict, details: dict) -> Fit:
    return request.assemble(name, request.outputs(layout), verdict, details)


@compiled
def _searched(
    outputs: Outputs,
    needed: ArrayLike,
    covariance: CovarianceKind,
    method: Method,
    start: Start,
    settings: Any,
) -> tuple[Experiments, Verdict, dict]:
    outputs = outputs.scaled()
    estimates, details = outputs.each(lambda problem, i: method(problem, i, start, settings))
    verdict = judge(outputs.experiments, estimates, covariance, needed)
    return outputs.experiments.opening(), verdict, details


@estimator
def _in_one_program(request: Request, name: str, method: Method, settings: Any) -> Fit:
    return request.solve(name, lambda *own: method(*own, request.start, settings))  # type: ignore[call-arg]

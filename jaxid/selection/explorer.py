"""Fitting many structures to one output with a single compiled program."""

import dataclasses
import os
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxid._runtime.compilation import compiled
from jaxid.data.record import Data
from jaxid.estimation.covariance import spread, unpredictable_share
from jaxid.estimation.finish import (
    faults_of_inputs,
    invert_equations,
    output_misfit,
    verdict,
)
from jaxid.estimation.transfer.layout import Layout, Slots
from jaxid.estimation.transfer.problem import pose, to_physical, unit_factors
from jaxid.estimation.transfer.sensitivities import linearise
from jaxid.estimation.transfer.structure import Structure
from jaxid.fit.status import Code
from jaxid.methods.refined_iv.iteration import Stopping
from jaxid.methods.refined_iv.search import Effort, search
from jaxid.methods.refined_iv.starts import start_at_model
from jaxid.models.transfer import TransferFunction, from_table
from jaxid.numerics.least_squares import solve_normal
from jaxid.numerics.trees import replace

T = TypeVar("T")
_TOL, _NEGLIGIBLE = 1e-5, 0.02  # as in `Stopping`: enough to rank models


class Start(NamedTuple):
    """Denominators, padded as in `numerics.filters`, and delays, in the user's units."""

    den: Any
    delay: Any


@dataclass(frozen=True, eq=False)
class Outcome:
    """One structure's fit to one output."""

    structure: Structure  # with one row
    parameters: int
    start: Start  # its own optimum, to start others from
    theta: np.ndarray
    simulated: np.ndarray  # (experiments, N), on the missing samples too
    count: float
    unexplained: float
    log_variance: float
    log_innovation: float  # the same after prewhitening
    definition: float  # the mean relative variance of the coefficients
    inflation: float  # how much the residuals' colour and unevenness raise the parameters' variance
    code: Code
    steps: int

    @property
    def yic(self) -> float:
        with np.errstate(all="ignore"):
            return float(np.log(self.unexplained) + np.log(self.definition))

    def information_criterion(self, penalty: float) -> float:
        return self.count * self.log_variance + penalty * self.parameters


@dataclass(frozen=True, eq=False)
class Explorer:
    """Structures must fit within `layout`. `delay` and `max_delay` are tables as in `srivc`."""

    records: tuple[Data, ...]
    layout: Layout
    delay: Any = None
    max_delay: Any = None
    loss: str = "squared"
    covariance: str = "white"
    ramp: float = 1.0  # zero turns the first-order hold of the records into a zero-order hold
    level: np.ndarray | None = None  # the inputs that the plant has settled under, already removed

    def fit(
        self,
        output: int,
        structure: Structure,
        effort: Effort,
        start: Start | None = None,
        max_steps: int = 50,
    ) -> Outcome:
        dtype, layout = self.records[0].y.dtype, self.layout
        if start is None:
            start = Start(np.full((layout.inputs, layout.n), np.nan), np.zeros(layout.inputs))
        counts: Any = jax.tree.map(np.int32, (effort, max_steps))
        found = jax.device_get(
            _fit(
                self._problem(self.records, output, layout, structure),
                self.covariance,
                jnp.asarray(self.ramp, dtype),
                self.level,
                Start(*(np.asarray(part, dtype) for part in start)),
                counts[0],
                Stopping(jnp.asarray(_TOL, dtype), counts[1], _NEGLIGIBLE),
            )
        )
        parts = layout.split(found["theta"])
        known = np.zeros(layout.inputs) if self.delay is None else self.delay[output]
        found |= {name: value.item() for name, value in found.items() if value.ndim == 0}
        return Outcome(
            structure=structure,
            parameters=structure.count(0, len(self.records)),
            start=Start(parts.den, parts.delay[:, 0] if layout.free_delay else known),
            **found | {"code": Code(found["code"])},
        )

    def validate(self, output: int, outcome: Outcome, records: Sequence[Data]) -> float:
        """The best fit rate on other records, whose initial states are estimated."""
        changes: dict[str, Any] = {"offset": False, "initial": "estimate"}
        layout = dataclasses.replace(self.layout, experiments=len(records), **changes)
        offset = self.layout.split(outcome.theta).offset.sum()
        centred = tuple(replace(record, y=np.asarray(record.y) - offset) for record in records)
        problem = self._problem(
            centred, output, layout, dataclasses.replace(outcome.structure, **changes)
        )
        return float(_validate(problem, outcome.theta[: layout.plant_size]))

    def model(self, outcomes: Sequence[Outcome]) -> Any:
        """The transfer functions of one outcome for each output."""
        rows: list[list[Any]] = [[None] * self.layout.inputs for _ in outcomes]
        for row, outcome in zip(rows, outcomes, strict=True):
            num = self.layout.split(outcome.theta).num
            for j, poles, zeros in outcome.structure.channels(0):
                den = np.append(1, outcome.start.den[j, :poles]).astype(num.dtype)
                row[j] = TransferFunction(num[j, -zeros - 1 :], den, outcome.start.delay[j])
        return from_table(rows)

    def _problem(self, records: tuple, output: int, layout: Layout, structure: Structure) -> tuple:
        slots = Slots(*(table[0] for table in layout.slots(structure)))
        delay, max_delay = (None if x is None else x[output] for x in (self.delay, self.max_delay))
        return records, np.asarray(output), layout, slots, delay, max_delay, self.loss


class Workers:
    """Runs fits side by side, one a core, under a progress bar."""

    def __init__(self, bar: Any) -> None:
        self.bar, self.compiled = bar, False

    def map(self, function: Callable[[Any], T], items: Iterable) -> list[T]:
        def counted(item: Any) -> T:
            result = function(item)
            self.bar.update()
            return result

        items, results = list(items), []
        if items and not self.compiled:  # alone, or every thread would compile the program
            results, self.compiled = [counted(items.pop(0))], True
        pool = ThreadPoolExecutor(os.cpu_count())
        try:
            return results + list(pool.map(counted, items))
        finally:
            pool.shutdown(cancel_futures=True)


@compiled
def _fit(
    posed: tuple,
    covariance: str,
    ramp: Array,
    level: np.ndarray | None,
    start: Start,
    effort: Effort,
    stopping: Stopping,
) -> dict[str, Array]:
    problem = pose(*posed)
    problem = replace(problem, held=problem.held.at[..., 1:].multiply(ramp), simulate_gaps=True)
    if level is not None:
        problem = replace(problem, level=jnp.asarray(level) / problem.units.u_size)
    optimum = search(problem, stopping, effort, start_at_model(problem, *start))
    at, index, units = optimum.at, problem.layout.index, problem.units
    inverse, determined = invert_equations(problem, at.equations.gram)
    variance = at.variance * problem.count / (problem.count - problem.free.sum())

    coefficients = np.hstack([index.num, index.den]).ravel()
    used = problem.slots.owner[coefficients] >= 0
    relative = (
        variance
        * jnp.diagonal(inverse)[coefficients]
        / jnp.where(used, optimum.theta[coefficients], 1) ** 2
    )
    cov = spread(
        inverse, at.columns, None, at.errors, problem.observed, variance, covariance, False
    ).cov
    inflation = jnp.mean(
        jnp.diagonal(cov) / (variance * jnp.diagonal(inverse)), where=jnp.diagonal(inverse) > 0
    )
    # Errors that are largest where the model is most active also make fewer samples count.
    leverage = (at.columns * (inverse @ at.columns)).sum(0)
    unevenness = leverage @ at.errors**2 / leverage.sum() / (at.errors**2).sum() * problem.count
    inflation *= jnp.where(unevenness > 1.5, unevenness, 1)
    misfit = output_misfit(problem, at.residuals, at.cost)
    code = verdict(problem, optimum, inverse, determined)
    innovation = unpredictable_share(at.errors, problem.observed)
    return {
        "theta": to_physical(problem, optimum.theta),
        "simulated": problem.by_experiment(at.simulated * units.y_size + units.y_origin)[
            :, : max(problem.lengths)
        ],
        "count": misfit.count,
        "unexplained": misfit.unexplained,
        "log_variance": misfit.log_variance,
        "log_innovation": misfit.log_variance + jnp.log(innovation),
        "definition": jnp.mean(relative, where=used),
        "inflation": inflation,
        "code": jnp.maximum(code, faults_of_inputs(problem)),
        "steps": optimum.steps,
    }


@compiled
def _validate(posed: tuple, plant: Float[np.ndarray, "k"]) -> Float[Array, ""]:
    problem = pose(*posed)
    theta = jnp.pad(plant, (0, problem.layout.size - len(plant))) / unit_factors(problem)
    at, states = linearise(problem, theta), problem.free & (jnp.arange(len(theta)) >= len(plant))
    state = solve_normal(at.equations.gram * states * states[:, None], at.equations.gradient)
    errors = at.residuals - state @ at.columns
    return 100 * (
        1
        - jnp.sqrt(
            jnp.mean(errors**2, where=problem.observed) / jnp.var(problem.y, where=problem.observed)
        )
    )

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
from jaxid.estimation.covariance import AR_ORDER, CovarianceKind, invert, of_one_output
from jaxid.estimation.excitation import input_faults
from jaxid.estimation.experiments import Experiments
from jaxid.estimation.initial_state import best_mix
from jaxid.estimation.parameters import Parameters
from jaxid.estimation.transfer.layout import Layout
from jaxid.estimation.transfer.problem import Problem, pose, scaled, to_physical
from jaxid.estimation.transfer.sensitivities import linearise
from jaxid.estimation.transfer.structure import Structure
from jaxid.fit.setup import LossName
from jaxid.fit.status import Severity, worst
from jaxid.methods.refined_iv.iteration import Stopping
from jaxid.methods.refined_iv.optimum import estimate_at
from jaxid.methods.refined_iv.search import Effort, search
from jaxid.methods.refined_iv.starts import start_at_model
from jaxid.models.parameters import Role
from jaxid.models.transfer import TransferFunction, from_table
from jaxid.numerics.arma import autoregression
from jaxid.numerics.gaps import closed_up
from jaxid.numerics.padding import padded_count
from jaxid.numerics.trees import replace, row
from jaxid.numerics.whiteness import autocorrelation

_UNEVEN = 1.5  # below this, unevenness of the errors may be chance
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
    severity: Severity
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
    loss: LossName = "squared"
    covariance: CovarianceKind = "white"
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
        spare = layout.experiments - len(self.records)
        level = None if self.level is None else np.pad(self.level, ((0, spare), (0, 0)))
        counts: Any = jax.tree.map(np.int32, (effort, max_steps))
        found = jax.device_get(
            _fit(
                self._problem(self.records, output, layout, structure),
                self.covariance,
                jnp.asarray(self.ramp, dtype),
                level,
                Start(*(np.asarray(part, dtype) for part in start)),
                counts[0],
                Stopping(jnp.asarray(_TOL, dtype), counts[1], _NEGLIGIBLE),
            )
        )
        parts = layout.split(found["theta"])
        known = np.zeros(layout.inputs) if self.delay is None else self.delay[output]
        found |= {name: value.item() for name, value in found.items() if value.ndim == 0}
        simulated = found["simulated"][: len(self.records), : max(map(len, self.records))]
        return Outcome(
            structure=structure,
            parameters=structure.count(0, len(self.records)),
            start=Start(parts.den, parts.delay[:, 0] if layout.free_delay else known),
            **found | {"severity": Severity(found["severity"]), "simulated": simulated},
        )

    def validate(self, output: int, outcome: Outcome, records: Sequence[Data]) -> float:
        """The best fit rate on other records, whose initial states are estimated."""
        changes: dict[str, Any] = {"offset": False, "initial": "estimate"}
        layout = dataclasses.replace(self.layout, experiments=padded_count(len(records)), **changes)
        offset = self.layout.split(outcome.theta).offset.sum()
        centred = tuple(replace(record, y=np.asarray(record.y) - offset) for record in records)
        problem = self._problem(
            centred, output, layout, dataclasses.replace(outcome.structure, **changes)
        )
        return float(_validate(problem, outcome.theta[: layout.plant_size]))

    def model(self, outcomes: Sequence[Outcome]) -> Any:
        """The transfer functions of one outcome for each output."""
        rows: list[list[Any]] = [[None] * self.layout.inputs for _ in outcomes]
        for channels, outcome in zip(rows, outcomes, strict=True):
            num = self.layout.split(outcome.theta).num
            for j, poles, zeros in outcome.structure.channels(0):
                den = np.append(1, outcome.start.den[j, :poles]).astype(num.dtype)
                channels[j] = TransferFunction(num[j, -zeros - 1 :], den, outcome.start.delay[j])
        return from_table(rows)

    def _problem(self, records: tuple, output: int, layout: Layout, structure: Structure) -> tuple:
        delay = None if self.delay is None else self.delay[output]
        max_delay = None if self.max_delay is None else self.max_delay[output, None]
        parameters = structure.parameters(layout.experiments, max_delay)
        for j, time in enumerate(() if delay is None else delay):
            known = (
                parameters.of_channels([(0, j)])
                & parameters.having(Role.DELAY)
                & ~parameters.estimated
            )
            parameters = parameters.fix(known, time)
        padded = layout.pad(structure, parameters)
        own = *row((padded, (structure.orders(), structure.integrator_counts())), 0), delay
        return Experiments.of(records), np.asarray(output), layout, *own, self.loss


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


def _pose(
    experiments: Experiments, output: Array, layout: Layout, parameters: Parameters, *rest: Any
) -> Problem:
    offset = (parameters.free & parameters.having(Role.OFFSET)).any()
    return pose(
        scaled(experiments.output(output), layout, rest[-1], offset), layout, parameters, *rest
    )


@compiled
def _fit(
    posed: tuple,
    covariance: CovarianceKind,
    ramp: Array,
    level: np.ndarray | None,
    start: Start,
    effort: Effort,
    stopping: Stopping,
) -> dict[str, Array]:
    problem = _pose(*posed)
    problem = replace(problem, held=problem.held.at[..., 1:].multiply(ramp))
    units, residual, parameters = problem.experiments.units, problem.residual, problem.parameters
    if level is not None:
        problem = replace(problem, level=jnp.asarray(level) / units.u_size)
    found = estimate_at(problem, search(problem, stopping, effort, start_at_model(problem, *start)))
    at, count = found.at, residual.count
    inverse, determined = invert(at.gram, None, found.directions, found.optional)
    at = at._replace(variance=at.variance * count / (count - parameters.free.sum()))

    used, white = (
        parameters.estimated & parameters.having(Role.COEFFICIENT),
        at.variance * jnp.diagonal(inverse),
    )
    cov = of_one_output(inverse, at, residual.observed, covariance).matrix
    inflation = jnp.mean(jnp.diagonal(cov) / white, where=jnp.diagonal(inverse) > 0)
    # Errors that are largest where the model is most active also make fewer samples count.
    leverage = (at.jacobian * (inverse @ at.jacobian)).sum(0)
    unevenness = leverage @ at.errors**2 / leverage.sum() / (at.errors**2).sum() * count
    log_variance = jnp.log(at.cost / count) + 2 * jnp.log(units.y_size[0])
    faults = input_faults(
        problem.experiments, parameters.in_each_channel(problem.experiments.shape), at.errors[None]
    )
    return {
        "theta": to_physical(problem, found.theta),
        "simulated": residual.by_experiment(at.simulated * units.y_size + units.y_origin),
        "count": count,
        "unexplained": residual.unexplained(at.simulated),
        "log_variance": log_variance,
        "log_innovation": log_variance
        + jnp.log(_unpredictable_share(at.errors, residual.observed)),
        "definition": jnp.mean(white / jnp.where(used, found.theta, 1) ** 2, where=used),
        "inflation": inflation * jnp.where(unevenness > _UNEVEN, unevenness, 1),
        "severity": jnp.maximum(
            jnp.maximum(found.severity, faults), worst(undetermined=~determined)
        ),
        "steps": found.steps,
    }


def _unpredictable_share(errors: Float[Array, "rows"], observed: Array) -> Float[Array, ""]:
    """The share of the errors' variance that an autoregression leaves."""
    compact, index = closed_up(errors, observed), jnp.arange(len(errors))
    d = jnp.append(1, autoregression(autocorrelation(errors, observed, AR_ORDER), observed.sum()))
    # Not d @ r, which counts the jump from zero to the first error, and back from the last.
    innovations = jnp.convolve(compact, d)[: len(compact)]
    return (((index >= 2) & (index < observed.sum())) * innovations**2).sum() / (compact @ compact)


@compiled
def _validate(posed: tuple, plant: Float[np.ndarray, "k"]) -> Float[Array, ""]:
    problem = _pose(*posed)
    parameters, residual = problem.parameters, problem.residual
    at = linearise(
        problem, jnp.pad(plant, (0, problem.layout.size - len(plant))) / parameters.scale
    )
    free = (at.jacobian * parameters.free[:, None])[len(plant) :]
    errors = residual.simulation_errors(
        at.simulated + best_mix(free, at.errors, residual.observed) @ free
    )
    return 100 * (
        1
        - jnp.sqrt(errors @ errors / residual.count / jnp.var(residual.y, where=residual.observed))
    )

"""Fitting many candidates to one output with a few compiled programs."""

import dataclasses
import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxid._runtime.compilation import compiled
from jaxid.estimation.covariance import invert
from jaxid.estimation.excitation import input_faults
from jaxid.estimation.experiments import Experiments
from jaxid.estimation.initial_state import best_mix
from jaxid.estimation.parameters import Parameters
from jaxid.estimation.transfer.layout import Layout, Parts
from jaxid.estimation.transfer.problem import Problem, pose, scaled, to_physical
from jaxid.estimation.transfer.programs import slots
from jaxid.estimation.transfer.sensitivities import linearise
from jaxid.estimation.transfer.structure import Structure
from jaxid.fit.setup import LossName
from jaxid.fit.status import Severity, worst
from jaxid.methods.refined_iv.iteration import Stopping
from jaxid.methods.refined_iv.noise_search import refit, with_noise
from jaxid.methods.refined_iv.optimum import estimate_at
from jaxid.methods.refined_iv.search import Effort, looks_like_noise
from jaxid.methods.refined_iv.starts import start_at_model
from jaxid.models.parameters import Role
from jaxid.models.transfer import TransferFunction
from jaxid.numerics.trees import replace, row
from jaxid.selection import evidence

_FASTEST = 5  # radians a sample, and one more for each pole
_TOL, _NEGLIGIBLE = 1e-5, 0.05  # as in `Stopping`: enough to rank models


class Start(NamedTuple):
    """Each input's poles and delay in the user's units, and a noise model's angles."""

    poles: tuple[np.ndarray, ...]
    delays: np.ndarray
    angles: np.ndarray
    zeros: tuple[np.ndarray, ...] = ()


@dataclass(frozen=True, eq=False)
class Outcome:
    """One structure's fit to one output."""

    structure: Structure  # with one row
    noise: tuple[int, int]
    parts: Parts  # in the user's units, but for the operating point
    delays: np.ndarray
    parameters: int
    simulated: np.ndarray  # (experiments, N), on the missing samples too
    errors: np.ndarray  # the same, after the noise model
    count: float
    output_variance: float
    unexplained: float
    log_variance: float  # of the errors
    definition: float  # the mean relative variance of the coefficients
    unevenness: float  # how much larger the errors are where the model is most active
    explained: bool  # whether nothing that an input could explain is left
    severity: Severity
    steps: int

    @property
    def yic(self) -> float:
        with np.errstate(all="ignore"):
            return float(np.log(self.unexplained) + np.log(self.definition))

    @property
    def usable(self) -> bool:
        return all(np.isfinite(part).all() for part in self.parts)

    @functools.cached_property
    def correlation_time(self) -> float:
        return evidence.correlation_time(self.errors, self.count)

    @functools.cached_property
    def start(self) -> Start | None:
        if not self.usable:
            return None
        orders = self.structure.orders()[0]
        poles = tuple(
            np.roots(np.append(1, den[:n])) for den, n in zip(self.parts.den, orders, strict=True)
        )
        zeros = tuple(map(np.roots, self.parts.num))
        return Start(poles, self.delays, np.asarray(self.parts.noise), zeros)

    def channels(self) -> list[TransferFunction | None]:
        channels: list[TransferFunction | None] = [None] * len(self.delays)
        for j, poles, zeros in self.structure.channels(0):
            den = np.append(1, self.parts.den[j, :poles]).astype(self.parts.num.dtype)
            channels[j] = TransferFunction(self.parts.num[j, -zeros - 1 :], den, self.delays[j])
        return channels


@dataclass(frozen=True, eq=False)
class Explorer:
    """Structures must fit within `layout`. `delay` and `max_delay` have one entry an input."""

    experiments: Experiments  # with one output
    layout: Layout
    delay: Any = None
    max_delay: Any = None
    loss: LossName = "squared"
    gaps: bool = False
    level: np.ndarray | None = None  # the inputs that the plant has settled under, already removed

    def fit(
        self,
        structure: Structure,
        effort: Effort,
        start: Start | None = None,
        noise: tuple[int, int] = (0, 0),
        max_steps: int = 40,
        rival: float = np.inf,
    ) -> Outcome:
        """`rival` is the `log_variance` to beat, beyond which the fit may be rough."""
        layout, dtype = self.layout, self.experiments.y.dtype
        den, delay = (
            np.full((layout.inputs, layout.n), np.nan, dtype),
            np.zeros(layout.inputs, dtype),
        )
        angles = np.zeros(sum(layout.noise), dtype) if start is None else start.angles.astype(dtype)
        for j, poles in enumerate(() if start is None else start.poles):
            den[j] = np.pad(np.atleast_1d(np.poly(poles)).real[1:], (0, layout.n - len(poles)))
        numbers = np.array([*effort, max_steps, *noise], np.int32)
        starts = den, delay if start is None else start.delays.astype(dtype), angles
        posed = self._posed(structure), self.gaps, self.level
        found = jax.device_get(_fit(*posed, starts, numbers, np.array(rival, dtype)))
        parts = layout.split(found.pop("theta"))
        found |= {name: value.item() for name, value in found.items() if value.ndim == 0}
        known = np.zeros(layout.inputs) if self.delay is None else self.delay
        return Outcome(
            structure=structure,
            noise=noise,
            parts=parts,
            delays=np.asarray(parts.delay[:, 0] if layout.free_delay else known),
            **found | {"severity": Severity(found["severity"])},
        )

    def validate(self, outcome: Outcome, experiments: Experiments) -> float:
        """The best fit rate on other records, whose initial states are estimated."""
        changes: dict[str, Any] = {"offset": False, "initial": "estimate"}
        layout = dataclasses.replace(self.layout, experiments=len(experiments.u), **changes)
        centred = replace(experiments, y=experiments.y - outcome.parts.offset.sum())
        other = dataclasses.replace(self, experiments=centred, layout=layout)
        plant = np.hstack(outcome.parts[:3]).ravel()
        return float(
            _validate(other._posed(dataclasses.replace(outcome.structure, **changes)), plant)
        )

    def _posed(self, structure: Structure) -> tuple:
        own = row(slots(self.layout, structure, self.delay, self.max_delay)[:2], 0)
        return self.experiments, self.layout, *own, self.delay, self.loss


def _pose(experiments: Experiments, layout: Layout, parameters: Parameters, *rest: Any) -> Problem:
    offset = (parameters.free & parameters.having(Role.OFFSET)).any()
    return pose(scaled(experiments, layout, rest[-1], offset), layout, parameters, *rest)


def within_reach(problem: Problem) -> Problem:
    """With a bound on the sum of each channel's pole speeds. The samples cannot show how fast a
    faster pole is, so it would run off."""
    own, fastest = problem.parameters, problem.layout.index.den[:, 0]
    bound = (_FASTEST + problem.order) / problem.experiments.clock.step[0]
    return replace(
        problem,
        parameters=replace(own, upper=own.upper.at[fastest].min(bound.astype(own.upper.dtype))),
    )


@compiled
def _fit(
    posed: tuple, gaps: bool, level: Any, start: tuple, numbers: Any, rival: Any
) -> dict[str, Array]:
    problem = _pose(*posed)
    units, residual = problem.experiments.units, problem.residual
    if level is not None:
        problem = within_reach(replace(problem, level=level / units.u_size))
    if sum(problem.layout.noise):
        problem = with_noise(problem, gaps)
    first = start_at_model(problem, *start[:2]).at[problem.layout.index.noise].set(start[2])
    rival = residual.count * jnp.exp(rival - 2 * jnp.log(units.y_size[0]))
    stopping = Stopping(_TOL, numbers[3], _NEGLIGIBLE, rival)
    problem, optimum = refit(problem, stopping, Effort(*numbers[:3]), first, numbers[4:])
    found, parameters = estimate_at(problem, optimum), problem.parameters
    at, count = found.at, residual.count
    inverse, determined = invert(at.gram, None, found.directions, found.optional)

    used = parameters.estimated & parameters.having(Role.COEFFICIENT)
    variances = at.variance * count / (count - parameters.free.sum()) * jnp.diagonal(inverse)
    plant = at.jacobian[: problem.layout.plant_size]
    leverage = (plant * (inverse[: len(plant), : len(plant)] @ plant)).sum(0)
    needed = parameters.in_each_channel(problem.experiments.shape)
    faults = jnp.maximum(input_faults(problem.experiments, needed), worst(undetermined=~determined))
    return {
        "theta": to_physical(problem, found.theta),
        "parameters": parameters.free.sum(),
        "simulated": residual.by_experiment(at.simulated * units.y_size + units.y_origin),
        "errors": residual.by_experiment(at.errors * units.y_size),
        "count": count,
        "output_variance": jnp.var(residual.y, where=residual.observed) * units.y_size[0] ** 2,
        "unexplained": residual.unexplained(at.simulated),
        "log_variance": jnp.log(at.cost / count) + 2 * jnp.log(units.y_size[0]),
        "definition": jnp.mean(variances / jnp.where(used, found.theta, 1) ** 2, where=used),
        "unevenness": leverage @ at.errors**2 / leverage.sum() / (at.errors**2).sum() * count,
        "explained": looks_like_noise(problem, at.errors),
        "severity": jnp.maximum(found.severity, faults),
        "steps": found.steps,
    }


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

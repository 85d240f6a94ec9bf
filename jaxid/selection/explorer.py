"""Fitting many candidates to one output with a few compiled programs."""

import dataclasses
import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxid._runtime.compilation import compiled
from jaxid.estimation.covariance import invert
from jaxid.estimation.descent import Stopping
from jaxid.estimation.excitation import input_faults
from jaxid.estimation.experiments import Experiments
from jaxid.estimation.finish import Estimate
from jaxid.estimation.initial_state import best_mix
from jaxid.estimation.starts import Effort
from jaxid.estimation.transfer.disturbance import Periods
from jaxid.estimation.transfer.layout import Layout, Parts
from jaxid.estimation.transfer.problem import Outputs, Problem, to_physical
from jaxid.estimation.transfer.programs import Method, search_outputs, slots
from jaxid.estimation.transfer.sensitivities import linearise
from jaxid.estimation.transfer.structure import Structure
from jaxid.fit.setup import LossName
from jaxid.fit.status import Severity, worst
from jaxid.methods.refined_iv.conclusion import estimate_at, sinusoids_of
from jaxid.methods.refined_iv.leftovers import looks_like_noise
from jaxid.methods.refined_iv.noise_search import refit, with_noise
from jaxid.methods.refined_iv.starts import start_at_model
from jaxid.models.parameters import Role
from jaxid.models.transfer import TransferFunction
from jaxid.numerics.trees import replace, row
from jaxid.selection.candidates import Start

_FASTEST = 5  # radians a sample that a channel's pole speeds may add up to, and one more a pole
_TOL, _NEGLIGIBLE = 1e-5, 0.05  # `Stopping.tol` and `negligible` that are enough to rank models
_MAX_STEPS = 40  # A candidate that needs more is poorly determined, and a simpler one will win.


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
    unexplained: float
    log_variance: float  # of the errors
    relative_variance: float  # the mean of the coefficients' variances over their squares
    periods: np.ndarray  # of the sinusoids
    explained: bool  # whether nothing that an input could explain is left
    severity: Severity
    steps: int

    @property
    def yic(self) -> float:
        with np.errstate(all="ignore"):
            return float(np.log(self.unexplained) + np.log(self.relative_variance))

    @property
    def usable(self) -> bool:
        return all(np.isfinite(part).all() for part in self.parts)

    @functools.cached_property
    def start(self) -> Start | None:
        if not self.usable:
            return None
        orders = self.structure.orders()[0]
        poles = tuple(
            np.roots(np.append(1, den[:n])) for den, n in zip(self.parts.den, orders, strict=True)
        )
        zeros = tuple(map(np.roots, self.parts.num))
        periods = tuple(self.periods[np.isfinite(self.periods)].tolist())
        return Start(poles, zeros, self.delays, np.asarray(self.parts.noise), periods)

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
        max_steps: int = _MAX_STEPS,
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
        method = _CandidateFit(
            start=(den, delay if start is None else start.delays.astype(dtype), angles),
            effort=np.array(effort, np.int32),
            max_steps=np.array(max_steps, np.int32),
            noise_orders=np.array(noise, np.int32),
            rival=np.array(rival, dtype),
            level=self.level,
            gaps=self.gaps,
        )
        outputs = self._outputs(structure)
        if layout.sinusoids and start is not None:
            outputs = outputs._replace(periods=padded_periods([start.periods], layout.sinusoids))
        found = row(jax.device_get(search_outputs(outputs, method, None, None).details), 0)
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
            _validate(other._outputs(dataclasses.replace(outcome.structure, **changes)), plant)
        )

    def _outputs(self, structure: Structure) -> Outputs:
        parameters, orders, _ = slots(self.layout, structure, self.delay, self.max_delay)
        delay: Any = None if self.delay is None else self.delay[None]
        return Outputs(self.experiments, self.layout, parameters, orders, delay, self.loss)


def padded_periods(periods: Sequence[Sequence[float]], slots: int) -> Periods:
    """Each output's, as starts."""
    rows = [[*own, *[np.inf] * (slots - len(own))] for own in periods]
    return Periods(np.array(rows), np.array(True))


def within_reach(problem: Problem) -> Problem:
    """With a bound on the sum of each channel's pole speeds. The samples cannot show how fast a
    faster pole is, so it would run off."""
    own, fastest = problem.parameters, problem.layout.index.den[:, 0]
    bound = (_FASTEST + problem.order) / problem.experiments.clock.step[0]
    return replace(
        problem,
        parameters=replace(own, upper=own.upper.at[fastest].min(bound.astype(own.upper.dtype))),
    )


class _CandidateFit(Method):
    """All that varies between candidates is held in arrays, so that they share one program."""

    name: ClassVar[str] = "candidate"

    start: tuple  # the denominators, the delays and the noise model's angles
    effort: Int[np.ndarray, "4"]
    max_steps: Int[np.ndarray, ""]
    noise_orders: Int[np.ndarray, "2"]
    rival: Float[np.ndarray, ""]
    level: np.ndarray | None
    gaps: bool

    def estimate(self, problem: Problem, output: Int[Array, ""]) -> tuple[Any, dict]:
        units, (den, delay, angles) = problem.experiments.units, self.start
        if self.level is not None:
            problem = within_reach(replace(problem, level=self.level / units.u_size))
        if sum(problem.layout.noise):
            problem = with_noise(problem, self.gaps)
        start = start_at_model(problem, den, delay).at[problem.layout.index.noise].set(angles)
        rival = problem.residual.count * jnp.exp(self.rival - 2 * jnp.log(units.y_size[0]))
        stopping = Stopping(_TOL, self.max_steps, _NEGLIGIBLE, rival)
        problem, optimum = refit(problem, stopping, Effort(*self.effort), start, self.noise_orders)  # type: ignore[arg-type]
        return None, _outcome(problem, estimate_at(problem, optimum))


def _outcome(problem: Problem, found: Estimate) -> dict[str, Array]:
    """The fields of `Outcome` that take the data to find."""
    units, residual, parameters = problem.experiments.units, problem.residual, problem.parameters
    at, count = found.at, residual.count
    inverse, determined = invert(at.gram, None, found.directions, found.optional)

    coefficients = parameters.estimated & parameters.having(Role.COEFFICIENT)
    variances = at.variance * count / (count - parameters.free.sum()) * jnp.diagonal(inverse)
    relative_variances = variances / jnp.where(coefficients, found.theta, 1) ** 2
    needed = parameters.in_each_channel(problem.experiments.shape)
    faults = jnp.maximum(input_faults(problem.experiments, needed), worst(undetermined=~determined))
    periods = (
        sinusoids_of(problem, found.theta)["periods"] if problem.layout.sinusoids else jnp.zeros(0)
    )
    return {
        "theta": to_physical(problem, found.theta),
        "parameters": parameters.free.sum(),
        "simulated": residual.by_experiment(at.simulated * units.y_size + units.y_origin),
        "errors": residual.by_experiment(at.errors * units.y_size),
        "count": count,
        "unexplained": residual.unexplained(at.simulated),
        "log_variance": jnp.log(at.cost / count) + 2 * jnp.log(units.y_size[0]),
        "relative_variance": jnp.mean(relative_variances, where=coefficients),
        "periods": periods,
        "explained": looks_like_noise(problem, at.errors),
        "severity": jnp.maximum(found.severity, faults),
        "steps": found.steps,
    }


@compiled
def _validate(outputs: Outputs, plant: Float[np.ndarray, "k"]) -> Float[Array, ""]:
    problem = outputs.scaled().problem(0)
    parameters, residual = problem.parameters, problem.residual
    at = linearise(
        problem, jnp.pad(plant, (0, problem.layout.size - len(plant))) / parameters.scale
    )
    free_responses = (at.jacobian * parameters.free[:, None])[len(plant) :]
    states = best_mix(free_responses, at.errors, residual.observed)
    errors = residual.simulation_errors(at.simulated + states @ free_responses)
    unexplained = errors @ errors / residual.count / jnp.var(residual.y, where=residual.observed)
    return 100 * (1 - jnp.sqrt(unexplained))

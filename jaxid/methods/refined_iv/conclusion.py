"""From the optimum of a search to one output's `Estimate`, and its noise model."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxid._internals import any_run
from jaxid.estimation.closed_loop import ClosedLoop, explained_by_reference, with_instruments
from jaxid.estimation.covariance import invert
from jaxid.estimation.criterion import Quadratic
from jaxid.estimation.descent import Optimum, Stopping
from jaxid.estimation.finish import Estimate
from jaxid.estimation.fixed_point import frozen, implicit
from jaxid.estimation.residual import Linearisation
from jaxid.estimation.transfer.problem import Problem
from jaxid.estimation.transfer.sensitivities import linearise, prediction_gain, simulate, sinusoids
from jaxid.fit.status import worst
from jaxid.methods.refined_iv.step import RefinedIV
from jaxid.methods.refined_iv.without_rows import with_errors, with_jacobian
from jaxid.models.noise import NoiseModel
from jaxid.models.parameters import Role
from jaxid.numerics.least_squares import root
from jaxid.numerics.trees import replace

# A pole on the edge of stability is a fault if the data push it on by this many standard errors,
# and by more than this share of the output's energy, which rounding could explain.
_PUSH, _ROUNDING = 5.0, 1e-12


def conclude(problem: Problem, optimum: Optimum, stopping: Stopping) -> tuple[Estimate, dict]:
    """The estimate, and the details of the fit."""
    found = estimate_at(problem, optimum)
    details: dict[str, Any] = {}
    if problem.residual.noise is not None:
        details["noise"] = _noise_model(problem, found)
    if problem.experiments.reference is not None:
        found = _in_closed_loop(problem, found, stopping)
    if problem.layout.sinusoids:
        details |= sinusoids_of(problem, found.theta)
    return _as_simulated(problem, found), details


def estimate_at(problem: Problem, optimum: Optimum) -> Estimate:
    """The optimum, made differentiable in the data through the condition Zᵀe = 0."""

    def condition(problem: Problem, theta: Array) -> tuple[Array, Linearisation]:
        at = linearise(problem, problem.pinned(theta))
        return at.gradient, at if has_rows else at._replace(folded=None)

    moving, free = problem.directions(optimum.moving), problem.directions()
    has_rows, at = optimum.at.folded is not None, with_errors(frozen(problem), optimum)
    theta, at = implicit(condition, problem, optimum.theta, at, moving)
    at = with_jacobian(problem, at, optimum.evaluated_as(problem.pinned(theta)))
    # Initial states need not be determined, since two channels may share a pole.
    optional = jnp.asarray(problem.parameters.having(Role.NUISANCE))
    severity = jnp.maximum(_faults(problem, theta, at), optimum.severity)
    found = Estimate(problem.pinned(theta), at, free, severity, optimum.steps, optional)
    return found if has_rows or problem.layout.noise != (0, 0) else found._replace(errors=at.errors)


class _WithReference(ClosedLoop):
    direct: RefinedIV
    noise_free: Problem

    def instrumented(
        self, theta: Float[Array, "P"], differentiable: bool = False
    ) -> tuple[Quadratic, Linearisation]:
        problem = self.direct.problem
        measured, instruments = linearise(problem, theta), simulate(self.noise_free, theta)[1]
        at = with_instruments(
            measured, problem.residual_at(theta).linearise(measured.simulated, instruments)
        )
        return Quadratic(at.cost, at.variance, at.energy, at.gradient, at.gram, at.cross), at


def _in_closed_loop(problem: Problem, direct: Estimate, stopping: Stopping) -> Estimate:
    """From the direct estimate, whose noise model stays as the prefilter."""
    problem = problem.fixing(Role.NOISE, direct.theta)
    if problem.residual.noise is not None:
        noise = replace(problem.residual.noise, adapting=jnp.array(False))
        problem = replace(problem, residual=replace(problem.residual, noise=noise))
    measured, explained = problem.experiments, explained_by_reference(problem.experiments)
    removed = measured.u[:, :1] - problem.held[:, None, :, 0, 0]  # the inputs' operating point
    residual = replace(problem.residual, y=explained.y.ravel())
    noise_free = replace(problem, held=measured.held(explained.u - removed), residual=residual)
    criterion = _WithReference(RefinedIV(problem), noise_free)
    theta, at, found = criterion.root(direct.theta, Stopping(*stopping[:2]))
    return direct._replace(
        theta=problem.pinned(theta),
        at=at,
        errors=None,
        directions=problem.directions(),
        severity=jnp.maximum(found.severity, _faults(problem, theta, at)),
        steps=direct.steps + found.steps,
    )


def _faults(problem: Problem, theta: Float[Array, "P"], at: Linearisation) -> Int[Array, ""]:
    own, region = problem.parameters, problem.region(theta)
    low, high = region.on_bounds(theta)
    on_edge = region.on_edge_of_stability(theta)

    def is_pushed() -> Array:
        inverse = invert(at.gram, None, problem.directions(), own.having(Role.NUISANCE))[0]
        gradient = jnp.where(low | high, 0, at.gradient)
        return gradient @ inverse @ gradient > _PUSH**2 * at.variance + _ROUNDING * at.energy

    pushed = lax.cond(any_run(on_edge.any()), is_pushed, lambda: jnp.array(False))
    return worst(unstable=on_edge & pushed, delay_at_bound=high & own.having(Role.DELAY))


def _as_simulated(problem: Problem, found: Estimate) -> Estimate:
    """R²T needs the errors of the plant's simulation. An unstable plant was fitted by its
    prediction errors, and sinusoids are no part of a simulation."""
    simulated = found.at.simulated
    if not problem.layout.stable:
        errors = problem.residual.simulation_errors(simulated)
        simulated = problem.residual.y - errors / prediction_gain(problem, found.theta)
    if problem.layout.sinusoids:
        simulated -= sinusoids(problem, found.theta)
    return found._replace(at=found.at._replace(simulated=simulated))


def sinusoids_of(problem: Problem, theta: Float[Array, "P"]) -> dict[str, Float[Array, "K"]]:
    """Each is amplitude · cos(2π t / period + phase), with t from the start of the first
    experiment. One that is not used has an infinite period."""
    experiments, own = problem.experiments, problem.layout.split(theta).sinusoids
    assert problem.frequencies is not None
    amplitudes, frequencies = problem.layout.terms.sinusoids.split(
        own, problem.frequencies, experiments.duration
    )
    used = problem.frequencies != 0
    # The inner `where` keeps the derivative of an unused one from being NaN.
    (a, b), frequencies = jnp.where(used, amplitudes[0].T, 1), jnp.where(used, frequencies, 1)
    return {
        "periods": jnp.where(used, 2 * np.pi * experiments.units.time / frequencies, jnp.inf),
        "amplitudes": used * jnp.hypot(a, b) * experiments.units.y_size,
        "phases": used * jnp.arctan2(-b, a),
        "periods_estimated": problem.parameters.free[
            problem.layout.index.sinusoids[-len(used) :]
        ].any(),
    }


def _noise_model(problem: Problem, found: Estimate) -> NoiseModel:
    """With standard errors that allow for the plant's being unknown."""
    residual, slots = problem.residual_at(found.theta), problem.layout.index.noise
    noise, units = residual.noise, problem.experiments.units
    assert noise is not None

    def coefficients(angles: Float[Array, "p+q"]) -> Array:
        return jnp.concatenate(noise.at(angles).polynomials())

    variance = found.at.cost / (residual.count - problem.parameters.free.sum())
    cov = variance * invert(found.at.gram, None, found.directions, found.optional)[0]
    slope, (d, c) = jax.jacfwd(coefficients)(noise.angles), noise.polynomials()
    variances = (slope @ cov[np.ix_(slots, slots)] * slope).sum(1)
    stderr = root(jnp.fmax(variances, 0))
    factor = noise.whiten_one(residual.y, residual.by_experiment(residual.observed), False).factor
    return NoiseModel(
        num=jnp.append(1, c),
        den=jnp.append(1, d),
        variance=variance * (units.y_size[0] / factor) ** 2,
        num_stderr=jnp.append(0, stderr[len(d) :]),
        den_stderr=jnp.append(0, stderr[: len(d)]),
    )

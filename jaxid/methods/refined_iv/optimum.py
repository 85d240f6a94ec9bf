"""The point where an iteration ends, and the `Estimate` that it stands for."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxid.estimation.covariance import invert
from jaxid.estimation.finish import Estimate
from jaxid.estimation.fixed_point import frozen, implicit
from jaxid.estimation.residual import Linearisation
from jaxid.estimation.transfer.problem import Problem
from jaxid.estimation.transfer.sensitivities import linearise, prediction_gain
from jaxid.fit.status import Severity, worst
from jaxid.methods.refined_iv.bounds import on_own_bounds, stability_limit
from jaxid.models.parameters import Role

_PUSH, _ROUNDING = 5.0, 1e-12  # standard errors, and a share of the output's energy


class Optimum(NamedTuple):
    theta: Float[Array, "P"]
    at: Linearisation  # one negligible step before `theta`
    moving: Bool[Array, "P"]  # the free slots that rest on no bound
    severity: Int[Array, ""]
    steps: Int[Array, ""]


def unvisited(problem: Problem, theta: Float[Array, "P"]) -> Optimum:
    """A placeholder that every real point beats."""
    rows, infinite = jnp.zeros_like(problem.residual.y), jnp.full((), jnp.inf, theta.dtype)
    weights, p = None if problem.residual.loss == "squared" else rows, len(theta)
    gram, gradient, jacobian = (jnp.zeros(s, theta.dtype) for s in ((p, p), p, (p, len(rows))))
    at = Linearisation(rows, rows, weights, infinite, infinite, infinite, gram, gradient, jacobian)
    return Optimum(theta, at, problem.parameters.free, jnp.int32(Severity.not_finite), jnp.int32(0))


def estimate_at(problem: Problem, optimum: Optimum) -> Estimate:
    """Differentiable in the data, through Zᵀe = 0."""
    moving, free = problem.directions(optimum.moving), problem.directions()
    theta, at = implicit(_stationarity, problem, optimum.theta, optimum.at, moving)
    # Initial states need not be determined: two channels may share a pole.
    optional = jnp.asarray(problem.parameters.having(Role.NUISANCE))
    severity = jnp.maximum(faults_at(problem, theta, at), optimum.severity)
    return Estimate(pinned(problem, theta), at, free, severity, optimum.steps, optional)


def faults_at(problem: Problem, theta: Float[Array, "P"], at: Linearisation) -> Int[Array, ""]:
    """A pole held at the edge of stability is a fault if the data push on it."""
    own, (low, high) = problem.parameters, on_own_bounds(problem, theta)
    inverse = invert(at.gram, None, problem.directions(), own.having(Role.NUISANCE))[0]
    push = (gradient := jnp.where(low | high, 0, at.gradient)) @ inverse @ gradient
    pushed = push > _PUSH**2 * at.variance + _ROUNDING * at.energy
    on_edge = (theta <= 2 * stability_limit(problem, theta)).any()
    return worst(unstable=on_edge & pushed, delay_at_bound=high & own.having(Role.DELAY))


def pinned(problem: Problem, theta: Float[Array, "P"]) -> Float[Array, "P"]:
    """θ, with a slot that is fixed or on a bound following that value in derivatives."""
    own, (low, high) = problem.parameters, on_own_bounds(problem, theta)
    given = jnp.where(low, own.lower, jnp.where(high, own.upper, own.value))
    step = problem.experiments.clock.step[0]  # a delay on a corner stays a whole number of steps
    theta *= jnp.where(own.having(Role.DELAY), step / frozen(step), 1)
    return jnp.where(low | high | ~own.estimated, given, theta)


def simulated_estimate(problem: Problem, found: Estimate) -> Estimate:
    """With errors of the size of a simulation's, where those of a prediction were minimised."""
    if problem.layout.stable:
        return found
    errors = problem.residual.simulation_errors(found.at.simulated)
    simulated = problem.residual.y - errors / prediction_gain(problem, found.theta)
    return found._replace(at=found.at._replace(simulated=simulated))


def _stationarity(problem: Problem, theta: Array) -> tuple[Array, Linearisation]:
    at = linearise(problem, pinned(problem, theta))
    return at.gradient, at

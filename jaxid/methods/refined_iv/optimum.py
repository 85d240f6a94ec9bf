"""The point where an iteration ends, and the `Estimate` that it stands for."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxid.estimation.covariance import invert
from jaxid.estimation.finish import Estimate
from jaxid.estimation.fixed_point import implicit
from jaxid.estimation.residual import Linearisation
from jaxid.estimation.transfer.problem import Problem
from jaxid.estimation.transfer.sensitivities import linearise
from jaxid.fit.status import Severity, worst
from jaxid.methods.refined_iv.bounds import on_bounds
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

    # A pole held at the edge of stability is a fault if the data push on it.
    low, high = on_bounds(problem, theta)
    push = at.gradient @ invert(at.gram, None, free, optional)[0] @ at.gradient
    pushed = push > _PUSH**2 * at.variance + _ROUNDING * at.energy
    faults = worst(unstable=low[problem.layout.index.den].any() & pushed, delay_at_bound=high)
    return Estimate(theta, at, free, jnp.maximum(faults, optimum.severity), optimum.steps, optional)


def _stationarity(problem: Problem, theta: Array) -> tuple[Array, Linearisation]:
    at = linearise(problem, theta)
    return at.gradient, at

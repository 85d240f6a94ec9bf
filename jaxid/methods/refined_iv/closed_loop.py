"""Refined IV in a closed loop (Gilson, Garnier, Young and Van den Hof).

Feedback carries the noise into u, and so into an instrument that is made from u. The instrument
is made from û and ŷ instead: the parts of u and y that the reference explains. They hold no
noise, so the estimate is consistent whatever the noise model, which only sets its variance.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxid.estimation.experiments import Experiments
from jaxid.estimation.finish import Estimate
from jaxid.estimation.fixed_point import frozen, implicit
from jaxid.estimation.residual import Linearisation
from jaxid.estimation.transfer.problem import Problem
from jaxid.estimation.transfer.sensitivities import linearise
from jaxid.fit.status import worst
from jaxid.methods.refined_iv.bounds import advance, movable
from jaxid.methods.refined_iv.iteration import Stopping
from jaxid.methods.refined_iv.optimum import Optimum, faults_at, pinned
from jaxid.models.parameters import Role
from jaxid.numerics.least_squares import column_scale, solve_normal, solve_scaled
from jaxid.numerics.sampling import Clock, simulate_state_space
from jaxid.numerics.trees import batched, choose, replace

_FUNCTIONS, _FASTEST, _SLOWEST = 24, 3.0, 20  # their poles: in radians a sample, and a record
_FOLDS = 10
_RIDGE = 1e-4  # on the regression's scaled equations: a part may lack what another holds
_SHORTEST = 1e-3  # of a step, at which the iteration has stalled
_NEAR = 0.1  # noise variances: within a third of a standard error, as on a corner of the cost


class _State(NamedTuple):
    best: Optimum
    step: Float[Array, "P"]
    distance: Float[Array, ""]  # the fall in cost that the step is worth
    length: Float[Array, ""]
    done: Bool[Array, ""]


def refine(problem: Problem, start: Estimate, stopping: Stopping) -> Estimate:
    """From the direct estimate, whose noise model stays as the prefilter."""
    problem = problem.fixing(Role.NOISE, start.theta)
    if problem.residual.noise is not None:
        noise = replace(problem.residual.noise, adapting=jnp.array(False))
        problem = replace(problem, residual=replace(problem.residual, noise=noise))
    both = problem, _noise_free(problem)

    def condition(both: tuple[Problem, Problem], theta: Array) -> tuple[Array, Linearisation]:
        at = _linearise(*both, pinned(both[0], theta))
        return at.gradient, at

    found = _iterate(frozen(problem), frozen(both[1]), frozen(start.theta), stopping)
    theta, at = implicit(condition, both, found.theta, found.at, problem.directions(found.moving))
    severity = jnp.maximum(found.severity, faults_at(problem, theta, at))
    return start._replace(
        theta=pinned(problem, theta),
        at=at,
        directions=problem.directions(),
        severity=severity,
        steps=start.steps + found.steps,
    )


def _linearise(problem: Problem, noise_free: Problem, theta: Float[Array, "P"]) -> Linearisation:
    at, clean = linearise(problem, theta), linearise(noise_free, theta)
    if at.weights is None:
        z, pull, gram = clean.jacobian, at.errors, clean.gram
    else:  # the measured errors set the weights
        root = jnp.sqrt(at.weights + jnp.finfo(theta.dtype).tiny)
        z, pull = clean.jacobian * root, at.errors / root
        gram = z @ z.T
    return at._replace(gram=gram, gradient=z @ pull, instruments=z, cross=z @ at.jacobian.T)


def _iterate(problem: Problem, noise_free: Problem, start: Array, stopping: Stopping) -> Optimum:
    """Δθ = (ZᵀJ)⁻¹ Zᵀe, shortened until it brings Zᵀe nearer to zero."""
    tol = jnp.maximum(stopping.tol, 100 * jnp.finfo(start.dtype).eps)

    def update(state: _State) -> _State:
        count = state.best.steps
        theta = advance(problem, state.best.theta, state.length * state.step, count > 0)
        at = _linearise(problem, noise_free, theta)
        moving = movable(problem, theta, at.gradient, jnp.int32(0))
        free = problem.directions(moving)
        assert at.cross is not None
        gram, gradient = free.T @ at.gram @ free, at.gradient @ free
        step = free @ solve_scaled(free.T @ at.cross @ free, gradient, column_scale(gram))
        distance = gradient @ solve_normal(gram, gradient)
        better = (distance < state.distance) | (count == 0)
        here = Optimum(theta, at, moving, state.best.severity, count), step, distance
        best, step, distance = choose(better, here, state[:3])
        length = jnp.where(better, jnp.minimum(2 * state.length, 1), state.length / 4)
        converged, stalled = distance <= tol**2 * best.at.energy, ~(length > _SHORTEST)
        near = converged | (distance <= _NEAR * best.at.variance)
        severity = worst(
            max_steps=~near, stalled=~near & stalled, not_finite=~jnp.isfinite(distance)
        )
        done = converged | stalled | (count + 1 >= stopping.max_steps)
        return _State(
            best._replace(severity=severity, steps=count + 1), step, distance, length, done
        )

    at = jax.tree.map(jnp.zeros_like, jax.eval_shape(_linearise, problem, noise_free, start))
    first, one = (
        Optimum(start, at, problem.parameters.free, jnp.int32(0), jnp.int32(0)),
        jnp.ones_like(at.cost),
    )
    state = _State(first, jnp.zeros_like(start), one, one, jnp.array(False))
    return lax.while_loop(lambda state: ~state.done, update, state).best


def _noise_free(problem: Problem) -> Problem:
    """The problem with û and ŷ in place of the measured signals."""
    experiments, residual = problem.experiments, problem.residual
    functions = _functions_of_reference(experiments)
    u = _explained(functions, experiments.u, experiments.inside)
    y = _explained(functions, experiments.y, experiments.observed[..., 0]).ravel()
    removed = experiments.u[:, :1] - problem.held[:, None, :, 0, 0]
    residual = replace(residual, y=jnp.where(residual.observed, y, 0), loss="squared")
    return replace(problem, held=experiments.held(u - removed), residual=residual)


def _functions_of_reference(experiments: Experiments) -> Float[Array, "E k N"]:
    """The reference through a chain of all-pass filters, from one sample to much of the record.

    They are orthonormal under white noise, and span the responses of any well-damped loop. The
    controller may be anything: what they miss of it costs only some variance.
    """
    reference, dtype = experiments.reference, experiments.u.dtype
    assert reference is not None
    speeds = jnp.geomspace(_FASTEST, _SLOWEST / experiments.lengths.max(), _FUNCTIONS).astype(dtype)
    b = jnp.sqrt(2 * speeds)[:, None]
    a = -np.tri(_FUNCTIONS, k=-1, dtype=dtype) * (b * b.T) - jnp.diag(speeds)
    readout = jnp.eye(_FUNCTIONS + 1, dtype=dtype)

    def experiment(signals: Array, clock: Clock) -> Array:
        def run(r: Array) -> Array:
            return simulate_state_space(
                a, b, readout[:, :-1], readout[:, -1:], r[:, None], clock, 0 * speeds
            )

        filtered = batched(run, signals.T).reshape(-1, len(signals))
        return jnp.vstack([filtered, jnp.ones_like(filtered[:1])])

    centred = reference - experiments.mean_input(reference)
    return batched(experiment, centred * (jnp.ptp(reference, (0, 1)) > 0), experiments.clock)


def _explained(
    functions: Float[Array, "E k N"], signals: Float[Array, "E N m"], counted: Bool[Array, "E N"]
) -> Float[Array, "E N m"]:
    """Each part of the record is predicted by a regression on the other parts. Fitted to its own
    samples, the regression would carry some of their noise into the instrument."""
    x, shape = functions.swapaxes(0, 1).reshape(functions.shape[1], -1), signals.shape
    counted, signals = counted.ravel(), signals.reshape(-1, shape[2])
    part = jnp.maximum(jnp.cumsum(counted) - 1, 0) * _FOLDS // counted.sum()

    def predict(total: Array, k: Array) -> tuple[Array, None]:
        rest = x * (counted & (part != k))
        weights = solve_normal(rest @ x.T, rest @ signals, _RIDGE)
        return jnp.where((part == k)[:, None], x.T @ weights, total), None

    return lax.scan(predict, signals, jnp.arange(_FOLDS))[0].reshape(shape)

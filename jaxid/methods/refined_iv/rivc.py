"""Refined IV with a noise model (Garnier et al., 2007, eq. 25).

y = Σ B(s)/F(s) u + C(q⁻¹)/D(q⁻¹) e. The plant takes SRIVC steps on signals prefiltered by D/C,
the noise model is fitted to the plant's residuals, and the two alternate until both stand still.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxid import _checks as checks
from jaxid._checks import DataError
from jaxid._runtime.compilation import compiled
from jaxid.data.record import Data, experiments_of
from jaxid.estimation.covariance import CovarianceKind
from jaxid.estimation.finish import Estimate, hand_over
from jaxid.estimation.fixed_point import frozen
from jaxid.estimation.options import check_samples, read_setup, require_uniform
from jaxid.estimation.transfer.problem import Problem
from jaxid.estimation.transfer.request import Request
from jaxid.estimation.transfer.structure import Delays, Orders
from jaxid.fit.result import Fit
from jaxid.fit.status import worst
from jaxid.methods.refined_iv.iteration import Stopping
from jaxid.methods.refined_iv.optimum import Optimum, estimate_at, unvisited
from jaxid.methods.refined_iv.search import ONE_START, Effort, search
from jaxid.methods.refined_iv.starts import given_start
from jaxid.models.base import Initial
from jaxid.models.linear import LinearModel
from jaxid.models.noise import NoiseModel
from jaxid.numerics.arma import from_reflections
from jaxid.numerics.least_squares import invert_gram, levenberg_marquardt
from jaxid.numerics.trees import choose, replace

_ROUNDS = 30
_SETTLED = 1e-4  # the fall in -2 ln likelihood over one round


def rivc(
    data: Data | Sequence[Data],
    poles: Orders,
    zeros: Orders = 0,
    *,
    noise: tuple[int, int] = (1, 1),
    delay: Delays = 0.0,
    max_delay: ArrayLike | None = None,
    offset: bool = False,
    initial: Initial = "rest",
    init: LinearModel | Fit | None = None,
    cutoff: ArrayLike | None = None,
    common_denominator: bool | None = None,
    covariance: CovarianceKind = "auto",
    tol: float = 1e-6,
    max_steps: int = 200,
) -> Fit:
    """Fit transfer functions together with an ARMA model of each output's noise.

    Where the noise is coloured this has a lower variance than `srivc`, whose other arguments it
    shares. The sampling must be uniform; outputs may have missing samples.

    Args:
        data: One experiment, or a list of them with one sampling interval.
        poles: As in `srivc`.
        noise: (p, q), the autoregressive and moving-average orders. `fit.noise` is the estimated
            `NoiseModel`.
    """
    records, orders = experiments_of(data), _read_orders(noise)
    setup, _ = read_setup(init, "squared", common_denominator, (), {})
    request = Request.read(
        records,
        poles,
        zeros,
        delay=delay,
        max_delay=max_delay,
        offset=offset,
        initial=initial,
        init=init,
        cutoff=cutoff,
        common_denominator=setup.common_denominator,
        covariance=covariance,
        tol=tol,
        max_steps=max_steps,
    )
    require_uniform(records, "rivc's ARMA noise model counts time in equal steps")
    steps = [record._clock.step for record in records]
    if not checks.is_traced(steps) and max(steps) > 1.001 * min(steps):
        raise DataError("The experiments differ in dt, so no one ARMA model fits their noise.")
    counts = [request.structure.count(i, len(records)) for i in range(request.structure.shape[0])]
    check_samples(records, [count + sum(orders) for count in counts])
    return hand_over(_rivc(request, *orders), records, setup)


class _Round(NamedTuple):
    plant: Optimum
    angles: Float[Array, "p+q"]  # of the noise model that `plant` was fitted under
    following: Float[Array, "p+q"]
    gain: Float[Array, ""]
    rounds: Array
    steps: Array


@compiled
def _rivc(request: Request, p: int, q: int) -> Fit:
    def polynomials(angles: Array) -> tuple[Array, Array]:
        """Any angles give a stable and invertible model."""
        reflections = 0.9999 * jnp.tanh(angles)
        return from_reflections(reflections[:p]), from_reflections(reflections[p:])

    def alternate(problem: Problem, start: Array | None) -> _Round:
        def advance(last: _Round) -> _Round:
            # A delay is searched for again once the noise's colour is known.
            searching = last.rounds <= problem.layout.free_delay
            effort = choose(searching, Effort.usual(problem.layout, start is not None), ONE_START)
            prefiltered = _under(problem, polynomials(last.following))
            plant = search(
                prefiltered, Stopping(request.tol, request.max_steps), effort, last.plant.theta
            )
            residuals = problem.residual.simulation_errors(plant.at.simulated)
            angles, gain = _fit_noise(problem, residuals, polynomials, last.following)
            return _Round(
                plant, last.following, angles, gain, last.rounds + 1, last.steps + plant.steps
            )

        def unsettled(last: _Round) -> Array:
            return (last.rounds < 2) | ((last.gain > _SETTLED) & (last.rounds < _ROUNDS))

        theta = jnp.full(problem.layout.size, jnp.nan, problem.dtype) if start is None else start
        white, zero = jnp.zeros(p + q, theta.dtype), jnp.int32(0)
        first = _Round(unvisited(problem, theta), white, white, white.sum(), zero, zero)
        return lax.while_loop(unsettled, advance, first)

    def estimate(problem: Problem, i: Array) -> tuple[Estimate, dict]:
        last = alternate(*frozen((problem, given_start(problem, request, i))))
        severity = jnp.maximum(last.plant.severity, worst(stalled=last.gain > 100 * _SETTLED))
        plant = last.plant._replace(severity=severity, steps=last.steps)
        residuals = problem.residual.simulation_errors(plant.at.simulated)
        noise = _noise_model(problem, residuals, *polynomials(last.following))
        return estimate_at(_under(problem, polynomials(last.angles)), plant), {"noise": noise}

    return request.solve("rivc", estimate, hidden=(p + q) * request.structure.shape[0])


def _under(problem: Problem, noise: tuple[Array, Array]) -> Problem:
    return replace(problem, residual=replace(problem.residual, noise=noise))


def _likelihood_errors(problem: Problem, residuals: Array, noise: tuple[Array, Array]) -> Array:
    """Innovations, scaled so that their least squares maximise the exact likelihood."""
    innovations, log_variances = _under(problem, noise).residual.whiten(residuals[None])
    return innovations[0] * jnp.exp(log_variances.sum() / problem.residual.count / 2)


def _fit_noise(problem: Problem, residuals: Array, polynomials: Callable, angles: Array) -> tuple:
    """The best angles, and how much better they are than the given ones."""
    if len(angles) == 0:
        return angles, angles.sum()
    # Residuals at the level of rounding have no colour worth chasing.
    rounding = jnp.finfo(residuals.dtype).eps ** 0.6 * jnp.linalg.norm(problem.residual.y)
    exact = jnp.linalg.norm(residuals) <= rounding
    residuals = jnp.where(exact, 0, residuals / jnp.linalg.norm(residuals) * 10)

    def errors(angles: Array) -> Array:
        return _likelihood_errors(problem, residuals, polynomials(angles))

    best = levenberg_marquardt(errors, angles, 1e-6)[0]
    before, after = (jax.vmap(errors)(jnp.stack([angles, best])) ** 2).sum(1)
    improved = after < before
    return jnp.where(improved, best, angles), jnp.where(
        improved, problem.residual.count * jnp.log(before / after), 0
    )


def _noise_model(problem: Problem, residuals: Array, d: Array, c: Array) -> NoiseModel:
    def innovations(both: Array) -> tuple[Array, Array]:
        e = _under(problem, (both[: len(d)], both[len(d) :])).residual.whiten(residuals[None])[0][0]
        return e, (e**2).sum() / (
            problem.residual.count - problem.parameters.free.sum() - len(both)
        )

    jacobian, variance = jax.jacfwd(innovations, has_aux=True)(jnp.concatenate([d, c]))
    stderr = jnp.sqrt(variance * jnp.diagonal(invert_gram(jacobian.T @ jacobian)[0]))
    return NoiseModel(
        num=jnp.append(1, c),
        den=jnp.append(1, d),
        variance=variance * problem.experiments.units.y_size[0] ** 2,
        num_stderr=jnp.append(0, stderr[len(d) :]),
        den_stderr=jnp.append(0, stderr[: len(d)]),
    )


def _read_orders(noise: object) -> tuple[int, int]:
    if not isinstance(noise, list | tuple) or len(noise) != 2:
        raise DataError(f"noise must be (p, q), the AR and MA orders, not {noise!r}.")
    p, q = (checks.whole_number("noise", order, 0, checks.MAX_POLES) for order in noise)
    return p, q

"""Refined IV with a noise model (Garnier et al., 2007, eq. 25).

y = Σ B(s)/F(s) u + C(q⁻¹)/D(q⁻¹) e. The plant takes SRIVC steps on signals prefiltered by D/C,
the noise model is fitted to the plant's residuals, and the two alternate until both stand still.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxid import _checks as checks
from jaxid._checks import DataError
from jaxid._runtime.compilation import compiled
from jaxid.data.record import Data
from jaxid.estimation.finish import Estimate, assemble, conclude
from jaxid.estimation.fixed_point import frozen
from jaxid.estimation.transfer.problem import Problem
from jaxid.estimation.transfer.request import Request
from jaxid.estimation.transfer.sensitivities import whiten_rows
from jaxid.estimation.transfer.structure import Delays, Orders, check_samples, require_uniform
from jaxid.fit.result import Fit, warn_if_failed
from jaxid.fit.status import worst
from jaxid.methods.refined_iv.iteration import Optimum, unvisited
from jaxid.methods.refined_iv.search import ONE_START, search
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
    initial: str = "rest",
    init: Any = None,
    cutoff: ArrayLike | None = None,
    common_denominator: bool = False,
    covariance: str = "auto",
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
    request = Request.read(
        data,
        poles,
        zeros,
        delay=delay,
        max_delay=max_delay,
        offset=offset,
        initial=initial,
        init=init,
        cutoff=cutoff,
        common_denominator=common_denominator,
        covariance=covariance,
        tol=tol,
        max_steps=max_steps,
    )
    records, orders = request.records, _read_orders(noise)
    require_uniform(records, "rivc's ARMA noise model counts time in equal steps")
    steps = [record._clock.step for record in records]
    if not checks.is_traced(steps) and max(steps) > 1.001 * min(steps):
        raise DataError("The experiments differ in dt, so no one ARMA model fits their noise.")
    for i, name in enumerate(records[0].output_names):
        check_samples(records, i, request.structure.count(i, len(records)) + sum(orders), name)
    return warn_if_failed(_rivc(request, *orders))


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
            effort = choose(searching, request.effort, ONE_START)
            prefiltered = replace(problem, noise=polynomials(last.following))
            plant = search(prefiltered, request.stopping(), effort, last.plant.theta)
            angles, gain = _fit_noise(problem, plant.at.residuals, polynomials, last.following)
            return _Round(
                plant, last.following, angles, gain, last.rounds + 1, last.steps + plant.steps
            )

        def unsettled(last: _Round) -> Array:
            return (last.rounds < 2) | ((last.gain > _SETTLED) & (last.rounds < _ROUNDS))

        theta = jnp.full(problem.layout.size, jnp.nan, problem.y.dtype) if start is None else start
        white, zero = jnp.zeros(p + q, theta.dtype), jnp.int32(0)
        first = _Round(unvisited(problem, theta), white, white, white.sum(), zero, zero)
        return lax.while_loop(unsettled, advance, first)

    def estimate(problem: Problem, start: Array | None) -> tuple[Estimate, NoiseModel]:
        last = alternate(*frozen((problem, start)))
        problem = replace(problem, noise=polynomials(last.angles))
        code = jnp.maximum(last.plant.code, worst(stalled=last.gain > 100 * _SETTLED))
        plant = last.plant._replace(code=code, steps=last.steps)
        found = conclude(problem, plant, request.covariance, request.joint)
        return found, _noise_model(problem, plant.at.residuals, *polynomials(last.following))

    estimates, noise = request.map_outputs(estimate)
    details = {"noise": noise if request.joint else jax.tree.map(lambda x: x[0], noise)}
    shape = request.records, request.structure, request.layout
    return assemble("rivc", *shape, estimates, request.delay, details, p + q)


def _likelihood_errors(problem: Problem, residuals: Array, noise: tuple[Array, Array]) -> Array:
    """Innovations, scaled so that their least squares maximise the exact likelihood."""
    innovations, log_variances = whiten_rows(problem, noise, residuals[None])
    return innovations[0] * jnp.exp(log_variances.sum() / problem.count / 2)


def _fit_noise(problem: Problem, residuals: Array, polynomials: Any, angles: Array) -> tuple:
    """The best angles, and how much better they are than the given ones."""
    if len(angles) == 0:
        return angles, angles.sum()
    # Residuals at the level of rounding have no colour worth chasing.
    rounding = jnp.finfo(residuals.dtype).eps ** 0.6 * jnp.linalg.norm(problem.y)
    exact = jnp.linalg.norm(residuals) <= rounding
    residuals = jnp.where(exact, 0, residuals / jnp.linalg.norm(residuals) * 10)

    def errors(angles: Array) -> Array:
        return _likelihood_errors(problem, residuals, polynomials(angles))

    best = levenberg_marquardt(errors, angles, 1e-6)[0]
    before, after = (jax.vmap(errors)(jnp.stack([angles, best])) ** 2).sum(1)
    improved = after < before
    return jnp.where(improved, best, angles), jnp.where(
        improved, problem.count * jnp.log(before / after), 0
    )


def _noise_model(problem: Problem, residuals: Array, d: Array, c: Array) -> NoiseModel:
    def innovations(both: Array) -> tuple[Array, Array]:
        e = whiten_rows(problem, (both[: len(d)], both[len(d) :]), residuals[None])[0][0]
        return e, (e**2).sum() / (problem.count - problem.free.sum() - len(both))

    columns, variance = jax.jacfwd(innovations, has_aux=True)(jnp.concatenate([d, c]))
    stderr = jnp.sqrt(variance * jnp.diagonal(invert_gram(columns.T @ columns)[0]))
    return NoiseModel(
        num=jnp.append(1, c),
        den=jnp.append(1, d),
        variance=variance * problem.units.y_size**2,
        num_stderr=jnp.append(0, stderr[len(d) :]),
        den_stderr=jnp.append(0, stderr[: len(d)]),
    )


def _read_orders(noise: Any) -> tuple[int, int]:
    if not isinstance(noise, list | tuple) or len(noise) != 2:
        raise DataError(f"noise must be (p, q), the AR and MA orders, not {noise!r}.")
    p, q = (checks.whole_number("noise", order, 0, checks.MAX_POLES) for order in noise)
    return p, q

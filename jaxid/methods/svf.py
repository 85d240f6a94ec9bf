"""Methods with a fixed state-variable filter 1/L, L = (s + cutoff)ⁿ.

Filtering F y = Σ B u by 1/L gives a linear regression in the coefficients,

    sⁿ/L y = Σ bₖ sᵏ/L u - Σ aₖ sᵏ/L y.

Least squares on it is biased by the noise in y. Instrumental variables put a model's simulated
output in y's place on the left of the normal equations, which removes the bias.
"""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxid._runtime.compilation import compiled
from jaxid.data.record import Data, experiments_of
from jaxid.estimation.finish import Estimate, assemble
from jaxid.estimation.transfer.instruments import conclude_instrumented, solve_instrumented
from jaxid.estimation.transfer.problem import Problem
from jaxid.estimation.transfer.request import Request
from jaxid.estimation.transfer.sensitivities import (
    Linearisation,
    bridged,
    filtered_inputs,
    filtered_output,
    linearise,
)
from jaxid.estimation.transfer.structure import Delays, Orders, read_cutoff
from jaxid.fit.result import Fit, warn_if_failed
from jaxid.numerics.polynomials import from_roots, stabilise
from jaxid.numerics.trees import batched

_IV_STEPS = 4


def lssvf(
    data: Data | Sequence[Data],
    poles: Orders,
    zeros: Orders = 0,
    *,
    cutoff: ArrayLike,
    delay: Delays = 0.0,
) -> Fit:
    """Least squares on signals filtered by 1/(s + cutoff)ⁿ. Noise biases it.

    The channels of an output share one denominator, and the plant starts from rest. The
    covariance includes the bias, measured as the distance to `ivsvf`'s estimate.

    Args:
        data: One experiment, or a list of them.
        poles: As in `srivc`, but equal for the inputs of an output.
        zeros: As in `srivc`.
        cutoff: The filter's cutoff in radians per unit of time; best near the plant's bandwidth.
        delay: Known dead time, shaped like `poles`.
    """
    return _fit("lssvf", data, poles, zeros, cutoff, delay)


def ivsvf(
    data: Data | Sequence[Data],
    poles: Orders,
    zeros: Orders = 0,
    *,
    cutoff: ArrayLike,
    delay: Delays = 0.0,
) -> Fit:
    """Instrumental variables on signals filtered by 1/(s + cutoff)ⁿ. Arguments as in `lssvf`."""
    return _fit("ivsvf", data, poles, zeros, cutoff, delay)


def ivgpmf(
    data: Data | Sequence[Data],
    poles: Orders,
    zeros: Orders = 0,
    *,
    cutoff: ArrayLike,
    delay: Delays = 0.0,
) -> Fit:
    """`ivsvf` with the Poisson moment filter 1/(s + cutoff)ⁿ⁺¹, which also smooths sⁿ y."""
    return _fit("ivgpmf", data, poles, zeros, cutoff, delay)


def _fit(
    method: str,
    data: Data | Sequence[Data],
    poles: Orders,
    zeros: Orders,
    cutoff: ArrayLike,
    delay: Delays,
) -> Fit:
    cutoff = read_cutoff(cutoff, experiments_of(data))
    request = Request.read(data, poles, zeros, delay=delay, cutoff=cutoff, common_denominator=True)
    request.require_known_delays(method)
    return warn_if_failed(_svf(request, method))


@compiled
def _svf(request: Request, method: str) -> Fit:
    estimates = request.map_outputs(lambda problem, _: _estimate(problem, request, method))
    return assemble(
        method, request.records, request.structure, request.layout, estimates, request.delay
    )


def _estimate(problem: Problem, request: Request, method: str) -> Estimate:
    layout, extra = problem.layout, int(method == "ivgpmf")
    order = problem.slots.order.max() + extra
    root = (-request.cutoff * problem.units.time).astype(problem.y.dtype)  # type: ignore[operator]
    filter_den = from_roots(jnp.full(layout.n + extra, root), order)
    inputs = filtered_inputs(problem, filter_den, order, layout.width, problem.delay)
    holds_den = problem.free[layout.index.den][..., None]

    def derivatives(signal: Array) -> Float[Array, "n+1 rows"]:
        return (
            problem.observed
            * filtered_output(problem, filter_den, order, bridged(problem, signal))[extra:]
        )

    def regressors(output: Float[Array, "n+1 rows"]) -> Float[Array, "P rows"]:
        both = jnp.concatenate([problem.observed * inputs, -output[1:] * holds_den], axis=1)
        return both.reshape(layout.size, -1)

    def equation_error(theta: Array, e: Array) -> Array:
        """F/L e. Formed from the exact simulation error, it carries no error of interpolation."""
        return jnp.append(1, layout.split(theta).den[jnp.argmax(problem.present)]) @ derivatives(e)

    def stable(theta: Array) -> Array:
        parts = layout.split(theta)
        return parts._replace(den=batched(stabilise, parts.den, problem.slots.order)).flat()

    measured = derivatives(problem.y)
    phi = regressors(measured)
    least_squares = solve_instrumented(problem, phi, phi, phi @ measured[0])

    def instruments(at: Linearisation) -> Float[Array, "P rows"]:
        return regressors(derivatives(problem.y - at.residuals))

    def iv_step(_: int, theta: Array) -> Array:
        at = linearise(problem, stable(theta))
        theta, psi = at.equations.theta, instruments(at)
        return theta + solve_instrumented(
            problem, psi, phi, psi @ equation_error(theta, at.residuals)
        )

    theta = lax.fori_loop(0, _IV_STEPS, iv_step, least_squares)
    at = linearise(problem, theta)
    return conclude_instrumented(
        problem,
        at,
        instruments(at),
        lambda e: equation_error(theta, e),
        code=jnp.int32(0),
        steps=jnp.int32(1 if method == "lssvf" else 1 + _IV_STEPS),
        covariance="auto",
        joint=request.joint,
        reported=linearise(problem, least_squares) if method == "lssvf" else None,
    )

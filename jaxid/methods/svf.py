"""Methods with a fixed state-variable filter 1/L, L = (s + cutoff)ⁿ.

Filtering F y = Σ B u by 1/L gives a linear regression in the coefficients,

    sⁿ/L y = Σ bₖ sᵏ/L u - Σ aₖ sᵏ/L y.

Least squares on it is biased by the noise in y. Instrumental variables put a model's simulated
output in y's place on the left of the normal equations, which removes the bias.
"""

from collections.abc import Sequence
from functools import partial

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from jaxid._checks import DataError
from jaxid.data.record import Data, experiments_of
from jaxid.estimation.covariance import CovarianceKind
from jaxid.estimation.finish import Estimate, hand_over
from jaxid.estimation.options import in_open_loop, read_cutoff
from jaxid.estimation.residual import Linearisation
from jaxid.estimation.transfer.instruments import instrumented_estimate, solve_instrumented
from jaxid.estimation.transfer.prefilters import filtered_inputs, filtered_output
from jaxid.estimation.transfer.problem import Problem
from jaxid.estimation.transfer.programs import Method, fit_of
from jaxid.estimation.transfer.request import Form, Request
from jaxid.estimation.transfer.sensitivities import bridged, linearise
from jaxid.estimation.transfer.structure import Delays, Orders
from jaxid.fit.result import Fit
from jaxid.fit.setup import Setup
from jaxid.numerics.device import placed
from jaxid.numerics.polynomials import from_roots

_IV_STEPS = 4


@placed
def lssvf(
    data: Data | Sequence[Data],
    poles: Orders,
    zeros: Orders = 0,
    *,
    cutoff: ArrayLike,
    delay: Delays = 0.0,
    covariance: CovarianceKind = "auto",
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
        covariance: As in `srivc`.
    """
    return _fit("lssvf", data, poles, zeros, cutoff, delay, covariance)


@placed
def ivsvf(
    data: Data | Sequence[Data],
    poles: Orders,
    zeros: Orders = 0,
    *,
    cutoff: ArrayLike,
    delay: Delays = 0.0,
    covariance: CovarianceKind = "auto",
) -> Fit:
    """Instrumental variables on signals filtered by 1/(s + cutoff)ⁿ. Arguments as in `lssvf`."""
    return _fit("ivsvf", data, poles, zeros, cutoff, delay, covariance)


@placed
def ivgpmf(
    data: Data | Sequence[Data],
    poles: Orders,
    zeros: Orders = 0,
    *,
    cutoff: ArrayLike,
    delay: Delays = 0.0,
    covariance: CovarianceKind = "auto",
) -> Fit:
    """`ivsvf` with the Poisson moment filter 1/(s + cutoff)ⁿ⁺¹, which also smooths sⁿ y."""
    return _fit("ivgpmf", data, poles, zeros, cutoff, delay, covariance)


def _fit(
    method: str,
    data: Data | Sequence[Data],
    poles: Orders,
    zeros: Orders,
    cutoff: ArrayLike,
    delay: Delays,
    covariance: CovarianceKind,
) -> Fit:
    records = in_open_loop(method, experiments_of(data))
    cutoff = read_cutoff(cutoff, records)
    form, setup = Form(poles, zeros, delay=delay), Setup(common_denominator=True)
    request = Request.read(records, form, setup, covariance=covariance)
    if request.structure.has_free_delay:
        raise DataError(f'{method} needs a known delay. srivc takes delay="estimate".')
    return hand_over(fit_of(request, _FixedFilter(method, cutoff)), records)


class _FixedFilter(Method):
    name: str  # type: ignore[misc]
    cutoff: Float[Array, ""]

    def estimate(self, problem: Problem, output: Int[Array, ""]) -> tuple[Estimate, dict]:
        return _estimate(problem, self.cutoff, self.name), {}


def _estimate(problem: Problem, cutoff: Array, method: str) -> Estimate:
    layout, residual, extra = problem.layout, problem.residual, int(method == "ivgpmf")
    order = problem.order.max() + extra
    root = (-cutoff * problem.experiments.units.time).astype(problem.dtype)
    filter_den = from_roots(jnp.full(layout.n + extra, root), order)
    inputs = filtered_inputs(problem, filter_den, order, layout.width, problem.delay)
    holds_den = problem.parameters.free[layout.index.den][..., None]

    def derivatives(signal: Array) -> Float[Array, "n+1 rows"]:
        return (
            residual.observed
            * filtered_output(problem, filter_den, order, bridged(problem, signal))[extra:]
        )

    def regressors(output: Float[Array, "n+1 rows"]) -> Float[Array, "P rows"]:
        both = jnp.concatenate([residual.observed * inputs, -output[1:] * holds_den], axis=1)
        return both.reshape(layout.size, -1)

    def equation_error(theta: Array, e: Array) -> Array:
        """F/L e. Formed from the exact simulation error, it carries no error of interpolation."""
        return jnp.append(1, layout.split(theta).den[jnp.argmax(problem.present)]) @ derivatives(e)

    measured = derivatives(residual.y)
    phi = regressors(measured)
    least_squares = solve_instrumented(problem, phi, phi, phi @ measured[0])

    def instruments(at: Linearisation) -> Float[Array, "P rows"]:
        return regressors(derivatives(at.simulated))

    def iv_step(_: int, theta: Array) -> Array:
        theta = problem.stabilised(theta)
        at = linearise(problem, theta)
        psi = instruments(at)
        return theta + solve_instrumented(problem, psi, phi, psi @ equation_error(theta, at.errors))

    theta = lax.fori_loop(0, _IV_STEPS, iv_step, least_squares)
    at, prefilter = linearise(problem, theta), partial(equation_error, theta)
    reported, steps = (least_squares, 1) if method == "lssvf" else (theta, 1 + _IV_STEPS)
    found = instrumented_estimate(
        problem, reported, at, instruments(at), prefilter, jnp.int32(0), jnp.int32(steps)
    )
    if method != "lssvf":
        return found
    # Least squares has about the scatter of IV, and a bias that is its distance from IV.
    own = linearise(problem, reported)
    at = found.at._replace(simulated=own.simulated, cost=own.cost)
    return found._replace(at=at, bias=reported - theta)

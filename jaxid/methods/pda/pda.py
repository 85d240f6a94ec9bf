"""Sparse principal differential analysis (Varanasi and Jampana, 2016).

A spline x and the coefficients θ of A x = B u minimise H = |y - x|² + λ ∫ (A x - B u)² dt
together, with few nonzero θ. `smoothing` is the spline's step, `search` θ's.
"""

from collections.abc import Sequence
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike

from jaxid import _checks as checks
from jaxid._checks import DataError
from jaxid.data.record import Data, experiments_of, samples_of
from jaxid.estimation.covariance import CovarianceKind, read_covariance
from jaxid.estimation.experiments import Experiments
from jaxid.estimation.finish import Estimate, Result, estimator, finish, hand_over
from jaxid.estimation.fixed_point import frozen, without_derivative
from jaxid.estimation.options import in_open_loop
from jaxid.estimation.parameters import Parameters
from jaxid.fit.result import Fit, only_params
from jaxid.fit.status import worst
from jaxid.methods.pda.optimum import Optimum, optimum
from jaxid.methods.pda.search import Iterate, choose, polynomials, refine, shrink, simulate
from jaxid.methods.pda.smoothing import Curves, fewest_poles, profile
from jaxid.models.parameters import channel_parameters
from jaxid.models.transfer import TransferFunction
from jaxid.numerics.device import placed
from jaxid.numerics.least_squares import invert_gram
from jaxid.numerics.polynomials import is_hurwitz
from jaxid.numerics.trees import replace, take

_TRANSIENT = 0.5  # of the output's variance, which a response to a constant input must explain


@placed
def pda(
    data: Data | Sequence[Data],
    max_poles: int,
    zeros: int = 0,
    *,
    sparsity: int | None = None,
    method: Literal["greedy", "bpdn"] = "greedy",
    slack: ArrayLike | None = None,
    penalty: ArrayLike | str | None = None,
    knots: int | None = None,
    degree: int | None = None,
    update: Literal["joint", "alternate"] = "joint",
    covariance: CovarianceKind = "auto",
    tol: float = 1e-4,
    max_steps: int = 100,
) -> Fit:
    """Find a transfer function and its order together, whatever the initial state.

    The fit also has `order`; `smoothed`, the spline at the sample times, (N,); `derivatives`,
    whose column k is its k-th derivative, (N, max_poles + 1); and the `penalty` and `knots` used.
    Under `jit` and `vmap` the denominator keeps `max_poles` + 1 entries, with leading zeros.

    Args:
        data: One experiment with one input and one output, on any clock, or a list of them.
        max_poles: The highest order to consider.
        zeros: The number of zeros.
        sparsity: The most nonzero coefficients: those of the denominator, its leading one
            included, plus `zeros`. The data choose how many are used.
        method: `"greedy"` is Greedy Sparse, and `"bpdn"` the l1 method that the paper compares.
        slack: For `"bpdn"`, how far the equation error may rise above its least, as a fraction
            of the input's size. By default it is chosen from the data.
        penalty: λ for signals of unit size, or `"paper"` for twice their noise variance. By
            default it is chosen from the data.
        knots: The number of evenly spaced knots; by default enough for the signals' bandwidth.
        degree: The spline's degree, above `max_poles`; by default `max_poles` + 3, and at least 7.
        update: `"joint"` moves the spline and the coefficients together. `"alternate"` takes
            them in turn, as the paper does, which creeps.
        covariance: As in `srivc`.
        tol: Stop once a step would change the scaled coefficients by this fraction.
        max_steps: The most steps.
    """
    records = in_open_loop("pda", experiments_of(data))
    checks.one_of("method", method, ("greedy", "bpdn"))
    checks.one_of("update", update, ("joint", "alternate"))
    poles = checks.whole_number("max_poles", max_poles, 1, checks.MAX_POLES)
    zeros = checks.whole_number("zeros", zeros)
    degree = (
        max(poles + 3, 7)
        if degree is None
        else checks.whole_number("degree", degree, poles + 1, 30)
    )
    knots = None if knots is None else checks.whole_number("knots", knots, 2)
    _check_problem(records, poles, zeros, degree, knots)
    unused = {"bpdn": ("sparsity", sparsity), "greedy": ("slack", slack)}[method]
    if unused[1] is not None:
        raise DataError(f"{unused[0]} has no meaning for method={method!r}. Leave it out.")
    if isinstance(penalty, str):
        checks.one_of("penalty, if not a number,", penalty, ("paper",))
    elif penalty is not None:
        penalty = checks.positive("penalty", penalty)
    most = poles + 1
    if sparsity is not None:
        most = min(checks.whole_number("sparsity", sparsity, zeros + 1) - zeros, most)
    max_steps = checks.whole_number("max_steps", max_steps, 1)
    fit = _pda(
        Experiments.of(records),
        (poles, fewest_poles(records, zeros), zeros, degree),
        None if knots is None else checks.as_jax(knots, np.int32),
        checks.as_jax(most, np.int32),
        penalty,
        None if slack is None else checks.positive("slack", slack),
        (checks.positive("tol", tol), checks.as_jax(max_steps, np.int32)),
        method == "bpdn",
        update == "alternate",
        read_covariance(covariance),
    )
    return hand_over(_trimmed(fit, records, zeros), records)


def _check_problem(
    records: Sequence[Data], poles: int, zeros: int, degree: int, knots: int | None
) -> None:
    if (len(records[0].input_names), len(records[0].output_names)) != (1, 1):
        raise DataError(
            "pda fits one input and one output. Choose them with data.select, or use select_order."
        )
    if zeros > poles:
        raise DataError(f"There are more zeros ({zeros}) than max_poles ({poles}). Lower zeros.")
    if poles < fewest_poles(records, zeros):
        raise DataError(
            'With as many zeros as poles and hold="zoh" the output jumps, which a spline cannot. '
            "Raise max_poles, or use srivc."
        )
    needed = (knots or degree + 2) + degree + poles + zeros
    for record in records:
        samples = samples_of(record, 0)
        if samples < needed:
            raise DataError(
                f"Too few samples for the spline: degree {degree} with max_poles {poles} needs "
                f"{needed}, and output {record.output_names[0]!r} has {samples}. Use a longer "
                "record, or lower max_poles, degree or knots."
            )


@estimator
def _pda(
    experiments: Experiments,
    shape: tuple[int, int, int, int],
    knots: Array | None,
    sparsity: Array,
    penalty: Array | str | None,
    slack: Array | None,
    stopping: tuple[Array, Array],
    l1: bool,
    alternate: bool,
    covariance: CovarianceKind,
) -> Fit:
    if l1 or alternate:
        experiments, penalty, slack = without_derivative(
            (experiments, penalty, slack),
            'pda has no derivative with method="bpdn" or update="alternate", which do not end at '
            "an optimum of its cost. Leave those options out.",
        )
    curves = Curves.of(experiments, *shape, knots)
    known, tol = frozen(curves), jnp.maximum(stopping[0], jnp.finfo(curves.speed.dtype).eps ** 0.5)
    chosen = choose(known, sparsity, frozen(penalty), l1, alternate)
    found = refine(known, chosen, frozen(tol), stopping[1], alternate, penalty is None)
    if l1:
        theta = shrink(known, found, chosen.limits, slack)
        found = found._replace(
            theta=theta, at=profile(known, theta, found.penalty, found.at.spline)
        )
    at = optimum((experiments, *shape, knots), penalty, found, chosen.limits)
    n, m, units = curves.poles, curves.zeros, curves.experiments.units
    order = polynomials(curves, at.theta)[2]

    def to_result(theta: Array) -> Result:
        """`num` and `den`, divided by the coefficient of the order found."""
        factors = curves.speed ** (order - jnp.arange(n + 1)).astype(theta.dtype) / theta[order]
        num = theta[n + 1 :] * factors[: m + 1] * units.y_size / units.u_size
        den = (theta[: n + 1] * factors).at[order].set(1)
        return Result(TransferFunction(num[::-1], den[::-1]))

    derivatives = lax.map(lambda k: curves.at_samples(at.spline, k), jnp.arange(n + 1))
    sizes = units.y_size * curves.speed ** jnp.arange(n + 1, dtype=curves.speed.dtype)
    return finish(
        "pda",
        curves.experiments,
        Parameters.of(channel_parameters(n, m, 0, 0, tagged=False)),
        _estimate(curves, found, at),
        to_result,
        covariance=covariance,
        initial="estimate",
        details={
            "order": order,
            "derivatives": jnp.moveaxis(derivatives, 0, -1) * sizes,
            "penalty": at.penalty,
            "knots": curves.knotted.intervals.max() + 1,
        },
    )


def _estimate(curves: Curves, found: Iterate, end: Optimum) -> Estimate:
    """The noise reaches θ through the spline, and H's curvature stands for the Gram matrix."""
    theta, residual, u = end.theta, curves.residual, curves.experiments.u
    z = jnp.moveaxis(curves.at_samples(end.sensitivity), 1, 0).reshape(len(theta), -1)
    at, free = residual.linearise(simulate(curves, theta)), end.limits.free(theta)
    used = free.any(0).sum(dtype=theta.dtype)  # and about as many initial states
    at = at._replace(
        gram=end.curvature,
        instruments=z * residual.observed,
        variance=at.variance * (residual.count - used) / (residual.count - 2 * used),
    )
    determined = (invert_gram(free.T @ at.gram @ free)[1] | ~free.any(0)).all() & (used > 0)
    transient = determined & (residual.unexplained(at.simulated) < _TRANSIENT)
    severity = worst(
        max_steps=~found.settled,
        unstable=~is_hurwitz(*polynomials(curves, theta)[1:]),
        undetermined=~determined,
        not_finite=~jnp.isfinite(found.at.cost),
        unexciting_input=(u == u[0, 0]).all() & ~transient,
    )
    return Estimate(theta, jax.tree.map(lambda x: x[None], at), free, severity, found.steps)


def _trimmed(fit: Fit, records: Sequence[Data], zeros: int) -> Fit:
    """The fit without the padding of its samples and, if the order is known, of its poles."""
    rows = np.arange(fit.derivatives.shape[1]) < np.array([len(r) for r in records])[:, None]
    derivatives = take(fit.derivatives, np.nonzero(rows))
    samples = {"derivatives": derivatives, "smoothed": take(derivatives, np.s_[:, 0])}
    fit = replace(fit, details=fit.details | samples)
    if not fit._is_known():
        return fit
    order, count = int(fit.order), len(fit.params)
    model = replace(fit.model, den=take(fit.model.den, slice(-order - 1, None)))
    return only_params(replace(fit, model=model), [*range(zeros + 1), *range(count - order, count)])

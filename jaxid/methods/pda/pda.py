"""Sparse principal differential analysis (Varanasi and Jampana, 2016).

A spline x and the coefficients θ of A x = B u minimise H = |y - x|² + λ ∫ (A x - B u)² dt
together, with few nonzero θ. `principal.smoothing` is the spline's step, `principal.search` θ's.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxid import _checks as checks
from jaxid._checks import DataError
from jaxid._runtime.compilation import compiled
from jaxid.data.record import Data, experiments_of
from jaxid.estimation.covariance import Spread, spread
from jaxid.estimation.excitation import input_faults
from jaxid.estimation.experiments import Batch
from jaxid.fit.result import Fit, Misfit, make_fit, warn_if_failed
from jaxid.fit.status import worst
from jaxid.methods.pda.coefficients import Limits
from jaxid.methods.pda.search import (
    Iterate,
    choose,
    polynomials,
    refine,
    shrink,
    simulation_errors,
)
from jaxid.methods.pda.smoothing import Curves, fewest_poles, profile
from jaxid.models.parameters import channel_names
from jaxid.models.transfer import TransferFunction
from jaxid.numerics.least_squares import invert_gram
from jaxid.numerics.polynomials import is_hurwitz
from jaxid.numerics.trees import replace


def pda(
    data: Data | Sequence[Data],
    max_poles: int,
    zeros: int = 0,
    *,
    sparsity: int | None = None,
    method: str = "greedy",
    slack: ArrayLike | None = None,
    penalty: ArrayLike | str | None = None,
    knots: int | None = None,
    degree: int | None = None,
    update: str = "joint",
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
        tol: Stop once a step would change the scaled coefficients by this fraction.
        max_steps: The most steps.
    """
    records = experiments_of(data)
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
        records,
        (poles, zeros, degree, None if knots is None else checks.as_jax(knots, np.int32)),
        checks.as_jax(most, np.int32),
        penalty,
        None if slack is None else checks.positive("slack", slack),
        (checks.positive("tol", tol), checks.as_jax(max_steps, np.int32)),
        method == "bpdn",
        update == "alternate",
    )
    return warn_if_failed(fit if checks.is_traced(fit) else _trimmed(fit, zeros))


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
        samples = len(record) if checks.is_traced(record.y) else (~np.isnan(record.y)).sum()
        if samples < needed:
            raise DataError(
                f"Too few samples for the spline: degree {degree} with max_poles {poles} needs "
                f"{needed}, and output {record.output_names[0]!r} has {samples}. Use a longer "
                "record, or lower max_poles, degree or knots."
            )


@compiled
def _pda(
    records: Sequence[Data],
    shape: tuple[int, int, int, Array | None],
    sparsity: Array,
    penalty: Array | str | None,
    slack: Array | None,
    stopping: tuple[Array, Array],
    l1: bool,
    alternate: bool,
) -> Fit:
    curves = Curves.of(records, *shape)
    tol = jnp.maximum(stopping[0], jnp.finfo(curves.speed.dtype).eps ** 0.5)
    chosen = choose(curves, sparsity, penalty, l1, alternate)
    found = refine(curves, chosen, tol, stopping[1], alternate, penalty is None)
    if l1:
        theta = shrink(curves, found, chosen.limits, slack)
        found = found._replace(
            theta=theta, at=profile(curves, theta, found.penalty, found.at.spline)
        )
    return _conclude(records, curves, found, chosen.limits)


def _conclude(records: Sequence[Data], curves: Curves, found: Iterate, limits: Limits) -> Fit:
    batch, n, m = Batch.of(records), curves.poles, curves.zeros
    _, scaled_den, order = polynomials(curves, found.theta)

    def in_user_units(theta: Array) -> Array:
        """`num` and `den`, divided by the coefficient of the order found."""
        factors = curves.speed ** (order - jnp.arange(n + 1)).astype(theta.dtype) / theta[order]
        num = theta[n + 1 :] * factors[: m + 1] * curves.y_size / curves.u_size
        return jnp.concatenate([num[::-1], (theta[: n + 1] * factors).at[order].set(1)[::-1]])

    num, den = jnp.split(in_user_units(found.theta), [m + 1])
    jacobian = jnp.delete(jax.jacfwd(in_user_units)(found.theta), m + 1, axis=0)
    free = limits.directions(found.theta) * jnp.append(found.theta[: n + 1] != 0, jnp.ones(m, bool))
    errors = simulation_errors(curves, found.theta).ravel()
    scatter, determined = _scatter(curves, found, free, errors)
    misfit = Misfit.of(batch.y.reshape(-1, 1), curves.y_size * errors[:, None])
    # A constant input informs only through a transient in the output.
    transient = determined & (misfit.unexplained < 0.5)
    code = worst(
        max_steps=~found.settled,
        unstable=~is_hurwitz(scaled_den, order),
        undetermined=~determined,
        not_finite=~jnp.isfinite(found.at.cost),
        unexciting_input=(batch.u == batch.u[0, 0]).all() & ~transient,
    )
    faults = input_faults(batch.u.swapaxes(1, 2), batch.lengths, jnp.array([n + 1 + m]))
    derivatives = lax.map(lambda k: curves.at_samples(found.at.spline, k), jnp.arange(n + 1))
    units = curves.y_size * curves.speed ** jnp.arange(n + 1, dtype=num.dtype)
    derivatives = derivatives.reshape(n + 1, -1).T[batch.inside().ravel()] * units
    return make_fit(
        "pda",
        records[0],
        TransferFunction(num, den),
        params=jnp.concatenate([num, den[1:]]),
        names=channel_names(n, m, None)[:-1],
        cov=jacobian @ free @ scatter.cov @ (jacobian @ free).T,
        code=jnp.maximum(code, faults),
        steps=found.steps,
        misfit=misfit,
        robust=scatter.robust,
        free=free.any(0).sum(dtype=num.dtype),
        details={
            "order": order,
            "smoothed": derivatives[:, 0],
            "derivatives": derivatives,
            "penalty": found.penalty,
            "knots": curves.experiments.intervals.max() + 1,
        },
    )


def _scatter(
    curves: Curves, found: Iterate, free: Float[Array, "p q"], errors: Float[Array, "rows"]
) -> tuple[Spread, Array]:
    """The covariance of θ's moves along `free`, and whether the data determine them."""
    support, observed = free.any(0), ~jnp.isnan(curves.experiments.y).ravel()
    reduced = found.at.system[:, :-1] @ free
    inverse, independent = invert_gram(reduced.T @ reduced)
    columns = jnp.moveaxis(curves.at_samples(found.at.sensitivity @ free), 1, 0).reshape(
        len(support), -1
    )
    columns, errors = columns * observed, jnp.where(observed, errors, 0)
    variance = errors @ errors / (observed.sum() - 2 * support.sum()).astype(errors.dtype)
    scatter = spread(
        inverse, columns, columns @ columns.T, errors, observed, variance, "auto", False
    )
    return scatter, (independent | ~support).all() & support.any()


def _trimmed(fit: Fit, zeros: int) -> Fit:
    """The fit without the padding above its order."""
    order, params = int(fit.order), np.asarray(fit.params)
    kept = np.r_[: zeros + 1, len(params) - order : len(params)]
    den: Any = np.asarray(fit.model.den)[-order - 1 :]
    return replace(
        fit,
        model=replace(fit.model, den=jnp.asarray(den)),
        params=jnp.asarray(params[kept]),
        cov=jnp.asarray(np.asarray(fit.cov)[np.ix_(kept, kept)]),
        param_names=tuple(fit.param_names[k] for k in kept),
    )

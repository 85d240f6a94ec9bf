"""Identification with finite-horizon integration filters (Kozłowski and Kowalczuk, sections 2-4).

`equation` states the regression, `regression` solves it, and `horizon` chooses the filter.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, ArrayLike, Float

from jaxid import _checks as checks
from jaxid._checks import DataError
from jaxid.data.record import Data, experiments_of
from jaxid.estimation.covariance import Covariance, CovarianceKind, read_covariance
from jaxid.estimation.experiments import Experiments
from jaxid.estimation.finish import Estimate, Result, estimator, finish, hand_over
from jaxid.estimation.fixed_point import frozen
from jaxid.estimation.options import in_open_loop, require_uniform
from jaxid.estimation.residual import Residual
from jaxid.estimation.transfer.structure import Orders, Structure, read_structure
from jaxid.fit.result import Fit
from jaxid.fit.setup import Setup
from jaxid.fit.status import worst
from jaxid.methods.sagara.covariance import score_and_slope
from jaxid.methods.sagara.equation import Equation, Method, Rule, read_forgetting, read_horizon
from jaxid.methods.sagara.horizon import choose_horizon
from jaxid.methods.sagara.regression import differentiable, scaled, simulate, solve
from jaxid.models.transfer import from_table
from jaxid.numerics.device import placed
from jaxid.numerics.least_squares import root
from jaxid.numerics.polynomials import is_hurwitz
from jaxid.numerics.trees import replace, row
from jaxid.numerics.whiteness import autocorrelation, is_coloured

_BIASED = 'The standard errors leave out the bias from noise, which "iv" and "ivabs" avoid.'


@placed
def sagara(
    data: Data | Sequence[Data],
    poles: Orders,
    zeros: Orders = 0,
    *,
    method: Method = "iv",
    horizon: int | Sequence[int] | None = None,
    rule: Rule = "spline",
    offset: bool = False,
    forgetting: ArrayLike = 1.0,
    common_denominator: bool = False,
    covariance: CovarianceKind = "robust",
    tol: float = 1e-6,
    max_steps: int = 200,
) -> Fit:
    """Fit transfer functions to finite-horizon integrals of the data, whatever the initial state.

    Args:
        data: One uniformly sampled experiment, or a list of them on one plant.
        poles: The number of poles: one number, one for each input, or a table [output][input].
            None is an absent channel.
        zeros: The number of zeros, shaped like `poles`.
        method: `"ls"` is least squares, which noise biases, and `"iv"` instrumental variables.
            `"la"` and `"ivabs"` are the same on absolute errors, to withstand outliers.
        horizon: The length of each integration in samples, one for all outputs or one each. By
            default it is chosen from the data; `fit.horizon` gives it.
        rule: How samples are integrated: `"spline"` or `"trapezoidal"`.
        offset: Whether to estimate a constant on each output.
        forgetting: A sample that is k steps older than the last has the weight `forgetting**k`.
        common_denominator: Must be True for an output with several inputs, since they share one.
        covariance: As in `srivc`, but `"robust"` by default.
        tol: Stop once a step changes the fitted equation by this fraction of its size.
        max_steps: The most steps.
    """
    records = in_open_loop("sagara", experiments_of(data))
    require_uniform(records, "Sagara filters need a fixed step")
    structure, _ = read_structure(
        records, poles, zeros, offset=offset, common_denominator=common_denominator
    )
    holds, lengths, ny = [r.hold for r in records], [len(r) for r in records], structure.shape[0]
    equations = tuple(Equation.read(structure, i, method, rule, holds) for i in range(ny))
    given: Any = horizon if checks.is_list(horizon) else [horizon] * ny
    if len(given) != ny:
        raise DataError(f"horizon must be one number, or one for each of the {ny} outputs.")
    horizons = [read_horizon(*pair, lengths) for pair in zip(given, equations, strict=True)]
    max_steps = checks.whole_number("max_steps", max_steps, 1)
    stopping = checks.positive("tol", tol), checks.as_jax(max_steps, np.int32)
    options = read_forgetting(forgetting), stopping, read_covariance(covariance)
    fit = _sagara(Experiments.of(records), structure, equations, horizons, *options)
    fit = fit if equations[0].instrumental else replace(fit, notes=(_BIASED,))
    return hand_over(fit, records, Setup(common_denominator=structure.common_denominator))


@estimator
def _sagara(
    experiments: Experiments,
    structure: Structure,
    equations: Sequence[Equation],
    horizons: Sequence[Array | None],
    forgetting: Array,
    stopping: tuple[Array, Array],
    covariance: CovarianceKind,
) -> Fit:
    experiments, (ny, nu) = scaled(experiments, structure.offset), structure.shape
    outputs, chosen, each = [experiments.output(i) for i in range(ny)], [], []
    needed = np.zeros((ny, nu), int)
    for i, (equation, own, given) in enumerate(zip(equations, outputs, horizons, strict=True)):
        chosen.append(choose_horizon(equation, own, forgetting) if given is None else given)
        each.append(_estimate(equation, own, chosen[i], forgetting, stopping, covariance))
        alone = len(equation.inputs) == 1  # else the inputs share the work on the denominator
        needed[i, list(equation.inputs)] = np.add(equation.zeros, 1 + equation.poles * alone)

    def to_result(theta: Array) -> Result:
        thetas = jnp.split(theta, np.cumsum([equation.size for equation in equations])[:-1])
        thetas = list(map(_in_user_units, equations, outputs, thetas, chosen))
        model = from_table([e.channels(t, nu) for e, t in zip(equations, thetas, strict=True)])
        return Result(model, jnp.stack([t[-1] for t in thetas]) if structure.offset else None)

    return finish(
        "sagara",
        experiments,
        structure.parameters(),
        _side_by_side(each),
        to_result,
        covariance=covariance,
        initial="estimate",
        details={"horizon": chosen[0] if ny == 1 else jnp.stack(chosen)},
        needed=needed,
    )


def _estimate(
    equation: Equation,
    experiments: Experiments,
    horizon: Array,
    forgetting: Array,
    stopping: tuple[Array, Array],
    covariance: CovarianceKind,
) -> Estimate:
    posed, p = (experiments, horizon, forgetting), equation.size
    found = differentiable(equation, *posed, solve(equation, *frozen((*posed, *stopping))))
    residual = row(Residual.of(experiments), 0)
    at = residual.linearise(simulate(equation, experiments, found.theta, horizon).ravel())
    robust = jnp.array(covariance == "robust")
    if covariance == "auto":
        robust = is_coloured(autocorrelation(at.errors, residual.observed), residual.count)
    score, slope = score_and_slope(equation, found, horizon, robust)
    instruments = (root(found.weights) * found.instruments).reshape(p, -1)
    u = experiments.u[..., list(equation.inputs)]
    severity = worst(
        max_steps=~found.settled,
        unstable=~is_hurwitz(found.theta[: equation.poles], equation.poles),
        undetermined=found.weights.sum() <= p + 1,
        unexciting_input=(u == u[0, 0]).all((0, 1)),
    )
    at, free = at._replace(gram=instruments @ instruments.T, cross=slope), jnp.eye(p, dtype=u.dtype)
    return Estimate(found.theta, at, free, severity, found.steps, score=Covariance(score, robust))


def _side_by_side(each: Sequence[Any]) -> Estimate:
    """The outputs' equations differ in size, so they make one θ and block-diagonal matrices."""

    def blocks(pick: Any) -> Array:
        return block_diag(*map(pick, each))

    rows = [
        (e.at._replace(gram=None, cross=None), e.severity, e.steps, e.score.robust) for e in each
    ]
    at, severity, steps, robust = jax.tree.map(lambda *leaves: jnp.stack(leaves), *rows)
    at = at._replace(gram=blocks(lambda e: e.at.gram), cross=blocks(lambda e: e.at.cross))
    theta, score = jnp.concatenate([e.theta for e in each]), blocks(lambda e: e.score.matrix)
    free = blocks(lambda e: e.directions)
    return Estimate(theta, at, free, severity, steps, score=Covariance(score, robust.any()))


def _in_user_units(
    equation: Equation, experiments: Experiments, theta: Float[Array, "p"], horizon: Array
) -> Float[Array, "p"]:
    units, inputs = experiments.units, np.array(equation.inputs)
    sizes = jnp.hstack([units.y_size, units.u_size[inputs], 1])[equation.signals]
    theta = theta * units.y_size / sizes
    if equation.offset:  # put back the levels that centring took out
        static = jnp.append(theta[equation.poles - 1], -equation.numerators(theta)[:, -1])
        theta = theta.at[-1].add(static @ jnp.append(units.y_origin, units.u_origin[inputs]))
    return equation.physical(theta, horizon.astype(theta.dtype) * units.time)

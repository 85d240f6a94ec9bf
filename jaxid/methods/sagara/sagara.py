"""Identification with finite-horizon integration filters (Kozłowski and Kowalczuk, sections 2-4).

`integral.equation` states the regression, `integral.regression` solves it, and `integral.horizon`
chooses the filter.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, ArrayLike, Float, Int

from jaxid import _checks as checks
from jaxid._checks import DataError
from jaxid._runtime.compilation import compiled
from jaxid.data.record import Data, experiments_of
from jaxid.estimation.excitation import input_faults
from jaxid.estimation.experiments import Batch
from jaxid.estimation.transfer.structure import Orders, Structure, read_structure, require_uniform
from jaxid.fit.result import Fit, Misfit, make_fit, warn_if_failed
from jaxid.fit.status import worst
from jaxid.methods.sagara.covariance import covariance
from jaxid.methods.sagara.equation import Equation, read_forgetting, read_horizon
from jaxid.methods.sagara.horizon import choose_horizon
from jaxid.methods.sagara.regression import Signals, simulate, solve
from jaxid.models.transfer import TransferFunction, from_table
from jaxid.numerics.least_squares import invert_gram
from jaxid.numerics.polynomials import is_hurwitz
from jaxid.numerics.trees import replace

_BIASED = 'The standard errors leave out the bias from noise, which "iv" and "ivabs" avoid.'


def sagara(
    data: Data | Sequence[Data],
    poles: Orders,
    zeros: Orders = 0,
    *,
    method: str = "iv",
    horizon: int | Sequence[int] | None = None,
    rule: str = "spline",
    offset: bool = False,
    forgetting: ArrayLike = 1.0,
    common_denominator: bool = False,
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
        tol: Stop once a step changes the fitted equation by this fraction of its size.
        max_steps: The most steps.
    """
    records = experiments_of(data)
    require_uniform(records, "Sagara filters need a fixed step")
    structure, _ = read_structure(
        records, poles, zeros, offset=offset, common_denominator=common_denominator
    )
    holds, lengths, ny = [r.hold for r in records], [len(r) for r in records], structure.shape[0]
    equations = tuple(Equation.read(structure, i, method, rule, holds) for i in range(ny))
    listed = isinstance(horizon, list | tuple) or getattr(horizon, "ndim", 0) > 0
    given: Any = horizon if listed else [horizon] * ny
    if len(given) != ny:
        raise DataError(f"horizon must be one number, or one for each of the {ny} outputs.")
    horizons = [read_horizon(*pair, lengths) for pair in zip(given, equations, strict=True)]
    max_steps = checks.whole_number("max_steps", max_steps, 1)
    stopping = checks.positive("tol", tol), checks.as_jax(max_steps, np.int32)
    forgetting = read_forgetting(forgetting)
    return warn_if_failed(_sagara(records, structure, equations, horizons, forgetting, stopping))


class _Estimate(NamedTuple):
    """One output's result in the user's units."""

    theta: Float[Array, "p"]
    cov: Float[Array, "p p"]
    misfit: Misfit
    code: Int[Array, ""]
    steps: Int[Array, ""]
    horizon: Int[Array, ""]


@compiled
def _sagara(
    records: Sequence[Data],
    structure: Structure,
    equations: Sequence[Equation],
    horizons: Sequence[Array | None],
    forgetting: Array,
    stopping: tuple[Array, Array],
) -> Fit:
    batch = Batch.of(records)
    estimates = [
        _estimate(equation, batch, i, horizons[i], forgetting, stopping)
        for i, equation in enumerate(equations)
    ]
    return _assemble(records[0], structure, equations, estimates)


def _estimate(
    equation: Equation,
    batch: Batch,
    i: int,
    horizon: Array | None,
    forgetting: Array,
    stopping: tuple[Array, Array],
) -> _Estimate:
    n, p, signals = equation.poles, equation.size, Signals.of(batch, i, equation)
    horizon = choose_horizon(equation, batch, i, forgetting) if horizon is None else horizon
    at = solve(equation, signals, horizon, forgetting, *stopping)

    def in_user_units(theta: Array) -> Array:
        sizes = jnp.append(signals.size, 1)[equation.signals]
        theta = theta * signals.size[0] / sizes
        if equation.offset:  # put back the levels that centring took out
            static = jnp.append(theta[n - 1], -equation.numerators(theta)[:, -1])
            theta = theta.at[-1].add(static @ signals.level)
        return equation.physical(theta, horizon.astype(theta.dtype) * batch.clock.step[0])

    jacobian = jax.jacfwd(in_user_units)(at.theta)
    residuals = signals.y - simulate(equation, signals, at.theta, horizon)
    misfit = Misfit.of(batch.y[..., i].ravel(), signals.size[0] * residuals.ravel())
    instruments = (jnp.sqrt(at.weights) * at.instruments).reshape(p, -1)
    u = batch.u[..., list(equation.inputs)].swapaxes(1, 2)
    code = worst(
        max_steps=~at.settled,
        unstable=~is_hurwitz(at.theta[:n], n),
        undetermined=~invert_gram(instruments @ instruments.T)[1].all()
        | (at.weights.sum() <= p + 1),
        not_finite=~jnp.isfinite(signals.size.sum() + signals.held.sum()),
        unexciting_input=(u == u[:1, :, :1]).all((0, 2)),
    )
    needed = jnp.array(equation.zeros) + 1 + n * (len(equation.inputs) == 1) + equation.offset
    return _Estimate(
        in_user_units(at.theta),
        jacobian @ covariance(equation, at, horizon) @ jacobian.T,
        misfit,
        jnp.maximum(code, input_faults(u, batch.lengths, needed)),
        at.steps,
        horizon,
    )


def _assemble(
    record: Data,
    structure: Structure,
    equations: Sequence[Equation],
    estimates: Sequence[_Estimate],
) -> Fit:
    (ny, nu), ends = structure.shape, np.cumsum([equation.size for equation in equations])
    rows: list[list[Any]] = [[None] * nu for _ in range(ny)]
    positions, names = [], []
    for i, (equation, estimate) in enumerate(zip(equations, estimates, strict=True)):
        den = jnp.append(1, estimate.theta[: equation.poles])
        for k, j in enumerate(equation.inputs):
            rows[i][j] = TransferFunction(estimate.theta[equation.signals == k + 1], den)
            names += structure.names(i, j)
        positions.append(ends[i] - equation.size + equation.positions())
    if structure.offset:
        positions.append(ends - 1)
        names += [f"offset[{i}]" for i in range(ny)]
    kept, theta = np.concatenate(positions), jnp.concatenate([e.theta for e in estimates])
    misfit, codes, steps, horizons = jax.tree.map(
        lambda *each: jnp.stack(each), *(e[2:] for e in estimates)
    )
    fit = make_fit(
        "sagara",
        record,
        from_table(rows),
        params=theta[kept],
        names=names,
        cov=block_diag(*(e.cov for e in estimates))[np.ix_(kept, kept)],
        code=codes.max(),
        steps=steps.max(),
        misfit=misfit,
        offset=theta[ends - 1] if structure.offset else None,
        robust=True,
        free=len(theta),
        details={"horizon": horizons[0] if ny == 1 else horizons},
    )
    return fit if equations[0].instrumental else replace(fit, notes=(_BIASED,))

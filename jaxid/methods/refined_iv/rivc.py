"""Refined IV with a noise model (Garnier et al., 2007, eq. 25).

y = Σ B(s)/F(s) u + C(q⁻¹)/D(q⁻¹) e. The step is SRIVC's on signals prefiltered by D/C, and moves
C and D too. It stands still at the optimum of the prediction error e.
"""

from collections.abc import Sequence
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxid import _checks as checks
from jaxid._checks import DataError
from jaxid.data.record import Data, experiments_of
from jaxid.estimation.covariance import CovarianceKind, invert
from jaxid.estimation.finish import Estimate, hand_over
from jaxid.estimation.fixed_point import frozen
from jaxid.estimation.noise import check_clock, has_gaps
from jaxid.estimation.options import as_held_by, check_samples
from jaxid.estimation.transfer.problem import Problem
from jaxid.estimation.transfer.programs import fit_of
from jaxid.estimation.transfer.request import Start
from jaxid.estimation.transfer.structure import Delays, Orders
from jaxid.fit.result import Fit
from jaxid.fit.setup import Bounds, Fixed
from jaxid.methods.refined_iv import closed_loop
from jaxid.methods.refined_iv.call import read_call
from jaxid.methods.refined_iv.iteration import Stopping
from jaxid.methods.refined_iv.noise_search import (
    adapting,
    in_use,
    search_with_noise,
    with_noise,
)
from jaxid.methods.refined_iv.optimum import Optimum, estimate_at, simulated_estimate
from jaxid.methods.refined_iv.starts import given_start
from jaxid.models.base import Initial
from jaxid.models.linear import LinearModel
from jaxid.models.noise import NoiseModel
from jaxid.numerics.least_squares import root
from jaxid.numerics.trees import replace, take

AUTO_ORDERS = ((0, 0), (1, 0), (0, 1), (1, 1), (2, 0), (2, 1), (3, 3), (2, 2))


def rivc(
    data: Data | Sequence[Data],
    poles: Orders,
    zeros: Orders = 0,
    *,
    noise: tuple[int, int] | Literal["auto"] | None = None,
    integrators: Orders | None = None,
    stable: bool | None = None,
    delay: Delays = None,
    max_delay: ArrayLike | None = None,
    offset: bool | None = None,
    initial: Initial | None = None,
    init: LinearModel | Fit | None = None,
    cutoff: ArrayLike | None = None,
    common_denominator: bool | None = None,
    fixed: Fixed | None = None,
    bounds: Bounds | None = None,
    covariance: CovarianceKind = "auto",
    tol: float = 1e-6,
    max_steps: int = 200,
) -> Fit:
    """Fit transfer functions together with an ARMA model of each output's noise.

    It minimises the prediction error, so it suits noise that is coloured or drifts, and data from
    a closed loop. Arguments that are not listed here are those of `srivc`.

    Args:
        data: One experiment, or a list of them with one sampling interval. The clock may jitter
            and skip samples. With a `reference` the noise model need not be right.
        poles: As in `srivc`.
        noise: (p, q), the autoregressive and moving-average orders, or `"auto"` to choose them
            up to (3, 3). By default (1, 1), or those of a fit in `init`. `fit.noise`
            is the estimated `NoiseModel`.
    """
    records, candidates = as_held_by(init, experiments_of(data)), _read_orders(noise, init)
    request, setup = read_call(
        records,
        poles,
        zeros,
        integrators,
        stable=stable,
        delay=delay,
        max_delay=max_delay,
        offset=offset,
        initial=initial,
        init=init,
        cutoff=cutoff,
        common_denominator=common_denominator,
        fixed=fixed,
        bounds=bounds,
        loss="squared",
        covariance=covariance,
        tol=tol,
        max_steps=max_steps,
    )
    check_clock(request.experiments)
    (p, q), structure = np.max(candidates, 0).tolist(), request.structure
    check_samples(
        records, [structure.count(i, len(records)) + p + q for i in range(structure.shape[0])]
    )
    # The noise model converges only linearly, so a fall of `tol` variances is small enough too.
    stopping = Stopping(request.tol, request.max_steps, request.tol)
    settings = stopping, candidates, has_gaps(request.experiments)
    fit = fit_of(replace(request, noise=(p, q)), "rivc", _estimate, settings)
    return hand_over(fit if len(candidates) == 1 else trimmed_noise(fit), records, setup)


def _estimate(problem: Problem, i: Array, given: Start, settings: tuple) -> tuple[Estimate, dict]:
    stopping, candidates, gaps = settings
    start, problem = given_start(problem, given, i), with_noise(problem, gaps)
    optimum, orders = search_with_noise(
        frozen(problem), stopping, frozen(start), np.array(candidates)
    )
    angles = problem.layout.split(optimum.theta).noise
    return conclude(adapting(problem, angles, in_use(problem, orders)), optimum, stopping)


def conclude(problem: Problem, optimum: Optimum, stopping: Stopping) -> tuple[Estimate, dict]:
    found = estimate_at(problem, optimum)
    details = {} if problem.residual.noise is None else {"noise": noise_model(problem, found)}
    if problem.experiments.reference is not None:
        found = closed_loop.refine(problem, found, stopping)
    return simulated_estimate(problem, found), details


def noise_model(problem: Problem, found: Estimate) -> NoiseModel:
    """With standard errors that allow for the plant's being unknown."""
    residual, slots = problem.residual_at(found.theta), problem.layout.index.noise
    noise, units = residual.noise, problem.experiments.units
    assert noise is not None

    def coefficients(angles: Float[Array, "p+q"]) -> Array:
        return jnp.concatenate(replace(noise, angles=angles).polynomials())

    variance = found.at.cost / (residual.count - problem.parameters.free.sum())
    cov = variance * invert(found.at.gram, None, found.directions, found.optional)[0]
    slope, (d, c) = jax.jacfwd(coefficients)(noise.angles), noise.polynomials()
    variances = (slope @ cov[np.ix_(slots, slots)] * slope).sum(1)
    stderr = root(jnp.fmax(variances, 0))
    factor = noise.whiten(*map(residual.by_experiment, (residual.y[None], residual.observed)))[1]
    return NoiseModel(
        num=jnp.append(1, c),
        den=jnp.append(1, d),
        variance=variance * (units.y_size[0] / factor) ** 2,
        num_stderr=jnp.append(0, stderr[len(d) :]),
        den_stderr=jnp.append(0, stderr[: len(d)]),
    )


def trimmed_noise(fit: Fit) -> Fit:
    """Without the zeros past the chosen orders, if those are known."""
    if checks.is_traced(noise := fit.noise):
        return fit
    for side in ("num", "den"):
        used = np.flatnonzero(np.atleast_2d(getattr(noise, side)).any(0))
        kept = np.s_[..., : used[-1] + 1]
        noise = replace(
            noise, **{name: take(getattr(noise, name), kept) for name in (side, f"{side}_stderr")}
        )
    return replace(fit, details=fit.details | {"noise": noise})


def _read_orders(noise: object, init: object) -> tuple[tuple[int, int], ...]:
    if noise is None:
        last = init.details.get("noise") if isinstance(init, Fit) else None
        noise = (1, 1) if last is None else (last.den.shape[-1] - 1, last.num.shape[-1] - 1)
    if isinstance(noise, str) and noise == "auto":
        return AUTO_ORDERS
    if not isinstance(noise, list | tuple) or len(noise) != 2:
        raise DataError(f'noise must be (p, q), the AR and MA orders, or "auto", not {noise!r}.')
    p, q = (checks.whole_number("noise", order, 0, checks.MAX_POLES) for order in noise)
    return ((p, q),)

"""Refined IV with a noise model (Garnier et al., 2007, eq. 25).

y = Σ B(s)/F(s) u + C(q⁻¹)/D(q⁻¹) e. The step is SRIVC's on signals prefiltered by D/C, and moves
C and D too. It stands still at the optimum of the prediction error e.
"""

from collections.abc import Sequence
from typing import ClassVar, Literal

import numpy as np
from jaxtyping import Array, ArrayLike, Int

from jaxid import _checks as checks
from jaxid._checks import DataError
from jaxid.data.record import Data, experiments_of
from jaxid.estimation.covariance import CovarianceKind
from jaxid.estimation.defaults import with_defaults_settled
from jaxid.estimation.descent import Stopping
from jaxid.estimation.experiments import check_clock, has_gaps
from jaxid.estimation.finish import Estimate, hand_over
from jaxid.estimation.fixed_point import frozen
from jaxid.estimation.options import as_held_by, check_samples, read_setup
from jaxid.estimation.transfer.problem import Problem
from jaxid.estimation.transfer.programs import Method, fit_of
from jaxid.estimation.transfer.request import Form, Request, Start
from jaxid.estimation.transfer.structure import Delays, Orders
from jaxid.fit.result import Fit
from jaxid.fit.setup import Bounds, Fixed
from jaxid.methods.refined_iv.conclusion import conclude
from jaxid.methods.refined_iv.noise_search import fitted_noise, search_with_noise, with_noise
from jaxid.methods.refined_iv.periods import (
    PeriodsArgument,
    found_with,
    with_periods,
    without_spare_periods,
)
from jaxid.methods.refined_iv.starts import given_start
from jaxid.models.base import Initial
from jaxid.models.linear import LinearModel
from jaxid.numerics.device import placed
from jaxid.numerics.trees import replace, take

AUTO_ORDERS = ((0, 0), (1, 0), (0, 1), (1, 1), (2, 0), (2, 1), (3, 3), (2, 2))


@placed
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
    periods: PeriodsArgument = None,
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
    setup, constraints = read_setup(
        init,
        loss="squared",
        common_denominator=common_denominator,
        fixed=fixed,
        bounds=bounds,
        stable=stable,
    )
    form = Form(poles, zeros, integrators, delay, max_delay, offset, initial, cutoff)
    p, q = np.max(candidates, 0).tolist()

    def fit_to(records: Sequence[Data], form: Form) -> Fit:
        request = Request.read(records, form, setup, constraints, init, covariance, tol, max_steps)
        request.check_only_plant_is_constrained()
        request, structure = with_periods(request, periods, init, records), request.structure
        check_clock(records)
        outputs = range(structure.shape[0])
        check_samples(records, [structure.count(i, len(records)) + p + q for i in outputs])

        # The noise model converges only linearly, so a fall of `tol` variances is small enough too.
        stopping = Stopping(request.tol, request.max_steps, negligible=request.tol)
        gaps = has_gaps(request.experiments)
        method = _RIVC(request.start, stopping, candidates, gaps, request.seeks_periods)
        fit = without_spare_periods(fit_of(replace(request, noise=(p, q)), method))
        return replace(fit, _setup=request.to_remember(setup))

    form = form.completed_by(init, records)
    fit = with_defaults_settled(fit_to, records, form, has_noise_model=True)
    fit = fit if len(candidates) == 1 else trimmed_noise(fit)
    return hand_over(fit, records, fit._setup, screened=True)


class _RIVC(Method):
    name: ClassVar[str] = "rivc"
    takes_spare_poles: ClassVar[bool] = True

    given: Start
    stopping: Stopping
    candidates: tuple[tuple[int, int], ...]
    gaps: bool | None
    seeks_periods: bool

    def estimate(self, problem: Problem, output: Int[Array, ""]) -> tuple[Estimate, dict]:
        start = frozen(given_start(problem, self.given, output))
        problem, optimum, orders = found_with(
            with_noise(problem, self.gaps),
            lambda problem: search_with_noise(problem, self.stopping, start, self.candidates),
            self.seeks_periods,
        )
        return conclude(fitted_noise(problem, optimum, orders), optimum, self.stopping)


def trimmed_noise(fit: Fit) -> Fit:
    """Without the zeros past the chosen orders, if those are known."""
    if not fit._is_known():
        return fit
    noise = fit.noise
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

"""The simplified refined instrumental-variable method (Garnier et al., 2007, section 3).

`srivc` checks the call. `fit_of` poses a problem for each output, and finishes the fit. Between
the two, `SRIVC.estimate` descends from one start after another. `step` holds the equations.
"""

from collections.abc import Sequence
from typing import Any, ClassVar, Literal

from jaxtyping import Array, ArrayLike, Int

from jaxid import _checks as checks
from jaxid._checks import DataError
from jaxid.data.frequency import FrequencyData
from jaxid.data.record import Data, experiments_of
from jaxid.estimation.covariance import CovarianceKind
from jaxid.estimation.defaults import with_defaults_settled
from jaxid.estimation.descent import Optimum, Stopping
from jaxid.estimation.finish import Estimate, hand_over
from jaxid.estimation.fixed_point import frozen
from jaxid.estimation.options import as_held_by, read_setup
from jaxid.estimation.transfer.problem import Problem
from jaxid.estimation.transfer.programs import Method, fit_of
from jaxid.estimation.transfer.request import Form, Request, Start
from jaxid.estimation.transfer.structure import Delays, Orders
from jaxid.fit.result import Fit
from jaxid.fit.setup import Bounds, Fixed, LossName
from jaxid.methods.frequency.fit import fit_response
from jaxid.methods.refined_iv.conclusion import conclude
from jaxid.methods.refined_iv.input_noise import WithInputNoise, read_input_noise
from jaxid.methods.refined_iv.periods import (
    PeriodsArgument,
    found_with,
    with_periods,
    without_spare_periods,
)
from jaxid.methods.refined_iv.search import search, usual_effort
from jaxid.methods.refined_iv.starts import given_start
from jaxid.methods.refined_iv.step import Backfitting, RefinedIV
from jaxid.models.base import Initial
from jaxid.models.linear import LinearModel
from jaxid.numerics.device import placed
from jaxid.numerics.trees import on_host, replace

_BACKFITTING = 10  # sweeps for each of `max_steps`


@placed
def srivc(
    data: Data | Sequence[Data] | FrequencyData,
    poles: Orders,
    zeros: Orders = 0,
    *,
    integrators: Orders | None = None,
    stable: bool | None = None,
    delay: Delays = None,
    max_delay: ArrayLike | None = None,
    offset: bool | None = None,
    initial: Initial | None = None,
    periods: PeriodsArgument = None,
    input_noise: ArrayLike | Literal["estimate"] | None = None,
    init: LinearModel | Fit | None = None,
    cutoff: ArrayLike | None = None,
    common_denominator: bool | None = None,
    fixed: Fixed | None = None,
    bounds: Bounds | None = None,
    loss: LossName | None = None,
    covariance: CovarianceKind = "auto",
    update: Literal["joint", "backfit"] = "joint",
    tol: float = 1e-6,
    max_steps: int = 200,
) -> Fit:
    """Fit transfer functions by simplified refined instrumental variables.

    The estimate minimises the simulation error. On a frequency response it minimises the weighted
    error of that.

    Args:
        data: One experiment, or a list of them on one plant. Data from a closed loop need their
            `reference`, or else `rivc`. Or a `FrequencyData`, without `offset`, `initial`,
            `periods` and `cutoff`.
        poles: The number of poles: one number, one for each input, or a table [output][input].
            None is an absent channel.
        zeros: The number of zeros, shaped like `poles`. Only a frequency response may have more
            zeros than poles.
        integrators: How many of `poles` are exactly at zero, shaped like `poles`; none by default.
            With an offset, `fit.balance` is the input level at which the plant stands still.
        stable: False admits poles on the right, for a plant that a controller held.
        delay: Dead time, shaped like `poles`. Each entry is a time or `"estimate"`. By default
            there is none.
        max_delay: The longest delay searched; by default a quarter of the record, or
            twice the delay in `init` if that is more.
        offset: Whether to estimate a constant on each output. By default there is none, unless the
            errors show that the record does not begin at rest about zero.
        initial: The state at the first sample: `"rest"`, `"settled"` (steady under the first input
            row) or `"estimate"`. The default is `"rest"`, or in that case `"estimate"`.
        periods: The periods of sinusoidal disturbances, such as hum or a daily cycle, in the
            data's unit of time. List each harmonic. `"estimate"` finds up to four for each output,
            at frequencies where no input has a line. `fit.periods`, `fit.amplitudes` and
            `fit.phases` describe them, and a simulation lacks them.
        input_noise: The standard deviation of white noise on the measured inputs, which the plant
            never saw: one number, or one for each input. Without it, such noise makes the gains
            too small. `"estimate"` finds `fit.input_noise` if the output's noise is white, and
            gives the status `undetermined` where the data cannot tell it.
        init: A model or fit of the same orders whose poles are the start. By default starts are
            chosen from the data. Its delays are the default of `delay`, and those that a fit
            estimated are estimated again. A fit also gives its hold, and the defaults of
            `offset`, `initial`, `periods`, `integrators`, `stable`, `common_denominator`, `fixed`,
            `bounds`, `loss` and `input_noise`.
        cutoff: Start from the poles (s + cutoff)ⁿ instead, in radians per unit of time.
        common_denominator: Whether the channels of each output share one denominator.
        fixed: Names of coefficients or delays to keep as in `init`, or `{name: value}`. `"a0"`
            stands for the a0 of every channel.
        bounds: `{name: (low, high)}`, with None for no bound.
        loss: `"squared"`, the default, or `"huber"` or `"cauchy"` to withstand outliers.
        covariance: `"white"` assumes white noise and `"robust"` does not. `"auto"` is robust
            where the residuals fail a whiteness test.
        update: `"joint"` updates all inputs together. `"backfit"` takes them in turn, as the
            paper does, and reaches the same estimate more slowly.
        tol: Stop once a step would change the simulated output by this fraction of the output.
        max_steps: The most steps from one start. Backfitting may take ten times as many sweeps.
    """
    checks.one_of("update", update, ("joint", "backfit"))
    setup, constraints = read_setup(
        init,
        loss=loss,
        common_denominator=common_denominator,
        fixed=fixed,
        bounds=bounds,
        stable=stable,
    )
    in_time = not isinstance(data, FrequencyData)
    records: Any = as_held_by(init, experiments_of(data)) if in_time else [data]  # type: ignore[arg-type]
    form = Form(poles, zeros, integrators, delay, max_delay, offset, initial, cutoff)
    if input_noise is None and isinstance(init, Fit) and "input_noise" in init.details:
        is_estimated = "input_noise_stderr" in init.details
        known = on_host(init.input_noise).reshape(-1, len(init.input_names))[0]
        input_noise = "estimate" if is_estimated else known

    def fit_to(records: Any, form: Form) -> Fit:
        request = Request.read(records, form, setup, constraints, init, covariance, tol, max_steps)
        request.check_only_plant_is_constrained()
        request = with_periods(request, periods, init, records)
        method = SRIVC.of(request, update == "backfit")
        if input_noise is not None:
            others = {'covariance="white"': covariance == "white"}
            sigma = read_input_noise(input_noise, request, others)
            stopping = Stopping(request.tol, request.max_steps)
            fit = fit_of(request, WithInputNoise(method, stopping, sigma))
        elif in_time:
            fit = without_spare_periods(fit_of(request, method))
        else:
            fit = fit_response(records[0], request)
        return replace(fit, _setup=request.to_remember(setup))

    form = form.completed_by(init, records)
    if in_time:
        fit = with_defaults_settled(fit_to, records, form, has_noise_model=input_noise is not None)
    elif update == "joint":
        fit = fit_to(records, form)
    else:
        raise DataError("update is for records in time. Leave it out.")
    return hand_over(fit, records, fit._setup, screened=True)


class SRIVC(Method):
    name: ClassVar[str] = "srivc"
    takes_spare_poles: ClassVar[bool] = True

    given: Start
    stopping: Stopping
    criterion: type[RefinedIV]
    seeks_periods: bool = False

    @staticmethod
    def of(request: Request, backfit: bool = False) -> "SRIVC":
        stopping = Stopping(request.tol, request.max_steps * (_BACKFITTING if backfit else 1))
        if backfit:  # Each sweep gains little, and that is no sign of a stall.
            stopping = stopping._replace(progress=0.0)
        criterion = Backfitting if backfit else RefinedIV
        return SRIVC(request.start, stopping, criterion, request.seeks_periods)

    def estimate(self, problem: Problem, output: Int[Array, ""]) -> tuple[Estimate, dict]:
        start = frozen(given_start(problem, self.given, output))
        effort = usual_effort(problem.layout, started=start is not None)

        def best_optimum(problem: Problem) -> tuple[Optimum, None]:
            return search(problem, self.stopping, effort, start, self.criterion), None

        problem, optimum, _ = found_with(problem, best_optimum, self.seeks_periods)
        return conclude(problem, optimum, self.stopping)

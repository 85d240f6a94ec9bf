"""Continuous-time output error: minimise the simulation error of any model by gradients."""

from collections.abc import Callable, Sequence
from typing import Any

from jaxtyping import Array, ArrayLike, PRNGKeyArray

from jaxid import _checks as checks
from jaxid._checks import DataError
from jaxid.data.frequency import FrequencyData
from jaxid.data.record import Data, experiments_of
from jaxid.estimation.covariance import CovarianceKind, read_covariance
from jaxid.estimation.finish import estimator, hand_over
from jaxid.estimation.fixed_point import frozen, implicit
from jaxid.estimation.options import read_setup
from jaxid.estimation.residual import Linearisation
from jaxid.estimation.transfer.structure import Delays, Orders
from jaxid.fit.result import Fit
from jaxid.fit.setup import Bounds, Fixed, LossName, Names
from jaxid.methods.coe import shooting, training
from jaxid.methods.coe.accuracy import with_steps_checked
from jaxid.methods.coe.call import read_objective
from jaxid.methods.coe.conclusion import conclude
from jaxid.methods.coe.descent import descend, uses_residuals
from jaxid.methods.coe.frequency import coe_of_response
from jaxid.methods.coe.objective import Objective
from jaxid.models.base import Initial, Model
from jaxid.models.solvers import Solver
from jaxid.numerics.trees import replace, take

_STEPS = {True: 200, False: 5000}  # by default, for least-squares solvers and for others


def coe(
    data: Data | Sequence[Data] | FrequencyData,
    poles: Orders | None = None,
    zeros: Orders = 0,
    *,
    init: Model | Fit | None = None,
    optimizer: Any = None,
    solver: Solver = None,
    fixed: Fixed | None = None,
    bounds: Bounds | None = None,
    integrators: Orders | None = None,
    stable: bool | None = None,
    delay: Delays = None,
    max_delay: ArrayLike | None = None,
    offset: bool | None = None,
    initial: Initial | None = None,
    cutoff: ArrayLike | None = None,
    common_denominator: bool | None = None,
    loss: LossName | None = None,
    covariance: CovarianceKind = "auto",
    tol: float = 1e-6,
    max_steps: int | None = None,
    positive: Names = (),
    penalty: Callable[[Any], ArrayLike] | None = None,
    segments: int | None = None,
    batch: int | None = None,
    validation: Data | Sequence[Data] | None = None,
    key: PRNGKeyArray | None = None,
    progress: bool | None = None,
) -> Fit:
    """Fit any model by minimising its simulation error, with sensitivities from autodiff.

    Arguments that are not listed here are those of `srivc`. `fit.history` holds the mean squared
    error at each step, and NaN after the last.

    Args:
        data: One experiment, or a list of them on one plant. Or a `FrequencyData`, for any linear
            model.
        poles: Orders of transfer functions. With these alone, a coarse SRIVC search is the start.
        init: The start: any `Model`, or a `Fit` of one. Without `poles` it also gives the
            structure. A fit gives the defaults of `solver`, `fixed`, `bounds`, `delay`, `offset`,
            `initial`, `integrators`, `stable`, `common_denominator` and `loss`, so that it is
            refitted as it was fitted.
        optimizer: An optimistix solver or an optax optimiser; Levenberg-Marquardt by default. With
            more than 300 parameters, `batch` or `validation`, the default is Adam.
        solver: `FixedStep`, `Adaptive` or a diffrax solver, for an `ODE` or to integrate a linear
            model numerically.
        fixed: Names of parameters to keep as in `init`, or `{name: value}`. `"A"` stands for all
            of `"A[0,0]"`, ...
        bounds: `{name: (low, high)}`, with None for no bound.
        stable: False lets transfer functions be unstable, as in `srivc`. Any other model is then
            still simulated, but not reported as `unstable`.
        delay: As in `srivc`. By default a model's delays are known. `"estimate"` also frees those
            of transfer functions within a `Model` of your own.
        offset: As in `srivc`; False by default.
        initial: As in `srivc`; `"rest"` by default, at which an `ODE` starts from its `x0`. With
            `segments` the default is `"estimate"`.
        max_steps: By default 200 for a least-squares solver and 5,000 for any other.
        positive: Names of parameters that must stay above zero. They fall by factors, not by steps.
        penalty: A function of the model that gives -2 ln of a prior. A parameter that is known
            as 2 ± 0.1 has `lambda model: ((model.mass - 2) / 0.1) ** 2`.
        segments: Multiple shooting, with this many segments in the longest record. `fit.nodes`
            holds the state at the start of each, (experiments, segments, states).
        batch: How many of the segments each step draws.
        validation: Held-out records. The fit is the model that simulated them best, and it ends
            once that no longer improves.
        key: For the draws of `batch`.
        progress: Whether to show a bar while a large model trains; by default in a terminal or
            a notebook.
    """
    setup, constraints = read_setup(
        init,
        loss=loss,
        common_denominator=common_denominator,
        fixed=fixed,
        bounds=bounds,
        solver=solver,
        stable=stable,
        positive=positive,
    )
    read_covariance(covariance)
    if key is not None and batch is None:
        checks.warn_unused("key", "only batch draws at random")
    tol = float(checks.positive("tol", tol))
    steps = None if max_steps is None else checks.whole_number("max_steps", max_steps, 1)
    if isinstance(data, FrequencyData):
        timed = any(x is not None for x in (solver, segments, batch, validation))
        if timed or offset or initial not in (None, "rest"):
            raise DataError(
                "offset, initial, solver, segments, batch and validation are for records in time."
            )
        limit = steps or _STEPS[uses_residuals(optimizer)]
        given: dict[str, Any] = {"fixed": fixed, "bounds": bounds, "stable": stable, "loss": loss}
        given |= {"max_delay": max_delay, "cutoff": cutoff, "covariance": covariance, "tol": tol}
        given |= {"common_denominator": common_denominator, "max_steps": limit}
        return coe_of_response(
            data,
            init,
            (poles, zeros, integrators, delay),
            given,
            (setup, constraints),
            penalty,
            search=lambda objective: minimise(objective, optimizer, tol, limit, covariance),
            plain=optimizer is None and penalty is None and not positive,
        )

    records = experiments_of(data, driven=poles is not None)
    objective, setup = read_objective(
        records,
        init,
        setup,
        constraints,
        poles=poles,
        zeros=zeros,
        integrators=integrators,
        delay=delay,
        max_delay=max_delay,
        offset=offset,
        initial=initial or (None if segments is None else "estimate"),
        cutoff=cutoff,
        penalty=penalty,
    )
    objective = replace(objective, solver=solver or setup.solver)  # with the caller's adjoint
    if segments is not None:
        objective = shooting.in_segments(objective, records, segments)
    plan = training.read_plan(objective, records, optimizer, batch, validation, key)
    steps = steps or _STEPS[not plan and uses_residuals(optimizer)]

    def search() -> Fit:
        if plan:
            return training.train(objective, plan, steps, covariance, progress)
        return minimise(objective, optimizer, tol, steps, covariance)

    fit = with_steps_checked(objective, search)
    if segments is not None:
        fit = replace(fit, details=fit.details | {"nodes": take(fit.nodes, slice(len(records)))})
    return hand_over(fit, records, setup)


@estimator
def minimise(
    objective: Objective, optimizer: Any, tol: float, max_steps: int, covariance: CovarianceKind
) -> Fit:
    if objective.nodes is None:
        found, condition = descend(frozen(objective), optimizer, tol, max_steps), _stationarity
    else:
        found, nodes = shooting.shoot(frozen(objective), tol, max_steps)
        objective, condition = replace(objective, nodes=nodes), shooting.stationarity
    theta, (at, states) = implicit(
        condition,
        objective,
        found.theta,
        (found.at, objective.nodes and objective.starts(found.theta)),
        found.directions,
    )
    details = {"history": objective.in_users_units(found.history)}
    details |= {} if states is None else {"nodes": states}
    ending = found.severity, found.steps
    return conclude(objective, objective.pinned(theta), at, ending, covariance, details)


def _stationarity(objective: Objective, theta: Array) -> tuple[Array, tuple[Linearisation, Any]]:
    at = objective.linearise(theta := objective.pinned(theta), forward=False)
    return objective.quadratic(theta, at)[1], (at, None)

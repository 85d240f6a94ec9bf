"""Continuous-time output error: minimise the simulation error of any model by gradients."""

from collections.abc import Callable, Sequence
from typing import Any

from jaxtyping import ArrayLike, PRNGKeyArray

from jaxid._checks import DataError
from jaxid.data.frequency import FrequencyData
from jaxid.data.record import Data, experiments_of
from jaxid.estimation.covariance import CovarianceKind
from jaxid.estimation.defaults import with_defaults_settled
from jaxid.estimation.finish import hand_over
from jaxid.estimation.options import in_open_loop, read_setup, remembered
from jaxid.estimation.transfer.request import Form
from jaxid.estimation.transfer.structure import Delays, Orders
from jaxid.fit.result import Fit
from jaxid.fit.setup import Bounds, Fixed, LossName, Names
from jaxid.methods.coe import diagnoses, shooting, training
from jaxid.methods.coe.accuracy import with_solver_checked
from jaxid.methods.coe.call import check_is_no_model, read_objective
from jaxid.methods.coe.free_basis import has_free_basis, well_conditioned
from jaxid.methods.coe.frequency import coe_of_response
from jaxid.methods.coe.many_starts import best_of_many
from jaxid.methods.coe.measurement_noise import Sigma, with_sigma
from jaxid.methods.coe.prior import with_prior_kept
from jaxid.methods.coe.search import Search
from jaxid.methods.coe.simulation import SimulationError
from jaxid.models.base import Initial, Model
from jaxid.models.linear import LinearModel
from jaxid.models.linear_ode import LinearODE
from jaxid.models.ode import ODE
from jaxid.models.parameters import Role
from jaxid.models.solvers import Solver
from jaxid.models.state_space import StateSpace
from jaxid.numerics.device import placed
from jaxid.numerics.trees import replace, take


@placed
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
    sigma: Sigma = None,
    starts: int | None = None,
    separate: Names | None = None,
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
            model. Data from a closed loop need their `reference`.
        poles: Orders of transfer functions. With these alone, a coarse SRIVC search is the start.
        init: The start: any `Model`, or a `Fit` of one. Without `poles` it also gives the
            structure. A fit gives the defaults of `solver`, `fixed`, `bounds`, `delay`, `offset`,
            `initial`, `integrators`, `stable`, `common_denominator`, `loss`, `sigma` and
            `separate`, so that it is refitted as it was fitted.
        optimizer: An optimistix solver or an optax optimiser; Levenberg-Marquardt by default. For a
            network of more than 300 parameters, or with `batch` or `validation`, the default is
            Adam.
        solver: `FixedStep`, `Adaptive` or a diffrax solver, for an `ODE` or to integrate a linear
            model numerically.
        fixed: Names of parameters to keep as in `init`, or `{name: value}`. `"A"` stands for all
            of `"A[0,0]"`, ...
        bounds: `{name: (low, high)}`, with None for no bound.
        stable: False lets transfer functions be unstable, as in `srivc`. Any other model is then
            still simulated, but not reported as `unstable`.
        delay: As in `srivc`. By default a model's delays are known. `"estimate"` also frees those
            of transfer functions within a `Model` of your own.
        offset: As in `srivc` for transfer functions. For any other model the default is False.
        initial: Likewise, with the default `"rest"`, at which an `ODE` starts from its `x0`. With
            `segments` the default is `"estimate"`.
        max_steps: By default 200 for a least-squares solver and 5,000 for any other.
        positive: Names of parameters that must stay above zero. They fall by factors, not by steps.
        penalty: A function of the model that gives -2 ln of a prior. A parameter that is known
            as 2 ± 0.1 has `lambda model: ((model.mass - 2) / 0.1) ** 2`.
        sigma: The measurement noise. By default it is `data.sigma`, or else each output has a level
            of its own. `"common"` is one level for all, which is plain least squares.
            `"proportional"` grows with the output,
            and `"combined"` has both a constant and a proportional part. Or give known standard
            deviations: one number, one for each output, or an array shaped like `y`.
        starts: How many guesses to descend from, of which the best result is kept. The first is
            `init`, and the others are spread over the `bounds`, or around `init`. `fit.starts`
            holds each final cost.
        separate: Names of parameters that take a value of their own in each experiment.
            `fit.models` then has the model of each.
        segments: Multiple shooting, with this many segments in the longest record. `fit.nodes`
            holds the state at the start of each, (experiments, segments, states).
        batch: How many of the segments each step draws.
        validation: Held-out records. The fit is the model that simulated them best, and it ends
            once that no longer improves.
        key: For the draws of `batch` and of `starts`.
        progress: Whether to show a bar over the `starts`, or while a large model trains; by default
            in a terminal or a notebook.
    """
    check_is_no_model(poles)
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
    form = Form(poles, zeros, integrators, delay, max_delay, offset, initial, cutoff)
    asked = training.Options(batch, validation, key)
    if key is not None and batch is None and starts is None:
        raise DataError("key has no effect without batch or starts. Leave it out.")
    if isinstance(data, FrequencyData):
        timed = any(
            x is not None for x in (solver, sigma, starts, separate, segments, batch, validation)
        )
        if timed or offset or initial not in (None, "rest"):
            raise DataError(
                "offset, initial, solver, sigma, starts, separate, segments, batch and validation "
                "are for records in time."
            )
        search = Search.read(max_steps, covariance, optimizer, tol)
        return coe_of_response(
            data, init, form, (setup, constraints), penalty, search, bool(positive)
        )

    records = experiments_of(data, driven=poles is not None, with_protocol=poles is None)
    if segments is not None:
        records = in_open_loop("coe with segments", records)
        form = form._replace(initial=initial or "estimate")
    if sigma is None and (kind := remembered(init).sigma):
        sigma = init.measurement_noise if kind == "known" else kind  # type: ignore[union-attr,assignment]
    if sigma is None and all(record.sigma is not None for record in records):
        sigma = [record.sigma for record in records]  # type: ignore[misc]
    pooled = sigma is not None and not (isinstance(sigma, str) and sigma != "common")

    def fit_to(records: Sequence[Data], form: Form) -> Fit:
        objective, kept = read_objective(
            records, init, setup, constraints, form, penalty, (), separate, pooled
        )
        objective = replace(objective, solver=solver or kept.solver)  # with the caller's adjoint
        free_basis = has_free_basis(objective.start.model, constraints) and not kept.separate
        if free_basis:
            objective = well_conditioned(objective, constraints)
        if segments is not None:
            objective = shooting.in_segments(objective, records, segments)
        plan = training.read_plan(objective, records, optimizer, asked)
        search = Search.read(max_steps, covariance, optimizer, tol, trains=plan is not None)
        search = search._replace(
            free_basis=free_basis, grey_box=_is_grey_box(objective) and not free_basis
        )

        known: dict[str, Any] = {}
        if sigma is not None:
            _check_suits_sigma(objective, search, plan is not None)
            objective, known = with_sigma(objective, sigma, records)
            kept = replace(kept, sigma=objective.kind)

        if plan is None:
            fit = with_solver_checked(
                objective, lambda each: best_of_many(each, search, starts, key, progress)
            )
        else:
            if starts is not None or kept.separate:
                raise DataError("starts and separate need the Jacobian, which training lacks.")
            in_open_loop("coe's training", records)
            fit = with_solver_checked(
                objective, lambda each: training.train(each, plan, search, progress)
            )
        if segments is not None:
            known["nodes"] = take(fit.nodes, slice(len(records)))
        return replace(fit, details=fit.details | known, _setup=kept)

    # A nonlinear model may well explain an output that saturates or sticks, so it gets them all.
    model = init.model if isinstance(init, Fit) else init
    is_linear = model is None or isinstance(model, LinearModel)
    form = form.with_terms_of(init if isinstance(init, Fit) else None)
    fit = with_defaults_settled(fit_to, records, form) if is_linear else fit_to(records, form)
    fit = with_prior_kept(fit, penalty)
    return diagnoses.diagnosed(hand_over(fit, records, fit._setup, screened=is_linear))


def _check_suits_sigma(objective: SimulationError, search: Search, trains: bool) -> None:
    others = {
        "a robust loss": objective.setup.loss != "squared",
        'covariance="robust"': search.covariance == "robust",
        "another optimizer": search.optimizer is not None or trains,
        "segments": objective.nodes is not None,
        "a reference": objective.experiments.reference is not None,
        "an unstable transfer function": objective.mirrored,
    }
    if conflicts := [name for name, is_given in others.items() if is_given]:
        raise DataError(f"sigma cannot be used together with {conflicts[0]}. Leave one out.")


def _is_grey_box(objective: SimulationError) -> bool:
    """One that `pem` could fit."""
    has_states = isinstance(objective.start.model, ODE | LinearODE | StateSpace)
    return has_states and not objective.having(Role.WEIGHT).any()

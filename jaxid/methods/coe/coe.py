"""Continuous-time output error: minimise the simulation error of any model by gradients."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxid import _checks as checks
from jaxid._checks import DataError
from jaxid.data.record import Data, experiments_of
from jaxid.estimation.covariance import CovarianceKind, read_covariance
from jaxid.estimation.experiments import Experiments
from jaxid.estimation.finish import Estimate, Result, estimator, finish, hand_over
from jaxid.estimation.fixed_point import frozen, implicit
from jaxid.estimation.options import check_matches, check_samples, read_setup
from jaxid.estimation.parameters import Parameters
from jaxid.estimation.residual import Linearisation, Residual
from jaxid.estimation.transfer.problem import LONGEST_DELAY
from jaxid.estimation.transfer.request import Request
from jaxid.estimation.transfer.structure import Delays, Orders
from jaxid.fit.result import Fit
from jaxid.fit.setup import Bounds, Fixed, LossName, Setup
from jaxid.fit.status import Severity, worst
from jaxid.methods.coe import start
from jaxid.methods.coe.descent import descend, uses_residuals
from jaxid.methods.coe.objective import Objective
from jaxid.methods.refined_iv import srivc
from jaxid.models.base import Initial, Model, cast, values_of, with_values
from jaxid.models.linear import LinearModel
from jaxid.models.parameters import Role
from jaxid.models.transfer import TransferFunction, TransferMatrix
from jaxid.numerics.integration import Solver
from jaxid.numerics.polynomials import is_hurwitz
from jaxid.numerics.realisation import characteristic
from jaxid.numerics.trees import replace

_STEPS = {True: 200, False: 5000}  # by default, for least-squares solvers and for others
_COARSE = 1e-3  # `tol` of the SRIVC search that gives a start


def coe(
    data: Data | Sequence[Data],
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
) -> Fit:
    """Fit any model by minimising its simulation error, with sensitivities from autodiff.

    Arguments that are not listed here are those of `srivc`. `fit.history` holds the mean squared
    error at each step, and NaN after the last.

    Args:
        data: One experiment, or a list of them on one plant.
        poles: Orders of transfer functions. With these alone, a coarse SRIVC search is the start.
        init: The start: any `Model`, or a `Fit` of one. Without `poles` it also gives the
            structure. A fit gives the defaults of `solver`, `fixed`, `bounds`, `delay`, `offset`,
            `initial`, `integrators`, `stable`, `common_denominator` and `loss`, so that it is
            refitted as it was fitted.
        optimizer: An optimistix solver or an optax optimiser; Levenberg-Marquardt by default. It
            sees parameters scaled so that a step of 1 changes the output by its own size.
        solver: A diffrax solver for an `ODE`, or to integrate a linear model numerically.
        fixed: Names of parameters to keep as in `init`, or `{name: value}`. `"A"` stands for all
            of `"A[0,0]"`, ...
        bounds: `{name: (low, high)}`, with None for no bound.
        stable: False lets transfer functions be unstable, as in `srivc`. Any other model is then
            still simulated, but not reported as `unstable`.
        delay: As in `srivc`. By default a model's delays are known. `"estimate"` also frees those
            of transfer functions within a `Model` of your own.
        offset: As in `srivc`; False by default.
        initial: As in `srivc`; `"rest"` by default, at which an `ODE` starts from its `x0`.
        max_steps: By default 200 for a least-squares solver and 5,000 for any other.
    """
    records = experiments_of(data)
    setup, constraints = read_setup(
        init,
        loss=loss,
        common_denominator=common_denominator,
        fixed=fixed,
        bounds=bounds,
        solver=solver,
        stable=stable,
    )
    fit = init if isinstance(init, Fit) else None
    model: Any = init if fit is None else fit.model
    if model is None and poles is None:
        raise DataError("Give poles, for a transfer function, or init, a model to start from.")
    if poles is None and np.asarray(zeros).any():
        raise DataError("zeros needs poles. Without poles, init gives the structure.")
    if model is not None:
        check_matches(model, records[0])
    if fit is not None:
        records = tuple(replace(record, hold=fit.hold or record.hold) for record in records)
    offset = bool(fit is not None and fit._estimates(Role.OFFSET) if offset is None else offset)
    initial = initial or ("rest" if fit is None else fit.initial)
    checks.one_of("initial", initial, checks.INITIALS)
    ny, dtype, structure = records[0].y.shape[1], records[0].y.dtype, None

    if poles is None and not isinstance(model, TransferFunction | TransferMatrix):
        experiments, states = Experiments.of(records), model._states() * (initial == "estimate")
        parameters = Parameters.of(model._parameters(), ny * offset, len(experiments.u), states)
        parameters = _as_fitted(parameters, fit, delay)
        if (
            setup.common_denominator
            or integrators not in (None, 0)
            or max_delay is not None
            or cutoff is not None
        ):
            raise DataError(
                "integrators, max_delay, cutoff and common_denominator are for transfer functions."
            )
        parameters = constraints.on(parameters)
    else:
        if poles is None:
            poles, zeros = start.orders_of(model, fit)
        replayed = delay is None and isinstance(model, LinearModel)
        request = Request.read(
            records,
            poles,
            zeros,
            delay=start.delays_of(model, fit) if replayed else delay,
            max_delay=max_delay,
            offset=offset,
            initial=initial,
            init=model,
            cutoff=cutoff,
            integrators=integrators,
            setup=setup,
            constraints=constraints,
            covariance="white",
            tol=_COARSE,
        )
        experiments, structure = request.experiments, request.structure
        longest: Any = request.max_delay
        if longest is None and structure.has_free_delay:
            longest = (
                np.ones(structure.shape) * experiments.duration * (1 if replayed else LONGEST_DELAY)
            )
        parameters = structure.parameters(len(experiments.u), longest)
        parameters = constraints.on(parameters)
        setup = replace(setup, integrators=structure.integrators)
        if model is None or (
            not replayed and (parameters.free & parameters.having(Role.DELAY)).any()
        ):
            only_numerators = cutoff is not None and not structure.has_free_delay
            request = replace(request, experiments=replace(experiments, reference=None))
            fit = srivc.solve(frozen(replace(request, max_steps=1) if only_numerators else request))
            model = (
                with_values(fit.model, *_held(parameters, model))
                if constraints.needs_start
                else fit.model
            )
        model = start.conformed(model, structure, request.delay)

    if not parameters.free.any():
        raise DataError(
            "Nothing is left to estimate. A model's parameters are its fields that hold floats, "
            "such as 2.0 rather than 2, and are not named in fixed."
        )
    real = [(p.experiment or 0) < len(records) for p in parameters.entries]
    check_samples(records, int((parameters.free & real).sum()) // ny)
    x0 = start.first_states(model, fit, [p for p in parameters.entries if p.role == Role.STATE])
    offsets: Any = None if not offset else np.zeros(ny) if fit is None else fit.offset
    objective = Objective(
        start=cast(
            Result(model, offsets, start.first_balance(structure, fit, records[0].u), x0), dtype
        ),
        experiments=experiments,
        lower=parameters.lower,
        upper=parameters.upper,
        value=parameters.value,
        solver=setup.solver,
        entries=parameters.entries,
        owner=tuple(parameters.owner.tolist()),
        states=start.estimated_states(model, structure),
        initial=initial,
        setup=Setup(setup.loss, setup.common_denominator, stable=setup.stable),
        mirrored=structure is not None and not setup.stable,
    )
    steps = _STEPS[uses_residuals(optimizer)] if max_steps is None else max_steps
    stopping = float(checks.positive("tol", tol)), checks.whole_number("max_steps", steps, 1)
    return hand_over(
        _coe(objective, optimizer, *stopping, read_covariance(covariance)), records, setup
    )


def _as_fitted(parameters: Parameters, fit: Fit | None, delay: Delays) -> Parameters:
    """Frees the delays within any model if asked to. What a fit took as given stays so."""
    delays = parameters.having(Role.DELAY)
    if delay is not None and not (isinstance(delay, str) and delay == "estimate" and delays.any()):
        raise DataError(
            "delay is for transfer functions only, and this model has none to estimate."
        )
    if delay is not None or (fit is not None and fit._estimates(Role.DELAY)):
        parameters = parameters.release(delays).bound(delays, 0.0, None)
    if fit is not None and not fit._setup.fixed and not fit._estimates(Role.FEEDTHROUGH):
        parameters = parameters.fix(parameters.having(Role.FEEDTHROUGH))
    return parameters


def _held(parameters: Parameters, model: Model) -> tuple[list[str], Array]:
    """The fixed coefficients of the caller's model, through which a derivative may pass."""
    held = parameters.having(Role.COEFFICIENT) & ~parameters.estimated
    names = [parameters.entries[k].name for k in np.flatnonzero(held)]
    return names, values_of(model, names)


@estimator
def _coe(
    objective: Objective, optimizer: Any, tol: float, max_steps: int, covariance: CovarianceKind
) -> Fit:
    found, experiments = descend(frozen(objective), optimizer, tol, max_steps), objective.scaled
    theta, at = implicit(_stationarity, objective, found.theta, found.at, found.directions)
    theta = objective.pinned(theta)
    model, linear = objective.result(theta)[0], bool(objective.start.model._state_matrices())
    directions = frozen(objective).directions(found.theta, found.at.gram.sum(0))
    # A linear model's states need not be determined, and its offsets may trade with them.
    optional = (
        objective.having(Role.NUISANCE) & linear if directions.shape[1] == len(theta) else None
    )

    at_bound = objective.having(Role.DELAY) & (theta >= objective.bounds[1])
    faults = worst(
        unstable=objective.setup.stable and _grows(model, objective.experiments),
        delay_at_bound=at_bound,
    )
    severity = jnp.maximum(found.severity, faults)
    if model._forward_mode(objective.solver) is None:  # no ODE solver was at work
        severity = jnp.where(severity == Severity.solver_failed, int(Severity.not_finite), severity)
    if objective.mirrored:  # R²T is that of a simulation
        y = Residual.of(experiments).y
        at = at._replace(
            simulated=y - (y - at.simulated) / objective.prediction_gains(model)[:, None]
        )
    count, size = experiments.count, experiments.units.y_size
    return finish(
        "coe",
        experiments,
        objective.parameters,
        Estimate(theta, at, directions, severity, found.steps, optional),  # type: ignore[arg-type]
        objective.result,
        covariance=covariance,
        initial=objective.initial,
        details={"history": found.history * jnp.exp(2 * count @ jnp.log(size) / count.sum())},
        needed=_needed_by_state_space(objective)
        if linear and objective.having(Role.MATRIX).any()
        else None,
    )


def _stationarity(objective: Objective, theta: Array) -> tuple[Array, Linearisation]:
    at = objective.linearise(objective.pinned(theta), forward=False)
    return at.gradient.sum(0), at


def _grows(model: Model, experiments: Experiments) -> Array:
    """Integrators pass: a mode counts as unstable if it grows e-fold within the record."""
    step, rate = (
        experiments.clock.step[0],
        1 / experiments.lengths.max().astype(experiments.y.dtype),
    )
    shifted = [a * step - rate * jnp.eye(len(a), dtype=a.dtype) for a in model._state_matrices()]
    return ~jnp.array([is_hurwitz(characteristic(a)[1:], len(a)) for a in shifted if len(a)], bool)


def _needed_by_state_space(objective: Objective) -> np.ndarray:
    """The channels share A, B and C, so each must determine its part of what is free."""
    (ny, nu), n = objective.experiments.shape, objective.start.model._states()
    each = -(-min(objective.having(Role.MATRIX).sum(), n * (ny + nu)) // (ny * nu))
    return np.full((ny, nu), each + objective.having(Role.FEEDTHROUGH).any())

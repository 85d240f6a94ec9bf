"""From the arguments of `coe` to its `Objective`."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from jaxid import _checks as checks
from jaxid._checks import DataError
from jaxid.data.record import Data
from jaxid.estimation.experiments import Experiments
from jaxid.estimation.finish import Result
from jaxid.estimation.fixed_point import frozen
from jaxid.estimation.options import (
    Constraints,
    as_held_by,
    check_has_samples,
    check_matches,
    check_samples,
    on_timeline,
    read_names,
    remembered,
)
from jaxid.estimation.parameters import Parameters
from jaxid.estimation.transfer.problem import LONGEST_DELAY
from jaxid.estimation.transfer.programs import fit_of
from jaxid.estimation.transfer.request import Form, Request
from jaxid.estimation.transfer.structure import Delays, Structure
from jaxid.fit.result import Fit
from jaxid.fit.setup import Names, Setup
from jaxid.methods.coe import start
from jaxid.methods.coe.free_basis import has_free_basis
from jaxid.methods.coe.simulation import SimulationError
from jaxid.methods.refined_iv.srivc import SRIVC
from jaxid.models.base import Model, cast, values_of, with_values
from jaxid.models.linear import LinearModel
from jaxid.models.parameters import Parameter, Role, balance_parameters, separate_parameters
from jaxid.models.transfer import TransferFunction, TransferMatrix
from jaxid.numerics.trees import replace

_COARSE = 1e-3  # `tol` of the SRIVC search that gives a start


class _Posed(NamedTuple):
    model: Model
    parameters: Parameters
    experiments: Experiments
    fit: Fit | None  # whose offsets, balances and states are the start
    structure: Structure | None = None  # of transfer functions
    may_have_delay: bool = True


def read_objective(
    records: Sequence[Data],
    init: Model | Fit | None,
    setup: Setup,
    constraints: Constraints,
    form: Form,
    penalty: Callable | None = None,
    noise: Sequence[Parameter] = (),
    separate: Names | None = None,
    pooled: bool = False,
) -> tuple[SimulationError, Setup]:
    """Returns the objective, and the setup that the fit will remember.

    Outputs are `pooled` if none has a noise level of its own to be estimated.
    """
    fit = init if isinstance(init, Fit) else None
    model: Any = init if fit is None else fit.model
    check_has_structure(model, form)
    if model is not None:
        check_matches(model, records[0])
        if fit is None:
            _warn_of_whole_numbers(model)
        records = [on_timeline(record, model).record for record in records]
    shared = _read_separate(separate, model, fit)
    setup = replace(setup, separate=tuple(p.name for p in shared))
    records, form = as_held_by(init, records), form.with_terms_of(fit)
    form = form._replace(offset=bool(form.offset), initial=form.initial or "rest")
    checks.one_of("initial", form.initial, checks.INITIALS)

    if form.poles is None and not isinstance(model, TransferFunction | TransferMatrix):
        further = [*separate_parameters(shared, len(records)), *noise]
        posed = _pose_any_model(records, model, fit, form, setup, constraints, further)
    else:
        posed = _pose_transfer_functions(records, model, fit, form, setup, constraints)
        setup = replace(setup, integrators=posed.structure.integrators)  # type: ignore[union-attr]
    model, parameters, experiments, fit, structure, may_have_delay = posed

    check_parameters(parameters, penalty, model)
    ny, is_real = (
        records[0].y.shape[1],
        [(p.experiment or 0) < len(records) for p in parameters.entries],
    )
    counted = parameters.free & is_real & ~parameters.having(Role.WEIGHT)
    redundant = model._states() ** 2 * has_free_basis(model, constraints)
    unknowns = int(counted.sum()) - redundant
    if structure is None and ny > 1:
        _check_shared_samples(records, unknowns, pooled)
    else:
        check_samples(records, unknowns // ny)
    x0 = start.first_states(model, fit, [p for p in parameters.entries if p.role == Role.STATE])
    offsets: Any = None if not form.offset else np.zeros(ny) if fit is None else fit.offset
    balance = start.first_balance(structure, fit, records[0].u)
    if structure is None and parameters.having(Role.BALANCE).any():
        balance = fit.balance.reshape(experiments.shape)  # type: ignore[union-attr]
    own = start.first_separate(model, fit, setup.separate, len(records))
    objective = SimulationError(
        start=cast(Result(model, offsets, balance, x0, own), records[0].y.dtype),
        separate=setup.separate,
        experiments=experiments,
        solver=setup.solver,
        penalty=penalty,
        states=tuple(model._estimated_states(setup.common_denominator)),
        initial=form.initial,  # type: ignore[arg-type]
        setup=Setup(setup.loss, setup.common_denominator, stable=setup.stable),
        mirrored=structure is not None and not setup.stable,
        may_have_delay=may_have_delay,
        **SimulationError.fields_of(parameters),
    )
    return objective, setup


def _check_shared_samples(records: Sequence[Data], unknowns: int, pooled: bool) -> None:
    """Outputs that share their parameters may lean on each other. But one whose noise level is
    estimated needs samples to spare, or the model would meet it exactly and call it noise-free."""
    names, counts = records[0].output_names, check_has_samples(records)
    if sum(counts) <= unknowns + 1:
        raise DataError(
            f"Too few samples: all outputs together have {sum(counts)} for {unknowns} parameters. "
            "Use a longer record, or hold some parameters fixed."
        )
    if not pooled and min(counts) <= unknowns // len(names) + 1:
        raise DataError(
            f"Too few samples: output {names[np.argmin(counts)]!r} has {min(counts)}, which cannot "
            "tell its noise level. Give the known standard deviations as sigma to coe, or "
            'sigma="common".'
        )


def _read_separate(names: Names | None, model: Any, fit: Fit | None) -> list[Parameter]:
    names = remembered(fit).separate if names is None else read_names(names, "separate")
    if not names:
        return []
    if not isinstance(model, Model) or isinstance(model, TransferFunction | TransferMatrix):
        raise DataError("separate is for the fields of a grey box. Give that as init.")
    own = Parameters.of(model._parameters())
    named = np.any([own.named("separate", name) for name in names], 0)
    if (named & ~own.estimated).any():
        raise DataError(
            "separate names what is not a parameter. For a state of its own in each experiment, "
            'give initial="estimate".'
        )
    return [own.entries[k] for k in np.flatnonzero(named)]


def check_is_no_model(orders: object) -> None:
    if isinstance(orders, Model | Fit):
        raise DataError("The second argument takes orders. Give a first guess by name, as init=.")


def _warn_of_whole_numbers(model: Model) -> None:
    """Only floats are parameters, and nothing else would show that a guess of 1 was not one."""
    for field in dataclasses.fields(model):
        value = getattr(model, field.name, None)
        if field.type in (float, "float") and type(value) is int and "static" not in field.metadata:
            checks.warn(
                f"{field.name} is the integer {value}, "
                f"so it is not estimated. Write {value}.0, and use fixed= to hold it."
            )


def check_has_structure(model: object, form: Form) -> None:
    if model is None and form.poles is None:
        raise DataError("Give poles, for a transfer function, or init, a model to start from.")
    if form.poles is None and np.asarray(form.zeros).any():
        raise DataError("zeros needs poles. Without poles, init gives the structure.")


def check_suits_any_model(form: Form, common_denominator: bool) -> None:
    rational = form.max_delay is not None or form.cutoff is not None or common_denominator
    if rational or form.integrators not in (None, 0):
        raise DataError(
            "integrators, max_delay, cutoff and common_denominator are for transfer functions."
        )


def _pose_any_model(
    records: Sequence[Data],
    model: Model,
    fit: Fit | None,
    form: Form,
    setup: Setup,
    constraints: Constraints,
    further: Sequence[Parameter],
) -> _Posed:
    check_suits_any_model(form, setup.common_denominator)
    experiments, states = Experiments.of(records), model._states() * (form.initial == "estimate")
    balanced = form.offset and fit is not None and "balance" in fit.details
    levels = balance_parameters(*experiments.shape) if balanced else []
    offsets = experiments.shape[0] * bool(form.offset)
    parameters = Parameters.of(
        model._parameters(), offsets, len(experiments.u), states, levels, further
    )
    parameters = parameters.fix(np.array([p.name in setup.separate for p in parameters.entries]))
    if levels:  # An output shows only one ramp and one level, so the fit left some of these out.
        listed = np.array([p.name in fit.param_names for p in parameters.entries])  # type: ignore[union-attr]
        parameters = parameters.release(parameters.having(Role.BALANCE) & listed)
        parameters = parameters.fix(parameters.having(Role.STATE) & ~listed)
    return _Posed(model, constraints.on(as_fitted(parameters, fit, form.delay)), experiments, fit)


def _pose_transfer_functions(
    records: Sequence[Data],
    model: Any,
    fit: Fit | None,
    form: Form,
    setup: Setup,
    constraints: Constraints,
) -> _Posed:
    """Without a model, or with a delay to search for, a coarse SRIVC search gives the start."""
    has_own_delays = form.delay is None and isinstance(model, LinearModel)
    form = start.with_orders_of(form, model, fit).completed_by(fit or model, records)
    request = Request.read(records, form, setup, constraints, model, "white", _COARSE)
    experiments, structure, delays = request.experiments, request.structure, request.delay
    longest: Any = request.max_delay
    if longest is None and structure.has_free_delay:
        longest = np.full(structure.shape, LONGEST_DELAY) * experiments.duration
    parameters = constraints.on(structure.parameters(len(experiments.u), longest))

    searches_delay = not has_own_delays and (parameters.free & parameters.having(Role.DELAY)).any()
    if model is None or searches_delay:
        request = frozen(
            replace(request, experiments=replace(experiments, reference=None, unsaid=()))
        )
        if form.cutoff is not None and not structure.has_free_delay:  # Only numerators are lacking.
            request = replace(request, max_steps=1)
        fit = fit_of(request, SRIVC.of(request))
        model = (
            with_values(fit.model, *_held(parameters, model))
            if constraints.needs_start
            else fit.model
        )
    model, may_have_delay = (
        start.conformed(model, structure, delays),
        delays is not None or structure.has_free_delay,
    )
    return _Posed(model, parameters, experiments, fit, structure, may_have_delay)


def as_fitted(parameters: Parameters, fit: Fit | None, delay: Delays) -> Parameters:
    """Frees the delays within any model if asked to. What a fit took as given stays so."""
    delays = parameters.having(Role.DELAY)
    if delay is not None and not (isinstance(delay, str) and delay == "estimate" and delays.any()):
        raise DataError(
            "delay is for transfer functions only, and this model has none to estimate."
        )
    if delay is not None or (fit is not None and fit._estimates(Role.DELAY)):
        if delay is None and fit is not None:
            delays &= [p.name in fit.param_names for p in parameters.entries]
        parameters = parameters.release(delays).bound(delays, 0.0, None)
    if fit is not None and not fit._setup.fixed and not fit._estimates(Role.FEEDTHROUGH):
        parameters = parameters.fix(parameters.having(Role.FEEDTHROUGH))
    for leader, name in fit._setup.tied if fit else ():
        owner = parameters.owner[parameters.named("", leader)][0]
        parameters = replace(
            parameters, owner=np.where(parameters.named("", name), owner, parameters.owner)
        )
    return parameters


def _held(parameters: Parameters, model: Model) -> tuple[list[str], Array]:
    """The fixed coefficients of the caller's model, through which a derivative may pass."""
    held = parameters.having(Role.COEFFICIENT) & ~parameters.estimated
    names = [parameters.entries[k].name for k in np.flatnonzero(held)]
    return names, values_of(model, names)


def check_parameters(parameters: Parameters, penalty: Any, model: Model) -> None:
    if not parameters.free.any():
        raise DataError(
            "Nothing is left to estimate. A model's parameters are its fields that hold floats, "
            "such as 2.0 rather than 2, and are not named in fixed."
        )
    if penalty is None:
        return
    if not callable(penalty):
        raise DataError(f"penalty must be a function of the model, not {penalty!r}.")
    if np.shape(value := jax.eval_shape(lambda: penalty(model))) != ():
        raise DataError(f"penalty must return one number, not an array of shape {value.shape}.")

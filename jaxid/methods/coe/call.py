"""From the arguments of `coe` to its `Objective`."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxid import _checks as checks
from jaxid._checks import DataError
from jaxid.data.record import Data
from jaxid.estimation.experiments import Experiments
from jaxid.estimation.finish import Result
from jaxid.estimation.fixed_point import frozen
from jaxid.estimation.options import Constraints, as_held_by, check_matches, check_samples
from jaxid.estimation.parameters import Parameters
from jaxid.estimation.transfer.problem import LONGEST_DELAY
from jaxid.estimation.transfer.request import Request, delays_of
from jaxid.estimation.transfer.structure import Delays, Orders
from jaxid.fit.result import Fit
from jaxid.fit.setup import Setup
from jaxid.methods.coe import start
from jaxid.methods.coe.objective import Objective
from jaxid.methods.refined_iv import srivc
from jaxid.models.base import Initial, Model, cast, values_of, with_values
from jaxid.models.linear import LinearModel
from jaxid.models.parameters import Role, balance_parameters
from jaxid.models.transfer import TransferFunction, TransferMatrix
from jaxid.numerics.trees import replace

_COARSE = 1e-3  # `tol` of the SRIVC search that gives a start


def read_objective(
    records: Sequence[Data],
    init: Model | Fit | None,
    setup: Setup,
    constraints: Constraints,
    *,
    poles: Orders | None = None,
    zeros: Orders = 0,
    integrators: Orders | None = None,
    delay: Delays = None,
    max_delay: ArrayLike | None = None,
    offset: bool | None = None,
    initial: Initial | None = None,
    cutoff: ArrayLike | None = None,
    penalty: Callable | None = None,
) -> tuple[Objective, Setup]:
    fit = init if isinstance(init, Fit) else None
    model: Any = init if fit is None else fit.model
    if model is None and poles is None:
        raise DataError("Give poles, for a transfer function, or init, a model to start from.")
    if poles is None and np.asarray(zeros).any():
        raise DataError("zeros needs poles. Without poles, init gives the structure.")
    if model is not None:
        check_matches(model, records[0])
    records = as_held_by(init, records)
    offset = bool(fit is not None and fit._estimates(Role.OFFSET) if offset is None else offset)
    initial = initial or ("rest" if fit is None else fit.initial)
    checks.one_of("initial", initial, checks.INITIALS)
    ny, dtype, structure = records[0].y.shape[1], records[0].y.dtype, None

    if poles is None and not isinstance(model, TransferFunction | TransferMatrix):
        experiments, states = Experiments.of(records), model._states() * (initial == "estimate")
        levels = (
            balance_parameters(*experiments.shape)
            if offset and fit and "balance" in fit.details
            else []
        )
        parameters = Parameters.of(
            model._parameters(), ny * offset, len(experiments.u), states, levels
        )
        if levels:  # one ramp is all that an output shows, and its first value is then the offset
            listed = np.array([p.name in fit.param_names for p in parameters.entries])  # type: ignore[union-attr]
            parameters = parameters.release(parameters.having(Role.BALANCE) & listed)
            parameters = parameters.fix(parameters.having(Role.STATE) & ~listed)
        parameters = as_fitted(parameters, fit, delay)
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
            delay=delays_of(model, fit) if replayed else delay,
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

    check_parameters(parameters, penalty, model)
    real = [(p.experiment or 0) < len(records) for p in parameters.entries]
    counted = parameters.free & real & ~parameters.having(Role.WEIGHT)
    check_samples(records, int(counted.sum()) // ny)
    x0 = start.first_states(model, fit, [p for p in parameters.entries if p.role == Role.STATE])
    offsets: Any = None if not offset else np.zeros(ny) if fit is None else fit.offset
    balance = start.first_balance(structure, fit, records[0].u)
    if structure is None and parameters.having(Role.BALANCE).any():
        balance = fit.balance.reshape(experiments.shape)  # type: ignore[union-attr]
    objective = Objective(
        start=cast(Result(model, offsets, balance, x0), dtype),
        experiments=experiments,
        lower=parameters.lower,
        upper=parameters.upper,
        value=parameters.value,
        solver=setup.solver,
        penalty=penalty,
        entries=parameters.entries,
        owner=tuple(parameters.owner.tolist()),
        states=tuple(model._estimated_states(setup.common_denominator)),
        initial=initial,
        setup=Setup(setup.loss, setup.common_denominator, stable=setup.stable),
        mirrored=structure is not None and not setup.stable,
    )
    return objective, setup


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

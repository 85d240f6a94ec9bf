"""Continuous-time output error: minimise the simulation error of any model by gradients."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from jaxid import _checks as checks
from jaxid._checks import DataError
from jaxid._runtime.compilation import compiled
from jaxid.data.record import Data, experiments_of
from jaxid.estimation.covariance import COVARIANCES
from jaxid.estimation.fixed_point import frozen
from jaxid.estimation.losses import LOSSES
from jaxid.estimation.transfer.request import Request
from jaxid.estimation.transfer.structure import Delays, Orders
from jaxid.fit.result import Fit, warn_if_failed
from jaxid.methods.coe import start as posing
from jaxid.methods.coe.conclusion import conclude
from jaxid.methods.coe.descent import descend, uses_residuals
from jaxid.methods.coe.objective import Objective
from jaxid.methods.refined_iv.srivc import solve_request
from jaxid.models.base import cast
from jaxid.models.linear import LinearModel
from jaxid.models.replay import check_matches
from jaxid.models.transfer import TransferFunction, TransferMatrix
from jaxid.numerics.trees import replace


def coe(
    data: Data | Sequence[Data],
    poles: Orders | None = None,
    zeros: Orders = 0,
    *,
    init: Any = None,
    optimizer: Any = None,
    solver: Any = None,
    fixed: str | Sequence[str] = (),
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    delay: Delays = None,
    max_delay: ArrayLike | None = None,
    offset: bool | None = None,
    initial: str | None = None,
    cutoff: ArrayLike | None = None,
    common_denominator: bool = False,
    loss: str = "squared",
    covariance: str = "auto",
    tol: float = 1e-6,
    max_steps: int | None = None,
) -> Fit:
    """Fit any model by minimising its simulation error, with sensitivities from autodiff.

    Arguments that are not listed here are those of `srivc`. `fit.history` holds the mean squared
    error at each step, and NaN after the last.

    Args:
        data: One experiment, or a list of them on one plant.
        poles: Orders of transfer functions. With these alone, a coarse SRIVC search is the start.
        init: The start: a transfer function or matrix, a `StateSpace`, an `ODE`, or a `Fit` of
            one. Without `poles` it also gives the structure.
        optimizer: An optimistix solver or an optax optimiser; Levenberg-Marquardt by default. It
            sees parameters scaled so that a step of 1 changes the output by its own size.
        solver: A diffrax solver for an `ODE`, or to integrate a linear model numerically.
        fixed: Names of parameters to keep as in `init`. `"A"` stands for all of `"A[0,0]"`, ...
        bounds: `{name: (low, high)}`, with None for no bound.
        delay: As in `srivc`, for transfer functions. By default the delays of `init`, or none.
        offset: As in `srivc`. By default as in `init`, if that is a `Fit`, and else False.
        initial: Likewise, and else `"rest"`. An `ODE` at `"rest"` starts from its `x0`.
        max_steps: By default 200 for a least-squares solver and 5,000 for any other.
    """
    records = experiments_of(data)
    fit = init if isinstance(init, Fit) else None
    if fit is not None:
        records = tuple(replace(record, hold=fit.hold or record.hold) for record in records)
    offset = fit is not None and "offset[0]" in fit.param_names if offset is None else offset
    initial = initial or ("rest" if fit is None else fit.initial)
    checks.one_of("initial", initial, checks.INITIALS)
    checks.ode_solver(solver)
    checks.one_of("loss", loss, LOSSES)
    checks.one_of("covariance", covariance, COVARIANCES)
    usual = 200 if uses_residuals(optimizer) else 5000
    max_steps = usual if max_steps is None else checks.whole_number("max_steps", max_steps, 1)
    model = init if fit is None else fit.model
    if model is None and poles is None:
        raise DataError("Give poles, for a transfer function, or init, a model to start from.")
    if model is None and fixed:
        raise DataError("fixed keeps parameters at their values in init, so give init too.")
    if poles is None and np.asarray(zeros).any():
        raise DataError("zeros needs poles. Without poles, init gives the structure.")
    if model is not None:
        check_matches(model, records[0])

    structure = None
    is_transfer = isinstance(model, TransferFunction | TransferMatrix)
    if poles is None and not is_transfer:
        if common_denominator or any(x is not None for x in (delay, max_delay, cutoff)):
            raise DataError(
                "delay, max_delay, cutoff and common_denominator are for transfer functions only."
            )
    else:
        if poles is None:
            poles, zeros = posing.orders_of(model, fit)
        if delay is None and isinstance(model, LinearModel):
            delay = [
                [model[i, j].delay for j in range(model.shape[1])] for i in range(model.shape[0])
            ]
        request = Request.read(
            records,
            poles,
            zeros,
            delay=delay,
            max_delay=max_delay,
            offset=offset,
            initial=initial,
            init=model,
            cutoff=cutoff,
            common_denominator=common_denominator,
            loss=loss,
            covariance="white",
            tol=1e-3,
        )
        if model is None or request.layout.free_delay:
            only_numerators = cutoff is not None and not request.layout.free_delay
            fit = solve_request(frozen(replace(request, max_steps=1 if only_numerators else 200)))
            model = posing.with_delays_of(model, fit.model, fixed) if fixed else fit.model
        structure, max_delay = request.structure, request.max_delay
        model = posing.conformed(model, structure, request.delay)
        if max_delay is None and request.layout.free_delay:
            durations = [record._clock.step * (len(record) - 1) for record in records]
            max_delay = jnp.full(structure.shape, jnp.stack(durations).max() / 4)

    objective = posing.pose(
        records,
        cast(model, records[0].y.dtype),
        fit,
        structure,
        max_delay=max_delay,
        fixed=fixed,
        bounds=bounds,
        offset=bool(offset),
        initial=initial,
        loss=loss,
        solver=solver,
    )
    tol = float(checks.positive("tol", tol))
    return warn_if_failed(_coe(objective, optimizer, tol, max_steps, covariance))


@compiled
def _coe(objective: Objective, optimizer: Any, tol: float, max_steps: int, covariance: str) -> Fit:
    return conclude(objective, descend(frozen(objective), optimizer, tol, max_steps), covariance)

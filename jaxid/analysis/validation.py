"""A model's simulation against measured data."""

from collections.abc import Sequence
from typing import Any, overload

import numpy as np

from jaxid import _checks as checks
from jaxid._checks import DataError
from jaxid.analysis.comparison import Comparison, Comparisons
from jaxid.analysis.response_comparison import compare_response
from jaxid.analysis.simulation import scored, scored_simulation
from jaxid.analysis.states import FilteredRecord, has_filter, predictions
from jaxid.data.frequency import FrequencyData
from jaxid.data.record import Data, experiments_of
from jaxid.estimation.options import check_channel_order, check_matches, on_timeline, read_setup
from jaxid.estimation.spectrum import check_matches_response
from jaxid.fit.result import Fit
from jaxid.models.base import Initial, Model, cast
from jaxid.models.connections import Connection
from jaxid.models.linear import LinearModel
from jaxid.models.linear_ode import LinearODE
from jaxid.models.parameters import is_finite
from jaxid.models.solvers import Solver
from jaxid.models.state_space import StateSpace
from jaxid.numerics.device import placed
from jaxid.numerics.exponential import OVERFLOW
from jaxid.numerics.padding import padded_length
from jaxid.numerics.trees import on_host, replace, take


@overload
def compare(
    fit_or_model: Fit | Model,
    data: Data | FrequencyData,
    *,
    initial: Initial = ...,
    solver: Solver = ...,
    horizon: int | None = ...,
) -> Comparison: ...
@overload
def compare(
    fit_or_model: Fit | Model,
    data: Sequence[Data],
    *,
    initial: Initial = ...,
    solver: Solver = ...,
    horizon: int | None = ...,
) -> list[Comparison]: ...
@placed
def compare(
    fit_or_model: Fit | Model,
    data: Data | Sequence[Data] | FrequencyData,
    *,
    initial: Initial = "estimate",
    solver: Solver = None,
    horizon: int | None = None,
) -> Comparison | list[Comparison]:
    """Simulate a model on a record and score it. A list of records gives a list, which prints as a
    table.

    An unstable linear model has one solution that stays bounded, and that one is simulated.

    Args:
        fit_or_model: A model, or a `Fit`, whose offset is then applied.
        data: Best a record that the fit has not seen. For a `FrequencyData`, `simulated` and
            `residuals` are complex, and the scores weigh the points as a fit does.
        initial: The state at the first sample: `"estimate"` fits it to this record, `"settled"`
            is steady under the first input row, and `"rest"` is zero, or an `ODE`'s own `x0`.
        solver: As in `simulate`; by default the fit's own.
        horizon: Predict this many samples ahead instead, from the outputs measured until then.
            That differs from a simulation only for a fit with a noise model, a Kalman filter or
            unstable poles.
    """
    if isinstance(data, FrequencyData):
        if horizon is not None or initial != "estimate" or solver is not None:
            raise DataError("horizon, initial and solver are for records in time. Leave them out.")
        check_channel_order(fit_or_model, data)
        check_matches_response(model := getattr(fit_or_model, "model", fit_or_model), data)
        return compare_response(model, data)
    return _compared(fit_or_model, data, initial, solver, horizon)


def under_its_noise(fit: Fit, data: Data) -> Comparison:
    """From the state that is likeliest under the fit's noise model. The one that simulates best
    leaves a transient in residuals that drift."""
    return _compared(fit, data, "estimate", None, None, "noise" in fit.details)


def _compared(
    fit_or_model: Fit | Model,
    data: Data | Sequence[Data],
    initial: Initial,
    solver: Solver,
    horizon: int | None,
    whitened: bool = False,
) -> Any:
    checks.one_of("initial", initial, checks.INITIALS)
    setup = read_setup(fit_or_model, solver=solver)[0]
    horizon = None if horizon is None else checks.whole_number("horizon", horizon, 1)
    fit = fit_or_model if isinstance(fit_or_model, Fit) else None
    records, results = experiments_of(data, driven=False, with_protocol=True), Comparisons()
    if fit is not None:
        fit._check_experiments(len(records))
    for e, given in enumerate(records):
        model: Any = fit_or_model if fit is None else fit._model_in(e)
        check_matches(model, given)
        if fit is not None:
            check_channel_order(fit, given)
            given = fit._as_held(given)
        record, samples = on_timeline(given, model)
        filtered = (
            FilteredRecord.of(fit, e, given, initial, setup.solver)
            if fit is not None and has_filter(fit)
            else None
        )
        if filtered and horizon:
            if horizon > 1 and given.doses is not None:
                raise DataError("With doses, horizon can only be 1.")
            ahead = take(predictions(filtered, min(horizon, len(record))), samples)
            results.append(replace(scored(given.y, ahead, horizon, False), data=given))
            continue
        details = {} if fit is None else fit.details
        offset: Any = np.zeros(record.y.shape[1]) if fit is None else fit.offset
        own_model, offset, balance, noise = cast(
            (model, offset, details.get("balance"), details.get("noise")), record.y.dtype
        )
        bounded = (
            isinstance(model, LinearModel)
            and record is given
            and _is_unstable(model, record, setup.stable)
        )
        if bounded and solver is not None:
            raise DataError("An unstable model's bounded solution is exact. Leave out solver.")
        traced = checks.is_traced((own_model, offset, balance, record))
        # A bounded simulation runs back from the last row, and a solver's steps are not free.
        shared = isinstance(model, LinearModel) and not (bounded or traced) and setup.solver is None
        shared &= record._clock.doses is None
        span = record._clock, len(record)
        result = scored_simulation(
            own_model,
            offset,
            balance,
            noise if horizon or whitened else None,
            _padded(record) if shared else record,
            initial,
            setup.solver if traced else model._without_derivatives(setup.solver, *span),
            horizon and min(horizon, len(record)),
            bounded,
            setup.common_denominator,
            whitened,
        )
        rows = {x: take(getattr(result, x), samples) for x in ("simulated", "residuals")}
        results.append(
            replace(result, **rows, data=given, _noise=None if horizon else filtered or noise)
        )
    return results[0] if isinstance(data, Data) else results


def _padded(record: Data) -> Data:
    """With missing outputs at the end, and without names, so that records share a program."""
    (u, y, times), spare = (
        on_host((record.u, record.y, record._clock.times)),
        padded_length(len(record)) - len(record),
    )
    return replace(
        record,
        u=np.pad(u, ((0, spare), (0, 0)), "edge"),
        y=np.pad(y, ((0, spare), (0, 0)), constant_values=np.nan),
        _clock=replace(
            record._clock, times=None if times is None else np.pad(times, (0, spare), "edge")
        ),
        reference=None,
        input_names=(),
        output_names=(),
    )


def _is_unstable(model: LinearModel, record: Data, stable: bool) -> bool:
    """Whether it was fitted as such, or grows so fast that a simulation would show only that."""
    if checks.is_traced((model, record._clock)):
        return not stable
    if isinstance(model, Connection) or not is_finite(model):
        return False
    if isinstance(model, LinearODE):  # The roots of a polynomial of high degree are unreliable.
        model = model.to_state_space()
    poles = (
        np.linalg.eigvals(np.asarray(model.A))
        if isinstance(model, StateSpace)
        else np.hstack([np.roots(np.asarray(model[k].den)) for k in np.ndindex(model.shape)])
    )
    growth = poles.real.max(initial=0) * float(record._clock.step) * len(record)
    return bool(growth > (OVERFLOW if stable else 0))

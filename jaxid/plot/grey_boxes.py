"""Plots of a grey box: its starts, a profile, and its prediction between sparse samples."""

from typing import Any

import jax
import numpy as np

from jaxid._checks import DataError
from jaxid._runtime.compilation import compiled
from jaxid.data.protocol import timeline
from jaxid.data.record import Data, experiments_of
from jaxid.estimation.options import check_channel_order, check_matches
from jaxid.estimation.replay import replay
from jaxid.fit.result import Fit
from jaxid.numerics.least_squares import root
from jaxid.numerics.trees import on_host
from jaxid.plot.canvas import MEASURED, WARNING, grid, literal, returned, time_label

_POINTS = 400  # in a curve, which is then smooth at any usual size of the figure
_DECADES = 30  # Values that are more times apart get a logarithmic axis.


def starts(fit: Fit, *, ax: Any = None) -> Any:
    """The final costs of a fit with `starts=`, in order. Each level stretch is one optimum, and a
    long first one shows that the best has been found."""
    if not isinstance(fit, Fit) or "starts" not in fit.details or fit.params.ndim > 1:
        raise DataError("This plot needs one fit with many starts, as from coe(..., starts=50).")
    axes, costs = grid(ax, 1), np.sort(np.asarray(fit.starts))
    (one,), found, agreeing = axes[0], costs[np.isfinite(costs)], int(fit.agreeing_starts)
    ranks = 1 + np.arange(len(found))
    one.plot(ranks[:agreeing], found[:agreeing], "o", ms=4, label=f"{agreeing} reached the best")
    one.plot(ranks[agreeing:], found[agreeing:], "o", ms=4, color=MEASURED)
    if failed := len(costs) - len(found):
        one.plot([], [], " ", label=f"{failed} could not be simulated")
    if len(found) and 0 < _DECADES * found[0] < found[-1]:
        one.set_yscale("log")
    is_likelihood = fit.method == "pem" or fit._setup.sigma is not None
    one.set(
        xlabel="starts, best first", ylabel="-2 ln L" if is_likelihood else "mean squared error"
    )
    one.locator_params(axis="x", integer=True)
    one.legend(fontsize="small")
    return returned(axes)


def profile(result: Any, *, ax: Any = None) -> Any:
    """The result of `jaxid.profile`, with its threshold and its interval."""
    axes, values = grid(ax, 1), np.asarray(result.values)
    (one,), (low, high) = axes[0], np.clip(result.interval, values[0], values[-1])
    one.plot(values, result.deviance, ".-")
    one.axvspan(low, high, alpha=0.15, lw=0, label=f"{100 * result.level:g} % interval")
    one.axhline(result.threshold, color=WARNING, ls="--", lw=0.9, label="threshold")
    if 0 < _DECADES * values[0] < values[-1]:
        one.set_xscale("log")
    one.set(xlabel=literal(result.name), ylabel="rise in -2 ln L")
    one.legend(fontsize="small")
    return returned(axes)


def prediction(fit: Fit, data: Data | list[Data], *, ax: Any = None) -> Any:
    """The fit between the samples that it was fitted to, with 95 % bands for the model and for a
    new measurement. Each output has a row, and each experiment a column."""
    if not isinstance(fit, Fit) or fit.params.ndim > 1:
        raise DataError("Give one Fit, and the data that it was fitted to.")
    records = experiments_of(data, driven=False, with_protocol=True)
    fit._check_experiments(len(records))
    check_matches(fit.model, records[0])
    check_channel_order(fit, records[0])
    curves = [_curve(fit, fit._as_held(record), e) for e, record in enumerate(records)]
    residuals = [
        np.asarray(r.y) - y[rows] for r, (_, y, _, rows) in zip(records, curves, strict=True)
    ]
    axes = grid(ax, len(fit.output_names), len(records))
    for e, (record, (t, y, error, _)) in enumerate(zip(records, curves, strict=True)):
        total = np.hypot(error, _noise(fit, y, np.vstack(residuals)))
        for i, one in enumerate(axes[:, e]):
            line = y[:, i]
            for reach, alpha, label in (
                (total, 0.12, "a new measurement"),
                (error, 0.3, "the model"),
            ):
                edges = line - 1.96 * reach[:, i], line + 1.96 * reach[:, i]
                one.fill_between(t, *edges, color="C0", alpha=alpha, lw=0, label=label)
            one.plot(t, line, color="C0", lw=1.2)
            one.plot(record.t, record.y[:, i], "o", color="0.25", ms=3, label="measured")
        axes[-1, e].set_xlabel(time_label(record))
        axes[0, e].set_title(f"experiment {e}" * (len(records) > 1), fontsize="medium")
    for one, name in zip(axes[:, 0], fit.output_names, strict=True):
        one.set_ylabel(literal(name))
    axes[0, 0].legend(fontsize="small")
    return returned(axes)


def _curve(fit: Fit, record: Data, experiment: int) -> tuple:
    """The times, the outputs, their standard errors, and the rows of the samples."""
    t = np.asarray(record.t)
    begin = t[0] if record.start_time is None else float(record.start_time)
    between = np.linspace(begin, t[-1], _POINTS) if len(t) < _POINTS else t[:0]
    if record.doses is not None:  # just before each, so that the curve jumps there
        between = np.append(between, np.nextafter(record.doses[:, 0], -np.inf).clip(begin))
    dense, rows = timeline(record, fit.model._states(), between)
    y, error = on_host(_with_errors(fit, dense, experiment))
    return np.asarray(dense.t), y, error, rows


@compiled
def _with_errors(fit: Fit, record: Data, experiment: int) -> tuple:
    def outputs(params: jax.Array) -> tuple:
        own = fit._with_params(params)
        model, balance = own._model_in(experiment), own.details.get("balance")
        x0 = own._first_state(experiment) if fit.initial == "estimate" else None
        balance = None if balance is None else balance.reshape(len(fit.output_names), -1)
        solver = model._forward_mode(fit._setup.solver)
        y = replay(model, balance, record.u, record._sampling, fit.initial, x0, solver) + own.offset
        return y, y

    if not fit.cov.size:
        return (y := outputs(fit.params)[0]), 0 * y
    slopes, y = jax.jacfwd(outputs, has_aux=True)(fit.params)
    return y, root((slopes @ fit.cov * slopes).sum(-1).clip(0))


def _noise(fit: Fit, y: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """The standard deviation of a measurement of y."""
    constant, share = (
        np.asarray(fit.details.get(f"{x}_noise", 0)) for x in ("measurement", "proportional")
    )
    if fit._setup.sigma is not None and constant.ndim < 2:
        return np.hypot(constant, share * y)
    count = np.isfinite(residuals).sum()
    return np.sqrt(np.nanmean(residuals**2, 0) * count / max(count - len(fit.params), 1)) + 0 * y

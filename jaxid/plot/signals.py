"""Plots against time, and of residuals."""

from typing import Any

import jax
import numpy as np

from jaxid._checks import DataError
from jaxid.analysis import validation
from jaxid.data.frequency import FrequencyData
from jaxid.data.record import Data, experiments_of
from jaxid.numerics.trees import on_host, replace
from jaxid.plot.bands import simulation_error
from jaxid.plot.canvas import MEASURED, WARNING, draw_samples, grid, literal, returned, time_label
from jaxid.plot.measured import measured
from jaxid.plot.responses import bode

_BAND_POINTS = 4000  # are more than a figure has pixels


def data(data: Data | list[Data], *, ax: Any = None) -> Any:
    """The outputs, the inputs and any reference against time, one axes each. A `FrequencyData`
    is drawn as a Bode plot."""
    if isinstance(data, FrequencyData):
        return bode(data, ax=ax)
    given = experiments_of(data, driven=False, with_protocol=True)
    records = on_host(given)
    outputs, inputs = records[0].output_names, records[0].input_names
    inputs += ("reference",) * (records[0].reference is not None)
    axes = grid(ax, len(outputs) + len(inputs), height=1.6)
    for record in records:
        for one, y in zip(axes[: len(outputs), 0], record.y.T, strict=True):
            draw_samples(one, record.t, y)
        driving = [*record.u.T, *([] if record.reference is None else [record.reference])]
        for one, u in zip(axes[len(outputs) :, 0], driving, strict=True):
            one.plot(
                record.t, u, lw=0.9, drawstyle="steps-post" if record.hold == "zoh" else "default"
            )
    for one, name in zip(axes.flat, outputs + inputs, strict=True):
        one.set_ylabel(literal(name))
    axes[-1, 0].set_xlabel(time_label(given[0]))
    return returned(axes)


def compare(fit: Any, data: Data | None = None, *, label: str | None = None, ax: Any = None) -> Any:
    """Measured against simulated outputs, one axes each; for a `Fit`, with the 95 % band that its
    covariance gives the simulation. The noise is not in that band.

    Args:
        fit: A `Comparison`, or a fit or model to compare with `data`.
        data: The record.
        label: The model's name in the legend.
        ax: Axes to draw on. Those of an earlier call add another model to it.
    """
    result = _comparison(fit, data)
    if isinstance(own := result.data, FrequencyData):
        drawn = replace(own, response=result.simulated, std=None, _step=None)
        return (
            _responses(own, drawn, label, ax)
            if isinstance(fit, validation.Comparison)
            else bode(fit, data=data, label=label, ax=ax)
        )
    record, error, t = result.data, simulation_error(fit, result.data), np.asarray(result.data.t)
    axes, kind = grid(ax, len(record.output_names)), result._kind()
    label = f"{label}, {kind}" if label and kind != "simulated" else label
    for i, one in enumerate(axes.flat):
        if not one.lines:
            draw_samples(one, t, record.y[:, i], color=MEASURED, label="measured")
        name = f"{kind if label is None else literal(label)}, BFR {result.bfr[i]:.1f} %"
        y = np.asarray(result.simulated)[:, i]
        colour = one.plot(t, y, lw=1.2, label=name)[0].get_color()
        if error is not None:
            reach = np.minimum(1.96 * error[:, i], 2 * np.ptp(y))
            one.fill_between(t, y - reach, y + reach, color=colour, alpha=0.25, lw=0)
        one.set_ylabel(literal(record.output_names[i]))
        one.legend(
            loc="lower right",
            bbox_to_anchor=(1, 1),
            ncols=3,
            fontsize="small",
            frameon=False,
            borderaxespad=0,
        )
    axes[-1, 0].set_xlabel(time_label(data))
    return returned(axes)


def disturbance(result: validation.Comparison, *, loads: Any = (), ax: Any = None) -> Any:
    """What the inputs do not explain, with the `loads` of a fit marked."""
    label = time_label(result.data)
    axes, result = grid(ax, len(result.data.output_names)), on_host(result)
    for i, one in enumerate(axes.flat):
        draw_samples(one, result.data.t, result.residuals[:, i])
        one.set_ylabel(literal(result.data.output_names[i]))
    for i, _, time, size in np.asarray(loads):
        axes[int(i), 0].axvline(time, color=WARNING, ls="--", label=f"load step of {size:+.3g}")
        axes[int(i), 0].legend(fontsize="small")
    axes[-1, 0].set_xlabel(label)
    return returned(axes)


def residuals(fit: Any, data: Data | None = None, *, lags: int = 25, ax: Any = None) -> Any:
    """The residual tests with their 99 % bands: a row for each output, with whiteness first and
    then the correlation with each input. `fit` and `data` are as in `compare`."""
    result = _comparison(fit, data)
    if isinstance(result.data, FrequencyData):
        return _response_errors(result, ax)
    outputs, inputs = result.data.output_names, result.data.input_names
    white, cross = on_host((result.whiteness(lags), result.input_correlation(lags)))
    axes = grid(ax, len(outputs), 1 + len(inputs))
    for (i, column), one in np.ndenumerate(axes):
        test, index = (white, (i,)) if column == 0 else (cross, (i, column - 1))
        if column > 0 and np.ptp(result.data.u[:, column - 1]) == 0:
            one.set_title(literal(f"{inputs[column - 1]} is constant: no test"), fontsize="medium")
            one.set_axis_off()
            continue
        one.axhspan(-test.band[index], test.band[index], color=MEASURED, alpha=0.25, lw=0)
        colour = "C0" if (passed := np.asarray(test.passed)[index]) else WARNING
        one.vlines(test.lags, 0, test.correlation[:, *index], color=colour)
        subject = "whiteness" if column == 0 else f"against {inputs[column - 1]}"
        verdict = "passed" if passed else "failed"
        one.set_title(literal(f"{outputs[i]}: {verdict}\n{subject}"), fontsize="medium")
    for one in axes[-1]:
        one.set_xlabel("lag in samples")
    for one in axes[:, 0]:
        one.set_ylabel("correlation")
    return returned(axes)


def track(result: Any, truth: Any = None, *, label: str | None = None, ax: Any = None) -> Any:
    """The parameters from `jaxid.track` against time, with their 95 % bands where they have
    any. `truth`, (p,) or (N, p), is dashed."""
    params, t = np.asarray(result.params), np.asarray(result.t)
    errors = np.broadcast_to(getattr(result, "stderr", np.nan), params.shape)
    axes = grid(ax, params.shape[1], height=1.6)
    true = None if truth is None else np.broadcast_to(truth, params.shape)
    for k, one in enumerate(axes.flat):
        limits = list(one.get_ylim()) if one.lines else []
        (line,) = one.plot(t, params[:, k], lw=1, label=label and literal(label))
        if np.isfinite(reach := 1.96 * errors[:, k]).any():
            edges, step = (params[:, k] - reach, params[:, k] + reach), 1 + len(t) // _BAND_POINTS
            band = {"color": line.get_color(), "alpha": 0.25, "lw": 0}
            one.fill_between(t[::step], *(edge[::step] for edge in edges), **band)
        # The first estimates can be wild, and would flatten all the rest.
        shown = (params[:, k] + np.nan_to_num(reach) * [[-1], [1]])[:, len(t) // 10 :].ravel()
        values = np.concatenate([shown, [] if true is None else true[:, k]])
        if true is not None:
            one.plot(t, true[:, k], "k--", lw=0.8)
        if np.isfinite(values).any() and (span := np.nanmax(values) - np.nanmin(values)) > 0:
            limits += [np.nanmin(values) - 0.2 * span, np.nanmax(values) + 0.2 * span]
            one.set_ylim(min(limits), max(limits))
        one.set_ylabel(literal(result.param_names[k]))
    if label:
        axes[0, 0].legend(fontsize="small")
    axes[-1, 0].set_xlabel("time")
    return returned(axes)


def _responses(data: FrequencyData, fitted: FrequencyData, label: str | None, ax: Any) -> Any:
    axes = np.reshape(bode(data, ax=ax), (2 * data.shape[0], data.shape[1]))
    w, response = measured(fitted)
    for i, j in np.ndindex(data.shape):
        own = response[:, i, j]
        axes[2 * i, j].plot(w, 20 * np.log10(abs(own)), label=label and literal(label))
        axes[2 * i + 1, j].plot(w, np.degrees(np.unwrap(np.angle(own))))
    if label:
        axes[0, 0].legend(fontsize="small")
    return returned(axes)


def _response_errors(result: Any, ax: Any) -> Any:
    """Each point's error, beside the standard deviation that the data give it."""
    data = result.data
    axes, w = grid(ax, *data.shape), np.asarray(data.w)
    size = abs(np.asarray(data.response)).reshape(len(w), *data.shape)
    errors = abs(np.asarray(result.residuals)).reshape(size.shape) / size
    for (i, j), one in np.ndenumerate(axes):
        one.loglog(w, errors[:, i, j], ".", ms=3, label="error")
        if data.std is not None:
            std = np.asarray(data.std).reshape(size.shape) / size
            one.loglog(np.sort(w), std[np.argsort(w), i, j], color=MEASURED, label="std")
        one.set_title(literal(f"{data.input_names[j]} → {data.output_names[i]}"), fontsize="medium")
        one.set(xlabel="frequency, rad per unit of time", ylabel="share of the response")
    axes[0, 0].legend(fontsize="small")
    return returned(axes)


def _values(data: Any) -> list[bytes]:
    return [np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(data)]


def _comparison(fit: Any, data: Data | None) -> validation.Comparison:
    if isinstance(fit, validation.Comparison):
        if data is not None and _values(data) != _values(fit.data):
            raise DataError(
                "A Comparison holds the data that it was made on. For other data, give the fit."
            )
        return on_host(fit)
    if not isinstance(data, Data | FrequencyData):
        raise DataError("Give a Comparison, or a fit and one Data to compare it with.")
    return on_host(validation.compare(fit, data))

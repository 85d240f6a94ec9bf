"""Plots of a model's responses, with the uncertainty of its fit."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxid._checks import DataError
from jaxid.data.frequency import FrequencyData
from jaxid.data.record import Data
from jaxid.estimation.options import as_held_by, check_channel_order, remembered
from jaxid.fit.result import Fit
from jaxid.models.base import Model
from jaxid.models.batches import stacked
from jaxid.models.linear import LinearModel
from jaxid.models.lpv import LPV
from jaxid.models.parameters import is_finite
from jaxid.numerics import trees
from jaxid.numerics.trees import on_host, replace
from jaxid.plot.bands import DRAWS, draw_with_band, draws_of
from jaxid.plot.canvas import frequency_label, grid, literal, returned, time_label, time_unit
from jaxid.plot.measured import draw_measured, measured
from jaxid.plot.traces import (
    POINTS,
    channel_of,
    frequencies,
    magnitude_and_phase,
    step_curves,
    with_resonances,
)

_FROZEN = 5  # values of an LPV model's schedule
# A zero this many times as fast as the fastest pole would squeeze the poles into a spot.
_FAR = 5
_ROUNDING = 1e8  # times the fastest pole, beyond which a zero is what rounding left


def bode(
    fit: Any, w: Any = None, *, label: str | None = None, ax: Any = None, data: Any = None
) -> Any:
    """Magnitude and phase of every channel; for a `Fit`, with 95 % bands.

    Args:
        fit: A linear model, a `Fit` of one, or a `FrequencyData`. An `LPV` model is drawn as by
            `frozen`.
        w: Frequencies in radians per unit of time; by default those of `data`, or around the poles.
            `data` itself may stand here.
        label: The model's name in the legend.
        ax: Two rows of axes for each output, and a column for each input. Those of an earlier
            call add another model to it.
        data: A `FrequencyData` to draw behind the model, or a record, whose `frequency_response`
            is then drawn where it stands out of the noise.
    """
    if isinstance(fit, FrequencyData):
        if w is not None or data is not None:
            raise DataError(
                "Measured points are drawn as they are, so leave out w and data. To add other "
                "points, call bode again with ax=."
            )
        axes = grid(ax, 2 * fit.shape[0], fit.shape[1], height=1.9)
        draw_measured(axes, *measured(fit), None, label)
        for i, j in np.ndindex(fit.shape):
            axes[2 * i, j].set_title(
                literal(f"{fit.input_names[j]} → {fit.output_names[i]}"), fontsize="medium"
            )
        return _finish_bode(axes, label, fit)
    if isinstance(_finite(fit), LPV):
        if data is not None or label is not None or isinstance(w, Data | FrequencyData):
            raise DataError(
                "An LPV model has a response for each p. Draw fit.model.at(p) with these."
            )
        return frozen(fit, w=w, ax=ax)
    model, draws = _linear(fit), draws_of(fit)
    if isinstance(w, Data | FrequencyData):
        if data is not None:
            raise DataError("bode draws one data, and was given two. Call it again with ax=.")
        w, data = None, w
    axes = grid(ax, 2 * model.shape[0], model.shape[1], height=1.9)
    if data is not None:
        check_channel_order(fit, data)
        points, response = measured(as_held_by(fit, [data])[0] if isinstance(data, Data) else data)
        if response.shape[1:] != model.shape:
            raise DataError(
                f"The model has shape {model.shape}, but data has {response.shape[1:]}."
            )
    if w is None:
        w = frequencies(model) if data is None else np.geomspace(points[0], points[-1], POINTS)
        w = with_resonances(w, model)
    w = np.asarray(w, float)
    nominal = [x[0] for x in magnitude_and_phase(stacked([model]), w)]
    scattered = None if draws is None else magnitude_and_phase(draws, w)
    if data is not None:
        guide = np.apply_along_axis(lambda phase: np.interp(points, w, phase), 0, nominal[1])
        shown = (points >= w.min()) & (points <= w.max())
        draw_measured(axes, points[shown], response[shown], guide[shown])
    _draw_bode(axes, _channels(fit, model, axes, 2), w, nominal, scattered, label)
    return _finish_bode(axes, label, fit)


def frozen(fit: Any, at: Any = None, w: Any = None, *, ax: Any = None) -> Any:
    """The Bode plots of an `LPV` model while its schedule stands `at` each of some values, by
    default five across its range; for a `Fit`, with 95 % bands. `w` and `ax` are as in `bode`."""
    if not isinstance(model := _finite(fit), LPV):
        raise DataError(f"This plot needs an LPV model, not a {type(model).__name__}.")
    low, high = float(model.low), float(model.high)
    digits = 2 - int(np.floor(np.log10(high - low or 1)))
    values = np.linspace(low, high, _FROZEN).round(digits) + 0 if at is None else np.ravel(at)
    models, draws, name = [model.at(p) for p in values], draws_of(fit), "p"
    if isinstance(fit, Fit):
        names = list(fit.input_names)
        name = names.pop(model.schedule)
        fit = replace(fit, input_names=tuple(names))
    if w is None:
        usual = np.concatenate([frequencies(each) for each in models])
        w = np.geomspace(usual.min(), usual.max(), POINTS)
    axes, w = grid(ax, 2 * models[0].shape[0], models[0].shape[1], height=1.9), np.asarray(w, float)
    for p, own in zip(values, models, strict=True):
        nominal = [x[0] for x in magnitude_and_phase(stacked([own]), w)]
        others = draws and stacked([trees.row(draws, k).at(p) for k in range(DRAWS)])
        scattered = others and magnitude_and_phase(others, w)
        _draw_bode(axes, _channels(fit, own, axes, 2), w, nominal, scattered, f"{name} = {p:.5g}")
    return _finish_bode(axes, name, fit)


def _draw_bode(
    axes: np.ndarray, channels: Any, w: np.ndarray, nominal: Any, scattered: Any, label: str | None
) -> None:
    for i, j in channels:
        for part in (0, 1):
            curve = nominal[part][..., i, j]
            others = None if scattered is None else scattered[part][..., i, j]
            if part == 1 and others is not None:
                others = others - 360 * np.round((others[:, :1] - curve[0]) / 360)
            draw_with_band(axes[2 * i + part, j], w, curve, others, label)


def cloud(
    fits: Fit, truth: Any = None, w: Any = None, *, label: str | None = None, ax: Any = None
) -> Any:
    """The Bode plots of up to 200 runs of a Monte Carlo study, with the true model in black.

    Runs far from the others are drawn darker.
    """
    if not isinstance(fits, Fit) or fits.params.ndim != 2:
        raise DataError(
            "fits must be a Fit with one leading axis of runs, as monte_carlo returns. Of a grid, "
            "give one condition at a time, as in sweep[20]."
        )
    fits = on_host(fits)
    first = _linear(fits[int(np.argmax(np.asarray(fits.converged)))])
    w = frequencies(truth or first) if w is None else np.asarray(w, float)
    axes = grid(ax, 2 * first.shape[0], first.shape[1], height=1.9)
    runs = magnitude_and_phase(fits[:DRAWS].model, w)
    true = None if truth is None else magnitude_and_phase(stacked([truth]), w)
    for i, j in _channels(fits, first, axes, 2):
        for part in (0, 1):
            one = axes[2 * i + part, j]
            colour = one.plot([], [], label=label and literal(label))[0].get_color()
            curves = runs[part][..., i, j]
            lines = one.plot(w, curves.T, color=colour, lw=0.7)
            for line, stray in zip(lines, _strays(curves), strict=True):
                line.set_alpha(0.9 if stray else 0.15)
            if true is not None:
                one.plot(w, true[part][0, :, i, j], "k--", lw=1, zorder=3)
    return _finish_bode(axes, label, fits)


def _strays(curves: np.ndarray) -> np.ndarray:
    """The runs far from the crowd, which would be too faint to see on their own."""
    curves = np.nan_to_num(curves)
    distance = abs(curves - np.median(curves, 0)).max(1)
    return distance > 10 * np.median(distance)


def step(
    fit: Any,
    t: Any = None,
    *,
    label: str | None = None,
    ax: Any = None,
    size: Any = 1.0,
    level: Any = 0.0,
) -> Any:
    """The step response of every channel; for a `Fit`, with 95 % bands.

    Args:
        fit: Any model, or a `Fit` of one. `label` and `ax` are as in `bode`.
        t: The times; by default until the response settles.
        size: Of the step: one number, or one for each input.
        level: The inputs before the step, for a model that is not linear. It starts from its
            steady state there or, if it has none, from its `x0`.
    """
    model, draws = _finite(fit), draws_of(fit)
    if isinstance(model, LinearModel):
        inputs = model.shape[1]
    else:
        inputs = (
            len(fit.input_names) if isinstance(fit, Fit) else max(np.size(size), np.size(level))
        )
    if not inputs or {np.size(size), np.size(level)} - {1, inputs}:
        raise DataError(f"size and level need one number, or one for each of the {inputs} inputs.")
    size, level = (np.broadcast_to(np.asarray(x, float), inputs) for x in (size, level))
    times, nominal = step_curves(model, draws, t, (level, size), remembered(fit).solver)
    axes = grid(ax, *nominal.shape[2:])
    for i, j in _channels(fit, model, axes, 1):
        others = draws and nominal[..., i, j]
        draw_with_band(axes[i, j], times, nominal[0, :, i, j], others, label)
    for one in axes[-1]:
        if time_unit(fit) or not one.get_xlabel():
            one.set_xlabel(time_label(fit))
    for one in axes[:, 0]:
        one.set_ylabel("step response")
    return _finish(axes, label)


def poles_zeros(fit: Any, *, label: str | None = None, ax: Any = None) -> Any:
    """Poles (×) and zeros (o) of every channel; for a `Fit`, amid dots that show their scatter.

    A zero far beyond the poles is named in a corner.
    """
    model, draws = _linear(fit), draws_of(fit)
    axes = grid(ax, *model.shape, sharex=False, height=2.8)
    for i, j in _channels(fit, model, axes, 1):
        one, channel = axes[i, j], model[i, j]
        poles, zeros = np.asarray(channel.poles()), np.asarray(channel.zeros())
        reach = np.abs(poles).max(initial=0) or np.abs(zeros).min(initial=np.inf)
        _name_far_zeros(one, zeros[(abs(zeros) > _FAR * reach) & (abs(zeros) < _ROUNDING * reach)])
        zeros = zeros[abs(zeros) <= _FAR * reach]
        colour = one.plot(
            poles.real, poles.imag, "x", ms=8, mew=1.5, label=label and literal(label)
        )[0].get_color()
        one.plot(zeros.real, zeros.imag, "o", ms=8, mfc="none", color=colour)
        one.axvline(0, color="k", lw=0.6)
        one.axhline(0, color="k", lw=0.6)
        one.margins(0.2)
        one.locator_params(axis="x", nbins=4)  # Small poles have long labels.
        size = np.abs(np.append(poles, zeros)).max(initial=0)
        one.update_datalim([(0, -0.3 * size), (0, 0.3 * size)])  # real roots span no height
        if draws is not None:
            drawn = draws[i, j] if hasattr(draws, "_channels") else channel_of(draws, i, j)
            roots = np.concatenate(
                [np.roots(p) for p in (*np.asarray(drawn.num), *np.asarray(drawn.den))]
            )
            roots = roots[np.abs(roots) < 2 * np.abs(np.append(poles, zeros)).max(initial=0)]
            one.plot(roots.real, roots.imag, ".", ms=2, alpha=0.3, color=colour, zorder=1)
    for one in axes[-1]:
        one.set_xlabel("real part")
    for one in axes[:, 0]:
        one.set_ylabel("imaginary part")
    return _finish(axes, label)


def _name_far_zeros(ax: Any, zeros: np.ndarray) -> None:
    values = [f"{z.real:.3g}" + f" ± {z.imag:.3g}j" * bool(z.imag) for z in zeros if z.imag >= 0]
    if values:
        text, height = f"zeros beyond the plot: {', '.join(values)}", 0.03 + 0.08 * len(ax.texts)
        ax.text(0.02, height, text, transform=ax.transAxes, fontsize="small")


def _linear(fit: Any) -> Any:
    if not isinstance(model := _finite(fit), LinearModel):
        raise DataError(f"This plot needs a linear model, not a {type(model).__name__}.")
    return model


def _finite(fit: Any) -> Any:
    model = fit.model if isinstance(fit, Fit) else fit
    if not isinstance(model, Model):
        raise DataError(f"Expected a jaxid model or Fit, not {type(model).__name__}.")
    if isinstance(fit, Fit) and fit.params.ndim > 1:
        raise DataError("This is a batch of fits. Plot one, as in fits[0], or use plot.cloud.")
    if not is_finite(model):
        raise DataError("The model's numbers are not finite, so there is nothing to plot.")
    return model


def _channels(fit: Any, model: Any, axes: np.ndarray, rows: int) -> Iterator[tuple[int, int]]:
    """Title each channel's axes, and give the channels that are present."""
    for i, j in np.ndindex(len(axes) // rows, axes.shape[1]):
        one = axes[rows * i, j]
        if isinstance(fit, Fit):
            one.set_title(
                literal(f"{fit.input_names[j]} → {fit.output_names[i]}"), fontsize="medium"
            )
        elif not one.get_title():
            one.set_title(f"u{j + 1} → y{i + 1}", fontsize="medium")
        if (i, j) not in model._absent_channels():
            yield i, j
            continue
        for empty in (one for one in axes[rows * i : rows * (i + 1), j] if not one.lines):
            empty.text(0.5, 0.5, "absent", transform=empty.transAxes, ha="center", color="0.5")
            empty.tick_params(left=False, labelleft=False)


def _finish_bode(axes: np.ndarray, label: str | None, subject: Any) -> Any:
    for one in axes.flat:
        one.set_xscale("log")
    for row, one in enumerate(axes[:, 0]):
        one.set_ylabel("phase, degrees" if row % 2 else "gain, dB")
    for one in axes[-1]:
        if time_unit(subject) or not one.get_xlabel():  # A bare model may join a fit's axes.
            one.set_xlabel(frequency_label(subject))
    return _finish(axes, label)


def _finish(axes: np.ndarray, label: str | None) -> Any:
    if label:
        next(one for one in axes.flat if one.lines).legend(fontsize="small")
    return returned(axes)

"""Plots of a linear model, with the uncertainty of its fit.

Bands come from drawing parameters from the fit's normal distribution, so they bend as the
response does, which a linearised band would not.
"""

from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxid._checks import DataError
from jaxid._runtime.compilation import compiled
from jaxid.fit.result import Fit
from jaxid.models.base import with_values
from jaxid.models.linear import LinearModel
from jaxid.models.parameters import Role
from jaxid.models.transfer import is_absent
from jaxid.numerics.sampling import Clock
from jaxid.plot.canvas import grid, literal, returned

_DRAWS = 200


def bode(fit: Any, w: Any = None, *, label: str | None = None, ax: Any = None) -> Any:
    """Magnitude and phase of every channel; for a `Fit`, with 95 % bands.

    Args:
        fit: A linear model, or a `Fit` of one.
        w: Frequencies in radians per unit of time; by default around the poles and zeros.
        label: The model's name in the legend.
        ax: Two rows of axes for each output, and a column for each input. Those of an earlier
            call add another model to it.
    """
    model, draws = _linear(fit), _draws(fit)
    w = _frequencies(model) if w is None else np.asarray(w, float)
    axes = grid(ax, 2 * model.shape[0], model.shape[1], height=1.9)
    nominal = _magnitude_and_phase(model, w, batch=False)
    scattered = None if draws is None else _magnitude_and_phase(draws, w, batch=True)
    for i, j in _channels(fit, model, axes, 2):
        for part in (0, 1):
            curve = nominal[part][..., i, j]
            others = None if scattered is None else scattered[part][..., i, j]
            if part == 1 and others is not None:
                others = others - 360 * np.round((others[:, :1] - curve[0]) / 360)
            _curve(axes[2 * i + part, j], w, curve, others, label)
    return _finish_bode(axes, label)


def cloud(
    fits: Fit, truth: Any = None, w: Any = None, *, label: str | None = None, ax: Any = None
) -> Any:
    """The Bode plots of up to 200 runs of a Monte Carlo study, with the true model in black."""
    if not isinstance(fits, Fit) or fits.params.ndim != 2:
        raise DataError("fits must be a Fit with one leading axis of runs, as monte_carlo returns.")
    first = _linear(fits[int(np.argmax(fits.converged))])
    w = _frequencies(truth or first) if w is None else np.asarray(w, float)
    axes = grid(ax, 2 * first.shape[0], first.shape[1], height=1.9)
    runs = _magnitude_and_phase(fits[:_DRAWS].model, w, batch=True)
    true = None if truth is None else _magnitude_and_phase(truth, w, batch=False)
    for i, j in _channels(fits, first, axes, 2):
        for part in (0, 1):
            one = axes[2 * i + part, j]
            colour = one.plot([], [], label=label and literal(label))[0].get_color()
            one.plot(w, runs[part][..., i, j].T, color=colour, alpha=0.15, lw=0.7)
            if true is not None:
                one.plot(w, true[part][:, i, j], "k--", lw=1, zorder=3)
    return _finish_bode(axes, label)


def step(fit: Any, t: Any = None, *, label: str | None = None, ax: Any = None) -> Any:
    """The step response of every channel; for a `Fit`, with 95 % bands. `t` are the times, by
    default until the response settles. Other arguments are as in `bode`."""
    model, draws = _linear(fit), _draws(fit)
    times = np.linspace(0, _settling_time(model), 400) if t is None else np.asarray(t, float)
    axes = grid(ax, *model.shape)
    clock = Clock(jnp.asarray(times[-1] / len(times)), jnp.append(0, times))
    nominal = np.asarray(
        _steps(jax.tree.map(lambda x: x[None], model) if draws is None else draws, clock)
    )
    for i, j in _channels(fit, model, axes, 1):
        _curve(
            axes[i, j],
            times,
            nominal[0, :, i, j],
            None if draws is None else nominal[..., i, j],
            label,
        )
    for one in axes[-1]:
        one.set_xlabel("time")
    for one in axes[:, 0]:
        one.set_ylabel("step response")
    return _finish(axes, label)


def poles_zeros(fit: Any, *, label: str | None = None, ax: Any = None) -> Any:
    """Poles (×) and zeros (o) of every channel; for a `Fit`, amid dots that show their scatter."""
    model, draws = _linear(fit), _draws(fit)
    axes = grid(ax, *model.shape, sharex=False, height=2.8)
    for i, j in _channels(fit, model, axes, 1):
        one, channel = axes[i, j], model[i, j]
        poles, zeros = np.asarray(channel.poles()), np.asarray(channel.zeros())
        zeros = zeros[np.abs(zeros) < 1e8 * np.abs(poles).max(initial=0)]  # beyond that, rounding
        colour = one.plot(
            poles.real, poles.imag, "x", ms=8, mew=1.5, label=label and literal(label)
        )[0].get_color()
        one.plot(zeros.real, zeros.imag, "o", ms=8, mfc="none", color=colour)
        one.axvline(0, color="k", lw=0.6)
        one.axhline(0, color="k", lw=0.6)
        one.margins(0.2)
        size = np.abs(np.append(poles, zeros)).max(initial=0)
        one.update_datalim([(0, -0.3 * size), (0, 0.3 * size)])  # real roots span no height
        if draws is not None:
            drawn = jax.vmap(lambda model, i=i, j=j: model[i, j])(draws)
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


def _linear(fit: Any) -> Any:
    model = fit.model if isinstance(fit, Fit) else fit
    if not isinstance(model, LinearModel):
        raise DataError(f"This plot needs a linear model, not a {type(model).__name__}.")
    if isinstance(fit, Fit) and fit.params.ndim > 1:
        raise DataError("This is a batch of fits. Plot one, as in fits[0], or use plot.cloud.")
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(model)):
        raise DataError("The model's numbers are not finite, so there is nothing to plot.")
    return model


def _draws(fit: Any) -> Any:
    """A batch of models from the fit's distribution. The first is the estimate itself."""
    if not isinstance(fit, Fit) or not np.isfinite(fit.cov).all():
        return None
    size = np.where(np.asarray(fit.stderr) > 0, fit.stderr, 1)
    values, vectors = np.linalg.eigh(fit.cov / size / size[:, None])
    normal = (
        np.random.default_rng(0).standard_normal((_DRAWS, len(size)))
        * (np.arange(_DRAWS) > 0)[:, None]
    )
    params = fit.params + size * ((normal * np.sqrt(np.abs(values))) @ vectors.T)
    params = np.where([p.role == Role.DELAY for p in fit._parameters()], np.abs(params), params)
    return _models(fit.model, fit.param_names, params)


@compiled
def _models(model: Any, names: tuple[str, ...], params: Any) -> Any:
    return eqx.filter_vmap(lambda values: with_values(model, names, values))(params)


@compiled
def _steps(models: Any, clock: Clock) -> Any:
    def response(model: Any) -> Any:
        def to(unit: Any) -> Any:
            return model._respond(jnp.tile(unit, (len(clock.times), 1)), (clock, 0.0, "zoh"))[1:]  # type: ignore[arg-type]

        return jnp.moveaxis(lax.map(to, jnp.eye(model.shape[1])), 0, -1)

    return lax.map(response, models)


@compiled
def _responses(model: Any, w: Any, batch: bool) -> Any:
    def split(model: Any) -> tuple:
        """The delay's phase stands apart: it is too steep to unwrap."""
        prompt = model._undelayed()
        lags = [0.0 if prompt is model else model[index].delay for index in np.ndindex(model.shape)]
        return prompt._at(1j * w), w[:, None, None] * jnp.array(lags).reshape(model.shape)

    return jax.vmap(split)(model) if batch else split(model)


def _magnitude_and_phase(model: Any, w: np.ndarray, batch: bool) -> tuple[np.ndarray, np.ndarray]:
    response, lag = map(np.asarray, _responses(model, w, batch))
    phase = np.unwrap(np.angle(response), axis=-3)
    phase -= 2 * np.pi * (phase[..., :1, :, :] > 0.6 * np.pi)  # a negative gain starts at -180°
    with np.errstate(divide="ignore"):
        return 20 * np.log10(np.abs(response)), np.degrees(phase - lag)


def _frequencies(model: Any) -> np.ndarray:
    poles = np.abs(np.asarray(model.poles()))
    poles = poles[poles > 1e-6 * poles.max(initial=0)]
    low, high = (poles.min(), poles.max()) if len(poles) else (1.0, 1.0)
    return np.geomspace(low / 20, high * 10, 300)


def _settling_time(model: Any) -> float:
    poles = np.asarray(model.poles())
    poles = poles[np.abs(poles) > 1e-6 * np.abs(poles).max(initial=0)]
    decay = np.maximum(np.abs(poles.real), 0.05 * np.abs(poles))
    if (poles.real > 0).any():  # it never settles: show it grow twentyfold
        decay = np.maximum(decay, poles.real.max() * 5 / 3)
    delays = [0.0] if model._undelayed() is model else [float(g.delay) for g in model._channels()]
    return (5 / decay.min() if len(poles) else max(*delays, 1.0)) + max(delays)


def _channels(fit: Any, model: Any, axes: np.ndarray, rows: int) -> Iterator[tuple[int, int]]:
    """Title each channel's axes, and give the channels that are present."""
    for i, j in np.ndindex(model.shape):
        one = axes[rows * i, j]
        if isinstance(fit, Fit):
            one.set_title(
                literal(f"{fit.input_names[j]} → {fit.output_names[i]}"), fontsize="medium"
            )
        elif not one.get_title():
            one.set_title(f"u{j + 1} → y{i + 1}", fontsize="medium")
        if not is_absent(model[i, j]):
            yield i, j
            continue
        for empty in (one for one in axes[rows * i : rows * (i + 1), j] if not one.lines):
            empty.text(0.5, 0.5, "absent", transform=empty.transAxes, ha="center", color="0.5")
            empty.tick_params(left=False, labelleft=False)


def _curve(ax: Any, x: Any, y: Any, draws: Any, label: str | None) -> None:
    colour = ax.plot(x, y, label=label and literal(label))[0].get_color()
    if draws is not None:
        with np.errstate(invalid="ignore"):
            low, high = np.quantile(draws, [0.025, 0.975], axis=0)
        reach = 3 * np.ptp(y) + 3 * np.abs(y).max()  # an unstable draw must not set the scale
        low, high = (np.clip(edge, y - reach, y + reach) for edge in (low, high))
        ax.fill_between(x, low, high, color=colour, alpha=0.25, lw=0)


def _finish_bode(axes: np.ndarray, label: str | None) -> Any:
    for one in axes.flat:
        one.set_xscale("log")
    for row, one in enumerate(axes[:, 0]):
        one.set_ylabel("phase, degrees" if row % 2 else "gain, dB")
    for one in axes[-1]:
        one.set_xlabel("frequency, rad per unit of time")
    return _finish(axes, label)


def _finish(axes: np.ndarray, label: str | None) -> Any:
    if label:
        next(one for one in axes.flat if one.lines).legend(fontsize="small")
    return returned(axes)

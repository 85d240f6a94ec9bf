"""The numbers behind the plots of responses: their grids, and their values for any model."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import block_diag

from jaxid._runtime.compilation import compiled
from jaxid.models.base import cast
from jaxid.models.batches import stacked
from jaxid.models.connections import Connection
from jaxid.models.linear import LinearModel
from jaxid.models.ode import ODE
from jaxid.models.solvers import FixedStep
from jaxid.models.state_space import StateSpace
from jaxid.numerics.sampling import Clock
from jaxid.numerics.trees import on_host
from jaxid.plot import linear

POINTS = 600


def step_curves(
    model: Any, draws: Any, t: Any, inputs: tuple, solver: Any
) -> tuple[np.ndarray, np.ndarray]:
    """The times, and the responses of the `draws` or else of the model, (runs, times, ny, nu)."""
    level, size = inputs
    start, local = _operating_point(model, level)
    times = np.linspace(0, _settling_time(local), 400) if t is None else np.asarray(t, float)
    models = draws or stacked([model])
    if linear.is_plain(models) and _is_even_from_zero(times):
        nominal = size * linear.step_responses(models, times[1], len(times))
    else:
        clock = Clock(np.array(times[-1] / len(times)), np.r_[0, 0, times])  # type: ignore[arg-type]
        # Fixed steps were made for the data's clock, not for this one.
        solver = model._forward_mode(None if isinstance(solver, FixedStep) else solver)
        nominal = np.asarray(_steps(cast(models, float), clock, (level, size), start, solver))
    return times, nominal


def _is_even_from_zero(times: np.ndarray) -> bool:
    return len(times) > 1 and times[1] > 0 and np.allclose(times / times[1], range(len(times)))


@compiled
def _steps(models: Any, clock: Clock, inputs: tuple, initial: Any, solver: Any) -> Any:
    (level, size), after = inputs, np.arange(len(clock.times))[:, None] > 0  # type: ignore[arg-type]
    arrays, rest = eqx.partition(models, eqx.is_array)

    def response(arrays: Any) -> Any:
        model = eqx.combine(arrays, rest)
        model, before = (model._at_rest(), 0) if isinstance(model, LinearModel) else (model, level)

        def to(change: Any) -> Any:
            sampling: Any = clock, 0 * clock.step, "zoh"
            return model._replay(before + after * change, sampling, initial, None, solver)[2:]

        return jnp.moveaxis(lax.map(to, jnp.diag(size)), 0, -1)

    return lax.map(response, arrays)


def _operating_point(model: Any, level: np.ndarray) -> tuple[str, Any]:
    """How a step response starts, and a linear model with about its time scales."""
    if isinstance(model, LinearModel):
        return "rest", model
    matrices, start = model._state_matrices(), "settled" if hasattr(model, "_curves") else "rest"
    if isinstance(model, ODE):
        u, model = jnp.asarray(level), cast(model, float)
        model._check_inputs((1, len(level)))
        model._check_reads((1, len(level)))
        x = model._steady_state(0 * u[0], u)
        x, start = (x, "settled") if np.isfinite(x).all() else (model._default_state(), "rest")
        slope = jax.jacfwd(lambda x: jnp.asarray(model.vector_field(0.0, x, u)).ravel())(x)
        matrices = [np.nan_to_num(slope, posinf=0, neginf=0)]
    a = block_diag(np.zeros((1, 1)), *matrices)
    return start, StateSpace(a, a[0], a[0])


@compiled
def channel_of(models: Any, i: int, j: int) -> Any:
    return eqx.filter_vmap(lambda model: model[i, j])(models)


@compiled
def _responses(models: Any, w: Any) -> Any:
    def split(model: Any) -> tuple:
        prompt = model._undelayed()
        lags = [0.0 if prompt is model else model[index].delay for index in np.ndindex(model.shape)]
        return prompt._at(1j * w), jnp.array(lags).reshape(model.shape)

    return eqx.filter_vmap(
        split, axis_size=None if any(map(eqx.is_array, jax.tree.leaves(models))) else 1
    )(models)


def magnitude_and_phase(models: Any, w: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The delay's phase stands apart: it is too steep to unwrap."""
    if linear.is_plain(models):
        with np.errstate(all="ignore"):
            response, delays = linear.undelayed_responses(models, w), linear.delays(models)
    else:
        response, delays = on_host(_responses(models, w))
    lag = w[:, None, None] * delays[:, None]
    phase = np.unwrap(np.angle(response), axis=-3)
    phase -= 2 * np.pi * (phase[..., :1, :, :] > 0.6 * np.pi)  # a negative gain starts at -180°
    with np.errstate(divide="ignore"):
        return 20 * np.log10(np.abs(response)), np.degrees(phase - lag)


def _poles(model: Any) -> np.ndarray:
    return np.asarray((model._rational(1) if isinstance(model, Connection) else model).poles())


def frequencies(model: Any) -> np.ndarray:
    poles = np.abs(_poles(model))
    poles = poles[poles > 1e-6 * poles.max(initial=0)]
    low, high = (poles.min(), poles.max()) if len(poles) else (1.0, 1.0)
    return np.geomspace(low / 20, high * 10, POINTS)


def with_resonances(w: np.ndarray, model: Any) -> np.ndarray:
    """The nearest point moves onto each peak, which a grid would cut off."""
    w, peaks = w.copy(), _poles(model).imag
    for peak in peaks[(peaks > w.min()) & (peaks < w.max())]:
        w[np.argmin(abs(w - peak))] = peak
    return w


def _settling_time(model: Any) -> float:
    poles = np.asarray(model.poles())
    poles = poles[np.abs(poles) > 1e-6 * np.abs(poles).max(initial=0)]
    decay = np.maximum(np.abs(poles.real), 0.05 * np.abs(poles))
    if (poles.real > 0).any():  # it never settles: show it grow twentyfold
        decay = np.maximum(decay, poles.real.max() * 5 / 3)
    parts = jax.tree.leaves(model, is_leaf=lambda part: hasattr(part, "delay"))
    delays = [float(np.asarray(getattr(part, "delay", 0)).max()) for part in parts]
    return (5 / decay.min() if len(poles) else max(*delays, 1.0)) + max(delays)

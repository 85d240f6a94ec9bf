"""The filters that the estimators are made of, for a method of your own.

Each starts from rest, is exact for the signal's `hold`, and works under `jit`, `vmap` and `grad`.
A signal is (N,) or (N, k), with `dt` or `t` and `hold` as in `Data`. Several signals add a last
axis to the result. A sampled output is best taken as `hold="foh"`.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxid import _checks as checks
from jaxid._checks import DataError
from jaxid._runtime.compilation import compiled
from jaxid.data.record import Data
from jaxid.estimation.options import check_channel_order, check_matches, free_parameters
from jaxid.estimation.replay import replay
from jaxid.fit.result import Fit
from jaxid.fit.setup import Names
from jaxid.models.base import Model, cast, values_of, with_values
from jaxid.models.linear import LinearModel
from jaxid.models.parameters import Role
from jaxid.models.transfer import TransferFunction
from jaxid.numerics import finite_horizon
from jaxid.numerics.filters import derivatives
from jaxid.numerics.polynomials import from_roots
from jaxid.numerics.sampling import Clock, Hold, held_input
from jaxid.numerics.trees import replace

__all__ = ["integrals", "poisson_moments", "prefilter", "sensitivities", "svf"]


def svf(
    signal: ArrayLike,
    den: Any,
    *,
    dt: ArrayLike | None = None,
    t: ArrayLike | None = None,
    hold: Hold = "zoh",
    delay: ArrayLike | None = None,
) -> Float[Array, "N n+1 *k"]:
    """The state-variable filter: sⁿ/den, ..., s/den, 1/den on the signal, as (N, n + 1).

    Args:
        signal: The signal.
        den: The denominator, in descending powers of s.
        delay: A dead time before the filter.
    """
    lag = TransferFunction([1.0], den, 0.0 if delay is None else delay)
    if len(lag.den) < 2:
        raise DataError("den must have at least one pole, as [1, 2] has for s + 2.")
    return _each_signal(_svf, signal, dt, t, hold, lag.den, None if delay is None else lag.delay)


def poisson_moments(
    signal: ArrayLike,
    order: int,
    cutoff: ArrayLike,
    *,
    dt: ArrayLike | None = None,
    t: ArrayLike | None = None,
    hold: Hold = "zoh",
) -> Float[Array, "N n+1 *k"]:
    """sⁿ, ..., s, 1 over (s + cutoff)ⁿ⁺¹ on the signal, as in `ivgpmf`, for n = `order`."""
    poles = checks.whole_number("order", order, 0, checks.MAX_POLES) + 1
    den = from_roots(jnp.full(poles, -checks.positive("cutoff", cutoff)), poles)
    return svf(signal, jnp.append(1, den), dt=dt, t=t, hold=hold)[:, 1:]


def integrals(
    signal: ArrayLike,
    order: int,
    horizon: int,
    *,
    dt: ArrayLike | None = None,
    t: ArrayLike | None = None,
    hold: Hold = "zoh",
) -> Float[Array, "N n+1 *k"]:
    """Sagara's filters: the n-fold moving integrals of the signal's derivatives n down to 0.

    Each integral spans `horizon` mean sampling intervals, h, so the filters are sⁿ, ..., s, 1
    times ((1 - exp(-s h))/s)ⁿ. They forget the initial state after n h. Discard the rows before.
    """
    order = checks.whole_number("order", order, 1, checks.MAX_POLES)
    horizon = checks.whole_number("horizon", horizon, 1)
    return _each_signal(_integrals, signal, dt, t, hold, order, horizon)


def prefilter(
    signal: ArrayLike,
    model: TransferFunction,
    *,
    dt: ArrayLike | None = None,
    t: ArrayLike | None = None,
    hold: Hold = "zoh",
) -> Float[Array, "N *k"]:
    """Every column of the signal through one transfer function. The shape stays the same."""
    if not isinstance(model, Model) or getattr(model, "shape", None) != (1, 1):
        raise DataError("model must be linear, with one input and one output: a TransferFunction.")
    plant = model._at_rest() if isinstance(model, LinearModel) else model
    return _each_signal(_prefilter, signal, dt, t, hold, plant).reshape(np.shape(signal))


def sensitivities(
    model: Model | Fit, data: Data, *, estimate_delay: bool | None = None, fixed: Names = ()
) -> Float[Array, "N ny p"]:
    """The derivatives of the simulated outputs by the parameters, in the order of `Fit.params`.

    For a transfer function they are SRIVC's instruments, sᵏ/F u and -sᵏ/F ŷ.

    Args:
        model: Any model, simulated from rest. Or a `Fit`, simulated as it was fitted, with a
            column for each of its `params`.
        data: The record whose inputs drive it.
        estimate_delay: Whether a model's delays are parameters.
        fixed: Names of a model's parameters to leave out.
    """
    if not isinstance(data, Data):
        raise DataError("data must be one jaxid.Data: use Data(u, y, dt=...).")
    check_matches(model.model if isinstance(model, Fit) else model, data)
    check_channel_order(model, data)
    if isinstance(model, Fit) and estimate_delay is None and not fixed:
        return _of_fit(model, model._as_held(data))
    plant, free = free_parameters(model, estimate_delay, fixed or None)
    names = tuple(p.name for k, p in enumerate(plant._parameters()) if k in free)
    plant = cast(plant, data.y.dtype)
    if isinstance(model, Fit):
        return _of_fitted_model(replace(model, model=plant), names, model._as_held(data))
    return _of_model(plant, names, data)


def _each_signal(
    kernel: Callable, signal: ArrayLike, dt: Any, t: Any, hold: Hold, *arguments: object
) -> Array:
    checks.one_of("hold", hold, checks.HOLDS)
    table = checks.signal_table("signal", signal)
    checks.check_finite("Signal", table, [f"column {k}" for k in range(table.shape[1])])
    dtype = jnp.result_type(table)
    clock = checks.make_clock(len(table), dt, t, dtype)[0]
    return _mapped(kernel, checks.as_jax(table, dtype), clock, hold, cast(arguments, dtype))


@compiled
def _mapped(kernel: Callable, table: Array, clock: Clock, hold: Hold, arguments: tuple) -> Array:
    columns = lax.map(partial(kernel, clock, hold, *arguments), table.T[..., None])
    return columns[0] if len(columns) == 1 else jnp.moveaxis(columns, 0, -1)


def _svf(clock: Clock, hold: Hold, den: Array, delay: Array | None, x: Array) -> Array:
    return derivatives(den[1:] / den[0], held_input(x, clock, hold), clock, delay).T / den[0]


def _integrals(clock: Clock, hold: Hold, n: int, horizon: int, x: Array) -> Array:
    span = horizon * clock.step
    if clock.times is None:
        taps = jnp.asarray(finite_horizon.rule_taps(n, "spline", hold))
        rows = finite_horizon.integrals(jnp.pad(x[:, 0], (n * horizon + n, 0)), taps, horizon)
    else:
        rows = finite_horizon.integrals_at_any_times(x, clock.in_units_of(span), hold, n)
    return rows[:, -len(x) :].T * span ** jnp.arange(n + 1, dtype=x.dtype)


def _prefilter(clock: Clock, hold: Hold, model: Model, x: Array) -> Array:
    return model._respond(x, (clock, 0 * clock.step, hold))[:, 0]


@compiled
def _of_model(model: Model, names: tuple[str, ...], data: Data) -> Array:
    def simulated(values: Array) -> Array:
        return with_values(model, names, values)._respond(data.u, data._sampling)

    return jax.jacfwd(simulated)(values_of(model, names))


@compiled
def _of_fit(fit: Fit, data: Data) -> Array:
    return jax.jacfwd(lambda params: _as_fitted(fit._with_params(params), data))(fit.params)


@compiled
def _of_fitted_model(fit: Fit, names: tuple[str, ...], data: Data) -> Array:
    def simulated(values: Array) -> Array:
        return _as_fitted(replace(fit, model=with_values(fit.model, names, values)), data)

    return jax.jacfwd(simulated)(values_of(fit.model, names))


def _as_fitted(fit: Fit, data: Data) -> Float[Array, "N ny"]:
    balance = fit.balance.reshape(fit.model.shape) if "balance" in fit.details else None
    x0 = fit._first_state() if fit._estimates(Role.STATE) else None
    sampling, solver = data._sampling, fit._setup.solver
    return fit.offset + replay(fit.model, balance, data.u, sampling, fit.initial, x0, solver)

"""What an equation does between two samples, against SciPy on a dense grid and closed forms."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy.integrate import solve_ivp

import jaxid


class Equation(jaxid.ODE):
    p: jax.Array
    field: object = eqx.field(static=True)
    x0: jax.Array

    def vector_field(self, t, x, u):
        return self.field(self.p, t, x) + 0 * x


def equation(field, p, x0=(0.0,)):
    return Equation(jnp.asarray(p, float), field, jnp.asarray(x0, float))


def forcings(xp, t, at, width, period):
    """Ways to write a brief or fast forcing, each of which adds about 1 to the state."""
    phase, pulses = (t - at[0]) % period, 20 / period
    knots = xp.array([0, at[1], at[1] + width, at[1] + 2 * width, 99])
    edges = xp.array([at[2], at[2] + width])
    return [
        (phase < width) / width / pulses,
        xp.interp(t, knots, xp.array([0, 0, 1.0, 0, 0])) / width,
        xp.array([0, 1.0, 0])[xp.searchsorted(edges, t)] / width,
        xp.exp(-(((t - at[3]) / width) ** 2)) / width,
        xp.maximum(0, 1 - abs(t - at[4]) / width) / width,
        (xp.tanh((t - at[5]) * 4 / width) - xp.tanh((t - at[5] - width) * 4 / width)) / width,
        xp.sin(2 * np.pi * xp.round(6 * period) * t) ** 2 / 10,
    ]


def driven(xp, t, x, p):
    """An oscillator with a spring that stiffens on one side and a damper that works one way."""
    push = p[8:] @ xp.array(forcings(xp, t, p[:6], p[6], p[7]))
    spring, damper = xp.where(x[0] > 0.3, 2 * x[0] - 0.3, x[0]), xp.where(x[1] > 0, 0.2 * x[1], 0)
    return xp.array([x[1], push - spring - damper])


def field_of_driven(p, t, x):
    return driven(jnp, t, x, p)


@pytest.mark.parametrize("seed", range(4))
def test_sparse_samples_of_random_forcings_agree_with_a_dense_grid(seed):
    rng = np.random.default_rng(seed)
    at, width, period = rng.uniform(1, 19, 6), 10 ** rng.uniform(-4, -1), rng.uniform(1, 4)
    p = np.r_[at, width, period, rng.uniform(-1, 1, 7)]
    t = np.r_[0, np.sort(rng.choice(np.arange(1, 20), 2, replace=False)), 20.0]
    starts = np.r_[at[1:], at[0] + period * np.arange(-20, 20)]
    grid = np.unique(np.r_[t, (starts[:, None] + width * np.arange(-6, 7)).clip(0, 20).ravel()])
    states = {0: np.zeros(2)}
    for a, b in zip(grid[:-1], grid[1:], strict=False):
        step = solve_ivp(
            lambda t, x: driven(np, t, x, p),
            (a, b),
            states[a],
            rtol=1e-9,
            atol=1e-10,
            max_step=0.01,
        )
        states[b] = step.y[:, -1]
    found = equation(field_of_driven, p, [0, 0]).simulate(None, t=t)
    np.testing.assert_allclose(found, [states[k] for k in t], atol=1e-4, rtol=0)


def in_a_loop(p, t, x):
    return lax.fori_loop(0, 3, lambda k, y: y + (abs(t - p[0] - 24 * k - p[1] / 2) < p[1] / 2), 0.0)


def in_a_branch(p, t, x):
    return lax.cond(t < 99, lambda: 1.0 * ((t - p[0]) % 24 < p[1]), lambda: 0.0)


DAILY = {
    "remainder": lambda p, t, x: (t - p[0]) % 24 < p[1],
    "cast": lambda p, t, x: t - p[0] + 24 - 24 * ((t - p[0] + 24) / 24).astype(int) < p[1],
    "loop": in_a_loop,
    "branch": in_a_branch,
}


@pytest.mark.parametrize(
    "name",
    [name if name == "remainder" else pytest.param(name, marks=pytest.mark.slow) for name in DAILY],
)
def test_a_daily_dose_has_the_derivatives_of_its_start_and_length(name):
    def closed_form(p):
        return jnp.sum(10 * jnp.exp(-0.1 * (70 - p[0] - 24 * np.arange(3))) * jnp.expm1(0.1 * p[1]))

    def simulated(p):
        model = equation(lambda p, t, x: DAILY[name](p, t, x) - 0.1 * x, p)
        return model.simulate(None, t=np.array([0, 2, 70.0]))[-1, 0]

    both = jax.jit(jax.value_and_grad(simulated))
    for p in np.array([[5.3, 1e-4], [2, 0.5], [0, 2]]):  # The last two have edges on samples.
        expected = jax.value_and_grad(closed_form)(p)
        np.testing.assert_allclose(np.hstack(both(p)), np.hstack(expected), rtol=1e-6)


def test_dry_friction_that_is_sampled_once_a_period_stops_where_it_should():
    def field(p, t, x):
        return jnp.array([x[1], -x[0] - p * jnp.sign(x[1])])

    x = equation(field, 0.002, [1.05, 0]).simulate(None, t=np.pi * np.array([0, 2, 200]))
    np.testing.assert_allclose(x[:, 0], 1.05 - 0.004 * np.array([0, 2, 200]), rtol=1e-5)


@pytest.mark.parametrize("rate", [0, pytest.param(1e6, marks=pytest.mark.slow)])
def test_cells_that_are_killed_grow_back_under_jit_and_beside_a_stiff_state(rate):
    def field(p, t, x):
        return jnp.array([jnp.where(t < 30, -1, 1) * x[0], p * (1 + x[0] / 1e9 - x[1])])

    run = eqx.filter_jit(lambda model: model.simulate(None, t=np.array([0, 60.0])))
    np.testing.assert_allclose(run(equation(field, rate, [1e9, 0]))[-1, 0], 1e9, rtol=1e-4)


@pytest.mark.slow
def test_signals_of_rounding_noise_or_without_a_value_before_the_start_do_no_harm():
    def field(p, t, x):
        balanced = jnp.sin(t + 2 * np.pi / 3 * np.arange(3)).sum()
        return balanced**2 + jnp.sqrt(t) * (t % 2 < p)

    x = equation(field, 1.0, [1.0]).simulate(None, t=np.array([0, 4.0]))
    np.testing.assert_allclose(x[-1], 1 + (1 + 3**1.5 - 2**1.5) / 1.5, rtol=1e-6)


def pulse_on_a_clock(p, t, x):
    """No signal shows this pulse, since its time is a state."""
    pulse = jnp.exp(-(((x[0] - 13.3) / 0.02) ** 2)) / (0.02 * np.sqrt(np.pi))
    return jnp.array([1, p * (pulse + 0.01)])


@pytest.mark.slow
def test_a_finer_solve_finds_what_no_signal_shows():
    t = np.array([0, 5, 10, 20, 30, 40.0])
    y = np.c_[t, 1 + 2 * ((t > 13.3) + 0.01 * t)]
    np.testing.assert_allclose(equation(pulse_on_a_clock, 2, [0, 1]).simulate(None, t=t), y, 1e-5)

    def estimate(y):
        guess = equation(pulse_on_a_clock, 1, [0, 1])
        return jaxid.coe(jaxid.Data(None, y, t=t), init=guess, sigma=0.01)

    fit = estimate(y)
    assert fit.converged and fit.params == pytest.approx(2, rel=1e-4) and "finer" in fit.notes[0]
    assert eqx.filter_jit(estimate)(y).status == "step_too_long"


def test_a_solver_without_an_error_estimate_keeps_no_tolerance():
    with pytest.raises(jaxid.DataError, match="Euler has no error estimate"):
        jaxid.Adaptive(diffrax.Euler())


@pytest.mark.slow
def test_a_fit_by_coarse_euler_steps_fails():
    t = 0.5 * np.arange(20)
    data = jaxid.Data(None, np.exp(-t) + 1e-3 * np.random.default_rng(0).normal(size=20), t=t)
    with pytest.warns(jaxid.FitWarning):
        fit = jaxid.coe(
            data, init=equation(lambda p, t, x: -p * x, 0.7, [1]), solver=diffrax.Euler()
        )
    assert fit.status == "step_too_long"


@pytest.mark.slow
def test_an_output_that_was_measured_once_is_fitted_if_its_noise_is_known():
    t = np.linspace(0, 5, 12)
    y = np.c_[np.exp(-0.9 * t), np.exp(-0.3 * t)] + 0.01 * np.random.default_rng(0).normal(
        size=(12, 2)
    )
    y[np.arange(12) != 4, 0] = np.nan
    data, guess = jaxid.Data(None, y, t=t), equation(lambda p, t, x: -p * x, [1, 1], [1, 1])
    fit = jaxid.coe(data, init=guess, sigma=0.01)
    assert fit.converged and not fit.warnings and "nan" not in str(fit)
    rate = -np.log(y[4, 0]) / t[4]
    np.testing.assert_allclose([fit.params[0], fit.stderr[0]], [rate, 0.01 / y[4, 0] / t[4]], 1e-4)
    with pytest.raises(jaxid.DataError, match="sigma"):
        jaxid.coe(data, init=guess)

"""The Kalman likelihood, against the joint normal distribution of all states and outputs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, signal, stats

import jaxid
from jaxid import Data, DataError, StateSpace, compare, estimate_states, pem
from jaxid.numerics.trees import replace

RIGHT = np.array([0.4, 1.5, 0.3, 0.2, 0.05, 0.1])  # the two rates, then the noise


class Tanks(jaxid.LinearODE):
    drain: float
    exchange: float

    def matrices(self):
        a = [[-self.drain - self.exchange, self.exchange], [self.exchange, -self.exchange]]
        return a, [1, 0], [[1, 0], [0.5, 1]], [[0], [0.2]]


class TanksByHand(jaxid.ODE):
    drain: float
    exchange: float
    x0: jax.Array

    def vector_field(self, t, x, u):
        flow = self.exchange * (x[1] - x[0])
        return jnp.array([flow - self.drain * x[0] + u[0], -flow])

    def output(self, t, x, u):
        return jnp.array([x[0], 0.5 * x[0] + x[1] + 0.2 * u[0]])


def step(model, process, h):
    """F, the matrices of the input's value and slope, and Q, by SciPy."""
    a, b = np.asarray(model.A), np.asarray(model.B)
    whole = linalg.expm(h * np.block([[a, b, 0 * b], [np.zeros((2, 2)), np.eye(2, k=1)]]))
    f, spread = whole[:2, :2], linalg.solve_continuous_lyapunov(a, -np.diag(process**2))
    return f, whole[:2, 2], whole[:2, 3], spread - f @ spread @ f.T


def joint(params, u, t, hold):
    """The means and covariances of the stacked states and outputs."""
    model, n = Tanks(*params[:2]).to_state_space(), len(t)
    c, r, process = np.asarray(model.C), np.diag(params[4:] ** 2), params[2:4]
    f, *_, q = step(model, process, (t[-1] - t[0]) / (n - 1))
    mean, cov = np.zeros((n, 2)), np.zeros((n, 2, n, 2))
    cov[0, :, 0] = linalg.solve_discrete_are(f.T, c.T, q, r)
    for k, h in enumerate(np.diff(t)):
        f, g, ramp, q = step(model, process, h)
        mean[k + 1] = f @ mean[k] + g * u[k] + ramp * (u[k + 1] - u[k]) / h * (hold == "foh")
        cov[k + 1, :, : k + 1] = np.tensordot(f, cov[k, :, : k + 1], 1)
        cov[: k + 1, :, k + 1] = cov[k + 1, :, : k + 1].transpose(1, 2, 0)
        cov[k + 1, :, k + 1] = f @ cov[k, :, k] @ f.T + q
    cov, readout = cov.reshape(2 * n, -1), np.kron(np.eye(n), c)
    outputs = (
        (mean @ c.T + np.outer(u, model.D)).ravel(),
        readout @ cov @ readout.T + np.kron(np.eye(n), r),
    )
    return (mean.ravel(), cov), outputs, cov @ readout.T


def record(rng, irregular=False, hold="zoh", params=RIGHT):
    t = np.cumsum(rng.uniform(0.05, 0.6, 160)) if irregular else 0.25 * np.arange(160)
    u = np.repeat(rng.normal(size=20), 8)
    y = rng.multivariate_normal(*joint(params, u, t, hold)[1]).reshape(-1, 2)
    if irregular:
        y[rng.random(y.shape) < 0.3] = np.nan
    return Data(u, y, hold=hold, **({"t": t} if irregular else {"dt": 0.25}))


def deviance(params, data):
    (mean, cov), y = (
        joint(params, *np.asarray([data.u[:, 0], data.t]), data.hold)[1],
        np.ravel(data.y),
    )
    rows = ~np.isnan(y)
    return -2 * stats.multivariate_normal.logpdf(y[rows], mean[rows], cov[np.ix_(rows, rows)])


def reported_deviance(fit, data):
    """AIC leaves out the constant, and each output's own variance."""
    return (
        fit.aic - 2 * (len(fit.params) - 2) + np.isfinite(data.y).sum() * np.log(2 * np.pi * np.e)
    )


@pytest.mark.parametrize(
    ("irregular", "hold"), [(False, "zoh"), pytest.param(True, "foh", marks=pytest.mark.slow)]
)
def test_the_likelihood_and_the_states_are_those_of_the_joint_distribution(irregular, hold, rng):
    data = record(rng, irregular, hold)
    fit = pem(data, init=Tanks(1.0, 0.5), tol=1e-9)
    params = np.asarray(fit.params)
    assert fit.converged and fit.param_names[2::2] == ("process_noise[0]", "measurement_noise[0]")
    np.testing.assert_allclose(reported_deviance(fit, data), deviance(params, data), rtol=1e-9)
    for move in 0.1 * np.diag(fit.stderr):
        assert min(deviance(params + move, data), deviance(params - move, data)) >= deviance(
            params, data
        )

    (x, states), (mean, outputs), cross = joint(params, *np.asarray([data.u[:, 0], data.t]), hold)
    y = np.ravel(data.y)

    def given(last):
        rows = ~np.isnan(y) & (np.arange(len(y)) < 2 * last + 2)
        gain = np.linalg.solve(outputs[np.ix_(rows, rows)], cross[:, rows].T).T
        cov = (states - gain @ cross[:, rows].T).reshape(160, 2, 160, 2)
        return (x + gain @ (y - mean)[rows]).reshape(-1, 2), np.einsum("kikj->kij", cov)

    known = replace(fit, cov=0 * fit.cov)
    smoothed, filtered = (estimate_states(known, data, smooth=smooth) for smooth in (True, False))
    np.testing.assert_allclose(smoothed.mean, given(160)[0], atol=1e-9)
    np.testing.assert_allclose(smoothed.cov, given(160)[1], atol=1e-11)
    np.testing.assert_allclose(filtered.mean[50], given(50)[0][50], atol=1e-9)
    np.testing.assert_allclose(filtered.std[50] ** 2, np.diag(given(50)[1][50]), atol=1e-11)
    ahead = np.asarray(fit.model.to_state_space().C) @ given(50)[0][53] + [0, 0.2 * data.u[53, 0]]
    np.testing.assert_allclose(compare(fit, data, initial="rest", horizon=3).simulated[53], ahead)


@pytest.mark.slow
def test_a_stiff_model_and_a_sensor_without_noise_keep_their_digits(rng):
    stiff = np.array([0.4, 1e6, 0.3, 0.2, 1e-4, 0.1])
    data = record(rng, params=stiff)
    fixed = {"exchange": 1e6, "process_noise[1]": 0.2, "measurement_noise[0]": 1e-4}
    fit = pem(data, init=Tanks(1.0, 1e6), fixed=fixed)
    stiff[[0, 2, 5]] = fit.params
    assert fit.converged
    np.testing.assert_allclose(reported_deviance(fit, data), deviance(stiff, data), rtol=1e-7)


@pytest.mark.slow
def test_the_extended_filter_of_a_linear_ode_is_the_linear_one(rng):
    records = [record(rng, irregular=True), record(rng, irregular=True, hold="foh")[:100]]
    guesses = Tanks(1.0, 0.5), TanksByHand(1.0, 0.5, jnp.zeros(2))
    linear, extended = (pem(records, init=guess, disturbed=[0]) for guess in guesses)
    np.testing.assert_allclose(extended.params, linear.params, rtol=1e-4)
    np.testing.assert_allclose(extended.stderr, linear.stderr, rtol=1e-4)
    assert pem(records, init=linear).param_names == linear.param_names


@pytest.mark.slow
def test_coe_names_pem_where_its_errors_wander(rng):
    quiet = RIGHT * [1, 1, 1e-6, 1e-6, 1, 1]
    wandering, white = (
        jaxid.coe(record(rng, params=x), init=Tanks(1.0, 0.5)) for x in (RIGHT, quiet)
    )
    assert "pem(" in wandering.warnings["process_noise"] and not white.warnings


@pytest.mark.slow
def test_a_black_box_finds_its_order_and_an_unstable_plant_in_a_loop(rng):
    a, b, c = np.array([[0.3, 1], [0, -2]]), np.array([[0.0], [2]]), np.array([[1.0, 0]])
    f, g, *_ = signal.cont2discrete((a, b, c, 0), 0.1)
    x, u, y = np.zeros(2), np.repeat(rng.normal(size=200), 10), 0.02 * rng.normal(size=2000)
    for k in range(2000):
        y[k] += x[0]
        u[k] -= 1.5 * y[k]
        x = f @ x + g[:, 0] * (u[k] + 0.5 * rng.normal())
    data = Data(u, y + 7, dt=0.1)
    fit = pem(data)
    assert fit.converged and "closed loop" in fit.notes[1]
    found, error = fit.propagate(
        lambda model: jnp.array([model.A.trace(), jnp.linalg.det(model.A)])
    )
    assert (abs(found - np.array([-1.7, -0.6])) < 3 * error).all() and (error < 0.1).all()
    assert compare(fit, data, horizon=1).whiteness().passed.all()


@pytest.mark.slow
def test_a_record_without_inputs_gives_its_mode(rng):
    y = signal.lfilter([1], [1, -1.6, 0.9], rng.normal(size=1000)) + rng.normal(size=1000)
    fit = pem(data := Data(None, y, dt=0.1), 2)
    right = np.log(np.roots([1, -1.6, 0.9])) / 0.1
    np.testing.assert_allclose(np.sort_complex(fit.model.poles()), np.sort(right), rtol=0.05)
    assert "damping" in str(fit) and compare(fit, data, horizon=1).bfr > 30


def test_bad_arguments_are_refused(rng):
    data, free = (
        Data(rng.normal(size=200), rng.normal(size=(200, 2)), dt=1),
        StateSpace(-1, 1, [[1], [2]]),
    )
    for options, cause in [
        ({"init": Tanks(1.0, 1.0), "disturbed": [2]}, "states from 0 to 1"),
        ({"init": Tanks(1.0, 1.0), "order": 2}, "leave out order"),
        ({"init": Tanks(1.0, 1.0), "fixed": "measurement_noise"}, "give its value"),
        ({"init": Tanks(1.0, 1.0), "solver": jaxid.FixedStep()}, "is for an ODE"),
        ({"init": jaxid.TransferFunction([1], [1, 1])}, "use rivc"),
        ({"init": free, "disturbed": [0]}, "mean nothing"),
        ({"order": 2, "disturbed": [0]}, "grey box"),
        ({"order": 31}, "order"),
    ]:
        with pytest.raises(DataError, match=cause):
            pem(data, **options)
    with pytest.raises(DataError, match="fit from pem"):
        estimate_states(free, data)
    with pytest.raises(DataError, match="give order or init"):
        jax.jit(lambda y: pem(Data(data.u, y, dt=1)))(data.y)

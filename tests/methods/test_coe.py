import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxid
from experiments.systems import DT, S1, Pendulum
from jaxid import Data, DataError, FitWarning, TransferFunction, coe
from jaxid.signals import add_noise, rbs

key = jax.random.key
PLANT, U = S1[0, 0], rbs(key(1), 600, 20)
DATA = Data(U, add_noise(key(0), PLANT.simulate(U, dt=DT), 20), dt=DT)
GUESS = TransferFunction([-0.3, 0.7], [1, 1, 1.4])


@pytest.fixture(scope="module")
def reference():
    return jaxid.srivc(DATA, 2, 1)


@pytest.mark.parametrize(
    ("optimizer", "rtol"), [(None, 1e-5), (optax.adam(0.02), 2e-3)], ids=["lm", "adam"]
)
def test_it_reaches_srivcs_estimate(reference, optimizer, rtol):
    fit = coe(DATA, init=GUESS, optimizer=optimizer)
    np.testing.assert_allclose(fit.params, reference.params, rtol=rtol)
    np.testing.assert_allclose(fit.stderr, reference.stderr, rtol=0.01)
    assert fit.param_names == reference.param_names and fit.aic == pytest.approx(
        float(reference.aic), abs=0.02
    )
    assert fit.history[0] == pytest.approx(float(((DATA.y - GUESS.simulate(U, dt=DT)) ** 2).mean()))
    assert np.isnan(fit.history[fit.steps :]).all()


@pytest.mark.slow
def test_it_shares_srivcs_options():
    plant = TransferFunction([2], [1, 1.5], 0.42)
    y = add_noise(key(0), plant.simulate(U, dt=DT, x0=[1.0]), 25).at[::40].add(9) + 3
    options = {"delay": "estimate", "offset": True, "initial": "estimate", "loss": "cauchy"}
    ours, theirs = (
        method(Data(U, y, dt=DT), 1, **options, covariance="white", tol=1e-8)
        for method in (coe, jaxid.srivc)
    )
    assert ours.param_names == theirs.param_names == ("b0", "a0", "delay", "offset[0]", "x0[0]")
    np.testing.assert_allclose(ours.params, theirs.params, rtol=1e-4)
    np.testing.assert_allclose(ours.stderr, theirs.stderr, rtol=0.01)
    inherited = {"delay": "estimate", "loss": "cauchy", "covariance": "white"}
    assert coe(Data(U, y, dt=DT), init=theirs, **inherited).param_names == ours.param_names


def test_a_bound_that_binds_equals_fixing_the_parameter():
    bounded = coe(DATA, init=GUESS, bounds={"a1": (0.8, None)})
    held = coe(DATA, init=TransferFunction([-0.3, 0.7], [1, 0.8, 1.4]), fixed="a1")
    assert bounded.params[2] == 0.8 and held.param_names == ("b1", "b0", "a0")
    np.testing.assert_allclose(np.delete(bounded.params, 2), held.params, rtol=1e-4)


@pytest.mark.slow
def test_a_free_state_space_is_determined_up_to_its_basis(reference):
    fit = coe(DATA, init=GUESS.to_state_space(), fixed="D")
    np.testing.assert_allclose(fit.model[0, 0].den, reference.model.den, rtol=1e-5)
    assert fit.aic == pytest.approx(float(reference.aic)) and np.isfinite(fit.stderr).all()
    sine = np.sin(3 * DT * np.arange(600))
    with pytest.warns(FitWarning, match="too few tones"):
        coe(Data(sine, PLANT.simulate(sine, dt=DT), dt=DT), init=GUESS.to_state_space(), fixed="D")


@pytest.mark.slow
def test_an_ode_from_two_experiments_with_unknown_states():
    truth, starts = Pendulum(4.0, 0.5, 2.0, jnp.zeros(2)), np.array([[0.5, 0.0], [-0.3, 0.4]])
    records = [
        Data(u, add_noise(key(k), truth.simulate(u, dt=DT, x0=starts[k]), 30), dt=DT)
        for k, u in enumerate(U[:300].reshape(2, -1))
    ]
    fit = coe(records, init=Pendulum(6.0, 0.25, 3.0, jnp.zeros(2)), initial="estimate")
    assert fit.param_names[:4] == ("rate", "friction", "gain", "x0[0,0]")
    assert (abs(fit.params - np.r_[4, 0.5, 2, starts.ravel()]) < 4 * fit.stderr).all() and (
        fit.stderr < 0.05
    ).all()
    assert jaxid.compare(fit, records[1]).bfr[0] > 95


class Root(jaxid.ODE):
    """It cannot be solved for a negative `square`."""

    square: float
    x0: tuple = (0,)

    def vector_field(self, t, x, u):
        return u - jnp.sqrt(self.square) * x


@pytest.mark.slow
def test_a_failed_solve_is_a_rejected_step_or_at_the_start_a_status():
    data = Data(U[:100], TransferFunction([1], [1, 0.2]).simulate(U[:100], dt=DT), dt=DT)
    fit = coe(data, init=Root(25.0))  # the first full step is far below zero
    assert fit.params[0] == pytest.approx(0.04, rel=1e-4)
    with pytest.warns(FitWarning, match="solver failed at the start"):
        assert coe(data, init=Root(-1.0)).status == "solver_failed"


class Gain(jaxid.Model):
    k: float

    def simulate(self, u, **_):
        return self.k * u


def test_an_optimum_close_to_a_large_bound_is_not_moved_onto_it():
    fit = coe(
        Data(U, 1000.0004 * U, dt=DT), init=Gain(1000.5), bounds={"k": (1000, 1001)}, tol=1e-12
    )
    assert fit.params[0] == pytest.approx(1000.0004, abs=1e-8)


def test_a_prior_that_is_undefined_at_the_start_is_not_finite():
    with pytest.warns(FitWarning, match="not finite"):
        coe(Data(U, 2 * U, dt=DT), init=Gain(-1.0), penalty=lambda model: -2 * jnp.log(model.k))


def test_a_delay_that_an_optimiser_failed_to_fit_has_not_converged():
    class Wrapped(jaxid.Model):
        linear: TransferFunction

        def simulate(self, u, **sampling):
            return self.linear.simulate(u, **sampling)

    data = Data(U, TransferFunction([3], [1, 2], 0.43).simulate(U, dt=DT), dt=DT)
    options = {
        "delay": "estimate",
        "fixed": ("linear.num", "linear.den"),
        "optimizer": optax.sgd(0.0),
    }
    with pytest.warns(FitWarning, match="stalled"):
        coe(data, init=Wrapped(TransferFunction([3], [1, 2], 0.125)), **options)


@pytest.mark.slow
def test_the_jacobian_by_the_data_matches_finite_differences():
    @jax.jit
    def estimate(y, nudge):
        return jax.jvp(
            lambda y: coe(Data(U, y, dt=DT), init=GUESS, tol=1e-9).params, (y,), (nudge,)
        )

    nudge = 1e-3 * jax.random.normal(key(5), DATA.y.shape)
    expected = (estimate(DATA.y + nudge, nudge)[0] - estimate(DATA.y - nudge, nudge)[0]) / 2
    np.testing.assert_allclose(estimate(DATA.y, nudge)[1], expected, rtol=1e-4)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({}, "Give poles"),
        ({"init": GUESS, "fixed": "k"}, r"'k'.*'b1'"),
        ({"init": GUESS, "bounds": {"a0": (2, 1)}}, "low must be less"),
        ({"init": GUESS, "optimizer": "adam"}, "optax"),
        ({"init": GUESS, "solver": "Tsit5"}, "diffrax solver"),
        ({"init": GUESS, "zeros": 1}, "zeros needs poles"),
        ({"init": S1}, "2 inputs"),
        pytest.param(
            {"init": Root(1)},
            "Nothing is left",
            marks=pytest.mark.filterwarnings("ignore:square is the integer"),
        ),
    ],
)
def test_bad_arguments_name_their_cause(options, cause):
    with pytest.raises(DataError, match=cause):
        coe(DATA, **options)

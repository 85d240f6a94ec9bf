import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
import pytest
from scipy import optimize

import jaxid
from experiments.systems import LotkaVolterra, Pendulum
from jaxid import Data, DataError, FitWarning, FixedStep, coe

RNG, RK4 = np.random.default_rng(0), FixedStep(2)
U, TRUTH = np.repeat(RNG.uniform(-1, 1, 24), 10), Pendulum(4.0, 0.5, 2.0, jnp.zeros(2))
GUESS = Pendulum(3.0, 0.7, 1.5, jnp.zeros(2))


def noisy(model, u=U, size=0.02):
    y = np.asarray(model.simulate(u, dt=0.1, solver=FixedStep(8)))
    return Data(u, y + size * RNG.normal(size=y.shape), dt=0.1)


DATA = noisy(TRUTH)


@pytest.fixture(scope="module")
def single():
    return coe(DATA, init=GUESS, solver=RK4, initial="estimate")


@pytest.mark.slow
def test_closed_gaps_give_the_estimate_of_one_simulation(single):
    fit = coe(DATA, init=GUESS, solver=RK4, segments=7)
    assert fit.nodes.shape == (1, 7, 2) and fit.integration_error.max() < 0.01
    assert (abs(fit.params - single.params) < 0.01 * single.stderr).all()
    np.testing.assert_allclose(fit.stderr, single.stderr, rtol=0.01)


@pytest.mark.slow
def test_multiple_shooting_has_the_derivative_of_differences():
    def rate(h):
        data = Data(U, DATA.y[:, 0] + h * np.sin(0.2 * np.arange(240)), dt=0.1)
        return coe(data, init=GUESS, solver=RK4, segments=7, tol=1e-8).params[0]

    both = jax.jit(jax.value_and_grad(rate))
    assert both(0.0)[1] == pytest.approx(float(both(1e-3)[0] - both(-1e-3)[0]) / 2e-3, rel=1e-3)


def test_shooting_finds_an_oscillator_without_input_from_afar():
    rates, t = np.array([1.5, 1, 3, 1]), 0.1 * np.arange(150)
    y = LotkaVolterra(rates, jnp.ones(2)).simulate(None, t=t, solver=RK4) + 0.1 * RNG.normal(
        size=(150, 2)
    )
    guess = LotkaVolterra(rates * [3, 1 / 3, 1 / 3, 3], y[0])
    fit = coe(Data(None, y, t=t), init=guess, solver=RK4, segments=15, positive="rates")
    assert (abs(fit.params[:4] - rates) < 4 * fit.stderr[:4]).all() and fit.stderr.max() < 0.1
    with pytest.raises(DataError, match="no input"):
        jaxid.srivc(Data(None, y, t=t), 2)


def test_steps_that_are_too_long_are_a_status():
    fast = Pendulum(150.0, 2.0, 50.0, jnp.zeros(2))
    with pytest.warns(FitWarning, match="substeps"):
        fit = coe(noisy(fast, size=0.001), init=fast, solver=RK4, initial="estimate")
    assert fit.status == "step_too_long"


def test_a_fit_of_an_ode_is_saved_sampled_and_plotted(single, tmp_path):
    jaxid.save(single, path := tmp_path / "fit.json")
    jax.tree.map(np.testing.assert_array_equal, jaxid.load(path, GUESS), single)
    with pytest.raises(DataError, match="template"):
        jaxid.load(path)
    with pytest.raises(DataError, match="does not match"):
        jaxid.load(path, LotkaVolterra(np.ones(4), np.ones(2)))
    draws = single.sample(jax.random.key(0), 2000)
    np.testing.assert_allclose(
        [draws.rate.std(), draws.x0[:, 1].std()], single.stderr[::4], rtol=0.1
    )
    line = jaxid.plot.step(single, level=0.5, size=0.5).lines[0].get_ydata()
    np.testing.assert_allclose(line[[0, -1]], np.arcsin([0.25, 0.5]), rtol=0.04)
    plt.close("all")


class Oscillator(jaxid.LinearODE):
    mass: float
    spring: float

    def matrices(self):
        return [[0, 1], [-self.spring / self.mass, -0.5]], [0, 1 / self.mass], [1, 0]


def test_a_long_chain_of_lags_is_not_taken_for_unstable():
    class Chain(jaxid.LinearODE):
        rate: float

        def matrices(self):
            steps = np.diff(np.eye(80), axis=0)
            return -self.rate * (steps.T @ steps + 1e-3 * np.eye(80)), np.eye(80, 1), np.eye(1, 80)

    model = Chain(8.0)
    data = Data(U, model.simulate(U, dt=4.0), dt=4.0)
    assert np.allclose(jaxid.compare(model, data, initial="rest").simulated, data.y)


@pytest.mark.slow
def test_a_prior_gives_the_posterior_mode_and_its_errors():
    data, prior = noisy(Oscillator(0.5, 2.0)), lambda model: ((model.mass - 0.49) / 0.001) ** 2
    fit = coe(data, init=Oscillator(0.7, 2.5), penalty=prior, positive="mass", covariance="white")

    def minus_two_ln(p):
        errors = data.y - (model := Oscillator(*p)).simulate(U, dt=0.1)
        return float(240 * np.log((errors**2).sum()) + prior(model))

    best = optimize.minimize(minus_two_ln, fit.params, method="Nelder-Mead", tol=1e-7).x
    assert (abs(fit.params - best) < 0.02 * fit.stderr).all()
    z = jaxid.filters.sensitivities(fit, data)[:, 0] / 0.02
    np.testing.assert_allclose(fit.cov, np.linalg.inv(z.T @ z + np.diag([1e6, 0])), rtol=0.25)
    assert fit.model.dc_gain() == pytest.approx(1 / float(fit.model.spring))


class Hybrid(jaxid.ODE):
    net: eqx.nn.MLP
    x0: jax.Array

    def vector_field(self, t, x, u):
        return self.net(jnp.append(x, u)) - x


@pytest.mark.slow
def test_a_network_trains_on_minibatches_and_stops_on_held_out_data():
    plant = jaxid.TransferFunction([2], [1, 2])
    data, held_out = noisy(plant), noisy(plant, U[::-1])
    guess = Hybrid(eqx.nn.MLP(2, 1, 20, 2, jnp.tanh, key=jax.random.key(0)), jnp.zeros(1))
    options = {"segments": 12, "batch": 4, "validation": held_out, "optimizer": optax.adam(0.01)}
    fit = coe(data, init=guess, solver=FixedStep(), **options)
    assert fit.converged and fit.steps < 5000 and fit.cov.size == 0 and "501 weights" in str(fit)
    errors = held_out.y - fit.model.simulate(held_out.u, dt=0.1, x0=[0.0], solver=FixedStep())
    assert errors.std() < 0.03
    assert np.nanmin(fit.validation_history) == pytest.approx(float((errors**2).mean()), rel=0.1)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"batch": 2}, "give segments"),
        ({"segments": 200}, "too many"),
        ({"penalty": lambda model: model.x0}, "one number"),
        ({"positive": "mass"}, "'mass'"),
        ({"init": jaxid.TransferFunction([1], [1, 1]), "segments": 2}, "StateSpace"),
    ],
)
def test_bad_arguments_name_their_cause(options, cause):
    with pytest.raises(DataError, match=cause):
        coe(DATA, **{"init": GUESS} | options)

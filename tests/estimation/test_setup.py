"""A fit is replayed as it was fitted, and names are only labels."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxid
from jaxid import Data, DataError, TransferFunction, TransferMatrix, coe
from jaxid.signals import add_noise, rbs

key, DT = jax.random.key, 0.1
U = np.asarray(rbs(key(0), 240, 8))


def noisy(model, u=U, snr=35):
    return Data(u, add_noise(key(1), model.simulate(u, dt=DT), snr), dt=DT)


@pytest.mark.slow
def test_a_refit_keeps_ties_fixed_parameters_bounds_delays_and_loss(tmp_path):
    def plant(b0):
        lags = TransferFunction([b0], [1, 1.5], 0.23), TransferFunction([2.0], [1, 1.5])
        return TransferMatrix([lags])

    data = noisy(plant(1.0), np.c_[U, U[::-1]])
    options = {"fixed": "b0[0,1]", "bounds": {"b0[0,0]": (None, 0.9)}, "loss": "huber"}
    fit = coe(data, init=plant(0.8), common_denominator=True, delay=("estimate", 0), **options)
    assert fit.param_names == ("b0[0,0]", "a0[0,0]", "delay[0,0]", "a0[0,1]")
    jaxid.save(fit, tmp_path / "fit.json")
    again = coe(data, init=jaxid.load(tmp_path / "fit.json"))
    assert again.param_names == fit.param_names and again.params[1] == again.params[3]
    np.testing.assert_allclose(again.params, fit.params, rtol=1e-4)
    assert again.params[0] == 0.9 and again.aic == pytest.approx(float(fit.aic), abs=1e-3)

    freed = coe(data, init=fit, fixed=(), bounds={}, common_denominator=False, loss="squared")
    assert len(freed.params) == 5 and freed.params[0] == pytest.approx(1, rel=0.03)


@pytest.mark.slow
def test_srivc_inherits_a_tie_that_was_asked_for_but_not_one_that_a_method_imposed():
    lags = TransferFunction([1], [1, 1.4]), TransferFunction([2], [1, 1.6])
    data = noisy(TransferMatrix([lags]), np.c_[U, U[::-1]])
    tied = jaxid.srivc(data, 1, init=jaxid.srivc(data, 1, common_denominator=True))
    assert tied.params[1] == tied.params[3]
    apart = jaxid.srivc(data, 1, init=jaxid.ivsvf(data, 1, cutoff=1.5))
    np.testing.assert_allclose(apart.params, [1, 1.4, 2, 1.6], rtol=0.03)


class Awkward(jaxid.ODE):
    """Its fields have the names of the library's own parameters."""

    delay_rate: float
    x0_gain: float
    offset: jax.Array
    x0: jax.Array

    def vector_field(self, t, x, u):
        return self.x0_gain * u - self.delay_rate * x + self.offset

    def output(self, t, x, u):
        return x


@pytest.mark.slow
def test_a_field_may_have_any_name():
    truth = Awkward(1.5, 2.0, jnp.ones(1), jnp.zeros(1))
    data = noisy(truth)
    data = Data(U, data.y + 3, dt=DT)
    fit = coe(data, init=Awkward(1.0, 1.0, jnp.zeros(1), jnp.zeros(1)), offset=True)
    assert fit.param_names == ("delay_rate", "x0_gain", "offset[0]", "output_offset[0]")
    assert (abs(fit.params - np.array([1.5, 2, 1, 3])) < 4 * fit.stderr).all()
    np.testing.assert_allclose(coe(data, init=fit).params, fit.params, rtol=1e-5)
    assert f"offset {fit.offset[0]:.4g}" in str(fit)
    definition = np.mean((fit.stderr / fit.params)[:3] ** 2)
    assert fit.yic == pytest.approx(np.log((1 - fit.rt2[0]) * definition), abs=1e-3)


class Stiff(jaxid.ODE):
    rate: float
    x0: jax.Array

    def vector_field(self, t, x, u):
        return jnp.array([1e7 * (u[0] - x[0]), x[0] - self.rate * x[1]])

    def output(self, t, x, u):
        return x[1:]


@pytest.mark.slow
def test_compare_uses_the_fits_solver():
    data = noisy(TransferFunction([1], [1, 2]), U[:60])
    fit = coe(data, init=Stiff(1.5, jnp.zeros(2)), solver=diffrax.Kvaerno5())
    np.testing.assert_allclose(jaxid.compare(fit, data, initial="rest").rt2, fit.rt2, rtol=1e-8)


class Saturating(jaxid.Model):
    steepness: float
    linear: TransferFunction

    def simulate(self, u, **sampling):
        return self.linear.simulate(jnp.tanh(self.steepness * u), **sampling)


@pytest.mark.slow
def test_a_users_own_model_is_fitted_compared_and_bounded():
    def model(p):
        return Saturating(p[0], TransferFunction(p[1:2], jnp.append(1, p[2:])))

    u = U * np.repeat(np.random.default_rng(0).uniform(0, 2, 30), 8)
    data = noisy(model(np.array([1.2, 2, 1.5])), u)
    fit = coe(data, init=model(np.array([0.8, 1, 1.0])))
    assert fit.param_names == ("steepness", "linear.num[0]", "linear.den[1]")
    best = optimize.least_squares(lambda p: (data.y - model(p).simulate(u, dt=DT))[:, 0], [1, 1, 1])
    np.testing.assert_allclose(fit.params, best.x, rtol=1e-5)
    bound = jaxid.cramer_rao(fit, u, dt=DT, noise_std=best.fun.std())
    np.testing.assert_allclose(bound, np.linalg.inv(best.jac.T @ best.jac) * best.fun.var(), 1e-3)
    np.testing.assert_allclose(jaxid.compare(fit, data).rt2, fit.rt2)
    assert "steepness = " in str(fit)
    with pytest.raises(DataError, match="no known steady state"):
        jaxid.compare(fit, data, initial="settled")
    with pytest.raises(NotImplementedError, match="must override simulate"):
        jaxid.Model().simulate(u, dt=DT)

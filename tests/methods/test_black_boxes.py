import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import interpolate, signal

import jaxid
from experiments.systems import Pendulum
from jaxid import Data, DataError

RNG, NOISE = np.random.default_rng(0), 0.01
U = 5 + np.repeat(RNG.normal(size=400), 4)


def lsim(num, den, u, ramps=False):
    """From the steady state."""
    y = signal.lsim((num, den), u - u[0], 0.1 * np.arange(len(u)), interp=ramps)[1]
    return y + u[0] * num[-1] / den[-1]


def records(y):
    return Data(U, y + NOISE * RNG.normal(size=len(U)), dt=0.1).split(0.75)


def check(fit, held_out, tmp_path, most):
    assert jaxid.compare(fit, held_out).residuals.std() < most
    jaxid.save(fit, tmp_path / "fit.json")
    jax.tree.map(np.testing.assert_array_equal, jaxid.load(tmp_path / "fit.json"), fit)
    assert "weights" in str(fit)


def test_a_curve_is_scipys_spline_and_straight_beyond_its_knots():
    values, x = RNG.normal(size=7), np.linspace(1, 3, 50)
    curve, spline = (
        jaxid.Curve(jnp.array(values), 1.0, 3.0),
        interpolate.BSpline(np.arange(-1, 10) / 2, values, 3),
    )
    np.testing.assert_allclose(curve(x), spline(x), atol=1e-12)
    assert curve(5.0) == pytest.approx(spline(3) + 2 * spline(3, 1))


@pytest.mark.slow
def test_hammerstein_wiener_reaches_the_noise(tmp_path):
    x = lsim([4], [1, 1.5, 4], np.tanh(U - 5))
    data, held_out = records(3 + x + 0.3 * x**2)
    fit = jaxid.hammerstein_wiener(data, 2)
    check(fit, held_out, tmp_path, 1.3 * NOISE)
    np.testing.assert_allclose(fit.model.linear.den, [1, 1.5, 4], rtol=0.01)
    drawn = jaxid.plot.curves(fit)[0].lines[0]
    assert np.corrcoef(drawn.get_ydata(), np.tanh(drawn.get_xdata() - 5))[0, 1] > 0.9995
    plt.close("all")


@pytest.mark.slow
def test_wiener_hammerstein_finds_which_poles_come_first(tmp_path):
    data, held_out = records(lsim([4], [1, 1.5, 4], np.tanh(lsim([3], [1, 3], U) - 4.5), True))
    fit = jaxid.wiener_hammerstein(data, (1, 2))
    check(fit, held_out, tmp_path, 1.3 * NOISE)
    np.testing.assert_allclose(
        [*fit.model.first.den, *fit.model.second.den], [1, 3, 1, 1.5, 4], rtol=0.02
    )
    with pytest.raises(DataError, match="a pair"):
        jaxid.wiener_hammerstein(data, 3)


@pytest.mark.slow
def test_a_neural_ode_learns_a_pendulum(tmp_path):
    y = Pendulum(4.0, 1.0, 2.5, jnp.zeros(2)).simulate(U - 5, dt=0.1, solver=jaxid.FixedStep(4))
    data, held_out = records(np.asarray(y)[:, 0])
    check(jaxid.neural_ode(data, 2, key=jax.random.key(1), width=8), held_out, tmp_path, 2 * NOISE)

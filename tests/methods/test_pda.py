import numpy as np
import pytest
from scipy import signal

import jaxid

T, FOURTH = 0.02 * np.arange(2000), [1, 10, 35, 50, 24]
SINES = np.sin(2 * np.pi * T[:, None] * np.linspace(0.1, 1, 10) + np.arange(10) ** 2).sum(1)


def respond(num, den, u=SINES):
    return signal.lsim((num, den), u, T)[1]


def fit(y, u=SINES, dt=0.02):
    return jaxid.pda(jaxid.Data(u, y, dt=dt, hold="foh"), 6, 1)


@pytest.mark.parametrize(
    ("num", "den"), [([1, 1], [1, 2]), ([-2, -1], FOURTH), ([1, 0], [1, 1, 9])]
)
def test_order_and_coefficients_without_noise(num, den):
    found = fit(respond(num, den))
    assert found.order == len(den) - 1
    np.testing.assert_allclose(found.params, num + den[1:], rtol=0.01, atol=1e-3)


def test_noisy_gappy_data_give_honest_errors_and_smooth_derivatives():
    x, z = respond([2, 1], FOURTH), []
    for seed in range(8):
        rng = np.random.default_rng(seed)
        y = x + x.std() / 8 * rng.standard_normal(len(T))
        found = fit(np.where(rng.random(len(T)) < 0.1, np.nan, y))
        assert found.order == 4
        z.append((found.params - np.array([2, 1, *FOURTH[1:]])) / found.stderr)
    assert 0.4 < np.sqrt(np.mean(np.square(z))) < 1.8
    slope = respond([2, 1, 0], FOURTH)
    assert np.std((found.derivatives[:, 1] - slope)[50:]) < 0.03 * slope.std()


def test_units_do_not_matter():
    y = respond([1, 3], [1, 2.8, 1]) + 0.1 * np.random.default_rng(0).standard_normal(len(T))
    scaled = fit(-1e6 * y, dt=20.0).params / np.array([-1e3, -1, 1e-3, 1e-6])
    np.testing.assert_allclose(scaled, fit(y).params, rtol=1e-5)


def test_too_few_tones_are_named():
    u = np.sin(T) + np.sin(3 * T)
    with pytest.warns(jaxid.FitWarning, match="too few tones"):
        assert not fit(respond([1, 1], [1, 2], u), u).converged


def test_too_few_samples_are_named():
    with pytest.raises(jaxid.DataError, match="Too few samples for the spline"):
        fit(SINES[:15], SINES[:15])

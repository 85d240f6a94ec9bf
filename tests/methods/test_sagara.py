import numpy as np
import pytest
from scipy import signal

import jaxid

TRUTH = np.array([3, 2.8, 4])


def record(seed, noise=0.0, outliers=0.0, length=3000):
    rng = np.random.default_rng(seed)
    u = np.repeat(rng.choice([-1.0, 1.0], length // 20), 20)
    sampled = signal.cont2discrete(signal.tf2ss([3], [1, 2.8, 4]), 0.05)
    x = signal.dlsim(sampled, u, x0=[1, -1])[1][:, 0]
    spikes = 20 * (rng.random(length) < outliers) * rng.choice([-1, 1], length)
    return u, x + x.std() * (noise * rng.standard_normal(length) + spikes)


def fit(u, y, **options):
    return jaxid.sagara(jaxid.Data(u, y, dt=0.05), 2, **options)


def test_initial_state_and_missing_samples_have_no_effect():
    u, y = record(0)
    np.testing.assert_allclose(fit(u, y).params, TRUTH, rtol=5e-3)
    y[np.random.default_rng(0).random(len(y)) < 0.3] = np.nan
    np.testing.assert_allclose(fit(u, y).params, TRUTH, rtol=5e-3)


def test_standard_errors_match_the_scatter():
    fits = [fit(*record(seed, 0.3)) for seed in range(40)]
    z = np.array([(each.params - TRUTH) / each.stderr for each in fits])
    assert 0.7 < np.sqrt(np.mean(z**2)) < 1.35


def test_a_lone_sine_is_not_a_converged_fit():
    t = 0.05 * np.arange(3000)
    with pytest.warns(jaxid.FitWarning):
        assert fit(np.sin(t), np.sin(t - 1)).status == "unexciting_input"


@pytest.mark.slow
def test_ivabs_withstands_outliers_beside_an_offset():
    u, y = record(1, 0.03, 0.01)
    found = fit(u + 2, y + 5, method="ivabs", horizon=20, offset=True)
    np.testing.assert_allclose(found.params, [*TRUTH, 5 - 2 * 3 / 4], rtol=0.02)


@pytest.mark.slow
def test_two_inputs_and_two_experiments_of_different_clock_and_hold():
    den, rng = [1, 2.8, 4], np.random.default_rng(0)
    plant = jaxid.TransferMatrix([[jaxid.TransferFunction(num, den) for num in ([3], [-1, 2])]])
    records = []
    for length, dt, hold in [(100, 0.02, "zoh"), (80, 0.03, "foh")]:
        u = np.repeat(rng.standard_normal((length, 2)), 10, 0)
        records.append(jaxid.Data(u, plant.simulate(u, dt=dt, hold=hold), dt=dt, hold=hold))
    found = jaxid.sagara(records, 2, (0, 1), method="ls", horizon=30, common_denominator=True)
    np.testing.assert_allclose(found.params, [3, 2.8, 4, -1, 2, 2.8, 4], rtol=5e-3)


@pytest.mark.parametrize(
    "options",
    [{"horizon": 2000}, {"horizon": 0.5}, {"forgetting": 0}, {"forgetting": 1.1}, {"zeros": 2}],
)
def test_bad_options_are_named(options):
    with pytest.raises(jaxid.DataError, match=next(iter(options))):
        fit(*record(0), **options)


def test_irregular_sampling_is_refused():
    with pytest.raises(jaxid.DataError, match="irregular"):
        jaxid.sagara(jaxid.Data(*record(0), t=np.arange(3000) ** 1.1), 2)

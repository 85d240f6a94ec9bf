import numpy as np
import pytest
from scipy.signal import lfilter

from jaxid.selection import feedback, regression, scans
from jaxid.selection.outliers import outliers


def test_the_scan_for_a_step_equals_a_regression_at_every_row():
    rng, noise = np.random.default_rng(0), (np.array([1, -0.6]), np.array([1, 0.3]))
    response = regression.step_response(np.array([-0.2]), 120)

    def at(row):
        return lfilter(*noise, np.r_[np.zeros(row), response][:120])

    errors, level = 2 * at(70) + rng.normal(size=120), lfilter(*noise, np.ones(120))
    left = [np.linalg.lstsq(np.c_[level, at(row)], errors)[1][0] for row in range(10, 110)]
    share = 1 - min(left) / np.linalg.lstsq(level[:, None], errors)[1][0]
    assert scans.likeliest_step(errors, response, noise) == pytest.approx(
        (10 + np.argmin(left), share)
    )


@pytest.mark.parametrize("pole", [-0.08, -0.01 + 0.7j, -0.002 + 2.9j])
def test_the_scan_for_a_mode_finds_the_one_in_the_errors(pole):
    u, noise = np.random.default_rng(0).normal(size=(2, 4000))
    x = lfilter([1], [1, -np.exp(pole)], u).real
    lag, pair = scans.likeliest_modes(x / x.std() + noise, u)
    found = pair[0] if pole.imag else lag[0]
    assert 0.5 < found.real / pole.real < 2 and abs(found.imag - pole.imag) < -pole.real


def test_the_score_test_keeps_its_level_under_uneven_errors():
    rng, alarms = np.random.default_rng(1), 0
    for _ in range(400):
        x = rng.normal(size=(500, 1))
        test = regression.added_value(x[:, 0] * rng.normal(size=500), np.ones((500, 1)), x)
        alarms += test.p_value < 0.05
    assert 8 <= alarms <= 34


@pytest.mark.parametrize("gain", [0.0, 0.5, -0.5])
def test_feedback_is_found_only_where_the_input_answers_the_noise(gain):
    e, r = np.random.default_rng(2).normal(size=(2, 1000))
    (share,) = feedback.answers_to_errors((r - gain * np.r_[0, e[:-1]])[:, None], e)
    assert share == pytest.approx(-gain * abs(gain) / (1 + gain**2), rel=0.25)


@pytest.mark.parametrize("root", [0.0, 0.9])
def test_the_correlation_time_of_an_autoregression(root):
    errors = lfilter([1], [1, -root], np.random.default_rng(3).normal(size=40_000))
    time = regression.correlation_time(errors)
    assert time == pytest.approx((1 + root**2) / (1 - root**2), rel=0.1 * root)


def test_a_controller_is_told_from_a_plant_that_feeds_through():
    slow, noise = np.random.default_rng(4).normal(size=(2, 1000))
    x = lfilter([1], [1, -0.9], slow)
    assert feedback.is_a_controller(lfilter([-2.1, 2], [1, -1], x), x + 0.01 * noise)
    assert not feedback.is_a_controller(x, lfilter([1, -0.8], [1, -0.9], x) + 0.01 * noise)


@pytest.mark.parametrize(("pole", "gain"), [(1.1, 0.6), (0.9, 0.6), (1.0, 0.0)])
def test_only_the_loop_around_an_unstable_plant_is_known_by_its_growth(pole, gain):
    r, idle, e = np.random.default_rng(6).normal(size=(3, 2000))
    y = lfilter([0, 1], [1, gain - pole], r + 0.1 * e)
    found = feedback.stabilising_inputs(np.c_[r - gain * y, idle], y)
    assert found.tolist() == [pole > 1, False]


def test_a_root_that_the_data_leave_open_is_no_sign_of_a_loop():
    """A stable plant with feed-through, whose two inputs share a cause and are read with noise."""
    rates = []
    for seed in range(20):
        rng = np.random.default_rng(seed)
        first, own = lfilter([1], [1, -1.9, 0.97], rng.normal(size=(2, 1000)))
        second = 0.3 * own + lfilter([0, 0.05], [1, -0.85], first)
        y = lfilter([1.2, -1.1], [1, -0.7], second) - lfilter([0, 0.05], [1, -0.85], first)
        u, y = np.c_[first, second] + rng.normal(0, 0.3, (1000, 2)), y + rng.normal(0, 0.2, 1000)
        rates.append(scans.growth_of(u, y).rate)
        assert not feedback.stabilising_inputs(u, y).any()
    assert any(rates)


def test_a_spike_is_an_outlier_and_the_crest_of_a_smooth_wave_is_not():
    t = np.arange(1000.0)
    y = np.sin(t / 25) + 1e-7 * np.random.default_rng(5).normal(size=1000)
    y[[300, 301]] += 0.5
    flagged, _ = outliers(y[None] + t / 1e3, t[None] / 1e3, np.zeros((1, 1000), bool))
    assert np.flatnonzero(flagged).tolist() == [300, 301]


def test_the_hosts_filter_is_scipys():
    x = np.random.default_rng(0).normal(size=(50, 3))
    for num, den, signal in [([1, -0.5, 0.2], [1, 0.7], x), ([0, 2], [1, 0.5j], x[:, 0] + 0j)]:
        expected = lfilter(num, den, signal, axis=0)
        np.testing.assert_allclose(regression.filtered(num, den, signal), expected)

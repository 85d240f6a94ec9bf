import numpy as np
import pytest
from scipy.signal import lfilter

from jaxid.selection import evidence


def test_the_scan_for_a_step_equals_a_regression_at_every_row():
    rng, noise = np.random.default_rng(0), (np.array([1, -0.6]), np.array([1, 0.3]))
    response = evidence.step_response(np.array([-0.2]), 120)

    def at(row):
        return lfilter(*noise, np.r_[np.zeros(row), response][:120])

    errors, level = 2 * at(70) + rng.normal(size=120), lfilter(*noise, np.ones(120))
    left = [np.linalg.lstsq(np.c_[level, at(row)], errors)[1][0] for row in range(10, 110)]
    share = 1 - min(left) / np.linalg.lstsq(level[:, None], errors)[1][0]
    assert evidence.likeliest_step(errors, response, noise) == pytest.approx(
        (10 + np.argmin(left), share)
    )


def test_the_score_test_keeps_its_level_under_uneven_errors():
    rng, alarms = np.random.default_rng(1), 0
    for _ in range(400):
        x = rng.normal(size=(500, 1))
        test = evidence.added_value(x[:, 0] * rng.normal(size=500), np.ones((500, 1)), x)
        alarms += test.p_value < 0.05
    assert 8 <= alarms <= 34


@pytest.mark.parametrize("gain", [0.0, 0.5])
def test_feedback_is_found_only_where_the_input_answers_the_noise(gain):
    e, r = np.random.default_rng(2).normal(size=(2, 1000))
    (share,) = evidence.feedback((r - gain * np.r_[0, e[:-1]])[:, None], e)
    assert share == pytest.approx(gain**2 / (1 + gain**2), rel=0.25)

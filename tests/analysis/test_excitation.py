import numpy as np
import pytest

import jaxid

T = 0.05 * np.arange(4000)


def check(u, **options):
    return jaxid.excitation(jaxid.Data(u, 0 * T, dt=0.05), **options)


def test_counts_two_parameters_a_tone_and_one_for_a_mean():
    tones = np.sin(T[:, None] * [0.7, 2.0, 5.0]).sum(1)
    noisy = tones + 0.01 * np.random.default_rng(0).standard_normal(len(T))
    found = check(np.c_[tones, tones + 1, noisy, 0 * T, T > 30])
    assert found.order.tolist() == [6, 7, 6, 0, 1]
    np.testing.assert_allclose(found.tones[0], [0.7, 2, 5], rtol=1e-3)


def test_a_random_input_supports_many_and_has_no_tones():
    found = check(np.repeat(np.random.default_rng(0).choice([-1.0, 1.0], 200), 20), horizon=60)
    assert found.order[0] > 50 and len(found.tones[0]) == 0


def test_warns_of_a_tone_at_a_zero_of_the_filter():
    with pytest.warns(UserWarning, match="6.283"):
        found = check(np.sin(2 * np.pi * T) + np.sin(T), horizon=20)
    assert found.order[0] == 2 and "blocks" in str(found)

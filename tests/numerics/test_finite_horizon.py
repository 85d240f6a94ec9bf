import jax
import numpy as np
import pytest

from jaxid.numerics.finite_horizon import integrals, normal_polynomial, rule_taps


def test_normal_polynomials_are_the_eulerian_numbers():
    assert [normal_polynomial(p) for p in (1, 2, 3, 4)] == [[1], [1, 1], [1, 4, 1], [1, 11, 11, 1]]


@pytest.mark.parametrize(
    ("rule", "hold", "q"),
    [
        ("spline", "foh", [[1], [1, 1], [1, 4, 1]]),
        ("trapezoidal", "foh", [[1], [1, 1], [1, 2, 1]]),
        ("spline", "zoh", [[1], [0, 1], [0, 1, 1]]),
    ],
)
def test_filters_equal_the_papers_polynomials(rule, hold, q):
    x, horizon = np.random.default_rng(0).standard_normal(100), 11
    filtered = jax.jit(integrals)(x, rule_taps(2, rule, hold), horizon)
    for k in range(3):
        taps = np.array(q[k]) / sum(q[k]) / horizon**k
        for factor in [[1, -1]] * (2 - k) + [np.ones(horizon)] * 2:
            taps = np.convolve(taps, factor)
        np.testing.assert_allclose(filtered[k, 22:], np.convolve(x, taps, "valid"), atol=1e-12)

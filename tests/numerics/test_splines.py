import jax
import numpy as np
import pytest
from scipy.interpolate import BSpline

from jaxid.numerics import splines


@pytest.mark.parametrize("degree", [1, 3, 9])
def test_values_and_derivatives_match_scipy(degree):
    rng = np.random.default_rng(0)
    c, position = rng.standard_normal(6 + degree), np.sort(rng.uniform(0, 6, 40))
    reference = BSpline(np.arange(-degree, 7 + degree), c, degree)
    interval, within = splines.locate(position, 6)
    legendre = np.asarray(splines.legendre(within, degree))
    for k in range(degree + 1):
        values = splines.evaluate(c, np.asarray(interval), splines.segments(degree)[k].T @ legendre)
        np.testing.assert_allclose(values, reference(position, k), atol=1e-9)


@pytest.mark.parametrize("ramps", [False, True])
def test_moments_of_a_held_signal_are_exact(ramps):
    position, u = np.array([0, 0.5, 2.0]), np.array([1, 2, 0.5])
    fine = (np.arange(200_000) + 0.5) / 100_000
    held = np.interp(fine, position, u) if ramps else np.where(fine < 0.5, 1, 2)
    basis = np.asarray(splines.legendre(fine[:100_000], 3))
    moments = jax.jit(splines.held_moments, static_argnums=4)(position, u, ramps, 2, 3)
    np.testing.assert_allclose(moments[:2], held.reshape(2, -1) @ basis.T / 100_000, atol=1e-8)

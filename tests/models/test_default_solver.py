"""The default solver, against SciPy and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate

import jaxid


class Robertson(jaxid.ODE):
    rates: jax.Array
    x0: jax.Array

    def vector_field(self, t, x, u):
        first, second, third = self.rates * jnp.array([x[0], x[1] ** 2, x[1] * x[2]])
        return jnp.array([third - first, first - second - third, second])


class Tank(jaxid.ODE):
    outflow: float
    x0: jax.Array

    def vector_field(self, t, x, u):
        return u - self.outflow * jnp.sqrt(x)


class Infusion(jaxid.ODE):
    x0: jax.Array

    def vector_field(self, t, x, u):
        return jnp.where(jnp.abs(t - 15.05) < 0.05, 40.0, 0.0) - 0.2 * x


RATES, T = np.array([0.04, 3e7, 1e4]), np.append(0, np.geomspace(1e-3, 1e5, 9))


def robertson(rates):
    return Robertson(rates, jnp.array([1.0, 0, 0])).simulate(None, t=T)


def by_scipy(rates):
    def field(t, x):
        first, second, third = rates * np.array([x[0], x[1] ** 2, x[1] * x[2]])
        return [third - first, first - second - third, second]

    return integrate.solve_ivp(field, (0, T[-1]), [1, 0, 0], "LSODA", T, rtol=1e-12, atol=1e-18).y.T


def test_a_stiff_reaction_needs_no_other_solver():
    expected = by_scipy(RATES)
    assert (abs(robertson(RATES) - expected) < 1e-7 * expected.max(0)).all()


@pytest.mark.slow
def test_both_derivatives_through_stiff_steps_are_those_of_differences():
    moves = 1e-4 * np.diag(RATES)
    expected = [(by_scipy(RATES + move) - by_scipy(RATES - move))[-2, 0] / 2e-4 for move in moves]
    for derivative in (jax.grad, jax.jacfwd):
        found = derivative(lambda rates: robertson(rates)[-2, 0])(RATES) * RATES
        np.testing.assert_allclose(found, expected, rtol=1e-4)


@pytest.mark.slow
def test_a_tank_that_starts_empty_has_a_derivative():
    def level(outflow):
        return Tank(outflow, jnp.zeros(1)).simulate(np.array([0.0, 1, 1, 1]), dt=0.5)[-1, 0]

    expected = (level(0.801) - level(0.799)) / 0.002
    np.testing.assert_allclose(jax.grad(level)(0.8), expected, rtol=1e-4)


@pytest.mark.slow
def test_a_short_pulse_between_samples_is_not_stepped_over():
    x = Infusion(jnp.zeros(1)).simulate(None, t=np.array([0.0, 12, 24]))
    np.testing.assert_allclose(x[-1], 200 * (np.exp(-0.2 * 8.9) - np.exp(-0.2 * 9)), rtol=1e-6)

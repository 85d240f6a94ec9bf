"""Many states: lightly damped modes, any state basis, and hundreds of parameters."""

import numpy as np
import pytest
from scipy import linalg, signal

import jaxid
from jaxid import Data, StateSpace
from jaxid.numerics.exponential import accumulated_noise, growth_rate, logarithm


def structure(modes, rng, noise=0.1):
    """Three shakers and three sensors on modes of 1 % damping, with white noise."""
    w = np.linspace(2, 25, modes)
    a = linalg.block_diag(*[each * np.array([[-0.01, 1], [-1, -0.01]]) for each in w])
    b = 0.01 * np.repeat(w, 2)[:, None] * rng.normal(size=(2 * modes, 3))
    matrices = a, b, rng.normal(size=(3, 2 * modes)), np.zeros((3, 3))
    u = np.repeat(rng.choice([-1.0, 1.0], (500, 3)), 3, 0)
    y = signal.dlsim(signal.cont2discrete(matrices, 0.05), u)[1]
    y += noise * y.std(0) * rng.normal(size=y.shape)
    return StateSpace(*matrices), Data(u, y, dt=0.05), w


@pytest.mark.slow
def test_sixteen_states_have_the_same_errors_in_any_basis(rng):
    modal, data, w = structure(8, rng)
    t = rng.normal(size=(16, 16)) * np.geomspace(1, 1e3, 16)
    inverse = np.linalg.inv(t)
    skewed = StateSpace(inverse @ modal.A @ t, inverse @ modal.B, modal.C @ t)
    (first, error), (second, other) = (
        jaxid.coe(data, init=init, fixed="D").propagate(lambda m: abs(m.frequency_response(w)))
        for init in (modal, skewed)
    )
    np.testing.assert_allclose(second, first, rtol=1e-4)
    np.testing.assert_allclose(other, error, rtol=1e-2)
    assert 0.6 < np.std((first - abs(modal.frequency_response(w))) / error) < 1.4


@pytest.mark.slow
def test_a_direct_estimate_that_misses_the_modes_says_so(rng):
    plant, data, w = structure(2, rng, noise=0.02)  # The standard error is then 0.8 %.
    with pytest.warns(jaxid.FitWarning, match="coe"):
        start = jaxid.subspace(data, 4, cutoff=60.0, feedthrough=False)
    right, refined = plant.frequency_response(w), jaxid.coe(data, init=start)
    first, second = (
        np.linalg.norm(f.model.frequency_response(w) - right) for f in (start, refined)
    )
    assert start.status == "biased" and second < 0.02 * np.linalg.norm(right) < first / 5


@pytest.mark.parametrize("shift", [0, 0.5])
def test_the_growth_rate_of_a_rod_with_99_nodes(shift):
    a = 100 * (np.eye(99, k=1) + np.eye(99, k=-1) - 2 * np.eye(99)) + shift * np.eye(99)
    slowest = shift - 400 * np.sin(np.pi / 200) ** 2
    np.testing.assert_allclose(growth_rate(a, np.array(0.5)), slowest, rtol=1e-6)


def test_the_noise_integral_and_the_logarithm_are_scipys(rng):
    a, intensity = rng.normal(size=(12, 12)) - 5 * np.eye(12), np.diag(rng.random(12))
    f, spread = linalg.expm(0.2 * a), linalg.solve_continuous_lyapunov(a, -intensity)
    found = accumulated_noise(a, intensity, np.array([0.2, 1e4]))
    np.testing.assert_allclose(found, [spread - f @ spread @ f.T, spread], atol=1e-12)
    np.testing.assert_allclose(logarithm(f), 0.2 * a, atol=1e-10)

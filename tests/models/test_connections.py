import control
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal

from jaxid import DataError, StateSpace, TransferFunction, TransferMatrix

RNG, W = np.random.default_rng(0), np.array([0.1, 1.0, 7.0])
G, H = TransferFunction([1, 3], [2, 1, 4]), TransferFunction([2, 1], [1, 5])
LATE = TransferFunction([2], [3, 1], delay=0.37)
P = StateSpace(
    RNG.normal(size=(3, 3)) - 2 * np.eye(3),
    *map(RNG.normal, (0, 0, 0), (1, 1, 1), [(3, 2), (2, 3), (2, 2)]),
)
M = TransferMatrix([[G, H], [None, G]])


@pytest.mark.parametrize(("g", "h"), [(G, H), (P, M), (M, M)], ids=["siso", "mixed", "matrices"])
@pytest.mark.slow
def test_connections_match_python_control(g, h):
    a, b = (x.to_state_space().to_control() for x in (g, h))
    pairs = [
        (g * h, a * b),
        (g + h, a + b),
        (np.float64(2) * g - h / 4, 2 * a - b * 0.25),
        (1 - g, 1 - a),
    ]
    pairs += [(g.feedback(h), a.feedback(b)), (g.feedback(), a.feedback(np.eye(g.shape[0])))]
    for ours, theirs in pairs:
        expected = np.moveaxis(theirs(1j * W), -1, 0)
        np.testing.assert_allclose(ours.frequency_response(W), expected, rtol=1e-9, atol=1e-12)
    theirs = control.c2d(a, 0.3)
    for ours, name in zip(g.discretize(0.3), "ABCD", strict=True):
        np.testing.assert_allclose(ours, getattr(theirs, name), rtol=1e-9, atol=1e-12)


def test_a_loop_around_a_delay_is_exact_until_it_asks_for_pade():
    loop, open_loop = (H * LATE).feedback(), H.frequency_response(W) * LATE.frequency_response(W)
    np.testing.assert_allclose(loop.frequency_response(W), open_loop / (1 + open_loop), rtol=1e-12)
    assert loop.dc_gain() == pytest.approx(0.4 / 1.4) and "feedback" in str(loop)
    for call in (loop.poles, lambda: loop.step([0, 1.0]), lambda: loop.discretize(0.1)):
        with pytest.raises(DataError, match="pade="):
            call()
    theirs = (
        H.to_control() * control.tf([2], [3, 1]) * control.tf(*control.pade(0.37, 3))
    ).feedback()
    np.testing.assert_allclose(
        (H * LATE).feedback(pade=3).frequency_response(W), theirs(1j * W), rtol=1e-9
    )


@pytest.mark.parametrize("dt", [0.1, 0.37, 1.0])
@pytest.mark.slow
def test_delays_in_parallel_are_simulated_and_sampled_exactly(dt):
    u, model = RNG.normal(size=40), (G - LATE) * H
    expected = (G * H).simulate(u, dt=dt) - (LATE * H).simulate(u, dt=dt)
    np.testing.assert_allclose(model.simulate(u, dt=dt), expected, atol=1e-12)
    sampled = signal.dlsim((*map(np.asarray, model.discretize(dt)), dt), u)[1]
    np.testing.assert_allclose(sampled, expected, atol=1e-10)


def test_they_are_differentiable_under_jit():
    @jax.jit
    def f(k, plant):
        loop = (TransferFunction(jnp.array([k, 1]), [1, 0]) * plant).feedback()
        exact = abs((k * LATE).feedback().frequency_response(W)).sum()
        return (
            loop.step(np.array([1.0, 2])).sum() + (k * G).feedback().discretize(k).A.sum() + exact
        )

    assert jax.grad(f)(0.7, G) == pytest.approx(
        float(f(0.70001, G) - f(0.69999, G)) / 2e-5, rel=1e-6
    )


def test_what_cannot_be_connected_is_refused():
    with pytest.raises(DataError, match=r"\(1, 1\) and \(2, 2\)"):
        G * P
    with pytest.raises(DataError, match="no solution"):
        H.feedback(-0.5)

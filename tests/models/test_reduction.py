"""`reduce`, `linearize`, and the poles of a loop of transfer matrices."""

import control
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg

import jaxid
from jaxid import DataError, StateSpace, TransferFunction, TransferMatrix

W = np.geomspace(1e-3, 1e3, 200)


def response(model):
    form = model.to_state_space()
    a, b, c, d = map(np.asarray, (form.A, form.B, form.C, form.D))
    return c @ np.linalg.solve(1j * W[:, None, None] * np.eye(len(a)) - a, b) + d


def test_reduction_keeps_the_gain_and_the_error_bound(rng):
    for order in (0, 1, 2, 3, 4, 5):
        a, b, c = rng.normal(size=(6, 6)), rng.normal(size=(6, 2)), rng.normal(size=(2, 6))
        a -= (np.linalg.eigvals(a).real.max() + 0.3) * np.eye(6)
        units = 10 ** rng.uniform(-4, 4, 6)
        model = StateSpace(a * units / units[:, None], b / units[:, None], c * units)
        small, lyapunov = model.reduce(order), linalg.solve_continuous_lyapunov
        hankel = np.sqrt(abs(np.linalg.eigvals(lyapunov(a, -b @ b.T) @ lyapunov(a.T, -c.T @ c))))
        error = np.linalg.norm(response(small) - response(model), 2, (1, 2)).max()
        assert small.A.shape == (order, order)
        assert error <= 2.000001 * np.sort(hankel)[: 6 - order].sum()
        gain = small.D - small.C @ np.linalg.solve(small.A, small.B)
        np.testing.assert_allclose(gain, -c @ np.linalg.solve(a, b), rtol=1e-7)


def test_a_transfer_function_keeps_its_delay_its_integrator_and_its_unstable_pole():
    model = TransferFunction([50], np.poly([0, 0.5, -1, -80]), delay=0.3)
    small = model.reduce(3)
    assert float(small.delay) == 0.3
    np.testing.assert_allclose(np.sort(small.poles().real), [-1, 0, 0.5], atol=1e-3)
    with pytest.raises(DataError, match="2 unstable poles or integrators"):
        model.reduce(1)
    with pytest.raises(DataError, match="only 4 states"):
        model.reduce(5)


class Pendulum(jaxid.ODE):
    rate: float
    x0: jax.Array

    def vector_field(self, t, x, u):
        return jnp.array([x[1], u[0] - self.rate * jnp.sin(x[0]) - 0.1 * x[1]])

    def output(self, t, x, u):
        return x[0] ** 2 + 3 * u[0]


def test_a_pendulum_is_linearised_at_a_point_or_in_balance():
    model = Pendulum(4.0, jnp.zeros(2))
    for x in ([np.pi / 6, 0], None):
        found = model.linearize(x, 2.0)
        np.testing.assert_allclose(found.A, [[0, 1], [-4 * np.cos(np.pi / 6), -0.1]])
        np.testing.assert_allclose(np.hstack([found.C, found.D]), [[np.pi / 3, 0, 3]])
    for point, cause in [(([0], 1), "2 states"), (([0, 0], None), "inputs"), ((None, 9), "steady")]:
        with pytest.raises(DataError, match=cause):
            model.linearize(*point)


def test_a_block_model_is_linearised_through_its_curve():
    square = jaxid.Curve(jnp.arange(-1.0, 6) ** 2, jnp.array(0.0), jnp.array(4.0))
    model = jaxid.HammersteinWiener((square,), TransferFunction([3], [1, 2]), ())
    assert model.linearize(None, 1.5).dc_gain() == pytest.approx(2 * 1.5 * 3 / 2)


@pytest.mark.parametrize("size", [2, 3])
@pytest.mark.parametrize("is_full", [False, True])
def test_a_loop_of_transfer_matrices_has_no_poles_but_its_own(rng, size, is_full):
    def matrix(nums, dens):
        rows = [zip(*row, strict=True) for row in zip(nums, dens, strict=True)]
        return TransferMatrix(
            [[TransferFunction(b, a) if b.any() else None for b, a in row] for row in rows]
        )

    for _ in range(3):
        ins, outs = 10 ** rng.uniform(-3, 3, (2, size))
        gains, lags = rng.normal(size=(size, size)), 10 ** rng.uniform(-1, 2, (size, size))
        kp, ki = rng.normal(size=(2, size, size)) * (1 if is_full else np.eye(size))
        plant = matrix(gains * outs[:, None] / ins, np.dstack([lags, lags**0]))
        kp, ki = kp * ins[:, None] / outs, ki * ins[:, None] / outs
        pi = matrix(np.dstack([kp, ki]), np.tile([1, 0], (size, size, 1)))
        minimal = control.ss(np.zeros((size, size)), np.eye(size), ki, kp)
        right = control.feedback(plant.to_state_space().to_control() * minimal, np.eye(size))
        found = (plant * pi).feedback().poles()
        np.testing.assert_allclose(np.sort(abs(found)), np.sort(abs(right.poles())), rtol=1e-5)


def test_a_cancelled_unstable_pole_stays_in_the_loop():
    hidden, lag = TransferFunction([1, -1], [1, 0, -1]), TransferFunction([1], [1, 3])
    poles = TransferMatrix([[hidden, None], [None, lag]]).feedback().poles()
    np.testing.assert_allclose(np.sort(poles.real), [-4, -2, 1])

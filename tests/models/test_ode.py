import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxid
from experiments.systems import Pendulum
from jaxid import Adaptive, Data, DataError, FixedStep, smooth

U = np.repeat(np.random.default_rng(0).choice([-1.0, 1.0], 8), 10)


class Motor(jaxid.ODE):
    p: jax.Array
    x0: jax.Array

    def vector_field(self, t, x, u):
        return jnp.array([x[1], self.p[0] * u[0] - self.p[1] * x[1] - self.p[2] * jnp.sign(x[1])])


class Scalar(jaxid.ODE):
    p: float
    field: object
    x0: float = 0.0

    def vector_field(self, t, x, u):
        return self.field(self.p, t, x, u)


def test_fixed_steps_converge_at_fourth_order_and_float32_works():
    model, t = Pendulum(4.0, 0.5, 2.0, jnp.zeros(2)), 0.2 * np.arange(20)
    exact = solve_ivp(
        lambda t, x: model.vector_field(t, x, [1.0]),
        t[[0, -1]],
        [0, 0],
        t_eval=t,
        rtol=1e-11,
        atol=1e-12,
    ).y[0]
    errors = [
        abs(model.simulate(np.ones(20), t=t, solver=FixedStep(n))[:, 0] - exact).max()
        for n in (2, 4)
    ]
    assert errors[0] / errors[1] == pytest.approx(16, rel=0.2)
    single = Pendulum(*map(np.float32, (4, 0.5, 2, [0, 0]))).simulate(
        np.ones(20, "float32"), dt=0.2
    )
    assert single.dtype == "float32" and abs(single[:, 0] - exact).max() < 1e-3


@pytest.mark.parametrize(
    "adjoint", [diffrax.RecursiveCheckpointAdjoint(), diffrax.BacksolveAdjoint()]
)
@pytest.mark.slow
def test_an_adjoint_gives_the_gradient(adjoint):
    def end(p):
        model = Scalar(p, lambda p, t, x, u: u - p * x)
        return model.simulate(np.ones(11), dt=0.1, solver=Adaptive(rtol=1e-8, adjoint=adjoint))[
            -1, 0
        ]

    assert jax.grad(end)(1.0) == pytest.approx(2 / np.e - 1, rel=1e-5)


@pytest.mark.parametrize(
    ("field", "value", "slope"),
    [
        (lambda p, t, x, u: jnp.where(x < p, u, 0.0), 0.53, 1),  # a stop
        (lambda p, t, x, u: jnp.where(x < p, u, 3 * u), 0.53 + 3 * 0.47, -2),
        (lambda p, t, x, u: u * (t > p), 0.47, -1),
        (lambda p, t, x, u: 1 + jnp.floor(x / p), 3 * 0.53 + 4 * (1 - 0.53 * 11 / 6), 3 - 22 / 3),
        (lambda p, t, x, u: p + jnp.sign(0 * x), 0.53, 1),
    ],
)
@pytest.mark.slow
def test_jumps_have_exact_values_and_derivatives(field, value, slope):
    def end(p):
        return Scalar(p, field).simulate(np.ones(11), dt=0.1, solver=FixedStep())[-1, 0]

    np.testing.assert_allclose(jax.jit(jax.value_and_grad(end))(0.53), (value, slope), rtol=1e-6)


def test_friction_sticks_and_slips_with_the_derivatives_of_differences():
    u = U * np.repeat([1, 0.3, 0.3, 1], 20)

    @jax.jit
    def run(p, h):
        return jax.jvp(lambda p: Motor(p, jnp.array([0, 0.05])).simulate(u, dt=0.1), (p,), (h,))

    p = np.array([1, 0.3, 0.5])
    x = run(p, p)[0]
    assert abs(x[50:60, 1]).max() < 1e-9 < abs(x[-5:, 1]).min()
    for h in 1e-6 * np.eye(3):
        np.testing.assert_allclose(
            run(p, h)[1], (run(p + h, h)[0] - run(p - h, h)[0]) / 2, atol=1e-9
        )


def test_a_settled_start_of_an_integrator_held_by_friction():
    model, u = Motor(jnp.array([1, 0.3, 0.5]), jnp.array([2.0, 0])), np.full(5, 0.2)
    result = jaxid.compare(
        model, Data(u, np.eye(5, 2), dt=1), initial="settled", solver=FixedStep()
    )
    np.testing.assert_allclose(result.simulated, [[2, 0]] * 5, atol=1e-12)


def test_smooth_switches_tend_to_the_sharp_ones():
    x = np.array([-3, -0.5, 0.5, 3])
    np.testing.assert_allclose(smooth.sign(x, 0.01), np.sign(x))
    np.testing.assert_allclose(smooth.clip(x, -1, None, 0.01), np.maximum(x, -1))
    assert (smooth.clip(-np.geomspace(0.1, 9, 50), 0, None, 0.02) >= 0).all()  # for a root
    np.testing.assert_allclose(smooth.dead_zone(x, -1, 2, 0.01), [-2, 0, 0, 1], atol=1e-12)


def test_bad_solvers_are_refused():
    for call, cause in [
        (lambda: FixedStep(0), "substeps"),
        (lambda: Adaptive(adjoint="x"), "adjoint"),
    ]:
        with pytest.raises(DataError, match=cause):
            call()

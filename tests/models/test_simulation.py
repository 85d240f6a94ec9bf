import control
import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, signal

from experiments.systems import S1, Pendulum
from jaxid import DataError, StateSpace, TransferFunction, TransferMatrix

U = np.random.default_rng(0).standard_normal((60, 2))
TICKS = np.cumsum(np.random.default_rng(1).integers(1, 25, 60))
TICKS -= TICKS[0]
PLANTS = {
    "resonant": ([0, -0.5, 1], [1, 0.6, 1]),
    "feed-through": ([2, 1, 3], [4, 1, 2]),
    "repeated": ([0, 0, 4], [1, 4, 4]),
    "integrators": ([0, 1, 1], [1, 0, 0]),
    "stiff": ([0, 0, 1e4], [1, 1e4 + 1, 1e4]),
}


def on_a_fine_grid(plant, ticks, hold, delay_ticks):
    """SciPy's simulation in steps of 0.01, on which every sample and the delay lie."""
    grid, u = np.arange(ticks[-1] + 1), U[:, 0]
    fine = (
        np.interp(grid, ticks, u) if hold == "foh" else u[np.searchsorted(ticks, grid, "right") - 1]
    )
    system = np.trim_zeros(plant[0], "f"), plant[1]
    y = signal.lsim(system, fine, 0.01 * grid, interp=hold == "foh")[1]
    return np.pad(y, (delay_ticks, 0))[ticks]


@pytest.mark.parametrize("hold", ["zoh", "foh"])
@pytest.mark.parametrize("ticks", [10 * np.arange(60), TICKS], ids=["uniform", "irregular"])
def test_simulation_is_exact(hold, ticks):
    for plant in PLANTS.values():
        for delay in (0, 30, 47):
            y = TransferFunction(*plant, delay=0.01 * delay).simulate(
                U[:, 0], t=0.01 * ticks, hold=hold
            )
            np.testing.assert_allclose(
                y[:, 0], on_a_fine_grid(plant, ticks, hold, delay), atol=1e-9
            )


def test_a_repeated_time_is_a_jump():
    y = TransferFunction([1, 2], [1, 1]).simulate([0, 0, 1, 1], t=[0, 1, 1, 3], hold="foh")
    np.testing.assert_allclose(y[:, 0], [0, 0, 1, 2 - np.exp(-2)], atol=1e-12)


@pytest.mark.parametrize("unit", [1e-7, 1e5])
def test_twenty_poles_in_any_unit_of_time(unit):
    from scipy.stats import gamma

    t = np.linspace(0, 40, 50)
    model = TransferFunction([unit**-20.0], np.poly([-1 / unit] * 20))
    np.testing.assert_allclose(
        model.simulate(np.ones(50), t=t * unit)[:, 0], gamma(20).cdf(t), atol=1e-9
    )


def test_matrix_and_state_space_agree_with_scipy_from_an_initial_state():
    x0, space = [1.0, -2.0, 0.5, 0.3], S1.to_state_space()
    expected = signal.lsim(space.to_scipy(), U, 0.1 * np.arange(60), X0=x0, interp=False)[1]
    for model in (S1, space):
        np.testing.assert_allclose(model.simulate(U, dt=0.1, x0=x0)[:, 0], expected, atol=1e-12)


def test_responses_match_python_control():
    matrices = map(np.random.default_rng(2).standard_normal, [(3, 3), (3, 2), (2, 3), (2, 2)])
    peer, w, t = control.ss(*matrices), np.array([0.1, 1, 10]), np.linspace(0, 1, 6)
    for model in (StateSpace.from_control(peer), TransferMatrix.from_control(peer)):
        np.testing.assert_allclose(model.frequency_response(w), peer(1j * w).transpose(2, 0, 1))
        np.testing.assert_allclose(model.dc_gain(), peer.dcgain())
        np.testing.assert_allclose(
            model.step(t), control.step_response(peer, t).outputs.transpose(2, 0, 1)
        )
        np.testing.assert_allclose(model[1, 0].frequency_response(w), peer(1j * w)[1, 0])
        np.testing.assert_allclose(model.to_control()(0.3j), peer(0.3j))


def test_poles_zeros_and_gain_of_a_transfer_function():
    model = TransferFunction([2, -6], [1, 3, 2])
    assert sorted(model.poles().real.tolist()) == pytest.approx([-2, -1])
    assert model.zeros() == pytest.approx(3) and model.dc_gain() == -3 and model[0, 0] is model
    assert TransferFunction([1], [1, 0]).dc_gain() == np.inf
    assert TransferFunction([3, 0], [1, 2, 0]).dc_gain() == 1.5
    assert str(model) == "(2 s - 6) / (s^2 + 3 s + 2)"


def test_a_delay_is_never_dropped_silently():
    model = TransferFunction([1e-20], [1, 1], delay=0.5)
    for export in (model.to_control, model.to_scipy, model.to_state_space):
        with pytest.raises(DataError, match="pade="):
            export()
    expected = control.tf([1e-20], [1, 1]) * control.tf(*control.pade(0.5, 4))
    np.testing.assert_allclose(model.to_control(pade=4)(2j), expected(2j))
    np.testing.assert_allclose(signal.freqresp(model.to_scipy(pade=4), [2.0])[1], expected(2j))


def test_diffrax_agrees_with_exact_simulation():
    model, options = (
        TransferFunction(*PLANTS["feed-through"], 0.47),
        {"t": 0.01 * TICKS, "hold": "foh"},
    )
    exact = model.simulate(1e-6 * U[:, 0], **options)
    np.testing.assert_allclose(
        model.simulate(1e-6 * U[:, 0], **options, solver=diffrax.Tsit5()), exact, atol=1e-12
    )


def test_simulation_gradient_matches_finite_differences():
    @jax.jit
    def loss(p):
        return (
            TransferFunction(p[:2], jnp.append(1, p[2:4]), p[4]).simulate(U[:, 0], dt=2.0) ** 2
        ).sum()

    p = np.array([-0.5, 1, 0.6, 9, 0.77])
    expected = [(loss(p + step) - loss(p - step)) / 2e-6 for step in 1e-6 * np.eye(5)]
    np.testing.assert_allclose(jax.jit(jax.grad(loss))(p), expected, rtol=1e-6)


def test_ode_matches_solve_ivp():
    t, x, expected = 0.01 * TICKS, [1.0, 0.0], [1.0]
    for k in range(59):
        field = lambda _, x, k=k: [x[1], 2 * U[k, 0] - 4 * np.sin(x[0]) - 0.5 * x[1]]  # noqa: E731
        x = integrate.solve_ivp(field, t[k : k + 2], x, rtol=1e-11, atol=1e-12).y[:, -1]
        expected.append(x[0])
    y = Pendulum(4.0, 0.5, 2.0, jnp.array([1.0, 0.0])).simulate(U[:, 0], t=t)
    np.testing.assert_allclose(y[:, 0], expected, atol=1e-7)


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: TransferFunction([1, 2, 3], [1, 2]).step([1.0]), "more zeros"),
        (lambda: TransferFunction([1], [0, 0]), "den is zero"),
        (lambda: TransferFunction([1], [1, np.nan]), "finite"),
        (lambda: TransferFunction([1], [1, 1], -1), "negative"),
        (lambda: TransferMatrix([S1[0, 0]]), "lists of equal length"),
        (lambda: StateSpace(np.eye(2), np.ones(3), np.ones(2), 0), "B has shape"),
        (lambda: S1.simulate(U.T, dt=1), "transposed"),
        (lambda: S1.simulate(U, dt=1, x0=[1]), "4 states"),
        (lambda: TransferFunction.from_control(control.tf([1], [1, 1], 0.1)), "discrete"),
    ],
)
def test_bad_models_are_refused(build, cause):
    with pytest.raises(DataError, match=cause):
        build()

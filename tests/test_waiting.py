"""What compiles, and what must not."""

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxid
from jaxid import Data, StateSpace, TransferFunction, plot

RNG = np.random.default_rng(0)
PLANT = TransferFunction([-1, 2], [1, 1.2, 2], 0.33)
U = np.repeat(RNG.choice([-1.0, 1.0], 50), 10)
COMPILED = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, _, **facts: event.endswith("backend_compile_duration") and COMPILED.append(facts)
)


@pytest.fixture(scope="module")
def fitted():
    noise = 0.05 * np.random.default_rng(2).normal(size=500)
    data = Data(U, PLANT.simulate(U, dt=0.1)[:, 0] + noise, dt=0.1)
    return data, jaxid.srivc(data, 2, 1, delay=0.33)


@pytest.fixture
def compiled(fitted):
    COMPILED.clear()
    yield COMPILED
    plt.close("all")


def test_lengths_and_nearby_orders_share_the_search(fitted, compiled):
    data, fit = fitted
    assert jaxid.srivc(data[:450], 2, 1, delay=0.33).converged and not compiled
    simple = jaxid.srivc(data, 1, delay=0.33)
    assert [facts["fun_name"] for facts in compiled] == ["jit(jaxid__assembled)"]
    exact = jax.jit(lambda data: jaxid.srivc(data, 1, delay=0.33))(data)
    np.testing.assert_allclose([simple.params, simple.stderr], [exact.params, exact.stderr], 1e-5)


def test_records_printing_and_plots_compile_nothing(fitted, compiled):
    data, fit = fitted
    jaxid.compare(fit, data)
    compiled.clear()
    jittered = Data(U[:77], U[:77], t=np.cumsum(RNG.uniform(1, 2, 77)))
    result = jaxid.compare(fit, data[:457])
    texts = fit, fit._repr_html_(), fit._repr_latex_(), fit.model, result, jittered[5:], data[::2]
    assert all(map(str, texts)) and result.simulated.shape == (457, 1)
    for draw in (plot.bode, plot.step, plot.poles_zeros):
        draw(fit)
    plot.data(jittered), plot.compare(fit, data), plot.residuals(result)
    assert not compiled


@pytest.mark.parametrize("model", [PLANT, StateSpace([[-1, 3], [0, -2]], [0, 1], [1, 0], 0.5)])
def test_the_plotted_curves_are_the_models(model):
    t, y = plot.step(model).lines[0].get_data()
    np.testing.assert_allclose(y, model.step(t), atol=1e-10)
    w, gain = plot.bode(model)[0].lines[0].get_data()
    np.testing.assert_allclose(10 ** (gain / 20), abs(model.frequency_response(w)))
    plt.close("all")


class Spring(jaxid.LinearODE):
    mass: int
    stiffness: float
    key: jax.Array | None = None

    def matrices(self):
        return jax.numpy.array([[0, 1], [-self.stiffness / self.mass, -0.1]]), [0, 1], [1, 0], 0


def test_what_numpy_cannot_take_is_still_plotted_and_printed():
    undamped = StateSpace([[0, 1], [-1, 0]], [0, 1], [1, 0])
    for model, peak in ((undamped, 100), (Spring(2, 2.0), 19), (Spring(2, 2), 19)):
        assert plot.bode(model)[0].lines[0].get_ydata().max() > peak
    plt.close("all")
    key = jaxid.numerics.trees.on_host(Spring(2, 2.0, jax.random.key(3))).key
    assert key == jax.random.key(3)


def test_a_known_step_stays_known_under_jit():
    data = Data(U, U, dt=0.25)
    assert jax.jit(lambda x: x * float(data.dt))(2.0) == 0.5

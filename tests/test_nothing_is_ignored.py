"""An argument, or a field of the data or of a fit, is used or refused."""

from pathlib import Path

import control
import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import signal

import jaxid
from jaxid import Data, DataError, FrequencyData, StateSpace, TransferFunction, plot
from jaxid.numerics.trees import replace

RNG = np.random.default_rng(0)
PLANT, W = TransferFunction([0.2], [1, 0.1], 6.0), np.geomspace(0.01, 1, 30)
U = np.repeat(RNG.choice([-1.0, 1.0], 40), 25)
DATA = Data(U, 1.5 + PLANT.simulate(U, dt=1)[:, 0] + 0.05 * RNG.normal(size=1000), dt=1)


@pytest.fixture(scope="module")
def fit():
    return jaxid.srivc(DATA, 1, delay="estimate", offset=True, initial="settled")


class Lag(jaxid.LinearODE):
    rate: float
    x0: float = 5.0

    def matrices(self):
        return [[-self.rate]], [1], [1]


class OtherLag(Lag):
    pass


def test_a_refit_keeps_the_delay_the_offset_and_the_initial_state(fit):
    again = jaxid.srivc(DATA, 1, init=fit)
    assert (again.param_names, again.initial) == (fit.param_names, "settled")
    np.testing.assert_allclose(again.params, fit.params, rtol=1e-4)


@pytest.mark.slow
def test_a_refit_keeps_a_delay_beyond_the_usual_limit():
    late = Data(U, TransferFunction([0.2], [1, 0.1], 300.5).simulate(U, dt=1), dt=1)
    first = jaxid.srivc(late, 1, delay="estimate", max_delay=400)
    assert jaxid.srivc(late, 1, init=first).model.delay == pytest.approx(300.5)


@pytest.mark.slow
def test_a_models_delay_is_known_and_a_fits_noise_orders_and_hold_stay(fit):
    first = jaxid.rivc(DATA, 1, init=PLANT, offset=True, noise=(2, 0))
    assert first.model.delay == 6 and first.model.dc_gain() == pytest.approx(2, rel=0.01)
    again = jaxid.rivc(replace(DATA, hold="foh"), 1, init=replace(first, hold="zoh"))
    np.testing.assert_allclose(again.params, first.params, rtol=1e-4)
    assert again.noise.den.shape == (3,) and again.noise.num.shape == (1,)


@pytest.mark.parametrize("method", ["process", "coe"])
@pytest.mark.slow
def test_a_reference_removes_the_bias_of_a_loop(method):
    pole, reference = np.exp(-1 / 20), np.repeat(RNG.choice([-1.0, 1.0], 200), 60)
    load = signal.lfilter([0, 5 * (1 - pole)], [1, -pole], RNG.normal(size=12_000))
    loop = [1, -pole + 4 * (1 - pole)]
    u = signal.lfilter([2, -2 * pole], loop, reference - load)
    data = Data(u, reference - u / 2, dt=1, reference=reference)
    if method == "process":
        found = jaxid.process(data, delay=0, offset=False, initial="rest")
    else:
        found = jaxid.coe(data, init=StateSpace([[-0.1]], [1], [0.1]), fixed=("B", "D"))
    (gain, error), right = found.propagate(lambda G: G.dc_gain()), jaxid.srivc(data, 1)
    assert abs(gain - 2) < 3 * error < 0.5
    np.testing.assert_allclose([gain, error], right.propagate(lambda G: G.dc_gain()), rtol=0.01)


def test_an_argument_without_effect_is_named():
    response = FrequencyData(W, PLANT.frequency_response(W))
    for name, call in [
        ("max_delay", lambda: jaxid.srivc(DATA, 1, max_delay=9)),
        ("update", lambda: jaxid.srivc(response, 1, update="backfit")),
        ("key", lambda: jaxid.coe(DATA, init=PLANT, key=jax.random.key(0))),
        ("initial", lambda: jaxid.compare(PLANT, response, initial="rest")),
    ]:
        with pytest.raises(DataError, match=name):
            call()


def test_measured_points_take_no_frequencies():
    with pytest.raises(jaxid.DataError, match="leave out w and data"):
        plot.bode(FrequencyData(W, PLANT.frequency_response(W)), W)


def test_python_controls_defaults_change_nothing():
    control.set_defaults("control", default_dt=0.1)
    control.set_defaults("statesp", remove_useless_states=True)
    try:
        assert TransferFunction([2], [1, 3]).to_control().dcgain() == pytest.approx(2 / 3)
        system = StateSpace([[-1, 0], [0, 0]], [1, 0], [1, 0]).to_control()
        assert system.isctime(strict=True) and system.nstates == 2
    finally:
        control.reset_defaults()
    with pytest.raises(DataError, match="discrete"):
        FrequencyData.from_control(control.frd(control.tf([1], [1, -0.5], 0.2), W))


def test_a_template_of_another_class_is_refused(fit, tmp_path):
    jaxid.save(replace(fit, model=Lag(1.0)), tmp_path / "own.json")
    assert jaxid.load(tmp_path / "own.json", Lag(2.0)).model.rate == 1
    for path in (tmp_path / "own.json", Path(__file__).parent / "fixtures/fit_v1.json"):
        with pytest.raises(DataError, match="it is a OtherLag"):
            jaxid.load(path, OtherLag(2.0))


def test_a_step_response_and_a_prefilter_start_from_rest():
    t = np.arange(5.0)
    np.testing.assert_allclose(Lag(1.0).step(t), 1 - np.exp(-t))
    np.testing.assert_allclose(jaxid.filters.prefilter(np.ones(5), Lag(1.0), dt=1), 1 - np.exp(-t))
    assert plot.step(Lag(1.0)).lines[0].get_ydata().max() < 1
    plt.close("all")


def test_a_model_that_asks_for_the_times_gets_the_records_own():
    class Ramp(jaxid.Model):
        slope: float

        def simulate(self, u, *, t, **_):
            return self.slope * t

    t = 2 + 0.1 * np.arange(20)
    assert jaxid.compare(Ramp(3.0), Data(t, 3 * t, t=t)).bfr[0] == pytest.approx(100)


@pytest.mark.slow
def test_bounds_and_sensitivities_follow_the_fit(fit):
    held = replace(fit, _setup=replace(fit._setup, fixed=("a0",)))
    assert jaxid.cramer_rao(held, U, dt=1).shape == (2, 2)  # b0 and the delay
    np.testing.assert_allclose(
        jaxid.cramer_rao(PLANT, U, dt=1, fixed={"a0": 0.5}),
        jaxid.cramer_rao(TransferFunction([0.2], [1, 0.5], 6.0), U, dt=1, fixed="a0"),
    )
    np.testing.assert_allclose(
        jaxid.filters.sensitivities(fit, DATA, estimate_delay=False),
        jaxid.filters.sensitivities(fit, DATA)[..., :2],
    )
    with pytest.raises(DataError, match="names, not values"):
        jaxid.Fit.from_model(PLANT, DATA, fixed={"a0": 50.0})


def test_other_data_and_swapped_channels_are_refused(fit):
    with pytest.raises(DataError, match="holds the data"):
        plot.compare(jaxid.compare(fit, DATA), DATA[:500])
    two = replace(fit, model=jaxid.TransferMatrix([[PLANT, PLANT]]), input_names=("a", "b"))
    with pytest.raises(DataError, match="Reorder"):
        jaxid.compare(two, FrequencyData(W, np.ones((30, 1, 2)), input_names=["b", "a"]))

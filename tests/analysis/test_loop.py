"""`margins` and `tune`, against closed forms and python-control."""

import control
import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxid
from jaxid import DataError, TransferFunction, TransferMatrix
from jaxid.numerics.trees import replace

W = np.geomspace(1e-4, 1e3, 100_000)
LAG = TransferFunction([2], [10, 1], delay=1.5)


@pytest.fixture(scope="module")
def fit():
    u = jaxid.signals.prbs(stages=5, clock=8)
    y = LAG.simulate(u, dt=0.5)[:, 0] + 0.1 * np.random.default_rng(0).normal(size=len(u))
    data = jaxid.Data(u, y, dt=0.5, input_names=["valve"], output_names=["level"])
    return jaxid.Fit.from_model(LAG, data, estimate_delay=True)


def response(g):
    s = 1j * W
    return np.polyval(np.asarray(g.num), s) / np.polyval(np.asarray(g.den), s)


def peak(plant, controller):
    loop = response(plant) * response(controller) * np.exp(-1j * W * float(plant.delay))
    return (1 / abs(1 + loop)).max()


def closed_poles(plant, controller):
    loop = control.ss(plant.to_control(pade=10)) * control.ss(controller.to_control())
    return control.feedback(loop).poles()


@pytest.mark.parametrize("unit", [1e-6, 1, 1e5])
def test_a_delayed_integrator_has_its_closed_forms(unit):
    k, delay = 0.4 / unit, 1.3 * unit
    found = jaxid.margins(TransferFunction([1], [1, 0], delay), k)
    assert found.gain.value == pytest.approx(np.pi / (2 * k * delay), rel=1e-6)
    assert found.phase.value == pytest.approx(90 - np.degrees(k * delay))
    assert found.delay.value == pytest.approx(np.pi / (2 * k) - delay)
    assert (found.gain_crossover, found.stable) == (pytest.approx(k), True)


def test_a_pure_delay_and_a_sampled_controller():
    found = jaxid.margins(TransferFunction([1], [1], 2.0), 0.25)
    assert (found.gain.value, found.peak_sensitivity.value) == pytest.approx((4, 4 / 3))
    assert not jaxid.margins(TransferFunction([1], [1], 2.0), 1.01).stable
    held = jaxid.margins(TransferFunction([1], [1, 0]), 1.0, dt=0.2)
    assert held.delay.value == pytest.approx(np.pi / 2 - 0.1)


def test_random_loops_agree_with_python_control(rng):
    verdicts = set()
    for _ in range(60):
        den = np.convolve([1, rng.uniform(-0.3, 2)], [1, rng.uniform(0.05, 2), rng.uniform(0.3, 9)])
        plant = TransferFunction(rng.normal(1, 1, 2), den)
        pi = TransferFunction(rng.uniform(0.1, 1.5) * np.array([1, rng.uniform(0.02, 1)]), [1, 0])
        found = jaxid.margins(plant, pi.to_control())
        gain, phase, distance = control.stability_margins(plant.to_control() * pi.to_control())[:3]
        assert (found.gain.value, found.phase.value) == pytest.approx((gain, phase), rel=1e-5)
        if found.stable:
            assert found.peak_sensitivity.value == pytest.approx(max(1 / distance, 1), rel=1e-5)
        delayed = TransferFunction(plant.num, den, rng.uniform(0, 3))
        stable = jaxid.margins(delayed, pi).stable
        assert stable == (closed_poles(delayed, pi).real.max() < 0)
        verdicts.add((found.stable, stable))
    assert len(verdicts) >= 3


def test_the_intervals_match_the_first_order_errors(fit):
    found = jaxid.margins(fit, TransferFunction([1.5, 0.2], [1, 0]))
    w = found.phase_crossover

    def margin(params):
        plant = TransferFunction(params[:1], [1, params[1]], params[2])
        return jaxid.margins(plant, TransferFunction([1.5, 0.2], [1, 0])).gain.value

    params = np.asarray(fit.params)
    slope = np.array([margin(params + 1e-4 * e) - margin(params - 1e-4 * e) for e in np.eye(3)])
    error = np.sqrt(slope @ np.asarray(fit.cov) @ slope) / 2e-4
    assert found.gain.high - found.gain.low == pytest.approx(3.92 * error, rel=0.15)
    assert w > found.gain_crossover and "95 %" in str(found)


@pytest.mark.parametrize(
    ("plant", "form"),
    [
        (LAG, "p"),
        (LAG, "pid"),
        (TransferFunction([-3], [2, 1, 0], 0.5), "pi"),
        (TransferFunction([-1, 1], [1, 0.2, 1]), "pi"),
        (TransferFunction([1], [1, -1], 0.05), "pi"),
        (TransferFunction([1], [1], 1.0), "pi"),
        (TransferFunction([1], [1, 0, 0], 0.1), "pid"),
    ],
)
def test_the_tuned_loop_is_stable_and_keeps_its_peak(plant, form):
    controller = jaxid.tune(plant, form, peak_sensitivity=1.8)
    assert closed_poles(plant, controller).real.max() < 0
    assert 1.2 < peak(plant, controller) <= 1.8
    s, own = 1j * W, {x: float(getattr(controller, x)) for x in ("kp", "Ti", "Td", "Tf")}
    standard = own["kp"] * (1 + 1 / own["Ti"] / s + own["Td"] * s / (1 + own["Tf"] * s))
    np.testing.assert_allclose(response(controller), standard)


def test_no_other_pi_controller_does_better(rng):
    best, plant = jaxid.tune(LAG), response(LAG)[::50] * np.exp(-1.5j * W[::50])
    for kp, ki in rng.uniform([0.3, 1.03], [2, 1.5], (200, 2)) * [best.kp, best.ki]:
        loop = plant * (kp + ki / (1j * W[::50]))
        assert abs(1 / (1 + loop)).max() > 1.6 or abs(loop / (1 + loop)).max() > 1.3


def test_units_do_not_matter():
    usual, other = jaxid.tune(LAG), jaxid.tune(TransferFunction([-2e6], [1e-3, 1], 1.5e-4))
    np.testing.assert_allclose([-1e6 * other.kp, 1e4 * other.Ti], [usual.kp, usual.Ti], rtol=0.03)


def test_an_uncertain_fit_gets_a_milder_controller(fit):
    controller = jaxid.tune(fit)
    assert controller.ki < 0.97 * jaxid.tune(fit.model).ki
    assert jaxid.margins(fit, controller).peak_sensitivity.high <= 1.6
    with pytest.raises(DataError, match="whether 'valve' raises or lowers 'level'"):
        jaxid.tune(replace(fit, cov=fit.cov.at[0, 0].set(0.04)))


def test_a_plant_without_a_limit_gets_a_bandwidth():
    plant = TransferFunction([1], [1, 1])
    assert jaxid.margins(plant, jaxid.tune(plant)).gain_crossover == pytest.approx(5)
    assert "bandwidth of 2 limits" in str(jaxid.tune(plant, bandwidth=2))


@pytest.mark.parametrize(
    ("plant", "cause"),
    [
        (TransferFunction([1], [1, -1], 2.0), "unstable pole at 1.*delay of 2"),
        (TransferFunction([1], [1, 1, 0, 0]), "2 integrators"),
        (TransferFunction([1, 0], [1, 2, 1]), "no lasting effect"),
        (TransferFunction([0], [1, 1]), "does not move"),
        (TransferFunction([1], [1, 0]), "Give the bandwidth"),
        (TransferMatrix([[LAG, LAG]]), "Choose one with input="),
        ("plant", "must be a linear model"),
    ],
)
def test_it_says_why_it_cannot_control_a_model(plant, cause):
    with pytest.raises(DataError, match=cause):
        jaxid.tune(plant)


def test_one_channel_of_several():
    plant = TransferMatrix([[-3 * LAG, LAG]])
    assert jaxid.tune(plant, input="u2").kp == jaxid.tune(LAG).kp


@pytest.mark.parametrize("delay", [0, 0.001, 1.5])
def test_the_closed_loop_steps_as_in_python_control(delay):
    plant, pi = TransferFunction([1, 2], [10, 7, 1], delay), TransferFunction([1, 0.2], [1, 0])
    t, y = jaxid.plot.closed_loop(plant, pi).lines[0].get_data()
    plt.close("all")
    loop = control.feedback(
        control.ss(plant.to_control(pade=12 if delay > 1 else 1)) * control.ss(pi.to_control())
    )
    np.testing.assert_allclose(y, control.step_response(loop, t).outputs, atol=5e-3)
    assert y[-1] == pytest.approx(1, abs=0.02) and not y[t < 0.98 * delay].any()


@pytest.mark.slow
def test_an_uncertain_fast_pole_does_not_become_a_slow_one(rng):
    """All monic coefficients are then unsure together, and their normal draws pass through zero."""
    plant, u = TransferFunction([20], [1, 20.5, 10]), jaxid.signals.prbs(stages=5, clock=10)
    data = jaxid.Data(u, plant.simulate(u, dt=0.1)[:, 0] + 0.5 * rng.normal(size=len(u)), dt=0.1)
    fit = jaxid.Fit.from_model(plant, data)
    assert fit.stderr[-1] > 0.4 * fit.params[-1]
    assert peak(plant, jaxid.tune(fit)) <= 1.6


def test_an_interval_holds_the_estimates_own_margin_at_a_delay_of_zero(fit):
    undelayed = fit._with_params(np.append(fit.params[:-1], 0))
    gain = jaxid.margins(undelayed, 1.0).gain
    assert gain.value == gain.high == np.inf and gain.low < np.inf

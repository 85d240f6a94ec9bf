"""`identify` on records with disturbances. SciPy makes the signals."""

import warnings

import numpy as np
import pytest
from scipy.signal import cont2discrete, lfilter

import jaxid
from experiments import plant_suite, systems
from jaxid import Data, TransferFunction, identify
from jaxid.analysis.validation import under_its_noise

N = 1000


def respond(num, den, u):
    b, a, _ = cont2discrete((num, den), 1.0)
    return lfilter(b.ravel(), a, u)


def steps(rng, clock, length=N):
    return np.repeat(rng.choice([-1.0, 1.0], length // clock + 1), clock)[:length]


@pytest.fixture
def rng():
    return np.random.default_rng(7)


@pytest.mark.slow
def test_a_drift_is_no_pole_and_its_warning_comes_first_and_is_saved(rng, tmp_path):
    u = steps(rng, 25)
    y = 50 + respond([3], [6, 1], u) + np.linspace(0, 2, N) + 0.1 * rng.normal(size=N)
    fit = identify(data := Data(u + 4, y, dt=1, output_names=["<T>"]))
    assert len(fit.model.poles()) == 1 and fit.model.dc_gain() == pytest.approx(3, rel=0.02)
    assert list(fit.warnings) == ["drift"] and str(fit).startswith("Warning (drift): <T> drifts")
    assert under_its_noise(fit, data).whiteness().passed.all()
    jaxid.save(fit, tmp_path / "fit.json")
    assert jaxid.load(tmp_path / "fit.json").warnings == fit.warnings
    jaxid.report(fit, data, tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    assert page.index("&lt;T&gt; drifts") < page.index("gain") < page.index("Estimated disturbance")


@pytest.mark.slow
def test_a_load_step_is_timed_and_sized(rng):
    u, load = steps(rng, 25), 0.8 * (np.arange(N) >= 417)
    fit = identify(Data(u, respond([3], [12, 1], u + load) + 0.1 * rng.normal(size=N), dt=1))
    assert fit.model.dc_gain() == pytest.approx(3, rel=0.01) and "load_step" in fit.warnings
    np.testing.assert_allclose(fit.loads, [[0, 0, 417, 2.4]], rtol=0.02)


@pytest.mark.slow
def test_a_level_gets_an_exact_integrator_and_its_balance(rng):
    u = 30 + 4 * steps(rng, 40)
    y = 10 + respond([0.05], [8, 1, 0], u - 29) + 0.05 * rng.normal(size=N)
    fit = identify(Data(u, y, dt=1))
    np.testing.assert_allclose(fit.model.den, [1, 1 / 8, 0], rtol=0.05, atol=0)
    assert fit.balance == pytest.approx(29, abs=0.01) and not fit.warnings


@pytest.mark.parametrize("given", [False, True])
@pytest.mark.slow
def test_an_unstable_plant_in_a_loop(rng, given):
    r, plant = steps(rng, 60), TransferFunction([0.05], [1, -0.05])
    u, y = systems.closed_loop(plant, ([3.0], [1.0]), r, 0.05 * rng.normal(size=N), 1.0)
    fit = identify(Data(u, y, dt=1, reference=r if given else None))
    np.testing.assert_allclose(fit.model.poles(), [0.05], rtol=0.05)
    assert ("feedback" in fit.warnings) != given


@pytest.mark.parametrize(("power", "warnings"), [(1, []), (2, ["nonlinear"])])
@pytest.mark.slow
def test_only_a_curved_valve_is_called_nonlinear(rng, power, warnings):
    u = np.repeat(rng.uniform(0, 1, N // 20), 20)
    fit = identify(Data(u, respond([1], [6, 1], u**power) + 0.01 * rng.normal(size=N), dt=1))
    assert list(fit.warnings) == warnings


@pytest.mark.slow
def test_a_hardening_spring_is_called_nonlinear(rng):
    from jaxid.selection.diagnoses import diagnosed

    u, x = rng.normal(size=N), np.zeros(N + 1)
    for k in range(1, N):
        x[k + 1] = 1.7 * x[k] - 0.9 * x[k - 1] - 0.02 * x[k] ** 3 + 0.1 * u[k]
    data = Data(u, x[:N] + 0.01 * rng.normal(size=N), dt=1)
    assert "nonlinear" in diagnosed(jaxid.srivc(data, 2, 1), [data]).warnings


@pytest.mark.slow
@pytest.mark.parametrize(("gain", "root"), [(2.0, 0.95), (5.0, 0.8), (0.5, 0.0)])
def test_the_noise_that_a_controller_feeds_back_is_no_curve_and_no_change(rng, gain, root):
    from jaxid.selection.diagnoses import diagnosed

    r, noise = steps(rng, 60), lfilter([0.1], [1, -root], rng.normal(size=N))
    u, y = systems.closed_loop(TransferFunction([1.5], [20, 1]), ([gain], [1.0]), r, noise, 1.0)
    data = Data(u, y, dt=1, reference=r)
    assert not diagnosed(jaxid.rivc(data, 1, noise=(1, 0)), [data]).warnings


@pytest.mark.slow
def test_a_remedy_stands_once_for_several_outputs(rng):
    from jaxid.selection.diagnoses import diagnosed

    u = np.repeat(rng.uniform(0, 2, N // 20), 20)
    y = np.column_stack([respond([1], [tau, 1], u**2) for tau in (3, 6)])
    data = Data(u, y + 0.01 * rng.normal(size=y.shape), dt=1)
    text = diagnosed(jaxid.srivc(data, 1, offset=True), [data]).warnings["nonlinear"]
    assert "of y1." in text and "of y2." in text and text.count("Use smaller moves") == 1


def test_an_output_that_owes_nothing_to_the_input_is_a_poor_fit(rng):
    assert "poor_fit" in identify(Data(steps(rng, 30), rng.normal(size=N).cumsum(), dt=1)).warnings


def test_the_fast_first_samples_after_a_step_are_not_outliers(rng):
    u = steps(rng, 100)
    y = respond([1], [40, 1], u) + respond([1], [0.7, 1], u) + 0.005 * rng.normal(size=N)
    fit = identify(Data(u, y, dt=1))
    np.testing.assert_allclose(np.sort(fit.model.poles().real), [-1 / 0.7, -1 / 40], rtol=0.02)
    assert "outlier" not in str(fit)


@pytest.mark.slow
def test_a_long_record_is_searched_in_part_and_fitted_whole(rng):
    u = steps(rng, 400, 24_000)
    fit = identify(Data(u, respond([2], [150, 1], u) + 0.3 * rng.normal(size=len(u)), dt=1))
    whole = jaxid.srivc(Data(u, respond([2], [150, 1], u), dt=1), 1)
    assert (abs(fit.params[:2] - whole.params) < 4 * fit.stderr[:2]).all()
    assert "of the 24,000 samples" in str(fit) and len(fit.model.poles()) == 1


@pytest.mark.slow
def test_a_controller_is_not_returned_as_the_plant(rng):
    noise = lfilter([0.1], [1, -0.98], rng.normal(size=N))
    plant, controller = TransferFunction([2], [20, 1], 3), ([1.05, -1], [1, -1])
    u, y = systems.closed_loop(plant, controller, np.zeros(N), noise, 1.0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxid.FitWarning)
        fit = identify(Data(40 + u, 50 + y, dt=1))
    assert "feedback" in fit.warnings and len(fit.model.num) < len(fit.model.den)
    assert not fit.converged or "uncertain_gain" in fit.warnings


@pytest.mark.slow
def test_resonances_that_a_noise_model_could_swallow_stay_in_the_plant():
    case = plant_suite.make("resonant", 28)
    model = identify(Data(case["u"], case["y"], dt=case["dt"])).model
    assert len(model.poles()) == 8
    assert plant_suite.error(case, *map(np.asarray, (model.num, model.den, model.delay))) < 0.03


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "delayed"), [(11, False), (94, True)])
def test_a_slow_plant_that_no_small_model_fits_is_not_taken_for_noise(seed, delayed):
    case = systems.random_case(seed, delayed=delayed)
    fit = identify(case.data)
    assert case.excess(fit.model, fit.offset) < 1.02 and not fit.warnings


@pytest.mark.slow
def test_a_sensor_that_answers_within_the_sample_does_not_spoil_the_gain(measured):
    data = jaxid.read(measured("daisy_exchanger.dat"), inputs=1, outputs=2, time=0)
    fit = identify(data[:2000], max_poles=4)
    assert fit.converged and -23 < fit.model.dc_gain() < -16 and "feedback" not in fit.warnings


@pytest.mark.parametrize(
    "seed", [2000, *(pytest.param(k, marks=pytest.mark.slow) for k in (2001, 2002, 2003))]
)
@pytest.mark.slow
def test_two_integrators_that_follow_a_random_walk_are_not_trusted(seed):
    rng = np.random.default_rng(seed)
    assert "poor_fit" in identify(Data(steps(rng, 40), rng.normal(size=N).cumsum(), dt=1)).warnings


@pytest.mark.slow
def test_hum_on_a_clipped_sensor_is_left_out_and_named(rng):
    u, hum = steps(rng, 20), 0.5 * np.sin(0.9 * np.arange(N))
    y = respond([2], [9, 1], u) + hum + 0.05 * rng.normal(size=N)
    fit = identify(Data(u, np.minimum(y, 1.5), dt=0.1))
    assert list(fit.warnings) == ["clipped", "periodic"] and len(fit.model.poles()) == 1
    np.testing.assert_allclose([fit.model.dc_gain(), *fit.periods], [2, 0.2 * np.pi / 0.9], 0.01)
    assert f"{(y > 1.5).sum()} clipped samples left out" in str(fit)


@pytest.mark.slow
def test_a_long_dead_time_after_another_input_level_is_no_load(rng):
    u = steps(rng, 15)
    y = np.r_[np.zeros(90), respond([2], [12, 1], u)][:N] + 0.05 * rng.normal(size=N)
    fit = identify(Data(u + 5, y + 40, dt=1))
    assert not fit.warnings and "loads" not in fit.details and len(fit.model.poles()) == 1
    assert fit.model.delay == pytest.approx(90, abs=0.1)


@pytest.mark.slow
def test_a_noisy_input_is_neither_a_loop_nor_a_curve(rng):
    u = steps(rng, 20)
    y = respond([-8, 1], [60, 19, 1], u) + 0.05 * rng.normal(size=N)
    fit = identify(Data(u + 0.3 * rng.normal(size=N), y, dt=1))
    assert not {"feedback", "nonlinear"} & set(fit.warnings)
    assert fit.model.dc_gain() == pytest.approx(1, rel=0.06)


@pytest.mark.slow
def test_three_levels_on_a_curved_gain_are_no_drift(rng):
    u = np.repeat([0, 4, 0, 4, 1, 4, 0.0], 140)
    y = respond([1], [2, 1], u**0.3) + 0.03 * rng.normal(size=len(u))
    assert list(identify(Data(u, y, dt=1)).warnings) == ["nonlinear"]

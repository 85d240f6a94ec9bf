"""Integrators, unstable plants, feedback, and known parameters."""

import jax
import numpy as np
import pytest
from scipy import signal

import jaxid
from experiments import plant_suite, systems
from jaxid import Data, DataError, FitWarning, TransferFunction, TransferMatrix, coe, rivc, srivc

RNG, DT = np.random.default_rng(0), 0.1
U, V = (plant_suite.binary(RNG, clock, 1000) for clock in (20, 35))
NOISE = RNG.standard_normal(1000)
TANK, LAG = TransferFunction([0.3, 0.5], [1, 2, 0], 0.25), TransferFunction([1.5], [1, 3.5, 1.5])
UNSTABLE, PI = TransferFunction([2.0], [1, 3.5, -2], 0.2), ([2.1, -2], [1, -1])


def within_errors(fit, truth):
    errors = (fit.params[: len(truth)] - np.array(truth)) / fit.stderr[: len(truth)]
    return bool(fit.converged and (abs(errors) < 4).all())


@pytest.mark.parametrize("initial", ["rest", "settled", "estimate"])
@pytest.mark.slow
def test_an_integrator_and_its_balance_are_exact_without_noise(initial, tmp_path):
    u, t = 45 + 5 * U, DT * np.arange(1000)
    y = TANK.simulate(u - 44, dt=DT)[:, 0]
    if initial != "rest":
        y = TANK.simulate(u - u[0], dt=DT)[:, 0] + 0.25 * (u[0] - 44) * t
    data = Data(u, y + 60, dt=DT)
    fit = srivc(data, 2, 1, integrators=1, delay="estimate", offset=True, initial=initial)
    assert fit.param_names[:6] == ("b1", "b0", "a1", "delay", "offset[0]", "balance")
    np.testing.assert_allclose(fit.params[:6], [0.3, 0.5, 2, 0.25, 60, 44], rtol=1e-5)
    assert fit.model.den[-1] == 0 and "ramp rate 0.25 ±" in str(fit) and "nan" not in str(fit)
    jaxid.save(fit, tmp_path / "fit.json")
    assert jaxid.compare(jaxid.load(tmp_path / "fit.json"), data, initial=initial).bfr[0] > 99.99


@pytest.mark.slow
def test_coe_and_srivc_agree_on_two_integrating_inputs_in_two_experiments():
    plant = TransferMatrix([[TransferFunction([1], [1, 2, 0]), TransferFunction([-0.2], [1, 0])]])
    u = np.c_[U + 3, V - 7]
    y = plant.simulate(u - [3.1, -7], dt=DT)[:, 0] + 0.05 * NOISE
    records = [Data(u[rows], y[rows], dt=DT) for rows in (slice(500), slice(500, None))]
    options = {"integrators": 1, "offset": True, "initial": "estimate"}
    fit = srivc(records, (2, 1), **options)
    assert within_errors(fit, [1, 2, -0.2])
    np.testing.assert_allclose(
        (fit.balance - np.array([3.1, -7])) @ np.array([0.5, -0.2]), 0, atol=0.01
    )
    again = coe(records, init=fit)
    assert again.param_names == fit.param_names
    np.testing.assert_allclose(again.params[:3], fit.params[:3], rtol=1e-5)
    np.testing.assert_allclose(again.stderr[:3], fit.stderr[:3], rtol=0.01)


@pytest.fixture(scope="module")
def unstable():
    u, y = systems.closed_loop(UNSTABLE, ([2.5], [1]), V, 0.05 * NOISE, DT)
    data = Data(u + 2, y + 30, dt=DT)
    return data, srivc(data, 2, stable=False, delay="estimate", offset=True, initial="estimate")


@pytest.mark.slow
def test_an_unstable_plant_with_a_delay(unstable):
    data, fit = unstable
    assert within_errors(fit, [2, 3.5, -2, 0.2, 32]) and "(unstable)" in str(fit)
    np.testing.assert_allclose(coe(data, init=fit).params[:3], fit.params[:3], rtol=2e-3)


@pytest.mark.slow
def test_an_unstable_model_is_compared_and_plotted_without_blowing_up(unstable):
    data, fit = unstable
    result = jaxid.compare(fit, data)
    np.testing.assert_allclose(result.residuals[50:-100, 0], 0.05 * NOISE[50:-100], atol=0.03)
    assert result.rt2[0] == pytest.approx(float(fit.rt2[0]), abs=2e-4) and "bounded" in str(result)
    bare = jaxid.compare(UNSTABLE, Data(data.u - 2, data.y - 30, dt=DT), initial="rest")
    assert bare.rt2[0] == pytest.approx(float(fit.rt2[0]), abs=2e-4)
    # The Kalman predictor's error exceeds the noise by the sampled unstable pole.
    ahead = jaxid.compare(fit, data, horizon=1)
    assert ahead.residuals.std() / result.residuals.std() == pytest.approx(np.exp(0.05), rel=0.01)
    assert np.abs(jaxid.plot.step(fit).get_ylim()).max() < 200


@pytest.mark.slow
def test_an_unstable_plant_beside_a_stable_input_with_missing_samples():
    lag = TransferFunction([1], [1, 1])
    load = np.asarray(lag.simulate(U, dt=DT))[:, 0]
    plant = TransferFunction(UNSTABLE.num, UNSTABLE.den)
    u, y = systems.closed_loop(plant, ([2.5], [1]), V, load + 0.02 * NOISE, DT)
    y[::13] = np.nan
    assert within_errors(
        srivc(Data(np.c_[u, U], y, dt=DT), (2, 1), stable=False), [2, 3.5, -2, 1, 1]
    )


@pytest.mark.slow
def test_under_feedback_rivc_needs_its_noise_model_or_the_reference():
    noise = 0.1 * signal.lfilter([1], [1, -0.95], RNG.standard_normal((24, 1000)))
    u, y = systems.closed_loop(LAG, PI, V, noise, DT)

    def fitted(method, reference=None):
        return jax.jit(jax.vmap(lambda u, y: method(Data(u, y, dt=DT, reference=reference), 2)))(
            u, y
        )

    def bias(method, reference=None):
        summary = jaxid.summarize(fitted(method, reference), LAG)
        assert summary.failures == 0
        return np.abs((summary.mean - summary.truth) / summary.std).max() * len(u) ** 0.5

    assert bias(lambda data, n: rivc(data, n, noise=(1, 0))) < 3.5
    assert bias(srivc, V) < 3.5 and (fitted(srivc).status == "feedback").all()


@pytest.mark.parametrize("controller", [([1.5], [1]), PI], ids=["P", "PI"])
@pytest.mark.slow
def test_a_constant_set_point_is_a_status(controller):
    noise = 0.1 * signal.lfilter([1], [1, -0.98], NOISE)
    u, y = systems.closed_loop(LAG, controller, 0 * V, noise, DT)
    for method in (srivc, rivc):
        with pytest.warns(FitWarning, match="constant set point"):
            fit = method(Data((40 + u).round(2), (50 + y).round(2), dt=DT), 1, offset=True)
        assert fit.status == "closed_loop" and np.isinf(fit.stderr).all()


@pytest.mark.slow
def test_auto_finds_a_wandering_level_on_a_clock_that_jitters_and_skips():
    t = DT * (np.arange(1000) + RNG.uniform(-0.1, 0.1, 1000))
    kept = np.flatnonzero((RNG.random(1000) > 0.2) | (np.diff(U, prepend=0) != 0))
    y = LAG.simulate(U, t=t)[:, 0] + 0.02 * RNG.standard_normal(1000).cumsum() + 0.05 * NOISE
    fit = rivc(Data(U[kept], y[kept], t=t[kept]), 2, noise="auto")
    assert within_errors(fit, [1.5, 3.5, 1.5])
    np.testing.assert_allclose(fit.noise.den, [1, -1], atol=0.02)
    np.testing.assert_allclose(fit.noise.num, [1, -0.67], atol=0.1)  # from the two variances


@pytest.mark.slow
def test_predictions_are_those_of_the_noise_model():
    v = 0.1 * signal.lfilter([1], [1, -0.9], NOISE)
    data = Data(U, LAG.simulate(U, dt=DT)[:, 0] + v, dt=DT)
    fit = rivc(data, 2, noise=(1, 0))
    left = np.asarray(jaxid.compare(fit, data, initial="rest").residuals[:, 0])
    for k in (1, 5):
        result = jaxid.compare(fit, data, initial="rest", horizon=k)
        expected = left[k:] - float(-fit.noise.den[1]) ** k * left[:-k]
        np.testing.assert_allclose(result.residuals[k:, 0], expected, atol=1e-7)
        assert f"{k}-step prediction" in str(result)


@pytest.mark.slow
def test_fixed_and_bounded_parameters_mean_what_they_do_in_coe():
    late = TransferFunction(LAG.num, LAG.den, 0.33)
    data = Data(U, late.simulate(U, dt=DT)[:, 0] + 0.05 * NOISE, dt=DT)
    options = {"fixed": {"a0": 1.5, "delay": 0.33}, "bounds": {"a1": (None, 3.3)}}
    fit, other = srivc(data, 2, **options), coe(data, init=LAG, **options)
    assert fit.param_names == other.param_names == ("b0", "a1") and fit.converged
    np.testing.assert_allclose(fit.params, other.params, rtol=1e-5)
    assert fit.model.den[2] == 1.5 and fit.model.delay == 0.33
    np.testing.assert_allclose(rivc(data, 2, init=fit).params, [fit.params[0], 3.3], rtol=0.02)

    def gain(a):
        return srivc(data, 2, fixed={"a0": a[0]}, bounds={"a1": (None, a[1])}, delay=0.33).params[0]

    at, step, both = np.array([1.5, 3.3]), np.array([1e-4, 2e-4]), jax.jit(jax.value_and_grad(gain))
    assert both(at)[1] @ step == pytest.approx(
        float(both(at + step)[0] - both(at - step)[0]) / 2, 1e-3
    )


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"integrators": 3}, r"more integrators \(3\) than poles \(2\)"),
        ({"stable": "no"}, "True or False"),
        ({"fixed": "a0"}, "give init too"),
        ({"fixed": {"a7": 1.0}}, "'a7'"),
        ({"fixed": {"offset": 1.0}, "offset": True}, "use coe"),
        ({"bounds": {"a0": (2, 1)}}, "low must be less"),
    ],
)
def test_bad_arguments_name_their_cause(options, cause):
    with pytest.raises(DataError, match=cause):
        srivc(Data(U, V, dt=DT), 2, **options)


def test_a_reference_is_checked_and_follows_its_record():
    with pytest.raises(DataError, match="reference has shape"):
        Data(U, V, dt=DT, reference=V[1:])
    data = Data(U, V, dt=DT, reference=V + 1)
    np.testing.assert_array_equal(data[10:].select(outputs=0).reference[:, 0], V[10:] + 1)
    assert abs(data.detrend(0).reference.mean()) < 1e-12
    with pytest.raises(DataError, match="differ in their reference"):
        srivc([data, Data(U, V, dt=DT)], 1)


@pytest.mark.slow
def test_a_stable_plant_is_the_same_when_unstable_poles_are_admitted():
    plant, u = TransferFunction([2], [1, 1.3, 2]), jaxid.signals.rbs(jax.random.key(0), 600, 10)
    y = jaxid.signals.add_noise(jax.random.key(1), plant.simulate(u, dt=0.1), 20)
    data, start = Data(u, y, dt=0.1), TransferFunction([1], [1, 1, 1.5])
    either, stable = (jaxid.srivc(data, 2, init=start, stable=s) for s in (False, True))
    np.testing.assert_allclose(either.params, stable.params, rtol=1e-5)
    assert either.steps <= stable.steps + 1


def test_an_exact_fit_with_feedthrough_is_no_closed_loop():
    u, lead = np.random.default_rng(0).normal(size=len(V)), TransferFunction([2, 1], [1, 3])
    fit = srivc(Data(u, lead.simulate(u, dt=DT), dt=DT), 1, 1)
    assert fit.converged
    np.testing.assert_allclose(fit.params, [2, 1, 3], rtol=1e-6)

"""Recursive SRIVC, LPV models and noise on the inputs. SciPy makes the signals."""

import pickle

import jax
import numpy as np
import pytest
from scipy import integrate, signal

import jaxid
from experiments.changing import steps, varying
from jaxid import Data, DataError
from jaxid.selection.diagnoses import diagnosed

N, DT, TRUTH = 4000, 0.05, np.array([3, 2.8, 4])
U, NOISE = steps(np.random.default_rng(0), 20, N), np.random.default_rng(1).normal(size=N)
JUMPING = np.where(np.arange(N)[:, None] < N // 2, TRUTH, TRUTH * [1.5, 1, 1])


def record(coefficients=TRUTH, u=U, noise=0.05):
    return Data(u, varying(coefficients * np.ones((N, 1)), u, DT) + noise * NOISE, dt=DT)


def follow(data, **options):
    return jaxid.track(data, 2, method="srivc", **options)


@pytest.mark.slow
def test_without_forgetting_the_recursion_ends_at_the_batch_estimate():
    found, batch = follow(record()), jaxid.srivc(record(), 2)
    assert (abs(found.params[-1] - batch.params) < 0.5 * batch.stderr).all()
    np.testing.assert_allclose(found.stderr[-1], batch.stderr, rtol=0.1)


@pytest.mark.slow
def test_it_recovers_from_a_jump_far_within_its_memory():
    found = follow(record(JUMPING), forgetting=0.9995)
    np.testing.assert_allclose(found.params[N // 2 + 400 :], JUMPING[N // 2 + 400 :], rtol=0.06)


@pytest.mark.slow
def test_a_rest_of_twenty_memories_does_not_wind_it_up():
    found = follow(record(u=np.where(abs(np.arange(N) - 2200) < 1000, 1, U)), forgetting=0.99)
    np.testing.assert_allclose(found.params[1000:], np.tile(TRUTH, (N - 1000, 1)), rtol=0.15)
    assert (found.stderr[3199] < 3 * found.stderr[1199]).all()
    with pytest.raises(DataError, match="cannot start"):
        follow(record(u=0 * U))


@pytest.mark.slow
def test_only_what_moves_gets_a_pace_and_the_backward_pass_is_better():
    right = TRUTH + np.outer(np.sin(np.arange(N) / 400), [0, 0, 1])
    forward, both = (follow(record(right), forgetting="auto", smooth=x) for x in (False, True))
    errors = [np.std(found.params[:, 2] - right[:, 2]) for found in (forward, both)]
    assert errors[1] < 0.6 * errors[0] < 0.1 and forward.pace[2] > 10 * forward.pace[:2].max()
    assert np.mean(abs(both.params - right) < 2 * both.stderr) > 0.9
    np.testing.assert_allclose(follow(record(right), pace=both.pace).params, forward.params, 1e-6)
    assert jaxid.plot.track(both)[0].collections


@pytest.mark.slow
def test_a_stream_of_two_inputs_with_a_delay_gives_the_records_numbers_and_can_be_saved(tmp_path):
    u = np.c_[U, np.roll(U, 555)][:1500] + 5
    u[:70] = u[70]
    plant = [[jaxid.TransferFunction([2], [1, 2], 0.33), jaxid.TransferFunction([1, 3], [1, 1])]]
    y = (
        jaxid.TransferMatrix(plant).simulate(u - u[0], dt=DT, hold="foh")[:, 0]
        + 0.02 * NOISE[:1500]
    )
    options = {"method": "srivc", "delay": ["estimate", 0], "offset": True, "forgetting": 0.999}
    found = jaxid.track(Data(u, y, dt=DT, hold="foh"), 1, [0, 1], **options)
    np.testing.assert_allclose(found.params[-1], [2, 2, 0.33, 1, 3, 1, -u[0] @ [1, 3]], rtol=0.02)

    tracker = jaxid.Tracker(1, [0, 1], dt=DT, inputs=2, hold="foh", **options)
    assert np.isnan(tracker.update(u[:100], y[:100])).all()
    for part in np.s_[100:777], 777, np.s_[778:1000], np.s_[1000:]:
        tracker.save(tmp_path / "tracker.json")
        tracker = jaxid.Tracker.load(tmp_path / "tracker.json")
        # The two openings agree within their fit's tolerance, and so do their robust covariances.
        np.testing.assert_allclose(tracker.update(u[part], y[part]), found.params[part], rtol=1e-4)
    assert tracker.model[0, 0].delay == tracker.params[2] and tracker.samples == 1500
    size = len(pickle.dumps(tracker))
    tracker.update(np.tile(u, (4, 1))[: 64 * 90], np.full(64 * 90, np.nan))
    assert len(pickle.dumps(tracker)) < size + 10


P = np.sin(np.arange(600) / 40)


def scheduled(h=0.0):
    y = varying(np.c_[5 - 3 * P, 2 - P, 5 + 3 * P], U[:600], DT) + 0.02 * NOISE[:600]
    return Data(np.c_[U[:600], P + 10], y + h * U[:600], dt=DT, input_names=["u", "p"])


@pytest.mark.slow
def test_lpv_finds_its_coefficients_and_saves_compares_and_plots(tmp_path):
    fit = jaxid.lpv(scheduled(), 2, schedule="p")
    assert (abs(fit.params - np.array([5, -3, 2, -1, 5, 3])) < 3.5 * fit.stderr).all()
    jaxid.save(fit, tmp_path / "fit.json")
    loaded = jaxid.load(tmp_path / "fit.json")
    np.testing.assert_allclose(loaded.model.at(10.5).den, [1, 1.5, 6.5], rtol=0.02)
    assert jaxid.compare(loaded, scheduled()[200:]).bfr[0] > 95
    assert len(jaxid.plot.bode(fit)[0].lines) == 5


@pytest.mark.parametrize("hold", ["zoh", "foh"])
def test_an_lpv_model_with_a_zero_is_its_observability_form(hold):
    num, den = np.array([[1.0, 0.5], [2, 0]]), np.array([[3.0, 1], [4, -2]])
    model, t = (
        jaxid.LPV(((None, num),), ((None, den),), 0.0, -1.0, 1.0, 0),
        np.arange(60) ** 1.2 / 100,
    )
    u = np.c_[np.sin(3 * t), np.cos(9 * t)]

    def field(time, x):
        row = np.searchsorted(t, time, "right") - 1
        p, v = u[row] if hold == "zoh" else (np.interp(time, t, own) for own in u.T)
        (b1, b0), (a1, a0) = num @ [1, p], den @ [1, p]
        return x[1] + b1 * v, (b0 - a1 * b1) * v - a1 * x[1] - a0 * x[0]

    exact = integrate.solve_ivp(field, t[[0, -1]], [1, 2], t_eval=t, rtol=1e-10, atol=1e-10).y[0]
    found = model.simulate(u, t=t, hold=hold, x0=[1, 2])[:, 0]
    np.testing.assert_allclose(found, exact, atol=1e-6 if hold == "zoh" else 3e-4)


def with_noisy_input(rng, u, den=(1, 2, 1), colour=0.0, h=0.0):
    num, den, _ = signal.cont2discrete(([1], den), 0.3)
    y = signal.lfilter(num[0], den, u)
    v = signal.lfilter([0.05], [1, -colour], rng.normal(size=N))
    return Data(u + 0.4 * rng.normal(size=N), y + v + h * u, dt=0.3)


@pytest.mark.slow
def test_input_noise_removes_the_bias_and_owns_up_where_it_cannot_be_told(rng):
    data = with_noisy_input(rng, u := rng.normal(size=N))
    assert jaxid.srivc(data, 2).model.dc_gain() < 0.9
    for given in 0.4, "estimate":
        fit = jaxid.srivc(data, 2, input_noise=given)
        assert (abs(fit.params - np.array([1, 2, 1])) < 3 * fit.stderr).all() and fit.stderr[
            0
        ] < 0.05
    assert abs(fit.input_noise[0] - 0.4) < 3 * fit.input_noise_stderr[0] < 0.06
    with pytest.warns(jaxid.FitWarning):
        fit = jaxid.srivc(with_noisy_input(rng, u, colour=-0.8), 2, input_noise="estimate")
    assert fit.status == "undetermined" and "cannot be told" in str(fit)


@pytest.mark.slow
def test_a_change_and_a_noisy_input_are_named_but_a_dither_is_not(rng):
    def warnings(data):
        return list(diagnosed(jaxid.srivc(data, 2), [data]).warnings)

    assert warnings(record(JUMPING)) == ["time_varying"]
    assert warnings(with_noisy_input(rng, U)) == ["noisy_input"]
    assert warnings(record(u=U + 0.4 * rng.normal(size=N))) == []


SHORT = record()[:600]
TRACED = {
    "track": lambda h: jaxid.track(
        Data(SHORT.u, SHORT.y * (1 + (0.3 + h) * P[:, None]), dt=DT),
        1,
        method="srivc",
        forgetting="auto",
    ).params[-1, 0],
    "lpv": lambda h: jaxid.lpv(scheduled(h), 1, schedule=1).params.sum(),
    "input_noise": lambda h: jaxid.srivc(SHORT, 2, input_noise=0.1 + h).params.sum(),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", TRACED)
def test_a_batch_has_the_derivative_of_its_differences(name):
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(TRACED[name])))(np.array([0, 1e-4, -1e-4]))
    assert 0 != float(slopes[0]) == pytest.approx(float(values[1] - values[2]) / 2e-4, rel=5e-3)


def test_what_cannot_be_used_is_refused():
    for call, cause in [
        (lambda: jaxid.track(SHORT, 2, forgetting="auto"), 'needs method="srivc"'),
        (lambda: jaxid.track(SHORT, 2, delay=0.1), 'delay needs method="srivc"'),
        (lambda: follow(SHORT, horizon=20), "for the Sagara filters"),
        (lambda: follow(SHORT, pace=[1, 2]), "b0"),
        (lambda: follow(SHORT, max_delay=1), "estimate"),
        (lambda: jaxid.Tracker(2, dt=DT, method="srivc").model, "do not determine"),
        (lambda: jaxid.lpv(SHORT, 2, schedule=0), "beside another"),
        (lambda: jaxid.lpv(scheduled(), 2, schedule="u", degree=2), "needs 3 values"),
        (lambda: jaxid.srivc(SHORT, 2, input_noise=2), "not below"),
        (lambda: jaxid.srivc(SHORT, 2, input_noise=-1), "standard deviation"),
        (lambda: jaxid.srivc(SHORT, 2, integrators=1, input_noise=0.1), "integrators"),
    ]:
        with pytest.raises(DataError, match=cause):
            call()

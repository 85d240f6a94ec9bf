import control
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import optimize, signal

import jaxid
from experiments.frequency import random_response
from experiments.systems import closed_loop
from jaxid import Data, DataError, FitWarning, FrequencyData, TransferFunction, TransferMatrix

RNG, W = np.random.default_rng(0), np.geomspace(0.05, 20, 120)
PLANT = TransferFunction([-1, 4], [1, 0.4, 4], delay=0.3)


def measured(plant, known=True):
    exact = np.asarray(plant.frequency_response(W))
    noise = RNG.normal(size=exact.shape) + 1j * RNG.normal(size=exact.shape)
    return FrequencyData(
        W, exact * (1 + 0.02 * noise), std=0.02 * 2**0.5 * abs(exact) if known else None
    )


DATA = measured(PLANT)


def test_srivc_and_coe_reach_scipys_optimum_and_its_errors():
    def errors(p):
        e = (
            DATA.response
            - np.polyval(p[:2], 1j * W) / np.polyval([1, *p[2:4]], 1j * W) * np.exp(-1j * W * p[4])
        ) / DATA.std
        return np.r_[e.real, e.imag]

    best = optimize.least_squares(errors, [-1, 4, 0.4, 4, 0.3], xtol=1e-14, ftol=1e-14)
    stderr = np.sqrt(np.diag(np.linalg.inv(best.jac.T @ best.jac)) * 2 * best.cost / 235)
    fit = jaxid.srivc(DATA, 2, 1, delay="estimate")
    for own in (fit, jaxid.coe(DATA, init=fit), jaxid.coe(DATA, init=fit, positive="a0")):
        np.testing.assert_allclose(own.params, best.x, rtol=1e-5)
        np.testing.assert_allclose(
            [*own.stderr, own.aic, *own.rt2], [*stderr, fit.aic, *fit.rt2], rtol=1e-3
        )
    result = jaxid.compare(fit, DATA)
    assert result.rt2 == pytest.approx(fit.rt2) and result.whiteness().passed.all()
    np.testing.assert_allclose(result.simulated, fit.model.frequency_response(W))


@pytest.mark.slow
def test_twenty_poles():
    truth, data, exact = random_response(37)
    fit = jaxid.srivc(data, 20, len(truth.num) - 1, delay="estimate")
    assert abs(fit.model.frequency_response(data.w) / exact - 1).max() < 0.1
    assert (abs(fit.params - np.r_[truth.num, truth.den[1:], truth.delay]) < 4 * fit.stderr).all()


@pytest.mark.slow
def test_integrators_unstable_poles_and_relative_weights_on_two_inputs():
    plant = TransferMatrix([[TransferFunction([2], [1, 3, 0]), TransferFunction([3], [1, -1])]])
    data = measured(plant, known=False)
    fit = jaxid.srivc(data, [2, 1], integrators=[1, 0], stable=False)
    assert (
        abs(fit.params - np.array([2, 3, 3, -1])) < 3 * fit.stderr
    ).all() and fit.stderr.max() < 0.02
    with pytest.warns(FitWarning, match="unstable"):
        jaxid.srivc(data.select(1), 1)
    chosen = jaxid.identify(data)
    np.testing.assert_allclose(chosen.params, fit.params, rtol=1e-6)


@pytest.mark.slow
def test_the_orders_are_chosen_and_a_missed_resonance_shows(tmp_path):
    table = jaxid.select_order(DATA, 3, delay=0.3, validation=measured(PLANT))
    assert (table.poles, table.zeros) == (((2,),), ((1,),)) and table.best.rt2 > 0.99
    capped = jaxid.identify(DATA, max_poles=1)
    assert "times their std" in capped.warnings["poor_fit"]
    dots = jaxid.plot.bode(capped, data=DATA)[0].lines[0]
    np.testing.assert_allclose(dots.get_ydata(), 20 * np.log10(abs(DATA.response)))
    jaxid.report(table.best, DATA, tmp_path / "page.html")
    plt.close("all")


@pytest.mark.slow
def test_it_has_a_derivative_under_jit():
    def pole(h):
        return jaxid.srivc(
            FrequencyData(W, DATA.response + h * jnp.cos(W)), 2, 1, delay=0.3
        ).params[2]

    both = jax.jit(jax.value_and_grad(pole))
    assert both(0.0)[1] == pytest.approx(float(both(1e-4)[0] - both(-1e-4)[0]) / 2e-4, rel=1e-3)


@pytest.mark.slow
def test_the_estimate_from_a_record_has_no_leakage_and_gives_the_plant():
    plant, u = TransferFunction([1, 4], [1, 0.05, 4]), RNG.normal(size=3000)
    y = plant.simulate(u, dt=0.2)[:, 0] + 0.02 * RNG.normal(size=3000) + 7
    found = jaxid.frequency_response(
        [Data(u[a:b], y[a:b], dt=0.2) for a, b in ((500, 1500), (1800, 3000))]
    )
    b, a, _ = signal.cont2discrete((plant.num, plant.den), 0.2)
    angle = 0.2 * np.asarray(found.w)
    exact = signal.freqz(b.ravel(), a, angle)[1] * 1j * angle / -np.expm1(-1j * angle)
    assert 0.8 < np.sqrt(np.mean(abs((found.response - exact) / found.std) ** 2)) < 1.4
    assert found.coherence[found.w < 3].min() > 0.99
    np.testing.assert_allclose(jaxid.srivc(found, 2, 1).params, [1, 4, 0.05, 4], rtol=0.01)


def test_the_circles_of_a_smooth_response_hold_it():
    # Its local denominators are undetermined, so they can hide noise from the residuals.
    b, a, _ = signal.cont2discrete(([1], [1, 1]), 0.1)
    inside = []
    for u, noise in RNG.normal(size=(8, 2, 1000)):
        y = signal.lfilter(b.ravel(), a, u) + 0.1 * noise
        found = jaxid.frequency_response(Data(u, y, dt=0.1))
        angle = 0.1 * np.asarray(found.w)
        exact = signal.freqz(b.ravel(), a, angle)[1] * 1j * angle / -np.expm1(-1j * angle)
        inside.append(abs(found.response - exact) < 1.73 * found.std)
    assert 0.86 < np.mean(inside) < 0.99


def test_a_reference_removes_the_bias_of_a_loop():
    plant, r = TransferFunction([1], [1, 1]), RNG.normal(size=4000)
    u, y = closed_loop(plant, ([3.0], [1.0]), r, RNG.normal(size=4000), 0.1)

    def bias(**reference):
        found = jaxid.frequency_response(Data(u, y, dt=0.1, **reference))
        return abs(
            np.median(np.real(found.response - plant.frequency_response(found.w))[found.w < 5])
        )

    assert bias(reference=r) < 0.2 * bias()


TEXTS = {
    "dB and wrapped degrees": (
        "Freq (kHz);Gain (dB);Phase (°)",
        lambda g: [W / 2e3 / np.pi, 20 * np.log10(abs(g)), np.angle(g, True)],
    ),
    "a row of units": (
        "Frequency;Magnitude;Phase\nrad/s;V/V;rad",
        lambda g: [W, abs(g), np.unwrap(np.angle(g))],
    ),
    "parts": ("f_Hz;Re;Im", lambda g: [W / 2 / np.pi, g.real, g.imag]),
}


@pytest.mark.parametrize("name", TEXTS)
def test_a_file_whose_header_says_it_all(name, tmp_path):
    (header, columns), path = TEXTS[name], tmp_path / "response.csv"
    np.savetxt(
        path,
        np.transpose(columns(np.asarray(DATA.response))),
        delimiter=";",
        header=header,
        comments="",
        encoding="utf-8",
    )
    found = jaxid.read_response(path)
    np.testing.assert_allclose([found.w, found.response], [W, DATA.response], rtol=1e-12)


@pytest.mark.slow
def test_units_are_never_guessed_and_the_command_asks_too(tmp_path, capsys):
    from jaxid.cli import main

    path, g = tmp_path / "response.csv", np.asarray(DATA.response)
    np.savetxt(
        path,
        np.c_[W, abs(g), np.angle(g, True)],
        delimiter=",",
        header="freq,mag,phase",
        comments="",
    )
    units = {"frequency_unit": "rad/s", "magnitude_unit": "linear", "phase_unit": "deg"}
    for missing in units:
        with pytest.raises(DataError, match=missing):
            jaxid.read_response(path, **units | {missing: None})
    flags = [f"--{name.replace('_', '-')}={unit}" for name, unit in units.items()]
    with pytest.raises(SystemExit, match="0"):
        main(["fit", str(path), *flags, "--poles=2", "--zeros=1", "--delay=estimate"])
    assert "natural frequency 2" in capsys.readouterr().out.replace("1.99", "2")


def test_from_python_control():
    system = control.tf([[[1], [2]]], [[[1, 1], [1, 3]]])
    found = FrequencyData.from_control(control.frd(system, W))
    np.testing.assert_allclose(found.response[:, 0, 1], 2 / (1j * W + 3))


def test_bad_input_is_refused():
    g = DATA.response
    for call, cause in [
        (lambda: FrequencyData(-W, g), "not negative"),
        (lambda: FrequencyData(W * np.inf, g), "finite"),
        (lambda: FrequencyData(W, g, std=0), "positive"),
        (lambda: FrequencyData(W[1:], g), "shape"),
        (lambda: jaxid.srivc(DATA[:3], 4, 2), "Too few points"),
        (lambda: jaxid.srivc(DATA, 2, offset=True), "records in time"),
        (lambda: jaxid.rivc(DATA, 2), "record in time"),
        (lambda: jaxid.frequency_response(Data(W, W, t=W)), "uniform"),
    ]:
        with pytest.raises(DataError, match=cause):
            call()


@pytest.mark.slow
def test_an_impedance_with_an_inductance_is_found_but_not_simulated(tmp_path):
    s, noise = 2j * np.pi * np.geomspace(1, 1e5, 60), np.random.default_rng(0).normal(size=(60, 2))
    impedance = 20 + 70 / (1 + 1e-3 * s) + 2e-5 * s
    data = jaxid.FrequencyData(s.imag, impedance * (1 + 1e-3 * noise @ [1, 1j]))
    fit = jaxid.identify(data)
    np.testing.assert_allclose(fit.params, [2e-5, 20.02, 9e4, 1e3], rtol=3e-3)
    with pytest.raises(jaxid.DataError, match="differentiates"):
        fit.model.simulate(np.ones(9), dt=1)
    jaxid.report(fit, data, tmp_path / "page.html")

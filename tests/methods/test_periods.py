"""Sinusoidal disturbances. SciPy makes the signals, and the reference fit."""

import jax
import numpy as np
import pytest
from scipy.optimize import least_squares
from scipy.signal import lfilter

import jaxid
from jaxid import Data, DataError, srivc
from jaxid.numerics.spectral_lines import strongest_line

N, DT = 1000, 0.5
T, U = DT * np.arange(N), np.repeat(np.random.default_rng(0).choice([-1.0, 1.0], N // 20), 20)


def lag(b, a, u=U):
    pole = np.exp(-a * DT)
    return lfilter([0, b / a * (1 - pole)], [1, -pole], u)


def wave(amplitude, period, phase):
    return amplitude * np.cos(2 * np.pi * T / period + phase)


NOISE = 0.1 * np.random.default_rng(1).normal(size=N)
Y = lag(0.2, 0.1) + wave(0.7, 7.3, 1.0) + wave(0.2, 3.65, -2.0) + NOISE


@pytest.mark.parametrize("estimated", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_it_reaches_scipys_optimum_and_its_errors(estimated, tmp_path):
    def errors(x):
        periods = x[6:] if estimated else (7.3, 3.65)
        return Y - lag(*x[:2]) - sum(map(wave, x[2:4], periods, x[4:6]))

    right = least_squares(errors, [0.2, 0.1, 0.7, 0.2, 1, -2] + [7.3, 3.65] * estimated, xtol=1e-13)
    cov = np.linalg.inv(right.jac.T @ right.jac) * 2 * right.cost / (N - len(right.x))
    fit = srivc(Data(U, Y, dt=DT), 1, periods="estimate" if estimated else [7.3, 3.65])
    np.testing.assert_allclose(np.r_[fit.params, fit.amplitudes, fit.phases], right.x[:6], 1e-4)
    np.testing.assert_allclose(fit.stderr, np.sqrt(np.diag(cov))[:2], rtol=1e-3)
    assert fit.rt2 == pytest.approx(1 - np.var(Y - lag(*right.x[:2])) / np.var(Y), abs=1e-4)
    jaxid.save(fit, tmp_path / "fit.json")
    assert f"sinusoid of period {fit.periods[0]:.5g}" in str(jaxid.load(tmp_path / "fit.json"))


@pytest.mark.slow
def test_a_refit_keeps_them_and_each_experiment_has_its_own_phase():
    records = [Data(U, lag(0.2, 0.1) + wave(1, 40, phase) + NOISE, dt=DT) for phase in (0, 2, 4)]
    fit = srivc(records, 1, periods=40)
    np.testing.assert_allclose(fit.params, [0.2, 0.1], rtol=0.01)
    np.testing.assert_allclose(jaxid.rivc(records, 1, init=fit).amplitudes, [1], rtol=0.02)


@pytest.mark.slow
def test_the_derivative_by_a_period_is_that_of_differences():
    @jax.jit
    def gain(period):
        return srivc(Data(U, Y, dt=DT), 1, periods=period, tol=1e-10).model.dc_gain()

    slope = (gain(7.3001) - gain(7.2999)) / 2e-4
    np.testing.assert_allclose(jax.grad(gain)(7.3), slope, rtol=1e-3)


def line_in(signal, u=U, ticks=None):
    return strongest_line(signal, np.isfinite(signal), u[:, None], N, ticks)


@pytest.mark.parametrize("den", [[1], [1, -0.95], [1, -1], [1, -2, 1]])
def test_noise_of_any_colour_has_no_line(den):
    noises = lfilter([1], den, np.random.default_rng(2).normal(size=(40, N)))
    assert not any(line_in(noise).found for noise in noises)


def test_a_line_is_found_across_gaps_and_on_an_irregular_clock():
    ticks = np.sort(np.random.default_rng(3).uniform(0, N - 1, N))
    line = line_in(np.cos(0.9 * ticks) + NOISE, ticks=ticks)
    assert line.found and line.frequency == pytest.approx(0.9, abs=1e-3)
    sparse = np.where(np.arange(N) % 5 == 0, np.cos(0.3 * np.arange(N)) + NOISE, np.nan)
    assert line_in(sparse).frequency == pytest.approx(0.3, abs=1e-3)


def test_a_periodic_input_and_its_distortion_are_no_disturbance():
    square = np.sign(wave(1, 25, 0.1))
    errors = lag(0.2, 0.1, square) ** 2 + 0.3 * lag(1, 1, square) + NOISE
    assert line_in(errors).found and not line_in(errors, square).found
    assert line_in(errors + wave(0.2, 7.3, 0), square).frequency == pytest.approx(np.pi / 7.3, 0.01)


@pytest.mark.parametrize("periods", [0, [-1.0], "auto", [[1.0]], np.inf])
def test_bad_periods_are_refused(periods):
    with pytest.raises(DataError, match="periods"):
        srivc(Data(U, Y, dt=DT), 1, periods=periods)


def test_a_slow_sinusoid_is_found_behind_gaps_and_a_slow_noise_is_none(rng):
    k, step = np.arange(2000), np.arange(2000)[:, None] > 700
    observed = (k % 650 < 520) | (k < 400)
    line = strongest_line(np.sin(0.02 * k) + 0.05 * rng.normal(size=2000), observed, step, 2000)
    assert line.found and line.frequency == pytest.approx(0.02, rel=0.03)
    noises = lfilter([1], [1, -0.95], rng.normal(size=(300, 1000)))
    assert sum(strongest_line(x, k[:1000] >= 0, step[:1000], 1000).found for x in noises) <= 2

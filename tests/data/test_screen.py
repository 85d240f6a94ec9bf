"""Which samples count as measurements. SciPy makes the signals."""

import numpy as np
import pytest
from scipy.signal import lfilter

import jaxid
from jaxid.data.screen import screen

N, ROWS = 1500, np.arange(1500)


def plant(rng, noise=0.05, tau=15.0):
    u = np.repeat(rng.choice([-1.0, 1.0], N // 12), 12)
    pole = np.exp(-1 / tau)
    return u, lfilter([0, 1 - pole], [1, -pole], u) + noise * rng.normal(size=N)


def rounded(y, step):
    return np.round(y / step) * step if step else y


def flaws_of(u, y, **clock):
    return screen(jaxid.Data(u, y, **(clock or {"dt": 1})))[0]


@pytest.mark.parametrize("step", [0, 0.04])
@pytest.mark.parametrize("every", [2, 5, 3.4])
def test_a_slow_sensor_keeps_exactly_its_readings(every, step):
    u, y = plant(np.random.default_rng(0))
    read_at = (ROWS // every * every).astype(int)
    flaws = flaws_of(u, rounded(y, step)[read_at])
    is_new = np.diff(read_at, prepend=-1) > 0
    assert (flaws.held != is_new).mean() > (0.999 if every == int(every) else 0.95)
    assert not (flaws.clipped | flaws.interpolated).any()


def test_lost_packets_are_held_samples():
    u, y = plant(rng := np.random.default_rng(1))
    lost = (rng.random(N) < 0.15) & (ROWS > 3)
    assert (flaws_of(u, y[np.maximum.accumulate(ROWS * ~lost)]).any == lost).all()


def test_a_loggers_dead_band_is_not_taken_for_a_coarse_sensor():
    u, y = plant(np.random.default_rng(4))
    for k in range(1, N):
        y[k] = y[k] if abs(y[k] - y[k - 1]) > 0.15 else y[k - 1]
    assert (flaws_of(u, y).any == (np.diff(y, prepend=np.inf) == 0)).mean() > 0.99


@pytest.mark.parametrize("step", [0, 0.005])
def test_a_frozen_and_a_clipped_stretch_are_told_apart(step):
    u, y = plant(np.random.default_rng(2))
    y[700:790] = y[700]
    y = rounded(np.minimum(y, 0.7), step)
    flaws = flaws_of(u, y)
    assert flaws.frozen[701:790].all() and flaws.frozen.sum() <= 91
    assert (flaws.clipped == (y == y.max())).all()


@pytest.mark.parametrize("jitter", [0, 0.3])
def test_a_historians_lines_keep_their_ends(jitter):
    u, y = plant(rng := np.random.default_rng(3))
    t = ROWS + jitter * rng.random(N)
    stored = (rng.random(N) < 0.2) | (ROWS % (N - 1) == 0)
    flaws = flaws_of(u, np.interp(t, t[stored], y[stored]).round(6), t=t)
    assert (flaws.interpolated != stored).mean() > 0.998


def test_honest_sensors_keep_their_samples_however_coarse_or_clean():
    alarms = 0
    for rng in map(np.random.default_rng, range(300)):
        noise, tau = rng.choice([0, 1e-3, 0.02, 0.1]), np.exp(rng.uniform(-1, 5))
        u, y = plant(rng, noise, tau)
        late = np.r_[np.zeros(rng.integers(20)), y][:N]
        alarms += flaws_of(u, rounded(late, rng.choice([0, 1e-4, 0.02, 0.1]))).any.any()
    assert alarms <= 2


@pytest.mark.parametrize("respond", [lambda u: 2 * u, np.cumsum])
def test_a_plant_without_noise_may_stand_still_or_ramp(respond):
    u = np.repeat(np.random.default_rng(4).normal(size=N // 10), 10)
    assert not flaws_of(u, respond(u)).any.any()


def test_a_tachometer_at_rest_is_not_clipped():
    u = 1.0 * (ROWS >= 200)
    speed = lfilter([0, 0.1], [1, -0.9], u) * (1 + 0.02 * np.random.default_rng(5).normal(size=N))
    assert not flaws_of(u, speed).any.any()


def test_given_orders_leave_clipped_samples_out_and_warn():
    u, y = plant(np.random.default_rng(6))
    fit = jaxid.srivc(jaxid.Data(u, np.minimum(y, 0.4), dt=1), 1)
    assert list(fit.warnings) == ["clipped"] and fit.model.dc_gain() == pytest.approx(1, abs=0.02)
    assert not jaxid.srivc(jaxid.Data(u, y, dt=1), 1).warnings

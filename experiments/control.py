"""`margins` against python-control, and `tune` on random plants.

python -m experiments.control [--plants 200] [--seed 0]
"""

import argparse
import time
import warnings
from collections import Counter

import control
import numpy as np
from scipy import signal

import jaxid

SAMPLES, PEAK = 1000, 1.6
KINDS = ("one lag", "two lags", "oscillating", "inverse response", "integrating")


def random_plant(rng, kind):
    """Returns num, den and the delay in samples, for a sampling interval of 1."""
    slow, gain = rng.uniform(8, 40), rng.choice([-1, 1]) * 10 ** rng.uniform(-2, 2)
    fast, damping = slow * rng.uniform(0.15, 0.6), rng.uniform(0.15, 0.8)
    lags = np.convolve([slow, 1], [fast, 1])
    num, den = {
        "one lag": ([1], [slow, 1]),
        "two lags": ([1], lags),
        "oscillating": ([1], [fast**2, 2 * damping * fast, 1]),
        "inverse response": ([-rng.uniform(0.2, 1) * slow, 1], lags),
        "integrating": ([1 / slow], [fast, 1, 0]),
    }[kind]
    return gain * np.array(num), np.array(den), rng.integers(1, 20)


def record(rng, num, den, delay):
    u = np.repeat(rng.choice([-1.0, 1.0], SAMPLES // 25), 25)
    b, a, _ = signal.cont2discrete((num, den), 1.0)
    x = signal.lfilter(np.append(np.zeros(delay), b), a, u)
    noise = x.std() * 10 ** (-rng.uniform(10, 30) / 20) * rng.normal(size=SAMPLES)
    return jaxid.Data(u, x + noise, dt=1.0)


def true_loop(num, den, delay, controller):
    """Returns whether the loop is stable, and its peak sensitivity, by python-control alone."""
    loop = control.tf(num, den) * controller.to_control()
    closed = control.feedback(control.ss(loop) * control.ss(control.tf(*control.pade(delay, 8))))
    w = np.geomspace(1e-5, 30, 20_000)
    peak = (1 / abs(1 + loop(1j * w) * np.exp(-1j * w * delay))).max()
    return closed.poles().real.max() < 0, peak


def tuning(count, seed):
    tally, peaks, seconds = Counter(), [], []
    for k in range(count):
        rng, kind = np.random.default_rng([seed, k]), KINDS[k % len(KINDS)]
        form = ("pi", "pid", "pi", "p")[k % 4]
        num, den, delay = random_plant(rng, kind)
        orders = {"poles": len(den) - 1, "zeros": len(num) - 1, "integrators": int(den[-1] == 0)}
        fit = jaxid.srivc(record(rng, num, den, delay), **orders, delay="estimate")
        begun = time.process_time()
        try:
            controller = jaxid.tune(fit, form, peak_sensitivity=PEAK)
        except jaxid.DataError as error:
            tally["refused"] += 1
            print(f"{k} ({kind}, {form}): {error}", flush=True)
            continue
        seconds.append(time.process_time() - begun)
        stable, peak = true_loop(num, den, delay, controller)
        tally.update(tuned=1, stable=int(stable), kept=int(stable and peak <= PEAK))
        peaks.append(peak)
    print(dict(tally), "true peaks, least, median and most:", np.quantile(peaks, [0, 0.5, 1]))
    print(f"tune takes {np.median(seconds):.2f} s of CPU time in the median")


def agreement(count, seed):
    worst, ours, theirs = np.zeros(3), 0.0, 0.0
    for k in range(count):
        rng = np.random.default_rng([seed, k])
        num, den, delay = random_plant(rng, KINDS[k % len(KINDS)])
        plant = jaxid.TransferFunction(num, den, delay)
        controller = jaxid.tune(plant)
        w = np.geomspace(1e-4, 20 / delay, 2000)
        loop = (control.tf(num, den) * controller.to_control())(1j * w) * np.exp(-1j * w * delay)
        begun = time.process_time()
        found = jaxid.margins(plant, controller)
        between = time.process_time()
        gain, phase, distance = control.stability_margins(control.frd(loop, w, smooth=True))[:3]
        ours, theirs = ours + between - begun, theirs + time.process_time() - between
        own = [found.gain.value, found.phase.value, found.peak_sensitivity.value]
        worst = np.maximum(worst, abs(np.divide(own, [gain, phase, 1 / distance]) - 1))
    print("largest relative differences in gain margin, phase margin and peak:", worst)
    print(f"ms a loop: {1e3 * ours / count:.1f}, python-control {1e3 * theirs / count:.0f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plants", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    agreement(options.plants // 4, options.seed)
    tuning(options.plants, options.seed)

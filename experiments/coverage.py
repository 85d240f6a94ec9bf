"""How often 95 % intervals hold the truth, under noise of many kinds

Name estimators to run only those: python -m experiments.coverage srivc rivc.
"""

import argparse
import warnings

import jax
import numpy as np
from scipy.signal import lfilter

import jaxid
from experiments.reporting import Report

DT, FREQUENCIES = 0.2, np.array([0.2, 1.0])
TRUTH = abs(2 / (1j * FREQUENCIES + 1))  # The plant's gain there is what every model can tell.
RUNS, SIZE = {100: 500, 1000: 400, 10_000: 200}, 0.15  # The noise is about 20 dB below the output.


class Lag(jaxid.LinearODE):
    b: float
    a: float
    sensors: int

    def matrices(self):
        return [[-self.a]], [[self.b]], np.ones((self.sensors, 1))


ESTIMATORS = {
    "srivc": lambda data: jaxid.srivc(data, 1),
    "rivc": lambda data: jaxid.rivc(data, 1),
    "coe": lambda data: jaxid.coe(data, 1),
    "process": lambda data: jaxid.process(data),
    "lssvf": lambda data: jaxid.lssvf(data, 1, cutoff=1.5),
    "ivsvf": lambda data: jaxid.ivsvf(data, 1, cutoff=1.5),
    "ivgpmf": lambda data: jaxid.ivgpmf(data, 1, cutoff=1.5),
    "sagara": lambda data: jaxid.sagara(data, 1),
    "delay_iv": lambda data: jaxid.delay_iv(data, 1),
    "laguerre": lambda data: jaxid.laguerre(data, 3),
    "moli": lambda data: jaxid.moli(data, 1),
    "subspace": lambda data: jaxid.subspace(data, 1),
    "pem": lambda data: jaxid.pem(data, 1),
    "grey-pem": lambda data: jaxid.pem(data, init=Lag(1.6, 0.8, data.y.shape[1])),
    "pda": lambda data: jaxid.pda(data, 2),
}
DELAYED = {"process", "delay_iv"}  # Their plant has a dead time of 0.5 too.
ONE_OUTPUT = {"delay_iv", "pda", "moli"}  # moli would give two sensors of one state two states.


def filtered(rng, shape, den):
    noise = lfilter([1], den, rng.normal(size=(shape[0], shape[1] + 500)))[:, 500:]
    return noise / noise.std()


def bursty(rng, shape, x):
    loud = rng.random((shape[0], shape[1] // 10)).repeat(10, 1) < 0.1
    return np.where(loud, 3, 0.3) * rng.normal(size=shape)


def pink(rng, shape, x):
    tones = np.fft.rfft(rng.normal(size=(shape[0], 4 * shape[1])))[:, 1:]
    noise = np.fft.irfft(np.pad(tones / np.arange(1, 2 * shape[1] + 1) ** 0.5, ((0, 0), (1, 0))))
    return noise[:, : shape[1]] / noise.std()


def echo(rng, shape, x):
    noise = rng.normal(size=(shape[0], shape[1] + 40))
    return 0.8 * noise[:, 40:] + 0.6 * noise[:, :-40]


NOISES = {
    "white": lambda rng, shape, x: rng.normal(size=shape),
    "coloured": lambda rng, shape, x: filtered(rng, shape, [1, -0.9]),
    "narrow-band": lambda rng, shape, x: filtered(rng, shape, [1, -1.9 * np.cos(0.3), 0.95**2]),
    "proportional": lambda rng, shape, x: (0.05 + abs(x)) / x.std() * rng.normal(size=shape),
    "bursty": bursty,
    "heavy-tailed": lambda rng, shape, x: rng.standard_t(3, shape) / np.sqrt(3),
    # The covariance was finished before these two were thought of.
    "1/f": pink,
    "echo": echo,
}


def cells(name, length, runs):
    """For each noise: the worse coverage of the converged fits, their width, and the others."""
    rng = np.random.default_rng(length)
    u = np.repeat(rng.choice([-1.0, 1.0], length // 10), 10)
    plant = jaxid.TransferFunction([2], [1, 1], delay=0.5 * (name in DELAYED))
    x = np.asarray(plant.simulate(u, dt=DT))[:, 0]
    fit = jax.jit(lambda ys: jax.lax.map(one, ys))

    def one(y):
        found = ESTIMATORS[name](jaxid.Data(u, y, dt=DT))
        gains = found.propagate(
            lambda model: abs(model.frequency_response(FREQUENCIES).reshape(2, -1)[:, 0])
        )
        return *gains, found.converged

    def cell(ys):
        gains, errors, trusted = map(np.asarray, fit(ys))
        if trusted.mean() < 0.1:
            return f"{100 * (~trusted).mean():.0f} % failed"
        misses, errors = gains[trusted] - TRUTH, errors[trusted]
        covered = 100 * (abs(misses) < 1.96 * errors).mean(0)
        width = (errors.mean(0) / misses.std(0)).mean()
        flagged = f", {100 * (~trusted).mean():.0f} % failed" * bool((~trusted).mean() >= 0.02)
        return f"{covered[np.argmax(abs(covered - 95))]:.0f} ({width:.1f}{flagged})"

    found = [cell(x + SIZE * noise(rng, (runs, length), x)) for noise in NOISES.values()]
    shared = 0.95 * rng.normal(size=(runs, length, 1)) + 0.3 * rng.normal(size=(runs, length, 2))
    return [*found, "" if name in ONE_OUTPUT else cell(x[:, None] + SIZE * shared)]


def main(argv=None):
    parser = argparse.ArgumentParser(add_help=False)
    parser.add_argument("names", nargs="*")
    options, rest = parser.parse_known_args(argv)
    report, rows = Report("coverage", __doc__, rest), []
    warnings.simplefilter("ignore")
    for name in options.names or ESTIMATORS:
        for length, runs in RUNS.items():
            rows.append([name, length, *cells(name, length, report.runs(runs, 20))])
            print(*rows[-1], sep=" | ", flush=True)
            jax.clear_caches()
    title = "Coverage in %, and the mean standard error over the scatter"
    report.table(title, ["", "samples", *NOISES, "shared"], rows)


if __name__ == "__main__":
    main()

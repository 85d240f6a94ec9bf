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

PLANT, DT, TRUTH = jaxid.TransferFunction([2], [1, 1]), 0.2, np.array([2, 1])
LENGTHS, SIZE = (100, 1000, 10_000), 0.15  # The noise is about 20 dB below the output.


class Lag(jaxid.LinearODE):
    b: float
    a: float

    def matrices(self):
        return [[-self.a]], [[self.b]], [[1.0]]


ESTIMATORS = {
    "srivc": lambda data: jaxid.srivc(data, 1),
    "rivc": lambda data: jaxid.rivc(data, 1),
    "coe": lambda data: jaxid.coe(data, 1),
    "ivsvf": lambda data: jaxid.ivsvf(data, 1, cutoff=1.5),
    "sagara": lambda data: jaxid.sagara(data, 1),
    "pem": lambda data: jaxid.pem(data, init=Lag(1.6, 0.8)),
}


def filtered(rng, shape, den):
    noise = lfilter([1], den, rng.normal(size=(shape[0], shape[1] + 500)))[:, 500:]
    return noise / noise.std()


def bursty(rng, shape, x):
    loud = rng.random((shape[0], shape[1] // 10)).repeat(10, 1) < 0.1
    return np.where(loud, 3, 0.3) * rng.normal(size=shape)


NOISES = {
    "white": lambda rng, shape, x: rng.normal(size=shape),
    "coloured": lambda rng, shape, x: filtered(rng, shape, [1, -0.9]),
    "narrow-band": lambda rng, shape, x: filtered(rng, shape, [1, -1.9 * np.cos(0.3), 0.95**2]),
    "proportional": lambda rng, shape, x: (0.05 + abs(x)) / x.std() * rng.normal(size=shape),
    "bursty": bursty,
    "heavy-tailed": lambda rng, shape, x: rng.standard_t(3, shape) / np.sqrt(3),
}


def cells(estimate, length, runs):
    """For each noise: the worse coverage of the converged fits, their width, and the others."""
    rng = np.random.default_rng(length)
    u = np.repeat(rng.choice([-1.0, 1.0], length // 10), 10)
    x = np.asarray(PLANT.simulate(u, dt=DT))[:, 0]
    fit = jax.jit(lambda ys: jax.lax.map(one, ys, batch_size=10))

    def one(y):
        found = estimate(jaxid.Data(u, y, dt=DT))
        return found.params[:2], found.stderr[:2], found.converged

    for noise in NOISES.values():
        params, errors, trusted = map(np.asarray, fit(x + SIZE * noise(rng, (runs, length), x)))
        misses, errors = params[trusted] - TRUTH, errors[trusted]
        covered = 100 * (abs(misses) < 1.96 * errors).mean(0)
        width = (errors.mean(0) / misses.std(0)).mean()
        flagged = f", {100 * (~trusted).mean():.0f} % failed" * bool((~trusted).mean() >= 0.005)
        yield f"{covered[np.argmax(abs(covered - 95))]:.0f} ({width:.2f}{flagged})"


def main(argv=None):
    parser = argparse.ArgumentParser(add_help=False)
    parser.add_argument("names", nargs="*")
    options, rest = parser.parse_known_args(argv)
    report, rows = Report("coverage", __doc__, rest), []
    warnings.simplefilter("ignore")
    for name in options.names or ESTIMATORS:
        for length in LENGTHS[: 2 if report.quick else None]:
            runs = 400 if length > 1000 else 1000
            rows.append([name, length, *cells(ESTIMATORS[name], length, runs)])
    title = "Coverage in %, and the mean standard error over the scatter"
    report.table(title, ["", "samples", *NOISES], rows)


if __name__ == "__main__":
    main()

"""Plants that change, and inputs that are measured with noise"""

import warnings

import jax.numpy as jnp
import numpy as np
from scipy import linalg, signal

import jaxid
from experiments.reporting import Report
from jaxid import Data, TransferFunction


def steps(rng, clock, length):
    return np.repeat(rng.choice([-1.0, 1.0], length // clock + 1), clock)[:length]


def varying(coefficients, u, dt):
    """y'' + a1 y' + a0 y = b0 u, with a row (b0, a1, a0) for each sample."""
    m, x, y = np.zeros((len(u), 3, 3)), np.zeros(2), np.zeros(len(u))
    m[:, 0, 1], m[:, 1] = 1, coefficients[:, ::-1] * [-1, -1, 1]
    for k, step in enumerate(linalg.expm(dt * m)):
        y[k], x = x[0], step[:2] @ np.append(x, u[k])
    return y


def padilla(rng, length=100_000):
    """The plant of Padilla, Garnier, Young and Yuz (2016), and its coefficients."""
    share, u = np.linspace(0, 1, length), steps(rng, 10, length)
    right = np.c_[np.full(length, 200), 5 + 40 * share, 160 - 90 * np.cos(2 * np.pi * share)]
    return Data(u, varying(right, u, 0.01) + 0.316 * rng.normal(size=length), dt=0.01), right


def tracking(report):
    (data, right), rows = padilla(np.random.default_rng(0), report.runs(100_000, 10_000)), []
    srivc = {"method": "srivc", "forgetting": "auto"}
    for options in (
        {"forgetting": 0.999},
        srivc | {"forgetting": 0.998},
        srivc,
        srivc | {"smooth": True},
    ):
        found = jaxid.track(data, 2, **options)
        miss = np.asarray(found.params - right)[5000:]
        errors = 100 * np.sqrt(np.mean((miss / right[5000:]) ** 2, 0))
        rows.append(
            [
                options,
                *errors.tolist(),
                100 * np.mean(abs(miss) < 1.96 * found.stderr[5000:]).item(),
            ]
        )
    report.table("Padilla's plant: RMS errors, in %", ["", *found.param_names, "covered"], rows)
    report.figure("padilla", jaxid.plot.track(found, truth=right)[0].figure)


def constant_plants(report):
    plants = {
        "a resonance": (TransferFunction([3], [1, 1, 4]), {}),
        "a zero and an offset": (TransferFunction([-1, 2], [1, 3, 2]), {"offset": True}),
        "a delay": (TransferFunction([1], [1, 1], 0.73), {"delay": "estimate"}),
    }
    rows = []
    for name, (plant, options) in plants.items():
        orders, distances, ratios = (len(plant.den) - 1, len(plant.num) - 1), [], []
        for rng in map(np.random.default_rng, range(report.runs(50))):
            u = steps(rng, 15, 4000)
            y = np.asarray(plant.simulate(u, dt=0.1))[:, 0]
            data = Data(u, y + 0.3 * y.std() * rng.normal(size=4000), dt=0.1)
            batch = jaxid.srivc(data, *orders, **options)
            found = jaxid.track(data, *orders, method="srivc", **options)
            distances.append(np.max(abs(found.params[-1] - batch.params) / batch.stderr))
            ratios.append(np.mean(found.stderr[-1] / batch.stderr))
        rows.append(
            [name, *(float(f(distances)) for f in (np.median, np.max)), float(np.mean(ratios))]
        )
    header = ["", "median distance", "largest", "ratio of the standard errors"]
    report.table("The last estimate from srivc's, in its standard errors", header, rows)


def coverage(report):
    rng, rows = np.random.default_rng(0), []
    p, u = np.sin(np.arange(2000) / 150), steps(rng, 15, 2000)
    clean = varying(np.c_[5 - 3 * p, 2 - 1.5 * p + 2 * p**2, 5 + 3 * p], u, 0.05)

    def scheduled(rng):
        data = Data(np.c_[u, p], clean + 0.1 * rng.normal(size=2000), dt=0.05)
        return jaxid.lpv(data, 2, schedule=1, degree=2)

    def noisy(input_noise, colour=0.0):
        def trial(rng):
            u = signal.lfilter([0.94, -0.19, 0.28], 1, rng.normal(size=5000))
            num, den, _ = signal.cont2discrete(([1, -1], [1, 2, 1]), 0.1)
            y = signal.lfilter(num[0], den, u)
            v = signal.lfilter([(1 - colour**2) ** 0.5], [1, -colour], rng.normal(size=5000))
            data = Data(u + 0.316 * rng.normal(size=5000), y + 0.316 * y.std() * v, dt=0.1)
            return jaxid.srivc(data, 2, 1, input_noise=input_noise)

        return trial, [1, -1, 2, 1]

    for name, (trial, right) in {
        "lpv": (scheduled, [5, -3, 0, 2, -1.5, 2, 5, 3, 0]),
        "srivc, input noise ignored": noisy(None),
        "input_noise given": noisy(0.316),
        "given, under coloured output noise": noisy(0.316, 0.9),
        "input_noise estimated": noisy("estimate"),
    }.items():
        fits = [trial(np.random.default_rng(1000 + k)) for k in range(report.runs(500))]
        inside = [abs(fit.params - jnp.array(right)) < 1.96 * fit.stderr for fit in fits]
        inside = 100 * np.mean(inside, 0, where=np.array([[f.converged] for f in fits]))
        first = float(np.mean([fit.params[0] for fit in fits]) / right[0])
        rows.append([name, sum(bool(f.converged) for f in fits), first, inside.min(), inside.max()])
    header = ["", "converged", "the first parameter's mean, over the truth", "least", "most"]
    report.table("What 95 % intervals cover", header, rows)


def main(argv=None):
    report = Report("changing", __doc__, argv)
    warnings.simplefilter("ignore", jaxid.FitWarning)
    for part in (tracking, constant_plants, coverage):
        part(report)


if __name__ == "__main__":
    main()

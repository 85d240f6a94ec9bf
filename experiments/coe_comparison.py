"""Instrumental variables against gradient methods, from random starts"""

import time

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxid
from experiments.reporting import Report
from experiments.systems import DT, S1, S2, Pendulum, garnier_inputs
from jaxid import Data
from jaxid.signals import add_noise, prbs, rbs

KEY, U = jax.random.key(0), garnier_inputs()
OPTIMIZERS = {"LM": None, "L-BFGS": optax.lbfgs(), "Adam": optax.adam(0.03)}


def random_starts(report, name, plant, zeros):
    data, runs = Data(U, add_noise(KEY, plant.simulate(U, dt=DT), 20), dt=DT), report.runs(100)
    optimum = jaxid.srivc(data, 2, zeros)

    def start(key):
        """Every coefficient off by a factor of up to ten either way."""
        keys = iter(jax.random.split(key, 6))
        return jax.tree.map(
            lambda x: x * 10 ** jax.random.uniform(next(keys), x.shape, minval=-1), optimum.model
        )

    trials = {"SRIVC": lambda key: jaxid.srivc(data, 2, zeros, init=start(key))}
    for label, optimizer in OPTIMIZERS.items():
        steps = 1000 if label == "L-BFGS" else None
        trials[label] = lambda key, o=optimizer, s=steps: jaxid.coe(
            data, init=start(key), optimizer=o, max_steps=s
        )
    rows = []
    for label, trial in trials.items():
        fits = jaxid.monte_carlo(trial, KEY, runs)
        reached, seconds = np.asarray(fits.aic < optimum.aic + 0.1), []
        if (
            reached.any()
        ):  # the time of all runs, over the steps of all runs, times the steps of a success
            began = time.perf_counter()
            timed = jaxid.monte_carlo(trial, KEY, min(runs, 20))
            seconds = (time.perf_counter() - began) / timed.steps.sum() * fits.steps[reached]
        rows.append(
            [
                label,
                f"{reached.sum()} of {runs}",
                float(np.median(fits.steps[reached])),
                1e3 * float(np.median(seconds)),
            ]
        )
    report.table(
        name,
        ["", "reached the optimum", "median steps to it", "median ms to it, on all cores"],
        rows,
    )


def pendulum(report):
    truth, guess = Pendulum(4.0, 0.5, 2.0, jnp.zeros(2)), Pendulum(6.0, 0.25, 3.0, jnp.zeros(2))
    u = rbs(jax.random.key(2), 300, 15)
    x = truth.simulate(u, dt=DT)
    keys = jax.random.split(KEY, report.runs(50))
    fits = jax.jit(
        jax.vmap(lambda key: jaxid.coe(Data(u, add_noise(key, x, 20), dt=DT), init=guess))
    )(keys)
    summary = jaxid.summarize(fits, truth)
    within = (np.abs(fits.params - summary.truth) < 3 * fits.stderr).sum(0).tolist()
    rows = zip(
        summary.names, summary.truth, summary.mean, summary.std, summary.stderr, within, strict=True
    )
    title = f"A pendulum at up to {abs(x).max():.1f} rad, {len(keys)} runs from 50 % off"
    report.table(title, ["", "true", "mean", "std", "standard error", "runs within three"], rows)


def designed_input(report):
    plant, length, dt = S1[0, 0], 504, 0.1
    inputs = {
        f"PRBS, clock {clock}": prbs(stages, clock, length)
        for stages, clock in ((7, 4), (6, 8), (5, 16), (4, 32))
    }
    inputs |= {
        f"designed, {c}": jaxid.design_input(plant, length, dt=dt, criterion=c)[:, 0] for c in "DA"
    }

    def trial(key, u):
        return jaxid.srivc(
            Data(u, plant.simulate(u, dt=dt)[:, 0] + 0.1 * jax.random.normal(key, u.shape), dt=dt),
            2,
            1,
        )

    sweep = jaxid.monte_carlo(
        trial, KEY, report.runs(1000, 10), grid={"u": jnp.stack(list(inputs.values()))}
    )
    rows = [
        [
            name,
            float(np.linalg.det(np.cov(fits.params.T))),
            float(jaxid.summarize(fits, plant).nmse.sum()),
        ]
        for name, fits in zip(inputs, sweep.values(), strict=True)
    ]
    report.table(
        "Inputs of amplitude 1 and 504 samples",
        ["", "determinant of the covariance", "sum of NMSE"],
        rows,
    )


def main(argv=None):
    report = Report("coe_comparison", __doc__, argv)
    random_starts(report, "S1", S1, (1, 1))
    random_starts(report, "S2", S2, (1, 0))
    pendulum(report)
    designed_input(report)


if __name__ == "__main__":
    main()

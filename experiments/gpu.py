"""Sweeps on a GPU: the compiler's counts on any machine, and fits a second where there is a card

Name parts to run only those: python -m experiments.gpu counts times. The counts need the packages
of `pip install ".[cuda]"`. A sweep is S1 at 20 dB, with its noise drawn in each run, and with the
whole `Fit` of each run brought back to the host.
"""

import argparse
import json
import multiprocessing
import os
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from unittest import mock

import jax
import numpy as np

import jaxid
from experiments import scipy_srivc
from experiments.reporting import Report
from experiments.speed import ORDERS
from experiments.systems import DT, S1, garnier_inputs
from jaxid._runtime.threads import cores

# Each has its estimator, the estimator's options, the precision, and the runs that are timed.
SWEEPS = {
    "srivc": (jaxid.srivc, {}, "float64", 2**20),
    "srivc, float32": (jaxid.srivc, {}, "float32", 2**20),
    "coe": (jaxid.coe, {}, "float64", 2**19),
    "delays": (jaxid.srivc, {"delay": "estimate"}, "float64", 2**15),
    "rivc": (jaxid.rivc, {"noise": (1, 1)}, "float64", 2**17),
}
U = np.asarray(garnier_inputs())
X = np.asarray(S1.simulate(U, dt=DT))[:, 0]
COMPARED = 200  # runs that the CPU repeats
BASELINE_FITS = 200  # on each core


def trial_of(name):
    estimator, options, dtype, _ = SWEEPS[name]

    def trial(key):
        y = X.astype(dtype) + (0.1 * X.std()).astype(dtype) * jax.random.normal(key, X.shape, dtype)
        return estimator(jaxid.Data(U, y, dt=DT, dtype=dtype), *ORDERS, **options)

    return trial


def seconds(call, repeats=3):
    """Returns the median time of the calls after the first, which compiles."""
    each = []
    for _ in range(1 + repeats):
        began = time.perf_counter()
        jax.block_until_ready(call())
        each.append(time.perf_counter() - began)
    return float(np.median(each[1:]))


def counts(report, names):
    rows = []
    for name in names:  # Each has a process of its own, which must not see a real card.
        command = [sys.executable, "-m", "experiments.h100", name]
        done = subprocess.run(
            command, env=os.environ | {"JAX_PLATFORMS": "cpu"}, capture_output=True, text=True
        )
        if done.returncode:
            report.text(f'No counts, which need ".[cuda]": {done.stderr.splitlines()[-1]}')
            return
        rows.append(json.loads(done.stdout.splitlines()[-1]))
    header = ["", "kernels a step", "kB a step", "kB outside loops and branches", "kB of memory"]
    report.table("Counts for an H100, for each run", [*header, "seconds to compile"], rows)


def baseline_rate(report):
    fits, spawn = report.runs(BASELINE_FITS), multiprocessing.get_context("spawn")
    batches = [scipy_srivc.s1_experiment(fits)] * cores()
    # Each worker imports this file, and must keep to one thread and stay off the card.
    alone = mock.patch.dict(os.environ, OPENBLAS_NUM_THREADS="1", JAX_PLATFORMS="cpu")
    with alone, ProcessPoolExecutor(cores(), spawn) as pool:
        return cores() * fits / seconds(lambda: list(pool.map(scipy_srivc.fit_all, batches)))


def sketch_rate(report):
    from experiments import sketch

    runs = report.runs(2**18, 256)

    @jax.jit
    def study(key):
        noise = 0.1 * X.std() * jax.random.normal(key, (len(X), runs))
        return sketch.srivc(U, X[:, None] + noise, DT)

    return runs / seconds(lambda: study(jax.random.key(0)))


def times(report, names):
    if jax.default_backend() == "cpu":
        report.text("There is no GPU, so nothing is timed.")
        return
    baseline, sketch, key = baseline_rate(report), sketch_rate(report), jax.random.key(0)
    rows = [[f"SciPy baseline on {cores()} cores", round(baseline), 1.0, ""]]
    rows.append(["the sketch", round(sketch), sketch / baseline, ""])
    for name in names:
        trial, runs = trial_of(name), report.runs(SWEEPS[name][3], 256)

        def sweep(runs=runs, trial=trial):
            return jaxid.monte_carlo(trial, key, runs, progress=False)

        later = seconds(sweep)
        with jax.default_device("cpu"):
            on_cpu = sweep(COMPARED)
        apart = np.abs(np.asarray(sweep().params)[:COMPARED] - np.asarray(on_cpu.params))
        worst = float(np.max(apart / np.asarray(on_cpu.stderr)))
        rows.append([name, round(runs / later), runs / later / baseline, worst])
    header = ["", "fits a second", "times the baseline"]
    report.table("Sweeps of S1", [*header, "standard errors from the CPU's result, at most"], rows)


def main(argv=None):
    parts = {"counts": counts, "times": times}
    parser = argparse.ArgumentParser(add_help=False)
    parser.add_argument("parts", nargs="*")
    parser.add_argument("--only", action="append", choices=list(SWEEPS))
    parser.add_argument("--out")
    options, rest = parser.parse_known_args(argv)
    if unknown := set(options.parts) - set(parts):
        parser.error(f"there is no part {unknown}; the parts are {list(parts)}")
    report = Report("gpu", __doc__, rest + [f"--out={options.out}"] * bool(options.out))
    report.text(f"JAX {jax.__version__} on {jax.device_count()} {jax.devices()[0].device_kind}.")
    for name in options.parts or parts:
        parts[name](report, options.only or list(SWEEPS))


if __name__ == "__main__":
    main()

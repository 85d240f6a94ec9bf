"""Plants that drift, integrate, or run under feedback"""

import time
import warnings

import jax
import numpy as np
from scipy.signal import lfilter

import jaxid
from experiments import plant_suite, systems
from experiments.reporting import Report

FIRST_SEED, FIRST_SEED_OF_IDENTIFY = 1000, 2000  # the methods were developed on lower seeds


def solved(case, fit):
    return plant_suite.solved(
        case, *map(np.asarray, (fit.model.num, fit.model.den, fit.model.delay))
    )


def given_orders(report):
    rows = []
    for kind in ("coloured", "drift", "integrator", "closed loop", "unstable loop"):
        cases = [plant_suite.make(kind, FIRST_SEED + k) for k in range(report.runs(20, 1))]
        options = {"integrators": int(kind == "integrator"), "stable": kind != "unstable loop"}
        options |= {"noise": "auto", "delay": "estimate", "offset": True, "initial": "estimate"}
        for instrumented in (False, True)[: 1 + kind.endswith("loop")]:
            records = [
                jaxid.Data(c["u"], c["y"], dt=c["dt"], reference=c["r"] if instrumented else None)
                for c in cases
            ]
            fits = [jaxid.rivc(record, 2, **options) for record in records]
            good, converged = sum(map(solved, cases, fits)), sum(bool(f.converged) for f in fits)
            rows.append([kind + ", with the reference" * instrumented, len(cases), good, converged])
    report.table(
        "rivc on the plant suite, given the orders", ["", "records", "solved", "converged"], rows
    )


def nothing_given(report):
    rows, times = [], []
    for kind in plant_suite.KINDS:
        counts = np.zeros(4, int)
        for k in range(report.runs(10, int(kind == "drift"))):
            case, began = plant_suite.make(kind, FIRST_SEED_OF_IDENTIFY + k), time.perf_counter()
            fit = jaxid.identify(jaxid.Data(case["u"], case["y"], dt=case["dt"]))
            times.append(time.perf_counter() - began)
            good, warned = solved(case, fit), bool(fit.warnings) or not fit.converged
            counts += [1, good, warned, not good and not warned]
        rows.append([kind, *counts])
    header = ["", "records", "solved", "warned", "wrong without a warning"]
    total = ["all", *np.sum([row[1:] for row in rows], axis=0)]
    report.table("identify on the plant suite, given nothing", header, [*rows, total])
    report.text(f"The median time is {np.median(times):.2f} s a record.")


def closed_loop(report):
    """A PI controller, a binary set point, and ARMA(1, 1) noise at 10 dB below it."""
    plant, runs, rng = (
        jaxid.TransferFunction([1.5], [1, 3.5, 1.5]),
        report.runs(200),
        np.random.default_rng(0),
    )
    r = plant_suite.binary(rng, 60)
    noise = lfilter([1, 0.5], [1, -0.95], rng.standard_normal((runs, 2 * len(r))))[:, len(r) :]
    u, y = systems.closed_loop(plant, ([2.1, -2], [1, -1]), r, noise / noise.std() / 10**0.5, 0.1)
    methods = {
        "rivc, noise (1, 1)": (jaxid.rivc, None, {}),
        "rivc, noise (0, 1), too low": (jaxid.rivc, None, {"noise": (0, 1)}),
        "with the reference, noise (1, 1)": (jaxid.rivc, r, {}),
        "with the reference, noise (1, 0)": (jaxid.rivc, r, {"noise": (1, 0)}),
        "with the reference, noise (0, 1)": (jaxid.rivc, r, {"noise": (0, 1)}),
        "with the reference, srivc": (jaxid.srivc, r, {}),
    }
    rows = []
    for name, (method, reference, options) in methods.items():
        records = [
            jaxid.Data(*both, dt=0.1, reference=reference) for both in zip(u, y, strict=True)
        ]
        fits = jax.tree.map(lambda *x: np.stack(x), *(method(d, 2, **options) for d in records))
        s = jaxid.summarize(fits, plant)
        bias = np.abs(s.mean - s.truth) / s.std * np.sqrt(s.runs - s.failures)
        medians = np.abs(np.median(fits.params, 0) - s.truth) / (1.253 * s.std) * np.sqrt(s.runs)
        coverage = f"{100 * s.coverage.min():.1f} to {100 * s.coverage.max():.1f}"
        rows.append(
            [name, s.failures, bias.max(), medians.max(), (s.std / s.truth).max(), coverage]
        )
    header = [
        "",
        "failed",
        "bias, in sampling errors",
        "the median's",
        "relative std",
        "coverage, %",
    ]
    report.table(f"A closed loop, {runs} runs: the worst parameter", header, rows)


def measured(report):
    options = {"noise": "auto", "offset": True, "initial": "estimate"}
    if path := report.measured("levitator.mat"):
        fit = jaxid.rivc(systems.levitator(path), 3, stable=False, **options)
        report.text(f"```text\n{fit}\n```")
        report.text(f"The levitator's unstable pole: {fit.model.poles().real.max():+.1f} rad/s.")
    if path := report.measured("daisy_ballbeam.dat"):
        fit = jaxid.rivc(systems.ball_and_beam(path), 2, integrators=2, delay="estimate", **options)
        report.text(f"```text\n{fit}\n```")
        report.text(f"The ball and beam at 1 rad/s: {abs(fit.model.frequency_response(1.0)):.2f}.")


def main(argv=None):
    report = Report("plants", __doc__, argv)
    warnings.simplefilter("ignore", jaxid.FitWarning)
    for part in (nothing_given, measured, closed_loop, given_orders):
        part(report)


if __name__ == "__main__":
    main()

"""Sagara filters under noise, offsets, outliers and changing parameters (Kozłowski and Kowalczuk).

The paper has no numerical results, so the figures here stand beside their targets.
"""

import warnings

import matplotlib.pyplot as plt
import numpy as np
from scipy.signal import lfilter

import jaxid
from experiments.reporting import Report

PLANT, TRUTH, DT = jaxid.TransferFunction([3], [1, 2.8, 4]), np.array([3, 2.8, 4]), 0.05
METHODS, FORGETTING, MEMORY, HORIZON = ("ls", "iv", "la", "ivabs"), 0.995, 200, 20


def binary(rng, length):
    return np.repeat(rng.choice([-1.0, 1.0], length // 20), 20)


def record(seed, snr_db=30, colour=0.0, offset=0.0, outliers=0.0, x0=None, gain=1.0, u=None):
    """A binary input of clock 20. Outliers are 20 standard deviations of the output."""
    rng = np.random.default_rng(seed)
    u = binary(rng, 6000) if u is None else u
    x = np.asarray(PLANT.simulate(gain * u, dt=DT, x0=x0))[:, 0]
    noise = lfilter([np.sqrt(1 - colour**2)], [1, -colour], rng.standard_normal(len(u)))
    y = x + x.std() * 10 ** (-snr_db / 20) * noise
    spikes = (rng.random(len(u)) < outliers) * rng.choice([-20, 20], len(u)) * x.std()
    return jaxid.Data(u, y + offset + spikes, dt=DT)


def worst_error(params, truth=TRUTH):
    """The median over runs of the worst parameter's error, in percent."""
    return float(100 * np.median(np.abs(np.asarray(params)[..., :3] / truth - 1).max(-1)))


def batch_study(report, runs):
    methods = ("iv",) if report.quick else METHODS
    conditions = {
        "noise-free, initial state (target 0.5)": {"snr_db": 300, "x0": np.array([2.0, -3.0])},
        "white, 10 dB (target for iv 3)": {"snr_db": 10},
        "coloured, 10 dB": {"snr_db": 10, "colour": 0.9},
        "offset 1 left out, 20 dB": {"snr_db": 20, "offset": 1.0},
        "outliers in 1 %, 30 dB (target for ivabs 1)": {"outliers": 0.01},
        "outliers in 0.3 %, 30 dB": {"outliers": 0.003},
        "offset 1 estimated, 20 dB": {"snr_db": 20, "offset": 1.0},
    }
    rows, ratios, estimates = [], [], {}
    for name, options in list(conditions.items())[: 6 if report.quick else None]:
        records = [record(seed, **options) for seed in range(runs)]
        for method in methods:
            fits = [
                jaxid.sagara(data, 2, method=method, offset="estimated" in name) for data in records
            ]
            estimates[name, method] = np.array([fit.params[:3] for fit in fits])
        rows.append([name, *(worst_error(estimates[name, method]) for method in methods)])
    report.table(f"Median worst parameter error in %, {runs} runs", ["condition", *methods], rows)

    for name in list(conditions)[1:3] + list(conditions)[4:5]:
        records = [record(seed, **conditions[name]) for seed in range(2 * runs)]
        for method in [m for m in methods if m.startswith("iv")]:
            fits = [jaxid.sagara(data, 2, method=method) for data in records]
            errors = np.array([(each.params - TRUTH) / each.stderr for each in fits])
            ratios.append([name, method, *map(float, np.sqrt((errors**2).mean(0)))])
    title = f"RMS error in standard errors, {2 * runs} runs (ideal 1)"
    report.table(title, ["condition", "method", "b0", "a1", "a0"], ratios)

    figure, axes = plt.subplots(1, 3, figsize=(11, 3.2), layout="constrained")
    for ax, name in zip(axes, [list(conditions)[k] for k in (1, 2, 4)], strict=True):
        ax.boxplot([estimates[name, method][:, 1] for method in methods], tick_labels=methods)
        ax.axhline(TRUTH[1], color="grey", linestyle="--")
        ax.set(title=name.split(" (")[0], ylabel="a1")
    report.figure("batch", figure)


def robust_srivc(report, runs):
    records, rows = [record(seed, outliers=0.01) for seed in range(runs)], []
    for loss in ("squared", "huber", "cauchy"):
        fits = [jaxid.srivc(data, 2, loss=loss) for data in records]
        rows.append([loss, worst_error([fit.params for fit in fits])])
    report.table("srivc with outliers in 1 %, 30 dB (robust target 1)", ["loss", "error, %"], rows)


def follow(data, method, forgetting=FORGETTING):
    options = {"method": method, "forgetting": forgetting, "horizon": HORIZON}
    return np.asarray(jaxid.track(data, 2, **options).params)


def tracking_study(report, runs):
    methods, k = ("ls", "iv") if report.quick else METHODS, np.arange(6000)
    jump, drift = 1.0 + (k >= 3000), 1 + 0.5 * np.sin(2 * np.pi * k / 6000)
    moving = binary(np.random.default_rng(0), 3000)
    resting = record(0, u=np.r_[moving, np.ones(100_000), moving], gain=1.0)
    rows = []
    for method in methods:
        after = [follow(record(s, gain=jump), method)[3000 + 5 * MEMORY] for s in range(runs)]
        ends = [follow(record(s, snr_db=10), method, 1.0)[-1] for s in range(runs)]
        spiked = [follow(record(s, outliers=0.01), method, 1.0)[-1] for s in range(runs)]
        rest = follow(resting, method)
        errors = [worst_error(ends), worst_error(spiked), worst_error(after, TRUTH * [2, 1, 1])]
        rows.append(
            [method, *errors, np.isfinite(rest).all(), *map(worst_error, rest[[102_999, -1]])]
        )
    header = [
        "method",
        "10 dB",
        "outliers in 1 %",
        "five memories after the gain doubles (target 10)",
    ]
    header += ["finite through rest", "after 100,000 resting samples", "3,000 samples later"]
    report.table("Recursive estimates: worst parameter error in %", header, rows)

    data = record(0, snr_db=10)
    batch = jaxid.sagara(data, 2, method="ls", horizon=HORIZON).params
    rows = [
        [
            "recursive LS against batch LS",
            float(np.abs(follow(data, "ls", 1.0)[-1] / batch - 1).max()),
        ]
    ]
    for size in (1, 7, 1000):
        tracker = jaxid.Tracker(2, dt=DT, horizon=HORIZON, forgetting=FORGETTING)
        u, y = np.asarray(data.u), np.asarray(data.y)
        blocks = [tracker.update(u[i : i + size], y[i : i + size]) for i in range(0, 6000, size)]
        difference = np.abs(np.concatenate(blocks) - follow(data, "iv"))[100:].max()
        rows.append([f"Tracker in blocks of {size} against track", float(difference)])
    report.table("Agreement", ["pair", "largest difference"], rows)

    figure, axes = plt.subplots(3, 1, figsize=(9, 7), sharex=True, layout="constrained")
    cases = {"jump": (jump, 0), "drift": (drift, 0), "jump, outliers in 0.3 %": (jump, 0.003)}
    for ax, (name, (gain, outliers)) in zip(axes, cases.items(), strict=True):
        for method in methods:
            ax.plot(
                k * DT, follow(record(0, gain=gain, outliers=outliers), method)[:, 0], label=method
            )
        ax.plot(k * DT, 3 * gain, "k--", label="true")
        ax.set(title=name, ylabel="b0", ylim=(0, 8))
    axes[0].legend(ncols=5)
    axes[-1].set_xlabel("time, s")
    report.figure("tracking", figure)


def main(argv=None):
    report = Report("kozlowski", __doc__, argv)
    runs = report.runs(20, 2)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxid.FitWarning)  # some methods are meant to fail here
        batch_study(report, runs)
    tracking_study(report, runs)
    if not report.quick:
        robust_srivc(report, runs)


if __name__ == "__main__":
    main()

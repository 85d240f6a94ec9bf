"""Sparse principal differential analysis: Tables 1 to 10 and Figures 1 to 3 (Varanasi, Jampana).

Coefficients are in the paper's form, with b0 = 1, and descend from a_n to a_0, then b_1.
"""

import matplotlib.pyplot as plt
import numpy as np

import jaxid
from experiments.reporting import Report

DT, FOURTH = 0.02, [1, 10, 35, 50, 24]
SYSTEMS = {
    "System 1": ([1], [1, 2], 5),
    "System 2": ([1, 1], [1, 2], 5),
    "System 3": ([1], [1, 2.8, 1], 5),
    "System 4": ([1], FOURTH, 6),
    "System 4 with 2u'": ([2, 1], FOURTH, 6),
}
PAPER = {  # (table, system, SNR): the paper's estimate for each max_poles
    ("1", "System 1", np.inf): {1: "0.9998, 2.0001", 3: "0.9621, 1.99", 5: "0.9983, 1.997"},
    ("2", "System 1", 8): {1: "0.96, 2", 3: "1.02, 2.02", 5: "0.95, 1.961"},
    ("3", "System 2", np.inf): {
        1: "1.05, 2.0006, 1.028",
        3: "1.026, 1.999, 1.019",
        5: "1.072, 1.993, 1.059",
    },
    ("4", "System 2", 8): {1: "1.01, 1.99, 1.07", 3: "0.99, 1.99, 1.02", 5: "0.92, 1.98, 0.96"},
    ("5", "System 3", np.inf): {2: "0.9898, 2.801, 0.9988", 5: "1.001, 2.769, 1.003"},
    ("6", "System 3", 8): {2: "0.93, 2.83, 0.99", 5: "0.85, 2.73, 0.97"},
    ("7", "System 4", np.inf): {
        4: "0.9581, 10.02, 34.94, 50.01, 23.99",
        6: "0.93, 9.86, 34.75, 49.93, 23.982",
    },
    ("8", "System 4", 8): {6: "0.9659, 10.69, 31.79, 49.70, 24.08"},
}
PAPER_BPDN = {  # Greedy Sparse, then γ = 10 and γ = 5
    ("9", np.inf): [
        "0.93, 9.86, 34.75, 49.93, 23.982",
        "0.3155, 8.6773, 33.6388, 49.0486, 22.4575",
        "0.0603, 0, 0.8918, 9.3467, 34.3501, 49.7257, 23.0507",
    ],
    ("10", 8): [
        "0.9659, 10.69, 31.79, 49.78, 24.08",
        "0.2894, 8.7057, 33.6113, 49.0695, 22.4461",
        "0.0556, 0, 0.8650, 9.3447, 34.3223, 49.7467, 23.0387",
    ],
}


def record(system, snr, seed=0, gain=1.0, unit=1.0):
    """Ten sines from 0.1 to 1 Hz with random phases. The SNR is a ratio of RMS values."""
    rng, t = np.random.default_rng(seed), DT * np.arange(2000)
    u = np.sin(2 * np.pi * (t[:, None] * np.linspace(0.1, 1, 10) + rng.random(10))).sum(1)
    plant = jaxid.TransferFunction(*SYSTEMS[system][:2])
    x = np.asarray(plant.simulate(u, dt=DT, hold="foh"))[:, 0]
    y = x + np.sqrt(np.mean(x**2)) / snr * rng.standard_normal(len(t))
    return jaxid.Data(u, gain * y, dt=DT / unit, hold="foh")


def estimate(system, data, max_poles=None, **options):
    num, _, default = SYSTEMS[system]
    return jaxid.pda(data, max_poles or default, len(num) - 1, **options)


def coefficients(fit):
    num, den = np.asarray(fit.model.num), np.asarray(fit.model.den)
    return np.r_[den, num[:-1]] / num[-1]


def listed(values):
    return ", ".join(f"{value:.4g}" for value in values)


def targets(report, systems, runs):
    rows = []
    for system in systems:
        num, den, _ = SYSTEMS[system]
        truth, powers = (
            np.r_[num, den[1:]],
            np.r_[len(den) - len(num) + np.arange(len(num)), 1 : len(den)],
        )
        for name, gain, unit in [("", 1, 1), (", gain -1, in ms", -1, 1e-3)]:
            scaled = truth * unit**powers * np.where(np.arange(len(truth)) < len(num), gain, 1)
            fits = [estimate(system, record(system, 8, s, gain, unit)) for s in range(runs)]
            clean = estimate(system, record(system, np.inf, 0, gain, unit))
            right = [fit for fit in fits if fit.order == len(den) - 1]
            worst = [
                100 * float(np.abs(fit.params / scaled - 1).max())
                if fit.order == len(den) - 1
                else np.inf
                for fit in [clean, *fits]
            ]
            z = float(
                np.sqrt(np.mean([((fit.params - scaled) / fit.stderr) ** 2 for fit in right]))
            )
            rows.append(
                [system + name, worst[0], f"{len(right)}/{runs}", float(np.median(worst[1:])), z]
            )
    header = ["system", "noise-free error, % (target 1)", "right order at SNR 8 (target 90 %)"]
    header += ["median worst error, % (target 5; 10 at order 4)", "RMS error in standard errors"]
    report.table("Default options", header, rows)


def paper_tables(report, systems, runs):
    rows = []
    for (table, system, snr), printed in PAPER.items():
        for max_poles, theirs in printed.items():
            if system not in systems or report.quick and max_poles != SYSTEMS[system][2]:
                continue
            seeds, order = range(runs if snr < np.inf else 1), len(SYSTEMS[system][1]) - 1
            fits = [estimate(system, record(system, snr, s), max_poles) for s in seeds]
            ours = np.array([coefficients(fit) for fit in fits if fit.order == order])
            spread = listed(ours.std(0)) if len(fits) > 1 else ""
            rows.append([table, system, snr, max_poles, theirs, listed(ours.mean(0)), spread])
    header = ["table", "system", "SNR", "max_poles", "paper", "ours", "standard deviation"]
    report.table("Tables 1 to 8", header, rows)


def l1_comparison(report):
    truth, w, t = (
        jaxid.TransferFunction([1], FOURTH),
        np.geomspace(0.1, 100, 300),
        np.linspace(0, 10, 300),
    )
    variants = {"Greedy Sparse": {}} | {
        f"BPDN, slack {slack}": {"method": "bpdn", "slack": slack} for slack in (0.1, 0.02, None)
    }
    rows, (figure, axes) = [], plt.subplots(1, 3, figsize=(13, 3.6), layout="constrained")
    for ax, ((table, snr), printed) in zip(axes[1:], PAPER_BPDN.items(), strict=True):
        data = record("System 4", snr)
        fits = {name: estimate("System 4", data, **options) for name, options in variants.items()}
        for (name, fit), theirs in zip(fits.items(), [*printed, ""], strict=True):
            rows.append([table, name, theirs, listed(coefficients(fit)), fit.status.name])
        models = {name: fit.model for name, fit in fits.items() if fit.converged} | {"true": truth}
        for name, model in models.items():
            style = (
                {"color": f"C{list(fits).index(name)}"}
                if name in fits
                else {"color": "k", "ls": ":"}
            )
            ax.loglog(w, np.abs(model.frequency_response(w)).ravel(), label=name, **style)
            if snr == np.inf:
                axes[0].plot(t, np.ravel(model.step(t)), label=name, **style)
        ax.set(title=f"Figure {int(table) - 7}: gain, SNR {snr}", xlabel="rad/s")
        ax.legend()
    axes[0].set(title="Figure 1: step response, noise-free", xlabel="time, s")
    report.table("Tables 9 and 10", ["table", "method", "paper", "ours", "status"], rows)
    report.figure("comparison", figure)


def creeping(report):
    data, rows = record("System 3", 8), []
    for update, penalty in [("joint", None), ("alternate", None), ("alternate", "paper")]:
        fit = jaxid.pda(data, 2, update=update, penalty=penalty)
        rows.append(
            [update, float(fit.penalty), int(fit.steps), listed(coefficients(fit)), fit.status.name]
        )
    header = ["update", "λ", "steps", "a2, a1, a0 (true 1, 2.8, 1)", "status"]
    report.table("The paper's alternation and λ, System 3 at SNR 8", header, rows)


def main(argv=None):
    report = Report("varanasi2016", __doc__, argv)
    systems = ["System 1", "System 3"] if report.quick else list(SYSTEMS)
    targets(report, systems, report.runs(50, 2))
    if not report.quick:
        l1_comparison(report)
        creeping(report)
    paper_tables(report, systems, report.runs(10, 2))


if __name__ == "__main__":
    main()

"""CT-MOLI, ZOFT and the subspace method (Romano, Pait and Lopes dos Santos)."""

import warnings

import matplotlib.pyplot as plt
import numpy as np
from scipy.linalg import block_diag
from scipy.signal import lfilter

import jaxid
from experiments.reporting import Report
from experiments.systems import winding

PAPER = {
    "subspace, cutoff 4.25": (72.2, 59.3, 84.3),
    "moli, cutoff 4.25": (73.8, 63.1, 88.8),
    "ZOFT, seven candidates": (75.7, 63.5, 89.3),
}
CANDIDATES = np.geomspace(0.2, 6, 7)
FREQUENCIES = np.geomspace(0.03, 10, 60)


def random_plant(seed, indices, inputs=2, feedthrough=False):
    """A stable plant with these observability indices, and poles of about 1 rad/s."""
    rng, n, ny = np.random.default_rng(seed), sum(indices), len(indices)
    ends = np.eye(n)[np.cumsum(indices) - 1]
    a = block_diag(*(np.eye(k, k=-1) for k in indices)) + rng.normal(size=(n, ny)) @ ends
    a -= (np.linalg.eigvals(a).real.max() + rng.uniform(0.2, 0.6)) * np.eye(n)
    c = (np.eye(ny) + np.tril(rng.normal(size=(ny, ny)), -1)) @ ends
    d = feedthrough * rng.normal(size=(ny, inputs))
    return jaxid.StateSpace(a, rng.normal(size=(n, inputs)), c, d)


def binary_input(seed, length, clock, inputs=2):
    levels = np.random.default_rng(seed).choice([-1.0, 1.0], (length // clock, inputs))
    return np.repeat(levels, clock, axis=0)


def noisy(seed, clean, snr_db, pole=0.0):
    white = np.random.default_rng([seed, 1]).normal(size=clean.shape)
    noise = lfilter([np.sqrt(1 - pole**2)], [1, -pole], white, axis=0)
    return np.asarray(clean) + np.std(np.asarray(clean), 0) * 10 ** (-snr_db / 20) * noise


def response_error(model, plant):
    """The largest relative error of the frequency response matrix, in percent."""
    estimate, truth = (np.asarray(g.frequency_response(FREQUENCIES)) for g in (model, plant))
    norm = np.linalg.norm
    return 100 * float((norm(estimate - truth, axis=(1, 2)) / norm(truth, axis=(1, 2))).max())


def winding_plant(report):
    if not (path := report.measured("contsid_winding.mat")):
        return
    estimation, validation = winding(path)
    fits = {}
    for feedthrough in (True,) if report.quick else (True, False):
        options = {"order": 3, "feedthrough": feedthrough}
        for name, method, cutoff in [
            ("moli, cutoff 4.25", jaxid.moli, 4.25),
            ("ZOFT, seven candidates", jaxid.moli, CANDIDATES),
            ("ZOFT, default candidates", jaxid.moli, None),
            ("subspace, cutoff 4.25", jaxid.subspace, 4.25),
            ("subspace, default candidates", jaxid.subspace, None),
        ]:
            if not (report.quick and cutoff is None):
                fits[name, feedthrough] = method(estimation, cutoff=cutoff, **options)

    def cell(bfr):
        return ", ".join(f"{x:.2f}" for x in bfr) + f" ({np.mean(bfr):.2f})"

    report.table(
        "Table I: validation BFR of T1, T3 and S2 (and their mean), order 3",
        ["method", "D", "cutoff", "from rest", "initial state fitted", "paper"],
        [
            [name, "yes" if feedthrough else "no", float(fit.cutoff)]
            + [cell(jaxid.compare(fit, validation, initial=x).bfr) for x in ("rest", "estimate")]
            + [cell(PAPER[name]) if name in PAPER else ""]
            for (name, feedthrough), fit in fits.items()
        ],
    )

    figure, axes = plt.subplots(figsize=(6.5, 3.5))
    for (name, feedthrough), fit in fits.items():
        if name == "ZOFT, seven candidates":
            label = f"{'with' if feedthrough else 'without'} D: barycentre {fit.cutoff:.2f}"
            (line,) = axes.semilogx(fit.cutoffs, fit.merits, "o-", label=label)
            axes.axvline(fit.cutoff, color=line.get_color(), linestyle="--")
    axes.axvline(1.572, color="grey", linestyle=":", label="the paper's barycentre 1.572")
    axes.set(xlabel="cutoff (rad/s)", ylabel="merit J", title="Figure 2: filter tuning")
    axes.set_xticks(CANDIDATES, [f"{cutoff:.2g}" for cutoff in CANDIDATES])
    axes.set_xticks([], minor=True)
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    report.figure("tuning", figure)

    figure, panels = plt.subplots(3, sharex=True, figsize=(9, 7))
    for axes, y, output in zip(panels, validation.y.T, validation.output_names, strict=True):
        axes.plot(validation.t, y, color="0.7", label="measured")
        axes.set_ylabel(output)
    for name in PAPER:
        simulated = jaxid.compare(fits[name, True], validation, initial="rest").simulated
        for axes, y in zip(panels, simulated.T, strict=True):
            axes.plot(validation.t, y, linewidth=0.9, label=name)
    panels[0].legend(ncols=4, loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False)
    panels[-1].set_xlabel("time (s)")
    figure.suptitle("Figure 3: cross validation", y=0.96)
    report.figure("validation", figure)


def noise_free(report):
    rows, runs = [], report.runs(20, 2)
    for indices in [(2, 1), (2, 2), (3, 1, 2)]:
        errors, found = [], 0
        for seed in range(runs):
            plant = random_plant(seed, indices, feedthrough=seed % 2 == 1)
            u = binary_input(seed, 8000, 50)
            data = jaxid.Data(u, plant.simulate(u, dt=0.005), dt=0.005)
            fits = [jaxid.moli(data, indices)]
            if not report.quick:
                fits += [jaxid.moli(data, order=sum(indices)), jaxid.subspace(data, sum(indices))]
                found += tuple(fits[1].indices.tolist()) == indices
            errors.append([response_error(fit.model, plant) for fit in fits])
        rows.append([indices, *np.max(errors, 0), *(["", "", ""] if report.quick else [found])])
    report.table(
        f"Noise-free plants: the worst frequency response error of {runs} (%)",
        ["indices", "moli", "moli, order only", "subspace", "indices found"],
        rows,
    )


def standard_errors(report):
    u, runs, plants = binary_input(0, 3000, 20), report.runs(40), report.runs(5, 1)
    methods = {"moli": lambda d: jaxid.moli(d, (2, 1)), "subspace": lambda d: jaxid.subspace(d, 3)}
    noises = {"white, 20 dB": (20, 0.0), "white, 5 dB": (5, 0.0), "pole 0.95, 15 dB": (15, 0.95)}

    def study(method, seed, snr, pole):
        clean = random_plant(seed, (2, 1)).simulate(u, dt=0.05)
        exact = method(jaxid.Data(u, clean, dt=0.05))
        fits = [method(jaxid.Data(u, noisy(k, clean, snr, pole), dt=0.05)) for k in range(runs)]
        # Parameters can be compared only in one basis.
        fits = [f for f in fits if f.converged and np.array_equal(f.indices, exact.indices)]
        if len(fits) < 2:
            return len(fits), "-", "-", "-"
        free = np.asarray(exact.stderr) > 0
        errors = (np.array([fit.params for fit in fits]) - np.asarray(exact.params))[:, free]
        stderr = np.array([fit.stderr for fit in fits])[:, free]
        return (
            len(fits),
            f"{np.median(abs(errors.mean(0)) / errors.std(0)):.1f}",
            f"{np.median(np.sqrt((stderr**2).mean(0) / (errors**2).mean(0))):.2f}",
            f"{100 * (abs(errors) < 1.96 * stderr).mean():.0f}",
        )

    rows = []
    for name, method in list(methods.items())[: 1 if report.quick else 2]:
        for noise, level in noises.items():
            columns = zip(*(study(method, seed, *level) for seed in range(plants)), strict=True)
            rows.append([name, noise, *(", ".join(map(str, column)) for column in columns)])
    report.table(
        f"Standard errors on {plants} plants with indices (2, 1), {runs} runs each",
        ["method", "noise", "runs counted", "bias / scatter", "stderr / RMS error", "covered (%)"],
        rows,
    )


def order_search(report):
    rows, runs = [], report.runs(6, 1)
    for indices in [(2, 1), (3, 1, 2)][: 1 if report.quick else 2]:
        for snr in (30, 15):
            orders = []
            for seed in range(runs):
                u = binary_input(seed, 3000, 20)
                clean = random_plant(seed, indices).simulate(u, dt=0.05)
                y = noisy(seed, clean, snr)
                methods = [jaxid.moli, jaxid.subspace][: 1 if report.quick else 2]
                orders.append([len(m(jaxid.Data(u, y, dt=0.05)).model.A) for m in methods])
            found = [" ".join(map(str, sorted(column))) for column in np.transpose(orders)]
            rows.append([indices, snr, *found, *[""] * (2 - len(found))])
    report.table("Orders chosen", ["indices", "SNR (dB)", "moli", "subspace"], rows)


def main(argv=None):
    report = Report("romano", __doc__, argv)
    with warnings.catch_warnings(action="ignore", category=jaxid.FitWarning):
        for study in (winding_plant, noise_free, standard_errors, order_search):
            study(report)


if __name__ == "__main__":
    main()

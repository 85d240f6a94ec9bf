"""Garnier, Gilson, Young and Huselstein (2007): refined IV for several inputs"""

import time

import jax
import jax.numpy as jnp
import numpy as np

import jaxid
from experiments import systems
from experiments.reporting import Report
from experiments.systems import DT, S1, S2
from jaxid import Data, TransferFunction, TransferMatrix
from jaxid.signals import add_noise, rbs

KEY = jax.random.key(0)
U = systems.garnier_inputs()
# Eq. 43, in the order of `Fit.params`. The paper prints S2* to T1 with a minus sign.
EQ_43 = [
    -35.9, 9.3, 11.5, -1.3, 2.3, 2.0, 6.9,
    -4.1, -2.7, 5.6, 12.3, -1.6, 6.0, 4.8, 3.7,
    1.1, 1.4, 7.8, 3.4, 2.7, 1.4, 5.8,
]  # fmt: skip


def methods(zeros):
    def gpmf(data):
        return jaxid.ivgpmf(data, 2, zeros, cutoff=2.0)

    return {
        "SRIVC": lambda data: jaxid.srivc(data, 2, zeros),
        "IVSVF": lambda data: jaxid.ivsvf(data, 2, zeros, cutoff=2.0),
        "COE from IVGPMF": lambda data: jaxid.coe(data, init=gpmf(data).model),
        "COE": lambda data: jaxid.coe(data, 2, zeros),
    }


def study(plant, method, runs):
    """The fits, and the seconds that one takes once compiled."""
    x = plant.simulate(U, dt=DT)

    def trial(key):
        return method(Data(U, add_noise(key, x, 20), dt=DT))

    jaxid.monte_carlo(trial, KEY, 1)
    began = time.perf_counter()
    return jaxid.monte_carlo(trial, KEY, runs), (time.perf_counter() - began) / runs


def monte_carlo_table(report, title, plant, zeros, paper):
    runs, studies = report.runs(200), {}
    for name, method in methods(zeros).items():
        studies[name] = study(plant, method, runs)
    srivc = studies["SRIVC"][0]
    summary = jaxid.summarize(srivc, plant)
    noise = 0.1 * plant.simulate(U, dt=DT).std()
    bound = np.sqrt(np.diag(jaxid.cramer_rao(plant, U, dt=DT, noise_std=noise)))
    rows = [["true", *summary.truth], ["Cramér-Rao std", *bound]]
    for name, (fits, _) in studies.items():  # over all runs, as in the paper
        params = np.asarray(fits.params)
        rows += [[f"{name} mean", *params.mean(0)], [f"{name} std", *params.std(0, ddof=1)]]
        rows += [[f"{name} NMSE", *((params / summary.truth - 1) ** 2).mean(0)]]
    rows += [
        [
            "SRIVC bias / its sampling error",
            *(summary.mean - summary.truth) / summary.std * runs**0.5,
        ],
        ["SRIVC std / bound", *summary.std / bound],
        ["SRIVC coverage", *summary.coverage],
    ]
    report.table(title, ["", *summary.names], rows)
    rows = []
    for name, (fits, seconds) in studies.items():
        distance = np.abs(fits.params / srivc.params - 1).max(1)
        counts = [f"{np.sum(good)} of {runs}" for good in (fits.converged, distance < 1e-4)]
        rows.append(
            [name, *counts, float(np.median(distance)), float(fits.steps.mean()), 1e3 * seconds]
        )
    report.table(
        f"{title}: cost",
        ["", "converged", "within 1e-4 of SRIVC", "median distance", "steps", "ms a run"],
        rows,
    )
    report.text(f"The paper: {paper}")
    return {name: fits for name, (fits, _) in studies.items()}


def clouds(report, name, plant, studies, shown):
    axes, w = None, np.geomspace(0.05, 50, 200)
    for method in shown:
        axes = jaxid.plot.cloud(studies[method], plant, w, label=method, ax=axes)
    report.figure(name, axes[0, 0].figure)


def order_table(report, title, table, rows):
    frame = table.to_pandas().query(f"rank <= {rows}")
    columns = ["output", "rank", "poles", "zeros", "yic", "rt2", "steps", "status"]
    report.table(title, columns, frame[columns].values.tolist())


def table_3(report):
    x, draws = S2.simulate(U, dt=DT), report.runs(20, 1)
    records = [Data(U, add_noise(key, x, 20), dt=DT) for key in jax.random.split(KEY, draws)]
    tables = [jaxid.select_order(record, 3, 1) for record in records]
    order_table(report, "Table 3: the orders of S2", tables[0], 15)
    right = sum((table.poles, table.zeros) == (((2, 2),), ((1, 0),)) for table in tables)
    report.text(
        f"The true structure won in {right} of {draws} noise draws. "
        "The paper: YIC -13.71, R²T 0.990."
    )
    report.figure("orders", jaxid.plot.order_table(tables[0])[0].figure)


def winding(report, path):
    estimation, validation = systems.winding(path)
    table = jaxid.select_order(
        estimation, 2, 1, search="stepwise" if report.quick else "exhaustive"
    )
    order_table(report, "Table 4: the orders of the winding plant", table, 5)
    report.text(
        f"The paper's choice: poles {systems.WINDING_POLES}, zeros {systems.WINDING_ZEROS}."
    )
    orders = systems.WINDING_POLES, systems.WINDING_ZEROS
    fit = jaxid.srivc(estimation, *orders)
    backfit = jaxid.srivc(estimation, *orders, update="backfit", covariance="white")
    columns = (
        fit.param_names,
        EQ_43,
        systems.WINDING_REFERENCE,
        *(x.tolist() for x in (fit.params, backfit.stderr, fit.stderr)),
    )
    header = ["", "paper", "SciPy", "jaxid", "standard error, white", "robust"]
    report.table("Eq. 43: the winding plant", header, zip(*columns, strict=True))
    difference = np.abs(fit.params / np.array(systems.WINDING_REFERENCE) - 1).max()
    report.text(
        f"Largest difference from SciPy: {100 * difference:.3f} %. "
        f"Backfitting took {backfit.steps} sweeps "
        f"and differs by {np.abs(backfit.params / fit.params - 1).max():.1e}."
    )
    scores = [
        [start, *jaxid.compare(fit, validation, initial=start).bfr.tolist()]
        for start in ("rest", "estimate")
    ]
    report.table("Cross-validation, BFR", ["initial state", *estimation.output_names], scores)
    report.figure("winding", jaxid.plot.compare(fit, validation)[0].figure)


def distillation(report):
    """The paper's column is not public. This is a simulated plant of its form."""
    plant = TransferMatrix(
        [
            [
                TransferFunction([-2.0], [400, 1], 60),
                TransferFunction([1.5], [9e4, 700, 1], 120),
                TransferFunction([-0.8], [600, 1], 200),
            ],
            [None, TransferFunction([-40.0], [900, 1], 300), None],
        ]
    )
    names = {"input_names": ["reflux", "T40", "feed"], "output_names": ["T12", "residue"]}

    def experiment(key, moved):
        u = jnp.zeros((1800, 3)).at[:, moved].set((0.3, 1.5, 0.5)[moved] * rbs(key, 1800, 60))
        noise = jnp.array([0.05, 3.0]) * jax.random.normal(jax.random.fold_in(key, 1), (1800, 2))
        return Data(u, plant.simulate(u, dt=10.0) + noise, dt=10.0, **names)

    records = [experiment(key, k % 3) for k, key in enumerate(jax.random.split(KEY, 5))]
    fit = jaxid.srivc(
        records[:3], [[1, 2, 1], [None, 1, None]], delay=[[60, 120, 200], [0, 300, 0]]
    )
    truth = jaxid.summarize(jax.tree.map(lambda x: x[None], fit), plant).truth
    columns = fit.param_names, truth, fit.params.tolist(), fit.stderr.tolist()
    report.table(
        "A simulated distillation column",
        ["", "true", "estimate", "standard error"],
        zip(*columns, strict=True),
    )
    report.figure("distillation", jaxid.plot.compare(fit, records[4])[0].figure)


def coloured_noise(report):
    plant, u = S1[0, 0], U[:, 1]
    x = plant.simulate(u, dt=DT)

    def trial(key, method):
        return method(Data(u, add_noise(key, x, 10, colour=([1, 0.5], [1, -0.95])), dt=DT), 2, 1)

    sweep = jaxid.monte_carlo(
        trial, KEY, report.runs(200), grid={"method": [jaxid.srivc, jaxid.rivc]}
    )
    columns = ["method", "parameter", "mean", "std", "stderr", "coverage", "failures"]
    report.table(
        "Eq. 25: noise (1 + 0.5 q⁻¹) / (1 - 0.95 q⁻¹) at 10 dB",
        columns,
        jaxid.summarize(sweep, plant)[columns].values.tolist(),
    )
    noise = sweep["rivc"].noise
    report.text(
        f"RIVC's mean noise model: c₁ {noise.num[:, 1].mean():.4f}, "
        f"d₁ {noise.den[:, 1].mean():.4f}."
    )


def main(argv=None):
    report = Report("garnier2007", __doc__, argv)
    studies = monte_carlo_table(
        report, "Table 1: S1", S1, (1, 1), "SRIVC and COE agree, and IVSVF fails."
    )
    clouds(report, "s1", S1, studies, ["IVSVF", "SRIVC"])
    studies = monte_carlo_table(
        report, "Table 2: S2", S2, (1, 0), "SRIVC succeeds, and COE from IVGPMF does not."
    )
    clouds(report, "s2", S2, studies, ["COE from IVGPMF", "SRIVC"])
    table_3(report)
    coloured_noise(report)
    if path := report.measured("contsid_winding.mat"):
        winding(report, path)
    distillation(report)


if __name__ == "__main__":
    main()

"""Finding the terms of nonlinear equations, beside PySINDy where that is installed"""

import importlib.util
import itertools
import time
import warnings

import numpy as np

import jaxid
from experiments import discovery_suite as suite
from experiments.reporting import Report

FIRST_SEED = 200  # The method was developed on lower seeds.
# No choice in the method was made with these in view.
UNSEEN = {
    "Chen": (
        [{"y1": -35, "y2": 35}, {"y1": -7, "y2": 28, "y1*y3": -1}, {"y3": -3, "y1*y2": 1}],
        *(1, [-10, 0, 37], 0.003, 3000),
    ),
    "Sel'kov's glycolysis": (
        [{"y1": -1, "y2": 0.08, "y1^2*y2": 1}, {"1": 0.6, "y2": -0.08, "y1^2*y2": -1}],
        *(1, [1, 1], 0.05, 1000),
    ),
    "Rayleigh": ([{"y1": -1, "y1'": 1, "y1'^3": -1 / 3}], 2, [0.2, 0], 0.03, 1500),
    "Helmholtz": ([{"y1": -4, "y1'": -0.4, "y1^2": 0.5, "u1": 1}], 2, [0, 0], 0.08, 1500),
    "a driven reactor": (
        [{"1": 2, "y1": -1, "y1^2": -0.3, "u1": 0.3}, {"y2": -0.5, "y1^2": 0.3}],
        *(1, [0.2, 0], 0.08, 1000),
    ),
}


def discovered(case):
    began = time.perf_counter()
    fit = jaxid.discover(jaxid.Data(case.u, case.y, dt=case.dt), order=case.order)
    return fit, time.perf_counter() - began


def covered(case, fit):
    """For each coefficient, whether its 95 % interval holds the truth. Empty for wrong terms."""
    found = [{"*".join(sorted(term.split("*"))): x for term, x in e.items()} for e in fit.equations]
    true = [{"*".join(sorted(term.split("*"))): x for term, x in e.items()} for e in case.equations]
    if [e.keys() for e in found] != [e.keys() for e in true]:
        return []
    right = np.array([own[term] for own, e in zip(true, found, strict=True) for term in e])
    return list(abs(np.asarray(fit.params) - right) < 1.96 * np.asarray(fit.stderr))


def pysindy_solves(case):
    """Whether its weak form does, under the best of 14 settings. It takes no equation of second
    order."""
    import pysindy as ps

    t, names = case.dt * np.arange(len(case.y)), [f"y{k + 1}" for k in range(case.y.shape[1])]
    for width, threshold in itertools.product((20, 60), (0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 0.8)):
        np.random.seed(0)
        library = ps.WeakPDELibrary(
            ps.PolynomialLibrary(3), spatiotemporal_grid=t, K=300, H_xt=t[-1] / width
        )
        model = ps.SINDy(ps.STLSQ(threshold), library).fit(case.y, t=t, feature_names=names)
        terms = [name.replace(" ", "*") for name in model.get_feature_names()]
        rows = (zip(terms, row, strict=True) for row in model.coefficients())
        if suite.solved(case, [{term: x for term, x in row if x} for row in rows]):
            return True
    return False


def table(report, title, systems, seeds):
    rows, has_peer = [], importlib.util.find_spec("pysindy") is not None
    for noise in suite.NOISES:
        solved, silent, cover, seconds, peer = [], 0, [], [], []
        for name, seed in itertools.product(systems, seeds):
            case = suite.make(name, noise, seed, systems)
            fit, first = discovered(case)
            seconds.append(discovered(case)[1] if first > 5 else first)  # without compilation
            solved.append(suite.solved(case, fit.equations))
            silent += not solved[-1] and not fit.warnings and bool(fit.converged)
            cover += covered(case, fit)
            if not solved[-1]:
                print(name, noise, seed, list(fit.warnings), fit.model, sep="; ", flush=True)
            if has_peer and case.order == 1 and case.u is None:
                peer.append((solved[-1], pysindy_solves(case)))
        ours, theirs = np.sum(peer, 0) if peer else ("", "")
        rows.append(
            [
                f"{100 * noise:g} %",
                f"{sum(solved)} of {len(solved)}",
                silent,
                100 * float(np.mean(cover)),
                float(np.median(seconds)),
                max(seconds),
                f"{ours} and {theirs} of {len(peer)}" if peer else "not installed",
            ]
        )
    header = ["noise", "solved", "wrong in silence", "intervals cover, %", "median s", "longest s"]
    report.table(title, [*header, "first order, no input: discover and PySINDy"], rows)


def growth(report):
    *equations, length = suite.SYSTEMS["Duffing"]
    rows = []
    for factor in (1, 10, 100)[: report.runs(3, 1)]:
        case = suite.make("long", 0.1, FIRST_SEED, {"long": (*equations, factor * length)})
        fit, seconds = [discovered(case) for _ in range(2)][1]
        rows.append([len(case.y), seconds, suite.solved(case, fit.equations)])
    report.table("Duffing's equation at 10 % noise", ["samples", "seconds", "solved"], rows)


def main(argv=None):
    report = Report("discovery", __doc__, argv)
    warnings.simplefilter("ignore")
    seeds = range(FIRST_SEED, FIRST_SEED + report.runs(5, 1))
    few = {"predator and prey": suite.SYSTEMS["predator and prey"]}
    table(report, "The suite", few if report.quick else suite.SYSTEMS, seeds)
    if not report.quick:
        table(report, "Other systems", UNSEEN, seeds)
        growth(report)


if __name__ == "__main__":
    main()

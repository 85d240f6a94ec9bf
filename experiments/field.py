"""Records with the flaws of real tests and real loggers"""

import time
import warnings

import numpy as np

import jaxid
from experiments import field_suite
from experiments.reporting import Report

FIRST_SEED = 1000  # the rules were developed on lower seeds
# The warnings that each flaw makes true. Any record may leave a gain uncertain.
TRUE_WARNINGS = {
    "hum": "periodic",
    "daily cycle": "periodic",
    "coloured": "drift",
    "clipped sensor": "clipped",
    "slow analyser": "stale_samples",
    "frozen sensor": "stale_samples",
}


def outcome(traits, seed):
    """One for the record, and whether it is solved, wrong in silence, or right but falsely warned
    of. The seconds come last."""
    case, began = field_suite.make(traits, seed), time.perf_counter()
    fit = jaxid.identify(jaxid.Data(case.u, case.y, dt=case.dt))
    seconds, channels = (
        time.perf_counter() - began,
        [fit.model[0, j] for j in range(case.u.shape[1])],
    )
    plants = [tuple(map(np.asarray, (g.num, g.den, g.delay))) for g in channels]
    solved = field_suite.judge(case, plants).solved
    false = set(fit.warnings) - {"uncertain_gain", *map(TRUE_WARNINGS.get, traits)}
    if not solved or false or not fit.converged:
        print(
            seed,
            traits,
            "solved" if solved else "wrong",
            list(fit.warnings),
            fit.status.name,
            flush=True,
        )
    silent = not solved and not fit.warnings and bool(fit.converged)
    return [1, solved, silent, solved and (bool(false) or not fit.converged), seconds]


def main(argv=None):
    report = Report("field", __doc__, argv)
    warnings.simplefilter("ignore", jaxid.FitWarning)
    seeds = range(FIRST_SEED, FIRST_SEED + report.runs(5, 1))
    traits = field_suite.traits()[: report.runs(None, 1)]
    found = {trait: [outcome((trait,), seed) for seed in seeds] for trait in traits}
    found["any one flaw"] = [row for rows in found.values() for row in rows]
    seeds = range(FIRST_SEED, FIRST_SEED + report.runs(60, 0))
    found["three flaws"] = [outcome(field_suite.mixed(seed), seed) for seed in seeds]
    rows = [
        [name, *np.sum(own, 0)[:-1].astype(int), np.median(own, 0)[-1]]
        for name, own in found.items()
        if own
    ]
    header = [
        "",
        "records",
        "solved",
        "wrong without a warning",
        "right under a false one",
        "median s",
    ]
    report.table("identify on the field suite", header, rows)


if __name__ == "__main__":
    main()

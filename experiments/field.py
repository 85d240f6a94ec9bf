"""Records with the flaws of real tests and real loggers"""

import time
import warnings
from typing import NamedTuple

import numpy as np

import jaxid
from experiments import field_suite
from experiments.reporting import Report
from jaxid.selection.diagnoses import ORDER

FIRST_SEED = 4000  # the rules were developed on lower seeds
# The warnings that each flaw makes true. Any record may leave a gain uncertain.
TRUE_WARNINGS = {
    "hum": "periodic",
    "daily cycle": "periodic",
    "coloured": "drift",
    "clipped sensor": "clipped",
    "slow analyser": "stale_samples",
    "frozen sensor": "stale_samples",
    "error codes": "clipped",
    "dead band": "stale_samples",
    "sawtooth": "periodic",
    "warm up": "drift",
    "noisy input": "noisy_input",
}


class Outcome(NamedTuple):
    solved: bool
    converged: bool
    warnings: set
    true_warnings: set
    seconds: float

    @property
    def is_silently_wrong(self):
        return not self.solved and not self.warnings and self.converged

    @property
    def is_falsely_warned_of(self):
        false = self.warnings - self.true_warnings - {"uncertain_gain"}
        return self.solved and (bool(false) or not self.converged)


def outcome(case, seed):
    began = time.perf_counter()
    fit = jaxid.identify(jaxid.Data(case.u, case.y, dt=case.dt))
    seconds = time.perf_counter() - began
    channels = [fit.model[0, j] for j in range(case.u.shape[1])]
    plants = [tuple(map(np.asarray, (g.num, g.den, g.delay))) for g in channels]
    true = {TRUE_WARNINGS[trait] for trait in case.traits if trait in TRUE_WARNINGS}
    solved = field_suite.judge(case, plants).solved
    found = Outcome(solved, bool(fit.converged), set(fit.warnings), true, seconds)
    if not solved or found.is_falsely_warned_of:
        print(
            seed,
            case.traits,
            "solved" if solved else "wrong",
            *fit.warnings,
            fit.status.name,
            flush=True,
        )
    return found


def table(report, title, found):
    rows = [
        [
            name,
            len(own),
            sum(each.solved for each in own),
            sum(each.is_silently_wrong for each in own),
            sum(each.is_falsely_warned_of for each in own),
            np.median([each.seconds for each in own]),
        ]
        for name, own in found.items()
        if own
    ]
    header = ["records", "solved", "wrong without a warning", "right under a false one", "median s"]
    report.table(title, ["", *header], rows)


def main(argv=None):
    report = Report("field", __doc__, argv)
    warnings.simplefilter("ignore", jaxid.FitWarning)
    warnings.simplefilter("error", RuntimeWarning)  # None of NumPy's may reach a user.
    seeds = range(FIRST_SEED, FIRST_SEED + report.runs(5, 1))
    found = {
        trait: [outcome(field_suite.make((trait,), seed), seed) for seed in seeds]
        for trait in field_suite.traits()[: report.runs(None, 1)]
    }
    single = [each for own in found.values() for each in own]
    seeds = range(FIRST_SEED, FIRST_SEED + report.runs(60, 0))
    mixed = [outcome(field_suite.make(field_suite.mixed(seed), seed), seed) for seed in seeds]
    table(
        report,
        "identify on the field suite",
        found | {"any one flaw": single, "three flaws": mixed},
    )

    rows = []
    for kind in ORDER:
        due, undue = (
            [kind in x.warnings for x in single + mixed if (kind in x.true_warnings) == is_due]
            for is_due in (True, False)
        )
        rows.append([kind, f"{sum(due)} of {len(due)}", f"{sum(undue)} of {len(undue)}"])
    report.table("Its warnings", ["", "given where due", "given elsewhere"], rows)


if __name__ == "__main__":
    main()

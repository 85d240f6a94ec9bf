"""Five flaws that are in no suite, and that no rule of `identify` was made for"""

import warnings

import numpy as np

import jaxid
from experiments import field, field_suite
from experiments.reporting import Report

# Each takes the output in units of the response's standard deviation, where the noise is 0.07.


def error_codes(y, rng):
    """The logger writes a sentinel for one to three samples, twenty times."""
    for start in rng.integers(len(y), size=20):
        y[start : start + rng.integers(1, 4)] = -999
    return y


def dead_band(y, rng):
    """A historian stores a value only once it has moved by three times the noise."""
    for k in range(1, len(y)):
        y[k] = y[k] if abs(y[k] - y[k - 1]) > 0.21 else y[k - 1]
    return y


def sawtooth(y, rng):
    """A neighbouring thermostat cycles, and not quite regularly."""
    phase = np.cumsum(1 + 0.5 * rng.standard_normal(len(y))) / rng.uniform(40, 120)
    return y + phase % 1


def noisy_spell(y, rng):
    """For a fifth of the record the noise is ten times as large."""
    spell = np.arange(len(y) // 5) + rng.integers(len(y) - len(y) // 5)
    y[spell] += 0.7 * rng.standard_normal(len(spell))
    return y


def warm_up(y, rng):
    """The sensor's zero settles over the first third of the record."""
    return y + 2 * np.exp(-np.arange(len(y)) / (len(y) * rng.uniform(0.05, 0.15)))


def outcome(flaw, seed):
    case = field_suite.make((), seed)
    unit, case.traits = case.y.std() / case.clean.std(), (field_suite.name(flaw),)
    case.y = unit * flaw(case.y / unit, np.random.default_rng(seed))
    return field.outcome(case, seed)


def main(argv=None):
    report = Report("further_flaws", __doc__, argv)
    warnings.simplefilter("ignore", jaxid.FitWarning)
    seeds = range(field.FIRST_SEED, field.FIRST_SEED + report.runs(5, 1))
    found = {
        field_suite.name(flaw): [outcome(flaw, seed) for seed in seeds]
        for flaw in (error_codes, dead_band, sawtooth, noisy_spell, warm_up)
    }
    field.table(report, "identify on further flaws", found)


if __name__ == "__main__":
    main()

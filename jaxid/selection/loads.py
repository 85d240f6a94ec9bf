"""The search for unmeasured steps."""

import itertools
from collections.abc import Iterable

import numpy as np

from jaxid.estimation.transfer.disturbance import LoadStep
from jaxid.selection import evidence, moves
from jaxid.selection.explorer import Start
from jaxid.selection.moves import Move
from jaxid.selection.trials import WORTH_A_TRY, Trials

_MOST_LOADS = 4
_LOAD_MARGIN = 30  # rows before a load's likeliest time, from which its delay counts
_LASTING = 0.3  # of the simulation errors, that a load must explain
_RIVAL = 10  # times the price of a parameter


def find_loads(trials: Trials) -> bool:
    """An integrator can pass a step off as a ramp, so a close rival without one is tried too."""
    if _add_loads(trials):
        return True
    best, margin = trials.move, _RIVAL * np.log(trials.samples())
    rival = next((c for c in trials.ranked() if not c.integrates), best[0])
    if rival == best[0] or trials.score(rival) > trials.score(best[0]) + margin:
        return False
    trials.current = rival
    if not _add_loads(trials):
        trials.current = best[0]
        return False
    return not trials.take([best])


def _add_loads(trials: Trials) -> bool:
    found = False
    while (
        len(trials.current.loads) < _MOST_LOADS and trials.current.stable and trials.outcome.start
    ):
        if not trials.take(_with_a_load(trials, trials.outcome.start)):
            break
        found = True
    return found


def _with_a_load(trials: Trials, start: Start) -> Iterable[Move]:
    """A step is sought in the prediction errors, and in the simulation errors too: a noise
    model that drifts has already taken up most of it."""
    first, options = next(j for j, c in enumerate(trials.current.channels) if c), []
    white, noise = (np.ones(1), np.ones(1)), moves.noise_filter(start.angles)
    for e, through in itertools.product(range(len(trials.records)), (True, False)):
        rows = np.s_[e, : len(trials.records[e])]
        poles = start.poles[first] if through else np.zeros(0)
        response = evidence.step_response(poles * trials.step, len(trials.records[e]))
        errors = np.where(np.isnan(trials.y[rows]), np.nan, trials.outcome.errors[rows])
        row, share = evidence.likeliest_step(errors, response, noise)
        residuals = trials.y[rows] - trials.outcome.simulated[rows]
        other, plain = evidence.likeliest_step(residuals, response, white)
        count = np.isfinite(errors).sum()
        if plain < _LASTING:  # one large innovation is no load
            continue
        if -count * np.log1p(-min(share, 0.999)) > WORTH_A_TRY * np.log(count):
            options.append((share, LoadStep(e, max(row - _LOAD_MARGIN, 1), through), row, poles))
        elif any(trials.current.noise) and plain > max(0.5, evidence.drift(residuals)[1]):
            options.append(
                (share, LoadStep(e, max(other - _LOAD_MARGIN, 1), through), other, poles)
            )
    for _, load, row, poles in sorted(options, key=lambda option: -option[0])[:2]:
        used = len(trials.current.channels) + len(trials.current.loads)
        delays = np.append(start.delays[:used], (row - load.row) * trials.step)
        begun = Start((*start.poles[:used], poles), delays, start.angles)
        for orders in {trials.current.noise, (0, 0)}:
            yield trials.current._replace(loads=(*trials.current.loads, load), noise=orders), begun

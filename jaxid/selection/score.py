"""The one criterion by which `identify` compares the candidates of an output."""

import numpy as np

from jaxid.fit.status import Severity
from jaxid.selection.evidence import GROWTH
from jaxid.selection.explorer import Outcome
from jaxid.selection.moves import Candidate

_ROUNDING = 1e-11  # of the output's variance: below this, errors are arithmetic and not evidence
_UNEVEN, _FEWEST = 1.5, 30  # below this, unevenness may be chance; and the least effective samples
ROUGH = 500  # samples, at which a parameter costs about 1 % of the errors' variance
# Surcharges, in parameters, on candidates that are less physical than others which fit alike.
_FAILED, _FEEDTHROUGH, _LOAD, _UNSTABLE = 4, 2, 2, 10
_SLOW = 0.1  # in the logarithm of the errors' variance
_CYCLES = 2  # in the record, below which a mode is slow
_CANCELLED = 0.5  # of a pole's size, from the nearest zero


def score(
    candidate: Candidate, outcome: Outcome, samples: float, duration: float, price: float = 1.0
) -> float:
    """Schwarz's criterion on the prediction errors. Lower is better.

    So many `samples` count, and `price` scales what a parameter costs.
    """
    if outcome.start is None or np.isnan(outcome.log_variance):
        return np.inf
    growth = max(pole.real for poles in outcome.start.poles for pole in [0, *poles]) * duration
    if not candidate.stable and growth < GROWTH:
        return np.inf
    misfit = max(outcome.log_variance, np.log(_ROUNDING * outcome.output_variance))
    size = outcome.parameters + (outcome.severity == Severity.max_steps)
    size += _FAILED * (outcome.severity > Severity.max_steps)
    size += _FEEDTHROUGH * sum(c.zeros == c.poles > 0 for c in candidate.channels if c)
    size += _LOAD * len(candidate.loads) + _UNSTABLE * (not candidate.stable)
    slow = holds_a_disturbance(outcome, duration)
    surcharge = slow * max(samples * _SLOW, _FAILED * np.log(samples))
    return float(samples * misfit + price * np.log(samples) * size + surcharge)


def plain_score(outcome: Outcome, samples: float) -> float:
    """The same without surcharges."""
    plain = samples * outcome.log_variance + np.log(samples) * outcome.parameters
    return float(plain) if outcome.usable and not np.isnan(plain) else np.inf


def effective_samples(judge: Outcome, coloured: bool = False) -> float:
    """Errors that are largest where the model is most active, as on a nonlinear plant, count as
    fewer samples, and so do those that are left `coloured` on purpose. If a noise model cannot
    whiten them, the likelihood is only roughly right, and small gains in it prove nothing."""
    unevenness = judge.unevenness if judge.unevenness > _UNEVEN else 1
    samples = judge.count / unevenness / (judge.correlation_time if coloured else 1)
    if any(judge.noise) and judge.correlation_time > 1:
        samples = min(samples, ROUGH)
    return max(samples, min(judge.count, _FEWEST))


def holds_a_disturbance(outcome: Outcome, duration: float) -> bool:
    start, free = outcome.start, outcome.structure.initial == "estimate"
    return start is not None and any(
        _is_disturbance(pole * duration, zeros * duration, free)
        for poles, zeros in zip(start.poles, start.zeros, strict=True)
        for pole in poles
    )


def _is_disturbance(pole: complex, zeros: np.ndarray, free: bool) -> bool:
    """In radians a record. A slow mode that does not decay cannot be told from a drift or an
    integrator, nor a fast one with a `free` initial state from a hum. A slow one that a zero
    cancels has little to do with the input."""
    lasting = pole != 0 and abs(pole.real) < 1
    slow = 2 * np.pi * _CYCLES
    cancelled = ((np.abs(zeros) < slow) | (np.abs(zeros - pole) < _CANCELLED * abs(pole))).any()
    return bool(lasting or cancelled if abs(pole) < slow else lasting and free)

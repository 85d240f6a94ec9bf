"""Noise that a grey box has no place for: that which its sensors share, and a drift of its outputs.

It would take either for process noise, and change the plant's speed to let that through.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxid.data.record import Data
from jaxid.fit.result import Fit
from jaxid.fit.status import Severity, status_of
from jaxid.methods.pem.likelihood import COLOURED
from jaxid.models.state_noise import StateNoise
from jaxid.numerics.trees import choose, on_host, replace

_SIGNIFICANT = 5.0  # standard errors. Neighbouring second differences correlate, so 3 would be lax.
_FIRST_MEMORY = 30  # samples, over which a drift first decays and gathers a sensor's variance
_SHARED = "The sensors share their noise, so fit.noise_correlation was estimated too."
_DRIFTS = "The outputs drift, so fit.drift_noise and fit.noise_decay were estimated too."


def with_further_noise(
    fit: Fit, records: Sequence[Data], under: Callable[[StateNoise], Fit], may_drift: bool
) -> Fit:
    """Returns the fit with each further noise that lowers its BIC. `under` refits with a given
    noise model. A traced fit cannot gain a drift, so its status says if it needs one."""
    may_drift &= "drift_noise" not in fit.details
    if not fit._is_known():
        fails = may_drift & fit.details[COLOURED] & fit.converged
        failure = status_of(int(Severity.coloured_innovations))
        return replace(fit, status=choose(fails, failure, fit.status))

    def better(fit: Fit, note: str, **terms: Any) -> Fit:
        noise = StateNoise.of(on_host(fit.details))._replace(**terms)
        other = under(jax.device_put(noise))
        if not (np.asarray(other.converged) and float(other.bic) < float(fit.bic)):
            return fit
        return replace(other, notes=tuple(dict.fromkeys([*fit.notes, *other.notes, note])))

    outputs, memory = len(fit.rt2), _FIRST_MEMORY * float(records[0]._clock.step)
    if "noise_correlation" not in fit.details and _jitter_together(records):
        fit = better(fit, _SHARED, correlation=np.zeros(outputs * (outputs - 1) // 2))
    if may_drift and np.asarray(fit.details[COLOURED]):
        drift = np.asarray(fit.measurement_noise) ** 2 / memory
        fit = better(fit, _DRIFTS, drift=drift, decay=np.full(outputs, 1 / memory))
    return fit


def warned_of_colour(fit: Fit) -> Fit:
    details = dict(fit.details)
    is_coloured = details.pop(COLOURED, False)
    text = (
        "The innovations are coloured, so the estimates may be off by several standard errors. "
        "Look for a state or a term that the model lacks."
    )
    warns = fit._is_known() and bool(is_coloured)
    return replace(
        fit, details=details, _warnings=fit._warnings + (("coloured_innovations", text),) * warns
    )


def _jitter_together(records: Sequence[Data]) -> bool:
    """Second differences hold mostly noise. Their signs alone are not swayed by a few steps."""
    signs = np.nan_to_num(np.sign(np.vstack([np.diff(np.asarray(r.y), 2, 0) for r in records])))
    agreement, pairs = signs.T @ signs, abs(signs).T @ abs(signs)
    return bool(np.tril(agreement**2 > _SIGNIFICANT**2 * pairs, -1).any())

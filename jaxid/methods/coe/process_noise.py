"""The warning that a grey box's errors look like process noise.

Noise that enters the states leaves simulation errors that wander as the plant's own response does.
Even robust standard errors are then too small, since the fit has absorbed the slowest part.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxid.estimation.residual import Linearisation, Residual
from jaxid.fit.result import Fit
from jaxid.numerics.trees import batched, replace
from jaxid.numerics.whiteness import autocorrelation, is_coloured

KEY = "wandering"  # in the details that `conclude` gives, until `with_warning` takes it out
_SMOOTH = 0.5  # Neighbouring errors correlate this much if half their variance is not the sensor's.
_EXACT = 1e-8  # of an output's variance: smaller errors are the solver's, which are smooth too


def errors_wander(at: Linearisation, residual: Residual) -> Bool[Array, ""]:
    r = batched(autocorrelation, at.errors, residual.observed)
    are_noise = residual.unexplained(at.simulated) > _EXACT
    return jnp.any(is_coloured(r, residual.count) & (r[:, 1] > _SMOOTH) & are_noise)


def with_warning(fit: Fit) -> Fit:
    """Under a trace a fit has no warnings."""
    details, warnings = dict(fit.details), fit._warnings
    wandering = details.pop(KEY, False)
    if fit._is_known() and wandering:
        text = (
            "The errors wander, as if a disturbance entered the states or the model lacked a term. "
            "The estimates may then be off by many standard errors. Use pem(data, init=fit), "
            "which allows for process noise."
        )
        warnings = (*warnings, ("process_noise", text))
    return replace(fit, details=details, _warnings=warnings)

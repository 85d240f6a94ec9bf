"""The warnings of a grey box: a local minimum, a poor fit, and errors that look like process noise.

Noise that enters the states leaves simulation errors that wander as the plant's own response does.
Even robust standard errors are then too small, since the fit has absorbed the slowest part.
"""

from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxid.estimation.residual import Linearisation, Residual
from jaxid.fit.result import Fit
from jaxid.fit.status import POOR_RT2
from jaxid.numerics.trees import batched, replace
from jaxid.numerics.whiteness import autocorrelation, is_coloured

WANDERING = "wandering"  # in the details that `conclude` gives, until `diagnosed` takes it out
MISFIT = "misfit"  # likewise: each output's squared errors over sigma², and their number
_BY_CHANCE = 1e-4  # Errors contradict sigma if their size is less likely than this,
_MATTERS = 1.25  # and differs from it by more than this factor.
_SMOOTH = 0.5  # Neighbouring errors correlate this much if half their variance is not the sensor's.
EXACT = 1e-8  # of an output's variance: smaller errors are the solver's, which are smooth too


def errors_wander(at: Linearisation, residual: Residual) -> Bool[Array, ""]:
    r = batched(autocorrelation, at.errors, residual.observed)
    are_noise = residual.unexplained(at.simulated) > EXACT
    return jnp.any(is_coloured(r, residual.count) & (r[:, 1] > _SMOOTH) & are_noise)


def diagnosed(fit: Fit) -> Fit:
    """Under a trace a fit has no warnings."""
    details = dict(fit.details)
    wandering, misfit = details.pop(WANDERING, None), details.pop(MISFIT, None)
    found = (*_warnings(fit, wandering), *_on_sigma(fit, misfit)) if fit._is_known() else ()
    return replace(fit, details=details, _warnings=fit._warnings + found)


def _on_sigma(fit: Fit, misfit: Array | None) -> Iterator[tuple[str, str]]:
    """The text holds no numbers, so that the fits of a study's runs keep one structure."""
    if misfit is None:
        return
    from scipy import special

    squares, counts = np.asarray(misfit, float)
    freedom = np.maximum(counts - len(fit.params), 0)  # One output may determine every parameter.
    larger = (special.chdtrc(counts, squares) < _BY_CHANCE) & (squares > _MATTERS**2 * counts)
    smaller = (special.chdtr(freedom, squares) < _BY_CHANCE) & (_MATTERS**2 * squares < freedom)
    found = [
        f"The errors of {name} are {'larger' if is_larger else 'smaller'} than its sigma allows."
        for name, is_larger, is_smaller in zip(fit.output_names, larger, smaller, strict=True)
        if is_larger or (is_smaller and np.nanmax(1 - np.asarray(fit.rt2), initial=0) > EXACT)
    ]
    if found:
        remedy = "The standard errors rest on sigma. Correct it, leave it out, or mend the model."
        yield "wrong_sigma", " ".join([*found, remedy])


def _warnings(fit: Fit, wandering: Array | None) -> Iterator[tuple[str, str]]:
    """`wandering` is None unless the fit is that of a grey box by `coe`."""
    starts, each = len(fit.details.get("starts", [0])), np.asarray(fit.rt2)
    rt2 = np.ma.masked_invalid(each).mean()  # An output with a single sample has none.
    is_poor = wandering is not None and bool(rt2 < POOR_RT2)
    explains = f"The model explains little of the outputs: R²T is {rt2:.2f}." if is_poor else ""
    if starts > 1 and int(fit.agreeing_starts) == 1:
        found = f"Only one of the {starts} starts reached this optimum, so a better one may exist."
        yield "local_minimum", f"{found} Give more starts, or narrower bounds."
    elif is_poor and starts == 1:
        yield "local_minimum", f"{explains} This may be a local minimum: try starts=50."
    if is_poor and starts > 1:
        yield "poor_fit", f"{explains} Look for a term that it lacks, or widen the bounds."
    if wandering:
        text = (
            "The errors wander, as if a disturbance entered the states or the model lacked a term. "
            "The estimates may then be off by many standard errors. Use pem(data, init=fit), "
            "which allows for process noise."
        )
        yield "process_noise", text

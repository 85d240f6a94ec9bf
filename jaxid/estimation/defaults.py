"""Settling from the data what the caller of a linear fit left unsaid."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxid._checks import DataError
from jaxid.data.record import Data
from jaxid.data.screen import measurements_of
from jaxid.estimation.transfer.request import Form
from jaxid.fit.result import Fit
from jaxid.numerics.trees import is_traced, replace

_WORDS = {"offset": "an offset", "initial": "the initial state"}
_ESTIMATED: dict[str, Any] = {"offset": True, "initial": "estimate"}


def with_defaults_settled(
    fit_to: Callable[[Sequence[Data], Form], Fit],
    records: Sequence[Data],
    form: Form,
    has_noise_model: bool = False,
) -> Fit:
    """Returns `fit_to(records, form)` on the samples that are measurements.

    If the record did not begin at rest, it is fitted again with the terms that `form` leaves open.
    Under a trace neither can be decided, and the fit's status then says what to state.
    """
    terms = tuple(name for name in _ESTIMATED if getattr(form, name) is None)
    noise = ("colour",) + ("loop",) * (records[0].reference is None)
    noise = () if has_noise_model else noise
    if is_traced(records):
        return fit_to(records, form._replace(unsaid=(*terms, *noise, "samples")))
    records, warnings = measurements_of(records)
    fit = fit_to(records, form._replace(unsaid=terms + noise))
    if not is_traced(fit) and np.asarray(fit.status == "not_at_rest"):
        fit = _with_more_terms(fit_to, records, form._replace(unsaid=noise), terms) or fit
    return replace(fit, _warnings=warnings + fit._warnings)


def _with_more_terms(
    fit_to: Callable, records: Sequence[Data], form: Form, terms: tuple[str, ...]
) -> Fit | None:
    """All `terms` come first. A step in the first row cannot be told from the initial state, so
    each is then tried alone."""
    fits = []
    for added in dict.fromkeys([terms, *((name,) for name in terms)]):
        try:
            fit = fit_to(records, form._replace(**{name: _ESTIMATED[name] for name in added}))
        except DataError:  # The record is too short for these terms, or an option excludes them.
            continue
        note = (
            "The record does not begin at rest about zero, so the fit includes "
            f"{' and '.join(_WORDS[name] for name in added)}."
        )
        fits.append(replace(fit, notes=(*fit.notes, note)))
        if fit.status.name in ("converged", "feedback"):
            return fits[-1]
    return fits[0] if fits else None

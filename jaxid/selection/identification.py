"""`identify`: from a record to a model, with every choice made and explained."""

import itertools
import operator
from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike

from jaxid import _checks as checks
from jaxid._checks import DataError
from jaxid._runtime.progress import progress_bar
from jaxid._runtime.threads import Workers, side_by_side
from jaxid.analysis.validation import compare
from jaxid.data.frequency import FrequencyData
from jaxid.data.record import Data, experiments_of
from jaxid.estimation.finish import hand_over, unknown_cov
from jaxid.estimation.options import check_samples
from jaxid.estimation.transfer.structure import read_max_delay, table
from jaxid.fit.result import Fit, quietly, warn_if_failed
from jaxid.fit.status import Severity, status_of
from jaxid.models.transfer import from_table
from jaxid.numerics.trees import replace
from jaxid.selection import explanation, held_back
from jaxid.selection.conclusion import Winner, final_fit, setup_of
from jaxid.selection.diagnoses import diagnosed, idle_inputs
from jaxid.selection.frequency import identify_response
from jaxid.selection.moves import Conditions
from jaxid.selection.record import searched_part, signals_of
from jaxid.selection.search import Search, run

_MOST_POLES = 12
_ATTEMPTS = 3  # at a final fit that converges


def identify(
    data: Data | Sequence[Data] | FrequencyData,
    *,
    max_poles: int | None = None,
    max_delay: ArrayLike | None = None,
    progress: bool | None = None,
) -> Fit:
    """Choose a plant together with its disturbance, fit it, and say what speaks against it.

    It chooses the orders, delays, integrators and unstable poles; the noise model and any load
    steps; and the offset, initial state, hold and outliers. `fit.notes` says what it chose, and
    `fit.warnings` what to beware of.

    Args:
        data: One experiment, or a list of them on one plant. A `reference` is used if given. For
            a `FrequencyData` it chooses each channel's structure by BIC, with up to 20 poles.
        max_poles: The most poles in a channel. By default the limit rises from 4 to 12, for as
            long as the evidence is overwhelming.
        max_delay: As in `srivc`.
        progress: Whether to show progress; by default in a terminal or a notebook.
    """
    checks.require_known(data, "identify chooses array shapes, so it cannot run under jit or vmap.")
    if max_poles is not None:
        max_poles = checks.whole_number("max_poles", max_poles, 1, checks.MAX_POLES)
    if isinstance(data, FrequencyData):
        limits = (
            max_delay if max_delay is None else table("max_delay", max_delay, data, lambda x: x)
        )
        return identify_response(data, max_poles or checks.MAX_POLES, limits, progress)
    records = experiments_of(data)
    (u, y), inputs = signals_of(records), records[0].input_names
    check_samples(records, 2 * (3 * len(inputs) + 1))
    for i, name in enumerate(records[0].output_names):
        if np.nanmin(y[..., i]) == np.nanmax(y[..., i]):
            raise DataError(f"Output {name!r} never changes, so there is nothing to identify.")
    active = _active_inputs(u, inputs)
    most = max_poles or _MOST_POLES
    longest = read_max_delay(max_delay, records)
    parts, firsts, strides = zip(
        *(searched_part(record, len(records)) for record in records), strict=True
    )
    allowed = _possible_conditions(signals_of(parts)[0][..., active], [r.hold for r in records])
    allowed = [c for c in allowed if c.initial == "estimate" or not any(firsts)] or allowed

    with progress_bar(None, "Identifying", "fit", progress) as bar, quietly():
        workers = Workers(bar)
        searches = [
            Search(parts, i, active, allowed, (most, longest), workers) for i in range(y.shape[2])
        ]
        run(searches, allowed)
        scores = side_by_side(held_back.validated, searches)
        bar.set_description_str("Fitting the whole record")
        hold = searches[0].current.conditions.hold
        hold = None if {record.hold for record in records} == {hold} else hold
        cleaned = _cleaned(records, searches, hold, firsts, strides)
        for _ in range(_ATTEMPTS):
            winners = [_in_the_record(search, firsts, strides) for search in searches]
            jobs = (
                partial(final_fit, cleaned, winners, longest),
                partial(_rehearse, cleaned, winners),
            )
            fit, residuals, failed = side_by_side(operator.call, jobs)[0]
            fit = hand_over(fit, records, setup_of([candidate for candidate, _ in winners]))
            if fit.converged or Severity[fit.status.name] >= Severity.unexciting_input:
                break
            blamed = list(itertools.compress(searches, failed)) or searches
            short = Severity[fit.status.name] <= Severity.stalled
            if not any([search.step_down(stopped_short=short) for search in blamed]):  # noqa: C419
                break

    if _dependent(u[..., active]):
        unknown = unknown_cov(fit.params)
        fit = replace(fit, status=status_of(int(Severity.dependent_inputs)), cov=unknown)
    notes = explanation.notes(searches, records, hold, firsts, strides)
    details = fit.details | (
        {"held_back_bfr": jax.device_put(np.array(scores))} if np.isfinite(scores).any() else {}
    )
    fit = held_back.levelled(replace(fit, notes=notes, hold=hold, details=details), cleaned)
    return warn_if_failed(diagnosed(fit, cleaned, residuals))


def _rehearse(records: Sequence[Data], winners: Sequence[Winner]) -> None:
    """Compile the comparison that follows a fit, while the fit itself is being compiled."""
    rows = [outcome.channels()[: len(own.channels)] for own, outcome in winners if outcome.usable]
    setup = setup_of([candidate for candidate, _ in winners])
    if len(rows) == len(winners) and setup.stable and setup.integrators is None:
        compare(from_table(rows), records[0])


def _active_inputs(u: np.ndarray, names: Sequence[str]) -> list[int]:
    active = sorted(set(range(len(names))) - set(idle_inputs(u)))
    if not np.ptp(u, axis=(0, 1)).any() and len(active) != 1:
        cause = "so their effects cannot be told apart" if active else "nor leaves zero"
        raise DataError(
            f"No input of {list(names)} ever changes, {cause}. Give an input that was moved, or "
            "only the one that was stepped at the first sample."
        )
    return active


def _dependent(u: np.ndarray) -> bool:
    centred = (u - u.mean((0, 1))).reshape(-1, u.shape[2])
    if u.shape[2] == 1:
        return False
    return np.linalg.svd(centred / np.linalg.norm(centred, axis=0), compute_uv=False)[-1] < 1e-6


def _possible_conditions(u: np.ndarray, holds: Sequence[str]) -> list[Conditions]:
    """The first is where the search begins."""
    moving, starts = np.diff(u, axis=1) != 0, list[Any]()
    if moving.any():
        # Without an offset, a distant operating point alone would dictate the gain.
        distant = (np.abs(u[:, 0]) > 2 * np.ptp(u, axis=(0, 1))).any()
        offsets = [True] if distant else [True, False]
        # After one early step, a free response cannot be told from the step's own.
        if moving[:, u.shape[1] // 20 :].any():
            starts += [("estimate", offset) for offset in offsets]
        starts += [("settled", offset) for offset in offsets]
    starts += [("rest", True), ("rest", False)]
    # An input that mostly stands still moves in steps.
    smooth = moving.mean() > 0.5
    given: Any = holds[0] if len(set(holds)) == 1 else None
    possible = dict.fromkeys([given] + ["zoh", "foh"] * bool(smooth and given))
    return [Conditions(initial, offset, hold) for hold in possible for initial, offset in starts]


def _cleaned(
    records: Sequence[Data],
    searches: Sequence[Search],
    hold: str | None,
    firsts: Sequence[int],
    strides: Sequence[int],
) -> list[Data]:
    """With the chosen hold, and without the outliers."""
    cleaned = []
    for e, record in enumerate(records):
        y = np.array(record.y)
        for i, search in enumerate(searches):
            y[firsts[e] + strides[e] * np.flatnonzero(search.ignored[e]), i] = np.nan
        cleaned.append(replace(record, y=jax.device_put(y), hold=hold or record.hold))
    return cleaned


def _in_the_record(search: Search, firsts: Sequence[int], strides: Sequence[int]) -> Winner:
    """With the loads' rows counted in the whole record."""
    loads = (
        load._replace(row=firsts[load.experiment] + strides[load.experiment] * load.row)
        for load in search.current.loads
    )
    return search.current._replace(loads=tuple(loads)), search.outcome

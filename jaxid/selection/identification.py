"""`identify`: from a record to a model, with every choice made and explained."""

import itertools
import operator
from collections.abc import Sequence
from functools import partial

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
from jaxid.data.screen import screen, without_flaws
from jaxid.estimation.finish import hand_over, unknown_cov
from jaxid.estimation.options import check_samples
from jaxid.estimation.transfer.structure import read_max_delay, table
from jaxid.fit.result import Fit, quietly, warn_if_failed
from jaxid.fit.status import Severity, status_of
from jaxid.models.transfer import TransferFunction, from_table
from jaxid.numerics.device import placed
from jaxid.numerics.trees import replace
from jaxid.selection import explanation, held_back
from jaxid.selection.choice import Choice, choose, possible_conditions
from jaxid.selection.conclusion import Winner, final_fit, setup_of
from jaxid.selection.diagnoses import diagnosed, idle_inputs
from jaxid.selection.record import Part, searched_parts, signals_of
from jaxid.selection.response_choice import identify_response
from jaxid.selection.trials import Trials

_MOST_POLES = 12  # by default: beyond that, polynomial coefficients lose the poles to rounding
_DEPENDENT = (
    1e-6  # the least singular value of inputs of unit norm that differ by more than rounding
)
_FIRST_ORDER = 3  # parameters of the simplest channel: a gain, a pole and a delay
_ATTEMPTS = 3  # at a final fit that converges


@placed
def identify(
    data: Data | Sequence[Data] | FrequencyData,
    *,
    max_poles: int | None = None,
    max_delay: ArrayLike | None = None,
    progress: bool | None = None,
) -> Fit:
    """Choose a plant together with its disturbance, fit it, and say what speaks against it.

    It leaves out samples that are not measurements. It chooses the orders, delays, integrators and
    unstable poles; the noise model, sinusoids and load steps; and the offset, initial state, hold
    and outliers. `fit.notes` says what it chose, and `fit.warnings` what to beware of.

    Args:
        data: One experiment, or a list of them on one plant. A `reference` is used if given. Or a
            `FrequencyData`.
        max_poles: The most poles in a channel; by default 12, or 20 for a frequency response.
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
    logged = experiments_of(data)
    flaws = [screen(record) for record in logged]
    records = list(map(without_flaws, logged, flaws))
    (u, y), inputs = signals_of(records), records[0].input_names
    check_samples(records, 2 * (_FIRST_ORDER * len(inputs) + 1))
    for i, name in enumerate(records[0].output_names):
        if np.nanmin(y[..., i]) == np.nanmax(y[..., i]):
            raise DataError(f"Output {name!r} never changes, so there is nothing to identify.")
    active, longest = _active_inputs(u, inputs), read_max_delay(max_delay, records)

    with progress_bar(None, "Identifying", "fit", progress) as bar, quietly():
        parts = searched_parts(records)
        outputs = _trials(parts, active, max_poles or _MOST_POLES, longest, Workers(bar))
        choices: Sequence[Choice] = choose(
            outputs, active, known_loop=records[0].reference is not None
        )
        choices, scores = zip(*side_by_side(held_back.validated, choices), strict=True)
        bar.set_description_str("Fitting the whole record")
        hold = choices[0].search.best.conditions.hold
        hold = None if {record.hold for record in records} == {hold} else hold
        cleaned = _cleaned(records, parts, choices, hold)
        fit, residuals = _fit_of(cleaned, parts, choices, longest)

    if _dependent(u[..., active]):
        unknown = unknown_cov(fit.params)
        fit = replace(fit, status=status_of(int(Severity.dependent_inputs)), cov=unknown)
    notes = explanation.notes(choices, records, parts, flaws, hold) + fit.notes
    details = fit.details | (
        {"held_back_bfr": jax.device_put(np.array(scores))} if np.isfinite(scores).any() else {}
    )
    fit = held_back.levelled(replace(fit, notes=notes, hold=hold, details=details), cleaned)
    return warn_if_failed(diagnosed(fit, cleaned, residuals, flaws))


def _trials(
    parts: Sequence[Part],
    active: Sequence[int],
    most: int,
    longest: np.ndarray | None,
    workers: Workers,
) -> list[Trials]:
    """For each output."""
    records = [part.record for part in parts]
    allowed = possible_conditions(signals_of(records)[0][..., active], [r.hold for r in records])
    if any(part.first for part in parts):  # The plant is under way where such a part begins.
        allowed = [c for c in allowed if c.initial == "estimate"] or allowed
    limits = None if longest is None else parts[0].in_its_time(longest)
    return [
        Trials(
            [r.select(outputs=i) for r in records],
            allowed,
            most,
            None if limits is None else limits[i],
            workers,
        )
        for i in range(len(records[0].output_names))
    ]


def _fit_of(
    records: Sequence[Data],
    parts: Sequence[Part],
    choices: Sequence[Choice],
    longest: np.ndarray | None,
) -> tuple[Fit, np.ndarray]:
    """The fit to the whole record, and its residuals. One that fails gives way to a simpler one."""
    for attempts_left in reversed(range(_ATTEMPTS)):
        winners = [_in_the_record(choice, parts) for choice in choices]
        jobs = partial(final_fit, records, winners, longest), partial(_rehearse, records, winners)
        fit, residuals, failed = side_by_side(operator.call, jobs)[0]
        setup = setup_of([candidate for candidate, _ in winners])
        fit = hand_over(fit, records, setup, screened=True)
        if (
            fit.converged
            or Severity[fit.status.name] >= Severity.unexciting_input
            or not attempts_left
        ):
            break
        blamed = list(itertools.compress(choices, failed)) or choices
        short = Severity[fit.status.name] <= Severity.stalled
        if not any([choice.step_down(stopped_short=short) for choice in blamed]):  # noqa: C419
            break
    return fit, residuals


def _rehearse(records: Sequence[Data], winners: Sequence[Winner]) -> None:
    """Compile the comparison that follows a fit, while the fit itself is being compiled."""
    candidates, dtype = [candidate for candidate, _ in winners], records[0].y.dtype
    setup = setup_of(candidates)
    if setup.stable and setup.integrators is None:
        rows = [
            [
                c
                and TransferFunction(
                    np.ones(c.zeros + 1, dtype),
                    np.atleast_1d(np.poly(-np.ones(c.poles))).astype(dtype),
                )
                for c in own.channels
            ]
            for own in candidates
        ]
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
    return (
        np.linalg.svd(centred / np.linalg.norm(centred, axis=0), compute_uv=False)[-1] < _DEPENDENT
    )


def _without(record: Data, samples: np.ndarray) -> Data:
    return replace(record, y=jax.device_put(np.where(samples, np.nan, record.y)))


def _cleaned(
    records: Sequence[Data], parts: Sequence[Part], choices: Sequence[Choice], hold: str | None
) -> list[Data]:
    """With the chosen hold, and without the outliers."""
    cleaned = []
    for e, (record, part) in enumerate(zip(records, parts, strict=True)):
        outliers = np.zeros(record.y.shape, bool)
        for i, choice in enumerate(choices):
            outliers[part.in_the_record(np.flatnonzero(choice.trials.ignored[e])), i] = True
        cleaned.append(replace(_without(record, outliers), hold=hold or record.hold))
    return cleaned


def _in_the_record(choice: Choice, parts: Sequence[Part]) -> Winner:
    """With the loads' rows counted in the whole record, and the start in its unit of time."""
    candidate, start, time = choice.search.best, choice.search.fitted.start, parts[0].time
    loads = (
        load._replace(row=parts[load.experiment].in_the_record(load.row))
        for load in candidate.loads
    )
    return candidate._replace(loads=tuple(loads)), start and start._replace(
        poles=tuple(poles / time for poles in start.poles),
        delays=start.delays * time,
        periods=tuple(period * time for period in start.periods),
    )

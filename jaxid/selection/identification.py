"""`identify`: from a record to a model, with every choice made and explained."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from jaxid import _checks as checks
from jaxid._checks import DataError
from jaxid._runtime.progress import progress_bar
from jaxid.data.record import Data, experiments_of
from jaxid.estimation.experiments import Experiments
from jaxid.estimation.finish import hand_over
from jaxid.estimation.options import check_samples
from jaxid.estimation.transfer.request import Request
from jaxid.estimation.transfer.structure import read_max_delay
from jaxid.fit.result import Fit
from jaxid.fit.status import Severity, status_of
from jaxid.methods.refined_iv.srivc import solve
from jaxid.numerics.trees import replace
from jaxid.selection import explanation
from jaxid.selection.explorer import Workers
from jaxid.selection.search import Conditions, Selection

_HELD_BACK = 1 / 3


def identify(
    data: Data | Sequence[Data],
    *,
    max_poles: int | None = None,
    max_delay: ArrayLike | None = None,
    progress: bool | None = None,
) -> Fit:
    """Choose orders, delays, offset, initial state, hold and outliers, and fit the model.

    It prefers the simplest model that the data cannot tell from a larger one. `fit.notes`, which
    `print(fit)` shows, says what it chose and why.

    Args:
        data: One experiment, or a list of them on one plant.
        max_poles: The most poles in a channel; by default 6 for one input and 4 for several.
        max_delay: As in `srivc`.
        progress: Whether to show progress; by default in a terminal or a notebook.
    """
    records = experiments_of(data)
    if checks.is_traced(records):
        raise DataError("identify chooses array shapes, so it cannot run under jit or vmap.")
    inputs, outputs = records[0].input_names, records[0].output_names
    stacked, lengths, holds = (
        Experiments.of(records),
        list(map(len, records)),
        [r.hold for r in records],
    )
    real = np.s_[: len(records), : max(lengths)]
    u, y = np.asarray(stacked.u)[real], np.where(stacked.observed, stacked.y, np.nan)[real]
    check_samples(records, 2 * (3 * len(inputs) + 1))
    for i, name in enumerate(outputs):
        if np.nanmin(y[..., i]) == np.nanmax(y[..., i]):
            raise DataError(f"Output {name!r} never changes, so there is nothing to identify.")
    active = _active_inputs(u, inputs)
    usual = 6 if len(active) == 1 else 4
    most = (
        usual
        if max_poles is None
        else checks.whole_number("max_poles", max_poles, 1, checks.MAX_POLES)
    )
    bound = read_max_delay(max_delay, records)

    with progress_bar(None, "Identifying", "fit", progress) as bar:
        allowed = _possible_conditions(u[..., active], holds)
        held_back = _rows_to_hold_back(u[..., active], y, lengths)
        selection = Selection(records, active, most, allowed, bound, held_back, Workers(bar))
        selection.run()
        hold = None if set(holds) == {selection.conditions.hold} else selection.conditions.hold
        notes = explanation.notes(selection, u, hold)
        fit = _final_fit(selection, max_delay)

    if _dependent(u[..., active]):
        fit = replace(
            fit,
            status=status_of(int(Severity.dependent_inputs)),
            cov=jnp.diag(fit.params * 0 + jnp.inf),
        )
    return hand_over(replace(fit, method="identify", notes=notes, hold=hold), records)


def _active_inputs(u: np.ndarray, names: Sequence[str]) -> list[int]:
    changing = np.flatnonzero(np.ptp(u, axis=(0, 1)) > 0).tolist()
    steps = np.flatnonzero(u[0, 0]).tolist()
    if not changing and len(steps) != 1:
        cause = "so their effects cannot be told apart" if steps else "nor leaves zero"
        raise DataError(
            f"No input of {list(names)} ever changes, {cause}. Give an input that was moved, or "
            "only the one that was stepped at the first sample."
        )
    return changing or steps


def _dependent(u: np.ndarray) -> bool:
    centred = (u - u.mean((0, 1))).reshape(-1, u.shape[2])
    if u.shape[2] == 1:
        return False
    return np.linalg.svd(centred / np.linalg.norm(centred, axis=0), compute_uv=False)[-1] < 1e-6


def _possible_conditions(u: np.ndarray, holds: Sequence[str]) -> list[Conditions]:
    """The first is where the search begins."""
    moving = np.diff(u, axis=1) != 0
    if not moving.any():
        starts: list[Any] = [("rest", True), ("rest", False)]
    else:
        # Without an offset, a distant operating point alone would dictate the gain.
        distant = (np.abs(u[:, 0]) > 2 * np.ptp(u, axis=(0, 1))).any()
        offsets = [True] if distant else [True, False]
        starts = [("settled", offset) for offset in offsets if u[:, 0].any()]
        starts += [("rest", True), ("rest", False)]
        # After one early step, a free response cannot be told from the step's own.
        if moving[:, u.shape[1] // 20 :].any():
            starts += [("estimate", offset) for offset in offsets]
    # An input that mostly stands still moves in steps.
    smooth = moving.mean() > 0.5
    given: Any = holds[0] if len(set(holds)) == 1 else None
    possible = dict.fromkeys([given] + ["zoh", "foh"] * bool(smooth and given))
    return [Conditions(initial, offset, hold) for hold in possible for initial, offset in starts]


def _rows_to_hold_back(u: np.ndarray, y: np.ndarray, lengths: Sequence[int]) -> np.ndarray:
    """The end of each experiment, if both it and the rest have input changes and samples."""
    ends = np.arange(u.shape[1]) >= np.round((1 - _HELD_BACK) * np.array(lengths))[:, None]
    moving, observed = np.diff(u, axis=1, prepend=u[:, :1]) != 0, np.isfinite(y)
    excited = (moving[~ends].sum(0) >= 2).all() and moving[ends].any()
    if not excited or min(observed[ends].sum(0).min(), observed[~ends].sum(0).min()) < 30:
        return np.zeros_like(ends)
    # An end in which an output barely moves, such as a dry season, can judge nothing.
    return ends & (np.nanstd(y[ends], axis=0) > np.nanstd(y, axis=(0, 1)) / 3).all()


def _final_fit(selection: Selection, max_delay: ArrayLike | None) -> Fit:
    initial, offset, hold = selection.conditions
    structures = [outcome.structure for outcome in selection.current]
    usable = all(np.isfinite(outcome.theta).all() for outcome in selection.current)
    records = [
        replace(record, hold=hold or record.hold) for record in selection.without(selection.ignored)
    ]
    request = Request.read(
        records,
        [structure.poles[0] for structure in structures],
        [structure.zeros[0] for structure in structures],
        delay=[["estimate" if free else 0.0 for free in s.free_delay[0]] for s in structures],
        max_delay=max_delay,
        offset=offset,
        initial=initial,
        init=selection.explorer.model(selection.current) if usable else None,
    )
    return solve(request)

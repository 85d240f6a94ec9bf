"""Local times without an offset, over a change of the clocks."""

import re
from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from jaxid.io.cells import Column, tidy

_HOUR = 3600.0
_NIGHT = re.compile(r"(?<![\d:+-])0?[0-4]:\d\d")  # Everywhere, the clocks change before five.
_ZONED = re.compile(r"\d ?(Z|([A-Z]{2,4}T|UTC)( ?[-+]\d.*)?|:\d\d(\.\d+)? ?[-+]\d\d(:?\d\d)?)$")
_ORDERED = 0.9  # of a tag's steps go one way, if its rows are in order
_REMEDY = "Export the times in UTC or with their offset, or pass rows for one side of the change."


def check_no_hour_twice(clock: Column, t: Float[np.ndarray, "N"], values: np.ndarray) -> None:
    """At the end of summer time the rows step back by an hour. If they have been sorted, the two
    hours are shuffled, and each time in them has two values."""
    steps = np.diff(t)
    if len(t) < 3 or (steps > 0).all() or not steps.any():
        return
    onward = steps * (1 if (steps > 0).sum() >= (steps < 0).sum() else -1)
    usual, longest = np.median(np.abs(steps[steps != 0])), onward.max()
    back = np.flatnonzero((onward < 0) & (-onward <= _HOUR) & (_HOUR + onward <= longest))
    suspects = back + 1 if len(back) <= max((1 - _ORDERED) * len(t), 1) else back[:0]

    order = np.argsort(t, kind="stable")
    twice = order[1:][(np.diff(t[order]) == 0) & (np.abs(np.diff(values[order])) > 0)]
    if len(twice) and np.ptp(t[twice]) + usual >= _HOUR / 2 and np.ptp(t[twice]) < _HOUR:
        suspects = np.append(suspects, twice[0])
    for k in suspects:
        if _is_local_night(clock, k):
            clock.refuse(k, f"is in an hour that comes twice, as when summer time ends. {_REMEDY}")


def skipped_hours(clock: Column, t: Float[np.ndarray, "N"]) -> Iterator[str]:
    steps = np.diff(t)
    if not len(long := np.flatnonzero(steps > _HOUR)):
        return
    for k in long[np.abs(steps[long] - _HOUR - (usual := np.median(steps))) < usual / 2][:1]:
        if usual <= _HOUR and _is_local_night(clock, k + 1):
            yield (
                f"The clock skips an hour before row {clock.row_numbers[k + 1]}, which is taken "
                f"as a gap. Did summer time begin there? {_REMEDY}"
            )


def _is_local_night(clock: Column, k: int) -> bool:
    text = tidy(clock.cells[k])
    return bool(_NIGHT.search(text)) and not _ZONED.search(text) and "PM" not in text.upper()

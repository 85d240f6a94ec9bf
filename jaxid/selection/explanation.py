"""`identify`'s choices in words."""

from collections.abc import Sequence

import numpy as np

from jaxid.data.record import Data
from jaxid.estimation.transfer.disturbance import Arma, InitialState, LoadStep, Offset
from jaxid.selection.held_back import rows_to_hold_back
from jaxid.selection.moves import Channel
from jaxid.selection.search import Search

_LISTED = 10  # outliers


def notes(
    searches: Sequence[Search],
    records: Sequence[Data],
    hold: str | None,
    firsts: Sequence[int],
    strides: Sequence[int],
) -> tuple[str, ...]:
    first, lines = searches[0], []
    for j, name in enumerate(records[0].input_names):
        if j not in first.active:
            how = "changes only in the first rows" if np.ptp(first.u[..., j]) else "never changes"
            lines.append(f"Input {name} {how}, and is left out.")
        elif np.ptp(first.u[..., j]) == 0:
            lines.append(
                f"Input {name} never changes. It is taken as a step from zero to "
                f"{first.u[0, 0, j]:g} at the first sample."
            )
    for name, search in zip(records[0].output_names, searches, strict=True):
        lines.append(f"{name}: {_orders(search)}")
        places = [(e, firsts[e] + strides[e] * row) for e, row in np.argwhere(search.ignored)]
        if places:
            lines.append(f"{name}: {_outliers(places, len(records))}")
    initial, offset, _ = first.current.conditions
    lines.append(
        f"The plant {InitialState(initial).words()}, with {Offset(offset).words()}: "
        "the simplest choice that fits."
    )
    if hold:
        between = "ramps" if hold == "foh" else "stands still"
        lines.append(
            f'The fit is clearly better if the input {between} between samples: hold="{hold}".'
        )
    searched, total = (sum(map(len, each)) for each in (first.records, records))
    if searched < total:
        lines.append(
            f"The structure and the outliers were judged on {searched:,} of the {total:,} samples, "
            "and the model was fitted to all."
        )
    if not rows_to_hold_back(first).any():
        lines.append(
            "The record has too few samples or changes to spare its last third, so it is "
            "fitted whole."
        )
    return tuple(lines)


def _counted(count: int, noun: str) -> str:
    return f"{count or 'no'} {noun}{'s' * (count != 1)}"


def _channel(channel: Channel | None, name: str) -> str:
    if channel is None:
        return f"no significant effect of {name}"
    poles = _counted(channel.poles, "pole") + f" ({channel.integrators} at zero)" * bool(
        channel.integrators
    )
    delay = "a delay" if channel.delayed else "no delay"
    return f"{poles}, {_counted(channel.zeros, 'zero')} and {delay} from {name}"


def _orders(search: Search) -> str:
    candidate, names = search.current, search.records[0].input_names
    parts = [_channel(candidate.channels[j], names[j]) for j in search.active]
    if any(candidate.noise):
        parts.append(Arma(*candidate.noise).words())
    if not search.disturbed:
        parts.append("no noise model, which would simulate the held-back third worse")
    if candidate.loads:
        parts.append(LoadStep.words(candidate.loads))
    if candidate.poles == search.most:
        return f"{'; '.join(parts)}. That is the limit on poles: a higher max_poles may fit better."
    return f"{'; '.join(parts)}. More would not fit significantly better."


def _outliers(places: list[tuple[int, int]], experiments: int) -> str:
    rows = [f"{row}" + f" of experiment {e}" * (experiments > 1) for e, row in places]
    listed, plural = (
        ", ".join(rows[:_LISTED]) + ", ..." * (len(rows) > _LISTED),
        "s" * (len(rows) > 1),
    )
    return (
        f"{len(rows)} outlier{plural} left out, far from the neighbouring residuals "
        f"(row{plural} {listed})."
    )

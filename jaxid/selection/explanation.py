"""`identify`'s choices in words."""

import numpy as np

from jaxid.estimation.transfer.structure import Structure
from jaxid.selection.evidence import advantage
from jaxid.selection.search import Selection

_STARTS = {
    "rest": "starts from rest",
    "settled": "starts settled under the first input row",
    "estimate": "starts from an estimated state",
}


def notes(selection: Selection, u: np.ndarray, hold: str | None) -> tuple[str, ...]:
    record, (initial, offset, _) = selection.records[0], selection.conditions
    lines = []
    for j, name in enumerate(record.input_names):
        if j not in selection.active:
            lines.append(f"Input {name} never changes, and is left out.")
        elif np.ptp(u[..., j]) == 0:
            lines.append(
                f"Input {name} never changes. It is taken as a step from zero to {u[0, 0, j]:g} "
                "at the first sample."
            )
    for i, name in enumerate(record.output_names):
        lines.append(f"{name}: {_orders(selection, selection.current[i].structure)}")
        if selection.held_back.any():
            lines.append(f"{name}: {_held_back(selection, i)}")
        if selection.ignored[i].any():
            lines.append(f"{name}: {_outliers(selection.ignored[i])}")
    lines.append(
        f"The plant {_STARTS[initial]}, with {'an' if offset else 'no'} offset: no simpler "
        "account fits as well, and no richer one significantly better."
    )
    if hold:
        between = "ramps" if hold == "foh" else "stands still"
        lines.append(
            f'The fit is clearly better if the input {between} between samples: hold="{hold}".'
        )
    if not selection.held_back.any():
        lines.append(
            "The record has too few samples or changes to spare its last third, "
            "so it is fitted whole."
        )
    return tuple(lines)


def _orders(selection: Selection, structure: Structure) -> str:
    def counted(count: int, noun: str) -> str:
        return f"{count or 'no'} {noun}{'s' * (count != 1)}"

    parts = []
    for j in selection.active:
        name, poles = selection.records[0].input_names[j], structure.poles[0][j]
        if poles is None:
            parts.append(f"no significant effect of {name}")
        else:
            delay = "a delay" if structure.free_delay[0][j] else "no delay"
            parts.append(
                f"{counted(poles, 'pole')}, {counted(structure.zeros[0][j], 'zero')} "
                f"and {delay} from {name}"
            )
    if selection.most in structure.poles[0]:
        return f"{'; '.join(parts)}. That is the limit on poles: a higher max_poles may fit better."
    return f"{'; '.join(parts)}. More would not fit significantly better, given the noise's colour."


def _held_back(selection: Selection, i: int) -> str:
    chosen = selection.current[i]
    text = (
        "fitted to the first two thirds, it simulates the rest with a BFR of "
        f"{selection.held_back_score(i, chosen):.1f} %"
    )
    rival = max(selection.smaller(i), key=lambda outcome: advantage(outcome, chosen), default=None)
    if rival is None:
        return f"{text}."
    return f"{text} (the next simpler model: {selection.held_back_score(i, rival):.1f} %)."


def _outliers(ignored: np.ndarray) -> str:
    places = [
        f"{row}" if len(ignored) == 1 else f"{row} of experiment {e}"
        for e, row in np.argwhere(ignored)
    ]
    listed = ", ".join(places[:10]) + ", ..." * (len(places) > 10)
    plural = "s" * (len(places) > 1)
    return (
        f"{len(places)} outlier{plural} left out, far from the neighbouring residuals "
        f"(row{plural} {listed})."
    )

"""`identify`'s choices in words."""

from collections.abc import Sequence

import numpy as np

from jaxid.data.record import Data
from jaxid.data.screen import Flaws
from jaxid.estimation.transfer.disturbance import Arma, InitialState, LoadStep, Offset, Sinusoids
from jaxid.selection.candidates import Channel
from jaxid.selection.choice import Choice
from jaxid.selection.held_back import rows_to_hold_back
from jaxid.selection.record import Part

_LISTED = 10  # rows, or runs of them, that fit on a line


def notes(
    choices: Sequence[Choice],
    records: Sequence[Data],
    parts: Sequence[Part],
    flaws: Sequence[Sequence[Flaws]],
    hold: str | None,
) -> tuple[str, ...]:
    first, lines = choices[0], []
    for j, name in enumerate(records[0].input_names):
        moves = np.ptp(first.trials.u[..., j]) > 0
        if j not in first.active:
            how = "changes only in the first rows" if moves else "never changes"
            lines.append(f"Input {name} {how}, and is left out.")
        elif not moves:
            lines.append(
                f"Input {name} never changes. It is taken as a step from zero to "
                f"{float(records[0].u[0, j]):g} at the first sample."
            )
    for i, (name, choice) in enumerate(zip(records[0].output_names, choices, strict=True)):
        lines.append(f"{name}: {_orders(choice)}")
        for kind in Flaws._fields:
            rows = [np.flatnonzero(getattr(own[i], kind)) for own in flaws]
            if count := sum(map(len, rows)):
                lines.append(
                    f"{name}: {_counted(count, kind + ' sample')} left out ({_listed(rows)})."
                )
        rows = [
            part.in_the_record(np.flatnonzero(x))
            for part, x in zip(parts, choice.trials.ignored, strict=True)
        ]
        if count := sum(map(len, rows)):
            lines.append(
                f"{name}: {_counted(count, 'outlier')} left out, far from the neighbouring "
                f"residuals ({_listed(rows)})."
            )
    initial, offset, _ = first.search.best.conditions
    lines.append(
        f"The plant {InitialState(initial).words()}, with {Offset(offset).words()}: "
        "the simplest choice that fits."
    )
    if hold:
        between = "ramps" if hold == "foh" else "stands still"
        lines.append(
            f'The fit is clearly better if the input {between} between samples: hold="{hold}".'
        )
    searched, total = (sum(map(len, each)) for each in (first.trials.records, records))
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


def channel_in_words(channel: Channel | None, name: str) -> str:
    if channel is None:
        return f"no significant effect of {name}"
    poles = _counted(channel.poles, "pole") + f" ({channel.integrators} at zero)" * bool(
        channel.integrators
    )
    delay = "a delay" if channel.delayed else "no delay"
    return f"{poles}, {_counted(channel.zeros, 'zero')} and {delay} from {name}"


def _orders(choice: Choice) -> str:
    candidate, names = choice.search.best, choice.trials.records[0].input_names
    parts = [channel_in_words(candidate.channels[j], names[j]) for j in choice.active]
    if any(candidate.noise):
        parts.append(Arma(*candidate.noise).words())
    elif choice.proposals.score.correlation_time > 1:
        parts.append("no noise model, which would simulate the held-back third worse")
    if candidate.sinusoids:
        parts.append(Sinusoids.words(len(candidate.sinusoids)))
    if candidate.loads:
        parts.append(LoadStep.words(candidate.loads))
    if candidate.poles == choice.trials.most:
        return f"{'; '.join(parts)}. That is the limit on poles: a higher max_poles may fit better."
    return f"{'; '.join(parts)}. More would not fit significantly better."


def _listed(rows: Sequence[np.ndarray]) -> str:
    """Those of each experiment, as in "rows 4, 10-19"."""
    runs = [
        f"{run[0]}" + f"-{run[-1]}" * (len(run) > 1) + f" of experiment {e}" * (len(rows) > 1)
        for e, own in enumerate(rows)
        for run in np.split(own, np.flatnonzero(np.diff(own) > 1) + 1)[: _LISTED + 1]
        if len(run)
    ]
    plural = "s" * (sum(map(len, rows)) > 1)
    return f"row{plural} " + ", ".join(runs[:_LISTED]) + ", ..." * (len(runs) > _LISTED)

"""What a fit took for granted about the start of a record, where users often overlook it."""

from collections.abc import Sequence

import numpy as np

from jaxid.data.protocol import has_protocol
from jaxid.data.record import Data
from jaxid.fit.result import Fit
from jaxid.models.connections import Connection
from jaxid.models.linear import LinearModel
from jaxid.models.parameters import is_finite

_FIRST = 3  # samples, of which an outlier can spoil only some
_FAR = 3.0  # of the output's standard deviations, which noise on a resting plant does not reach


def notes_on_the_start(fit: Fit) -> list[str]:
    is_given = fit.initial == "rest" and hasattr(fit.model, "x0")
    return ['The initial state is x0 as it was given. initial="estimate" would fit it.'] * is_given


def warnings_on_the_start(fit: Fit, records: Sequence[Data]) -> tuple[tuple[str, str], ...]:
    """A linear model that starts from rest, with no offset, cannot begin far from zero. Like those
    of the screen, the text holds no numbers."""
    if fit.initial != "rest" or not isinstance(fit.model, LinearModel):
        return ()
    names = [
        name
        for i, name in enumerate(fit.output_names)
        if any(_begins_elsewhere(fit, record, i) for record in records)
    ]
    text = (
        f"{', '.join(names)} begins far from zero, but this fit takes the plant to start from "
        'rest. For a record about an operating point, give offset=True and initial="estimate".'
    )
    return (("not_at_rest", text),) * bool(names)


def _begins_elsewhere(fit: Fit, record: Data, i: int) -> bool:
    y, model = np.asarray(record.y)[:, i], fit.model
    first = np.abs(y[:_FIRST]).min()
    if np.isnan(first) or first <= _FAR * (size := np.std(y[~np.isnan(y)])):
        return False
    has_own_start = hasattr(model, "x0") or has_protocol(record) or np.asarray(fit.offset)[i] != 0
    if has_own_start or isinstance(model, Connection) or not is_finite(model):
        return False
    channels = [model[i, j] for j in range(model.shape[1])]
    direct = [g.num[0] / g.den[0] * (len(g.num) == len(g.den)) for g in channels]
    return bool(abs(y[0] - np.dot(direct, np.asarray(record.u)[0])) > _FAR * size)

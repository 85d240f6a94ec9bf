"""A measured frequency response, as dots behind a Bode plot."""

from typing import Any

import numpy as np

from jaxid.analysis.nonparametric import frequency_response
from jaxid.data.frequency import FrequencyData
from jaxid.plot.canvas import MEASURED, literal

_VAGUE = 0.5  # of its size: a point with a larger standard deviation is not drawn
_NEIGHBOURS = 31


def measured(data: Any) -> tuple[np.ndarray, np.ndarray]:
    """The rising frequencies and the response, (K, ny, nu), with NaN where it is mostly noise."""
    data = data if isinstance(data, FrequencyData) else frequency_response(data)
    w, response = np.asarray(data.w), np.asarray(data.response)
    if data._step is not None:
        from scipy.ndimage import median_filter

        vague = np.asarray(data.std) >= _VAGUE * abs(response)  # a lone clear point is chance
        response = np.where(vague | median_filter(vague, _NEIGHBOURS, axes=0), np.nan, response)
    order = np.argsort(w)[np.sort(w) > 0]
    return w[order], response.reshape(len(w), *data.shape)[order]


def draw_measured(
    axes: np.ndarray, w: np.ndarray, response: np.ndarray, guide: Any, label: str | None = None
) -> None:
    """Each phase is drawn within half a turn of `guide`, or else unwrapped."""
    style = {"marker": ".", "ms": 3, "ls": "none", "color": MEASURED, "zorder": 1}
    for i, j in np.ndindex(response.shape[1:]):
        kept = abs(response[:, i, j]) > 0
        own = response[kept, i, j]
        phase = np.degrees(np.unwrap(np.angle(own)))
        if guide is not None:
            phase -= 360 * np.round((phase - guide[kept, i, j]) / 360)
        axes[2 * i, j].plot(
            w[kept], 20 * np.log10(abs(own)), label=literal(label or "measured"), **style
        )
        axes[2 * i + 1, j].plot(w[kept], phase, **style)

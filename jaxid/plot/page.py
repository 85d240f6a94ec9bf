"""A fit as one self-contained HTML page."""

import base64
import io
import os
from collections.abc import Callable
from functools import partial
from html import escape
from typing import Any

import numpy as np

from jaxid._checks import DataError
from jaxid._runtime.files import write_atomically
from jaxid.analysis.loop.margins import margins
from jaxid.analysis.nonparametric import frequency_response
from jaxid.analysis.validation import compare, under_its_noise
from jaxid.data.frequency import FrequencyData
from jaxid.data.record import Data
from jaxid.fit.result import Fit
from jaxid.models.linear import LinearModel
from jaxid.models.lpv import LPV
from jaxid.models.parameters import is_finite
from jaxid.numerics.device import placed
from jaxid.plot import responses, signals
from jaxid.plot.curves import curves
from jaxid.plot.loop import closed_loop
from jaxid.plot.measured import measured

_TOO_VAGUE = 0.99  # of the points of an estimate without a model
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; max-width: 60rem; margin: 2rem auto; padding: 0 1rem;
       color: #1c1c1c; background: #fff; overflow-wrap: anywhere }
h2 { margin-top: 2rem; border-bottom: 1px solid #ddd; font-size: 1.2rem }
img { max-width: 100%; height: auto }
table { border-collapse: collapse }
th, td { padding: .25rem .8rem; border-bottom: 1px solid #eee; text-align: left }
th { overflow-wrap: break-word }
"""


@placed
def report(
    fit: Fit,
    data: Any,
    path: str | os.PathLike,
    *,
    validation: Any = None,
    controller: Any = None,
    title: str = "Identified model",
) -> None:
    """Write a page with the model, its simulation against the data, its responses and the
    residual tests. The page needs no other file and no network.

    Args:
        fit: The fit.
        data: The record or the `FrequencyData` that it was fitted to.
        path: Where to write the page.
        validation: A record that the fit has not seen.
        controller: One that moves the first input to control the first output, as `margins` takes
            it. The page then shows the loop's margins and its step response.
        title: The page's heading.
    """
    parts = [f"<h1>{escape(title)}</h1>", fit._repr_html_() or ""]
    ny, nu = len(data.output_names), len(data.input_names)

    spectral = isinstance(data, FrequencyData)
    if is_finite(fit.model):
        parts += (_against_responses if spectral else _against_records)(fit, data, validation)
        if hasattr(fit.model, "_curves"):
            shape, note = (1, len(fit.model._curves())), "Only their shapes are the plant's."
            parts.append(_figure("Static curves", note, shape, curves, fit))
        if isinstance(fit.model, LPV):
            note, shape = "Each holds while the schedule stands still.", (2 * ny, nu - 1)
            parts.append(_figure("Frozen responses", note, shape, responses.frozen, fit))
        if isinstance(fit.model, LinearModel) and nu:
            band = "The band holds 95 % of the responses that the estimate allows."
            if fit.model._is_proper():
                parts.append(_figure("Step response", band, (ny, nu), responses.step, fit))
            if not spectral:
                parts.append(_frequency_response(fit, data, band))
            note = "Crosses are poles, circles are zeros, and dots show their uncertainty."
            parts.append(_figure("Poles and zeros", note, (ny, nu), responses.poles_zeros, fit))
    if controller is not None:
        parts.append(_closed_loop(fit, controller))
    shape = (2 * ny, nu) if spectral else (ny + nu + (data.reference is not None), 1)
    note = f"{len(data)} {'frequencies' if spectral else 'samples'}."
    parts.append(_figure("Data", note, shape, signals.data, data))

    rows = zip(fit.param_names, fit.params.tolist(), fit.stderr.tolist(), strict=True)
    parts.append(
        "<h2>Parameters</h2><table><tr><th>name</th><th>estimate</th><th>standard error</th></tr>"
        + "".join(
            f"<tr><td>{escape(n)}</td><td>{v:.6g}</td><td>{e:.2g}</td></tr>" for n, v, e in rows
        )
        + "</table>"
    )
    page = (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{escape(title)}</title><style>{_STYLE}</style></head><body>\n"
    )
    write_atomically(
        path, (page + "\n".join(parts) + "\n</body></html>\n").encode(errors="replace")
    )


def _closed_loop(fit: Fit, controller: Any) -> str:
    found = margins(fit, controller, input=0, output=0)
    text = f"{fit.input_names[0]} controls {fit.output_names[0]}.\n{controller}\n{found}"
    note = (
        f'<span style="white-space:pre-wrap">{escape(text)}</span><br>'
        "The band holds 95 % of the responses that the estimate allows."
    )
    draw = partial(closed_loop, controller=controller, input=0, output=0)
    return _figure("Closed loop", note, (1, 1), draw, fit)


def _frequency_response(fit: Fit, data: Data, note: str) -> str:
    try:
        dots = frequency_response(fit._as_held(data))
        note += " The dots are estimated from the record with no model."
    except DataError:  # such as an irregular clock
        dots = None
    if dots is not None and np.isnan(measured(dots)[1]).mean() > _TOO_VAGUE:  # as after one step
        dots, note = None, note.partition(" The dots")[0]
    shape = 2 * len(data.output_names), len(data.input_names)
    return _figure("Frequency response", note, shape, partial(responses.bode, data=dots), fit)


def _against_responses(fit: Fit, data: FrequencyData, validation: Any) -> list[str]:
    (ny, nu), parts = data.shape, []
    for name, own in {"the fitted data": data, "the validation data": validation}.items():
        if own is not None:
            note, draw = escape(str(compare(fit, own))), partial(responses.bode, data=own)
            parts.append(
                _figure(f"Frequency response beside {name}", note, (2 * ny, nu), draw, fit)
            )
    note = "An error that stands out over a band is a missed pole or zero."
    return [*parts, _figure("Errors", note, (ny, nu), signals.residuals, compare(fit, data))]


def _against_records(fit: Fit, data: Data, validation: Data | None) -> list[str]:
    ny, nu, loads = len(data.output_names), len(data.input_names), fit.details.get("loads", ())
    records = {"the fitted data": data, "the validation data": validation}
    results = {name: compare(fit, record) for name, record in records.items() if record}
    parts = []
    for name, result in results.items():
        note = "A pure simulation from the inputs, with the initial state fitted to this record."
        if result._bounded:
            note = "The model is unstable: this is its one response that stays bounded."
        draw = partial(signals.compare, data=result.data)
        parts.append(_figure(f"Simulation of {name}", note, (ny, 1), draw, fit))
    note = "The fitted data less their simulation: noise, drift, loads and the model's own error."
    draw, result = partial(signals.disturbance, loads=loads), under_its_noise(fit, data)
    parts.append(_figure("Estimated disturbance", note, (ny, 1), draw, result))
    # A load step is in the residuals by design, and would fail every test.
    if validation or not len(loads):
        note = (
            f"On {list(results)[-1]}. Bars beyond the 99 % band mean coloured noise (left), or "
            "missing dynamics (right; at negative lags, feedback)."
        )
        result = under_its_noise(fit, validation) if validation else result
        parts.append(_figure("Residual tests", note, (ny, 1 + nu), signals.residuals, result))
    return parts


def _figure(heading: str, note: str, shape: tuple[int, int], draw: Callable, subject: Any) -> str:
    from matplotlib import style
    from matplotlib.figure import Figure  # not pyplot: no window opens and no figure lingers

    size, image = (max(9.0, 3.2 * shape[1]), max(3.2, 2.0 * shape[0])), io.BytesIO()
    with style.context("default"):  # A user's style may be dark, or need LaTeX.
        figure = Figure(figsize=size, layout="constrained")
        draw(subject, ax=figure.subplots(*shape))
        dpi = min(120, 6000 / max(size))
        figure.savefig(image, format="png", dpi=dpi, metadata={"Software": None})
    source = "data:image/png;base64," + base64.b64encode(image.getvalue()).decode()
    return f'<h2>{heading}</h2><p>{note}</p><img alt="{heading}" src="{source}">'

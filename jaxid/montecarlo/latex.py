"""The summaries of a study as a table for a paper."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxid._checks import one_of
from jaxid.montecarlo.summary import Summary

_FIGURES = ("truth", "mean", "bias", "std", "bound", "stderr", "rmse", "nmse", "coverage")
_ESCAPES = str.maketrans(
    {c: "\\" + c for c in "$&%#_{}"}
    | {"\\": r"\textbackslash{}", "^": r"\^{}", "~": r"\~{}", "\n": " "}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}
    | {c: f"{{{c}}}" for c in "[*"}  # At the start of a row, they would be options of the \\.
)
_PLAIN = range(-4, 5)  # the powers of ten that are written out


def latex_table(names: Sequence[str], summaries: Mapping[tuple, Summary], shown: list[str]) -> str:
    for figure in shown:
        one_of("Each of columns", figure, _FIGURES)
    parameters = list(dict.fromkeys(name for own in summaries.values() for name in own.names))
    width, first = len(shown), len(names) + 1
    groups = [rf"\multicolumn{{{width}}}{{c}}{{{_text(name)}}}" for name in parameters]
    starts = range(first, first + width * len(parameters), width)
    lines = [
        rf"\begin{{tabular}}{{{'l' * len(names)}{'r' * (width * len(parameters) + 1)}}}",
        r"\toprule",
        _row([""] * len(names) + groups + [""]),
        " ".join(rf"\cmidrule(lr){{{k}-{k + width - 1}}}" for k in starts),
        _row([*map(_text, names), *shown * len(parameters), "failed"]),
        r"\midrule",
    ]
    for labels, summary in summaries.items():
        cells = [_cell(summary, name, figure) for name in parameters for figure in shown]
        lines.append(_row([*map(_text, labels), *cells, f"{summary.failures}/{summary.runs}"]))
    return "\n".join([*lines, r"\bottomrule", r"\end{tabular}"])


def label_text(label: Any) -> str:
    return f"{label:g}" if isinstance(label, float) else str(label)


def _row(cells: list[str]) -> str:
    return " & ".join(cells) + r" \\"


def _text(label: Any) -> str:
    return label_text(label).translate(_ESCAPES)


def _cell(summary: Summary, name: str, figure: str) -> str:
    if name not in summary.names:
        return "--"
    k, errors = (
        summary.names.index(name),
        vars(summary).get(f"{figure.replace('bias', 'mean')}_mce"),
    )
    return _number(summary[figure][k], np.nan if errors is None else errors[k])


def _number(value: float, error: float) -> str:
    """Writes 1.2345 with an error of 0.002 as 1.234(2). Without an error it has three digits."""
    if not np.isfinite(value):
        return "--" if np.isnan(value) else r"$\infty$"
    has_error = 0 < error < np.inf
    size = _power(max(abs(value), error) if has_error else value)
    last = _power(float(f"{error:.0e}")) if has_error else size - 2
    power = 0 if size in _PLAIN and last <= 0 else max(size, last)
    text = f"{value / 10.0**power:.{power - last}f}"
    if has_error:
        text += f"({error / 10.0**last:.0f})"
    return rf"${text} \times 10^{{{power}}}$" if power else f"${text}$"


def _power(number: float) -> int:
    return int(f"{number:e}".partition("e")[2])

"""Numbers, names and transfer functions as plain text and as LaTeX."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np


def number_text(value: float, error: float | None = None) -> str:
    return f"{value:.4g}" if error is None else f"{value:.4g}(±{error:.2g})"


def number_latex(value: float, error: float | None = None) -> str:
    text = re.sub(r"e\+?(-?)0*(\d+)", r"\\cdot 10^{\1\2}", number_text(value, error))
    return text.replace("(±", r"\,(\pm ")


def text_latex(plain: str) -> str:
    """Special characters stand outside \\text, where LaTeX and MathJax agree on the escapes."""
    symbols = {"\\": r"\backslash ", "^": r"\wedge ", "~": r"\sim ", "→": r"\to ", "±": r"\pm "}
    symbols |= {"<": "< ", ">": "> "} | {c: "\\" + c for c in "$&%#_{}"}
    parts = re.split(r"([\\^~→±<>$&%#_{}])", plain)
    return "".join(symbols.get(part, rf"\text{{{part}}}") for part in parts if part)


def transfer_text(num: Any, den: Any, delay: Any, errors: tuple = (None, None, None)) -> str:
    """`errors` holds the standard errors of num, den and delay; NaN or None where fixed."""
    top, bottom = (
        _polynomial(p, e, number_text, lambda k: "s" if k == 1 else f"s^{k}")
        for p, e in zip((num, den), errors, strict=False)
    )
    top, bottom = (f"({side})" if " " in side else side for side in (top, bottom))
    ratio = top if bottom == "1" else f"{top} / {bottom}"
    if float(delay) == 0 and errors[2] is None:
        return ratio
    return f"{ratio} · exp(-{number_text(float(delay), errors[2])} s)"


def transfer_latex(num: Any, den: Any, delay: Any, errors: tuple = (None, None, None)) -> str:
    top, bottom = (
        _polynomial(p, e, number_latex, lambda k: "s" if k == 1 else f"s^{{{k}}}")
        for p, e in zip((num, den), errors, strict=False)
    )
    ratio = top if bottom == "1" else rf"\dfrac{{{top}}}{{{bottom}}}"
    if float(delay) == 0 and errors[2] is None:
        return ratio
    return rf"{ratio}\,e^{{-{number_latex(float(delay), errors[2])}\,s}}"


def _polynomial(coefficients: Any, errors: Any, number: Callable, power: Callable) -> str:
    values = np.asarray(coefficients)
    text = ""
    for k, value in enumerate(values):
        degree = len(values) - 1 - k
        error = None if errors is None or np.isnan(errors[k]) else errors[k]
        if value == 0 and error is None:
            continue
        factors = (
            [] if abs(value) == 1 and error is None and degree else [number(abs(value), error)]
        )
        sign = (" - " if value < 0 else " + ") if text else "-" * int(value < 0)
        text += sign + " ".join(factors + [power(degree)] * (degree > 0))
    return text or "0"

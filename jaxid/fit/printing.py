"""A fit in an engineer's terms, as text, HTML and LaTeX."""

import re
from collections.abc import Callable
from html import escape
from typing import Any, NamedTuple

import numpy as np

from jaxid.models.parameters import Role
from jaxid.models.state_space import StateSpace
from jaxid.models.text import transfer_latex, transfer_text
from jaxid.models.transfer import TransferFunction, TransferMatrix


class _Block(NamedTuple):
    title: str
    lines: list[str]
    formula: Callable[[Callable], str] | None = None


def text(fit: Any) -> str:
    if fit.params.ndim > 1:
        runs = " x ".join(map(str, fit.params.shape[:-1]))
        return f"{fit.method}: {runs} fits of {', '.join(fit.param_names)}\n{fit.status}"
    lines = [_headline(fit)]
    for block in _blocks(fit):
        formula = [block.formula(transfer_text)] if block.formula else []
        lines += [block.title] + [f"  {line}" for line in formula + block.lines]
    return "\n".join(lines + _remarks(fit))


def html(fit: Any) -> str:
    rows = []
    for block in _blocks(fit):
        formula = escape(block.formula(transfer_text)) if block.formula else ""
        body = [re.sub(r"\^(\d+)", r"<sup>\1</sup>", formula)] * bool(formula)
        rows.append(
            f'<tr><th style="text-align:left;vertical-align:top">{escape(block.title)}</th>'
            '<td style="text-align:left;white-space:pre-wrap;font-family:monospace">'
            + "<br>".join(body + [escape(line) for line in block.lines])
            + "</td></tr>"
        )
    remarks = "".join(f"<p>{escape(remark)}</p>" for remark in _remarks(fit))
    # The classes keep a notebook from reading a $ in a name as mathematics.
    return (
        '<div class="tex2jax_ignore mathjax_ignore">'
        f"<p><b>{escape(_headline(fit))}</b></p><table>{''.join(rows)}</table>{remarks}</div>"
    )


def latex(fit: Any) -> str:
    rows = [
        rf"{_latex_text(block.title)} &: "
        + (block.formula(transfer_latex) if block.formula else _latex_text("; ".join(block.lines)))
        for block in _blocks(fit)
    ]
    if not fit.converged:
        rows.append(rf"\text{{Warning}} &: {_latex_text(str(fit.status))}")
    return "$$\\begin{aligned}\n" + " \\\\\n".join(rows) + "\n\\end{aligned}$$"


def _latex_text(plain: str) -> str:
    """Special characters stand outside \\text, where LaTeX and MathJax agree on the escapes."""
    symbols = {"\\": r"\backslash ", "^": r"\wedge ", "~": r"\sim ", "→": r"\to ", "±": r"\pm "}
    symbols |= {"<": "< ", ">": "> "} | {c: "\\" + c for c in "$&%#_{}"}
    parts = re.split(r"([\\^~→±<>$&%#_{}])", plain)
    return "".join(symbols.get(part, rf"\text{{{part}}}") for part in parts if part)


def _headline(fit: Any) -> str:
    ending = "converged" if fit.converged else f"NOT CONVERGED ({fit.status.name})"
    return f"{fit.method}: {ending} after {int(fit.steps)} step{'s' * (int(fit.steps) != 1)}"


def _remarks(fit: Any) -> list[str]:
    errors = "robust to coloured noise" if fit.robust else "assuming white noise"
    if "noise" in fit.details and not fit.robust:
        errors = "under the fitted noise model"
    criteria = f"YIC {float(fit.yic):.2f}, AIC {float(fit.aic):.1f}, BIC {float(fit.bic):.1f}"
    warning = [] if fit.converged else [f"Warning: {fit.status}"]
    return [f"{criteria}. ± is one standard error, {errors}.", *fit.notes, *warning]


def _blocks(fit: Any) -> list[_Block]:
    errors = dict(zip(fit.param_names, np.asarray(fit.stderr), strict=True))
    if isinstance(fit.model, TransferFunction | TransferMatrix):
        channels = [_channel(fit, i, j, errors) for i, j in np.ndindex(fit.model.shape)]
        blocks = [block for block in channels if block]
    elif isinstance(fit.model, StateSpace):
        blocks = [_Block("State space", str(fit.model).splitlines())]
        if np.isfinite(fit.model.A).all():
            poles = np.linalg.eigvals(fit.model.A)
            modes = [_mode(pole, lambda _: None) for pole in poles if pole.imag >= 0]
            blocks.append(_Block("Modes", modes))
    else:
        values = zip(fit.param_names, np.asarray(fit.params), strict=True)
        lines = [f"{name} = {_with_error(value, errors[name])}" for name, value in values]
        blocks = [_Block(type(fit.model).__name__, lines)]
    offsets = {p.output: errors[p.name] for p in fit._parameters() if p.role == Role.OFFSET}
    for i, name in enumerate(fit.output_names):
        facts = [f"R²T {float(fit.rt2[i]):.4f}"]
        if i in offsets:
            facts.append(f"offset {_with_error(float(fit.offset[i]), offsets[i])}")
        if "noise" in fit.details:
            facts.append(f"noise {fit.noise._describe(i)}")
        blocks.append(_Block(name, [", ".join(facts)]))
    return blocks


def _channel(fit: Any, i: int, j: int, errors: dict[str, float]) -> _Block | None:
    g = fit.model[i, j]
    num, den, delay = np.asarray(g.num), np.asarray(g.den), float(g.delay)
    own = [p for p in fit.model._parameters() if (p.output, p.input) == (i, j)]
    names = [p.name for p in own if p.role != Role.MONIC]
    if not num.any() and not any(name in errors for name in names):
        return None
    stderr = np.array([errors.get(name, np.nan) for name in names])
    shown = stderr[: len(num)], np.append(np.nan, stderr[len(num) : -1]), errors.get(names[-1])
    title = f"{fit.input_names[j]} → {fit.output_names[i]}"
    block = _Block(title, [], lambda write: write(num, den, delay, shown))
    if not (np.isfinite(num).all() and np.isfinite(den).all()):
        return block

    estimated = [k for k, name in enumerate(names[:-1]) if name in errors]
    where = [fit.param_names.index(names[k]) for k in estimated]
    cov = np.asarray(fit.cov)[np.ix_(where, where)]

    def error_of(by_num: Any, by_den: Any) -> float:
        gradient = np.concatenate([by_num, by_den])[estimated]
        return float(np.sqrt(abs(gradient @ cov @ gradient))) if np.isfinite(cov).all() else np.inf

    with np.errstate(all="ignore"):
        lags = np.trim_zeros(den, "b")  # the denominator without its integrators
        gain, integrators = num[-1] / lags[-1], len(den) - len(lags)
        by_num, by_den = (
            np.eye(len(num))[-1] / lags[-1],
            -gain * np.eye(len(den))[len(lags) - 1] / lags[-1],
        )
        kind = "ramp rate" if integrators else "gain"
        facts = [f"{kind} {_with_error(gain, error_of(by_num, by_den[1:]))}"]
        if integrators:
            facts[0] += f" ({integrators} integrator{'s' * (integrators > 1)})"
            facts += _balance(fit, i, j, errors)
        for pole in sorted(np.roots(lags), key=abs):
            motion = -(pole ** np.arange(len(den) - 2, -1, -1)) / np.polyval(np.polyder(den), pole)
            if pole.imag >= 0:
                facts.append(_mode(pole, lambda by, m=motion: error_of(0 * num, (by * m).real)))
    if delay or shown[2] is not None:
        facts.append(f"delay {_with_error(delay, shown[2])}")
    return block._replace(lines=facts)


def _balance(fit: Any, i: int, j: int, errors: dict[str, float]) -> list[str]:
    if "balance" not in fit.details:
        return []
    named = [
        p.name
        for p in fit._parameters()
        if p.role == Role.BALANCE and (p.output, p.input) == (i, j)
    ]
    level = float(np.reshape(fit.balance, fit.model.shape)[i, j])
    error = errors[named[0]] if named else None
    return [f"in balance at {fit.input_names[j]} = {_with_error(level, error)}"]


def _mode(pole: complex, error_of: Callable) -> str:
    """`error_of(c)` is the standard error of a quantity that moves by Re(c · d pole)."""
    if pole == 0:
        return "integrator"
    unstable = " (unstable)" * int(pole.real > 0)
    if pole.imag == 0:
        return f"time constant {_with_error(-1 / pole.real, error_of(pole**-2))}{unstable}"
    speed, damping = abs(pole), -pole.real / abs(pole)
    return (
        f"natural frequency {_with_error(speed, error_of(speed / pole))}, "
        f"damping {_with_error(damping, error_of(-1 / speed - damping / pole))}{unstable}"
    )


def _with_error(value: float, error: float | None) -> str:
    return (
        f"{value:.4g}" if error is None or not np.isfinite(value) else f"{value:.4g} ± {error:.2g}"
    )

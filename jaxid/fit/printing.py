"""A fit in an engineer's terms, as text, HTML and LaTeX."""

import re
from collections.abc import Callable
from functools import partial
from html import escape
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxid.fit.quantities import error_of, gain_of
from jaxid.models.lpv import LPV
from jaxid.models.parameters import Role
from jaxid.models.process import ProcessModel
from jaxid.models.sparse_ode import SparseODE
from jaxid.models.state_noise import LEVELS
from jaxid.models.state_space import StateSpace
from jaxid.models.text import text_latex, transfer_latex, transfer_text
from jaxid.models.transfer import TransferFunction, TransferMatrix

_ALERT = "background:#fdecea;color:#1c1c1c;border-left:4px solid #c62828;padding:.5rem 1rem"


class _Block(NamedTuple):
    title: str
    lines: list[str]
    formula: str = ""
    latex: str = ""  # the same formula


def text(fit: Any) -> str:
    if fit.params.ndim > 1:
        runs = " x ".join(map(str, fit.params.shape[:-1]))
        return f"{fit.method}: {runs} fits of {', '.join(fit.param_names)}\n{fit.status}"
    lines = [*_warnings(fit), _headline(fit)]
    for block in _blocks(fit):
        formula = [block.formula] if block.formula else []
        lines += [block.title] + [f"  {line}" for line in block.lines + formula]
    return "\n".join(lines + _remarks(fit))


def html(fit: Any) -> str:
    rows = []
    for block in _blocks(fit):
        formula = escape(block.formula)
        body = [re.sub(r"\^(\d+)", r"<sup>\1</sup>", formula)] * bool(formula)
        rows.append(
            f'<tr><th style="text-align:left;vertical-align:top">{escape(block.title)}</th>'
            '<td style="text-align:left;white-space:pre-wrap;font-family:monospace">'
            + "<br>".join([escape(line) for line in block.lines] + body)
            + "</td></tr>"
        )
    remarks = "".join(f"<p>{escape(remark)}</p>" for remark in _remarks(fit))
    warnings = "".join(f'<p style="{_ALERT}">{escape(text)}</p>' for text in _warnings(fit))
    # The classes keep a notebook from reading a $ in a name as mathematics.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore">{warnings}'
        f"<p><b>{escape(_headline(fit))}</b></p><table>{''.join(rows)}</table>{remarks}</div>"
    )


def latex(fit: Any) -> str:
    rows = [
        rf"\text{{Warning}} &: {text_latex(text.partition(': ')[2])}" for text in _warnings(fit)
    ]
    rows += [
        rf"{text_latex(block.title)} &: " + (block.latex or text_latex("; ".join(block.lines)))
        for block in _blocks(fit)
    ]
    return "$$\\begin{aligned}\n" + " \\\\\n".join(rows) + "\n\\end{aligned}$$"


def _warnings(fit: Any) -> list[str]:
    failure = [] if fit.converged else [f"Warning: {fit.status}"]
    return failure + [f"Warning ({kind}): {text}" for kind, text in fit.warnings.items()]


def _headline(fit: Any) -> str:
    ending = "converged" if fit.converged else f"NOT CONVERGED ({fit.status.name})"
    return f"{fit.method}: {ending} after {int(fit.steps)} step{'s' * (int(fit.steps) != 1)}"


def _remarks(fit: Any) -> list[str]:
    errors = "robust to coloured noise" if fit.robust else "assuming white noise"
    if fit.details.keys() & {"noise", "process_noise"} and not fit.robust:
        errors = "under the fitted noise model"
    if fit._setup.sigma:
        errors = f"assuming {fit._setup.sigma} white noise"
    criteria = f"AIC {float(fit.aic):.1f}, BIC {float(fit.bic):.1f}"
    if not np.isnan(yic := float(fit.yic)):
        criteria = f"YIC {yic:.2f}, {criteria}"
    if not fit.cov.size and fit.params.size:
        return [
            f"{criteria}. It was trained without standard errors.",
            *fit.notes,
        ]
    starts = []
    if len(fit.details.get("starts", ())) > 1:
        starts = [f"{int(fit.agreeing_starts)} of {len(fit.starts)} starts reached this optimum."]
    return [f"{criteria}. ± is one standard error, {errors}.", *starts, *fit.notes]


def _blocks(fit: Any) -> list[_Block]:
    errors = dict(zip(fit.param_names, np.asarray(fit.stderr), strict=True))
    if isinstance(fit.model, TransferFunction | TransferMatrix):
        channels = [_channel(fit, i, j, errors) for i, j in np.ndindex(fit.model.shape)]
        blocks = [block for block in channels if block]
    elif isinstance(fit.model, StateSpace):
        blocks = _state_space(fit)
    elif isinstance(fit.model, SparseODE):
        blocks = _equations(fit, errors)
    else:
        weights = sum(p.role == Role.WEIGHT for p in fit._parameters())
        lines = _listed(fit, ~(Role.WEIGHT | Role.NOISE))
        lines += [f"{weights} weights, in fit.params"] * bool(weights)
        blocks = [_Block(type(fit.model).__name__, lines)]
        if isinstance(fit.model, LPV):
            own, name = fit.model, fit.input_names[fit.model.schedule]
            p = f"({name} - {own.centre:.6g})" if own.centre else name
            lines.insert(
                0, f"[k] multiplies {p}^k, for {name} from {own.low:.4g} to {own.high:.4g}"
            )
        if isinstance(fit.model, ProcessModel):
            blocks = _process(fit, errors)
    if levels := _listed(fit, Role.NOISE, LEVELS):
        gain = ["process noise through fit.noise_gain"] * ("noise_gain[0,0]" in errors)
        blocks.append(_Block("Noise", gain + levels))
    offsets = {p.output: errors[p.name] for p in fit._parameters() if p.role == Role.OFFSET}
    for i, name in enumerate(fit.output_names):
        rt2 = float(fit.rt2[i])  # An output with a single sample has no variance to explain.
        facts = ["no R²T" if np.isnan(rt2) else f"R²T {rt2:.4f}"]
        if np.isfinite(bfr := fit.held_back_bfr[i] if "held_back_bfr" in fit.details else np.nan):
            facts.insert(0, f"BFR {float(bfr):.1f} % on the held-back last third")
        if i in offsets:
            facts.append(f"offset {_with_error(float(fit.offset[i]), offsets[i])}")
        if "noise" in fit.details:
            facts.append(f"noise {fit.noise._describe(i)}")
        facts += _measurement_noise(fit, i)
        blocks.append(_Block(name, [", ".join(facts), *_sinusoids(fit, i), *_input_noise(fit, i)]))
    return blocks


def _measurement_noise(fit: Any, i: int) -> list[str]:
    """As `sigma` described it."""
    if fit._setup.sigma in (None, "known"):
        return []
    parts = [f"{fit.measurement_noise[i]:.3g}"] if "measurement_noise" in fit.details else []
    if "proportional_noise" in fit.details:
        parts.append(f"{100 * fit.proportional_noise[i]:.3g} % of the output")
    return [f"noise {' and '.join(parts)}"]


def _input_noise(fit: Any, i: int) -> list[str]:
    if "input_noise" not in fit.details:
        return []
    levels, errors = (
        np.atleast_2d(fit.details.get(name, 0 * fit.input_noise))[i]
        for name in ("input_noise", "input_noise_stderr")
    )
    if errors.any() and fit.status.name == "undetermined":
        return [
            "The level of the input's noise cannot be told from these data, which takes white "
            "output noise and a plant that is not flat. Measure it, and give it as input_noise."
        ]
    each = zip(fit.input_names, levels, errors, strict=True)
    return [f"noise on {name} {_with_error(x, e) if e else f'{x:.3g}'}" for name, x, e in each]


def _listed(fit: Any, roles: Role, stems: tuple[str, ...] = ("",)) -> list[str]:
    return [
        f"{p.name} = {_with_error(value, error)}"
        for p, value, error in zip(
            fit._parameters(), fit.params, np.asarray(fit.stderr), strict=True
        )
        if p.role in roles and p.name.startswith(stems)
    ]


def _equations(fit: Any, errors: dict[str, float]) -> list[_Block]:
    """Each rival is shown by the terms in which it differs."""
    model, blocks = fit.model, []
    for i, name in enumerate(fit.output_names):
        written = (model._equation(i, errors, is_latex) for is_latex in (False, True))
        blocks.append(_Block(f"Equation of {name}", [], *written))
    for rival, odds in zip(
        fit.details.get("rivals", ()), fit.details.get("rival_odds", ()), strict=True
    ):
        lines = [
            f"{left} {how} {', '.join(term for term in own if term not in other)}"
            for left, best, its in zip(
                model._derivatives(), model.equations, rival.equations, strict=True
            )
            for how, own, other in (("with", its, best), ("without", best, its))
            if own.keys() - other.keys()
        ]
        blocks.append(_Block(f"Rival, {odds:.2g} times as likely", lines))
    return blocks


def _state_space(fit: Any) -> list[_Block]:
    """The modes do not depend on the basis, so they come with their errors."""
    a, blocks = np.asarray(fit.model.A), [_Block("State space", str(fit.model).splitlines())]
    if any(name[0] in "ABC" for name in fit._setup.fixed):  # Its states have a meaning.
        blocks.append(_Block("Estimated", _listed(fit, Role.MATRIX | Role.FEEDTHROUGH)))
    if not np.isfinite(a).all():
        return blocks
    (poles, right), places = np.linalg.eig(a), {name: k for k, name in enumerate(fit.param_names)}
    left, entries = np.linalg.pinv(right), [f"A[{i},{j}]" for i, j in np.ndindex(a.shape)]
    estimated, rows = np.isin(entries, list(places)), [places[x] for x in entries if x in places]

    def error_of(k: int, by: complex) -> float | None:
        if not fit._has_error_bars():
            return None
        slopes = (by * np.outer(left[k], right[:, k])).real.ravel()[estimated]
        return float(np.sqrt(abs(slopes @ fit.cov[np.ix_(rows, rows)] @ slopes)))

    order = [k for k in np.argsort(np.abs(poles)) if poles[k].imag >= 0]
    return [*blocks, _Block("Modes", [_mode(poles[k], partial(error_of, k)) for k in order])]


def _sinusoids(fit: Any, i: int) -> list[str]:
    if "periods" not in fit.details:
        return []
    periods, amplitudes = (np.atleast_2d(x)[i] for x in (fit.periods, fit.amplitudes))
    return [
        f"disturbed by a sinusoid of period {period:.5g} and amplitude {amplitude:.3g}"
        for period, amplitude in zip(periods, amplitudes, strict=True)
        if np.isfinite(period)
    ]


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
    block = _Block(
        title, [], *(write(num, den, delay, shown) for write in (transfer_text, transfer_latex))
    )
    if not (np.isfinite(num).all() and np.isfinite(den).all()):
        return block

    gain, error, integrators = gain_of(fit, i, j)
    facts = [f"gain {_with_error(gain, error)}"]
    if integrators:
        count = f"{integrators} integrator{'s' * (integrators > 1)}"
        facts = [f"ramp rate {_with_error(gain, error)} ({count})", *_balance(fit, i, j, errors)]
    with np.errstate(all="ignore"):
        for pole in sorted(np.roots(np.trim_zeros(den, "b")), key=abs):
            motion = -(pole ** np.arange(len(den) - 1, -1, -1)) / np.polyval(np.polyder(den), pole)
            if pole.imag >= 0:
                facts.append(
                    _mode(pole, lambda by, m=motion: error_of(fit, i, j, 0 * num, (by * m).real))
                )
    if delay or shown[2] is not None:
        facts.append(f"delay {_with_error(delay, shown[2])}")
    return block._replace(lines=facts)


def _process(fit: Any, errors: dict[str, float]) -> list[_Block]:
    values = list(
        zip(
            fit.model._parameters(),
            np.concatenate([np.ravel(x) for x in jax.tree.leaves(fit.model)]),
            strict=True,
        )
    )
    blocks = []
    for i, j in np.ndindex(fit.model.shape):
        own = [(p, x) for p, x in values if (p.output, p.input) == (i, j)]
        lines = [
            f"{p.groups[0]} {_with_error(x, errors.get(p.name))}"
            for p, x in own
            if x or p.name in errors
        ]
        if count := fit.model.integrators:
            lines[0] += f" (the ramp rate, with {count} integrator{'s' * (count > 1)})"
        title = f"{fit.input_names[j]} → {fit.output_names[i]}"
        blocks.append(_Block(title, lines + _balance(fit, i, j, errors)))
    return blocks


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
        f"{value:.4g}"
        if error is None or np.isnan(error) or not np.isfinite(value)
        else f"{value:.4g} ± {error:.2g}"
    )

"""`fit.warnings`: what the residuals and the inputs say against a fit, with the remedy."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxid.analysis.validation import compare
from jaxid.data.record import Data
from jaxid.fit.quantities import gain_of
from jaxid.fit.result import Fit
from jaxid.models.transfer import is_absent
from jaxid.numerics.trees import replace
from jaxid.selection import evidence
from jaxid.selection.record import signals_of

ORDER = ("feedback", "drift", "load_step", "nonlinear", "poor_fit", "idle_input", "uncertain_gain")
_MATERIAL = 0.02  # of the output's standard deviation: a smaller fault needs no warning
_DOMINANT, _NONLINEAR_SHARE = 0.5, 0.1  # of the residuals' variance
POOR = 50.0  # BFR, in percent
_HELPS, _LONG_ENOUGH = 0.05, 200  # of the prediction errors' variance; and samples to tell that
_UNCERTAIN = 0.25  # a standard error, over the gain
_OPENING = 2  # rows, in which a logger may still show values from before the experiment
_LONGEST = 20_000  # rows that the regressions take


class _Finding(NamedTuple):
    kind: str
    evidence: str
    remedy: str


@dataclass(frozen=True)
class _Output:
    """One output of one record, on the host."""

    name: str
    t: np.ndarray
    u: np.ndarray
    y: np.ndarray
    residuals: np.ndarray
    noise: evidence.Filter
    poles: list[np.ndarray | None]  # of each channel, in radians a sample
    lags: list[int]  # each channel's delay, in samples

    def free_responses(self, length: int) -> np.ndarray:
        """A column for each mode, and a constant one."""
        modes = np.hstack([0j, *(poles for poles in self.poles if poles is not None)])
        free = np.exp(np.arange(length)[:, None] * (1j * modes.imag - np.abs(modes.real)))
        return np.hstack([free.real, free.imag])

    @property
    def is_one_step(self) -> bool:
        return bool(np.count_nonzero(np.diff(self.u[_OPENING:], axis=0)) < 3)

    def is_material(self, share: float) -> bool:
        return bool(share * np.nanvar(self.residuals) > _MATERIAL**2 * np.nanvar(self.y))


def diagnosed(fit: Fit, records: Sequence[Data], residuals: np.ndarray | None = None) -> Fit:
    """A fit of transfer functions, with the warnings that its own `records` give. `residuals`
    are those of each record, if they are at hand."""
    found = list(_idle_inputs(fit, records))
    if np.isfinite(np.asarray(fit.params)).all():
        e = int(np.argmax([len(record) for record in records]))
        record = records[e]
        if residuals is None:
            left = np.asarray(compare(fit, record, initial=fit.initial).residuals, float)
        else:
            left = residuals[e, : len(record)]
        for i in range(len(fit.output_names)):
            output, disturbances = _output(fit, record, left[:, i], i), []
            if np.isfinite(output.residuals).sum() >= 50:
                disturbances = list(_disturbances(fit, i, output))
                found += [*_feedback(fit, record, output), *disturbances, *_nonlinear(output)]
            found += _poor_fit(fit, i, output, bool(disturbances))
            found += _uncertain_gains(fit, i, output)
    if np.isinf(np.asarray(fit.cov)).any():  # the residuals of an arbitrary model mean little
        found = [finding for finding in found if finding.kind in ("feedback", "idle_input")]
    kinds = {kind: [finding for finding in found if finding.kind == kind] for kind in ORDER}
    return replace(fit, _warnings=tuple((kind, _text(of)) for kind, of in kinds.items() if of))


def _text(findings: Sequence[_Finding]) -> str:
    """A remedy stands once, after all the evidence that calls for it."""
    grouped: dict[str, list[str]] = {}
    for finding in findings:
        grouped.setdefault(finding.remedy, []).append(finding.evidence)
    return " ".join(" ".join([*found, remedy]) for remedy, found in grouped.items())


def idle_inputs(u: np.ndarray) -> list[int]:
    """Those that never move once the record is under way, while another does."""
    moving = (
        np.ptp(u[:, _OPENING:], axis=(0, 1)) > 0 if u.shape[1] > _OPENING else np.zeros(0, bool)
    )
    stepped = np.ptp(u, axis=(0, 1)) > 0
    return np.flatnonzero(
        ~(moving if moving.any() else stepped if stepped.any() else u[0, 0] != 0)
    ).tolist()


def _output(fit: Fit, record: Data, residuals: np.ndarray, i: int) -> _Output:
    step, channels = float(record._clock.step), [fit.model[i, j] for j in range(record.u.shape[1])]
    if "noise" in fit.details:
        noise = np.atleast_2d(fit.noise.den)[i], np.atleast_2d(fit.noise.num)[i]
    else:
        noise = evidence.whitening_filter(residuals)
    poles = [None if is_absent(g) else np.roots(np.asarray(g.den, float)) * step for g in channels]
    t, u, y = (np.asarray(x, float) for x in (record.t, record.u, record.y))
    lags = [int(float(g.delay) / step) for g in channels]
    return _Output(fit.output_names[i], t, u, y[:, i], residuals, noise, poles, lags)


def _idle_inputs(fit: Fit, records: Sequence[Data]) -> Iterator[_Finding]:
    u = signals_of(records)[0]
    for j in idle_inputs(u):
        how = "never changes" if np.ptp(u[..., j]) == 0 else "changes only in the first rows"
        yield _Finding(
            "idle_input",
            f"{fit.input_names[j]} {how}, so the record cannot show its effect.",
            "Move each input during the experiment.",
        )


def _poor_fit(fit: Fit, i: int, output: _Output, disturbed: bool) -> Iterator[_Finding]:
    """A disturbance that has its own warning does not count."""
    rows = np.isfinite(output.residuals)
    y, residuals = output.y[rows], output.residuals[rows]
    if fit.initial == "estimate":  # what a fitted state explains is no credit to the inputs
        free = output.free_responses(len(rows))[rows]
        y = y - free @ np.linalg.lstsq(free, y - residuals, 1e-8)[0]
    held_back = float(fit.held_back_bfr[i]) if "held_back_bfr" in fit.details else np.nan
    if disturbed:
        slow = evidence.drift(residuals)[0]
        # The response to one step is itself a slow curve.
        y, residuals = y - (slow if output.is_one_step else evidence.drift(y)[0]), residuals - slow
        held_back = np.nan
    bfr = 100 * (1 - residuals.std() / y.std())
    worst, where = (held_back, "held-back data") if held_back < bfr else (bfr, "the fitted data")
    if not worst >= POOR:
        yield _Finding(
            "poor_fit",
            f"The model simulates {output.name} on {where} with a BFR of only {worst:.0f} %.",
            "Look for an input that is missing, or move the inputs further.",
        )
    elif "noise" in fit.details and not output.is_one_step and len(y) >= _LONG_ENOUGH:
        # A slow model can fit a drift by chance, so its one-step prediction errors are compared
        # with those of an autoregression on the output alone.
        alone = np.nanvar(evidence.whitened(output.y, evidence.whitening_filter(output.y)))
        if np.nanvar(evidence.whitened(output.residuals, output.noise)) > (1 - _HELPS) * alone:
            yield _Finding(
                "poor_fit",
                f"The inputs hardly help to predict {output.name} beyond its own past.",
                "The fit may be chance. Move the inputs further.",
            )


def _feedback(fit: Fit, record: Data, output: _Output) -> Iterator[_Finding]:
    if record.reference is not None:
        return
    modelled = "noise" in fit.details
    remedy = "The estimate holds if the noise " + ("model is right" if modelled else "is white")
    remedy += ". Give the set point as the reference."
    errors = evidence.whitened(output.residuals, output.noise)[:_LONGEST]
    shares = evidence.feedback(output.u[:_LONGEST], errors) if output.is_material(1e4) else [0.0]
    if share := max(shares):
        name = fit.input_names[np.argmax(shares)]
        found = f"{name} answers the noise in {output.name}, which explains {100 * share:.0f} %"
        yield _Finding("feedback", f"{found} of its moves, as in a closed loop.", remedy)
        return
    if (
        fit.status == "closed_loop"
        or any(p is not None and (p.real > 0).any() for p in output.poles)
        and not fit._setup.stable
    ):
        yield _Finding("feedback", f"A controller must have held {output.name}.", remedy)


def _disturbances(fit: Fit, i: int, output: _Output) -> Iterator[_Finding]:
    size = np.nanstd(output.y)
    loads = [row for row in np.asarray(fit.details.get("loads", np.zeros((0, 4)))) if row[0] == i]
    for _, _, time, height in loads:
        yield _Finding(
            "load_step",
            f"{output.name} took an unmeasured step of {height:+.3g} at t = {time:.5g}.",
            "The fit allows for it, but a simulation lacks it. Log its cause as an input.",
        )
    if loads:
        return
    slow, drift = evidence.drift(output.residuals)
    poles = next(p for p in output.poles if p is not None)
    response = evidence.step_response(poles, len(output.t))
    row, step = evidence.likeliest_step(output.residuals, response, (np.ones(1), np.ones(1)))
    if step > max(drift, _DOMINANT) and output.is_material(step) and fit.method != "identify":
        yield _Finding(
            "load_step",
            f"An unmeasured step near t = {output.t[row]:.5g} explains {100 * step:.0f} % of the "
            f"residuals of {output.name}.",
            "Log its cause as an input, or let identify allow for it.",
        )
    elif drift > _DOMINANT and output.is_material(drift):
        remedy = (
            "The noise model allows for it"
            if "noise" in fit.details
            else "It biases this fit: give it a noise model"
        )
        yield _Finding(
            "drift",
            f"{output.name} drifts by {np.ptp(slow):.3g} for a reason that no input shows. The "
            f"drift's standard deviation is {100 * slow.std() / size:.0f} % of the signal's.",
            f"{remedy}. Log its cause as an input if you can.",
        )


def _nonlinear(output: _Output) -> Iterator[_Finding]:
    """Squares and cubes of the simulated output, and of that and each input through the poles."""
    # Under one step, any slow misfit is some function of the output.
    if output.is_one_step:
        return

    def standardised(x: np.ndarray) -> np.ndarray:
        return (x - np.nanmean(x)) / (np.nanstd(x) or 1)

    rows = np.s_[:_LONGEST]
    residuals, simulated = output.residuals[rows], standardised((output.y - output.residuals)[rows])
    linear, curved = [np.ones(len(residuals)), simulated], [simulated**2, simulated**3]
    for u, poles, lag in zip(output.u[rows].T, output.poles, output.lags, strict=True):
        if poles is not None and len(np.unique(u)) > 2:
            late = np.r_[np.full(lag, u[0]), u][: len(u)]
            powers = evidence.response_to(standardised(late)[:, None] ** np.arange(4), poles)
            linear, curved = linear + [*powers.T[:2]], curved + [*powers.T[2:]]
    if (poles := next((p for p in output.poles if p is not None), None)) is not None:
        # As a hardening spring does, a curve of the output may act back on the plant.
        powers = evidence.response_to(np.nan_to_num(simulated)[:, None] ** np.arange(1, 4), poles)
        linear, curved = linear + [powers[:, 0]], curved + [*powers.T[1:]]
    # A state that was fitted to a drift leaves a transient in both the residuals and the output.
    linear += [*output.free_responses(len(residuals)).T]
    known, tested = np.column_stack(linear), np.column_stack(curved)
    # A drift is some function of the output too, so it is taken out first.
    slow = np.polynomial.legendre.legvander(np.linspace(-1, 1, len(known)), 6)
    share = evidence.added_value(residuals, np.hstack([known, slow]), tested).share
    white = [evidence.whitened(x, output.noise) for x in (residuals, known, tested)]
    test = evidence.added_value(white[0], np.column_stack([white[1], known[:, 0]]), white[2])
    if (
        test.p_value < evidence.SIGNIFICANT
        and share > _NONLINEAR_SHARE
        and output.is_material(share * (1 - evidence.drift(residuals)[1]))
    ):
        yield _Finding(
            "nonlinear",
            f"Squares and cubes of the signals explain {100 * share:.0f} % of the residuals of "
            f"{output.name}.",
            "The model holds only for inputs like these. Use smaller moves, or fit a nonlinear "
            "model: hammerstein_wiener, wiener_hammerstein, neural_ode, or your own ODE with coe.",
        )


def _uncertain_gains(fit: Fit, i: int, output: _Output) -> Iterator[_Finding]:
    for j, poles in enumerate(output.poles):
        if poles is None or np.std(output.u[:, j]) == 0 and len(output.poles) > 1:
            continue
        gain, error, integrators = gain_of(fit, i, j)
        # A gain that is small beside the channel's other effects need not be known closely.
        typical = (
            0
            if integrators
            else np.nanstd(output.y - output.residuals) / (np.std(output.u[:, j]) or np.inf)
        )
        if error > _UNCERTAIN * max(abs(gain), typical / len(output.poles)):
            yield _Finding(
                "uncertain_gain",
                f"The {'ramp rate' if integrators else 'gain'} from {fit.input_names[j]} to "
                f"{output.name} is {gain:.3g} ± {error:.2g}.",
                "Hold the input at each level for longer, or move it further.",
            )

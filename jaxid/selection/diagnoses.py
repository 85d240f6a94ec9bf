"""`fit.warnings`: what the residuals and the inputs say against a fit, with the remedy."""

import functools
from collections.abc import Iterator, Sequence

import numpy as np

from jaxid.analysis.validation import compare
from jaxid.data.record import Data
from jaxid.data.screen import SYMPTOMS, Flaws
from jaxid.fit.quantities import gain_of
from jaxid.fit.result import Fit
from jaxid.fit.status import POOR_RT2
from jaxid.numerics.spectral_lines import strongest_line
from jaxid.numerics.trees import replace
from jaxid.selection import feedback, regression, scans
from jaxid.selection.curvature import nonlinearity
from jaxid.selection.findings import (
    DOMINANT,
    LONG_ENOUGH,
    LONGEST,
    MATERIAL,
    OPENING,
    Finding,
    Output,
    loads_of,
    output_of,
    sinusoids_of,
)
from jaxid.selection.held_back import HELD_BACK
from jaxid.selection.noisy_input import noisy_inputs
from jaxid.selection.record import signals_of
from jaxid.selection.variation import time_variation

ORDER = (
    "clipped", "stale_samples", "not_at_rest", "feedback", "periodic", "drift", "load_step",
    "nonlinear", "time_varying", "noisy_input", "poor_fit", "idle_input", "uncertain_gain",
)  # fmt: skip
# The residuals of a model that the data do not determine mean little, so only these remain.
_OF_THE_RECORD = ("clipped", "stale_samples", "not_at_rest", "feedback", "idle_input")
_POOR = 100 * (1 - (1 - POOR_RT2) ** 0.5)  # the same limit as a BFR
_HELPS = 0.05  # of the prediction errors' variance: a model of a random walk gains less by chance
_UNCERTAIN = 0.25  # a standard error, over the gain: the 95 % interval then spans a factor of three
_FEWEST = 50  # rows, that the regressions on twelve lags need


def diagnosed(
    fit: Fit,
    records: Sequence[Data],
    residuals: np.ndarray | None = None,
    left_out: Sequence[Sequence[Flaws]] = (),
) -> Fit:
    """A fit of transfer functions, with the warnings that its own `records` give. `residuals`
    are those of each record, if they are at hand, and `left_out` what the screen found in each."""
    found = [*_left_out(fit, left_out), *_idle_inputs(fit, records)]
    if np.isfinite(np.asarray(fit.params)).all():
        e = int(np.argmax([len(record) for record in records]))
        record = records[e]
        simulation = functools.cache(
            lambda: np.asarray(compare(fit, record, initial=fit.initial).residuals, float)
        )
        left = simulation() if residuals is None else residuals[e, : len(record)]
        for i in range(len(fit.output_names)):
            output = output_of(fit, record, left[:, i], i)
            with_loads = (
                output_of(fit, record, simulation()[:, i], i) if loads_of(fit, i) else output
            )
            found += _of_one_output(fit, record, i, output, with_loads)
    if np.isinf(np.asarray(fit.cov)).any():
        found = [finding for finding in found if finding.kind in _OF_THE_RECORD]
    texts = {kind: _text([f for f in found if f.kind == kind]) for kind in ORDER}
    texts = {kind: text or fit.warnings.get(kind, "") for kind, text in texts.items()}
    return replace(fit, _warnings=tuple((kind, text) for kind, text in texts.items() if text))


def _of_one_output(
    fit: Fit, record: Data, i: int, output: Output, with_loads: Output
) -> list[Finding]:
    found, slow, varying = list(_periodic(fit, record, i, output)), [], []
    if np.isfinite(output.residuals).sum() >= _FEWEST:
        # A curved gain leaves errors that follow the input's levels, and look like steps or drift.
        # So does one that changes.
        (curvature, explains_most), varying = nonlinearity(with_loads), list(time_variation(output))
        slow = [] if explains_most or varying else list(_disturbances(fit, i, output))
        loop, noisy = [], []
        if record.reference is None:  # Its instruments remove the bias of both.
            answers = _answers(fit, record, i, output)
            loop = list(_feedback(fit, output, answers))
            noisy = [] if "input_noise" in fit.details else list(noisy_inputs(output, answers))
        found += [*loop, *slow, *curvature, *varying, *noisy]
    poor = [] if varying else _poor_fit(fit, i, output, bool(slow))
    return [*found, *poor, *_uncertain_gains(fit, i, output)]


def _text(findings: Sequence[Finding]) -> str:
    """A remedy stands once, after all the evidence that calls for it."""
    grouped: dict[str, list[str]] = {}
    for finding in findings:
        grouped.setdefault(finding.remedy, []).append(finding.evidence)
    return " ".join(" ".join([*found, remedy]) for remedy, found in grouped.items())


def idle_inputs(u: np.ndarray) -> list[int]:
    """Those that never move once the record is under way, while another does."""
    moving = np.ptp(u[:, OPENING:], axis=(0, 1)) > 0 if u.shape[1] > OPENING else np.zeros(0, bool)
    stepped = np.ptp(u, axis=(0, 1)) > 0
    return np.flatnonzero(
        ~(moving if moving.any() else stepped if stepped.any() else u[0, 0] != 0)
    ).tolist()


def _left_out(fit: Fit, flaws: Sequence[Sequence[Flaws]]) -> Iterator[Finding]:
    remedies = {
        "clipped": "Those were left out. Use a sensor with a wider range, or smaller moves.",
        "stale_samples": "Those were left out. Log each reading once, at its own time.",
    }
    for i, name in enumerate(fit.output_names if flaws else ()):
        for flaw, (kind, symptom) in SYMPTOMS.items():
            rows = np.hstack([getattr(own[i], flaw) for own in flaws])
            if rows.any():
                found = f"{name} {symptom}, in {rows.sum():,} of {len(rows):,} samples."
                yield Finding(kind, found, remedies[kind])


def _periodic(fit: Fit, record: Data, i: int, output: Output) -> Iterator[Finding]:
    """The sinusoids that `identify` found, or a line that a fit with given orders has left."""
    if fit.method == "identify":
        for period, amplitude in sinusoids_of(fit, i):
            if amplitude > MATERIAL * np.nanstd(output.y):
                yield Finding(
                    "periodic",
                    f"{output.name} holds a sinusoid of period {period:.5g} and amplitude "
                    f"{amplitude:.3g} that no input has.",
                    "The fit allows for it, but a simulation lacks it. Log its cause.",
                )
        return
    step, residuals = float(record._clock.step), output.residuals[:LONGEST]
    ticks = None if record.dt is not None else (output.t - output.t[0])[:LONGEST]
    ticks = ticks if ticks is None else ticks / (step := ticks[-1] / (len(ticks) - 1))
    line = strongest_line(
        residuals, np.isfinite(residuals), output.u[:LONGEST], len(residuals), ticks
    )
    if line.found:
        wave = np.exp(1j * line.frequency * (np.arange(len(residuals)) if ticks is None else ticks))
        amplitude = 2 * abs(np.nanmean((residuals - np.nanmean(residuals)) * wave))
        if amplitude > MATERIAL * np.nanstd(output.y):
            yield Finding(
                "periodic",
                f"The residuals of {output.name} hold a sinusoid of period "
                f"{2 * np.pi * step / line.frequency:.4g} and amplitude {amplitude:.2g}.",
                'Give periods="estimate" if it is a disturbance, or more poles if it is a mode.',
            )


def _idle_inputs(fit: Fit, records: Sequence[Data]) -> Iterator[Finding]:
    u = signals_of(records)[0]
    for j in idle_inputs(u):
        how = "never changes" if np.ptp(u[..., j]) == 0 else "changes only in the first rows"
        yield Finding(
            "idle_input",
            f"{fit.input_names[j]} {how}, so the record cannot show its effect.",
            "Move each input during the experiment.",
        )


def _poor_fit(fit: Fit, i: int, output: Output, disturbed: bool) -> Iterator[Finding]:
    """A disturbance that has its own warning does not count."""
    rows = np.isfinite(output.residuals)
    y, residuals = output.y[rows], output.residuals[rows]
    if fit.initial == "estimate":  # what a fitted state explains is no credit to the inputs
        free = output.free_responses(len(rows))[rows]
        y = y - free @ regression.weights_of(free, y - residuals)
    validated = held_back = (
        float(fit.held_back_bfr[i]) if "held_back_bfr" in fit.details else np.nan
    )
    # An end that moves less than the whole has a low BFR under errors of the usual size.
    quiet = min(y[-int(HELD_BACK * len(y)) :].std() / y.std(), 1)
    if 100 - quiet * (100 - held_back) >= _POOR:
        held_back = np.nan
    if disturbed:
        slow = scans.drift(residuals)[0]
        # The response to one step is itself a slow curve.
        y, residuals = y - (slow if output.is_one_step else scans.drift(y)[0]), residuals - slow
        held_back = np.nan
    bfr = 100 * (1 - residuals.std() / y.std())
    worst, where = (held_back, "held-back data") if held_back < bfr else (bfr, "the fitted data")
    if not worst >= _POOR:
        yield Finding(
            "poor_fit",
            f"The model simulates {output.name} on {where} with a BFR of only {worst:.0f} %.",
            "Look for an input that is missing, or move the inputs further.",
        )
    elif "noise" in fit.details and not (
        validated >= _POOR or output.is_one_step or len(y) < LONG_ENOUGH
    ):
        # A slow model can fit a drift by chance. Unless it has simulated other data well, its
        # residuals must be easier to predict than the output itself, by the same kind of predictor.
        alone, helped = (
            np.nanvar(regression.whitened(x, regression.whitening_filter(x)))
            for x in (output.y, output.residuals)
        )
        if helped > (1 - _HELPS) * alone:
            yield Finding(
                "poor_fit",
                f"The inputs hardly help to predict {output.name} beyond its own past.",
                "The fit may be chance. Move the inputs further.",
            )


def _answers(fit: Fit, record: Data, i: int, output: Output) -> np.ndarray:
    """The share of each input's moves that the errors foretell. It is negative if the input then
    counteracts them."""
    u, errors = output.u[:LONGEST], regression.whitened(output.residuals, output.noise)[:LONGEST]
    channels = [fit.model[i, j] for j in range(u.shape[1])]
    directions = np.array(
        [feedback.direction_of(np.asarray(g.num), float(record._clock.step)) for g in channels]
    )
    # The errors of an exact fit are rounding, which any input foretells.
    is_noise = np.nanvar(output.residuals) > np.finfo(np.float32).eps * np.nanvar(output.y)
    return directions * (feedback.answers_to_errors(u, errors, output.at_once) if is_noise else 0)


def _feedback(fit: Fit, output: Output, answers: np.ndarray) -> Iterator[Finding]:
    modelled = "noise" in fit.details
    remedy = "The estimate holds if the noise " + ("model is right" if modelled else "is white")
    remedy += ". Give the set point as the reference."
    u, opposing = output.u[:LONGEST], -answers
    if opposing.max() > 0:
        name, share = fit.input_names[np.argmax(opposing)], opposing.max()
        found = f"{name} counteracts the noise in {output.name}, which explains {100 * share:.0f} %"
        yield Finding("feedback", f"{found} of its moves, as in a closed loop.", remedy)
    elif (
        fit.status == "closed_loop"
        or any(feedback.is_a_controller(signal, output.y[:LONGEST]) for signal in u.T)
        or (
            not fit._setup.stable
            and any(p is not None and (p.real > 0).any() for p in output.poles)
        )
    ):
        yield Finding("feedback", f"A controller must have held {output.name}.", remedy)


def _disturbances(fit: Fit, i: int, output: Output) -> Iterator[Finding]:
    # Within the dead time, a step is a move that an input made before the record.
    begun = output.t[min(max(output.lags) + OPENING, len(output.t) - 1)]
    size, loads = (
        np.nanstd(output.y),
        [load for load in loads_of(fit, i) if not output.t[0] <= load[2] <= begun],
    )
    for _, _, time, height in loads:
        yield Finding(
            "load_step",
            f"{output.name} took an unmeasured step of {height:+.3g} at t = {time:.5g}.",
            "The fit allows for it, but a simulation lacks it. Log its cause as an input.",
        )
    if loads:
        return
    slow, drift = scans.drift(output.residuals)
    poles = next(p for p in output.poles if p is not None)
    response = regression.step_response(poles, len(output.t))
    row, step = scans.likeliest_step(output.residuals, response, regression.WHITE)
    if step > max(drift, DOMINANT) and output.is_material(step) and fit.method != "identify":
        yield Finding(
            "load_step",
            f"An unmeasured step near t = {output.t[row]:.5g} explains {100 * step:.0f} % of the "
            f"residuals of {output.name}.",
            "Log its cause as an input, or let identify allow for it.",
        )
    elif drift > DOMINANT and output.is_material(drift):
        remedy = (
            "The noise model allows for it"
            if "noise" in fit.details
            else "It biases this fit, and identify or rivc would allow for it"
        )
        yield Finding(
            "drift",
            f"{output.name} drifts by {np.ptp(slow):.3g} for a reason that no input shows. The "
            f"drift's standard deviation is {100 * slow.std() / size:.0f} % of the signal's.",
            f"{remedy}. Log its cause as an input if you can.",
        )


def _uncertain_gains(fit: Fit, i: int, output: Output) -> Iterator[Finding]:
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
            yield Finding(
                "uncertain_gain",
                f"The {'ramp rate' if integrators else 'gain'} from {fit.input_names[j]} to "
                f"{output.name} is {gain:.3g} ± {error:.2g}.",
                "Hold the input at each level for longer, or move it further.",
            )

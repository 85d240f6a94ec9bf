"""`fit.warnings`: what the residuals and the inputs say against a fit, with the remedy."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxid.analysis.validation import compare
from jaxid.data.record import Data
from jaxid.data.screen import SYMPTOMS, Flaws
from jaxid.fit.quantities import gain_of
from jaxid.fit.result import Fit
from jaxid.models.transfer import is_absent
from jaxid.numerics.spectral_lines import strongest_line
from jaxid.numerics.trees import replace
from jaxid.selection import feedback, regression, scans
from jaxid.selection.record import signals_of

ORDER = (
    "clipped", "stale_samples", "feedback", "periodic", "drift", "load_step", "nonlinear",
    "poor_fit", "idle_input", "uncertain_gain",
)  # fmt: skip
# The residuals of a model that the data do not determine mean little, so only these remain.
_OF_THE_RECORD = ("clipped", "stale_samples", "feedback", "idle_input")
_MATERIAL = 0.02  # of the output's standard deviation: a smaller fault needs no warning
_DOMINANT, _NONLINEAR_SHARE = 0.5, 0.1  # of the residuals' variance
_POOR = 50.0  # BFR, in percent: the errors are half as large as the signal
_HELPS, _LONG_ENOUGH = 0.05, 200  # of the prediction errors' variance; and samples to tell that
_UNCERTAIN = 0.25  # a standard error, over the gain
_OPENING = 2  # rows, in which a logger may still show values from before the experiment
_FEWEST, _LONGEST = 50, 20_000  # rows that the regressions need, and that they take
_SMOOTHING = (3, 9, 27)  # rows of the running medians that take the noise off a stepwise input


class _Finding(NamedTuple):
    kind: str
    evidence: str
    remedy: str


@dataclass(frozen=True)
class _Output:
    """One output of one record, on the host, and without the sinusoids that were fitted."""

    name: str
    t: np.ndarray
    u: np.ndarray
    y: np.ndarray
    residuals: np.ndarray
    noise: regression.Filter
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
            output = _output(fit, record, left[:, i], i)
            with_loads = _output(fit, record, simulation()[:, i], i) if _loads(fit, i) else output
            found += _of_one_output(fit, record, i, output, with_loads)
    if np.isinf(np.asarray(fit.cov)).any():
        found = [finding for finding in found if finding.kind in _OF_THE_RECORD]
    texts = {kind: _text([f for f in found if f.kind == kind]) for kind in ORDER}
    texts = {kind: text or fit.warnings.get(kind, "") for kind, text in texts.items()}
    return replace(fit, _warnings=tuple((kind, text) for kind, text in texts.items() if text))


def _of_one_output(
    fit: Fit, record: Data, i: int, output: _Output, with_loads: _Output
) -> list[_Finding]:
    found, slow = list(_periodic(fit, record, i, output)), []
    if np.isfinite(output.residuals).sum() >= _FEWEST:
        # A curved gain leaves errors that follow the input's levels, and look like steps or drift.
        curvature, explains_most = _nonlinear(with_loads)
        slow = [] if explains_most else list(_disturbances(fit, i, output))
        found += [*_feedback(fit, record, i, output), *slow, *curvature]
    return [*found, *_poor_fit(fit, i, output, bool(slow)), *_uncertain_gains(fit, i, output)]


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
    t, u, y = (np.asarray(x, float) for x in (record.t, record.u, record.y[:, i]))
    if periods := [period for period, _ in _sinusoids(fit, i)]:
        phases, rows = 2 * np.pi * (t - t[0])[:, None] / periods, np.isfinite(residuals)
        waves = np.hstack([np.cos(phases), np.sin(phases)])
        periodic = waves @ np.linalg.lstsq(waves[rows], residuals[rows])[0]
        y, residuals = y - periodic, residuals - periodic
    if "noise" in fit.details:
        noise = np.atleast_2d(fit.noise.den)[i], np.atleast_2d(fit.noise.num)[i]
    else:
        noise = regression.whitening_filter(residuals)
    poles = [None if is_absent(g) else np.roots(np.asarray(g.den, float)) * step for g in channels]
    lags = [int(float(g.delay) / step) for g in channels]
    return _Output(fit.output_names[i], t, u, y, residuals, noise, poles, lags)


def _sinusoids(fit: Fit, i: int) -> list[tuple[float, float]]:
    """The period and the amplitude of each."""
    if "periods" not in fit.details:
        return []
    own = zip(*(np.atleast_2d(x)[i].tolist() for x in (fit.periods, fit.amplitudes)), strict=True)
    return [(period, amplitude) for period, amplitude in own if np.isfinite(period)]


def _loads(fit: Fit, i: int) -> list[np.ndarray]:
    return [row for row in np.asarray(fit.details.get("loads", np.zeros((0, 4)))) if row[0] == i]


def _left_out(fit: Fit, flaws: Sequence[Sequence[Flaws]]) -> Iterator[_Finding]:
    remedies = {
        "clipped": "Those were left out. Use a sensor with a wider range, or smaller moves.",
        "stale_samples": "Those were left out. Log each reading once, at its own time.",
    }
    for i, name in enumerate(fit.output_names if flaws else ()):
        for flaw, (kind, symptom) in SYMPTOMS.items():
            rows = np.hstack([getattr(own[i], flaw) for own in flaws])
            if rows.any():
                found = f"{name} {symptom}, in {rows.sum():,} of {len(rows):,} samples."
                yield _Finding(kind, found, remedies[kind])


def _periodic(fit: Fit, record: Data, i: int, output: _Output) -> Iterator[_Finding]:
    """The sinusoids that `identify` found, or a line that a fit with given orders has left."""
    if fit.method == "identify":
        for period, amplitude in _sinusoids(fit, i):
            if amplitude > _MATERIAL * np.nanstd(output.y):
                yield _Finding(
                    "periodic",
                    f"{output.name} holds a sinusoid of period {period:.5g} and amplitude "
                    f"{amplitude:.3g} that no input has.",
                    "The fit allows for it, but a simulation lacks it. Log its cause.",
                )
        return
    step, residuals = float(record._clock.step), output.residuals[:_LONGEST]
    ticks = None if record.dt is not None else (output.t - output.t[0])[:_LONGEST]
    ticks = ticks if ticks is None else ticks / (step := ticks[-1] / (len(ticks) - 1))
    line = strongest_line(
        residuals, np.isfinite(residuals), output.u[:_LONGEST], len(residuals), ticks
    )
    if line.found:
        wave = np.exp(1j * line.frequency * (np.arange(len(residuals)) if ticks is None else ticks))
        amplitude = 2 * abs(np.nanmean((residuals - np.nanmean(residuals)) * wave))
        if amplitude > _MATERIAL * np.nanstd(output.y):
            yield _Finding(
                "periodic",
                f"The residuals of {output.name} hold a sinusoid of period "
                f"{2 * np.pi * step / line.frequency:.4g} and amplitude {amplitude:.2g}.",
                'Give periods="estimate" if it is a disturbance, or more poles if it is a mode.',
            )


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
    validated = held_back = (
        float(fit.held_back_bfr[i]) if "held_back_bfr" in fit.details else np.nan
    )
    if disturbed:
        slow = scans.drift(residuals)[0]
        # The response to one step is itself a slow curve.
        y, residuals = y - (slow if output.is_one_step else scans.drift(y)[0]), residuals - slow
        held_back = np.nan
    bfr = 100 * (1 - residuals.std() / y.std())
    worst, where = (held_back, "held-back data") if held_back < bfr else (bfr, "the fitted data")
    if not worst >= _POOR:
        yield _Finding(
            "poor_fit",
            f"The model simulates {output.name} on {where} with a BFR of only {worst:.0f} %.",
            "Look for an input that is missing, or move the inputs further.",
        )
    elif "noise" in fit.details and not (
        validated >= _POOR or output.is_one_step or len(y) < _LONG_ENOUGH
    ):
        # A slow model can fit a drift by chance. Unless it has simulated other data well, its
        # prediction errors are compared with those of an autoregression on the output alone.
        alone = np.nanvar(regression.whitened(output.y, regression.whitening_filter(output.y)))
        if np.nanvar(regression.whitened(output.residuals, output.noise)) > (1 - _HELPS) * alone:
            yield _Finding(
                "poor_fit",
                f"The inputs hardly help to predict {output.name} beyond its own past.",
                "The fit may be chance. Move the inputs further.",
            )


def _feedback(fit: Fit, record: Data, i: int, output: _Output) -> Iterator[_Finding]:
    if record.reference is not None:
        return
    modelled = "noise" in fit.details
    remedy = "The estimate holds if the noise " + ("model is right" if modelled else "is white")
    remedy += ". Give the set point as the reference."
    u, errors = output.u[:_LONGEST], regression.whitened(output.residuals, output.noise)[:_LONGEST]
    channels = [fit.model[i, j] for j in range(u.shape[1])]
    directions = np.sign([np.asarray(g.num)[-1] for g in channels])
    at_once = [len(g.num) == len(g.den) or record.hold == "foh" for g in channels]
    # The errors of an exact fit are rounding, which any input foretells.
    is_noise = np.nanvar(output.residuals) > np.finfo(np.float32).eps * np.nanvar(output.y)
    opposing = -directions * (feedback.answers_to_errors(u, errors, at_once) if is_noise else 0)
    if opposing.max() > 0:
        name, share = fit.input_names[np.argmax(opposing)], opposing.max()
        found = f"{name} counteracts the noise in {output.name}, which explains {100 * share:.0f} %"
        yield _Finding("feedback", f"{found} of its moves, as in a closed loop.", remedy)
    elif (
        fit.status == "closed_loop"
        or any(feedback.is_a_controller(signal, output.y[:_LONGEST]) for signal in u.T)
        or (
            not fit._setup.stable
            and any(p is not None and (p.real > 0).any() for p in output.poles)
        )
    ):
        yield _Finding("feedback", f"A controller must have held {output.name}.", remedy)


def _disturbances(fit: Fit, i: int, output: _Output) -> Iterator[_Finding]:
    # Within the dead time, a step is a move that an input made before the record.
    begun = output.t[min(max(output.lags) + _OPENING, len(output.t) - 1)]
    size, loads = (
        np.nanstd(output.y),
        [load for load in _loads(fit, i) if not output.t[0] <= load[2] <= begun],
    )
    for _, _, time, height in loads:
        yield _Finding(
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


def _nonlinear(output: _Output) -> tuple[list[_Finding], bool]:
    """Squares and cubes of the simulated output, and of that and each input through the poles.
    The second result says whether they explain most of the residuals."""
    # Under one step, any slow misfit is some function of the output.
    if output.is_one_step:
        return [], False
    residuals, (known, tested) = output.residuals[:_LONGEST], _linear_and_curved(output)
    white = [regression.whitened(x, output.noise) for x in (residuals, known, tested)]
    test = regression.added_value(white[0], np.column_stack([white[1], known[:, 0]]), white[2])
    whole = regression.added_value(residuals, known, tested).gain / np.nanvar(residuals)
    # A drift is some function of the output too, so the curves must explain more than it does.
    slow = scans.slow_curves(len(known))
    beyond = regression.added_value(residuals, np.hstack([known, slow]), tested).gain
    share = beyond / np.nanvar(residuals) / (1 - scans.drift(residuals)[1])
    # The test needs many moves of the input. After a few, the curves must explain most of the
    # residuals, and a tenth of the prediction errors too, which they would not for a drift.
    is_evident = (
        whole > _DOMINANT and test.share > _NONLINEAR_SHARE and len(residuals) > _LONG_ENOUGH
    )
    if not (
        (test.p_value < regression.SIGNIFICANT or is_evident)
        and share > _NONLINEAR_SHARE
        and output.is_material(beyond / np.nanvar(residuals))
    ):
        return [], False
    finding = _Finding(
        "nonlinear",
        f"Squares and cubes of the signals explain {100 * max(share, whole):.0f} % of the "
        f"residuals of {output.name}.",
        "The model holds only for inputs like these. Use smaller moves, or fit a nonlinear "
        "model: hammerstein_wiener, wiener_hammerstein, neural_ode, or your own ODE with coe.",
    )
    return [finding], whole > _DOMINANT


def _linear_and_curved(output: _Output) -> tuple[np.ndarray, np.ndarray]:
    """Regressors for what a better linear model could explain, and for what only a curve could."""
    from scipy.ndimage import median_filter

    def standardised(x: np.ndarray) -> np.ndarray:
        return (x - np.nanmean(x)) / (np.nanstd(x) or 1)

    simulated = standardised((output.y - output.residuals)[:_LONGEST])
    linear, curved = [np.ones(len(simulated)), simulated], [simulated**2, simulated**3]
    for u, poles, lag in zip(output.u[:_LONGEST].T, output.poles, output.lags, strict=True):
        if poles is not None and len(np.unique(u)) > 2:
            late = standardised(np.r_[np.full(lag, u[0]), u][: len(u)])
            # A curve can flatten the noise on a stepwise input, and so can a running median.
            smoothed = [median_filter(late, width, mode="nearest") for width in _SMOOTHING]
            responses = regression.response_to(
                np.c_[late[:, None] ** [2, 3, 0, 1], *smoothed], poles
            )
            linear, curved = linear + [*responses.T[2:]], curved + [*responses.T[:2]]
    if (poles := next((p for p in output.poles if p is not None), None)) is not None:
        # As a hardening spring does, a curve of the output may act back on the plant.
        rows = np.flatnonzero(np.isfinite(simulated))
        bridged = np.interp(np.arange(len(simulated)), rows, simulated[rows])
        powers = regression.response_to(bridged[:, None] ** np.arange(1, 4), poles)
        linear, curved = linear + [powers[:, 0]], curved + [*powers.T[1:]]
    # A state that was fitted to a drift leaves a transient in both the residuals and the output.
    linear += [*output.free_responses(len(simulated)).T]
    return np.column_stack(linear), np.column_stack(curved)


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

"""The test for an input that is measured with noise, which the plant never saw.

Noise on an input proves nothing, since it may be a dither. The evidence is that the model answers
it and the plant does not.
"""

from collections.abc import Iterator

import numpy as np

from jaxid.selection import regression
from jaxid.selection.curvature import white_noise_on
from jaxid.selection.findings import LONG_ENOUGH, LONGEST, Finding, Output

_SPAN = 4  # samples on each side, whose means show a step
_STEP = 4  # standard deviations of the difference of those means, beyond which it is a step
_TAPS = 4  # samples of the response through the poles, which stand in for the zeros
_NEAR_ONE = 0.5  # The residuals hold minus the response to the noise, to within this share.


def noisy_inputs(output: Output, answers: np.ndarray) -> Iterator[Finding]:
    """`answers` is positive for an input whose moves the errors foretell, in their own direction.
    That shows noise on a smooth input. On one that moves in steps, the noise itself can be seen."""
    residuals, simulated = output.residuals[:LONGEST], (output.y - output.residuals)[:LONGEST]
    acting = [j for j, poles in enumerate(output.poles) if poles is not None]
    if (rows := np.isfinite(residuals)).sum() < LONG_ENOUGH:
        return

    def responses(j: int, signal: np.ndarray) -> np.ndarray:
        filtered = regression.response_to(signal, output.poles[j])  # type: ignore[arg-type]
        return np.nan_to_num(regression.lagged(filtered, range(_TAPS)))

    inputs = {j: output.late_input(j)[:LONGEST] for j in acting}
    noisy = {j: sigma for j in acting if (sigma := white_noise_on(inputs[j])) > 0}
    if not noisy:
        return
    linear = [responses(j, inputs[j] - inputs[j][0]) for j in acting]
    known = np.hstack([*linear, output.free_responses(len(rows))])
    weights = regression.weights_of_any_size(known[rows], simulated[rows])
    for j, sigma in noisy.items():
        own = weights[_TAPS * acting.index(j) :][:_TAPS]
        passed = sigma**2 * np.sum((responses(j, np.eye(1, len(rows))[0]) @ own) ** 2)
        if not output.is_material(passed / np.nanvar(output.residuals)):
            continue
        answer = responses(j, inputs[j] - _levels(inputs[j], sigma)) @ own
        if _is_left_over(residuals, known, answer, output.noise) or (
            answers[j] > 0 and passed < np.nanvar(output.residuals)
        ):
            yield Finding(
                "noisy_input",
                f"{output.input_names[j]} holds noise of about {sigma:.2g}, which {output.name} "
                "does not answer.",
                "That makes the gains too small. Give the noise's standard deviation to srivc as "
                "input_noise, or log the command in place of the measurement.",
            )


def _levels(u: np.ndarray, sigma: float) -> np.ndarray:
    """The mean of each stretch between two steps."""
    sums = np.cumsum(np.pad(u - u[0], (_SPAN + 1, _SPAN), "edge"))
    rises = np.abs(sums[2 * _SPAN :] - 2 * sums[_SPAN:-_SPAN] + sums[: -2 * _SPAN])[: len(u)]
    is_peak = (rises >= np.roll(rises, 1)) & (rises > np.roll(rises, -1))
    stretch = np.cumsum(is_peak & (rises > _STEP * sigma * (2 * _SPAN) ** 0.5))
    return (np.bincount(stretch, u) / np.bincount(stretch).clip(1))[stretch]


def _is_left_over(
    residuals: np.ndarray, known: np.ndarray, answer: np.ndarray, noise: regression.Filter
) -> bool:
    errors, known, answer = (
        regression.whitened(x, noise) for x in (residuals, known, answer[:, None])
    )
    table = np.column_stack([answer, known, np.ones(len(errors))])
    if regression.added_value(errors, table[:, 1:], answer).p_value > regression.SIGNIFICANT:
        return False
    rows = np.isfinite(errors) & np.isfinite(table).all(1)
    return abs(regression.weights_of_any_size(table[rows], errors[rows])[0] + 1) < _NEAR_ONE

"""Whether an input answers an output, as a controller's does.

An input that is measured with noise, or shares a cause with the output, is foretold by the output
too. But it then moves with the output's errors, where a controller moves against them.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float

from jaxid.selection.regression import LAGS, SIGNIFICANT, Signal, added_value, lagged, weights_of
from jaxid.selection.scans import growth_of

_SLIGHT = 0.01  # of an input's moves: feedback that makes less of them biases nothing
_ERROR_LAGS = 6  # samples within which a controller has begun to answer
_CONTROLLER_LAGS = 2  # as a PID controller has
_NEARLY_ALL = 0.95  # of an input's moves: the rest may be the logger's rounding


def answers_to_errors(
    u: Float[np.ndarray, "N nu"], errors: Signal, at_once: Sequence[bool] = ()
) -> Float[np.ndarray, "nu"]:
    """For each input, the share of its next move that the prediction errors foretell, with the sign
    of its first answer. It is zero if that is slight, or may be chance.

    If the model lets an input act `at_once`, the error of the same sample holds that input's own
    noise, and is left out.
    """
    u, shares = (u - u.mean(0)) / u.std(0).clip(1e-300), np.zeros(u.shape[1])
    known = np.column_stack([np.ones(len(u)), lagged(u, range(1, LAGS + 1))])
    for j, signal in enumerate(u.T):
        past = np.nan_to_num(lagged(errors, range(len(at_once) > 0 and at_once[j], _ERROR_LAGS)))
        share, p_value, _ = added_value(signal, known, past)
        if p_value < SIGNIFICANT and share > _SLIGHT:
            table = np.hstack([past / past.std(), known])[LAGS:]
            weights = weights_of(table, signal[LAGS:])[: past.shape[1]]
            shares[j] = share * np.sign(weights[np.argmax(abs(weights) > abs(weights).max() / 2)])
    return shares


def direction_of(num: np.ndarray, step: float = 1.0) -> float:
    """The sign of a channel's effect, which a controller opposes. It is zero for an inverse
    response that outlasts a sample, since a noisy input would oppose that plant's gain as well."""
    zeros = np.roots(num) * step if np.isfinite(num).all() else np.zeros(0)
    is_inverse = ((zeros.real > 0) & (np.abs(zeros) < 1)).sum() % 2
    return float(np.sign(num[-1]) * (not is_inverse))


def same_sample_gain(u: Float[np.ndarray, "N nu"], j: int, y: Signal) -> float:
    """By how much u(k) lowers ln(variance) of y(k), beyond what the past foretells."""
    signals = np.column_stack([u - u.mean(0), y - np.nanmean(y)])
    past = np.column_stack([np.ones(len(y)), lagged(signals, range(1, LAGS + 1))])
    share = added_value(signals[:, -1], past, signals[:, j, None]).share
    return float(-np.log(max(1 - share, np.finfo(float).eps)))


def is_a_controller(u: Signal, y: Signal) -> bool:
    """Whether y alone makes all of u, with integral action: a loop with a constant set point."""
    move = np.diff(u, prepend=np.nan)
    own = np.column_stack([np.ones(len(u)), lagged(move, range(1, _CONTROLLER_LAGS + 1))])
    outputs = lagged(y - np.nanmean(y), range(_CONTROLLER_LAGS + 1))
    if not np.nanmedian(np.abs(move)) or added_value(move, own, outputs).share < _NEARLY_ALL:
        return False
    level = lagged(u - u.mean(), range(1, 2))
    return added_value(move, np.hstack([own, outputs]), level).share < 1 - _NEARLY_ALL


def stabilising_inputs(u: Float[np.ndarray, "N nu"], y: Signal) -> Bool[np.ndarray, "nu"]:
    """The inputs that hold an unstable plant in its loop. If the plant is unstable, some
    controller must have been acting, and its inputs are those that past outputs predict."""
    if growth_of(u, y).p_value > SIGNIFICANT:
        return np.zeros(u.shape[1], bool)
    return answers_to_errors(u, y - np.nanmean(y), [True] * u.shape[1]) != 0

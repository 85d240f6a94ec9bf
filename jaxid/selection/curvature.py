"""The test for a nonlinear plant: whether powers of its signals explain the residuals."""

import numpy as np

from jaxid.selection import regression, scans
from jaxid.selection.findings import DOMINANT, LONG_ENOUGH, LONGEST, MATERIAL, Finding, Output

_NONLINEAR_SHARE = 0.1  # of the residuals' variance: a nonlinear model would gain 5 % in error
_NOISIEST = 0.5  # of an input's standard deviation: a whiter input is taken to be meant so
_MEDIAN_SIZE = 0.6745 * np.sqrt(6)  # of the second differences of unit Gaussian noise
_BINS = 4  # in one standard deviation of the noise, which resolves its density


def nonlinearity(output: Output) -> tuple[list[Finding], bool]:
    """Squares and cubes of the simulated output, and of that and each input through the poles.
    The second result says whether they explain most of the residuals."""
    # Under one step, any slow misfit is some function of the output.
    if output.is_one_step:
        return [], False
    residuals, (known, tested) = output.residuals[:LONGEST], linear_and_curved(output, LONGEST)
    white = [regression.whitened(x, output.noise) for x in (residuals, known, tested)]
    test = regression.added_value(white[0], np.column_stack([white[1], known[:, 0]]), white[2])
    whole = regression.added_value(residuals, known, tested).gain / np.nanvar(residuals)
    # A drift is some function of the output too, so the curves must explain more than it does.
    slow = scans.slow_curves(len(known))
    beyond = regression.added_value(residuals, np.hstack([known, slow]), tested).gain
    share = beyond / np.nanvar(residuals) / (1 - scans.drift(residuals)[1])
    # The test needs many moves of the input. After a few, the curves must explain most of the
    # residuals, and a tenth of the prediction errors too, which they would not for a drift.
    is_evident = whole > DOMINANT and test.share > _NONLINEAR_SHARE and len(residuals) > LONG_ENOUGH
    if not (
        (test.p_value < regression.SIGNIFICANT or is_evident)
        and share > _NONLINEAR_SHARE
        and output.is_material(beyond / np.nanvar(residuals))
    ):
        return [], False
    finding = Finding(
        "nonlinear",
        f"Squares and cubes of the signals explain {100 * max(share, whole):.0f} % of the "
        f"residuals of {output.name}.",
        "The model holds only for inputs like these. Use smaller moves, or fit a nonlinear "
        "model: hammerstein_wiener, wiener_hammerstein, neural_ode, or your own ODE with coe.",
    )
    return [finding], whole > DOMINANT


def linear_and_curved(output: Output, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Regressors for what a better linear model could explain, and for what only a curve could."""

    def standardised(x: np.ndarray) -> np.ndarray:
        return (x - np.nanmean(x)) / (np.nanstd(x) or 1)

    simulated = standardised((output.y - output.residuals)[:count])
    linear, curved = [np.ones(len(simulated)), simulated], [simulated**2, simulated**3]
    for j, poles in enumerate(output.poles):
        if poles is not None and len(np.unique(output.u[:count, j])) > 2:
            late = standardised(output.earlier_input(j, output.lags[j])[:count])
            # A curve can also flatten the noise on an input that keeps to a few levels.
            signals = np.c_[late[:, None] ** [2, 3, 0, 1], _drawn_to_its_levels(late)]
            responses = regression.response_to(signals, poles)
            linear, curved = linear + [*responses.T[2:]], curved + [*responses.T[:2]]
    if (poles := next((p for p in output.poles if p is not None), None)) is not None:
        # As a hardening spring does, a curve of the output may act back on the plant.
        whole = regression.bridged(simulated)
        powers = regression.response_to(whole[:, None] ** np.arange(1, 4), poles)
        linear, curved = linear + [powers[:, 0]], curved + [*powers.T[1:]]
    # A state that was fitted to a drift leaves a transient in both the residuals and the output.
    linear += [*output.free_responses(len(simulated)).T]
    return np.column_stack(linear), np.column_stack(curved)


def white_noise_on(u: np.ndarray) -> float:
    """Its standard deviation; or zero if it is slight, or most of the input."""
    sigma = float(np.median(np.abs(np.diff(u, 2))) / _MEDIAN_SIZE)
    return sigma if MATERIAL * u.std() < sigma < _NOISIEST * u.std() else 0.0


def _drawn_to_its_levels(u: np.ndarray) -> np.ndarray:
    """Each sample's expected value without its white noise, by Tweedie's formula u + σ² (ln p)'."""
    from scipy.ndimage import gaussian_filter1d

    if not (sigma := white_noise_on(u)):
        return u
    width = sigma / _BINS
    counts, edges = np.histogram(u, np.arange(u.min() - sigma, u.max() + sigma, width))
    density = gaussian_filter1d(1.0 * counts, _BINS / 2) + np.finfo(float).tiny
    return u + sigma**2 * np.interp(u, edges[1:] - width / 2, np.gradient(np.log(density), width))

"""The responses of a batch of linear models in NumPy, so that a plot waits for no compiler."""

from typing import Any

import numpy as np
from jaxtyping import Complex, Float

from jaxid.models.state_space import StateSpace
from jaxid.models.transfer import TransferFunction, TransferMatrix


def is_plain(models: Any) -> bool:
    """Whether the functions here serve them."""
    if isinstance(models, TransferFunction | TransferMatrix):
        return all(np.asarray(g.den)[..., 0].all() for g in models._channels())
    return isinstance(models, StateSpace)


def undelayed_responses(models: Any, w: np.ndarray) -> Complex[np.ndarray, "runs k ny nu"]:
    s = 1j * w
    if isinstance(models, StateSpace):
        s = s + 1e-14 * abs(s).max()  # NumPy's solve raises on a pole
        a, b, c, d = (np.asarray(x)[:, None] for x in (models.A, models.B, models.C, models.D))
        return c @ np.linalg.solve(s[:, None, None] * np.eye(a.shape[-1]) - a, b) + d
    at = np.polynomial.polynomial.polyval
    values = [at(s, g.num.T[::-1]) / at(s, g.den.T[::-1]) for g in models._channels()]
    return np.stack(values, -1).reshape(-1, len(w), *models.shape)


def delays(models: Any) -> Float[np.ndarray, "runs ny nu"]:
    if isinstance(models, StateSpace):
        return np.zeros(models.D.shape)
    return np.stack([g.delay for g in models._channels()], -1).reshape(-1, *models.shape)


@np.errstate(over="ignore", invalid="ignore")  # A draw from an uncertain fit may be unstable.
def step_responses(models: Any, dt: float, count: int) -> Float[np.ndarray, "runs count ny nu"]:
    """At the times 0, dt, 2 dt and so on."""
    from scipy.linalg import expm

    lags = delays(models) / dt
    result = np.zeros((len(lags), count, *lags.shape[1:]))
    for i, j in np.ndindex(lags.shape[1:]):
        (m, readout), waits = _generator(models, i, j, dt), np.ceil(lags[:, i, j] - 1e-9)
        transition, z = expm(m), expm(m * (waits - lags[:, i, j])[:, None, None])[..., -1:]
        for k in range(count):
            begun = waits <= k
            result[:, k, i, j] = np.where(begun, (readout * z[..., 0]).sum(1), 0)
            z = np.where(begun[:, None, None], transition @ z, z)
    return result


def _generator(models: Any, i: int, j: int, dt: float) -> tuple[np.ndarray, np.ndarray]:
    """M and c of z' = M z, y = c z, where z is the state and then the input, and dt is 1."""
    if isinstance(models, StateSpace):
        top = dt * np.concatenate([models.A, models.B[..., j, None]], -1)
        readout = np.column_stack([models.C[:, i], models.D[:, i, j]])
    else:
        g = models[i, j]
        g._require_proper()
        n = g.den.shape[1] - 1
        scale = dt ** np.arange(n + 1) / g.den[:, :1]
        num, den = np.pad(g.num, ((0, 0), (n + 1 - g.num.shape[1], 0))) * scale, g.den * scale
        top = np.tile(np.eye(n, n + 1, -1), (len(den), 1, 1))
        top[:, :1] = np.column_stack([-den[:, 1:], den[:, 0]])[:, None]
        readout = np.column_stack([num[:, 1:] - num[:, :1] * den[:, 1:], num[:, 0]])
    return np.pad(top, ((0, 0), (0, 1), (0, 0))), readout

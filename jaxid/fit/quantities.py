"""What an engineer reads from a fitted transfer function, with standard errors."""

from typing import Any

import numpy as np

from jaxid.models.parameters import Role
from jaxid.models.process import ProcessModel


def error_of(fit: Any, i: int, j: int, by_num: np.ndarray, by_den: np.ndarray) -> float:
    """The standard error of a quantity with these derivatives by channel (i, j)'s coefficients."""
    slopes = {Role.NUMERATOR: by_num, Role.DENOMINATOR: by_den}
    gradient = np.array(
        [
            slopes[p.role][-1 - p.number]
            if p.role in slopes and (p.output, p.input) == (i, j)
            else 0.0
            for p in fit._parameters()
        ]
    )
    cov = np.asarray(fit.cov)
    return float(np.sqrt(abs(gradient @ cov @ gradient))) if np.isfinite(cov).all() else np.inf


def gain_of(fit: Any, i: int, j: int) -> tuple[float, float, int]:
    """The gain or, with integrators, the ramp rate; its standard error; and their number."""
    num, den = np.asarray(fit.model[i, j].num), np.asarray(fit.model[i, j].den)
    lags = np.trim_zeros(den, "b")
    with np.errstate(all="ignore"):
        gain = float(num[-1] / lags[-1])
        if isinstance(fit.model, ProcessModel):
            pairs = zip(fit._parameters(), np.asarray(fit.stderr), strict=True)
            own = [x for p, x in pairs if (p.groups, p.output, p.input) == (("gain",), i, j)]
            return gain, float(sum(own)), fit.model.integrators
        by_num, by_den = np.eye(len(num))[-1], -gain * np.eye(len(den))[len(lags) - 1]
        return gain, error_of(fit, i, j, by_num / lags[-1], by_den / lags[-1]), len(den) - len(lags)

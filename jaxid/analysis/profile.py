"""The profile likelihood: the best fit at each value of one parameter."""

from collections.abc import Callable, Sequence
from statistics import NormalDist
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxid import _checks as checks
from jaxid._checks import DataError
from jaxid._runtime.console import printable
from jaxid.data.record import Data, experiments_of, samples_of
from jaxid.fit.result import Fit, quietly
from jaxid.fit.status import FitWarning
from jaxid.methods.coe.coe import coe
from jaxid.methods.coe.prior import prior_of
from jaxid.methods.pem.pem import pem
from jaxid.models.parameters import Role
from jaxid.numerics.device import placed
from jaxid.numerics.trees import on_host

# Steps aim at this rise in the root of the deviance, which counts standard errors.
_STRIDE, _MOST_STEPS = 0.35, 40
_LEAST_FACTOR, _MOST_FACTOR = 0.25, 3.0  # between one step and the next
_FARTHEST = 1e4  # times the estimate, or its inverse: beyond that, a parameter counts as unbounded
_BETTER = 0.1  # in the deviance, by which a refit must fall to show a better optimum


class Profile(eqx.Module):
    """How much worse the best fit is when one parameter is held at each of several values.

    Attributes:
        name: The parameter.
        values: Those that it was held at, ascending. One is the estimate.
        deviance: The rise in -2 ln L at each.
        params: All the parameters at each, in the order of the fit's.
        threshold: The deviance at the ends of the interval.
        interval: Its lower and upper end. An end that the data do not set is the parameter's own
            bound, or infinite.
        bounded: For each end, whether the data set it.
    """

    name: str = eqx.field(static=True)
    values: Float[Array, "k"]
    deviance: Float[Array, "k"]
    params: Float[Array, "k p"]
    threshold: float
    interval: tuple[float, float]
    bounded: tuple[bool, bool] = eqx.field(static=True)
    level: float = eqx.field(static=True)

    def __str__(self) -> str:
        share = f"{100 * self.level:g} %"
        (low, high), estimate = self.interval, float(self.values[np.argmin(self.deviance)])
        text = f"{self.name} = {estimate:.4g}, {share} interval {low:.4g} to {high:.4g}."
        sides = [
            side for side, found in zip(("below", "above"), self.bounded, strict=True) if not found
        ]
        return printable(
            text + f" The data do not bound it from {' or '.join(sides)}." * bool(sides)
        )

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))


@placed
def profile(
    fit: Fit,
    data: Data | Sequence[Data],
    name: str,
    *,
    level: float = 0.95,
    penalty: Callable[[Any], ArrayLike] | None = None,
) -> Profile:
    """An interval for one parameter that holds where the standard error does not: it may be
    lopsided, or open on one side. It refits all the others. Where the fit's errors are robust, the
    deviance is scaled so that near the estimate it agrees with them. A fit with `input_noise` or a
    `reference` maximises no likelihood, and gets the parabola of its standard error.

    Args:
        fit: One from `coe` or `pem`, or any other that minimised the simulation error.
        data: The record or records that it was fitted to.
        name: One of `fit.param_names`.
        level: The chance that the interval holds the true value.
        penalty: The fit's own. By default its prior is taken for the normal one with the same slope
            and curvature at the estimate.
    """
    checks.require_known(
        (fit, data), "profile chooses its steps as it goes, so it cannot be traced."
    )
    records = experiments_of(data, driven=False, with_protocol=True)
    _check(fit, name, level)
    refit = _Refit(fit, records, name, penalty or prior_of(fit))
    if "input_noise" in fit.details or (records[0].reference is not None and fit.method != "pem"):
        return _of_normal_estimate(fit, refit, level)
    with quietly():
        best = refit.at(None, fit)
        if fit.robust:
            refit.calibrate(best, float(np.asarray(fit.stderr)[refit.place]))
        threshold = _threshold(best, records, level)
        below, above = (refit.outwards(best, side, threshold) for side in (-1, 1))
    fits = [*below[::-1], best, *above]
    values, deviance = np.array([[refit.value(f), refit.deviance(f)] for f in fits]).T
    if (deviance := deviance - refit.deviance(best)).min() < -_BETTER:
        better = f"{name} = {values[np.argmin(deviance)]:.4g}"
        checks.warn(f"There is a better optimum near {better}. Fit with more starts.", FitWarning)
    sides = np.s_[len(below) :: -1], np.s_[len(below) :]
    low, high = (_crossing(values[side], deviance[side], threshold) for side in sides)
    interval = refit.low if low is None else low, refit.high if high is None else high
    values, deviance, params = jax.device_put(
        (values, deviance, np.stack([f.params for f in fits]))
    )
    bounded = low is not None, high is not None
    return Profile(name, values, deviance, params, threshold, interval, bounded, level)


class _Refit:
    """A parameter is held by bounds that leave it no room, so all refits share one program."""

    def __init__(self, fit: Fit, records: Sequence[Data], name: str, penalty: Any) -> None:
        self.records, self.name, self.penalty, self.scale = list(records), name, penalty, 1.0
        self.place, self.bounds = fit.param_names.index(name), {n: x for n, *x in fit._setup.bounds}
        own = fit._parameters()[self.place]
        pairs = [x for n, x in self.bounds.items() if n in (name, name.split("[")[0], *own.groups)]
        low, high = pairs[-1] if pairs else (None, None)
        natural = 0.0 if own.role in Role.DELAY | Role.NOISE else -np.inf
        self.low, self.high = natural if low is None else low, np.inf if high is None else high

    def value(self, fit: Fit) -> float:
        return float(np.asarray(fit.params)[self.place])

    def deviance(self, fit: Fit) -> float:
        prior = 0 if self.penalty is None else float(self.penalty(fit.model))
        return self.scale * (float(fit.aic) + prior)

    def calibrate(self, best: Fit, error: float) -> None:
        """The likelihood takes the errors as independent and alike. Where they are not, its
        curvature is set to that which the standard `error` implies (Royall and Tsou)."""
        moves = np.clip(self.value(best) + _STRIDE * error * np.array([-1, 1]), self.low, self.high)
        rise = sum(self.deviance(self.at(float(x), best)) - self.deviance(best) for x in moves)
        expected = (((moves - self.value(best)) / error) ** 2).sum()
        self.scale = float(expected / rise) if 0 < rise < np.inf and np.isfinite(error) else 1.0

    def at(self, value: float | None, start: Fit) -> Fit:
        bounds = {name: pair for name, pair in self.bounds.items() if name != self.name}
        if value is None:
            bounds = self.bounds
        else:
            room = 4 * float(np.spacing(np.abs(value, dtype=start.params.dtype)))
            bounds[self.name] = [
                value,
                value + room + float(np.finfo(np.float32).tiny) ** 0.5 * (value == 0),
            ]
        method: Any = pem if start.method == "pem" else coe
        return method(self.records, init=start, bounds=bounds, penalty=self.penalty)

    def outwards(self, best: Fit, side: int, threshold: float) -> list[Fit]:
        """Until the deviance is past the threshold, or the parameter at its limit."""
        estimate, error = self.value(best), float(np.asarray(best.stderr)[self.place])
        size = abs(estimate) or 1.0
        step, by_factors = _STRIDE * (error if 0 < error < size else size), self.low >= 0 < estimate
        limit = self.high if side > 0 else self.low
        farthest = estimate / _FARTHEST if by_factors and side < 0 else side * _FARTHEST * size
        limit = min(limit, farthest) if side > 0 else max(limit, farthest)
        step /= estimate if by_factors else 1
        fits, value, root = [best], estimate, 0.0
        for _ in range(_MOST_STEPS):
            if side * (limit - value) <= 0 or root > threshold**0.5 + _STRIDE:
                break
            ahead = value * np.exp(side * step) if by_factors else value + side * step
            ahead = min(ahead, limit) if side > 0 else max(ahead, limit)
            fit = self.at(float(ahead), fits[-1])
            reached = np.sqrt(max(self.deviance(fit) - self.deviance(best), 0))
            if not np.isfinite(reached) or reached - root > _STRIDE / _LEAST_FACTOR:
                step *= _LEAST_FACTOR
                continue
            step *= np.clip(
                _STRIDE / max(reached - root, _STRIDE / _MOST_FACTOR), _LEAST_FACTOR, None
            )
            fits, value, root = [*fits, fit], ahead, reached
        return fits[1:]


def _of_normal_estimate(fit: Fit, refit: _Refit, level: float) -> Profile:
    threshold, (params, cov) = (
        NormalDist().inv_cdf((1 + level) / 2) ** 2,
        on_host((fit.params, fit.cov)),
    )
    steps, error = int(threshold**0.5 / _STRIDE) + 1, np.sqrt(cov[refit.place, refit.place])
    scores = _STRIDE * np.arange(-steps, steps + 1)
    params = params + np.outer(scores, cov[refit.place] / error if np.isfinite(error) else 0)
    ends = refit.value(fit) + threshold**0.5 * error * np.array([-1, 1])
    low, high = np.clip(ends, refit.low, refit.high).tolist()
    values, deviance, params = jax.device_put((params[:, refit.place], scores**2, params))
    bounded = low > refit.low, high < refit.high
    return Profile(refit.name, values, deviance, params, threshold, (low, high), bounded, level)


def _threshold(fit: Fit, records: Sequence[Data], level: float) -> float:
    """With an estimated noise level, that which gives a linear model Student's interval."""
    from scipy import special

    if fit._setup.sigma == "known":
        return float(special.chdtri(1, 1 - level))
    count = sum(samples_of(record, i) for record in records for i in range(record.y.shape[1]))
    left = max(count - len(fit.params), 1)
    return float(count * np.log1p(special.fdtri(1, left, level) / left))


def _crossing(values: np.ndarray, deviance: np.ndarray, threshold: float) -> float | None:
    """The root of the deviance is nearly linear in the parameter, so that is interpolated."""
    if not (deviance > threshold).any():
        return None
    last = int(np.argmax(deviance > threshold))
    near, roots = np.s_[max(last - 2, 0) : last + 1], np.sqrt(np.maximum(deviance, 0))
    near = near if (np.diff(roots[near]) > 0).all() else np.s_[last - 1 : last + 1]
    curve = np.polynomial.Polynomial.fit(roots[near], values[near], len(roots[near]) - 1)
    return float(np.clip(curve(threshold**0.5), *sorted(values[last - 1 : last + 1])))


def _check(fit: object, name: str, level: float) -> None:
    if not isinstance(fit, Fit) or fit.params.ndim > 1:
        raise DataError("profile takes one Fit, then its data and the name of a parameter.")
    if name not in fit.param_names:
        raise DataError(f"There is no parameter {name!r}. They are {list(fit.param_names)}.")
    if fit.details.keys() & {"noise", "periods", "loads", "noise_gain"}:
        raise DataError(
            "profile cannot refit this fit's disturbance. Use one from coe or a grey box."
        )
    if not 0 < level < 1:
        raise DataError(f"level must lie between 0 and 1, as 0.95 does, not {level}.")

"""Choosing the structure for a frequency response, whose channels are measured apart."""

from dataclasses import dataclass, field
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxid._runtime.progress import progress_bar
from jaxid.data.frequency import FrequencyData
from jaxid.estimation.spectrum import Spectrum, check_points
from jaxid.estimation.transfer.request import Form, Request
from jaxid.estimation.transfer.structure import Structure
from jaxid.fit.result import Fit, quietly, warn_if_failed
from jaxid.fit.setup import LossName, Setup
from jaxid.fit.status import Severity
from jaxid.methods.frequency.fit import fit_groups
from jaxid.methods.refined_iv.srivc import srivc
from jaxid.models.parameters import Role
from jaxid.numerics.trees import replace

_PATIENCE = 3  # orders without a better criterion
_EXACT = 1e-16  # of the response's power: smaller errors are rounding
_DECISIVE = 10  # in BIC, for an unstable pole
_MISFIT, _POOR = 4.0, 0.75  # times the variance that `std` gives; and R²T


@dataclass(frozen=True, eq=False)
class Scores:
    """One structure's fit to one output, with the fields by which `select_order` ranks it."""

    structure: Structure | None
    severity: Severity
    steps: int
    parameters: int
    count: float
    log_variance: float
    squares: np.ndarray  # of the weighted errors and response
    relative_variance: float  # the mean relative variance of the coefficients
    models: list = field(default_factory=list)  # each channel's num, den and delay
    simulated: Any = None
    errors: Any = None
    start: Any = None
    usable: bool = False  # as a start: the final fit repeats the search

    @property
    def unexplained(self) -> float:
        return float(self.squares[0] / self.squares[1])

    @property
    def yic(self) -> float:
        with np.errstate(all="ignore"):
            return float(np.log(self.unexplained) + np.log(self.relative_variance))

    @property
    def bic(self) -> float:
        floor = np.log(max(1, _EXACT / max(self.unexplained, 1e-300)))
        value = self.count * (self.log_variance + floor) + self.parameters * np.log(self.count)
        return float(value) if self.severity < Severity.unstable and np.isfinite(value) else np.inf


def scored(
    data: FrequencyData, form: Form, loss: LossName = "squared", stable: bool = True
) -> Scores:
    """For the inputs of one output, under one denominator."""
    request = Request.read([data], form, Setup(loss, common_denominator=True, stable=stable))
    poles: Any = form.poles
    ((found, slots),) = fit_groups(data, request)
    own, theta = request.parameters, np.asarray(found.theta)
    values = np.where(own.estimated, theta[slots], own.value)
    counted = own.free & own.having(Role.COEFFICIENT)
    with np.errstate(all="ignore"):
        relative = np.diagonal(found.white_cov)[slots][counted] / values[counted] ** 2
    ends = np.flatnonzero(own.having(Role.DELAY))[:-1] + 1
    return Scores(
        None,
        Severity(int(found.severity)),
        int(found.steps),
        int(own.free.sum()),
        float(found.rows),
        float(found.deviance) / float(found.rows),
        np.asarray(found.squares),
        float(relative.mean()),
        [(x[: -poles - 2], x[-poles - 2 : -1], x[-1]) for x in np.split(values, ends)],
    )


def _limit_on(delay: Any, max_delay: Any) -> Any:
    """`max_delay`, if there is one and some delay is estimated."""
    given = None not in np.ravel(np.array(max_delay, object))
    return max_delay if given and "estimate" in np.ravel(np.array(delay, object)) else None


class ResponseExplorer:
    """What `select_order` asks of an `Explorer`. Each channel's orders are fitted once."""

    def __init__(self, data: FrequencyData, layout: Any, delays: list, options: dict) -> None:
        self.data, self.layout, self._delays, self._options = data, layout, delays, options
        self._known: dict[tuple, Scores] = {}

    def fit(self, structure: Structure, *_: Any, **__: Any) -> Scores:
        channels = structure.channels(0)
        groups = [channels] if structure.common_denominator else [[own] for own in channels]
        parts = [self._group(tuple(group)) for group in groups]
        count, models = sum(part.count for part in parts), dict.fromkeys(range(structure.shape[1]))
        for group, part in zip(groups, parts, strict=True):
            models |= {j: model for (j, _, _), model in zip(group, part.models, strict=True)}
        return Scores(
            structure,
            max(part.severity for part in parts),
            max(part.steps for part in parts),
            sum(part.parameters for part in parts),
            count,
            sum(part.count * part.log_variance for part in parts) / count,
            np.sum([part.squares for part in parts], 0),
            float(np.mean([part.relative_variance for part in parts])),
            list(models.values()),
        )

    def _group(self, channels: tuple) -> Scores:
        if channels not in self._known:
            inputs, poles, zeros = map(list, zip(*channels, strict=True))
            delay, longest = ([own[j] for j in inputs] for own in self._delays)
            form = Form(poles[0], zeros, 0, delay, _limit_on(delay, longest))
            self._known[channels] = scored(self.data.select(inputs), form, **self._options)
        return self._known[channels]

    def validate(self, outcome: Scores, data: FrequencyData) -> float:
        spectrum = Spectrum.of(data)
        s, fitted = spectrum.s, np.zeros_like(spectrum.response)
        for j, model in enumerate(outcome.models):
            if model is not None:
                num, den, delay = model
                fitted[j] = (
                    spectrum.shares * np.polyval(num, s) / np.polyval(den, s) * np.exp(-s * delay)
                ).sum(0)
        errors, spread = spectrum.squares(jnp.asarray(fitted))
        return float(100 * (1 - np.sqrt(errors.sum() / spread.sum())))


def identify_response(data: FrequencyData, most: int, max_delay: Any, progress: bool | None) -> Fit:
    check_points(data, np.array(3))
    with progress_bar(None, "Identifying", "fit", progress) as bar, quietly():
        chosen = {
            (i, j): _choose(data.select(j, i), most, max_delay and max_delay[i][j], bar)
            for i, j in np.ndindex(data.shape)
        }
        ny, nu = data.shape
        poles, zeros, integrators, delay, stable = (
            [[chosen[i, j][k] for j in range(nu)] for i in range(ny)] for k in range(5)
        )
        given = {"integrators": integrators, "delay": delay, "stable": bool(np.all(stable))}
        fit = srivc(data, poles, zeros, max_delay=_limit_on(delay, max_delay), **given)  # type: ignore[arg-type]
    notes = tuple(
        f"{data.input_names[j]} → {data.output_names[i]}: BIC chose {n} pole{'s' * (n != 1)}, "
        f"{m} zero{'s' * (m != 1)} and {'a' if lag else 'no'} delay."
        for (i, j), (n, m, _, lag, _) in chosen.items()
    )
    return warn_if_failed(with_misfits(replace(fit, notes=notes), data))


def _choose(data: FrequencyData, most: int, max_delay: Any, bar: Any) -> tuple:
    """Poles, zeros, integrators, delay and stability. The order rises with everything else free,
    and then one thing at a time is changed for as long as that lowers BIC."""
    points, known = int((np.isfinite(np.asarray(data.response))).sum()), dict[tuple, float]()

    def bic(choice: tuple) -> float:
        n, m, k, delay, stable = choice
        if not (0 <= m <= n <= most and 0 <= k <= min(n, 2)) or n + m + 3 > points:
            return np.inf
        if choice not in known:
            found = scored(data, Form(n, m, k, delay, _limit_on(delay, max_delay)), stable=stable)
            known[choice] = found.bic + _DECISIVE * (not stable)
            bar.update()
        return known[choice]

    best: tuple = 1, 0, 0, "estimate", False
    for n in range(1, most + 1):
        best = min(best, (n, n - 1, 0, "estimate", False), key=bic)
        if n >= best[0] + _PATIENCE:
            break
    while True:
        n, m, k, delay, stable = best
        orders = [(n + a, m + b, k) for a, b in ((0, -1), (0, 1), (-1, -1), (-1, 0), (-2, -2))]
        others = [(n, m, k, 0.0 if delay else "estimate", stable), (n, m, k, delay, not stable)]
        others += [(*own, delay, stable) for own in [*orders, (n, m, k + 1)]]
        others += [(n + 1, m + b, k, 0.0, stable) for b in (0, 1)] * bool(
            delay
        )  # a lag for a delay
        if bic(other := min(others, key=bic)) >= bic(best):
            return best
        best = other


def with_misfits(fit: Fit, data: FrequencyData) -> Fit:
    """With a `poor_fit` warning where the errors are far beyond what `std` allows."""
    if not np.isfinite(fit.params).all():
        return fit
    spectrum, found = Spectrum.of(data, zero=False), []
    errors, spread = map(np.asarray, spectrum.squares(spectrum.of_model(fit.model)))
    misfits = errors / np.maximum((np.asarray(spectrum.weights) > 0).sum(1), 1)
    for (i, j), misfit, share in zip(np.ndindex(data.shape), misfits, errors / spread, strict=True):
        start = f"From {data.input_names[j]} to {data.output_names[i]} the model"
        if data.std is not None and misfit > _MISFIT:
            found.append(f"{start} misses the points by {misfit**0.5:.1f} times their std.")
        elif data.std is None and share > 1 - _POOR:
            found.append(f"{start} leaves {100 * share:.0f} % of the response unexplained.")
    remedy = "Look at the Bode plot, and raise the orders or leave out the band that it misses."
    return replace(fit, _warnings=(("poor_fit", " ".join([*found, remedy])),) * bool(found))

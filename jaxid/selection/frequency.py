"""Fitting one structure to a frequency response, for `identify` and `select_order` to rank."""

from dataclasses import dataclass, field
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxid.data.frequency import FrequencyData
from jaxid.estimation.spectrum import Spectrum
from jaxid.estimation.transfer.request import Form, Request
from jaxid.estimation.transfer.structure import Structure
from jaxid.fit.setup import LossName, Setup
from jaxid.fit.status import Severity
from jaxid.methods.frequency.fit import fit_groups
from jaxid.models.parameters import Role
from jaxid.selection.candidates import Start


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
    usable: bool = False  # as a start: the final fit repeats the search

    @property
    def unexplained(self) -> float:
        return float(self.squares[0] / self.squares[1])

    @property
    def yic(self) -> float:
        with np.errstate(all="ignore"):
            return float(np.log(self.unexplained) + np.log(self.relative_variance))

    @property
    def start(self) -> Start | None:
        if not all(np.isfinite(np.hstack(model)).all() for model in self.models if model):
            return None
        nums, dens, delays = zip(*filter(None, self.models), strict=True)
        return Start(tuple(map(np.roots, dens)), tuple(map(np.roots, nums)), np.array(delays))


def scored(
    data: FrequencyData,
    form: Form,
    loss: LossName = "squared",
    stable: bool = True,
    init: Any = None,
) -> Scores:
    """For the inputs of one output, under one denominator."""
    request = Request.read(
        [data], form, Setup(loss, common_denominator=True, stable=stable), init=init
    )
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


def limit_on(delay: Any, max_delay: Any) -> Any:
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
            form = Form(poles[0], zeros, 0, delay, limit_on(delay, longest))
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

"""What every diagnosis works on, and what it gives."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxid.data.record import Data
from jaxid.fit.result import Fit
from jaxid.models.transfer import is_absent
from jaxid.selection import regression

MATERIAL = 0.02  # of the output's standard deviation: a smaller fault needs no warning
DOMINANT = 0.5  # of the residuals' variance: a cause that explains more is the main one
OPENING = 2  # rows, in which a logger may still show values from before the experiment
LONG_ENOUGH = 200  # samples, from which a share of a few percent is more than chance
LONGEST = 20_000  # rows that a regression takes, which keeps it within a second
_STEP_TEST = 2  # moves at most: a step, and perhaps the step back


class Finding(NamedTuple):
    kind: str
    evidence: str
    remedy: str


@dataclass(frozen=True)
class Output:
    """One output of one record, on the host, and without the sinusoids that were fitted."""

    name: str
    input_names: tuple[str, ...]
    t: np.ndarray
    u: np.ndarray
    y: np.ndarray
    residuals: np.ndarray
    noise: regression.Filter
    poles: list[np.ndarray | None]  # of each channel, in radians a sample
    lags: list[int]  # each channel's delay, in samples
    at_once: list[bool]  # whether each input can act on the output within the same sample

    def late_input(self, j: int) -> np.ndarray:
        """After the whole samples of its delay."""
        return regression.delayed(self.u[:, j], self.lags[j])

    def earlier_input(self, j: int, lag: int) -> np.ndarray:
        """The latest sample that can have acted after this lag. In a loop the present one holds the
        output's noise, so a regressor that is made from it would seem to explain the residuals."""
        return regression.delayed(self.u[:, j], lag + (not self.at_once[j]))

    def free_responses(self, length: int) -> np.ndarray:
        """A column for each mode, and a constant one."""
        modes = np.hstack([0j, *(poles for poles in self.poles if poles is not None)])
        free = np.exp(np.arange(length)[:, None] * (1j * modes.imag - np.abs(modes.real)))
        return np.hstack([free.real, free.imag])

    @property
    def is_one_step(self) -> bool:
        return bool(np.count_nonzero(np.diff(self.u[OPENING:], axis=0)) <= _STEP_TEST)

    def is_material(self, share: float) -> bool:
        return bool(share * np.nanvar(self.residuals) > MATERIAL**2 * np.nanvar(self.y))


def output_of(fit: Fit, record: Data, residuals: np.ndarray, i: int) -> Output:
    step, channels = float(record._clock.step), [fit.model[i, j] for j in range(record.u.shape[1])]
    t, u, y = (np.asarray(x, float) for x in (record.t, record.u, record.y[:, i]))
    if periods := [period for period, _ in sinusoids_of(fit, i)]:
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
    at_once = [len(g.num) == len(g.den) or record.hold == "foh" for g in channels]
    names = fit.output_names[i], fit.input_names
    return Output(*names, t, u, y, residuals, noise, poles, lags, at_once)


def sinusoids_of(fit: Fit, i: int) -> list[tuple[float, float]]:
    """The period and the amplitude of each."""
    if "periods" not in fit.details:
        return []
    own = zip(*(np.atleast_2d(x)[i].tolist() for x in (fit.periods, fit.amplitudes)), strict=True)
    return [(period, amplitude) for period, amplitude in own if np.isfinite(period)]


def loads_of(fit: Fit, i: int) -> list[np.ndarray]:
    return [row for row in np.asarray(fit.details.get("loads", np.zeros((0, 4)))) if row[0] == i]

"""`tune`: the controller with the largest integral gain that is robust for every likely plant.

After a step in the load, the integral of the error is 1 / ki, so that gain measures performance.
A controller is a gain k times a shape, which its integral and derivative times set. For one shape,
one plant and one frequency, a limit on the sensitivity forbids an interval of k. The gaps between
all those intervals are the gains that are allowed, and each gap is stable or unstable as a whole.
"""

from collections.abc import Iterator
from typing import Any, Literal, NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from jaxid import _checks as checks
from jaxid._checks import DataError
from jaxid.analysis.loop import nyquist
from jaxid.analysis.loop.channel import Channel, Plants, read_plants, sampling_delay
from jaxid.fit.result import Fit
from jaxid.models.linear import LinearModel
from jaxid.models.pid import PID, pid_polynomials
from jaxid.numerics.device import placed

_DRAWS, _LIKELIEST = 200, 0.95
# A model says little about frequencies beyond this many times its fastest pole.
_PAST_THE_POLES = 5
_SIGNIFICANT = 3  # standard errors, beyond which a delay shows that the data saw such speeds
_DERIVATIVE_RATIOS = (1 / 32, 1 / 16, 1 / 8, 1 / 4)  # Td / Ti. Up to 1/4 the zeros are real.
_FILTER = 10  # Td / Tf, as is usual in industrial controllers
_COARSE, _FINE = 5, 40  # integral times in a decade
_SPARE = 0.005  # of the peak's excess over 1: room for a peak between two frequencies of the grid
_BACKED_OFF = (1, 0.98, 0.9)  # of the gain, for a sharp peak that the grid missed all the same
_CHECKED = 60  # of the best candidates, against every plant and between the grid's frequencies


class _Design(NamedTuple):
    kp: float
    Ti: float
    Td: float
    at_bandwidth: bool = False

    @property
    def gains(self) -> tuple[float, float, float, float]:
        return self.kp, self.kp / self.Ti, self.kp * self.Td, self.Td / _FILTER

    @property
    def merit(self) -> float:
        return abs(self.kp / self.Ti or self.kp)


@placed
def tune(
    fit: Fit | LinearModel,
    form: Literal["p", "pi", "pid"] = "pi",
    *,
    peak_sensitivity: float = 1.6,
    bandwidth: float | None = None,
    input: str | int | None = None,
    output: str | int | None = None,
    dt: float | None = None,
) -> PID:
    """The controller that rejects a load best, and keeps a peak sensitivity across the fit's
    uncertainty. Delays are exact. If there is no such controller, `DataError` says why.

    Args:
        fit: A `Fit` of a linear model, or such a model, which is then taken to be exact.
        form: `"p"`, `"pi"` or `"pid"`.
        peak_sensitivity: The limit on |1 / (1 + L)|. 1.4 is cautious and 2 is bold. Unless the
            plant is unstable, |L / (1 + L)| stays below halfway from 1 to this, to limit overshoot.
        bandwidth: The highest frequency at which the loop's gain may exceed 1, in radians per unit
            of time. By default it is five times the fastest pole, or 1 / delay if that is higher.
        input: As in `margins`.
        output: As in `margins`.
        dt: As in `margins`.
    """
    checks.one_of("form", form, ("p", "pi", "pid"))
    if (peak := float(checks.positive("peak_sensitivity", peak_sensitivity))) <= 1:
        raise DataError(f"peak_sensitivity must be above 1, such as 1.6, not {peak:g}.")
    plants, hold = read_plants(fit, input, output, _DRAWS, _LIKELIEST), sampling_delay(dt)
    _check_controllable(plants)
    limit = (
        _default_bandwidth(plants, hold.delay)
        if bandwidth is None
        else float(checks.positive("bandwidth", bandwidth))
    )
    likely = [g.times(hold) for g in (plants.estimate, *plants.draws)]
    if (design := _Search(likely, form, peak, limit).best()) is None:
        raise DataError(_why_none(likely, form, peak, limit))
    across = "across the fit's uncertainty" if plants.draws else "for this model"
    notes = [f"It keeps the peak sensitivity within {peak:g} {across}."]
    if design.at_bandwidth:
        notes.append(f"The bandwidth of {limit:.3g} limits it, and a higher one makes it faster.")
    if isinstance(fit, Fit) and fit.warnings:
        notes.append(f"The fit has warnings ({', '.join(fit.warnings)}), so its model may be off.")
    kp, ki, kd, lag = (checks.as_jax(gain + 0.0, checks.default_float()) for gain in design.gains)
    return PID(kp, ki, kd, lag, form, tuple(notes))


class _Search:
    """The first of the plants is the estimate."""

    def __init__(self, plants: list[Channel], form: str, peak: float, bandwidth: float) -> None:
        self.plants, self.form, self.peak, self.bandwidth = plants, form, peak, bandwidth
        # The closed loop's polynomial needs a positive constant term, which settles the sign.
        self.sign = float(np.sign(plants[0].num[-1]))
        # An unstable plant cannot be held without overshoot.
        self.complementary = peak if plants[0].unstable_poles().size else (1 + peak) / 2
        self.w = w = nyquist.frequencies(plants[0], np.array([bandwidth]))
        self.responses = self.sign * np.array([g.at(w) for g in plants])
        self.is_followed = w * plants[0].delay <= nyquist.FOLLOWED_PHASE

    def best(self) -> _Design | None:
        if self.form == "p":
            return self._first_that_holds(self._designs([np.inf], [0.0]))
        ratios = _DERIVATIVE_RATIOS if self.form == "pid" else (0.0,)
        # The grid reaches three decades past the corners, and the integral time two.
        times = _spaced(10 / self.w[-1], 0.1 / self.w[0], _COARSE)
        designs = self._designs(times, ratios)
        if designs:
            rough, step = max(designs, key=lambda design: design.merit), 10 ** (1 / _COARSE)
            designs += self._designs(_spaced(rough.Ti / step, rough.Ti * step, _FINE), ratios)
        return self._first_that_holds(designs)

    def _designs(self, times: Any, ratios: Any) -> list[_Design]:
        found = (
            self._largest_gain(time, ratio and ratio * time) for time in times for ratio in ratios
        )
        return [design for design in found if design is not None]

    def _largest_gain(self, integral_time: float, derivative_time: float) -> _Design | None:
        shape = _Design(1.0, integral_time, derivative_time)
        z = self.responses * self._controller(shape).at(self.w)
        z = np.where(self.is_followed, z, -abs(z))
        ceiling = 1 / abs(z[:, self.w >= self.bandwidth]).max()
        low, high = _too_near(z, self.peak)
        # |L / (1 + L)| is the sensitivity of 1 / L, whose gain is 1 / k.
        inverse_low, inverse_high = _too_near(1 / z, self.complementary)
        forbidden = np.append(low, 1 / inverse_high), np.append(high, 1 / inverse_low)
        for gain in _tops_of_gaps(*forbidden, ceiling):
            design = shape._replace(kp=self.sign * gain, at_bandwidth=gain == ceiling)
            loop = self.plants[0].times(self._controller(design))
            if nyquist.is_stable(loop, nyquist.gain_crossovers(loop)):
                return design
        return None

    def _first_that_holds(self, designs: list[_Design]) -> _Design | None:
        milder = [d._replace(kp=share * d.kp) for d in designs for share in _BACKED_OFF]
        for design in sorted(milder, key=lambda design: -design.merit)[:_CHECKED]:
            loops = (g.times(self._controller(design)) for g in self.plants)
            if all(map(self._holds, loops)):
                return design
        return None

    def _holds(self, loop: Channel) -> bool:
        crossovers = nyquist.gain_crossovers(loop)
        w = nyquist.frequencies(loop, crossovers)
        return (
            nyquist.is_stable(loop, crossovers) and nyquist.peak_sensitivity(loop, w) <= self.peak
        )

    def _controller(self, design: _Design) -> Channel:
        return Channel.of(*pid_polynomials(self.form, *design.gains))


def _too_near(
    z: Complex[np.ndarray, "plants w"], peak: float
) -> tuple[Float[np.ndarray, "k"], Float[np.ndarray, "k"]]:
    """Returns the ends of the intervals of k in which |1 + k z| < 1 / peak. The intervals of
    neighbouring frequencies are joined, since the curve between them is forbidden too."""
    room = 1 - 1 / (1 + (peak - 1) * (1 - _SPARE)) ** 2
    square = z.real**2 + z.imag**2
    discriminant = z.real**2 - room * square
    is_near = (z.real < 0) & (discriminant > 0)
    root, middle, square = np.sqrt(discriminant[is_near]), -z.real[is_near], square[is_near]
    begins = np.flatnonzero((is_near & ~np.pad(is_near, ((0, 0), (1, 0)))[:, :-1])[is_near])
    low, high = (middle - root) / square, (middle + root) / square
    return np.minimum.reduceat(low, begins), np.maximum.reduceat(high, begins)


def _tops_of_gaps(low: np.ndarray, high: np.ndarray, ceiling: float) -> Iterator[float]:
    """Yields the largest gain in each gap between the intervals, from the ceiling downwards."""
    low, high = np.append(low, ceiling), np.append(high, np.inf)
    order = np.argsort(low)
    low, covered = low[order], np.maximum.accumulate(high[order])
    yield from low[np.append(True, low[1:] > covered[:-1])][::-1].tolist()


def _spaced(low: float, high: float, per_decade: int) -> np.ndarray:
    return np.geomspace(low, high, round(per_decade * np.log10(high / low)) + 1)


def _default_bandwidth(plants: Plants, sampling: float) -> float:
    """A first-order model would allow any gain at all, which no real plant does."""
    plant = plants.estimate
    speeds = [_PAST_THE_POLES * abs(np.roots(plant.den)).max(initial=0)]
    if plant.delay > _SIGNIFICANT * np.std([g.delay for g in plants.draws] or [0]):
        speeds.append(1 / plant.delay)
    if not (max(speeds) or sampling):
        raise DataError(
            "The model has neither a time constant nor a delay, so nothing limits the gain. Give "
            "the bandwidth that the actuator allows, in radians per unit of time."
        )
    return float(max(speeds) or 1 / sampling)


def _check_controllable(plants: Plants) -> None:
    plant, (cause, effect) = plants.estimate, plants.names
    if not plant.num.any():
        raise DataError(f"{cause!r} does not move {effect!r} in this model. Choose another input.")
    if len(plant.num) > len(plant.den):
        raise DataError("The model has more zeros than poles, unlike any plant. Fit fewer zeros.")
    if plant.num[-1] == 0:
        raise DataError(
            f"The model has a zero at s = 0, so {cause!r} has no lasting effect on {effect!r}, and "
            "no controller can hold a set point with it. Choose another input or output."
        )
    # The numerator and the denominator may change sign together, as a spare fast pole does.
    if any(
        _direction(g) != _direction(plant) for g in plants.draws if g.num[-1] * plant.num[-1] < 0
    ):
        raise DataError(
            f"The fit leaves open whether {cause!r} raises or lowers {effect!r} in the long run, "
            "and so which way the controller must act. Measure for longer or with larger moves."
        )


def _direction(plant: Channel) -> float:
    return float(np.sign(plant.num[-1] * np.trim_zeros(plant.den, "b")[-1]))


def _why_none(plants: list[Channel], form: str, peak: float, bandwidth: float) -> str:
    plant = plants[0]
    failure = f"No {form.upper()} controller was found that keeps a peak sensitivity of {peak:g}"
    if len(plants) > 1 and _Search([plant], form, peak, bandwidth).best():
        return (
            f"{failure} for all the plants that the fit allows, although one does for the "
            "estimate. The fit is too uncertain: lower its orders, measure for longer, or raise "
            "peak_sensitivity."
        )
    poles, zeros, obstacles = plant.unstable_poles(), np.roots(plant.num), []
    integrators = len(plant.den) - len(np.trim_zeros(plant.den, "b"))
    if poles.size:
        obstacles.append(f"an unstable pole at {abs(poles).max():.3g}, which needs a faster loop")
    if integrators > 1:
        obstacles.append(f"{integrators} integrators, which need a phase lead")
    if ((found := np.roots(plant.den)).real == 0)[found != 0].any():
        obstacles.append("a resonance without damping")
    if (right := zeros[zeros.real > 0]).size:
        obstacles.append(f"a zero on the right at {abs(right).min():.3g}, which slows the loop")
    if plant.delay:
        obstacles.append(f"a delay of {plant.delay:.3g}, which limits the loop's speed")
    cause = f" The plant has {'; and '.join(obstacles)}." * bool(obstacles)
    remedy = "Try the form pid, raise" if form != "pid" else "Raise"
    return (
        f"{failure} within a bandwidth of {bandwidth:.3g}.{cause} {remedy} peak_sensitivity or "
        "bandwidth, or design a controller of higher order in python-control."
    )

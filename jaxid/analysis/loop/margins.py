"""`margins`: how far a loop is from instability, and how sure that is."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxid._runtime.console import printable
from jaxid.analysis.loop.channel import read_controller, read_plants, sampling_delay
from jaxid.analysis.loop.nyquist import loop_margins
from jaxid.fit.result import Fit
from jaxid.models.linear import LinearModel
from jaxid.numerics.device import placed

_DRAWS = 400  # Ten of them lie beyond each end of an interval.


class Interval(NamedTuple):
    """The estimate's own `value`, and the ends `low` and `high` of its 95 % interval."""

    value: float
    low: float
    high: float

    def __float__(self) -> float:
        return self.value


@dataclass(frozen=True, repr=False)
class Margins:
    """The margins of a loop. For a bare model, the ends of each `Interval` equal its value.

    Attributes:
        gain: The factor on the loop's gain that puts it on the edge of stability. Of several it is
            the one nearest to 1, which for an unstable plant may be below 1.
        phase: The phase margin in degrees. Of several it is the one nearest to 0.
        delay: The further dead time that the loop withstands; zero if it is unstable.
        peak_sensitivity: The largest |1 / (1 + L)|; infinite if the loop is unstable.
        gain_crossover: The frequency of the phase margin, in radians per unit of time.
        phase_crossover: The frequency of the gain margin. Either is NaN if there is none.
        stable: Whether the loop is stable with the estimate.
        stable_share: The share of the plants that the fit allows with which it is stable.
    """

    gain: Interval
    phase: Interval
    delay: Interval
    peak_sensitivity: Interval
    gain_crossover: float
    phase_crossover: float
    stable: bool
    stable_share: float

    def __repr__(self) -> str:
        lines = [f"The loop is {'stable' if self.stable else 'UNSTABLE'}."]
        if 0 < self.stable_share < 1:
            share = 100 * (1 - self.stable_share)
            lines[0] += f" It is unstable with {share:.3g} % of the plants that the fit allows."
        for name, (value, low, high), unit in (
            ("gain margin", self.gain, ""),
            ("phase margin", self.phase, " degrees"),
            ("delay margin", self.delay, ""),
            ("peak sensitivity", self.peak_sensitivity, ""),
        ):
            interval = f", 95 % within {low:.3g} to {high:.3g}" * (low < high)
            lines.append(f"  {name} {value:.3g}{unit}{interval}")
        return printable("\n".join(lines))


@placed
def margins(
    fit: Fit | LinearModel,
    controller: Any,
    *,
    input: str | int | None = None,
    output: str | int | None = None,
    dt: float | None = None,
) -> Margins:
    """The gain, phase and delay margins and the peak sensitivity under negative feedback.

    Delays are exact. The intervals come from 400 plants drawn from the fit's distribution.

    Args:
        fit: A `Fit` of a linear model, or such a model.
        controller: What `tune` returned, any linear model or python-control system with one input
            and one output, or a gain.
        input: The plant's input that the controller moves, by name or position, if it has several.
        output: The same for the output that it measures. All other loops stay open.
        dt: The controller's sampling interval, half of which counts as a further delay.
    """
    plants = read_plants(fit, input, output, _DRAWS)
    feedback = read_controller(controller).times(sampling_delay(dt))
    own = loop_margins(plants.estimate.times(feedback))
    drawn = np.array([loop_margins(g.times(feedback)) for g in plants.draws] or [own], float)
    # Interpolation between ranks would make NaN of an infinite margin.
    low, high = np.quantile(drawn[:, :4], [0.025, 0.975], axis=0, method="nearest").tolist()
    # No draw has a delay of exactly zero, so such an estimate may lie beyond them all.
    gain, phase, delay, peak = (
        Interval(value, min(low[k], value), max(high[k], value))
        for k, value in enumerate(map(float, own[:4]))
    )
    crossovers = float(own.gain_crossover), own.phase_crossover
    return Margins(gain, phase, delay, peak, *crossovers, own.stable, float(drawn[:, -1].mean()))

"""The one criterion by which `identify` ranks the candidates of an output. Lower is better.

    score = N ln(variance of the errors + floor) + price × (parameters + surcharges)

It depends on the candidate's own fit and on the data, and on no other candidate.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxid._checks import MAX_POLES
from jaxid.estimation.parsimony import LEAST_GAIN, SAMPLES_A_PARAMETER, SLIGHT_MISFIT
from jaxid.fit.status import Severity
from jaxid.selection.candidates import Candidate, Fitted, Start, noise_filter

# In parameters, for terms that are less physical than others which fit alike, or whose place was
# picked from many.
SURCHARGES = {
    "feed-through": 2,  # It can stand in for any fast pole or short delay.
    "mode above Nyquist": 2,  # Its alias gives nearly the same samples.
    "ringing mode": 2,  # Among all frequencies, one always explains some of the noise.
    "load": 2,
    "sinusoid": 1,
    "other hold": 2,  # The caller said otherwise.
    "noise without an offset": 2,  # Noise that wanders can hide an offset, but a simulation cannot.
    "instability": 10,
    "mode like a disturbance": 10,  # See `_is_like_a_disturbance`.
    "slow convergence": 1,
    "failure": 4,
}
# A controller moves its input against the noise of the same sample. A model can fit that by a jump
# in the wrong direction, which takes a zero on the right, or by being the controller's inverse,
# whose input counteracts its errors. The likelihood cannot tell either from a plant that does jump,
# so such a model must halve the errors.
_WRONG_WAY = np.log(4)
_ROUNDING = 1e-11  # of the output's variance: below this, errors are arithmetic and not evidence
_SLOW_CYCLES = 2  # in the record, below which a mode cannot be told from a drift
_RINGING = 10  # times its decay rate is the frequency of a mode whose damping is below a tenth
_CANCELLED = 0.5  # of a pole's size: a zero this near takes away most of its effect


@dataclass(frozen=True)
class Score:
    """Times count in samples.

    Attributes:
        samples: How many numbers were measured.
        to_explain: The variance that a plant could explain, in the units of the errors.
        variance: The output's own.
        duration: Of the longest record. A response has none.
        hold: As the caller gave it.
        in_a_loop: For each input that is known to be a controller's, what a model is charged if
            that input acts on the same sample. Such a model fits the controller's inverse.
        restless: The inputs that move often enough to be a controller's.
        counteracting: From a candidate and its fit to the inputs that counteract its errors.
        correlation_time: Of the errors, in samples, if no candidate has a noise model.
        unevenness: Of their size, as in `regression.unevenness`.
    """

    samples: float
    to_explain: float
    variance: float
    experiments: int = 1
    duration: float | None = None
    hold: Any = None
    in_a_loop: tuple[float, ...] = ()
    restless: tuple[int, ...] = ()
    counteracting: Callable[[Candidate, Any], Collection[int]] | None = None
    correlation_time: float = 1.0
    unevenness: float = 1.0

    @property
    def count(self) -> float:
        """How many independent errors of one size would give as much evidence."""
        return self.samples / max(self.correlation_time, self.unevenness)

    @property
    def price(self) -> float:
        return max(float(np.log(self.count)), LEAST_GAIN * self.count)

    @property
    def least_price(self) -> float:
        """Schwarz's. Errors that are left coloured give so little evidence that this would drop
        inputs which do act, so there it is Akaike's."""
        return 2.0 if self.correlation_time > 1 else float(np.log(self.count))

    def __call__(self, candidate: Candidate, fitted: Fitted) -> float:
        if fitted.start is None or np.isnan(fitted.log_variance):
            return np.inf
        surcharges = self._surcharges(candidate, fitted.start, fitted.severity)
        suspect = set(self._acting_at_once(candidate)) & set(self.restless)
        opposed = self.counteracting(candidate, fitted) if suspect and self.counteracting else ()
        wrong_way = sum(j in opposed or (fitted.start.zeros[j].real > 0).any() for j in suspect)
        charges = self.price * surcharges + self.count * _WRONG_WAY * wrong_way
        charges += self._gain_by_absorbing(candidate, fitted.start) if any(candidate.noise) else 0
        return self.misfit(fitted) + self.cost(candidate) + charges

    def misfit(self, fitted: Fitted) -> float:
        return float(self.count * np.log(np.exp(fitted.log_variance) + self._floor))

    def size(self, candidate: Candidate) -> int:
        return candidate.size(self.experiments)

    def admits(self, candidate: Candidate, best: Candidate) -> bool:
        affordable = max(self.samples / SAMPLES_A_PARAMETER, self.size(best))
        return self.size(candidate) <= affordable and candidate.degree <= MAX_POLES

    def cost(self, candidate: Candidate) -> float:
        """The part that is known before the candidate is fitted."""
        channels, conditions = candidate.channels, candidate.conditions
        other_hold = conditions.hold != self.hold
        counts = {
            "feed-through": sum(c.zeros > max(c.poles - 1, 0) for c in channels if c),
            "load": len(candidate.loads),
            "sinusoid": len(candidate.sinusoids),
            "other hold": other_hold,
            "noise without an offset": any(candidate.noise) and not conditions.offset,
            "instability": not candidate.stable,
        }
        # An input, an offset or an initial state only has to be significant. Whatever refines a
        # channel or the disturbance must also be worth the higher price.
        refinements = sum(max(c.poles - 1, 0) + c.zeros + c.delayed for c in channels if c)
        plant = candidate._replace(noise=(0, 0), loads=(), sinusoids=())
        essentials = plant.size(self.experiments) - refinements
        size = candidate.size(self.experiments) + sum(SURCHARGES[k] * n for k, n in counts.items())
        charged = (self.in_a_loop[j] for j in self._acting_at_once(candidate) if self.in_a_loop)
        # In a short record each parameter gains more by chance, as Hurvich and Tsai's AICc allows.
        short = self.samples / max(self.samples - candidate.size(self.experiments), 1)
        return short * (self.least_price * essentials + self.price * (size - essentials)) + sum(
            charged
        )

    def log_variance_to_tie(self, candidate: Candidate, score: float) -> float:
        """At which the candidate would have this score, without the floor."""
        return (score - self.cost(candidate)) / self.count

    @property
    def _floor(self) -> float:
        return SLIGHT_MISFIT**2 * self.to_explain + _ROUNDING * self.variance

    def _gain_by_absorbing(self, candidate: Candidate, start: Start) -> float:
        """Every two parameters can fit one of the record's lowest frequencies exactly. A noise
        model may then claim that there is no noise at those, and this is what the likelihood would
        gain by that. It is zero for noise that is white, or stronger at low frequencies."""
        count = candidate._replace(noise=(0, 0)).size(self.experiments) / 2
        cycles = np.arange(1, 1 + np.ceil(count)) / self.samples
        d, c = (np.polyval(x, np.exp(2j * np.pi * cycles)) for x in noise_filter(start.angles))
        return float(2 * np.log(np.abs(d / c) ** 2).clip(0).sum() * self.count / self.samples)

    def _acting_at_once(self, candidate: Candidate) -> list[int]:
        ramps = candidate.conditions.hold == "foh" != self.hold
        return [j for j, c in enumerate(candidate.channels) if c and (ramps or c.zeros == c.poles)]

    def _surcharges(self, candidate: Candidate, start: Start, severity: Severity) -> float:
        inputs = len(candidate.channels)
        modes = [
            (pole, zeros)
            for poles, zeros in zip(start.poles[:inputs], start.zeros, strict=False)
            for pole in poles
        ]
        counts: dict[str, int] = {
            "slow convergence": severity == Severity.max_steps,
            "failure": severity > Severity.max_steps,
        }
        if (duration := self.duration) is not None:
            free = candidate.conditions.initial == "estimate"
            counts["mode above Nyquist"] = any(pole.imag > np.pi for pole, _ in modes)
            counts["ringing mode"] = sum(pole.imag > _RINGING * abs(pole.real) for pole, _ in modes)
            counts["mode like a disturbance"] = any(
                _is_like_a_disturbance(pole * duration, zeros * duration, free)
                for pole, zeros in modes
            )
        return sum(SURCHARGES[name] * count for name, count in counts.items())


def _is_like_a_disturbance(pole: complex, zeros: np.ndarray, free_state: bool) -> bool:
    """In radians a record. A slow mode that does not decay cannot be told from a drift or an
    integrator, nor a fast one with a free initial state from a hum. A slow one that a zero
    cancels has little to do with the input."""
    lasting, slow = pole != 0 and abs(pole.real) < 1, 2 * np.pi * _SLOW_CYCLES
    cancelled = ((np.abs(zeros) < slow) | (np.abs(zeros - pole) < _CANCELLED * abs(pole))).any()
    return bool(lasting or cancelled if abs(pole) < slow else lasting and free_state)

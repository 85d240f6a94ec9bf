"""The step response of a closed loop, with its delay exact."""

from typing import Any

import numpy as np
from jaxtyping import Float

from jaxid import _checks as checks
from jaxid._checks import DataError
from jaxid.analysis.loop.channel import Channel, read_controller, read_plants, sampling_delay
from jaxid.analysis.loop.nyquist import gain_crossovers, is_stable
from jaxid.plot.bands import DRAWS, draw_with_band
from jaxid.plot.canvas import grid, literal, returned, time_label

_STEPS = 2000  # in a simulation, unless its fastest crossover needs more
_PER_RADIAN, _MOST_STEPS = 20, 50_000
_FIRST_SPAN = 12  # times the loop's own time scale
_DOUBLINGS = 6
_SETTLED = 0.02  # of the final value


def closed_loop(
    fit: Any,
    controller: Any,
    *,
    duration: float | None = None,
    input: str | int | None = None,
    output: str | int | None = None,
    dt: float | None = None,
    label: str | None = None,
    ax: Any = None,
) -> Any:
    """The output after a unit step in the set point; for a `Fit`, with its 95 % band.

    `duration` is by default the time that it takes to settle. `label` and `ax` are as in `bode`,
    and the other arguments as in `margins`.
    """
    plants = read_plants(fit, input, output, DRAWS)
    feedback = read_controller(controller).times(sampling_delay(dt))
    loops = [g.times(feedback) for g in (plants.estimate, *plants.draws)]
    if len(loops[0].num) > len(loops[0].den):
        raise DataError("The loop has more zeros than poles. Give the controller a filter.")
    span = _duration(loops[0]) if duration is None else checks.positive("duration", duration)
    t, y = closed_loop_steps(loops, float(span))
    axes = grid(ax, 1)
    one = axes[0, 0]
    draw_with_band(one, t, y[0], y[1:] if plants.draws else None, label)
    one.axhline(1, color="k", lw=0.6, ls="--")
    one.set(xlabel=time_label(fit), ylabel=literal(plants.names[1]))
    one.set_title("after a unit step in the set point", fontsize="medium")
    if label:
        one.legend(fontsize="small")
    return returned(axes)


@np.errstate(over="ignore", invalid="ignore")  # A draw may be unstable.
def closed_loop_steps(
    loops: list[Channel], duration: float
) -> tuple[Float[np.ndarray, "N"], Float[np.ndarray, "loops N"]]:
    """Each step holds the delayed error of its middle, which is interpolated from the past ones."""
    from scipy.linalg import expm

    fastest = gain_crossovers(loops[0]).max(initial=0)
    count = int(np.clip(_PER_RADIAN * fastest * duration, _STEPS, _MOST_STEPS))
    step, n = duration / count, max(len(loop.den) for loop in loops)
    generators, readouts = np.zeros((len(loops), n, n)), np.zeros((len(loops), n))
    for generator, readout, loop in zip(generators, readouts, loops, strict=True):
        # Controller form in units of the step, with the held error as a last state.
        k = len(loop.den) - 1
        scale = step ** np.arange(k + 1)
        num, den = np.pad(loop.num, (k + 1 - len(loop.num), 0)) * scale, loop.den * scale
        generator[:k, :k] = np.eye(k, k=-1)
        generator[:1, :k], generator[0, -1] = -den[1:], k > 0
        readout[:k], readout[-1] = num[1:] - num[0] * den[1:], num[0]
    transitions, rows = expm(generators), np.arange(len(loops))
    lags = np.clip([loop.delay / step - 0.5 for loop in loops], 0, count)
    whole, part = lags.astype(int), lags % 1
    # The present error has this share in the held one, and so in the present output.
    share = (whole == 0) * (1 - part)
    errors, z = np.zeros((len(loops), count + 2)), np.zeros((len(loops), n))
    for k in range(1, count + 2):
        newer, older = (errors[rows, np.maximum(k - whole - back, 0)] for back in (0, 1))
        z[:, -1] = (1 - part) * newer + part * older
        errors[:, k] = (1 - (readouts * z).sum(1)) / (1 + share * readouts[:, -1])
        z[:, -1] += share * errors[:, k]
        z = np.einsum("rij,rj->ri", transitions, z)
    return step * np.arange(count + 1), 1 - errors[:, 1:]


def _duration(loop: Channel) -> float:
    crossovers, speeds = gain_crossovers(loop), abs(np.roots(loop.den))
    speeds = crossovers if len(crossovers) else speeds[speeds > 0]
    duration = _FIRST_SPAN * (max(loop.delay, 1 / speeds.min(initial=np.inf)) or 1.0)
    if not is_stable(loop, crossovers):
        return duration
    final = loop.num[-1] / (loop.num[-1] + loop.den[-1])
    for _ in range(_DOUBLINGS):
        y = closed_loop_steps([loop], duration)[1][0]
        if abs(y[-len(y) // 4 :] - final).max() <= _SETTLED * abs(y).max():
            break
        duration *= 2
    return duration

"""One channel with its exact delay, in NumPy, and how arguments become such channels."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from jaxid import _checks as checks
from jaxid._checks import DataError
from jaxid.data.record import channel_positions
from jaxid.fit.result import Fit
from jaxid.fit.uncertainty import models_at
from jaxid.models.connections import Connection
from jaxid.models.linear import LinearModel
from jaxid.models.parameters import is_finite
from jaxid.models.transfer import TransferFunction, TransferMatrix

_FEWEST = 0.2  # of the draws must be left, or they would describe no distribution


class Channel(NamedTuple):
    """num(s) / den(s) · exp(-delay s). Neither polynomial begins with a zero, unless it is zero."""

    num: Float[np.ndarray, "m"]
    den: Float[np.ndarray, "n"]
    delay: float

    @staticmethod
    def of(num: Any, den: Any, delay: Any = 0.0) -> "Channel":
        num, den = (np.trim_zeros(np.asarray(p, float), "f") for p in (num, den))
        return Channel(num / den[0] if len(num) else np.zeros(1), den / den[0], float(delay))

    def times(self, other: "Channel") -> "Channel":
        num, den = np.convolve(self.num, other.num), np.convolve(self.den, other.den)
        return Channel.of(num, den, self.delay + other.delay)

    def at(self, w: Any) -> Complex[np.ndarray, "*w"]:
        s = 1j * np.asarray(w)
        with np.errstate(all="ignore"):  # A pole may lie on the axis.
            return np.polyval(self.num, s) / np.polyval(self.den, s) * np.exp(-s * self.delay)

    def unstable_poles(self) -> Complex[np.ndarray, "k"]:
        poles = np.roots(self.den)
        return poles[poles.real > 0]

    @property
    def at_infinity(self) -> float:
        """The gain at high frequencies, with its sign and without the delay."""
        excess = len(self.num) - len(self.den)
        return 0.0 if excess < 0 else float(self.num[0]) * (np.inf if excess else 1)


class Plants(NamedTuple):
    """The estimate of one channel, and draws from its distribution. A bare model has none."""

    estimate: Channel
    draws: list[Channel]
    names: tuple[str, str]  # of the input and the output


def read_plants(fit: Any, input: Any, output: Any, count: int, share: float = 1.0) -> Plants:
    """Of `count` draws, the likeliest `share` is kept. They are the same in every call, and come in
    opposite pairs, so that an interval leans to neither side by chance."""
    checks.require_known(
        fit, "A loop is analysed on known numbers. Call this outside jit and vmap."
    )
    model = _linear("The plant", fit.model if isinstance(fit, Fit) else fit)
    inputs, outputs = (
        (fit.input_names, fit.output_names)
        if isinstance(fit, Fit)
        else (_numbered("u", model.shape[1]), _numbered("y", model.shape[0]))
    )
    j, i = _position("input", input, inputs), _position("output", output, outputs)
    estimate, draws = _channel(model[i, j]), []
    if isinstance(fit, Fit):
        if not fit.converged:
            raise DataError(f"This fit failed, so it says little about a loop. {fit.status}")
        if not fit._has_error_bars():
            raise DataError("This fit has no covariance. Give fit.model, to do without one.")
        normal = np.random.default_rng(0).standard_normal((count // 2, len(fit.params)))
        normal = normal[np.argsort((normal**2).sum(1))[: round(share * len(normal))]]
        drawn = [g[i, j] for g in models_at(fit, np.vstack([normal, -normal]))]
        is_polynomial = isinstance(model, TransferFunction | TransferMatrix)
        draws = [_rescaled(g, model[i, j]) if is_polynomial else _channel(g) for g in drawn]
        if fit._setup.stable and not estimate.unstable_poles().size:
            # The fit took the plant to be stable, which its normal distribution does not know.
            draws = [g for g in draws if not g.unstable_poles().size]
        if len(draws) < _FEWEST * count:
            raise DataError(
                "The fit is so uncertain that most of the plants near it are unstable. Lower its "
                "orders, or measure for longer."
            )
    return Plants(estimate, draws, (inputs[j], outputs[i]))


def read_controller(controller: Any) -> Channel:
    if type(controller).__module__.startswith("control."):
        controller = TransferFunction.from_control(controller)
    elif isinstance(controller, int | float) or getattr(controller, "ndim", None) == 0:
        controller = TransferFunction(controller, [1])
    checks.require_known(
        controller, "The controller must be known. Call this outside jit and vmap."
    )
    if _linear("The controller", controller).shape != (1, 1):
        raise DataError(
            f"The controller has (outputs, inputs) {controller.shape}, but this closes one loop. "
            "Give one channel of it, as in controller[0, 0]."
        )
    return _channel(controller[0, 0])


def sampling_delay(dt: Any) -> Channel:
    """A controller that holds its output for `dt` lags by half of that."""
    return Channel.of([1], [1], 0 if dt is None else checks.positive("dt", dt) / 2)


def _linear(role: str, model: Any) -> LinearModel:
    if not isinstance(model, LinearModel):
        raise DataError(
            f"{role} must be a linear model, not a {type(model).__name__}. For a nonlinear one, "
            "give model.linearize(x, u)."
        )
    if model._is_batch():
        raise DataError(f"{role} is a batch. Take one at a time, as in fits[0].")
    if isinstance(model, Connection):
        raise DataError(
            f"{role} has delays within a sum or a loop. Give its to_state_space(pade=5) instead."
        )
    if not is_finite(model):
        raise DataError(f"{role} has numbers that are not finite. If it is a fit, see its status.")
    return model


def _channel(g: TransferFunction) -> Channel:
    return Channel.of(g.num, g.den, g.delay)


def _rescaled(drawn: TransferFunction, estimate: TransferFunction) -> Channel:
    """Returns the draw without the part of its change that scales all coefficients alike.

    To first order that is the same plant. But under a leading 1, an uncertain fast pole moves all
    other coefficients together, and so may become slow, which the data rule out.
    """
    centre, moved = (np.append(g.num, g.den).astype(float) for g in (estimate, drawn))
    common = np.median(moved[centre != 0] / centre[centre != 0] - 1)
    num, den = np.split(moved - common * centre, [len(drawn.num)])
    return Channel.of(num, den, drawn.delay)


def _numbered(letter: str, count: int) -> tuple[str, ...]:
    return tuple(f"{letter}{k + 1}" for k in range(count))


def _position(kind: str, wanted: Any, names: tuple[str, ...]) -> int:
    if len(found := channel_positions(kind, wanted, names)) != 1:
        raise DataError(
            f"A loop has one {kind}, and the plant has {list(names)}. Choose one with {kind}=."
        )
    return int(found[0])

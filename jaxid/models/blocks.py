"""Block models: transfer functions in a chain with static curves."""

from collections.abc import Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxid._checks import DataError
from jaxid.models.base import Initial, Model, Sampling
from jaxid.models.batches import vectorised
from jaxid.models.parameters import Parameter, Role, numbers_of, with_numbers
from jaxid.models.solvers import Solver
from jaxid.models.transfer import TransferFunction, TransferMatrix
from jaxid.numerics.equilibrium import equilibrium

# The cubic B-splines on one interval, a column each, in rising powers of the position.
_CUBIC = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6


class Curve(Model):
    """A cubic spline on evenly spaced knots from `low` to `high`, and straight beyond them.

    Call it with any array. `values` are its B-spline coefficients, two more than the knots.
    """

    values: Float[Array, "K"]
    low: Float[Array, ""]
    high: Float[Array, ""]

    @staticmethod
    def _identity(signal: Array, knots: int) -> "Curve":
        """Over the signal's range."""
        low, high = signal.min(), signal.max()
        high = jnp.where(high > low, high, low + 1)
        places = jnp.arange(-1, knots + 1, dtype=signal.dtype) / (knots - 1)
        return Curve(low + (high - low) * places, low, high)

    def _over(self, signal: Array, inside: Array) -> "Curve":
        """Nearly the same curve, on knots that span the signal where it is `inside`."""
        knots = len(self.values) - 2
        line = Curve._identity(jnp.where(inside, signal, signal.ravel()[0]), knots)
        return Curve(self(line.values), line.low, line.high)

    def _is_batch(self) -> bool:
        return np.ndim(self.low) > 0

    @vectorised
    def __call__(self, x: ArrayLike) -> Array:
        intervals = len(self.values) - 3
        position = (jnp.asarray(x) - self.low) / (self.high - self.low) * intervals
        interval = jnp.clip(jnp.floor(position), 0, intervals - 1)
        offset = position - interval
        within = jnp.where(offset < 0, 0, jnp.where(offset > 1, 1, offset))
        near = self.values[np.arange(intervals) + np.arange(4)[:, None]]
        a, b, c, d = (row[interval.astype(jnp.int32)] for row in _CUBIC.astype(near.dtype) @ near)
        slope = b + within * (2 * c + 3 * d * within)
        return a + within * (b + within * (c + d * within)) + (offset - within) * slope

    def _respond(
        self, u: Array, sampling: Sampling, x0: Any = None, solver: Solver = None
    ) -> Array:
        return self(u)

    def _parameters(self) -> list[Parameter]:
        *values, low, high = super()._parameters()
        ends = [p._replace(role=Role.CONSTANT) for p in (low, high)]
        return [p._replace(role=Role.WEIGHT) for p in values] + ends


class _Chain(Model):
    """A curve's gain and level can move into the blocks beside it, so a fit holds them."""

    def _linear_blocks(self) -> Sequence[TransferFunction | TransferMatrix]:
        raise NotImplementedError

    def _through(self, u: Array, hold: Any, linear: Any) -> Array:
        """`linear(k, signal, hold)` is the response of linear block k."""
        raise NotImplementedError

    def _curves(self) -> dict[str, Curve]:
        raise NotImplementedError

    def _is_batch(self) -> bool:
        return self._linear_blocks()[0]._is_batch()

    def _equations(self, t: Array, x: Array, u: Array) -> tuple[Array, Array]:
        blocks, rates = self._linear_blocks(), []
        states = jnp.split(x, [blocks[0]._states()])

        def linear(k: int, signal: Array, hold: Any) -> Array:
            rate, output = blocks[k]._equations(t, states[k], signal[0])
            rates.append(rate)
            return output[None]

        y = self._through(u[None], "zoh", linear)[0]
        return jnp.concatenate(rates), y

    def _steady_state(self, t: Float[Array, ""], u: Float[Array, "nu"]) -> Float[Array, "n"]:
        return equilibrium(lambda x: self._equations(t, x, u)[0], self._default_state())

    def _states(self) -> int:
        return sum(block._states() for block in self._linear_blocks())

    def _default_state(self) -> Float[Array, "n"]:
        return jnp.zeros(self._states())

    def _state_matrices(self) -> list[Float[Array, "n n"]]:
        return [a for block in self._linear_blocks() for a in block._state_matrices()]

    def _check_inputs(self, shape: tuple[int, ...]) -> None:
        self._linear_blocks()[0]._check_inputs(shape)

    def _signals(self, u: Float[Array, "N nu"], sampling: Sampling) -> tuple[int, int]:
        return self._linear_blocks()[0]._signals(u, sampling)

    def _respond(
        self, u: Array, sampling: Sampling, x0: Any = None, solver: Solver = None
    ) -> Array:
        return self._replay(u, sampling, "rest", x0, solver)

    def _replay(
        self, u: Array, sampling: Sampling, initial: Initial, x0: Any = None, solver: Solver = None
    ) -> Float[Array, "N ny"]:
        blocks = self._linear_blocks()
        states = [None] * 2 if x0 is None else jnp.split(x0, [blocks[0]._states()])
        # Only a delay makes an estimated state differ from a given one, and that doubles the work.
        start: Initial = "rest" if initial == "estimate" and len(blocks) > 1 else initial

        def linear(k: int, signal: Array, hold: Any) -> Array:
            return blocks[k]._replay(signal, (*sampling[:2], hold), start, states[k], solver)

        return self._through(u, sampling[2], linear)

    def _places(self) -> Self:
        """The model with each number replaced by its place among them."""
        return with_numbers(self, np.arange(len(numbers_of(self))))


class HammersteinWiener(_Chain):
    """y = g(linear(f(u))), with a `Curve` f on each input and g on each output.

    Attributes:
        input_curves: One for each input, or none.
        linear: A `TransferFunction` or a `TransferMatrix`.
        output_curves: One for each output, or none.
    """

    input_curves: tuple[Curve, ...]
    linear: Any
    output_curves: tuple[Curve, ...]

    def __check_init__(self) -> None:
        for curves, count in zip(
            (self.output_curves, self.input_curves), self.linear.shape, strict=True
        ):
            if len(curves) not in (0, count):
                raise DataError(f"There are {len(curves)} curves for {count} signals.")

    def _linear_blocks(self) -> Sequence[Any]:
        return [self.linear]

    def _curves(self) -> dict[str, Curve]:
        sides = {"input": self.input_curves, "output": self.output_curves}
        return {f"{side} {k + 1}": f for side, own in sides.items() for k, f in enumerate(own)}

    def _through(self, u: Array, hold: Any, linear: Any) -> Array:
        return through_curves(
            self.output_curves, linear(0, through_curves(self.input_curves, u), hold)
        )

    def _arbitrary(self, effects: Float[Array, "numbers"]) -> list[Int[Array, ""]]:
        places = self._places()
        held = [
            k
            for pair in zip(self.input_curves, places.input_curves, strict=True)
            for k in _extremes(*pair)
        ]
        rows = places.linear._table() if self.output_curves else ()
        return held + [_strongest(np.hstack([g.num for g in row]), effects) for row in rows]


class WienerHammerstein(_Chain):
    """y = second(curve(first(u))). Between its samples the inner signal is taken as straight.

    Attributes:
        first: A `TransferFunction`.
        curve: A `Curve`.
        second: A `TransferFunction`.
    """

    first: TransferFunction
    curve: Curve
    second: TransferFunction

    def _linear_blocks(self) -> Sequence[Any]:
        return [self.first, self.second]

    def _curves(self) -> dict[str, Curve]:
        return {"curve": self.curve}

    def _through(self, u: Array, hold: Any, linear: Any) -> Array:
        return linear(1, self.curve(linear(0, u, hold)), "foh")

    def _arbitrary(self, effects: Float[Array, "numbers"]) -> list[Int[Array, ""]]:
        places = self._places()
        return [*_extremes(self.curve, places.curve), _strongest(places.first.num, effects)]


def through_curves(curves: Sequence[Curve], signals: Float[Array, "N k"]) -> Float[Array, "N k"]:
    return (
        jnp.stack([f(x) for f, x in zip(curves, signals.T, strict=True)], 1) if curves else signals
    )


def _extremes(curve: Curve, places: Curve) -> list[Array]:
    """The highest and the lowest coefficient of the inner half, which the data determine best."""
    inner = slice(len(curve.values) // 4, -(len(curve.values) // 4))
    values = jax.lax.stop_gradient(curve.values[inner])
    return [jnp.asarray(places.values[inner])[pick(values)] for pick in (jnp.argmin, jnp.argmax)]


def _strongest(places: Any, effects: Float[Array, "numbers"]) -> Array:
    return jnp.asarray(places)[jnp.argmax(effects[places])]

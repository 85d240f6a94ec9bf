"""`Region`: where the parameters may lie, and the one rule by which a step keeps to it.

A parameter that the data press against its bound is left out of the step. A damped step ends at
the first bound that it meets, so that it keeps its direction and still lowers the cost.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

# A parameter counts as on its bound within this many roundings, and a delay as zero within this
# share of a sample. Changes of unit round a parameter that lay exactly on its bound.
_ROUNDINGS, _ON_ZERO_DELAY = 8, 1e-9
_ON_CORNER = 0.02  # samples between a delay and a whole number, within which it is on a corner
_OVERSHOOT = 1.02  # A positive parameter reaches its bound after a step of 50 times its size.


class Region(NamedTuple):
    """Only `free` entries of θ move, and only between `lower` and `upper`.

    Attributes:
        ties: Column k is how θ moves with entry k, if other entries are tied to it.
        delays: Which entries are delays of a sampled input. With a stepwise input, the cost has a
            corner wherever a delay is a whole number of the sampling `interval`.
        positive: Which entries must stay positive, so that a step lowers them by a factor.
        stability_floor: A further lower bound for damped steps, which depends on θ.
        longest_step: How far each entry may move in one step.
    """

    free: Bool[Any, "p"]
    lower: Float[Array, "p"]
    upper: Float[Array, "p"]
    ties: Float[Array, "p p"] | None = None
    delays: Bool[np.ndarray, "#p"] = np.zeros(1, bool)
    interval: Float[ArrayLike, ""] = 1.0
    positive: Bool[Array, "p"] | None = None
    stability_floor: Float[Array, "p"] | None = None
    longest_step: Float[np.ndarray, "p"] | None = None

    @staticmethod
    def unbounded(theta: Float[Array, "p"]) -> "Region":
        infinite = jnp.full_like(theta, jnp.inf)
        return Region(np.ones(len(theta), bool), -infinite, infinite)

    def directions(self, moving: Bool[Array, "p"]) -> Float[Array, "p p"]:
        """Column k is the move of entry k, or zero if that entry is not `moving`."""
        ties = jnp.eye(len(moving), dtype=self.lower.dtype) if self.ties is None else self.ties
        return ties * moving

    def on_bounds(self, theta: Float[Array, "p"]) -> tuple[Bool[Array, "p"], Bool[Array, "p"]]:
        """Which entries lie on `lower`, and which on `upper`."""

        def touches(gap: Array, bound: Array) -> Array:
            at_zero = jnp.where((bound == 0) & self.delays, _ON_ZERO_DELAY * self.interval, 0)
            return jnp.isfinite(bound) & (
                gap <= _ROUNDINGS * jnp.finfo(theta.dtype).eps * jnp.abs(bound) + at_zero
            )

        return touches(theta - self.lower, self.lower), touches(self.upper - theta, self.upper)

    def on_edge_of_stability(self, theta: Float[Array, "p"]) -> Bool[Array, "p"]:
        """The floor depends on θ, so an entry of up to twice the floor counts as on it."""
        if self.stability_floor is None:
            return jnp.zeros(len(theta), bool)
        return theta <= 2 * self.stability_floor

    def movable(
        self, theta: Float[Array, "p"], gradient: Float[Array, "p"], stalls: Int[ArrayLike, ""] = 0
    ) -> Bool[Array, "p"]:
        """The free entries that the data do not press against a bound.

        An optimum may lie on a corner of the cost, where the descent stalls. So that the other
        parameters can converge, delays on a corner are held after one stall, and all after two.
        """
        low, high = self.on_bounds(theta)
        pull = gradient if self.ties is None else gradient @ self.ties
        pressed = ((low | self.on_edge_of_stability(theta)) & (pull < 0)) | (high & (pull > 0))
        if not self.delays.any():
            return self.free & ~pressed
        samples = theta / self.interval
        on_corner = jnp.abs(samples - jnp.round(samples)) < _ON_CORNER
        return self.free & ~pressed & ~(self.delays & (stalls >= 2 - on_corner))

    def moved(self, theta: Float[Array, "p"], step: Float[Array, "p"]) -> Float[Array, "p"]:
        """θ + `step`, with each entry clipped to its bounds."""
        if self.positive is not None:
            falling = self.positive & (step < 0)
            size = jnp.where(falling, _OVERSHOOT * theta, 1)
            step = step * size / (size - falling * step)
        ahead = theta + step
        return jnp.where(
            ahead < self.lower, self.lower, jnp.where(ahead > self.upper, self.upper, ahead)
        )

    def advance(
        self, theta: Float[Array, "p"], step: Float[Array, "p"], damped: Bool[ArrayLike, ""] = True
    ) -> Float[Array, "p"]:
        """The end of a step. An undamped IV step need not lower the cost, so it is only clipped."""
        (low, high), lower = self.on_bounds(theta), self.lower
        if self.stability_floor is not None:
            low |= self.on_edge_of_stability(theta)
            lower = jnp.maximum(lower, jnp.where(damped, self.stability_floor, -jnp.inf))
        low = low if self.positive is None else low | self.positive

        # An entry that is on its bound already is clipped, and does not hold the others back.
        bound = jnp.where(step < 0, lower, self.upper)
        in_the_way = damped & jnp.where(step < 0, ~low, ~high & (step > 0))
        reach = jnp.where(in_the_way, (bound - theta) / step, jnp.inf)
        share = jnp.minimum(1, reach.min())
        if self.longest_step is not None:
            share = jnp.minimum(share, (self.longest_step.astype(step.dtype) / jnp.abs(step)).min())
        return jnp.where(reach <= share, bound, jnp.maximum(self.moved(theta, share * step), lower))

    def pinned(self, theta: Float[Array, "p"]) -> Float[Array, "p"]:
        """The same θ, whose derivative follows what holds it: an entry on a bound follows that
        bound, and a delay on a corner stays a whole number of samples."""
        low, high = self.on_bounds(theta)
        stretch = jnp.where(self.delays, self.interval / lax.stop_gradient(self.interval), 1)
        return jnp.where(low, self.lower, jnp.where(high, self.upper, theta * stretch))

"""`Criterion`: what a method tells the descent, and `Quadratic`, its cost near one point."""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxid.estimation.region import Region
from jaxid.numerics.exponential import product
from jaxid.numerics.least_squares import column_scale, solve_scaled

_LEAST_CURVATURE = 0.2  # of the present one: Powell's limit, which keeps the matrix positive


class Quadratic(NamedTuple):
    """At θ + δ the cost is about `cost` - 2 `gradient`ᵀ δ + δᵀ `gram` δ.

    Attributes:
        noise: The cost that one sample's noise makes. A fall in cost by this much moves the
            estimate by one standard error.
        energy: The cost of a model that explains nothing.
        gradient: Zᵀe, which points downhill and is minus half the cost's gradient.
        cross: For an IV step, ZᵀΦ, which takes the place of `gram`.
        penalty: -2 ln of a prior. It adds `noise` times itself to the cost. `gradient` and
            `gram` must include that part, and `cost` must not.
        factors: Whatever a criterion's own `solve` needs. Its `gram` is then None.
    """

    cost: Float[Array, ""]
    noise: Float[Array, ""]
    energy: Float[Array, ""]
    gradient: Float[Array, "p"]
    gram: Float[Array, "p p"]
    cross: Float[Array, "p p"] | None = None
    penalty: Float[Array, ""] | None = None
    factors: Any = None

    def is_usable(self) -> Bool[Array, ""]:
        """An infinite penalty is only a bad value, but any NaN is a failure."""
        total = self.cost + self.gradient.sum() + (0 if self.gram is None else self.gram.trace())
        return jnp.isfinite(total) & (self.penalty is None or ~jnp.isnan(self.penalty))

    def penalised(self, noise: Float[Array, ""]) -> Float[Array, ""]:
        """The cost with the prior. Two points compare only under the same `noise`."""
        return self.cost if self.penalty is None else self.cost + noise * self.penalty


class Criterion(eqx.Module):
    """A cost to minimise. A method defines `moments`, and overrides the rest as it needs."""

    # How many undamped IV steps may come first. They need `Quadratic.cross`.
    undamped_steps: ClassVar[int] = 0
    # The first ridge, otherwise. It suits a start that may be far from the optimum.
    first_ridge: ClassVar[float] = 0.04
    # A descent that stalls has converged if at most this many noise variances are left to gain.
    stall_tolerance: ClassVar[float] = 0.01
    # If true, the last step is applied without evaluating the cost again.
    trusts_last_step: ClassVar[bool] = False

    @abc.abstractmethod
    def moments(self, theta: Float[Array, "p"]) -> tuple[Quadratic, Any]:
        """The cost near θ, and what else the method wants to know at its optimum, which is usually
        the `Linearisation`. A cost that is not finite rejects the step that led here."""

    def for_step(self, instrumental: Bool[Array, ""]) -> "Criterion":
        """Returns the criterion, told whether the next step will be an IV step. If it is not,
        `moments` may give the Gram matrix for `cross`."""
        return self

    def region(self, theta: Float[Array, "p"]) -> Region:
        return Region.unbounded(theta)

    def pinned(self, theta: Float[Array, "p"]) -> Float[Array, "p"]:
        """Returns θ, in which an entry that is held follows whatever holds it."""
        return self.region(theta).pinned(theta)

    def revised(
        self, quadratic: Quadratic, before: Quadratic, here: Quadratic, step: Float[Array, "p"]
    ) -> Quadratic:
        """Returns the quadratic model, with its curvature updated from the change in gradient over
        the `step` from `before` to `here`."""
        return quadratic

    def stabilised(self, theta: Float[Array, "p"]) -> Float[Array, "p"]:
        """The point that takes the place of one where the model is unstable."""
        return theta

    def directions(
        self, theta: Float[Array, "p"], quadratic: Quadratic, moving: Bool[Array, "p"]
    ) -> Float[Array, "p q"]:
        """The moves that a step combines, each scaled to change the errors by about one."""
        free = self.region(theta).directions(moving)
        return free * column_scale(product(free.T, quadratic.gram, free))

    def solve(
        self,
        theta: Float[Array, "p"],
        quadratic: Quadratic,
        moving: Bool[Array, "p"],
        ridge: Float[Array, ""],
        instrumental: Bool[ArrayLike, ""] = False,
    ) -> tuple[Float[Array, "p"], Float[Array, ""]]:
        """The step (ZᵀΦ + ridge)⁻¹ Zᵀe, and the fall in cost that it promises. Unless the step is
        `instrumental`, Φ is Z, and this is Gauss and Newton's step."""
        matrix = quadratic.gram
        if quadratic.cross is not None:
            matrix = jnp.where(instrumental, quadratic.cross, matrix)
        along = self.directions(theta, quadratic, moving)
        step = solve_along(along, matrix, quadratic.gradient, ridge)
        return step, jnp.abs(step @ quadratic.gradient)


def bfgs_update(
    gram: Float[Array, "p p"], step: Float[Array, "p"], change: Float[Array, "p"]
) -> Float[Array, "p p"]:
    """What to add to `gram` so that it has the curvature measured along a `step`, over which the
    gradient fell by `change`. It is NaN after a step of zero."""
    expected = gram @ step
    modelled, measured = step @ expected, step @ change
    share = (1 - _LEAST_CURVATURE) * modelled / (modelled - measured)
    change += jnp.where(measured < _LEAST_CURVATURE * modelled, 1 - share, 0) * (expected - change)
    return jnp.outer(change, change / (step @ change)) - jnp.outer(expected, expected / modelled)


def solve_along(
    directions: Float[Array, "p q"],
    matrix: Float[Array, "p p"],
    gradient: Float[Array, "p"],
    ridge: ArrayLike,
) -> Float[Array, "p"]:
    """The normal equations within the span of scaled `directions`, of which some may be zero."""
    used = directions.any(0).astype(gradient.dtype)
    reduced, right = product(directions.T, matrix, directions), product(gradient, directions)
    return product(directions, solve_scaled(reduced, right, used, ridge, pivot=False))

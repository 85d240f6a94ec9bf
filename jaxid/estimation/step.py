"""The descent's step: θ + (ZᵀΦ + ridge)⁻¹ Zᵀe, kept within the bounds."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxid.estimation.criterion import Criterion, Quadratic
from jaxid.estimation.damping import Damping


class Step(NamedTuple):
    end: Float[Array, "p"]
    moving: Bool[Array, "p"]  # the free entries that are held by no bound and no corner
    promised: Float[Array, ""]  # the fall in cost along it, to first order
    decrement: Float[Array, ""]  # the fall that an undamped Gauss-Newton step would bring

    @staticmethod
    def of(
        criterion: Criterion,
        origin: Float[Array, "p"],
        quadratic: Quadratic,
        damping: Damping,
        damped: Any,
    ) -> "Step":
        """Returns an IV step, or if it is `damped` that of Levenberg and Marquardt."""
        region = criterion.region(origin)
        moving = region.movable(origin, quadratic.gradient, damping.stalls)
        # One batch solves for the step, and for the Gauss-Newton step that tests convergence.
        ridges = jnp.append(damping.ridge, 0)
        instrumental = jnp.array([jnp.logical_not(damped), False])
        solve = partial(criterion.solve, origin, quadratic, moving)
        steps, falls = jax.vmap(solve)(ridges, instrumental)
        end = criterion.stabilised(region.advance(origin, steps[0], damped))
        return Step(end, moving, (end - origin) @ quadratic.gradient, falls[1])

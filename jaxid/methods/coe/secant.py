"""Steps that need no new Jacobian.

A large model's Jacobian costs as much as fifty gradients. So many steps start from one Gram matrix,
and correct it by the change in the gradient along each step, which is the BFGS update. That also
finds the curvature which the Gram matrix leaves out, and which slows Gauss-Newton steps to a crawl
wherever a mode is weak.
"""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxid.estimation.criterion import Criterion, Quadratic, bfgs_update
from jaxid.estimation.region import Region
from jaxid.methods.coe.objective import Objective

# A step that raises the cost by this many times the promised fall went too far to learn from.
_OVERSHOT = 10


class Secant(Criterion):
    objective: Objective
    first: Quadratic  # the objective's own, where the descent starts

    first_ridge: ClassVar[float] = 1e-4

    def moments(self, theta: Float[Array, "p"]) -> tuple[Quadratic, None]:
        cost, slope = self.objective.cost_and_slope(theta)
        noise, penalty = self.objective.noise_of(cost), None
        if self.first.penalty is not None:
            penalty, pull = jax.value_and_grad(self.objective.penalty_at)(theta)
            slope = slope + noise * pull
        near = self.first._replace(cost=cost, noise=noise, penalty=penalty, gradient=-slope / 2)
        return near, None

    def revised(
        self, quadratic: Quadratic, before: Quadratic, here: Quadratic, step: Float[Array, "p"]
    ) -> Quadratic:
        gram = jnp.where(jnp.isfinite(before.cost), before.gram, self.first.gram)
        update = bfgs_update(gram, step, before.gradient - here.gradient)
        is_near = here.cost - before.cost < _OVERSHOT * step @ before.gradient
        is_usable = is_near & jnp.isfinite(update).all()
        return quadratic._replace(gram=jnp.where(is_usable, gram + update, gram))

    def region(self, theta: Float[Array, "p"]) -> Region:
        return self.objective.region(theta)

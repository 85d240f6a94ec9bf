"""When IV steps give way to damped Gauss-Newton steps, and when those have stalled.

IV steps need not lower the cost, which lets them leave poor regions, but they can also circle.
Both kinds stand still where Zᵀe = 0, at the output-error optimum.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

_IV_STEPS = 25  # at most
_IV_PATIENCE = 4  # IV steps without progress before damping takes over
_PATIENCE = 12  # damped steps without progress before the iteration has stalled
_FIRST, _EASED, _RAISED = 1e-5, 0.2, 8  # the first damping, and its factors after a step


class Damping(NamedTuple):
    ridge: Float[Array, ""]  # zero during IV steps
    idle: Int[Array, ""]  # updates since the last progress
    stalls: Int[Array, ""]

    def after(
        self,
        cost: Float[Array, ""],
        better: Bool[Array, ""],
        progress: Bool[Array, ""],
        count: Int[Array, ""],
        sweep: int | None,
    ) -> "Damping":
        """`sweep` is the number of updates in a sweep of backfitting, which needs many."""
        refining, idle = self.ridge == 0, jnp.where(progress, 0, self.idle + 1)
        tired = (idle >= _IV_PATIENCE * (sweep or 1)) | ((count >= _IV_STEPS) & (sweep is None))
        stalled = ~refining & (idle >= _PATIENCE * (sweep or 1))
        restart = stalled | (refining & (tired | ~jnp.isfinite(cost)))
        ridge = jnp.maximum(
            self.ridge * jnp.where(better, _EASED, _RAISED), jnp.finfo(cost.dtype).eps
        )
        ridge = jnp.where(restart, _FIRST, jnp.where(refining, 0, ridge))
        return Damping(ridge, jnp.where(restart, 0, idle), self.stalls + stalled)

"""The descent's rule for accepting a step or damping the next, and for when it has stalled.

A method with instruments begins with undamped IV steps. They need not lower the cost, which lets
them leave poor regions, but they can also go round in circles. Damped Gauss-Newton steps then
take over, by Levenberg and Marquardt's rule. Both kinds stand still where Zᵀe = 0.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxid.estimation.criterion import Quadratic
from jaxid.numerics.trees import choose

SLIGHT_RIDGE = 1e-5  # It changes only directions that the data hardly determine.
_ROUNDING = 50  # times the precision, by which a simulation's errors may be off
_UNDAMPED_PATIENCE = 4  # IV steps without progress, after which damping takes over
_DAMPED_PATIENCE = 12  # damped steps without progress, after which the descent has stalled

# The ridge is multiplied by these factors if the actual fall in cost, over the promised one, is
# above the first limit, above the second, or lower, and if the step is rejected.
_KEPT_MOST, _KEPT_SOME = 0.75, 0.25
_FACTORS = 0.1, 0.3, 2.0, 8.0


class Damping(NamedTuple):
    ridge: Float[Array, ""]  # on equations with a unit diagonal; zero during IV steps
    idle_steps: Int[Array, ""]  # since the last progress
    stalls: Int[Array, ""]

    def judge(
        self,
        best: Quadratic,
        here: Quadratic,
        promised: Float[Array, ""],
        least_gain: ArrayLike,
        steps: Int[Array, ""],
        undamped_steps: int,
    ) -> tuple[Bool[Array, ""], "Damping"]:
        """Returns whether the point `here` is the new best, and the damping of the next step.

        The step to it had `promised` that fall in cost. It counts as progress if it gained at least
        `least_gain` noise variances.
        """
        gain = best.penalised(best.noise) - here.penalised(best.noise)
        rounding = _ROUNDING * jnp.finfo(gain.dtype).eps * jnp.sqrt(here.cost * here.energy)
        usable = here.is_usable()
        accepted = usable & ((steps == 0) | (gain >= -rounding))
        progress = accepted & (gain > least_gain * here.noise)
        must_damp = ~usable | (steps >= undamped_steps)
        damping = self._after(accepted, gain / promised, progress, must_damp)
        return accepted, choose(steps == 0, self, damping)

    def _after(
        self,
        accepted: Bool[Array, ""],
        kept: Float[Array, ""],
        progress: Bool[Array, ""],
        must_damp: Bool[Array, ""],
    ) -> "Damping":
        """`kept` is the share of the promised fall in cost that the last step achieved."""
        undamped = self.ridge == 0
        # A step that is rejected under less than a slight ridge does not count towards a stall.
        counts = undamped | accepted | (self.ridge >= SLIGHT_RIDGE)
        idle_steps = jnp.where(progress, 0, self.idle_steps + counts)
        stalled = ~undamped & (idle_steps >= _DAMPED_PATIENCE)
        restart = stalled | (undamped & (must_damp | (idle_steps >= _UNDAMPED_PATIENCE)))

        grade = jnp.where(accepted, 2 - (kept > _KEPT_SOME) - (kept > _KEPT_MOST), 3)
        ridge = self.ridge * jnp.array(_FACTORS, self.ridge.dtype)[grade]
        # After a rejection it skips the range in which it would be lost in rounding.
        eps = jnp.finfo(ridge.dtype).eps
        ridge = jnp.where(undamped, 0, jnp.maximum(ridge, jnp.where(accepted, eps**2, eps**0.75)))
        return Damping(
            jnp.where(restart, SLIGHT_RIDGE, ridge),
            jnp.where(restart, 0, idle_steps),
            self.stalls + stalled,
        )

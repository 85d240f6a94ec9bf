"""Simulation from the best initial state, for estimators that have no use for that state."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxid.numerics.filters import StateVariableFilter
from jaxid.numerics.least_squares import column_scale, solve_scaled
from jaxid.numerics.sampling import Clock


def free_run(
    nums: Float[Array, "nu m"],
    den: Float[Array, "n"],
    order: Int[Array, ""],
    held: Float[Array, "nu N k"],
    clock: Clock,
    y: Float[Array, "N"],
) -> Float[Array, "N"]:
    """Σ nums[j]/den on the held inputs, plus the free response that best fits y where it is seen.

    The polynomials are padded as in `numerics.filters`.
    """
    bank = StateVariableFilter.of(den, order, clock)
    readouts = nums @ bank.derivative_taps(nums.shape[1])
    # One more channel, with no input and an impulse for its state, gives the free responses.
    starts = jnp.zeros((len(nums) + 1, len(den)), den.dtype).at[-1].set(bank.impulse_state())
    states = jax.vmap(
        lambda held, x0: bank.run(
            jnp.eye(len(den), len(den) + 1, dtype=den.dtype), held, clock, x0=x0
        )
    )(jnp.concatenate([held, jnp.zeros_like(held[:1])]), starts)
    forced = (readouts[:, :-1, None] * states[:-1]).sum((0, 1)) + readouts[:, -1] @ held[..., 0]
    observed = ~jnp.isnan(y)
    modes = jnp.where(observed, states[-1], 0)
    gram, right = modes @ modes.T, modes @ jnp.where(observed, y - forced, 0)
    ridge = jnp.finfo(y.dtype).eps ** 0.85
    return (
        forced
        + lax.stop_gradient(solve_scaled(gram, right, column_scale(gram), ridge)) @ states[-1]
    )

"""The initial state that fits a record best."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxid.estimation.criterion import Criterion, Quadratic
from jaxid.estimation.descent import Stopping, descend, differentiable
from jaxid.estimation.fixed_point import frozen
from jaxid.numerics.filters import StateVariableFilter
from jaxid.numerics.least_squares import solve_normal
from jaxid.numerics.sampling import Clock

_STOPPING = Stopping(tol=1e-6, max_steps=60)


class _Squares(Criterion):
    errors: Callable[[Float[Array, "n"]], Float[Array, "rows"]]

    def moments(self, theta: Float[Array, "n"]) -> tuple[Quadratic, None]:
        slopes, errors = jax.jacfwd(lambda x: (self.errors(x),) * 2, has_aux=True)(theta)
        cost, rows = errors @ errors, jnp.asarray(len(errors), errors.dtype)
        return Quadratic(cost, cost / rows, rows, -errors @ slopes, slopes.T @ slopes), None


def best_state(
    errors: Callable[[Float[Array, "n"]], Float[Array, "rows"]], guess: Float[Array, "n"]
) -> Float[Array, "n"]:
    """For a nonlinear model. The `errors` are relative to the output's size."""
    # As a pytree, what the function closes over can be frozen and differentiated.
    criterion = _Squares(eqx.filter_closure_convert(errors, guess))
    return differentiable(criterion, descend(frozen(criterion), frozen(guess), _STOPPING))[0]


def best_mix(
    responses: Float[Array, "n rows"], errors: Float[Array, "rows"], observed: Bool[Array, "rows"]
) -> Float[Array, "n"]:
    """How much of each response best explains the errors. Some may be alike, or empty."""
    responses, errors = jnp.where(observed, responses, 0), jnp.where(observed, errors, 0)
    gram, ridge = responses @ responses.T, jnp.finfo(errors.dtype).eps ** 0.85
    first = solve_normal(gram, responses @ errors, ridge)
    # A second pass removes the ridge's bias, and the rounding of the normal equations.
    return first + solve_normal(gram, responses @ (errors - first @ responses), ridge)


def free_run(
    nums: Float[Array, "nu m"],
    den: Float[Array, "n"],
    order: Int[Array, ""],
    held: Float[Array, "nu N k"],
    clock: Clock,
    y: Float[Array, "N"],
    observed: Bool[Array, "N"],
) -> Float[Array, "N"]:
    """Σ nums[j]/den on the held inputs, plus the free response that best fits y.

    The polynomials are padded as in `numerics.filters`.
    """
    svf = StateVariableFilter.of(den, order, clock)
    readouts = nums @ svf.derivative_taps(nums.shape[1])
    # One more channel, with no input and an impulse for its state, gives the free responses.
    starts = jnp.zeros((len(nums) + 1, len(den)), den.dtype).at[-1].set(svf.impulse_state())
    states = jax.vmap(
        lambda held, x0: svf.run(
            jnp.eye(len(den), len(den) + 1, dtype=den.dtype), held, clock, x0=x0
        )
    )(jnp.concatenate([held, jnp.zeros_like(held[:1])]), starts)
    forced = (readouts[:, :-1, None] * states[:-1]).sum((0, 1)) + readouts[:, -1] @ held[..., 0]
    return forced + best_mix(states[-1], y - forced, observed) @ states[-1]

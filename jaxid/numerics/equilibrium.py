"""A state at which a vector field vanishes."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxid.numerics.events import Modes, flow
from jaxid.numerics.switches import Switches

_AT_REST = 1e-3  # of the rate of change at the guess
_STEPS = 60
_SHARES = 0.25 ** np.arange(8)  # of Newton's step, of which the best is taken


def equilibrium(field: Callable[[Array], Array], guess: Float[Array, "n"]) -> Float[Array, "n"]:
    """The one nearest the guess, or NaN. An integrator's state stays where it is."""
    rate, eps = _with_sliding(field, guess), jnp.finfo(guess.dtype).eps

    def inverse(x: Array) -> Array:
        return jnp.linalg.pinv(
            jnp.nan_to_num(lax.stop_gradient(jax.jacfwd(rate)(x)), posinf=0, neginf=0)
        )

    def newton(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, count, _ = state
        slope = inverse(x)  # through it the residual has the units of the state
        tried = x - np.append(0, _SHARES).astype(x.dtype)[:, None] * (slope @ rate(x))
        left = jnp.abs(jax.vmap(rate)(tried) @ slope.T).sum(1)
        best = jnp.argmin(jnp.where(jnp.isnan(left), jnp.inf, left))
        return lax.stop_gradient(tried[best]), count + 1, best > 0

    start = lax.stop_gradient(guess), jnp.int32(0), jnp.array(True)
    root = lax.while_loop(lambda s: s[2] & (s[1] < _STEPS), newton, start)[0]
    slope, left = inverse(root), rate(root)
    regular = jnp.allclose(slope @ jax.jacfwd(rate)(root), jnp.eye(len(guess)), atol=1e-3)
    steady = regular & (jnp.abs(slope @ left) <= eps**0.5 * jnp.abs(root).max()).all()
    reduced = jnp.abs(left).sum() <= _AT_REST * jnp.abs(rate(guess)).sum()
    root += guess - lax.stop_gradient(guess)
    for _ in range(2):  # these steps carry the first and second derivatives
        root -= slope @ rate(root)
    return jnp.where(steady | reduced, root, jnp.nan)


def _with_sliding(field: Callable[[Array], Array], guess: Array) -> Callable[[Array], Array]:
    """On a surface, friction takes whatever value holds the state there."""
    if not (switches := Switches(field, (guess,), (True,))):
        return field
    free = Modes.unknown(switches, guess.dtype).level

    def rate(x: Array) -> Array:
        z = lax.stop_gradient(switches(free, x)[1])
        on = z == switches.surface(z)
        modes, time = Modes(jnp.where(on, z - 1, free), on), jnp.zeros((), x.dtype)
        found = flow(lambda levels, _, x: switches(levels, x), modes, time, x)
        return jnp.where((found.jump < 0).any(), found.rate, field(x))

    return rate

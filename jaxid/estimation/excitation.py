"""Faults of the inputs that no estimator can make up for.

They are tested on the inputs themselves: a start-up transient can leave the normal equations
solvable, and the errors small, while a lone sine or twin inputs leave the model arbitrary.
"""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxid.fit.status import worst
from jaxid.numerics.least_squares import invert_gram
from jaxid.numerics.spectra import tone_order, tone_window
from jaxid.numerics.trees import batched


def input_faults(
    u: Float[Array, "E nu N"], lengths: Sequence[int], needed: Int[Array, "nu"]
) -> Int[Array, ""]:
    """A status code. `needed` counts the parameters that each input must determine alone."""
    window = np.stack([tone_window(length, u.shape[-1]) for length in lengths]).astype(u.dtype)
    u = jnp.where(window[:, None] > 0, u, 0)
    order, oscillates = batched(lambda signal: tone_order(signal, window), u.swapaxes(0, 1))
    used = needed > 0
    gram = jnp.einsum("ejn,ekn->jk", u, u) * used * used[:, None]
    silent = jnp.diagonal(gram) == 0
    dependent = ~invert_gram(gram)[1] if len(gram) > 1 else False
    return worst(
        unexciting_input=used & (silent | (oscillates & (order < needed))),
        dependent_inputs=used & dependent & ~silent & jnp.isfinite(gram).all(),
    )

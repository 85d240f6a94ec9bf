"""Faults of the inputs that no estimator can make up for.

They are tested on the inputs themselves: a start-up transient can leave the normal equations
solvable, and the errors small, while a lone sine or twin inputs leave the model arbitrary.
"""

import jax.numpy as jnp
from jaxtyping import Array, Int

from jaxid.estimation.experiments import Experiments
from jaxid.fit.status import worst
from jaxid.numerics.least_squares import invert_gram
from jaxid.numerics.spectra import tone_order
from jaxid.numerics.trees import batched


def input_faults(experiments: Experiments, needed: Int[Array, "ny nu"]) -> Int[Array, ""]:
    """A severity. `needed` counts the parameters that an input must determine in each output."""
    u = jnp.where(experiments.inside[..., None], experiments.u, 0).transpose(2, 0, 1)
    order, oscillates = batched(lambda signal: tone_order(signal, experiments.lengths), u)
    used, gram = jnp.asarray(needed) > 0, jnp.einsum("jen,ken->jk", u, u)
    silent, dependent = jnp.diagonal(gram) == 0, jnp.zeros_like(used)
    if len(gram) > 1:
        dependent = ~batched(lambda own: invert_gram(gram * own * own[:, None])[1], used)
    return worst(
        unexciting_input=used & (silent | (oscillates & (order < needed))),
        dependent_inputs=used & dependent & ~silent & jnp.isfinite(gram).all(),
    )

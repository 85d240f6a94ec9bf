"""Faults of the inputs that no estimator can make up for.

They are tested on the inputs themselves: a start-up transient can leave the normal equations
solvable, and the errors small, while a lone sine or twin inputs leave the model arbitrary.
"""

from functools import partial, reduce

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxid._internals import any_run
from jaxid.estimation.experiments import Experiments
from jaxid.fit.status import worst
from jaxid.numerics.least_squares import column_scale, inner_products, invert_gram, solve_scaled
from jaxid.numerics.recurrence import states
from jaxid.numerics.spectra import tone_order
from jaxid.numerics.trees import batched

_DRIVEN = 0.2  # the share of an input's moves that a fit's errors explain, above which to look on
_NOTHING_LEFT = 0.05  # of the input's moves, and of its variance
_RESTLESS = 0.2  # of the samples: an input that moves at fewer was stepped, and answers no noise
_ROUNDING = 1e-10  # of an output's variance: smaller errors are those of an exact fit
_LAGS = 3  # of the controller: PID with a filter


def input_faults(
    experiments: Experiments,
    needed: Int[Array, "ny nu"],
    errors: Float[Array, "ny rows"] | None = None,
) -> Int[Array, ""]:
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
        closed_loop=errors is not None and used.any(0) & _answers_outputs(experiments, errors),
    )


def _answers_outputs(
    experiments: Experiments, errors: Float[Array, "ny rows"]
) -> Bool[Array, "nu"]:
    """Whether a simple controller with a constant set point accounts for all of an input."""
    y, u = (x.reshape(-1, x.shape[2]).T for x in (experiments.y, experiments.u))
    whole = jnp.pad(experiments.observed.all(2), ((0, 0), (_LAGS, 0)))
    counted = reduce(jnp.logical_and, _lagged(whole, _LAGS + 1)).ravel()

    def moves(x: Array, lags: int) -> Array:
        return jnp.where(
            counted, jnp.vstack(_lagged(jnp.diff(jnp.pad(x, ((0, 0), (lags, 0)))), lags)), 0
        )

    def of_input(u: Array) -> Array:
        # The input's move comes last, after its own past and then the outputs.
        own = moves(u[None], _LAGS)
        rows = jnp.vstack([counted, own[1:], counted * y, moves(y, _LAGS), own[:1]])
        gram, first = rows @ rows.T, jnp.arange(len(rows)) < jnp.array([[_LAGS], [len(rows) - 1]])
        solve = partial(
            solve_scaled, gram, gram[-1], ridge=jnp.finfo(u.dtype).eps ** 0.7, pivot=False
        )
        left = own[0] - jax.vmap(solve)(column_scale(gram) * first) @ rows
        rough, rest = (left**2).sum(1)
        # What is left would be the set point's moves, and their sum the set point's share.
        set_point = (
            states(jnp.ones((1, 1), u.dtype), left[1, :, None], left[1, :1] * 0)[:, 0] + left[1]
        )
        variances = jnp.var(jnp.stack([set_point, u]), 1, where=counted)
        shares = jnp.array([variances[0] / variances[1], rest / rough])
        restless = (own[0] != 0).sum() > _RESTLESS * counted.sum()
        return restless & (shares < _NOTHING_LEFT).all() & (rough > _NOTHING_LEFT * gram[-1, -1])

    both = jnp.vstack([moves(u, 1), moves(errors, 2)])
    gram, nu = inner_products(both, both), len(u)
    sizes = jnp.diagonal(gram)
    related = (gram**2 > _DRIVEN * jnp.outer(sizes, sizes)) & (sizes > _ROUNDING * counted.sum())
    driven = related[:nu, nu:].any(1)
    return driven & lax.cond(any_run(driven), lambda: batched(of_input, u), lambda: driven)


def _lagged(padded: Float[Array, "k N+lags-1"], lags: int) -> list[Float[Array, "k N"]]:
    return [padded[:, lags - 1 - lag : padded.shape[1] - lag] for lag in range(lags)]

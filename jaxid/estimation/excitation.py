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
from jaxid.numerics.recurrence import running_sum
from jaxid.numerics.spectra import tone_order
from jaxid.numerics.trees import batched

# An input is tested for feedback only if a fit's errors explain this share of its moves.
_SUSPICIOUS = 0.2
# A controller accounts for an input if it leaves less than this share of its moves and variance.
_NEGLIGIBLE = 0.05
# An input that moves at a smaller share of the samples was stepped, and does not answer noise.
_MOVES_OFTEN = 0.2
_ROUNDING = 1e-10  # of an output's variance: smaller errors are those of an exact fit
_LAGS = 3  # of the controller, which is enough for a PID with a filter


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
    observed = jnp.pad(experiments.observed.all(2), ((0, 0), (_LAGS, 0)))
    usable = reduce(jnp.logical_and, _lagged(observed, _LAGS + 1)).ravel()  # with all its lags

    def moves(x: Array, lags: int) -> Array:
        """The differences of each signal, at the lags from 0 to `lags` - 1."""
        differences = jnp.diff(jnp.pad(x, ((0, 0), (lags, 0))))
        return jnp.where(usable, jnp.vstack(_lagged(differences, lags)), 0)

    def is_controlled(u: Array) -> Array:
        """Two regressions for the input's move: on its own past, and on the outputs as well."""
        own_moves = moves(u[None], _LAGS)
        move = own_moves[0]
        signals = jnp.vstack([usable, own_moves[1:], usable * y, moves(y, _LAGS), move])
        gram = signals @ signals.T
        regressors = jnp.arange(len(signals)) < jnp.array([[_LAGS], [len(signals) - 1]])
        solve = partial(
            solve_scaled, gram, gram[-1], ridge=jnp.finfo(u.dtype).eps ** 0.7, pivot=False
        )
        residuals = move - jax.vmap(solve)(column_scale(gram) * regressors) @ signals
        after_own_past, after_outputs = (residuals**2).sum(1)

        # What the controller leaves would be the moves of the set point, so it is summed up.
        set_point = running_sum(residuals[1])
        variances = jnp.var(jnp.stack([set_point, u]), 1, where=usable)
        unexplained = jnp.array([variances[0] / variances[1], after_outputs / after_own_past])
        moves_often = (move != 0).sum() > _MOVES_OFTEN * usable.sum()
        is_unpredictable = after_own_past > _NEGLIGIBLE * gram[-1, -1]
        return moves_often & is_unpredictable & (unexplained < _NEGLIGIBLE).all()

    signals = jnp.vstack([moves(u, 1), moves(errors, 2)])
    gram, nu = inner_products(signals, signals), len(u)
    energies = jnp.diagonal(gram)
    correlated = gram**2 > _SUSPICIOUS * jnp.outer(energies, energies)
    suspect = (correlated & (energies > _ROUNDING * usable.sum()))[:nu, nu:].any(1)
    return suspect & lax.cond(any_run(suspect), lambda: batched(is_controlled, u), lambda: suspect)


def _lagged(padded: Float[Array, "k N+lags-1"], lags: int) -> list[Float[Array, "k N"]]:
    return [padded[:, lags - 1 - lag : padded.shape[1] - lag] for lag in range(lags)]

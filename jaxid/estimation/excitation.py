"""Faults of the inputs that no estimator can make up for.

They are tested on the inputs themselves: a start-up transient can leave the normal equations
solvable, and the errors small, while a lone sine or twin inputs leave the model arbitrary.
"""

from functools import partial, reduce
from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxid.estimation.experiments import Experiments
from jaxid.fit.status import worst
from jaxid.numerics.batches import by_kernel_or, seldom
from jaxid.numerics.least_squares import column_scale, inner_products, invert_gram, solve_scaled
from jaxid.numerics.one_pass import one_pass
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
_ROWS_FOR_A_WEIGHT = 4  # With fewer, some controller would account for any input.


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
    u, usable = _rows(experiments.u), _has_all_lags(experiments)
    nu, ny = len(u), len(errors)

    # The inputs' moves are compared with the errors' moves at this sample and at the one before.
    of_inputs, of_errors = range(nu), range(nu, nu + 2 * ny)
    pairs = (*((k, k) for k in (*of_inputs, *of_errors)), *product(of_inputs, of_errors))

    def from_rows() -> Array:
        signals = jnp.vstack([_moves(u, 1, usable), _moves(errors, 2, usable)])
        return inner_products(signals, signals)[tuple(np.transpose(pairs))]

    def by_kernel() -> Array:
        rest = tuple(np.zeros(count, u.dtype) for count in (nu, ny, ny))
        return one_pass(_next_moves, None, rest, (u, errors), usable.astype(np.int8), pairs)[0]

    own, energies, shared = jnp.split(by_kernel_or(by_kernel, from_rows), [nu, nu + 2 * ny])
    correlated = shared.reshape(nu, -1) ** 2 > _SUSPICIOUS * jnp.outer(own, energies)
    suspect = (correlated & (energies > _ROUNDING * usable.sum())).any(1)
    suspect &= usable.sum() > _ROWS_FOR_A_WEIGHT * (_LAGS + 1) * (ny + 1)
    return seldom(suspect.any(), lambda: suspect & _are_controlled(experiments), suspect)


def _are_controlled(experiments: Experiments) -> Bool[Array, "nu"]:
    y, usable = _rows(experiments.y), _has_all_lags(experiments)

    def is_controlled(u: Array) -> Array:
        """Two regressions for the input's move: on its own past, and on the outputs as well."""
        own_moves = _moves(u[None], _LAGS, usable)
        move = own_moves[0]
        signals = jnp.vstack([usable, own_moves[1:], usable * y, _moves(y, _LAGS, usable), move])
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

    return batched(is_controlled, _rows(experiments.u))


def _rows(signals: Float[Array, "E N k"]) -> Float[Array, "k rows"]:
    return signals.reshape(-1, signals.shape[2]).T


def _has_all_lags(experiments: Experiments) -> Bool[Array, "rows"]:
    observed = jnp.pad(experiments.observed.all(2), ((0, 0), (_LAGS, 0)))
    return reduce(jnp.logical_and, _lagged(observed, _LAGS + 1)).ravel()


def _moves(x: Float[Array, "k rows"], lags: int, usable: Bool[Array, "rows"]) -> Array:
    """Returns the differences of each signal, at the lags from 0 to `lags` - 1."""
    differences = jnp.diff(jnp.pad(x, ((0, 0), (lags, 0))))
    return jnp.where(usable, jnp.vstack(_lagged(differences, lags)), 0)


def _next_moves(_: None, earlier: tuple, now: tuple, present: Array) -> tuple[tuple, list]:
    """One sample for `one_pass`. The state holds the inputs, the errors and the errors' moves."""
    of_inputs, of_errors = jax.tree.map(lax.sub, now, earlier[:2])
    return (*now, of_errors), [*of_inputs, *of_errors, *earlier[2]]


def _lagged(padded: Float[Array, "k N+lags-1"], lags: int) -> list[Float[Array, "k N"]]:
    return [padded[:, lags - 1 - lag : padded.shape[1] - lag] for lag in range(lags)]

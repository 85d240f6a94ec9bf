"""A subspace estimate on Poisson-filtered derivatives.

The signals sᵏ/(s + λ)ᵐ z, k < m, span the same space as wᵏ/(s + λ) z with the all-pass
w = (λ - s)/(λ + s). That basis, Laguerre's, is well conditioned and keeps white noise white. In it
w acts as a delay does in discrete time, so PO-MOESP applies: it finds the range of the
observability matrix of A_w = (λ + A)(λ - A)⁻¹.
"""

from collections.abc import Sequence
from functools import partial

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxid import _checks as checks
from jaxid._runtime.compilation import compiled
from jaxid.data.record import Data, experiments_of
from jaxid.estimation.covariance import CovarianceKind
from jaxid.estimation.finish import estimator
from jaxid.estimation.options import in_open_loop
from jaxid.fit.result import Fit
from jaxid.methods.state_space.basis import independent_indices
from jaxid.methods.state_space.conclusion import conclude, with_search
from jaxid.methods.state_space.gaps import until_settled
from jaxid.methods.state_space.problem import Plant, Problem, without_last
from jaxid.methods.state_space.selection import check_size, grow, require_known, score
from jaxid.methods.state_space.tuning import Merit, Trial, Tuning
from jaxid.models.base import Initial
from jaxid.numerics.device import placed
from jaxid.numerics.least_squares import root, solve_normal

_SEARCHED_ORDER = 10
_ROWS_A_REGRESSOR = 4  # With fewer, a longer horizon adds more scatter than it removes.


@placed
def subspace(
    data: Data | Sequence[Data],
    order: int | None = None,
    *,
    cutoff: ArrayLike | Sequence[float] | None = None,
    feedthrough: bool = True,
    offset: bool = False,
    initial: Initial = "rest",
    mu: ArrayLike | None = None,
    merit: Merit | None = None,
    covariance: CovarianceKind = "auto",
) -> Fit:
    """Fit a multivariable state-space model by a subspace method on filtered derivatives.

    The standard errors include any bias, and `coe(data, init=fit)` refines the estimate. Under
    `jit` and `vmap`, give `order`.

    Args:
        data: One experiment, or a list of them on one plant.
        order: The number of states. By default it is searched, from 1 to 10.
        cutoff: The Poisson filter's pole in radians per unit of time. A number fixes it. A list
            gives the candidates to tune it from; by default they span what the record resolves.
        feedthrough: Whether to estimate D.
        offset: Whether to estimate a constant on each output.
        initial: The state at the first sample: `"rest"`, `"settled"` (steady under the first
            input row) or `"estimate"`.
        mu: As in `moli`.
        merit: As in `moli`.
        covariance: As in `srivc`.

    Returns:
        A `Fit` of a `StateSpace`, with the `singular_values`, which drop after the plant's order,
        and `indices`, `cutoff`, `cutoffs`, `merits`, `mu` and `bias` as in `moli`. A search adds
        the `scores` of the orders 1, 2, ...
    """
    records = in_open_loop("subspace", experiments_of(data))
    problem = Problem.read(records, feedthrough, offset, initial, covariance)
    tuning, ny = Tuning.read(records, cutoff, mu, merit), len(records[0].output_names)
    searched = {}
    if order is None:
        require_known((records, tuning), "order")
        check_size(records, problem, 1, 1)
        scores = grow(
            1,
            lambda n: [n + 1] * (n < _SEARCHED_ORDER),
            lambda n: _score(problem, tuning, np.array(n)),
        )
        order = min(scores, key=scores.__getitem__)
        searched = {"scores": jnp.array(list(scores.values()), records[0].y.dtype)}
    order = checks.whole_number("order", order, 1, min(checks.MAX_POLES * ny, checks.MAX_STATES))
    check_size(records, problem, order, -(-order // ny))
    fit = _subspace(problem, tuning, order, _horizon(records, order))
    return with_search(fit, records, searched)


def _horizon(records: Sequence[Data], order: int) -> int:
    """Lags of the past, and as many of the future. Lightly damped modes need a long horizon."""
    signals = len(records[0].input_names) + len(records[0].output_names)
    affordable = sum(map(len, records)) // (2 * signals * _ROWS_A_REGRESSOR)
    return max(order + 2, min(2 * order, affordable))


@estimator
def _subspace(problem: Problem, tuning: Tuning, order: int, depth: int) -> Fit:
    problem = problem.scaled()
    trial, passes = _tuned(problem, tuning, order, order, depth)
    one_output = problem.shape[0] == 1
    indices = np.array([order]) if one_output else independent_indices(trial.plant, trial.rate)
    return conclude("subspace", problem, trial, passes, indices, exact=False)


@compiled
def _score(problem: Problem, tuning: Tuning, order: ArrayLike) -> Array:
    problem = problem.scaled()
    trial, _ = _tuned(problem, tuning, order, _SEARCHED_ORDER, _SEARCHED_ORDER + 2)
    return score(problem, trial, order)


def _tuned(
    problem: Problem, tuning: Tuning, order: ArrayLike, states: int, depth: int
) -> tuple[Trial, Array]:
    estimate = partial(_estimate, states=states, depth=depth)
    return until_settled(problem, tuning, lambda p, tuning: tuning.run(p, estimate, order))


def _estimate(
    problem: Problem, rate: Float[Array, ""], order: ArrayLike, states: int, depth: int
) -> tuple[Plant, dict]:
    """`states` is an array size. Those past `order` come out unconnected."""
    (ny, nu), dtype = problem.shape, rate.dtype
    lags = 2 * depth
    signs = (-1.0) ** np.arange(lags)
    chain = -np.eye(lags) - 2 * np.tril(np.outer(signs, signs), -1)  # state k is wᵏ/(s + 1) z
    a, b, taps = (jnp.asarray(m, dtype) for m in (chain, signs[:, None], np.eye(lags, lags + 1)))
    moments = problem.moments(rate * a, rate * b, taps)
    moments = moments.reshape(len(moments) * lags, -1)

    # The future outputs are Γ x + T (future inputs) + noise, which is orthogonal to the past.
    rows = np.arange(len(moments)).reshape(-1, lags).T
    future, past = rows[depth - 1 :: -1], rows[depth:, : ny + nu].ravel()
    arranged = np.concatenate([future[:, :ny].ravel(), past, future[:, ny:].ravel()])
    rest = without_last(moments[np.ix_(arranged, arranged)], future[:, ny:].size)
    explained = rest[: depth * ny, : depth * ny] - without_last(rest, len(past))
    squares, directions = (x[..., ::-1] for x in jnp.linalg.eigh(explained))
    gamma = directions[:, :states] * (np.arange(states) < order)

    # Γ = [C; C A_w; ...] shifted by one block gives A_w.
    upper, lower, identity = gamma[:-ny], gamma[ny:], jnp.eye(states, dtype=dtype)
    a_w = solve_normal(upper.T @ upper, upper.T @ lower)
    a = rate * jnp.linalg.solve(a_w + identity, a_w - identity)

    b, d = jnp.zeros((states, nu), dtype), jnp.zeros((ny, nu), dtype)
    plant = problem.plant(a, b, gamma[:ny], d)
    linear = ("b", *problem.levels, *("d",) * problem.feedthrough)
    singular_values = root(jnp.maximum(squares, 0) / squares[0])
    return problem.fit_linear(plant, linear), {"singular_values": singular_values}

"""Matchable-observable linear identification (Romano, Pait and Lopes dos Santos).

With a fixed stable pair (C, A), the plant is x' = A x + L y + B u, y = C x + H y + D u. That is
linear in L, B, H and D, so each output is one least-squares problem on filtered signals.
Polynomials here ascend in s, and time is in units of 1 / cutoff.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int
from numpy.polynomial import polynomial

from jaxid import _checks as checks
from jaxid._checks import DataError
from jaxid._runtime.compilation import compiled
from jaxid.data.record import Data, experiments_of
from jaxid.estimation.covariance import CovarianceKind
from jaxid.estimation.finish import estimator
from jaxid.estimation.options import in_open_loop
from jaxid.fit.result import Fit
from jaxid.methods.state_space.basis import owners_and_powers
from jaxid.methods.state_space.conclusion import conclude, with_search
from jaxid.methods.state_space.gaps import until_settled
from jaxid.methods.state_space.problem import Plant, Problem
from jaxid.methods.state_space.selection import check_size, grow, require_known, score
from jaxid.methods.state_space.tuning import Merit, Trial, Tuning
from jaxid.models.base import Initial
from jaxid.numerics.device import placed
from jaxid.numerics.filters import StateVariableFilter
from jaxid.numerics.least_squares import column_scale, solve_scaled
from jaxid.numerics.sampling import Clock
from jaxid.numerics.trees import row

Indices = tuple[int, ...]
_MAX_STRUCTURES = 10_000
_FEEDTHROUGH_ROUNDS = 3
_SEARCHED_INDEX, _SEARCHED_EXCESS = 6, 8  # without an order: the largest index, and order - ny


@placed
def moli(
    data: Data | Sequence[Data],
    indices: Sequence[int] | int | None = None,
    *,
    order: int | None = None,
    cutoff: ArrayLike | Sequence[float] | None = None,
    feedthrough: bool = True,
    offset: bool = False,
    initial: Initial = "rest",
    mu: ArrayLike | None = None,
    merit: Merit | None = None,
    covariance: CovarianceKind = "auto",
) -> Fit:
    """Fit a multivariable state-space model by CT-MOLI, and tune its filter by ZOFT.

    It is linear least squares, so noise biases it. The standard errors include that bias, and
    `coe(data, init=fit)` removes it. Under `jit` and `vmap`, give `indices` or `order`.

    Args:
        data: One experiment, or a list of them on one plant.
        indices: The observability indices, one for each output. They add up to the order.
        order: The number of states. Given alone, all indices with this sum are tried. Without
            `indices` and `order`, the order is searched too.
        cutoff: The filter's cutoff in radians per unit of time. A number fixes it. A list gives
            the candidates to tune it from; by default they span what the record resolves.
        feedthrough: Whether to estimate D.
        offset: Whether to estimate a constant on each output.
        initial: The state at the first sample: `"rest"`, `"settled"` (steady under the first
            input row) or `"estimate"`.
        mu: How strongly the barycentre favours the best candidate; 100 / (least merit) by default.
        merit: A JAX function of the measured and the simulated outputs, both (N, ny), whose value
            the tuning lowers. By default the mean over the outputs of |y - ŷ| / |y - mean y|.
            The experiments lie end to end, with NaN where y is missing. Define it once: a new
            function compiles anew.
        covariance: As in `srivc`.

    Returns:
        A `Fit` of a `StateSpace`, with `indices`, `cutoff`, the curve `merits` over `cutoffs`,
        `mu`, and the estimated `bias` of `params`. A search adds `structures` and their `scores`.
    """
    records = in_open_loop("moli", experiments_of(data))
    problem = Problem.read(records, feedthrough, offset, initial, covariance)
    tuning, ny = Tuning.read(records, cutoff, mu, merit), len(records[0].output_names)
    searched = {}
    if indices is None and order is None:
        scores = _search_orders(records, problem, tuning)
        indices = min(scores, key=scores.__getitem__)
        searched = {
            "structures": jnp.array(list(scores)),
            "scores": jnp.array(list(scores.values()), records[0].y.dtype),
        }
    structures = _structures(indices, order, ny)
    check_size(records, problem, sum(structures[0]), max(map(max, structures)))
    fit = _moli(problem, tuning, structures)
    return with_search(fit, records, searched)


@estimator
def _moli(problem: Problem, tuning: Tuning, structures: tuple[Indices, ...]) -> Fit:
    table = np.array(structures)
    states, degree = int(table[0].sum()), int(table.max())

    def best(problem: Problem, tuning: Tuning) -> Trial:
        trials = lax.map(lambda own: _tuned(problem, tuning, own, states, degree), table)
        if len(table) == 1:
            return row(trials, 0)
        scores = jax.vmap(lambda trial: score(problem, trial, states))(trials)
        trial = row(trials, jnp.argmin(scores))
        return trial._replace(details=trial.details | {"structures": table, "scores": scores})

    problem = problem.scaled()
    trial, passes = until_settled(problem, tuning, best)
    indices = table[0] if len(table) == 1 else trial.details["indices"]
    return conclude("moli", problem, trial, passes, indices, exact=True)


def _tuned(problem: Problem, tuning: Tuning, indices: Array, states: int, degree: int) -> Trial:
    def estimate(problem: Problem, rate: Array, indices: Array) -> tuple[Plant, dict]:
        return _algorithm_1(problem, indices, rate, states, degree), {"indices": indices}

    return tuning.run(problem, estimate, indices)


def _algorithm_1(
    problem: Problem, indices: Int[Array, "ny"], rate: Float[Array, ""], states: int, degree: int
) -> Plant:
    """`states` and `degree` are array sizes: at least the sum and the largest of `indices`."""
    (ny, nu), dtype, top = problem.shape, rate.dtype, indices.max()
    factors, cofactors = (jnp.asarray(table, dtype) for table in _filter_polynomials(degree))
    family = top, (indices % 2).max()
    alpha, gamma, kappa = (
        factors[*family, top],
        factors[*family, indices],
        cofactors[*family, indices],
    )

    # Eq. 12: ξ = sᵏ/α(s) z for z = [y; u].
    power = np.arange(degree + 1)
    den = jnp.where(power[1:] <= top, alpha[top - power[1:]], 0)
    svf = StateVariableFilter.of(den, top, Clock(jnp.ones_like(rate)))
    moments = problem.moments(rate * svf.a, rate * svf.b, svf.derivative_taps(degree + 1)[::-1])

    def regress(moments: Array, i: Array, index: Array, kappa: Array) -> Array:
        # Eq. 5: Mᵢ multiplies by κᵢ = α/γᵢ, which turns ξ into sᵏ/γᵢ z. Its last column gives z.
        m = (
            jnp.where(power[:, None] >= power, kappa[power[:, None] - power], 0)
            .at[:, -1]
            .set(alpha)
        )
        gram = jnp.einsum("kp,akbl,lq->apbq", m, moments, m)
        target = gram[:, :, i, -1].ravel()
        gram = gram.reshape(len(target), -1)

        # Eq. 8, less the regressors that only repeat another output's equation.
        of_l = power[:-1] < jnp.minimum(indices, index)[:, None]
        of_h = (np.arange(ny) < i) & (indices > index)
        of_b, of_d = jnp.tile(power[:-1] < index, (nu, 1)), jnp.full(nu, problem.feedthrough)
        used = jnp.vstack([jnp.column_stack([of_l, of_h]), jnp.column_stack([of_b, of_d])])
        return solve_scaled(gram, target, column_scale(gram) * used.ravel()).reshape(used.shape)

    def solve(d_m: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        """Eq. 13 on y - Dₘ δ, for the last Dₘ: see `Problem.moments`."""
        mix = jnp.eye(ny + nu, len(moments), dtype=dtype)
        mix = mix.at[:ny, -nu:].set(-d_m) if problem.feedthrough else mix
        mixed = jnp.einsum("ia,akbl,jb->ikjl", mix, moments, mix)
        theta = jax.vmap(regress, (None, 0, 0, 0))(mixed, jnp.arange(ny), indices, kappa)
        h, d = jnp.split(theta[..., -1], [ny], 1)
        closed = jnp.linalg.inv(jnp.eye(ny, dtype=dtype) - h)
        return closed @ d, (theta[..., :-1], closed)

    rounds = _FEEDTHROUGH_ROUNDS if problem.feedthrough else 1
    d_m, (thetas, inverses) = lax.scan(solve, jnp.zeros((ny, nu), dtype), length=rounds)

    # Eq. 3 and 4: a companion block for each γᵢ. A state past the order decays, unconnected.
    owner, place = owners_and_powers(indices, states)
    owns, live = owner == np.arange(ny)[:, None], (owner < ny)[:, None]
    c = (owns & (place == indices[:, None] - 1)).astype(dtype)
    a = jnp.eye(states, k=-1, dtype=dtype) * (place > 0)[:, None] * live
    a -= (owns * gamma[:, place]).T @ c + jnp.diag(owner == ny)

    # Eq. 1 and 2.
    gain, b = jnp.split(thetas[-1][owner, :, place] * live, [ny], 1)
    c_m = inverses[-1] @ c
    plant = problem.plant(rate * (a + gain @ c_m), rate * (b + gain @ d_m), c_m, d_m)
    return problem.fit_linear(plant, problem.levels)


def _filter_polynomials(degree: int) -> tuple[np.ndarray, np.ndarray]:
    """γ and κ = α/γ, indexed by α's degree, by whether any index is odd, and by γ's degree.

    α is Butterworth's polynomial (eq. 14), and γ takes its best damped roots. An even degree has
    no real root for an odd index, so then the best damped pair becomes (s + 1)².
    """
    factors, cofactors = np.zeros((2, degree + 1, 2, degree + 1, degree + 1))
    for top, odd in itertools.product(range(1, degree + 1), (0, 1)):
        angles = np.pi * np.arange(top % 2 + 1, top, 2) / (2 * top)
        pairs = [root for angle in angles for root in -np.exp([1j * angle, -1j * angle])]
        if odd and top % 2 == 0:
            pairs[:2] = -1, -1
        for index in range(1, top + 1):
            if top % 2:
                roots = [-1, *pairs] if index % 2 else [*pairs, -1]
            else:
                roots = [*pairs[1:], pairs[0]] if index % 2 else pairs
            factors[top, odd, index, : index + 1] = polynomial.polyfromroots(roots[:index]).real
            rest = polynomial.polyfromroots(roots[index:]).real
            cofactors[top, odd, index, : len(rest)] = rest
    return factors, cofactors


def _structures(indices: Any, order: Any, ny: int) -> tuple[Indices, ...]:
    """The given indices, or all with the given sum, the most even first."""
    order = None if order is None else checks.whole_number("order", order, 1, checks.MAX_POLES * ny)
    if indices is not None:
        given = tuple(
            checks.whole_number("An index in indices", index, 1, checks.MAX_POLES)
            for index in (indices if checks.is_list(indices) else [indices])
        )
        if len(given) != ny:
            raise DataError(
                f"indices has {len(given)} entries for {ny} outputs. Give one for each."
            )
        if order not in (None, sum(given)):
            raise DataError(f"indices add up to {sum(given)}, but order is {order}. Give only one.")
        return (given,)
    if order < ny:
        raise DataError(
            f"order is {order}, but each of the {ny} outputs needs an index of at least 1. Raise "
            "it, or use subspace."
        )
    if (count := math.comb(order - 1, ny - 1)) > _MAX_STRUCTURES:
        raise DataError(
            f"order {order} gives {count} structures, past the limit of {_MAX_STRUCTURES}. Give "
            "indices, or use subspace."
        )
    cuts = itertools.combinations(range(1, order), ny - 1)
    splits = (tuple(np.diff([0, *cut, order]).tolist()) for cut in cuts)
    return tuple(sorted((s for s in splits if max(s) <= checks.MAX_POLES), key=max))


def _search_orders(
    records: Sequence[Data], problem: Problem, tuning: Tuning
) -> dict[Indices, float]:
    require_known((records, tuning), "indices or order")
    ny = len(records[0].output_names)
    states = min(ny + max(_SEARCHED_EXCESS, ny), ny * _SEARCHED_INDEX)
    check_size(records, problem, ny, 1)

    def larger(indices: Indices) -> list[Indices]:
        raised = [(*indices[:i], n + 1, *indices[i + 1 :]) for i, n in enumerate(indices)]
        return [new for new in raised if sum(new) <= states and max(new) <= _SEARCHED_INDEX]

    return grow((1,) * ny, larger, lambda s: _score(problem, tuning, jnp.array(s), states))


@compiled
def _score(problem: Problem, tuning: Tuning, indices: Array, states: int) -> Float[Array, ""]:
    problem = problem.scaled()
    trial, _ = until_settled(
        problem, tuning, lambda own, tuned: _tuned(own, tuned, indices, states, _SEARCHED_INDEX)
    )
    return score(problem, trial, indices.sum())

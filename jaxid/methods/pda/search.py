"""The iteration between the two steps, and the choice of the order, λ and γ."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxid.estimation.initial_state import free_run
from jaxid.methods.pda.coefficients import (
    Limits,
    greedy_step,
    input_metric,
    minimise,
    paper_start,
    pruned,
)
from jaxid.methods.pda.smoothing import (
    Curves,
    Profile,
    equation_system,
    first_splines,
    profile,
)
from jaxid.numerics import trees
from jaxid.numerics.sampling import Clock
from jaxid.numerics.sparse import basis_pursuit
from jaxid.numerics.whiteness import autocorrelation, is_coloured

_PENALTIES = np.geomspace(1, 1e3, 4)
_MOST_STEPS = 24  # for one order
_NOTICEABLE = 3  # a change in -2 ln likelihood
_LEVEL = 0.01  # of the whiteness test that ends the search
_EXACT = 1e-6  # a model that leaves this fraction of the output's power needs no more poles


class Iterate(NamedTuple):
    theta: Float[Array, "p"]
    at: Profile
    penalty: Float[Array, ""]
    steps: Int[Array, ""]
    settled: Bool[Array, ""]


class Candidate(NamedTuple):
    misfit: Float[Array, ""]
    theta: Float[Array, "p"]
    spline: Float[Array, "E K"]
    penalty: Float[Array, ""]
    limits: Limits


def paper_penalty(curves: Curves, spline: Float[Array, "E K"]) -> Float[Array, ""]:
    """var(y - x) + mean((y - x)²), kept above zero for noise-free data."""
    errors = curves.residual.simulation_errors(curves.at_samples(spline).ravel())
    where = curves.residual.observed
    return jnp.maximum(jnp.var(errors, where=where) + jnp.mean(errors**2, where=where), _EXACT)


def descend(
    curves: Curves, start: Candidate, tol: ArrayLike, max_steps: ArrayLike, alternate: bool = False
) -> Iterate:
    """Minimise H over the spline and θ together, at one λ. A step that fails is shortened."""
    limits, penalty = start.limits, start.penalty

    def step(state: tuple[Iterate, Array, Array]) -> tuple[Iterate, Array, Array]:
        best, change, fraction = state
        theta = limits.normalised(best.theta + fraction * change)
        near = best.at.spline + best.at.sensitivity @ (fraction * change)
        at = profile(curves, theta, penalty, near)
        accepted = (at.cost <= best.at.cost) | alternate | (best.steps < 0)
        theta, at = trees.choose(accepted, (theta, at), (best.theta, best.at))
        change = _sparse_step(curves, theta, at, limits, alternate) - theta
        fraction = jnp.where(accepted, 1, fraction / 4)
        small = jnp.linalg.norm(fraction * change) <= tol * jnp.linalg.norm(theta)
        settled = (best.steps >= 0) & (small | ~jnp.isfinite(change.sum()))
        return Iterate(theta, at, penalty, best.steps + 1, settled), change, fraction

    p, zero = len(start.theta), jnp.zeros_like(penalty)
    unknown = Profile(
        start.spline,
        jnp.zeros((*start.spline.shape, p), zero.dtype),
        zero,
        jnp.zeros((p + 1, p + 1), zero.dtype),
    )
    first = Iterate(start.theta, unknown, penalty, jnp.array(-1), jnp.array(False))
    state = first, jnp.zeros_like(start.theta), zero + 1
    return lax.while_loop(lambda s: ~s[0].settled & (s[0].steps < max_steps), step, state)[0]


def choose(
    curves: Curves, sparsity: Array, penalty: Array | str | None, dense: bool, alternate: bool
) -> Candidate:
    """The order whose model simulates best, by the Bayesian information criterion.

    Each order starts from the paper's start and takes one step at each of a rising series of λ:
    H has few local minima where λ is small, and little bias where it is large. At the last λ it
    goes on for as long as the fit changes noticeably.
    """
    spline, smooth_input = first_splines(curves)
    system = equation_system(curves, spline, smooth_input)
    penalty = paper_penalty(curves, spline) if isinstance(penalty, str) else penalty
    index, dtype = jnp.arange(curves.poles + 1), spline.dtype
    metric = input_metric(system[:, curves.poles + 1 : -1], curves.samples)
    unknown = jnp.array(jnp.inf, dtype)

    def stiffen(state: tuple[Candidate, Candidate, Array, Array]) -> tuple:
        best, last, k, _ = state
        weight = jnp.asarray(_PENALTIES, dtype)[jnp.minimum(k, len(_PENALTIES) - 1)]
        weight = weight if penalty is None else jnp.minimum(weight, penalty.astype(dtype))
        at = profile(curves, last.theta, weight, last.spline)
        theta = _sparse_step(curves, last.theta, at, last.limits, alternate)
        limits = last.limits._replace(held=jnp.array(False))
        moved = at.spline + at.sensitivity @ (theta - last.theta)
        new = Candidate(misfit(curves, theta), theta, moved, weight, limits)
        gain = curves.samples * jnp.abs(jnp.log(new.misfit / last.misfit))
        moving = (gain > _NOTICEABLE) & (new.misfit < 2 * best.misfit) & (new.misfit > _EXACT)
        going = (k + 1 < len(_PENALTIES)) | moving & (k < _MOST_STEPS)
        return trees.choose((new.misfit < best.misfit) | (k == 0), new, best), new, k + 1, going

    def start_at(order: Array, held: Array) -> Candidate:
        limits = Limits(sparsity, index <= order, metric, held)
        theta = greedy_step(system, paper_start(system, limits), limits)
        return Candidate(unknown, theta, spline, jnp.ones_like(unknown), limits)

    def try_next(state: tuple[Candidate, Array, Array, Array]) -> tuple:
        best, order, second, _ = state
        first = start_at(order, second)
        start = first, first, jnp.array(0), jnp.array(True)
        found = lax.while_loop(lambda state: state[3], stiffen, start)[0]
        scores = [criterion(curves, each.misfit, each.theta) for each in (found, best)]
        better = (scores[0] < scores[1]) | jnp.isinf(best.misfit)
        best = trees.choose(better, found, best)
        residual = curves.residual
        errors = residual.simulation_errors(simulate(curves, best.theta))
        white = ~is_coloured(autocorrelation(errors, residual.observed), residual.count, _LEVEL)
        again = ~second & ~white & (curves.zeros > 0)  # zeros bring local minima
        enough = (best.misfit <= _EXACT) | ~better & white
        return best, order + ~again, again, ~enough

    lowest = jnp.array(curves.poles if dense else curves.fewest_poles)
    none = Limits(sparsity, index < 0, metric, jnp.array(False))
    nothing = Candidate(unknown, system[0, :-1], spline, unknown, none)
    state = nothing, lowest, jnp.array(False), jnp.array(True)
    best = lax.while_loop(lambda s: s[3] & (s[1] <= curves.poles), try_next, state)[0]
    return best if penalty is None else best._replace(penalty=penalty.astype(dtype))


def refine(
    curves: Curves, start: Candidate, tol: Array, max_steps: Array, alternate: bool, tune: bool
) -> Iterate:
    """The optimum of H at the candidate's λ or, to `tune` it, at the best of its neighbours."""
    if not tune:
        return descend(curves, start, tol, max_steps, alternate)

    def attempt(factor: Array) -> tuple[Iterate, Array]:
        found = descend(
            curves, start._replace(penalty=factor * start.penalty), tol, max_steps, alternate
        )
        return found, misfit(curves, found.theta)

    attempts, misfits = lax.map(attempt, jnp.array([1, 0.1, 10], start.penalty.dtype))
    return jax.tree.map(lambda each: each[jnp.argmin(misfits)], attempts)


def shrink(
    curves: Curves, dense: Iterate, limits: Limits, slack: Array | None
) -> Float[Array, "p"]:
    """Basis pursuit denoising on step 2's cost, with γ as a fraction of the size of B u."""
    system = equation_system(curves, dense.at.spline)
    slacks = np.geomspace(1e-5, 0.3, 28) if slack is None else slack[None]

    def attempt(slack: Array) -> tuple[Array, Array]:
        gamma = slack * curves.samples**0.5
        theta = minimise(
            system, dense.theta, limits, lambda cost: pruned(basis_pursuit(cost, gamma))
        )
        return theta, criterion(curves, misfit(curves, theta), theta)

    thetas, scores = lax.map(attempt, jnp.asarray(slacks, system.dtype))
    return thetas[jnp.argmin(scores)]


def polynomials(curves: Curves, theta: Float[Array, "p"]) -> tuple[Array, Array, Array]:
    """The numerator and monic denominator, padded as in `numerics.filters`, and the order."""
    a, powers = theta[: curves.poles + 1], np.arange(curves.poles + 1)
    order = jnp.max(powers * (a != 0))
    den = jnp.where(powers[1:] <= order, a[order - powers[1:]], 0) / a[order]
    return theta[: curves.poles : -1] / a[order], den, order


def simulate(curves: Curves, theta: Float[Array, "p"]) -> Float[Array, "rows"]:
    (num, den, order), experiments = polynomials(curves, theta), curves.experiments

    def run(held: Array, clock: Clock, y: Array, observed: Array) -> Array:
        clock = clock.in_units_of(1 / curves.speed)
        return free_run(num[None], den, order, held, clock, y[:, 0], observed[:, 0])

    each = experiments.held(), experiments.clock, experiments.y, experiments.observed
    return jax.vmap(run)(*each).ravel()


def misfit(curves: Curves, theta: Float[Array, "p"]) -> Float[Array, ""]:
    """The mean squared simulation error; infinite for a model that cannot be simulated."""
    residual, order = curves.residual, polynomials(curves, theta)[2]
    value = (residual.simulation_errors(simulate(curves, theta)) ** 2).sum() / residual.count
    return jnp.where(jnp.isfinite(value) & (order >= curves.fewest_poles), value, jnp.inf)


def criterion(curves: Curves, variance: Array, theta: Float[Array, "p"]) -> Float[Array, ""]:
    """BIC. A pole costs a coefficient, and an initial state in each experiment."""
    count, experiments = curves.residual.count, (curves.experiments.lengths > 0).sum()
    free = ((theta != 0).sum() + experiments * polynomials(curves, theta)[2]).astype(count.dtype)
    return count * jnp.log(jnp.maximum(variance, _EXACT)) + free * jnp.log(count)


def _sparse_step(
    curves: Curves, theta: Float[Array, "p"], at: Profile, limits: Limits, alternate: bool
) -> Float[Array, "p"]:
    """Greedy Sparse on a quadratic cost. The paper's alternation holds the spline fixed in that
    cost; otherwise the spline follows θ."""
    if alternate:
        return greedy_step(equation_system(curves, at.spline), theta, limits)
    return greedy_step(at.system.at[:, -1].add(at.system[:, :-1] @ theta), theta, limits)

"""Each parameter's pace, by maximum likelihood, as in Young's approach.

A first pass with a short memory shows what each group of samples tells about θ. That is a
measurement of θ, so the paces are the noise levels of a small linear model. Coloured noise scatters
those measurements more than the filter expects. That excess is estimated with the paces, or it
would be taken for a changing plant.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxid._runtime.compilation import compiled
from jaxid.estimation.criterion import Criterion, Quadratic
from jaxid.estimation.descent import Optimum, Stopping, descend, differentiable
from jaxid.estimation.fixed_point import frozen
from jaxid.estimation.region import Region
from jaxid.methods.tracking.opening import Opening
from jaxid.methods.tracking.recursion import Block, Tuning
from jaxid.numerics import kalman
from jaxid.numerics.kalman import Gaussian, Transition
from jaxid.numerics.least_squares import semidefinite_factor, solve_normal, solve_scaled
from jaxid.numerics.recurrence import BLOCK
from jaxid.numerics.trees import replace, row

GROUPS = 512  # at most. More would tell little more about a pace, and take longer than the filter.
_VAGUE = 100.0  # the variance of θ before the first group, in that of the opening's estimate
_STOPPING = Stopping(tol=1e-6, max_steps=60, negligible=1e-5)


class Evidence(NamedTuple):
    """θ counts from the opening's estimate, in its standard errors. Evidence adds up."""

    information: Float[Array, "G p p"]  # Λ
    pull: Float[Array, "G p"]  # Λ times the θ that these samples alone would give
    leap: Float[Array, "G p p"]  # the covariance of any jumps


def first_tuning(opening: Opening) -> Tuning:
    """A memory as long as the opening, which was enough to determine θ."""
    return Tuning(1 - 1 / opening.length.astype(opening.theta.dtype), 0 * opening.theta)


def evidence_of(opening: Opening, blocks: Block, group: int) -> Evidence:
    """Of each `group` of blocks: what the filter knew after a block, less what it knew before."""
    scale = jnp.diagonal(opening.cov) ** -0.5

    def knowledge(mean: Array, cov: Array) -> Array:
        cov = scale[:, None] * cov * scale
        both = jnp.c_[jnp.eye(len(cov), dtype=cov.dtype), (mean - opening.theta) * scale]
        return solve_scaled(cov, both, jnp.diagonal(frozen(cov)) ** -0.5, pivot=False)

    after = jax.tree.map(lambda x: x[:, -1], blocks.each)
    gained = jax.vmap(knowledge)(*after) - jax.vmap(knowledge)(*blocks.before)
    each = Evidence(gained[..., :-1], gained[..., -1], scale[:, None] * blocks.leap * scale)

    def summed(x: Array) -> Array:
        x = jnp.pad(x, [(0, -len(x) % group)] + [(0, 0)] * (x.ndim - 1))
        return x.reshape(-1, group, *x.shape[1:]).sum(1)

    return jax.tree.map(summed, each)


@compiled
def likeliest_tuning(opening: Opening, evidence: Evidence, samples: int) -> tuple[Tuning, Array]:
    """Each group has so many `samples`. The parameters walk only if that earns Schwarz's price. The
    second result is the factor by which the filter understates their variances."""

    def measurement(information: Array, pull: Array) -> tuple[Array, Array]:
        ridge = jnp.finfo(pull.dtype).eps ** 0.5 * (1 + jnp.diagonal(information))
        information = (information + information.T) / 2 + jnp.diag(ridge)
        rows = semidefinite_factor(information).T
        return rows, rows @ solve_normal(information, pull)

    evidence = jax.tree.map(_in_whole_blocks, evidence)
    criterion = _Walk(*jax.vmap(measurement)(*evidence[:2]), jnp.roll(evidence.leap, -1, 0))
    p, none = len(opening.theta), 0 * opening.theta
    start = jnp.full_like(none, samples) / opening.length.astype(none.dtype) / 10

    def likeliest(may_walk: Array) -> Optimum:
        own = frozen(replace(criterion, may_walk=may_walk))
        return descend(own, jnp.append(may_walk * start, none), _STOPPING)

    both = lax.map(likeliest, jnp.array([False, True]))
    # One plus the excess is the noise's correlation time in samples. Colour inflates the likelihood
    # ratio by that factor, so the price rises with it.
    price = (
        p * jnp.log(criterion.values.any(1).sum()) * (1 + both.theta[1, p:].max().clip(0, samples))
    )
    walks = both.quadratic.cost[0] - both.quadratic.cost[1] > price
    chosen = replace(criterion, may_walk=walks), row(both, walks.astype(int))
    walk, excess = jnp.split(differentiable(*chosen)[0], 2)
    walk /= samples * (1 + excess.mean())  # The filter knows nothing of the excess.
    return Tuning(jnp.ones((), walk.dtype), walk * jnp.diagonal(opening.cov)), 1 + excess.max()


def _in_whole_blocks(x: Array) -> Array:
    return jnp.pad(x, [(0, -len(x) % BLOCK)] + [(0, 0)] * (x.ndim - 1))


class _Walk(Criterion):
    """-2 ln L of `values` = `rows` θ + noise, by the variances of θ's steps between them, and by
    the excess of each row's variance over one."""

    rows: Float[Array, "G p p"]
    values: Float[Array, "G p"]
    leaps: Float[Array, "G p p"]
    may_walk: Bool[ArrayLike, ""] = True

    def moments(self, theta: Float[Array, "p"]) -> tuple[Quadratic, None]:
        slopes, (errors, variances) = jax.jacfwd(
            lambda x: (self._innovations(x),) * 2, has_aux=True
        )(theta)
        by_error, by_logarithm = (
            slopes[0] / variances[:, None] ** 0.5,
            slopes[1] / variances[:, None],
        )
        white = errors / variances**0.5
        cost = (white**2 + jnp.log(variances)).sum()
        gradient = (white**2 - 1) @ by_logarithm / 2 - white @ by_error
        fisher = by_error.T @ by_error + by_logarithm.T @ by_logarithm / 2
        return Quadratic(cost, jnp.ones_like(cost), cost, gradient, fisher), None

    def region(self, theta: Float[Array, "p"]) -> Region:
        is_excess = jnp.arange(len(theta)) >= len(theta) // 2
        return Region(is_excess | self.may_walk, 0 * theta, jnp.full_like(theta, jnp.inf))

    def _innovations(self, levels: Float[Array, "2*p"]) -> tuple[Array, Array]:
        walk, excess = jnp.split(levels, 2)
        identity = jnp.eye(len(walk), dtype=walk.dtype)

        def output(x: Array, group: tuple) -> tuple[Array, Array]:
            return (group[0] * x).sum(1), group[0]

        def advance(x: Array, group: tuple) -> tuple[Array, Transition]:
            return x, Transition(identity, 0 * identity, jnp.diag(walk) + group[1])

        observed = self.values != 0  # The groups of the padding hold zeros.
        samples = (self.rows, self.leaps), self.values, observed
        found = kalman.run(
            output, advance, (1 + excess) * identity, Gaussian(0 * walk, _VAGUE * identity), samples
        )
        variances = jnp.where(observed, found.gains.variances, 1)
        return (observed * found.innovations).ravel(), variances.ravel()

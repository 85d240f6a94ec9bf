"""Recursive SRIVC, as a Kalman filter on the plant's state and its parameters together.

    x⁺ = F(θ) x + G(θ) u,    θ⁺ = θ + w,    y = C x + D(θ) u + offset + v

The filter's x is the auxiliary model of SRIVC. The covariance of x with θ carries the prefiltered
signals sᵏ/F u and -sᵏ/F ŷ, so that its gain is that of the symmetric form of Young's recursion.
Unlike filters that are merely run with the latest θ, x is corrected whenever θ is.

F, G and their slopes are renewed for each block of samples, and θ walks between the blocks.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Bool, Float

from jaxid.methods.tracking.opening import EXACT, Opening
from jaxid.methods.tracking.plant import Plant
from jaxid.models.parameters import Role
from jaxid.numerics import kalman
from jaxid.numerics.exponential import small_matmul, stacked_matmul
from jaxid.numerics.kalman import Filtered, Gaussian, Transition
from jaxid.numerics.least_squares import root, solve_scaled
from jaxid.numerics.recurrence import BLOCK

_WIDEST = 0.3  # of a parameter's size: no standard error grows beyond, or the filter would wind up
_SMALL = 5  # A parameter's size is at least this many times its first standard error.
_ROOM = 8  # times the usual covariance, at which forgetting slows down
_NOISE_MEMORY = 64  # blocks
_LOUDEST = 4  # times the noise's variance: more than that counts as this, in its running mean
# The plant has jumped if a block's mean squared innovation is this many times the noise's, which is
# four standard deviations even of noise that is constant within it, and half its samples are loud.
_JUMP = 16
# A reading whose squared innovation is this many times its variance is passed over. If more than so
# many in a row are, the plant has changed, and they count.
_BAD_READING, _MOST_BAD_READINGS = 36, 3


class Tuning(NamedTuple):
    forgetting: Float[Array, ""]
    walk: Float[Array, "p"]  # the variance that each parameter gains in one sample


class State(NamedTuple):
    prior: Gaussian  # of [x; θ]
    noise: Float[Array, ""]  # the running estimate of its variance
    surprise: Float[Array, ""]  # after a jump, the last block's squared innovations over that
    quiet: Float[Array, ""]  # samples since an input last moved


class Block(NamedTuple):
    """What a block of samples did to θ."""

    before: Gaussian
    each: Gaussian  # after each sample
    leap: Float[Array, "p p"]  # the covariance that was added for a jump
    filtered: Filtered | None
    used: Bool[Array, "B"]  # the samples that exist and are no bad readings


def first_state(plant: Plant, opening: Opening) -> State:
    sizes = plant.state_sizes(opening.theta)
    cov = block_diag(jnp.diag(opening.size * sizes**2), opening.cov)
    return State(
        Gaussian(jnp.append(0 * sizes, opening.theta), cov), opening.noise, *[0 * opening.size] * 2
    )


def run(
    plant: Plant,
    opening: Opening,
    tuning: Tuning,
    state: State,
    u: Float[Array, "past+N+1 nu"],
    y: Float[Array, "N"],
    keep: bool = False,
) -> tuple[State, Block]:
    """Over whole blocks. `u` begins with the samples that a delay can reach, and ends one sample
    after `y`. With `keep`, the blocks hold what the backward pass needs."""
    u, past = (u - opening.level)[:, plant.inputs], len(u) - len(y) - 1
    n, rows = plant.states, np.arange(BLOCK)[:, None, None] + np.arange(-1, 2)

    def block(state: State, own: tuple[Array, Array]) -> tuple[State, Block]:
        (first, y), observed = own, jnp.isfinite(own[1])
        prior, leap = _walked(plant, opening, tuning, state)
        theta = prior.mean[n:]
        shifts = jnp.floor(lax.stop_gradient(plant.delays(theta))).astype(first.dtype)
        inputs = u[jnp.maximum(first + rows - shifts[:, None], 0), np.arange(len(shifts))[:, None]]
        driving = jnp.pad(inputs.reshape(BLOCK, -1), ((0, 0), (0, 1)), constant_values=1)

        slopes, matrix = jax.jacfwd(lambda x: (plant.sampled(x, shifts),) * 2, has_aux=True)(theta)
        output, advance = _linearised(matrix, slopes, theta)

        def step(carry: tuple[Gaussian, Array], sample: tuple) -> tuple[tuple, tuple]:
            (prior, run), (driving, y, exists) = carry, sample
            predicted, c = output(prior.mean, driving)
            variance = (c.T * prior.cov * c).sum() + state.noise
            square = jnp.where(exists, (y - predicted) ** 2 / variance, 0)[0]
            is_far = square > _BAD_READING
            run = jnp.where(exists[0], (run + 1) * is_far, run)
            used = exists & ~(is_far & (run <= _MOST_BAD_READINGS))
            noise = state.noise[None, None]
            following, filtered = kalman.step(output, advance, noise, prior, (driving, y, used))
            return (following, run), (filtered, used[0], square)

        samples = driving, jnp.where(observed, y, 0)[:, None], observed[:, None]
        run = jnp.where(state.surprise > 0, _MOST_BAD_READINGS, 0)
        (following, _), (filtered, used, squares) = lax.scan(step, (prior, run), samples)

        theirs = slice(n, len(prior.mean))
        mean, cov = filtered.posterior
        each = Gaussian(mean[:, theirs], cov[:, theirs, theirs])
        found = Block(
            Gaussian(theta, prior.cov[n:, n:]), each, leap, filtered if keep else None, used
        )
        quiet = jnp.where((inputs == inputs[0, :, :1]).all(), state.quiet + BLOCK, 0)
        return State(
            following, *_noise_after(state.noise, squares, observed, opening), quiet
        ), found

    firsts = past + BLOCK * jnp.arange(len(y) // BLOCK, dtype=jnp.int32)
    return lax.scan(block, state, (firsts, y.reshape(-1, BLOCK)))


def _linearised(
    matrix: Float[Array, "n+1 w"], slopes: Float[Array, "n+1 w p"], theta: Float[Array, "p"]
) -> tuple:
    """The `output` and `advance` of `kalman.step`, exact in x and to first order in θ."""
    n, p = len(matrix) - 1, len(theta)

    def rows_at(rows: slice, z: Array, driving: Array) -> tuple[Array, Array]:
        signals = jnp.concatenate([z[:n], driving])
        moved = matrix[rows] + (slopes[rows] * (z[n:] - theta)).sum(-1)
        by_theta = (slopes[rows] * signals[:, None]).sum(1)
        return (moved * signals).sum(1), jnp.hstack([moved[:, :n], by_theta])

    def advance(z: Array, driving: Array) -> tuple[Array, Transition]:
        x, jacobian = rows_at(slice(n), z, driving)
        f = jnp.vstack([jacobian, jnp.eye(p, n + p, n, dtype=z.dtype)])
        return jnp.append(x, z[n:]), Transition(
            f, jnp.zeros((n + p, 1), z.dtype), jnp.zeros_like(f)
        )

    return partial(rows_at, slice(n, None)), advance


def _walked(
    plant: Plant, opening: Opening, tuning: Tuning, state: State
) -> tuple[Gaussian, Float[Array, "p p"]]:
    """The prior of the next block, and the part of its covariance that allows for a jump."""
    (mean, cov), n = state.prior, plant.states
    theta, own, first = plant.feasible(mean[n:]), cov[n:, n:], jnp.diagonal(opening.cov)
    sizes, first_sizes = (jnp.maximum(x**2, _SMALL**2 * first) for x in (theta, opening.theta))

    def within(growth: Array, limit: Array) -> Array:
        wanted, room = jnp.diagonal(growth), (limit - jnp.diagonal(own)).clip(0)
        share = root(jnp.where(wanted > room, room / jnp.where(wanted > room, wanted, 1), 1))
        return share[:, None] * growth * share

    # What one memory length of the opening's input would leave unknown, were θ as large then.
    memories = opening.length.astype(theta.dtype) * (1 - tuning.forgetting)
    usual = first * jnp.maximum(memories, 1) * jnp.maximum(sizes / first_sizes, 1)
    is_resting = state.quiet * (1 - tuning.forgetting) > 1
    shown = jnp.where(is_resting, _shown_by_output(plant, cov), _short_of(_ROOM * usual, own))
    forgotten = (tuning.forgetting**-BLOCK - 1) * shown
    may_change = (tuning.forgetting < 1) | (tuning.walk > 0).any()
    leap = within(may_change * state.surprise * own, _WIDEST**2 * sizes)
    walk = within(jnp.diag(BLOCK * tuning.walk), _WIDEST**2 * sizes)
    return Gaussian(mean.at[n:].set(theta), cov.at[n:, n:].add(forgotten + leap + walk)), leap


def _short_of(limit: Float[Array, "p"], cov: Float[Array, "p p"]) -> Float[Array, "p p"]:
    """`cov` in the directions where it is far below the limit. Beyond that it falls off, so that
    what a poor input leaves unknown grows only as the root of the time."""
    scale = limit**-0.5
    own, identity = scale[:, None] * cov * scale, jnp.eye(len(cov), dtype=cov.dtype)
    damping = solve_scaled(own + identity, identity, jnp.ones_like(scale), pivot=False)
    return small_matmul(small_matmul(damping, own), damping) / (scale[:, None] * scale)


def _shown_by_output(plant: Plant, cov: Float[Array, "n+p n+p"]) -> Float[Array, "p p"]:
    """The part of θ's covariance that the output alone reveals. While the inputs rest, only that
    is forgotten (Kulhavý's directional forgetting)."""
    orders = plant.structure.orders()[0]
    places = (np.cumsum(orders) - orders)[orders > 0], plant.states + plant.places(Role.OFFSET)
    spread = cov[np.concatenate(places)].sum(0)
    variance, with_theta = spread[np.concatenate(places)].sum(), spread[plant.states :]
    return jnp.outer(with_theta, with_theta) / jnp.where(variance > 0, variance, 1)


def _noise_after(
    noise: Float[Array, ""],
    squares: Float[Array, "B"],
    observed: Bool[Array, "B"],
    opening: Opening,
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """And the surprise. `squares` are the squared innovations over their variances."""
    count = observed.sum(dtype=noise.dtype)
    mean = squares.sum() / jnp.maximum(count, 1)
    has_jumped = (mean > _JUMP) & (2 * (squares > _LOUDEST).sum() > count) & (count > 1)
    noise *= 1 + (jnp.minimum(mean, _LOUDEST) - 1) * count / (BLOCK * _NOISE_MEMORY)
    return jnp.maximum(noise, EXACT**2 * opening.size), jnp.where(has_jumped, mean, 0)


def smoothed(blocks: Block) -> Gaussian:
    """θ at each sample, given all of them."""
    p, filtered = len(blocks.leap[0]), jax.tree.map(in_sequence, blocks.filtered)
    mean, cov = kalman.smoothed(filtered, in_sequence(blocks.used)[:, None])
    return Gaussian(mean[:, -p:], cov[:, -p:, -p:])


def in_sequence(x: Float[Array, "blocks B ..."]) -> Float[Array, "N ..."]:
    return x.reshape(len(x) * BLOCK, *x.shape[2:])


def with_errors(
    plant: Plant, opening: Opening, found: Gaussian, dt: Float[Array, ""]
) -> tuple[Float[Array, "N P"], Float[Array, "N P"]]:
    """The parameters as the user lists them, and their standard errors."""

    def one(theta: Array, cov: Array) -> tuple[Array, Array]:
        listed = partial(plant.listed, level=opening.level, dt=dt)
        slope = jax.jacfwd(listed)(theta)
        return listed(theta), root((stacked_matmul(slope, cov) * slope).sum(1).clip(0))

    return jax.vmap(one)(*found)

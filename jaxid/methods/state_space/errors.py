"""How far an estimate lies from the truth, whichever way it was made.

Gauss-Newton steps on the simulation error lead from θ̂ to the output-error estimate θₒ, which
has no bias and a known covariance. So θ̂ - θ = (θ̂ - θₒ) + (θₒ - θ), where the first term is
measured and the second is scatter. Their squares add up to the reported covariance.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int

from jaxid.estimation.covariance import Covariance, CovarianceKind
from jaxid.estimation.fixed_point import unless_failed
from jaxid.methods.state_space.problem import Plant, Problem
from jaxid.numerics.least_squares import invert_gram
from jaxid.numerics.loops import bounded_loop
from jaxid.numerics.padding import padded_length
from jaxid.numerics.sampling import Clock, simulate_state_space
from jaxid.numerics.spectra import fast_length
from jaxid.numerics.trees import batched, choose
from jaxid.numerics.whiteness import is_coloured

_TRUSTED, _EXACT, _MAX_STEPS = 3.0, 1e-8, 25  # standard deviations, a mean square, a count
_BLOCK, _LEAST_BLOCKS = 8, 256
_NEIGHBOURS = 6  # frequencies on each side, over which the noise spectrum is averaged


class Step(NamedTuple):
    """A Gauss-Newton step on the simulation error, and the noise that it leaves."""

    bias: Float[Array, "p"]  # θ̂ less the step's end
    gram: Float[Array, "p p"]
    score: Covariance
    mean_square: Float[Array, "ny"]
    far: Bool[Array, ""]  # whether it is beyond the scatter


def towards_optimum(
    problem: Problem, plant: Plant, free: Int[Array, "p"], wanted: Bool[Array, ""]
) -> tuple[Step, Float[Array, "p p"]]:
    """The last step, and the Gram matrix at θ̂. `free` holds positions in the flattened plant, and
    one past its end is an unused slot.

    A step within the scatter is taken on trust. A longer one is tried, and shortened if it fails.
    """
    flat, unravel = ravel_pytree(plant)
    one_step = unless_failed(_one_step, lambda step: jnp.isfinite(step.score.matrix).all())

    def advance(state: tuple) -> tuple:
        best, first_gram, reached, length, steps, _ = state
        moved = length * best.bias + (1 - length) * reached
        new = one_step(problem, unravel(flat.at[free].add(-moved, mode="drop")), free)
        better = (steps == 0) | (jnp.log(new.mean_square / best.mean_square).sum() < 0)
        best, reached = choose(
            better, (new._replace(bias=moved + new.bias), moved), (best, reached)
        )
        going = wanted & (new.far | ~better) & (steps + 1 < _MAX_STEPS)
        length = jnp.where(better, jnp.minimum(2 * length, 1), length / 4)
        return best, jnp.where(steps == 0, new.gram, first_gram), reached, length, steps + 1, going

    zero, true = jnp.zeros(len(free), flat.dtype), jnp.asarray(True)
    blank = Step(
        zero, jnp.diag(zero), Covariance(jnp.diag(zero), true), jnp.zeros_like(plant.offset), true
    )
    start = blank, blank.gram, zero, jnp.ones((), flat.dtype), jnp.asarray(0), true
    return bounded_loop(lambda state: state[-1], advance, start, _MAX_STEPS)[:2]


def _one_step(problem: Problem, plant: Plant, free: Int[Array, "p"]) -> Step:
    simulated, rows, positions = _sensitivities(problem, plant)
    e, observed = problem.errors(simulated), problem.observed
    noise, eps = jnp.sqrt(problem.mean(e**2)), jnp.finfo(e.dtype).eps
    weight = 1 / jnp.maximum(noise, eps**0.2 * noise.max() + eps)

    # J = pick · rows for each experiment and output, and the last row is e.
    rows, length = jnp.concatenate([rows, e[:, :, None]], 2), padded_length(e.shape[-1])
    block = (
        1 if problem.covariance == "white" else min(max((length - 1) // _LEAST_BLOCKS, 1), _BLOCK)
    )
    observed, rows = _whole_blocks(observed, block), _whole_blocks(rows, block)
    rows = jnp.where(observed[:, :, None], rows, 0)
    moments = rows @ rows.swapaxes(2, 3)
    pick = (free[:, None] == positions[:, :, None]) * weight[:, None, None]
    grams = (pick @ moments[..., :-1, :-1] @ pick.swapaxes(2, 3)).sum(0)
    inverse = invert_gram(grams.sum(0))[0]
    step = inverse @ jnp.einsum("eipc,eic,i->p", pick, moments[..., :-1, -1], weight)

    # The noise is what the step leaves of e. Its spectrum is resolved in the block sums, which
    # hold the low frequencies, and taken as flat within the blocks.
    left = jnp.concatenate([-step @ pick, jnp.broadcast_to(weight[:, None], (*e.shape[:2], 1))], 2)
    counts = _block_sums(observed.astype(e.dtype), block)
    sums = _block_sums(rows, block) * lax.rsqrt(jnp.maximum(counts, 1))[:, :, None]
    z, v = pick @ sums[:, :, :-1], jnp.einsum("eic,eicb->eib", left, sums)
    energy = jnp.einsum("eic,eicd,eid->i", left, moments, left) - (v**2).sum((0, 2))
    variance = jnp.maximum(energy, 0) / jnp.maximum(jnp.maximum(counts - 1, 0).sum((0, 2)), 1)
    within = jnp.tensordot(variance * (block > 1), grams - (z @ z.swapaxes(2, 3)).sum(0), 1)
    blocks, size = (
        (-(-problem.experiments.lengths // block)).sum(),
        fast_length(-(-length // block)),
    )
    between, robust = _score_covariance(z, v, counts > 0, blocks, size, problem.covariance)
    used = (free < len(ravel_pytree(plant)[0])).sum(dtype=e.dtype)
    score = (within + (between + between.T) / 2) * counts.sum() / (counts.sum() - used)

    change = (step @ grams @ step / weight**2).sum() / counts.sum()  # of the scaled output
    far = jnp.any(step**2 > _TRUSTED**2 * (inverse @ score * inverse).sum(1)) & (change > _EXACT)
    return Step(-step, grams.sum(0), Covariance(score, robust), noise**2, far)


def _sensitivities(
    problem: Problem, plant: Plant
) -> tuple[Float[Array, "E ny N"], Float[Array, "E ny c N"], Int[np.ndarray, "E ny c"]]:
    """ŷ, its derivatives, and the position in the flattened plant that each belongs to.

    With ζ = [x; u], ∂ŷᵢ/∂[A B]ᵣₖ is entry r of (sI - Aᵀ)⁻¹ Cᵢᵀ ζₖ. Here ζ is held at its mean
    over each step: for error bars that is close enough, and several times as fast as autodiff.
    """
    (ny, nu), n = problem.shape, len(plant.a)
    identity, none = jnp.eye(n, dtype=plant.a.dtype), jnp.zeros_like(plant.b)
    starts = Plant(*np.cumsum([0, *(field.size for field in plant[:-1])]))
    at = jax.tree.map(lambda x, start: start + np.arange(x.size).reshape(x.shape), plant, starts)

    def experiment(held: Array, clock: Clock, x0: Array) -> tuple[Array, Array]:
        u, x0 = held[:, :nu].T, problem.start(plant, held, x0)
        x = simulate_state_space(plant.a, plant.b, identity, none, held, clock, x0)
        zeta = jnp.concatenate([x, u])
        rise = held[:, nu:].T * clock.gaps() / clock.step if held.shape[1] > nu else 0 * u
        means = zeta + jnp.concatenate([jnp.diff(x, append=x[:, -1:]), rise]) / 2

        def dual(c: Array, signal: Array, start: Array) -> Array:
            matrices = plant.a.T, c[:, None], identity, none[:, :1]
            return simulate_state_space(*matrices, signal[:, None], clock, start)

        def output(c: Array) -> Array:
            steady = -jnp.linalg.solve(plant.a.T, c) if problem.initial == "settled" else 0 * c
            by_dynamics = jax.vmap(dual, (None, 0, 0))(c, means, jnp.outer(zeta[:, 0], steady))
            by_start = [dual(c, 0 * u[0], c)] if problem.initial == "estimate" else []
            by_offset = [jnp.ones_like(u[:1])] * problem.offset
            return jnp.concatenate(
                [by_dynamics.reshape(-1, len(held)), zeta, *by_offset, *by_start]
            )

        return plant.c @ x + plant.d @ u + plant.offset[:, None], jax.vmap(output)(plant.c)

    def positions(e: int, i: int) -> np.ndarray:
        levels = {"offset": at.offset[i : i + 1], "x0": at.x0[e]}
        dynamics = np.hstack([at.a, at.b]).T.ravel()
        return np.concatenate(
            [dynamics, at.c[i], at.d[i], *map(levels.__getitem__, problem.levels)]
        )

    table = np.array([[positions(e, i) for i in range(ny)] for e in range(len(plant.x0))])
    simulated, rows = batched(experiment, problem.held, problem.experiments.clock, plant.x0)
    return simulated, rows, table


def _whole_blocks(x: Array, block: int) -> Array:
    return jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, -x.shape[-1] % block)])


def _block_sums(x: Float[Array, "... N"], block: int) -> Float[Array, "... blocks"]:
    return sum(x[..., k::block] for k in range(1, block)) + x[..., ::block]


def _score_covariance(
    z: Float[Array, "E ny p N"],
    v: Float[Array, "E ny N"],
    observed: Bool[Array, "E ny N"],
    blocks: Int[Array, ""],
    size: int,
    kind: CovarianceKind,
) -> tuple[Float[Array, "p p"], Bool[Array, ""]]:
    """The covariance of Zᵀv, as the sum of Zᴴ S Z over frequency, and whether S is coloured.

    S is the noise's spectral matrix: flat, or else the smoothed periodogram.
    """
    count, tones = observed.sum((0, 2), dtype=v.dtype), jnp.fft.rfft(v, size)
    periodogram = (tones[:, :, None] * tones[:, None].conj()).sum(0)
    r = jnp.fft.irfft(jnp.diagonal(periodogram).T, size)[:, : size // 2]
    coloured = (
        is_coloured(r / r[:, :1], count).any() if kind == "auto" else jnp.array(kind == "robust")
    )

    # Missing samples thin out the products at every lag but zero twice over.
    adjacent = (observed[..., 1:] & observed[..., :-1]).sum((0, 2), dtype=v.dtype)
    pairs = jnp.maximum(adjacent, count**2 / blocks.astype(v.dtype))
    width = 2 * _NEIGHBOURS + 1
    mirrored = jnp.pad(periodogram, ((0, 0), (0, 0), (_NEIGHBOURS,) * 2), "reflect")
    smoothed = sum(mirrored[..., k : k + tones.shape[-1]] for k in range(width)) / width
    smoothed *= lax.rsqrt(jnp.outer(pairs, pairs))[..., None]
    flat = jnp.einsum("ein,ejn->ij", v, v) * lax.rsqrt(jnp.outer(count, count))
    density = jnp.where(coloured, smoothed, flat[..., None])

    tones = jnp.fft.rfft(z, size)
    shaped = jnp.fft.irfft((density[:, :, None] * tones[:, None]).sum(2), size)
    return (z @ shaped[..., : z.shape[-1]].swapaxes(2, 3)).sum((0, 1)), coloured

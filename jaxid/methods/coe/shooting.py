"""Multiple shooting: each segment starts from a state of its own, and the gaps are closed slowly.

While gaps are cheap, no error can grow for longer than a segment, and the cost has few local
minima. Once they are closed, the estimate is that of one simulation. A segment's state touches only
its neighbours, so Gauss and Newton's equations for the states are block tridiagonal.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxid import _checks as checks
from jaxid._checks import DataError
from jaxid._runtime.compilation import compiled
from jaxid.data.record import Data
from jaxid.estimation.fixed_point import frozen
from jaxid.estimation.residual import Linearisation
from jaxid.fit.status import worst
from jaxid.methods.coe.descent import NEAR, Descent
from jaxid.methods.coe.objective import Mode, Nodes, Objective
from jaxid.models.base import Sampling
from jaxid.models.solvers import FixedStep
from jaxid.numerics.least_squares import solve_normal
from jaxid.numerics.recurrence import fold, unfold
from jaxid.numerics.sampling import Clock
from jaxid.numerics.trees import choose, replace
from jaxid.numerics.tridiagonal import solve_block_tridiagonal

# What a gap of a state's own size costs, in segments that are missed by the output's own size.
_STIFFNESS = 100.0 ** np.arange(-1, 4)
_STAGE_STEPS = 50  # at most, before the gaps are made dearer
_FIRST_DAMPING, _MOST_DAMPING = 0.04, 1e6


class Blocks(NamedTuple):
    """The data's cost near θ and the nodes. A segment's unknowns are θ, then its own node."""

    noise: Float[Array, ""]
    gradient: Float[Array, "S p+n"]
    gram: Float[Array, "S p+n p+n"]
    ends: Float[Array, "S n"]
    by_end: Float[Array, "S n p+n"]


class Reduced(NamedTuple):
    """The cost in θ alone. With a step δ in θ, the nodes move by `free - follow @ δ`."""

    cost: Float[Array, ""]
    gradient: Float[Array, "p"]
    gram: Float[Array, "p p"]
    free: Float[Array, "S n"]
    follow: Float[Array, "S n p"]
    decrement: Float[Array, ""]  # that the nodes alone can gain


def in_segments(objective: Objective, records: Sequence[Data], segments: int) -> Objective:
    longest, segments = max(map(len, records)), checks.whole_number("segments", segments, 1)
    if 2 * segments > longest:
        raise DataError(f"{segments} segments are too many for {longest} samples. Use fewer.")
    objective = replace(objective, segment_length=-(-longest // segments))
    return replace(objective, nodes=first_nodes(frozen(objective), segments))


@compiled
def first_nodes(objective: Objective, count: int) -> Nodes:
    """The states nearest the model's own that give the measured outputs."""
    theta, experiments = objective.first(), objective.experiments
    (model, offset, _, _), size = objective.result(theta), objective.scaled.units.y_size
    y = [experiments.bridged(experiments.y[..., i], i) for i in range(len(size))]
    segments = replace(experiments, y=jnp.stack(y, -1)).cut(count, objective.segment_length)

    def matching(u: Array, sampling: Sampling, x: Array, y: Array) -> Array:
        def missed(x: Array) -> Array:
            instant = Clock(sampling[0].step), *sampling[1:]
            own = model._trajectory(u[:1], instant, x, FixedStep())[0][0]
            return (y - own - (0 if offset is None else offset)) / size

        def closer(_: int, x: Array) -> Array:
            ahead = x - jnp.linalg.pinv(jax.jacfwd(missed)(x)) @ missed(x)
            return jnp.where((missed(ahead) ** 2).sum() < (missed(x) ** 2).sum(), ahead, x)

        return lax.fori_loop(0, 5, closer, x)

    own = objective.first_states(theta)
    states = segments.map(matching, jnp.repeat(own, count, 0), segments.y[:, 0], together=True)
    return Nodes(states.reshape(len(own), count, -1), stiffness(objective, states, 1.0))


def stiffness(objective: Objective, states: Float[Array, "S n"], level: Array | float) -> Array:
    """A state's size is its spread or, if it has none, its level."""
    spread, size = jnp.var(states, 0), jnp.mean(states**2, 0)
    size = jnp.where(spread > jnp.finfo(size.dtype).eps ** 0.5 * size, spread, size)
    size = jnp.where(size > 0, size, jnp.where(size.max() > 0, size.max(), 1))
    return (
        level
        * objective.segment_length
        / objective.experiments.lengths.sum().astype(size.dtype)
        / size
    )


def linked(objective: Objective) -> Array:
    """Whether each segment has one after it."""
    return objective.segments.lengths > objective.segment_length


def shoot(objective: Objective, tol: float, max_steps: int) -> tuple[Descent, Nodes]:
    """Levenberg and Marquardt's steps, at one stiffness after another."""
    start, count, first = objective.first(), objective.experiments.count.sum(), objective.nodes
    assert first is not None
    eps, shape = float(jnp.finfo(start.dtype).eps), first.states.shape
    levels = jnp.asarray(_STIFFNESS[eps**-0.5 > _STIFFNESS], start.dtype)
    tol = max(tol, 100 * eps)

    class State(NamedTuple):
        best: tuple  # θ, the nodes' states, the linearisation and the blocks
        trial: tuple[Array, Array]
        stiffness: Array
        damping: Array
        stage: Array
        since: Array
        steps: Array
        history: Array
        decrement: Array

    def at_nodes(states: Array, weights: Array) -> Objective:
        return replace(objective, nodes=Nodes(states, weights))

    def step(state: State) -> State:
        tried = *state.trial, *_blocks(at_nodes(state.trial[1], state.stiffness), state.trial[0])
        noise = state.best[3].noise
        new, old = (
            _cost(at_nodes(x[1], state.stiffness), x[0], x[3], noise) for x in (tried, state.best)
        )
        better = (new < old) | (state.steps == 0)
        theta, states, _, blocks = best = choose(better, tried, state.best)
        damping = jnp.maximum(state.damping * jnp.where(better, 0.2, 8), eps)

        last = state.stage == len(levels) - 1
        small = jnp.where(last, tol**2, jnp.maximum(blocks.noise / count, tol**2))
        ended = (state.decrement <= small) | (damping > _MOST_DAMPING)
        ended |= ~last & (state.since >= _STAGE_STEPS)
        stage = jnp.where(jnp.isfinite(blocks.noise), state.stage + ended, len(levels))
        renewed = (ended & ~last) | (state.steps == 0)
        seen = jnp.concatenate([states.reshape(blocks.ends.shape), blocks.ends])
        weights = jnp.where(renewed, stiffness(objective, seen, levels[stage]), state.stiffness)
        damping = jnp.where(renewed, jnp.minimum(damping, _FIRST_DAMPING), damping)

        def propose(damping: Array) -> tuple[Array, Array, Array]:
            left = _reduced(at_nodes(states, weights), theta, blocks, damping)
            free = _directions(objective, theta, left)
            pull = left.gradient @ free
            change = solve_normal(free.T @ left.gram @ free, pull, damping)
            ahead = objective.moved(theta, free @ change)
            moved = states + (left.free - left.follow @ (ahead - theta)).reshape(shape)
            return ahead, moved, left.decrement + pull @ change

        thetas, nodes, gains = jax.vmap(propose)(jnp.append(damping, 0))
        history = state.history.at[state.steps].set(blocks.noise)
        counts = stage, jnp.where(renewed, 0, state.since + 1), state.steps + 1
        return State(best, (thetas[0], nodes[0]), weights, damping, *counts, history, gains[1])

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: _blocks(objective, start)))
    zero, one, point = jnp.int32(0), jnp.ones((), start.dtype), (start, first.states)
    history, damping = jnp.full(max_steps, jnp.nan, start.dtype), _FIRST_DAMPING * one
    state = State(
        (*point, *blank), point, first.stiffness, damping, zero, zero, zero, history, one * jnp.inf
    )
    state = lax.while_loop(lambda s: (s.stage < len(levels)) & (s.steps < max_steps), step, state)

    theta, states, at, blocks = state.best
    ended = at_nodes(states, state.stiffness)
    left, spent = _reduced(ended, theta, blocks, 0.0), state.stage < len(levels)
    near = state.decrement <= jnp.maximum(NEAR * blocks.noise / count, tol**2)
    near &= state.stage >= len(levels) - 1
    severity = worst(
        max_steps=spent & ~near, stalled=~spent & ~near, solver_failed=~jnp.isfinite(left.cost)
    )
    at, directions = _in_theta(ended, theta, at, left), _directions(objective, theta, left)
    found = Descent(theta, at, directions, state.history, state.steps, zero, severity, ~spent)
    return found, Nodes(states, state.stiffness)


def linearise(objective: Objective, theta: Float[Array, "p"]) -> Linearisation:
    at, blocks = _blocks(objective, theta)
    return _in_theta(objective, theta, at, _reduced(objective, theta, blocks, 0.0))


def stationarity(objective: Objective, theta: Array) -> tuple[Array, tuple[Linearisation, Array]]:
    """The nodes follow θ and the data by a Newton step, whose matrix is the exact Hessian."""
    theta, nodes = objective.pinned(theta), objective.nodes
    assert nodes is not None
    p, (*_, n), count = len(theta), nodes.states.shape, nodes.states[..., 0].size

    def pull(objective: Objective, theta: Array, states: Array) -> Array:
        moved = replace(objective, nodes=nodes._replace(states=states))
        return _equations(moved, _blocks(moved, theta, "both")[1])[2][..., p]

    # A node meets only its neighbours, so every third can be moved at once.
    colour, rows = np.arange(count) % 3, np.arange(count)
    probes = (colour == np.arange(3)[:, None])[:, None, :, None] * np.eye(n)[:, None]
    probes = jnp.asarray(probes.reshape(3 * n, *nodes.states.shape), theta.dtype)
    known = frozen((objective, theta))
    slopes = -jax.vmap(lambda v: jax.jvp(partial(pull, *known), (nodes.states,), (v,))[1])(probes)
    slopes = slopes.reshape(3, n, count, n).transpose(0, 2, 3, 1)
    upper = linked(objective)[:, None, None] * slopes[(colour + 1) % 3, rows]
    now = pull(objective, theta, nodes.states)[..., None]
    change = solve_block_tridiagonal(_regular(slopes[colour, rows]), upper, now - frozen(now))

    objective = replace(
        objective, nodes=nodes._replace(states=nodes.states + change.reshape(nodes.states.shape))
    )
    at, blocks = _blocks(objective, theta, "both")
    left = _reduced(objective, theta, blocks, 0.0)
    return left.gradient, (_in_theta(objective, theta, at, left), objective.starts(theta))


def _blocks(
    objective: Objective, theta: Array, mode: Mode = "forward"
) -> tuple[Linearisation, Blocks]:
    """One derivative by a state serves every segment."""
    nodes, p, length = objective.nodes, len(theta), objective.segment_length
    assert nodes is not None
    experiments, count, n = nodes.states.shape

    def run(change: Array) -> tuple[tuple, tuple]:
        moved = replace(objective, nodes=nodes._replace(states=nodes.states + change[p:]))
        return (moved.in_segments(theta + change[:p], mode),) * 2

    (jacobian, by_end), (simulated, ends) = jax.jacfwd(run, has_aux=True)(
        jnp.zeros(p + n, theta.dtype)
    )
    at = objective.linearised(simulated, jacobian.swapaxes(1, 2))

    def by_segment(rows: Array) -> Array:
        rows = rows.reshape(*rows.shape[:-1], experiments, -1)[..., : count * length]
        rows = jnp.pad(rows, [(0, 0)] * (rows.ndim - 1) + [(0, count * length - rows.shape[-1])])
        return rows.reshape(*rows.shape[:-2], experiments * count, length)

    slopes, errors = by_segment(unfold(at.folded)), by_segment(objective.weighted_errors(at))
    gradient, gram = (
        jnp.einsum("ipsl,isl->sp", slopes, errors),
        jnp.einsum("ipsl,iqsl->spq", slopes, slopes),
    )
    return at, Blocks(objective.cost(at), gradient, gram, ends, by_end)


def _gaps(objective: Objective, blocks: Blocks) -> tuple[Float[Array, "S n"], Float[Array, "S n"]]:
    """From each segment's end to the next one's start, and their stiffness."""
    assert objective.nodes is not None
    (states, weights), joined = objective.nodes, linked(objective)[:, None]
    following = jnp.roll(states.reshape(blocks.ends.shape), -1, 0)
    return jnp.where(joined, following - blocks.ends, 0), joined * weights


def _cost(objective: Objective, theta: Array, blocks: Blocks, noise: Array) -> Array:
    gaps, weights = _gaps(objective, blocks)
    return blocks.noise + (weights * gaps**2).sum() + objective.penalised(theta, noise)


def _equations(objective: Objective, blocks: Blocks) -> tuple[Array, Array, Array, Array]:
    """The nodes' diagonal and upper blocks; their rows and θ's, under θ and the right side."""
    gaps, weights = _gaps(objective, blocks)
    n, by_end = gaps.shape[1], jnp.where(weights[..., None] > 0, blocks.by_end, 0)
    columns = jnp.concatenate([by_end, gaps[..., None]], 2)
    weighted, p = weights[..., None] * columns, by_end.shape[2] - n
    own = jnp.concatenate([blocks.gram, blocks.gradient[..., None]], 2) + by_end.mT @ weighted
    outer = np.r_[:p, p + n]
    diagonal = own[:, p:, p:-1] + jnp.roll(weights, 1, 0)[..., None] * jnp.eye(n, dtype=gaps.dtype)
    rows = own[:, p:, outer] - jnp.roll(weighted[..., outer], 1, 0)
    return diagonal, -weighted[..., p:-1].mT, rows, own[:, :p, outer].sum(0)


def _regular(diagonal: Float[Array, "S n n"]) -> Float[Array, "S n n"]:
    """A node that is not used stays where it is."""
    unused = jnp.diagonal(diagonal, axis1=1, axis2=2) == 0
    return diagonal + unused[..., None] * jnp.eye(diagonal.shape[1], dtype=diagonal.dtype)


def _reduced(objective: Objective, theta: Array, blocks: Blocks, damping: Array | float) -> Reduced:
    (diagonal, upper, rows, own), p = _equations(objective, blocks), len(theta)
    assert objective.nodes is not None
    ridge = stiffness(objective, blocks.ends, damping)
    solved = solve_block_tridiagonal(_regular(diagonal) + jnp.diag(ridge), upper, rows)
    taken = jnp.einsum("snp,snq->pq", rows, solved)
    gradient, gram = own[:, p] - taken[:p, p], own[:, :p] - taken[:p, :p]
    if objective.penalty is not None:
        _, pull, curvature = objective.prior(theta, blocks.noise)
        gradient, gram = gradient + pull, gram + curvature
    cost = _cost(objective, theta, blocks, blocks.noise)
    return Reduced(cost, gradient, gram, solved[..., p], solved[..., :p], taken[p, p])


def _directions(objective: Objective, theta: Array, left: Reduced) -> Float[Array, "p q"]:
    return objective.unpressed(theta, left.gradient)[:, None] * objective.directions(
        theta, left.gram
    )


def _in_theta(
    objective: Objective, theta: Array, at: Linearisation, left: Reduced
) -> Linearisation:
    """The linearisation in which the nodes follow θ."""
    (experiments, rows, ny), p = objective.experiments.y.shape, len(theta)
    count, jacobian = len(left.follow) // experiments, unfold(at.folded)
    segment = np.minimum(np.arange(rows) // objective.segment_length, count - 1)
    follow = left.follow[(count * np.arange(experiments)[:, None] + segment).ravel()]
    jacobian = jacobian[:, :p] - jnp.einsum("inr,rnp->ipr", jacobian[:, p:], follow)
    prior = 0 if objective.penalty is None else objective.prior(theta, objective.cost(at))[2]
    shares = jnp.tile((left.gram - prior) / ny, (ny, 1, 1)), jnp.tile(left.gradient / ny, (ny, 1))
    return at._replace(gram=shares[0], gradient=shares[1], folded=fold(jacobian))

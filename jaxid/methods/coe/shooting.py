"""Multiple shooting: each segment starts from a state of its own, and the gaps are closed slowly.

While gaps are cheap, no error can grow for longer than a segment, and the cost has few local
minima. Once they are closed, the estimate is that of one simulation.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxid import _checks as checks
from jaxid._checks import DataError
from jaxid._runtime.compilation import compiled
from jaxid.data.record import Data
from jaxid.estimation.criterion import Criterion, Quadratic, solve_along
from jaxid.estimation.descent import Optimum, Stopping, descend_with_history, unvisited
from jaxid.estimation.fixed_point import frozen
from jaxid.estimation.region import Region
from jaxid.estimation.residual import Linearisation
from jaxid.estimation.segments import Equations, Reduced, regular
from jaxid.methods.coe.objective import Mode
from jaxid.methods.coe.simulation import Nodes, SimulationError
from jaxid.models.base import Sampling
from jaxid.models.solvers import FixedStep
from jaxid.numerics.recurrence import fold, unfold
from jaxid.numerics.sampling import Clock
from jaxid.numerics.trees import replace
from jaxid.numerics.tridiagonal import solve_block_tridiagonal

# What a gap of a state's own size costs, in segments that are missed by the output's own size.
_STIFFNESS = 100.0 ** np.arange(-1, 4)
_STAGE_STEPS = 50  # at most, before the gaps are made dearer
_ROUGH = 1.0  # `Stopping.negligible` in all stages but the last


class Blocks(NamedTuple):
    """The data's cost near θ and the nodes, and where each segment ends."""

    cost: Float[Array, ""]
    equations: Equations
    ends: Float[Array, "S n"]
    by_end: Float[Array, "S n p+n"]


def in_segments(
    objective: SimulationError, records: Sequence[Data], segments: int
) -> SimulationError:
    longest, segments = max(map(len, records)), checks.whole_number("segments", segments, 1)
    if 2 * segments > longest:
        raise DataError(f"{segments} segments are too many for {longest} samples. Use fewer.")
    objective = replace(objective, segment_length=-(-longest // segments))
    return replace(objective, nodes=first_nodes(frozen(objective), segments))


@compiled
def first_nodes(objective: SimulationError, count: int) -> Nodes:
    """The states nearest the model's own that give the measured outputs."""
    theta, experiments = objective.first(), objective.experiments
    (model, offset, *_), size = objective.result(theta), objective.scaled.units.y_size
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


def stiffness(
    objective: SimulationError, states: Float[Array, "S n"], level: Array | float
) -> Array:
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


def linked(objective: SimulationError) -> Array:
    """Whether each segment has one after it."""
    return objective.segments.lengths > objective.segment_length


class _Shooting(Criterion):
    """The unknowns are θ and then the nodes' states, which `solve` eliminates block by block."""

    objective: SimulationError

    def split(self, unknowns: Float[Array, "k"]) -> tuple[SimulationError, Float[Array, "p"]]:
        nodes, p = self.objective.nodes, len(self.objective.free)
        assert nodes is not None
        states = unknowns[p:].reshape(nodes.states.shape)
        return replace(self.objective, nodes=nodes._replace(states=states)), unknowns[:p]

    def moments(self, theta: Float[Array, "k"]) -> tuple[Quadratic, Linearisation]:
        """The gradient is that by θ, with the nodes at their best."""
        objective, own = self.split(theta)
        at, blocks = _blocks(objective, own)
        (gaps, weights), noise = _gaps(objective, blocks), objective.noise_of(blocks.cost)
        prior = None if objective.penalty is None else objective.prior(own, noise)
        gradient = _reduced(objective, blocks, prior, 0.0).gradient
        return Quadratic(
            cost=blocks.cost + (weights * gaps**2).sum(),
            noise=noise,
            energy=jnp.ones_like(noise),
            gradient=jnp.pad(gradient, (0, len(theta) - len(own))),
            gram=None,  # type: ignore[arg-type]
            penalty=prior and prior[0],
            factors=(blocks, prior),
        ), at

    def region(self, theta: Float[Array, "k"]) -> Region:
        """`solve` keeps its steps within the bounds. These only tell what presses on them."""
        own = self.objective.region(self.split(theta)[1])
        spare = np.full(len(theta) - len(own.lower), np.inf, theta.dtype)
        return Region(
            np.ones(len(theta), bool), jnp.append(own.lower, -spare), jnp.append(own.upper, spare)
        )

    def solve(
        self,
        theta: Float[Array, "k"],
        quadratic: Quadratic,
        moving: Bool[Array, "k"],
        ridge: Float[Array, ""],
        instrumental: Bool[ArrayLike, ""] = False,
    ) -> tuple[Float[Array, "k"], Float[Array, ""]]:
        objective, own = self.split(theta)
        reduced = _reduced(objective, *quadratic.factors, ridge)  # type: ignore[call-arg]
        along = moving[: len(own), None] * objective.identifiable(own, reduced.gram)
        wanted = solve_along(along, reduced.gram, reduced.gradient, ridge)
        step = objective.region(own).advance(own, wanted) - own
        nodes = reduced.free - reduced.follow @ step
        return jnp.append(step, nodes), reduced.decrement + wanted @ reduced.gradient


def shoot(
    objective: SimulationError, stopping: Stopping, history: Float[Array, "max_steps"]
) -> tuple[SimulationError, Optimum, Float[Array, "p q"], Float[Array, "max_steps"]]:
    """A descent at one stiffness after another. It returns the objective with the last nodes, the
    optimum in θ, the directions along which the cost is level there, and the history."""
    first, start = objective.nodes, objective.first()
    assert first is not None
    levels = jnp.asarray(_STIFFNESS[jnp.finfo(start.dtype).eps ** -0.5 > _STIFFNESS], start.dtype)

    def under(weights: Float[Array, "n"]) -> _Shooting:
        return _Shooting(replace(objective, nodes=first._replace(stiffness=weights)))

    def stage(k: Array, state: tuple[Optimum, Array, Array]) -> tuple[Optimum, Array, Array]:
        """Stage -1 only finds where the segments end, which shows the states' sizes."""
        (last, weights, history), is_last = state, k == len(levels) - 1
        ends = last.quadratic.factors[0].ends
        seen = jnp.concatenate([last.theta[len(start) :].reshape(ends.shape), ends])
        weights = jnp.where(k < 0, weights, stiffness(objective, seen, levels[k]))
        left = (stopping.max_steps - last.steps) * (k >= 0)
        steps = jnp.where(is_last, left, jnp.minimum(left, _STAGE_STEPS))
        own = Stopping(stopping.tol, steps, jnp.where(is_last, 0, _ROUGH).astype(start.dtype))
        found, history = descend_with_history(under(weights), last.theta, own, history)
        return found._replace(steps=last.steps + found.steps), weights, history

    nothing = unvisited(under(first.stiffness), jnp.append(start, first.states))
    found, weights, history = lax.fori_loop(
        -1, len(levels), stage, (nothing, first.stiffness, history)
    )
    ended, theta = under(weights).split(found.theta)
    reduced = _reduced(ended, *found.quadratic.factors, 0.0)  # type: ignore[call-arg]
    directions = found.moving[: len(theta), None] * ended.identifiable(theta, reduced.gram)
    return (
        ended,
        found._replace(
            theta=theta, at=_in_theta(ended, found.at, reduced, found.quadratic.factors[1])
        ),
        directions,
        history,
    )


def linearise(objective: SimulationError, theta: Float[Array, "p"]) -> Linearisation:
    return _eliminated(objective, theta, "forward")[1]


def _eliminated(
    objective: SimulationError, theta: Array, mode: Mode
) -> tuple[Array, Linearisation]:
    """The gradient and the linearisation in θ alone."""
    at, blocks = _blocks(objective, theta, mode)
    prior = (
        None
        if objective.penalty is None
        else objective.prior(theta, objective.noise_of(blocks.cost))
    )
    reduced = _reduced(objective, blocks, prior, 0.0)
    return reduced.gradient, _in_theta(objective, at, reduced, prior)


def stationarity(
    objective: SimulationError, theta: Array
) -> tuple[Array, tuple[Linearisation, Array]]:
    """The nodes follow θ and the data by a Newton step, whose matrix is the exact Hessian."""
    theta, nodes = objective.region(theta).pinned(theta), objective.nodes
    assert nodes is not None
    p, (*_, n), count = len(theta), nodes.states.shape, nodes.states[..., 0].size

    def pull(objective: SimulationError, theta: Array, states: Array) -> Array:
        moved = replace(objective, nodes=nodes._replace(states=states))
        return _equations(moved, _blocks(moved, theta, "both")[1]).of_nodes[..., p]

    # A node meets only its neighbours, so every third can be moved at once.
    colour, rows = np.arange(count) % 3, np.arange(count)
    probes = (colour == np.arange(3)[:, None])[:, None, :, None] * np.eye(n)[:, None]
    probes = jnp.asarray(probes.reshape(3 * n, *nodes.states.shape), theta.dtype)
    known = frozen((objective, theta))
    slopes = -jax.vmap(lambda v: jax.jvp(partial(pull, *known), (nodes.states,), (v,))[1])(probes)
    slopes = slopes.reshape(3, n, count, n).transpose(0, 2, 3, 1)
    upper = linked(objective)[:, None, None] * slopes[(colour + 1) % 3, rows]
    now = pull(objective, theta, nodes.states)[..., None]
    change = solve_block_tridiagonal(regular(slopes[colour, rows]), upper, now - frozen(now))

    objective = replace(
        objective, nodes=nodes._replace(states=nodes.states + change.reshape(nodes.states.shape))
    )
    gradient, at = _eliminated(objective, theta, "both")
    return gradient, (at, objective.starts(theta))


def _blocks(
    objective: SimulationError, theta: Array, mode: Mode = "forward"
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
    slopes, errors = slopes.transpose(2, 0, 3, 1), errors.swapaxes(0, 1).reshape(len(ends), -1)
    equations = Equations.of_data(slopes.reshape(*errors.shape, p + n), errors, n)
    return at, Blocks(objective.cost(at), equations, ends, by_end)


def _gaps(
    objective: SimulationError, blocks: Blocks
) -> tuple[Float[Array, "S n"], Float[Array, "S n"]]:
    """From each segment's end to the next one's start, and their stiffness."""
    assert objective.nodes is not None
    (states, weights), joined = objective.nodes, linked(objective)[:, None]
    following = jnp.roll(states.reshape(blocks.ends.shape), -1, 0)
    return jnp.where(joined, following - blocks.ends, 0), joined * weights


def _equations(objective: SimulationError, blocks: Blocks) -> Equations:
    gaps, weights = _gaps(objective, blocks)
    return blocks.equations.with_gaps(gaps, blocks.by_end, weights)


def _reduced(
    objective: SimulationError, blocks: Blocks, prior: tuple | None, ridge: Array | float
) -> Reduced:
    """`prior` is as `Objective.prior` gives it."""
    reduced = _equations(objective, blocks).reduced(stiffness(objective, blocks.ends, ridge))
    if prior is None:
        return reduced
    return reduced._replace(gradient=reduced.gradient + prior[1], gram=reduced.gram + prior[2])


def _in_theta(
    objective: SimulationError, at: Linearisation, reduced: Reduced, prior: tuple | None
) -> Linearisation:
    """The linearisation in which the nodes follow θ."""
    (experiments, rows, ny), p = objective.experiments.y.shape, len(objective.free)
    count, jacobian = len(reduced.follow) // experiments, unfold(at.folded)
    segment = np.minimum(np.arange(rows) // objective.segment_length, count - 1)
    follow = reduced.follow[(count * np.arange(experiments)[:, None] + segment).ravel()]
    jacobian = jacobian[:, :p] - jnp.einsum("inr,rnp->ipr", jacobian[:, p:], follow)
    # Only the sums over the outputs are used, so each output gets an equal share.
    gram = jnp.tile((reduced.gram - (0 if prior is None else prior[2])) / ny, (ny, 1, 1))
    return at._replace(
        gram=gram, gradient=jnp.tile(reduced.gradient / ny, (ny, 1)), folded=fold(jacobian)
    )

"""From a checked call of `srivc` on a frequency response to the `Fit`."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag, solve_triangular
from jaxtyping import Array, Float, Int

from jaxid._runtime.compilation import compiled
from jaxid.data.frequency import FrequencyData
from jaxid.estimation.covariance import Covariance, CovarianceKind, of_one_output
from jaxid.estimation.descent import Stopping, descend
from jaxid.estimation.finish import Verdict, assemble, estimator
from jaxid.estimation.fixed_point import frozen, implicit, unless_failed
from jaxid.estimation.parameters import Parameters
from jaxid.estimation.residual import Residual
from jaxid.estimation.spectrum import Spectrum
from jaxid.estimation.starts import best_of_starts
from jaxid.estimation.transfer.request import Request
from jaxid.estimation.transfer.structure import Structure
from jaxid.fit.result import Fit
from jaxid.fit.setup import LossName
from jaxid.fit.status import Severity, worst
from jaxid.methods.frequency.starts import ResponseStarts
from jaxid.methods.frequency.step import Problem, column_sizes, linearise
from jaxid.models.base import values_of
from jaxid.models.parameters import Role
from jaxid.numerics.recurrence import fold
from jaxid.numerics.trees import array_module, replace

_CAPACITIES = (4, 8, 12, 20)  # of poles: the orders up to each share a program
_REWEIGHTINGS = 3
_PUSH = 25  # noise variances by which an unstable model must be better, to be a fault
_LONGEST_TURN = 2.0  # radians between two neighbouring frequencies, which limits a delay


class Group(NamedTuple):
    """Channels with one denominator, slot by slot and in the user's units."""

    spectrum: Spectrum
    free: Any
    value: Any
    lower: Any
    upper: Any
    start: Any
    orders: Any  # poles, integrators, and the highest power of s
    stable: Any


class Fitted(NamedTuple):
    theta: Float[Array, "P"]
    cov: Covariance
    white_cov: Float[Array, "P P"]
    severity: Int[Array, ""]
    steps: Int[Array, ""]
    squares: Float[Array, "2"]  # of the weighted errors and response
    rows: Float[Array, ""]
    deviance: Float[Array, ""]
    history: Float[Array, "steps"] | None


def fit_response(data: FrequencyData, request: Request, history: bool = False) -> Fit:
    """With `history`, the fit has the mean squared weighted error at each step."""
    fitted, slots = zip(*fit_groups(data, request, history), strict=True)
    firsts = np.cumsum([0, *(len(group.theta) for group in fitted[:-1])])
    places = np.where(np.array(slots) >= 0, np.array(slots) + firsts[:, None], -1).max(0)
    own = request.parameters
    outputs = tuple(own.entries[int(np.argmax(group >= 0))].output for group in slots)
    owner = tuple(own.owner.tolist())
    static = _Static(request.structure, own.entries, owner, tuple(places.tolist()), outputs)  # type: ignore[arg-type]
    return _assembled(fitted, own.value, static)


def fit_groups(
    data: FrequencyData, request: Request, history: bool = False
) -> list[tuple[Fitted, np.ndarray]]:
    """Each group's fit, and the slot in it of each parameter, or -1."""
    structure, parameters, found = request.structure, request.parameters, []
    start: Any = np.full(len(parameters.entries), np.nan)
    if request.init is not None:
        start = values_of(request.init, tuple(p.name for p in parameters.entries))
    for i in range(structure.shape[0]):
        inputs = [j for j, _, _ in structure.channels(i)]
        for own in [inputs] if structure.common_denominator else [[j] for j in inputs]:
            poles, integrators = (
                structure.orders()[i, own[0]],
                structure.integrator_counts()[i, own[0]],
            )
            degree = max(poles, *(structure.zeros[i][j] for j in own))
            orders, n = (poles, integrators, degree), capacity_for(degree)
            slots = np.array([_slot(p, i, own, n) for p in parameters.entries])
            spectrum = Spectrum.of(data.select(own, i), zero=integrators == 0)
            columns = (
                parameters.estimated,
                parameters.value,
                parameters.lower,
                parameters.upper,
                start,
            )
            padded = [_padded(x, slots, n + 1 + len(own) * (n + 2)) for x in columns]
            group = Group(spectrum, *padded, np.array(orders, np.int32), np.array(structure.stable))  # type: ignore[call-arg]
            stopping = np.array(request.tol), np.array(request.max_steps, np.int32)
            options = (
                n,
                request.loss,
                request.covariance,
                data.std is None,
                request.max_steps * history,
            )
            found.append((_fit_group(group, stopping, *options), slots))
    return found


def capacity_for(degree: int) -> int:
    return next(capacity for capacity in _CAPACITIES if capacity >= degree)


def _slot(p: Any, i: int, inputs: list[int], n: int) -> int:
    if p.output != i or p.input not in inputs:
        return -1
    if p.role in Role.DENOMINATOR | Role.MONIC:
        return p.number
    return n + 1 + inputs.index(p.input) * (n + 2) + (n + 1 if p.role == Role.DELAY else p.number)


def _padded(values: Any, slots: np.ndarray, size: int) -> Any:
    source = np.full(size, -1)
    source[slots[slots >= 0]] = np.flatnonzero(slots >= 0)
    return array_module(values).where(source >= 0, values[source], np.zeros((), values.dtype))


def _group(
    group: Group,
    stopping: tuple,
    n: int,
    loss: LossName,
    covariance: CovarianceKind,
    relative: bool,
    recorded_steps: int,
) -> Fitted:
    problem, scale = _scaled(group, n, loss)
    known, (tol, max_steps) = frozen(problem), stopping
    tol = jnp.maximum(tol, 100 * jnp.finfo(scale.dtype).eps).astype(scale.dtype)
    missing = jnp.isnan(group.start[: n + 1]).any()  # of a numerator, init may have fewer entries
    first = jnp.where(missing, jnp.nan, jnp.nan_to_num(group.start) / scale).astype(scale.dtype)
    stopping, starts = Stopping(tol, max_steps), ResponseStarts.of(known, frozen(first))
    infinite = jnp.full_like(tol, jnp.inf)
    history = jnp.full(recorded_steps, jnp.nan, tol.dtype) if recorded_steps else None
    found, unstable_cost, history = best_of_starts(
        known, starts, starts.effort, stopping, starts.blank, infinite, history
    )
    margin = _PUSH * unstable_cost / known.count + tol**2 * found.quadratic.energy
    unstable = found.quadratic.cost - unstable_cost > margin

    def weighted(problem: Problem, theta: Array) -> Problem:
        if not relative:
            return problem
        return replace(
            problem, spectrum=problem.spectrum.relative_to(linearise(problem, theta).fitted)
        )

    def reweight(_: int, theta: Array) -> Array:
        return descend(weighted(known, theta), theta, stopping).theta

    theta = jax.lax.fori_loop(0, _REWEIGHTINGS, reweight, found.theta) if relative else found.theta
    at = linearise(weighted(known, theta), theta)
    moves, determined = _orthonormal(at.jacobian, known.free)
    inside = _orthonormal(at.jacobian, known.region(theta).movable(theta, at.jacobian @ at.errors))[
        0
    ]

    def stationarity(args: tuple, z: Array) -> tuple[Array, tuple]:
        problem, theta, inside = args
        moved = (
            jnp.where(problem.free, problem.region(theta).pinned(theta), problem.value) + inside @ z
        )
        at = linearise(weighted(problem, moved), moved)
        return inside.T @ at.jacobian @ at.errors, (moved, at)

    used = jnp.diag(inside.any(0).astype(theta.dtype))
    theta, at = implicit(stationarity, (problem, theta, inside), 0 * theta, (theta, at), used)[1]

    # In these directions the Jacobian is orthonormal, so its Gram matrix loses nothing.
    observed, free = problem.spectrum.observed.ravel(), problem.free.sum(dtype=theta.dtype)
    own = Residual(at.errors, observed, fold(observed), 1).linearise(
        0 * at.errors, moves.T @ at.jacobian
    )
    own = own._replace(variance=at.variance * problem.count / (problem.count - free))
    inverse = jnp.linalg.inv(own.gram + jnp.diag(~moves.any(0)))
    cov, back = of_one_output(inverse, own, observed, covariance), scale[:, None] * moves
    # The best stable fit to an unstable plant often has a pole at infinity. The status then names
    # the cause, and the covariance is still unknown.
    faults = worst(
        unstable=unstable,
        delay_at_bound=known.delay_at_bound(found.theta),
        undetermined=~determined & ~unstable,
    )
    matrix = jnp.where(determined, back @ cov.matrix @ back.T, jnp.nan)
    errors, spread = problem.spectrum.squares(at.fitted)
    sizes = jnp.log(jnp.where(problem.spectrum.weights > 0, problem.spectrum.weights, 1)).sum()
    return Fitted(
        theta * scale,
        Covariance(matrix, cov.robust),
        own.variance * back @ inverse @ back.T,
        jnp.maximum(found.severity, faults),
        found.steps,
        jnp.stack([errors.sum(), spread.sum()]),
        problem.count,
        problem.count * jnp.log(linearise(problem, theta).cost / problem.count) - 4 * sizes,
        history,
    )


_fit_group = unless_failed(
    compiled(_group), lambda found: found.severity < int(Severity.undetermined)
)


def _scaled(group: Group, n: int, loss: LossName) -> tuple[Problem, Float[Array, "P"]]:
    """The problem, and what takes each slot back to the user's units."""
    spectrum, (order, integrators, degree) = group.spectrum, group.orders
    w = frozen(spectrum.s[0].imag)
    unit = jnp.sqrt(jnp.where(w > 0, w, jnp.inf).min() * w.max())
    powers = unit ** (order - jnp.minimum(jnp.arange(n + 1), degree)).astype(w.dtype)
    scale = jnp.concatenate([powers, jnp.tile(jnp.append(powers, 1 / unit), len(spectrum.weights))])
    value, lower, upper = (
        (x / scale).astype(w.dtype) for x in (jnp.nan_to_num(group.value), group.lower, group.upper)
    )
    spectrum = spectrum._replace(s=spectrum.s / unit)
    orders = order, order - integrators, degree
    problem = Problem(spectrum, group.free, value, lower, upper, *orders, group.stable, n, loss)
    gaps = jnp.diff(w / unit)
    usual = jnp.nanquantile(jnp.where(gaps > 0, gaps, jnp.nan), 0.9)
    longest = jnp.minimum(_LONGEST_TURN / usual, 1e3 * unit / w.max())
    delays = upper[problem.delays]
    return replace(
        problem, upper=upper.at[problem.delays].set(jnp.where(jnp.isinf(delays), longest, delays))
    ), scale


def _orthonormal(
    jacobian: Float[Array, "P rows"], moving: Array
) -> tuple[Float[Array, "P P"], Array]:
    """Moves of θ whose effects are orthonormal, and whether every moving slot has one."""
    scale, eps = column_sizes(jacobian, moving), jnp.finfo(jacobian.dtype).eps
    ridge = jnp.diag(jnp.where(scale > 0, eps, 1))
    r = jnp.linalg.qr(jnp.hstack([scale[:, None] * jacobian, ridge]).T, mode="r")
    inverse = solve_triangular(r, jnp.eye(len(r), dtype=r.dtype))
    determined = (~moving | ((scale > 0) & (jnp.abs(inverse).max(1) < eps**-0.8))).all()
    return scale[:, None] * inverse, determined


@dataclass(frozen=True)
class _Static:
    structure: Structure
    entries: tuple
    owner: tuple[int, ...]
    places: tuple[int, ...]  # of each parameter, in the groups' θ laid end to end
    outputs: tuple[int, ...]  # of each group


@estimator
def _assembled(fitted: tuple[Fitted, ...], value: Array, static: _Static) -> Fit:
    structure, places = static.structure, np.array(static.places)
    parameters = Parameters(static.entries, np.array(static.owner), value, value, value)
    theta, each = (
        jnp.concatenate([f.theta for f in fitted]),
        jax.tree.map(lambda *x: jnp.stack(x), *(f[3:] for f in fitted)),
    )
    severity, steps, squares, count, deviance, costs = each
    member = jnp.asarray(np.arange(structure.shape[0])[:, None] == static.outputs, theta.dtype)
    robust = jnp.array([f.cov.robust for f in fitted]).any()
    verdict = Verdict(
        theta,
        Covariance(block_diag(*(f.cov.matrix for f in fitted)), robust),
        block_diag(*(f.white_cov for f in fitted)),
        severity.max(),
        steps.max(),
        jnp.asarray(parameters.free.sum(), theta.dtype),
        member @ count,
        member @ squares[:, 0] / (member @ squares[:, 1]),
        deviance.sum(),
    )

    def to_result(theta: Array) -> Any:
        return structure.result(
            jnp.where(parameters.estimated, theta[places], value).astype(theta.dtype)
        )

    details = {}
    if costs is not None:  # A group that has converged keeps its last cost while others go on.
        total = jnp.where(jnp.isnan(costs), jnp.nanmin(costs, 1, keepdims=True), costs).sum(0)
        details["history"] = jnp.where(jnp.isnan(costs).all(0), jnp.nan, total / count.sum())
    return assemble("srivc", parameters, verdict, to_result, "rest", details)

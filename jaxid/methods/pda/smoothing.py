"""Step 1: the spline that minimises H = |y - x|² + λ ∫ (A x - B u)² dt (eq. 2).

θ is (a₀, ..., aₙ, b₀, ..., bₘ). The signals have unit size, the derivatives are in
units of the output's bandwidth, and the integral counts time in samples.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxid.data.record import Data
from jaxid.estimation.experiments import Experiments
from jaxid.estimation.fixed_point import frozen
from jaxid.estimation.residual import Residual
from jaxid.methods.pda.knots import bandwidths
from jaxid.numerics import banded, splines
from jaxid.numerics.exponential import stacked_matmul
from jaxid.numerics.trees import in_turn, row

_RADIANS = 1.0  # that the fastest wave turns between two knots
_FEWEST_INTERVALS = 16
_OFF_GRID = 0.37  # keeps the count away from whole numbers, where rounding would decide it
_INPUT_CUTOFF = 1.9  # radians an interval; no spline x can answer an input near the knots' limit, π
_START_CUTOFF = 2.0  # output bandwidths


class Knotted(NamedTuple):
    """One record on its knots. Arrays are sized for a knot at every sample, and seldom filled."""

    intervals: Int[Array, ""]  # between knots
    rate: Float[Array, ""]  # intervals in a unit of time
    duration: Float[Array, ""]  # of an interval, in samples
    interval: Int[Array, "N"]
    legendre: Float[Array, "w N"]  # at each sample
    y: Float[Array, "N"]
    observed: Bool[Array, "N"]
    data_rows: Float[Array, "K w+1"]  # |y - x|² as a banded triangle
    input_spline: Float[Array, "K"]


class Curves(eqx.Module):
    """The experiments, scaled, and each on its knots. Splines have a derivative only if
    `differentiable`, which a search does not need."""

    experiments: Experiments
    knotted: Knotted
    speed: Float[Array, ""]  # the unit of frequency
    poles: int = eqx.field(static=True)
    fewest_poles: int = eqx.field(static=True)
    zeros: int = eqx.field(static=True)
    degree: int = eqx.field(static=True)
    differentiable: bool = eqx.field(static=True)

    @staticmethod
    def of(
        experiments: Experiments,
        poles: int,
        fewest: int,
        zeros: int,
        degree: int,
        knots: Array | None,
        differentiable: bool = False,
    ) -> "Curves":
        units = experiments.natural_units(norm=2)
        experiments = experiments.in_units(units._replace(time=jnp.ones_like(units.time)))
        u, y, observed = (x[..., 0] for x in (experiments.u, experiments.y, experiments.observed))
        real, clock = experiments.lengths > 0, experiments.clock
        lengths = jnp.where(real, experiments.lengths, experiments.lengths[0])
        rows = jnp.minimum(jnp.arange(y.shape[1]), lengths[:, None] - 1).astype(y.dtype)
        times = clock.step[:, None] * rows if clock.times is None else clock.times
        bands = jnp.stack(in_turn(bandwidths, times, u, y, observed, lengths))
        speed, resolved = jnp.where(real, bands, 0).max(1)
        wanted = jnp.nan_to_num(times[:, -1] * resolved / _RADIANS + _OFF_GRID)
        wanted = jnp.maximum(wanted, _FEWEST_INTERVALS) if knots is None else knots - 1
        counts = jnp.where(real, jnp.minimum(wanted, lengths - 1), 1).astype(jnp.int32)
        roughness = jnp.asarray(splines.segments(degree)[-1] / _INPUT_CUTOFF**degree, y.dtype)

        def prepare(each: tuple) -> Knotted:
            t, count, steps, ramps, u, y, observed = each
            position = t / t[-1] * count.astype(t.dtype)
            interval, within = splines.locate(position, count)
            legendre = splines.legendre(within.astype(y.dtype), degree)
            moments = splines.held_moments(position, u, ramps, count, degree)
            return Knotted(
                count,
                (count / t[-1] / speed).astype(y.dtype),
                steps.astype(y.dtype) / count.astype(y.dtype),
                interval,
                legendre,
                y,
                observed,
                _data_rows(*frozen((interval, legendre, y, observed, count))),
                _closest_spline(moments, count, roughness, differentiable),
            )

        each = times, counts, real * (lengths - 1), experiments.is_ramp(), u, y, observed
        knotted = lax.map(prepare, each)
        return Curves(experiments, knotted, speed, poles, fewest, zeros, degree, differentiable)

    @property
    def residual(self) -> Residual:
        return row(Residual.of(self.experiments), 0)

    @property
    def samples(self) -> Float[Array, ""]:
        """The missing ones too."""
        return self.experiments.lengths.sum().astype(self.speed.dtype)

    def derivatives(self, experiment: Knotted) -> Float[Array, "k w w"]:
        """`splines.segments` in the scaled time, up to the derivative after the highest."""
        table = jnp.asarray(splines.segments(self.degree)[: self.poles + 2], self.speed.dtype)
        return table * experiment.rate ** jnp.arange(len(table), dtype=table.dtype)[:, None, None]

    def at_samples(self, coefficients: Float[Array, "E K ..."], k: Array | int = 0) -> Array:
        """The k-th derivative of splines at the sample times, as (E, ..., N)."""

        def evaluate(experiment: Knotted, c: Array) -> Array:
            basis = self.derivatives(experiment)[k].T @ experiment.legendre
            return splines.evaluate(c, experiment.interval, basis)

        return jax.vmap(evaluate)(self.knotted, coefficients)


def fewest_poles(records: Sequence[Data], zeros: int) -> int:
    """A spline cannot jump, as a staircase input would make it with as many zeros as poles."""
    return max(1, zeros + any(record.hold == "zoh" for record in records))


class Profile(NamedTuple):
    """The best spline for one θ, and H around it."""

    spline: Float[Array, "E K"]
    sensitivity: Float[Array, "E K p"]  # of the spline to θ
    cost: Float[Array, ""]  # H, less a constant
    system: Float[Array, "p+1 p+1"]  # H(θ + δ) ≈ |A δ - b|² as the triangle [A b]


def profile(
    curves: Curves, theta: Float[Array, "p"], penalty: Array, near: Float[Array, "E K"]
) -> Profile:
    solved, remainder = eliminated(curves, theta, penalty, near)
    system = jnp.linalg.qr(remainder, mode="r")
    return Profile(solved[..., -1], -solved[..., :-1], (system[:, -1] ** 2).sum(), system)


def eliminated(
    curves: Curves, theta: Float[Array, "p"], penalty: Array, near: Float[Array, "E K"]
) -> tuple[Float[Array, "E K p+1"], Float[Array, "rows p+1"]]:
    """The equation's columns, taken at the spline `near`, ride through the banded solve. What
    remains of them is the Gauss-Newton model of H with the spline eliminated."""
    n, width = curves.poles + 1, curves.degree + 1

    def eliminate(each: tuple[Knotted, Array]) -> tuple[Array, Array]:
        experiment, c = each
        weighted = jnp.sqrt(penalty * experiment.duration) * curves.derivatives(experiment)
        by_output = jnp.tensordot(theta[:n], weighted[:n], 1)
        by_input = jnp.tensordot(theta[n:], weighted[: curves.zeros + 1], 1)

        def equation_rows(i: Array) -> Array:
            x, u = (lax.dynamic_slice_in_dim(s, i, width) for s in (c, experiment.input_spline))
            columns = _columns(curves, weighted, x, u)
            return jnp.column_stack([by_output, columns, (by_input * u).sum(1)])

        return _penalised_fit(experiment, equation_rows, len(theta), curves.differentiable)

    solved, remainders = lax.map(eliminate, (curves.knotted, near))
    return solved, remainders.reshape(-1, len(theta) + 1)


def first_splines(curves: Curves) -> tuple[Float[Array, "E K"], Float[Array, "E K"]]:
    """The paper's start, λ = 0, with a penalty on roughness that bridges gaps and calms the ends.

    That penalty is a low-pass filter, so the input passes through it too, and comes second.
    """

    def smooth(experiment: Knotted) -> tuple[Array, Array]:
        order, table = curves.poles + 1, curves.derivatives(experiment)
        rough = table[order] / _START_CUTOFF**order
        rows = jnp.pad(jnp.sqrt(experiment.duration) * rough, ((0, 0), (0, 1)))
        moments = _by_interval(experiment.input_spline, len(rough)) @ table[0].T
        return (
            _penalised_fit(experiment, lambda _: rows, 0, curves.differentiable)[0][:, 0],
            _closest_spline(moments, experiment.intervals, rough, curves.differentiable),
        )

    return lax.map(smooth, curves.knotted)


def equation_system(
    curves: Curves, spline: Float[Array, "E K"], input_spline: Float[Array, "E K"] | None = None
) -> Float[Array, "p p+1"]:
    """Step 2's cost g(θ) = |A θ|² for a fixed spline, as the triangle [A 0]."""
    triangle = jnp.linalg.qr(equation_columns(curves, spline, input_spline), mode="r")
    return jnp.pad(triangle, ((0, 0), (0, 1)))


def equation_columns(
    curves: Curves, spline: Float[Array, "E K"], input_spline: Float[Array, "E K"] | None = None
) -> Float[Array, "rows p"]:

    def rows(experiment: Knotted, *both: Array) -> Array:
        weighted = jnp.sqrt(experiment.duration) * curves.derivatives(experiment)
        near = (_by_interval(each, curves.degree + 1) for each in both)
        blocks = jax.vmap(lambda x, u: _columns(curves, weighted, x, u))(*near)
        return jnp.where((jnp.arange(len(blocks)) < experiment.intervals)[:, None, None], blocks, 0)

    input_spline = curves.knotted.input_spline if input_spline is None else input_spline
    stacked = jax.vmap(rows)(curves.knotted, spline, input_spline)
    return stacked.reshape(-1, stacked.shape[-1])


def _by_interval(spline: Float[Array, "K"], width: int) -> Float[Array, "N width"]:
    return spline[jnp.arange(len(spline) - width)[:, None] + jnp.arange(width)]


def _columns(curves: Curves, weighted: Array, x: Array, u: Array) -> Float[Array, "w p"]:
    """x, ..., x⁽ⁿ⁾ and -u, ..., -u⁽ᵐ⁾ on one interval."""
    of_x, of_u = (
        (weighted[: curves.poles + 1] * x).sum(2),
        (weighted[: curves.zeros + 1] * u).sum(2),
    )
    return jnp.concatenate([of_x, -of_u]).T


def _penalised_fit(
    experiment: Knotted, penalty_rows: Callable[[Array], Array], columns: int, differentiable: bool
) -> tuple[Float[Array, "K columns+1"], Float[Array, "rows columns+1"]]:
    """The solution for each right side, and rows with the Gram matrix of what remains."""
    capacity, width = len(experiment.data_rows), len(experiment.legendre)
    unknowns = experiment.intervals + width - 1

    def block(i: Array) -> Array:
        row = experiment.data_rows[i]
        measured = jnp.concatenate([row[:-1], jnp.zeros(columns, row.dtype), row[-1:]])
        return jnp.concatenate(
            [measured[None], jnp.where(i < experiment.intervals, penalty_rows(i), 0)]
        )

    rows, triangle = banded.triangularise(lambda i: frozen(block(i)), width, unknowns, capacity)
    solved = banded.back_substitute(rows[:, :width], rows[:, width:], unknowns)
    if not differentiable:
        return solved, triangle

    def errors(x: Array) -> Array:
        basis = jnp.asarray(splines.segments(width - 1)[0], x.dtype).T @ experiment.legendre
        measured = splines.evaluate(x, experiment.interval, basis).at[-1].add(-experiment.y)
        penalties = _row_errors(penalty_rows, experiment.intervals, width, x)
        return jnp.concatenate([(measured * experiment.observed).T, penalties])

    solved = banded.differentiable(solved, rows[:, :width], unknowns, errors)
    return solved, errors(solved)


def _row_errors(
    block: Callable[[Array], Array], count: Array, width: int, x: Float[Array, "K k"]
) -> Float[Array, "rows k"]:
    index = jnp.arange(len(x) - width, dtype=jnp.int32)
    rows = jnp.where((index < count)[:, None, None], jax.vmap(block)(index), 0)
    errors = stacked_matmul(rows[..., :width], _by_interval(x, width)) - rows[..., width:]
    return errors.reshape(-1, x.shape[1])


def _data_rows(
    interval: Array, legendre: Array, y: Array, observed: Array, count: Array
) -> Float[Array, "K w+1"]:
    """However many samples an interval has, they come down to one row for each coefficient."""
    width = len(legendre)
    basis = jnp.asarray(splines.segments(width - 1)[0], y.dtype)
    values = jnp.where(observed, legendre, 0).T
    empty = jnp.zeros((len(y), width, width + 1), y.dtype)
    products = values[:, :, None] * jnp.column_stack([values, y])[:, None]
    sums = empty.at[interval].add(products)

    def block(i: Array) -> Array:
        gram, right = sums[i, :, :-1], sums[i, :, -1:]
        ridge = 10 * jnp.finfo(y.dtype).eps * (jnp.trace(gram) + 1)
        lower = jnp.linalg.cholesky(gram + ridge * jnp.eye(width, dtype=y.dtype))
        right = lax.linalg.triangular_solve(lower, right, left_side=True, lower=True)
        return jnp.where(i < count, jnp.column_stack([lower.T @ basis, right]), 0)

    return banded.triangularise(block, width, count + width - 1, len(y) + width)[0]


def _closest_spline(
    moments: Float[Array, "N w"], count: Array, roughness: Float[Array, "w w"], differentiable: bool
) -> Float[Array, "K"]:
    """The spline that minimises its squared distance to a signal plus its `roughness`."""
    length, width = moments.shape
    basis = jnp.asarray(splines.segments(width - 1)[0], moments.dtype)

    def block(i: Array) -> Array:
        rows = [jnp.column_stack([basis, moments[i]]), jnp.pad(roughness, ((0, 0), (0, 1)))]
        return jnp.where(i < count, jnp.concatenate(rows), 0)

    unknowns = count + width - 1
    rows = banded.triangularise(lambda i: frozen(block(i)), width, unknowns, length + width)[0]
    solved = banded.back_substitute(rows[:, :width], rows[:, width:], unknowns)
    if differentiable:
        errors = partial(_row_errors, block, count, width)
        solved = banded.differentiable(solved, rows[:, :width], unknowns, errors)
    return solved[:, 0]

"""Starting points. A start is a set of denominators and delays with zero numerators: the first
step from it is then a linear fit of the numerators.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Complex, Float, Int

from jaxid._internals import any_run
from jaxid.estimation.covariance import invert
from jaxid.estimation.descent import Optimum
from jaxid.estimation.starts import Proposal, Starts
from jaxid.estimation.transfer.problem import Problem
from jaxid.estimation.transfer.request import Start
from jaxid.methods.refined_iv.delay_scan import delay_scan, other_peak
from jaxid.methods.refined_iv.leftovers import input_spectra, looks_like_noise
from jaxid.methods.refined_iv.without_rows import with_errors
from jaxid.models.parameters import Role
from jaxid.models.transfer import padded_coefficients
from jaxid.numerics.gaps import latest
from jaxid.numerics.polynomials import from_roots
from jaxid.numerics.spectra import band_sums, padded, power
from jaxid.numerics.trees import batched

# The slowest and the fastest pole of each start, on a logarithmic axis on which the output's
# band runs from 0 to 1.
_SPANS = np.array(
    [
        (0.3, 1.0), (1.0, 1.0), (-0.3, 0.5), (0.0, 1.6), (0.5, 0.5), (1.5, 1.5),
        (-0.6, 1.0), (0.0, 0.0), (0.7, 2.0), (-0.5, -0.5), (-0.8, 2.0), (0.75, 0.75), (2.0, 2.0),
    ]
)  # fmt: skip
_FASTEST = 0.5  # ln of radians a sample
# Offsets from the best delay, in units of 1/ω at the upper edge of the output's band.
_NEAR_DELAYS = (-1, 1, 0, -3, 3, -0.3, 0.3, -9)
# With a delay, the starts are in turn: new poles at their best delay; the best poles at their next
# best delay; new poles at a delay near the best one.
KINDS_OF_START = 3
_NEW_POLES, _OTHER_DELAY, _NEAR_DELAY = range(KINDS_OF_START)
# Standard errors by which every coefficient must differ from zero, and the best delay lead the
# next, before one fit with white errors ends the search.
_CLEAR = 10.0
_BAND_EDGES, _BANDS = (0.3, 0.95), 40


class PoleStarts(Starts):
    """Real poles that span the output's band in various ways, with the delays that suit them."""

    problem: Problem
    first: Float[Array, "P"] | None  # It replaces the first start, unless it holds NaN.
    band: Float[Array, "2"]
    inputs: Complex[Array, "E nu F"]
    channel: Int[Array, ""] | int  # as in `Effort`

    @staticmethod
    def of(problem: Problem, first: Float[Array, "P"] | None, channel: Any = -1) -> "PoleStarts":
        return PoleStarts(problem, first, _output_band(problem), input_spectra(problem), channel)

    def propose(
        self, attempt: Int[Array, ""], best: Optimum, explained: Array, notes: Float[Array, ""]
    ) -> Proposal:
        """The note is the cost of the last optimum that was checked for rival delays."""
        problem, cost = self.problem, best.quadratic.cost
        checking = jnp.array(False)
        if problem.layout.free_delay:
            checking = explained & (cost != notes) & _has_no_spare_root(problem, best)
        start, leads = _start_number(problem, attempt, self.band, best, self.channel, checking)
        if self.first is not None:
            start = jnp.where((attempt == 0) & jnp.isfinite(self.first).all(), self.first, start)
        return Proposal(start, jnp.where(checking, cost, notes), checking & leads)

    def nothing_is_left(self, best: Optimum) -> Bool[Array, ""]:
        return looks_like_noise(self.problem, with_errors(self.problem, best).errors, self.inputs)


def _has_no_spare_root(problem: Problem, best: Optimum) -> Bool[Array, ""]:
    """A pole or a zero can stand in for a part of the delay, and leave white errors. It then has
    an uncertain coefficient, or is faster than the sampling."""
    own, parts = problem.parameters, problem.layout.split(best.theta)
    inverse = invert(best.quadratic.gram, None, problem.directions(), own.having(Role.NUISANCE))[0]
    is_clear = best.theta**2 > _CLEAR**2 * best.quadratic.noise * jnp.abs(jnp.diagonal(inverse))
    is_tested = own.free & own.having(Role.NUMERATOR | Role.DENOMINATOR)
    # By Cauchy's bound, all roots lie within 1 if the leading coefficient outweighs the others.
    num = jnp.abs(parts.num)
    leading = jnp.where(jnp.cumsum(num != 0, 1) == 1, num, 0).sum(1)
    is_slow = (2 * leading >= num.sum(1)) & (jnp.abs(parts.den).sum(1) <= 1)
    return (is_clear | ~is_tested).all() & is_slow.all()


def _output_band(problem: Problem) -> Float[Array, "2"]:
    """ln of the frequencies below which 30 % and 95 % of the output's power above noise lie."""
    residual, inside = problem.residual, problem.experiments.inside

    def centred(rows: Float[Array, "rows"]) -> Array:
        y = residual.by_experiment(rows)
        return padded(jnp.where(inside, y - jnp.mean(y, 1, where=inside, keepdims=True), 0))

    def with_gaps_filled() -> Array:
        source = jnp.maximum(latest(residual.observed), jnp.argmax(residual.observed))
        return centred(residual.y[source])

    is_missing = inside & ~residual.by_experiment(residual.observed)
    y = lax.cond(any_run(is_missing.any()), with_gaps_filled, lambda: centred(residual.y))
    density = power(jnp.fft.rfft(y)).sum(0)
    sums, edges = band_sums(density - density[len(density) // 2 :].mean(), _BANDS)
    below = np.tri(len(edges), dtype=y.dtype) @ sums
    frequencies = np.log(np.pi * edges / len(density)).astype(y.dtype)
    reached = below >= jnp.array(_BAND_EDGES, y.dtype)[:, None] * below[-1]
    low, high = jnp.asarray(frequencies)[jnp.argmax(reached, axis=1)]
    return jnp.stack([jnp.minimum(low, high - 1), high])


def _start_number(
    problem: Problem,
    attempt: Int[Array, ""],
    band: Float[Array, "2"],
    best: Optimum,
    channel: Any,
    checking: Bool[Array, ""],
) -> tuple[Float[Array, "P"], Bool[Array, ""]]:
    """With several inputs, two starts in three renew only one channel, and keep the others from
    `best`. A start that is `checking` keeps the best poles out of turn. The second result then
    says whether each of the best delays clearly leads all others."""
    layout, inputs = problem.layout, problem.layout.inputs
    known = layout.split(best.theta)
    round_number, kind = jnp.divmod(attempt, KINDS_OF_START)
    kind = jnp.where(checking, _OTHER_DELAY, kind)
    turn = jnp.cumsum(problem.present) - 1 == round_number % problem.present.sum()
    renewed = jnp.where(channel < 0, turn | (kind == _NEW_POLES), np.arange(inputs) == channel)
    renewed |= ~jnp.isfinite(best.quadratic.cost) | (inputs == 1)
    # With a delay, every third start keeps the best poles, and so uses none of the spans.
    number = attempt - (attempt + 1) // KINDS_OF_START * layout.free_delay
    spans = jnp.asarray(_SPANS, band.dtype)[number % len(_SPANS)]
    slowest, fastest = jnp.minimum(band[0] + spans * (band[1] - band[0]), _FASTEST)
    den = batched(lambda order: _real_poles(slowest, fastest, order, layout.n), problem.lags)
    if not layout.stable:  # every other start has its slowest pole on the right
        flipped = batched(
            lambda order: _real_poles(slowest, fastest, order, layout.n, 1), problem.lags
        )
        den = jnp.where(number % 2 == 1, flipped, den)
    tied = problem.parameters.estimated & ~problem.parameters.free
    den = jnp.where(renewed[:, None] | tied.any(), den, known.den)
    if not layout.free_delay:
        return start_at(problem, den), jnp.array(False)

    kind = jnp.where(jnp.isfinite(best.quadratic.cost), kind, _NEW_POLES)
    den = jnp.where(kind == _OTHER_DELAY, known.den, den)
    current = known.delay[:, 0]

    def peak() -> tuple[Array, Array]:
        scan = delay_scan(problem, den, best)
        return batched(other_peak, scan, jnp.where(kind == _OTHER_DELAY, current, -1))

    shifts = jnp.array(_NEAR_DELAYS, band.dtype) * jnp.exp(-band[1])
    near = current + shifts[round_number // problem.present.sum() % len(shifts)]
    scanned, lead = lax.cond(any_run(kind != _NEAR_DELAY), peak, lambda: (near, 0 * near))
    delay = jnp.where(renewed, jnp.where(kind == _NEAR_DELAY, near, scanned), current)
    is_searched = problem.parameters.free[layout.index.delay[:, 0]]
    leads = (lead > _CLEAR**2 * best.quadratic.noise) | ~is_searched
    # A scan can be drawn to the delay of an input that is correlated, or to an echo in a loop.
    misled = inputs > 1 or not layout.stable or sum(layout.noise) > 0
    delay *= (attempt != KINDS_OF_START) | ~renewed | (not misled)
    return start_at(problem, den, delay), leads.all()


def start_at(
    problem: Problem, den: Float[Array, "nu n"], delay: Float[Array, "nu"] | None = None
) -> Float[Array, "P"]:
    layout = problem.layout
    parts = layout.split(jnp.zeros(layout.size, den.dtype))._replace(den=den)
    if layout.free_delay and delay is not None:
        parts = parts._replace(delay=delay[:, None])
    return problem.feasible(parts.flat())


def given_start(problem: Problem, given: Start, i: Int[Array, ""]) -> Float[Array, "P"] | None:
    """Output i's start from `init`, or with every denominator (s + cutoff)ⁿ."""
    n = problem.layout.n
    if given.init is not None:
        shape = given.init.shape
        channels = [given.init[index] for index in np.ndindex(shape)]
        den = padded_coefficients(channels, n=n)[1][:, :n].reshape(*shape, n)[i]
        delay = jnp.stack([g.delay for g in channels]).reshape(shape)[i]
        return start_at_model(problem, den * problem.present[:, None], delay)
    if given.cutoff is not None:
        speed = jnp.log(given.cutoff * problem.experiments.units.time).astype(problem.dtype)
        return start_at(problem, batched(lambda k: _real_poles(speed, speed, k, n), problem.lags))
    return None


def start_at_model(problem: Problem, den: Float[Array, "nu n"], delay: Array) -> Float[Array, "P"]:
    """A model's denominators, made stable, and its delays."""
    den = (den / problem.layout.split(problem.parameters.scale).den).astype(problem.dtype)
    delay = (delay / problem.experiments.units.time).astype(problem.dtype)
    start = problem.feasible(problem.stabilised(start_at(problem, den, delay)))
    return jnp.where(problem.parameters.estimated, start[problem.parameters.owner], start)


def _real_poles(
    slowest: Array, fastest: Array, order: Array, n: int, first: int = -1
) -> Float[Array, "n"]:
    """Real poles spaced evenly between two logarithms of speed. `first` is the slowest's sign."""
    position = (jnp.arange(n, dtype=slowest.dtype) + 0.5) / jnp.maximum(order, 1)
    return from_roots(
        (-jnp.exp(slowest + position * (fastest - slowest))).at[0].multiply(-first), order
    )

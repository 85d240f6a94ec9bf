"""Starting points. A start is a set of denominators and delays with zero numerators: the first
step from it is then a linear fit of the numerators.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxid._checks import DataError
from jaxid.estimation.transfer.problem import Problem, unit_factors
from jaxid.estimation.transfer.structure import Structure
from jaxid.fit.result import Fit
from jaxid.methods.refined_iv.delay_scan import delay_scan, other_peak
from jaxid.methods.refined_iv.iteration import Optimum
from jaxid.models.linear import LinearModel
from jaxid.models.transfer import padded_coefficients
from jaxid.numerics.polynomials import from_roots, stabilise
from jaxid.numerics.spectra import band_sums, power, spectrum
from jaxid.numerics.trees import batched

# The slowest and the fastest pole of each start, on a logarithmic axis on which the output's
# band runs from 0 to 1.
_SPREADS = np.array(
    [
        (0.3, 1.0), (1.0, 1.0), (-0.3, 0.5), (0.0, 1.6), (0.5, 0.5), (1.5, 1.5),
        (-0.6, 1.0), (0.0, 0.0), (0.7, 2.0), (-0.5, -0.5), (-0.8, 2.0), (0.75, 0.75), (2.0, 2.0),
    ]
)  # fmt: skip


def output_band(problem: Problem) -> Float[Array, "2"]:
    """ln of the frequencies below which 30 % and 95 % of the output's power above noise lie."""
    rows = jnp.arange(len(problem.y))
    y = problem.y[
        jnp.maximum(lax.cummax(jnp.where(problem.observed, rows, 0)), jnp.argmax(problem.observed))
    ]
    y = problem.by_experiment(y)
    density = power(spectrum(y - y.mean(1, keepdims=True))).sum(0)
    sums, edges = band_sums(density - density[len(density) // 2 :].mean(), 40)
    below = np.tri(len(edges), dtype=y.dtype) @ sums
    frequencies = np.log(np.pi * edges / len(density)).astype(y.dtype)
    reached = below >= jnp.array([[0.3], [0.95]], y.dtype) * below[-1]
    low, high = jnp.asarray(frequencies)[jnp.argmax(reached, axis=1)]
    return jnp.stack([jnp.minimum(low, high - 1), high])


def propose(
    problem: Problem, attempt: Int[Array, ""], band: Float[Array, "2"], best: Optimum
) -> Float[Array, "P"]:
    """Start number `attempt`. With several inputs, later ones renew one channel of `best`."""
    layout, inputs = problem.layout, problem.layout.inputs
    known = layout.split(best.theta)
    turn = jnp.cumsum(problem.present) - 1 == attempt // 3 % problem.present.sum()
    renewed = turn | (attempt % 3 == 0) | ~jnp.isfinite(best.at.cost) | (inputs == 1)
    number = attempt - (attempt + 1) // 3 * layout.free_delay
    spreads = jnp.asarray(_SPREADS, band.dtype)[number % len(_SPREADS)]
    slowest, fastest = jnp.minimum(band[0] + spreads * (band[1] - band[0]), 0.5)
    den = batched(lambda order: _spread(slowest, fastest, order, layout.n), problem.slots.order)
    tied = (problem.slots.owner[layout.index.den[:, 0]] > -1) & ~problem.free[
        layout.index.den[:, 0]
    ]
    den = jnp.where(renewed[:, None] | tied.any(), den, known.den)
    if not layout.free_delay:
        return start_at(problem, den)

    # In turn: new poles at their best delay; the best poles at their next best delay; new poles
    # at a delay near the best one.
    kind = jnp.where(jnp.isfinite(best.at.cost), attempt % 3, 0)
    den = jnp.where(kind == 1, known.den, den)
    current = known.delay[:, 0]
    scan = delay_scan(problem, den, best)
    peak = batched(other_peak, scan, jnp.where(kind == 1, current, -1))
    shifts = jnp.array([-1, 1, 0, -3, 3, -0.3, 0.3, -9], band.dtype) * jnp.exp(-band[1])
    near = current + shifts[attempt // 3 // problem.present.sum() % len(shifts)]
    delay = jnp.where(renewed, jnp.where(kind == 2, near, peak), current)
    # Where inputs are correlated, each one's scan can be drawn to another's delay.
    return start_at(problem, den, delay * ((attempt != 3) | (inputs == 1)))


def start_at(
    problem: Problem, den: Float[Array, "nu n"], delay: Float[Array, "nu"] | None = None
) -> Float[Array, "P"]:
    layout = problem.layout
    parts = layout.split(jnp.zeros(layout.size, den.dtype))._replace(den=den)
    if layout.free_delay and problem.delay is not None:
        guess = 0 if delay is None else jnp.clip(delay, 0, problem.max_delay)
        free = problem.free[layout.index.delay[:, 0]]
        parts = parts._replace(delay=jnp.where(free, guess, problem.delay)[:, None])
    return parts.flat()


def start_at_cutoff(problem: Problem, cutoff: Float[Array, ""]) -> Float[Array, "P"]:
    """Every denominator (s + cutoff)ⁿ."""
    speed = jnp.log(cutoff * problem.units.time).astype(problem.y.dtype)
    den = batched(lambda order: _spread(speed, speed, order, problem.layout.n), problem.slots.order)
    return start_at(problem, den)


def start_at_model(problem: Problem, den: Float[Array, "nu n"], delay: Array) -> Float[Array, "P"]:
    """A model's denominators, made stable, and its delays."""
    layout, dtype = problem.layout, problem.y.dtype
    den = (den / layout.split(unit_factors(problem)).den).astype(dtype)
    den = batched(stabilise, den, problem.slots.order)
    start = start_at(problem, den, (delay / problem.units.time).astype(dtype))
    return jnp.where(problem.slots.owner >= 0, start[problem.slots.owner], start)


def read_init(init: Any, structure: Structure) -> Any:
    """The model of `init`, checked against the structure."""
    model = init.model if isinstance(init, Fit) else init
    if not isinstance(model, LinearModel):
        raise DataError(f"init must be a linear model or a Fit of one, not {type(model).__name__}.")
    if model.shape != structure.shape:
        raise DataError(f"init has (outputs, inputs) {model.shape}; the data, {structure.shape}.")
    for i in range(structure.shape[0]):
        for j, poles, _ in structure.channels(i):
            if len(model[i, j].den) - 1 != poles:
                raise DataError(
                    f"init[{i}, {j}] has {len(model[i, j].den) - 1} poles, but poles asks for "
                    f"{poles}. Give a model of the same orders."
                )
    return model


def model_tables(model: LinearModel, structure: Structure, n: int) -> tuple[Array, Array]:
    """Denominators (ny, nu, n) and delays (ny, nu), zero for absent channels."""
    channels = [model[index] for index in np.ndindex(model.shape)]
    present = np.array([poles is not None for row in structure.poles for poles in row])
    den = padded_coefficients(channels, n=n)[1][:, :n] * present[:, None]
    delay = jnp.stack([g.delay for g in channels])
    return jax.tree.map(lambda x: x.reshape(model.shape + x.shape[1:]), (den, delay))


def _spread(slowest: Array, fastest: Array, order: Array, n: int) -> Float[Array, "n"]:
    """Real poles spaced evenly between two logarithms of speed."""
    position = (jnp.arange(n, dtype=slowest.dtype) + 0.5) / jnp.maximum(order, 1)
    return from_roots(-jnp.exp(slowest + position * (fastest - slowest)), order)

"""A `Problem` on a GPU, where a descent keeps only sums, and rows are made only on demand."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxid.estimation.descent import Optimum
from jaxid.estimation.residual import Linearisation
from jaxid.estimation.transfer.problem import Problem
from jaxid.estimation.transfer.sensitivities import linearise, simulate
from jaxid.estimation.transfer.sums import OnePass, Plant
from jaxid.numerics.batches import by_kernel_or, deferred
from jaxid.numerics.device import on_cpu
from jaxid.numerics.trees import batched


def one_pass_of(problem: Problem) -> OnePass | None:
    """Returns None on a CPU, which is faster with rows, and for what `OnePass` cannot express."""
    layout, residual, clock = problem.layout, problem.residual, problem.experiments.clock
    is_level = layout.initial == "rest" or (layout.initial == "settled" and not layout.integrators)
    is_plain = layout.stable and is_level and not (layout.balance or layout.sinusoids)
    if on_cpu() or not is_plain or residual.loss != "squared" or clock.times is not None:
        return None
    return OnePass(
        held=problem.held,
        clock=clock,
        y=residual.y,
        observed=residual.by_experiment(residual.observed).astype(jnp.int8),
        feedthrough=layout.feedthrough,
        free_delay=layout.free_delay,
        skips_first_sample=layout.offset and layout.initial == "rest",
    )


def plant_at(problem: Problem, theta: Float[Array, "P"]) -> Plant:
    layout, parts = problem.layout, problem.layout.split(theta)
    delay = parts.delay[:, 0] if layout.free_delay else problem.delay
    plant = Plant(parts.num, parts.den, problem.order, delay)
    if not layout.offset and problem.level is None:
        return plant

    def level(theta: Array, earlier_inputs: Array) -> Array:
        """The offset, and the steady output under the inputs before the record."""
        own = layout.split(theta)
        constants = batched(lambda den, lags: jnp.append(1, den)[lags], own.den, problem.lags)
        return own.offset.sum() + (earlier_inputs * own.num[:, -1] / constants).sum()

    if problem.level is None:
        slopes = (
            jnp.zeros((layout.experiments, layout.plant_size + 1), theta.dtype).at[:, -1].set(1)
        )
        return plant._replace(level=parts.offset.repeat(layout.experiments), level_slopes=slopes)
    levels, slopes = batched(lambda own: jax.value_and_grad(level)(theta, own), problem.level)
    return plant._replace(level=levels, level_slopes=slopes[:, : layout.plant_size + layout.offset])


def simulation_errors(problem: Problem, optimum: Optimum) -> Float[Array, "rows"]:
    residual, theta = problem.residual, optimum.evaluated
    if (one_pass := one_pass_of(problem)) is None:
        return residual.simulation_errors(optimum.at.simulated)
    return by_kernel_or(
        lambda: one_pass.simulation_errors(plant_at(problem, theta)),
        lambda: residual.simulation_errors(simulate(problem, theta)[0]),
    )


def with_errors(problem: Problem, optimum: Optimum) -> Linearisation:
    """Returns `optimum.at` with the errors, and the simulated output where it was observed."""
    at, residual = optimum.at, problem.residual_at(optimum.evaluated)
    if at.simulated is not None:
        return at
    errors = simulation_errors(problem, optimum)
    at = at._replace(simulated=residual.y - errors, errors=errors)
    if residual.noise is None:
        return at
    white = residual.noise.whiten_one(errors, residual.by_experiment(residual.observed))
    return at._replace(errors=white.signal)


def with_jacobian(problem: Problem, at: Linearisation, theta: Float[Array, "P"]) -> Linearisation:
    if at.folded is not None:
        return at

    def rows() -> tuple[Array, Array]:
        whole = linearise(problem, theta)
        return whole.folded, whole.errors

    return at._replace(folded=deferred(rows))

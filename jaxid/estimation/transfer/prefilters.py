"""A fixed state-variable filter on a problem's signals."""

from typing import Any

from jaxtyping import Array, Float

from jaxid.estimation.transfer.problem import Problem
from jaxid.estimation.transfer.sensitivities import by_row
from jaxid.numerics.filters import StateVariableFilter
from jaxid.numerics.sampling import Clock, held_input
from jaxid.numerics.trees import batched


def filtered_inputs(
    problem: Problem, den: Float[Array, "k"], order: Any, width: int, delay: Array | None
) -> Float[Array, "nu width rows"]:
    """s^(width - 1)/den, ..., 1/den on every delayed input, for the methods with a fixed filter."""

    def experiment(clock: Clock, held: Array) -> Array:
        svf = StateVariableFilter.of(den, order, clock)
        return batched(
            lambda u, lag: svf.run(svf.derivative_taps(width), u, clock, lag), held, delay
        )

    return by_row(batched(experiment, problem.experiments.clock, problem.held)).reshape(
        -1, width, len(problem.residual.y)
    )


def filtered_output(
    problem: Problem, den: Float[Array, "k"], order: Any, signal: Float[Array, "rows"]
) -> Float[Array, "k+1 rows"]:
    """s^order/den, ..., 1/den on a signal that is taken to be linear between its samples."""

    def experiment(clock: Clock, signal: Array) -> Array:
        svf = StateVariableFilter.of(den, order, clock)
        return svf.run(svf.taps, held_input(signal[:, None], clock, "foh"), clock)

    return by_row(
        batched(experiment, problem.experiments.clock, problem.residual.by_experiment(signal))[
            :, None
        ]
    )

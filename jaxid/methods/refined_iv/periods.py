"""The `periods` of sinusoidal disturbances: reading them, and finding them in the residuals."""

from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike

from jaxid import _checks as checks
from jaxid._checks import DataError
from jaxid.estimation.descent import Optimum
from jaxid.estimation.fixed_point import frozen
from jaxid.estimation.options import check_samples
from jaxid.estimation.transfer.disturbance import Periods
from jaxid.estimation.transfer.problem import Problem, with_sinusoids
from jaxid.estimation.transfer.request import Request
from jaxid.estimation.transfer.structure import Records
from jaxid.fit.result import Fit
from jaxid.numerics.spectral_lines import Line, strongest_line
from jaxid.numerics.trees import array_module, on_host, replace, row, take

PeriodsArgument = ArrayLike | Literal["estimate"] | None
MOST_FOUND = 4  # sinusoids for each output: a fundamental and three harmonics, say
_MOST_GIVEN = 32


def with_periods(
    request: Request, periods: PeriodsArgument, init: object, records: Records
) -> Request:
    """The request with these `periods`, or by default with those of a fit in `init`."""
    outputs = request.structure.shape[0]
    if periods is None and isinstance(init, Fit) and "periods" in init.details:
        values, tuned = on_host((init.periods, init.periods_estimated))
        own = Periods(values.reshape(outputs, -1), tuned.any())
    elif periods is None:
        return request
    elif isinstance(periods, str):
        if periods != "estimate":
            raise DataError(f'periods must be times or "estimate", not {periods!r}.')
        own = Periods(np.full((outputs, MOST_FOUND), np.inf), np.array(True), sought=True)
    else:
        own = Periods(_read(periods, outputs), np.array(False))
    if not own.values.size:
        return request
    if request.experiments is None:
        if periods is None:
            return request
        raise DataError("periods is for records in time. Leave it out.")
    added = 2 * len(records) * own.values.shape[1]
    counts = [request.structure.count(i, len(records)) + added for i in range(outputs)]
    check_samples(records, counts)  # type: ignore[arg-type]
    return replace(request, periods=own)


def _read(periods: ArrayLike, outputs: int) -> Any:
    values = checks.real_array("periods", periods)
    if values.ndim > 1 or values.size > _MOST_GIVEN:
        raise DataError(f"periods must be one time or a list of at most {_MOST_GIVEN}.")
    if checks.known_to_fail((values > 0) & (values < np.inf)):
        raise DataError(f"periods must be positive times, in the units of the data, not {values}.")
    return array_module(values).tile(values.reshape(-1), (outputs, 1))


def found_with(
    problem: Problem, search: Callable[[Problem], tuple[Optimum, Any]], sought: bool
) -> tuple[Problem, Optimum, Any]:
    """The results of `search`. If periods are `sought`, it is repeated with one more sinusoid for
    as long as the errors hold a spectral line, and the problem with those comes first."""
    if not sought:
        return problem, *search(frozen(problem))

    def once(state: tuple) -> tuple:
        _, count, frequencies, _ = state
        found = search(with_sinusoids(frozen(problem), frequencies, True))
        line = _line_in_errors(frozen(problem), found[0])
        goes_on = line.found & (count < len(frequencies))
        added = goes_on & (jnp.arange(len(frequencies)) == count)
        return goes_on, count + 1, jnp.where(added, line.frequency, frequencies), found

    shapes = jax.eval_shape(search, frozen(problem))
    nothing = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
    first = True, 0, jnp.zeros(problem.layout.sinusoids, problem.dtype), nothing
    _, _, frequencies, (optimum, rest) = lax.while_loop(lambda state: state[0], once, first)
    return with_sinusoids(problem, frequencies, True), optimum, rest


def _line_in_errors(problem: Problem, optimum: Optimum) -> Line:
    """In the longest experiment, and in radians a unit of the problem's time."""
    experiments, residual = problem.experiments, problem.residual
    e: Array = jnp.argmax(experiments.observed.sum((1, 2)))
    errors = residual.by_experiment(residual.simulation_errors(optimum.at.simulated))[e]
    clock = row(experiments.clock, e)
    line = strongest_line(
        errors, experiments.observed[e, :, 0], experiments.u[e], clock.length, clock.ticks()
    )
    return line._replace(frequency=(line.frequency / clock.step).astype(problem.dtype))


def without_spare_periods(fit: Fit) -> Fit:
    """Without the places that no output uses, if those are known."""
    if "periods" not in fit.details or not fit._is_known():
        return fit
    used = np.s_[..., : np.isfinite(np.atleast_2d(fit.periods)).any(0).sum()]
    trimmed = {name: take(fit.details[name], used) for name in ("periods", "amplitudes", "phases")}
    return replace(fit, details=fit.details | trimmed)

"""From an `Objective` to its `Fit`: the descent that suits it, and the optimum's derivative."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxid import _checks as checks
from jaxid.estimation.closed_loop import ClosedLoop, explained_by_reference, with_instruments
from jaxid.estimation.covariance import CovarianceKind, read_covariance
from jaxid.estimation.criterion import Quadratic
from jaxid.estimation.descent import Stopping, descend_with_history
from jaxid.estimation.finish import estimator
from jaxid.estimation.fixed_point import frozen, implicit
from jaxid.estimation.residual import Linearisation
from jaxid.fit.result import Fit
from jaxid.methods.coe import diagnoses, shooting
from jaxid.methods.coe.conclusion import conclude
from jaxid.methods.coe.free_basis import descend_in_free_basis
from jaxid.methods.coe.objective import Mode, Objective
from jaxid.methods.coe.optimisers import descend_in_passes, uses_residuals
from jaxid.methods.coe.simulation import SimulationError
from jaxid.methods.coe.without_rows import InOnePass, takes_one_pass, with_jacobian
from jaxid.models.parameters import numbers_of
from jaxid.numerics.trees import replace

ENDED = "ended"
_LEAST_SQUARES_STEPS, _FIRST_ORDER_STEPS = 200, 5000  # the defaults of `max_steps`


class Search(NamedTuple):
    """The arguments of `coe` that say how to find the optimum and its covariance."""

    max_steps: int
    covariance: CovarianceKind = "auto"
    optimizer: Any = None
    tol: float = 1e-6
    free_basis: bool = False  # as `free_basis.has_free_basis` says
    grey_box: bool = False  # whether to test the errors for process noise
    negligible: Any = 0.0  # as in `Stopping`
    resumable: bool = False  # whether the details hold the numbers at which the descent `ENDED`

    @staticmethod
    def read(
        max_steps: int | None,
        covariance: CovarianceKind,
        optimizer: Any = None,
        tol: float = 1e-6,
        trains: bool = False,
    ) -> "Search":
        if max_steps is None:
            first_order = trains or not uses_residuals(optimizer)
            max_steps = _FIRST_ORDER_STEPS if first_order else _LEAST_SQUARES_STEPS
        max_steps = checks.whole_number("max_steps", max_steps, 1)
        return Search(
            max_steps, read_covariance(covariance), optimizer, float(checks.positive("tol", tol))
        )


@estimator
def minimise(objective: Objective, search: Search) -> Fit:
    known, stopping = frozen(objective), Stopping(search.tol, search.max_steps, search.negligible)
    history = jnp.full(search.max_steps, jnp.nan, known.sizes.dtype)
    in_time = isinstance(objective, SimulationError)
    in_segments, details = in_time and known.nodes is not None, {}

    if in_segments:
        ended, found, level, history = shooting.shoot(known, stopping, history)
    elif search.optimizer is not None or objective.has_jumps():
        found, level, history = descend_in_passes(known, search.optimizer, stopping, history)
    else:
        if search.free_basis:
            objective, found, history = descend_in_free_basis(objective, stopping, history)
        elif takes_one_pass(known):
            criterion = InOnePass(known)
            found, history = descend_with_history(criterion, known.first(), stopping, history)
            found = found._replace(at=criterion.with_errors(found))
        else:
            found, history = descend_with_history(known, known.first(), stopping, history)
        level = frozen(objective).directions(found.theta, found.quadratic, found.moving)

    if in_segments:
        objective = replace(objective, nodes=ended.nodes)
        value = found.at, ended.starts(found.theta)
        theta, (at, details["nodes"]) = implicit(
            shooting.stationarity, objective, found.theta, value, level
        )
    elif in_time and known.experiments.reference is not None:
        theta, at, last = _WithReference.of(objective).root(found.theta, stopping)  # type: ignore[arg-type]
        found = last._replace(steps=found.steps + last.steps)
    else:
        has_rows = found.at.folded is not None
        condition = functools.partial(_stationarity, has_rows=has_rows)
        theta, at = implicit(condition, objective, found.theta, found.at, level)
        if not has_rows:
            at = with_jacobian(
                objective, at, found.evaluated_as(objective.region(theta).pinned(theta))
            )

    details["history"] = objective.in_users_units(history)
    if search.grey_box:
        details[diagnoses.WANDERING] = diagnoses.errors_wander(frozen(at), known.residual)
    if search.resumable:
        details[ENDED] = numbers_of(frozen(objective.result(theta)))
    theta = objective.region(theta).pinned(theta)
    return conclude(objective, theta, at, (found.severity, found.steps), search.covariance, details)


def _stationarity(
    objective: Objective, theta: Array, has_rows: bool
) -> tuple[Array, Linearisation]:
    theta = objective.region(theta).pinned(theta)
    at = objective.linearise(theta, "both")
    return objective.quadratic(theta, at).gradient, at if has_rows else at._replace(folded=None)


class _WithReference(ClosedLoop):
    direct: SimulationError
    noise_free: SimulationError

    @staticmethod
    def of(direct: SimulationError) -> "_WithReference":
        explained = explained_by_reference(direct.experiments)
        return _WithReference(direct, replace(direct, experiments=explained))

    def instrumented(
        self, theta: Float[Array, "p"], differentiable: bool = False
    ) -> tuple[Quadratic, Linearisation]:
        mode: Mode = "both" if differentiable else "forward"
        measured = self.direct.linearise(theta, mode)
        # The Jacobian comes in the units of the noise-free outputs.
        units = (self.noise_free.sizes / self.direct.sizes)[:, None, None]
        instruments = units * self.noise_free.jacobian(theta, mode)[1]
        at = with_instruments(measured, self.direct.linearised(measured.simulated, instruments))
        moments = self.direct.quadratic(theta, at)
        of_prior = moments.gram - at.gram.sum(0)
        return moments._replace(cross=at.cross.sum(0) + of_prior), at  # type: ignore[union-attr]

"""The states of a `pem` fit on a record, and its predictions."""

from collections.abc import Sequence
from typing import Any, overload

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxid import _checks as checks
from jaxid._checks import DataError
from jaxid._runtime.compilation import compiled
from jaxid.data.record import Data, experiments_of
from jaxid.estimation.experiments import Experiments
from jaxid.estimation.filtering import Filter
from jaxid.estimation.initial_state import best_mix, best_state
from jaxid.estimation.options import check_channel_order, check_matches, on_timeline
from jaxid.fit.result import Fit
from jaxid.models.base import Initial, Model, cast, values_of, with_values
from jaxid.models.linear import LinearModel
from jaxid.models.parameters import Role
from jaxid.models.solvers import Solver
from jaxid.models.state_noise import StateNoise
from jaxid.numerics import kalman
from jaxid.numerics.device import placed
from jaxid.numerics.kalman import Filtered, Gaussian
from jaxid.numerics.least_squares import root, semidefinite_factor, solve_normal
from jaxid.numerics.trees import array_module, on_host, replace, row, take


class States(eqx.Module):
    """The states of a model at each sample of a record. Their covariance allows for the noise, and
    for the uncertainty of a grey box's parameters. A black box's states are those of its estimate.

    Attributes:
        mean: (N, n).
        cov: (N, n, n).
    """

    mean: Float[Array, "N n"]
    cov: Float[Array, "N n n"]

    @property
    def std(self) -> Float[Array, "N n"]:
        """The standard deviation of each."""
        return root(jnp.diagonal(self.cov, axis1=-2, axis2=-1).clip(0))


@overload
def estimate_states(
    fit: Fit, data: Data, *, smooth: bool = ..., initial: Initial | None = ...
) -> States: ...
@overload
def estimate_states(
    fit: Fit, data: Sequence[Data], *, smooth: bool = ..., initial: Initial | None = ...
) -> list[States]: ...
@placed
def estimate_states(
    fit: Fit, data: Data | Sequence[Data], *, smooth: bool = True, initial: Initial | None = None
) -> States | list[States]:
    """Run the Kalman filter of a `pem` fit on a record. A list of records gives a list.

    Args:
        fit: A fit from `pem`.
        data: Any record of that plant, on any clock, and with or without missing outputs.
        smooth: Whether each state is judged by the whole record, or only by the samples up to its
            own.
        initial: The state at the first sample, as in `compare`; by default as in the fit. One that
            is estimated draws on the whole record, and its uncertainty is part of `cov`.
    """
    if not isinstance(fit, Fit) or not has_filter(fit):
        raise DataError(
            "estimate_states needs the noise levels of a fit from pem. Use pem(data, init=...)."
        )
    smooth, found = checks.flag("smooth", smooth), []
    records = experiments_of(data, driven=False, with_protocol=True)
    fit._check_experiments(len(records))
    for e, record in enumerate(records):
        check_matches(fit.model, record)
        check_channel_order(fit, record)
        filtered = FilteredRecord.of(fit, e, record, initial or fit.initial, fit._setup.solver)
        states = _states(filtered, smooth)
        if "noise_gain" not in fit.details and fit.cov.size:
            states = _with_unknown_model(
                states, filtered, smooth, tuple(fit._parameters()), fit.cov
            )
        found.append(States(*(take(x, filtered.samples) for x in states)))
    return found[0] if isinstance(data, Data) else found


def has_filter(fit: Fit | None) -> bool:
    return fit is not None and "process_noise" in fit.details


class FilteredRecord(eqx.Module):
    """A fit's filter, about to run on one record."""

    model: Model
    details: dict[str, Array]
    offset: Float[Array, "ny"]
    experiments: Experiments
    samples: Int[Array | np.ndarray, "N"]  # the rows of those, among which there may be doses
    initial: Initial = eqx.field(static=True)
    solver: Solver

    @staticmethod
    def of(
        fit: Fit, experiment: int, record: Data, initial: Initial, solver: Solver
    ) -> "FilteredRecord":
        checks.one_of("initial", initial, checks.INITIALS)
        noise = {name: x for name, x in fit.details.items() if "noise" in name}
        own = cast((fit._model_in(experiment), noise, fit.offset), record.y.dtype)
        if not checks.is_traced((own, record)):  # No reverse-mode derivative can follow.
            solver = fit.model._forward_mode(solver)
        whole, rows = on_timeline(record, fit.model)
        samples = np.arange(len(record)) if whole is record else rows
        return FilteredRecord(*own, Experiments.of([whole]), samples, initial, solver)

    def whiten(self, residuals: Float[Array, "N ny"]) -> Float[Array, "N ny"]:
        """The innovations behind a simulation's residuals, over their standard deviations."""
        white = take(_whitened(self), self.samples)
        xp = array_module(residuals, white)
        return xp.where(xp.isnan(on_host(residuals)), xp.nan, white)

    def filter(self) -> Filter:
        own: Any = row(self.experiments, 0)
        sampling = own.clock, own.start, own.hold
        return Filter.of(self.model, StateNoise.of(self.details), own.u, sampling, self.solver)

    def run(self, x0: Float[Array, "n"]) -> Filtered:
        own = row(self.experiments, 0)
        return self.filter().run(x0, own.y - self.offset, own.observed)

    def white(self, x0: Float[Array, "n"]) -> Float[Array, "rows"]:
        filtered = self.run(x0)
        return (filtered.innovations * lax.rsqrt(filtered.gains.variances)).ravel()

    def first_state(self) -> Float[Array, "n"]:
        own = row(self.experiments, 0)
        if self.initial == "settled":
            return self.model._steady_state(own.start, own.u[0])
        x0 = self.model._default_state().astype(own.y.dtype)
        if self.initial == "rest":
            return x0
        if not isinstance(self.model, LinearModel):
            return best_state(self.white, x0)
        slopes, errors = jax.jacfwd(lambda x: (self.white(x),) * 2, has_aux=True)(x0)
        return x0 + best_mix(-slopes.T, errors, own.observed.ravel())


@compiled
def predictions(record: FilteredRecord, horizon: int) -> Float[Array, "N ny"]:
    """Each output from the samples up to `horizon` before it, on the padded rows."""
    own, x0 = record.filter(), record.first_state()
    rows = own.prepared(own.rows())

    def one_more(_: Any, states: Array) -> Array:
        return jnp.vstack([states[0], jax.vmap(own.advance)(states, rows)[0][:-1]])

    states = lax.fori_loop(1, horizon, one_more, record.run(x0).prior.mean)
    return jax.vmap(own.output)(states, rows)[0] + record.offset


@compiled
def _whitened(record: FilteredRecord) -> Float[Array, "N ny"]:
    return record.white(record.first_state()).reshape(record.experiments.y.shape[1:])


@compiled
def _states(record: FilteredRecord, smooth: bool) -> Gaussian:
    def from_state(x0: Array) -> tuple[tuple[Array, Array], Gaussian]:
        filtered, n = record.run(x0), len(x0)
        observed = record.experiments.observed[0]
        mean, cov = kalman.smoothed(filtered, observed) if smooth else filtered.posterior
        states = Gaussian(mean[:, :n], cov[:, :n, :n])  # without the states of the noise
        white = filtered.innovations * lax.rsqrt(filtered.gains.variances)
        return (states.mean, white.ravel()), states

    x0 = record.first_state()
    if record.initial != "estimate":
        return from_state(x0)[1]
    (moves, slopes), states = jax.jacfwd(from_state, has_aux=True)(x0)
    spread = solve_normal(slopes.T @ slopes, jnp.eye(len(x0), dtype=x0.dtype))
    return states._replace(cov=states.cov + moves @ spread @ moves.mT)


@compiled
def _with_unknown_model(
    states: Gaussian, record: FilteredRecord, smooth: bool, parameters: tuple, cov: Array
) -> Gaussian:
    """Adds the covariance that the parameters give the mean. Without process noise, that is all."""
    names, outputs = tuple(p.name for p in parameters), range(len(record.offset))
    values = jnp.nan_to_num(values_of(record.model, names))
    offsets = np.array(
        [[(p.role, p.output) == (Role.OFFSET, i) for p in parameters] for i in outputs]
    )

    def mean(moved: Array) -> Array:
        model, offset = with_values(record.model, names, moved), offsets @ (moved - values)
        return _states(replace(record, model=model, offset=record.offset + offset), smooth).mean

    def add(total: Array, direction: Array) -> tuple[Array, None]:
        move = jax.jvp(mean, (values,), (direction,))[1]
        return total + move[:, :, None] * move[:, None], None

    # A parameter without a finite error, such as a noise level of zero, moves nothing here.
    directions = semidefinite_factor(jnp.where(jnp.isfinite(cov), cov, 0).astype(values.dtype)).T
    return states._replace(cov=lax.scan(add, states.cov, directions)[0])

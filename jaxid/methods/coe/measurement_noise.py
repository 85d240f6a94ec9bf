"""`sigma`: measurement noise of a known size, of one size for all outputs, or that grows with them.

A sample's variance is Σ levelₖ basisₖ, where a basis is 1 or ŷ². The levels that suit θ best are
found at each θ, so the descent never has to search for them.
"""

from collections.abc import Sequence
from typing import Any, Literal, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxid import _checks as checks
from jaxid._checks import DataError
from jaxid.data.protocol import timeline
from jaxid.data.record import Data
from jaxid.estimation.covariance import CovarianceKind
from jaxid.estimation.finish import Estimate, Verdict
from jaxid.estimation.residual import Linearisation
from jaxid.methods.coe.diagnoses import MISFIT
from jaxid.methods.coe.likelihood import Errors, Likelihood
from jaxid.methods.coe.objective import Mode
from jaxid.methods.coe.simulation import SimulationError
from jaxid.numerics.least_squares import root, solve_normal
from jaxid.numerics.trees import array_module, on_host, put

Kind = Literal["common", "proportional", "combined"]
Sigma = Kind | ArrayLike | Sequence[ArrayLike] | None
_ROUNDS = 200  # of the update of two levels, which raises the likelihood each time
_FAINTEST = 1e-6  # of an output's size: where the model is nearer to zero, its noise falls no more


class MeasurementNoise(Likelihood):
    kind: str = eqx.field(static=True, kw_only=True)
    known: Float[Array, "ny E N"] | None = eqx.field(kw_only=True)  # standard deviations

    def errors(self, theta: Float[Array, "p"], mode: Mode) -> Errors:
        simulated = self.simulate(theta, mode)
        return self._errors(simulated, self._levels(simulated))

    def linearise(self, theta: Float[Array, "p"], mode: Mode = "forward") -> Linearisation:
        simulated, jacobian = self.jacobian(theta, mode)
        levels, shape = (
            self._levels(simulated),
            (*jacobian.shape[:2], *self.experiments.y.shape[:2]),
        )

        def by_output(move: Array) -> tuple[Errors, Errors]:
            return jax.jvp(lambda x: self._errors(x, levels), (simulated,), (move,))

        at, (by_errors, by_variances) = jax.vmap(by_output, 1, (None, 1))(jacobian)
        if self.kind in ("proportional", "combined"):
            # What other levels could do to the variances tells nothing about θ.
            variances = at[1].reshape(len(simulated), 1, -1)
            bases = self._bases(simulated) / variances * self.residual.observed[:, None]
            bases *= (levels > _FAINTEST**2 * levels.sum(1, keepdims=True))[..., None]
            slopes = by_variances.reshape(jacobian.shape) / variances
            slopes = jnp.where(self.residual.observed[:, None], slopes, 0)
            shares = jax.vmap(solve_normal)(bases @ bases.mT, bases @ slopes.mT)
            by_variances = ((slopes - shares.mT @ bases) * variances).reshape(shape)
        return self.of_each_output(at, (by_errors, by_variances))

    def judge(self, estimate: Estimate, covariance: CovarianceKind) -> Verdict:
        verdict, count = super().judge(estimate, covariance), self.residual.count.sum()
        outputs, free = len(self.sizes), estimate.directions.any(0).sum(dtype=count.dtype)
        levels = {"known": 0, "common": 1, "proportional": outputs, "combined": 2 * outputs}
        factor = 1 if self.kind == "known" else count / jnp.maximum(count - free, 1)
        cov = verdict.cov._replace(matrix=factor * verdict.cov.matrix)
        return verdict._replace(cov=cov, free=verdict.free + levels[self.kind])

    def details(self, theta: Float[Array, "p"], at: Linearisation) -> dict[str, Array]:
        details, levels = super().details(theta, at), root(self._levels(at.simulated))
        if self.kind == "known":
            details[MISFIT] = jnp.stack([(at.errors**2).sum(1), self.residual.count])
        if self.kind in ("common", "combined"):
            size = self._common_size if self.kind == "common" else self.sizes
            details["measurement_noise"] = levels[:, 0] * size
        if self.kind in ("proportional", "combined"):
            details["proportional_noise"] = levels[:, -1]
        return details

    def has_jumps(self) -> bool:
        """The search along ridges is for sums of squares."""
        return False

    @property
    def _common_size(self) -> Float[Array, ""]:
        return self.sizes.max()

    def _errors(self, simulated: Float[Array, "ny rows"], levels: Float[Array, "ny k"]) -> Errors:
        variances = (levels[..., None] * self._bases(simulated)).sum(1)
        errors = self.residual.y - simulated
        return self.residual.by_experiment(errors), self.residual.by_experiment(variances)

    def _bases(self, simulated: Float[Array, "ny rows"]) -> Float[Array, "ny k rows"]:
        sizes, ones = self.sizes[:, None], jnp.ones_like(simulated)
        if self.known is not None:
            return (self.known.reshape(simulated.shape) / sizes)[:, None] ** 2
        if self.kind == "common":
            return (ones * self._common_size / sizes)[:, None] ** 2
        output = simulated + self.scaled.units.y_origin[:, None] / sizes
        squares = jnp.where(self.residual.observed, output, 1) ** 2 + _FAINTEST**2
        return jnp.stack([ones, squares] if self.kind == "combined" else [squares], 1)

    def _levels(self, simulated: Float[Array, "ny rows"]) -> Float[Array, "ny k"]:
        observed, bases = self.residual.observed[:, None], self._bases(simulated)
        rounding = (10 * jnp.finfo(bases.dtype).eps) ** 2
        squares = self.residual.simulation_errors(simulated)[:, None] ** 2 + rounding
        if self.kind == "known":
            return jnp.ones_like(bases[..., 0])
        if self.kind == "common":
            return jnp.full_like(bases[..., 0], jnp.mean(squares / bases, where=observed))
        if self.kind == "proportional":
            return jnp.mean(squares / bases, 2, where=observed)

        def improved(levels: Array, _: None) -> tuple[Array, None]:
            variances = (levels[..., None] * bases).sum(1, keepdims=True)
            weights = observed * bases / variances
            return levels * jnp.sqrt((weights * squares / variances).sum(2) / weights.sum(2)), None

        first = jnp.mean(squares, 2, where=observed) / jnp.mean(bases, 2, where=observed) / 2
        return lax.scan(improved, first, length=_ROUNDS)[0]


def with_sigma(
    objective: SimulationError, sigma: Sigma, records: Sequence[Data]
) -> tuple[MeasurementNoise, dict[str, Array]]:
    """The objective, and any known standard deviations as the fit is to hold them."""
    if isinstance(sigma, str):
        checks.one_of("sigma", sigma, get_args(Kind))
        return MeasurementNoise(**vars(objective), kind=sigma, known=None), {}
    given = _read_known(sigma, records)
    xp = array_module(given, records)
    known, first = xp.ones(objective.experiments.y.shape, records[0].y.dtype), 0
    for e, record in enumerate(records):
        own = given if given.ndim == 1 else given[first : (first := first + len(record))]
        rows = timeline(record, objective.start.model._states()).samples
        known = put(known, (e, rows), xp.where(xp.isnan(on_host(record.y)), 1, own))
    if checks.known_to_fail((known > 0) & (known < np.inf)):
        raise DataError("sigma must be positive and finite for every sample that was measured.")
    noise = MeasurementNoise(**vars(objective), kind="known", known=xp.moveaxis(known, 2, 0))
    return noise, {"measurement_noise": jax.device_put(given)}


def _read_known(sigma: Any, records: Sequence[Data]) -> Any:
    """One for each output, or a row of them for each sample of all the experiments in turn."""
    rows, ny = sum(map(len, records)), records[0].y.shape[1]
    if isinstance(sigma, list | tuple) and list(map(np.shape, sigma)) in (
        [record.y.shape for record in records],
        [(len(record),) for record in records],
    ):
        sigma = array_module(sigma).concatenate(on_host(list(sigma)))
    sigma = on_host(checks.real_array("sigma", sigma)).astype(records[0].y.dtype)
    if sigma.shape in ((), (ny,)):
        return sigma + np.zeros(ny, sigma.dtype)
    if sigma.size == rows * ny and len(sigma) == rows:
        return sigma.reshape(rows, ny)
    raise DataError(
        f"sigma has shape {sigma.shape}. Give one number, one for each of the {ny} outputs, or "
        "an array shaped like y; for several experiments, a list of those arrays."
    )

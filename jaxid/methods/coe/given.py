"""`Fit.from_model`: the conclusion of `coe`, at a model that something else found."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from jaxid import _checks as checks
from jaxid._checks import DataError
from jaxid.data.record import Data, experiments_of
from jaxid.estimation.finish import estimator, hand_over
from jaxid.estimation.options import read_setup
from jaxid.estimation.transfer.request import Form
from jaxid.fit.result import Fit
from jaxid.fit.setup import Names
from jaxid.fit.status import Severity, status_of
from jaxid.methods.coe.call import read_objective
from jaxid.methods.coe.conclusion import conclude
from jaxid.methods.coe.simulation import SimulationError
from jaxid.models.base import Model
from jaxid.numerics.trees import choose, replace


def fit_of_model(
    model: Model,
    data: Data | Sequence[Data],
    cov: Any,
    method: str,
    fixed: Names,
    estimate_delay: bool,
    stable: bool,
) -> Fit:
    if not isinstance(model, Model):
        raise DataError(f"model must be a jaxid model, not a {type(model).__name__}.")
    if not isinstance(method, str):
        raise DataError(f"method must be a name, not {method!r}.")
    if isinstance(fixed, Mapping) and any(value is not None for value in fixed.values()):
        raise DataError("from_model does not change the model, so fixed takes names, not values.")
    records = experiments_of(data, driven=False, with_protocol=True)
    setup, constraints = read_setup(None, fixed=fixed, stable=stable)
    objective, setup = read_objective(records, model, setup, constraints, Form(None))
    if checks.flag("estimate_delay", estimate_delay):
        objective = objective.with_free_delays()
    if cov is not None:
        names = [p.name for k, p in enumerate(objective.entries) if objective.owner[k] >= 0]
        cov = checks.as_jax(_read_cov(cov, names), records[0].y.dtype)
    return hand_over(replace(_assessed(objective, cov), method=method), records, setup)


def _read_cov(cov: Any, names: list[str]) -> Any:
    cov = checks.real_array("cov", cov)
    if cov.shape != (len(names),) * 2:
        raise DataError(f"cov has shape {cov.shape}, but the parameters are {names}.")
    if checks.known_to_fail(~(cov.diagonal() < 0)):
        raise DataError("cov has a negative variance on its diagonal.")
    return cov


@estimator
def _assessed(objective: SimulationError, cov: Array | None) -> Fit:
    theta, zero = objective.values()[objective.free], jnp.int32(0)
    at = objective.linearise(theta, "both")
    fit = conclude(objective, theta, at, (zero, zero), "auto", {})
    if cov is None:
        return fit
    # The caller's method may determine what an output-error fit could not.
    settled = (fit.status == "undetermined") & jnp.isfinite(cov).all() & jnp.isfinite(at.cost).all()
    status = choose(settled, status_of(int(Severity.converged)), fit.status)
    return replace(fit, cov=cov, robust=jnp.array(False), status=status)


Fit._of_given_model = staticmethod(fit_of_model)

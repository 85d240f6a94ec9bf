"""The simulation errors of a finished fit, as a function of all its parameters."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from jaxid._runtime.compilation import compiled
from jaxid.data.record import Data
from jaxid.estimation.options import on_timeline
from jaxid.estimation.replay import replay
from jaxid.fit.result import Fit


@compiled
def simulation_errors(fit: Fit, records: tuple[Data, ...], solver: Any) -> list[Array]:
    """Returns each record's outputs less the fit's simulation, from the fit's own initial state.
    They are zero where an output is missing."""
    found, balance = [], fit.details.get("balance")
    for e, given in enumerate(records):
        model: Any = fit._model_in(e)
        record, samples = on_timeline(given, model)
        x0 = fit._first_state(e) if fit.initial == "estimate" else None
        levels = None if balance is None else balance.reshape(model.shape)
        y = replay(model, levels, record.u, record._sampling, fit.initial, x0, solver)
        found.append(jnp.where(jnp.isnan(given.y), 0, given.y - y[samples] - fit.offset))
    return found

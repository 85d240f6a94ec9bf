"""Which parameters the data leave open, in a fit whose status is `undetermined`."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxid._runtime.compilation import compiled
from jaxid.data.record import Data
from jaxid.estimation.fit_errors import simulation_errors
from jaxid.fit.result import Fit
from jaxid.models.parameters import Role
from jaxid.models.state_space import StateSpace

_INVOLVED = 0.01  # A parameter with a smaller part in the moves that change nothing is not named.
_MOST = 50  # parameters. A longer list would help nobody.


def notes_on_undetermined(fit: Fit, records: Sequence[Data]) -> list[str]:
    """For a known fit. A free state basis and a tie are redundant by design, so the sensitivities
    of such a fit would blame the wrong parameters."""
    if fit.status.name != "undetermined" or len(fit.params) > _MOST:
        return []
    is_tied = fit._setup.common_denominator and len(fit.input_names) > 1
    if is_tied or (isinstance(fit.model, StateSpace) and not fit._setup.fixed):
        return []
    jacobian = np.asarray(_sensitivities(fit, tuple(map(fit._as_held, records))), float)
    if not np.isfinite(jacobian).all():
        return []
    names, sizes = np.array(fit.param_names), np.linalg.norm(jacobian, axis=0)
    is_idle = (sizes == 0) & [p.role != Role.NOISE for p in fit._parameters()]
    scaled = jacobian[:, sizes > 0] / sizes[sizes > 0]
    values, moves = np.linalg.eigh(scaled.T @ scaled)
    # It is the limit at which `invert_gram` calls a column dependent, with a little to spare.
    flat = moves[:, values < 10 * np.finfo(fit.params.dtype).eps ** 0.75]
    cancelling = names[sizes > 0][np.linalg.norm(flat, axis=1) > _INVOLVED]
    findings = {
        "Undetermined, for lack of any effect on the outputs": names[is_idle],
        "Undetermined, since a change in one can be undone by the others": cancelling,
    }
    return [f"{words}: {', '.join(own)}." for words, own in findings.items() if len(own)]


@compiled
def _sensitivities(fit: Fit, records: tuple[Data, ...]) -> Float[Array, "rows p"]:
    solver = fit.model._forward_mode(fit._setup.solver)

    def errors(params: Array) -> Array:
        each = jnp.vstack(simulation_errors(fit._with_params(params), records, solver))
        spread = jnp.nanstd(jnp.vstack([record.y for record in records]), 0)
        return (each / jnp.where(spread > 0, spread, 1)).ravel()

    return jax.jacfwd(errors)(fit.params)

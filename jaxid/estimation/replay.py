"""Any model's response to a record: about its balance, and through an all-pass if unstable."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxid.models.base import Initial, Model, Sampling
from jaxid.models.linear import LinearModel
from jaxid.models.solvers import Solver
from jaxid.models.transfer import TransferFunction, padded_coefficients
from jaxid.numerics.all_pass import filtered_errors
from jaxid.numerics.gaps import bridge, neighbours
from jaxid.numerics.polynomials import mirror
from jaxid.numerics.trees import replace


def replay(
    model: Model,
    balance: Float[Array, "ny nu"] | None,
    u: Float[Array, "N nu"],
    sampling: Sampling,
    initial: Initial,
    x0: Float[Array, "n"] | None = None,
    solver: Solver = None,
) -> Float[Array, "N ny"]:
    """Each output sees the inputs less its own row of `balance`."""
    if balance is None:
        return model._replay(u, sampling, initial, x0, solver)
    outputs = jax.vmap(lambda levels: model._replay(u - levels, sampling, initial, x0, solver))
    return jnp.diagonal(outputs(balance), axis1=0, axis2=2)


def denominators(
    model: LinearModel, i: int, common: bool
) -> tuple[Float[Array, "c n"], Float[Array, "c n"]]:
    """Those of output i, and the same mirrored. A `common` one stands once."""
    channels = [model[i, j] for j in range(model.shape[1])]
    dens = padded_coefficients([max(channels, key=lambda g: len(g.den))] if common else channels)[1]
    return dens, jax.vmap(mirror)(dens)


def all_pass_errors(
    model: LinearModel,
    balance: Float[Array, "ny nu"] | None,
    common: bool,
    signals: tuple[Float[Array, "N nu"], Float[Array, "N ny"], Bool[Array, "N ny"]],
    sampling: Sampling,
    initial: Initial,
    x0: Float[Array, "n"] | None,
) -> Float[Array, "N ny"]:
    """(A y - B u)/A* for transfer functions, from u, y less any offset, and where y is observed."""
    (u, y, observed), (ny, nu), clock = signals, model.shape, sampling[0]
    orders = [len(model[index].den) - 1 for index in np.ndindex(ny, nu)]
    states = [None] * len(orders) if x0 is None else jnp.split(x0, np.cumsum(orders)[:-1])
    errors = []
    for i in range(ny):
        (dens, mirrored), responses, target = denominators(model, i, common), [], y[:, i]
        for j in range(nu):
            g: TransferFunction = model[i, j]._normalised()
            own = u[:, j, None] - (0 if balance is None else balance[i, j])
            if initial == "settled":
                target, own = target - g._steady(own, clock)[:, 0], own - own[0]
            stable = replace(g, den=jnp.append(1, mirrored[j * (not common), : len(g.den) - 1]))
            start: Initial = "estimate" if initial == "estimate" else "rest"
            responses.append(stable._replay(own, sampling, start, states[i * nu + j])[:, 0])
        guide = sum(responses)
        target = guide + bridge(target - guide, neighbours(observed[:, i]), clock.times)
        errors.append(
            filtered_errors(
                dens, mirrored, target, jnp.stack([guide] if common else responses), clock
            )
        )
    return jnp.stack(errors, axis=1)

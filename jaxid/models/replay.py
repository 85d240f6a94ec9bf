"""Running a model through a record, from each kind of initial state."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxid._checks import DataError
from jaxid.models.base import Model
from jaxid.models.linear import LinearModel
from jaxid.numerics.least_squares import levenberg_marquardt
from jaxid.numerics.sampling import Clock


def replay(
    model: Any,
    record: Any,
    initial: str = "rest",
    x0: Float[Array, "n"] | None = None,
    solver: Any = None,
) -> Float[Array, "N ny"]:
    """The outputs for the inputs of a `Data`. `x0` counts only where `initial` is "estimate".

    "rest" is the zero state of a linear model and the own `x0` of an `ODE`. Otherwise a delay
    that reaches back before the record sees the first input row.
    """
    u: Array = record.u
    clock: Clock = record._clock
    timing = clock, record._start, record.hold
    if initial == "rest":
        return model._respond(u, *timing, None, solver)
    if not isinstance(model, LinearModel):
        x0 = _steady_state(model, record._start, u[0]) if initial == "settled" else x0
        return model._respond(u, *timing, x0, solver)
    if initial == "settled":
        steady = (jnp.where(u[0] == 0, 0, model._gain()) * u[0]).sum(1)
        return model._respond(u - u[0], *timing, None, solver) + steady
    prompt = model._undelayed()
    if prompt is model:
        return model._respond(u, *timing, x0, solver)
    standing = prompt._respond(jnp.broadcast_to(u[0], u.shape), *timing, x0, solver)
    return model._respond(u - u[0], *timing, None, solver) + standing


def check_matches(model: Any, record: Any) -> None:
    """Refuse a model whose inputs or outputs are not the record's."""
    if not isinstance(model, Model):
        raise DataError(f"Expected a jaxid model or Fit, not {type(model).__name__}.")
    ny, nu = record.y.shape[1], record.u.shape[1]
    if isinstance(model, LinearModel):
        if jax.tree.leaves(model)[0].ndim > 1 + hasattr(model, "A"):
            raise DataError("This is a batch of models. Take one, as in fits[0], or use jax.vmap.")
        shape = model.shape
    else:
        ode: Any = model
        ode._check_inputs(record.u.shape)
        x0 = jnp.asarray(ode.x0, record.u.dtype).reshape(-1)
        outputs = jax.eval_shape(lambda: jnp.asarray(ode.output(record._start, x0, record.u[0])))
        shape = outputs.size, nu
    if shape != (ny, nu):
        raise DataError(
            f"The model has {shape[0]} outputs and {shape[1]} inputs, but the data has {ny} and "
            f"{nu}. Use data.select to match them."
        )


def _steady_state(model: Any, t: Array, u: Array) -> Array:
    """The root of the vector field nearest `model.x0`, or NaN if none is found."""
    guess = jnp.asarray(model.x0, u.dtype).reshape(-1)

    def rate(x: Array) -> Array:
        return jnp.asarray(model.vector_field(t, x, u), u.dtype).reshape(-1)

    # In Newton's coordinates at the guess, the residual has the units of the state.
    jacobian = lax.stop_gradient(jax.jacfwd(rate)(guess))
    slope = jnp.linalg.pinv(jacobian)
    root, found = levenberg_marquardt(lambda x: 10 * slope @ rate(x), guess, 1e-10)
    steady = jnp.abs(slope @ rate(root)) <= jnp.finfo(u.dtype).eps ** 0.5 * jnp.abs(root).max()
    reduced = jnp.abs(rate(root)).sum() <= 1e-3 * jnp.abs(rate(guess)).sum()
    regular = jnp.allclose(slope @ jacobian, jnp.eye(len(guess)), atol=1e-3)
    return jnp.where(found & (reduced | (regular & steady.all())), root, jnp.nan)

"""The Cramér-Rao bound: the least covariance that an unbiased estimate can have."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxid import _checks as checks
from jaxid._checks import DataError
from jaxid._runtime.compilation import compiled
from jaxid.estimation.options import free_parameters, read_setup
from jaxid.estimation.parameters import Parameters, identifiable_directions
from jaxid.fit.result import Fit
from jaxid.fit.setup import Fixed
from jaxid.models.base import Model, values_of, with_values
from jaxid.models.solvers import Solver
from jaxid.numerics.arma import discrete_filter, innovations
from jaxid.numerics.device import placed
from jaxid.numerics.least_squares import column_scale, invert_gram
from jaxid.numerics.sampling import Hold


@placed
def cramer_rao(
    model: Model | Fit,
    u: ArrayLike,
    *,
    dt: ArrayLike | None = None,
    t: ArrayLike | None = None,
    hold: Hold | None = None,
    noise_std: ArrayLike = 1.0,
    colour: tuple[Sequence[float], Sequence[float]] | None = None,
    observed: ArrayLike | None = None,
    estimate_delay: bool | None = None,
    fixed: Fixed | None = None,
    solver: Solver = None,
) -> Float[Array, "p p"]:
    """The covariance bound for an experiment from rest with Gaussian output noise.

    Rows follow `Fit.params` for the plant alone, with a denominator for each channel. The result
    is differentiable in `u`, and infinite on the diagonal for a parameter that is undetermined.

    Args:
        model: Any model, or a `Fit` of one.
        u: The input, with `dt` or `t`, `hold` and `solver` as in `simulate`. The hold is by
            default that of a fit, or else `"zoh"`.
        noise_std: The noise's standard deviation: one number, or one for each output.
        colour: The filter in q⁻¹ that shapes the noise, as in `signals.add_noise`. `noise_std` is
            that of the noise after it. The noise is white by default.
        observed: False where an output sample will be missing, (N,) or (N, ny).
        estimate_delay: Whether the delays of transfer functions are parameters. By default only
            if `model` is a `Fit` that estimated one.
        fixed: Parameters that are known, as in `coe`. By default those that a fit held fixed.
    """
    hold = hold or (model.hold if isinstance(model, Fit) else None) or "zoh"
    solver = read_setup(model, solver=solver)[0].solver
    model, free = free_parameters(model, estimate_delay, fixed)
    names = [p.name for k, p in enumerate(model._parameters()) if k in free]
    sampling: dict[str, Any] = {"dt": dt, "t": t, "hold": hold, "solver": solver}
    shape = jax.eval_shape(lambda: model.simulate(u, **sampling)).shape
    std = checks.real_array("noise_std", noise_std)
    if std.size not in (1, shape[1]) or checks.known_to_fail(std > 0):
        raise DataError(f"noise_std must be one positive number or {shape[1]}, not {noise_std!r}.")
    observed = (
        jnp.ones((shape[0], 1)) if observed is None else checks.signal_table("observed", observed)
    )
    if observed.shape not in (shape, (shape[0], 1)):
        raise DataError(f"observed has shape {observed.shape}, but the output has {shape}.")

    def weighted(values: Array) -> Array:
        return (
            with_values(model, names, values).simulate(u, **sampling) * observed / std.ravel()
        ).ravel()

    jacobian = jax.jacfwd(weighted)(values_of(model, names))
    if colour is not None:
        present = jnp.broadcast_to(observed != 0, shape)
        jacobian = _whitened(jacobian.reshape(*shape, -1), present, *_read_colour(colour))
    return _bound(model, free, jacobian)


def _read_colour(colour: Any) -> list[Any]:
    if not isinstance(colour, list | tuple) or len(colour) != 2:
        raise DataError(f"colour must be (num, den), such as ([1], [1, -0.9]), not {colour!r}.")
    sides = [checks.real_array("colour", side).reshape(-1) for side in colour]
    if any(not len(side) or checks.known_to_fail(side[0] != 0) for side in sides):
        raise DataError("Each side of colour must begin with a coefficient that is not zero.")
    return [side / side[0] for side in sides]


@compiled
def _whitened(
    jacobian: Float[Array, "N ny p"], observed: Array, num: Array, den: Array
) -> Float[Array, "rows p"]:
    """Returns the sensitivities of the innovations, for noise whose variance is one."""
    num, den = num.astype(jacobian.dtype), den.astype(jacobian.dtype)
    impulse = jnp.zeros(len(jacobian), jacobian.dtype).at[0].set(1)
    size = jnp.linalg.norm(discrete_filter(num, den, impulse))

    def one(column: Array, observed: Array) -> Array:
        errors, variances = innovations(den[1:], num[1:], column, observed)
        return size * errors / jnp.sqrt(variances)

    whitened = jax.vmap(jax.vmap(one, (1, None), 1), 1, 1)(jacobian, observed)
    return whitened.reshape(-1, jacobian.shape[2])


@compiled
def _bound(model: Model, free: tuple[int, ...], jacobian: Float[Array, "rows p"]) -> Array:
    gram = jacobian.T @ jacobian
    scale, parameters = column_scale(gram), Parameters.of(model._parameters())
    directions = identifiable_directions(
        model, parameters, np.array(free), jnp.where(scale > 0, scale, 1)
    )
    inverse, independent = invert_gram(directions.T @ gram @ directions)
    independent = (
        independent if len(independent) == len(free) else jnp.full(len(free), independent.all())
    )
    return directions @ inverse @ directions.T + jnp.diag(jnp.where(independent, 0, jnp.inf))

"""Parameters that change with time: estimated recursively over a record."""

from functools import partial

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxid._checks import DataError
from jaxid._runtime.compilation import compiled
from jaxid.data.record import Data, experiments_of
from jaxid.estimation.experiments import Experiments
from jaxid.estimation.fixed_point import unless_failed
from jaxid.estimation.options import require_uniform, without_reference
from jaxid.estimation.transfer.structure import Orders, read_structure
from jaxid.methods.sagara.equation import Equation, Method, Rule, read_forgetting, read_horizon
from jaxid.methods.sagara.horizon import choose_horizon
from jaxid.methods.sagara.recursion import initial_state, rows_of, run
from jaxid.methods.sagara.regression import scaled
from jaxid.numerics.trees import take


class Track(eqx.Module):
    """The estimates after each sample.

    Attributes:
        params: (N, p), in the order of `Fit.params`; zero until the filters have filled.
        t: The sample times.
        horizon: The length of each integration, in samples.
        param_names: The names of the columns of `params`.
    """

    params: Float[Array, "N p"]
    t: Float[Array, "N"]
    horizon: Int[Array, ""]
    param_names: tuple[str, ...] = eqx.field(static=True)


def track(
    data: Data,
    poles: Orders,
    zeros: Orders = 0,
    *,
    method: Method = "iv",
    forgetting: ArrayLike = 1.0,
    horizon: int | None = None,
    rule: Rule = "spline",
    offset: bool = False,
    common_denominator: bool = False,
) -> Track:
    """Estimate recursively what `sagara` estimates at once, for one output of one record.

    Args:
        data: A uniformly sampled record. Rows where the output is NaN are skipped.
        poles: The number of poles.
        zeros: The number of zeros: one number, or one for each input.
        method: `"ls"`, `"iv"`, `"la"` or `"ivabs"`, as in `sagara`.
        forgetting: The memory lasts 1 / (1 - forgetting) samples; 1 forgets nothing.
        horizon: The length of each integration in samples; chosen from the record by default.
        rule: How samples are integrated: `"spline"` or `"trapezoidal"`.
        offset: Whether to track a constant on the output too.
        common_denominator: Must be True for several inputs, since they share one.
    """
    records = without_reference("track", experiments_of(data))
    if len(records) > 1 or len(records[0].output_names) > 1:
        raise DataError(
            "track follows one output of one record. Call it for each, as in "
            "track(data.select(outputs=0), ...)."
        )
    require_uniform(records, "Sagara filters need a fixed step")
    structure, _ = read_structure(
        records, poles, zeros, offset=offset, common_denominator=common_denominator
    )
    equation = Equation.read(structure, 0, method, rule, [records[0].hold])
    horizon = read_horizon(horizon, equation, [len(records[0])])
    params, chosen = _track(Experiments.of(records), equation, horizon, read_forgetting(forgetting))
    return Track(
        take(params, slice(len(records[0]))), records[0].t, chosen, structure.parameters().names
    )


@partial(unless_failed, usable=lambda found: jnp.isfinite(found[0]).all())
@compiled
def _track(
    experiments: Experiments, equation: Equation, horizon: Array | None, forgetting: Array
) -> tuple[Array, Array]:
    if horizon is None:
        horizon = choose_horizon(equation, scaled(experiments, equation.offset), forgetting)
    u, y = experiments.u[0][:, list(equation.inputs)], experiments.y[0, :, 0]
    y = jnp.where(experiments.observed[0, :, 0], y, jnp.nan)
    rows, state = (
        rows_of(equation, u, y, experiments.hold, horizon),
        initial_state(equation, y.dtype),
    )
    thetas = run(equation, horizon, forgetting, state, rows, experiments.lengths[0])[1]
    return params_of(equation, thetas, horizon, experiments.clock.step[0]), horizon


@compiled
def params_of(equation: Equation, theta: Array, horizon: Array, dt: Array) -> Array:
    kept = np.append(equation.positions(), np.full(int(equation.offset), -1))
    return equation.physical(theta, horizon.astype(dt.dtype) * dt)[..., kept]

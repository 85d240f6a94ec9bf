"""`track`: parameters that change with time, estimated recursively over a record."""

from functools import partial
from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxid import _checks as checks
from jaxid._checks import DataError
from jaxid._runtime.compilation import compiled
from jaxid.data.record import Data, experiments_of
from jaxid.estimation.experiments import Experiments
from jaxid.estimation.fixed_point import unless_failed
from jaxid.estimation.options import in_open_loop, require_uniform
from jaxid.estimation.transfer.structure import Delays, Orders, read_max_delay, read_structure
from jaxid.methods.sagara.equation import Equation, Method, Rule, read_forgetting, read_horizon
from jaxid.methods.sagara.tracking import track_record
from jaxid.methods.tracking import recursion
from jaxid.methods.tracking.call import check_suits, pace_of, read_plant, read_tuning
from jaxid.methods.tracking.opening import choose_opening
from jaxid.methods.tracking.pace import GROUPS, evidence_of, first_tuning, likeliest_tuning
from jaxid.methods.tracking.plant import Plant
from jaxid.methods.tracking.recursion import Tuning
from jaxid.numerics.device import placed
from jaxid.numerics.recurrence import BLOCK
from jaxid.numerics.trees import take


class Track(eqx.Module):
    """The estimates at each sample.

    Attributes:
        params: (N, p), in the order of `Fit.params`. Those of a Sagara filter are zero until it has
            filled.
        stderr: Their standard errors, shaped alike. The Sagara filters have none, and give NaN.
        t: The sample times.
        horizon: For a Sagara filter, the length of each integration in samples; otherwise None.
        param_names: The names of the columns of `params`.
        pace: For `"srivc"`, as the argument of that name; otherwise None.
    """

    params: Float[Array, "N p"]
    t: Float[Array, "N"]
    horizon: Int[Array, ""] | None
    param_names: tuple[str, ...] = eqx.field(static=True)
    _stderr: Float[Array, "N p"] | None = None
    pace: Float[Array, "p"] | None = None

    @property
    def stderr(self) -> Float[Array, "N p"]:
        if self._stderr is None:
            return checks.as_jax(np.full(self.params.shape, np.nan), self.params.dtype)
        return self._stderr


@placed
def track(
    data: Data,
    poles: Orders,
    zeros: Orders = 0,
    *,
    method: Method | Literal["srivc"] = "iv",
    forgetting: ArrayLike | Literal["auto"] = 1.0,
    pace: ArrayLike | None = None,
    smooth: bool = False,
    delay: Delays = 0.0,
    max_delay: ArrayLike | None = None,
    horizon: int | None = None,
    rule: Rule = "spline",
    offset: bool = False,
    common_denominator: bool = False,
) -> Track:
    """Follow the parameters of a plant that changes, for one output of one record.

    Args:
        data: A uniformly sampled record. Rows where the output is NaN are skipped.
        poles: As in `srivc`, and so are `zeros`.
        method: `"srivc"` is the most accurate, and has standard errors. `"ls"`, `"iv"`, `"la"` and
            `"ivabs"` are the recursive forms of `sagara`, which are faster.
        forgetting: The memory lasts 1 / (1 - forgetting) samples; 1 forgets nothing. With
            `"srivc"`, `"auto"` finds each parameter's `pace` by its likelihood.
        pace: With `"srivc"`, each parameter follows a random walk with this standard deviation for
            the root of a unit of time. Zero holds it constant.
        smooth: With `"srivc"`, whether each estimate uses the later samples too.
        delay: With `"srivc"`, a time, or `"estimate"` to track it; or one for each input.
        max_delay: The longest delay that is tracked; by default 4,096 samples.
        horizon: For a Sagara filter, the length of each integration in samples. It is chosen from
            the record by default.
        rule: How a Sagara filter integrates: `"spline"` or `"trapezoidal"`.
        offset: Whether to track a constant on the output too.
        common_denominator: Whether the inputs share one, as they must for a Sagara filter.
    """
    records = in_open_loop("track", experiments_of(data))
    if len(records) > 1 or len(records[0].output_names) > 1:
        raise DataError(
            "track follows one output of one record. Call it for each, as in "
            "track(data.select(outputs=0), ...)."
        )
    structure, known = read_structure(records, poles, zeros, delay, common_denominator, offset)
    check_suits(
        method,
        forgetting=isinstance(forgetting, str),
        pace=pace is not None,
        smooth=checks.flag("smooth", smooth),
        delay=known is not None,
        max_delay=max_delay is not None,
        horizon=horizon is not None,
        rule=rule != "spline",
    )
    require_uniform(records, "the recursions need a fixed step")
    (record,), names, rows = records, structure.parameters().names, slice(len(records[0]))
    if method != "srivc":
        equation = Equation.read(structure, 0, method, rule, [record.hold])
        horizon = read_horizon(horizon, equation, [len(record)])
        settings = equation, horizon, read_forgetting(forgetting)
        params, chosen = track_record(Experiments.of(records), *settings)
        return Track(take(params, rows), record.t, chosen, names)

    dt = record._clock.step
    plant = read_plant(structure, record.hold, known, read_max_delay(max_delay, records), dt)
    tuning = read_tuning(plant, forgetting, pace, dt)
    params, stderr, paces = _track(Experiments.of(records), plant, tuning, smooth)
    if not checks.is_traced(params) and not np.isfinite(params).all():
        raise DataError(
            "No stretch of the record determines these orders, so the recursion cannot start. Use "
            "a richer input or lower orders; srivc on the record says more."
        )
    return Track(take(params, rows), record.t, None, names, take(stderr, rows), paces)


@partial(unless_failed, usable=lambda found: jnp.isfinite(found[0]).all())
@compiled
def _track(
    experiments: Experiments, plant: Plant, tuning: Tuning | None, smooth: bool
) -> tuple[Float[Array, "N P"], Float[Array, "N P"], Float[Array, "P"]]:
    u, dt, length = experiments.u[0], experiments.clock.step[0], experiments.lengths[0]
    y = jnp.where(experiments.observed[0, :, 0], experiments.y[0, :, 0], jnp.nan)
    begin, opening = choose_opening(plant, u, y, length)
    rows = begin + jnp.arange(len(u) + 1)
    u, y = u[jnp.minimum(rows, len(u) - 1)], y.at[rows[:-1]].get(mode="fill")
    run = partial(
        recursion.run, plant, opening, state=recursion.first_state(plant, opening), u=u, y=y
    )

    understated: Array | float = 1.0
    if tuning is None:
        group = -(-len(y) // (BLOCK * GROUPS))
        evidence = evidence_of(opening, run(first_tuning(opening))[1], group)
        tuning, understated = likeliest_tuning(opening, evidence, BLOCK * group)
    blocks = run(tuning, keep=smooth)[1]
    found = jax.tree.map(recursion.in_sequence, blocks.each)
    found = recursion.smoothed(blocks) if smooth else found

    # The rows before the opening get its first estimate.
    rows, is_sound = jnp.maximum(jnp.arange(len(y)) - begin, 0), opening.is_usable
    is_sound &= jnp.isfinite(experiments.u.sum())
    params, stderr = (
        jnp.where(is_sound, x[rows], jnp.nan)
        for x in recursion.with_errors(plant, opening, found, dt)
    )
    return params, stderr * understated**0.5, pace_of(plant, tuning, dt)

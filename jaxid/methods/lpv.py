"""`lpv`: transfer functions whose coefficients follow a measured signal."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxid import _checks as checks
from jaxid._checks import DataError
from jaxid._runtime.compilation import compiled
from jaxid.data.record import Data, channel_positions, experiments_of
from jaxid.estimation.covariance import CovarianceKind
from jaxid.estimation.experiments import Experiments
from jaxid.estimation.finish import hand_over
from jaxid.estimation.fixed_point import frozen
from jaxid.estimation.options import in_open_loop, read_setup
from jaxid.estimation.transfer.request import Form
from jaxid.estimation.transfer.structure import Orders, Structure, read_structure
from jaxid.fit.result import Fit, quietly
from jaxid.fit.setup import Fixed, LossName
from jaxid.methods.coe.call import read_objective
from jaxid.methods.coe.search import Search, minimise
from jaxid.methods.refined_iv.srivc import srivc
from jaxid.models.base import Initial
from jaxid.models.lpv import LPV
from jaxid.numerics.device import placed
from jaxid.numerics.trees import replace

_HIGHEST_DEGREE = 8  # beyond which the powers of a signal can hardly be told apart


@placed
def lpv(
    data: Data | Sequence[Data],
    poles: Orders,
    zeros: Orders = 0,
    *,
    schedule: str | int,
    degree: int = 1,
    offset: bool = False,
    initial: Initial = "rest",
    fixed: Fixed | None = None,
    loss: LossName = "squared",
    covariance: CovarianceKind = "auto",
    max_steps: int = 200,
) -> Fit:
    """Fit a linear parameter-varying model, by minimising its simulation error from the best
    constant one.

    Args:
        data: One experiment, or a list of them. The schedule may move within each, or stand at
            another value in each.
        poles: As in `srivc`, for the inputs other than the schedule; and so are `zeros`. The
            arguments that are not listed here are those of `srivc` too.
        schedule: The name or the number of the input that the coefficients follow.
        degree: Of their polynomials in it.
        fixed: `{name: value}`. With `{"a0[1]": 0}`, a0 has no linear term.

    Returns:
        A `Fit` of an `LPV`. `fit.model.at(p)` is its transfer function while the schedule is p.
    """
    records = in_open_loop("lpv", experiments_of(data))
    degree, names = (
        checks.whole_number("degree", degree, 1, _HIGHEST_DEGREE),
        records[0].input_names,
    )
    if not isinstance(schedule, str | int | np.integer) or len(names) < 2:
        raise DataError(f"schedule must be one of the inputs {list(names)}, beside another.")
    place = int(channel_positions("input", schedule, names)[0]) % len(names)
    if not checks.is_traced(records):
        levels = len(np.unique(np.concatenate([np.asarray(r.u)[:, place] for r in records])))
        if levels <= degree:
            raise DataError(
                f"A degree of {degree} needs {degree + 1} values of {names[place]!r}, and it takes "
                f"{levels}. Lower degree, or move it further."
            )
    driven = [frozen(r).select([j for j in range(len(names)) if j != place]) for r in records]
    structure, _ = read_structure(driven, poles, zeros, offset=offset, initial=initial)
    with quietly():
        constant = srivc(driven, poles, zeros, offset=offset, initial=initial, loss=loss)

    model = _constant(constant.model, structure, frozen(Experiments.of(records)), place, degree)
    setup, constraints = read_setup(None, loss=loss, fixed=fixed)
    form = Form(None, offset=offset, initial=initial)
    objective, setup = read_objective(records, model, setup, constraints, form)
    if offset:
        objective = replace(objective, start=objective.start._replace(offset=constant.offset))
    fit = minimise(objective, Search.read(max_steps, covariance))
    return hand_over(replace(fit, method="lpv"), records, setup)


@compiled
def _constant(
    linear: Any, structure: Structure, experiments: Experiments, place: int, degree: int
) -> LPV:
    """The linear model, as an LPV model that the schedule does not change."""
    (ny, nu), p = experiments.shape, experiments.u[..., place]
    tables: Any = [[[None] * nu for _ in range(ny)] for _ in range(2)]
    for i in range(ny):
        for j, _, _ in structure.channels(i):
            for table, own in zip(tables, (linear[i, j].num, linear[i, j].den[1:]), strict=True):
                table[i][j + (j >= place)] = jnp.pad(own[:, None], ((0, 0), (0, degree)))
    num, den = (tuple(map(tuple, table)) for table in tables)
    low, high = p.min(), p.max()
    return LPV(num, den, jnp.where((low > 0) | (high < 0), (low + high) / 2, 0), low, high, place)

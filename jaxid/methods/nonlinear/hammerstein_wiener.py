"""Hammerstein, Wiener and Hammerstein-Wiener models."""

from collections.abc import Sequence
from functools import partial
from typing import Any, Literal

import jax.numpy as jnp

from jaxid import _checks as checks
from jaxid._runtime.compilation import compiled
from jaxid.data.record import Data, experiments_of
from jaxid.estimation.covariance import CovarianceKind
from jaxid.estimation.experiments import Experiments
from jaxid.estimation.finish import hand_over
from jaxid.estimation.fixed_point import unless_failed
from jaxid.estimation.options import in_open_loop, read_setup
from jaxid.estimation.transfer.request import Form
from jaxid.estimation.transfer.structure import Delays, Orders
from jaxid.fit.result import Fit, quietly
from jaxid.fit.setup import LossName
from jaxid.methods.coe.call import read_objective
from jaxid.methods.coe.search import Search
from jaxid.methods.nonlinear.curves import Smoothness, fitted_twice, is_finite, read_knots
from jaxid.methods.refined_iv.srivc import srivc
from jaxid.models.blocks import Curve, HammersteinWiener
from jaxid.models.parameters import Role
from jaxid.numerics.device import placed
from jaxid.numerics.trees import replace


@placed
def hammerstein_wiener(
    data: Data | Sequence[Data],
    poles: Orders,
    zeros: Orders = 0,
    *,
    sides: Literal["both", "input", "output"] = "both",
    knots: int | None = None,
    delay: Delays = 0.0,
    loss: LossName = "squared",
    covariance: CovarianceKind = "auto",
    max_steps: int = 200,
) -> Fit:
    """Fit transfer functions between static curves: y = g(linear(f(u))).

    It starts from the best linear model, and estimates the initial state. A gain or a level can
    move from one block to the next, so only the curves' shapes are the plant's.

    Args:
        data: One experiment, or a list of them. An input needs many levels to show its curve.
        poles: As in `srivc`, and so are `zeros`, `delay`, `loss` and `covariance`.
        sides: `"input"` is a Hammerstein model, and `"output"` a Wiener model.
        knots: Of each curve; by default the cube root of the number of samples, from 6 to 40.
        max_steps: The most Levenberg-Marquardt steps.

    Returns:
        A `Fit` of a `HammersteinWiener`.
    """
    records = in_open_loop("hammerstein_wiener", experiments_of(data))
    checks.one_of("sides", sides, ("both", "input", "output"))
    knots, search = read_knots(knots, records), Search.read(max_steps, covariance)
    setup, constraints = read_setup(None, loss=loss)
    with quietly():
        linear = srivc(
            records, poles, zeros, delay=delay, offset=True, initial="estimate", loss=loss
        )
    model, prior = _straight(linear, Experiments.of(records), sides, knots)
    objective, setup = read_objective(
        records,
        replace(linear, model=model),
        setup,
        constraints,
        Form(None, offset=sides == "input"),  # An output curve has a level of its own.
        prior,
    )
    own = objective.parameters  # of the linear block, what srivc estimated is free
    estimated = [p.name in linear.param_names for p in linear.model._parameters()]
    first = sum(len(curve._parameters()) for curve in model.input_curves)
    free = own.estimated.copy()
    free[first : first + len(estimated)] = estimated
    own = own.fix(~free).release(free).bound(own.having(Role.DELAY), 0.0, None)
    objective = replace(objective, owner=tuple(own.owner.tolist()), lower=own.lower)
    fit = fitted_twice(objective, search)
    return hand_over(replace(fit, method="hammerstein_wiener"), records, setup)


@partial(unless_failed, usable=lambda found: is_finite(found[0]))
@compiled
def _straight(linear: Fit, experiments: Experiments, sides: str, knots: int) -> tuple[Any, Any]:
    """The linear model, between curves that change nothing."""
    y = jnp.where(experiments.observed, experiments.y, experiments.mean_output(experiments.y))
    before = [Curve._identity(u, knots) for u in experiments.u.T]
    after = [Curve._identity(x - level, knots) for x, level in zip(y.T, linear.offset, strict=True)]
    after = [
        replace(g, values=g.values + level) for g, level in zip(after, linear.offset, strict=True)
    ]
    model = HammersteinWiener(
        tuple(before * (sides != "output")), linear.model, tuple(after * (sides != "input"))
    )
    return model, Smoothness.of(model)

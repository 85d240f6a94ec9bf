"""The optimum of H, with its derivatives. The knots and the zeros of θ stay as they were found."""

from functools import partial
from typing import NamedTuple

import jax
from jaxtyping import Array, Float

from jaxid.estimation.fixed_point import frozen, implicit
from jaxid.methods.pda.coefficients import Limits, input_metric
from jaxid.methods.pda.search import Iterate, paper_penalty
from jaxid.methods.pda.smoothing import Curves, eliminated, equation_columns, first_splines


class Optimum(NamedTuple):
    theta: Float[Array, "p"]
    spline: Float[Array, "E K"]
    sensitivity: Float[Array, "E K p"]  # of the spline to θ
    curvature: Float[Array, "p p"]  # of H, with the spline eliminated
    penalty: Float[Array, ""]
    limits: Limits


def optimum(curves: tuple, penalty: Array | str | None, found: Iterate, limits: Limits) -> Optimum:
    """`curves` are the arguments of `Curves.of`, and `penalty` is the caller's."""
    slopes = found.at.system[:, :-1]
    known = Optimum(found.theta, *found.at[:2], slopes.T @ slopes, found.penalty, limits)
    arguments = curves, penalty, frozen(known)
    return implicit(_stationarity, arguments, found.theta, known, limits.free(found.theta))[1]


def _stationarity(arguments: tuple, free: Float[Array, "p"]) -> tuple[Array, Optimum]:
    records, penalty, known = arguments
    curves = partial(Curves.of, differentiable=True)(*records)
    first, smooth_input = first_splines(curves)
    if isinstance(penalty, str):
        penalty = paper_penalty(curves, first)
    penalty = known.penalty if penalty is None else penalty.astype(free.dtype)
    by_input = equation_columns(curves, first, smooth_input)[:, curves.poles + 1 :]
    limits = known.limits._replace(metric=input_metric(by_input, curves.samples))

    theta = limits.normalised(free)
    spline = eliminated(curves, theta, penalty, known.spline)[0][..., -1]
    solved, remainder = eliminated(curves, theta, penalty, spline)
    slopes, columns = remainder[:, :-1], equation_columns(curves, spline)
    # The spline is the best for each θ, so only θ's own part in H has a slope.
    pull = jax.grad(lambda free: ((columns @ limits.normalised(free)) ** 2).sum())(free)
    return pull, Optimum(theta, spline, -solved[..., :-1], slopes.T @ slopes, penalty, limits)

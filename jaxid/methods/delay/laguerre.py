"""The Laguerre model, which predicts from the input alone (Ahmed et al., 2006, eq. 23 to 31).

y = Σ αⱼ (s - p)ʲ / (s + p)ʲ⁺¹ u is linear in α, and needs y only where it was measured.
"""

from collections.abc import Callable, Sequence
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from jaxid import _checks as checks
from jaxid.data.record import Data, experiments_of
from jaxid.estimation.covariance import CovarianceKind
from jaxid.estimation.finish import Estimate, hand_over
from jaxid.estimation.fixed_point import frozen
from jaxid.estimation.options import in_open_loop
from jaxid.estimation.transfer.layout import Layout
from jaxid.estimation.transfer.prefilters import filtered_inputs
from jaxid.estimation.transfer.problem import Problem
from jaxid.estimation.transfer.programs import Method, fit_of
from jaxid.estimation.transfer.request import Form, Request
from jaxid.fit.result import Fit
from jaxid.fit.setup import Setup
from jaxid.models.parameters import Role
from jaxid.numerics.device import placed
from jaxid.numerics.least_squares import solve_normal
from jaxid.numerics.polynomials import from_roots
from jaxid.numerics.recurrence import fold, unfold

# The pole is sought on grids, each of which spans two steps of the one before. On the coarse ones
# the cost may have several minima. On the fine ones it has one, which bisection finds.
_GRID, _COARSE, _FINE = 16, 2, 2


@placed
def laguerre(
    data: Data | Sequence[Data],
    order: int,
    *,
    pole: ArrayLike | None = None,
    covariance: CovarianceKind = "auto",
) -> Fit:
    """Fit `order` Laguerre functions of each input by least squares, from rest.

    The model is a transfer function with the denominator (s + pole)^order. Its standard errors
    are those of the numerator, given the pole.

    Args:
        data: One experiment, or a list of them.
        order: The number of functions, which is the model's number of poles.
        pole: p > 0, in radians per unit of time. By default each output takes the p that fits
            best. `fit.pole` holds them.
        covariance: As in `srivc`.
    """
    order = checks.whole_number("order", order, 1, checks.MAX_POLES)
    pole = None if pole is None else checks.positive("pole", pole)
    records = in_open_loop("laguerre", experiments_of(data))
    form, setup = Form(order, order - 1), Setup(common_denominator=True)
    request = Request.read(records, form, setup, covariance=covariance)
    return hand_over(fit_of(request, _Laguerre(order, pole)), records)


class _Laguerre(Method):
    """θ has the weights α in the numerators' slots, and the pole in the denominators'."""

    name: ClassVar[str] = "laguerre"

    order: int
    pole: Float[Array, ""] | None

    def estimate(self, problem: Problem, output: Int[Array, ""]) -> tuple[Estimate, dict]:
        layout, n, time = problem.layout, self.order, problem.experiments.units.time
        p = best_pole(problem, n) if self.pole is None else (self.pole * time).astype(problem.dtype)
        weights, functions = _regression(problem, p, n)
        theta = jnp.hstack([weights.reshape(-1, n), jnp.full((layout.inputs, n), p)]).ravel()
        at = problem.residual.linearise(weights @ functions, functions)
        free = problem.fixing(Role.DENOMINATOR).directions()[layout.index.num.ravel()]
        at = at._replace(gram=free.T @ at.gram @ free, instruments=free.T @ at.jacobian)
        return Estimate(theta, at, free.T @ free, jnp.int32(0), jnp.int32(1)), {"pole": p / time}

    def to_slots(self, layout: Layout, theta: Float[Array, "P"]) -> Float[Array, "P"]:
        parts, n = layout.split(theta), self.order
        p = parts.den[0, 0]
        den = jnp.broadcast_to(from_roots(jnp.full(n, -p), n), parts.den.shape)
        return parts._replace(num=parts.num @ _numerators(p, n), den=den).flat()

    def needed(self, usual: Int[ArrayLike, "ny nu"]) -> Int[ArrayLike, "ny nu"]:
        return np.full(np.shape(usual), self.order)

    def hidden(self, request: Request, details: dict) -> ArrayLike:
        return self.order * request.structure.shape[0]


def laguerre_prediction(problem: Problem, p: Float[Array, ""], n: int) -> Float[Array, "rows"]:
    """The model's output on all rows, the missing ones too."""
    weights, functions = _regression(problem, p, n)
    return unfold(weights @ fold(functions))


def _regression(problem: Problem, p: Array, n: int) -> tuple[Array, Float[Array, "nu*n rows"]]:
    """The least-squares weights, and the functions."""
    residual = problem.residual
    filtered = filtered_inputs(problem, from_roots(jnp.full(n, -p), n), jnp.asarray(n), n, None)
    functions = (_numerators(p, n) @ fold(filtered)).reshape(-1, len(residual.y))
    observed = residual.folded_observed * functions
    return solve_normal(observed @ observed.T, observed @ fold(residual.y)), unfold(functions)


def best_pole(problem: Problem, n: int) -> Float[Array, ""]:
    """The best of a grid from the record's length to the step, on ever finer grids."""

    known = frozen(problem)

    def cost(log_p: Array) -> Array:
        errors = known.residual.simulation_errors(laguerre_prediction(known, jnp.exp(log_p), n))
        return (errors**2).sum()

    def by_every_point(grid: Array) -> Array:
        return grid[jnp.nanargmin(lax.map(cost, grid))]

    def by_bisection(grid: Array) -> Array:
        def halve(k: Array, first: Array) -> Array:
            middle = first + (_GRID >> (k + 1))
            left, right = lax.map(cost, grid[middle + np.array([-1, 0])])
            return jnp.where(right < left, middle, first)

        return grid[lax.fori_loop(0, _GRID.bit_length() - 1, halve, 0)]

    def zoomed(span: Array, count: int, best_of: Callable[[Array], Array]) -> Array:
        def zoom(_: int, span: Array) -> Array:
            grid = jnp.linspace(span[0], span[1], _GRID)
            return best_of(grid) + jnp.array([-1, 1], span.dtype) * (grid[1] - grid[0])

        return lax.fori_loop(0, count, zoom, span)

    span = jnp.log(jnp.array([1 / problem.experiments.lengths.max(), 2], problem.dtype))
    best = zoomed(zoomed(span, _COARSE, by_every_point), _FINE, by_bisection).mean()
    # A derivative keeps this grid point, which counts in steps.
    return jnp.exp(best) / problem.experiments.clock.step[0]


def _numerators(p: Float[Array, ""], n: int) -> Float[Array, "n n"]:
    """Row j is (s - p)ʲ (s + p)ⁿ⁻¹⁻ʲ."""
    unit = np.array([np.poly([1] * j + [-1] * (n - 1 - j)) * np.ones(n) for j in range(n)])
    return unit.astype(p.dtype) * p ** jnp.arange(n, dtype=p.dtype)

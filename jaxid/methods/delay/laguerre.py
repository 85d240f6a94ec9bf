"""The Laguerre model, which predicts from the input alone (Ahmed et al., 2006, eq. 23 to 31).

y = Σ αⱼ (s - p)ʲ / (s + p)ʲ⁺¹ u is linear in α, and needs y only where it was measured.
"""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxid import _checks as checks
from jaxid._runtime.compilation import compiled
from jaxid.data.record import Data
from jaxid.estimation.covariance import spread
from jaxid.estimation.finish import Estimate, assemble, in_user_units, output_misfit
from jaxid.estimation.transfer.problem import Problem
from jaxid.estimation.transfer.request import Request
from jaxid.estimation.transfer.sensitivities import filtered_inputs
from jaxid.fit.result import Fit, warn_if_failed
from jaxid.fit.status import worst
from jaxid.numerics.least_squares import invert_gram, solve_normal
from jaxid.numerics.polynomials import from_roots
from jaxid.numerics.trees import replace

_GRID, _ZOOMS = 16, 4


def laguerre(data: Data | Sequence[Data], order: int, *, pole: ArrayLike | None = None) -> Fit:
    """Fit `order` Laguerre functions of each input by least squares, from rest.

    The model is a transfer function with the denominator (s + pole)^order. Its standard errors
    are those of the numerator, given the pole.

    Args:
        data: One experiment, or a list of them.
        order: The number of functions, which is the model's number of poles.
        pole: p > 0, in radians per unit of time. By default each output takes the p that fits
            best. `fit.pole` holds them.
    """
    order = checks.whole_number("order", order, 1, checks.MAX_POLES)
    pole = None if pole is None else checks.positive("pole", pole)
    request = Request.read(data, order, order - 1, common_denominator=True)
    return warn_if_failed(_laguerre(request, pole))


@compiled
def _laguerre(request: Request, pole: Array | None) -> Fit:
    def estimate(problem: Problem, _: Array | None) -> tuple[Estimate, Array]:
        layout, n, dtype = problem.layout, problem.layout.n, problem.y.dtype
        p = best_pole(problem, n) if pole is None else (pole * problem.units.time).astype(dtype)
        functions = laguerre_functions(problem, p, n)
        columns = problem.observed * functions
        inverse, independent = invert_gram(columns @ columns.T)
        weights = inverse @ (columns @ problem.y)
        residuals = problem.y - weights @ columns

        to_slots = jnp.kron(
            jnp.eye(layout.inputs, dtype=dtype), jnp.pad(_numerators(p, n).T, ((0, n), (0, 0)))
        )
        den = jnp.tile(from_roots(jnp.full(n, -p), n), (layout.inputs, 1))
        theta = layout.split(to_slots @ weights)._replace(den=den).flat()
        cost = (residuals**2).sum()
        variance, gram = cost / (problem.count - len(weights)), columns @ columns.T
        errors = spread(
            to_slots @ inverse,
            columns,
            gram,
            residuals,
            problem.observed,
            variance,
            "auto",
            request.joint,
        )
        misfit, code = output_misfit(problem, residuals, cost), worst(undetermined=~independent)
        linear = problem.slots._replace(owner=problem.slots.owner.at[layout.index.den].set(-1))
        found = in_user_units(
            replace(problem, slots=linear), theta, errors, errors.cov, misfit, code, jnp.int32(1)
        )
        return found, p / problem.units.time

    estimates, poles = request.map_outputs(estimate)
    details = {"pole": poles if request.joint else poles[0]}
    return assemble(
        "laguerre", request.records, request.structure, request.layout, estimates, None, details
    )


def laguerre_functions(problem: Problem, p: Float[Array, ""], n: int) -> Float[Array, "nu*n rows"]:
    filtered = filtered_inputs(problem, from_roots(jnp.full(n, -p), n), jnp.asarray(n), n, None)
    return (_numerators(p, n) @ filtered).reshape(-1, len(problem.y))


def laguerre_prediction(problem: Problem, p: Float[Array, ""], n: int) -> Float[Array, "rows"]:
    """The model's output on all rows, the missing ones too."""
    functions = laguerre_functions(problem, p, n)
    columns = problem.observed * functions
    return solve_normal(columns @ columns.T, columns @ problem.y) @ functions


def best_pole(problem: Problem, n: int) -> Float[Array, ""]:
    """The best of a grid from the record's length to the step, on ever finer grids."""

    def cost(log_p: Array) -> Array:
        errors = problem.observed * (problem.y - laguerre_prediction(problem, jnp.exp(log_p), n))
        return (errors**2).sum()

    def zoom(_: int, span: Array) -> Array:
        grid = jnp.linspace(span[0], span[1], _GRID)
        best = grid[jnp.nanargmin(lax.map(cost, grid))]
        return best + jnp.array([-1, 1], span.dtype) * (grid[1] - grid[0])

    span = jnp.asarray(np.log([1 / max(problem.lengths), 2]), problem.y.dtype)
    return lax.stop_gradient(jnp.exp(lax.fori_loop(0, _ZOOMS, zoom, span).mean()))


def _numerators(p: Float[Array, ""], n: int) -> Float[Array, "n n"]:
    """Row j is (s - p)ʲ (s + p)ⁿ⁻¹⁻ʲ."""
    unit = np.array([np.poly([1] * j + [-1] * (n - 1 - j)) * np.ones(n) for j in range(n)])
    return unit.astype(p.dtype) * p ** jnp.arange(n, dtype=p.dtype)

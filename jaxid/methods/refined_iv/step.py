"""One refined-IV step. The equations are those of Garnier, Gilson, Young and Huselstein (2007).

The paper solves eq. 24 for θ from the filtered output. By eq. 15, ỹ⁽ⁿ⁾ - φᵀθ is the simulation
error e, so the same step is an increment, and needs nothing of y between its samples.
"""

from jaxtyping import Array, ArrayLike, Float

from jaxid.estimation.residual import Linearisation
from jaxid.estimation.transfer.problem import Problem
from jaxid.estimation.transfer.sensitivities import prediction_gain, simulate
from jaxid.numerics.least_squares import column_scale, inner_products, solve_scaled
from jaxid.numerics.recurrence import fold


def normal_equations(
    problem: Problem, theta: Float[Array, "P"]
) -> tuple[Linearisation, Float[Array, "P P"]]:
    """Zᵀe, with the cost, and ZᵀΦ."""
    residual, den = problem.residual_at(theta), problem.layout.index.den.ravel()

    # Eq. 23: the auxiliary model ŷ = B/F u. Eq. 22: the instrument Z = [sᵏ/F u, -sᵏ/F ŷ].
    simulated, instrument, prefilter = simulate(problem, theta)

    # Eq. 12: e = y - ŷ. Eq. 25: a noise model H puts 1/H on e and on Z.
    at = residual.linearise(simulated, instrument)

    # Eq. 17 and 18: the regressor Φ = [sᵏ/F u, -sᵏ/F y] is Z less sᵏ/F e. Only the step depends
    # on this filter, not the fixed point, so the samples that exist may stand in for the others.
    pull = residual.simulation_errors(simulated) if at.weights is None else at.errors
    share = residual.count / problem.experiments.lengths.sum().astype(problem.dtype)
    filtered = residual.weigh(fold(prefilter(pull / share)), at.weights)
    if not problem.layout.stable:  # the prediction of an unstable plant is made from y already
        filtered *= prediction_gain(problem, theta) == 1
    return at, at.gram.at[:, den].add(-inner_products(at.folded, filtered))


def increment(
    at: Linearisation, cross: Float[Array, "P P"], free: Float[Array, "P P"], ridge: ArrayLike
) -> Float[Array, "P"]:
    """Eq. 24: Δθ = (ZᵀΦ)⁻¹ Zᵀe, along the `free` directions."""
    scale = column_scale(free.T @ at.gram @ free)
    return free @ solve_scaled(free.T @ cross @ free, at.gradient @ free, scale, ridge, pivot=False)

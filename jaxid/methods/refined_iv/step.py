"""One refined-IV step. The equations are those of Garnier, Gilson, Young and Huselstein (2007).

The paper solves eq. 24 for θ from the filtered output. By eq. 15, ỹ⁽ⁿ⁾ - φᵀθ is the simulation
error e, so the same step is an increment, Δθ = (ZᵀΦ)⁻¹ Zᵀe, and needs nothing of y between its
samples. `Criterion.solve` finds it from the products that are formed here.
"""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxid._internals import any_run
from jaxid.estimation.criterion import Criterion, Quadratic, bfgs_update
from jaxid.estimation.region import Region
from jaxid.estimation.residual import Linearisation
from jaxid.estimation.transfer.problem import Problem
from jaxid.estimation.transfer.sensitivities import prediction_gain, simulate
from jaxid.estimation.transfer.sums import OnePass, Sums
from jaxid.methods.refined_iv.without_rows import one_pass_of, plant_at
from jaxid.models.parameters import Role
from jaxid.numerics.batches import by_kernel_or
from jaxid.numerics.device import on_cpu
from jaxid.numerics.exponential import product
from jaxid.numerics.least_squares import inner_products
from jaxid.numerics.recurrence import fold
from jaxid.numerics.trees import replace

_LOCAL = 1.0  # noise variances: a longer step says little of the curvature at its end


class RefinedIV(Criterion):
    undamped_steps: ClassVar[int] = 25
    # The optimum may lie on a corner of a delay's cost, or on the edge of stability.
    stall_tolerance: ClassVar[float] = 1.0
    # Unstable poles are mirrored, so the last step needs no check. That saves one step in five.
    trusts_last_step: ClassVar[bool] = True

    problem: Problem
    one_pass: OnePass | None  # None where the sums come from rows, as on a CPU
    instrumental: Bool[Array, ""] | None  # as in `for_step`

    def __init__(self, problem: Problem) -> None:
        self.problem, self.one_pass, self.instrumental = problem, one_pass_of(problem), None

    def for_step(self, instrumental: Bool[Array, ""]) -> "RefinedIV":
        return replace(self, instrumental=instrumental)

    def moments(self, theta: Float[Array, "P"]) -> tuple[Quadratic, Linearisation]:
        """Eq. 17 and 18: the regressor Φ = [sᵏ/F u, -sᵏ/F y] is the instrument Z less sᵏ/F e."""
        problem, den = self.problem, self.problem.layout.index.den.ravel()
        if self.one_pass is None:
            at, with_filtered = self._from_rows(theta)
            count = problem.residual.count
        else:
            *sums, with_filtered = self._in_one_pass(self.one_pass, theta)
            at, count = Linearisation.of_sums(*sums), sums[0]

        # Only the step depends on sᵏ/F e, not the fixed point, so the errors at the samples that
        # exist are scaled up to stand in for the missing ones.
        share = count / problem.experiments.lengths.sum().astype(problem.dtype)
        to_den = np.eye(len(theta), dtype=problem.dtype)[den]
        cross = at.gram - product(with_filtered / share, to_den)
        cross = jnp.where(self._wants_regressor(theta, at), cross, at.gram)
        return Quadratic(at.cost, at.cost / count, at.energy, at.gradient, at.gram, cross), at

    def _from_rows(self, theta: Float[Array, "P"]) -> tuple[Linearisation, Float[Array, "P nu*n"]]:
        """Returns Zᵀe and ZᵀZ with the rows that they come from, and Zᵀ sᵏ/F e."""
        problem, residual = self.problem, self.problem.residual_at(theta)

        # Eq. 23: the auxiliary model ŷ = B/F u. Eq. 22: the instrument Z = [sᵏ/F u, -sᵏ/F ŷ].
        simulated, instrument, prefilter = simulate(problem, theta)

        # Eq. 12: e = y - ŷ. Eq. 25: a noise model H puts 1/H on e and on Z.
        at = residual.linearise(simulated, instrument)

        def with_filtered() -> Float[Array, "P nu*n"]:
            errors = residual.simulation_errors(simulated) if at.weights is None else at.errors
            return inner_products(at.folded, residual.weigh(fold(prefilter(errors)), at.weights))

        if not on_cpu():  # On a GPU a branch would make the filter wait for the Gram matrix.
            return at, with_filtered()
        none = jnp.zeros((len(theta), problem.layout.index.den.size), problem.dtype)
        return at, lax.cond(any_run(self._wants_regressor(theta, at)), with_filtered, lambda: none)

    def _in_one_pass(self, one_pass: OnePass, theta: Float[Array, "P"]) -> Sums:
        """Returns the same sums from the kernel, or from rows where that cannot run."""
        residual = self.problem.residual_at(theta)

        def from_rows() -> Sums:
            at, with_filtered = self._from_rows(theta)
            return Sums(residual.count, at.cost, at.energy, at.gradient, at.gram, with_filtered)

        return by_kernel_or(
            lambda: one_pass.sums(plant_at(self.problem, theta), residual.noise, instrumental=True),
            from_rows,
        )

    def _wants_regressor(self, theta: Float[Array, "P"], at: Linearisation) -> Bool[Array, ""]:
        """The regressor Φ is not needed where the poles have no effect yet, as at a start, nor for
        an unstable plant, whose prediction uses y already. A CPU then saves a quarter of its work.
        """
        wanted = jnp.diagonal(at.gram)[self.problem.layout.index.den.ravel()].any()
        if self.instrumental is not None:
            wanted &= self.instrumental
        if not self.problem.layout.stable:
            wanted &= prediction_gain(self.problem, theta) == 1
        return wanted

    def revised(
        self, quadratic: Quadratic, before: Quadratic, here: Quadratic, step: Float[Array, "P"]
    ) -> Quadratic:
        """Where roots of C and D nearly cancel, the Gram matrix misses most of the curvature, and
        the steps would zigzag. So the noise model's block takes that of the last step."""
        slots = self.problem.layout.index.noise
        if len(slots) == 0 or quadratic.cross is None:
            return quadratic
        own, change = np.s_[slots[0] :], before.gradient - here.gradient
        update = bfgs_update(quadratic.gram[own, own], step[own], change[own])
        is_local = step @ here.gram @ step < _LOCAL * here.noise
        update = jnp.where(is_local & jnp.isfinite(update).all(), update, 0)
        update = jnp.pad(update, (slots[0], 0))
        return quadratic._replace(gram=quadratic.gram + update, cross=quadratic.cross + update)

    def region(self, theta: Float[Array, "P"]) -> Region:
        return self.problem.region(theta)

    def pinned(self, theta: Float[Array, "P"]) -> Float[Array, "P"]:
        return self.problem.pinned(theta)

    def stabilised(self, theta: Float[Array, "P"]) -> Float[Array, "P"]:
        """An IV step that crosses to an unstable pole is mirrored."""
        return self.problem.feasible(self.problem.stabilised(theta))


class Backfitting(RefinedIV):
    """Eq. 26 to 32: an IV step is a sweep that updates one input's channel at a time."""

    undamped_steps: ClassVar[int] = 2**30  # They converge only linearly.

    def solve(
        self,
        theta: Float[Array, "P"],
        quadratic: Quadratic,
        moving: Bool[Array, "P"],
        ridge: Float[Array, ""],
        instrumental: Bool[ArrayLike, ""] = False,
    ) -> tuple[Float[Array, "P"], Float[Array, ""]]:
        parameters, layout, joint = self.problem.parameters, self.problem.layout, super().solve
        inputs = np.array([entry.input or 0 for entry in parameters.entries])
        of_all_inputs = parameters.having(Role.NUISANCE | Role.BALANCE)

        def update(j: Array, theta: Array) -> Array:
            turn = moving & (of_all_inputs | jnp.equal(inputs, j))
            step = joint(theta, self.moments(theta)[0], turn, ridge, True)[0]
            return self.stabilised(self.region(theta).advance(theta, step, False))

        step, fall = joint(theta, quadratic, moving, ridge, instrumental)
        # From a start, whose numerators are zero, the first step updates all channels at once.
        sweeping = instrumental & layout.split(theta).num.any()
        return jnp.where(
            sweeping, lax.fori_loop(0, layout.inputs, update, theta) - theta, step
        ), fall

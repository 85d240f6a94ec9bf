"""One step for channels B/A · exp(-τs) that share their denominator.

θ is A's coefficients, rising in s, and then each channel's B and τ. Every column has the last A as
its divisor, so that sᵏ/A is a band-pass of its own. With a QR factorisation in place of normal
equations, that keeps twenty poles over five decades well conditioned.
"""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Int

from jaxid.estimation.criterion import Criterion, Quadratic
from jaxid.estimation.losses import measure
from jaxid.estimation.region import Region
from jaxid.estimation.spectrum import Spectrum
from jaxid.fit.setup import LossName
from jaxid.numerics.least_squares import root
from jaxid.numerics.polynomials import is_hurwitz, stabilise


class Problem(Criterion):
    """Frequencies are in units of the middle of the band. Orders are data, up to `n`."""

    # The starts end with IV steps, close to an optimum, and even a tiny ridge would hold back the
    # weakest directions of a high order.
    first_ridge: ClassVar[float] = 1e-26
    stall_tolerance: ClassVar[float] = 1.0  # The optimum may lie on the edge of stability.

    spectrum: Spectrum
    free: Bool[Array, "P"]
    value: Float[Array, "P"]  # of the others
    lower: Float[Array, "P"]
    upper: Float[Array, "P"]
    order: Int[Array, ""]
    lags: Int[Array, ""]  # the poles that are not integrators
    degree: Int[Array, ""]  # the highest power of s in A or in any B
    stable: Bool[Array, ""]
    n: int = eqx.field(static=True)
    loss: LossName = eqx.field(static=True)

    @property
    def delays(self) -> np.ndarray:
        return np.arange(2 * self.n + 2, len(self.free), self.n + 2)

    @property
    def count(self) -> Float[Array, ""]:
        return self.spectrum.observed.sum(dtype=self.value.dtype)

    def region(self, theta: Float[Array, "P"]) -> Region:
        lower, upper = (
            jnp.where(self.free, self.lower, -jnp.inf),
            jnp.where(self.free, self.upper, jnp.inf),
        )
        return Region(self.free, lower, upper)

    def moments(self, theta: Float[Array, "P"]) -> tuple[Quadratic, Float[Array, "rows"]]:
        """With the triangle R of [Jᵀ e] in place of the Gram matrix, and then the errors. An
        unstable model has a prior of zero, so a step to one is rejected."""
        at, energy = linearise(self, theta), (self.spectrum.rows(self.spectrum.response) ** 2).sum()
        scale = column_sizes(at.jacobian, self.free)
        triangle = jnp.linalg.qr(jnp.vstack([scale[:, None] * at.jacobian, at.errors]).T, mode="r")
        quadratic = Quadratic(at.cost, at.cost / self.count, energy, at.jacobian @ at.errors, None)  # type: ignore[arg-type]
        penalty = jnp.where(self.is_allowed(theta), 0, jnp.inf).astype(theta.dtype)
        return quadratic._replace(penalty=penalty, factors=(triangle, scale)), at.errors

    def solve(
        self,
        theta: Float[Array, "P"],
        quadratic: Quadratic,
        moving: Bool[Array, "P"],
        ridge: Float[Array, ""],
        instrumental: Bool[ArrayLike, ""] = False,
    ) -> tuple[Float[Array, "P"], Float[Array, ""]]:
        (triangle, scale), p = quadratic.factors, len(theta)
        scale *= moving
        damped = jnp.pad(jnp.diag(_root_of_ridge(scale, ridge)), ((0, 0), (0, 1)))
        r = jnp.linalg.qr(jnp.vstack([triangle * jnp.append(moving, True), damped]), mode="r")[:p]
        return scale * solve_triangular(r[:, :p], r[:, p]), r[:, p] @ r[:, p]

    def delay_at_bound(self, theta: Float[Array, "P"]) -> Bool[Array, ""]:
        return self.region(theta).on_bounds(theta)[1][self.delays].any()

    def feasible(self, theta: Float[Array, "P"]) -> Float[Array, "P"]:
        return jnp.where(self.free, jnp.clip(theta, self.lower, self.upper), self.value)

    def _descending(self, theta: Array) -> Float[Array, "n"]:
        k = self.order - 1 - jnp.arange(self.n)
        return jnp.where(k >= 0, theta[jnp.maximum(k, 0)], 0)

    def with_den(
        self, theta: Float[Array, "P"], descending: Float[Array, "n"]
    ) -> Float[Array, "P"]:
        k = self.order - 1 - jnp.arange(self.n + 1)
        return theta.at[: self.n + 1].set(jnp.where(k >= 0, descending[jnp.maximum(k, 0)], k == -1))

    def is_allowed(self, theta: Float[Array, "P"]) -> Bool[Array, ""]:
        return ~self.stable | is_hurwitz(self._descending(theta), self.lags)

    def mirrored(self, theta: Float[Array, "P"]) -> Float[Array, "P"]:
        """With its unstable poles reflected, unless they are allowed."""
        own = self._descending(theta)
        return self.with_den(theta, jnp.where(self.stable, stabilise(own, self.lags), own))


class Local(NamedTuple):
    """The weighted errors and the Jacobian at θ, as real rows of all channels."""

    cost: Float[Array, ""]
    variance: Float[Array, ""]
    errors: Float[Array, "rows"]
    jacobian: Float[Array, "P rows"]
    by_measurement: Float[Array, "n+1 rows"]  # what A's rows gain if it replaces the model
    anchor: Float[Array, "n+1"]  # the mean of sᵏ/A's real part, weighted like all the points
    fitted: Complex[Array, "c K"]


def linearise(problem: Problem, theta: Float[Array, "P"]) -> Local:
    spectrum, n = problem.spectrum, problem.n
    s, channels = spectrum.s, theta[n + 1 :].reshape(-1, n + 2)
    powers = lax.scan(lambda power, _: (power * s, power), jnp.ones_like(s), length=n + 1)[1]
    powers = jnp.where((jnp.arange(n + 1) <= problem.degree)[:, None, None], powers, 0)
    basis = powers / (theta[: n + 1, None, None] * powers).sum(0)
    late = spectrum.shares * jnp.exp(-s * channels[:, -1, None, None])
    terms = late * (channels[:, :-1, None, None] * basis).sum(1)
    fitted = terms.sum(1)

    by_own = jnp.concatenate([(late[:, None] * basis).sum(2), -(s * terms).sum(1)[:, None]], 1)
    by_own = (by_own[:, :, None] * np.eye(len(channels), dtype=bool)[:, None, :, None]).reshape(
        -1, *fitted.shape
    )
    by_den = -(basis[:, None] * terms).sum(2)
    missed = spectrum.response - fitted
    columns = jnp.concatenate([missed[None], -basis[:, :1] * missed, by_den, by_own])
    rows = spectrum.rows(columns).reshape(len(columns), -1)
    loss = measure(problem.loss, rows[0], spectrum.observed.ravel())
    rows = rows if problem.loss == "squared" else rows * root(loss.weights)
    anchor = basis[:, 0].real.mean(1, where=(spectrum.weights > 0).any(0))
    anchor *= jnp.linalg.norm(spectrum.rows(spectrum.response))
    return Local(loss.cost, loss.variance, rows[0], rows[n + 2 :], rows[1 : n + 2], anchor, fitted)


def column_sizes(rows: Float[Array, "P rows"], moving: Bool[Array, "P"]) -> Float[Array, "P"]:
    """Factors that give each moving row unit length, and the others none."""
    peak = jnp.abs(rows).max(1)
    peak = jnp.where(peak > 0, peak, 1)
    size = peak * jnp.linalg.norm(rows / peak[:, None], axis=1)
    return jnp.where(moving & (size > 0), 1 / jnp.where(size > 0, size, 1), 0)


def linear_step(
    at: Local, moving: Bool[Array, "P"], least_squares: Bool[Array, ""]
) -> Float[Array, "P"]:
    """(ZᵀΦ)⁻¹ Zᵀe, where the regressors Φ hold the measurements in the model's place.

    With `least_squares` the instruments Z hold them too, which is Sanathanan and Koerner's step.
    It fixes the mean of A over the last A, and not the leading coefficient, which would let noise
    shrink A. Otherwise Z is the Jacobian, and this is the refined IV step.
    """
    p, n = len(at.jacobian), len(at.by_measurement)
    anchor = jnp.pad(least_squares * at.anchor, (0, p - n))
    z = jnp.column_stack([at.jacobian.at[:n].add(least_squares * at.by_measurement), anchor])
    scale = column_sizes(z, moving)
    # Φ - Z and e are further columns of one QR factorisation, which so multiplies them by Qᵀ.
    others = jnp.vstack([scale[:n, None] * ~least_squares * at.by_measurement, at.errors])
    instruments = jnp.hstack([scale[:, None] * z, jnp.diag(_root_of_ridge(scale, 0.0))])
    r = jnp.linalg.qr(jnp.vstack([instruments, jnp.pad(others, ((0, 0), (0, p + 1)))]).T, mode="r")[
        :p
    ]
    return scale * jnp.linalg.solve(r[:, :p].at[:, :n].add(r[:, p:-1]), r[:, -1])


def _root_of_ridge(scale: Float[Array, "P"], ridge: ArrayLike) -> Float[Array, "P"]:
    """At least at the level of rounding, and one for a slot that does not move."""
    return jnp.where(scale > 0, jnp.sqrt(ridge) + 10 * jnp.finfo(scale.dtype).eps, 1).astype(
        scale.dtype
    )

"""Instruments for a closed loop (Gilson, Garnier, Young and Van den Hof).

Feedback carries the noise into u, and so into a Jacobian that is made from u. The instruments Z
are the same Jacobian, made from û and ŷ: the parts of u and y that the reference explains. They
hold no noise, so the root of Zᵀe is consistent whatever the noise model, which only sets its
variance.
"""

import abc
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxid.estimation.criterion import Criterion, Quadratic
from jaxid.estimation.damping import SLIGHT_RIDGE
from jaxid.estimation.descent import Optimum, Stopping, descend
from jaxid.estimation.experiments import Experiments
from jaxid.estimation.fixed_point import frozen, implicit
from jaxid.estimation.region import Region
from jaxid.estimation.residual import Linearisation
from jaxid.numerics.least_squares import solve_normal
from jaxid.numerics.sampling import Clock, simulate_state_space
from jaxid.numerics.trees import batched, replace

# The reference passes this many filters, with poles from 3 rad a sample down to 20 rad a record.
_FUNCTIONS, _FASTEST, _SLOWEST = 24, 3.0, 20
# The regression on them is cross-validated. It needs a ridge, since the other folds may not excite
# every regressor.
_FOLDS, _RIDGE = 10, 1e-4


class ClosedLoop(Criterion):
    """The distance of Zᵀe from zero, (Zᵀe)ᵀ (ZᵀZ)⁻¹ Zᵀe, as in two-stage least squares. Its
    Gauss-Newton step is the IV step (ZᵀJ)⁻¹ Zᵀe."""

    first_ridge: ClassVar[float] = SLIGHT_RIDGE  # It starts from the direct estimate.
    stall_tolerance: ClassVar[float] = 0.1  # With a delay, the root may lie beside a corner.

    direct: Criterion  # the same problem without instruments

    @abc.abstractmethod
    def instrumented(
        self, theta: Float[Array, "p"], differentiable: bool = False
    ) -> tuple[Quadratic, Linearisation]:
        """Returns Zᵀe as the gradient, ZᵀZ as the Gram matrix, and ZᵀJ as `cross`."""

    def root(
        self, direct: Float[Array, "p"], stopping: Stopping
    ) -> tuple[Float[Array, "p"], Linearisation, Optimum]:
        """Descends from the `direct` estimate, which feedback biases, to the root of Zᵀe. Returns
        that root and its linearisation, both with their derivatives, and how the descent ended."""

        def condition(criterion: ClosedLoop, theta: Array) -> tuple[Array, Linearisation]:
            moments, at = criterion.instrumented(criterion.pinned(theta), differentiable=True)
            return moments.gradient, at

        found = descend(frozen(self), frozen(direct), stopping)
        free = frozen(self).directions(found.theta, found.quadratic, found.moving)
        return *implicit(condition, self, found.theta, found.at, free), found

    def pinned(self, theta: Float[Array, "p"]) -> Float[Array, "p"]:
        return self.direct.pinned(theta)

    def region(self, theta: Float[Array, "p"]) -> Region:
        return self.direct.region(theta)

    def stabilised(self, theta: Float[Array, "p"]) -> Float[Array, "p"]:
        return self.direct.stabilised(theta)

    def directions(
        self, theta: Float[Array, "p"], quadratic: Quadratic, moving: Bool[Array, "p"]
    ) -> Float[Array, "p q"]:
        return self.direct.directions(theta, quadratic, moving)

    def moments(self, theta: Float[Array, "p"]) -> tuple[Quadratic, Linearisation]:
        (moments, at), region = self.instrumented(theta), self.region(theta)
        assert moments.cross is not None
        # A parameter that is held by a bound gives up its own equation.
        moving = region.movable(theta, moments.gradient)
        along = self.directions(theta, moments, moving)
        equations = along.T @ jnp.column_stack([moments.cross, moments.gradient])
        products = equations.T @ solve_normal(along.T @ moments.gram @ along, equations)
        held = region.directions(region.free & ~moving).any(1)
        gradient = jnp.where(held, moments.gradient, products[:-1, -1])
        distance = jnp.abs(products[-1, -1])
        return Quadratic(distance, moments.noise, moments.energy, gradient, products[:-1, :-1]), at


def with_instruments(measured: Linearisation, noise_free: Linearisation) -> Linearisation:
    """Both hold the measured errors. The Jacobian of the second was made from û and ŷ."""
    cross = noise_free.folded @ measured.folded.mT
    return noise_free._replace(folded=measured.folded, instruments=noise_free.jacobian, cross=cross)


def explained_by_reference(experiments: Experiments) -> Experiments:
    """Returns the experiments with û and ŷ in place of the measured signals."""
    functions = _functions_of_reference(experiments)

    def output(y: Float[Array, "E N"], observed: Bool[Array, "E N"]) -> Array:
        return jnp.where(observed, _explained(functions, y[..., None], observed)[..., 0], 0)

    outputs = (jnp.moveaxis(x, 2, 0) for x in (experiments.y, experiments.observed))
    u = _explained(functions, experiments.u, experiments.inside)
    return replace(experiments, u=u, y=jnp.moveaxis(batched(output, *outputs), 0, 2))


def _functions_of_reference(experiments: Experiments) -> Float[Array, "E k N"]:
    """The reference through a chain of all-pass filters, from one sample to much of the record.

    They are orthonormal under white noise, and span the responses of any well-damped loop. The
    controller may be anything: what they miss of it costs only some variance.
    """
    reference, dtype = experiments.reference, experiments.u.dtype
    assert reference is not None
    speeds = jnp.geomspace(_FASTEST, _SLOWEST / experiments.lengths.max(), _FUNCTIONS).astype(dtype)
    speeds /= experiments.clock.step[0]
    b = jnp.sqrt(2 * speeds)[:, None]
    a = -np.tri(_FUNCTIONS, k=-1, dtype=dtype) * (b * b.T) - jnp.diag(speeds)
    readout = jnp.eye(_FUNCTIONS + 1, dtype=dtype)

    def experiment(signals: Array, clock: Clock) -> Array:
        def run(r: Array) -> Array:
            return simulate_state_space(
                a, b, readout[:, :-1], readout[:, -1:], r[:, None], clock, 0 * speeds
            )

        filtered = batched(run, signals.T).reshape(-1, len(signals))
        return jnp.vstack([filtered, jnp.ones_like(filtered[:1])])

    centred = reference - experiments.mean_input(reference)
    return batched(experiment, centred * (jnp.ptp(reference, (0, 1)) > 0), experiments.clock)


def _explained(
    functions: Float[Array, "E k N"], signals: Float[Array, "E N m"], counted: Bool[Array, "E N"]
) -> Float[Array, "E N m"]:
    """Each part of the record is predicted by a regression on the other parts. Fitted to its own
    samples, the regression would carry some of their noise into the instrument."""
    x, shape = functions.swapaxes(0, 1).reshape(functions.shape[1], -1), signals.shape
    counted, signals = counted.ravel(), signals.reshape(-1, shape[2])
    part = jnp.maximum(jnp.cumsum(counted) - 1, 0) * _FOLDS // counted.sum()

    def predict(total: Array, k: Array) -> tuple[Array, None]:
        rest = x * (counted & (part != k))
        weights = solve_normal(rest @ x.T, rest @ signals, _RIDGE)
        return jnp.where((part == k)[:, None], x.T @ weights, total), None

    return lax.scan(predict, signals, jnp.arange(_FOLDS))[0].reshape(shape)

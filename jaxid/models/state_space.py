"""Linear state-space models."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float

from jaxid import _checks as checks
from jaxid._checks import DataError
from jaxid._runtime.deadlock import without_deadlock
from jaxid.models.base import Sampling, coefficients
from jaxid.models.batches import in_turn, listed
from jaxid.models.control import continuous_control_system, import_control
from jaxid.models.integration import integrate_linear
from jaxid.models.linear import LinearModel
from jaxid.models.parameters import Parameter, Role, array_parameters, is_finite, numbers_of
from jaxid.models.solvers import Solver
from jaxid.numerics import recurrence
from jaxid.numerics.device import to_device
from jaxid.numerics.exponential import exponentials
from jaxid.numerics.realisation import invariant_zeros, leading_noise, transfer_coefficients
from jaxid.numerics.sampling import held_input, simulate_state_space
from jaxid.numerics.trees import replace


class StateSpace(LinearModel):
    """x' = A x + B u, y = C x + D u. A single number for `D` fills the matrix."""

    A: Float[Array, "n n"]
    B: Float[Array, "n nu"]
    C: Float[Array, "ny n"]
    D: Float[Array, "ny nu"]

    def __init__(self, A: Any, B: Any, C: Any, D: Any = 0.0) -> None:
        a, b, c, d = (coefficients(name, m) for name, m in zip("ABCD", (A, B, C, D), strict=True))
        a = a.reshape(1, 1) if a.size == 1 else a
        b = b.reshape(-1, 1) if b.ndim < 2 else b
        c = c.reshape(1, -1) if c.ndim < 2 else c
        n, ny, nu = len(a), len(c), b.shape[-1]
        d = d.reshape(()) * np.ones((ny, nu), d.dtype) if d.size == 1 else d
        for name, m, shape in zip(
            "ABCD", (a, b, c, d), ((n, n), (n, nu), (ny, n), (ny, nu)), strict=True
        ):
            if m.shape != shape:
                raise DataError(f"{name} has shape {m.shape}, where the others need {shape}.")
        dtype = jnp.result_type(a, b, c)
        self.A, self.B, self.C, self.D = (checks.as_jax(m, dtype) for m in (a, b, c, d))

    @property
    def shape(self) -> tuple[int, int]:
        return self.C.shape[-2], self.B.shape[-1]

    @in_turn
    def __getitem__(self, index: tuple[int, int]) -> Any:
        i, j = self._channel_index(index)
        num, den = transfer_coefficients(self.A, self.B[:, j], self.C[i], self.D[i, j])
        if not checks.is_traced(num):
            num = np.where(np.arange(len(num)) < leading_noise(num, den), 0, num)
        return self._forms["TransferFunction"](num, den)

    def poles(self) -> Complex[Array, "n"]:
        if checks.is_traced(self.A) or not is_finite(a := np.asarray(self.A)):
            return jnp.linalg.eigvals(without_deadlock(self.A))
        return to_device(np.linalg.eigvals(a) + 0j)

    @in_turn
    def zeros(self) -> Complex[Array, "m"]:
        return jnp.asarray(invariant_zeros(*map(np.asarray, (self.A, self.B, self.C, self.D))))

    def to_state_space(self, *, pade: int | None = None) -> "StateSpace":
        return self

    @listed
    def to_control(self, *, pade: int | None = None) -> Any:
        matrices = map(np.asarray, (self.A, self.B, self.C, self.D))
        # Both options have defaults that a user can change for the whole process.
        return import_control().ss(*matrices, dt=0, remove_useless_states=False)

    @classmethod
    def from_control(cls, system: Any) -> "StateSpace":
        """The state-space form of a continuous python-control system."""
        if hasattr(continuous_control_system(system), "A"):
            return cls(system.A, system.B, system.C, system.D)
        return cls._forms["TransferFunction"].from_control(system).to_state_space()

    def _at(self, s: Complex[Array, "k"]) -> Complex[Array, "k ny nu"]:
        identity = jnp.eye(len(self.A), dtype=self.A.dtype)
        shifted = without_deadlock(s[:, None, None] * identity - self.A)
        return jax.vmap(lambda matrix: self.C @ jnp.linalg.solve(matrix, self.B) + self.D)(shifted)

    def _gain(self) -> Float[Array, "ny nu"]:
        gain = self.D - self.C @ jnp.linalg.solve(without_deadlock(self.A), self.B)
        if checks.is_traced(gain) or gain.ndim > 2 or np.isfinite(gain).all():
            return gain
        if not all(np.isfinite(m).all() for m in (self.A, self.B, self.C, self.D)):
            return gain
        ny, nu = self.shape  # an integrator, which only some channels may see
        return jnp.array([[self[i, j].dc_gain() for j in range(nu)] for i in range(ny)])

    def _states(self) -> int:
        return self.A.shape[-1]

    def _respond(
        self,
        u: Float[Array, "N nu"],
        sampling: Sampling,
        x0: Float[Array, "n"] | None = None,
        solver: Solver = None,
    ) -> Float[Array, "N ny"]:
        clock, _, hold = sampling
        x0 = jnp.zeros(len(self.A), u.dtype) if x0 is None else x0
        if solver is not None:
            return integrate_linear((self.A, self.B, self.C, self.D), x0, u, clock, hold, solver)
        size = _safe(jnp.abs(self.B).max(0, initial=0) * clock.step)  # keeps B out of the norm
        held = held_input(u * size, clock, hold)
        y = simulate_state_space(self.A, self.B / size, self.C, self.D / size, held, clock, x0).T
        if (doses := clock.coming_doses()) is None:
            return y
        transitions = exponentials(self.A, clock.gaps())
        return y + recurrence.states(transitions, doses, jnp.zeros_like(x0)) @ self.C.T

    def _trajectory(
        self, u: Float[Array, "N nu"], sampling: Sampling, x0: Float[Array, "n"], solver: Solver
    ) -> tuple[Float[Array, "N ny"], Float[Array, "N n"]]:
        whole = replace(self, C=jnp.eye(len(self.A), dtype=u.dtype), D=jnp.zeros_like(self.B))
        states = whole._respond(u, sampling, x0, solver)
        return states @ self.C.T + u @ self.D.T, states

    def _steady_state(self, t: Float[Array, ""], u: Float[Array, "nu"]) -> Float[Array, "n"]:
        return -jnp.linalg.pinv(self.A) @ self.B @ u

    def _is_batch(self) -> bool:
        return self.A.ndim > 2

    def _state_matrices(self) -> list[Float[Array, "n n"]]:
        return [self.A]

    def _changes_of_basis(self, states: Float[Array, "E n"]) -> Float[Array, "n*n numbers"]:
        def motion(x: Array) -> Array:
            a, b, c = x @ self.A - self.A @ x, x @ self.B, -self.C @ x
            return numbers_of((a, b, c, 0 * self.D, states @ x.T))

        n = len(self.A)
        return jax.vmap(motion)(jnp.eye(n * n, dtype=self.A.dtype).reshape(-1, n, n))

    def _parameters(self) -> list[Parameter]:
        roles = Role.MATRIX, Role.MATRIX, Role.MATRIX, Role.FEEDTHROUGH
        return [
            parameter
            for (path, matrix), role in zip(jax.tree.leaves_with_path(self), roles, strict=True)
            for parameter in array_parameters(path, matrix.shape[-2:], role)
        ]

    def __str__(self) -> str:
        if checks.is_traced(self):
            return repr(self)
        return "\n".join(
            f"{name} = "
            + np.array2string(np.asarray(getattr(self, name)), precision=4, prefix="A = ")
            for name in "ABCD"
        )


def _safe(size: Array) -> Array:
    return lax.stop_gradient(jnp.where(size > 0, size, 1))

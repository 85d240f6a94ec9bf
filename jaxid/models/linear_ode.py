"""Linear grey boxes."""

import abc
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from jaxid._checks import DataError
from jaxid._runtime.watch import call_users
from jaxid.models.base import Sampling
from jaxid.models.batches import in_turn, member, shares_a_leading_axis
from jaxid.models.linear import LinearModel
from jaxid.models.solvers import Solver
from jaxid.models.state_space import StateSpace


class LinearODE(LinearModel):
    """x' = A x + B u, y = C x + D u, with matrices made from physical parameters.

    Subclass it with one field for each parameter. It is simulated exactly, however stiff, and has
    the responses and connections of any linear model. A simulation starts from a field `x0`, if
    it has one. Step responses and connections start from rest.

    ```python
    class Oscillator(jaxid.LinearODE):
        mass: float
        spring: float

        def matrices(self):
            return [[0, 1], [-self.spring / self.mass, -0.2]], [0, 1 / self.mass], [1, 0], 0
    ```
    """

    @abc.abstractmethod
    def matrices(self) -> tuple:
        """A, B, C and perhaps D, as `StateSpace` takes them."""

    @in_turn
    def to_state_space(self, *, pade: int | None = None) -> StateSpace:
        return self._state_space()

    def _state_space(self) -> StateSpace:
        matrices = call_users(self, "matrices")
        if not isinstance(matrices, tuple | list) or len(matrices) not in (3, 4):
            raise DataError(f"{type(self).__name__}.matrices must return A, B, C and perhaps D.")
        return StateSpace(*matrices)

    @property
    def shape(self) -> tuple[int, int]:
        one = member(self, 0) if self._is_batch() else self
        return jax.eval_shape(lambda: one._state_space()).shape

    def __getitem__(self, index: tuple[int, int]) -> Any:
        return self.to_state_space()[index]

    def poles(self) -> Complex[Array, "n"]:
        return self.to_state_space().poles()

    def zeros(self) -> Complex[Array, "m"]:
        return self.to_state_space().zeros()

    def to_control(self, *, pade: int | None = None) -> Any:
        return self.to_state_space().to_control()

    def _at(self, s: Complex[Array, "k"]) -> Complex[Array, "k ny nu"]:
        return self.to_state_space()._at(s)

    def _gain(self) -> Float[Array, "ny nu"]:
        return self.to_state_space()._gain()

    def _at_rest(self) -> StateSpace:
        return self.to_state_space()

    def _is_batch(self) -> bool:
        """Only the user's code knows the shapes of its fields. In a batch they all have one more
        axis, with which that code makes no matrices."""
        if not shares_a_leading_axis(self) or _has_matrices(self):
            return False
        return _has_matrices(member(self, 0))

    def _states(self) -> int:
        return jax.eval_shape(lambda: self.to_state_space())._states()

    def _default_state(self) -> Float[Array, "n"]:
        return jnp.zeros(self._states()) + jnp.ravel(jnp.asarray(getattr(self, "x0", 0), float))

    def _state_matrices(self) -> list[Float[Array, "n n"]]:
        return [self.to_state_space().A]

    def _steady_state(self, t: Float[Array, ""], u: Float[Array, "nu"]) -> Float[Array, "n"]:
        return self.to_state_space()._steady_state(t, u)

    def _trajectory(
        self, u: Float[Array, "N nu"], sampling: Sampling, x0: Array, solver: Solver
    ) -> tuple[Float[Array, "N ny"], Float[Array, "N n"]]:
        return self._in(u.dtype)._trajectory(u, sampling, x0, solver)

    def _respond(
        self,
        u: Float[Array, "N nu"],
        sampling: Sampling,
        x0: Float[Array, "n"] | None = None,
        solver: Solver = None,
    ) -> Float[Array, "N ny"]:
        x0 = self._default_state().astype(u.dtype) if x0 is None else x0
        return self._in(u.dtype)._respond(u, sampling, x0, solver)

    def _replay(self, u: Array, sampling: Sampling, initial: Any, *rest: Any, **more: Any) -> Array:
        source: Any = self._in(u.dtype) if initial == "settled" else super()
        return source._replay(u, sampling, initial, *rest, **more)

    def _in(self, dtype: Any) -> StateSpace:
        return jax.tree.map(lambda matrix: matrix.astype(dtype), self.to_state_space())


def _has_matrices(model: LinearODE) -> bool:
    try:
        jax.eval_shape(lambda: model._state_space())
    except (TypeError, ValueError, IndexError):
        return False
    return True

"""Nonlinear models, written as differential equations."""

import abc
import contextlib
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxid._checks import DataError, users_code
from jaxid._runtime.watch import call_users, reads_only_its_arguments
from jaxid.models.base import Model, Sampling
from jaxid.models.batches import shares_a_leading_axis
from jaxid.models.integration import integrate
from jaxid.models.interval import may_need_check
from jaxid.models.solvers import Checked, ForwardOnly, Solver
from jaxid.numerics.equilibrium import equilibrium
from jaxid.numerics.sampling import Clock
from jaxid.numerics.switches import Switches


class ODE(Model):
    """x' = vector_field(t, x, u), y = output(t, x, u), from the state `x0`.

    Subclass it with a field `x0` and one field for each parameter. `coe` estimates every field
    that holds floats, unless it is static or named in `fixed`. The vector field may jump, as with
    `jnp.sign` or `jnp.where`.

    ```python
    class Pendulum(jaxid.ODE):
        rate: float
        friction: float
        x0: jax.Array

        def vector_field(self, t, x, u):
            return jnp.array([x[1], u[0] - self.rate * jnp.sin(x[0]) - self.friction * x[1]])

        def output(self, t, x, u):
            return x[:1]
    ```
    """

    x0: eqx.AbstractVar[Any]

    @abc.abstractmethod
    def vector_field(self, t: Float[Array, ""], x: Float[Array, "n"], u: Float[Array, "nu"]) -> Any:
        """The derivative of the state."""

    @reads_only_its_arguments
    def output(self, t: Float[Array, ""], x: Float[Array, "n"], u: Float[Array, "nu"]) -> Any:
        """The measured outputs; the whole state unless overridden."""
        return x

    def _rate(self, t: Array, x: Float[Array, "n"], u: Float[Array, "nu"]) -> Float[Array, "n"]:
        return jnp.asarray(call_users(self, "vector_field", t, x, u), x.dtype).reshape(-1)

    def _measured(
        self, t: Array, x: Float[Array, "n"], u: Float[Array, "nu"]
    ) -> Float[Array, "ny"]:
        return jnp.asarray(call_users(self, "output", t, x, u), x.dtype).reshape(-1)

    def _equations(self, t: Array, x: Array, u: Array) -> tuple[Array, Array]:
        return self._rate(t, x, u), self._measured(t, x, u)

    def _check_point(self, inputs: int) -> None:
        super()._check_point(inputs)
        self._check_reads((1, inputs))

    def _is_batch(self) -> bool:
        """The state is a vector, so a second axis that every field shares is one of runs."""
        return getattr(self.x0, "ndim", 0) > 1 and shares_a_leading_axis(self)

    def _check_reads(self, shape: tuple[int, ...]) -> None:
        """Refuses a model that reads more inputs than are given. It traces the model to tell."""
        # JAX would clamp an index past the end without a word; NumPy does not.
        t, x, u = 0.0, np.ones(self._states()), np.ones(shape[1])

        def probe() -> Any:
            arguments: Any = jnp.asarray(t), jnp.asarray(x), u
            return self.vector_field(*arguments), self.output(*arguments)

        try:
            with contextlib.suppress(AttributeError, TypeError):  # it needs a JAX array
                jax.eval_shape(probe)
        except IndexError as error:
            raise DataError(
                f"The model reads more than the {shape[1]} inputs given: {error}."
            ) from None

    def _respond(
        self,
        u: Float[Array, "N nu"],
        sampling: Sampling,
        x0: Float[Array, "n"] | None = None,
        solver: Solver = None,
    ) -> Float[Array, "N ny"]:
        x0 = self._default_state().astype(u.dtype) if x0 is None else x0
        return self._trajectory(u, sampling, x0, solver)[0]

    def _trajectory(
        self, u: Float[Array, "N nu"], sampling: Sampling, x0: Float[Array, "n"], solver: Solver
    ) -> tuple[Float[Array, "N ny"], Float[Array, "N n"]]:
        self._check_reads(u.shape)
        clock, start, _ = sampling

        def field(t: Array, x: Array, v: Array) -> Array:
            with users_code("vector_field"):
                rate = self._rate(t, x, v)
            if rate.shape != x.shape:
                raise DataError(f"vector_field returns {len(rate)} values for {len(x)} states.")
            return rate

        states, _ = integrate(field, x0, u, sampling, solver)
        return jax.vmap(lambda *now: self._measured(*now))(
            start + clock.elapsed(len(u)), states, u
        ), states

    def _signals(self, u: Float[Array, "N nu"], sampling: Sampling) -> tuple[int, int]:
        self._check_inputs(u.shape)
        x0 = self._default_state()
        return jax.eval_shape(lambda: self._measured(sampling[1], x0, u[0])).size, u.shape[1]

    def _jumps(self, u: Float[Array, "nu"]) -> bool:
        arguments = jnp.zeros((), u.dtype), self._default_state().astype(u.dtype), u
        return bool(Switches(lambda *now: self._rate(*now), arguments, (True, True, False)))

    def _forward_mode(self, solver: Solver) -> Solver:
        return ForwardOnly(solver)

    def _without_derivatives(self, solver: Solver, clock: Clock, rows: int) -> Solver:
        return ForwardOnly(Checked(solver) if may_need_check(clock, rows) else solver)

    def _steady_state(self, t: Float[Array, ""], u: Float[Array, "nu"]) -> Float[Array, "n"]:
        """The root of the vector field nearest `x0`, or NaN if none is found."""
        return equilibrium(lambda x: self._rate(t, x, u), self._default_state().astype(u.dtype))

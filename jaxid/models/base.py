"""What every model shares: `simulate` and its checks."""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxid import _checks as checks
from jaxid._checks import DataError
from jaxid._runtime.compilation import compiled
from jaxid.numerics.sampling import Clock


class Model(eqx.Module):
    """A continuous-time system driven by sampled inputs."""

    def simulate(
        self,
        u: ArrayLike,
        *,
        dt: ArrayLike | None = None,
        t: ArrayLike | None = None,
        hold: str = "zoh",
        x0: ArrayLike | None = None,
        solver: Any = None,
    ) -> Float[Array, "N ny"]:
        """The outputs at the sample times. Linear models are simulated exactly.

        Args:
            u: Inputs, (N,) or (N, nu). They are zero before the first sample.
            dt: The sampling interval. Give this or `t`.
            t: Sample times, which may be irregular.
            hold: `"zoh"` or `"foh"`, as in `Data`.
            x0: The state at the first sample. By default an `ODE` uses its own and a linear
                model rests. A transfer function's state is that of `to_state_space()`.
            solver: A diffrax solver, such as `diffrax.Kvaerno5()` for a stiff `ODE`. A failed
                solve gives NaN.
        """
        checks.one_of("hold", hold, checks.HOLDS)
        checks.ode_solver(solver)
        inputs = checks.signal_table("u", u)
        self._check_inputs(inputs.shape)
        checks.check_finite("Input", inputs, [f"u{j + 1}" for j in range(inputs.shape[1])])
        dtype = jnp.result_type(inputs, *jax.tree.leaves(eqx.filter(self, eqx.is_inexact_array)))
        clock, start = checks.make_clock(len(inputs), dt, t, dtype)
        state = None
        if x0 is not None:
            state = checks.as_jax(checks.real_array("x0", x0).reshape(-1), dtype)
            if len(state) != self._states():
                raise DataError(f"x0 has {len(state)} entries for {self._states()} states.")
        inputs = checks.as_jax(inputs, dtype)
        return _simulate(cast(self, dtype), inputs, clock, start, hold, state, solver)

    @abc.abstractmethod
    def _respond(
        self,
        u: Float[Array, "N nu"],
        clock: Clock,
        start: Float[Array, ""],
        hold: str,
        x0: Float[Array, "n"] | None = None,
        solver: Any = None,
    ) -> Float[Array, "N ny"]:
        """`simulate` on checked arrays."""

    @abc.abstractmethod
    def _states(self) -> int: ...

    def _check_inputs(self, shape: tuple[int, ...]) -> None:
        """Refuse a table of inputs that cannot drive this model."""


def is_float(leaf: Any) -> bool:
    return isinstance(leaf, float) or eqx.is_inexact_array(leaf)


def cast(tree: Any, dtype: Any) -> Any:
    """Every float as an array of one type, so that a new value needs no new compilation."""
    return jax.tree.map(lambda x: jnp.asarray(x, dtype) if is_float(x) else x, tree)


def coefficients(name: str, value: Any) -> Any:
    """A model's numbers, checked to be finite where they are known."""
    array = checks.real_array(name, value)
    if not checks.is_traced(array) and not (abs(array) < float("inf")).all():
        raise DataError(f"{name} must be finite, not {array.tolist()}.")
    return array


@compiled
def _simulate(model: Model, *arguments: Any) -> Array:
    return model._respond(*arguments)

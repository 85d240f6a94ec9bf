"""`Model`: all that estimators, validation and plots may ask of a model."""

import inspect
from collections.abc import Sequence
from typing import Any, ClassVar, Literal, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, DTypeLike, Float

from jaxid import _checks as checks
from jaxid._checks import DataError
from jaxid._runtime.compilation import compiled
from jaxid._runtime.watch import call_users
from jaxid.models.batches import in_turn, vectorised
from jaxid.models.parameters import (
    Parameter,
    Role,
    array_parameters,
    is_float,
    numbers_of,
    with_numbers,
)
from jaxid.models.solvers import Solver, check_solver
from jaxid.numerics.sampling import Clock, Hold
from jaxid.numerics.trees import Tree, array_module, on_host, put, replace

Initial = Literal["rest", "settled", "estimate"]
_BLACK_BOX = 50  # free numbers, beyond which a model's arrays are taken for a network's weights
Sampling = tuple[Clock, Float[Array, ""], Hold]  # with the time of the first sample


class Model(eqx.Module):
    """A causal system driven by sampled inputs: the base of every model.

    For a model of your own, subclass it and override `simulate` with code that JAX can trace.
    `coe` estimates every field that holds floats, those of nested models too. A field `x0` is the
    initial state: `initial="estimate"` fits it, and hands it to `simulate` as `x0`.

    ```python
    class Saturating(jaxid.Model):
        steepness: float
        linear: jaxid.TransferFunction

        def simulate(self, u, **sampling):
            return self.linear.simulate(jnp.tanh(self.steepness * u), **sampling)
    ```

    A record on a uniform clock gives it `dt`, and any other `t`. If the model depends on the time
    itself, make `t` an argument without a default: it then always gets the record's own times.
    """

    # Each linear form converts to the others. They find them here by name, so none imports another.
    _forms: ClassVar[dict[str, Any]] = {}

    @vectorised
    def simulate(
        self,
        u: ArrayLike | None,
        *,
        dt: ArrayLike | None = None,
        t: ArrayLike | None = None,
        hold: Hold = "zoh",
        x0: ArrayLike | None = None,
        solver: Solver = None,
    ) -> Float[Array, "N ny"]:
        """The outputs at the sample times. Linear models are simulated exactly.

        Args:
            u: Inputs, (N,) or (N, nu). They are zero before the first sample. For a model without
                any, give None and `t`.
            dt: The sampling interval. Give this or `t`.
            t: Sample times, which may be irregular.
            hold: `"zoh"` or `"foh"`, as in `Data`.
            x0: The state at the first sample. By default an `ODE` uses its own and a linear
                model rests. A transfer function's state is that of `to_state_space()`.
            solver: `FixedStep`, `Adaptive`, or a diffrax solver. The default copes with stiff
                models. A failed solve gives NaN.
        """
        if type(self)._respond is Model._respond:
            raise NotImplementedError(f"{type(self).__name__} must override simulate.")
        checks.one_of("hold", hold, checks.HOLDS)
        check_solver(solver)
        if u is None and t is None:
            raise DataError("Without u, give the sample times as t.")
        inputs = checks.input_table(u, 0 if t is None else np.size(t))
        self._check_inputs(inputs.shape)
        checks.check_finite("Input", inputs, [f"u{j + 1}" for j in range(inputs.shape[1])])
        dtype = jnp.result_type(inputs, *jax.tree.leaves(eqx.filter(self, eqx.is_inexact_array)))
        sampling = *checks.make_clock(len(inputs), dt, t, dtype), hold
        state = None
        if x0 is not None:
            state = checks.as_jax(checks.real_array("x0", x0).reshape(-1), dtype)
            if len(state) != self._states():
                raise DataError(f"x0 has {len(state)} entries for {self._states()} states.")
        if not checks.is_traced((self, inputs, sampling, state)):
            solver = self._without_derivatives(solver, sampling[0], len(inputs))
        return _simulate(cast(self, dtype), checks.as_jax(inputs, dtype), sampling, state, solver)

    @in_turn
    def linearize(self, x: ArrayLike | None, u: ArrayLike | None, *, t: ArrayLike = 0.0) -> Any:
        """The `StateSpace` that describes small deviations from a state and an input.

        Args:
            x: The state, as `simulate` takes it for `x0`. None is the steady state under `u`.
            u: One value for each input, or None for a model without any.
            t: The time, for a model that depends on it.
        """
        inputs = checks.as_jax(
            coefficients("u", np.zeros(0) if u is None else u).reshape(-1), float
        )
        time = checks.as_jax(coefficients("t", t).reshape(()), float)
        self._check_point(len(inputs))
        if x is None:
            state = self._steady_state(time, inputs)
            if checks.known_to_fail(abs(on_host(state)) < np.inf):
                raise DataError("No steady state was found for this u. Give the state as x.")
        else:
            state = checks.as_jax(coefficients("x", x).reshape(-1), float)
        if len(state) != self._states():
            raise DataError(f"x has {len(state)} entries for {self._states()} states.")
        (a, b), (c, d) = slopes = jax.jacfwd(self._equations, (1, 2))(time, state, inputs)
        if any(checks.known_to_fail(abs(m) < np.inf) for m in jax.tree.leaves(on_host(slopes))):
            raise DataError("The model has no finite slope at this x and u. Choose another point.")
        return self._forms["StateSpace"](a, b, c, d)

    def _equations(
        self, t: Float[Array, ""], x: Float[Array, "n"], u: Float[Array, "nu"]
    ) -> tuple[Float[Array, "n"], Float[Array, "ny"]]:
        """Returns the derivative of the state, and the outputs."""
        raise DataError(
            f"A {type(self).__name__} has no state equations to linearize. Write it as an ODE."
        )

    def _check_point(self, inputs: int) -> None:
        """Refuses an operating point with the wrong number of inputs."""
        self._check_inputs((1, inputs))

    def _is_batch(self) -> bool:
        """Whether its arrays have a leading axis of runs."""
        return False

    def _respond(
        self,
        u: Float[Array, "N nu"],
        sampling: Sampling,
        x0: Float[Array, "n"] | None = None,
        solver: Solver = None,
    ) -> Float[Array, "N ny"]:
        """`simulate` on checked arrays. The built-in models override this one instead."""
        clock, start, hold = sampling
        options: dict[str, Any] = {"hold": hold, "x0": x0, "solver": solver}
        if clock.times is None and not _needs_times(self):
            options["dt"] = clock.step
        else:
            options["t"] = start + clock.elapsed(len(u))
        given = {name: x for name, x in options.items() if x is not None}
        y = call_users(self, "simulate", u, **given)
        if jnp.shape(y)[:1] != u.shape[:1]:
            raise DataError(f"simulate must return a row for each sample, not {jnp.shape(y)}.")
        return jnp.asarray(y, u.dtype).reshape(len(u), -1)

    def _replay(
        self,
        u: Float[Array, "N nu"],
        sampling: Sampling,
        initial: Initial,
        x0: Float[Array, "n"] | None = None,
        solver: Solver = None,
    ) -> Float[Array, "N ny"]:
        """The response to a record. `x0` is given only where `initial` is "estimate"."""
        if initial == "settled":
            x0 = self._steady_state(sampling[1], u[0])
        return self._respond(u, sampling, x0, solver)

    def _trajectory(
        self, u: Float[Array, "N nu"], sampling: Sampling, x0: Float[Array, "n"], solver: Solver
    ) -> tuple[Float[Array, "N ny"], Float[Array, "N n"]]:
        """The outputs and the states."""
        raise DataError(
            f"segments needs a model whose state is known: an ODE, a LinearODE or a StateSpace, "
            f"not a {type(self).__name__}."
        )

    def _steady_state(self, t: Float[Array, ""], u: Float[Array, "nu"]) -> Float[Array, "n"]:
        raise DataError(
            f'A {type(self).__name__} has no known steady state. Use initial="rest" or "estimate".'
        )

    def _free_responses(
        self, u: Float[Array, "N nu"], sampling: Sampling, solver: Solver
    ) -> Float[Array, "n N ny"] | None:
        """The response to each state, if the output is linear in the initial state."""
        return None

    def _forward_mode(self, solver: Solver) -> Solver:
        """The solver to use where no reverse-mode derivative is taken."""
        return solver

    def _without_derivatives(self, solver: Solver, clock: Clock, rows: int) -> Solver:
        """The solver for a simulation that stands alone, outside any search or trace."""
        return self._forward_mode(solver)

    def _jumps(self, u: Float[Array, "nu"]) -> bool:
        """Whether its vector field jumps, which gives a fit's cost corners."""
        return False

    def _default_state(self) -> Float[Array, "n"]:
        return jnp.ravel(jnp.asarray(getattr(self, "x0", ()), float))

    def _states(self) -> int:
        return sum(map(np.size, jax.tree.leaves(getattr(self, "x0", ()))))

    def _estimated_states(self, common_denominator: bool) -> Sequence[int]:
        """Their places in the state."""
        return range(self._states())

    def _started_at(self, x0: Float[Array, "n"]) -> Self:
        return replace(self, x0=x0) if "x0" in vars(self) else self

    def _state_matrices(self) -> list[Float[Array, "n n"]]:
        """Matrices whose eigenvalues are the poles, if the model has any."""
        return []

    def _changes_of_basis(self, states: Float[Array, "E n"]) -> Float[Array, "k numbers"] | None:
        """Moves of the model's numbers and of the `states` that no output can show."""
        return None

    def _arbitrary(self, effects: Float[Array, "numbers"]) -> list[Array]:
        """The places of numbers to hold, since others can make up for any change in them.
        `effects` tell how much of the output each number accounts for."""
        return []

    def _check_inputs(self, shape: tuple[int, ...]) -> None:
        """Refuse a table of inputs that cannot drive this model."""

    def _signals(self, u: Float[Array, "N nu"], sampling: Sampling) -> tuple[int, int]:
        """The numbers of outputs and of inputs, were it given this record."""
        return eqx.filter_eval_shape(lambda: self._respond(u, sampling)).shape[1], u.shape[1]

    def _parameters(self) -> list[Parameter]:
        """One for each of `numbers_of(self)`. Those of a nested model keep their roles."""
        parameters, black_box = [], _count(self) > _BLACK_BOX
        for path, leaf in jax.tree.leaves_with_path(self):
            if is_float(leaf):
                role = Role.WEIGHT if black_box and np.ndim(leaf) else Role.FIELD
                role = Role.DEFAULT_STATE if path[0] == jax.tree_util.GetAttrKey("x0") else role
                parameters += array_parameters(path, np.shape(leaf), role)
        roles: list[Role | None] = []
        for part in jax.tree.leaves(self, is_leaf=lambda x: self._is_nested(x) or _is_layer(x)):
            if isinstance(part, Model):
                roles += [
                    None if p.role == Role.DEFAULT_STATE else p.role for p in part._parameters()
                ]
            else:
                roles += [Role.WEIGHT if _is_layer(part) else None] * _count(part)
        return [p._replace(role=role or p.role) for p, role in zip(parameters, roles, strict=True)]

    def _absent_channels(self) -> set[tuple[int, int]]:
        return set()

    def _normalised(self) -> Self:
        """The same model in the form that its parameters refer to."""
        return jax.tree.map(
            lambda part: part._normalised() if isinstance(part, Model) else part,
            self,
            is_leaf=self._is_nested,
        )

    def _is_nested(self, part: object) -> bool:
        return isinstance(part, Model) and part is not self


def _is_layer(part: object) -> bool:
    return type(part).__module__.startswith("equinox.nn")


def _count(tree: Any) -> int:
    return sum(np.size(leaf) for leaf in jax.tree.leaves(tree) if is_float(leaf))


@compiled
def values_of(model: Model, names: Sequence[str]) -> Float[Array, "p"]:
    """The named numbers of a model; NaN for a name that it does not have."""
    position = {p.name: k for k, p in enumerate(model._parameters())}
    numbers = jnp.append(numbers_of(model._normalised()), jnp.nan)
    return numbers[np.array([position.get(name, -1) for name in names], int)]


def with_values(model: Model, names: Sequence[str], values: Float[Array, "p"]) -> Model:
    """The model with the named numbers replaced. Names that it does not have are passed over."""
    position = {p.name: k for k, p in enumerate(model._parameters())}
    known = np.array([k for k, name in enumerate(names) if name in position], int)
    targets = np.array([position[names[k]] for k in known], int)
    xp = array_module(model) if isinstance(values, np.ndarray) else jnp
    model = on_host(model)._normalised() if xp is np else cast(model._normalised(), values.dtype)
    numbers = put(numbers_of(model, xp).astype(values.dtype), targets, values[known])
    # A leaf without such a number stays what it was: a delay that is known to be zero, say.
    named = with_numbers(model, np.isin(np.arange(len(numbers)), targets))
    return jax.tree.map(
        lambda old, new, named: new if is_float(old) and named.any() else old,
        *(model, with_numbers(model, numbers), named),
    )


def cast(tree: Tree, dtype: DTypeLike) -> Tree:
    """Every float as an array of one type, so that a new value needs no new compilation."""
    return jax.tree.map(lambda x: checks.as_jax(x, dtype) if is_float(x) else x, tree)


def coefficients(name: str, value: ArrayLike) -> Array:
    """A model's numbers, checked to be finite where they are known."""
    array = checks.real_array(name, value)
    if checks.known_to_fail(abs(array) < np.inf):
        raise DataError(f"{name} must be finite, not {array.tolist()}.")
    return array


def _needs_times(model: Model) -> bool:
    times = inspect.signature(model.simulate).parameters.get("t")
    return times is not None and times.default is inspect.Parameter.empty


@compiled
def _simulate(model: Model, *arguments: Any) -> Array:
    return model._respond(*arguments)

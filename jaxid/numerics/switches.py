"""The jumps of a vector field, read from its jaxpr: comparisons, `sign` and rounding.

Each is a function z whose level decides the outcome: -1 or 0 for z below or above zero, and
floor(z) for rounding. With the levels held, the field is smooth and autodiff is right.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxid._internals import (
    COMPARISONS,
    ROUNDINGS,
    SIGN,
    evaluate,
    is_literal,
    jitted_call,
    operation,
)

# These compare, but do not jump. Nor is anything with a derivative of its own looked into.
_CONTINUOUS = {"celu", "elu", "selu", "leaky_relu", "hard_tanh", "interp", "_interp", "hypot"}


class Switches:
    """`moving` says which of the field's arguments change within a step."""

    def __init__(self, field: Callable, arguments: Sequence[Array], moving: Sequence[bool]) -> None:
        self._jaxpr, self._moving = jax.make_jaxpr(field)(*arguments), moving
        rounding: list[bool] = []

        def note(name: str, z: Array, outcome: Array) -> Array:
            rounding.extend([name in ROUNDINGS] * z.size)
            return outcome

        if _may_jump(self._jaxpr.jaxpr):
            jax.eval_shape(lambda *values: _run(self._jaxpr, values, moving, note)[0], *arguments)
        self.rounding = np.array(rounding, bool)

    def __len__(self) -> int:
        return len(self.rounding)

    @property
    def reads_time(self) -> bool:
        """Whether the field uses its first argument."""
        jaxpr = self._jaxpr.jaxpr
        return any(x is jaxpr.invars[0] for equation in jaxpr.eqns for x in equation.invars)

    def __call__(self, levels: Float[Array, "k"], *arguments: Array) -> tuple[Array, Array]:
        """The field with the switches held at `levels`, and each z. NaN leaves one free."""
        found: list[Array] = []

        def hold(name: str, z: Array, outcome: Array) -> Array:
            level = levels[sum(map(len, found)) :][: z.size].reshape(z.shape)
            found.append(z.ravel().astype(levels.dtype))
            if name in COMPARISONS:
                held = (level >= 0) == COMPARISONS[name]
            else:
                held = 2 * level + 1 if name == SIGN else level + ROUNDINGS[name][1]
            return jnp.where(jnp.isnan(level), outcome, held.astype(outcome.dtype))

        return _run(self._jaxpr, arguments, self._moving, hold)[0][0], jnp.concatenate(found)

    def level(self, z: Float[Array, "k"]) -> Float[Array, "k"]:
        return jnp.where(self.rounding, jnp.floor(z), (z > 0) - jnp.ones_like(z))

    def surface(self, z: Float[Array, "k"]) -> Float[Array, "k"]:
        """The nearest z at which the level changes. It is also the level above."""
        return jnp.where(self.rounding, jnp.round(z), 0)

    def limits(self, level: Float[Array, "k"]) -> tuple[Array, Array]:
        return (
            jnp.where(self.rounding | (level != -1), level, -jnp.inf),
            jnp.where(self.rounding | (level != 0), level + 1, jnp.inf),
        )


def _inner(equation: Any) -> Any:
    name, jaxpr = jitted_call(equation) or ("", None)
    return None if name in _CONTINUOUS else jaxpr


def _is_switch(equation: Any) -> bool:
    may_jump = operation(equation) in (*COMPARISONS, *ROUNDINGS, SIGN)
    return may_jump and jnp.issubdtype(equation.invars[0].aval.dtype, jnp.floating)


def _may_jump(jaxpr: Any) -> bool:
    return any(
        _is_switch(equation) or ((inner := _inner(equation)) is not None and _may_jump(inner.jaxpr))
        for equation in jaxpr.eqns
    )


def _run(closed: Any, arguments: Sequence, moving: Sequence[bool], switch: Callable) -> tuple:
    """The results, and which of them move. `switch` gives the outcome of each moving jump."""
    jaxpr = closed.jaxpr
    known = {var: (x, False) for var, x in zip(jaxpr.constvars, closed.consts, strict=True)}
    known |= dict(zip(jaxpr.invars, zip(arguments, moving, strict=True), strict=True))

    def read(variables: Sequence) -> tuple[list, list]:
        pairs = [(var.val, False) if is_literal(var) else known[var] for var in variables]
        return [x for x, _ in pairs], [moves for _, moves in pairs]

    for equation in jaxpr.eqns:
        values, moves = read(equation.invars)
        if (inner := _inner(equation)) is not None:
            results, moves = _run(inner, values, moves, switch)
        else:
            results = evaluate(equation, values)
            if _is_switch(equation) and any(moves):
                name = operation(equation)
                shift = -values[1] if name in COMPARISONS else ROUNDINGS.get(name, (0.0,))[0]
                results = [switch(name, jnp.asarray(values[0] + shift), results[0])]
            moves = [any(moves)] * len(results)
        known |= dict(zip(equation.outvars, zip(results, moves, strict=True), strict=True))
    return read(jaxpr.outvars)

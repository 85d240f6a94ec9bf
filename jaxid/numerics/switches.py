"""The jumps of a vector field, read from its jaxpr: comparisons, `sign` and rounding.

Each is a function z whose level decides the outcome: -1 or 0 for z below or above zero, and
floor(z) for rounding. With the levels held, the field is smooth and autodiff is right.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal
from jaxtyping import Array, Float

_ABOVE = {"gt": True, "ge": True, "lt": False, "le": False}  # the outcome where z > 0
_ROUNDING = {"floor": (0.0, 0), "round": (0.5, 0), "ceil": (0.0, 1)}  # floor(x + first) + second
# These compare, but do not jump. Nor is anything with a derivative of its own looked into.
_CONTINUOUS = {"celu", "elu", "selu", "leaky_relu", "hard_tanh", "interp", "_interp", "hypot"}


class Switches:
    """`moving` says which of the field's arguments change within a step."""

    def __init__(self, field: Callable, arguments: Sequence[Array], moving: Sequence[bool]) -> None:
        self._jaxpr, self._moving = jax.make_jaxpr(field)(*arguments), moving
        rounding: list[bool] = []

        def note(name: str, z: Array, outcome: Array) -> Array:
            rounding.extend([name in _ROUNDING] * z.size)
            return outcome

        if _may_jump(self._jaxpr.jaxpr):
            jax.eval_shape(lambda *values: _run(self._jaxpr, values, moving, note)[0], *arguments)
        self.rounding = np.array(rounding, bool)

    def __len__(self) -> int:
        return len(self.rounding)

    def __call__(self, levels: Float[Array, "k"], *arguments: Array) -> tuple[Array, Array]:
        """The field with the switches held at `levels`, and each z. NaN leaves one free."""
        found: list[Array] = []

        def hold(name: str, z: Array, outcome: Array) -> Array:
            level = levels[sum(map(len, found)) :][: z.size].reshape(z.shape)
            found.append(z.ravel().astype(levels.dtype))
            if name in _ABOVE:
                held = (level >= 0) == _ABOVE[name]
            else:
                held = 2 * level + 1 if name == "sign" else level + _ROUNDING[name][1]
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
    plain = (
        equation.primitive.name in ("jit", "pjit") and equation.params["name"] not in _CONTINUOUS
    )
    return equation.params["jaxpr"] if plain else None


def _is_switch(equation: Any) -> bool:
    return equation.primitive.name in (*_ABOVE, *_ROUNDING, "sign") and jnp.issubdtype(
        equation.invars[0].aval.dtype, jnp.floating
    )


def _may_jump(jaxpr: Any) -> bool:
    return any(
        _is_switch(equation) or ((inner := _inner(equation)) is not None and _may_jump(inner.jaxpr))
        for equation in jaxpr.eqns
    )


def _run(closed: Any, arguments: Sequence, moving: Sequence[bool], switch: Callable) -> tuple:
    """The results, and which of them move. `switch` has the last word on each moving jump."""
    jaxpr = closed.jaxpr
    known = {var: (x, False) for var, x in zip(jaxpr.constvars, closed.consts, strict=True)}
    known |= dict(zip(jaxpr.invars, zip(arguments, moving, strict=True), strict=True))

    def read(variables: Sequence) -> tuple[list, list]:
        pairs = [(var.val, False) if isinstance(var, Literal) else known[var] for var in variables]
        return [x for x, _ in pairs], [moves for _, moves in pairs]

    for equation in jaxpr.eqns:
        (values, moves), primitive = read(equation.invars), equation.primitive
        if (inner := _inner(equation)) is not None:
            results, moves = _run(inner, values, moves, switch)
        else:
            bound = primitive.get_bind_params(equation.params)
            functions, options = bound if isinstance(bound, tuple) else ((), bound)
            results = primitive.bind(*functions, *values, **options)
            if _is_switch(equation) and any(moves):
                name = primitive.name
                shift = -values[1] if name in _ABOVE else _ROUNDING.get(name, (0.0,))[0]
                results = switch(name, jnp.asarray(values[0] + shift), results)
            results = results if primitive.multiple_results else [results]
            moves = [any(moves)] * len(results)
        known |= dict(zip(equation.outvars, zip(results, moves, strict=True), strict=True))
    return read(jaxpr.outvars)

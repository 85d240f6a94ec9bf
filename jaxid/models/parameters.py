"""A model's numbers, each with a role and a label.

Code goes by a number's role and channel. Its name is for people, and is only ever looked up.
"""

import enum
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxid.numerics.trees import Tree


class Role(enum.Flag):
    NUMERATOR = enum.auto()
    DENOMINATOR = enum.auto()
    MONIC = enum.auto()  # a denominator's leading 1
    DELAY = enum.auto()
    MATRIX = enum.auto()  # A, B or C
    FEEDTHROUGH = enum.auto()
    FIELD = enum.auto()  # any float in a user's model
    WEIGHT = enum.auto()  # of a network or a spline: it need not be determined
    CONSTANT = enum.auto()  # never estimated
    DEFAULT_STATE = enum.auto()  # a model's own `x0`
    OFFSET = enum.auto()
    BALANCE = enum.auto()  # the input level at which an integrator stands still
    STATE = enum.auto()  # at the start of one experiment
    EARLIER_INPUT = enum.auto()  # its level before the record, which a delay brings into it
    AMPLITUDE = enum.auto()  # of a periodic disturbance
    DETUNING = enum.auto()  # of its frequency
    NOISE = enum.auto()

    COEFFICIENT = NUMERATOR | DENOMINATOR | MATRIX | FEEDTHROUGH | FIELD | WEIGHT
    NUISANCE = OFFSET | STATE | EARLIER_INPUT | AMPLITUDE | DETUNING | NOISE


class Parameter(NamedTuple):
    name: str
    role: Role
    groups: tuple[str, ...] = ()  # other names that stand for it, as "A" does for "A[0,1]"
    output: int | None = None
    input: int | None = None
    experiment: int | None = None
    number: int = 0  # the power of s that it multiplies, or its place in the state


def channel_parameters(poles: int, zeros: int, i: int, j: int, tagged: bool) -> list[Parameter]:
    """`num`, `den` and the delay from input j to output i. b1 multiplies s in the numerator."""
    stems = [(f"b{k}", Role.NUMERATOR, k) for k in range(zeros, -1, -1)]
    stems += [("", Role.MONIC, poles)]
    stems += [(f"a{k}", Role.DENOMINATOR, k) for k in range(poles - 1, -1, -1)]
    return [
        Parameter(stem and stem + f"[{i},{j}]" * tagged, role, (stem,), i, j, None, power)
        for stem, role, power in [*stems, ("delay", Role.DELAY, 0)]
    ]


def array_parameters(path: Sequence[object], shape: tuple[int, ...], role: Role) -> list[Parameter]:
    """One for each entry of the leaf at a pytree's `path`."""
    groups = tuple(jax.tree_util.keystr(tuple(path[: k + 1])).lstrip(".") for k in range(len(path)))
    return [
        Parameter(groups[-1] + f"[{','.join(map(str, index))}]" * bool(index), role, groups)
        for index in np.ndindex(shape)
    ]


def offset_parameters(outputs: int, model: Sequence[Parameter]) -> list[Parameter]:
    """Their label gives way to a field of the `model` that has the same."""
    stem, taken = "offset", {name for p in model for name in p.groups}
    while stem in taken:
        stem = f"output_{stem}"
    return [Parameter(f"{stem}[{i}]", Role.OFFSET, (stem,), i) for i in range(outputs)]


def balance_parameters(outputs: int, inputs: int) -> list[Parameter]:
    tagged = (outputs, inputs) != (1, 1)
    return [
        Parameter("balance" + f"[{i},{j}]" * tagged, Role.BALANCE, ("balance",), i, j)
        for i, j in np.ndindex(outputs, inputs)
    ]


def state_parameters(experiments: int, states: int) -> list[Parameter]:
    return [
        Parameter(f"x0[{f'{e},' * (experiments > 1)}{k}]", Role.STATE, ("x0",), None, None, e, k)
        for e, k in np.ndindex(experiments, states)
    ]


def separate_parameters(shared: Sequence[Parameter], experiments: int) -> list[Parameter]:
    """Each experiment's own. Its number comes first in the brackets, as for the initial states."""

    def name_in(e: int, name: str) -> str:
        stem, _, index = name.rpartition("[")
        return f"{stem}[{e},{index}" if name.endswith("]") else f"{name}[{e}]"

    return [
        Parameter(name_in(e, p.name), Role.FIELD, (*p.groups, p.name), experiment=e, number=k)
        for e in range(experiments)
        for k, p in enumerate(shared)
    ]


def is_float(leaf: object) -> bool:
    return isinstance(leaf, float) or eqx.is_inexact_array(leaf)


def is_finite(tree: PyTree) -> bool:
    return all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(tree) if is_float(leaf))


def numbers_of(tree: PyTree, xp: Any = jnp) -> Float[Array, "n"]:
    """Every float in a pytree, in the order of its leaves."""
    return xp.concatenate([xp.ravel(x) for x in jax.tree.leaves(tree) if is_float(x)])


def with_numbers(tree: Tree, numbers: Any) -> Tree:
    """The inverse of `numbers_of`."""
    leaves, structure = jax.tree.flatten(eqx.filter(tree, is_float))
    xp: Any = np if isinstance(numbers, np.ndarray) else jnp
    parts = xp.split(numbers, np.cumsum([np.size(leaf) for leaf in leaves])[:-1])
    shaped = [part.reshape(np.shape(leaf)) for part, leaf in zip(parts, leaves, strict=True)]
    return eqx.combine(jax.tree.unflatten(structure, shaped), tree)

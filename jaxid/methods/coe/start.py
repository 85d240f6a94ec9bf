"""From `coe`'s arguments to an `Objective`."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxid import _checks as checks
from jaxid._checks import DataError
from jaxid.data.record import Data
from jaxid.estimation.finish import state_names
from jaxid.estimation.parameters import is_absent, matches, named, plant_names
from jaxid.estimation.transfer.structure import Structure, check_samples
from jaxid.fit.result import Fit
from jaxid.methods.coe.objective import Objective
from jaxid.models.linear import LinearModel
from jaxid.models.parameters import values_of, with_values
from jaxid.models.transfer import TransferFunction, from_table


def orders_of(model: Any, fit: Fit | None) -> tuple[list, list]:
    """The `poles` and `zeros` tables of a transfer function or matrix."""

    def poles(i: int, j: int) -> int | None:
        unnamed = (
            fit is not None and model.shape != (1, 1) and f"b0[{i},{j}]" not in fit.param_names
        )
        return (
            None
            if is_absent(model[i, j]) or (unnamed and len(model[i, j].den) == 1)
            else len(model[i, j].den) - 1
        )

    rows, columns = map(range, model.shape)
    zeros = [[len(model[i, j].num) - 1 for j in columns] for i in rows]
    return [[poles(i, j) for j in columns] for i in rows], zeros


def conformed(model: Any, structure: Structure, delays: Any) -> Any:
    """The model with the structure's numbers of zeros and absent channels, and the known delays."""
    rows: list[list[Any]] = [[None] * structure.shape[1] for _ in structure.poles]
    for i, row in enumerate(rows):
        for j, _, zeros in structure.channels(i):
            g = model[i, j]
            surplus = len(g.num) - zeros - 1
            delay = (
                g.delay if structure.free_delay[i][j] else 0.0 if delays is None else delays[i, j]
            )
            row[j] = TransferFunction(
                jnp.pad(g.num, (max(-surplus, 0), 0))[-zeros - 1 :], g.den, delay
            )
    return from_table(rows)


def with_delays_of(model: Any, other: Any, fixed: Any) -> Any:
    """`model` with the delays of `other`, but for those that are fixed."""
    patterns = [fixed] if isinstance(fixed, str) else fixed
    names = [name for name in plant_names(other, delays=True) if matches(name, "delay")]
    names = [name for name in names if not any(matches(name, str(p)) for p in patterns)]
    return with_values(model, names, values_of(other, names))


def pose(
    records: Sequence[Data],
    model: Any,
    fit: Fit | None,
    structure: Structure | None,
    *,
    max_delay: Any,
    fixed: Any,
    bounds: Mapping[str, Any] | None,
    offset: bool,
    initial: str,
    loss: str,
    solver: Any,
) -> Objective:
    """`fit`, if any, gives the starts of offsets and states. `structure` is that of a transfer
    function or matrix."""
    dtype, ny = records[0].y.dtype, records[0].y.shape[1]
    plant, leader, states = _plant(model, fit, structure)
    states = states if initial == "estimate" else []
    nuisance = [f"offset[{i}]" for i in range(ny) if offset] + state_names(
        len(records), len(states)
    )
    names = plant + nuisance
    held = named("fixed", fixed, names + ["x0"] * (not states) + ["delay", "D"])
    held += [leader[name] for name in held if name in leader]
    free = list(dict.fromkeys(leader.get(name, name) for name in names if name not in held))
    free = [name for name in free if name not in held]
    if not free:
        raise DataError(
            "Nothing is left to estimate. A model's parameters are its fields that hold floats, "
            "such as 2.0 rather than 2, and are not named in fixed."
        )
    for i, output in enumerate(records[0].output_names):
        check_samples(records, i, len(free) // ny, output)

    own = (
        np.zeros(len(states))
        if isinstance(model, LinearModel)
        else jnp.ravel(jnp.asarray(model.x0))
    )
    guess = jnp.concatenate([jnp.zeros(ny * offset), jnp.tile(own[: len(states)], len(records))])
    for k, name in enumerate(nuisance):
        if fit is not None and name in fit.param_names:
            guess = guess.at[k].set(fit.params[fit.param_names.index(name)])
    lower, upper = _bounds(bounds or {}, free, max_delay)
    return Objective(
        model=model,
        records=tuple(records),
        values=jnp.concatenate([values_of(model, plant), guess]).astype(dtype),
        lower=jnp.asarray(lower, dtype),
        upper=jnp.asarray(upper, dtype),
        solver=solver,
        names=tuple(names),
        source=tuple(free.index(n) if n in free else -1 for n in (leader.get(x, x) for x in names)),
        states=tuple(states),
        offset=offset,
        initial=initial,
        loss=loss,
    )


def _plant(model: Any, fit: Fit | None, structure: Structure | None) -> tuple[list, dict, list]:
    """The plant's names, the name that each tied one follows, and the distinct states."""
    if structure is None:
        names = plant_names(model)
        if fit is not None and not any(matches(name, "D") for name in fit.param_names):
            names = [n for n in names if not (matches(n, "D") and isinstance(model, LinearModel))]
        return names, {}, list(range(model._states()))
    names, leader, states, before = [], dict[str, str](), list[int](), 0
    for i in range(structure.shape[0]):
        channels = structure.channels(i)
        first = [name for name in structure.names(i, channels[0][0]) if name[0] == "a"]
        for j, poles, _ in channels:
            names += structure.names(i, j)
            if structure.common_denominator and j != channels[0][0]:
                leader |= zip([n for n in structure.names(i, j) if n[0] == "a"], first, strict=True)
            else:
                states += range(before, before + poles)
            before += poles
    return names, leader, states


def _bounds(bounds: Mapping[str, Any], names: list[str], max_delay: Any) -> tuple[list, list]:
    lower, upper = dict.fromkeys(names, -np.inf), dict.fromkeys(names, np.inf)
    for name in (name for name in names if matches(name, "delay") and max_delay is not None):
        channel = tuple(map(int, name[6:-1].split(","))) if "[" in name else (0, 0)
        lower[name], upper[name] = 0.0, max_delay[channel]
    if not isinstance(bounds, Mapping):
        raise DataError('bounds must map names to (low, high), as in {"rate": (0, None)}.')
    for pattern, pair in bounds.items():
        if not isinstance(pair, list | tuple) or len(pair) != 2:
            raise DataError(f"bounds[{pattern!r}] must be (low, high), with None for no bound.")
        for name in named("bounds", pattern, names):
            lower[name] = lower[name] if pair[0] is None else pair[0]
            upper[name] = upper[name] if pair[1] is None else pair[1]
            if not checks.is_traced((lower[name], upper[name])) and not lower[name] < upper[name]:
                raise DataError(f"bounds[{pattern!r}] is {pair}: low must be less than high.")
    return list(lower.values()), list(upper.values())

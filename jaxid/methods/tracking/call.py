"""The arguments of `track` and `Tracker` for recursive SRIVC."""

from typing import Any

import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxid import _checks as checks
from jaxid._checks import DataError
from jaxid.estimation.transfer.structure import Structure
from jaxid.methods.sagara.equation import read_forgetting
from jaxid.methods.tracking.opening import LENGTHS
from jaxid.methods.tracking.plant import Plant
from jaxid.methods.tracking.recursion import Tuning
from jaxid.models.parameters import Role
from jaxid.numerics.least_squares import root
from jaxid.numerics.trees import array_module, on_host

METHODS = "ls", "iv", "la", "ivabs", "srivc"
LONGEST_DELAY = LENGTHS[-1] // 4  # samples, unless the caller says otherwise


def check_suits(method: str, **given: bool) -> None:
    """Each keyword says whether that argument was given."""
    checks.one_of("method", method, METHODS)
    of_sagara = {"horizon", "rule"}
    for name in (name for name, is_given in given.items() if is_given):
        if method == "srivc" and name in of_sagara:
            raise DataError(f'{name} is for the Sagara filters. Leave it out with method="srivc".')
        if method != "srivc" and name not in of_sagara:
            what = 'forgetting="auto"' if name == "forgetting" else name
            raise DataError(f'{what} needs method="srivc".')


def read_plant(structure: Structure, hold: Any, delay: Any, max_delay: Any, dt: Array) -> Plant:
    if max_delay is not None and not structure.has_free_delay:
        raise DataError('max_delay limits only a delay that is "estimate". Leave it out.')
    xp, step, nu = array_module(delay, max_delay, dt), on_host(dt), structure.shape[1]
    known = xp.zeros(nu) if delay is None else xp.ravel(delay) / step
    longest = xp.full(nu, LONGEST_DELAY) if max_delay is None else xp.ravel(max_delay) / step
    return Plant(structure, hold, known.astype(dt.dtype), longest.astype(dt.dtype))


def read_tuning(
    plant: Plant, forgetting: Any, pace: ArrayLike | None, dt: Float[Array, ""]
) -> Tuning | None:
    """None is for the paces to be found."""
    own = plant.parameters
    if isinstance(forgetting, str):
        checks.one_of("forgetting", forgetting, ("auto",))
        if pace is not None:
            raise DataError('forgetting="auto" finds the pace. Give only one of the two.')
        return None
    factor = on_host(read_forgetting(forgetting)).astype(dt.dtype)
    paces = checks.real_array("pace", np.zeros(len(own.names)) if pace is None else pace)
    if paces.shape != (len(own.names),) or checks.known_to_fail((paces >= 0) & (paces < np.inf)):
        raise DataError(f"pace must have a number for each of {list(own.names)}, and none below 0.")
    step, paces = on_host((dt, paces))
    walk = (paces[own.free[own.estimated]] / plant.units(step)) ** 2 * step
    return Tuning(factor, walk.astype(dt.dtype))


def pace_of(plant: Plant, tuning: Tuning, dt: Float[Array, ""]) -> Float[Array, "P"]:
    """The inverse of `read_tuning`."""
    return (root(tuning.walk / dt) * plant.units(dt))[plant.places(~Role.MONIC)]

"""From a model and the arguments of `pem` to its `KalmanLikelihood`."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxid import _checks as checks
from jaxid._checks import DataError
from jaxid.data.record import Data
from jaxid.estimation.experiments import Experiments
from jaxid.estimation.options import Constraints
from jaxid.estimation.transfer.request import Form
from jaxid.fit.result import Fit
from jaxid.fit.setup import Names, Setup
from jaxid.methods.coe.call import read_objective
from jaxid.methods.coe.free_basis import has_free_basis
from jaxid.methods.pem.likelihood import KalmanLikelihood
from jaxid.models.base import Model, cast
from jaxid.models.linear import LinearModel
from jaxid.models.linear_ode import LinearODE
from jaxid.models.ode import ODE
from jaxid.models.parameters import Role
from jaxid.models.state_noise import LEVELS, NAMES, StateNoise
from jaxid.models.state_space import StateSpace
from jaxid.numerics.trees import array_module, on_host


def first_noise(
    init: Model | Fit, record: Data, disturbed: Any, constraints: Constraints
) -> tuple[StateNoise, list[int]]:
    """That of a fit where it suits, and the states that have no noise of their own."""
    model, details = (init.model, init.details) if isinstance(init, Fit) else (init, {})
    _check_model(model)
    n, ny = model._states(), record.y.shape[1]
    before = StateNoise.of(on_host(details)) if "process_noise" in details else None
    if has_free_basis(model, constraints):
        if disturbed is not None:
            raise DataError(
                "disturbed numbers the states, but they mean nothing while all of A, B and C are "
                "free. Leave it out, or fix the entries that are known."
            )
        if before is not None and before.gain is not None:
            return before, []
        gain, pairs = jax.device_put((np.zeros((n, ny)), np.zeros(ny * (ny - 1) // 2)))
        return StateNoise(None, _unknown(ny), gain, pairs, record._clock.step), []

    if before is None or before.process is None:
        before = StateNoise(_unknown(n), _unknown(ny))
    elif disturbed is None:
        assert isinstance(init, Fit)
        named = "process_noise" in init._setup.fixed
        listed = {*init.param_names, *init._setup.fixed}
        disturbed = [k for k in range(n) if named or f"process_noise[{k}]" in listed]
    return before, sorted(set(range(n)) - set(_read_states(disturbed, n)))


def read_likelihood(
    records: Sequence[Data],
    init: Model | Fit,
    noise: tuple[StateNoise, list[int]],
    given: tuple[Setup, Constraints],
    form: Form,
    penalty: Callable | None,
    separate: Names | None = None,
) -> KalmanLikelihood:
    (start, undisturbed), (setup, constraints) = noise, given
    quiet: dict[str, Any] = {f"process_noise[{k}]": np.zeros(()) for k in undisturbed}
    constraints = dataclasses.replace(constraints, fixed=constraints.fixed | quiet)
    plain = read_objective(
        records, init, setup, constraints, form, penalty, start.parameters(), separate
    )[0]

    # The caller speaks of standard deviations, and θ holds variances.
    own = plain.parameters
    levels = np.array([p.role == Role.NOISE and p.name.startswith(LEVELS) for p in own.entries])
    xp = array_module(own.lower, own.upper, own.value, start)
    lower, upper, value = (
        xp.where(levels, xp.maximum(xp.asarray(x), 0) ** 2, x)
        for x in (own.lower, own.upper, own.value)
    )
    known = xp.isfinite(value[levels]) | xp.isfinite(_levels_of(start, xp))
    if checks.known_to_fail(known | own.free[levels]):
        raise DataError('To fix a noise level give its value, as in {"measurement_noise": 0.1}.')
    fields: dict[str, Any] = vars(plain) | {
        "lower": lower,
        "upper": upper,
        "value": value,
        "start": plain.start._replace(noise=cast(start, records[0].y.dtype)),
        "setup": Setup(stable=False),  # The filter of an unstable plant is stable.
    }
    steady = isinstance(plain.start.model, LinearModel) and _is_complete(plain.experiments)
    return KalmanLikelihood(**fields, steady=steady)


def _unknown(count: int) -> Any:
    return np.full(count, np.nan)


def _levels_of(noise: StateNoise, xp: Any) -> Any:
    return xp.concatenate(
        [x for x in (noise.process, noise.measurement, noise.drift) if x is not None]
    )


def _is_complete(experiments: Experiments) -> bool | None:
    """Whether the clock is uniform and no sample is missing. None if only the program can tell."""
    if experiments.clock.times is not None:
        return False
    if checks.is_traced(experiments.observed):
        return None
    return bool(
        (np.asarray(experiments.lengths) == np.asarray(experiments.observed).sum(1).T).all()
    )


def _check_model(model: object) -> None:
    if not isinstance(model, StateSpace | LinearODE | ODE):
        raise DataError(
            f"init must be a StateSpace, a LinearODE or an ODE, or a fit of one, not a "
            f"{type(model).__name__}. For transfer functions under coloured noise, use rivc."
        )
    if taken := set(NAMES) & set(vars(model)):
        raise DataError(f"pem needs the name {min(taken)!r} for its noise. Rename that field.")


def _read_states(disturbed: Any, n: int) -> list[int]:
    if disturbed is None:
        return list(range(n))
    states = np.ravel(disturbed)
    if states.size and (states.dtype.kind not in "iu" or states.min() < 0 or states.max() >= n):
        raise DataError(f"disturbed must list states from 0 to {n - 1}, not {disturbed!r}.")
    return states.tolist()

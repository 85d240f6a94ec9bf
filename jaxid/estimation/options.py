"""Arguments that several estimators share, checked against the records."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Array, ArrayLike

from jaxid import _checks as checks
from jaxid._checks import DataError
from jaxid.data.record import Data
from jaxid.estimation.losses import LOSSES
from jaxid.fit.result import Fit
from jaxid.fit.setup import Bounds, LossName, Names, Setup
from jaxid.models.base import Model
from jaxid.numerics.integration import Solver


def read_setup(
    init: object,
    loss: LossName | None = None,
    common_denominator: bool | None = None,
    fixed: Names | None = None,
    bounds: Bounds | None = None,
    solver: Solver = None,
) -> tuple[Setup, Bounds]:
    """What is not given is as in `init`, if that is a fit. The bounds come apart as well, since
    traced ones apply but cannot be remembered."""
    before = init._setup if isinstance(init, Fit) else Setup()
    loss = before.loss if loss is None else loss
    checks.one_of("loss", loss, LOSSES)
    checks.ode_solver(solver)
    fixed = before.fixed if fixed is None else [fixed] if isinstance(fixed, str) else fixed
    if not isinstance(fixed, Iterable):
        raise DataError(f"fixed must be a parameter's name or a list of them, not {fixed!r}.")
    if bounds is None:
        bounds = {name: (low, high) for name, low, high in before.bounds}
    if not isinstance(bounds, Mapping):
        raise DataError('bounds must map names to (low, high), as in {"rate": (0, None)}.')
    bounds = {name: _read_interval(name, pair) for name, pair in bounds.items()}
    tied = before.common_denominator if common_denominator is None else bool(common_denominator)
    known: Any = tuple((name, *pair) for name, pair in bounds.items() if not checks.is_traced(pair))
    return Setup(loss, tied, tuple(fixed), known, solver or before.solver), bounds


def inherited_names(init: object) -> tuple[str, ...]:
    """What a fit had fixed or bounded. A refit with other options may lack some of these."""
    setup = init._setup if isinstance(init, Fit) else Setup()
    return (*setup.fixed, *(name for name, _, _ in setup.bounds))


def _read_interval(name: str, pair: Any) -> Any:
    def edge(value: Any) -> Any:
        number = checks.real_array(f"bounds[{name!r}]", value)
        if number.size != 1:
            raise DataError(f"bounds[{name!r}] must hold single numbers, not {value!r}.")
        return number.reshape(()) if checks.is_traced(number) else number.item()

    if not isinstance(pair, list | tuple) or len(pair) != 2:
        raise DataError(f"bounds[{name!r}] must be (low, high), with None for no bound.")
    return tuple(None if value is None else edge(value) for value in pair)


def read_cutoff(cutoff: ArrayLike, records: Sequence[Data]) -> Array:
    """A filter's cutoff, checked against the Nyquist frequency."""
    number = checks.positive("cutoff", cutoff)
    if not checks.is_traced((number, [record._clock for record in records])):
        nyquist = np.pi / max(float(record._clock.step) for record in records)
        if number > nyquist:
            raise DataError(
                f"cutoff is {number:g}, above the Nyquist frequency of {nyquist:g}. Give a lower "
                "one, in radians per unit of time."
            )
    return number


def check_matches(model: object, record: Data) -> None:
    """Refuse a model whose inputs or outputs are not the record's."""
    if not isinstance(model, Model):
        raise DataError(f"Expected a jaxid model or Fit, not {type(model).__name__}.")
    shape, ny, nu = model._signals(record.u, record._sampling), record.y.shape[1], record.u.shape[1]
    if shape != (ny, nu):
        raise DataError(
            f"The model has {shape[0]} outputs and {shape[1]} inputs, but the data has {ny} and "
            f"{nu}. Use data.select to match them."
        )


def check_samples(records: Sequence[Data], parameters: int | Sequence[int]) -> None:
    """Refuse an output with no more samples than parameters: one number for all, or one each."""
    for i, output in enumerate(records[0].output_names):
        needed = parameters[i] if isinstance(parameters, Sequence) else parameters
        samples = sum(
            len(r) if checks.is_traced(r.y) else int((~np.isnan(np.asarray(r.y)[:, i])).sum())
            for r in records
        )
        if samples == 0:
            raise DataError(
                f"Output {output!r} has no samples: all are NaN. Leave it out with select."
            )
        if samples <= needed + 1:
            raise DataError(
                f"Too few samples: output {output!r} has {samples} for {needed} parameters. "
                "Use a longer record or lower orders."
            )


def require_uniform(records: Sequence[Data], reason: str) -> None:
    if any(record.dt is None for record in records):
        raise DataError(
            f"The sampling is irregular, and {reason}. Use srivc, which takes any clock, or "
            "build the Data with dt if the times are only rounded."
        )

"""A black box for `pem`: its structure, and its likelihood at the subspace estimate."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxid import _checks as checks
from jaxid._checks import DataError
from jaxid.data.record import Data
from jaxid.estimation.options import Constraints
from jaxid.estimation.transfer.request import Form
from jaxid.fit.setup import Setup
from jaxid.methods.coe.free_basis import has_free_basis
from jaxid.methods.pem.call import read_likelihood
from jaxid.methods.pem.likelihood import KalmanLikelihood
from jaxid.models.base import Initial, Model
from jaxid.models.state_noise import StateNoise


class Structure(NamedTuple):
    """None leaves a choice open."""

    order: int | None
    feedthrough: bool | None
    offset: bool | None
    initial: Initial | None
    process_noise: bool | None = None

    @staticmethod
    def read(
        order: int | None, feedthrough: bool | None, offset: bool | None, initial: Initial | None
    ) -> "Structure":
        checks.one_of("initial", initial or "rest", checks.INITIALS)
        return Structure(
            None if order is None else checks.whole_number("order", order, 1, checks.MAX_STATES),
            None if feedthrough is None else checks.flag("feedthrough", feedthrough),
            None if offset is None else checks.flag("offset", offset),
            initial,
        )


@dataclasses.dataclass(frozen=True)
class BlackBox:
    """What the caller gave, beside the structure."""

    records: Sequence[Data]
    setup: Setup
    constraints: Constraints
    penalty: Callable | None

    def likelihood(self, structure: Structure, model: Model, noise: StateNoise) -> KalmanLikelihood:
        if not has_free_basis(model, self.constraints):
            raise DataError(
                "The entries of a black box's A, B and C mean nothing, so they cannot be fixed or "
                "bounded. Give a StateSpace or a LinearODE as init."
            )
        zeros: dict[str, Any] = {name: np.zeros(()) for name in absent_terms(structure)}
        constraints = dataclasses.replace(self.constraints, fixed=zeros | self.constraints.fixed)
        form = Form(None, offset=structure.offset, initial=structure.initial)
        given = self.setup, constraints
        return read_likelihood(self.records, model, (noise, []), given, form, self.penalty)


def absent_terms(structure: Structure) -> list[str]:
    return ["D"] * (not structure.feedthrough) + ["noise_gain"] * (structure.process_noise is False)

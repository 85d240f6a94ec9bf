"""A call for transfer functions: its arguments checked, each output's problem, and the `Fit`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxid import _checks as checks
from jaxid._checks import DataError
from jaxid.data.record import Data
from jaxid.estimation.covariance import CovarianceKind, read_covariance
from jaxid.estimation.experiments import Experiments
from jaxid.estimation.finish import Estimate, Result, finish
from jaxid.estimation.parameters import Parameters
from jaxid.estimation.transfer.layout import Layout
from jaxid.estimation.transfer.problem import Problem, pose, scaled, to_physical
from jaxid.estimation.transfer.structure import (
    Delays,
    Orders,
    Structure,
    read_max_delay,
    read_structure,
)
from jaxid.fit.result import Fit
from jaxid.fit.setup import LossName
from jaxid.models.base import Initial
from jaxid.models.linear import LinearModel
from jaxid.models.parameters import Role
from jaxid.numerics.trees import Tree, in_turn, row


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Request:
    """A plain dataclass, which takes a fraction of a module's time to build on every call."""

    experiments: Experiments
    delay: Float[Array, "ny nu"] | None
    max_delay: Float[Array, "ny nu"] | None
    init: LinearModel | None
    cutoff: Float[Array, ""] | None
    structure: Structure = field(metadata={"static": True})
    loss: LossName = field(metadata={"static": True})
    covariance: CovarianceKind = field(metadata={"static": True})
    tol: float = field(metadata={"static": True})
    max_steps: int = field(metadata={"static": True})

    @staticmethod
    def read(
        records: Sequence[Data],
        poles: Orders,
        zeros: Orders,
        *,
        delay: Delays = 0.0,
        max_delay: ArrayLike | None = None,
        offset: bool = False,
        initial: Initial = "rest",
        init: object = None,
        cutoff: ArrayLike | None = None,
        common_denominator: bool = False,
        loss: LossName = "squared",
        covariance: CovarianceKind = "auto",
        tol: float = 1e-6,
        max_steps: int = 200,
    ) -> "Request":
        structure, known = read_structure(
            records, poles, zeros, delay, common_denominator, offset, initial
        )
        if init is not None and cutoff is not None:
            raise DataError("init and cutoff each set the start. Give one of them.")
        return Request(
            experiments=Experiments.of(records),
            delay=known,
            max_delay=read_max_delay(max_delay, records),
            init=None if init is None else _read_init(init, structure),
            cutoff=None if cutoff is None else checks.positive("cutoff", cutoff),
            structure=structure,
            loss=loss,
            covariance=read_covariance(covariance),
            tol=float(checks.positive("tol", tol)),
            max_steps=checks.whole_number("max_steps", max_steps, 1),
        )

    @property
    def layout(self) -> Layout:
        return Layout.holding(self.structure, len(self.experiments.u))

    @property
    def parameters(self) -> Parameters:
        return self.structure.parameters(len(self.experiments.u), self.max_delay)

    def solve(
        self,
        method: str,
        estimate: Callable[[Problem, Array], tuple[Estimate, Tree]],
        hidden: int = 0,
        to_slots: Callable[[Array], Array] = lambda theta: theta,
        needed: np.ndarray | None = None,
    ) -> Fit:
        """The fit from `estimate(problem, i)` for each output i, which also gives the fit's
        details. `to_slots` is for a θ in another basis, and the rest is as in `finish`."""
        structure, layout, parameters = self.structure, self.layout, self.parameters
        experiments = scaled(self.experiments, layout, self.loss, layout.offset)
        outputs, padded = structure.shape[0], layout.pad(structure, parameters)

        def problem(i: Any) -> Problem:
            own, order, delay = row((padded, jnp.asarray(structure.orders()), self.delay), i)
            return pose(experiments.output(i), layout, own, order, delay, self.loss)

        estimates, details = in_turn(lambda i: estimate(problem(i), i), np.arange(outputs))
        problems, slots = [problem(i) for i in range(outputs)], layout.slots(structure, parameters)

        def to_result(theta: Array) -> Result:
            physical = jnp.concatenate(list(map(to_physical, problems, map(to_slots, theta))))
            values = jnp.where(slots >= 0, physical[slots], parameters.having(Role.MONIC))
            if self.delay is not None:
                present = [poles is not None for row in structure.poles for poles in row]
                known = self.delay.astype(values.dtype).ravel() * np.array(present)
                known = jnp.zeros_like(values).at[parameters.having(Role.DELAY)].set(known)
                values = jnp.where(
                    parameters.having(Role.DELAY) & ~parameters.estimated, known, values
                )
            return structure.result(values, layout.experiments)

        return finish(
            method,
            experiments,
            parameters,
            estimates,
            to_result,
            covariance=self.covariance,
            initial=structure.initial,
            details=details if outputs > 1 else row(details, 0),  # type: ignore[arg-type]
            needed=needed,
            hidden=hidden,
        )


def _read_init(init: object, structure: Structure) -> LinearModel:
    model = init.model if isinstance(init, Fit) else init
    if not isinstance(model, LinearModel):
        raise DataError(f"init must be a linear model or a Fit of one, not {type(model).__name__}.")
    if model.shape != structure.shape:
        raise DataError(f"init has (outputs, inputs) {model.shape}; the data, {structure.shape}.")
    for i in range(structure.shape[0]):
        for j, poles, _ in structure.channels(i):
            if len(model[i, j].den) - 1 != poles:
                raise DataError(
                    f"init[{i}, {j}] has {len(model[i, j].den) - 1} poles, but poles asks for "
                    f"{poles}. Give a model of the same orders."
                )
    return model

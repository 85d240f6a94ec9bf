"""The arguments that `srivc`, `rivc` and `coe` share, checked and ready to compile."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxid import _checks as checks
from jaxid._checks import DataError
from jaxid.data.record import Data, experiments_of
from jaxid.estimation.covariance import COVARIANCES
from jaxid.estimation.finish import for_each_output
from jaxid.estimation.losses import LOSSES
from jaxid.estimation.transfer.layout import Layout
from jaxid.estimation.transfer.problem import Problem, pose
from jaxid.estimation.transfer.structure import (
    Delays,
    Orders,
    Structure,
    read_max_delay,
    read_structure,
)
from jaxid.methods.refined_iv import starts
from jaxid.methods.refined_iv.iteration import Stopping
from jaxid.methods.refined_iv.search import ONE_START, Effort


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Request:
    """A plain dataclass, which takes a fraction of a module's time to build on every call."""

    records: tuple[Data, ...]
    delay: Float[Array, "ny nu"] | None
    max_delay: Float[Array, "ny nu"] | None
    init: Any
    cutoff: Float[Array, ""] | None
    structure: Structure = field(metadata={"static": True})
    loss: str = field(metadata={"static": True})
    covariance: str = field(metadata={"static": True})
    tol: float = field(metadata={"static": True})
    max_steps: int = field(metadata={"static": True})

    @staticmethod
    def read(
        data: Data | Sequence[Data],
        poles: Orders,
        zeros: Orders,
        *,
        delay: Delays = 0.0,
        max_delay: Any = None,
        offset: bool = False,
        initial: str = "rest",
        init: Any = None,
        cutoff: Any = None,
        common_denominator: bool = False,
        loss: str = "squared",
        covariance: str = "auto",
        tol: float = 1e-6,
        max_steps: int = 200,
    ) -> "Request":
        records = experiments_of(data)
        structure, known = read_structure(
            records,
            poles,
            zeros,
            delay=delay,
            common_denominator=common_denominator,
            offset=offset,
            initial=initial,
        )
        checks.one_of("loss", loss, LOSSES)
        checks.one_of("covariance", covariance, COVARIANCES)
        if init is not None and cutoff is not None:
            raise DataError("init and cutoff each set the start. Give one of them.")
        return Request(
            records=records,
            delay=known,
            max_delay=read_max_delay(max_delay, records),
            init=None if init is None else starts.read_init(init, structure),
            cutoff=None if cutoff is None else checks.positive("cutoff", cutoff),
            structure=structure,
            loss=loss,
            covariance=covariance,
            tol=float(checks.positive("tol", tol)),
            max_steps=checks.whole_number("max_steps", max_steps, 1),
        )

    @property
    def layout(self) -> Layout:
        return Layout.holding([self.structure], len(self.records))

    @property
    def joint(self) -> bool:
        return self.structure.shape[0] > 1

    @property
    def effort(self) -> Effort:
        """A given start is the only one, unless there is a delay to search for."""
        if self.layout.free_delay or (self.init is None and self.cutoff is None):
            return Effort.usual(self.layout.inputs, self.layout.free_delay)
        return ONE_START

    def require_known_delays(self, method: str) -> None:
        if self.layout.free_delay:
            raise DataError(f'{method} needs a known delay. srivc takes delay="estimate".')

    def stopping(self, backfit: bool = False) -> Stopping:
        tol = jnp.asarray(self.tol, self.records[0].y.dtype)
        return Stopping(
            tol, jnp.asarray(self.max_steps * (10 if backfit else 1), np.int32), backfit=backfit
        )

    def map_outputs(self, function: Callable[[Problem, Array | None], Any]) -> Any:
        """`function(problem, start)` for each output, stacked. `start` is the user's, or None."""
        layout = self.layout
        model = self.init and starts.model_tables(self.init, self.structure, layout.n)

        def one(i: Array, slots: Any, delay: Any, max_delay: Any, model: Any) -> Any:
            problem = pose(self.records, i, layout, slots, delay, max_delay, self.loss)
            if model is not None:
                return function(problem, starts.start_at_model(problem, *model))
            if self.cutoff is not None:
                return function(problem, starts.start_at_cutoff(problem, self.cutoff))
            return function(problem, None)

        return for_each_output(one, layout.slots(self.structure), self.delay, self.max_delay, model)

"""The simplified refined instrumental-variable method (Garnier et al., 2007, section 3).

The paper's eq. 24 is written here as an increment, θ += (ZᵀΦ)⁻¹ Zᵀe: e is the simulation error,
the instrument Z is its exact sensitivity, and the regressor Φ is Z with the filtered e added.
`core.linearisation` builds these, `core.iteration` repeats the step, `core.search` picks starts.
"""

from collections.abc import Sequence
from typing import Any

from jaxtyping import Array, ArrayLike

from jaxid import _checks as checks
from jaxid._runtime.compilation import compiled
from jaxid.data.record import Data
from jaxid.estimation.finish import Estimate, assemble, conclude
from jaxid.estimation.fixed_point import frozen
from jaxid.estimation.transfer.problem import Problem
from jaxid.estimation.transfer.request import Request
from jaxid.estimation.transfer.structure import Delays, Orders
from jaxid.fit.result import Fit, warn_if_failed
from jaxid.methods.refined_iv.search import search


def srivc(
    data: Data | Sequence[Data],
    poles: Orders,
    zeros: Orders = 0,
    *,
    delay: Delays = 0.0,
    max_delay: ArrayLike | None = None,
    offset: bool = False,
    initial: str = "rest",
    init: Any = None,
    cutoff: ArrayLike | None = None,
    common_denominator: bool = False,
    loss: str = "squared",
    covariance: str = "auto",
    update: str = "joint",
    tol: float = 1e-6,
    max_steps: int = 200,
) -> Fit:
    """Fit stable transfer functions by simplified refined instrumental variables.

    The estimate minimises the simulation error. It works under `jit` and `vmap`, and `grad`
    differentiates it with respect to the data.

    Args:
        data: One experiment, or a list of them on one plant.
        poles: The number of poles: one number, one for each input, or a table [output][input].
            None is an absent channel.
        zeros: The number of zeros, shaped like `poles`.
        delay: Dead time, shaped like `poles`. Each entry is a time or `"estimate"`.
        max_delay: The longest delay searched; a quarter of the record by default.
        offset: Whether to estimate a constant on each output.
        initial: The state at the first sample: `"rest"`, `"settled"` (steady under the first
            input row) or `"estimate"`.
        init: A model or fit of the same orders whose poles are the start. Its delays count only
            as a start, where they are estimated. By default starts are chosen from the data.
        cutoff: Start from the poles (s + cutoff)ⁿ instead, in radians per unit of time.
        common_denominator: Whether the channels of each output share one denominator.
        loss: `"squared"`, or `"huber"` or `"cauchy"` to withstand outliers.
        covariance: `"white"` assumes white noise and `"robust"` does not. `"auto"` is robust
            where the residuals fail a whiteness test.
        update: `"joint"` updates all inputs together. `"backfit"` takes them in turn, as the
            paper does, and reaches the same estimate more slowly.
        tol: Stop once a step would change the simulated output by this fraction of the output.
        max_steps: The most steps from one start. Backfitting may take ten times as many sweeps.
    """
    checks.one_of("update", update, ("joint", "backfit"))
    request = Request.read(
        data,
        poles,
        zeros,
        delay=delay,
        max_delay=max_delay,
        offset=offset,
        initial=initial,
        init=init,
        cutoff=cutoff,
        common_denominator=common_denominator,
        loss=loss,
        covariance=covariance,
        tol=tol,
        max_steps=max_steps,
    )
    return warn_if_failed(solve_request(request, update == "backfit"))


@compiled
def solve_request(request: Request, backfit: bool = False) -> Fit:
    def estimate(problem: Problem, start: Array | None) -> Estimate:
        optimum = search(frozen(problem), request.stopping(backfit), request.effort, frozen(start))
        return conclude(problem, optimum, request.covariance, request.joint)

    estimates = request.map_outputs(estimate)
    return assemble(
        "srivc", request.records, request.structure, request.layout, estimates, request.delay
    )

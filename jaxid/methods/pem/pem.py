"""The prediction-error method for continuous-time state-space models."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, PRNGKeyArray

from jaxid._checks import DataError
from jaxid.data.record import Data, experiments_of
from jaxid.estimation.experiments import Experiments
from jaxid.estimation.finish import hand_over
from jaxid.estimation.options import check_samples, read_setup
from jaxid.estimation.transfer.request import Form
from jaxid.fit.result import Fit
from jaxid.fit.setup import Bounds, Fixed, Names
from jaxid.methods.coe.accuracy import with_intervals_checked
from jaxid.methods.coe.call import check_is_no_model
from jaxid.methods.coe.diagnoses import diagnosed
from jaxid.methods.coe.free_basis import has_free_basis, well_conditioned
from jaxid.methods.coe.many_starts import best_of_many
from jaxid.methods.coe.prior import with_prior_kept
from jaxid.methods.coe.search import Search
from jaxid.methods.pem.black_box import BlackBox, Structure
from jaxid.methods.pem.call import first_noise, read_likelihood
from jaxid.methods.pem.further_noise import warned_of_colour, with_further_noise
from jaxid.methods.pem.likelihood import KalmanLikelihood
from jaxid.methods.pem.order import choose_structure
from jaxid.methods.pem.start import start_of, subspace_of
from jaxid.methods.state_space.selection import require_known
from jaxid.models.base import Initial, Model
from jaxid.models.linear import LinearModel
from jaxid.models.solvers import Solver
from jaxid.models.state_noise import StateNoise
from jaxid.numerics.device import placed
from jaxid.numerics.trees import replace


@placed
def pem(
    data: Data | Sequence[Data],
    order: int | None = None,
    *,
    init: Model | Fit | None = None,
    disturbed: Sequence[int] | None = None,
    feedthrough: bool | None = None,
    offset: bool | None = None,
    initial: Initial | None = None,
    fixed: Fixed | None = None,
    bounds: Bounds | None = None,
    positive: Names = (),
    penalty: Callable[[Any], ArrayLike] | None = None,
    starts: int | None = None,
    separate: Names | None = None,
    solver: Solver = None,
    tol: float = 1e-6,
    max_steps: int | None = None,
    key: PRNGKeyArray | None = None,
    progress: bool | None = None,
) -> Fit:
    """Fit a state-space model with process and measurement noise, by the likelihood of its Kalman
    filter. It suits a plant whose disturbances enter the states, in an open or a closed loop.

    Arguments that are not listed here are those of `coe`. Under `jit` and `vmap`, give `order` or
    `init`.

    Args:
        data: One experiment, or a list of them on one plant. A loop needs no `reference`. If
            there is one, a black box has no D by default.
        order: The number of states of a black box, up to 30. Without it and without `init`, the
            order is chosen too, and so is each of the next three that is not given.
        feedthrough: Whether a black box has a D. With an `order` the default is False.
        offset: As in `coe`.
        initial: As in `coe`. The first state is uncertain about that value, by as much as the
            filter is in its steady state.
        init: A grey box to start from: a `LinearODE`, a `StateSpace` with some entries `fixed`, or
            an `ODE`, which gets the extended filter. Or a `Fit` of one. A `StateSpace` with nothing
            fixed is a black box.
        disturbed: The states of a grey box that have process noise; by default all, and then
            each output also gets a drift if the innovations ask for one.
        fixed: As in `coe`, and for the noise too, as in `{"measurement_noise": 0.03}`.
        solver: For an `ODE`.
        progress: Whether to show progress over the `starts`, or while the order is chosen; by
            default in a terminal or a notebook.

    Returns:
        A `Fit` whose `params` end with the noise's. `fit.process_noise` holds each state's standard
        deviation for the root of a unit of time, and `fit.measurement_noise` each output's.
        `fit.history` holds -2 ln L at each step. A search adds the `orders` tried and their
        `scores`.
    """
    check_is_no_model(order)
    records = list(experiments_of(data, driven=False, with_protocol=init is not None))
    if records[0].reference is not None:
        # The filter keeps the estimate unbiased in a loop, but a D would fit the controller.
        feedthrough = False if feedthrough is None and init is None else feedthrough
        records = [replace(record, reference=None) for record in records]
    given = {"fixed": fixed, "bounds": bounds, "positive": positive, "solver": solver}
    setup, constraints = read_setup(init, **given, loss="squared")  # type: ignore[arg-type]
    search = Search.read(max_steps, "white", tol=tol)
    if key is not None and starts is None:
        raise DataError("key has no effect without starts, which draws at random. Leave it out.")
    notes, searched = tuple[str, ...](), dict[str, Any]()

    if init is None:
        if any(x is not None for x in (disturbed, starts, separate)):
            raise DataError("disturbed, starts and separate are for a grey box. Give that as init.")
        box = BlackBox(records, setup, constraints, penalty)
        structure = Structure.read(order, feedthrough, offset, initial)
        check_samples(records, (structure.order or 1) * (len(records[0].input_names) + 2))
        if structure.order is None:
            require_known((records, constraints), "order or init")
            structure, start, notes, searched = choose_structure(box, structure, progress)
            model, noise = start.model, start.noise
        else:
            order, direct = structure.order, np.array(bool(feedthrough))
            subspace = subspace_of(Experiments.of(records), order, order, direct)
            model, noise = start_of(subspace, np.array(order), order, direct)
        objective = box.likelihood(structure, model, noise)
    else:
        if order is not None or feedthrough is not None:
            raise DataError("init gives the structure, so leave out order and feedthrough.")
        first = first_noise(init, records[0], disturbed, constraints)
        form = Form(None, offset=offset, initial=initial)
        objective = read_likelihood(
            records, init, first, (setup, constraints), form, penalty, separate
        )
        setup = replace(setup, separate=objective.separate)
    if solver is not None and isinstance(objective.start.model, LinearModel):
        raise DataError("solver is for an ODE. pem samples a linear model exactly.")

    free_basis = has_free_basis(objective.start.model, constraints) and not setup.separate
    if free_basis and init is not None:
        objective = well_conditioned(objective, constraints)
    search = search._replace(free_basis=free_basis)

    def fitted(likelihood: KalmanLikelihood) -> Fit:
        return with_intervals_checked(
            likelihood, lambda each: best_of_many(each, search, starts, key, progress)
        )

    def under(noise: StateNoise) -> Fit:
        given = (noise, first[1]), (setup, constraints), form, penalty, separate
        further = read_likelihood(records, init, *given)  # type: ignore[arg-type]
        return fitted(further)

    fit = fitted(objective)
    if init is not None and first[0].gain is None:
        fit = with_further_noise(fit, records, under, may_drift=disturbed is None)
    fit = replace(fit, notes=notes + fit.notes, details=fit.details | searched)
    return warned_of_colour(diagnosed(hand_over(with_prior_kept(fit, penalty), records, setup)))

"""`discover`: the search among sets of terms, on a grid that is fine enough for the best of them."""

from collections.abc import Sequence

import jax
import numpy as np

from jaxid import _checks as checks
from jaxid._checks import DataError
from jaxid._runtime.progress import progress_bar
from jaxid._runtime.threads import Workers
from jaxid._runtime.watch import code_unchanged
from jaxid.data.record import Data, experiments_of, samples_of
from jaxid.data.screen import measurements_of
from jaxid.discovery.conclusion import concluded
from jaxid.discovery.grid import Grid, shortest_step, speed_of
from jaxid.discovery.library import Terms, check_terms_are_finite, library_of
from jaxid.discovery.likelihood import errors_of_steps
from jaxid.discovery.trials import Trials
from jaxid.estimation.finish import hand_over
from jaxid.fit.result import Fit
from jaxid.models.base import cast
from jaxid.models.sparse_ode import SparseODE
from jaxid.numerics.trees import on_host, replace
from jaxid.selection.candidates import Move
from jaxid.selection.search import Kinds, Search

_HIGHEST_ORDER = 4  # Noise leaves nothing of a higher derivative.
_FEWEST = 10  # samples of each output
_FIRST_TURN = 0.15  # radians in a step, at the record's RMS frequency
# A Runge-Kutta step that turns by φ radians errs by φ⁵/120 of the signal. That is negligible up to
# this many radians, times the fourth root of the noise's share of the signal.
_LONGEST_TURN = 0.7
_REFINEMENTS = 3


def discover(
    data: Data | Sequence[Data],
    *,
    degree: int = 3,
    order: int = 1,
    terms: Terms = None,
    progress: bool | None = None,
) -> Fit:
    """Find the few terms that give each output's derivative, and their coefficients.

    `fit.equations` has a dict of coefficients for each output, and `fit.model` is an `ODE`.
    `fit.rivals` holds the models with other terms that the data cannot rule out. If no sparse
    equation explains the record, as when a state is hidden, the fit has the warning `unexplained`.

    Args:
        data: One experiment, or a list of them on one system. It may have inputs or none, any
            clock, and missing samples.
        degree: The candidate terms are the products of up to so many of the outputs, their lower
            derivatives and the inputs, and a constant.
        order: That of the derivative on the left of each equation. Give 2 for masses of which
            only the positions are measured.
        terms: Further candidates. A list holds products such as `"sign(y1')"` and `"u1*cos(y1)"`,
            in the data's own names, or a function alone, as `"sin"`, for that of every variable.
            The functions are sin, cos, tan, tanh, exp, log, sqrt, abs and sign. A dict gives names
            to JAX functions of your own: `f(x, u)` of the state and the input, where the state
            holds the outputs and then their derivatives, or `f(v)` of every variable in turn.
        progress: Whether to show progress; by default in a terminal or a notebook.
    """
    checks.require_known(data, "discover chooses array shapes, so it cannot run under jit or vmap.")
    logged = experiments_of(data, driven=False)
    if logged[0].reference is not None:
        raise DataError("discover cannot use the data's reference. Build the Data without it.")
    degree = checks.whole_number("degree", degree, 0)
    order = checks.whole_number("order", order, 1, _HIGHEST_ORDER)
    library = library_of(logged[0], degree, order, terms)
    records, of_flaws = measurements_of(logged)
    _check_outputs(records)

    # Closed gaps cost the normal equations more digits than float32 has.
    with jax.enable_x64(True), progress_bar(None, "Discovering", "fit", progress) as bar:
        with code_unchanged():
            fit = concluded(*_searched(library, records, Workers(bar)))
    fit = replace(cast(fit, logged[0].y.dtype), _warnings=of_flaws + fit._warnings)
    return hand_over(fit, records, screened=True)


def _searched(
    library: SparseODE, records: Sequence[Data], workers: Workers
) -> tuple[Trials, Search, bool]:
    """Returns the last search, and whether its steps were too long all the same."""
    speed = speed_of(records)
    grid = Grid.of(records, _FIRST_TURN / speed)
    trials, states = (
        Trials.of(library, records, grid, speed, workers),
        grid.measured_states(library.order),
    )
    check_terms_are_finite(library, np.concatenate(states), np.concatenate(grid.inputs)[:, 0])
    first = Move(frozenset(), trials.start(states, np.asarray(library.coefficients)))
    for _ in range(_REFINEMENTS + 1):
        search = Search(trials.fit_each, trials, first)
        search.run(Kinds([[trials.neighbours]]))
        found, longest = search.fitted, float(grid.steps.max())
        excess = _excess_of_steps(trials, search)
        if not excess > 1 or longest <= shortest_step(records):
            break
        coarse, grid = grid, Grid.of(records, longest / np.ceil(excess))
        nodes = grid.nodes_from(coarse, found.evidence.states[:, :-1])
        trials = Trials.of(library, records, grid, speed, workers)
        first = Move(search.best, trials.start(nodes[:, None], found.evidence.coefficients))
    return search.score, search, bool(excess > 1)  # type: ignore[return-value]


def _excess_of_steps(trials: Trials, search: Search) -> float:
    """Returns how many times too long the steps are for the best equations."""
    evidence, noise = search.fitted.evidence, search.fitted.noise
    likelihood = trials.likelihood(search.best, search.fitted)
    errors = on_host(errors_of_steps(likelihood, evidence.coefficients, evidence.states))
    sizes = evidence.states[trials.grid.linked].std((0, 1))
    turn = (120 * np.max(errors / sizes, where=sizes > 0, initial=0)) ** (1 / 5)
    share = np.sqrt(np.exp(noise.measurement) / trials.scales.variances).min()
    return float(turn / (_LONGEST_TURN * share ** (1 / 4)))


def _check_outputs(records: Sequence[Data]) -> None:
    for i, name in enumerate(records[0].output_names):
        counts = [samples_of(record, i) for record in records]
        if sum(counts) < _FEWEST or min(counts) < 3:
            raise DataError(
                f"Output {name!r} has {counts} samples. discover needs {_FEWEST} in all, and three "
                "in each experiment."
            )
        values = np.concatenate([np.asarray(record.y)[:, i] for record in records])
        if np.nanmin(values) == np.nanmax(values):
            raise DataError(f"Output {name!r} never changes, so it has no equation. Leave it out.")

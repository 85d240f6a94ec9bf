"""`discover`: the search among sets of terms, on a grid that is fine enough for the best."""

import dataclasses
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
from jaxid.discovery.subsets import Subset
from jaxid.discovery.trials import Trials
from jaxid.estimation.finish import hand_over
from jaxid.estimation.parsimony import SLIGHT_MISFIT
from jaxid.fit.result import Fit
from jaxid.models.base import cast
from jaxid.models.sparse_ode import SparseODE
from jaxid.numerics.trees import on_host, replace
from jaxid.selection.search import Search

_HIGHEST_ORDER = 4  # Noise leaves nothing of a higher derivative.
_FEWEST = 10  # samples of each output
_FIRST_TURN = 0.15  # radians in a step, at the record's RMS frequency
# A Runge-Kutta step that turns by φ radians errs by φ⁵/120 of the signal. That is negligible up to
# this many radians, times the fourth root of the noise's share of the signal.
_LONGEST_TURN = 0.7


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
    bar = progress_bar(None, "Discovering", "fit", progress)
    with jax.enable_x64(True), code_unchanged(), bar:
        trials, search, is_too_coarse = _searched(library, records, Workers(bar))
        unexplained = search.fitted.is_open
        if unexplained.any():
            trials, search = _as_an_approximation(trials, search)
        fit = concluded(trials, search, unexplained, is_too_coarse)
    fit = replace(cast(fit, logged[0].y.dtype), _warnings=of_flaws + fit._warnings)
    return hand_over(fit, records, screened=True)


def _searched(
    library: SparseODE, records: Sequence[Data], workers: Workers
) -> tuple[Trials, Search, bool]:
    """Searches from the empty equations, and again on a finer grid for as long as the best ones
    need that. The last result says whether even the finest was too coarse."""
    speed = speed_of(records)
    grid = Grid.of(records, _FIRST_TURN / speed)
    states, coefficients = grid.measured_states(library.order), np.asarray(library.coefficients)
    check_terms_are_finite(library, np.concatenate(states), np.concatenate(grid.inputs)[:, 0])
    subset: Subset = frozenset()
    while True:
        trials = Trials.of(library, records, grid, speed, workers)
        search = trials.search(subset, trials.start(states, coefficients))
        excess, longest = _excess_of_steps(trials, search), float(grid.steps.max())
        if not excess > 1 or longest < 2 * shortest_step(records):
            return trials, search, bool(excess > 1)
        coarse, grid = grid, Grid.of(records, longest / np.ceil(excess))
        subset, (coefficients, states, *_) = search.best, search.fitted.evidence
        states = grid.nodes_from(coarse, states[:, :-1])[:, None]


def _excess_of_steps(trials: Trials, search: Search) -> float:
    """Returns how many times too long the steps are for the best equations."""
    evidence, noise = search.fitted.evidence, search.fitted.noise
    likelihood = trials.likelihood(search.best, search.fitted)
    errors = on_host(errors_of_steps(likelihood, evidence.coefficients, evidence.states))
    sizes = evidence.states[trials.grid.linked].std((0, 1))
    turn = (120 * np.max(errors[sizes > 0] / sizes[sizes > 0], initial=0)) ** (1 / 5)
    share = np.sqrt(np.exp(np.maximum(*noise)) / trials.scales.variances).min()
    return float(turn / (_LONGEST_TURN * share ** (1 / 4)))


def _as_an_approximation(trials: Trials, search: Search) -> tuple[Trials, Search]:
    """No set of terms is exact, so none should be chosen for what it makes of a slight misfit."""
    trials, best = dataclasses.replace(trials, least_noise=SLIGHT_MISFIT**2), search.fitted
    floor = np.log(trials.least_noise * trials.scales.variances)
    if (best.noise.measurement >= floor).all():
        return trials, search
    noise = best.noise._replace(measurement=np.maximum(best.noise.measurement, floor))
    return trials, trials.search(search.best, best._replace(noise=noise))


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

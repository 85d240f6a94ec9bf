"""From the candidates that the search chose to one `Fit` on the whole record."""

import dataclasses
from collections.abc import Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxid.data.record import Data
from jaxid.estimation.descent import Stopping
from jaxid.estimation.experiments import Experiments, has_gaps
from jaxid.estimation.finish import Estimate
from jaxid.estimation.options import Constraints
from jaxid.estimation.starts import ONE_START
from jaxid.estimation.transfer.disturbance import LoadStep
from jaxid.estimation.transfer.layout import Layout
from jaxid.estimation.transfer.problem import Problem
from jaxid.estimation.transfer.programs import (
    Method,
    assembled,
    outputs_of,
    search_outputs,
    search_outputs_briefly,
)
from jaxid.estimation.transfer.request import Request
from jaxid.estimation.transfer.structure import Structure
from jaxid.fit.result import Fit, only_params
from jaxid.fit.setup import Setup
from jaxid.fit.status import Severity
from jaxid.methods.refined_iv.conclusion import conclude
from jaxid.methods.refined_iv.noise_search import refit, with_noise
from jaxid.methods.refined_iv.periods import without_spare_periods
from jaxid.methods.refined_iv.rivc import trimmed_noise
from jaxid.methods.refined_iv.search import usual_effort
from jaxid.methods.refined_iv.starts import start_at_model
from jaxid.models.transfer import from_table
from jaxid.numerics.padding import LONG, round_up
from jaxid.numerics.trees import replace, row, take
from jaxid.selection.candidates import NOISE_ORDERS, Candidate, Start
from jaxid.selection.explorer import padded_periods, within_reach
from jaxid.selection.trials import TIER

Winner = tuple[Candidate, Start | None]  # with the start in the user's units
_TOL, _MAX_STEPS = 1e-6, 200  # as in `srivc`, with more steps for models of a high order


def joined(candidates: Sequence[Candidate]) -> Structure:
    """A row for each output. Each output's loads are inputs of their own."""
    total, before, rows = sum(len(c.loads) for c in candidates), 0, []
    for candidate in candidates:
        own, nu = candidate.structure(total), len(candidate.channels)
        order = [*range(nu), *(nu + np.roll(np.arange(total), before)).tolist()]
        tables = own.poles, own.zeros, own.free_delay, own.integrator_counts().tolist()
        rows.append([tuple(table[0][j] for j in order) for table in tables])
        before += len(candidate.loads)
    poles, zeros, delayed, integrators = zip(*rows, strict=True)
    return dataclasses.replace(
        own,
        poles=poles,
        zeros=zeros,
        free_delay=delayed,
        integrators=integrators if np.any(integrators) else None,
        stable=all(candidate.stable for candidate in candidates),
    )


def final_fit(
    records: Sequence[Data], winners: Sequence[Winner], max_delay: np.ndarray | None
) -> tuple[Fit, Float[np.ndarray, "E N ny"], Bool[np.ndarray, "ny"]]:
    """The fit, its residuals, and the outputs whose iteration failed.

    `records` have the chosen hold, and NaN for the outliers.
    """
    candidates = [candidate for candidate, _ in winners]
    loads: list[LoadStep] = [load for candidate in candidates for load in candidate.loads]
    structure, sinusoids = joined(candidates), max(len(c.sinusoids) for c in candidates)
    periods = [start.periods if start else () for _, start in winners]
    extended = [
        replace(r, u=np.hstack([r.u, LoadStep.as_inputs(loads, e, len(r))], dtype=r.u.dtype))
        for e, r in enumerate(records)
    ]
    experiments, orders = (
        Experiments.of(extended),
        np.array([c.noise for c in candidates], np.int32),
    )
    if max_delay is not None:
        max_delay = np.pad(max_delay, ((0, 0), (0, len(loads))), constant_values=np.inf)
    request = Request(
        experiments=experiments,
        delay=np.zeros(structure.shape),  # type: ignore[arg-type]
        max_delay=max_delay,  # type: ignore[arg-type]
        init=None,
        cutoff=None,
        constraints=Constraints(),
        structure=structure,
        loss="squared",
        covariance="auto",
        tol=_TOL,
        max_steps=_MAX_STEPS,
        noise=NOISE_ORDERS[-1] if orders.any() else (0, 0),
        periods=padded_periods(periods, round_up(sinusoids, TIER)) if sinusoids else None,
    )
    layout = _shared_layout(request.layout)
    starts = _starts(winners, layout)
    gaps = bool(orders.any() and has_gaps(experiments))
    # From good starts a short record takes only a few steps, which do not repay XLA's optimiser.
    is_brief = starts is not None and experiments.y.size <= LONG
    (outputs, needed), method = outputs_of(request, layout), _FinalFit(starts, orders, gaps)
    found = (search_outputs_briefly if is_brief else search_outputs)(
        outputs, method, needed, "auto"
    )
    residuals, severities = (np.asarray(found.details.pop(x)) for x in ("residuals", "severity"))
    fit = without_spare_periods(assembled(request, method, layout, found))
    fit = trimmed_noise(fit) if orders.any() else fit
    if loads:
        plant = joined([candidate._replace(loads=()) for candidate in candidates])
        fit = _without_loads(fit, request, plant, records, candidates)
    return fit, np.moveaxis(residuals, 0, 2).astype(float), severities > Severity.converged


def _shared_layout(layout: Layout) -> Layout:
    """Nearby structures share the large program."""
    n = round_up(layout.n, TIER)
    earlier_input = layout.initial == "estimate"
    return dataclasses.replace(
        layout, n=n, width=n + 1, free_delay=True, earlier_input=earlier_input
    )


def _starts(winners: Sequence[Winner], layout: Layout) -> tuple | None:
    """Each output's denominators, delays and noise model."""
    den, angles = np.zeros((len(winners), layout.inputs, layout.n)), []
    delay, loads = np.zeros(den.shape[:2]), 0
    for i, (candidate, start) in enumerate(winners):
        if start is None:
            return None
        nu, own = len(candidate.channels), len(candidate.loads)
        for k, j in enumerate([*range(nu), *range(nu + loads, nu + loads + own)]):
            den[i, j, : len(start.poles[k])] = np.atleast_1d(np.poly(start.poles[k])).real[1:]
            delay[i, j] = start.delays[k]
        angles.append(start.angles[: sum(layout.noise)])
        loads += own
    return den, delay, np.array(angles)


class _FinalFit(Method):
    """The nearest optimum to each output's start, or without `starts` a full search."""

    name: ClassVar[str] = "identify"

    starts: tuple | None
    noise_orders: Int[Any, "ny 2"]
    gaps: bool

    def estimate(self, problem: Problem, output: Int[Array, ""]) -> tuple[Estimate, dict]:
        problem, layout = within_reach(problem), problem.layout
        if self.starts is None:
            effort, start = usual_effort(layout), jnp.full(layout.size, jnp.nan, problem.dtype)
            start = start.at[layout.index.noise].set(0)
        else:
            effort, (den, delay, angles) = ONE_START, row(self.starts, output)
            start = start_at_model(problem, den, delay)
            start = start.at[layout.index.noise].set(angles.astype(problem.dtype))
        problem = with_noise(problem, self.gaps) if any(layout.noise) else problem
        stopping = Stopping(_TOL, _MAX_STEPS, negligible=_TOL * any(layout.noise))
        posed, optimum = refit(problem, stopping, effort, start, row(self.noise_orders, output))
        found, details = conclude(posed, optimum, stopping)

        residual, size = problem.residual, problem.experiments.units.y_size
        errors = jnp.where(residual.observed, (residual.y - found.at.simulated) * size, jnp.nan)
        return found, details | {
            "residuals": residual.by_experiment(errors),
            "severity": found.severity,
        }


def setup_of(candidates: Sequence[Candidate]) -> Setup:
    structure = joined([candidate._replace(loads=()) for candidate in candidates])
    return Setup(integrators=structure.integrators, stable=structure.stable)


def _without_loads(
    fit: Fit,
    request: Request,
    plant: Structure,
    records: Sequence[Data],
    candidates: Sequence[Candidate],
) -> Fit:
    """They leave the model, and become `fit.loads`."""
    (ny, nu), count = plant.shape, len(request.experiments.u)
    own, table = request.structure.parameters(count), list[list]()
    listed = [own.entries[k] for k in np.flatnonzero(own.estimated)]
    fit = only_params(fit, [k for k, p in enumerate(listed) if (p.input or 0) < nu])
    for i, load in (
        (i, load) for i, candidate in enumerate(candidates) for load in candidate.loads
    ):
        g = fit.model[i, nu + len(table)]
        size = float(g.num[-1]) / np.trim_zeros(np.asarray(g.den), "b")[-1]
        table.append(
            [
                i,
                load.experiment,
                float(np.asarray(records[load.experiment].t)[load.row] + g.delay),
                size,
            ]
        )
    details: dict[str, Any] = fit.details | {"loads": jax.device_put(np.array(table))}
    if "balance" in details:
        details["balance"] = take(fit.balance, (0, 0) if (ny, nu) == (1, 1) else np.s_[:, :nu])
    return replace(
        fit,
        model=from_table([[fit.model[i, j] for j in range(nu)] for i in range(ny)]),
        param_names=plant.parameters(count).names,
        details=details,
    )

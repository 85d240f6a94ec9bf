"""From the accounts that the search chose to one `Fit` on the whole record."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxid.data.record import Data
from jaxid.estimation.experiments import Experiments
from jaxid.estimation.noise import has_gaps
from jaxid.estimation.options import Constraints
from jaxid.estimation.transfer.request import Request
from jaxid.estimation.transfer.structure import Structure
from jaxid.fit.result import Fit, only_params
from jaxid.fit.setup import Setup
from jaxid.methods.refined_iv.rivc import polish, trimmed_noise
from jaxid.models.transfer import from_table
from jaxid.numerics.trees import replace, take
from jaxid.selection.explorer import Outcome
from jaxid.selection.moves import NOISE_ORDERS, Candidate, Load
from jaxid.selection.record import load_inputs

Account = tuple[Candidate, Outcome]
_TOL, _MAX_STEPS = 1e-6, 200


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
    records: Sequence[Data], accounts: Sequence[Account], max_delay: np.ndarray | None
) -> Fit:
    """`records` have the chosen hold, and NaN for the outliers."""
    candidates, nu = [candidate for candidate, _ in accounts], records[0].u.shape[1]
    loads: list[Load] = [load for candidate in candidates for load in candidate.loads]
    structure, rows, before = joined(candidates), [], 0
    for candidate, outcome in accounts:
        own, count = outcome.channels() if outcome.usable else [], len(candidate.loads)
        rows.append(
            own
            and [
                *own[:nu],
                *[None] * before,
                *own[nu : nu + count],
                *[None] * (len(loads) - before - count),
            ]
        )
        before += count
    extended = [
        replace(r, u=np.hstack([r.u, load_inputs(loads, e, len(r))], dtype=r.u.dtype))
        for e, r in enumerate(records)
    ]
    experiments, orders = (
        Experiments.of(extended),
        np.array([c.noise for c in candidates], np.int32),
    )
    request = Request(
        experiments=experiments,
        delay=np.zeros(structure.shape) if structure.has_free_delay else None,  # type: ignore[arg-type]
        max_delay=None
        if max_delay is None
        else jnp.pad(max_delay, ((0, 0), (0, len(loads))), constant_values=np.inf),
        init=from_table(rows) if all(rows) else None,
        cutoff=None,
        constraints=Constraints(),
        structure=structure,
        loss="squared",
        covariance="auto",
        tol=_TOL,
        max_steps=_MAX_STEPS,
        noise=NOISE_ORDERS[-1] if orders.any() else (0, 0),
    )
    angles = np.nan_to_num([outcome.parts.noise[: sum(request.noise)] for _, outcome in accounts])
    fit = polish(request, orders, angles, bool(orders.any() and has_gaps(experiments)))
    fit = trimmed_noise(fit) if orders.any() else fit
    if loads:
        plant = joined([candidate._replace(loads=()) for candidate in candidates])
        fit = _without_loads(fit, request, plant, records, candidates)
    return fit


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
    own, table = request.structure.parameters(count), []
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
    details: dict[str, Any] = fit.details | {"loads": jnp.asarray(np.array(table))}
    if "balance" in details:
        details["balance"] = take(fit.balance, (0, 0) if (ny, nu) == (1, 1) else np.s_[:, :nu])
    names = plant.parameters(count)
    return replace(
        fit,
        model=from_table([[fit.model[i, j] for j in range(nu)] for i in range(ny)]),
        param_names=tuple(names.entries[k].name for k in np.flatnonzero(names.estimated)),
        details=details,
    )

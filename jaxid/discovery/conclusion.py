"""From the best set of terms to its `Fit`, with the rivals and the warnings."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxid._runtime.compilation import compiled
from jaxid.discovery.likelihood import Likelihood, simulated
from jaxid.discovery.subsets import Subset
from jaxid.discovery.trials import RIVAL, Fitted, Trials
from jaxid.estimation.covariance import Covariance
from jaxid.estimation.descent import Stopping
from jaxid.estimation.finish import Estimate, Result, Verdict, assemble, judge_rows
from jaxid.estimation.parameters import Parameters
from jaxid.estimation.residual import Residual
from jaxid.fit.result import Fit
from jaxid.fit.status import POOR_RT2, Severity
from jaxid.models.sparse_ode import SparseODE
from jaxid.numerics.recurrence import fold
from jaxid.numerics.trees import batched, on_host, replace
from jaxid.selection.search import Search

_FINELY = Stopping(np.array(1e-9), np.array(50), negligible=np.array(1e-3))


def concluded(trials: Trials, search: Search, unexplained: np.ndarray, is_too_coarse: bool) -> Fit:
    subset, best = search.best, trials.descend(search.best, search.fitted, _FINELY)
    likelihood, evidence = trials.likelihood(subset, best), best.evidence
    optimum = evidence.coefficients, evidence.states[:, 0]
    # With closed gaps the segments are one simulation, which a chaotic system could not repeat.
    states = simulated(likelihood, *optimum) if best.is_open.any() else evidence.states[:, :-1]
    verdict = _judged(likelihood, *optimum, on_host(states), np.array(best.is_open.any()))
    severity = max(evidence.severity, verdict.severity, Severity.step_too_long * is_too_coarse)
    verdict = verdict._replace(severity=np.int32(severity), steps=np.int32(evidence.steps))  # type: ignore[arg-type]

    scores = {other: search.score_of(other) - search.score_of(subset) for other in search.tried}
    others = sorted(
        (x for x in scores if x != subset and scores[x] < RIVAL), key=scores.__getitem__
    )
    details = {
        "rivals": tuple(_model(trials.library, other, search.tried[other]) for other in others),
        "rival_odds": np.exp([-scores[other] / 2 for other in others]),
    }
    fit = _assembled(_model(trials.library, subset, best), verdict, details)
    note = (
        f"The terms were chosen from {len(trials.library.terms)} candidates for each output. "
        "The standard errors take that choice as right."
    )
    return replace(fit, notes=(note,), _warnings=tuple(_warnings(on_host(fit), unexplained)))


def _model(library: SparseODE, subset: Subset, fitted: Fitted) -> SparseODE:
    """Returns the equations, without the terms that none of them has."""
    coefficients = fitted.evidence.coefficients
    present = np.isin(np.arange(coefficients.size), list(subset)).reshape(coefficients.shape)
    used = np.flatnonzero(present.any(0))
    terms = tuple(library.terms[k] for k in used)
    needed = {function for term in terms for function, _, _ in term}
    return replace(
        library,
        coefficients=coefficients[:, used],
        x0=fitted.evidence.states[0, 0],
        terms=terms,
        present=tuple(map(tuple, present[:, used].tolist())),
        functions=tuple(pair for pair in library.functions if pair[0] in needed),
    )


@compiled
def _judged(
    likelihood: Likelihood,
    coefficients: Float[Array, "ny K"],
    nodes: Float[Array, "S n"],
    states: Float[Array, "S L n"],
    is_open: Bool[np.ndarray, ""],
) -> Verdict:
    """The covariance is that of a Jacobian in which the nodes follow the coefficients."""
    grid, p, sizes = likelihood.grid, len(likelihood.places), jnp.exp(likelihood.noise[0] / 2)
    path, ny = likelihood.path(coefficients, nodes), len(sizes)
    reduced, slopes = likelihood.reduced(path), path.slopes[:, :-1, :ny]
    jacobian = slopes[..., :p] - jnp.einsum("slin,snp->slip", slopes[..., p:], reduced.follow)

    def by_output(x: Array) -> Array:
        return (x[..., :ny] / sizes).reshape(-1, ny).T

    observed = grid.observed.reshape(-1, ny).T
    residual = Residual(by_output(grid.y), observed, fold(observed), 1)
    rows = jacobian.reshape(-1, ny, p).transpose(1, 2, 0) / sizes[:, None, None]
    at = batched(Residual.linearise, residual, by_output(path.states[:, :-1]), rows)
    errors = residual.simulation_errors(by_output(states))
    # Only the sum over the outputs is used, so each output gets an equal share.
    at = at._replace(gram=jnp.tile(reduced.gram / ny, (ny, 1, 1)), cost=(errors**2).sum(1))
    used = likelihood.places < coefficients.size
    nought, directions = jnp.int32(0), jnp.diag(used.astype(sizes.dtype))
    estimate = Estimate(
        likelihood.picked(coefficients), at, directions, nought, nought, errors=errors
    )
    of_gaps = estimate._replace(score=Covariance(reduced.gram, jnp.array(False)))
    return jax.lax.cond(
        is_open,
        lambda: judge_rows(residual, sizes, of_gaps, "white"),
        lambda: judge_rows(residual, sizes, estimate, "auto"),
    )


def _assemble(model: SparseODE, verdict: Verdict, details: dict) -> Fit:
    def to_result(theta: Array) -> Result:
        places = np.array(model.present).nonzero()
        return Result(
            replace(model, coefficients=model.coefficients.at[places].set(theta[: len(places[0])]))
        )

    parameters = Parameters.of(model._parameters())
    return assemble("discover", parameters, verdict, to_result, "estimate", details)


_assembled = compiled(_assemble, brief=True)


def _warnings(fit: Fit, unexplained: np.ndarray) -> Iterator[tuple[str, str]]:
    if unexplained.any():
        names = ", ".join(np.array(fit.model._derivatives())[unexplained])
        text = (
            f"No sum of a few of the candidate terms gives {names}: the states leave these "
            "equations by more than the measurement noise allows. A state may be hidden, a term "
            "may be missing, or something unmeasured may act on the system or the sensor. Try a "
            "higher order or degree, or name more terms."
        )
        yield "unexplained", text
    if not (rt2 := fit.rt2.min()) >= POOR_RT2:
        yield "poor_fit", f"A simulation of these equations explains little: R²T is {rt2:z.2f}."
    if count := len(fit.rivals):
        text = (
            f"The data cannot rule out {count} other set{'s' * (count > 1)} of terms, in "
            "fit.rivals. Add an experiment that starts elsewhere, or that moves further."
        )
        yield "uncertain_terms", text

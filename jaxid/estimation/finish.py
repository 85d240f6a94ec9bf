"""`finish`: from any method's estimate to its covariance, status, criteria and `Fit`."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxid._runtime.compilation import Function, compiled
from jaxid._runtime.frames import split
from jaxid.data.frequency import FrequencyData
from jaxid.data.record import Data
from jaxid.data.screen import warnings_of
from jaxid.estimation.assumptions import notes_on_the_start, warnings_on_the_start
from jaxid.estimation.covariance import (
    Covariance,
    CovarianceKind,
    across_outputs,
    invert,
    of_one_output,
)
from jaxid.estimation.excitation import input_faults
from jaxid.estimation.experiments import Experiments
from jaxid.estimation.fixed_point import frozen, unless_failed
from jaxid.estimation.oversights import oversights
from jaxid.estimation.parameters import Parameters
from jaxid.estimation.pooling import warnings_on_pooling
from jaxid.estimation.residual import Linearisation, Residual
from jaxid.estimation.undetermined import notes_on_undetermined
from jaxid.fit.result import Fit, only_params, warn_if_failed
from jaxid.fit.setup import Setup
from jaxid.fit.status import Severity, is_determined, status_of, worst
from jaxid.models.base import Initial, Model
from jaxid.models.parameters import Role, numbers_of, state_parameters
from jaxid.numerics.batches import seldom
from jaxid.numerics.exponential import product
from jaxid.numerics.padding import padded_count
from jaxid.numerics.trees import batched, in_turn, is_traced, replace
from jaxid.numerics.whiteness import is_plain_noise


class Result(NamedTuple):
    """What was estimated, in the user's units: y = model(u - balance) + offset, from `x0`."""

    model: Model
    offset: Float[Array, "ny"] | None = None
    balance: Float[Array, "ny nu"] | None = None
    x0: Float[Array, "E n"] | None = None
    separate: Float[Array, "E k"] | None = None  # The model holds those of the first experiment.
    noise: Any = None


class Estimate(NamedTuple):
    """Where a method's search ended, in the method's own units.

    `at` is stacked over the outputs. So is all the rest, if each output has a θ of its own.
    """

    theta: Float[Array, "*ny p"]
    at: Linearisation
    directions: Float[Array, "*ny p q"]  # along which θ was free; a zero column does not count
    severity: Int[Array, "*ny"]
    steps: Int[Array, "*ny"]
    optional: Bool[Array, "*ny q"] | None = None  # directions that need not be determined
    bias: Float[Array, "*ny p"] | None = None  # its square joins the covariance
    score: Covariance | None = None  # of Zᵀe, where e is not the output's noise
    prior: Float[Array, "*ny p p"] | None = None  # what a prior adds to the Gram matrix
    errors: Float[Array, "ny rows"] | None = None  # of the simulation, if they are at hand

    def simulation_errors(self, residual: Residual) -> Float[Array, "ny rows"]:
        return residual.simulation_errors(self.at.simulated) if self.errors is None else self.errors


class Verdict(NamedTuple):
    """The covariance, the status and the fit's statistics. `assemble` needs no data beside them."""

    theta: Float[Array, "*ny p"]
    cov: Covariance
    white_cov: Float[Array, "P P"]  # the one that YIC takes
    severity: Int[Array, ""]
    steps: Int[Array, ""]
    free: Float[Array, ""]
    samples: Float[Array, "ny"]
    unexplained: Float[Array, "ny"]
    deviance: Float[Array, ""]


def estimator(function: Function) -> Function:
    """Compile a function that returns a `Fit`. One without error bars has no derivative either."""
    return unless_failed(compiled(function), lambda fit: is_determined(fit.status))


def finish(
    method: str,
    experiments: Experiments,
    parameters: Parameters,
    estimate: Estimate,
    to_result: Callable[[Array], Result],
    *,
    covariance: CovarianceKind,
    initial: Initial,
    details: dict[str, Any] | None = None,
    needed: ArrayLike | None = None,
    hidden: int = 0,
) -> Fit:
    """`experiments` are in the method's units, and `parameters` describe `to_result(θ)`.

    `needed` is as in `input_faults`; by default each channel's free parameters. `hidden` counts
    what was estimated outside θ, for AIC and BIC.
    """
    needed = parameters.in_each_channel(experiments.shape) if needed is None else needed
    verdict = judge(experiments, estimate, covariance, needed)
    return assemble(method, parameters, verdict, to_result, initial, details, hidden)


def judge(
    experiments: Experiments, estimate: Estimate, covariance: CovarianceKind, needed: ArrayLike
) -> Verdict:
    """For records in time, whose inputs may be at fault too."""
    residual = Residual.of(experiments)
    faults = worst(not_finite=~jnp.isfinite(experiments.u.sum()))
    errors = estimate.simulation_errors(residual)
    if isinstance(needed, jax.Array) or np.any(needed):
        faults = jnp.maximum(faults, input_faults(experiments, jnp.asarray(needed), errors))
    estimate = estimate._replace(severity=jnp.maximum(estimate.severity, faults))
    verdict = judge_rows(residual, experiments.units.y_size, estimate, covariance)
    if not experiments.unsaid:
        return verdict
    # Without a noise model, "auto" has already tested these errors, so its decision serves here.
    is_suspect = verdict.cov.robust
    if covariance != "auto" or "colour" not in experiments.unsaid:
        plain = batched(is_plain_noise, errors, estimate.at.simulated, residual.observed)
        is_suspect = ~plain.all()
    found = seldom(is_suspect, lambda: oversights(*frozen((experiments, errors))), jnp.int32(0))
    return verdict._replace(severity=jnp.maximum(verdict.severity, found))


def judge_rows(
    residual: Residual, sizes: Float[Array, "ny"], estimate: Estimate, covariance: CovarianceKind
) -> Verdict:
    """For samples in time or points of a response, which were divided by these `sizes`."""
    at, count = estimate.at, residual.count
    cov, white_cov, determined = _covariance(estimate, residual, covariance)
    of_errors, of_output = residual.variances(estimate.simulation_errors(residual))
    faults = worst(undetermined=~determined, not_finite=~jnp.isfinite(of_output) & (count > 0))
    return Verdict(
        theta=estimate.theta,
        cov=cov,
        white_cov=white_cov,
        severity=jnp.maximum(estimate.severity.max(), faults),
        steps=estimate.steps.max().astype(jnp.int32),
        free=estimate.directions.any(-2).sum(dtype=count.dtype),
        samples=count,
        unexplained=of_errors / of_output,
        deviance=count @ (jnp.log(at.cost / count) + 2 * jnp.log(sizes)),
    )


def assemble(
    method: str,
    parameters: Parameters,
    verdict: Verdict,
    to_result: Callable[[Array], Result],
    initial: Initial,
    details: dict[str, Any] | None = None,
    hidden: ArrayLike = 0,
) -> Fit:
    listed = np.flatnonzero(parameters.estimated)

    def values(theta: Array) -> tuple[Array, tuple[Array, tuple]]:
        result = to_result(theta)  # A model may hold functions, which `jacfwd` cannot return.
        return numbers_of(result)[listed], (numbers_of(result)[listed], split(result))

    slope, (params, (frame, arrays)) = jax.jacfwd(values, has_aux=True)(verdict.theta)
    model, offset, balance, x0, *_ = frame.filled(arrays)
    slope = slope.reshape(len(params), verdict.theta.size)

    severity = jnp.maximum(verdict.severity, worst(not_finite=~jnp.isfinite(params).all()))
    # No finite error bar may stand beside a parameter that the data do not determine.
    unknown = unknown_cov(params)
    cov = jnp.where(
        severity >= int(Severity.undetermined), unknown, product(slope, verdict.cov.matrix, slope.T)
    )

    counted = parameters.having(Role.COEFFICIENT)[listed] & (params != 0)
    relative = (product(slope, verdict.white_cov) * slope).sum(1) / jnp.where(
        counted, params, 1
    ) ** 2
    count, unexplained, free = verdict.samples, verdict.unexplained, verdict.free + hidden
    if balance is not None:
        details = (details or {}) | {
            "balance": balance.reshape(()) if balance.size == 1 else balance
        }
    return Fit(
        model=model if x0 is None else model._started_at(x0[0]),
        params=params,
        cov=cov,
        robust=verdict.cov.robust,
        status=status_of(severity),
        steps=verdict.steps,
        offset=jnp.zeros_like(count) if offset is None else offset,
        rt2=1 - unexplained,
        yic=jnp.log(unexplained).mean() + jnp.log(jnp.mean(relative, where=counted)),
        aic=verdict.deviance + 2 * free,
        bic=verdict.deviance + free * jnp.log(count.mean()),
        details=details or {},
        param_names=parameters.names,
        method=method,
        initial=initial,
        input_names=(),
        output_names=(),
    )


def unknown_cov(params: Float[Array, "p"]) -> Float[Array, "p p"]:
    return jnp.diag(jnp.full_like(params, jnp.inf))


def finish_without_covariance(
    method: str,
    experiments: Experiments,
    parameters: Parameters,
    result: Result,
    simulated: Float[Array, "ny rows"],
    ending: tuple[Array, Array],
    initial: Initial,
    details: dict[str, Any],
) -> Fit:
    """For a model too large for a Jacobian. `ending` is the severity and the number of steps."""
    residual, listed = Residual.of(experiments), np.flatnonzero(parameters.estimated)
    count, params, free = residual.count, numbers_of(result)[listed], int(parameters.free.sum())
    mean_square = (residual.simulation_errors(simulated) ** 2).sum(1) / count
    deviance = count @ jnp.log(mean_square * experiments.units.y_size**2)
    return Fit(
        model=result.model if result.x0 is None else result.model._started_at(result.x0[0]),
        params=params,
        cov=jnp.zeros((0, 0), params.dtype),
        robust=jnp.array(False),
        status=status_of(ending[0]),
        steps=ending[1],
        offset=jnp.zeros_like(count) if result.offset is None else result.offset,
        rt2=1 - residual.unexplained(simulated),
        yic=jnp.full_like(deviance, jnp.nan),
        aic=deviance + 2 * free,
        bic=deviance + free * jnp.log(count.mean()),
        details=details,
        param_names=parameters.names,
        method=method,
        initial=initial,
        input_names=(),
        output_names=(),
    )


def hand_over(
    fit: Fit,
    records: Sequence[Data | FrequencyData],
    setup: Setup | None = None,
    *,
    screened: bool = False,
) -> Fit:
    """The last line of every estimator. It does, outside the compiled program, what would make
    that depend on the channels' names or on the number of experiments. Records that the caller has
    `screened` are not screened again."""
    names = {"input_names": records[0].input_names, "output_names": records[0].output_names}
    of_files = (note for record in records for note in record.notes)
    notes = dict.fromkeys([*fit.notes, *notes_on_the_start(fit), *of_files])
    fit = replace(fit, **names, notes=tuple(notes), _setup=setup or Setup())
    if isinstance(records[0], Data) and fit._is_known():
        flaws = fit._warnings if screened else warnings_of(records)  # type: ignore[arg-type]
        fit = replace(fit, _warnings=flaws + warnings_on_the_start(fit, records))  # type: ignore[arg-type]
    if fit.initial == "estimate" and (padded := padded_count(len(records))) > len(records):
        n = fit.model._states()
        spare = {p.name for p in state_parameters(padded, n)[len(records) * n :]}
        fit = only_params(fit, [k for k, name in enumerate(fit.param_names) if name not in spare])
    if isinstance(records[0], Data) and not is_traced((fit, records)):
        own: Any = records
        notes = dict.fromkeys([*fit.notes, *notes_on_undetermined(fit, own)])
        pooled = warnings_on_pooling(fit, own)
        fit = replace(fit, notes=tuple(notes), _warnings=fit._warnings + pooled)
    return warn_if_failed(fit)


def _covariance(
    estimate: Estimate, residual: Residual, kind: CovarianceKind
) -> tuple[Covariance, Float[Array, "P P"], Bool[Array, ""]]:
    """That of all θ; the one that YIC takes; and whether the data determine θ."""
    at, directions, (outputs, _) = estimate.at, estimate.directions, residual.y.shape
    p, shared = estimate.theta.shape[-1], estimate.theta.ndim == 1
    free = directions.any(-2).sum(-1, dtype=residual.y.dtype)
    if shared:
        gram, count = at.gram.reshape(-1, p, p).sum(0), residual.count.sum()
        cross = None if at.cross is None else at.cross.reshape(-1, p, p).sum(0)
        if estimate.prior is not None:
            gram, cross = gram + estimate.prior, None if cross is None else cross + estimate.prior
        inverse, determined = invert(gram, cross, directions, estimate.optional)
        inverses = jnp.broadcast_to(inverse, (outputs, p, p))
    else:
        count = residual.count
        prior = 0 if estimate.prior is None else estimate.prior
        gram, cross = at.gram + prior, None if at.cross is None else at.cross + prior
        inverses, determined = batched(invert, gram, cross, directions, estimate.optional)

    def joined(blocks: Float[Array, "ny p ny p"]) -> Array:
        return blocks.sum((0, 2)) if shared else blocks.reshape(outputs * p, -1)

    def apart(blocks: Float[Array, "ny p p"]) -> Array:
        return joined(
            jnp.where(np.eye(outputs, dtype=bool)[:, None, :, None], blocks[:, :, None], 0)
        )

    at = at._replace(variance=at.variance * count / jnp.maximum(count - free, 1))
    if estimate.score is None:
        shares = (shared and outputs > 1) or estimate.prior is not None
        each = partial(of_one_output, kind=kind, joint=outputs > 1, shared=shares)
        stacked = in_turn(each, inverses, at, residual.observed)
        matrix, robust = joined(across_outputs(stacked)), stacked.robust.any()
    elif shared:
        matrix, robust = inverse @ estimate.score.matrix @ inverse.T, estimate.score.robust
    else:
        matrix, robust = (
            apart(inverses @ estimate.score.matrix @ inverses.mT),
            estimate.score.robust.any(),
        )
    if estimate.prior is not None:  # With this term it is the covariance of the posterior.
        of_prior = at.variance[:, None, None] * inverses @ estimate.prior @ inverses
        matrix += apart(of_prior) / (outputs if shared else 1)
    if estimate.bias is not None:
        bias = estimate.bias.reshape(-1, p)
        matrix += jnp.outer(bias, bias) if shared else apart(bias[:, :, None] * bias[:, None])
    white = matrix
    if at.instruments is None and estimate.score is None:
        white = apart(at.variance[:, None, None] * inverses) / (outputs if shared else 1)
    return Covariance(matrix, robust), white, determined.all()

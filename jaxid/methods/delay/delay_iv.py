"""Dead time as a regression coefficient (Ahmed, Huang and Shah, 2006, Algorithm 1).

Filtering F y = B u(t - δ) by 1/(s F̂) integrates the input, and the integral of a delayed input
holds the term -u(t) δ. So with θ the other coefficients and e the simulation error,

    ∫e ≈ Φ Δθ - (b₀/a₀) u(t) Δδ,

which is solved once by least squares and then by instrumental variables. The term in u(t) is
the steady-state form of the exact one, -B/F u(t - δ).
"""

from collections.abc import Callable, Sequence
from typing import ClassVar, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from jaxid._checks import DataError, one_of
from jaxid.data.record import Data, experiments_of
from jaxid.estimation.covariance import CovarianceKind
from jaxid.estimation.descent import Stopping
from jaxid.estimation.finish import Estimate, hand_over
from jaxid.estimation.fixed_point import frozen, implicit
from jaxid.estimation.options import in_open_loop
from jaxid.estimation.residual import Linearisation
from jaxid.estimation.transfer.instruments import instrumented_estimate, solve_instrumented
from jaxid.estimation.transfer.prefilters import filtered_output
from jaxid.estimation.transfer.problem import Problem
from jaxid.estimation.transfer.programs import Method, fit_of
from jaxid.estimation.transfer.request import Form, Request, Start
from jaxid.estimation.transfer.sensitivities import bridged, linearise
from jaxid.estimation.transfer.structure import Orders, read_structure
from jaxid.fit.result import Fit
from jaxid.fit.setup import Setup
from jaxid.fit.status import worst
from jaxid.methods.refined_iv.search import search, usual_effort
from jaxid.methods.refined_iv.starts import given_start
from jaxid.models.linear import LinearModel
from jaxid.models.parameters import Role
from jaxid.numerics.device import placed
from jaxid.numerics.padding import round_up
from jaxid.numerics.polynomials import root_radius
from jaxid.numerics.recurrence import BLOCK, linear_recurrence
from jaxid.numerics.sampling import Clock
from jaxid.numerics.spectra import high_pass
from jaxid.numerics.trees import batched

Instrument = Literal["output", "input"]
_ROUGH = 0.01  # `Stopping.negligible` for the start, which need not be exact
_DRIFT = 0.5  # of the poles' mean speed: what is slower counts as drift
_UNDONE = 0.8  # of the last step. An oscillation that shrinks faster dies out by itself.


@placed
def delay_iv(
    data: Data | Sequence[Data],
    poles: Orders,
    zeros: Orders = 0,
    *,
    delay: ArrayLike | None = None,
    init: LinearModel | Fit | None = None,
    instrument: Instrument = "output",
    max_delay: ArrayLike | None = None,
    covariance: CovarianceKind = "auto",
    tol: float = 1e-6,
    max_steps: int = 200,
) -> Fit:
    """Fit one transfer function and its dead time, from rest, by the linear filter method.

    `srivc(delay="estimate")` is more accurate; this is the method of Ahmed et al. for comparison.

    Args:
        data: One input and one output, in one experiment or a list of them. Missing outputs are
            bridged by straight lines; `iterative_prediction` predicts them instead.
        poles: The number of poles.
        zeros: The number of zeros.
        delay: A first guess at the delay. By default it is that of `init`, or is searched for.
        init: A model or fit of the same orders whose poles are the start.
        instrument: `"input"` takes the paper's instruments. `"output"` takes the model's output
            as the delay's instrument and frees all of drift, which gives a far smaller variance.
        max_delay: As in `srivc`.
        covariance: As in `srivc`.
        tol: As in `srivc`.
        max_steps: The most IV steps.
    """
    records = experiments_of(data)
    form = Form(poles, zeros, delay=delay, max_delay=max_delay)
    return DelayIV.fit(records, form, init, instrument, (covariance, tol, max_steps))


class DelayIV(Method):
    name: ClassVar[str] = "delay_iv"

    given: Start
    guess: Float[ArrayLike, ""] | None  # at the delay
    instrument: Instrument
    stopping: Stopping

    @classmethod
    def fit(
        cls,
        records: Sequence[Data],
        form: Form,
        init: object,
        instrument: Instrument,
        options: tuple,
    ) -> Fit:
        """`form.delay` is the first guess, and `options` are the last of `Request.read`."""
        records = in_open_loop(cls.name, records)
        one_of("instrument", instrument, ("output", "input"))
        if (records[0].u.shape[1], records[0].y.shape[1]) != (1, 1):
            raise DataError(
                f'{cls.name} takes one input and one output. For more, use srivc(delay="estimate").'
            )
        request = Request.read(
            records, form._replace(delay="estimate"), Setup(), None, init, *options
        )
        if request.structure.poles[0][0] == 0:
            raise DataError(f"poles must be at least 1 for {cls.name}.")
        stopping = Stopping(request.tol, request.max_steps)
        method = cls(request.start, _first_guess(records, form, request), instrument, stopping)
        return hand_over(fit_of(request, method), records)

    def estimate(self, problem: Problem, output: Int[Array, ""]) -> tuple[Estimate, dict]:
        start = frozen(self).first_estimate(frozen(problem))
        found = algorithm_1(frozen(problem), start, self.stopping, self.instrument)
        found = differentiable(problem, found, self.instrument)
        return delay_estimate(problem, found, self.instrument, lambda e: bridged(problem, e)), {}

    def first_estimate(self, problem: Problem) -> Float[Array, "P"]:
        """The paper asks its user for F₀ and δ₀. What is not given comes from SRIVC's search."""
        start = given_start(problem, self.given, jnp.int32(0))
        if self.guess is not None:
            guess = jnp.asarray(self.guess / problem.experiments.units.time, problem.dtype)
            problem = problem.fixing(Role.DELAY, guess)
            start = None if start is None else problem.feasible(start)
        rough = self.stopping._replace(negligible=_ROUGH)
        return search(problem, rough, usual_effort(problem.layout), start).theta


def _first_guess(records: Sequence[Data], form: Form, request: Request) -> ArrayLike | None:
    if form.delay is None:
        return None if request.init is None else request.init[0, 0].delay
    structure, known = read_structure(records, form.poles, form.zeros, form.delay)  # type: ignore[arg-type]
    if structure.has_free_delay:
        return None
    return np.zeros(()) if known is None else known[0, 0]


class Iterate(NamedTuple):
    theta: Float[Array, "P"]
    steps: Array
    converged: Array


def algorithm_1(
    problem: Problem, theta: Float[Array, "P"], stopping: Stopping, instrument: Instrument
) -> Iterate:
    layout = problem.layout
    tol = jnp.maximum(stopping.tol, 300 * float(jnp.finfo(theta.dtype).eps))

    def update(carried: tuple[Iterate, Array, Array]) -> tuple[Iterate, Array, Array]:
        state, last, share = carried
        at = linearise(problem, state.theta)
        psi, integrated = _instruments(problem, state.theta, at, instrument)
        den, (error, noise) = layout.split(state.theta).den[0], _errors(problem, state.theta, at)

        # With u(t) as the delay's regressor the iteration creeps, and on a non-minimum-phase plant
        # it runs the wrong way unless reflected. The exact regressor has the same fixed point,
        # and takes the step's sign and size from the current numerator.
        phi = integrated.at[layout.index.den[0]].add(-noise)
        psi = jnp.where(state.steps == 0, psi.at[layout.index.den[0]].add(-noise), psi)
        step = solve_instrumented(problem, psi, phi, psi @ error)
        step /= jnp.maximum(1, 2 * jnp.abs(step[-1]) * root_radius(den))

        # The coefficients must not make up for a change that the bounds deny the delay.
        wanted = state.theta[-1] + step[-1]
        allowed = jnp.clip(wanted, 0, problem.max_delay[0]) - state.theta[-1]
        left = psi @ (error - allowed * phi[-1])
        bounded = solve_instrumented(problem.fixing(Role.DELAY), psi, phi, left).at[-1].set(allowed)
        step = jnp.where((wanted < 0) | (wanted > problem.max_delay[0]), bounded, step)

        change = problem.stabilised(state.theta + step) - state.theta
        # A step that undoes most of the last one has overshot. Where the delay meets a sample
        # the equations jump, and only ever shorter steps come to rest. The first step is biased
        # by design, so the second may well undo it.
        is_reversal = change @ at.gram @ last < -_UNDONE * (last @ at.gram @ last)
        share = jnp.where(is_reversal & (state.steps > 1), share / 2, share)
        size = share**2 * (change @ at.gram @ change)
        converged = (state.steps > 0) & (size <= tol**2 * at.energy)
        theta = problem.stabilised(state.theta + share * change)
        return Iterate(theta, state.steps + 1, converged), change, share

    def unfinished(carried: tuple[Iterate, Array, Array]) -> Array:
        state = carried[0]
        return (
            ~state.converged & (state.steps < stopping.max_steps) & jnp.isfinite(state.theta).all()
        )

    first = Iterate(theta, jnp.int32(0), jnp.array(False))
    return lax.while_loop(unfinished, update, (first, 0 * theta, jnp.ones_like(theta[0])))[0]


def differentiable(
    problem: Problem,
    found: Iterate,
    instrument: Instrument,
    complete: Callable[[Problem, Array], Problem] = lambda problem, _: problem,
) -> Iterate:
    """Through Ψᵀ∫e = 0, on the record as `complete` makes it from θ."""

    def condition(problem: Problem, theta: Array) -> tuple[Array, None]:
        whole = complete(problem, theta := problem.pinned(theta))
        at = linearise(whole, theta)
        return _instruments(whole, theta, at, instrument)[0] @ _errors(whole, theta, at)[0], None

    low, high = problem.region(found.theta).on_bounds(found.theta)
    moving = problem.directions(problem.parameters.free & ~low & ~high)
    theta = implicit(condition, problem, found.theta, None, moving)[0]
    return found._replace(theta=problem.pinned(theta))


def delay_estimate(
    problem: Problem, found: Iterate, instrument: Instrument, fill: Callable[[Array], Array]
) -> Estimate:
    """`fill` is how the errors at missing samples follow from the others."""
    at = linearise(problem, found.theta)
    psi = _instruments(problem, found.theta, at, instrument)[0]
    faults = worst(max_steps=~found.converged, delay_at_bound=found.theta[-1] >= problem.max_delay)
    return instrumented_estimate(
        problem, found.theta, at, psi, lambda e: _integral(problem, fill(e)), faults, found.steps
    )


def _errors(
    problem: Problem, theta: Array, at: Linearisation
) -> tuple[Float[Array, "rows"], Float[Array, "n rows"]]:
    """∫e, formed as F̂/(s F̂) e; and the sᵏ/(s F̂) e that are in it."""
    den, errors = problem.layout.split(theta).den[0], bridged(problem, at.errors)
    filtered = filtered_output(problem, jnp.append(den, 0), problem.layout.n + 1, errors)
    filtered *= problem.residual.observed
    return filtered[1] + den @ filtered[2:], filtered[2:]


def _instruments(
    problem: Problem, theta: Array, at: Linearisation, instrument: Instrument
) -> tuple[Array, Array]:
    """Ψ of eq. 19, with the sign of its delay term corrected; and the integrated sensitivities."""
    integrated = batched(lambda row: _integral(problem, row), bridged(problem, at.jacobian))
    parts, experiments = problem.layout.split(theta), problem.experiments
    if instrument == "output":
        # The integral turns noise into drift, so the instruments leave out what is that slow.
        length = round_up(experiments.lengths.max(), BLOCK)
        corner = (
            _DRIFT * parts.den[0, -1] ** (1 / problem.layout.n) * experiments.clock.step[:, None]
        )
        psi = high_pass(problem.residual.by_experiment(integrated), length, corner)
        psi = psi.reshape(integrated.shape)
        return problem.residual.observed * psi, problem.residual.observed * integrated
    by_delay = -parts.num[0, -1] / parts.den[0, -1] * experiments.u.ravel()
    return problem.residual.observed * integrated.at[-1].set(
        by_delay
    ), problem.residual.observed * integrated


def _integral(problem: Problem, signal: Float[Array, "rows"]) -> Float[Array, "rows"]:
    """Of a signal that is linear between its samples."""
    total = jnp.ones((1, 2), signal.dtype), jnp.eye(1, 2, dtype=signal.dtype)

    def experiment(clock: Clock, x: Array) -> Array:
        areas = clock.gaps() * (x + jnp.append(x[1:], 0)) / 2
        return linear_recurrence(*total, areas[:, None], jnp.zeros(1, x.dtype))[0]

    signals = problem.residual.by_experiment(signal)
    return batched(experiment, problem.experiments.clock, signals).ravel()

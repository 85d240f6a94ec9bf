"""Errors in variables: SRIVC for inputs that are measured with white noise w.

The model passes w on and the plant does not, so the errors are e = v - G w. Their sum of squares
holds σ² ‖G‖², which a smaller gain lowers. That part is known, and is taken out of the cost. The
estimate is then consistent whatever the colour of the output's noise v.

To estimate σ, v must be white, so that the errors' spectrum is σᵥ² + Σ σ² |G|².
"""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float, Int

from jaxid import _checks as checks
from jaxid._checks import DataError
from jaxid.estimation.covariance import Covariance
from jaxid.estimation.criterion import Criterion, Quadratic
from jaxid.estimation.descent import Optimum, Stopping, descend
from jaxid.estimation.finish import Estimate
from jaxid.estimation.fixed_point import frozen, implicit
from jaxid.estimation.long_run import AR_ORDER
from jaxid.estimation.region import Region
from jaxid.estimation.residual import Linearisation
from jaxid.estimation.transfer.problem import Problem
from jaxid.estimation.transfer.programs import Method
from jaxid.estimation.transfer.request import Request
from jaxid.estimation.transfer.sensitivities import linearise, simulate
from jaxid.fit.status import worst
from jaxid.models.parameters import Role
from jaxid.numerics.arma import autoregression
from jaxid.numerics.least_squares import invert_gram, root, solve_normal
from jaxid.numerics.spectra import power
from jaxid.numerics.trees import replace
from jaxid.numerics.whiteness import autocorrelation, is_coloured

_ROUNDS = 8  # of estimating σ and θ in turn. Near the optimum each doubles the digits.
_SCORING = 30  # steps of Fisher's scoring for the levels
_MOST = 0.8  # of an input's variance, that its noise is taken to be at most
# The level is unknown if the bias that it corrects is uncertain by this share of the gain.
_VAGUE = 0.1
_SURE = 1e-4  # the chance that white errors are taken for coloured ones
_ABOVE_FLOOR = 1.5  # times the least of an input's spectrum, which no white noise on it can exceed


def read_input_noise(value: Any, request: Request, others: dict[str, bool]) -> Any:
    """A standard deviation for each input, or None to estimate them."""
    structure, experiments = request.structure, request.experiments
    others |= {
        "a frequency response": experiments is None,
        "a reference, whose instruments already remove this bias": (
            experiments is not None and experiments.reference is not None
        ),
        "an irregular clock": experiments is not None and experiments.clock.times is not None,
        "integrators or stable=False": structure.integrators is not None or not structure.stable,
        "a robust loss": request.loss != "squared",
        "periods": request.periods is not None,
    }
    if conflicts := [name for name, is_given in others.items() if is_given]:
        raise DataError(f"input_noise cannot be used with {conflicts[0]}.")
    if isinstance(value, str):
        checks.one_of("input_noise", value, ("estimate",))
        return None
    sigma, nu = checks.real_array("input_noise", value), structure.shape[1]
    if sigma.shape not in ((), (nu,)) or checks.known_to_fail((sigma >= 0) & (sigma < np.inf)):
        raise DataError(
            f'input_noise must be "estimate", or a standard deviation for all {nu} inputs or for '
            f"each, not {value!r}."
        )
    sigma = (sigma + np.zeros(nu)).astype(experiments.u.dtype)
    if not checks.is_traced((sigma, experiments)):
        inside = np.arange(experiments.u.shape[1]) < np.asarray(experiments.lengths)[:, None]
        if (too_large := (sigma > 0) & (sigma >= experiments.u[inside].std(0))).any():
            raise DataError(
                f"input_noise is not below the standard deviation of input {np.argmax(too_large)} "
                "itself. Give it in the input's unit."
            )
    return sigma


class WithInputNoise(Method):
    name: ClassVar[str] = "srivc"

    plain: Method  # whose estimate is the start
    stopping: Stopping
    sigma: Float[Array, "nu"] | None

    def estimate(self, problem: Problem, output: Int[Array, ""]) -> tuple[Estimate, dict]:
        plain, size = (
            self.plain.estimate(frozen(problem), output)[0],
            problem.experiments.units.u_size,
        )

        def turn(last: tuple, _: None) -> tuple[tuple, Optimum]:
            criterion = frozen(_Compensated(problem, _variances(problem, self.sigma, last[0])))
            found = descend(criterion, last[0], self.stopping)
            return (found.theta, last[1] + found.steps), found._replace(at=None)

        def condition(given: tuple, theta: Array) -> tuple[Array, Linearisation]:
            theta = given[0].pinned(theta)
            variances = _variances(given[0], given[1], theta)
            quadratic, at = _Compensated(given[0], variances).moments(theta)
            return quadratic.gradient, at

        rounds = _ROUNDS if self.sigma is None else 1
        (theta, steps), found = lax.scan(turn, (plain.theta, plain.steps), length=rounds)
        at, moving = linearise(frozen(problem), theta), problem.directions(found.moving[-1])
        theta, at = implicit(condition, (problem, self.sigma), theta, at, moving)

        spectra, variances = _Spectra.at(problem, theta), _variances(problem, self.sigma, theta)
        at = at._replace(gram=at.gram - _Compensated(problem, variances).excess(theta)[2])
        score, stderr, is_vague = spectra.score(at, variances, self.sigma is None)
        high = problem.region(theta).on_bounds(theta)[1]
        faults = worst(
            undetermined=is_vague,
            unstable=problem.region(theta).on_edge_of_stability(theta),
            delay_at_bound=high & problem.parameters.having(Role.DELAY),
        )
        severity = jnp.maximum(found.severity[-1], faults)
        estimate = Estimate(
            problem.pinned(theta),
            at,
            plain.directions,
            severity,
            steps,
            plain.optional,
            score=score,
        )
        details = {"input_noise": root(variances) * size}
        if self.sigma is None:
            details["input_noise_stderr"] = stderr * size
        return estimate, details


def _variances(problem: Problem, sigma: Any, theta: Float[Array, "P"]) -> Float[Array, "nu"]:
    """In the problem's units. Without a `sigma`, those that suit the errors at θ."""
    if sigma is None:
        return _Spectra.at(problem, theta).levels()[1:]
    return (sigma / problem.experiments.units.u_size) ** 2


class _Compensated(Criterion):
    first_ridge: ClassVar[float] = 1e-4  # It starts near its optimum.
    stall_tolerance: ClassVar[float] = 1.0  # as for `RefinedIV`

    problem: Problem
    variances: Float[Array, "nu"]

    def moments(self, theta: Float[Array, "P"]) -> tuple[Quadratic, Linearisation]:
        """The cost may fall below zero, so the energy is added to it."""
        at, (cost, gradient, gram) = linearise(self.problem, theta), self.excess(theta)
        own = at.gradient + gradient, at.gram - gram
        return Quadratic(at.energy + at.cost - cost, at.variance, at.energy, *own), at

    def excess(self, theta: Float[Array, "P"]) -> tuple[Array, Array, Array]:
        """What the noise adds to eᵀe, takes from Jᵀe, and adds to JᵀJ, on average."""
        g, slopes = _pulse_responses(self.problem, theta)
        observed = self.problem.residual.by_experiment(self.problem.residual.observed)
        later = jnp.cumsum(observed[:, ::-1], 1, dtype=g.dtype)[:, ::-1].ravel()
        weights = self.variances[:, None] * later  # the rows that each lag reaches
        weighted = slopes * weights[:, None]
        return (
            (weights * g**2).sum(),
            (weighted * g[:, None]).sum((0, 2)),
            (weighted @ slopes.mT).sum(0),
        )

    def region(self, theta: Float[Array, "P"]) -> Region:
        return self.problem.region(theta)

    def stabilised(self, theta: Float[Array, "P"]) -> Float[Array, "P"]:
        return self.problem.feasible(self.problem.stabilised(theta))


def _pulse_responses(
    problem: Problem, theta: Float[Array, "P"]
) -> tuple[Float[Array, "nu rows"], Float[Array, "nu P rows"]]:
    """To one sample of each input, with their sensitivities. It stands in the second row, so that
    a ramp can lead up to it."""
    experiments, of_plant = problem.experiments, ~problem.parameters.having(Role.NUISANCE)
    level = None if problem.level is None else 0 * problem.level

    def one(unit: Array) -> tuple[Array, Array]:
        held = experiments.held(jnp.zeros_like(experiments.u).at[:, 1].set(unit))
        g, slopes, _ = simulate(replace(problem, held=held, level=level), theta * of_plant)
        return g, slopes * of_plant[:, None]

    return lax.map(one, jnp.eye(problem.layout.inputs, dtype=problem.dtype))


class _Spectra(NamedTuple):
    """Over the frequencies of all experiments. Sums over them are weighted by `share`."""

    problem: Problem
    errors: Float[Array, "rows"]
    share: Float[Array, "K"]
    power: Float[Array, "K"]  # the errors' periodogram
    g: Complex[Array, "nu K"]
    slopes: Complex[Array, "nu P K"]

    @staticmethod
    def at(problem: Problem, theta: Float[Array, "P"]) -> "_Spectra":
        residual, (g, slopes) = problem.residual, _pulse_responses(problem, theta)
        errors = residual.simulation_errors(simulate(problem, theta)[0])
        observed = residual.by_experiment(residual.observed)
        counts = jnp.repeat(observed.sum(1, dtype=g.dtype), observed.shape[1])
        periodogram = power(_transform(problem, errors)) / jnp.maximum(counts, 1)
        responses = _transform(problem, g), _transform(problem, slopes)
        return _Spectra(problem, errors, counts / observed.shape[1], periodogram, *responses)

    @property
    def shapes(self) -> Float[Array, "1+nu K"]:
        """Of each noise's part in the spectrum. Missing samples spread some of it evenly."""
        present = self.problem.residual.count / self.problem.experiments.lengths.sum().astype(
            self.power.dtype
        )
        own = power(self.g)
        return jnp.vstack(
            [jnp.ones_like(self.power), present * own + (1 - present) * own.mean(1, keepdims=True)]
        )

    def levels(self) -> Float[Array, "1+nu"]:
        """The variances of v and of each w, by Whittle's likelihood."""
        experiments, shapes = self.problem.experiments, self.shapes
        variances = jnp.var(experiments.u, (0, 1), where=experiments.inside[..., None])
        mean = self.share @ self.power / self.share.sum()
        least = (
            jnp.zeros(len(shapes), mean.dtype).at[0].set(jnp.finfo(mean.dtype).eps ** 0.5 * mean)
        )

        def scored(levels: Array, _: None) -> tuple[Array, None]:
            weighted = shapes * self.share / (levels @ shapes) ** 2
            pull = weighted @ (self.power - levels @ shapes)
            free = (levels > least) | (pull > 0)
            step = solve_normal(weighted @ shapes.T * free * free[:, None], pull)
            return jnp.maximum(levels + step, least), None

        found = lax.scan(scored, (0 * least).at[0].set(mean), length=_SCORING)[0]
        return found.at[1:].min(_MOST * variances)

    def score(
        self, at: Linearisation, variances: Float[Array, "nu"], estimated: bool
    ) -> tuple[Covariance, Float[Array, "nu"], Array]:
        """The covariance of the compensated Jᵀe; each σ's standard error, if it was `estimated`;
        and whether the data leave it open."""
        problem, residual = self.problem, self.problem.residual
        r = autocorrelation(self.errors, residual.observed, AR_ORDER)
        d = jnp.append(1, autoregression(r, residual.count))
        length = len(self.power) // residual.experiments
        spectrum = jnp.tile(
            at.variance * (d @ r) / power(jnp.fft.fft(d, max(length, len(d)))[:length]),
            residual.experiments,
        )

        # J holds w too, and so is correlated with e at each frequency, by minus `common`.
        each, jacobian = self.slopes.conj() * self.g[:, None], _transform(problem, at.jacobian)
        common = (variances[:, None, None] * each).sum(0)
        matrix = (
            (jacobian.conj() * spectrum / length) @ jacobian.T + common * self.share @ common.T
        ).real
        if not estimated:
            return Covariance(matrix, jnp.array(True)), 0 * variances, jnp.array(False)

        # The levels do not depend on θ to first order, but their errors move it.
        shapes, model = self.shapes, self.levels() @ self.shapes
        weighted = shapes * self.share / model**2
        inverse, independent = invert_gram(weighted @ shapes.T)
        moves = (each.real @ self.share).T @ inverse[1:]
        across = -2 * (common.real * model) @ weighted.T @ moves.T
        matrix += 2 * moves @ (weighted @ shapes.T) @ moves.T + across + across.T
        errors = root(2 * jnp.diagonal(inverse)[1:].clip(0))
        stderr = root(variances + errors) - root(variances)
        present = problem.present
        is_vague = (present & ~independent[1:]).any() | self._is_doubtful(
            at, variances, errors, model
        )
        return Covariance(matrix, jnp.array(True)), stderr, is_vague

    def _is_doubtful(
        self, at: Linearisation, variances: Array, errors: Array, model: Float[Array, "K"]
    ) -> Array:
        """Whether the levels are vague, or cannot be those of white noises."""
        problem, residual, inside = (
            self.problem,
            self.problem.residual,
            self.problem.experiments.inside.ravel(),
        )
        passed = power(self.g) @ self.share / residual.count
        is_vague = errors @ passed > _VAGUE * jnp.var(at.simulated, where=residual.observed)
        white = jnp.fft.ifft(
            residual.by_experiment(_transform(problem, self.errors) / model**0.5)
        ).real
        is_white = ~is_coloured(
            autocorrelation(white.ravel(), residual.observed), residual.count, _SURE
        )

        def floor(u: Array) -> Array:
            r = autocorrelation(u := (u - jnp.mean(u, where=inside)) * inside, inside, AR_ORDER)
            d = jnp.append(1, autoregression(r, inside.sum(dtype=u.dtype)))
            return (
                jnp.mean(u**2, where=inside) * (d @ r) / power(jnp.fft.rfft(d, 8 * AR_ORDER)).max()
            )

        floors = lax.map(floor, problem.experiments.u.reshape(len(inside), -1).T)
        return is_vague | ~is_white | (variances - 3 * errors > _ABOVE_FLOOR * floors).any()


def _transform(problem: Problem, rows: Float[Array, "*k rows"]) -> Complex[Array, "*k K"]:
    return jnp.fft.fft(problem.residual.by_experiment(rows)).reshape(rows.shape)

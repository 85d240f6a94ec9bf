"""The likelihood of the measurements under one set of terms, with the states estimated.

Each segment is solved from a state of its own, its node. A sample may miss its segment by the
measurement noise, and a segment's end may miss the next node by the process noise. The descent
minimises χ², the weighted squares of both. Integrating the nodes out then gives, after Laplace,

    -2 ln L = χ² + Σ ln(variance) + ln det(the Gram matrix of the nodes).

While terms are missing, the process noise takes their place. The states then smooth the record, and
the equations act in their integral form, which has no local minima. With all its terms an equation
needs no process noise, and the estimate is that of one simulation, even if that is chaotic.

The last term ranks the sets, but does not move their coefficients. With its slope the descent
favours dynamics that damp the noise, and loses its way on noisy records.
"""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxid._runtime.compilation import compiled
from jaxid.discovery.grid import STEPS, Grid
from jaxid.estimation.criterion import Criterion, Quadratic, solve_along
from jaxid.estimation.descent import Stopping, descend
from jaxid.estimation.segments import Equations, Reduced
from jaxid.models.integration import integrate
from jaxid.models.solvers import FixedStep, ForwardOnly
from jaxid.models.sparse_ode import SparseODE
from jaxid.numerics.exponential import small_matmul
from jaxid.numerics.least_squares import column_scale
from jaxid.numerics.sampling import Clock
from jaxid.numerics.trees import replace
from jaxid.numerics.tridiagonal import log_determinant

# A gap without process noise may still be this share of the measurement noise. Any less would cost
# the normal equations too many digits.
_CLOSED = 3e-4
_VAGUE = 1e3  # times its own size is the doubt about a node of which nothing is known


class Scales(NamedTuple):
    variances: Float[Any, "ny"]  # of the outputs
    fastest: Float[Any, ""]  # the time in which they move by their own size
    segment: Float[Any, ""]  # the time of one


class Noise(NamedTuple):
    """The logarithms of variances, in the units of each output. The process noise is that of one
    segment, and is -inf where the gaps are closed."""

    measurement: Float[Any, "ny"]
    process: Float[Any, "ny"]


class Path(NamedTuple):
    """The segments, solved. Slopes are by the estimated coefficients and then by the node."""

    states: Float[Array, "S L+1 n"]
    slopes: Float[Array, "S L+1 n p+n"]


class Likelihood(Criterion):
    """The unknowns are the coefficients at `places`, and then the nodes."""

    # A step leaves gaps of second order, which the next step closes. Closed gaps are so dear that
    # a damped descent would reject both.
    undamped_steps: ClassVar[int] = 10
    stall_tolerance: ClassVar[float] = 1.0

    library: SparseODE
    grid: Grid
    scales: Scales
    noise: Noise
    places: Int[Array, "p"]  # in the flattened coefficients; past their end for a spare slot

    def split(self, unknowns: Float[Array, "k"]) -> tuple[Float[Array, "ny K"], Array]:
        """Returns all coefficients, and the nodes."""
        p, none = len(self.places), jnp.zeros_like(self.library.coefficients)
        coefficients = none.ravel().at[self.places].set(unknowns[:p], mode="drop")
        return coefficients.reshape(none.shape), unknowns[p:].reshape(len(self.grid.y), -1)

    def picked(self, table: Float[Array, "*k ny K"]) -> Float[Array, "*k p"]:
        flat = table.reshape(*table.shape[:-2], -1)
        return jnp.take(flat, self.places, -1, mode="fill", fill_value=0)

    def moments(self, theta: Float[Array, "k"]) -> tuple[Quadratic, Path]:
        """The gradient is that by the coefficients, with the nodes at their best. The path keeps
        only the slopes by the nodes."""
        coefficients, nodes = self.split(theta)
        path = self.path(coefficients, nodes)
        cost, reduced = self.chi_square(path.states), self.reduced(path)
        quadratic = Quadratic(
            cost=cost,
            noise=jnp.ones_like(cost),
            energy=self.grid.observed.sum(dtype=cost.dtype),
            gradient=jnp.append(reduced.gradient, 0 * nodes),
            gram=None,  # type: ignore[arg-type]
            factors=reduced,
        )
        return quadratic, Path(path.states, path.slopes[..., len(self.places) :])

    def solve(
        self,
        theta: Float[Array, "k"],
        quadratic: Quadratic,
        moving: Bool[Array, "k"],
        ridge: Float[Array, ""],
        instrumental: Bool[ArrayLike, ""] = False,
    ) -> tuple[Float[Array, "k"], Float[Array, ""]]:
        reduced = quadratic.factors
        along = jnp.diag(column_scale(reduced.gram))
        step = solve_along(along, reduced.gram, reduced.gradient, ridge)
        nodes = reduced.free / (1 + ridge) - reduced.follow @ step
        return jnp.append(step, nodes), reduced.decrement / (1 + ridge) + step @ reduced.gradient

    def step(self, coefficients: Array, x: Array, span: Array, u: Array, solver: Any) -> Array:
        """Returns the state one row later."""
        model = replace(self.library, coefficients=coefficients)
        clock = Clock(self.scales.segment, jnp.append(0, span))
        return integrate(model._rate, x, u, (clock, 0 * span, "foh"), solver)[0][1]

    def path(self, coefficients: Float[Array, "ny K"], nodes: Float[Array, "S n"]) -> Path:
        # A step has fewer states than coefficients, but reverse mode is slow to follow a jump.
        jumps = self.library._jumps(self.grid.inputs[0, 0, 0])
        derivative = jax.jacfwd if jumps else jax.jacrev
        solver = ForwardOnly(FixedStep()) if jumps else FixedStep()

        def advance(now: tuple[Array, Array], row: tuple[Array, Array]) -> tuple[tuple, tuple]:
            def end(coefficients: Array, x: Array) -> tuple[Array, Array]:
                return (self.step(coefficients, x, *row, solver),) * 2

            (by_terms, by_state), x = derivative(end, (0, 1), has_aux=True)(coefficients, now[0])
            slopes = small_matmul(by_state, now[1]) + jnp.pad(self.picked(by_terms), own_state)
            return (x, slopes), (x, slopes)

        def segment(node: Array, steps: Array, inputs: Array) -> Path:
            first = node, jnp.eye(n, p + n, p, node.dtype)
            later = lax.scan(advance, first, (steps, inputs))[1]
            return Path(*jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), first, later))

        p, n = len(self.places), nodes.shape[1]
        own_state = (0, 0), (0, n)
        return jax.vmap(segment)(nodes, self.grid.steps, self.grid.inputs)

    def weights(self) -> tuple[Float[Array, "S L ny"], Float[Array, "S n"]]:
        """Returns one over the variance of each sample and of each gap. The process noise acts on
        the highest derivative, and reaches the lower ones within the time of a segment."""
        measurement, process = map(jnp.exp, self.noise)
        variances = _CLOSED**2 * self.of_states(lax.stop_gradient(measurement), self.scales.fastest)
        variances += self.of_states(process, self.scales.segment)
        return self.grid.observed / measurement, self.grid.linked[:, None] / variances

    def of_states(self, variances: Float[Array, "ny"], time: Array) -> Float[Array, "n"]:
        return jnp.concatenate([variances / time ** (2 * d) for d in range(self.library.order)])

    def errors(self, states: Float[Array, "S L+1 n"]) -> tuple[Array, Array]:
        """Returns those of the samples, and the gaps."""
        grid, gaps = self.grid, jnp.roll(states[:, 0], -1, 0) - states[:, -1]
        missed = grid.y - states[:, :-1, : grid.y.shape[2]]
        return jnp.where(grid.observed, missed, 0), jnp.where(grid.linked[:, None], gaps, 0)

    def chi_square(self, states: Float[Array, "S L+1 n"]) -> Float[Array, ""]:
        pairs = zip(self.weights(), self.errors(states), strict=True)
        return sum((weights * errors**2).sum() for weights, errors in pairs)  # type: ignore[return-value]

    def equations(self, states: Float[Array, "S L+1 n"], slopes: Array) -> Equations:
        of_gaps, (errors, gaps) = self.weights()[1], self.errors(states)
        (count, _, ny), n = errors.shape, gaps.shape[1]
        roots = self.grid.observed * jnp.exp(-self.noise.measurement / 2)
        rows = (roots[..., None] * slopes[:, :-1, :ny]).reshape(count, STEPS * ny, -1)
        own = Equations.of_data(rows, (roots * errors).reshape(count, -1), n)
        vague = 1 / self.of_states(_VAGUE**2 * self.scales.variances, self.scales.fastest)
        own = own._replace(diagonal=own.diagonal + jnp.diag(vague))
        return own.with_gaps(gaps, slopes[:, -1], of_gaps)

    def reduced(self, path: Path) -> Reduced:
        return self.equations(path.states, path.slopes).reduced(0 * path.states[0, 0])

    def normaliser(self, path: Path) -> Float[Array, ""]:
        """Returns Σ ln(variance) + ln det."""
        equations = self.equations(*path)
        of_variances = sum(jnp.log(jnp.where(w > 0, w, 1)).sum() for w in self.weights())
        return log_determinant(equations.diagonal, equations.upper) - of_variances


class Evidence(NamedTuple):
    """A descent's end. Each noise explains `squares` of χ², where `freedom` would be expected."""

    coefficients: Float[Any, "ny K"]
    states: Float[Any, "S L+1 n"]
    deviance: Float[Any, ""]  # -2 ln L
    squares: Noise
    freedom: Noise
    severity: Int[Any, ""]
    steps: Int[Any, ""]


@compiled
def descended(
    likelihood: Likelihood, coefficients: Array, nodes: Array, stopping: Stopping
) -> Evidence:
    found = descend(likelihood, jnp.append(likelihood.picked(coefficients), nodes), stopping)
    coefficients, path, noise = likelihood.split(found.theta)[0], found.at, likelihood.noise

    def under(noise: Noise) -> Likelihood:
        return replace(likelihood, noise=noise)

    normaliser, freedom = jax.value_and_grad(lambda noise: under(noise).normaliser(path))(noise)
    squares = jax.grad(lambda noise: -under(noise).chi_square(path.states))(noise)
    deviance, ending = found.quadratic.cost + normaliser, (found.severity, found.steps)
    return Evidence(coefficients, path.states, deviance, squares, freedom, *ending)


@compiled
def near(likelihood: Likelihood, coefficients: Array, nodes: Array) -> tuple[Array, Array]:
    """Returns the gradient and the Gram matrix by every candidate's coefficient."""
    every = replace(likelihood, places=jnp.arange(coefficients.size))
    return every.reduced(every.path(coefficients, nodes))[:2]


@compiled
def errors_of_steps(likelihood: Likelihood, coefficients: Array, states: Array) -> Array:
    """Returns the RMS error of a step in each state, as two half steps show it."""

    def error(x: Array, end: Array, span: Array, u: Array) -> Array:
        return likelihood.step(coefficients, x, span, u, ForwardOnly(FixedStep(2))) - end

    grid = likelihood.grid
    errors = jax.vmap(jax.vmap(error))(states[:, :-1], states[:, 1:], grid.steps, grid.inputs)
    return jnp.sqrt(jnp.mean(errors**2, (0, 1), where=grid.steps[..., None] > 0))


@compiled
def simulated(likelihood: Likelihood, coefficients: Array, nodes: Array) -> Float[Array, "S L n"]:
    """Returns the states of one simulation for each experiment, from its first node."""

    def advance(x: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        return likelihood.step(coefficients, x, *row, ForwardOnly(FixedStep())), x

    def segment(x: Array, own: tuple) -> tuple[Array, Array]:
        continues, node, *rows = own
        return lax.scan(advance, jnp.where(continues, x, node), tuple(rows))

    grid = likelihood.grid
    segments = jnp.roll(grid.linked, 1), nodes, grid.steps, grid.inputs
    return lax.scan(segment, nodes[0], segments)[1]

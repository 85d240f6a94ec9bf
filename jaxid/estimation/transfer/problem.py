"""One output's problem, in units in which steps and signals are of size one."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxid.estimation.experiments import Experiments
from jaxid.estimation.fixed_point import frozen
from jaxid.estimation.parameters import Parameters
from jaxid.estimation.region import Region
from jaxid.estimation.residual import Residual
from jaxid.estimation.transfer.disturbance import Periods
from jaxid.estimation.transfer.layout import Layout
from jaxid.fit.setup import LossName
from jaxid.models.parameters import Role
from jaxid.numerics.polynomials import stabilise
from jaxid.numerics.trees import Tree, batched, in_turn, replace, row

LONGEST_DELAY = 0.25  # of the record, unless the caller says otherwise
_LONGEST_NOISE_STEP = 1.0  # of an angle, over which its sensitivity changes e²-fold
_EARLIER_REACH = 2.0  # times an input's range, by which it may have differed before the record
_LONGEST_DETUNING = 2 * np.pi  # One cycle more or less in the record is another spectral line.


class Problem(eqx.Module):
    """y = Σ B/F (u(t - delay) - balance) + offset + free response + sinusoids."""

    experiments: Experiments  # with one output
    residual: Residual
    parameters: Parameters  # slot by slot
    order: Int[Array, "nu"]
    lags: Int[Array, "nu"]  # the poles that are not integrators
    held: Float[Array, "E nu N k"]  # the held inputs, less `level`
    level: Float[Array, "E nu"] | None  # the inputs before the first sample, if not zero
    delay: Float[Array, "nu"] | None  # where known
    frequencies: Float[Array, "K"] | None  # of the sinusoids, before any detuning
    layout: Layout = eqx.field(static=True)

    @property
    def dtype(self) -> np.dtype:
        return self.held.dtype

    @property
    def present(self) -> Bool[Array, "nu"]:
        return (self.order > 0) | self.parameters.estimated[self.layout.index.num[:, -1]]

    @property
    def max_delay(self) -> Float[Array, "nu"]:
        return self.parameters.upper[self.layout.index.delay[:, 0]]

    def directions(self, moving: Bool[Array, "P"] | None = None) -> Float[Array, "P P"]:
        moving = self.parameters.free if moving is None else moving
        return self.parameters.directions(moving, self.dtype)

    def fixing(self, role: Role, value: Array | None = None) -> "Problem":
        return replace(self, parameters=self.parameters.fix(self.parameters.having(role), value))

    def residual_at(self, theta: Float[Array, "P"]) -> Residual:
        return self.residual.under(self.layout.split(theta).noise)

    def stabilised(self, theta: Float[Array, "P"]) -> Float[Array, "P"]:
        """θ with its unstable poles mirrored, unless they are allowed."""
        parts = self.layout.split(theta)
        stable = batched(stabilise, parts.den, self.lags) if self.layout.stable else parts.den
        return parts._replace(den=stable).flat()

    def feasible(self, theta: Float[Array, "P"]) -> Float[Array, "P"]:
        """θ within its bounds, with the fixed slots at their values."""
        own = self.parameters
        return jnp.where(own.estimated, jnp.clip(theta, own.lower, own.upper), own.value)

    def region(self, theta: Float[Array, "P"]) -> Region:
        own, is_noise = self.parameters, self.parameters.having(Role.NOISE)
        return Region(
            free=own.free,
            lower=jnp.where(own.estimated, own.lower, -jnp.inf),
            upper=jnp.where(own.estimated, own.upper, jnp.inf),
            ties=self.directions(),
            delays=own.having(Role.DELAY),
            interval=self.experiments.clock.step[0],
            stability_floor=self._stability_floor(theta) if self.layout.stable else None,
            longest_step=np.where(is_noise, _LONGEST_NOISE_STEP, np.inf)
            if is_noise.any()
            else None,
        )

    def pinned(self, theta: Float[Array, "P"]) -> Float[Array, "P"]:
        """As `Region.pinned`, and with each fixed slot following its given value."""
        own = self.parameters
        return jnp.where(own.estimated, self.region(theta).pinned(theta), own.value)

    def _stability_floor(self, theta: Float[Array, "P"]) -> Float[Array, "P"]:
        """The lower bound on each denominator's last coefficient that keeps its slowest pole just
        left of an integrator."""
        layout, none = self.layout, jnp.full_like(theta, -jnp.inf)
        previous = jnp.pad(layout.split(theta).den[:, :-1], ((0, 0), (1, 0)), constant_values=1)
        slowest = jnp.finfo(theta.dtype).eps ** 0.5 / self.experiments.lengths.max().astype(
            theta.dtype
        )
        is_last = jnp.arange(1, layout.n + 1) == self.lags[:, None]
        den = jnp.where(is_last, slowest * jnp.abs(previous), -jnp.inf)
        return jnp.where(
            self.parameters.estimated, layout.split(none)._replace(den=den).flat(), none
        )


class Outputs(NamedTuple):
    """What every output's problem is made from. Only the layout shapes a compiled program."""

    experiments: Experiments
    layout: Layout
    parameters: Parameters  # from `Layout.pad`
    orders: tuple[Int[Array, "ny nu"], Int[Array, "ny nu"]]
    delay: Float[Array, "ny nu"] | None
    loss: LossName
    periods: Periods | None = None

    def scaled(self) -> "Outputs":
        """An output that has an offset is centred: on its median, if the loss is robust."""
        experiments, own = self.experiments, self.parameters
        if not self.layout.offset:
            typical = jnp.zeros((), experiments.y.dtype)
        elif self.loss == "squared":
            typical = experiments.mean_output(experiments.y)
        else:
            typical = jnp.nanmedian(jnp.where(experiments.observed, experiments.y, jnp.nan), (0, 1))
        has_offset = (own.free & own.having(Role.OFFSET)).any(-1)
        u_origin = experiments.u[0, 0] * self.layout.recentred
        units = experiments.natural_units(u_origin, typical * has_offset)
        return self._replace(experiments=experiments.in_units(frozen(units)))

    def problem(self, i: Any) -> Problem:
        own, orders, delay = row((self.parameters, self.orders, self.delay), i)
        problem = _pose(self.experiments.output(i), self.layout, own, orders, delay, self.loss)
        if self.layout.earlier_input:
            problem = _with_earlier_input(problem)
        if self.periods is not None:
            frequencies = 2 * np.pi * self.experiments.units.time / row(self.periods.values, i)
            problem = with_sinusoids(problem, frequencies, self.periods.tuned)
        return problem

    def each(self, estimate: Callable[[Problem, Array], Tree]) -> Tree:
        return in_turn(lambda i: estimate(self.problem(i), i), np.arange(self.experiments.shape[0]))


def _pose(
    experiments: Experiments,
    layout: Layout,
    parameters: Parameters,
    orders: tuple[Int[Array, "nu"], Int[Array, "nu"]],
    delay: Float[Array, "nu"] | None,
    loss: LossName,
) -> Problem:
    """`experiments` are scaled and have one output. `parameters` come from `Layout.pad`, and
    `orders` count each channel's poles and integrators."""
    u, time, (order, integrators) = experiments.u, experiments.units.time, map(jnp.asarray, orders)
    scale, is_delay = unit_factors(experiments, layout, order), parameters.having(Role.DELAY)
    numbers = parameters.lower, parameters.upper, jnp.nan_to_num(parameters.value)
    lower, upper, value = ((x / scale).astype(u.dtype) for x in numbers)
    upper = jnp.where(is_delay & jnp.isinf(upper), LONGEST_DELAY * experiments.duration, upper)
    owners = np.array([entry.experiment or 0 for entry in parameters.entries])
    owner = jnp.where(jnp.asarray(experiments.lengths)[owners] > 0, parameters.owner, -1)

    # A delay reaches back before the record, where the input is taken to have stood still.
    stood = layout.initial == "settled" or (
        layout.initial == "estimate" and (delay is not None or layout.balance)
    )
    if layout.balance and layout.initial != "optional":  # balances count from the first row
        u = u - u[0, 0] * (integrators > 0)
    return Problem(
        experiments=experiments,
        residual=row(Residual.of(experiments, loss), 0),
        parameters=Parameters(parameters.entries, owner, lower, upper, value, scale),
        order=order,
        lags=order - integrators,
        held=experiments.held(u - u[:, :1] if stood else u),
        level=u[:, 0] if stood else None,
        delay=None if delay is None else (delay / time).astype(u.dtype),
        frequencies=None,
        layout=layout,
    )


def _with_earlier_input(problem: Problem) -> Problem:
    """It is estimated wherever a channel's delay and its initial state both are."""
    index, estimated = problem.layout.index, problem.parameters.estimated
    used = estimated[index.delay[:, 0]] & estimated[index.x0].any(2)
    reach = _EARLIER_REACH * jnp.ptp(problem.experiments.u, (0, 1))
    return _freed(problem, index.earlier, used & (reach > 0), reach)


def with_sinusoids(problem: Problem, frequencies: Float[Array, "K"], tuned: Any) -> Problem:
    """A frequency of zero is not used. Those that are `tuned` are estimated too."""
    used, count = frequencies != 0, len(frequencies)
    amplitudes, detunings = np.split(problem.layout.index.sinusoids, [-count])
    measured = (jnp.asarray(problem.experiments.lengths) > 0)[:, None, None]
    problem = _freed(problem, amplitudes.reshape(-1, count, 2), measured & used[:, None], jnp.inf)
    problem = _freed(problem, detunings, used & tuned, _LONGEST_DETUNING)
    return replace(problem, frequencies=frequencies.astype(problem.dtype))


def _freed(problem: Problem, slots: Any, used: Bool[Array, "..."], limit: Any) -> Problem:
    """With those `slots` free that are `used`, between -`limit` and `limit`."""
    own = problem.parameters.freeing(slots, used)
    lower, upper = own.lower.at[slots].set(-limit), own.upper.at[slots].set(limit)
    return replace(problem, parameters=replace(own, lower=lower, upper=upper))


def unit_factors(
    experiments: Experiments, layout: Layout, order: Int[Array, "nu"]
) -> Float[Array, "P"]:
    """What each slot of θ is multiplied by to leave the scaled units."""
    units, dtype = experiments.units, experiments.y.dtype
    template = layout.split(jnp.ones(layout.size, dtype))
    lags = jnp.arange(1, layout.n + 1, dtype=dtype)
    num_lags = order[:, None] - jnp.arange(layout.width - 1, -1, -1, dtype=dtype)
    return template._replace(
        num=units.y_size / units.u_size[:, None] * units.time**-num_lags,
        den=template.den * units.time**-lags,
        delay=template.delay * units.time,
        **{name: term.units(units) for name, term in layout.terms._asdict().items()},
    ).flat()


def to_physical(problem: Problem, theta: Float[Array, "P"]) -> Float[Array, "P"]:
    """θ in the user's units and about the user's zero."""
    layout, units, order = problem.layout, problem.experiments.units, problem.order
    parts = layout.split(theta)
    parts = parts._replace(offset=parts.offset + units.y_origin / units.y_size)
    origin, integrating = units.u_origin / units.u_size, problem.lags < order
    if layout.balance:
        b0, first = parts.num[:, -1], problem.experiments.u[0, 0] + origin
        parts = parts._replace(
            inflow=integrating * (first + parts.inflow / jnp.where(b0 != 0, b0, 1))
        )
        origin *= ~integrating
    if layout.recentred:
        den = jnp.pad(parts.den, ((0, 0), (1, 0)), constant_values=1)
        gain = parts.num[:, -1] / den[jnp.arange(layout.inputs), problem.lags]
        powers = order[:, None, None] - jnp.arange(layout.n)[:, None]
        num = ((powers == jnp.arange(layout.width)[::-1]) * parts.num[:, None]).sum(-1)
        steady = origin[:, None] * (gain[:, None] * den[:, :-1] - num)  # in observer form
        holder = jnp.eye(layout.inputs, dtype=bool)
        if layout.common_denominator:  # the first channel holds the states of all
            holder = problem.present[:, None] & holder[jnp.argmax(problem.present)]
        parts = parts._replace(
            offset=parts.offset - gain @ origin, x0=parts.x0 + holder.T.astype(den.dtype) @ steady
        )
    return parts.flat() * problem.parameters.scale

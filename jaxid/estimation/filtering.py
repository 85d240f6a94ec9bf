"""The Kalman filter of a continuous-time model on one record.

A linear model is sampled exactly. An `ODE` is integrated by its solver, and its covariance follows
the linearisation at the middle of each interval, which is the extended filter.

The first state is as uncertain as it would be had the filter been running for long. So on a uniform
clock with no sample missing, the filter is in its steady state from the first row.
"""

import abc
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxid.estimation.drift import with_states_of_drift
from jaxid.models.base import Model, Sampling
from jaxid.models.linear import LinearModel
from jaxid.models.ode import ODE
from jaxid.models.solvers import Solver
from jaxid.models.state_noise import StateNoise
from jaxid.models.state_space import StateSpace
from jaxid.numerics import kalman
from jaxid.numerics.exponential import accumulated_noise, exponentials
from jaxid.numerics.kalman import Filtered, Gaussian, Transition
from jaxid.numerics.recurrence import linear_recurrence
from jaxid.numerics.sampling import Clock, Hold, generator, held_input
from jaxid.numerics.trees import replace

# The steady state is that after this many lengths of the record. A filter that has not settled by
# then has gains so small that the record cannot tell them from zero.
_SETTLING = 4


class Filter(eqx.Module):
    """The record has whole blocks of samples, as `Experiments` pads it."""

    model: Any
    noise: StateNoise
    u: Float[Array, "N nu"]
    clock: Clock
    start: Float[Array, ""]
    hold: Hold = eqx.field(static=True)
    solver: Solver

    @staticmethod
    def of(
        model: Model, noise: StateNoise, u: Float[Array, "N nu"], sampling: Sampling, solver: Solver
    ) -> "Filter":
        if noise.drift is not None:
            model, noise, sampling = with_states_of_drift(model, noise, sampling)
        if not isinstance(model, LinearModel):
            return _ExtendedFilter(cast(ODE, model), noise, u, *sampling, solver)
        matrices = jax.tree.map(lambda x: x.astype(u.dtype), model.to_state_space())
        own = LinearFilter(matrices, noise, u, *sampling, None, None)
        return replace(
            own, uniform=jax.tree.map(lambda x: x[0], own._sampled(own.clock.step[None]))
        )

    @abc.abstractmethod
    def rows(self) -> Any:
        """What `output` and `advance` need at each sample, once it has passed `prepared`."""

    def prepared(self, rows: Any) -> Any:
        return rows

    @abc.abstractmethod
    def output(self, x: Float[Array, "n"], row: Any) -> tuple[Array, Float[Array, "ny n"]]: ...

    @abc.abstractmethod
    def advance(self, x: Float[Array, "n"], row: Any) -> tuple[Array, Transition]: ...

    @abc.abstractmethod
    def linearised(self, x0: Float[Array, "n"]) -> tuple[Float[Array, "n n"], Array]:
        """A and C at the first sample."""

    @abc.abstractmethod
    def usual_step(self, x0: Float[Array, "n"]) -> Transition:
        """Over the mean interval, from the first sample."""

    def first_covariance(self, x0: Float[Array, "n"]) -> Float[Array, "n n"]:
        c, r = self.linearised(x0)[1], self.noise.covariance()
        return kalman.steady_covariance(self.usual_step(x0), c, r, _SETTLING * len(self.u))

    def run(
        self, x0: Float[Array, "n"], y: Float[Array, "N ny"], observed: Bool[Array, "N ny"]
    ) -> Filtered:
        x0 = self.whole(x0)
        first, samples = Gaussian(x0, self.first_covariance(x0)), (self.rows(), y, observed)
        r = self.noise.covariance()
        return kalman.run(self.output, self.advance, r, first, samples, self.prepared)

    def whole(self, x0: Float[Array, "k"]) -> Float[Array, "n"]:
        """Returns the plant's first state with that of any drift, which is zero."""
        return jnp.pad(x0, (0, self.model._states() - len(x0)))

    def gaps(self) -> Float[Array, "N"]:
        """Time stands still in the padding."""
        assert self.clock.length is not None
        return jnp.where(jnp.arange(1, len(self.u) + 1) < self.clock.length, self.clock.gaps(), 0)


class LinearFilter(Filter):
    model: StateSpace
    uniform: Any  # what `_sampled` gives for the mean interval

    def rows(self) -> Any:
        return held_input(self.u, self.clock, self.hold), self.gaps(), self.clock.coming_doses()

    def prepared(self, rows: Any) -> Any:
        """On a uniform clock, one step serves all."""
        held, gaps, doses = rows
        if self.clock.times is not None:
            return held, *self._sampled(gaps), doses
        return held, None, None, doses

    def output(self, x: Float[Array, "n"], row: Any) -> tuple[Array, Float[Array, "ny n"]]:
        c, d = self.model.C, self.model.D
        return (c * x).sum(1) + (d * row[0][: d.shape[1]]).sum(1), c

    def advance(self, x: Float[Array, "n"], row: Any) -> tuple[Array, Transition]:
        held, g, transition, dose = row
        g, transition = self.uniform if g is None else (g, transition)
        ahead = (transition.f * x).sum(1) + (g * held).sum(1)
        return ahead if dose is None else ahead + dose, transition

    def linearised(self, x0: Float[Array, "n"]) -> tuple[Float[Array, "n n"], Array]:
        return self.model.A, self.model.C

    def usual_step(self, x0: Float[Array, "n"]) -> Transition:
        return self.uniform[1]

    def run_steady(
        self, x0: Float[Array, "n"], y: Float[Array, "N ny"]
    ) -> tuple[Float[Array, "N ny"], Float[Array, "ny"]]:
        """The innovations and their variances, where the filter is one fixed linear system."""
        (g, transition), ny, c = self.uniform, len(self.model.C), self.model.C
        x0, complete = self.whole(x0), jnp.ones(ny, bool)
        gains = kalman.gains_of(self.first_covariance(x0), c, self.noise.covariance(), complete)[0]
        unit_errors = jnp.eye(ny, dtype=y.dtype)
        moved, whitening = jax.vmap(kalman.correction, (None, 0), 1)(gains, unit_errors)
        k = transition.of_z @ moved
        innovations = linear_recurrence(
            jnp.hstack([transition.f - k @ c, g, k]),
            whitening @ jnp.hstack([-c, jnp.zeros((ny, g.shape[1]), y.dtype), unit_errors]),
            jnp.hstack([self.rows()[0], y - self.u @ self.model.D.T]),
            x0,
        )
        return innovations.T, gains.variances

    def _sampled(self, gaps: Float[Array, "k"]) -> tuple[Float[Array, "k n held"], Transition]:
        """For each gap, the matrix of the held input, and the transition."""
        (a, b), noise, (ny, nu) = (self.model.A, self.model.B), self.noise, self.model.shape
        n, gain = len(a), b[:, :0] if noise.gain is None else noise.gain
        columns = jnp.hstack([b, gain])
        # The columns are scaled, or their units would decide how often the step is halved.
        size = lax.stop_gradient(jnp.abs(columns).max(0, initial=0) * self.clock.step)
        size, ramps = jnp.where(size > 0, size, 1), self.hold == "foh"
        inputs = jnp.zeros((0, len(size) + nu * ramps))
        m = generator(a, columns / size, inputs, self.clock)
        # v drives the state for one interval, and the rest of a longer gap only carries that on.
        steps = gaps if noise.gain is None else jnp.append(gaps, (gaps - noise.interval).clip(0))  # type: ignore[operator]
        top = exponentials(m, steps)[:, :n]
        f, g = top[: len(gaps), :, :n], top[..., n:] * jnp.append(size, size[: nu * ramps])
        by_noise = g[..., nu : len(size)]
        j = jnp.zeros((len(gaps), n, ny), a.dtype)
        if noise.gain is not None:
            j = by_noise[: len(gaps)] - by_noise[len(gaps) :]
        q = accumulated_noise(a, noise.intensity(), gaps) - j @ noise.covariance() @ j.mT
        g = jnp.concatenate([g[..., :nu], g[..., len(size) :]], -1)
        return g[: len(gaps)], Transition(f, j, q)


class _ExtendedFilter(Filter):
    model: ODE

    def rows(self) -> Any:
        times = self.start + self.clock.elapsed(len(self.u))
        following = jnp.concatenate([self.u[1:], self.u[-1:]])
        return times, jnp.stack([self.u, following], 1), self.gaps(), self.clock.coming_doses()

    def output(self, x: Float[Array, "n"], row: Any) -> tuple[Array, Float[Array, "ny n"]]:
        def g(x: Array) -> Array:
            return self.model._measured(row[0], x, row[1][0])

        return g(x), jax.jacfwd(g)(x)

    def advance(self, x: Float[Array, "n"], row: Any) -> tuple[Array, Transition]:
        t, inputs, gap, dose = row
        sampling = Clock(self.clock.step, jnp.stack([0 * gap, gap])), t, self.hold
        ahead = self.model._trajectory(inputs, sampling, x, self.solver)[1][1]
        u = inputs[0] if self.hold == "zoh" else inputs.mean(0)
        transition = self._transition(self._slopes(t + gap / 2, (x + ahead) / 2, u), gap)
        return ahead if dose is None else ahead + dose, transition

    def linearised(self, x0: Float[Array, "n"]) -> tuple[Float[Array, "n n"], Array]:
        return self._slopes(self.start, x0, self.u[0]), self.output(x0, (self.start, self.u))[1]

    def usual_step(self, x0: Float[Array, "n"]) -> Transition:
        return self._transition(self.linearised(x0)[0], self.clock.step)

    def _slopes(self, t: Array, x: Array, u: Array) -> Float[Array, "n n"]:
        def f(x: Array) -> Array:
            return self.model._rate(t, x, u)

        # The root of a state that has run out has no finite slope.
        return jnp.nan_to_num(jax.jacfwd(f)(x), posinf=0, neginf=0)

    def _transition(self, a: Float[Array, "n n"], gap: Float[Array, ""]) -> Transition:
        j = jnp.zeros((len(a), len(self.noise.measurement)), a.dtype)
        q = accumulated_noise(a, self.noise.intensity(), gap[None])[0]
        return Transition(exponentials(a, gap[None])[0], j, q)

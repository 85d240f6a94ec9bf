"""The Kalman filter and smoother for

    x⁺ = f(x) + J v + w,    y = g(x) + v,    cov w = Q,  cov v = R,

where w and v are independent. Through J the noise of a measurement may also drive the state.

The noise v joins the state, as z = [x; v], and each output is then an exact measurement of z. So
the outputs are taken one at a time: no matrix is inverted, and a missing one is simply passed over.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Bool, Float

from jaxid.numerics.recurrence import BLOCK


class Gaussian(NamedTuple):
    mean: Float[Array, "*N n"]
    cov: Float[Array, "*N n n"]


class Transition(NamedTuple):
    f: Float[Array, "*N n n"]  # the Jacobian of f(x)
    j: Float[Array, "*N n ny"]
    q: Float[Array, "*N n n"]

    @property
    def of_z(self) -> Float[Array, "*N n n+ny"]:
        return jnp.concatenate([self.f, self.j], -1)


class Gains(NamedTuple):
    """What one sample's outputs tell about z, each given those before it."""

    rows: Float[Array, "*N ny n+ny"]  # [C I]
    gains: Float[Array, "*N ny n+ny"]  # zero for a missing output
    variances: Float[Array, "*N ny"]  # of the innovations


class Filtered(NamedTuple):
    """The filter's work at each sample."""

    prior: Gaussian  # of x, from the samples before
    posterior: Gaussian  # of z, with this one
    gains: Gains
    innovations: Float[Array, "*N ny"]  # zero for a missing output
    transition: Transition  # to the next sample


def gains_of(
    cov: Float[Array, "n n"],
    c: Float[Array, "ny n"],
    r: Float[Array, "ny ny"],
    observed: Bool[Array, "ny"],
) -> tuple[Gains, Float[Array, "n+ny n+ny"]]:
    """With the covariance of z that is left."""

    def measure(p: Array, output: tuple) -> tuple[Array, tuple]:
        row, is_observed = output
        spread = (p * row).sum(1)
        gain = spread / (variance := (row * spread).sum()) * is_observed
        # Joseph's form (I - k h) P (I - k h)ᵀ stays positive however precise the sensor is.
        p = p - gain[:, None] * spread
        return p - (p * row).sum(1)[:, None] * gain, (gain, variance)

    rows = jnp.hstack([c, jnp.eye(len(c), dtype=c.dtype)])
    left, (gains, variances) = lax.scan(measure, block_diag(cov, r), (rows, observed))
    return Gains(rows, gains, variances), left


def correction(
    gains: Gains, errors: Float[Array, "ny"]
) -> tuple[Float[Array, "n+ny"], Float[Array, "ny"]]:
    """How z moves, and the innovations, for these errors of the predicted outputs."""

    def measure(moved: Array, output: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        row, gain, error = output
        innovation = error - (row * moved).sum()
        return moved + gain * innovation, innovation

    return lax.scan(measure, jnp.zeros_like(gains.rows[0]), (gains.rows, gains.gains, errors))


def step(
    output: Callable[[Array, Any], tuple[Array, Array]],
    advance: Callable[[Array, Any], tuple[Array, Transition]],
    r: Float[Array, "ny ny"],
    prior: Gaussian,
    sample: tuple[Any, Float[Array, "ny"], Bool[Array, "ny"]],
) -> tuple[Gaussian, Filtered]:
    """`output(x, row)` gives g(x) and its Jacobian, and `advance(x, row)` gives f(x). `sample` is
    the row, y and where it is observed."""
    (row, y, observed), n = sample, len(prior.mean)
    predicted, c = output(prior.mean, row)
    gains, cov = gains_of(prior.cov, c, r, observed)
    moved, innovations = correction(gains, jnp.where(observed, y - predicted, 0))
    z = moved.at[:n].add(prior.mean)
    x, transition = advance(z[:n], row)
    spread = transition.of_z @ cov @ transition.of_z.T + transition.q
    following = Gaussian(x + (transition.j * z[n:]).sum(1), (spread + spread.T) / 2)
    return following, Filtered(prior, Gaussian(z, cov), gains, innovations * observed, transition)


def run(
    output: Callable[[Array, Any], tuple[Array, Array]],
    advance: Callable[[Array, Any], tuple[Array, Transition]],
    r: Float[Array, "ny ny"],
    first: Gaussian,
    samples: tuple[Any, Float[Array, "N ny"], Bool[Array, "N ny"]],
    prepare: Callable[[Any], Any] = lambda rows: rows,
) -> Filtered:
    """`step` over whole blocks of samples. Each block's rows pass through `prepare`, so that the
    matrices of an irregular clock are never all held at once."""

    def block(prior: Gaussian, samples: tuple) -> tuple[Gaussian, Filtered]:
        rows = prepare(samples[0]), *samples[1:]
        return lax.scan(partial(step, output, advance, r), prior, rows)

    blocks = jax.tree.map(lambda x: x.reshape(len(x) // BLOCK, BLOCK, *x.shape[1:]), samples)
    found = lax.scan(block, first, blocks)[1]
    return jax.tree.map(lambda x: x.reshape(len(samples[1]), *x.shape[2:]), found)


def smoothed(filtered: Filtered, observed: Bool[Array, "N ny"]) -> Gaussian:
    """The states given all samples, by Bryson and Frazier's backward pass. It inverts no
    covariance, so a state that no noise reaches does no harm."""

    def output(adjoint: tuple[Array, Array], own: tuple) -> tuple[tuple[Array, Array], None]:
        (pull, information), ((row, gain, variance), innovation, is_observed) = adjoint, own
        passed = jnp.eye(len(row), dtype=row.dtype) - jnp.outer(row, gain)
        pull = passed @ pull + row * innovation / variance
        information = passed @ information @ passed.T + jnp.outer(row, row) / variance * is_observed
        return (pull, information), None

    def sample(adjoint: tuple[Array, Array], own: tuple) -> tuple[tuple[Array, Array], Gaussian]:
        (pull, information), (at, observed) = adjoint, own
        (mean, cov), back, n = at.posterior, at.transition.of_z.T, len(pull)
        pull, information = back @ pull, back @ information @ back.T
        found = Gaussian((mean + cov @ pull)[:n], (cov - cov @ information @ cov)[:n, :n])
        outputs = at.gains, at.innovations, observed
        pull, information = lax.scan(output, (pull, information), outputs, reverse=True)[0]
        return (pull[:n], information[:n, :n]), found

    last = tuple(jnp.zeros_like(x[0]) for x in filtered.prior)
    return lax.scan(sample, last, (filtered, observed), reverse=True)[1]  # type: ignore[arg-type]


def steady_covariance(
    transition: Transition, c: Float[Array, "ny n"], r: Float[Array, "ny ny"], samples: int
) -> Float[Array, "n n"]:
    """That of the predicted state, once the filter has run for at least so many `samples`. Each
    turn of the doubling algorithm (Anderson and Moore, section 6.7) doubles the run's length."""
    identity = jnp.eye(c.shape[1], dtype=c.dtype)

    def double(state: tuple[Array, Array, Array], _: None) -> tuple[tuple, None]:
        f, information, cov = state
        solved = jnp.linalg.solve(identity + cov @ information, jnp.hstack([f, cov]))
        damped_f, damped_cov = jnp.split(solved, 2, 1)
        information, cov = information + f.T @ information @ damped_f, cov + f @ damped_cov @ f.T
        return (f @ damped_f, (information + information.T) / 2, (cov + cov.T) / 2), None

    one = transition.f - transition.j @ c, c.T @ jnp.linalg.solve(r, c), transition.q
    return lax.scan(double, one, length=samples.bit_length())[0][2]  # type: ignore[arg-type]

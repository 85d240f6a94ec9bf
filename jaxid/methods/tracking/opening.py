"""The start of the recursion: `srivc` on the shortest opening of the record that suffices.

A filter that is linearised about a poor estimate locks its first errors in. So it begins from a
batch estimate, with a covariance that is wide enough for the opening's samples to count again.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxid._internals import any_run
from jaxid._runtime.compilation import compiled
from jaxid.estimation.experiments import Experiments
from jaxid.estimation.fixed_point import frozen
from jaxid.estimation.options import Constraints
from jaxid.estimation.transfer.programs import fit_of
from jaxid.estimation.transfer.request import Request
from jaxid.fit.status import is_determined
from jaxid.methods.refined_iv.srivc import SRIVC
from jaxid.methods.tracking.plant import Plant
from jaxid.models.parameters import Role
from jaxid.numerics.sampling import Clock
from jaxid.numerics.trees import choose, replace

LENGTHS = 256, 1024, 4096, 16384  # of the openings that are tried, in samples
LEAD = 32  # samples before the first move of an input, at which the opening begins
_PRECISE = 0.1  # Within this share of a denominator's coefficients, the output is nearly linear.
_EXPLAINED = 0.5  # the R²T below which a short opening may have been fitted by chance
_WIDENED = 4  # times the batch estimate's covariance
EXACT = 1e-4  # The noise and the estimate's errors count as at least this share of their signals.


class Opening(NamedTuple):
    theta: Float[Array, "p"]
    cov: Float[Array, "p p"]
    noise: Float[Array, ""]  # its variance
    size: Float[Array, ""]  # the mean square of the output, without its offset
    level: Float[Array, "nu"]  # from which the inputs count
    length: Int[Array, ""]
    is_usable: Bool[Array, ""]
    is_precise: Bool[Array, ""]


@compiled
def fit_opening(
    plant: Plant, u: Float[Array, "L nu"], y: Float[Array, "L"], length: Int[Array, ""]
) -> Opening:
    """From the first `length` rows. NaN marks a missing output."""
    inside, one = jnp.arange(len(u)) < length, jnp.ones(1, u.dtype)
    level, observed = u[0] * plant.structure.offset, inside & jnp.isfinite(y)
    u, y = jnp.where(inside[:, None], u, u[length - 1]) - level, jnp.where(observed, y, 0)
    signals = u[None], y[None, :, None], observed[None, :, None]
    request = Request(
        Experiments(*signals, Clock(one, None, length[None]), 0 * one, plant.hold),
        delay=plant.delay[None],
        max_delay=jnp.minimum(plant.max_delay, length.astype(u.dtype) / 2)[None],
        init=None,
        cutoff=None,
        constraints=Constraints(),
        structure=replace(plant.structure, initial="estimate"),
        loss="squared",
        covariance="auto",
        tol=1e-6,
        max_steps=200,
    )
    fit, own = fit_of(request, SRIVC.of(request)), plant.parameters
    places = np.flatnonzero(own.free[own.estimated])
    theta, cov = fit.params[places], fit.cov[np.ix_(places, places)]
    size = jnp.mean((y - fit.offset) ** 2, where=observed)
    noise = jnp.maximum((1 - fit.rt2[0]) * jnp.var(y, where=observed), EXACT**2 * size)
    is_usable = is_determined(fit.status) & jnp.isfinite(cov.sum() + noise)
    is_sharp = (jnp.diagonal(cov) < (_PRECISE * theta) ** 2) | ~plant.having(Role.DENOMINATOR)
    is_precise = is_usable & fit.converged & (fit.rt2[0] > _EXPLAINED) & is_sharp.all()
    floor = EXACT**2 * (theta**2 + plant.having(Role.DELAY) + size * plant.having(Role.OFFSET))
    cov = _WIDENED * cov + jnp.diag(floor)
    return Opening(theta, cov, noise, size, level, length, is_usable, is_precise)


def first_move(u: Float[Array, "N nu"]) -> Int[Array, ""]:
    """The row at which the opening begins."""
    return jnp.maximum(jnp.argmax((u != u[0]).any(1)) - LEAD, 0)


def choose_opening(
    plant: Plant, u: Float[Array, "N nu"], y: Float[Array, "N"], length: Int[Array, ""]
) -> tuple[Int[Array, ""], Opening]:
    """Its first row, and the opening. If the longest is of no use, the next stretch is tried."""
    longest, begin = min(LENGTHS[-1], len(u)), first_move(frozen(u))
    trials = [(0, count) for count in LENGTHS if count < longest]
    trials += [(first, longest) for first in range(0, len(u), longest)]

    def tried(first: Array, count: Array) -> tuple[Array, Opening, Array]:
        first, left = begin + first, length - begin - first
        rows = jnp.minimum(first + jnp.arange(longest), len(u) - 1)
        found = fit_opening(plant, u[rows], y[rows], jnp.clip(left, 1, count).astype(length.dtype))
        is_last = (count == longest) | (left <= count)
        return first, found, found.is_precise | (is_last & found.is_usable)

    def step(state: tuple, trial: Array) -> tuple[tuple, None]:
        goes_on = ~state[2] & (begin + trial[0] < length)
        return lax.cond(
            any_run(goes_on), lambda: choose(goes_on, tried(*trial), state), lambda: state
        ), None

    table = jnp.array(trials, begin.dtype)
    nothing = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(tried, *table[0]))
    return lax.scan(step, nothing, table)[0][:2]

"""What the caller left unsaid, and the errors show to be wrong.

Each test is made only where the errors are not plain noise, so that a clean sweep pays nothing for
it. It runs within the estimator's program, and so gives a status under `jit` and `vmap` too.
"""

from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxid.estimation.experiments import Experiments
from jaxid.fit.status import worst
from jaxid.numerics.arma import autoregression
from jaxid.numerics.gaps import closed_up
from jaxid.numerics.least_squares import solve_normal
from jaxid.numerics.trees import batched
from jaxid.numerics.whiteness import autocorrelation, is_coloured

_TIME_CONSTANTS = 4.0 ** np.arange(5)  # in samples, of the decays that stand for a free response
# Terms are needed if they explain this many times the noise's power at low frequencies. By χ²,
# chance does so once in 25,000 times.
_NEEDED = 30
_ABSORBED = 32  # stretches of noise, over which its power may be twice what is left of it
_AWAY = 3.0  # standard deviations: a record that begins so far from the model did not begin at rest
_FEWEST = 12  # samples, with fewer of which nothing is concluded
_EXACT = 1e-10  # of an output's energy: smaller errors are those of an exact fit
_LOOP_LAGS = 8
# An input answers the noise if that explains this share of the input's innovations, and at least
# as much as this many samples hold.
_FEEDBACK_SHARE, _FEEDBACK_EVIDENCE = 0.02, 25
# A controller that reacts to noise moves its input at more than this share of the samples.
_MOVES_OFTEN = 0.5
_UNPREDICTABLE = 0.05  # of its moves, which its own past then cannot foretell


def oversights(experiments: Experiments, errors: Float[Array, "ny rows"]) -> Int[Array, ""]:
    """Returns the severity of what `experiments.unsaid` should have been."""
    unsaid, (ny, _) = experiments.unsaid, experiments.shape
    y, observed = (jnp.moveaxis(x, 2, 0) for x in (experiments.y, experiments.observed))
    errors = errors.reshape(y.shape)

    def of_each_record(test: Callable, *more: Array) -> Array:
        rows = (x.reshape(-1, *x.shape[2:]) for x in (y, errors, observed, *more))
        return batched(test, *rows)

    found: dict[str, Array] = {}
    if {"offset", "initial"} & set(unsaid):
        found["not_at_rest"] = of_each_record(partial(_is_not_at_rest, unsaid))
    if "samples" in unsaid:
        found["clipped"] = of_each_record(_is_clipped)
    if "loop" in unsaid and experiments.u.shape[2]:
        inputs = jnp.broadcast_to(experiments.u, (ny, *experiments.u.shape))
        found["feedback"] = of_each_record(_has_feedback, inputs)
    return worst(converged=False, **found)


def _is_not_at_rest(
    unsaid: tuple[str, ...], y: Float[Array, "N"], errors: Float[Array, "N"], observed: Array
) -> Bool[Array, ""]:
    """Whether a constant or a decay from the first sample explains what the plant cannot."""
    y, errors, count = closed_up(y, observed), closed_up(errors, observed), observed.sum()
    k = jnp.arange(len(y), dtype=y.dtype)
    inside, simulated = k < count, y - errors
    # The output and its change stand in for the plant's sensitivities to its gain and its speed.
    plant = [simulated, jnp.diff(simulated, prepend=simulated[:1])]
    decays = jnp.exp(-k / _TIME_CONSTANTS.astype(y.dtype)[:, None])
    terms = inside * jnp.vstack([*plant, jnp.ones_like(y), decays])

    def left_by(used: np.ndarray) -> Array:
        own = terms * used[:, None]
        return errors - solve_normal(own @ own.T, own @ errors, jnp.finfo(y.dtype).eps ** 0.7) @ own

    rank = np.arange(len(terms))
    left = batched(left_by, np.array([rank < 2 + ("offset" not in unsaid), rank < 3, rank >= 0]))
    energies, r = (left**2).sum(1), autocorrelation(left[2], inside)
    d = jnp.append(1, autoregression(r, count.astype(y.dtype)))
    memory = jnp.maximum(d @ r / d.sum() ** 2, 1)  # the samples for which the noise stays alike
    # Over few such stretches the terms absorb much of the noise, which is then underestimated.
    noise = energies[2] / count * memory * (1 + _ABSORBED * memory / count)
    by_constant, by_all = energies[0] - energies[1:] > _NEEDED * noise + _EXACT * (y @ y)

    # Too low an order leaves a transient too, but none at the first sample. An outlier there does
    # not last until the second.
    at_first = jnp.abs(jnp.diff(errors[:_FEWEST], 2)).mean()  # The noise may be louder there.
    jitter = jnp.maximum(jnp.sum(jnp.abs(jnp.diff(errors)) * inside[1:]) / count, at_first)
    lasts = jnp.abs(y[1] - y[0]) < jnp.abs(errors[0]) / 2
    in_motion = by_all & lasts & (jnp.abs(errors[0]) > _AWAY * jitter)
    is_far = lasts & (jnp.abs(errors[0]) > _AWAY * jnp.std(y, where=inside))
    # A noise model may take a level for a drift, and then loses nothing by it.
    has_level = by_constant & ("offset" in unsaid and "colour" in unsaid)
    return (count >= _FEWEST) & (has_level | in_motion | is_far)


def _is_clipped(y: Float[Array, "N"], errors: Float[Array, "N"], observed: Array) -> Array:
    """Whether a finely resolved output rests at an extreme, other than that of its first sample."""
    first = y[jnp.argmax(observed)]
    move = jnp.mean(jnp.abs(jnp.diff(errors)), where=observed[1:] & observed[:-1])

    def rests_at_top(sign: Array) -> Array:
        own = jnp.where(observed, sign * y, -jnp.inf)
        top = own.max()
        gap = top - jnp.where(own < top, own, -jnp.inf).max()
        # A signal without noise settles within rounding, and a coarse sensor leaves a wide gap.
        is_abrupt = (gap > _EXACT**0.5 * move) & (gap < move / _AWAY)
        return ((own == top).sum() >= _FEWEST) & is_abrupt & (top != sign * first)

    return batched(rests_at_top, jnp.array([1, -1], y.dtype)).any()


def _has_feedback(
    y: Float[Array, "N"], errors: Float[Array, "N"], observed: Array, u: Float[Array, "N nu"]
) -> Bool[Array, ""]:
    """Whether an input opposes coloured errors at once, as a controller's does."""

    def lagged(x: Array) -> Float[Array, "lags+1 N"]:
        padded = jnp.pad(x, (_LOOP_LAGS, 0))
        return jnp.stack([padded[_LOOP_LAGS - lag :][: len(x)] for lag in range(_LOOP_LAGS + 1)])

    usable = lagged(observed).all(0)
    count, of_errors = usable.sum(dtype=y.dtype), lagged(errors)

    def answers(u: Array) -> Array:
        own = lagged(u - u[0])
        past = usable * jnp.vstack([jnp.ones_like(u), own[1:], of_errors[2:]])
        # What that past does not foretell of the input, of the last two errors, and of the model's
        # output a few samples on, whose sign is that of the plant's response.
        later = jnp.roll(y - errors, -_LOOP_LAGS // 2) * jnp.roll(observed, -_LOOP_LAGS // 2)
        now = usable * jnp.vstack([own[0], of_errors[0] + of_errors[1], of_errors[0], later])
        ridge = jnp.finfo(y.dtype).eps ** 0.7
        innovations = now - solve_normal(past @ past.T, past @ now.T, ridge).T @ past
        products, energies = innovations @ innovations[0], (innovations**2).sum(1)
        shares = products[1:3] ** 2 / (energies[0] * energies[1:3])
        least = jnp.maximum(_FEEDBACK_SHARE, _FEEDBACK_EVIDENCE / count)
        opposes = (shares > least) & (products[1:3] * products[3] < 0)
        moves = usable * (own[0] - own[1])
        is_lively = (moves != 0).sum() > _MOVES_OFTEN * count
        return opposes.any() & is_lively & (energies[0] > _UNPREDICTABLE * moves @ moves)

    is_biased = is_coloured(autocorrelation(errors, observed), observed.sum(dtype=y.dtype))
    return is_biased & (errors @ errors > _EXACT * (y @ y)) & batched(answers, u.T).any()

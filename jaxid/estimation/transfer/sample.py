"""The arithmetic of one sample of a transfer function's fit, for `numerics.one_pass`.

Every name here stands for a scalar, or for a list of them where `sums` passed an array. A field
that is None is a part that the fit does not have, and costs nothing.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxid.numerics.arma_pass import Kalman, Whitener, filter_step, innovate
from jaxid.numerics.one_pass import dot, masked


class Channel(NamedTuple):
    """The sampled `numerics.filters.Cascade` of one input, whose held values are u.

    x⁺ = `a` x + `b_x` u filters the input, and w⁺ = `a` w + `coupling` x + `b_w` u the response.
    A row that reads a signal weighs x and then, if it is longer, u.
    """

    a: Any
    coupling: Any
    b_x: Any
    b_w: Any
    response: Any  # the row for this input's part of ŷ
    further: Any  # rows for the sensitivities that are not states
    lead: Any  # what u adds to x and w within the part of a step that a delay leaves over
    b_errors: Any  # r⁺ = `a` r + `b_errors` e filters the errors, for the regressor of an IV step


class Coefficients(NamedTuple):
    channels: list[Channel]
    level: Any  # a constant in ŷ
    noise: Whitener | None
    noise_slopes: list[Whitener]  # its derivatives by each of its parameters


class State(NamedTuple):
    channels: list[tuple]  # x, w and r
    has_begun: Any  # 0 at the first sample, if a delay must not act there
    kalman: Kalman | None  # of the errors
    kalman_slopes: list[Kalman]
    whitening: Any  # the noise filter's state for each of the other signals


class Signals(NamedTuple):
    """The outputs at one sample. All but the last two are whitened."""

    sensitivities: Any  # x, w and the further rows of each channel, and then a constant
    errors: Any  # followed by the noise filter's free responses
    error_slopes: Any  # their derivatives by each parameter of the noise model
    regressors: Any  # r of each channel
    measured: Any
    log_variance: Any  # of the innovation, followed by its derivatives
    one: Any


def sample(known: Coefficients, state: State, now: tuple, present: Any) -> tuple[State, list]:
    inputs, measured = now
    one, sensitivities, responses = jnp.ones_like(known.channels[0].a[0][0]), [], []
    for channel, (x, w, _), u in zip(known.channels, state.channels, inputs, strict=True):
        rows = [*x, *w]
        if channel.lead is not None:
            rows = [row + dot(lead, u) for row, lead in zip(rows, channel.lead, strict=True)]
        rows += [_read(row, x, u) for row in channel.further]
        if state.has_begun is not None:
            rows[-1] *= state.has_begun
        sensitivities += rows
        responses.append(_read(channel.response, x, u))
    if known.level is not None:
        sensitivities.append(one)
        responses.append(known.level)

    error = masked(present, measured - sum(responses[1:], responses[0]))
    regressors = [each for *_, r in state.channels for each in r or ()]
    signals = Signals(sensitivities, [error], [], regressors, measured, [], one)

    parts = zip(known.channels, state.channels, inputs, strict=True)
    state = state._replace(
        channels=[_advance(*part, error) for part in parts],
        has_begun=None if state.has_begun is None else one,
    )
    if known.noise is not None:
        state, signals = _whitened(known, state, signals, present)
    return state, jax.tree.leaves(signals)


def _read(row: list, x: list, u: list) -> Any:
    return dot(row, [*x, *u][: len(row)])


def _advance(channel: Channel, state: tuple, u: list, error: Any) -> tuple:
    (x, w, r), a, rows = state, channel.a, range(len(channel.a))
    return (
        [dot(a[i] + channel.b_x[i], x + u) for i in rows],
        [dot(a[i] + channel.coupling[i] + channel.b_w[i], w + x + u) for i in rows[: len(w)]],
        None if r is None else [dot([*a[i], channel.b_errors[i]], [*r, error]) for i in rows],
    )


def _whitened(
    known: Coefficients, state: State, signals: Signals, present: Any
) -> tuple[State, Signals]:
    """Passes the signals through the noise model's Kalman filter."""
    assert known.noise is not None

    def of_errors(noise: Whitener, kalman: Kalman) -> tuple[tuple, tuple]:
        return filter_step(noise, kalman, signals.errors[0], present)

    (kalman, errors, log_variance), derivative, (scale, gain) = jax.linearize(
        of_errors, known.noise, state.kalman, has_aux=True
    )
    slopes = [
        derivative(*each) for each in zip(known.noise_slopes, state.kalman_slopes, strict=True)
    ]

    others, structure = jax.tree.flatten(
        (signals.sensitivities, signals.regressors, signals.measured)
    )
    pairs = [
        innovate(known.noise, gain, *each) for each in zip(state.whitening, others, strict=True)
    ]
    sensitivities, regressors, measured = jax.tree.unflatten(
        structure, [scale * v for _, v in pairs]
    )
    state = state._replace(
        kalman=kalman, kalman_slopes=[slope[0] for slope in slopes], whitening=[x for x, _ in pairs]
    )
    return state, signals._replace(
        sensitivities=sensitivities,
        errors=errors,
        error_slopes=[slope[1] for slope in slopes],
        regressors=regressors,
        measured=measured,
        log_variance=[log_variance, *(slope[2] for slope in slopes)],
    )

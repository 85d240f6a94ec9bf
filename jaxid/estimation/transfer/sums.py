"""The sums that a step needs, from one pass over the samples and without a Jacobian.

`sample` gives a few signals, and `numerics.one_pass` their inner products. Each sensitivity is a
fixed mix of those signals, so here it is only a short row of coordinates in their basis.
"""

import functools
import itertools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float, Int, Int8

from jaxid.estimation.noise import Noise
from jaxid.estimation.transfer.sample import (
    Channel,
    Coefficients,
    Signals,
    State,
    sample,
)
from jaxid.numerics.arma import rotated_out, state_form
from jaxid.numerics.arma_pass import Kalman, Whitener
from jaxid.numerics.exponential import product
from jaxid.numerics.filters import Cascade, StateVariableFilter
from jaxid.numerics.one_pass import Pairs, as_matrix, one_pass
from jaxid.numerics.sampling import Clock, delayed, discretise
from jaxid.numerics.trees import batched, in_turn, replace, row


class Plant(NamedTuple):
    """ŷ = Σ B/F u(t - delay) + level, padded as in `numerics.filters`."""

    num: Float[Array, "nu width"]
    den: Float[Array, "nu n"]
    order: Int[Array, "nu"]
    delay: Float[Array, "nu"] | None
    level: Float[Array, "E"] | None = None
    # Its derivatives by each channel's numerator, denominator and free delay, and by any offset.
    level_slopes: Float[Array, "E p"] | None = None


class Sums(NamedTuple):
    """Z holds the sensitivities by the plant and then by any noise model, and e the errors."""

    samples: Float[Array, ""]
    cost: Float[Array, ""]  # eᵀe
    energy: Float[Array, ""]  # yᵀy
    gradient: Float[Array, "P"]  # Zᵀe
    gram: Float[Array, "P P"]  # ZᵀZ
    with_filtered: Float[Array, "P nu*n"]  # Zᵀ sᵏ/F e, for an IV step; otherwise empty


class OnePass(eqx.Module):
    """One output's records, which have uniform clocks, and the form of its plant."""

    held: Float[Array, "E nu N k"]
    clock: Clock
    y: Float[Array, "rows"]
    observed: Int8[Array, "E N"]
    feedthrough: bool = eqx.field(static=True)  # whether a channel may have as many zeros as poles
    free_delay: bool = eqx.field(static=True)
    skips_first_sample: bool = eqx.field(static=True)  # in the sensitivity to a delay

    def simulation_errors(self, plant: Plant) -> Float[Array, "rows"]:
        def experiment(own: OnePass, level: Any) -> Array:
            posed = plant._replace(level=level, level_slopes=None)
            known, start, inputs, _ = own._posed(posed, None, False, only_response=True)
            kept = tuple(_positions(known).errors)
            return one_pass(sample, known, start, inputs, own.observed, kept=kept)[1][0]

        return in_turn(experiment, self._by_experiment(), plant.level).ravel()

    def sums(self, plant: Plant, noise: Noise | None = None, instrumental: bool = False) -> Sums:
        def experiment(own: OnePass, level: Any, slopes: Any) -> tuple:
            posed = plant._replace(level=level, level_slopes=slopes)
            return own._products(posed, noise, instrumental)

        each = in_turn(experiment, self._by_experiment(), plant.level, plant.level_slopes)
        products, count, logarithms = jax.tree.map(lambda x: x.sum(0), each)
        errors = len(products) - 2 - instrumental * plant.den.size
        if noise is not None:
            products = _with_determinant(products, errors, logarithms / count / 2)
        return Sums(
            samples=count,
            cost=products[errors, errors],
            energy=products[errors + 1, errors + 1],
            gradient=products[:errors, errors],
            gram=products[:errors, :errors],
            with_filtered=products[:errors, errors + 2 :],
        )

    def _by_experiment(self) -> "OnePass":
        """`y` is kept flat, or a GPU would hold a second copy beside the residual's."""
        return replace(self, y=self.y.reshape(self.observed.shape))

    def _products(self, plant: Plant, noise: Noise | None, instrumental: bool) -> tuple:
        """For one experiment, returns the inner products of [Z; e; y; sᵏ/F e], the number of
        samples, and ln det Σ of the noise followed by its derivatives."""
        known, start, inputs, (to_z, to_filtered) = self._posed(plant, noise, instrumental)
        at = _positions(known)
        pairs = _pairs(at)
        sums = one_pass(sample, known, start, inputs, self.observed, pairs)[0]
        # Without the barriers, XLA would compute each matrix again for every entry that uses it.
        basis = lax.optimization_barrier(as_matrix(sums, pairs, at.one + 1))
        unit = np.eye(at.one + 1, dtype=sums.dtype)

        def mixed(rows: Array) -> Array:
            """Without a noise model each block of signals mixes only within itself."""
            parts = [
                product(to_z, rows[: len(at.sensitivities)]),
                rows[at.errors[0]],
                rows[at.measured],
            ]
            if instrumental:
                parts.append(product(to_filtered, rows[at.regressors[0] : at.measured]))
            return lax.optimization_barrier(jnp.vstack(parts))

        if noise is None:
            return mixed(mixed(basis).T).T, basis[at.one, at.one], basis[0, :0]

        def inner(a: Array, b: Array) -> Array:
            return product(lax.optimization_barrier(product(a, basis)), b.T)

        def placed(weights: Array, positions: list[int]) -> Array:
            return jnp.pad(weights, ((0, 0), (positions[0], len(unit) - 1 - positions[-1])))

        z = placed(to_z, at.sensitivities)
        filtered = [placed(to_filtered, at.regressors)] if instrumental else []
        signals = jnp.vstack([z, unit[at.errors[0]], unit[at.measured], *filtered])
        logarithms = basis[at.one, np.array(at.log_variance, int)]
        signals, of_state = _from_stationary_state(noise, signals, len(z), at, inner)
        return (
            lax.optimization_barrier(inner(signals, signals)),
            basis[at.one, at.one],
            logarithms + of_state,
        )

    def _posed(
        self, plant: Plant, noise: Noise | None, instrumental: bool, only_response: bool = False
    ) -> tuple:
        """For one experiment, returns the arguments of `one_pass`, and the weights that make Z and
        sᵏ/F e of its signals."""
        (nu, n), dtype = plant.den.shape, plant.den.dtype
        sampled = functools.partial(self._channel, only_response)
        stacked, inputs, to_z, to_filtered = batched(sampled, *plant[:4], self.held)
        channels = [row(stacked, j) for j in range(nu)]
        if not instrumental:
            channels = [channel._replace(b_errors=None) for channel in channels]
        to_z = block_diag(*to_z)
        if plant.level_slopes is not None:
            to_z = jnp.pad(to_z, ((0, len(plant.level_slopes) - len(to_z)), (0, 0)))
            to_z = jnp.column_stack([to_z, plant.level_slopes])

        rest = np.zeros(n, dtype)
        has_begun = rest[0] if self.free_delay and self.skips_first_sample else None
        known = Coefficients(channels, plant.level, None, [])
        at_rest = rest, rest[: stacked.b_w.shape[1]], rest if instrumental else None
        start = State([at_rest] * nu, has_begun, None, [], None)
        if noise is not None:
            known, start = _with_noise(known, start, noise)
        return known, start, (inputs, self.y), (to_z, block_diag(*to_filtered))

    def _channel(
        self,
        only_response: bool,
        num: Array,
        den: Array,
        order: Array,
        delay: Array | None,
        held: Array,
    ) -> tuple[Channel, Float[Array, "k N"], Array, Array]:
        """Samples one channel. With a delay, the states are those at the delayed times, less what
        the present input has added to them. They follow the same recurrence with another gain."""
        n, svf = len(den), StateVariableFilter.of(den, order, self.clock)
        cascade = Cascade.of(num, svf, held, self.clock)
        cascade, size = (cascade.first_filter(), n) if only_response else (cascade, 2 * n)
        states, inputs = slice(size), slice(size, None)
        transition = discretise(cascade.generator, self.clock)
        gain, lead = transition[states, inputs], None

        # Only the numerator's term in s^order, if it has one, reads more than a single state.
        is_highest = np.arange(len(num))[::-1] == order
        highest = jnp.where(is_highest[:, None], cascade.by_num, 0).sum(0, keepdims=True)
        further = [highest] * self.feedthrough + [cascade.by_delay] * self.free_delay
        rows = jnp.vstack([cascade.output, *further])
        of_input = rows[:, inputs]
        if delay is not None:
            held, partial = delayed(cascade.generator, held, self.clock, delay)
            gain, lead = product(partial[states, states], gain), partial[states, inputs]
            of_input = product(rows, partial[:, inputs])
        reads_input = self.feedthrough or delay is not None
        rows = jnp.hstack([rows[:, :n], of_input]) if reads_input else rows[:, :n]

        to_z = jnp.vstack([jnp.where(is_highest[:, None], 0, cascade.by_num), cascade.by_den])
        to_z = to_z[:, states]
        if self.feedthrough:
            to_z = jnp.column_stack([to_z, jnp.pad(is_highest, (0, size - n))])
        if self.free_delay:
            to_z = jnp.pad(to_z, (0, 1)).at[-1, -1].set(1)
        channel = Channel(
            a=transition[:n, :n],
            coupling=transition[n:size, :n],
            b_x=gain[:n],
            b_w=gain[n:],
            response=rows[0],
            further=rows[1:],
            lead=lead,
            b_errors=transition[:n, size],
        )
        return channel, held.T, to_z, svf.taps[1:, :n]


def _positions(known: Coefficients) -> Signals:
    """Returns the place of each signal among the outputs of `sample`."""
    numbers = itertools.count()

    def take(count: int) -> list[int]:
        return list(itertools.islice(numbers, count))

    rows = sum(len(each.b_x) + len(each.b_w) + len(each.further) for each in known.channels)
    errors = 1 if known.noise is None else 1 + len(known.noise.d)
    return Signals(
        sensitivities=take(rows + (known.level is not None)),
        errors=take(errors),
        error_slopes=[take(errors) for _ in known.noise_slopes],
        regressors=take(sum(len(each.a) for each in known.channels if each.b_errors is not None)),
        measured=next(numbers),
        log_variance=take(0 if known.noise is None else 1 + len(known.noise_slopes)),
        one=next(numbers),
    )


def _pairs(at: Signals) -> Pairs:
    """Returns the pairs of signals whose products are needed."""
    of_noise = [*at.errors, *itertools.chain(*at.error_slopes)]
    # Only a noise model mixes the errors into Z.
    in_z = at.sensitivities + (of_noise if at.log_variance else [])
    return (
        *itertools.combinations_with_replacement(at.sensitivities + of_noise, 2),
        *itertools.product(in_z, at.regressors),
        *itertools.product([*at.errors[1:], at.measured], [at.measured]),
        *itertools.product([*at.log_variance, at.one], [at.one]),
    )


def _with_noise(known: Coefficients, start: State, noise: Noise) -> tuple[Coefficients, State]:
    def whitener(angles: Array) -> Whitener:
        d, c, _ = _state_form(noise, angles)
        return Whitener(d, c - d)

    slopes = jax.jacfwd(whitener)(noise.angles)
    own = [Whitener(d, h) for d, h in zip(slopes.d.T, slopes.h.T, strict=True)]
    at, n, dtype = _positions(known), len(slopes.d), noise.angles.dtype
    kalman = Kalman.at_start(n, dtype)
    return known._replace(noise=whitener(noise.angles), noise_slopes=own), start._replace(
        kalman=kalman,
        kalman_slopes=[jax.tree.map(np.zeros_like, kalman)] * len(own),
        whitening=np.zeros((len(at.sensitivities) + len(at.regressors) + 1, n), dtype),
    )


def _state_form(noise: Noise, angles: Array) -> tuple[Array, Array, Array]:
    return state_form(*noise.at(angles).factors())


def _from_stationary_state(
    noise: Noise, signals: Float[Array, "k K"], errors: int, at: Signals, inner: Any
) -> tuple[Float[Array, "k+p+q K"], Float[Array, "1+p+q"]]:
    """The kernel's noise filter starts from zero. Returns the signals as they are from its
    stationary state, with the sensitivities to the noise model put before the `errors`, and what
    that state adds to ln det Σ and to its derivatives."""
    unit = np.eye(signals.shape[1], dtype=signals.dtype)

    def of_errors(own: Array, angles: Array) -> tuple[Array, Array]:
        return rotated_out(own[:1], own[1:], _state_form(noise, angles)[2], inner)

    def slope(*change: Any) -> tuple[Array, Array]:
        return jax.jvp(of_errors, (unit[at.errors], noise.angles), change)[1]

    each_angle = jnp.eye(len(noise.angles), dtype=signals.dtype)
    by_noise, slopes = jax.vmap(slope)(unit[np.array(at.error_slopes)], each_angle)
    root = _state_form(noise, noise.angles)[2]
    signals, logarithm = rotated_out(signals, jnp.asarray(unit[at.errors[1:]]), root, inner)
    joined = jnp.vstack([signals[:errors], -by_noise[:, 0], signals[errors:]])
    return joined, jnp.append(logarithm, slopes)


def _with_determinant(
    products: Float[Array, "k k"], errors: int, log_factor: Float[Array, "1+p+q"]
) -> Float[Array, "k k"]:
    """Scales every signal by the factor of `Noise.whiten`. The noise model moves that factor too,
    which adds a multiple of the errors to its sensitivities."""
    by_noise = jnp.pad(-log_factor[1:], (errors + 1 - len(log_factor), len(products) - errors))
    products += by_noise[:, None] * products[errors]
    products += products[:, errors, None] * by_noise
    return products * jnp.exp(2 * log_factor[0])

"""The state-variable filter sᵏ/F(s), and the sensitivities of B(s)/F(s) that it yields.

A monic F of degree `order` is stored without its leading 1 and padded with zeros on the right,
so that one compiled program serves every order up to the array's length. A numerator descends
in s and ends at s⁰, so it is padded on the left.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxid.numerics.exponential import product
from jaxid.numerics.polynomials import root_radius
from jaxid.numerics.recurrence import linear_recurrence
from jaxid.numerics.sampling import Clock, discretise, generator, respond


class StateVariableFilter(eqx.Module):
    """A balanced realisation of 1/F. Row i of `taps` reads s^(order - i)/F from [x; u]."""

    a: Float[Array, "n n"]
    b: Float[Array, "n 1"]
    taps: Float[Array, "n+1 n+1"]
    order: Int[Array, ""]

    @staticmethod
    def of(den: Float[Array, "n"], order: Int[Array, ""], clock: Clock) -> "StateVariableFilter":
        n = len(den)
        used = jnp.arange(n) < order
        radius = lax.stop_gradient(jnp.maximum(root_radius(den), 1e-3 / clock.step))
        scale = jnp.where(used, radius ** -jnp.arange(1, n + 1, dtype=den.dtype), 0)
        first = jnp.append(-den * scale, 1)
        taps = jnp.concatenate([first[None], scale[:, None] * jnp.eye(n, n + 1, dtype=den.dtype)])
        chain = jnp.concatenate([first[None], jnp.eye(n - 1, n + 1, dtype=den.dtype)])
        dynamics = radius * used[:, None] * chain
        return StateVariableFilter(dynamics[:, :n], dynamics[:, n:], taps, order)

    def derivative_taps(self, count: int) -> Float[Array, "count n+1"]:
        """The rows for s^(count - 1)/F down to 1/F; zero for powers above the order."""
        wanted = self.order - jnp.arange(count - 1, -1, -1)
        return ((wanted[:, None] == jnp.arange(len(self.taps)))[..., None] * self.taps).sum(1)

    def impulse_state(self) -> Float[Array, "n"]:
        return self.b[:, 0]

    def run(
        self,
        taps: Float[Array, "p n+1"],
        held: Float[Array, "N k"],
        clock: Clock,
        delay: Float[Array, ""] | None = None,
        x0: Float[Array, "n"] | None = None,
    ) -> Float[Array, "p N"]:
        m = generator(self.a, self.b, held, clock)
        readout = jnp.pad(taps, ((0, 0), (0, held.shape[1] - 1)))
        x0 = jnp.zeros_like(self.b[:, 0]) if x0 is None else x0
        return respond(m, discretise(m, clock), readout, held, clock, x0, delay)


def derivatives(
    den: Float[Array, "n"],
    held: Float[Array, "N k"],
    clock: Clock,
    delay: Float[Array, ""] | None = None,
) -> Float[Array, "n+1 N"]:
    """sⁿ/F, ..., 1/F applied from rest to one held signal, for an F of full degree."""
    svf = StateVariableFilter.of(den, jnp.asarray(len(den)), clock)
    return svf.run(svf.taps, held, clock, delay)


class Cascade(NamedTuple):
    """The filter 1/F on an input u, and the same filter on ŷ = B/F u.

    z = [the first filter's states; the second's; the held input] follows z' = `generator` z, and
    each of the other fields holds rows that read signals from z.
    """

    generator: Float[Array, "z z"]
    output: Float[Array, "1 z"]  # ŷ
    by_num: Float[Array, "m z"]  # sᵏ/F u
    by_den: Float[Array, "n z"]  # -sᵏ/F ŷ

    @staticmethod
    def of(
        num: Float[Array, "m"], svf: StateVariableFilter, held: Float[Array, "N k"], clock: Clock
    ) -> "Cascade":
        n, k = len(svf.a), held.shape[1]

        def of_first_filter(taps: Array) -> Array:
            between, after = (jnp.zeros((len(taps), size), taps.dtype) for size in (n, k - 1))
            return jnp.concatenate([taps[:, :n], between, taps[:, n:], after], axis=1)

        by_num = svf.derivative_taps(len(num))
        output = (num[:, None] * by_num).sum(0, keepdims=True)
        a = jnp.block([[svf.a, jnp.zeros_like(svf.a)], [svf.b * output[:, :n], svf.a]])
        m = generator(a, jnp.concatenate([svf.b, svf.b * output[:, n:]]), held, clock)
        by_den = jnp.pad(-svf.taps[1:, :n], ((0, 0), (n, k)))
        return Cascade(m, of_first_filter(output), of_first_filter(by_num), by_den)

    def first_filter(self) -> "Cascade":
        """Leaves out the second filter, which only the sensitivities to F need."""
        n = len(self.by_den)
        kept = np.r_[:n, 2 * n : len(self.generator)]
        rows = self.generator[kept], self.output, self.by_num, self.by_den[:0]
        return Cascade(*(each[:, kept] for each in rows))

    @property
    def by_delay(self) -> Float[Array, "1 z"]:
        """-dŷ/dt."""
        return -product(self.output, self.generator)


def sensitivities(
    num: Float[Array, "m"],
    svf: StateVariableFilter,
    held: Float[Array, "N k"],
    clock: Clock,
    impulse: Float[Array, ""],
    delay: Float[Array, ""] | None,
    by_delay: bool,
) -> tuple[Float[Array, "p N"], Float[Array, "*N n n+1"]]:
    """Derivatives of B/F (u + impulse δ) by B's coefficients, by F's, and perhaps by the delay.

    Also returned is the sampled filter, for `refilter`.
    """
    n, cascade = len(svf.a), Cascade.of(num, svf, held, clock)
    rows = [cascade.by_num, cascade.by_den, *([cascade.by_delay] if by_delay else [])]
    transition = discretise(cascade.generator, clock)
    x0 = jnp.pad(impulse * svf.impulse_state(), (0, n))
    columns = respond(cascade.generator, transition, jnp.concatenate(rows), held, clock, x0, delay)
    first = transition[..., :n, :]
    return columns, jnp.concatenate([first[..., :n], first[..., 2 * n : 2 * n + 1]], axis=-1)


def rational_response(
    num: Float[Array, "m"],
    den: Float[Array, "n"],
    delay: Float[Array, ""],
    order: Int[Array, ""],
    held: Float[Array, "N k"],
    clock: Clock,
) -> Float[Array, "N"]:
    """B/F u(t - delay) from rest.

    Autodiff takes its derivatives by the coefficients from `sensitivities`: one filter pass for
    all of them, where differentiating the kernel would take a pass for each.
    """
    return _response((num, den, delay), (held, clock), order)


def _plain_response(plant: tuple, drive: tuple, order: Array) -> Array:
    (num, den, delay), (held, clock) = plant, drive
    svf = StateVariableFilter.of(den, order, clock)
    return svf.run(num[None] @ svf.derivative_taps(len(num)), held, clock, delay)[0]


_response = eqx.filter_custom_jvp(_plain_response)


@_response.def_jvp
def _response_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (plant, drive, order), (moved, driven, _) = primals, tangents
    if jax.tree.leaves(moved):
        (num, den, delay), (held, clock) = plant, drive
        svf = StateVariableFilter.of(den, order, clock)
        columns = sensitivities(num, svf, held, clock, jnp.zeros_like(delay), delay, True)[0]
        columns = columns.at[-1, 0].set(0)  # No delay can change the first sample.
        parts = [jnp.zeros_like(x) if d is None else d for x, d in zip(plant, moved, strict=True)]
        y, change = num @ columns[: len(num)], jnp.hstack(parts) @ columns
        if not jax.tree.leaves(driven):
            return y, change
    y, by_drive = eqx.filter_jvp(lambda d: _plain_response(plant, d, order), (drive,), (driven,))
    return y, by_drive + change if jax.tree.leaves(moved) else by_drive


def refilter(
    svf: StateVariableFilter, sampled: Float[Array, "*N n n+1"], signal: Float[Array, "N"]
) -> Float[Array, "n N"]:
    """s^(order - 1)/F, ..., 1/F on another signal, held constant between samples."""
    return linear_recurrence(sampled, svf.taps[1:], signal[:, None], jnp.zeros_like(svf.b[:, 0]))

"""Transfer functions with dead time, and matrices of them."""

import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import block_diag
from jaxtyping import Array, ArrayLike, Complex, Float, Int

from jaxid import _checks as checks
from jaxid._checks import DataError
from jaxid._runtime.console import printable
from jaxid.models import batches
from jaxid.models.base import Sampling, coefficients
from jaxid.models.control import import_control, polynomials_of
from jaxid.models.integration import integrate_linear
from jaxid.models.linear import LinearModel, Sampled, sampled_matrices
from jaxid.models.parameters import Parameter, channel_parameters
from jaxid.models.solvers import Solver
from jaxid.models.text import transfer_latex, transfer_text
from jaxid.numerics.device import on_cpu, to_device
from jaxid.numerics.filters import StateVariableFilter, rational_response
from jaxid.numerics.polynomials import multiply, polynomial_growth
from jaxid.numerics.sampling import Clock, Hold, held_input
from jaxid.numerics.trees import in_turn, on_host, replace

_ROUNDING = 1e-12  # a delay of whole samples must not gain a state by it


class _Channels(LinearModel):
    """A table of transfer functions; a single one is a table of one."""

    def _table(self) -> tuple[tuple["TransferFunction", ...], ...]:
        raise NotImplementedError

    def _channels(self) -> list["TransferFunction"]:
        return [channel for row in self._table() for channel in row]

    @property
    def shape(self) -> tuple[int, int]:
        return len(self._table()), len(self._table()[0])

    def __getitem__(self, index: tuple[int, int]) -> "TransferFunction":
        i, j = self._channel_index(index)
        return self._table()[i][j]

    def poles(self) -> Complex[Array, "n"]:
        return _all_roots([g.den for g in self._channels()])

    def zeros(self) -> Complex[Array, "m"]:
        return _all_roots([g.num for g in self._channels()])

    @batches.in_turn
    def to_state_space(self, *, pade: int | None = None) -> Any:
        forms = [g._rational(pade)._observer_form() for g in self._channels()]
        return self._forms["StateSpace"](*self._joined(forms))

    def _joined(self, forms: Sequence[tuple]) -> tuple[Array, Array, Array, Array]:
        """One A, B, C and D from those of the channels."""
        (a, b, c, d), (ny, nu) = zip(*forms, strict=True), self.shape
        inputs = block_diag(*b) @ np.tile(np.eye(nu, dtype=int), (ny, 1))
        outputs = np.eye(ny, dtype=int).repeat(nu, 1) @ block_diag(*c)
        return block_diag(*a), inputs, outputs, jnp.stack(d).reshape(ny, nu)

    def _sampled(self, dt: Float[Array, ""]) -> Sampled:
        return Sampled(*self._joined([g._sampled_with_delay(dt) for g in self._channels()]))

    def _rational(self, pade: int | None) -> Any:
        return from_table([[g._rational(pade) for g in row] for row in self._table()])

    def _has_delay(self) -> bool:
        return any(checks.is_traced(g.delay) or np.asarray(g.delay).any() for g in self._channels())

    @batches.listed
    def to_control(self, *, pade: int | None = None) -> Any:
        table = [[g._rational(pade) for g in row] for row in self._table()]
        nums = [[np.asarray(g.num) for g in row] for row in table]
        dens = [[np.asarray(g.den) for g in row] for row in table]
        return import_control().tf(nums, dens, dt=0)  # Its default may have been made discrete.

    @classmethod
    def from_control(cls, system: Any) -> "TransferFunction | TransferMatrix":
        """The transfer function or matrix of a continuous python-control system."""
        return from_table([[TransferFunction(*g) for g in row] for row in polynomials_of(system)])

    def _at(self, s: Complex[Array, "k"]) -> Complex[Array, "k ny nu"]:
        values = [
            jnp.polyval(g.num, s) / jnp.polyval(g.den, s) * jnp.exp(-s * g.delay)
            for g in self._channels()
        ]
        return jnp.stack(values, axis=-1).reshape(len(s), *self.shape)

    def _gain(self) -> Float[Array, "ny nu"]:
        gains = jnp.stack([_limit_at_zero(g.num, g.den) for g in self._channels()], axis=-1)
        return gains.reshape(gains.shape[:-1] + self.shape)

    def _steady(self, u: Float[Array, "N nu"], clock: Clock) -> Float[Array, "N ny"]:
        """An integrator ramps from zero."""
        t = clock.elapsed(len(u)).astype(u.dtype)
        rates = [ramp_rate(g.num, g.den) for g in self._channels()]
        steady = jnp.stack([rate * polynomial_growth(t, k) for rate, k in rates], axis=1)
        return (steady.reshape(-1, *self.shape) * u[0]).sum(2)

    def _states(self) -> int:
        return sum(g.den.shape[-1] - 1 for g in self._channels())

    def _estimated_states(self, common_denominator: bool) -> Sequence[int]:
        """Of channels with a common denominator, the first stands for all."""
        orders = np.reshape([len(g.den) - 1 for g in self._channels()], self.shape)
        own = (np.cumsum(orders, 1) == orders) | (not common_denominator)
        return np.flatnonzero(np.repeat(own, orders.ravel())).tolist()

    def _is_proper(self) -> bool:
        return all(g.num.shape[-1] <= g.den.shape[-1] for g in self._channels())

    def _is_batch(self) -> bool:
        return self[0, 0].num.ndim > 1

    def _state_matrices(self) -> list[Float[Array, "n n"]]:
        return [g._observer_form()[0] for g in self._channels()]

    def _parameters(self) -> list[Parameter]:
        return [
            parameter
            for (i, j), g in zip(np.ndindex(self.shape), self._channels(), strict=True)
            for parameter in channel_parameters(
                g.den.shape[-1] - 1, g.num.shape[-1] - 1, i, j, self.shape != (1, 1)
            )
        ]

    def _absent_channels(self) -> set[tuple[int, int]]:
        return {index for index in np.ndindex(self.shape) if is_absent(self[index])}

    def _undelayed(self) -> "_Channels":
        return eqx.tree_at(
            lambda model: [g.delay for g in model._channels()], self, replace_fn=jnp.zeros_like
        )

    def _respond(
        self,
        u: Float[Array, "N nu"],
        sampling: Sampling,
        x0: Float[Array, "n"] | None = None,
        solver: Solver = None,
    ) -> Float[Array, "N ny"]:
        channels, (ny, nu), (clock, _, hold) = self._channels(), self.shape, sampling
        orders = [len(g.den) - 1 for g in channels]
        states = None if x0 is None else jnp.split(x0, np.cumsum(orders)[:-1])
        if solver is not None:
            parts = [
                g._integrate(u[:, k % nu, None], clock, hold, states[k] if states else None, solver)
                for k, g in enumerate(channels)
            ]
            return jnp.stack(parts).reshape(ny, nu, -1).sum(1).T
        nums, dens, order = padded_coefficients(channels)
        n = dens.shape[1]
        free = None if states is None else jnp.stack([jnp.pad(x, (0, n - len(x))) for x in states])

        def respond(channel: tuple) -> Array:
            num, den, order, delay, column, state = channel
            y = rational_response(
                num, den, delay, order, held_input(u[:, column, None], clock, hold), clock
            )
            if state is None:
                return y
            svf = StateVariableFilter.of(den, order, clock)
            taps = state[None] @ svf.taps[1:]
            return y + svf.run(taps, jnp.zeros_like(u[:, :1]), clock, x0=svf.impulse_state())[0]

        delays = jnp.stack([g.delay for g in channels])
        each = nums, dens, order, delays, jnp.arange(ny * nu) % nu, free
        responses = lax.map(respond, each) if on_cpu() else jax.vmap(respond)(each)
        return sum((responses[j::nu] for j in range(1, nu)), responses[::nu]).T

    def _free_responses(
        self, u: Float[Array, "N nu"], sampling: Sampling, solver: Solver
    ) -> Float[Array, "n N ny"]:
        if solver is not None:
            return super()._free_responses(u, sampling, solver)
        channels, (ny, nu), clock = self._channels(), self.shape, sampling[0]

        def of_states(den: Array, order: Array) -> Array:
            svf = StateVariableFilter.of(den, order, clock)
            return svf.run(svf.taps[1:], jnp.zeros_like(u[:, :1]), clock, x0=svf.impulse_state())

        rows = in_turn(of_states, *padded_coefficients(channels)[1:])
        outputs = np.eye(ny, dtype=u.dtype).repeat(nu, 0)
        own = zip(channels, rows, outputs, strict=True)
        return jnp.concatenate([row[: len(g.den) - 1, :, None] * y for g, row, y in own])

    def _repr_latex_(self) -> str | None:
        if checks.is_traced(self) or self._is_batch():
            return None
        rows = [
            " & ".join(transfer_latex(g.num, g.den, g.delay) for g in row) for row in self._table()
        ]
        matrix = r"\begin{bmatrix}" + r" \\ ".join(rows) + r"\end{bmatrix}"
        return f"$${rows[0] if self.shape == (1, 1) else matrix}$$"

    def __str__(self) -> str:
        if checks.is_traced(self) or self._is_batch():
            return repr(self)
        text = "\n".join(
            f"[{i}, {j}]  " * (self.shape != (1, 1)) + transfer_text(g.num, g.den, g.delay)
            for i, row in enumerate(self._table())
            for j, g in enumerate(row)
        )
        return printable(text)


class TransferFunction(_Channels):
    """num(s) / den(s) · exp(-delay s), with coefficients in descending powers of s.

    With more zeros than poles, as an impedance with an inductance has, it has a frequency response
    but cannot be simulated.
    """

    num: Float[Array, "m"]
    den: Float[Array, "n"]
    delay: Float[Array, ""]

    def __init__(self, num: Any, den: Any, delay: ArrayLike = 0.0) -> None:
        num, den, lag = (
            coefficients("num", num),
            coefficients("den", den),
            coefficients("delay", delay),
        )
        if max(num.ndim, den.ndim) > 1 or 0 in (num.size, den.size) or lag.size != 1:
            raise DataError("num and den must be lists of coefficients, and delay one number.")
        num, den = num.reshape(-1), den.reshape(-1)
        if not checks.is_traced(den):
            if not den.any():
                raise DataError("den is zero. Give at least one non-zero coefficient.")
            den = np.trim_zeros(den, "f")
        if len(num) > len(den) and not checks.is_traced(num) and not num[: -len(den)].any():
            num = num[-len(den) :]
        if not checks.is_traced(lag) and lag.item() < 0:
            raise DataError(f"delay must not be negative, and is {lag.item()}.")
        dtype = jnp.result_type(num, den)
        with jax.ensure_compile_time_eval():  # what is known stays known under jit
            self.num, self.den, self.delay = (
                checks.as_jax(x, dtype) for x in (num, den, lag.reshape(()))
            )

    def _table(self) -> tuple[tuple["TransferFunction", ...], ...]:
        return ((self,),)

    @batches.listed
    def to_scipy(self, *, pade: int | None = None) -> Any:
        from scipy import signal

        rational = self._rational(pade)
        lti = signal.TransferFunction([1.0], [1.0])
        # Set directly: SciPy's constructor drops leading coefficients below 1e-14, in any units.
        lti.num, lti.den = (np.asarray(p / rational.den[0]) for p in (rational.num, rational.den))
        return lti

    def _require_proper(self) -> None:
        if not self._is_proper():
            zeros, poles = self.num.shape[-1] - 1, self.den.shape[-1] - 1
            raise DataError(
                f"The model has more zeros ({zeros}) than poles ({poles}). It differentiates its "
                "input, so it has neither a simulation nor a state-space form. Use its "
                "frequency_response, or multiply it by a fast lag."
            )

    def _normalised(self) -> "TransferFunction":
        leading = self.den[(self.den != 0).argmax()]
        return replace(self, num=self.num / leading, den=self.den / leading)

    def _has_the_delay_of(self, other: "TransferFunction") -> bool:
        """False too where that cannot be told, as under `jit`."""
        delays = self.delay, other.delay
        return not checks.is_traced(delays) and float(delays[0]) == float(delays[1])

    def _rational(self, pade: int | None) -> "TransferFunction":
        """This model with its delay approximated. A delay is never dropped silently."""
        known = not checks.is_traced(self.delay)
        if known and float(self.delay) == 0:
            return self
        if pade is None:
            if known:
                raise DataError(
                    f"The model has a delay of {float(self.delay):g}, which the target cannot "
                    "hold. Pass pade=3, say, to the conversion or to feedback, to replace it by a "
                    "Padé approximation of that order."
                )
            return TransferFunction(jnp.where(self.delay == 0, self.num, jnp.nan), self.den)
        n = checks.whole_number("pade", pade, 1, checks.MAX_POLES)
        k = np.arange(n, -1, -1)
        lag = np.array([math.comb(n, i) / math.perm(2 * n, i) for i in k]) * self.delay**k
        num, den = multiply(self.num, lag * (-1) ** k), multiply(self.den, lag)
        return TransferFunction(num / den[0], den / den[0])

    def _sampled_with_delay(self, dt: Float[Array, ""]) -> Sampled:
        """The output is read part of a step ahead, and then passes a shift register."""
        try:
            steps = (
                math.ceil(float(lax.stop_gradient(self.delay / dt)) * (1 - _ROUNDING))
                if self._has_delay()
                else 0
            )
        except jax.errors.ConcretizationTypeError:
            if not checks.is_traced(self.delay):
                raise DataError(
                    "dt sets the number of states that hold the delay, so it cannot be traced."
                ) from None
            return self._rational(None)._sampled_with_delay(dt)
        a, b, c, d = self._observer_form()
        whole = sampled_matrices(a, b, c, d.reshape(1, 1), dt)
        if steps == 0:
            return whole
        part, n = sampled_matrices(a, b, c, whole.D, steps * dt - self.delay), len(a)
        shift = (
            block_diag(whole.A, jnp.eye(steps, k=-1, dtype=a.dtype)).at[n, :n].set(c[0] @ part.A)
        )
        entry = jnp.pad(jnp.vstack([whole.B, c @ part.B + d]), ((0, steps - 1), (0, 0)))
        return Sampled(shift, entry, jnp.eye(1, n + steps, n + steps - 1, a.dtype), 0 * whole.D)

    def _observer_form(self) -> tuple[Array, Array, Array, Array]:
        self._require_proper()
        n, dtype = len(self.den) - 1, self.den.dtype
        num, den = (
            jnp.pad(self.num, (n + 1 - len(self.num), 0)) / self.den[0],
            self.den / self.den[0],
        )
        first = jnp.eye(1, n, dtype=dtype)
        a = jnp.eye(n, k=1, dtype=dtype) - den[1:, None] * first
        return a, (num[1:] - num[0] * den[1:])[:, None], first, num[0]

    def _integrate(
        self, u: Float[Array, "N 1"], clock: Clock, hold: Hold, x0: Array | None, solver: Solver
    ) -> Float[Array, "N 1"]:
        a, b, c, d = self._observer_form()
        matrices, rest = (a, b, c, d.reshape(1, 1)), jnp.zeros(len(a), u.dtype)
        y = integrate_linear(matrices, rest, u, clock, hold, solver, self.delay)
        return y if x0 is None else y + integrate_linear(matrices, x0, 0 * u, clock, hold, solver)


class TransferMatrix(_Channels):
    """Transfer functions in rows: `rows[i][j]` leads from input j to output i.

    `None` is an absent channel, and is stored as the zero transfer function.
    """

    rows: tuple[tuple[TransferFunction, ...], ...]

    def __init__(self, rows: Sequence[Sequence[TransferFunction | None]]) -> None:
        nested = isinstance(rows, list | tuple) and all(isinstance(r, list | tuple) for r in rows)
        if not nested or len({len(row) for row in rows}) != 1 or not rows[0]:
            raise DataError("rows must be lists of equal length, one an output: [[g11, g12]].")
        present = [g for row in rows for g in row if g is not None]
        if not all(isinstance(g, TransferFunction) for g in present):
            raise DataError("Each entry of rows must be a TransferFunction, or None if absent.")
        dtype = present[0].num.dtype if present else float
        zero = TransferFunction(np.zeros(1, dtype), np.ones(1, dtype))
        self.rows = tuple(tuple(zero if g is None else g for g in row) for row in rows)

    def _table(self) -> tuple[tuple[TransferFunction, ...], ...]:
        return self.rows


def is_absent(channel: TransferFunction) -> bool:
    return (
        len(channel.den) == 1
        and not checks.is_traced(channel.num)
        and not np.asarray(channel.num).any()
    )


def from_table(rows: Sequence[Sequence[Any]]) -> TransferFunction | TransferMatrix:
    """A `TransferFunction` for one input and one output, else a `TransferMatrix`."""
    return rows[0][0] if len(rows) == len(rows[0]) == 1 else TransferMatrix(rows)


def as_channels(model: LinearModel) -> TransferMatrix:
    ny, nu = model.shape
    return TransferMatrix([[model[i, j] for j in range(nu)] for i in range(ny)])


def padded_coefficients(
    channels: Sequence[TransferFunction], n: int = 1
) -> tuple[Float[Array, "c width"], Float[Array, "c n"], Int[Array, "c"]]:
    """Numerators, monic denominators and orders in the layout of `numerics.filters`."""
    for g in channels:
        g._require_proper()
    width = max(len(g.num) for g in channels)
    n = max(n, *(len(g.den) - 1 for g in channels))
    nums = jnp.stack([jnp.pad(g.num, (width - len(g.num), 0)) for g in channels])
    dens = jnp.stack([jnp.pad(g.den, (n + 1 - len(g.den), 0)) for g in channels])
    leading = jnp.argmax(dens != 0, axis=1)  # a traced denominator may begin with zeros
    dens = jax.vmap(jnp.roll)(dens, -leading)
    return nums / dens[:, :1], dens[:, 1:] / dens[:, :1], n - leading


def _all_roots(polynomials: list[Array]) -> Complex[Array, "*runs m"]:
    roots = on_host([_roots(polynomial) for polynomial in polynomials])
    if checks.is_traced(roots):
        return jnp.concatenate(roots, axis=-1)
    return to_device(np.concatenate(roots, axis=-1))


def _roots(polynomial: Float[Array, "*runs n"]) -> Complex[Array, "*runs m"]:
    if polynomial.ndim > 1:
        return jax.vmap(_roots)(polynomial)
    if checks.is_traced(polynomial):
        return jnp.roots(polynomial, strip_zeros=False)
    if not np.isfinite(np.asarray(polynomial)).all():
        return jnp.full(len(polynomial) - 1, complex("nan"))
    return to_device(np.roots(np.asarray(polynomial)) + 0j)


def ramp_rate(num: Float[Array, "m"], den: Float[Array, "n"]) -> tuple[Array, Int[Array, ""]]:
    """The r and k of r/sᵏ, which num/den tends to at low frequencies. k counts the integrators."""
    num, den = _rising(num, den)
    shared, lowest = jnp.argmax((num != 0) | (den != 0)), jnp.argmax(den != 0)
    return num[shared] / den[lowest], lowest - shared


def _rising(*polynomials: Array) -> list[Array]:
    """In rising powers of s, and padded to one length."""
    size = max(p.shape[-1] for p in polynomials)
    return [
        jnp.pad(p[..., ::-1], [(0, 0)] * (p.ndim - 1) + [(0, size - p.shape[-1])])
        for p in polynomials
    ]


def _limit_at_zero(num: Array, den: Array) -> Array:
    """num(0) / den(0), after cancelling the powers of s that both have."""
    num, den = _rising(num, den)
    lowest = jnp.argmax((num != 0) | (den != 0), axis=-1, keepdims=True)
    return (jnp.take_along_axis(num, lowest, -1) / jnp.take_along_axis(den, lowest, -1))[..., 0]

"""Linear parameter-varying models."""

from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxid import _checks as checks
from jaxid._checks import DataError
from jaxid.models.base import Model, Sampling
from jaxid.models.batches import in_turn
from jaxid.models.parameters import Parameter, Role
from jaxid.models.solvers import Solver
from jaxid.models.transfer import TransferFunction, TransferMatrix, from_table
from jaxid.numerics.exponential import exponential_of_each, stacked_matmul
from jaxid.numerics.realisation import observability_form
from jaxid.numerics.recurrence import states
from jaxid.numerics.trees import array_module, on_host

Table = tuple[tuple[Any, ...], ...]  # [output][input], with None for an absent channel


class LPV(Model):
    """Transfer functions whose coefficients are polynomials in one of the inputs, p.

    Each channel is realised in observability form. Without zeros, that is the equation
    y⁽ⁿ⁾ + ... + a₁(p) y' + a₀(p) y = b₀(p) u. `simulate` takes all the inputs, p among them.

    Attributes:
        num: A table [output][input] of arrays (zeros + 1, degree + 1), with None for p itself and
            for an absent channel. Rows descend in s, and columns ascend in p - `centre`.
        den: The same, (poles, degree + 1), without the leading 1.
        centre: Zero if p has taken both signs or been zero, and otherwise the middle of its range.
        low: The least p that was measured.
        high: The largest.
        schedule: The number of the input that is p.
    """

    num: Table
    den: Table
    centre: Float[Array, ""]
    low: Float[Array, ""]
    high: Float[Array, ""]
    schedule: int = eqx.field(static=True)

    @in_turn
    def at(self, p: ArrayLike) -> TransferFunction | TransferMatrix:
        """The frozen model, from the other inputs, while p stands at this value."""
        if (value := checks.real_array("p", p)).ndim:
            raise DataError(f"p must be one number, not of shape {value.shape}. Use jax.vmap.")
        own, xp = on_host(self), array_module(self, value)

        def frozen(num: Any, den: Any) -> TransferFunction | None:
            if num is None:
                return None
            powers = own._powers(on_host(value), num)
            return TransferFunction(num @ powers, xp.append(xp.ones(1, num.dtype), den @ powers))

        rows = [list(map(frozen, *row)) for row in zip(own.num, own.den, strict=True)]
        return from_table([row[: self.schedule] + row[self.schedule + 1 :] for row in rows])

    def _is_batch(self) -> bool:
        return np.ndim(self.centre) > 0

    def _equations(self, t: Array, x: Array, u: Array) -> tuple[Array, Array]:
        rates, y = [], jnp.zeros(len(self.num), u.dtype)
        for i, j, num, den in self._channels():
            own, x = jnp.split(x, [len(den)])
            a, b, d = self._form(num, den, jnp.ones((), u.dtype), u[self.schedule])
            rates.append(a @ own + b * u[j])
            y = y.at[i].add(own[:1].sum() + d * u[j])
        return jnp.concatenate(rates), y

    def _powers(self, p: Any, like: Any) -> Any:
        xp = array_module(self.centre, p) if isinstance(like, np.ndarray) else jnp
        return xp.stack([(p - self.centre) ** k for k in range(like.shape[1])], -1).astype(
            like.dtype
        )

    def _channels(self) -> list[tuple[int, int, Array, Array]]:
        places = np.ndindex(len(self.num), len(self.num[0]))
        return [
            (i, j, self.num[i][j], self.den[i][j]) for i, j in places if self.num[i][j] is not None
        ]

    def _respond(
        self, u: Array, sampling: Sampling, x0: Any = None, solver: Solver = None
    ) -> Float[Array, "N ny"]:
        """Exact where p is held. Where it ramps, each interval has the p of its middle."""
        if solver is not None:
            raise DataError("An LPV model is sampled exactly, so it takes no solver.")
        (clock, _, hold), p = sampling, u[:, self.schedule]
        rises = jnp.diff(u, axis=0, append=u[-1:]) * (hold == "foh")
        gaps, x0 = clock.gaps() / clock.step, self._default_state() if x0 is None else x0
        y = jnp.zeros((len(u), len(self.num)), u.dtype)
        for i, j, num, den in self._channels():
            (own, x0), form = jnp.split(x0, [len(den)]), partial(self._form, num, den, clock.step)
            y = y.at[:, i].add(jax.vmap(form)(p)[2] * u[:, j])
            if len(den):
                a, b, _ = jax.vmap(form)(p + rises[:, self.schedule] / 2)
                held = jnp.stack([u[:, j], rises[:, j]][: 1 + (hold == "foh")], 1)
                own = own.astype(u.dtype) * clock.step ** np.arange(len(den)).astype(u.dtype)
                y = y.at[:, i].add(_first_state(a, b, held, gaps, own))
        return y

    def _form(self, num: Array, den: Array, step: Array, p: Array) -> tuple[Array, Array, Array]:
        """A, B and D at p, with time counted in steps."""
        lags, powers = step ** np.arange(len(den) + 1).astype(step.dtype), self._powers(p, num)
        return observability_form(
            (num * powers).sum(1) * lags[-len(num) :], (den * powers).sum(1) * lags[1:]
        )

    def _steady_state(self, t: Float[Array, ""], u: Float[Array, "nu"]) -> Float[Array, "n"]:
        def channel(j: int, num: Array, den: Array) -> Array:
            a, b, _ = self._form(num, den, jnp.ones((), u.dtype), u[self.schedule])
            higher = -b[:-1] * u[j]
            return jnp.append(-(b[-1] * u[j] + a[-1, 1:] @ higher) / a[-1, 0], higher)

        own = [channel(j, num, den) for _, j, num, den in self._channels() if len(den)]
        return jnp.concatenate([u[:0], *own])

    def _free_responses(
        self, u: Float[Array, "N nu"], sampling: Sampling, solver: Solver
    ) -> Float[Array, "n N ny"]:
        idle = jnp.zeros_like(u).at[:, self.schedule].set(u[:, self.schedule])
        return jax.vmap(partial(self._respond, idle, sampling))(
            jnp.eye(self._states(), dtype=u.dtype)
        )

    def _states(self) -> int:
        return sum(den.shape[-2] for *_, den in self._channels())

    def _default_state(self) -> Float[Array, "n"]:
        return jnp.zeros(self._states())

    def _state_matrices(self) -> list[Float[Array, "n n"]]:
        """Of the frozen model in the middle of the range."""
        p = (self.low + self.high) / 2
        return [self._form(num, den, jnp.ones_like(p), p)[0] for *_, num, den in self._channels()]

    def _check_inputs(self, shape: tuple[int, ...]) -> None:
        if shape[1] != len(self.num[0]):
            raise DataError(
                f"The model has {len(self.num[0])} inputs, of which number {self.schedule} is its "
                f"schedule, but was given {shape[1]}."
            )

    def _signals(self, u: Float[Array, "N nu"], sampling: Sampling) -> tuple[int, int]:
        return len(self.num), len(self.num[0])

    def _parameters(self) -> list[Parameter]:
        """`a1[2]` multiplies s in the denominator, and the square of p - centre."""
        tagged, found = len(self.num) > 1 or len(self.num[0]) > 2, []
        for letter, part in ("b", 2), ("a", 3):
            for channel in self._channels():
                rows, columns = channel[part].shape[-2:]  # type: ignore[union-attr,attr-defined]
                for row, k in np.ndindex(rows, columns):
                    stem = f"{letter}{rows - 1 - row}"
                    name = stem + f"[{channel[0]},{channel[1]}]" * tagged
                    found.append(
                        Parameter(f"{name}[{k}]", Role.FIELD, (stem, name, f"{stem}[{k}]"))
                    )
        return found + [Parameter(name, Role.CONSTANT) for name in ("centre", "low", "high")]


def _first_state(
    a: Float[Array, "N n n"],
    b: Float[Array, "N n"],
    held: Float[Array, "N k"],
    gaps: Float[Array, "#N"],
    x0: Float[Array, "n"],
) -> Float[Array, "N"]:
    """`held` is the input, and perhaps its rise over each interval."""
    (count, n), k = b.shape, held.shape[1]
    # B is scaled, or its units would decide how often the steps are halved.
    size = jnp.abs(jax.lax.stop_gradient(b)).max() + jnp.finfo(b.dtype).tiny ** 0.5
    m = jnp.broadcast_to(jnp.eye(n + k, k=1, dtype=b.dtype), (count, n + k, n + k))
    m = m.at[:, :n, : n + 1].set(jnp.concatenate([a, b[..., None] / size], 2) * gaps[:, None, None])
    top = exponential_of_each(m)[:, :n]
    forcing = size * stacked_matmul(top[..., n:], held[..., None])[..., 0]
    return states(top[..., :n], forcing, x0)[:, 0]

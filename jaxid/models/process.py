"""Process models: a gain, time constants and a dead time."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxid.models.parameters import Parameter, Role
from jaxid.models.transfer import TransferFunction, _Channels
from jaxid.numerics.polynomials import multiply
from jaxid.numerics.trees import replace


class ProcessModel(_Channels):
    """gain (1 + Tz s) exp(-delay s) / (sᵏ (1 + T1 s) (1 + T2 s) ... (1 + 2 zeta Tw s + Tw² s²)).

    `process` makes it, and it has the methods of a `TransferFunction`. Each number is an attribute:
    a scalar or, with several channels, a table (ny, nu). `Tw`, `zeta` and `Tz` may be None.

    Attributes:
        gain: The steady-state gain or, with integrators, the ramp rate.
        lags: T1, T2, ..., which are attributes too.
        integrators: k.
    """

    gain: Float[Array, "*channels"]
    lags: tuple[Float[Array, "*channels"], ...]
    Tw: Float[Array, "*channels"] | None
    zeta: Float[Array, "*channels"] | None
    Tz: Float[Array, "*channels"] | None
    delay: Float[Array, "*channels"]
    integrators: int = eqx.field(static=True)
    _shape: tuple[int, int] = eqx.field(static=True)

    num = property(lambda self: self._only_channel().num)
    den = property(lambda self: self._only_channel().den)

    def __getattr__(self, name: str) -> Any:
        lags = {f"T{k}": lag for k, lag in enumerate(self.__dict__.get("lags", ()), 1)}
        if name in lags:
            return lags[name]
        raise AttributeError(f"This ProcessModel has no {name!r}.")

    @property
    def shape(self) -> tuple[int, int]:
        return self._shape

    def _table(self) -> tuple[tuple[TransferFunction, ...], ...]:
        def channel(i: int, j: int) -> TransferFunction:
            own = self if self.shape == (1, 1) else jax.tree.map(lambda x: x[..., i, j], self)
            convert = ProcessModel._as_transfer_function
            for _ in range(np.ndim(own.gain)):
                convert = jax.vmap(convert)
            return convert(own)

        return tuple(
            tuple(channel(i, j) for j in range(self.shape[1])) for i in range(self.shape[0])
        )

    def _as_transfer_function(self) -> TransferFunction:
        return replace(TransferFunction(*_polynomials(self)), delay=self.delay)

    def _is_batch(self) -> bool:
        return np.ndim(self.gain) > (0 if self.shape == (1, 1) else 2)

    def _undelayed(self) -> "ProcessModel":
        return replace(self, delay=jnp.zeros_like(self.delay))

    def _absent_channels(self) -> set[tuple[int, int]]:
        return set()

    def _parameters(self) -> list[Parameter]:
        names = ["gain", *(f"T{k + 1}" for k in range(len(self.lags)))]
        names += [name for name in ("Tw", "zeta", "Tz") if getattr(self, name) is not None]
        tagged = self.shape != (1, 1)
        return [
            Parameter(name + f"[{i},{j}]" * tagged, role, (name,), i, j)
            for name, role in [*((name, Role.FIELD) for name in names), ("delay", Role.DELAY)]
            for i, j in np.ndindex(self.shape)
        ]


@jax.jit
def _polynomials(model: ProcessModel) -> tuple[Array, Array]:
    one = jnp.ones_like(model.gain)
    factors = [jnp.stack([lag, one]) for lag in model.lags]
    if model.Tw is not None and model.zeta is not None:
        factors.append(jnp.stack([model.Tw**2, 2 * model.zeta * model.Tw, one]))
    den = one[None]
    for factor in factors:
        den = multiply(den, factor)
    num = model.gain * (one[None] if model.Tz is None else jnp.stack([model.Tz, one]))
    return num / den[0], jnp.pad(den / den[0], (0, model.integrators))

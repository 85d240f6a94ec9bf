"""Several experiments as one set of arrays."""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxid.data.record import Data
from jaxid.numerics.sampling import Clock, held_input


class Batch(eqx.Module):
    """Experiments padded to one length. In the padding the input stays and the output is NaN."""

    u: Float[Array, "E N nu"]
    y: Float[Array, "E N ny"]
    clock: Clock  # with a leading axis E
    lengths: tuple[int, ...] = eqx.field(static=True)
    holds: tuple[str, ...] = eqx.field(static=True)

    @staticmethod
    def of(records: Sequence[Data], multiple: int = 1) -> "Batch":
        length = -(-max(map(len, records)) // multiple) * multiple

        def stack(arrays: list[Array], fill: float | None = None) -> Array:
            tails = [x[-1:] if fill is None else jnp.full_like(x[-1:], fill) for x in arrays]
            return jnp.stack(
                [
                    jnp.concatenate([x, jnp.broadcast_to(tail, (length - len(x), *x.shape[1:]))])
                    for x, tail in zip(arrays, tails, strict=True)
                ]
            )

        times = None
        if any(record.dt is None for record in records):
            times = stack([record._clock.elapsed(len(record)) for record in records])
        return Batch(
            stack([record.u for record in records]),
            stack([record.y for record in records], jnp.nan),
            Clock(jnp.stack([record._clock.step for record in records]), times),
            tuple(map(len, records)),
            tuple(record.hold for record in records),
        )

    def inside(self) -> Bool[np.ndarray, "E N"]:
        """False in the padding."""
        return np.arange(self.u.shape[1]) < np.array(self.lengths)[:, None]

    def held(self, u: Float[Array, "E N m"]) -> Float[Array, "E N k"]:
        """`numerics.sampling.held` for each experiment, under its own hold."""
        if "foh" not in self.holds:
            return u
        held = jax.vmap(lambda u, clock: held_input(u, clock, "foh"))(u, self.clock)
        ramps = np.array([[True, hold == "foh"] for hold in self.holds]).repeat(u.shape[-1], 1)
        return held * ramps[:, None]

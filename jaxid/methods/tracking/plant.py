"""The plant that recursive SRIVC follows, as a function of its free parameters θ.

Time counts in samples. With an offset, each input counts from its first value.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float, Int

from jaxid.estimation.parameters import Parameters
from jaxid.estimation.transfer.structure import Structure
from jaxid.models.parameters import Role
from jaxid.numerics.exponential import exponentials
from jaxid.numerics.polynomials import root_radius, stabilise
from jaxid.numerics.realisation import observability_form
from jaxid.numerics.sampling import Hold


class Plant(eqx.Module):
    structure: Structure = eqx.field(static=True)
    hold: Hold = eqx.field(static=True)
    delay: Float[Array, "nu"]  # where it is known
    max_delay: Float[Array, "nu"]

    @property
    def parameters(self) -> Parameters:
        return self.structure.parameters()

    @property
    def free(self) -> np.ndarray:
        """The entries of `parameters` that θ holds."""
        return np.flatnonzero(self.parameters.free)

    @property
    def inputs(self) -> np.ndarray:
        """Those that have a channel."""
        return np.array([j for j, _, _ in self.structure.channels(0)])

    @property
    def states(self) -> int:
        return int(self.structure.orders().sum())

    def having(self, role: Role) -> np.ndarray:
        return self.parameters.having(role)[self.free]

    def places(self, role: Role, j: int | None = None) -> np.ndarray:
        """In θ, those of the estimated entries with this role, of input `j` or of all."""
        own = self.parameters
        chosen = own.having(role) & own.estimated & (j is None or own.of_channels([(0, j)]))
        return np.searchsorted(self.free, own.owner[chosen])

    def delays(self, theta: Float[Array, "p"]) -> Float[Array, "inputs"]:
        places = (self.places(Role.DELAY, j) for j in self.inputs)
        pairs = zip(self.inputs, places, strict=True)
        return jnp.stack([theta[own[0]] if len(own) else self.delay[j] for j, own in pairs])

    def feasible(self, theta: Float[Array, "p"]) -> Float[Array, "p"]:
        """With unstable poles mirrored, and each delay within its bounds."""
        for j in self.inputs:
            if len(den := self.places(Role.DENOMINATOR, j)):
                theta = theta.at[den].set(stabilise(theta[den], len(den)))
            delay = self.places(Role.DELAY, j)
            theta = theta.at[delay].set(theta[delay].clip(0, self.max_delay[j]))
        return theta

    def state_sizes(self, theta: Float[Array, "p"]) -> Float[Array, "n"]:
        """Over the output's size. The states are its derivatives."""
        dens = (theta[self.places(Role.DENOMINATOR, j)] for j in self.inputs)
        sizes = [root_radius(den) ** np.arange(len(den)) for den in dens if len(den)]
        return jnp.concatenate([theta[:0], *sizes]).astype(theta.dtype)

    def sampled(
        self, theta: Float[Array, "p"], shifts: Int[Array, "inputs"]
    ) -> Float[Array, "n+1 n+3*inputs+1"]:
        """The matrix of [x⁺; y] = matrix @ [x; v; 1]. For each input, v holds the sample that lies
        its `shift` back, between the one before it and the one after it."""
        late = self.delays(theta) - shifts.astype(theta.dtype)
        f, g, c, d = zip(*map(self._channel, [theta] * len(late), self.inputs, late), strict=True)
        offset = theta[self.places(Role.OFFSET)].sum()[None]
        top = jnp.hstack([block_diag(*f), block_diag(*g), jnp.zeros((self.states, 1), theta.dtype)])
        return jnp.vstack([top, jnp.concatenate([*c, *d, offset])])

    def _channel(self, theta: Float[Array, "p"], j: int, late: Float[Array, ""]) -> tuple:
        """F, G, C and D. For the first `late` of an interval, the earlier input still acts."""
        num, den = (theta[self.places(role, j)] for role in (Role.NUMERATOR, Role.DENOMINATOR))
        (a, b, direct), n = observability_form(num, den), len(den)
        before, now, after = np.eye(3, dtype=theta.dtype)
        rises = np.array([now - before, after - now]) * (self.hold == "foh")
        first = jnp.stack([before + (1 - late) * rises[0], rises[0]])  # the value and its slope
        second = jnp.stack([now, rises[1]])

        # The state [x; value; slope]. B is scaled, or its units would decide the halvings.
        size = jnp.abs(lax.stop_gradient(b)).sum() + jnp.finfo(theta.dtype).tiny ** 0.5
        m = jnp.eye(n + 2, k=1, dtype=theta.dtype).at[:n, : n + 1].set(jnp.c_[a, b / size])
        early, rest = exponentials(m, jnp.stack([late, 1 - late]))[:, :n]
        g = size * (rest[:, :n] @ early[:, n:] @ first + rest[:, n:] @ second)
        acting = first[0] if self.hold == "foh" else jnp.where(late > 0, before, now)
        return rest[:, :n] @ early[:, :n], g, jnp.eye(1, n, dtype=theta.dtype)[0], direct * acting

    def listed(
        self, theta: Float[Array, "p"], level: Float[Array, "nu"], dt: Float[Array, ""]
    ) -> Float[Array, "P"]:
        """In the order of `Fit.params`, and in the user's units."""
        for j in self.inputs if self.structure.offset else ():
            num, den = (theta[self.places(role, j)] for role in (Role.NUMERATOR, Role.DENOMINATOR))
            gain = num[-1] / jnp.append(1, den)[-1]
            theta = theta.at[self.places(Role.OFFSET)].add(-gain * level[j])
        return (theta * self.units(dt))[self.places(~Role.MONIC)]

    def units(self, dt: Float[Array, ""]) -> Float[Array, "p"]:
        """What θ is multiplied by to count time as the user does."""
        entries, orders = [self.parameters.entries[k] for k in self.free], self.structure.orders()
        lags = np.array([orders[0, p.input or 0] - p.number for p in entries])
        powers = self.having(Role.DELAY) - lags * self.having(Role.COEFFICIENT)
        return dt ** powers.astype(dt.dtype)

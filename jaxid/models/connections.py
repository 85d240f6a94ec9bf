"""Linear models in series, in parallel and in a loop.

The result has the plainest form that is exact: transfer functions, else state space, else a
`Connection`, which keeps its parts. Only delays call for that.
"""

from functools import reduce
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Complex, Float

from jaxid import _checks as checks
from jaxid._checks import DataError
from jaxid._runtime.deadlock import without_deadlock
from jaxid.models.base import Sampling
from jaxid.models.batches import in_turn, listed
from jaxid.models.linear import LinearModel, Sampled
from jaxid.models.parameters import is_finite
from jaxid.models.solvers import Solver
from jaxid.models.state_space import StateSpace
from jaxid.models.transfer import (
    TransferFunction,
    TransferMatrix,
    as_channels,
    from_table,
    is_absent,
)
from jaxid.numerics.polynomials import multiply
from jaxid.numerics.reduction import without_repeated_poles
from jaxid.numerics.trees import array_module, replace

Channels = TransferFunction | TransferMatrix


class Connection(LinearModel):
    """A sum of models with different delays, or a loop around a delay.

    Its frequency response is exact, and so is a sum's simulation. All else needs a rational
    model: give `pade` to `feedback`, `to_state_space` or `to_control`.
    """

    first: Any
    second: Any
    kind: Literal["series", "parallel", "loop"] = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, int]:
        return self.first.shape[0], (self.second if self.kind == "series" else self.first).shape[1]

    def __getitem__(self, index: tuple[int, int]) -> Any:
        (i, j), (ny, nu) = self._channel_index(index), self.shape
        if (ny, nu) == (1, 1):
            return self
        return series(_constant(np.eye(ny)[[i]]), series(self, _constant(np.eye(nu)[:, [j]])))

    # Under `jit` every delay is unknown, so a plain loop is a `Connection` too, and has these.
    num = property(lambda self: self._rational(None)._only_channel().num)
    den = property(lambda self: self._rational(None)._only_channel().den)

    @in_turn
    def poles(self) -> Complex[Array, "n"]:
        if self.kind == "loop":
            return self._rational(None).poles()
        return jnp.concatenate([self.first.poles(), self.second.poles()])

    @in_turn
    def zeros(self) -> Complex[Array, "m"]:
        return self._rational(None).zeros()

    @in_turn
    def to_state_space(self, *, pade: int | None = None) -> StateSpace:
        return self._rational(pade).to_state_space()

    @listed
    def to_control(self, *, pade: int | None = None) -> Any:
        return self._rational(pade).to_control()

    def _rational(self, pade: int | None) -> Any:
        return self._joins[self.kind](self.first._rational(pade), self.second._rational(pade))

    def _has_delay(self) -> bool:
        return True

    def _at(self, s: Complex[Array, "k"]) -> Complex[Array, "k ny nu"]:
        g, h = self.first._at(s), self.second._at(s)
        if self.kind == "loop":
            closure = jnp.eye(self.shape[0], dtype=g.dtype) + g @ h
            return jnp.linalg.solve(without_deadlock(closure), g)
        return g @ h if self.kind == "series" else g + h

    def _gain(self) -> Float[Array, "ny nu"]:
        if self._is_batch():
            return jax.vmap(Connection._gain)(self)
        return self._rational(1)._gain()  # which a Padé approximation keeps, integrators and all

    def _is_batch(self) -> bool:
        return self.first._is_batch()

    def _states(self) -> int:
        return self.first._states() + self.second._states()

    def _check_inputs(self, shape: tuple[int, ...]) -> None:
        """Once it is traced, a delay that needs `pade` can no longer be told from none."""
        super()._check_inputs(shape)
        for part in (
            (self.first, self.second) if self.kind == "parallel" else [self._rational(None)]
        ):
            part._check_inputs(shape)

    def _signals(self, u: Float[Array, "N nu"], sampling: Sampling) -> tuple[int, int]:
        shape = super()._signals(u, sampling)
        self._check_inputs((len(u), shape[1]))
        return shape

    def _respond(
        self,
        u: Float[Array, "N nu"],
        sampling: Sampling,
        x0: Float[Array, "n"] | None = None,
        solver: Solver = None,
    ) -> Float[Array, "N ny"]:
        if self.kind != "parallel":
            return self._rational(None)._respond(u, sampling, x0, solver)
        own, other = (None, None) if x0 is None else jnp.split(x0, [self.first._states()])
        first = self.first._respond(u, sampling, own, solver)
        return first + self.second._respond(u, sampling, other, solver)

    def _sampled(self, dt: Float[Array, ""]) -> Sampled:
        if self.kind != "parallel":
            return self._rational(None)._sampled(dt)
        return Sampled(*_side_by_side(self.first._sampled(dt), self.second._sampled(dt)))

    def __str__(self) -> str:
        parts = ("\n  ".join(["", *str(part).splitlines()]) for part in (self.first, self.second))
        words = {"series": "times", "parallel": "plus", "loop": "with negative feedback through"}
        return "Connection of{}\n{word}{}".format(*parts, word=words[self.kind])


@in_turn
def series(g: Any, h: Any) -> Any:
    """g after h. Either may be a gain."""
    if not isinstance(h, LinearModel):
        h = _constant(h, np.eye(g.shape[1]), g)
    if not isinstance(g, LinearModel):
        g = _constant(g, np.eye(h.shape[0]), h)
    _check(g, h, g.shape[1] == h.shape[0], "in series")
    if isinstance(g, Channels) and isinstance(h, Channels):
        rows, columns = range(g.shape[0]), range(h.shape[1])
        terms = (
            from_table([[_product(g[i, k], h[k, j]) for j in columns] for i in rows])
            for k in range(h.shape[0])
        )
        return reduce(parallel, terms)
    if not g._has_delay() and not h._has_delay():
        (a, b, c, d), (e, f, p, q) = _matrices(g), _matrices(h)
        dynamics = block_diag(e, a).at[len(e) :, : len(e)].set(b @ p)
        return StateSpace(dynamics, jnp.vstack([f, b @ q]), jnp.hstack([d @ p, c]), d @ q)
    if isinstance(g, Connection) and g.kind == "parallel":
        return parallel(series(g.first, h), series(g.second, h))
    if isinstance(h, Connection) and h.kind == "parallel":
        return parallel(series(g, h.first), series(g, h.second))
    if isinstance(g, Connection) or isinstance(h, Connection):
        return Connection(g, h, "series")
    return series(as_channels(g), as_channels(h))


@in_turn
def parallel(g: Any, h: Any) -> Any:
    if not isinstance(h, LinearModel):
        h = _constant(h, np.ones(g.shape), g)
    _check(g, h, g.shape == h.shape, "in parallel")
    if isinstance(g, Channels) and isinstance(h, Channels):
        table = [[_sum(g[i, j], h[i, j]) for j in range(g.shape[1])] for i in range(g.shape[0])]
        if all(entry is not None for row in table for entry in row):
            return from_table(table)
    if g._has_delay() or h._has_delay():
        return Connection(g, h, "parallel")
    return StateSpace(*_side_by_side(_matrices(g), _matrices(h)))


@in_turn
def loop(g: Any, h: Any, pade: int | None = None) -> Any:
    """g with negative feedback through h."""
    if not isinstance(h, LinearModel):
        h = _constant(h, np.eye(g.shape[0]), g)
    _check(g, h, g.shape == h.shape[::-1], "in a loop")
    if pade is not None:
        g, h = g._rational(pade), h._rational(pade)
    if g._has_delay() or h._has_delay():
        return Connection(g, h, "loop")
    unsolvable = DataError(
        "The loop has no solution: its gain at infinite frequency is -1. Add a lag."
    )
    if isinstance(g, Channels) and isinstance(h, Channels) and g.shape == (1, 1):
        g, h = g[0, 0], h[0, 0]
        den = jnp.polyadd(multiply(g.den, h.den), multiply(g.num, h.num))
        if checks.known_to_fail((den[0] != 0) | (g.num[0] * h.num[0] == 0)):
            raise unsolvable
        return TransferFunction(multiply(g.num, h.den), den)
    (a, b, c, d), (e, f, p, q) = _matrices_for_a_loop(g), _matrices_for_a_loop(h)
    closure = jnp.eye(len(d), dtype=d.dtype) + d @ q
    if checks.known_to_fail(array_module(closure).linalg.matrix_rank(closure) == len(d)):
        raise unsolvable
    # y, and the input of g, from [x; the state of h; the loop's input].
    y = jnp.linalg.solve(without_deadlock(closure), jnp.hstack([c, -d @ p, d]))
    v = jnp.hstack([jnp.zeros_like(b.T), -p, jnp.eye(len(p), dtype=p.dtype)]) - q @ y
    rates, n = jnp.vstack([b @ v, f @ y]), len(a) + len(e)
    return StateSpace(block_diag(a, e) + rates[:, :n], rates[:, n:], y[:, :n], y[:, n:])


def _product(g: TransferFunction, h: TransferFunction) -> TransferFunction:
    if is_absent(g) or is_absent(h):
        return g if is_absent(g) else h
    with jax.ensure_compile_time_eval():  # known delays stay known under jit
        delay = g.delay + h.delay
    return TransferFunction(multiply(g.num, h.num), multiply(g.den, h.den), delay)


def _sum(g: TransferFunction, h: TransferFunction) -> TransferFunction | None:
    """None unless the delays are known to be equal."""
    if is_absent(g) or is_absent(h):
        return h if is_absent(g) else g
    if not g._has_the_delay_of(h):
        return None
    num = jnp.polyadd(multiply(g.num, h.den), multiply(h.num, g.den))
    return replace(g, num=num, den=multiply(g.den, h.den))


def _constant(gain: Any, pattern: np.ndarray | None = None, like: Any = 0.0) -> Channels:
    """A matrix as a model. One number stands wherever `pattern` has a one."""
    gain = checks.real_array("A gain", gain).astype(jnp.result_type(*jax.tree.leaves(like)))
    if gain.ndim != 2 and (gain.size != 1 or pattern is None):
        raise DataError(f"A gain must be one number or a matrix, not of shape {gain.shape}.")
    table = gain if gain.ndim == 2 else [[gain if x else 0 for x in row] for row in pattern]  # type: ignore[union-attr]
    one = np.ones(1, gain.dtype)
    return from_table([[TransferFunction(x * one, one) for x in row] for row in table])


def _matrices(model: LinearModel) -> tuple[Array, Array, Array, Array]:
    form = model.to_state_space()
    return form.A, form.B, form.C, form.D


def _matrices_for_a_loop(model: LinearModel) -> tuple[Array, ...]:
    """A transfer matrix repeats a pole in every channel that it reaches. Feedback cannot move the
    copies, so a repeated integrator would make a stable loop look unstable."""
    matrices = _matrices(model)
    is_known = not checks.is_traced(matrices) and is_finite(matrices)
    if not (is_known and isinstance(model, Channels) and model.shape != (1, 1)):
        return matrices
    smaller = without_repeated_poles(*map(np.asarray, matrices))
    return tuple(checks.as_jax(m, matrices[0].dtype) for m in smaller)


def _side_by_side(g: tuple, h: tuple) -> tuple[Array, Array, Array, Array]:
    return block_diag(g[0], h[0]), jnp.vstack([g[1], h[1]]), jnp.hstack([g[2], h[2]]), g[3] + h[3]


def _check(g: LinearModel, h: LinearModel, fitting: bool, how: str) -> None:
    if not fitting:
        raise DataError(f"Models with (outputs, inputs) {g.shape} and {h.shape} cannot be {how}.")


LinearModel._joins.update(series=series, parallel=parallel, loop=loop)

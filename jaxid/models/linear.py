"""What linear models share: responses, connections, and export to SciPy and python-control."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Complex, Float

from jaxid import _checks as checks
from jaxid._checks import DataError
from jaxid.models.base import Initial, Model, Sampling
from jaxid.models.batches import in_turn, listed, vectorised
from jaxid.models.solvers import ForwardOnly, Solver
from jaxid.numerics.exponential import exponentials
from jaxid.numerics.reduction import balanced_reduction
from jaxid.numerics.sampling import Clock
from jaxid.numerics.trees import array_module, replace


class Sampled(NamedTuple):
    """x[k + 1] = A x[k] + B u[k], y[k] = C x[k] + D u[k]."""

    A: Float[Array, "n n"]
    B: Float[Array, "n nu"]
    C: Float[Array, "ny n"]
    D: Float[Array, "ny nu"]


def sampled_matrices(a: Array, b: Array, c: Array, d: Array, dt: Float[Array, ""]) -> Sampled:
    m = jnp.pad(jnp.hstack([a, b]), ((0, b.shape[1]), (0, 0)))
    top = exponentials(m, jnp.asarray(dt, m.dtype)[None])[0, : len(a)]
    return Sampled(top[:, : len(a)], top[:, len(a) :], c, d)


class LinearModel(Model):
    """A linear time-invariant model.

    Responses of a model with one input and one output have no channel axes. `G * H` is G after H,
    and `G + H` and `G - H` are in parallel. Either may be a number or a matrix of gains.

    A batch of models has the same methods, whose results gain a leading axis. `to_control` and
    `to_scipy` give a list.
    """

    # `connections` needs every form, so it cannot be imported. It leaves its functions here.
    _joins: ClassVar[dict[str, Callable]] = {}

    __array_ufunc__ = None  # so that NumPy leaves `gains * model` to the model

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        LinearModel._forms.setdefault(cls.__name__, cls)

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, int]:
        """The numbers of outputs and of inputs."""

    @abc.abstractmethod
    def __getitem__(self, index: tuple[int, int]) -> Any:
        """`model[i, j]` is the `TransferFunction` from input j to output i."""

    @abc.abstractmethod
    def poles(self) -> Complex[Array, "n"]:
        """The poles; for a `TransferMatrix`, those of every channel."""

    @abc.abstractmethod
    def zeros(self) -> Complex[Array, "m"]:
        """The zeros of a `TransferFunction`, of every channel of a `TransferMatrix`, or the
        invariant zeros of a `StateSpace`."""

    @abc.abstractmethod
    def to_state_space(self, *, pade: int | None = None) -> Any:
        """A `StateSpace`; transfer functions take observer canonical form, channel by channel.

        A model with a delay needs `pade`, the order of the Padé approximation to replace it.
        """

    @abc.abstractmethod
    def to_control(self, *, pade: int | None = None) -> Any:
        """The python-control system. A delay needs `pade`, as in `to_state_space`."""

    @abc.abstractmethod
    def _at(self, s: Complex[Array, "k"]) -> Complex[Array, "k ny nu"]:
        """The transfer matrix at the points s."""

    @abc.abstractmethod
    def _gain(self) -> Float[Array, "ny nu"]: ...

    def _is_proper(self) -> bool:
        """Whether it has no more zeros than poles, as a simulation needs."""
        return True

    def _undelayed(self) -> "LinearModel":
        return self

    def _has_delay(self) -> bool:
        """True too where it may have one, as under `jit`."""
        return False

    def _rational(self, pade: int | None) -> Any:
        return self

    def _sampled(self, dt: Float[Array, ""]) -> Sampled:
        form = self.to_state_space()
        return sampled_matrices(form.A, form.B, form.C, form.D, dt)

    def __mul__(self, other: Any) -> Any:
        return self._joins["series"](self, other)

    def __rmul__(self, gain: Any) -> Any:
        return self._joins["series"](gain, self)

    def __truediv__(self, number: Any) -> Any:
        return self * (1 / checks.real_array("A divisor", number))

    def __add__(self, other: Any) -> Any:
        return self._joins["parallel"](self, other)

    __radd__ = __add__

    def __neg__(self) -> Any:
        return -1 * self

    def __sub__(self, other: Any) -> Any:
        return self + -other

    def __rsub__(self, other: Any) -> Any:
        return -self + other

    def feedback(self, H: Any = 1, *, pade: int | None = None) -> Any:
        """The loop (1 + G H)⁻¹ G, with negative feedback through the model or gain H.

        Around a delay it has an exact frequency response and gain. For a simulation or its poles,
        give `pade`, the order of the Padé approximation that replaces each delay.
        """
        return self._joins["loop"](self, H, pade)

    @in_turn
    def discretize(self, dt: ArrayLike) -> Sampled:
        """`A, B, C, D` of the sampled model, exact for an input that is held between samples.

        The states are those of `to_state_space`. A delay adds one for each sample that it spans.
        """
        return self._sampled(checks.positive("dt", dt))

    @in_turn
    def reduce(self, order: int, *, pade: int | None = None) -> Any:
        """A model with `order` states and the same steady-state gain, by balanced reduction.

        The weakest states are taken to settle at once, which may add a direct feedthrough. Unstable
        poles and integrators are kept as they are. A transfer function stays one and keeps its
        delay. Any other model becomes a `StateSpace`, so its delays need `pade`.
        """
        checks.require_known(self, "reduce needs a known model. Call it outside jit and vmap.")
        is_single = isinstance(self, self._forms["_Channels"]) and self.shape == (1, 1)
        source = self if pade is None else self._rational(pade)
        form = (source._undelayed() if is_single else source).to_state_space()
        if checks.whole_number("order", order) > form._states():
            raise DataError(f"order is {order}, but the model has only {form._states()} states.")
        matrices = [np.asarray(m, float) for m in (form.A, form.B, form.C, form.D)]
        smaller = balanced_reduction(*matrices, order=order)
        if len(smaller[0]) > order:
            raise DataError(
                f"The model has {len(smaller[0])} unstable poles or integrators, which must stay. "
                "Give at least that order."
            )
        reduced = self._forms["StateSpace"](*(m.astype(form.A.dtype) for m in smaller))
        return replace(reduced[0, 0], delay=source[0, 0].delay) if is_single else reduced

    def _equations(self, t: Array, x: Array, u: Array) -> tuple[Array, Array]:
        form = self.to_state_space()
        return form.A @ x + form.B @ u, form.C @ x + form.D @ u

    @listed
    def to_scipy(self, *, pade: int | None = None) -> Any:
        """The `scipy.signal` system. A delay needs `pade`, as in `to_state_space`."""
        from scipy import signal

        model = self.to_state_space(pade=pade)
        return signal.StateSpace(*map(np.asarray, (model.A, model.B, model.C, model.D)))

    def dc_gain(self) -> Float[Array, "*channels"]:
        """The steady-state gain, (ny, nu); infinite for an integrator."""
        return self._squeeze(self._gain())

    @vectorised
    def frequency_response(self, w: ArrayLike) -> Complex[Array, "k *channels"]:
        """G(jw), (len(w), ny, nu), with w in radians per unit of time."""
        w = jnp.asarray(checks.real_array("w", w))
        return self._squeeze(self._at(1j * w.ravel()).reshape(w.shape + self.shape))

    @vectorised
    def step(self, t: ArrayLike) -> Float[Array, "k *channels"]:
        """The response from rest to a unit step on each input at time 0, (len(t), ny, nu)."""
        times = checks.real_array("t", t).reshape(-1)
        xp = array_module(times)
        grid = xp.concatenate([xp.zeros(1), xp.maximum(times, 0), xp.abs(times[-1:]) * 2 + 1e-30])
        steps = [np.tile(unit, (len(grid), 1)) for unit in np.eye(self.shape[1])]
        responses = jnp.stack([self._at_rest().simulate(u, t=grid)[1:-1] for u in steps], axis=-1)
        return self._squeeze(jnp.where(times[:, None, None] < 0, 0, responses))

    def _replay(
        self,
        u: Float[Array, "N nu"],
        sampling: Sampling,
        initial: Initial,
        x0: Float[Array, "n"] | None = None,
        solver: Solver = None,
    ) -> Float[Array, "N ny"]:
        """Unless at rest, a delay that reaches back before the record sees the first input row."""
        if initial == "settled":
            return self._respond(u - u[0], sampling, None, solver) + self._steady(u, sampling[0])
        if initial == "rest" or (prompt := self._undelayed()) is self:
            return self._respond(u, sampling, x0, solver)
        standing = prompt._respond(jnp.broadcast_to(u[0], u.shape), sampling, x0, solver)
        return self._respond(u - u[0], sampling, None, solver) + standing

    def _steady(self, u: Float[Array, "N nu"], clock: Clock) -> Float[Array, "#N ny"]:
        """The output had the first input row always stood."""
        return (jnp.where(u[0] == 0, 0, self._gain()) * u[0]).sum(1)

    def _free_responses(
        self, u: Float[Array, "N nu"], sampling: Sampling, solver: Solver
    ) -> Float[Array, "n N ny"]:
        states = jnp.eye(self._states(), dtype=u.dtype)
        undisturbed: Sampling = replace(sampling[0], doses=None), sampling[1], "zoh"
        return lax.map(lambda x0: self._respond(0 * u, undisturbed, x0, solver), states)

    def _forward_mode(self, solver: Solver) -> Solver:
        return solver and ForwardOnly(solver)

    def _default_state(self) -> Float[Array, "n"]:
        return jnp.zeros(self._states())

    def _signals(self, u: Float[Array, "N nu"], sampling: Sampling) -> tuple[int, int]:
        if self._is_batch():
            raise DataError("This is a batch of models. Take one, as in fits[0], or use jax.vmap.")
        return self.shape

    def _squeeze(self, values: Array) -> Array:
        return values[..., 0, 0] if self.shape == (1, 1) else values

    def _check_inputs(self, shape: tuple[int, ...]) -> None:
        if shape[1] != self.shape[1]:
            hint = " It looks transposed: time runs along axis 0." * (shape[0] == self.shape[1])
            raise DataError(f"u has shape {shape}, but the model has {self.shape[1]} inputs.{hint}")

    def _only_channel(self) -> Any:
        if self.shape != (1, 1):
            raise AttributeError(
                "This model has several channels. Take one, as in model[0, 1].num."
            )
        return self[0, 0]

    def _at_rest(self) -> "LinearModel":
        """The same without an initial state of its own."""
        return self

    def _channel_index(self, index: Any) -> tuple[int, int]:
        if not (isinstance(index, tuple) and len(index) == 2):
            raise TypeError("Index a model by output and input, as in model[0, 1].")
        if not all(-size <= k < size for k, size in zip(index, self.shape, strict=True)):
            raise IndexError(f"There is no channel {index} in a model of shape {self.shape}.")
        return index

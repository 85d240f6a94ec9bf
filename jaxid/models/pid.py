"""The controller that `tune` returns."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxid._checks import is_traced
from jaxid._runtime.console import printable
from jaxid.models.parameters import Parameter, Role
from jaxid.models.transfer import TransferFunction, _Channels
from jaxid.numerics.trees import array_module, on_host


class PID(_Channels):
    """A P, PI or PID controller, which acts on the set point less the output.

    In parallel form it is kp + ki / s + kd s / (1 + Tf s). In standard form the same controller is
    kp (1 + 1 / (Ti s) + Td s / (1 + Tf s)). It has the methods of a `TransferFunction`.

    Attributes:
        kp: The proportional gain of both forms. It is negative for a plant whose gain is.
        ki: The integral gain, kp / Ti.
        kd: The derivative gain, kp Td.
        Tf: The time constant of the derivative's filter.
        form: `"p"`, `"pi"` or `"pid"`.
        notes: What the controller was tuned for, and what limited it.
    """

    kp: Float[Array, ""]
    ki: Float[Array, ""]
    kd: Float[Array, ""]
    Tf: Float[Array, ""]
    form: str = eqx.field(static=True)
    notes: tuple[str, ...] = eqx.field(static=True, default=())

    num = property(lambda self: self._only_channel().num)
    den = property(lambda self: self._only_channel().den)

    @property
    def Ti(self) -> Float[Array, ""]:
        """The integral time; infinite for a P controller."""
        return jnp.abs(self.kp) / jnp.abs(self.ki)

    @property
    def Td(self) -> Float[Array, ""]:
        """The derivative time."""
        return jnp.abs(self.kd / self.kp)

    def _table(self) -> tuple[tuple[TransferFunction, ...], ...]:
        xp, gains = array_module(self), on_host((self.kp, self.ki, self.kd, self.Tf))
        return ((TransferFunction(*map(xp.asarray, pid_polynomials(self.form, *gains))),),)

    def _is_batch(self) -> bool:
        return np.ndim(self.kp) > 0

    def _undelayed(self) -> "PID":
        return self

    def _parameters(self) -> list[Parameter]:
        return [Parameter(name, Role.FIELD, (name,)) for name in ("kp", "ki", "kd", "Tf")]

    def __str__(self) -> str:
        if is_traced(self) or self._is_batch():
            return repr(self)
        terms = len(self.form)
        lines = [f"{self.form.upper()} controller"]
        for title, names in ("parallel", ("kp", "ki", "kd")), ("standard", ("kp", "Ti", "Td")):
            shown = names[:terms] + ("Tf",) * (self.form == "pid")
            values = ", ".join(f"{name} {float(getattr(self, name)):.4g}" for name in shown)
            lines.append(f"  {title} form: {values}")
        return printable("\n".join([*lines, *self.notes]))

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))


def pid_polynomials(form: str, kp: Any, ki: Any, kd: Any, lag: Any) -> tuple[list, list]:
    """Returns the numerator and the denominator."""
    if form == "p":
        return [kp], [1.0]
    if form == "pi":
        return [kp, ki], [1.0, 0.0]
    return [kp + kd / lag, kp / lag + ki, ki / lag], [1.0, 1 / lag, 0.0]

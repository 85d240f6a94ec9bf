"""Systems from python-control, which is optional."""

from typing import Any

import numpy as np

from jaxid._checks import DataError
from jaxid.numerics.realisation import leading_noise


def import_control() -> Any:
    try:
        import control
    except ImportError:
        raise ImportError("This needs python-control: pip install control") from None
    return control


def continuous_control_system(system: Any) -> Any:
    control = import_control()
    if not isinstance(system, control.TransferFunction | control.StateSpace):
        raise DataError(f"Expected a python-control system, not {type(system).__name__}.")
    if system.isdtime(strict=True):
        raise DataError("The system is in discrete time, and jaxid's models are continuous.")
    return system


def polynomials_of(system: Any) -> list[list[tuple[np.ndarray, np.ndarray]]]:
    """Each channel's numerator and denominator, without zeros that rounding made up."""
    control, system = import_control(), continuous_control_system(system)

    def channel(i: int, j: int) -> tuple[np.ndarray, np.ndarray]:
        one, gain = system[i, j], 1.0
        if isinstance(one, control.StateSpace):
            # The conversion subtracts det(sI - A) from det(sI - A + BC), which loses a small BC.
            size, rate = np.linalg.norm(one.B @ one.C), np.linalg.norm(one.A)
            gain = float(size / rate) if size and rate else 1.0
            one = control.tf(control.ss(one.A, one.B / gain, one.C, one.D / gain))
        num, den = (np.asarray(p[0][0], float) for p in (one.num, one.den))
        return gain * num[leading_noise(num, den) :], den

    return [[channel(i, j) for j in range(system.ninputs)] for i in range(system.noutputs)]

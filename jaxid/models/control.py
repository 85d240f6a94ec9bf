"""Systems from python-control, which is optional."""

from typing import Any

import numpy as np

from jaxid._checks import DataError
from jaxid.numerics.realisation import leading_noise

# A term that is this small beside the numerator's largest, at the fastest pole, is rounding.
_ROUNDING = 1e-11


def import_control() -> Any:
    try:
        import control
    except ImportError:
        raise ImportError("This needs python-control: pip install control") from None
    return control


def signal_labels(names: tuple[str, ...]) -> list[str]:
    """python-control keeps the dot for itself, and tells signals apart by their names."""
    labels = [name.replace(".", "_") for name in names]
    if len(set(labels)) < len(labels):
        raise DataError(
            f"python-control needs distinct names, not {labels}. Use fit.model.to_control()."
        )
    return labels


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
        one = system[i, j]
        if isinstance(one, control.TransferFunction):
            num, den = (np.asarray(p[0][0], float) for p in (one.num, one.den))
            return num[_left_by_a_conversion(num, den) :], den
        # The conversion subtracts det(sI - A) from det(sI - A + BC), which loses a small BC.
        size, rate = np.linalg.norm(one.B @ one.C), np.linalg.norm(one.A)
        gain = float(size / rate) if size and rate else 1.0
        one = control.tf(control.ss(one.A, one.B / gain, one.C, one.D / gain))
        num, den = (np.asarray(p[0][0], float) for p in (one.num, one.den))
        return gain * num[leading_noise(num, den) :], den

    return [[channel(i, j) for j in range(system.ninputs)] for i in range(system.noutputs)]


def _left_by_a_conversion(num: np.ndarray, den: np.ndarray) -> int:
    """Returns how many leading coefficients are noise from `control.tf` of a state-space system.

    Size alone cannot tell, since in small units a true coefficient is as small. But that noise is
    the difference of two numbers near the denominator's coefficient, and so a whole number of
    their last digits.
    """
    if not (suspects := leading_noise(num, den) if len(num) <= len(den) else 0):
        return 0
    terms = abs(num) / (abs(np.roots(den)).max() or 1.0) ** np.arange(len(num))
    is_difference = num % (np.spacing(abs(den[-len(num) :])) / 2) == 0
    is_noise = is_difference | (terms < _ROUNDING * terms.max())
    return int(np.append(is_noise[:suspects], False).argmin())

"""How an estimate ended, and what to do about it."""

import enum
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Int

from jaxid.numerics.device import to_device
from jaxid.numerics.trees import on_host


class FitWarning(UserWarning):
    """An estimator called outside `jit` and `vmap` did not converge."""


# A status's public number is its place here. Files hold these numbers and names, so only append.
NAMES = (
    "converged",
    "max_steps",
    "stalled",
    "unstable",
    "delay_at_bound",
    "undetermined",
    "not_finite",
    "solver_failed",
    "unexciting_input",
    "dependent_inputs",
    "closed_loop",
    "step_too_long",
    "biased",
    "not_at_rest",
    "clipped",
    "feedback",
    "coloured_innovations",
)


class Severity(enum.IntEnum):
    """Of several that apply, the highest is reported. The ranks stay inside the estimators."""

    converged = 0
    max_steps = 1
    stalled = 2
    coloured_innovations = 3
    biased = 4
    feedback = 5
    unstable = 6
    delay_at_bound = 7
    step_too_long = 8
    undetermined = 9
    clipped = 10
    not_at_rest = 11
    not_finite = 12
    solver_failed = 13
    unexciting_input = 14
    dependent_inputs = 15
    closed_loop = 16


# Below this R²T, the errors are more than half as large as the signal, and a fit counts as poor.
POOR_RT2 = 0.75
_NUMBERS = {name: number for number, name in enumerate(NAMES)}
_UNDETERMINED = "The data cannot determine the model"
_SENTENCES = {
    "converged": "Converged.",
    "max_steps": "The iteration reached max_steps before it converged. Raise max_steps, or "
    "lower the orders.",
    "stalled": "The iteration stalled short of an optimum, as when a pole or zero runs off to "
    "infinity or to the edge of stability. Lower the orders, or give another init.",
    "biased": "This direct estimate simulates far worse than the data allow, as happens with "
    "lightly damped modes. Refine it with coe(data, init=fit), or use pem.",
    "unstable": "The estimate is unstable, or the data pull it that way. Estimate the offset "
    "and initial state, or try other orders. srivc and rivc also model integrators and unstable "
    "plants, and rivc a drift.",
    "delay_at_bound": "A delay ended on its upper bound. Raise max_delay.",
    "step_too_long": "The ODE solver's steps are too long for this model: a finer solve differs "
    "by over a tenth of the fit's error. Raise FixedStep's substeps, or use Adaptive with a lower "
    "rtol. Outside jit and vmap, Adaptive refines its steps by itself.",
    "undetermined": f"{_UNDETERMINED}: some parameters have no effect, or cancel each other. "
    "Lower the orders, hold a parameter fixed, or use a richer input.",
    "not_at_rest": "The record does not begin at rest about zero, as this fit assumed. Give "
    'offset=True and initial="estimate", which under jit and vmap cannot be added by themselves.',
    "clipped": "An output rests at its extreme value, as at the end of a sensor's range. Set those "
    "samples to NaN, which under jit and vmap is not done by itself.",
    "feedback": "An input counteracts coloured noise, as a controller's does, and that biases this "
    "estimate. Give the set point as the data's reference, or use rivc or pem.",
    "coloured_innovations": "The innovations are coloured, so the noise model is too simple, and "
    "the estimate may be biased. Outside jit and vmap, pem then adds a drift on each output. Give "
    "such a fit as init.",
    "not_finite": "The computation gave numbers that are not finite. Check the data for NaN "
    "or inf, and any init for stability.",
    "solver_failed": "The ODE solver failed at the starting values. Give another init, or "
    "try many with starts.",
    "unexciting_input": f"{_UNDETERMINED}: an input does not excite it, being zero, constant "
    "or made of too few tones. Use a richer input, lower the orders, or leave that input out.",
    "dependent_inputs": f"{_UNDETERMINED}: some inputs are identical or linearly dependent, so "
    "their effects cannot be told apart. Leave one out, or move them independently.",
    "closed_loop": f"{_UNDETERMINED}: an input only answers the outputs, as under a controller "
    "with a constant set point, so a fit finds the controller's inverse. Move the set point, or "
    "add a dither to the input.",
}


class Status(eqx.Module):
    """How a fit ended. `str(status)` says what to do next; `status == "converged"` tests a name.

    The names are `converged`, `max_steps`, `stalled`, `unstable`, `delay_at_bound`,
    `undetermined`, `not_finite`, `solver_failed`, `unexciting_input`, `dependent_inputs`,
    `closed_loop`, `step_too_long`, `biased`, `not_at_rest`, `clipped`, `feedback` and
    `coloured_innovations`.
    """

    code: Int[Array, "*runs"]

    @property
    def name(self) -> Any:
        """The short name; for a batch, an array of them."""
        return self._look_up(list(NAMES))

    @property
    def message(self) -> Any:
        """The sentence; for a batch, an array of them."""
        return self._look_up([_SENTENCES[name] for name in NAMES])

    def _look_up(self, texts: list[str]) -> Any:
        found = np.array(texts)[np.asarray(self.code)]
        return str(found) if found.ndim == 0 else found

    def __eq__(self, other: Any) -> Any:
        theirs = _NUMBERS[other] if isinstance(other, str) else getattr(other, "code", other)
        same = on_host(self.code) == on_host(theirs)
        return to_device(same) if isinstance(same, np.ndarray | np.generic) else same

    def __ne__(self, other: Any) -> Any:
        return jnp.logical_not(self == other)

    def __hash__(self) -> int:
        return hash(self.code)

    def __getitem__(self, runs: Any) -> "Status":
        return Status(self.code[runs])

    def __iter__(self) -> Any:
        return map(Status, self.code)

    def __int__(self) -> int:
        return int(self.code)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.code, dtype)

    def __str__(self) -> str:
        if not isinstance(self.code, np.ndarray | np.generic) and not hasattr(self.code, "device"):
            return repr(self)
        if self.code.ndim == 0:
            return self.message
        messages, counts = np.unique(self.message, return_counts=True)
        return "\n".join(f"{n} runs: {text}" for n, text in zip(counts, messages, strict=True))


def status_of(severity: ArrayLike) -> Status:
    return Status(jnp.array([_NUMBERS[rank.name] for rank in Severity], jnp.int32)[severity])


def is_determined(status: Status) -> Bool[Array, "*runs"]:
    return jnp.array([Severity[name] < Severity.undetermined for name in NAMES])[status.code]


def worst(**conditions: ArrayLike) -> Int[Array, ""]:
    """The highest severity whose condition holds anywhere, as in `worst(unstable=~stable)`."""
    codes = [
        jnp.where(jnp.any(holds), int(Severity[name]), 0) for name, holds in conditions.items()
    ]
    return jnp.stack(codes).max().astype(jnp.int32)

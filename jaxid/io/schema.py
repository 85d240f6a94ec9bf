"""The names under which jaxid's objects are stored, in saved fits and in checkpoints.

A stored name never changes, whatever becomes of the attribute that holds its value. A field that
is added later goes into `ADDED` too, with the value that it has in older files.
"""

from collections.abc import Iterator
from typing import Any

import jax

from jaxid.analysis.comparison import Comparison
from jaxid.data.record import Data
from jaxid.fit.result import Fit
from jaxid.fit.setup import Setup
from jaxid.models.blocks import Curve, HammersteinWiener, WienerHammerstein
from jaxid.models.lpv import LPV
from jaxid.models.neural import NeuralODE
from jaxid.models.noise import NoiseModel
from jaxid.models.process import ProcessModel
from jaxid.models.sparse_ode import SparseODE
from jaxid.models.state_space import StateSpace
from jaxid.models.transfer import TransferFunction, TransferMatrix
from jaxid.numerics.sampling import Clock


def _fields(names: str, **renamed: str) -> dict[str, str]:
    return {name: name for name in names.split()} | renamed


# The stored name of each type, and of each of its attributes.
SAVED: dict[str, tuple[type, dict[str, str]]] = {
    "Fit": (
        Fit,
        _fields(
            "model params cov robust status steps offset rt2 yic aic bic details param_names "
            "method input_names output_names initial notes hold",
            setup="_setup",
            warnings="_warnings",
        ),
    ),
    "TransferFunction": (TransferFunction, _fields("num den delay")),
    "TransferMatrix": (TransferMatrix, _fields("rows")),
    "StateSpace": (StateSpace, _fields("A B C D")),
    "ProcessModel": (
        ProcessModel,
        _fields("gain lags Tw zeta Tz delay integrators", shape="_shape"),
    ),
    "Curve": (Curve, _fields("values low high")),
    "HammersteinWiener": (HammersteinWiener, _fields("input_curves linear output_curves")),
    "WienerHammerstein": (WienerHammerstein, _fields("first curve second")),
    "NeuralODE": (
        NeuralODE,
        _fields(
            "dynamics readout inner outer output_inner output_outer x0 speed u_level u_size "
            "y_level y_size"
        ),
    ),
    "SparseODE": (SparseODE, _fields("coefficients x0 terms present variables order functions")),
    "LPV": (LPV, _fields("num den centre low high schedule")),
    "NoiseModel": (NoiseModel, _fields("num den variance num_stderr den_stderr")),
}
ADDED: dict[tuple[type, str], Any] = {(Fit, "setup"): Setup(), (Fit, "warnings"): ()}

# A trial may return these too, whose private fields have become names in checkpoints.
_FIELDS = dict(SAVED.values()) | {
    Comparison: _fields("bfr rt2 simulated residuals data _noise"),
    Data: _fields("u y _clock _start reference start_time doses"),
    Clock: _fields("step times doses"),
}


def leaves_of(tree: Any, name: str = "") -> Iterator[tuple[str, bool, bool]]:
    """For each leaf of any pytree: its stored name, whether it only describes a fit's `params`,
    and whether it was added later."""

    def is_ours(node: object) -> bool:
        return type(node) in _FIELDS and node is not tree

    stored = {attribute: key for key, attribute in _FIELDS.get(type(tree), {}).items()}
    for path, node in jax.tree.leaves_with_path(tree, is_leaf=is_ours):
        key = stored[path[0].name] if stored else None
        here = name + (f".{key}" if key else "") + jax.tree_util.keystr(path[bool(key) :])
        for leaf, derived, added in (
            leaves_of(node, here) if is_ours(node) else [(here, False, False)]
        ):
            derived |= isinstance(tree, Fit) and key != "params"
            yield leaf, derived, added or (type(tree), key) in ADDED

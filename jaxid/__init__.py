"""Continuous-time system identification in JAX.

The names here, in `jaxid.signals` and in `jaxid.plot` are the public interface. Importing turns
on JAX's float64, unless `JAX_ENABLE_X64` is set.
"""

import os

import jax

from jaxid._checks import DataError
from jaxid.analysis.validation import Comparison, compare
from jaxid.data import signals
from jaxid.data.record import Data
from jaxid.estimators.core.fit import Fit
from jaxid.estimators.core.status import FitWarning, Status
from jaxid.estimators.srivc import srivc
from jaxid.models.ode import ODE
from jaxid.models.state_space import StateSpace
from jaxid.models.transfer import TransferFunction, TransferMatrix
from jaxid.montecarlo.summary import Summary, summarize
from jaxid.montecarlo.sweep import Sweep, monte_carlo

if "JAX_ENABLE_X64" not in os.environ:
    jax.config.update("jax_enable_x64", True)

__version__ = "0.1.0"

_LATER = {
    "sagara": "estimators.sagara",
    "track": "estimators.tracking",
    "Tracker": "estimators.tracking",
    "excitation": "analysis.excitation",
    "pda": "estimators.pda",
    "moli": "estimators.moli",
    "subspace": "estimators.subspace",
    "read": "io.read",
}


def __getattr__(name: str) -> object:
    import importlib

    if name not in _LATER:
        raise AttributeError(name)
    return getattr(importlib.import_module(f"jaxid.{_LATER[name]}"), name)

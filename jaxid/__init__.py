"""Continuous-time system identification in JAX.

The names here, in `jaxid.signals` and in `jaxid.plot` are the public interface. Importing turns
on JAX's float64, unless `JAX_ENABLE_X64` is set.
"""

import os

import jax

from jaxid._checks import DataError
from jaxid.data import signals
from jaxid.data.record import Data
from jaxid.estimators.core.fit import Fit
from jaxid.estimators.core.status import FitWarning, Status
from jaxid.estimators.srivc import srivc
from jaxid.models.ode import ODE
from jaxid.models.state_space import StateSpace
from jaxid.models.transfer import TransferFunction, TransferMatrix

if "JAX_ENABLE_X64" not in os.environ:
    jax.config.update("jax_enable_x64", True)

__version__ = "0.1.0"

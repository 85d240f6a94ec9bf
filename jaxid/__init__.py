"""Continuous-time system identification in JAX.

The names here, in `jaxid.signals` and in `jaxid.plot` are the public interface. Importing turns
on JAX's float64, unless `JAX_ENABLE_X64` is set.
"""

import os

import jax

from jaxid import plot, signals
from jaxid._checks import DataError
from jaxid.analysis.excitation import Excitation, excitation
from jaxid.analysis.information import cramer_rao
from jaxid.analysis.residuals import CorrelationTest
from jaxid.analysis.validation import Comparison, compare
from jaxid.data.record import Data
from jaxid.estimators.coe import coe
from jaxid.estimators.core.fit import Fit
from jaxid.estimators.core.status import FitWarning, Status
from jaxid.estimators.delay_iv import delay_iv
from jaxid.estimators.iterative_prediction import iterative_prediction
from jaxid.estimators.laguerre import laguerre
from jaxid.estimators.moli import moli
from jaxid.estimators.pda import pda
from jaxid.estimators.rivc import rivc
from jaxid.estimators.sagara import sagara
from jaxid.estimators.srivc import srivc
from jaxid.estimators.subspace import subspace
from jaxid.estimators.svf import ivgpmf, ivsvf, lssvf
from jaxid.estimators.tracking import Track, Tracker, track
from jaxid.io.read import read
from jaxid.io.report import report
from jaxid.io.storage import load, save
from jaxid.models.noise import NoiseModel
from jaxid.models.ode import ODE
from jaxid.models.state_space import StateSpace
from jaxid.models.transfer import TransferFunction, TransferMatrix
from jaxid.montecarlo.summary import Summary, summarize
from jaxid.montecarlo.sweep import Sweep, monte_carlo
from jaxid.workflow.identification import identify
from jaxid.workflow.input_design import design_input
from jaxid.workflow.order_selection import select_order
from jaxid.workflow.order_table import OrderTable

if "JAX_ENABLE_X64" not in os.environ:
    jax.config.update("jax_enable_x64", True)

__version__ = "0.1.0"

__all__ = [
    "Comparison",
    "CorrelationTest",
    "Data",
    "DataError",
    "Excitation",
    "Fit",
    "FitWarning",
    "NoiseModel",
    "ODE",
    "OrderTable",
    "StateSpace",
    "Status",
    "Summary",
    "Sweep",
    "Track",
    "Tracker",
    "TransferFunction",
    "TransferMatrix",
    "coe",
    "compare",
    "cramer_rao",
    "delay_iv",
    "design_input",
    "excitation",
    "identify",
    "iterative_prediction",
    "ivgpmf",
    "ivsvf",
    "laguerre",
    "load",
    "lssvf",
    "moli",
    "monte_carlo",
    "pda",
    "plot",
    "read",
    "report",
    "rivc",
    "sagara",
    "save",
    "select_order",
    "signals",
    "srivc",
    "subspace",
    "summarize",
    "track",
]

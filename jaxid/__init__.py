"""Continuous-time system identification in JAX.

The names here, and in the modules `filters`, `plot`, `signals` and `smooth`, are the public
interface. Importing turns on JAX's float64, unless `JAX_ENABLE_X64` is set.
"""

import os

import jax

# It notes the state of the source files, which must be done before the others are read.
from jaxid._runtime import environment as _environment

# isort: split
from jaxid import filters, plot, signals, smooth
from jaxid._checks import DataError
from jaxid._runtime.disk_cache import use_cache
from jaxid.analysis.comparison import Comparison
from jaxid.analysis.excitation import Excitation, excitation
from jaxid.analysis.information import cramer_rao
from jaxid.analysis.input_design import design_input
from jaxid.analysis.likelihood import log_likelihood
from jaxid.analysis.loop.margins import Interval, Margins, margins
from jaxid.analysis.loop.tuning import tune
from jaxid.analysis.nonparametric import frequency_response
from jaxid.analysis.profile import Profile, profile
from jaxid.analysis.residuals import CorrelationTest
from jaxid.analysis.states import States, estimate_states
from jaxid.analysis.validation import compare
from jaxid.data.frequency import FrequencyData
from jaxid.data.record import Data
from jaxid.discovery.discover import discover
from jaxid.fit.result import Fit
from jaxid.fit.status import FitWarning, Status
from jaxid.io.checkpoint import load_checkpoint
from jaxid.io.export import export
from jaxid.io.read import read
from jaxid.io.response import read_response
from jaxid.io.storage import load, save
from jaxid.methods.coe import given as _given  # noqa: F401
from jaxid.methods.coe.coe import coe
from jaxid.methods.delay.delay_iv import delay_iv
from jaxid.methods.delay.iterative_prediction import iterative_prediction
from jaxid.methods.delay.laguerre import laguerre
from jaxid.methods.lpv import lpv
from jaxid.methods.nonlinear.hammerstein_wiener import hammerstein_wiener
from jaxid.methods.nonlinear.neural_ode import neural_ode
from jaxid.methods.nonlinear.wiener_hammerstein import wiener_hammerstein
from jaxid.methods.pda.pda import pda
from jaxid.methods.pem.pem import pem
from jaxid.methods.process import process
from jaxid.methods.refined_iv.rivc import rivc
from jaxid.methods.refined_iv.srivc import srivc
from jaxid.methods.sagara.sagara import sagara
from jaxid.methods.state_space.moli import moli
from jaxid.methods.state_space.subspace import subspace
from jaxid.methods.svf import ivgpmf, ivsvf, lssvf
from jaxid.methods.tracking.track import Track, track
from jaxid.methods.tracking.tracker import Tracker
from jaxid.models import connections as _connections  # noqa: F401
from jaxid.models.base import Model
from jaxid.models.blocks import Curve, HammersteinWiener, WienerHammerstein
from jaxid.models.linear_ode import LinearODE
from jaxid.models.lpv import LPV
from jaxid.models.neural import NeuralODE
from jaxid.models.noise import NoiseModel
from jaxid.models.ode import ODE
from jaxid.models.pid import PID
from jaxid.models.process import ProcessModel
from jaxid.models.solvers import Adaptive, FixedStep
from jaxid.models.sparse_ode import SparseODE
from jaxid.models.state_space import StateSpace
from jaxid.models.transfer import TransferFunction, TransferMatrix
from jaxid.montecarlo.bootstrap import bootstrap
from jaxid.montecarlo.conditions import Sweep, summarize
from jaxid.montecarlo.fleet import each
from jaxid.montecarlo.summary import Summary
from jaxid.montecarlo.sweep import monte_carlo
from jaxid.plot.page import report
from jaxid.selection.identification import identify
from jaxid.selection.order_selection import select_order
from jaxid.selection.order_table import OrderTable

_environment.note_definitions()

if "JAX_ENABLE_X64" not in os.environ:
    jax.config.update("jax_enable_x64", True)

__version__ = "0.2.0"

__all__ = [
    "Adaptive",
    "Comparison",
    "CorrelationTest",
    "Curve",
    "Data",
    "DataError",
    "Excitation",
    "Fit",
    "FitWarning",
    "FixedStep",
    "FrequencyData",
    "HammersteinWiener",
    "Interval",
    "LinearODE",
    "LPV",
    "Margins",
    "Model",
    "NeuralODE",
    "NoiseModel",
    "ODE",
    "OrderTable",
    "PID",
    "ProcessModel",
    "Profile",
    "SparseODE",
    "StateSpace",
    "States",
    "Status",
    "Summary",
    "Sweep",
    "Track",
    "Tracker",
    "TransferFunction",
    "TransferMatrix",
    "WienerHammerstein",
    "bootstrap",
    "coe",
    "compare",
    "cramer_rao",
    "delay_iv",
    "design_input",
    "discover",
    "each",
    "estimate_states",
    "excitation",
    "export",
    "filters",
    "frequency_response",
    "hammerstein_wiener",
    "identify",
    "iterative_prediction",
    "ivgpmf",
    "ivsvf",
    "laguerre",
    "load",
    "load_checkpoint",
    "log_likelihood",
    "lpv",
    "lssvf",
    "margins",
    "moli",
    "monte_carlo",
    "neural_ode",
    "pda",
    "pem",
    "plot",
    "process",
    "profile",
    "read",
    "read_response",
    "report",
    "rivc",
    "sagara",
    "save",
    "select_order",
    "signals",
    "smooth",
    "srivc",
    "subspace",
    "summarize",
    "track",
    "tune",
    "use_cache",
    "wiener_hammerstein",
]

"""Plots. Each function takes matplotlib axes as `ax`, or makes them, and returns them."""

from jaxid.analysis.plots.orders import order_table
from jaxid.analysis.plots.responses import bode, cloud, poles_zeros, step
from jaxid.analysis.plots.signals import compare, data, residuals, track

__all__ = [
    "bode",
    "cloud",
    "compare",
    "data",
    "order_table",
    "poles_zeros",
    "residuals",
    "step",
    "track",
]

"""Plots. Each function takes matplotlib axes as `ax`, or makes them, and returns them."""

from jaxid.plot.curves import curves
from jaxid.plot.grey_boxes import prediction, profile, starts
from jaxid.plot.loop import closed_loop
from jaxid.plot.orders import order_table
from jaxid.plot.responses import bode, cloud, frozen, poles_zeros, step
from jaxid.plot.signals import compare, data, residuals, track
from jaxid.plot.studies import boxes, errors

__all__ = [
    "bode",
    "boxes",
    "closed_loop",
    "cloud",
    "compare",
    "curves",
    "data",
    "errors",
    "frozen",
    "order_table",
    "poles_zeros",
    "prediction",
    "profile",
    "residuals",
    "starts",
    "step",
    "track",
]

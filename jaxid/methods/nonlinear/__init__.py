"""Nonlinear black boxes, each started from the best linear model and fitted by `coe`."""

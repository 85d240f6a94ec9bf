"""What a table says of its measurements: which rows hold none, and how precise the others are."""

import re
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from jaxid._checks import DataError
from jaxid.io.cells import Column, numbers_of
from jaxid.io.table import Table

SIGMA = re.compile(r"noiseparameters|sigma|sd|std|std_?dev|stdev|standard_?deviation")
NO_SAMPLE = re.compile(r"mdv|evid|amt")  # NONMEM's marks of a dose, or of a missing value
_NINES = re.compile(r"-?9{3,}(\.9*|\.0)|-32768\.0|32767\.0|65535\.0")
_APART = 3  # times the range of the other samples, beyond which a value is unlike them


def without_codes(signal: Column, missing: ArrayLike | None) -> Column:
    """NaN for the caller's codes. Without any, a number that looks like one is refused."""
    x = signal.cells
    if missing is not None:
        return replace(signal, cells=np.where(np.isin(x, missing), np.nan, x))
    ends = {float(np.fmin.reduce(x)), float(np.fmax.reduce(x))}
    if codes := sorted(end for end in ends if _NINES.fullmatch(str(end))):
        others = x[~np.isin(x, codes) & ~np.isnan(x)]
        for code in codes * bool(len(others)):
            if np.abs(others - code).min() > _APART * np.ptp(others) > 0:
                signal.refuse(
                    np.argmax(x == code),
                    f"may be a code for a missing value. Pass missing={codes} if so, or else "
                    "missing=[].",
                )
    return signal


def observed(output: Column, table: Table, decimal: str | None) -> Column:
    """A row that gives a dose often has 0 in the place of a measurement."""
    for mark in (c for c in output.beside if NO_SAMPLE.fullmatch(c.key)):
        is_marked = numbers_of(output.aligned(mark), decimal, table.marks) > 0
        output = replace(output, cells=np.where(is_marked, np.nan, output.cells))
    return output


def sigma_of(output: Column, name: str, table: Table, decimal: str | None) -> np.ndarray:
    """The standard deviation of each sample, from the column of this name."""
    if not (found := [output.aligned(c) for c in output.beside if c.name == name]):
        raise DataError(f"{name!r} and {output.name!r} differ in length. Choose another sigma.")
    sigma, is_missing = numbers_of(found[0], decimal, table.marks), np.isnan(output.cells)
    if (bad := ~(is_missing | (sigma > 0) & (sigma < np.inf))).any():
        found[0].refuse(np.argmax(bad), "is no standard deviation, which is positive. Correct it.")
    return np.where(is_missing, np.nan, sigma)

"""What the caller asks of a file or a DataFrame."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from jaxid import _checks as checks
from jaxid._checks import DataError
from jaxid.io.layout import Header
from jaxid.io.table import listed
from jaxid.io.times import SECONDS
from jaxid.numerics.sampling import Hold

Rows = tuple[int | None, int | None] | slice | range
_LAST_ROW = 2**31 - 1


@dataclass(frozen=True)
class Wanted:
    """The choice of columns and rows, and the caller's word on what the cells leave open."""

    inputs: Any
    outputs: Any
    reference: Any
    time: Any
    dt: Any
    hold: Hold
    fill: str | None
    decimal: str | None = None
    dayfirst: bool | None = None
    time_unit: str | None = None
    rows: tuple[int, float] | None = None  # the first and the last
    header: Header = None
    where: Mapping[Any, Any] | None = None
    sigma: Any = None
    missing: Any = None

    def __post_init__(self) -> None:
        checks.one_of("hold", self.hold, checks.HOLDS)
        checks.one_of("fill", self.fill, (None, "previous"))
        checks.one_of("decimal", self.decimal, (None, ".", ","))
        checks.one_of("time_unit", self.time_unit, (None, *SECONDS))
        if self.dayfirst not in (None, True, False):
            raise DataError(f"dayfirst must be True or False, not {self.dayfirst!r}.")
        if not isinstance(self.where, Mapping | None):
            raise DataError(f"where must be a dict, as in {{'device': 'A'}}, not {self.where!r}.")
        if self.missing is not None:
            checks.real_array("missing", self.missing)
        if self.time is not None and self.dt is not None:
            raise DataError("Give one of time (the column of times) and dt (the interval).")
        if self.header is not None and self.header is not False:
            try:
                checks.whole_number("header", self.header, 1, _LAST_ROW)
            except DataError as error:
                raise DataError(f"{error} Rows count from 1, and False means no header.") from None

    @property
    def roles(self) -> dict[str, list[Any]]:
        given = {"input": self.inputs, "output": listed(self.outputs), "reference": self.reference}
        return {role: listed(keys) for role, keys in given.items() if keys is not None}

    @property
    def signals(self) -> list[Any]:
        return [key for keys in self.roles.values() for key in keys]

    @property
    def keys(self) -> list[Any]:
        return [*self.signals, *(x for x in (self.time, *listed(self.sigma)) if x is not None)]

    @property
    def names(self) -> list[str]:
        return [key for key in (*self.keys, *(self.where or ())) if isinstance(key, str)]


def read_rows(rows: Rows | None) -> tuple[int, float] | None:
    """A pair holds its last row, and a slice or a range stops before it, as always in Python."""
    if rows is None:
        return None
    if isinstance(rows, slice | range) and rows.step in (None, 1):
        first, last, beyond = rows.start, rows.stop, 1
    elif isinstance(rows, tuple | list) and len(rows) == 2:
        first, last, beyond = *rows, 0
    else:
        raise DataError(f"rows must be the first and the last row, as (12, 480), not {rows!r}.")
    first = 0 if first is None else checks.whole_number("The first of rows", first, 0, _LAST_ROW)
    if last is None:
        return first, math.inf
    return first, checks.whole_number("The last of rows", last, first + beyond) - beyond

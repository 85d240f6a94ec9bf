"""The plot of an order search."""

from typing import Any

import numpy as np

from jaxid.plot.canvas import MEASURED, WARNING, grid, literal, returned


def order_table(table: Any, *, ax: Any = None) -> Any:
    """Each candidate's unexplained variance and YIC against its number of parameters, a row for
    each output. The chosen one is starred."""
    outputs = table.to_pandas().groupby("output", sort=False)
    axes = grid(ax, len(outputs), 2, height=2.8)
    for row, (name, rows) in zip(axes, outputs, strict=True):
        good, chosen = rows["status"] == "converged", rows["rank"] == 1
        best = rows[chosen].iloc[0]
        marks = [
            (good, "o", {"color": MEASURED, "ms": 4}, "converged"),
            (~good, "x", {"color": WARNING, "ms": 5}, "failed"),
            (
                chosen,
                "*",
                {"color": "C0", "ms": 14},
                f"poles {list(best.poles)}, zeros {list(best.zeros)}",
            ),
        ]
        scores = {"1 - R²T": np.maximum(1 - rows["rt2"], 1e-16), "YIC": rows["yic"]}
        for one, (title, score) in zip(row, scores.items(), strict=True):
            for which, marker, style, label in (mark for mark in marks if mark[0].any()):
                one.plot(rows["parameters"][which], score[which], marker, label=label, **style)
            one.set_ylabel(title)
            one.xaxis.get_major_locator().set_params(integer=True)
        row[0].set_yscale("log")
        row[0].set_title(literal(name), fontsize="medium")
        row[1].legend(fontsize="small")
    for one in axes[-1]:
        one.set_xlabel("parameters")
    return returned(axes)

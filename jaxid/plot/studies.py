"""Plots of a Monte Carlo study over a grid of conditions."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxid._checks import DataError
from jaxid.montecarlo.conditions import Sweep
from jaxid.montecarlo.latex import label_text
from jaxid.montecarlo.summary import fits_and_truth
from jaxid.plot.canvas import WARNING, grid, literal, returned

_MARKERS = "os^vD"  # Methods often agree, and hollow marks of other shapes let all of them show.
_WIDE = 8  # Positive conditions that span this ratio, as lengths do, get a logarithmic axis.


def boxes(
    sweep: Sweep,
    truth: Any = None,
    *,
    parameters: str | Sequence[str] | None = None,
    ax: Any = None,
) -> Any:
    """A box of the estimates for each condition, with a row of axes for each parameter.

    The grid's first condition gives the colours. Failed runs are counted above their box.

    Args:
        sweep: What `monte_carlo` returned for a grid.
        truth: As in `summarize`. With it, the boxes show the errors.
        parameters: The names of those to show; by default all.
        ax: One axes for each parameter.
    """
    _check(sweep)
    batches = {key: fits_and_truth(x, sweep._at(truth, key)) for key, x in sweep.items()}
    shown = _chosen(parameters, [fits.param_names for fits, _ in batches.values()])
    split = int(len(sweep.names) > 1)
    series = list(dict.fromkeys(key[:split] for key in sweep))
    places = list(dict.fromkeys(key[split:] for key in sweep))
    axes, width = grid(ax, len(shown)), 0.8 / len(series)
    for one, name in zip(axes.flat, shown, strict=True):
        own = {key: pair for key, pair in batches.items() if name in pair[0].param_names}
        columns = {key: fits.param_names.index(name) for key, (fits, _) in own.items()}
        has_truth = all(np.isfinite(own[key][1][..., k]).any() for key, k in columns.items())
        for key, (fits, true) in own.items():
            values = (np.asarray(fits.params) - (true if has_truth else 0))[:, columns[key]]
            good, k = np.asarray(fits.converged), series.index(key[:split])
            x = places.index(key[split:]) + (k + 0.5) * width - 0.4
            one.boxplot(
                values[good & np.isfinite(values)],
                positions=[x],
                widths=0.8 * width,
                patch_artist=True,
                manage_ticks=False,
                boxprops={"facecolor": f"C{k}", "alpha": 0.7},
                medianprops={"color": "k"},
                flierprops={"markersize": 2},
                label=_words((), key[:split]) if key[split:] == places[0] else None,
            )
            if not good.all():
                _mark_failures(one, (~good).sum(), (x, 0.92), one.get_xaxis_transform())
        if has_truth:
            one.axhline(0, color="k", lw=0.6)
        one.set_ylabel(literal(f"error of {name}" if has_truth else name))
        one.set_xticks(range(len(places)), [_words((), place, "\n") for place in places])
    axes[-1, 0].set_xlabel(literal(", ".join(sweep.names[split:])))
    if split:
        axes[0, 0].legend(fontsize="small")
    return returned(axes)


def errors(
    sweep: Sweep,
    truth: Any = None,
    *,
    against: str,
    bound: Any = None,
    parameters: str | Sequence[str] | None = None,
    ax: Any = None,
) -> Any:
    """The root mean square error of each parameter against one condition, such as the noise level
    or the record's length. The bars are 95 % intervals, and failed runs are counted at their point.

    Args:
        sweep: What `monte_carlo` returned for a grid. Its other conditions each get a line.
        truth: As in `summarize`.
        against: The name of a condition whose values are numbers.
        bound: As in `summarize`. It is drawn dashed.
        parameters: As in `boxes`.
        ax: One axes for each parameter.
    """
    _check(sweep)
    if against not in sweep.names:
        raise DataError(f"against must be one of {list(sweep.names)}, not {against!r}.")
    along, summaries = sweep.names.index(against), sweep._summaries(truth, bound)
    if not all(isinstance(key[along], int | float) for key in sweep):
        raise DataError(f"The values of {against!r} are not numbers. Use plot.boxes for those.")
    known = [np.compress(~np.isnan(s.truth), s.names).tolist() for s in summaries.values()]
    if not any(known):
        raise DataError("An error needs the truth. Give the true model as truth.")
    shown, others = _chosen(parameters, known), sweep.names[:along] + sweep.names[along + 1 :]
    lines: dict[tuple, list] = {}
    for key, summary in summaries.items():
        lines.setdefault(key[:along] + key[along + 1 :], []).append((key[along], summary))
    axes = grid(ax, 1, len(shown))
    for one, name in zip(axes.flat, shown, strict=True):
        bounds: set[bytes] = set()
        for k, (key, points) in enumerate(lines.items()):
            rows = [_point(x, summary, name) for x, summary in points]
            x, rmse, mce, least, failures = np.array(sorted(rows)).T
            style = {"marker": _MARKERS[k % len(_MARKERS)], "mfc": "none", "color": f"C{k}"}
            one.errorbar(x, rmse, 1.96 * mce, lw=1, label=_words(others, key) or "error", **style)
            for point in np.flatnonzero(failures):
                is_placed = rmse[point] > 0
                where = x[point], rmse[point] if is_placed else 0.92
                system = one.transData if is_placed else one.get_xaxis_transform()
                _mark_failures(one, failures[point], where, system, k)
            if np.isfinite(least).any() and least.tobytes() not in bounds:
                one.plot(x, least, "k--", lw=1, label=None if bounds else "Cramér-Rao bound")
                bounds.add(least.tobytes())
        one.set(title=literal(name), xlabel=literal(against), yscale="log")
        if 0 < _WIDE * x[0] <= x[-1]:
            one.set_xscale("log")
    axes[0, 0].set_ylabel("root mean square error")
    axes[0, 0].legend(fontsize="small")
    return returned(axes)


def _point(x: float, summary: Any, name: str) -> tuple[float, ...]:
    if name not in summary.names:
        return x, np.nan, np.nan, np.nan, 0
    k = summary.names.index(name)
    return x, summary.rmse[k], summary.rmse_mce[k], summary.bound[k], summary.failures


def _mark_failures(ax: Any, count: float, where: tuple, system: Any, line: int = 0) -> None:
    ax.annotate(
        f"{count:.0f} failed",
        where,
        xycoords=system,
        xytext=(0, 4 + 8 * line),
        textcoords="offset points",
        ha="center",
        fontsize="x-small",
        color=WARNING,
    )


def _words(names: tuple[str, ...], labels: tuple, joint: str = ", ") -> str:
    """A number gets its condition's name, if that is given. A word speaks for itself."""
    pairs = zip(names or [""] * len(labels), labels, strict=True)
    words = (x if isinstance(x, str) else f"{name} {label_text(x)}".strip() for name, x in pairs)
    return literal(joint.join(words))


def _chosen(wanted: str | Sequence[str] | None, each: list) -> list[str]:
    names = list(dict.fromkeys(name for own in each for name in own))
    chosen = names if wanted is None else [wanted] if isinstance(wanted, str) else list(wanted)
    if not chosen or set(chosen) - set(names):
        raise DataError(f"parameters must be among {names}, not {wanted!r}.")
    return chosen


def _check(sweep: Any) -> None:
    if not isinstance(sweep, Sweep):
        raise DataError("This plot needs a Sweep, which monte_carlo returns when it has a grid.")

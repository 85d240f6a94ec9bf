"""Choosing the numbers of poles and zeros (Garnier et al., 2007, sections 3.4 and 5.3)."""

from collections.abc import Sequence
from typing import Any

from jaxtyping import ArrayLike

from jaxid import _checks as checks
from jaxid._checks import DataError
from jaxid._runtime.progress import progress_bar
from jaxid._runtime.threads import Workers
from jaxid.data.frequency import FrequencyData
from jaxid.data.record import Data, experiments_of
from jaxid.estimation.experiments import Experiments
from jaxid.estimation.losses import LOSSES
from jaxid.estimation.options import check_channel_order
from jaxid.estimation.transfer.request import Form, Request
from jaxid.estimation.transfer.structure import Delays, Orders, table
from jaxid.fit.result import Fit
from jaxid.fit.setup import LossName, Setup
from jaxid.fit.status import FitWarning
from jaxid.methods.refined_iv.srivc import srivc
from jaxid.models.base import Initial
from jaxid.models.transfer import from_table
from jaxid.numerics.device import placed
from jaxid.selection.explorer import Explorer
from jaxid.selection.frequency import ResponseExplorer
from jaxid.selection.order_contest import (
    MAX_CANDIDATES,
    Choice,
    Contest,
    count_candidates,
    order_tables,
    search_exhaustive,
    search_stepwise,
)
from jaxid.selection.order_table import OrderTable


@placed
def select_order(
    data: Data | Sequence[Data] | FrequencyData,
    max_poles: Orders,
    max_zeros: Orders | None = None,
    *,
    min_poles: Orders = 1,
    criterion: str = "yic",
    validation: Data | Sequence[Data] | FrequencyData | None = None,
    search: str = "exhaustive",
    delay: Delays = 0.0,
    max_delay: ArrayLike | None = None,
    offset: bool = False,
    initial: Initial = "rest",
    common_denominator: bool = False,
    loss: LossName = "squared",
    progress: bool | None = None,
) -> OrderTable:
    """Fit every combination of poles and zeros for each input, and rank them.

    Arguments that are not listed here are those of `srivc`.

    Args:
        data: One experiment, a list of them, or a `FrequencyData`.
        max_poles: The most poles, shaped like `srivc`'s `poles`.
        max_zeros: The most zeros. By default one fewer than a candidate's poles; if given, a
            candidate may have as many zeros as poles.
        min_poles: The fewest poles.
        criterion: `"yic"` takes, among the candidates within 0.01 of the best R²T and within 3
            of their best YIC, the one with the fewest parameters. `"aic"`, `"bic"` and
            `"validation"` take the best score.
        validation: Other records. The table then has their best fit rate.
        search: `"exhaustive"`, for up to 10,000 candidates, or `"stepwise"`, which changes one
            input's orders at a time until the choice stays.
        progress: Whether to show a bar; by default in a terminal or a notebook.
    """
    checks.one_of("criterion", criterion, ("yic", "aic", "bic", "validation"))
    checks.one_of("search", search, ("exhaustive", "stepwise"))
    checks.one_of("loss", loss, LOSSES)
    records: Any = [data] if (spectral := isinstance(data, FrequencyData)) else experiments_of(data)
    checks.require_known(
        records, "select_order chooses array shapes, so it cannot run under jit or vmap."
    )
    if criterion == "validation" and validation is None:
        raise DataError('criterion="validation" needs other records: pass validation=...')
    others: Any = None
    if validation is not None and spectral:
        if not isinstance(validation, FrequencyData) or validation.shape != records[0].shape:
            raise DataError("validation must be a FrequencyData with the same channels.")
        check_channel_order(data, validation)
        others = [validation]
    elif validation is not None:
        others = experiments_of([*records, *experiments_of(validation)])[len(records) :]  # type: ignore[arg-type]
    if not spectral and records[0].reference is not None:
        checks.warn(
            "select_order ranks the candidates without the data's reference, so feedback may "
            "favour the wrong orders. Only the best one's fit uses it. Use identify.",
            FitWarning,
        )
    choices = _choices(records[0], min_poles, max_poles, max_zeros)
    total = sum(count_candidates(row, common_denominator) for row in choices)
    if search == "exhaustive" and total > MAX_CANDIDATES:
        raise DataError(
            f"That is {total:,} candidates, past the limit of {MAX_CANDIDATES:,}. Pass "
            'search="stepwise", or narrow min_poles, max_poles and max_zeros.'
        )
    options: dict[str, Any] = {
        "delay": delay,
        "max_delay": max_delay,
        "offset": offset,
        "initial": initial,
        "common_denominator": common_denominator,
        "loss": loss,
    }
    largest = [[channel[-1] for channel in row] for row in choices]
    form = Form(*order_tables(largest), None, delay, max_delay, offset, initial)
    request = Request.read(records, form, Setup(loss, common_denominator))

    def explorer_of(i: int) -> tuple[Any, Any]:
        own, held = (each and [r.select(outputs=i) for r in each] for each in (records, others))
        if spectral:
            limits = [table("delay", x, records[0], lambda x: x)[i] for x in (delay, max_delay)]
            first = held and held[0]
            return ResponseExplorer(own[0], request.layout, limits, {"loss": loss}), first
        delays: Any = (None if x is None else x[i] for x in (request.delay, request.max_delay))
        explorer = Explorer(Experiments.of(own), request.layout, *delays, loss=loss)  # type: ignore[misc]
        return explorer, held and Experiments.of(held)

    rows, winners = [], []
    with progress_bar(total if search == "exhaustive" else None, "Orders", "fit", progress) as bar:
        workers = Workers(bar)
        for i, name in enumerate(records[0].output_names):
            explorer, held = explorer_of(i)
            contest = Contest(explorer, i, request.structure, criterion, held, workers)
            (search_exhaustive if search == "exhaustive" else search_stepwise)(contest, choices[i])
            contest.settle()
            rows += [contest.row(name, rank, c) for rank, c in enumerate(contest.ranking(), 1)]
            winners.append(contest.outcomes[contest.ranking()[0]])

    def fit_best() -> Fit:
        chosen = [[getattr(w.structure, part)[0] for w in winners] for part in ("poles", "zeros")]
        usable = all(winner.usable for winner in winners)
        return srivc(
            data,
            *chosen,
            init=from_table([w.channels() for w in winners]) if usable else None,
            **options,
        )

    return OrderTable(rows, criterion, fit_best)


def _choices(
    record: Data, min_poles: Any, max_poles: Any, max_zeros: Any
) -> list[list[list[Choice]]]:
    """For each output and input, the orders to try, ascending."""

    def counts(name: str, value: Any, most: int | None) -> Any:
        return table(
            name,
            value,
            record,
            lambda n: None if n is None else checks.whole_number(name, n, 0, most),
        )

    def channel(least: int | None, most: int | None, zeros: int | None) -> list[Choice]:
        if most is None:
            return [(None, 0)]
        if (least or 0) > most:
            raise DataError(f"min_poles is {least}, above max_poles, which is {most}.")
        orders = range(least or 0, most + 1)
        return [
            (n, m)
            for n in orders
            for m in range(1 + (max(n - 1, 0) if zeros is None else min(n, zeros)))
        ]

    limit = checks.MAX_POLES
    tables = (
        counts("min_poles", min_poles, limit),
        counts("max_poles", max_poles, limit),
        counts("max_zeros", max_zeros, None),
    )
    return [list(map(channel, *rows)) for rows in zip(*tables, strict=True)]

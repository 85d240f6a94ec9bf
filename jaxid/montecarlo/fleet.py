"""`each`: one estimator, many measured records.

Records are padded with missing outputs to a few lengths, and each length runs as one study.
"""

import functools
import hashlib
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxid import _checks as checks
from jaxid._checks import DataError
from jaxid._runtime.progress import progress_bar
from jaxid.data.record import Data, experiments_of
from jaxid.fit.result import Fit, quietly
from jaxid.fit.status import NAMES, Status
from jaxid.models.batches import form_of, stacked
from jaxid.montecarlo.sweep import study
from jaxid.numerics.device import to_device
from jaxid.numerics.padding import padded_length
from jaxid.numerics.trees import on_host, replace

_CHECKED = 3  # records, which are also fitted without padding
# Padding has changed nothing if no estimate moves by this share of its standard error, and no
# standard error by this one. Under coloured noise that depends a little on the size of a spectrum.
_AGREEMENT = np.array([[0.02], [0.1]])


def each(
    estimate: Callable[[Data], Fit],
    records: Sequence[Data],
    *,
    progress: bool | None = None,
    chunk: int | None = None,
    checkpoint: str | os.PathLike | None = None,
    client: Any = None,
    trust_checkpoint: bool = False,
) -> Fit:
    """`estimate(record)` for each of many records, of any lengths, as one batch.

    A record that cannot be fitted gets its status, and spoils no other. `to_pandas` gives a row for
    each. The batch has the first record's names, and none of the records' notes and warnings.

    Args:
        estimate: A function from one record to a `Fit`, which JAX can trace, such as
            `lambda data: jaxid.srivc(data, 2, 1)`. Cut and detrend the records beforehand: if the
            result depends on their padding, `each` warns and fits them one at a time.
        records: The records. They may differ in length, clock and hold, but not in their channels.
        progress: As in `monte_carlo`.
        chunk: As in `monte_carlo`.
        checkpoint: As in `monte_carlo`. Stored runs serve only the very records that made them.
        client: As in `monte_carlo`.
        trust_checkpoint: As in `monte_carlo`.

    Returns:
        A `Fit` with a leading axis, in the order of `records`.
    """
    if not callable(estimate):
        raise DataError(
            "estimate must be a function from a record to a Fit, such as "
            f"lambda data: jaxid.srivc(data, 2, 1), not a {type(estimate).__name__}."
        )
    if not isinstance(records, list | tuple):
        raise DataError(f"records must be a list of Data, not a {type(records).__name__}.")
    records = experiments_of(records, driven=False, with_protocol=True)
    chunk = None if chunk is None else checks.whole_number("chunk", chunk, 1)
    trusted = checks.flag("trust_checkpoint", trust_checkpoint)
    names = {"input_names": records[0].input_names, "output_names": records[0].output_names}
    groups, batches = _groups(records), []
    with progress_bar(len(records), "Records", "fit", progress) as bar:
        for places in groups:
            group = Padded([records[k] for k in places], names)
            folder = None if checkpoint is None else Path(checkpoint) / group.digest()
            trial = functools.partial(_fit_of, estimate)
            recipe: Any = trial, jax.random.key(0), {}, chunk, len(places), group
            batches.append(on_host(study(recipe, len(places), folder, trusted, client, bar)))
            if not _agrees_without_padding(estimate, group, batches[-1]):
                checks.warn(
                    "estimate gives another result on a padded record, so the records are fitted "
                    "one at a time, which is slower and uses no checkpoint or client. If it cuts "
                    "or detrends its record, do that beforehand."
                )
                bar.reset()
                return _one_at_a_time(estimate, [replace(r, **names) for r in records], bar)
    if len({jax.tree.structure(batch) for batch in batches}) > 1 or not _same_sizes(batches):
        raise _unlike_results()
    order = np.argsort(np.concatenate(groups))
    return _placed(
        jax.tree.map(lambda *x: np.concatenate(x)[order] if _is_array(x) else x[0], *batches)
    )


class Padded(Sequence):
    """Records of one form. Each is padded only as its chunk runs, so no second copy is held."""

    def __init__(self, records: list[Data], names: dict[str, tuple[str, ...]]) -> None:
        self.records, self.names = records, names
        lengths = set(map(len, records))
        self.length = lengths.pop() if len(lengths) == 1 else padded_length(max(lengths))

    def __len__(self) -> int:
        return len(self.records)

    def __getitem__(self, k: Any) -> Any:
        record = self.records[k]
        spare, clock = self.length - len(record), record._clock

        def held(x: Any) -> Any:
            x = np.asarray(x)
            return np.concatenate([x, x[-1:].repeat(spare, 0)])

        y = held(record.y)
        y[len(record) :] = np.nan
        if clock.times is not None:
            times = held(clock.times)
            times[len(record) :] += np.asarray(clock.step) * np.arange(1, spare + 1)
            clock = replace(clock, times=times)
        reference = None if record.reference is None else held(record.reference)
        return replace(
            record, u=held(record.u), y=y, reference=reference, _clock=clock, **self.names
        )

    def digest(self) -> str:
        digest = hashlib.sha256(repr(_form(self.records[0])).encode())
        for k in range(len(self)):
            for leaf in jax.tree.leaves(self[k]):
                digest.update(np.asarray(leaf).tobytes())
        return digest.hexdigest()[:16]


def _form(record: Data) -> tuple:
    """Records of one form share a compiled program."""
    checks.require_known(record.y, "each needs known records. Call it outside jit and vmap.")
    extras = record._clock.times, record.start_time, record.doses
    doses = 0 if record.doses is None else len(record.doses)
    absent = tuple(x is None for x in extras)
    return padded_length(len(record)), record.hold, record.y.dtype, absent, doses


def _groups(records: Sequence[Data]) -> list[list[int]]:
    groups: dict[tuple, list[int]] = {}
    for k, record in enumerate(records):
        groups.setdefault(_form(record), []).append(k)
    return list(groups.values())


def _fit_of(estimate: Callable, record: Data) -> Fit:
    if not isinstance(fit := estimate(record), Fit):
        raise DataError(f"estimate must return a Fit, not a {type(fit).__name__}.")
    return fit


def _agrees_without_padding(estimate: Callable, group: Padded, fits: Fit) -> bool:
    """Missing outputs change no estimate. But a function that splits its record, or takes out its
    input's mean, sees the padding. That shows most on the shortest records."""
    lengths, failed = np.array(list(map(len, group.records))), ~np.asarray(fits.converged)
    for k in np.lexsort((lengths, failed | (lengths == group.length)))[:_CHECKED].tolist():
        if lengths[k] == group.length:
            continue
        alone, padded = _alone(estimate, replace(group.records[k], **group.names)), fits[k]
        converged = isinstance(alone, Fit) and bool(alone.converged)
        if converged == failed[k] or (converged and not _is_near(alone, padded)):
            return False
    return True


def _is_near(alone: Any, padded: Fit) -> bool:
    ours, theirs = (np.array([fit.params, np.nan_to_num(fit.stderr)]) for fit in (alone, padded))
    # Without noise the errors vanish, and an iteration stops within the root of the precision.
    room = _AGREEMENT * ours[1] + 100 * np.finfo(ours.dtype).eps ** 0.5 * abs(ours[0])
    return ours.shape == theirs.shape and bool((abs(ours - theirs) <= room).all())


def _alone(estimate: Callable, record: Data) -> Fit | DataError:
    try:
        with quietly():
            return replace(on_host(_fit_of(estimate, record)), notes=(), _warnings=())
    except DataError as refusal:
        return refusal


def _one_at_a_time(estimate: Callable, records: list[Data], bar: Any) -> Fit:
    results = []
    for record in records:
        results.append(_alone(estimate, record))
        bar.update()
    fits = [result for result in results if isinstance(result, Fit)]
    if not fits:
        raise results[0]  # type: ignore[misc]
    if len(set(map(form_of, fits))) > 1:
        raise _unlike_results()
    return _placed(stacked([x if isinstance(x, Fit) else _undetermined(fits[0]) for x in results]))


def _undetermined(like: Fit) -> Fit:
    """The row of a record that the estimator refused."""

    def blank(x: Any) -> Any:
        return np.full_like(x, np.nan if x.dtype.kind in "fc" else 0) if eqx.is_array(x) else x

    code: Any = np.full_like(like.status.code, NAMES.index("undetermined"))
    return replace(jax.tree.map(blank, like), status=Status(code))


def _same_sizes(batches: list[Fit]) -> bool:
    return len({tuple(np.shape(x)[1:] for x in jax.tree.leaves(fits)) for fits in batches}) == 1


def _is_array(leaves: tuple) -> bool:
    return eqx.is_array(leaves[0])


def _placed(fits: Fit) -> Fit:
    return jax.tree.map(lambda x: to_device(x) if eqx.is_array(x) else x, fits)


def _unlike_results() -> DataError:
    return DataError(
        "estimate gives fits of different sizes for these records, so they cannot form one batch. "
        "Give it fixed orders, or call it in a loop."
    )

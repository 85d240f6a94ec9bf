"""National Instruments' TDMS files, through npTDMS."""

import contextlib
import logging
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from jaxid._checks import DataError
from jaxid.io.cells import Column, with_numbers
from jaxid.io.grid import HEAD
from jaxid.io.limits import check_size, optional
from jaxid.io.preamble import StatedClock
from jaxid.io.source import File
from jaxid.io.table import Table
from jaxid.io.units import unit_of


def read_tdms(file: File) -> Table:
    """A channel has its own name, and `group/channel` as its path."""
    with _opened(file) as channels:
        heads = [
            Column(
                channel.name,
                np.asarray(channel[:HEAD]),
                path=f"{channel.group_name}/{channel.name}",
                unit=str(channel.properties.get("unit_string", "")),
                step=_seconds(channel, "wf_increment") or None,
            )
            for channel in channels
        ]
    if not heads:
        raise DataError("The TDMS file has no channels with data.")

    def rest(numbers: list[Column], texts: list[Column], *mark: Any) -> list[Column]:
        with _opened(file) as channels:
            own = [channels[heads.index(column)] for column in numbers + texts]
            check_size(sum(8 * len(channel) for channel in own))
            _check_one_start(own)
            whole = [
                replace(c, cells=np.asarray(x[:]))
                for c, x in zip(numbers + texts, own, strict=True)
            ]
        return with_numbers(whole, len(numbers), *mark)

    return Table(heads, StatedClock(source="the channels' wf_increment"), rest=rest, origin="TDMS")


@contextlib.contextmanager
def _opened(file: File) -> Iterator[list[Any]]:
    """npTDMS only logs that a file was cut short or is damaged, and reads what there is."""
    nptdms, complaints = optional("nptdms", "A TDMS file", "tdms"), list[str]()

    def kept_back(record: logging.LogRecord) -> bool:
        complaints.extend([record.getMessage()] * (record.levelno >= logging.WARNING))
        return False

    loggers = [logging.getLogger(f"nptdms.{name}") for name in ("reader", "tdms_segment")]
    for logger in loggers:
        logger.addFilter(kept_back)
    try:
        with file.open() as stream, nptdms.TdmsFile.open(stream) as tdms:
            if complaints:
                raise ValueError(complaints[0])
            yield [c for group in tdms.groups() for c in group.channels() if len(c)]
    except DataError:
        raise
    except Exception as error:  # It raises plain exceptions.
        raise ValueError(error) from error
    finally:
        for logger in loggers:
            logger.removeFilter(kept_back)


def _seconds(channel: Any, name: str) -> float:
    """Zero where the property is absent, or the channel's axis is not one of time."""
    unit = unit_of(str(channel.properties.get("wf_xunit_string") or "s"), "time")
    return float(channel.properties.get(name, 0)) * (unit.factor if unit else 0)


def _check_one_start(channels: list[Any]) -> None:
    """Within half a sample, which allows for channels that one converter takes in turn."""
    timed = [c for c in channels if _seconds(c, "wf_increment")]
    stamps = [c.properties.get("wf_start_time") for c in timed]
    starts = np.array([_seconds(c, "wf_start_offset") for c in timed])
    if timed and all(isinstance(stamp, np.datetime64) for stamp in stamps):
        starts += (np.array(stamps) - stamps[0]) / np.timedelta64(1, "s")
    if timed and np.ptp(starts) > _seconds(timed[0], "wf_increment") / 2:
        raise DataError(
            f"The channels {[c.name for c in timed]} begin up to {np.ptp(starts):g} s apart. "
            "Align them with npTDMS, and build the Data yourself."
        )

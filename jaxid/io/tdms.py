"""National Instruments' TDMS files, through npTDMS."""

import contextlib
import logging
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from jaxid._checks import DataError
from jaxid.io.cells import Column, place_of, with_numbers
from jaxid.io.grid import HEAD
from jaxid.io.limits import check_size, optional
from jaxid.io.preamble import StatedClock
from jaxid.io.source import File
from jaxid.io.table import Table


def read_tdms(file: File) -> Table:
    """A channel has its own name, and `group/channel` as its path."""
    with _opened(file) as channels:
        heads = [
            Column(
                channel.name,
                np.asarray(channel[:HEAD]),
                path=f"{channel.group_name}/{channel.name}",
                unit=str(channel.properties.get("unit_string", "")),
                step=float(channel.properties.get("wf_increment", 0)) or None,
            )
            for channel in channels
        ]
    if not heads:
        raise DataError("The TDMS file has no channels with data.")

    def rest(numbers: list[Column], texts: list[Column], *mark: Any) -> list[Column]:
        with _opened(file) as channels:
            own = [channels[place_of(column, heads)] for column in numbers + texts]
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


def _check_one_start(channels: list[Any]) -> None:
    """Within half a sample, which allows for channels that one converter takes in turn."""
    timed = [c for c in channels if "wf_increment" in c.properties]
    stamps = [c.properties.get("wf_start_time") for c in timed]
    starts = np.array([float(c.properties.get("wf_start_offset", 0)) for c in timed])
    if timed and all(isinstance(stamp, np.datetime64) for stamp in stamps):
        starts += (np.array(stamps) - stamps[0]) / np.timedelta64(1, "s")
    if timed and np.ptp(starts) > timed[0].properties["wf_increment"] / 2:
        raise DataError(
            f"The channels {[c.name for c in timed]} begin up to {np.ptp(starts):g} s apart. "
            "Align them with npTDMS, and build the Data yourself."
        )

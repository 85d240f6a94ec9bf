"""Damaged files of every format, which must give a result or a `DataError`

python -m experiments.fuzz SECONDS [FIRST_SEED]. Each file gets ten seconds and a gigabyte.
"""

import gzip
import io
import itertools
import json
import logging
import re
import resource
import signal
import sys
import tempfile
import time
import traceback
import warnings
import zipfile
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.io import savemat

import jaxid
from experiments.exports import ANGLE, RECORDS, RESPONSES, SIZE, F, T, U, Y, Z, write_xls, written

SECONDS, BYTES = 10, 2**30
OCTAVE = Path(__file__).parents[1] / "tests" / "fixtures" / "octave.mat"
BINARY_READERS = (
    "arrays",
    "matlab",
    "octave",
    "tdms",
    "workbook",
    "source",
)  # which report damage as a ValueError
PIECES = [*b'" , ; \t \n \r # - . e 0 [ ] { } ( ) : / \0 \xff'.split(b" "), b" ", b"1e999"]
PIECES += [b"9" * 12, b"nan", b"Time", b"\xff\xff\xff\x7f", b"2024-10-27 02:30:00 CET"]


def originals():
    """The suffix, the content, and whether it is a response."""
    for separator in "\t, ":
        for is_response, layouts in enumerate((RECORDS, RESPONSES)):
            for layout in layouts.values():
                yield ".txt", written(layout, separator).encode(), is_response
    frame = pd.DataFrame({"Time": T, "u": U, "y": Y})
    dated = frame.assign(Time=pd.Timestamp("2024-10-26 23:55") + pd.to_timedelta(60 * T, "s"))
    texts = [frame.to_json(orient=x) for x in ("records", "split", "columns", "index")]
    texts += [json.dumps({"log": frame.to_dict("list"), "fs": 4}), dated.melt("Time").to_csv()]
    texts += [dated.to_csv(date_format=x) for x in ("%y/%m/%d %X", "%Y%m%d%H%M%S", "%X", None)]
    texts += [pd.concat([frame] * 60).assign(Time=np.arange(2400)).to_csv(), OCTAVE.read_text()]
    texts += [frame.assign(device=["A", "B"] * 20, sigma=0.1, MDV=0).to_csv(), dated[::-1].to_csv()]
    texts += [dated.assign(Millitm=7).to_csv(date_format=x) for x in ("%F %X GMT+1", "%X:250")]
    for text in texts * 3:
        yield ".txt", text.encode(), False
    points = "".join(f"{f} {a} {b}\n" for f, a, b in zip(F[::-1], SIZE, ANGLE, strict=True))
    yield from [(".s1p", f"! a port\n# Hz S MA R 50\n{points}".encode(), True)] * 5
    variables = {"t": T, "u": U, "y": Y, "Ts": 0.25, "run": {"G": Z, "cells": [[U], "a"]}}
    writers = {
        ".mat": lambda file: savemat(file, variables),
        "_packed.mat": lambda file: savemat(file, variables, do_compression=True),
        "_4.mat": lambda file: savemat(file, {"t": T, "u": U, "y": Y}, format="4"),
        ".npz": lambda file: np.savez(file, t=T, u=U, y=Y),
        ".npy": lambda file: np.save(file, frame.to_records(index=False)),
        ".parquet": dated.to_parquet,
        ".xlsx": dated.to_excel,
        ".ods": lambda file: dated.to_excel(file, engine="odf"),
        ".xls": lambda file: write_xls(file, [list(frame), *frame.to_numpy().tolist()]),
        ".tdms": _write_tdms,
        ".csv.gz": lambda file: file.write(gzip.compress(frame.to_csv().encode(), mtime=0)),
        ".zip": lambda file: frame.to_csv(file, compression="zip"),
    }
    for suffix, write in writers.items():
        write(file := io.BytesIO())
        yield from [(suffix, file.getvalue(), False)] * 8


def _write_tdms(file):
    import nptdms

    with nptdms.TdmsWriter(file) as writer:
        channels = {"u": U, "y": Y}.items()
        writer.write_segment(
            [nptdms.ChannelObject("run", *c, {"wf_increment": 0.25}) for c in channels]
        )


def damaged(content, rng):
    if content.startswith(b"PK") and rng.random() < 0.7:  # or a checksum would catch it all
        with (
            zipfile.ZipFile(io.BytesIO(content)) as old,
            zipfile.ZipFile(file := io.BytesIO(), "w") as new,
        ):
            chosen = rng.choice(old.namelist())
            for name in old.namelist():
                part = old.read(name)
                new.writestr(
                    name, damaged(part, rng) if name == chosen or "sheet1" in name else part
                )
        return file.getvalue()
    content = bytearray(content)
    for _ in range(rng.integers(1, 5)):
        at = int(len(content) * rng.random() ** rng.choice([1, 3]))
        span, piece = slice(at, at + int(rng.geometric(0.05))), PIECES[rng.integers(len(PIECES))]
        match rng.integers(7):
            case 0:
                content[at : at + 1] = rng.bytes(1)
            case 1:
                content[at : at + len(piece)] = piece
            case 2:
                content[at:at] = piece * int(rng.choice([1, 1, 3, 3000]))
            case 3:
                del content[span]
            case 4:
                content[span] = content[span] * int(rng.choice([2, 50]))
            case 5:
                del content[at + 1 :]
            case 6:
                number = re.compile(rb"\d+").search(content, at)
                content[slice(*number.span()) if number else span] = b"%d" % 10 ** rng.integers(12)
    return bytes(content)


def trial(files, seed, folder):
    rng = np.random.default_rng(seed)
    suffix, content, is_response = files[rng.integers(len(files))]
    (path := folder / f"file{suffix}").write_bytes(damaged(content, rng))
    row = int(rng.integers(1, 50))
    options = [
        {},
        {},
        {},
        {},
        {"rows": (row, None)},
        {"rows": (1, row)},
        {"header": row},
        {"header": False},
    ]
    options = options[rng.integers(len(options))]
    if is_response:
        return jaxid.read_response(path, **options)
    columns = [{"inputs": "u", "outputs": "y"}] * 3 + [{"inputs": 1, "outputs": -1, "time": 0}]
    return jaxid.read(path, **columns[rng.integers(4)], **options)


def outcome(files, seed, folder):
    """A library's own error may be passed on as damage. But one that jaxid raised by accident
    is a failure in any wrapping, and so is a lack of memory."""
    try:
        trial(files, seed, folder)
    except jaxid.DataError as error:
        cause = error.__context__ and error.__context__.__cause__
        place = cause and Path(traceback.extract_tb(cause.__traceback__)[-1].filename)
        is_own = place and "jaxid" in place.parts[-3:] and place.stem not in BINARY_READERS
        if is_own or isinstance(cause, MemoryError):
            raise cause from None
        return "refused"
    return "read"


def _too_long(*_):
    raise KeyboardInterrupt  # which no reader takes for a damaged file


def _peak():
    return 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def main(argv=None):
    seconds, first = map(int, [*(sys.argv[1:] if argv is None else argv), 0][:2])
    files, counts, longest = list(originals()), Counter(), 0.0
    warnings.simplefilter("ignore", UserWarning)
    warnings.simplefilter("error", RuntimeWarning)
    logging.getLogger("nptdms.types").disabled = True
    jaxid.Data(U, Y, dt=1)  # JAX reserves its address space.
    used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (used + 2 * BYTES,) * 2)
    signal.signal(signal.SIGALRM, _too_long)
    before, end = _peak(), time.monotonic() + seconds
    with tempfile.TemporaryDirectory() as folder:
        for seed in itertools.takewhile(lambda _: time.monotonic() < end, itertools.count(first)):
            began, peak = time.monotonic(), _peak()
            signal.alarm(SECONDS)
            try:
                counts[outcome(files, seed, Path(folder))] += 1
            except (Exception, KeyboardInterrupt):
                counts["failed"] += 1
                print(f"Seed {seed}:", traceback.format_exc(limit=-2, chain=False)[-700:])
            signal.alarm(0)
            longest = max(longest, time.monotonic() - began)
            if (more := _peak() - peak) > BYTES / 10:
                print(f"Seed {seed} raised the peak of memory by {more / 1e6:.0f} MB.")
    grown = _peak() - before
    print(f"{dict(counts)}; the longest took {longest:.1f} s; memory grew by {grown / 1e6:.0f} MB")
    sys.exit(bool(counts["failed"]) or grown > BYTES)


if __name__ == "__main__":
    main()

"""Tables as instruments write them. A file is read rightly, or refused by name."""

import contextlib
import itertools
import subprocess
import sys
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

import jaxid
from experiments.exports import ANGLE, RECORDS, RESPONSES, SIZE, F, K, T, U, Y, Z, rows, written
from jaxid import DataError
from jaxid.io import text_body

NAMES = {"inputs": "u", "outputs": "y"}
VARIANTS = [
    {},
    {"separator": ","},
    {"separator": ";", "decimal": ","},
    {"separator": "|", "blank": True},
    {"separator": " "},
    {"case": str.upper, "title": True},
    {"case": str.lower, "separator": ",", "blank": True, "title": True},
]
# These would have more names than columns, and commas of two kinds.
GARBLED = {("between tags", " "), ("one cartesian cell", ";")}


@pytest.fixture
def file(tmp_path):
    def write(content, encoding="utf-8"):
        text = content if isinstance(content, str) else written(content)
        (tmp_path / "export.txt").write_bytes(text.encode(encoding))
        return tmp_path / "export.txt"

    return write


def assert_record(data, kept=K):
    np.testing.assert_allclose(np.c_[data.t, data.u, data.y], np.c_[T, U, Y][kept], atol=1e-9)


def assert_response(data):
    np.testing.assert_allclose(np.c_[data.w, data.response], np.c_[2 * np.pi * F, Z], rtol=1e-8)


@pytest.mark.parametrize("name", RECORDS)
def test_every_variant_of_a_record(file, name):
    for variant, encoding in zip(VARIANTS, itertools.cycle(["utf-8", "utf-16", "cp1252"])):
        assert_record(jaxid.read(file(written(RECORDS[name], **variant), encoding), **NAMES))


@pytest.mark.parametrize("name", RESPONSES)
def test_every_variant_of_a_response(file, name):
    for variant, encoding in zip(VARIANTS, itertools.cycle(["utf-8", "utf-16", "utf-8-sig"])):
        is_garbled = (name, variant.get("separator")) in GARBLED
        with pytest.raises(DataError) if is_garbled else contextlib.nullcontext():
            assert_response(
                jaxid.read_response(file(written(RESPONSES[name], **variant), encoding))
            )


@pytest.mark.parametrize("name", ["before another table", "LabVIEW in segments", "text below"])
def test_a_worksheet_follows_the_same_rules(tmp_path, name):
    book = openpyxl.Workbook()
    for row in RECORDS[name]:
        book.active.append(row)
    book.save(tmp_path / "log.xlsx")
    assert_record(jaxid.read(tmp_path / "log.xlsx", **NAMES))
    with pytest.raises(DataError, match="no column 'v'"):
        jaxid.read(tmp_path / "log.xlsx", inputs="v", outputs="y")


LONG = np.c_[np.arange(5000) / 4, np.arange(5000) % 7, np.arange(5000) % 5]
NAMED, DATA = ["Time", "u", "y"], rows(*LONG.T)
OTHER = [["Pt", "Vf", "Im", "Temp"], *rows(*LONG.T, LONG[:, 0])]


@pytest.mark.parametrize(
    "layout",
    [
        [*OTHER, ["CURVE2"], NAMED, *DATA],
        [NAMED, *DATA, ["CURVE2"], *OTHER],
        [NAMED, *DATA[:3000], *RECORDS["LabVIEW"][4:13], NAMED, *DATA[3000:]],
        [NAMED, *DATA, *[["The rig was stopped."]] * 1500],
        [*[["The rig was started."]] * 2500, NAMED, *DATA],
    ],
)
def test_long_tables(file, monkeypatch, layout):
    monkeypatch.setattr(text_body, "_BLOCK", 5000)
    data = jaxid.read(file(layout), **NAMES)
    np.testing.assert_array_equal(np.c_[data.t, data.u, data.y], LONG)


@pytest.mark.parametrize("kind", ["text", "workbook"])
def test_rows_deep_in_a_long_table(file, tmp_path, monkeypatch, kind):
    monkeypatch.setattr(text_body, "_BLOCK", 5000)
    path = file([NAMED, *DATA])
    if kind == "workbook":
        pd.DataFrame(LONG, columns=NAMED).to_excel(path := tmp_path / "log.xlsx", index=False)
    np.testing.assert_array_equal(
        jaxid.read(path, **NAMES, rows=(1502, 4501)).t, LONG[1500:4500, 0]
    )


def test_rows_and_header_are_the_way_out(file):
    plain = RECORDS["plain"]
    path = file([*plain, [""], ["Time", "u", "y", "z"], *rows(T, 2 * U, Y, Y)])
    with pytest.raises(DataError, match=r"rows=\(2, 41\).*Time \| u \| y.*rows=\(44, 83\)"):
        jaxid.read(path, **NAMES)
    for way in {"rows": (2, 41)}, {"rows": slice(None, 42)}, {"header": 1}:
        assert_record(jaxid.read(path, **NAMES, **way))
    assert_record(jaxid.read(path, **NAMES, rows=(12, 21)), K[10:20])
    for way in {"rows": (50, None)}, {"header": 43}:
        assert jaxid.read(path, **NAMES, **way).u.max() == 2
    numbered = file([["0", "10", "20"], *plain[1:]])
    assert_record(jaxid.read(numbered, inputs="10", outputs="20", time=0, header=1))
    titled = file([["a", "b"], *plain[1:]])
    assert_record(jaxid.read(titled, inputs=1, outputs=2, time=0, header=False))


def test_the_notes_say_how_the_file_was_understood(file):
    data = jaxid.read(file(RECORDS["milliseconds above"]), **NAMES)
    assert (
        "tabs, from row 3" in data.notes[0]
        and "0.25, from 'Sample Interval 250 msec'" in data.notes[1]
    )
    assert data[5:].detrend().notes == data.notes
    with jaxid.fit.result.quietly():
        assert jaxid.lssvf(data, 1, cutoff=1.0).notes == data.notes
    notes = jaxid.read_response(file(RESPONSES["functions"]))[3:].notes
    assert "the imaginary part is minus '-Im(Z)/Ohm'" in notes[1]


def stamped(form, start="2024-03-14 23:50", zone=None):
    times = pd.date_range(start, periods=len(K), freq="5min", tz="UTC").tz_convert(zone)
    return [["Time", "u", "y"], *rows(times.strftime(form), U, Y)]


AUTUMN = {"start": "2024-10-26 23:30", "zone": "Europe/Berlin"}
FORMS = ["%y/%m/%d %X", "%y-%m-%d %X", "%d/%m/%y %X", "%Y%m%d%H%M%S", "%Y%m%d%H%M", "%H%M%S"]
FORMS += ["%Y%m%d_%H%M%S", "%Y%m%dT%H%M%S", "%F %X CET", "%a %b %d %X %Y"]


@pytest.mark.parametrize("layout", [*map(stamped, FORMS), stamped("%F %X %Z", **AUTUMN)])
def test_dates(file, layout):
    np.testing.assert_allclose(jaxid.read(file(layout), **NAMES).t, 300 * K)


def as_tags(layout, order=list):
    tags = [[t, name, x] for t, *values in layout[1:] for name, x in zip("uy", values, strict=True)]
    return [["Time", "Tag", "Value"], *order(tags)]


LOCAL = stamped("%F %X", **AUTUMN)


@pytest.mark.parametrize(
    ("layout", "message"),
    [
        (LOCAL, "summer time"),
        ([LOCAL[0], *sorted(LOCAL[1:])], "summer time"),
        (as_tags(LOCAL), "summer time"),
        (as_tags(LOCAL, sorted), "summer time"),
        (as_tags(LOCAL, reversed), "summer time"),
        ([["Sample Interval", "5", "ticks"], ["u", "y"], *rows(U, Y)], "5 ticks.*not understood"),
        ([["dt", "2"], ["Sample Rate", "2"], ["u", "y"], *rows(U, Y)], "disagree"),
        ([["Delta_X", "1", "2"], ["X_Value", "u", "y"], *rows([""] * 40, U, Y)], "disagree"),
        ([["dt", "1"], ["u", "y"], *rows(U, Y), ["u", "y"], *rows(U, Y)], r"rows=\(3, 42\)"),
        ([NAMED, *DATA[:9], ["pump", "was", "off"], *DATA[9:20]], "Row 11.*pass rows"),
        ([["Sample Rate: 44", "100 Hz"], ["u", "y"], *rows(U, Y)], "44,100 Hz.*not understood"),
        ([NAMED, ["s", "V", "V"], *DATA[:9], NAMED, ["ms", "V", "V"], *DATA[9:20]], "Several"),
        ([NAMED, *DATA[:9], ["Average"], ["9", "1", "2"]], "Row 11.*pass rows"),
        ([NAMED, *DATA[:9], ["about 3", "1", "2"]], "Row 11.*not a number"),
        ([["Time", "a", "b"], *DATA[:9]], r"no column 'u'.*header or rows.*1 reads .Time \| a"),
    ],
)
def test_a_record_that_is_refused(file, layout, message):
    with pytest.raises(DataError, match=message):
        jaxid.read(file(layout), **NAMES)


@pytest.mark.parametrize(
    ("layout", "message"),
    [
        ([["Sample Interval", "1", "s"], ["Time (s)", "u", "y"], *rows(T, U, Y)], "disagrees"),
        (stamped("%F %X", "2024-03-31 00:00", "Europe/Berlin"), "summer time"),
    ],
)
def test_a_doubt_about_the_clock_is_warned_of_and_noted(file, layout, message):
    with pytest.warns(UserWarning, match=message):
        assert message in jaxid.read(file(layout), **NAMES).notes[-1]


def test_each_clock_has_its_own_unit(file):
    layout = [["Time (ms)", "u", "Time (s)", "y"], *rows(1000 * T, U, T, Y)]
    assert_record(jaxid.read(file(layout), **NAMES))


SWEEP = rows(F, Z.real, Z.imag)


@pytest.mark.parametrize(
    ("layout", "message"),
    [
        ([["Freq (cHz)", "Re", "Im"], *SWEEP], "'cHz', is not understood"),
        ([["freq (mhz)", "Re", "Im"], *SWEEP], "'mhz', is not understood"),
        ([["log f (Hz)", "Re", "Im"], *SWEEP], "logarithm|holds the frequency"),
        ([["Freq (Hz)", "Re x 10^-3", "Im"], *SWEEP], "multiple"),
        ([["Freq (Hz)", "Insertion Loss (dB)", "Phase (deg)"], *SWEEP], "inverse"),
        ([["Freq (Hz)", "Re (nm)", "Im (mm)"], *SWEEP], "same unit"),
        ([["Freq (Hz)", "Re(Z)", "Im(Y)"], *SWEEP], "Say which"),
        ([["Hz", "Mag", "deg"], *rows(F, np.where(F == 1, -999, SIZE), ANGLE)], "magnitude_unit"),
        ([["Hz", "Re", "Im"], *SWEEP, ["Step R=2k"], *SWEEP], r"rows=\(2, 25\)"),
    ],
)
def test_a_response_that_is_refused(file, layout, message):
    with pytest.raises(DataError, match=message):
        jaxid.read_response(file(layout))


def test_settings_beside_the_first_rows_take_none_of_them(file):
    beside = [["Record Length", "40"], ["Interval", "0.25"], *[["", ""]] * 3, ["Source", "CH1"]]
    layout = [
        [*left, *row] for left, row in zip(beside + [["", ""]] * 34, rows(T, U, Y), strict=True)
    ]
    assert_record(jaxid.read(file(written(layout, ",")), time=2, inputs=3, outputs=4))


def test_a_header_in_quotes_with_another_separator(file):
    above = '"Z60W Data File"\n""\n0,2,0,1,0.1,10000\n24\n"  Freq (Hz)   Z\'(a)    Z\'\'(b)"\n'
    assert_response(jaxid.read_response(file(above + written(SWEEP, ","))))


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it limits the memory as Linux does")
def test_damaged_files_give_a_result_or_an_error():
    command = [sys.executable, "-m", "experiments.fuzz", "15"]
    done = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert done.returncode == 0 and "refused" in done.stdout, done.stdout + done.stderr

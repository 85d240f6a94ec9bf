"""Files as loggers, historians and oscilloscopes write them."""

import tracemalloc
import zipfile

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
from scipy.io import savemat

import jaxid
from jaxid import DataError
from jaxid.io import text_body

K = np.arange(70)
U, Y = 1.0 + (K > 10), 0.5 * K
NAMES = {"inputs": "u", "outputs": "y"}


@pytest.fixture
def read(tmp_path):
    def write_and_read(text, **options):
        (tmp_path / "log.csv").write_text(text, encoding="utf-8")
        return jaxid.read(tmp_path / "log.csv", **(NAMES | options))

    return write_and_read


def assert_holds(data, dt, start=0.0):
    np.testing.assert_array_equal(np.c_[data.u, data.y], np.c_[U, Y])
    np.testing.assert_allclose([data.dt, data.t[0]], [dt, start], rtol=1e-9)


def test_a_struct_array_by_path_and_by_name(tmp_path):
    signals = np.array([[("u", U), ("y", Y)]], dtype=[("Name", "O"), ("Data", "O")])
    savemat(path := tmp_path / "run.mat", {"run": {"X": {"Data": 0.01 * K}, "Y": signals}})
    assert_holds(jaxid.read(path, inputs="run.Y[0].Data", outputs="run.Y[1].Data"), 0.01)
    assert_holds(jaxid.read(path, **NAMES), 0.01)


def test_matlab_7_3(tmp_path):
    def put(group, name, value):
        text = isinstance(value, str)
        array = np.array([list(map(ord, value))], "u2") if text else np.atleast_2d(value)
        group[name] = array.T
        group[name].attrs["MATLAB_class"] = np.bytes_("char" if text else "double")
        return group[name].ref

    with h5py.File(path := tmp_path / "run.mat", "w", userblock_size=512) as file:
        put(file, "z", np.c_[U, Y]), put(file, "Ts", 0.5)
        refs, signals = file.create_group("#refs#"), file.create_group("run/Y")
        for field, values in {"Name": "uy", "Data": (U, Y)}.items():
            cells = [[put(refs, f"{field}{k}", value)] for k, value in enumerate(values)]
            signals.create_dataset(field, data=cells, dtype=h5py.ref_dtype)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    for inputs, outputs in [("z[0]", "z[1]"), ("run.Y[0].Data", "y")]:
        assert_holds(jaxid.read(path, inputs=inputs, outputs=outputs), 0.5)
    path.write_bytes(path.read_bytes()[:2000])
    with pytest.raises(DataError, match="damaged"):
        jaxid.read(path, **NAMES)


def test_parquet(tmp_path):
    stamps = pd.date_range("2024-03-31", periods=len(K), freq="10min", tz="Europe/Paris")
    pd.DataFrame({"u": U, "y": Y}, stamps).to_parquet(path := tmp_path / "log.parquet")
    assert_holds(jaxid.read(path, **NAMES), 600)
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(DataError, match="damaged"):
        jaxid.read(path, **NAMES)


@pytest.mark.parametrize(
    ("above", "start"),
    [
        ("X,u,y,Start,Increment,\nSequence,Volt,Volt,-1.2e-03,2.0e-06\n", -1.2e-3),
        ("X,u,y,t0 =-0.0012s,tInc = 2e-6\n", -1.2e-3),
        ("Sample Interval,2,us\nX,u,y\n", 0),
        ("# Sampling rate: 500 kHz\nX,u,y\n", 0),
    ],
)
def test_a_clock_stated_above_the_table(read, above, start):
    assert_holds(read(above + "".join(f"{k},{U[k]},{Y[k]},\n" for k in K)), 2e-6, start)


def long_form(u_at=K, y_at=K):
    both = [(k, "u", U[int(k)]) for k in u_at] + [(k, "y", Y[k]) for k in y_at]
    rows = [*both, (3, "state", "Running"), (4, "other", 9.0)]
    frame = pd.DataFrame(rows, columns=["Time", "Tag", "Value"]).assign(Quality="Good")
    return frame.assign(Time=pd.Timestamp("2024-01-31 23:59:30") + pd.to_timedelta(frame.Time, "s"))


@pytest.mark.parametrize("u_at", [K, [0, 11], [0, 4.5, 11, 30.25]])
@pytest.mark.parametrize("order", ["by tag", "by time", "newest first"])
def test_one_tag_a_row(read, u_at, order):
    frame = long_form(u_at)
    if order != "by tag":
        frame = frame.sort_values("Time", ascending=order == "by time")
    assert_holds(read(frame.to_csv(index=False, date_format="%d/%m/%Y %H:%M:%S.%f")), 1)
    assert_holds(jaxid.Data.from_dataframe(frame, **NAMES), 1)


def test_tags_with_their_own_clocks_lose_no_change(read):
    frame = long_form([1.5, 11.25], K[::2])
    frame.loc[4, "Quality"] = "Bad: sensor"
    data = read(frame.to_csv(index=False))
    np.testing.assert_array_equal(data.t[:8], [1.5, 2, 4, 6, 8, 10, 11.25, 12])
    np.testing.assert_array_equal(data.u[:8, 0], [1] * 6 + [2] * 2)
    np.testing.assert_array_equal(data.y[:8, 0], [np.nan, 1, np.nan, 3, 4, 5, np.nan, 6])
    with pytest.raises(DataError, match=r"no tag 'z'.*'state'"):
        read(frame.to_csv(index=False), outputs="z")


@pytest.mark.parametrize("header", ["Time,u,Time,y", "t1,u,t2,y", "u Time,u,y Time,y"])
def test_a_clock_before_each_tag(read, header):
    changes = ["0,1", "11,2"] + [","] * len(K)
    assert_holds(read(header + "".join(f"\n{changes[k]},{k},{Y[k]}" for k in K)), 1)


def test_an_input_logged_on_change(read):
    text = "t,u,y" + "".join(f"\n{k},{U[k] if k in (0, 11) else ''},{Y[k]}" for k in K)
    assert_holds(read(text, fill="previous"), 1)
    with pytest.raises(DataError, match="Row 3.*fill='previous'"):
        read(text)
    with pytest.raises(DataError, match="Row 2.*No earlier value"):
        read(text.replace("0,1.0,", "0,,"), fill="previous")


@pytest.fixture
def book():
    book = openpyxl.Workbook()
    for row in [["time", "u", "y"], *np.c_[K, U, Y].tolist()]:
        book.active.append(row)
    return book


@pytest.mark.parametrize("form", ["hh:mm:ss", "[h]:mm:ss"])
@pytest.mark.parametrize("days", [1 / 24, 1])
def test_hours_past_a_day(book, tmp_path, form, days):
    for k in K.tolist():
        book.active.cell(k + 2, 1, k * days).number_format = form
    book.save(tmp_path / "log.xlsx")
    assert_holds(jaxid.read(tmp_path / "log.xlsx", **NAMES), 86400 * days)


def test_a_strict_workbook(book, tmp_path):
    book.save(tmp_path / "usual.xlsx")
    with (
        zipfile.ZipFile(tmp_path / "usual.xlsx") as usual,
        zipfile.ZipFile(tmp_path / "strict.xlsx", "w") as strict,
    ):
        for name in usual.namelist():
            text = (
                usual.read(name).decode().replace("<workbook ", '<workbook conformance="strict" ')
            )
            for part in ("spreadsheetml", "officeDocument", "drawingml"):
                text = text.replace(
                    f"schemas.openxmlformats.org/{part}/2006", f"purl.oclc.org/ooxml/{part}"
                )
            strict.writestr(name, text)
    assert_holds(jaxid.read(tmp_path / "strict.xlsx", **NAMES), 1)


@pytest.mark.parametrize("cells", ["C5:C5", "B2:B71", "A2:C71"])
def test_formulas_without_results(book, tmp_path, cells):
    for cell in (cell for row in book.active[cells] for cell in row):
        cell.value = "=1+1"
    book.save(tmp_path / "log.xlsx")
    with pytest.raises(DataError, match=f"Row {cells[1]}.*no stored result.*save it"):
        jaxid.read(tmp_path / "log.xlsx", **NAMES)


def test_memory_follows_the_content(read, book, tmp_path):
    book.active["XFD3"].number_format, book.active["XFC9"] = "0.0", "a note"
    book.save(tmp_path / "log.xlsx")
    rows = "".join(f"{k},{k % 7},{k % 5}.5\n" for k in range(10_000))
    tracemalloc.start()
    try:
        assert_holds(jaxid.read(tmp_path / "log.xlsx", **NAMES), 1)
        assert len(read("calibration" + ",1.0" * 4096 + "\n\nt,u,y\n" + rows)) == 10_000
        with pytest.raises(DataError, match="Row 10002 has 4097 columns"):
            read("t,u,y\n" + rows + "1" + ",1.0" * 4096)
        assert tracemalloc.get_traced_memory()[1] < 30e6
    finally:
        tracemalloc.stop()


LONG = pd.DataFrame(
    np.c_[np.arange(4000) / 4, np.random.default_rng(0).standard_normal((4000, 2)) / 100],
    columns=["t", "u", "y"],
)
CLEAN = LONG.to_csv(index=False, lineterminator="\n")
DATED = LONG.assign(t=pd.Timestamp("2024-01-31 23:55") + pd.to_timedelta(LONG.t, "s"))
LONG_FORMS = {
    "clean": CLEAN,
    "spaces": CLEAN.replace(",", "  "),
    "decimal comma": LONG.to_csv(index=False, sep=";", decimal=",", lineterminator="\n"),
    "quoted": LONG.to_csv(index=False, decimal=",", lineterminator="\n"),
    "blank lines": CLEAN.replace("\n", "\n\n"),
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "remarks": CLEAN.replace("\n700.0", "\n# 1,2,3\n700.0").replace(
        "\n800.0", "\npump on,,\n800.0"
    ),
    "totals": CLEAN + "Total,1,2\n",
    "notes": LONG.assign(note='a, "b"\nc').to_csv(index=False, lineterminator="\n"),
    "dates": DATED.to_csv(index=False, lineterminator="\n"),
    "day first": DATED.to_csv(index=False, date_format="%d/%m/%Y %H:%M:%S.%f", lineterminator="\n"),
    "tags": LONG.melt("t").to_csv(index=False, lineterminator="\n"),
}


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(text_body, "_BLOCK", 10_000)


@pytest.mark.parametrize("form", LONG_FORMS)
def test_a_long_file_keeps_every_digit(read, small_blocks, form):
    data = read(LONG_FORMS[form])
    np.testing.assert_array_equal(np.c_[data.t, data.u, data.y], LONG)


@pytest.mark.parametrize("blank", [1, 2])
@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("750,1,2,3", " has 4 columns"),
        ("750,about 1,2", ", column 'u'.*not a number"),
        ("750,,2", ", column 'u'.*missing"),
        ("750,1,inf", ", column 'y'.*infinite"),
        ('750,"1,5",2', ", column 'u'.*decimal mark"),
        ("7,1,2", ", column 't'.*backwards"),
        ('750,"1,2', ", column 'u': '\"1' is not a number"),
    ],
)
def test_a_fault_deep_in_a_long_file_is_named(read, small_blocks, row, message, blank):
    lines = CLEAN.splitlines()
    lines[3001] = row
    with pytest.raises(DataError, match=f"Row {3001 * blank + 1}{message}"):
        read(("\n" * blank).join(lines))


def test_missing_outputs_and_rounded_times_in_a_long_file(read, small_blocks):
    k = np.arange(20_000)
    y = np.where(k % 1500 == 1499, "Bad", "1.5")
    data = read("t,u,y" + "".join(f"\n{j / 30:.2f},{j % 2},{y[j]}" for j in k))
    assert data.dt == pytest.approx(1 / 30, rel=1e-12)
    np.testing.assert_array_equal(np.isnan(data.y[:, 0]), y == "Bad")


def test_an_object_that_is_stored_with_its_fields_is_read(tmp_path):
    from scipy.io.matlab import MatlabObject

    fields = np.empty((1, 1), [(name, object) for name in ("OutputData", "InputData", "Ts")])
    fields[0, 0] = np.arange(5.0) ** 2, np.arange(5.0), 0.5
    savemat(tmp_path / "z.mat", {"z": MatlabObject(fields, "iddata")})
    data = jaxid.read(tmp_path / "z.mat", inputs="z.InputData", outputs="z.OutputData")
    assert data.dt == 0.5 and data.y[-1, 0] == 16

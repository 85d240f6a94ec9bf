import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest
from scipy.io import loadmat, savemat

import jaxid
from jaxid import DataError

T = 0.5 * np.arange(12)
U = np.array([0, 0, 1250.5, 1250.5, -3, -3, 7, 7, 0.25, 0.25, 1, 1])
Y = np.round(np.sin(T) + 20, 4)
FRAME = pd.DataFrame({"Time": T, "Heater": U, "Temp": Y})
CLEAN = FRAME.to_csv(index=False, lineterminator="\n")
HEADER, BODY = CLEAN.split("\n", 1)
NAMES = {"inputs": "Heater", "outputs": "Temp"}


@pytest.fixture
def read(tmp_path):
    def write_and_read(content, **options):
        path = tmp_path / "log.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return jaxid.read(path, **(NAMES | options))

    return write_and_read


def assert_clean(data):
    np.testing.assert_array_equal(np.c_[data.t, data.u, data.y], FRAME)
    assert data.dt == 0.5


def stamped(times):
    return FRAME.assign(Time=list(times)).to_csv(index=False)


SAVED = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", " | "),
    "spaces": CLEAN.replace(",", "   "),
    "decimal comma": FRAME.to_csv(index=False, sep=";", decimal=","),
    "quoted decimal comma": FRAME.to_csv(index=False, decimal=","),
    "spaces and decimal comma": FRAME.to_csv(index=False, sep=" ", decimal=","),
    "thousands": CLEAN.replace("1250.5", '"1,250.5"'),
    "fortran": CLEAN.replace("1250.5", "0.12505D+04"),
    "minus sign": CLEAN.replace("-", "−"),
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without bom": CLEAN.encode("utf-16-be"),
    "old mac": CLEAN.replace("\n", "\r"),
    "title": "Step test 3\nRate,2\nOperator,Ann\n\n" + CLEAN,
    "units": f"{HEADER}\ns,%,°C\n{BODY}".encode("cp1252"),
    "units in names": "Time (s) Heater [W] Temp (°C)\n" + BODY.replace(",", " "),
    "groups": "Clock,In,Out\n" + CLEAN,
    "comments": '# a, "b\n' + CLEAN.replace("\n2.0", "\n# 9,9,9\n\npump on\n2.0") + ",,\n",
    "numpy header": "# " + CLEAN.replace(",", " "),
    "index": FRAME.to_csv(),
    "printed frame": FRAME.to_string(),
    "case": CLEAN.upper(),
    "sep line": "sep=;\n" + CLEAN.replace(",", ";"),
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "totals": CLEAN + "Total,1,2\n",
    "notes": FRAME.assign(Note='a, "b"\nc 1').to_csv(index=False),
}


@pytest.mark.parametrize("form", SAVED)
def test_a_saved_file_reads_like_the_clean_one(read, form):
    assert_clean(read(SAVED[form]))


@pytest.mark.parametrize("above", ["", "Step test\n", "% log\n", f"{HEADER}\ns,W,K\n"])
def test_positions(read, above):
    data = read(above + BODY, inputs="1", outputs=2, time=0)
    assert_clean(data)
    assert data.input_names == (("Heater",) if HEADER in above else ("column 1",))


@pytest.mark.parametrize("encoding, name", [("cp1251", "Нагрев"), ("gbk", "温度"), ("cp1252", "é")])
def test_the_wanted_name_finds_the_code_page(read, encoding, name):
    assert_clean(read(CLEAN.replace("Temp", name).encode(encoding), outputs=name))


def test_missing_outputs_from_the_first_row_on(read):
    cells = ["Bad", "", "NaN", "#N/A", *Y[4:-1], "I/O Timeout"]
    data = read(FRAME.assign(Temp=cells).to_csv(index=False))
    np.testing.assert_array_equal(data.y[:, 0], [np.nan] * 4 + list(Y[4:-1]) + [np.nan])


@pytest.mark.parametrize(
    "content, options, message",
    [
        (CLEAN, {"outputs": "T2"}, r"no column 'T2'.*'Time', 'Heater', 'Temp'"),
        (CLEAN.replace("0.0,0.0", "0.0,about 0"), {}, "Row 2, column 'Heater'.*not a number"),
        (CLEAN.replace("1250.5", ""), {}, "Row 4, column 'Heater'.*missing"),
        (CLEAN.replace("1250.5", "inf"), {}, "Row 4, column 'Heater'.*infinite"),
        (CLEAN.replace("1250.5", "1_250"), {}, "Row 4, column 'Heater'"),
        (CLEAN.replace("1250.5", '"12,5"'), {}, "Row 4, column 'Heater'.*decimal mark"),
        (CLEAN.replace("1250.5", "1,250.5"), {}, "Row 4 has 4 columns"),
        (CLEAN.replace(".", ","), {}, "Row 2 has 6 columns"),
        (CLEAN.replace(",1250.5", "").replace(",", " "), {}, "Row 4 has 2 columns"),
        (CLEAN.replace("\n2.0", "\n0.7"), {}, "Row 6, column 'Time'.*backwards"),
        (CLEAN.replace("\n2.0", '\n"2.0'), {}, "Row 6, column 'Time': '\"2.0' is not a number"),
        (CLEAN.replace("Time", "Temp"), {"dt": 1}, "any of the columns"),
        (CLEAN.replace("Time", "T"), {}, "Pass time.*or dt"),
        (CLEAN, {"dt": 1, "time": 0}, "one of time"),
        (CLEAN, {"outputs": 1}, "twice"),
        (CLEAN, {"encoding": "klingon"}, "encoding"),
        ("Time;Heater;Temp\n0;1,250;3\n1;2,500;4\n", {}, "Row 2, column 'Heater'.*decimal="),
        (stamped(f"01/{k + 1:02}/2024" for k in range(12)), {}, "Row 3.*dayfirst"),
        (stamped(f"10:{k:02}" for k in range(12)), {}, "time_unit"),
        (stamped(45000 + np.arange(12) / 1440), {}, "time_unit='d'"),
        (HEADER, {}, "no rows"),
        (b"", {}, "empty"),
        (b"PK\x03\x04 cut short", {}, "damaged"),
        (b"MATLAB 5.0 cut short", {}, "damaged"),
        (bytes(range(1, 256)), {}, "not a text file"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 40 else "",
)
def test_bad_or_ambiguous_content_is_named(read, content, options, message):
    with pytest.raises(DataError, match=message):
        read(content, **options)


def test_decimal_settles_a_doubt(read):
    text = "Time;Heater;Temp\n0;1,250;3\n1;2,500;4\n"
    assert read(text, decimal=",").u[0, 0] == 1.25
    assert read(text, decimal=".").u[0, 0] == 1250


MINUTES = pd.date_range("2024-01-31 23:55", periods=12, freq="min")
FORMATS = ["%Y-%m-%dT%H:%M:%SZ", "%d/%m/%Y %H:%M", "%m/%d/%y %I:%M %p", "%d.%m.%Y %H:%M:%S,000"]


@pytest.mark.parametrize(
    "times, options",
    [
        *[(MINUTES.strftime(form), {}) for form in [*FORMATS, "%d %b %Y %H:%M", "%H:%M:%S"]],
        (pd.date_range("2024-03-31 01:55", periods=12, freq="min", tz="Europe/Paris"), {}),
        *[((1_700_000_000 + 60 * np.arange(12)) * 1000**k, {}) for k in range(4)],
        (45000 + np.arange(12) / 1440, {"time_unit": "d"}),
        (np.arange(12), {"time_unit": "min"}),
        (MINUTES.strftime("%H:%M"), {"time_unit": "min"}),
    ],
)
def test_dates_and_epochs_become_seconds(read, times, options):
    np.testing.assert_allclose(read(stamped(times), **options).t, 60 * np.arange(12))


def test_dayfirst(read):
    text = stamped(f"01/{k + 1:02}/2024" for k in range(12))
    assert read(text, dayfirst=False).dt == 86400
    assert read(text, dayfirst=True).t[1] == 31 * 86400


def test_date_and_time_in_two_columns(read):
    stamps = pd.date_range("2024-01-20", periods=12, freq="25h")
    frame = FRAME.assign(Date=stamps.strftime("%d/%m/%Y"), Time=stamps.strftime("%H:%M:%S"))
    assert read(frame.to_csv(index=False)).dt == 25 * 3600


def test_workbook(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "log.xlsx"
    book.active.append(["Notes", 1])
    page = book.create_sheet("Run 1")
    for row in [["Step test"], [], [None, *FRAME], [None, "s", "W", "K"]]:
        page.append(row)
    for t, u, y in FRAME.to_numpy():
        stamp = datetime.datetime(2024, 1, 1) + datetime.timedelta(seconds=t)
        page.append([None, stamp, str(u).replace(".", ","), y])
    book.save(path)
    assert_clean(jaxid.read(path, **NAMES))
    book.copy_worksheet(page)
    book.save(path)
    with pytest.raises(DataError, match="sheet"):
        jaxid.read(path, **NAMES)
    assert_clean(jaxid.read(path, inputs=1, outputs=2, sheet="run 1"))


def test_matlab_and_numpy(tmp_path):
    mat, npz = tmp_path / "log.mat", tmp_path / "log.npz"
    savemat(mat, {"z": np.c_[Y, U], "Ts": 0.5, "run": {"u": U, "y": Y[:, None]}, "short": U[:3]})
    assert_clean(jaxid.read(mat, inputs="z[1]", outputs="z[:, 0]"))
    assert_clean(jaxid.read(mat, inputs="1", outputs=0))
    assert_clean(jaxid.read(mat, inputs="run.u", outputs="run.y"))
    assert jaxid.read(mat, inputs="z", outputs="run.y", dt=2).input_names == ("z[0]", "z[1]")
    with pytest.raises(DataError, match="one length"):
        jaxid.read(mat, inputs="short", outputs="run.y")
    np.savez(npz, t=T, u=U, y=Y, extra=np.array([{}, {}]))
    assert_clean(jaxid.read(npz, inputs="u", outputs="y"))
    with pytest.raises(DataError, match="pickle"):
        jaxid.read(npz, inputs="extra", outputs="y")


def test_size_limit(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(2**31 + 1)  # sparse: it takes no disk
    with pytest.raises(DataError, match="2 GB"):
        jaxid.read(tmp_path / "huge.csv", **NAMES)


def test_measured_records(measured):
    tclab = jaxid.read(measured("tclab_step.csv"), inputs="Q1", outputs="T1")
    table = np.loadtxt(measured("tclab_step.csv"), delimiter=",", skiprows=1)
    np.testing.assert_array_equal(np.c_[tclab.t, tclab.y, tclab.u], table[:, [0, 1, 3]])

    sbhs = jaxid.read(measured("sbhs_step.dat"), inputs=1, outputs=3, time=0)
    assert sbhs.dt == pytest.approx(1)
    np.testing.assert_array_equal(sbhs.y[:, 0], np.loadtxt(measured("sbhs_step.dat"))[:, 3])

    for name, u, y, variable, dt in [
        ("contsid_dryer.mat", "zv[1]", "zv[0]", "zv", 0.1),
        ("contsid_canning.mat", "1", "0", "Z", 1),
        ("contsid_winding.mat", ["i1se", "s2se"], "t1e", "t1e", 0.01),
    ]:
        data = jaxid.read(measured(name), inputs=u, outputs=y)
        np.testing.assert_array_equal(data.y[:, 0], loadmat(measured(name))[variable][:, 0])
        assert data.dt == dt

"""Ordinary files that are easy to misread, and what the libraries bring."""

import gzip
import json
import zipfile

import nptdms
import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

import jaxid
from experiments.exports import write_xls
from jaxid import DataError
from jaxid._runtime.console import printable
from jaxid.io import limits, text_body

K = np.arange(30)
FRAME = pd.DataFrame({"u": K // 5 % 2, "y": K + 0.5})
BODY, TIMED = FRAME.to_csv(index=False), FRAME.to_csv(index_label="time")
NAMES = {"inputs": "u", "outputs": "y"}


@pytest.fixture
def file(tmp_path):
    def write(content, name="log.csv"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return write


@pytest.fixture
def read(file):
    return lambda content, **options: jaxid.read(file(content), **NAMES | options)


def assert_holds(data, dt=1):
    np.testing.assert_allclose(np.c_[data.t, data.u, data.y], np.c_[dt * K, FRAME], atol=1e-9)


def stamped(times):
    return FRAME.set_axis(list(times)).to_csv(index_label="time")


def test_xls_and_ods(tmp_path):
    write_xls(tmp_path / "a.xls", [["A title"], [], *(x.split(",") for x in TIMED.split())])
    dated = FRAME.set_axis(pd.date_range("2024-01-01 23:59:50", periods=30, freq="s"))
    dated.to_excel(tmp_path / "a.ods", index_label="time", startrow=2, startcol=3)
    for path in tmp_path / "a.xls", tmp_path / "a.ods":
        assert_holds(jaxid.read(path, **NAMES))
        assert len(jaxid.read(path, **NAMES, rows=(4, 8))) == 5
        path.write_bytes(path.read_bytes()[:900])
        with pytest.raises(DataError, match="damaged"):
            jaxid.read(path, **NAMES)


@pytest.mark.parametrize("writer", ["to_csv", "to_parquet", "to_excel"])
def test_compressed_files_and_their_limit(tmp_path, file, monkeypatch, writer):
    getattr(FRAME, writer)(plain := tmp_path / "log.xlsx")
    with zipfile.ZipFile(zipped := tmp_path / "log.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.write(plain, "run/log")
        archive.writestr("__MACOSX/run/._log", "x")
    packed = gzip.compress(plain.read_bytes())
    with pytest.raises(DataError, match="damaged"):
        jaxid.read(file(packed[:-20]), **NAMES, dt=1)
    paths = zipped, file(packed, "a.gz"), file(packed + gzip.compress(b""), "b.gz")
    for path in paths:
        assert_holds(jaxid.read(path, **NAMES, dt=1))
    monkeypatch.setattr(limits, "MAX_BYTES", 100)
    for path in paths:
        with pytest.raises(DataError, match="Unpacked.*past the limit"):
            jaxid.read(path, **NAMES, dt=1)


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16-le", "utf-16-be", "utf-32"])
def test_the_encoding_of_a_long_file(read, encoding):
    text = "t,u,y (°C),note\n" + "".join(f"{k},1,2,µµµµµµµµµ\n" for k in range(5000))
    assert read(text.encode(encoding)).output_names == ("y (°C)",)


@pytest.mark.parametrize(
    "above",
    [
        "Sample Interval,0.01\nVertical Units,Hz",
        "Sample Rate,100\nY Units,1/min",
        "Sample Rate,100\nHorizontal Units,s",
        "Sample Interval,10\nX Units,ms\nY Units,min",
        "Sample Rate,0.1\nSample Rate Unit,kHz",
    ],
)
def test_a_unit_belongs_to_what_its_label_names(read, above):
    assert_holds(read(f"{above}\n{BODY}"), 0.01)


def test_units_in_a_mat_file(tmp_path):
    for more in {"Ts": 0.01, "u_unit": "ms"}, {"Ts": 10, "units": {"Ts": "ms", "y": "min"}}:
        savemat(tmp_path / "a.mat", FRAME.to_dict("list") | more)
        assert_holds(jaxid.read(tmp_path / "a.mat", **NAMES), 0.01)


def test_labels_that_only_resemble_a_part_or_a_unit(file):
    body = "\n1,2,90\n2,2,90\n3,2,90\n"
    for header in "Gain (dB),Phase margin (deg)", "Gain (dB),Temp (°)", "Gain (PV),Phase (deg)":
        with pytest.raises(DataError, match="Say which|'PV', is not understood"):
            jaxid.read_response(file(f"Freq (Hz),{header}{body}"))
    data = jaxid.read_response(file(f"Excitation unit,mV\nFreq (Hz),Re,Im{body}"))
    assert data.response[0] == 2 + 90j


AUTUMN = pd.date_range("2024-10-26 22:00", periods=30, freq="10min", tz="UTC")
BERLIN, LONDON = AUTUMN.tz_convert("Europe/Berlin"), AUTUMN.tz_convert("Europe/London")


@pytest.mark.parametrize(
    ("times", "dt"),
    [
        (BERLIN.strftime("%F %X GMT%z"), 600),
        (BERLIN.strftime("%a %b %d %Y %X GMT%z (Central European Time)"), 600),
        (AUTUMN.tz_convert("America/St_Johns").strftime("%d/%m/%Y %X UTC%z"), 600),
        (
            [x.replace("+0100", "+1").replace("+0000", "") for x in LONDON.strftime("%F %X GMT%z")],
            600,
        ),
        ([f"11:58:{k // 20:02}:{k % 20 * 50}" for k in K], 0.05),
        ([f"2024-03-05 11:58:{k // 4:02}:{k % 4 * 250:03}" for k in K], 0.25),
        ([f"{(58 + k // 6) % 60:02}:{k % 6}0.0" for k in K], 10),
        (1_700_000_000 + K, 1),
    ],
)
def test_clocks_in_either_direction(read, times, dt):
    header, *lines = stamped(times).splitlines()
    assert_holds(read("\n".join([header, *lines])), dt)
    for options in {}, {"dt": dt}:
        data = read("\n".join([header, *lines[::-1]]), **options)
        assert_holds(data, dt)
        assert "reversed" in data.notes[-1]


def test_the_newest_row_first_is_filled_from_the_past(read):
    data = read("time,u,y\n3,,1\n2,5,1\n1,,1\n0,4,1\n", fill="previous")
    np.testing.assert_array_equal(data.u[:, 0], [4, 4, 5, 5])


def test_parts_of_a_second_beside_epoch_times_and_tags(read):
    parts = FRAME.set_axis([1_700_000_000 + K // 4, K % 4 * 250_000_000])
    assert_holds(read(parts.to_csv(index_label=["secs", "nsecs"])), 0.25)
    parts = FRAME.set_axis([K // 4, K % 4 * 250])
    assert_holds(read(parts.to_csv(index_label=["Time (s)", "ms"])), 0.25)
    tags = FRAME.assign(Time=[f"11:58:{k // 4:02}" for k in K], Millitm=K % 4 * 250)
    assert_holds(read(tags.melt(["Time", "Millitm"]).to_csv(index=False)), 0.25)


@pytest.mark.parametrize("orient", ["columns", "index", "split"])
@pytest.mark.parametrize("index", [AUTUMN, (AUTUMN.as_unit("ms").asi8), 600.0 * K])
def test_the_keys_of_json(read, orient, index):
    text = FRAME.set_axis(index).to_json(orient=orient, date_format="iso")
    assert_holds(read(json.dumps(json.loads(text), sort_keys=True)), 600)


def test_the_index_of_parquet_and_the_axis_of_tdms(tmp_path):
    FRAME.set_axis(pd.RangeIndex(0, 300, 10, name="time")).to_parquet(path := tmp_path / "a")
    assert_holds(jaxid.read(path, **NAMES), 10)
    pd.concat({"A": FRAME, "B": -FRAME}, names=["device", "time"]).to_parquet(path)
    assert_holds(jaxid.read(path, **NAMES, where={"device": "A"}))

    def with_axis(unit):
        axis = {"wf_increment": 2.0, "wf_xunit_string": unit}
        with nptdms.TdmsWriter(path) as writer:
            writer.write_segment(
                [nptdms.ChannelObject("g", x, FRAME[x].values, axis) for x in "uy"]
            )
        return jaxid.read(path, **NAMES)

    assert_holds(with_axis("ms"), 0.002)
    with pytest.raises(DataError, match="No column evidently holds the time"):
        with_axis("Hz")


COUNTED = FRAME.to_csv(index_label="sample")
NAMED = FRAME.set_axis([f"S{k}" for k in K]).to_csv(index_label="sample")


@pytest.mark.parametrize(
    "text",
    [
        COUNTED.replace("y\n", "y\nMin,0,0.5\nMax,1,29.5\n"),
        COUNTED.replace("\n9,", "\nSubtotal,4,40.5\n9,"),
        NAMED.replace("y\n", "y\nMean,0.5,15\n") + "Max,1,29.5\n",
        FRAME.assign(mode=["min", "max"] * 15).set_index("mode").to_csv(),
        '"Run 5\n' + BODY,
        BODY.replace("\n", ',"\n').replace('y,"', "y,note"),
        "Record Length,30,Points\n" + BODY,
    ],
)
def test_rows_that_are_no_samples_and_stray_quotes(read, text):
    assert_holds(read(text, dt=1))


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("Sample Interval,10\nUnits,ms\n" + BODY, {}, r"10 ms\?.*dt"),
        (stamped(f"11:58:00:{k:02}" for k in K), {}, "frames"),
        (stamped(f"{(35 + k) % 50:02}:00.0" for k in K), {}, "backwards"),
        (COUNTED.replace("y\n", "y\nOffset,0,0.5\n"), {"dt": 1}, "Row 2 may be a sample or"),
        (COUNTED + ",0.5,15\n", {"dt": 1}, "Row 32 may be a sample or"),
        (stamped(f"10.11.{k:02}" for k in K), {}, "a date or a time of day"),
        (FRAME.assign(y=K % 2 * 50 + K, rig=["A", "B"] * 15).to_csv(), {"dt": 1}, "'rig' tells"),
        ("Record Length,2.5e+03\n" + TIMED, {}, "states 2500 samples and holds 30"),
        (TIMED.replace("7.5", "-999.9", 1), {}, r"Row 9.*missing=\[-999.9\]"),
        (TIMED.replace("0,7.5", "0,").replace("3,0,", "3,9.91E+37,", 1), {}, "input missing"),
        (TIMED, {"where": {"u": 3}}, r"no '3', only \['0', '1'\]"),
        (TIMED, {"where": "A"}, "where must be a dict"),
        (TIMED, {"sigma": "time", "dt": 1}, "Row 2.*no standard deviation"),
    ],
)
def test_refusals(read, text, options, message):
    with pytest.raises(DataError, match=message):
        read(text, **options)


def test_a_code_that_is_a_value(read):
    assert read(TIMED.replace("7.5", "9999", 1), missing=[]).y[7, 0] == 9999
    assert read(TIMED.replace(",1,", ",9999,")).u.max() == 9999


@pytest.mark.parametrize(("name", "labels"), [("device", "AB"), ("addr", (7, 12)), ("rig", "AB")])
@pytest.mark.parametrize("order", ["time", None])
def test_several_devices(read, monkeypatch, name, labels, order):
    monkeypatch.setattr(text_body, "_BLOCK", 5000)
    one = pd.DataFrame({"time": np.arange(2500), "u": 1, "y": 2})
    log = pd.concat([one.assign(**{name: x}) * 1 for x in labels], ignore_index=True)
    log.loc[2500:, "y"] = 3
    log = log.sort_values(order, kind="stable") if order else log
    for reader in (
        lambda **x: read(log.to_csv(index=False), **x),
        lambda **x: jaxid.Data.from_dataframe(log, **NAMES, **x),
    ):
        with pytest.raises(DataError, match=f"'{name}' tells.*where="):
            reader()
        data = reader(where={name: labels[1]})
        assert len(data) == 2500 and data.dt == 1 and (data.y == 3).all()


def test_a_tag_whose_first_value_is_missing(read):
    data = read("Time,Tag,Value\n0,y,\n0,u,1\n1,y,2\n1,u,3\n2,y,4\n2,u,5\n")
    np.testing.assert_array_equal(np.c_[data.u, data.y], [[1, np.nan], [3, 2], [5, 4]])


def test_labels_that_are_no_devices(read):
    log = FRAME.assign(id=K, sensor=K % 2, batch=K // 10, device="A")
    assert_holds(read(log.to_csv(index_label="time")))
    assert_holds(
        read(log.assign(device=K // 10).to_csv(index_label="time"), where={"device": None})
    )
    tags = FRAME.assign(time=K).melt("time").assign(device=["PLC1"] * 30 + ["PLC2"] * 30)
    assert_holds(read(tags.to_csv(index=False)))


PETAB = """observableId simulationConditionId measurement time noiseParameters
a c0 0.7 1 0.1
a c0 0.8 1 0.2
b c0 5.0 1 0.3
b c0 6.0 4 0.4
a c1 9.0 1 0.5
a c1 9.5 4 sd_a
""".replace(" ", "\t")


def test_petab(read):
    options = {"inputs": None, "outputs": ["a", "b"]}
    with pytest.raises(DataError, match="simulationConditionId"):
        read(PETAB, **options)
    data, nan = read(PETAB, **options, where={"simulationConditionId": "c0"}), np.nan
    expected = [[1, 0.7, 5, 0.1, 0.3], [1, 0.8, nan, 0.2, nan], [4, nan, 6, nan, 0.4]]
    np.testing.assert_array_equal(np.c_[data.t, data.y, data.sigma], expected)
    assert data.start_time == 0
    np.testing.assert_array_equal(data[1:].select(outputs="b").sigma, [[nan], [0.4]])
    data = read(PETAB, inputs=None, outputs="a", where={"simulationConditionId": "c1"})
    assert data.sigma is None and "sd_a" in data.notes[-1]


def test_replicates_are_not_rounded_times(read):
    text = "observableId,measurement,time\n" + "".join(f"a,{k},{k // 2}\n" for k in K)
    np.testing.assert_array_equal(read(text, inputs=None, outputs="a").t, K // 2)


def test_a_pharmacokinetic_table(read):
    text = "ID,TIME,AMT,DV,MDV,SD\n" + "".join(
        f"{k},0,100,0,1,.\n{k},1,.,{k}.5,0,0.2\n{k},2,.,{k}.25,0,0.1\n" for k in (1, 2)
    )
    with pytest.raises(DataError, match="'ID' tells"):
        read(text, inputs=None, outputs="DV")
    with pytest.warns(UserWarning, match="doses"):
        data = read(text, inputs=None, outputs="DV", where={"ID": 2})
    np.testing.assert_array_equal(
        np.c_[data.y, data.sigma], [[np.nan] * 2, [2.5, 0.2], [2.25, 0.1]]
    )


def test_touchstone_that_is_short_falling_or_normalised(file):
    head = "[Version] 2.0\n# Hz S RI R 50\n[Number of Ports] 1\n[Number of Frequencies] 200\n"
    with pytest.raises(DataError, match="states 200 samples and holds 2"):
        jaxid.read_response(file(head + "[Network Data]\n1 0.1 0.2\n2 0.1 0.2\n", "a.ts"))
    path = file(
        "# Hz Y RI R 20\n" + "".join(f"{f} 1 0 {f} 0 3 0 4 0\n" for f in (6, 4, 2)), "a.s2p"
    )
    np.testing.assert_allclose(jaxid.read_response(path, response="Y21").response, [0.3, 0.2, 0.1])
    assert len(jaxid.read_response(path, response="Y21", rows=(3, 4))) == 2


def test_no_name_steers_the_terminal(read):
    data = read(TIMED.replace("u", "u\x1b[2J\x9b\u202e"), inputs=1)
    assert data.input_names == (r"u\x1b[2J\x9b\u202e",)
    assert printable("a\x1b]0;b\x07\r\nc") == "a\\x1b]0;b\\x07\\r\nc"


@pytest.mark.parametrize("header", ["u,y", "u,y,remark"])
def test_a_summary_that_is_labelled_in_its_last_cell_is_no_sample(header, tmp_path):
    rows = [f"{k % 2},{k}.5{',' * header.endswith('remark')}" for k in range(20)]
    (file := tmp_path / "log.csv").write_text("\n".join([header, *rows, "0.5,10.0,Mean"]))
    with pytest.raises(jaxid.DataError, match="Row 22"):
        jaxid.read(file, inputs="u", outputs="y", dt=1)
    assert len(jaxid.read(file, inputs="u", outputs="y", dt=1, rows=(2, 21))) == 20

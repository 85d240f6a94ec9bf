"""Touchstone, JSON, Octave's text and TDMS; and limits that apply to what is asked for."""

import json
import tracemalloc
from pathlib import Path

import nptdms
import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

import jaxid
from experiments.exports import T, U, Y
from jaxid import DataError
from jaxid.io import limits

NAMES = {"inputs": "u", "outputs": "y"}
FRAME = pd.DataFrame({"t": T, "u": U, "y": np.where(T == 1, np.nan, Y)})
OCTAVE = Path(__file__).parents[1] / "fixtures" / "octave.mat"  # as Octave 10.3 saved it
VERSION_2 = "[Version] 2.0\n# Hz Z RI R 20\n[Number of Ports] 2\n[Reference]\n50 50\n"
VERSION_2 += "{}\n[Network Data]\n2 11 0 {} 22 0\n[End]"


@pytest.mark.parametrize(
    ("suffix", "text", "name", "hertz", "value"),
    [
        (".s1p", "#\n2 0.5 90\n", None, 2e9, 0.5j),
        (".S1P", "! a port\n# r 75 db s mhz\n2 -20 180 ! a note\n", None, 2e6, -0.1),
        (".txt", "# kHz Z RI R 20\n2 1 2\n", None, 2e3, 20 + 40j),
        (".s2p", "# Hz S RI\n2 11 0 21 0 12 0 22 0\n1 0.7 0.6 69 0.4\n", "S12", 2, 12),
        (".s3p", "# Hz S RI\n2 11 0 12 0 13 0\n21 0 22 0 23 0\n31 0 32 0 33 0\n", "S23", 2, 23),
        (".ts", VERSION_2.format("[Two-Port Data Order] 12_21", "12 0 21 0"), "Z21", 2, 21),
        (".ts", VERSION_2.format("[Matrix Format] Lower", "21 0"), "Z12", 2, 21),
    ],
)
def test_touchstone(tmp_path, suffix, text, name, hertz, value):
    (path := tmp_path / f"network{suffix}").write_text(text)
    data = jaxid.read_response(path, response=name)
    np.testing.assert_allclose([*data.w, *data.response], [2 * np.pi * hertz, value], atol=1e-12)
    if name:
        with pytest.raises(DataError, match=f"Say which.*{name}"):
            jaxid.read_response(path)


RECORDS = json.loads(FRAME.to_json(orient="records"))
JSON = {
    **{x: FRAME.to_json(orient=x) for x in ("records", "columns", "split", "index", "table")},
    "lines": FRAME.to_json(orient="records", lines=True),
    "arrays": json.dumps({"log": FRAME.to_dict("list")}, indent=2),
    "a rate": json.dumps({"sample_rate_kHz": 0.004, "u": U.tolist(), "y": FRAME.y.tolist()}),
    "nested": json.dumps(
        [{"t": x["t"], "values": {"u": x["u"] == 1, "y": x["y"]}} for x in RECORDS]
    ),
    "rows": json.dumps([list(FRAME), *(list(x.values()) for x in RECORDS)]),
    "channels": json.dumps([{"name": name, "data": x.tolist()} for name, x in FRAME.items()]),
}


@pytest.mark.parametrize("form", JSON)
def test_json(tmp_path, form):
    (path := tmp_path / "log.json").write_text(JSON[form])
    data = jaxid.read(path, **NAMES)
    np.testing.assert_allclose(np.c_[data.t, data.u, data.y], FRAME)
    assert len(jaxid.read(path, **NAMES, rows=(5, 9))) == 5
    path.write_text(JSON[form][:-9])
    with pytest.raises(DataError, match="JSON is damaged"):
        jaxid.read(path, **NAMES)


@pytest.mark.parametrize(
    ("u", "y"),
    [("on", "narrow"), ("z[0]", "z[1]"), ("run.u", "run.inner.y"), ("first", "runs[1].Data")]
    + [("cells[0]", "cells[2]"), ("u", "last")],
)
def test_octaves_text(u, y):
    data, k = jaxid.read(OCTAVE, inputs=u, outputs=y), np.arange(12)
    np.testing.assert_array_equal(np.c_[data.t, data.u, data.y], np.c_[k / 2, k > 3, k / 4])


def test_octaves_missing_whole_and_complex_numbers():
    data = jaxid.read(OCTAVE, inputs="count", outputs="y")
    assert np.isnan(data.y[2, 0]) and data.u[-1, 0] == 11
    response = jaxid.read_response(OCTAVE, frequency_unit="rad/s")
    np.testing.assert_allclose(response.response, 1 / (1 + 1j * np.array([1, 2, 4])))


def test_tdms(tmp_path):
    def channel(name, values, step=0.25):
        return nptdms.ChannelObject("run", name, values, {"wf_increment": step})

    with nptdms.TdmsWriter(path := tmp_path / "log.tdms") as writer:
        for part in np.s_[:15], np.s_[15:]:
            writer.write_segment(
                [channel("u", U[part]), channel("y", Y[part]), channel("v", U[part], 1.0)]
            )
    data = jaxid.read(path, inputs="run/u", outputs="y")
    np.testing.assert_array_equal(np.c_[data.t, data.u, data.y], np.c_[T, U, Y])
    with pytest.raises(DataError, match="disagree"):
        jaxid.read(path, inputs="v", outputs="y")
    path.write_bytes(path.read_bytes()[:-30])
    with pytest.raises(DataError, match="damaged"):
        jaxid.read(path, **NAMES)


def test_logged_times_outrank_a_scalar(tmp_path):
    savemat(path := tmp_path / "sim.mat", {"tout": T**2, "u": U, "y": Y, "Ts": 0.1})
    with pytest.warns(UserWarning, match="'Ts = 0.1' disagrees"):
        np.testing.assert_array_equal(jaxid.read(path, **NAMES).t, T**2)


@pytest.mark.parametrize("place", [132, 180])  # the sizes of the first variable and of its numbers
def test_a_damaged_size_in_a_mat_file_reserves_no_memory(tmp_path, place):
    savemat(path := tmp_path / "run.mat", {"u": U, "y": Y})
    content = bytearray(path.read_bytes())
    content[place : place + 4] = (2**28).to_bytes(4, "little")
    path.write_bytes(content)
    tracemalloc.start()
    with pytest.raises(DataError):
        jaxid.read(path, inputs="u", outputs="y", dt=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10**8


@pytest.mark.parametrize("suffix", [".mat", ".npz"])
def test_a_large_variable_is_unpacked_only_if_it_is_asked_for_and_allowed(
    tmp_path, monkeypatch, suffix
):
    variables, path = (
        {"t": T, "u": U, "y": Y, "video": np.zeros(5_000_000)},
        tmp_path / f"all{suffix}",
    )
    savemat(path, variables, do_compression=True) if suffix == ".mat" else np.savez_compressed(
        path, **variables
    )
    monkeypatch.setattr(limits, "MAX_BYTES", 1e7)
    tracemalloc.start()
    try:
        assert len(jaxid.read(path, **NAMES)) == len(T)
        with pytest.raises(DataError, match="video.*past the limit"):
            jaxid.read(path, inputs="video", outputs="y")
        assert tracemalloc.get_traced_memory()[1] < 5e6
    finally:
        tracemalloc.stop()


def test_only_the_chosen_columns_of_parquet_count(tmp_path, monkeypatch):
    wide = pd.DataFrame(np.arange(3000.0)[:, None] * np.ones(50)).add_prefix("c")
    wide.to_parquet(path := tmp_path / "wide.parquet")
    monkeypatch.setattr(limits, "MAX_BYTES", 1e5)
    assert jaxid.read(path, inputs="c1", outputs="c7", dt=1).y[-1, 0] == 2999
    with pytest.raises(DataError, match="past the limit"):
        jaxid.read(path, inputs=list(range(9)), outputs=9, dt=1)

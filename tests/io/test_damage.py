"""A stored file with one bit changed gives the right result or a `DataError`."""

import os
import stat
import threading
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxid

FIXTURES = Path(__file__).parents[1] / "fixtures"


def refusals(path, opened):
    """How many of 500 changes were refused. `opened` gives arrays, which must not change."""
    expected, whole, refused = opened(), path.read_bytes(), 0
    for bit in np.random.default_rng(0).integers(8 * len(whole), size=500):
        changed = bytearray(whole)
        changed[bit // 8] ^= 1 << bit % 8
        path.write_bytes(changed)
        try:
            jax.tree.map(np.testing.assert_array_equal, opened(), expected)
        except jaxid.DataError:
            refused += 1
    return refused


@pytest.fixture
def fit():
    return jaxid.load(FIXTURES / "fit_v1.json")


def test_a_saved_fit(fit, tmp_path):
    jaxid.save(fit, path := tmp_path / "fit.json")
    assert refusals(path, lambda: jaxid.load(path)) > 450


def test_a_tracker(tmp_path):
    jaxid.Tracker.load(FIXTURES / "tracker_v1.json").save(path := tmp_path / "tracker.json")

    def opened():
        tracker = jaxid.Tracker.load(path)
        return tracker.samples, tracker.update(np.ones(3), np.ones(3))

    assert refusals(path, opened) > 450


@pytest.mark.parametrize(("name", "refused"), [("study.json", True), ("0-1.npz", False)])
@pytest.mark.slow
def test_a_checkpoint(tmp_path, name, refused):
    def trial(key):
        return {"x": jax.random.normal(key, (3,)), "key": jax.random.key_data(key)}

    def opened():
        return jaxid.monte_carlo(trial, jax.random.key(0), 2, chunk=1, checkpoint=tmp_path)

    opened()
    assert (refusals(tmp_path / name, opened) > 0) == refused  # a chunk is simply run again


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="there are no named pipes")
def test_a_pipe_takes_the_file_and_stays_a_pipe(fit, tmp_path, monkeypatch):
    os.mkfifo(pipe := tmp_path / "pipe")
    copy = tmp_path / "copy.json"
    reader = threading.Thread(target=lambda: copy.write_bytes(pipe.read_bytes()), daemon=True)
    reader.start()
    jaxid.save(fit, pipe)
    reader.join(10)
    assert stat.S_ISFIFO(pipe.stat().st_mode) and (jaxid.load(copy).params == fit.params).all()
    monkeypatch.setattr("jaxid._runtime.files._WAIT_FOR_READER", 0)
    with pytest.raises(OSError, match="nothing reads"):
        jaxid.save(fit, pipe)


@pytest.mark.parametrize(("load", "name"), [(jaxid.load, "fit"), (jaxid.Tracker.load, "tracker")])
def test_loading_without_64_bits_says_so(load, name):
    with jax.enable_x64(False), pytest.warns(UserWarning, match="float32"):
        load(FIXTURES / f"{name}_v1.json")

import numpy as np
import pandas as pd
import pytest

from jaxid import Data, DataError

K = np.arange(300)


def record(t=None, index=None, **options):
    frame = pd.DataFrame({"u": np.cos(K), "y": np.sin(K)}, index=index)
    frame = frame if t is None else frame.assign(time=t)
    return Data.from_dataframe(frame, inputs="u", outputs="y", **options)


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2024-03-31 01:00", periods=300, freq="min", tz="Europe/Paris"),
        pd.period_range("2024-01-01", periods=300, freq="min"),
        pd.to_timedelta(K, "min"),
        60.0 * K,
        pd.Index(60 * K, name="Time"),
    ],
)
def test_the_index_gives_the_times(index):
    np.testing.assert_allclose(record(index=index).t, 60 * K)


def test_a_row_counter_is_no_clock():
    with pytest.raises(DataError, match="or dt"):
        record()
    assert record(dt=2).dt == 2


def test_missing_values_and_numbered_labels():
    frame = pd.DataFrame({1: [True, False, True], 2: pd.array([1, None, 3], "Int64")})
    data = Data.from_dataframe(frame, inputs="1", outputs="2", dt=1)
    np.testing.assert_array_equal(np.c_[data.u, data.y], [[1, 1], [0, np.nan], [1, 3]])
    with pytest.raises(DataError, match="label"):
        Data.from_dataframe(frame, inputs=1, outputs=2, dt=1)


@pytest.mark.parametrize(
    "t, dt",
    [
        (np.round(K / 30, 2), 1 / 30),
        ([float(f"{t:.3g}") for t in 0.1 + K], 1),
        ([float(f"{t:.3g}") for t in 0.7 * K], 0.7),
        (np.floor(K / 10 + 0.35), 0.1),
        (1.7e9 + K / 100, 0.01),
        (pd.date_range("2024", periods=300, freq="15s").floor("min"), 15),
    ],
)
def test_rounded_times_become_a_uniform_clock(t, dt):
    assert record(t).dt == pytest.approx(dt)


@pytest.mark.parametrize(
    "t",
    [
        K + (K > 150),
        0.1 * (K + (K > 150)),
        0.25 * (K + (K > 150)),
        K - (K > 150),
        np.maximum(K - 1, 0),
        K + K // 2,
        np.round(K + 0.01 * np.random.default_rng(0).normal(size=300), 2),
        np.sort(np.random.default_rng(0).uniform(size=300)),
    ],
)
def test_gaps_jumps_and_jitter_are_kept(t):
    np.testing.assert_allclose(record(t).t, t, atol=1e-12)

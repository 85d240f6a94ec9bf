import jax
import numpy as np
import pytest
from scipy import signal

from jaxid import Data, DataError, signals

U, Y = np.random.default_rng(0).standard_normal((2, 100, 2))
T = np.arange(100.0)


def spoiled(array, value):
    array = array.copy()
    array[7, ...] = value
    return array


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"y": Y[:90]}, "100 samples and y has 90"),
        ({"u": U.T}, r"u has shape \(2, 100\).*transposed"),
        ({"u": U[:30].T, "y": Y[:30].T}, "transposed"),
        ({"u": spoiled(U, np.nan)}, "'u1' is NaN at row 7"),
        ({"y": spoiled(Y, np.inf)}, "'y1' is inf at row 7"),
        ({"dt": None, "t": spoiled(T, 3)}, "backwards at row 7"),
        ({"dt": None, "t": T[:5]}, "t has shape"),
        ({"dt": None}, "exactly one of dt"),
        ({"dt": 0}, "dt must be positive"),
        ({"hold": "linear"}, "hold must be one of"),
        ({"u": U * 1j}, "real numbers"),
        ({"u": np.ones((100, 65))}, "limit is 64"),
        ({"input_names": ["a"]}, "1 names for 2"),
    ],
)
def test_bad_input_names_its_cause(changes, cause):
    with pytest.raises(DataError, match=cause):
        Data(**{"u": U, "y": Y, "dt": 0.1} | changes)


def test_times_that_are_even_to_rounding_are_uniform():
    assert Data(U, Y, t=1.7e9 + 0.1 * T).dt == pytest.approx(0.1)
    assert Data(U, Y, t=(0.1 * T).astype(np.float32)).dt == pytest.approx(0.1)
    assert Data(U, Y, t=spoiled(T, 7.01)).dt is None


def test_slices_keep_their_times_and_names():
    for t in (5 + T, T**1.5):
        data = Data(U, Y, t=t, input_names=["a", "b"])
        np.testing.assert_allclose(data[10:50:2].t, t[10:50:2])
        assert [len(part) for part in data.split(0.7)] == [70, 30]
    chosen = data.select(inputs="b", outputs=[1, 0])
    assert chosen.input_names == ("b",) and np.array_equal(chosen.y, Y[:, ::-1])
    with pytest.raises(DataError, match=r"no input 'c'.*\['a', 'b'\]"):
        data.select(inputs="c")


def test_detrend_matches_scipy_and_passes_over_gaps():
    data = Data(U + T[:, None], spoiled(3 + 2 * T, np.nan), dt=0.1).detrend()
    np.testing.assert_allclose(data.u, signal.detrend(U, axis=0), atol=1e-10)
    np.testing.assert_allclose(data.y[:, 0], spoiled(0 * T, np.nan), atol=1e-10)


def test_detrend_leaves_nothing_of_a_constant_or_a_ramp():
    assert not Data(np.c_[np.full(100, 0.1), 0.3 * T], Y, dt=1).detrend().u.any()


def test_data_does_not_share_memory_with_its_source():
    source = U.copy()
    data = Data(source, Y, dt=1)
    source[:] = 0
    assert np.array_equal(data.u, U)


def test_prbs_is_scipys_sequence_of_maximum_length():
    from scipy.signal import max_len_seq

    for stages in range(2, 33):
        assert (
            signals.prbs(stages, length=999) == 2 * max_len_seq(stages, length=999)[0] - 1
        ).all()


def test_prbs_has_a_two_valued_autocorrelation():
    bits = np.asarray(signals.prbs(5, clock=3))[::3]
    assert [bits @ np.roll(bits, k) for k in range(31)] == [31] + [-1] * 30


def test_multisine_and_rbs():
    spectrum = (
        np.abs(np.fft.rfft(signals.multisine(T / 100, [3, 8], amplitudes=np.array([1, 2])))) / 50
    )
    np.testing.assert_allclose(spectrum, np.eye(51)[3] + 2 * np.eye(51)[8], atol=1e-12)
    blocks = np.asarray(signals.rbs(jax.random.key(0), 100, 5)).reshape(20, 5)
    assert (blocks == blocks[:, :1]).all() and set(blocks.flat) == {-1, 1}


@pytest.mark.parametrize(("colour", "lag_one"), [(None, 0), (([1], [1, -0.8]), 0.8)])
def test_noise_has_the_asked_level_and_colour(colour, lag_one):
    x = np.outer(np.sin(np.arange(40_000)), [1, 50])
    noise = np.asarray(signals.add_noise(jax.random.key(0), x, 20, colour=colour)) - x
    np.testing.assert_allclose(noise.std(0) / x.std(0), 0.1, rtol=0.03)
    assert np.corrcoef(noise[1:, 0], noise[:-1, 0])[0, 1] == pytest.approx(lag_one, abs=0.02)

"""Padding shares compiled programs, and changes no result."""

import jax
import numpy as np
import pytest

import jaxid
from jaxid import Data, TransferFunction
from jaxid.numerics.padding import padded_count, padded_length
from jaxid.numerics.spectra import fast_length, own_spectrum

PLANT, DT = TransferFunction([3], [1, 2.8, 4]), 0.05
RNG = np.random.default_rng(0)
U = np.repeat(RNG.choice([-1.0, 1.0], 100), 20)
Y = np.asarray(PLANT.simulate(U, dt=DT))[:, 0] + 0.02 * RNG.standard_normal(len(U))


def segments(count, length, **names):
    rows = [slice(k * 250, k * 250 + length - k) for k in range(count)]
    return [Data(U[r], Y[r], dt=DT, **names) for r in rows]


@pytest.mark.parametrize(
    "estimate",
    [
        lambda data: jaxid.srivc(data, 2, initial="estimate"),
        lambda data: jaxid.coe(data, init=PLANT, initial="estimate"),
        pytest.param(lambda data: jaxid.sagara(data, 2, horizon=10), marks=pytest.mark.slow),
        pytest.param(
            lambda data: jaxid.moli(data, (2,), cutoff=2.0, initial="estimate"),
            marks=pytest.mark.slow,
        ),
        pytest.param(lambda data: jaxid.pda(data, 2), marks=pytest.mark.slow),
    ],
    ids=["srivc", "coe", "sagara", "moli", "pda"],
)
@pytest.mark.slow
def test_other_lengths_counts_and_names_share_a_program_and_equal_a_trace(estimate, caplog):
    estimate(segments(4, 400))
    records = segments(3, 330, input_names=["valve"])
    with jax.log_compiles():
        padded = estimate(records)
    assert "Compiling" not in caplog.text and padded.input_names == ("valve",)

    exact = jax.jit(estimate)(
        records
    )  # a trace has no spare experiment, and no padding to speak of
    assert padded.param_names == exact.param_names
    assert jax.tree.map(np.shape, padded) == jax.tree.map(np.shape, exact)
    np.testing.assert_allclose((padded.params - exact.params) / exact.stderr, 0, atol=1e-3)
    np.testing.assert_allclose(padded.stderr, exact.stderr, rtol=1e-3)
    np.testing.assert_allclose([padded.aic, padded.bic], [exact.aic, exact.bic], atol=0.01)


def test_padded_sizes_are_few_stable_and_tight():
    lengths = np.unique(np.geomspace(1, 1e7, 3000).astype(int)).tolist()
    for length in lengths:
        size = padded_length(length)
        assert length <= size <= max(1.25 * length, length + 511) and padded_length(size) == size
    assert len({padded_length(length) for length in range(500, 5001)}) == 10
    assert [padded_count(n) for n in (1, 2, 3, 5, 9, 17)] == [1, 2, 4, 8, 12, 24]


@pytest.mark.parametrize("length", [37, 1100, 2048])
def test_the_spectrum_of_a_traced_length_is_numpys(length):
    x = np.where(np.arange(2048) < length, np.resize(Y, 2048), 0)
    tones, bins = jax.jit(own_spectrum)(x, length)
    np.testing.assert_allclose(tones[:bins], np.fft.rfft(x, fast_length(length)), atol=1e-9)

"""What a newcomer gets wrong first is named, with its remedy."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxid
from jaxid import Data, DataError, TransferFunction

U = np.asarray(jaxid.signals.prbs(5, 10))
X = np.asarray(TransferFunction([2], [1, 1]).simulate(U, dt=0.1))[:, 0]
NOISE = 0.05 * np.random.default_rng(0).normal(size=len(U))
T = np.arange(10.0)
DECAY = Data(None, np.exp(-0.3 * T) + NOISE[:10] / 10, t=T)


class Decay(jaxid.ODE):
    rate: float
    order: float
    x0: jax.Array

    def vector_field(self, t, x, u):
        return -self.rate * x**self.order


@pytest.mark.filterwarnings("ignore::jaxid.FitWarning")
def test_an_operating_point_without_an_offset():
    level = Data(U, 40 + X + NOISE, dt=0.1)
    assert (
        "offset=True" in jaxid.srivc(level, 1, offset=False, initial="rest").warnings["not_at_rest"]
    )
    assert not jaxid.srivc(level, 1, offset=True).warnings
    assert not jaxid.srivc(Data(U, X + NOISE, dt=0.1), 1).warnings


@pytest.mark.slow
def test_a_direct_gain_may_begin_far_from_zero():
    assert not jaxid.srivc(Data(50 + U, 100 + 2 * U + NOISE, dt=0.1), 0).warnings


@pytest.mark.slow
def test_what_a_grey_box_holds_is_said():
    with pytest.warns(UserWarning, match="order is the integer 1, so it is not estimated"):
        fit = jaxid.coe(DECAY, init=Decay(0.5, 1, jnp.ones(1)))
    assert fit.param_names == ("rate",) and "x0 as it was given" in str(fit)


@pytest.mark.parametrize(
    ("call", "remedy"),
    [
        (lambda guess: jaxid.coe(DECAY, guess), "init="),
        (lambda guess: jaxid.pem(DECAY, guess), "init="),
        (lambda guess: jaxid.coe(DECAY, init=guess, bounds={"x0": (0, 2)}), 'initial="estimate"'),
        (lambda _: jaxid.coe(DECAY, init=Decay(0.5, 1.0, jnp.ones(2))), "an output method"),
    ],
)
def test_an_error_names_the_remedy(call, remedy):
    with pytest.raises(DataError, match=remedy):
        call(Decay(0.5, 1.0, jnp.ones(1)))


def test_numpy_in_compiled_code():
    class Careless(Decay):
        def vector_field(self, t, x, u):
            return -np.exp(x)

    with pytest.raises(TypeError, match="jaxid compiles vector_field"):
        Careless(0.5, 1.0, jnp.ones(1)).simulate(None, t=T)
    with pytest.raises(TypeError, match="jaxid compiles the trial"):
        jaxid.monte_carlo(lambda key: np.sin(jax.random.normal(key)), jax.random.key(0), 2)


@pytest.mark.slow
def test_a_trial_that_ignores_its_key():
    with pytest.warns(UserWarning, match="the same estimate"):
        jaxid.monte_carlo(lambda _: jaxid.srivc(Data(U, X + NOISE, dt=1), 1), jax.random.key(0), 3)


def test_a_table_without_inputs(tmp_path):
    table = pd.DataFrame({"day": T, "cases": np.where(T == 4, np.nan, T**2)})
    table.to_csv(tmp_path / "cases.csv", index=False)
    columns = {"inputs": None, "outputs": "cases", "time": "day"}
    read = jaxid.read(tmp_path / "cases.csv", **columns)
    assert "'cases' has 1 missing value, left out." in read.notes
    for data in (read, Data.from_dataframe(table, **columns)):
        assert data.u.shape == (10, 0)
        np.testing.assert_array_equal(data.y[:, 0], table["cases"])


def test_a_time_unit_for_dates(tmp_path):
    table = pd.DataFrame({"time": pd.date_range("2024-01-01", periods=10), "u": T, "y": T})
    table.to_csv(path := tmp_path / "log.csv", index=False)
    with pytest.warns(UserWarning, match="time_unit has no effect"):
        assert jaxid.read(path, inputs="u", outputs="y", time_unit="min").dt == 86400

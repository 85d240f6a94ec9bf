import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxid
from jaxid import Data, DataError, Fit, TransferFunction
from jaxid.signals import add_noise, rbs

PLANT, KEY, DT = TransferFunction([3], [1, 2.8, 4]), jax.random.key(0), 0.05
U = rbs(KEY, 800, 20)


def record(key):
    return Data(U, add_noise(key, PLANT.simulate(U, dt=DT), 20), dt=DT)


def quantities(model):
    loop = (2 * model).feedback()
    return {
        "gain": model.dc_gain(),
        "loop": loop.frequency_response([2.0]),
        "step": model.step([0.5]),
    }


@pytest.fixture(scope="module")
def fit():
    return jaxid.srivc(record(KEY), 2)


@pytest.mark.slow
def test_propagated_errors_match_a_monte_carlo_study(fit):
    found = jaxid.monte_carlo(lambda key: quantities(jaxid.srivc(record(key), 2).model), KEY, 1000)
    values, errors = fit.propagate(quantities)
    assert values["gain"] == pytest.approx(float(fit.model.dc_gain()))
    for name, error in errors.items():
        np.testing.assert_allclose(error, np.std(found[name], 0), rtol=0.1)


def test_samples_and_a_function_that_jax_cannot_trace_agree_with_it(fit):
    error = fit.propagate(lambda model: model.dc_gain())[1]
    assert fit.sample(KEY, 4000).dc_gain().std() == pytest.approx(float(error), rel=0.05)
    assert fit.propagate(lambda g: g.to_control().dcgain())[1] == pytest.approx(
        float(error), rel=1e-4
    )


@pytest.mark.slow
def test_from_model_is_the_fit_that_srivc_would_give(fit, tmp_path):
    own = Fit.from_model(fit.model, record(KEY), method="mine")
    assert own.converged and own.param_names == fit.param_names and "mine" in str(own)
    np.testing.assert_allclose(
        [*own.stderr, own.aic, *own.rt2], [*fit.stderr, fit.aic, *fit.rt2], rtol=1e-3
    )
    jaxid.save(given := Fit.from_model(PLANT, record(KEY), cov=4 * fit.cov), tmp_path / "fit.json")
    np.testing.assert_allclose(jaxid.load(tmp_path / "fit.json").stderr, 2 * fit.stderr)
    assert given.params.tolist() == [3, 2.8, 4]
    with pytest.raises(DataError, match=r"\['b0', 'a1', 'a0', 'delay'\]"):
        Fit.from_model(PLANT, record(KEY), cov=fit.cov, estimate_delay=True)


def test_the_band_of_a_simulation_is_its_propagated_error(fit):
    vertices = jaxid.plot.compare(fit, record(KEY)).collections[0].get_paths()[0].vertices
    error = fit.propagate(lambda model: model.simulate(U, dt=DT)[-1, 0])[1]
    assert np.ptp(vertices[vertices[:, 0] == vertices[:, 0].max(), 1]) == pytest.approx(
        3.92 * float(error), rel=0.01
    )
    plt.close("all")

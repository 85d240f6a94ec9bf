import jax
import numpy as np
import pytest

import jaxid
from experiments import systems
from jaxid import Data, DataError, FrequencyData, TransferFunction, process

RNG = np.random.default_rng(0)
U = np.repeat([0, *RNG.choice([-1.0, 1.0], 19)], 25)  # a delay reaches back before the record


def record(plant, u=U):
    return Data(
        u + 40, plant.simulate(u, dt=0.2)[:, 0] + 70 + 0.003 * RNG.normal(size=len(u)), dt=0.2
    )


def near(fit, truth):
    found = dict(zip(fit.param_names, zip(fit.params, fit.stderr, strict=True), strict=True))
    return all(
        abs(found[name][0] - x) < 4 * found[name][1] < 0.2 * abs(x) for name, x in truth.items()
    )


@pytest.mark.slow
def test_it_restates_srivcs_optimum_with_its_errors(tmp_path):
    data = record(TransferFunction([-3, 2], np.convolve([4, 1], [1, 1]), 0.7))
    fit = process(data, 2, 1)
    assert near(fit, {"gain": 2, "T1": 4, "T2": 1, "Tz": -1.5, "delay": 0.7})
    linear = jaxid.srivc(data, 2, 1, delay="estimate", offset=True, initial="estimate")
    np.testing.assert_allclose(
        linear.propagate(lambda g: g.dc_gain()), [fit.model.gain, fit.stderr[0]], rtol=1e-3
    )
    assert jaxid.compare(fit, data).rt2 == pytest.approx(linear.rt2) and "T2 " in str(fit)
    jaxid.save(fit, tmp_path / "fit.json")
    assert jaxid.load(tmp_path / "fit.json").model.T2 == fit.model.T2
    assert fit.sample(jax.random.key(0), 500).dc_gain().std() == pytest.approx(
        float(fit.stderr[0]), rel=0.15
    )


@pytest.mark.slow
def test_fixed_and_bounded_parameters_of_an_integrator():
    data = record(TransferFunction([0.3], [2, 1, 0], 0.5))
    fit = process(data, 2, integrators=1, fixed={"delay": 0.5}, bounds={"T1": (None, 1.98)})
    assert near(fit, {"balance": 40}) and fit.model.T1 == 1.98 and fit.model.delay == 0.5
    assert fit.model.gain == pytest.approx(0.3, rel=0.02) and "delay" not in fit.param_names


@pytest.mark.slow
def test_an_underdamped_pair_in_frequency_and_real_poles_that_meet():
    w = np.geomspace(0.05, 10, 80)
    exact = TransferFunction([3], [4, 2 * 0.8 * 2, 1], 0.2).frequency_response(w)
    data = FrequencyData(w, exact * (1 + 0.01 * RNG.normal(size=(80, 2)) @ [1, 1j]))
    assert near(process(data, 2, underdamped=True), {"gain": 3, "Tw": 2, "zeta": 0.8, "delay": 0.2})
    fit = process(data, 2)
    assert (
        fit.model.T1 == fit.model.T2
        and "underdamped=True" in fit.notes[0]
        and fit.stderr.max() < 0.2
    )


@pytest.mark.parametrize(
    ("file", "columns", "gain"),
    [
        ("tclab_step.csv", ("Q1", "T1", "Time"), 0.686),
        ("sbhs_step.dat", (1, 3, 0), 0.291),
        ("contsid_dryer.mat", None, 0.519),
    ],
)
@pytest.mark.slow
def test_measured_plants(measured, file, columns, gain):
    names = columns and dict(zip(("inputs", "outputs", "time"), columns, strict=True))
    data = jaxid.read(measured(file), **names) if names else systems.dryer(measured(file))[0]
    assert process(data).model.gain == pytest.approx(gain, rel=0.02)


def test_bad_arguments_name_their_cause():
    data = record(TransferFunction([1], [1, 1]))
    for options, cause in [
        ({"underdamped": True}, "two poles"),
        ({"zeros": 2}, "zeros"),
        ({"fixed": "gain"}, "map names"),
    ]:
        with pytest.raises(DataError, match=cause):
            process(data, **options)


@pytest.mark.slow
def test_a_step_in_the_first_row_determines_the_model():
    y = 10 * (1 - np.exp(-np.arange(100) / 8)) + 0.05 * np.random.default_rng(0).normal(size=100)
    fit = jaxid.process(jaxid.Data(np.full(100, 2.0), y, dt=1))
    assert fit.converged and fit.model.gain == pytest.approx(5, rel=0.02)

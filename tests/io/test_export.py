"""A fit leaves jaxid: for MATLAB and Octave, and for python-control."""

import shutil
import subprocess

import control
import numpy as np
import pytest
import scipy.io

import jaxid
from jaxid import DataError, TransferFunction, TransferMatrix

PLANT = TransferMatrix([[TransferFunction([3], [1, 2.8, 4], 0.3), TransferFunction([-1], [1, 2])]])


@pytest.fixture(scope="module")
def fit():
    rng = np.random.default_rng(0)
    u = rng.normal(size=(100, 2))
    y = PLANT.simulate(u, dt=0.1) + 0.01 * rng.normal(size=(100, 1))
    data = jaxid.Data(u, y, dt=0.1, input_names=["FC.1", "valve"], output_names=["Höhe °C"])
    return jaxid.Fit.from_model(PLANT, data)


def test_the_file_holds_plain_arrays(fit, tmp_path):
    jaxid.export(fit, tmp_path / "model.mat")
    held = scipy.io.loadmat(tmp_path / "model.mat")
    gain = held["D"] - held["C"] @ np.linalg.solve(held["A"], held["B"])
    np.testing.assert_allclose(np.vstack([gain, held["delay"]]), [[0.75, -0.5], [0.3, 0]])
    np.testing.assert_array_equal(held["covariance"], fit.cov)
    assert held["den"][0, 1].tolist() == [[1, 2]] and held["output_names"][0, 0] == "Höhe °C"
    with pytest.raises(DataError, match="end in .mat"):
        jaxid.export(fit, tmp_path / "model.json")


@pytest.mark.skipif(not shutil.which("octave-cli"), reason="it needs GNU Octave")
def test_octave_uses_the_file(fit, tmp_path):
    jaxid.export(fit, tmp_path / "model.mat")
    script = (
        "load model.mat; printf('%g ', D - C * (A \\ B), delay, num{1, 1}(end) / den{1, 1}(end));"
        "printf('%s|', input_names{:}, output_names{1}, param_names{1}, status)"
    )
    command = ["octave-cli", "--eval", script]
    printed = subprocess.run(command, cwd=tmp_path, capture_output=True, encoding="utf-8").stdout
    assert printed == "0.75 -0.5 0.3 0 0.75 FC.1|valve|Höhe °C|b0[0,0]|converged|"


def test_the_names_reach_python_control(fit):
    system = fit.to_control(pade=2)
    assert (system.input_labels, system.output_labels) == (["FC_1", "valve"], ["Höhe °C"])
    np.testing.assert_allclose(system.dcgain(), [[0.75, -0.5]])


@pytest.mark.parametrize("size", [1e-20, 1e-12, 1, 1e15])
def test_a_zero_comes_from_python_control_in_any_units(size):
    model = TransferFunction.from_control(control.tf([1e-5 * size, size], [1, 2, 1]))
    np.testing.assert_allclose(model.zeros(), [-1e5])


def test_one_fit_is_one_row_of_a_table(fit):
    (row,) = fit.to_pandas().to_dict("records")
    assert (row["b0[0,1]"], row["status"]) == (-1, "converged")
    assert row["b0[0,0]_stderr"] == fit.stderr[0]

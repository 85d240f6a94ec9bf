"""`discover` on records that SciPy solved."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxid
from experiments import discovery_suite as suite
from jaxid import Data, DataError
from jaxid.cli import main

pytestmark = pytest.mark.slow
PREY = "predator and prey"


def prey(noise=0.1, seed=0):
    return suite.make(PREY, noise, seed)


@pytest.fixture(scope="module")
def fit():
    return jaxid.discover(Data(None, prey().y, dt=0.05))


@pytest.mark.parametrize(("name", "noise"), [("Lorenz", 0.1), ("Duffing", 0.1), (PREY, 0)])
def test_it_finds_the_terms_of_chaos_of_a_driven_mass_and_of_a_record_without_noise(name, noise):
    case = suite.make(name, noise, 2)
    fit = jaxid.discover(Data(case.u, case.y, dt=case.dt), order=case.order)
    assert suite.solved(case, fit.equations) and fit.converged and not fit.warnings


def test_the_estimate_and_its_errors_are_those_of_one_simulation(fit):
    refit = jaxid.coe(Data(None, prey().y, dt=0.05), init=fit)
    assert (
        refit.param_names[:4]
        == fit.param_names
        == ("y1'[y1]", "y1'[y1*y2]", "y2'[y2]", "y2'[y1*y2]")
    )
    assert abs((refit.params[:4] - fit.params) / fit.stderr).max() < 0.2
    np.testing.assert_allclose(fit.stderr, refit.stderr[:4], rtol=0.1)


def test_its_model_simulates_is_compared_and_linearised(fit):
    clean = prey(0)
    assert jaxid.compare(fit, Data(None, clean.y, dt=0.05)).bfr.min() > 97
    poles = np.linalg.eigvals(fit.model.linearize([20.0, 10.0], None).A)
    assert abs(poles.imag) == pytest.approx(1.5**0.5, rel=0.02)
    drawn = fit.sample(jax.random.key(0), 400).equations[0]["y1"]
    assert drawn.std() == pytest.approx(float(fit.stderr[0]), rel=0.15)


def test_units_do_not_matter(fit):
    other = jaxid.discover(Data(None, prey().y * [1e6, 1e-5], dt=0.05e-4))
    factors = 1e4 * np.array([1, 1e5, 1, 1e-6])
    np.testing.assert_allclose(other.params, factors * fit.params, rtol=1e-6)
    np.testing.assert_allclose(other.stderr, factors * fit.stderr, rtol=1e-4)


def test_it_takes_several_experiments_with_any_clock_and_missing_samples():
    rng, records = np.random.default_rng(0), []
    for seed in range(2):
        rows = np.sort(rng.choice(230, 150, replace=False))
        y = np.where(rng.random((150, 2)) < 0.2, np.nan, prey(0.05, seed).y[rows])
        records.append(Data(None, y, t=1.7e9 + 0.05 * rows))
    assert suite.solved(prey(0.05), jaxid.discover(records).equations)


def test_it_says_when_a_state_is_hidden_or_there_is_only_noise():
    assert "unexplained" in jaxid.discover(Data(None, prey().y[:, 0], dt=0.05)).warnings
    noise = jaxid.discover(Data(None, np.random.default_rng(1).normal(size=600), dt=0.05))
    assert noise.equations == [{}] and "poor_fit" in noise.warnings and "y1' = 0" in str(noise)


def test_terms_that_the_record_cannot_tell_apart_are_rivals(tmp_path):
    """Both outputs decay alike, so either one can stand for the other."""
    t = 0.05 * np.arange(600)
    y = np.exp(-0.1 * t)[:, None] * [1, 2] + 0.01 * np.random.default_rng(0).normal(size=(600, 2))
    fit = jaxid.discover(Data(None, y, dt=0.05))
    sets = [[set(equation) for equation in model.equations] for model in (fit.model, *fit.rivals)]
    assert [{"y1"}, {"y2"}] in sets and len(sets) > 1
    assert "uncertain_terms" in fit.warnings and "Rival" in str(fit)
    jaxid.save(fit, tmp_path / "fit.json")
    assert jaxid.load(tmp_path / "fit.json").rivals[0].equations == fit.rivals[0].equations


def test_a_saved_fit_is_the_same_and_prints_as_text_and_latex(fit, tmp_path):
    jaxid.save(fit, tmp_path / "fit.json")
    loaded = jaxid.load(tmp_path / "fit.json")
    assert loaded.equations == fit.equations and str(loaded) == str(fit)
    assert f"y1' = {fit.params[0]:.4g}(±{fit.stderr[0]:.2g}) y1 - " in str(fit)
    assert rf"\,(\pm {fit.stderr[1]:.2g})\,\text{{y1}}\,\text{{y2}}" in fit._repr_latex_()


def test_a_function_of_the_callers_is_found_and_is_not_saved(tmp_path):
    t = 0.05 * np.arange(500)
    path = solve_ivp(lambda t, x: [x[1], -4 * np.sin(x[0])], (0, 25), [2.5, 0], t_eval=t, rtol=1e-9)
    y = path.y[0] + 0.05 * np.random.default_rng(0).normal(size=500)
    terms = {"gravity": lambda x, u: jnp.sin(x[0])}
    fit = jaxid.discover(Data(None, y, dt=0.05), order=2, terms=terms)
    assert fit.equations == [{"gravity": pytest.approx(-4, rel=0.01)}]
    jaxid.save(fit, tmp_path / "fit.json")
    with pytest.raises(DataError, match="'gravity'"):
        jaxid.load(tmp_path / "fit.json")
    rate = jaxid.load(tmp_path / "fit.json", terms).model.vector_field(0, jnp.ones(2), jnp.zeros(0))
    assert rate[1] == pytest.approx(float(fit.params[0]) * np.sin(1))


def test_the_command_finds_equations_and_reports_them(tmp_path, capsys):
    file, page = tmp_path / "animals.csv", tmp_path / "page.html"
    np.savetxt(file, prey().y, delimiter=",", header="hares,<b>lynx", comments="")
    columns = ["--output=hares", "--output=<b>lynx", "--dt=0.05"]
    with pytest.raises(SystemExit, match="0"):
        main(["fit", str(file), *columns, "--discover", "--json", f"--report={page}"])
    equations = json.loads(capsys.readouterr().out)["equations"]
    assert equations[0] == pytest.approx({"hares": 1, "hares*<b>lynx": -0.1}, rel=0.03)
    assert "<b>lynx" not in page.read_text() and "&lt;b&gt;lynx" in page.read_text()

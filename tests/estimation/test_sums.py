"""The sums of one pass over the samples, against those that a CPU makes from the rows."""

import jax
import numpy as np
import pytest

from jaxid import Data
from jaxid.estimation.transfer.programs import outputs_of
from jaxid.estimation.transfer.request import Form, Request
from jaxid.methods.refined_iv import without_rows
from jaxid.methods.refined_iv.noise_search import with_noise
from jaxid.methods.refined_iv.starts import start_at
from jaxid.methods.refined_iv.step import RefinedIV
from jaxid.numerics.one_pass import LANES
from jaxid.numerics.recurrence import fold, unfold

slow = pytest.mark.slow
CASES = {
    "two inputs": pytest.param({"poles": (2, 1), "zeros": (1, 0)}, "zoh", (0, 0), 1),
    "a delay and noise": pytest.param({"poles": 1, "delay": "estimate"}, "zoh", (1, 1), 1),
    "feedthrough": pytest.param(
        {"poles": 2, "zeros": 2, "offset": True}, "foh", (0, 0), 1, marks=slow
    ),
    "settled": pytest.param(
        {"poles": 2, "initial": "settled", "offset": True}, "zoh", (0, 0), 2, marks=slow
    ),
    "a known delay": pytest.param({"poles": (1, 3), "delay": 0.37}, "foh", (0, 0), 2, marks=slow),
    "a delay from rest": pytest.param(
        {"poles": 2, "zeros": 1, "delay": "estimate", "offset": True, "initial": "rest"},
        "foh",
        (0, 0),
        1,
        marks=slow,
    ),
    "an integrator": pytest.param(
        {"poles": 2, "integrators": 1, "initial": "rest"}, "zoh", (2, 1), 2, marks=slow
    ),
}


def posed(form, hold, noise, experiments, length, seed=0):
    """Returns a problem with missing samples, and a random point in it."""
    rng, inputs = np.random.default_rng(seed), np.size(form["poles"])

    def record(rows):
        y = np.where(rng.random(rows) < 0.15, np.nan, rng.normal(size=rows))
        return Data(rng.normal(1, 1, (rows, inputs)), y, dt=0.1, hold=hold)

    request = Request.read([record(length - 7 * k) for k in range(experiments)], Form(**form))
    layout = type(request.layout).holding(request.structure, experiments, noise=noise)
    problem = outputs_of(request, layout)[0].scaled().problem(0)
    problem = with_noise(problem, None) if any(noise) else problem
    den = np.array(
        [
            np.pad(np.poly(-rng.uniform(0.1, 1, k))[1:], (0, layout.n - k))
            for k in np.asarray(problem.lags)
        ]
    )
    start = start_at(problem, jax.numpy.asarray(den), rng.uniform(1, 4, inputs))
    moved = start + (start == 0) * rng.uniform(-0.8, 0.8, layout.size)
    return problem, problem.feasible(moved)


def in_one_pass(problem, monkeypatch):
    monkeypatch.setattr(without_rows, "on_cpu", lambda: False)
    one_pass = without_rows.one_pass_of(problem)

    def sums(theta):
        plant = without_rows.plant_at(problem, theta)
        return one_pass.sums(
            plant, problem.residual_at(theta).noise, True
        ), one_pass.simulation_errors(plant)

    return sums


@pytest.mark.parametrize(("form", "hold", "noise", "experiments"), CASES.values(), ids=list(CASES))
@jax.default_device("cpu")
def test_one_pass_gives_the_sums_of_the_rows(form, hold, noise, experiments, monkeypatch):
    problem, theta = posed(form, hold, noise, experiments, 90)
    at, with_filtered = jax.jit(lambda theta: RefinedIV(problem)._from_rows(theta))(theta)
    sums, errors = jax.jit(in_one_pass(problem, monkeypatch))(theta)
    free = np.asarray(problem.parameters.free)
    expected = at.cost, at.energy, at.gradient[free], at.gram[free][:, free], with_filtered[free]
    found = (
        sums.cost,
        sums.energy,
        sums.gradient[free],
        sums.gram[free][:, free],
        sums.with_filtered[free],
    )
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-11 * np.abs(theirs).max())
    np.testing.assert_allclose(errors, problem.residual.simulation_errors(at.simulated), atol=1e-11)
    assert sums.samples == problem.residual.count


@pytest.mark.parametrize(("form", "hold", "noise", "experiments"), CASES.values(), ids=list(CASES))
def test_the_kernel_lowers_for_a_card(form, hold, noise, experiments, monkeypatch):
    pytest.importorskip("jax_cuda13_plugin", reason="it needs the cuda extra")
    problem, theta = posed(form, hold, noise, experiments, 90)
    traced = jax.jit(jax.vmap(in_one_pass(problem, monkeypatch))).trace(np.tile(theta, (LANES, 1)))
    assert "mosaic_gpu" in traced.lower(lowering_platforms=("cuda",)).as_text()


@slow
@pytest.mark.parametrize("case", ["two inputs", "a delay and noise"])
@jax.default_device("cpu")
def test_the_interpreted_kernel_gives_a_steps_sums(case, interpreted, monkeypatch):
    monkeypatch.setattr("jaxid.estimation.experiments.padded_length", lambda _: 16)
    problem, theta = posed(*CASES[case].values, 14)
    thetas = theta * np.random.default_rng(0).uniform(0.9, 1.1, (LANES, len(theta)))
    twin = jax.jit(jax.vmap(in_one_pass(problem, monkeypatch)))(thetas)
    with interpreted() as calls:
        kernel = jax.jit(jax.vmap(in_one_pass(problem, monkeypatch)))(thetas)
    assert len(calls) == 2
    for ours, theirs in zip(*map(jax.tree.leaves, (kernel, twin)), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-12 * np.abs(theirs).max())


def test_one_signal_is_whitened_in_one_pass_as_its_rows_are(as_on_a_gpu):
    problem, theta = posed({"poles": 1}, "zoh", (2, 1), 2, 90)
    residual = problem.residual_at(theta)
    observed = residual.by_experiment(residual.observed)
    signals = np.random.default_rng(0).normal(size=(LANES, len(residual.y))) * residual.observed
    found = jax.jit(jax.vmap(lambda x: residual.noise.whiten_one(x, observed)))(signals)
    white, factor = jax.jit(lambda x: residual.noise.whiten(fold(x), observed))(signals)
    np.testing.assert_allclose(found.signal, unfold(white), atol=1e-11)
    np.testing.assert_allclose(found.energy, (white**2).sum(1), rtol=1e-11)
    np.testing.assert_allclose(found.factor, factor, rtol=1e-12)

"""The parts of `discover` that need no search, each against a plain computation."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import multivariate_normal

import jaxid
from jaxid import Data, DataError
from jaxid.discovery.grid import Grid, speed_of
from jaxid.discovery.library import library_of
from jaxid.discovery.likelihood import Noise
from jaxid.discovery.subsets import best_subsets
from jaxid.discovery.trials import Trials
from jaxid.models.sparse_ode import name_of

T = 0.1 * np.arange(40)
RECORD = Data(np.cos(T), np.sin(T), dt=0.1, input_names="force", output_names="x [m]")


@pytest.mark.parametrize("seed", range(5))
def test_the_best_subset_is_that_of_trying_them_all(seed):
    rng = np.random.default_rng(seed)
    columns = rng.normal(size=(60, 9)) @ (np.eye(9) + 0.8) * 10.0 ** rng.integers(-4, 5, 9)
    sizes = columns.std(0)
    y = columns @ (rng.normal(size=9) * (rng.random(9) < 0.4) / sizes) + rng.normal(size=60)
    start = (rng.random(9) < 0.3) / sizes

    def score(own):
        left = y - columns[:, own] @ np.linalg.lstsq(columns[:, own], y)[0] if own else y
        return left @ left + 6 * len(own)

    every = [list(own) for k in range(10) for own in itertools.combinations(range(9), k)]
    errors = y - columns @ start
    change, found = best_subsets(errors @ columns, columns.T @ columns, start, np.full(9, 6), 9)[0]
    assert sorted(found) == min(every, key=score)
    before = errors @ errors + 6 * np.count_nonzero(start)
    assert change == pytest.approx(score(sorted(found)) - before, rel=1e-6)


def test_the_deviance_of_a_linear_equation_is_that_of_its_normal_distribution():
    """The first state has a flat prior, so only differences between two noises can be compared."""
    y = np.exp(-0.5 * T) + 0.05 * np.random.default_rng(0).normal(size=40)
    record = Data(None, y, dt=0.1)
    grid = Grid.of([record], 1.0)
    trials = Trials.of(library_of(record, 1, 1, None), [record], grid, 1.0, None)
    start = trials.start(grid.measured_states(1), np.zeros((1, 2)))

    def both(measurement, process):
        noise = Noise(np.log([measurement]), np.log([process]))
        evidence = trials.descend(frozenset([1]), start._replace(noise=noise)).evidence
        since = T[:, None] - T[::4]
        kicks = np.exp(evidence.coefficients[0, 1] * since) * (since > -1e-9)
        cov = kicks * np.r_[1e4, np.full(9, process)] @ kicks.T + measurement * np.eye(40)
        return evidence.deviance, -2 * multivariate_normal.logpdf(y, cov=cov)

    ours, right = np.subtract(both(0.05**2, 1e-4), both(0.08**2, 1e-2))
    assert abs(right) > 10 and ours == pytest.approx(right, abs=0.01)


def test_a_grid_keeps_every_sample_and_follows_each_records_hold():
    t = np.array([0, 0.1, 0.1, 0.55, 0.6])
    records = [Data(t**2, 1 + t, t=t + 1e6, hold=hold) for hold in ("foh", "zoh")]
    grid = Grid.of(records, 0.1 + 1e-6)
    assert grid.y[grid.observed] == pytest.approx(np.tile(1 + t, 2))
    assert grid.steps.max() < 0.1 + 1e-6 and grid.steps.sum() == pytest.approx(1.2)
    area = np.trapezoid(t**2, t) + t[:-1] ** 2 @ np.diff(t)
    assert (grid.inputs.mean(2)[..., 0] * grid.steps).sum() == pytest.approx(area)
    assert np.count_nonzero(np.diff(grid.linked, append=False) & grid.linked) == 2


def test_noise_does_not_change_the_speed_of_a_record():
    t = 0.1 * np.arange(20_000)
    y = np.sin(2 * t) + 0.1 * np.random.default_rng(0).normal(size=len(t))
    assert speed_of([Data(None, y, dt=0.1)]) == pytest.approx(2, rel=0.05)


@pytest.mark.parametrize(
    ("terms", "expected"),
    [
        ("sign(x [m]')", {"sign(x [m]')": -1}),
        (["cos(x [m])**2 * force"], {"force*cos(x [m])^2": 4 * np.cos(2) ** 2}),
        (
            ["x [m]^-1", "abs"],
            {"x [m]^-1": 0.5, "abs(x [m])": 2, "abs(x [m]')": 3, "abs(force)": 4},
        ),
        ({"drag": lambda x, u: x[1] * jnp.abs(x[1])}, {"drag": -9}),
        ({"half": lambda v: v / 2}, {"half(x [m])": 1, "half(x [m]')": -1.5, "half(force)": 2}),
    ],
)
def test_a_named_term_has_the_value_that_its_name_says(terms, expected):
    library = library_of(RECORD, 0, 2, terms)
    names = [name_of(term, library.variables) for term in library.terms]
    values = library._values(jnp.array([2.0, -3]), jnp.array([4.0])).tolist()
    assert dict(zip(names, values, strict=True)) == pytest.approx({"1": 1} | expected)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (RECORD, {"degree": 200}, "limit of 600"),
        (RECORD, {"order": 0}, "order"),
        (RECORD, {"terms": ["__import__('os')"]}, "no variable"),
        (RECORD, {"terms": [jnp.sin]}, "needs a name"),
        (RECORD, {"terms": {"f": lambda t, x, u: t}}, "f\\(x, u\\)"),
        (RECORD, {"terms": {"force": lambda x, u: u[0]}}, "Two terms are named 'force'"),
        (RECORD, {"terms": "log"}, "log\\(x \\[m\\]\\) has no finite value"),
        (RECORD[:5], {}, "needs 10"),
        (Data(T, 0 * T, dt=1), {}, "never changes"),
        (Data(T, T, dt=1, reference=T), {}, "reference"),
        (Data(T, T, dt=1, input_names="a", output_names="a"), {}, "Two signals"),
    ],
)
def test_a_bad_call_is_refused_with_its_cause(data, options, message):
    with pytest.raises(DataError, match=message):
        jaxid.discover(data, **options)

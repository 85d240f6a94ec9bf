"""The statistics, tables and plots of a study, on estimates whose distribution is known."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import linalg, signal

import jaxid
from jaxid import DataError, TransferFunction
from jaxid.numerics.trees import replace

PLANT = TransferFunction([2], [1, 1])


def batch(params, stderr=0.1, failed=0):
    runs, zero = len(params), jnp.zeros(len(params))
    models = jax.tree.map(lambda x: np.stack([x] * runs), PLANT)
    return jaxid.Fit(
        model=replace(models, num=params[:, :1], den=np.column_stack([zero + 1, params[:, 1]])),
        params=params,
        cov=np.tile(stderr**2 * np.eye(2), (runs, 1, 1)),
        status=jaxid.Status((np.arange(runs) < failed).astype(int)),
        **dict.fromkeys(["robust", "steps", "yic", "aic", "bic"], zero),
        **dict.fromkeys(["offset", "rt2"], zero[:, None]),
        details={},
        param_names=("b0", "a0"),
        method="drawn",
        input_names=("u",),
        output_names=("y",),
    )


@pytest.fixture
def sweep(rng):
    found = jaxid.Sweep()
    found.names = "method", "noise_level"
    for method, failed in ("plain", 0), ("50% & $more$", 7):
        for level in 0.01, 0.1:
            found[method, level] = batch(rng.normal([2, 1], level, (100, 2)), level, failed)
    yield found
    plt.close("all")


def test_the_monte_carlo_errors_are_the_scatter_between_studies(rng):
    studies = [
        jaxid.summarize(batch([2, 1] + 0.1 * rng.laplace(size=(200, 2))), [2, 1])
        for _ in range(200)
    ]
    for name in "mean", "std", "nmse", "coverage", "rmse":
        stated = np.mean([study[f"{name}_mce"] for study in studies], 0)
        np.testing.assert_allclose(stated, np.std([s[name] for s in studies], 0), rtol=0.2)


def test_each_run_may_have_its_own_truth_and_bound(rng):
    true = rng.uniform(1, 3, (500, 2))
    fits, bounds = batch(rng.normal(true, 0.1), failed=20), np.full((500, 1, 1), 0.01)
    for truth in true, {"b0": true[:, 0], "a0": true[:, 1]}, batch(true).model:
        found = jaxid.summarize((fits, truth), bound=bounds)
        np.testing.assert_allclose(found.std, (fits.params - true)[20:].std(0, ddof=1))
        np.testing.assert_allclose(found.bound, [0.1, np.nan])
    assert found.coverage == pytest.approx(0.95, abs=0.03) and "20 failed" in str(found)
    for options, cause in [({"truth": true[:9]}, "500 runs"), ({"bound": np.eye(3)}, "bound")]:
        with pytest.raises(DataError, match=cause):
            jaxid.summarize(fits, **options)


def least(method, noise_level):
    return noise_level**2 * np.eye(2)


def test_a_sweep_gives_its_tables(sweep):
    table = jaxid.summarize(sweep, PLANT, bound=least)
    np.testing.assert_allclose(table["bound"], table["noise_level"])
    assert table["failures"].tolist() == [0] * 4 + [7] * 4
    assert (sweep.to_pandas()["status"] != "converged").sum() == 14
    rows = [line.split(" & ") for line in sweep.to_latex(PLANT, bound=least).splitlines()]
    assert rows[-3][:2] == [r"50\% \& \$more\$", "0.1"] and rows[-3][-1] == r"7/100 \\"
    mean, digit = rows[6][2].strip("$)").split("(")
    last = 10.0 ** -len(mean.partition(".")[2])
    assert float(mean) == pytest.approx(table["mean"][0], abs=last / 2)
    assert int(digit) * last == pytest.approx(table["mean_mce"][0], abs=last / 2)
    assert rows[6][4] == "$0.0100$"


def test_a_sweep_gives_its_plots(sweep):
    axes = jaxid.plot.errors(sweep, PLANT, against="noise_level", bound=least)
    (bound,) = [line for line in axes[0].lines if line.get_linestyle() == "--"]
    np.testing.assert_allclose(
        [bound.get_ydata(), axes[0].lines[0].get_ydata()], [[0.01, 0.1]] * 2, 0.2
    )
    assert [text.get_text() for text in axes[0].texts] == ["7 failed"] * 2
    one = jaxid.plot.boxes(sweep, PLANT, parameters="a0")
    assert (len(one.patches), len(one.texts), one.get_ylabel()) == (4, 2, "error of a0")
    one.figure.canvas.draw()
    with pytest.raises(DataError, match="not numbers"):
        jaxid.plot.errors(sweep, PLANT, against="method")


@pytest.mark.slow
@pytest.mark.parametrize("colour", [([1, 0.5], [1, -0.9]), ([2, 5], [2])])
def test_the_bound_for_coloured_noise_is_that_of_generalised_least_squares(rng, colour):
    u, observed = rng.normal(size=150), rng.random(150) > 0.1

    def output(b, a):
        num, den, _ = signal.cont2discrete(([b], [1, a]), 0.1)
        return signal.lfilter(num.ravel(), den, u)[observed]

    slopes = np.column_stack([output(1, 1), (output(2, 1 + 1e-5) - output(2, 1 - 1e-5)) / 2e-5])
    h = signal.lfilter(*colour, np.eye(1, 1000)[0])
    noise = 0.09 * linalg.toeplitz(np.correlate(h, h, "full")[999:][:150]) / (h @ h)
    right = np.linalg.inv(slopes.T @ np.linalg.solve(noise[np.ix_(observed, observed)], slopes))
    found = jaxid.cramer_rao(PLANT, u, dt=0.1, noise_std=0.3, colour=colour, observed=observed)
    np.testing.assert_allclose(found, right, rtol=1e-5)

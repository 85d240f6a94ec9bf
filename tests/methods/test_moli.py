import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal

import jaxid
from experiments.romano import binary_input, noisy, random_plant, response_error
from experiments.systems import winding
from jaxid import Data, DataError, FitWarning
from jaxid.methods.state_space.moli import _filter_polynomials
from jaxid.models.base import values_of

U, DT = binary_input(0, 2000, 20), 0.02
CUTOFFS = np.geomspace(0.2, 6, 7)


def respond(plant, u=U, x0=None):
    system = tuple(map(np.asarray, (plant.A, plant.B, plant.C, plant.D)))
    return signal.lsim(system, u, DT * np.arange(len(u)), x0, interp=False)[1]


def fit_2_1(y, u=U, cutoff=CUTOFFS):
    """Most tests share this one compilation."""
    return jaxid.moli(Data(u, y, dt=DT), (2, 1), cutoff=cutoff)


@pytest.mark.parametrize("seed", range(4))
def test_noise_free_plants_are_recovered(seed):
    plant = random_plant(seed, (2, 1), feedthrough=seed % 2 == 1)
    fit = fit_2_1(respond(plant))
    assert fit.converged and response_error(fit.model, plant) < 0.2
    np.testing.assert_array_equal(values_of(fit.model, fit.param_names), fit.params)


def test_the_filter_is_butterworths_and_has_every_factor():
    factors, cofactors = _filter_polynomials(6)
    for top in range(1, 7):
        butterworth = signal.butter(top, 1, analog=True)[1][::-1]
        np.testing.assert_allclose(factors[top, top % 2, top, : top + 1], butterworth)
        for index in range(1, top + 1):
            product = np.convolve(factors[top, 1, index], cofactors[top, 1, index])
            np.testing.assert_allclose(product[:7], factors[top, 1, top])


def test_the_cutoff_is_the_barycentre():
    fit = fit_2_1(noisy(0, respond(random_plant(0, (2, 1))), 20))
    weights = np.exp(-fit.mu * (fit.merits - fit.merits.min()))
    assert fit.cutoff == pytest.approx(weights @ CUTOFFS / weights.sum())


@pytest.mark.parametrize("snr, pole", [(20, 0.0), (5, 0.0), (15, 0.95)])
def test_errors_cover_the_truth_and_are_not_much_wider(snr, pole):
    clean = respond(random_plant(1, (2, 1)))  # all three modes stand out from the noise
    truth, fits = fit_2_1(clean).params, [fit_2_1(noisy(k, clean, snr, pole)) for k in range(40)]
    errors = np.array([fit.params - truth for fit in fits])
    stderr = np.array([fit.stderr for fit in fits])
    assert (abs(errors) < 1.96 * stderr).mean() > 0.88
    assert 0.75 < np.median(np.sqrt((stderr**2).mean(0) / (errors**2).mean(0))) < 1.4


def test_missing_samples_and_a_long_gap():
    plant = random_plant(0, (2, 1), feedthrough=True)
    y = respond(plant)
    y[np.random.default_rng(0).random(y.shape) < 0.3] = np.nan
    y[500:600] = np.nan
    fit = fit_2_1(y)
    assert fit.converged and response_error(fit.model, plant) < 0.5


def test_failures_are_statuses():
    plant = random_plant(0, (2, 1))
    growing = jaxid.StateSpace(
        plant.A + (0.05 - plant.poles().real.max()) * np.eye(3), plant.B, plant.C
    )
    for status, system, u in [
        ("unstable", growing, U),
        ("dependent_inputs", plant, U[:, [0, 0]]),
        ("unexciting_input", plant, U * [1, 0]),
    ]:
        with pytest.warns(FitWarning):
            fit = fit_2_1(respond(system, u), u)
        assert fit.status.name == status and np.isinf(fit.stderr).all()


@pytest.mark.slow
def test_indices_from_irregular_experiments_with_offsets_and_initial_states():
    plant, rng, records = random_plant(1, (3, 1, 2)), np.random.default_rng(0), []
    for length in (1600, 1200):
        u = binary_input(length, length, 20)
        y = respond(plant, u, rng.normal(size=6)) + [5, -3, 1]
        rows = np.flatnonzero((rng.random(length) < 0.7) | (np.arange(length) % 20 == 0))
        records.append(Data(u[rows], y[rows], t=DT * rows))

    def worst_error(measured, simulated):
        return jnp.nanmax(jnp.abs(measured - simulated))

    options = {"offset": True, "initial": "estimate", "feedthrough": False, "merit": worst_error}
    fit = jaxid.moli(records, order=6, cutoff=1.5, **options)
    assert fit.converged and fit.indices.tolist() == [3, 1, 2]
    assert response_error(fit.model, plant) < 1 and not fit.model.D.any()
    np.testing.assert_allclose(fit.offset, [5, -3, 1], atol=0.02)
    assert 0 < fit.merits[0] < 0.05


@pytest.mark.slow
def test_the_order_is_searched():
    y = noisy(0, respond(random_plant(0, (2, 1))), 30)
    fit = jaxid.moli(Data(U, y, dt=DT), cutoff=CUTOFFS)
    np.testing.assert_array_equal(fit.params, fit_2_1(y).params)
    assert fit.structures[np.argmin(fit.scores)].tolist() == [2, 1]


@pytest.mark.slow
def test_winding(measured):
    estimation, validation = winding(measured("contsid_winding.mat"))
    fixed, tuned = (
        jaxid.moli(estimation, order=3, cutoff=cutoffs) for cutoffs in ([4.25] * 7, CUTOFFS)
    )
    assert (jaxid.compare(fixed, validation).bfr >= np.array([76.5, 63.0, 89.5])).all()
    assert jaxid.compare(tuned, validation).bfr.mean() >= 77


@pytest.mark.parametrize(
    "options, message",
    [
        ({"indices": (1, 1, 1)}, "3 entries for 2 outputs"),
        ({"indices": (2, 0)}, "at least 1"),
        ({"indices": (2, 1), "order": 4}, "add up to 3"),
        ({"order": 1}, "each of the 2 outputs"),
        ({"order": 2, "cutoff": 200}, "Nyquist"),
        ({"order": 2, "cutoff": [1, 200]}, "Nyquist"),
        ({"order": 2, "cutoff": []}, "number or a list"),
        ({"order": 2, "mu": -1}, "positive"),
        ({"order": 2, "merit": "bfr"}, "function"),
        ({"order": 2, "initial": "zero"}, "initial"),
        ({"order": 20}, "Too few samples"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(DataError, match=message):
        jaxid.moli(Data(U[:40], U[:40], dt=DT), **options)

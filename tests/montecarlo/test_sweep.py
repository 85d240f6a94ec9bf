import os
import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxid
from jaxid import DataError, monte_carlo
from jaxid.montecarlo import program

KEY = jax.random.key(7)
EXPECTED = jax.vmap(lambda i: jax.random.normal(jax.random.fold_in(KEY, i), (3,)))(jnp.arange(200))


def draw(key, scale=1.0, size=3):
    return scale * jax.random.normal(key, (size,))


@pytest.mark.parametrize("chunk", [None, 1, 7])
def test_run_i_gets_key_i_for_any_chunk(chunk):
    np.testing.assert_allclose(monte_carlo(draw, KEY, 200, chunk=chunk), EXPECTED, rtol=1e-14)


def test_a_changed_closure_is_not_served_from_the_cache():
    def trial(key):
        return jax.lax.fori_loop(0, 2, lambda _, x: x * scale + shift, draw(key))

    for scale, shift in ((1.0, np.zeros(3)), (2.0, np.zeros(3)), (2.0, np.ones(3))):
        np.testing.assert_allclose(
            monte_carlo(trial, KEY, 200), (EXPECTED * scale + shift) * scale + shift, atol=1e-13
        )


def test_a_grid_of_static_and_traced_conditions():
    sweep = monte_carlo(draw, KEY, 200, grid={"scale": np.array([1.0, 2.0]), "size": [3, 5]})
    assert sweep.names == ("scale", "size") and sweep[1.0, 5].shape == (200, 5)
    np.testing.assert_allclose(sweep[2.0, 3], 2 * EXPECTED, rtol=1e-14)


def test_summaries_leave_failed_runs_out():
    plant, u = jaxid.TransferFunction([4], [2, 2]), jaxid.signals.prbs(5, 10)

    def trial(key, snr):
        y = jaxid.signals.add_noise(key, plant.simulate(u, dt=0.1), snr)
        return jaxid.srivc(jaxid.Data(u * (jax.random.uniform(key) > 0.2), y, dt=0.1), 1)

    sweep = monte_carlo(trial, KEY, 300, grid={"snr": np.array([10, 30])})
    fits, summary = sweep[30], jaxid.summarize(sweep[30], plant)
    good = np.asarray(fits.params)[np.asarray(fits.converged)]
    assert (
        40 < summary.failures == 300 - len(good) < 80
        and (abs(summary.coverage - 0.95) < 0.04).all()
    )
    np.testing.assert_allclose(summary.std, good.std(0, ddof=1))
    np.testing.assert_allclose(summary.nmse, ((good / [2, 1] - 1) ** 2).mean(0))
    assert np.isnan(jaxid.summarize(fits, jaxid.TransferFunction([2], [1, 1, 1])).truth).all()
    table = jaxid.summarize(sweep, plant)
    assert table[["snr", "parameter"]].values.tolist() == [
        [10, "b0"],
        [10, "a0"],
        [30, "b0"],
        [30, "a0"],
    ]


def test_a_sweep_on_four_devices_is_killed_and_resumed_on_one(tmp_path):
    script = (
        "import sys, jax, jaxid; assert jax.device_count() == 4; jaxid.monte_carlo("
        "lambda k: 1.0 * jax.random.normal(k, (3,)), jax.random.key(7), 10**6, "
        "chunk=10, checkpoint=sys.argv[1])"
    )
    environment = os.environ | {"XLA_FLAGS": "--xla_force_host_platform_device_count=4"}
    environment["JAX_PLATFORMS"] = "cpu"
    with subprocess.Popen([sys.executable, "-c", script, tmp_path], env=environment) as process:
        while process.poll() is None and len(list(tmp_path.glob("*.npz"))) < 3:
            time.sleep(0.01)
        process.kill()
    assert 3 <= len(list(tmp_path.glob("*.npz"))) < 10**5  # it began, and did not end
    np.testing.assert_allclose(
        monte_carlo(draw, KEY, 200, checkpoint=tmp_path), EXPECTED, rtol=1e-14
    )


def large(key):
    return jnp.sort(jax.random.normal(key, (10_000,)))[0]


@pytest.fixture
def card(monkeypatch):
    """A study takes the machine's first device for a GPU with 4 MB of memory."""
    monkeypatch.setattr(program, "is_cpu", lambda _: False)
    monkeypatch.setattr(program, "memory_of", lambda _: 4e6)


def test_a_cards_width_follows_the_runs_and_its_memory(card, monkeypatch):
    def holds_more_than_it_shows(key):
        return jax.jit(large)(key)

    assert program.Program(draw, KEY, {}, None, 10).capacity == 12
    assert 2 <= program.Program(holds_more_than_it_shows, KEY, {}, None, 500).capacity <= 40
    expected = [large(jax.random.fold_in(KEY, i)) for i in range(50)]
    np.testing.assert_allclose(monte_carlo(large, KEY, 50), expected, rtol=1e-14)
    monkeypatch.setattr(program, "memory_of", lambda _: 8e10)
    assert program.Program(draw, KEY, {}, None, 300_000).width == 196_608  # two equal chunks


def test_on_a_card_stored_runs_stay_and_a_callback_needs_no_batching_rule(card, tmp_path):
    seen = []

    def trial(key):
        x = draw(key)
        return jax.pure_callback(lambda x: seen.append(x) or x, x, x)

    monte_carlo(trial, KEY, 30, checkpoint=tmp_path)
    seen.clear()
    found = monte_carlo(trial, KEY, 40, checkpoint=tmp_path)
    np.testing.assert_allclose(found, EXPECTED[:40], rtol=1e-14)
    assert len(seen) == 10 + 8  # Eight runs are repeated, to tell that it is the same study.


def test_a_chunk_is_halved_when_the_card_runs_out_of_memory(card, monkeypatch):
    compile_as_usual, widths = program.Program._loaded_or_compiled, []

    def failing_if_wide(self, arguments):
        def exhausted(*_):
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")

        widths.append(self.width)
        return exhausted if self.width > 30 else compile_as_usual(self, arguments)

    monkeypatch.setattr(program, "_executables", type(program._executables)())
    monkeypatch.setattr(program.Program, "_loaded_or_compiled", failing_if_wide)
    np.testing.assert_allclose(monte_carlo(draw, KEY, 200, chunk=100), EXPECTED, rtol=1e-14)
    assert widths == [100, 50, 25]


def test_a_dask_cluster_survives_the_loss_of_a_worker(tmp_path):
    from distributed import Client, LocalCluster

    marker = tmp_path / "killed"

    def die_once(x):
        import os

        if abs(x[0] - float(victim)) < 1e-12 and not marker.exists():
            marker.touch()
            os._exit(1)
        return x

    def trial(key):
        x = jax.random.normal(key, (3,))
        return jax.pure_callback(die_once, jax.ShapeDtypeStruct(x.shape, x.dtype), x)

    victim = float(EXPECTED[100, 0])
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with (
        LocalCluster(**options, worker_dashboard_address="127.0.0.1:0") as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        np.testing.assert_allclose(
            monte_carlo(trial, KEY, 200, client=client), EXPECTED, rtol=1e-14
        )
    assert marker.exists()


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"runs": 0}, "at least 1"),
        ({"key": 0}, "random key"),
        ({"grid": {"scale": 2}}, "list or an array"),
        ({"trial": lambda k: None}, "no arrays"),
    ],
)
def test_bad_arguments(changes, cause):
    with pytest.raises(DataError, match=cause):
        monte_carlo(**{"trial": draw, "key": KEY, "runs": 2} | changes)

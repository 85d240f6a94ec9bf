"""Dask workers run the study that the client holds, under its settings, or are refused."""

import importlib
import sys

import jax
import numpy as np
import pytest

from jaxid import DataError, monte_carlo
from jaxid._runtime import environment

KEY = jax.random.key(7)
STUDY = """import jax
PLANT = [1e-12, 1e-6, 1.0]
def trial(key):
    rare = jax.random.uniform(key) < 1e9 * jax.numpy.array(PLANT)[0]
    return jax.random.normal(key) + 100 * rare
"""


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    """A worker in another process, and a module that both processes import."""
    from distributed import Client, LocalCluster

    folder = tmp_path_factory.mktemp("study")
    (folder / "remote_study.py").write_text(STUDY)
    sys.path.append(str(folder))
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=1, worker_dashboard_address="127.0.0.1:0", **local) as workers,
        Client(workers, set_as_default=False) as client,
    ):
        yield client, importlib.import_module("remote_study")
    sys.path.remove(str(folder))


def test_a_worker_that_missed_a_change_is_refused_and_stores_nothing(
    cluster, monkeypatch, tmp_path
):
    client, study = cluster
    expected = monte_carlo(study.trial, KEY, 8)
    np.testing.assert_allclose(monte_carlo(study.trial, KEY, 8, client=client), expected, 1e-14)
    monkeypatch.setattr(study, "PLANT", [1e-11, 1e-6, 1.0])
    with pytest.raises(DataError, match="worker runs another study.*other numbers.*restart"):
        monte_carlo(study.trial, KEY, 8, client=client, checkpoint=tmp_path)
    assert not list(tmp_path.glob("*.npz"))


def test_a_worker_with_another_release_is_refused(cluster, monkeypatch):
    monkeypatch.setattr(environment, "release", lambda: "next")
    with pytest.raises(DataError, match="another jaxid"):
        monte_carlo(cluster[1].trial, KEY, 8, client=cluster[0])


@pytest.mark.parametrize("setting", [jax.threefry_partitionable, jax.enable_x64])
def test_threads_and_workers_get_the_callers_settings(cluster, setting):
    client, study = cluster
    usual = monte_carlo(study.trial, KEY, 8)
    with setting(False):
        expected = [study.trial(jax.random.fold_in(KEY, i)) for i in range(8)]
        results = [monte_carlo(study.trial, KEY, 8, client=where) for where in (None, client)]
    np.testing.assert_allclose(results, [expected] * 2, 1e-6)
    assert not np.allclose(usual, expected)

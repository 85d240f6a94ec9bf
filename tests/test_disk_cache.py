import errno
import os
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxid
from jaxid._runtime import cache_folder, compilation, disk_cache
from jaxid.montecarlo import program
from jaxid.numerics.trees import row

BATCH = jax.vmap(lambda k: jaxid.TransferFunction(k, [1, 2]))(np.array([1.0, 3]))


@pytest.fixture
def folder(tmp_path):
    theirs = jax.config.jax_compilation_cache_dir
    jax.config.update("jax_compilation_cache_dir", None)
    yield jaxid.use_cache(tmp_path)
    jaxid.use_cache(False)
    jax.config.update("jax_compilation_cache_dir", theirs)


def traced_anew():
    disk_cache.cache.loaded.clear()
    jax.clear_caches()
    compilation._newly_traced.clear()
    assert compilation.compiled(row)(BATCH, 1).num == 3  # a result that is a module
    return compilation._newly_traced.is_set()


def test_an_entry_skips_tracing_and_a_damaged_one_is_replaced(folder):
    assert [traced_anew(), traced_anew()] == [True, False]
    (entry,) = folder.iterdir()
    entry.write_bytes(entry.read_bytes()[:-9])
    assert [traced_anew(), traced_anew()] == [True, False]


def test_other_source_misses_and_the_oldest_entry_makes_room(folder, monkeypatch):
    traced_anew()
    (old,) = folder.iterdir()
    jaxid.use_cache(folder, megabytes=1.5e-6 * old.stat().st_size)
    monkeypatch.setattr(disk_cache, "machine", lambda: "another")
    assert traced_anew() and not old.exists() and len(list(folder.iterdir())) == 1


def test_other_settings_miss_and_debugging_goes_past_the_cache(folder):
    traced_anew()
    with jax.threefry_partitionable(False):
        assert compilation.compiled(row)(BATCH, 1).num == 3 and len(list(folder.iterdir())) == 2
    divide = compilation.compiled(jax.lax.div)
    assert np.isnan(divide(np.zeros(1), np.zeros(1)))
    with jax.debug_nans(True), pytest.raises(FloatingPointError):
        divide(np.zeros(1), np.zeros(1))


@pytest.mark.parametrize("estimator", [jaxid.srivc, jaxid.rivc])
def test_the_refined_iv_methods_have_a_key(folder, monkeypatch, estimator):
    def read(self, key):
        raise LookupError(key)

    monkeypatch.setattr(disk_cache.DiskCache, "read", read)
    monkeypatch.setattr(disk_cache, "key_of_program", lambda *_: None)
    with pytest.raises(LookupError, match=r"[0-9a-f]{32}"):
        estimator(jaxid.Data(np.arange(200) // 9 % 2, np.sin(np.arange(200) / 3), dt=0.1), 1)


def test_source_that_changes_under_a_running_process_stores_nothing(tmp_path):
    shutil.copytree(Path(jaxid.__file__).parent, tmp_path / "jaxid")
    script = """import jaxid, numpy as np
import jax; jax.config.update("jax_compilation_cache_dir", None)
folder, plant = jaxid.use_cache("programs"), jaxid.TransferFunction([1], [1, 1])
plant.simulate(np.ones(5), dt=1)
before = set(folder.iterdir())
with open("jaxid/models/base.py", "a") as file:
    file.write("# upgraded")
plant.simulate(np.ones(5000), dt=1)
assert before and set(folder.iterdir()) == before"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)


@pytest.mark.parametrize(
    ("variable", "place"), [(None, "jaxid/programs"), ("{}/mine", "mine"), ("OFF", None)]
)
def test_it_is_on_by_default_and_the_environment_moves_it(tmp_path, monkeypatch, variable, place):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.delenv("JAXID_CACHE")
    if variable:
        monkeypatch.setenv("JAXID_CACHE", variable.format(tmp_path))
    found = disk_cache.DiskCache().folder
    assert (found and found.path) == (place and tmp_path / place)


def test_a_full_disk_or_a_file_in_the_folders_place_costs_only_time(folder, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", full)
        assert [traced_anew(), traced_anew()] == [True, True] and not list(folder.iterdir())
    (folder / "file").touch()
    jaxid.use_cache(folder / "file" / "programs")
    assert [traced_anew(), traced_anew()] == [True, True]


@pytest.mark.skipif(os.name != "posix", reason="Windows reports no owner")
def test_an_entry_that_others_could_have_written_is_not_run(folder):
    entries = cache_folder.CacheFolder(folder, 1e6)
    entries.write("key", b"code")
    (entry,) = folder.iterdir()
    assert entries.read("key") == b"code" and entry.stat().st_mode & 0o777 == 0o600
    entry.chmod(0o666)
    assert entries.read("key") is None


@pytest.fixture
def restarted(folder, monkeypatch):
    """The result of a call as a new process would make it, and whether it compiled anything."""
    writes, write = [], cache_folder.CacheFolder.write
    monkeypatch.setattr(cache_folder.CacheFolder, "write", lambda *a: writes.append(write(*a)))

    def run(call):
        for memory in (disk_cache.cache.loaded, program._executables, writes):
            memory.clear()
        jax.clear_caches()
        return pytest.approx(float(call())), bool(writes)

    return run


def test_a_users_model_is_stored_unless_it_reads_an_array(restarted):
    def gain_of(table):
        class Gain(jaxid.ODE):
            x0: float = 0.0

            def vector_field(self, t, x, u):
                return table.sum() * u

        return lambda: Gain().simulate(np.ones(3), dt=1, solver=jaxid.FixedStep())[1, 0]

    found = [restarted(gain_of(jax.device_put(np.full(5, k / 5)))) for k in (3, 3, 4)]
    assert found == [(3, True), (3, False), (4, True)]
    assert restarted(gain_of(jax.device_put(np.full(500, 0.01)))) == (5, False)


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["a closure", "the user's jit"])
def test_a_record_in_a_trial_is_not_written_and_a_new_one_is_not_mistaken_for_it(folder, wrap):
    def drawing_from(record):
        return wrap(lambda key: jax.random.permutation(key, record).sum())

    for record in np.random.default_rng(0).normal(size=(2, 3000)):
        found = jaxid.monte_carlo(drawing_from(record), jax.random.key(0), 2)
        np.testing.assert_allclose(found, record.sum())
        assert not any(record[:4].tobytes() in entry.read_bytes() for entry in folder.iterdir())


@pytest.mark.parametrize("owner", [jaxid.TransferFunction, jaxid.models.transfer])
def test_a_patched_process_neither_writes_nor_reads(restarted, owner, monkeypatch):
    def gain():
        return jaxid.TransferFunction([1], [1, 1]).simulate(np.ones(99), dt=1)[-1, 0]

    name = "_respond" if isinstance(owner, type) else "rational_response"
    plain = getattr(owner, name)
    assert restarted(gain) == (1, True)
    with monkeypatch.context() as patch:
        patch.setattr(owner, name, lambda *given: 3 * plain(*given))
        assert restarted(gain) == (3, False)
    assert restarted(gain) == (1, False)


def test_only_a_path_turns_on_a_cache_that_the_environment_turns_off(tmp_path):
    assert os.environ["JAXID_CACHE"] == "off" and jaxid.use_cache(megabytes=200) is None
    assert jaxid.use_cache(tmp_path) == tmp_path == jaxid.use_cache(megabytes=200)


def test_where_owners_are_unknown_only_the_home_folder_serves(tmp_path, monkeypatch):
    monkeypatch.delattr(os, "getuid", raising=False)
    monkeypatch.setattr(Path, "home", lambda: tmp_path / "home")
    assert jaxid.use_cache(tmp_path / "shared") is None
    assert jaxid.use_cache(tmp_path / "home/cache") == tmp_path / "home/cache"


def test_a_sweep_is_stored_and_a_changed_trial_is_not_mistaken_for_it(restarted):
    def sweep(gain, scale):
        def trial(key):
            plant = jaxid.TransferFunction([gain], [1, 1])
            return scale * plant.simulate(np.ones(99), dt=1)[-1, 0]

        return lambda: jaxid.monte_carlo(trial, jax.random.key(0), 2)[1]

    found = [restarted(sweep(*numbers)) for numbers in [(2, 1), (2, 1), (3, 1), (2, 5)]]
    # The plant's coefficients are arguments of the program, so another gain shares it.
    assert found == [(2, True), (2, False), (3, False), (10, True)]


def test_a_trial_that_calls_python_is_not_stored(restarted):
    def sweep(value):
        def trial(key):
            return jax.pure_callback(lambda: np.float64(value), jax.ShapeDtypeStruct((), float))

        return lambda: jaxid.monte_carlo(trial, jax.random.key(0), 2)[1]

    assert [restarted(sweep(value)) for value in (1, 2)] == [(1, False), (2, False)]


def test_a_setting_within_a_trial_is_a_part_of_it():
    def draws(partitionable):
        def trial(key):
            with jax.threefry_partitionable(partitionable):
                return jax.random.uniform(key, (3,))

        return jaxid.monte_carlo(trial, jax.random.key(0), 2)

    assert (draws(True) != draws(False)).any()

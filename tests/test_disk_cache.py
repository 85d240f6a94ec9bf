import shutil
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxid
from jaxid._runtime import compilation, disk_cache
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
    def found(self, path, *_):
        raise LookupError(path.name)

    monkeypatch.setattr(disk_cache.DiskCache, "_entry", found)
    monkeypatch.setattr(disk_cache, "_key", lambda *c, key=disk_cache._key: key(*c) or "none")
    with pytest.raises(LookupError, match=r"[0-9a-f]{32}\.program"):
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


class Gain(jaxid.ODE):
    x0: float = 0.0

    def vector_field(self, t, x, u):
        return 3 * u


def test_a_users_code_is_never_stored(folder):
    assert Gain().simulate(np.ones(3), dt=1, solver=jaxid.FixedStep())[1, 0] == pytest.approx(3)
    assert not list(folder.iterdir())

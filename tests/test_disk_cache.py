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
    monkeypatch.setattr(disk_cache, "_machine", lambda: "another")
    assert traced_anew() and not old.exists() and len(list(folder.iterdir())) == 1


class Gain(jaxid.ODE):
    x0: float = 0.0

    def vector_field(self, t, x, u):
        return 3 * u


def test_a_users_code_is_never_stored(folder):
    assert Gain().simulate(np.ones(3), dt=1, solver=jaxid.FixedStep())[1, 0] == pytest.approx(3)
    assert not list(folder.iterdir())

import contextlib
import gc
import os

import matplotlib
import numpy as np
import pytest

matplotlib.use("Agg")


def pytest_addoption(parser):
    parser.addoption("--optimised", action="store_true", help="compile as users do")
    parser.addoption("--all", action="store_true", help="run the slow tests too")


def pytest_configure(config):
    # Tracing makes millions of objects that live long, and the collector would walk them all again
    # and again. Recording a traceback for each operation is of no use here either.
    gc.set_threshold(200_000, 50, 100)
    os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
    # A test that patches jaxid must not find, or leave, a program on disk.
    os.environ["JAXID_CACHE"] = "off"
    # Several processes share a card, so none may claim most of its memory.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    # The tests spend their time compiling, and XLA's optimiser is most of that.
    if not config.getoption("--optimised"):
        import jaxlib

        flags = os.environ.get("XLA_FLAGS", "") + " --xla_backend_optimization_level=0"
        flags += " --xla_llvm_disable_expensive_passes --xla_cpu_parallel_codegen_split_count=1"
        if jaxlib.__version__.startswith("0.10."):  # a flag that XLA does not know is fatal
            flags += " --xla_cpu_use_fusion_emitters=false"
        os.environ["XLA_FLAGS"] = flags


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--all"):
        items[:] = [item for item in items if not item.get_closest_marker("slow")]


def pytest_runtest_setup(item):
    import jax

    if item.get_closest_marker("gpu") and jax.default_backend() == "cpu":
        pytest.skip("it needs a GPU")


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    """Code takes a GPU's paths, where on a CPU the kernel's twin stands in for it. JAX would reuse
    a trace that took the other paths, so its caches are cleared."""
    import jax

    jax.clear_caches()
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    yield
    jax.clear_caches()


@pytest.fixture(scope="session")
def measured():
    """The path of a measured record, by file name. The test is skipped where it is absent."""
    from experiments.systems import data_folder

    def path(name):
        if not (data_folder() / name).exists():
            pytest.skip(f"{name} is other people's data: set JAXID_DATA to its folder")
        return data_folder() / name

    return path


@pytest.fixture(autouse=True)
def same_draws(request):
    """A module's `RNG` starts afresh, so that no test depends on which ran before it."""
    if rng := getattr(request.module, "RNG", None):
        rng.bit_generator.state = np.random.default_rng(1).bit_generator.state  # not the import's 0


@pytest.fixture(autouse=True)
def room_to_compile(monkeypatch, tmp_path_factory):
    from jaxid import use_cache
    from jaxid._runtime.environment import note_definitions
    from jaxid._runtime.memory_maps import guard

    guard.make_room()
    note_definitions()  # An earlier test's patch must not turn this one's cache off.
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.getbasetemp()))
    yield
    use_cache(False)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def interpreted(monkeypatch):
    """A context in which JAX's interpreter runs the GPU's kernel. It lists the calls."""
    import jax
    from jax._src.pallas.mosaic_gpu.interpret.params import InterpretGPUParams

    from jaxid.numerics import one_pass

    @contextlib.contextmanager
    def context():
        calls = []

        def kernel(*arguments):
            calls.append(arguments[0])
            return one_pass.by_kernel(*arguments, interpret=InterpretGPUParams())

        with monkeypatch.context() as patch:
            patch.setattr(one_pass, "_twins", kernel)
            patch.setattr(one_pass, "_cards", dict)
            # A layout changes no value, and the interpreter of JAX 0.10 does not know of them.
            patch.setattr("jax.experimental.pallas.mosaic_gpu.layout_cast", lambda x, _: x)
            one_pass._for_any_batch.cache_clear()
            with jax.default_device("cpu"):
                yield calls
        one_pass._for_any_batch.cache_clear()
        one_pass._passes_check.cache_clear()

    return context

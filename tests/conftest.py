import os

import matplotlib
import pytest

matplotlib.use("Agg")


def pytest_addoption(parser):
    parser.addoption("--optimised", action="store_true", help="compile as users do")


def pytest_configure(config):
    # The tests spend their time compiling, and XLA's optimiser is most of that.
    if not config.getoption("--optimised"):
        flags = os.environ.get("XLA_FLAGS", "")
        os.environ["XLA_FLAGS"] = f"{flags} --xla_backend_optimization_level=0"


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
def room_to_compile():
    from jaxid._runtime.memory_maps import guard

    guard.make_room()

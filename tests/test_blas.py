"""OpenBLAS has one thread while fits run side by side, and the user's number afterwards."""

import jax
import numpy as np
import pytest

import jaxid
from jaxid._runtime.blas import _libraries, one_blas_thread
from jaxid._runtime.threads import side_by_side


@pytest.fixture
def count():
    blas = _libraries().select(user_api="blas")
    with blas.limit(limits=3):
        if not blas.info():
            pytest.skip("SciPy has no BLAS whose threads can be set.")
        yield lambda: max(library["num_threads"] for library in blas.info())


def test_a_sweep_has_one_thread(count):
    def trial(key):
        return jax.pure_callback(lambda: np.int32(count()), np.int32(0))

    assert (jaxid.monte_carlo(trial, jax.random.key(0), 4) == 1).all()
    assert count() == 3


def test_a_search_has_one_thread_and_gives_the_others_back_after_an_error(count):
    assert side_by_side(lambda _: count(), range(3)) == [1, 1, 1]
    with pytest.raises(ZeroDivisionError):
        side_by_side(lambda k: 1 / k, range(3))
    assert count() == 3


def test_the_first_of_two_users_to_end_leaves_the_other_its_one_thread(count):
    first = one_blas_thread()
    first.__enter__()
    with one_blas_thread():
        first.__exit__(None, None, None)
        assert count() == 1
    assert count() == 3

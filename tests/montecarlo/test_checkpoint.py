import json
import shutil
import subprocess
import sys
import types
import zipfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxid
from jaxid import DataError, monte_carlo
from jaxid._runtime import environment, files
from jaxid.montecarlo.program import Program

KEY = jax.random.key(7)
SETTINGS = types.SimpleNamespace(chance=0.002)


def draw(key, scale=1.0, size=3):
    return scale * jax.random.normal(key, (size,))


def rare(key, chance):
    return jax.random.normal(key) + 100 * (jax.random.uniform(jax.random.fold_in(key, 1)) < chance)


def closing_over(chance):
    return lambda key: rare(key, chance)


def inside_a_loop(chance):
    return lambda key: jax.lax.fori_loop(0, 2, lambda _, x: x + rare(key, chance), 0.0)


def in_a_long_array(chance):
    table = np.r_[np.ones(10_000), chance]
    return lambda key: rare(key, jax.numpy.asarray(table)[-1])


def as_a_small_coefficient(chance):
    denominator = np.array([1e-12 * chance, 1e-6, 1])
    return lambda key: rare(key, 1e12 * jax.numpy.asarray(denominator)[0])


def in_a_callback(chance):
    scalar = jax.ShapeDtypeStruct((), float)
    return lambda key: rare(key, jax.pure_callback(lambda: np.float64(chance), scalar))


def in_a_global(chance):
    SETTINGS.chance = chance
    return lambda key: rare(key, SETTINGS.chance)


def written_out(chance):
    return eval(f"lambda key: rare(key, {chance})")


@pytest.fixture
def upgrade(monkeypatch):
    """From here on, another release is running, which traces everything differently."""

    def install():
        build = Program.__init__

        def retraced(self, *arguments, **options):
            build(self, *arguments, **options)
            self.trace = self.trace._replace(steps=self.trace.steps[::-1])

        monkeypatch.setattr(Program, "__init__", retraced)
        monkeypatch.setattr(environment, "release", lambda: "next")

    return install


def mark(path):
    """Move the stored numbers by less than any check minds, which shows where they are used."""
    with np.load(path) as archive:
        arrays = {k: x * (1 + 1e-9) if x.dtype == float else x for k, x in archive.items()}
    np.savez(path, **arrays)
    return arrays


def test_it_resumes_extends_and_replaces_damaged_chunks(tmp_path):
    expected = monte_carlo(draw, KEY, 200)
    monte_carlo(draw, KEY, 80, chunk=10, checkpoint=tmp_path)
    (tmp_path / "10-20.npz").write_bytes(b"half a file")
    np.savez(tmp_path / "20-30.npz", result=np.zeros(3))
    marked = mark(tmp_path / "0-10.npz")["result"]
    again = monte_carlo(draw, KEY, 200, chunk=5, checkpoint=tmp_path)
    np.testing.assert_array_equal(again[:10], marked)
    np.testing.assert_allclose(again[10:], expected[10:], rtol=1e-14)
    assert len(monte_carlo(draw, KEY, 15, checkpoint=tmp_path)) == 15


@pytest.mark.parametrize(
    ("trial", "key"),
    [(draw, jax.random.key(8)), (lambda k: draw(k, 1.01), KEY), (lambda k: draw(k, size=4), KEY)],
)
def test_another_study_is_refused(tmp_path, trial, key):
    monte_carlo(draw, KEY, 8, checkpoint=tmp_path)
    with pytest.raises(DataError, match="another study"):
        monte_carlo(trial, key, 8, checkpoint=tmp_path)


@pytest.mark.parametrize("upgraded", [False, True])
@pytest.mark.parametrize(
    "study",
    [
        closing_over,
        inside_a_loop,
        in_a_long_array,
        as_a_small_coefficient,
        in_a_callback,
        in_a_global,
        written_out,
    ],
)
def test_a_change_in_a_rare_event_is_refused(tmp_path, upgrade, study, upgraded):
    monte_carlo(study(0.002), KEY, 16, chunk=16, checkpoint=tmp_path)
    marked = mark(min(tmp_path.glob("0-*.npz")))["result"]
    if upgraded:
        upgrade()
    with pytest.raises(DataError, match="other numbers"):
        monte_carlo(study(0.0021), KEY, 16, chunk=16, checkpoint=tmp_path)
    rounded = 0.002 * (1 + 1e-14 * (study is not written_out))  # as another processor might have it
    assert monte_carlo(study(rounded), KEY, 16, chunk=16, checkpoint=tmp_path)[0] == marked[0]


@pytest.mark.parametrize("upgraded", [False, True])
def test_an_edited_trial_is_refused_until_the_user_vouches_for_it(tmp_path, upgrade, upgraded):
    first = monte_carlo(lambda key: draw(key) < 9.0, KEY, 8, checkpoint=tmp_path)
    if upgraded:
        upgrade()

    def edited(key):
        return draw(key) <= 9.0

    with pytest.raises(DataError, match="edited.*trust_checkpoint"):
        monte_carlo(edited, KEY, 8, checkpoint=tmp_path)
    for trust in (True, False):  # once is enough
        again = monte_carlo(edited, KEY, 8, checkpoint=tmp_path, trust_checkpoint=trust)
        np.testing.assert_array_equal(again, first)


def test_a_change_within_rounding_that_moves_the_result_is_refused(tmp_path):
    def study(gain):
        return lambda key: draw(key) + 1e14 * (jax.numpy.asarray(gain) - 1)

    monte_carlo(study(1.0), KEY, 8, checkpoint=tmp_path)
    with pytest.raises(DataError, match="another result"):
        monte_carlo(study(1 + 1e-14), KEY, 8, checkpoint=tmp_path)


def test_a_setting_that_changes_results_is_refused_and_one_that_reports_is_not(tmp_path):
    first = monte_carlo(lambda key: draw(key) > 9, KEY, 8, checkpoint=tmp_path)
    with jax.threefry_partitionable(False), pytest.raises(DataError, match="threefry"):
        monte_carlo(lambda key: draw(key) > 9, KEY, 8, checkpoint=tmp_path)
    with jax.checking_leaks():
        assert (monte_carlo(lambda key: draw(key) > 9, KEY, 8, checkpoint=tmp_path) == first).all()


def test_format_2_resumes_and_tells_another_study(tmp_path):
    folder = shutil.copytree(Path(__file__).parents[1] / "fixtures/checkpoint_v2", tmp_path / "s")
    marked = mark(folder / "0-1.npz")["result"]
    with pytest.raises(DataError, match="other numbers"):
        monte_carlo(closing_over(0.003), KEY, 4, checkpoint=folder)
    assert monte_carlo(closing_over(0.002), KEY, 4, checkpoint=folder)[0] == marked[0]
    assert json.loads((folder / "study.json").read_text())["format"] == 3


def test_drafts_of_a_killed_writer_go_and_a_living_writer_starts_again(tmp_path, monkeypatch):
    monte_carlo(draw, KEY, 8, checkpoint=tmp_path)
    (tmp_path / ".8-16.npz.0123abcd.tmp").write_bytes(b"half a file")
    monte_carlo(draw, KEY, 8, checkpoint=tmp_path)
    assert not list(tmp_path.glob(".*"))
    sweeps = [tmp_path]
    monkeypatch.setattr(files.os, "fsync", lambda _: sweeps and files.remove_drafts(sweeps.pop()))
    files.write_atomically(tmp_path / "whole", b"content")
    assert (tmp_path / "whole").read_bytes() == b"content" and not sweeps


def stored_study(key):
    u = jaxid.signals.prbs(5, 10)
    x = jaxid.TransferFunction([2], [1, 1]).simulate(u, dt=0.1)
    return jaxid.srivc(jaxid.Data(u, jaxid.signals.add_noise(key, x, 20), dt=0.1), 1)


def test_format_1_resumes_from_its_chunks_and_says_what_it_cannot_tell(tmp_path):
    folder = shutil.copytree(Path(__file__).parents[1] / "fixtures/checkpoint_v1", tmp_path / "s")
    marked = mark(folder / "1-2.npz")
    with (
        zipfile.ZipFile(folder / "1-2.npz", "a") as chunk,
        chunk.open("allow_pickle.npy", "w") as f,
    ):
        np.save(f, False)  # as under NumPy 2.0
    with pytest.warns(UserWarning, match="format 1"):
        fits = monte_carlo(stored_study, KEY, 3, checkpoint=folder)
    np.testing.assert_array_equal(fits.params[1:2], marked["result.params"])
    assert fits.converged.all()
    monte_carlo(stored_study, KEY, 3, checkpoint=folder, trust_checkpoint=True)
    assert json.loads((folder / "study.json").read_text())["format"] == 3
    assert (monte_carlo(stored_study, KEY, 3, checkpoint=folder).params == fits.params).all()


def test_of_two_studies_that_race_for_a_folder_one_is_refused(tmp_path):
    def run(scale):
        try:
            return monte_carlo(lambda key: draw(key, scale), KEY, 8, checkpoint=folder)
        except DataError as error:
            return str(error)

    for attempt in range(10):
        folder = tmp_path / str(attempt)
        with ThreadPoolExecutor(2) as pool:
            refusals = [x for x in pool.map(run, [1.0, 2.0]) if isinstance(x, str)]
        assert len(refusals) == 1 and "another study" in refusals[0]


def test_two_processes_share_a_folder(tmp_path):
    script = (
        "import sys, jax, jaxid; jaxid.monte_carlo(lambda k: 1.0 * jax.random.normal(k, (3,)), "
        "jax.random.key(7), 2000, chunk=int(sys.argv[2]), checkpoint=sys.argv[1])"
    )
    both = [subprocess.Popen([sys.executable, "-c", script, tmp_path, n]) for n in ("10", "14")]
    assert [process.wait() for process in both] == [0, 0]
    files = set(tmp_path.iterdir())
    resumed = monte_carlo(draw, KEY, 2000, checkpoint=tmp_path)
    np.testing.assert_allclose(resumed, monte_carlo(draw, KEY, 2000), rtol=1e-14)
    assert set(tmp_path.iterdir()) == files


def test_finished_runs_are_read_without_their_trial(tmp_path):
    expected = monte_carlo(lambda key: {"x": draw(key)}, KEY, 30, chunk=10, checkpoint=tmp_path)
    with pytest.raises(DataError, match="load_checkpoint"):
        monte_carlo(lambda key: draw(key, 2.0), KEY, 30, checkpoint=tmp_path)
    damaged = min(tmp_path.glob("0-*.npz"))
    damaged.write_bytes(b"half a file")
    found = jaxid.load_checkpoint(tmp_path)
    np.testing.assert_array_equal(found["runs"], np.arange(int(damaged.stem[2:]), 30))
    np.testing.assert_array_equal(found["result['x']"], expected["x"][found["runs"]])
    with pytest.raises(DataError, match="no finished runs"):
        jaxid.load_checkpoint(tmp_path / "elsewhere")

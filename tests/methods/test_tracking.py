from pathlib import Path

import numpy as np
import pytest
from scipy import signal

import jaxid

TRUTH, OPTIONS = np.array([3, 2.8, 4]), {"horizon": 20, "forgetting": 0.995}
SAVED = Path(__file__).parents[1] / "fixtures" / "tracker_v1.json"
BINARY = np.repeat(np.random.default_rng(0).choice([-1.0, 1.0], 200), 20)


def respond(u, noise=0.02):
    num, den, _ = signal.cont2discrete(([3], [1, 2.8, 4]), 0.05)
    return signal.lfilter(num[0], den, u) + noise * np.random.default_rng(1).standard_normal(len(u))


def follow(u, y, **options):
    return np.asarray(jaxid.track(jaxid.Data(u, y, dt=0.05), 2, **OPTIONS | options).params)


@pytest.mark.parametrize("forgetting", [1.0, 0.995])
def test_recursive_least_squares_ends_at_the_batch_estimate(forgetting):
    y, options = respond(BINARY, 0.2), {"method": "ls", "forgetting": forgetting}
    batch = jaxid.sagara(jaxid.Data(BINARY, y, dt=0.05), 2, horizon=20, **options)
    np.testing.assert_allclose(follow(BINARY, y, **options)[-1], batch.params, rtol=1e-8)


@pytest.mark.parametrize("method", ["iv", "ivabs"])
def test_follows_a_gain_that_doubles(method):
    y = respond(BINARY * (1 + (np.arange(4000) >= 2000)))
    np.testing.assert_allclose(follow(BINARY, y, method=method)[3000], [6, 2.8, 4], rtol=0.1)


def test_tracker_equals_track_across_gaps_blocks_and_a_restart(tmp_path):
    y = respond(BINARY)
    y[[5, 700, 701, 999]] = y[1500:1600] = np.nan
    tracker, blocks = jaxid.Tracker(2, dt=0.05, **OPTIONS), []
    for rows in np.split(np.arange(4000), [1, 8, 701, 1000, 1003, 1550]):
        blocks.append(tracker.update(BINARY[rows], y[rows]))
        tracker.save(tmp_path / "state.json")
        tracker = jaxid.Tracker.load(tmp_path / "state.json")
    np.testing.assert_allclose(np.concatenate(blocks)[100:], follow(BINARY, y)[100:], rtol=1e-7)
    np.testing.assert_allclose(tracker.update(np.nan, np.inf), TRUTH, rtol=0.05)
    np.testing.assert_allclose(tracker.model.den[1:], TRUTH[1:], rtol=0.05)


def test_no_wind_up_while_the_input_rests():
    u = np.r_[BINARY, np.ones(100_000), BINARY]
    estimates = jaxid.Tracker(2, dt=0.05, **OPTIONS).update(u, respond(u))
    assert np.abs(estimates[2000:] / TRUTH - 1).max() < 0.1


def test_a_file_of_version_1_goes_on_where_it_stopped():
    tracker, y = jaxid.Tracker.load(SAVED), respond(BINARY)
    assert tracker.samples == 1000
    resumed = tracker.update(BINARY[1000:], y[1000:])
    np.testing.assert_allclose(resumed, follow(BINARY, y)[1000:], rtol=1e-6)


@pytest.mark.parametrize(
    "change", [('"version": 1', '"version": 2'), ('"poles": [2]', '"poles": [3]'), ("}}", "")]
)
def test_a_damaged_or_newer_file_is_refused(tmp_path, change):
    (tmp_path / "state.json").write_text(SAVED.read_text().replace(*change))
    with pytest.raises(jaxid.DataError, match="not a Tracker"):
        jaxid.Tracker.load(tmp_path / "state.json")

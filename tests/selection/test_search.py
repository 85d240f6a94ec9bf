"""The search against a list of every candidate, each fitted from many starts."""

import itertools
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.signal import lfilter

import jaxid
from jaxid._runtime.progress import progress_bar
from jaxid._runtime.threads import Workers
from jaxid.estimation.starts import Effort
from jaxid.fit.status import Severity
from jaxid.selection.candidates import NOISE_ORDERS, Candidate, Channel, Conditions, Move, Start
from jaxid.selection.choice import Choice, choose
from jaxid.selection.plants import ChannelMoves
from jaxid.selection.record import searched_parts
from jaxid.selection.regression import unevenness
from jaxid.selection.score import Score
from jaxid.selection.search import Search
from jaxid.selection.trials import Trials

N, ALLOWED = 1000, [Conditions("estimate", True, "zoh"), Conditions("settled", True, "zoh")]
PROBLEMS = {
    "two lags": ([1], [30, 13, 1], 4.4, [1]),
    "inverse response under coloured noise": ([-6, 1], [40, 14, 1], 0, [1, -0.8]),
    "resonance and a lag": ([1], np.convolve([9, 1], [4, 0.4, 1]), 0, [1]),
    "feed-through": ([9, 1], [4, 1], 0, [1, -1.2, 0.6]),
    "integrator": ([0.05], [5, 1, 0], 2.5, [1]),
}


def record(name):
    (num, den, delay, colour), rng = PROBLEMS[name], np.random.default_rng(len(name))
    u = np.repeat(rng.choice([-1.0, 1.0], N // 8), 8)
    x = jaxid.TransferFunction(num, den, delay).simulate(u - u[0] * (den[-1] != 0), dt=1)[:, 0]
    return jaxid.Data(u + 3, 7 + x + lfilter([0.04], colour, rng.normal(size=N)), dt=1)


def every_candidate(most):
    for poles, delayed, integrators in itertools.product(range(most + 1), (False, True), (0, 1)):
        for zeros in range(poles + 1 - delayed if integrators <= poles else 0):
            for conditions, noise in itertools.product(ALLOWED, NOISE_ORDERS):
                yield Candidate((Channel(poles, zeros, delayed, integrators),), conditions, noise)


@pytest.mark.slow
@pytest.mark.parametrize("name", PROBLEMS)
def test_it_finds_the_best_score_of_all(name):
    most = len(PROBLEMS[name][1]) - 1
    with progress_bar(None, "", "", False) as bar:
        trials = Trials(
            [searched_parts([record(name)])[0].record], ALLOWED, max(most, 2), None, Workers(bar)
        )
        (choice,) = choose([trials], [0], known_loop=False)
        search, listed = choice.search, list(every_candidate(trials.most))
        fits = trials([(Move(candidate, None, Effort(2, 2, 2)), np.inf) for candidate in listed])
    assert search.score_of(search.best) < min(map(search.score, listed, fits)) + 0.5
    assert search.best.poles == most and len(search.tried) < len(listed) / 2


def test_no_candidate_has_a_higher_degree_than_can_be_fitted():
    def fit(jobs):
        return [SimpleNamespace(start=None, log_variance=0.0)] * len(jobs)

    first = Candidate((Channel(20, 20, False),))
    search = Search(fit, Score(800, 1, 1), Move(first, None))
    search.consider(ChannelMoves(0, 20, 1, 10, excess=1).sideways(first, search.fitted), first)
    assert len(search.tried) > 1 and max(c.channels[0].zeros for c in search.tried) == 20


def test_a_record_is_the_same_numbers_in_any_units():
    data = record("two lags")
    other = jaxid.Data(data.u * 3.3, data.y / 1e3, dt=7.0)
    first, second = (searched_parts([each])[0].record for each in (data, other))
    assert (first.u == second.u).all() and (first.y == second.y).all() and first.dt == second.dt


@pytest.mark.parametrize(
    ("short", "loss", "steps"), [(True, 20, True), (True, 200, False), (False, 200, True)]
)
def test_a_fit_that_only_stopped_short_does_not_give_way_to_a_far_worse_one(short, loss, steps):
    best, simpler = (Candidate((Channel(poles, 0, False),)) for poles in (3, 1))
    choice = Choice.__new__(Choice)
    choice.search = SimpleNamespace(
        best=best,
        tried={
            best: SimpleNamespace(severity=Severity.max_steps),
            simpler: SimpleNamespace(severity=Severity.converged),
        },
        ranked=lambda: [best, simpler],
        score=SimpleNamespace(price=5),
        score_of={best: 0, simpler: loss}.get,
    )
    assert choice.step_down(stopped_short=short) == steps == (choice.search.best == simpler)


def test_a_static_gain_keeps_its_feed_through_as_it_gains_a_pole():
    static = Candidate((Channel(0, 0, False),))
    (move,) = ChannelMoves(0, 4, 1e-3, 1).larger(static, None, np.array([-0.1]))
    assert move.candidate.channels == (Channel(1, 1, False),)


def test_errors_that_grow_with_the_input_count_as_fewer_samples(rng):
    """For errors |u| e and a regressor u, the factor is E u⁴ = 3 on one of the 26 regressors."""
    u, e = rng.normal(size=(2, 40_000))
    assert unevenness(u[:, None], u + e) < 1.01
    assert unevenness(u[:, None], u + abs(u) * e) == pytest.approx(1 + 2 / 26, abs=0.02)


@pytest.mark.parametrize(("c", "expected"), [(0.0, 0), (0.5, 0), (-0.5, 4 * np.log(4))])
def test_a_noise_model_gains_nothing_by_vanishing_at_the_lowest_frequencies(c, expected):
    """Four parameters absorb two frequencies, where the spectrum of 1 + c q⁻¹ is (1 + c)²."""
    candidate = Candidate((Channel(2, 1, False),), noise=(1, 1))
    start = Start((), (), np.zeros(1), np.arctanh([0, 0, c, 0]))
    assert Score(1e4, 1, 1)._gain_by_absorbing(candidate, start) == pytest.approx(expected, 1e-4)


@pytest.mark.slow
def test_an_impulse_in_the_first_row_is_no_step_down_from_a_settled_level():
    u, plant = np.r_[20.0, np.zeros(199)], jaxid.TransferFunction([3], [1, 1, 9])
    y = plant.simulate(u, dt=0.05)[:, 0] + 0.005 * np.random.default_rng(103_000).normal(size=200)
    np.testing.assert_allclose(jaxid.identify(jaxid.Data(u, y, dt=0.05)).model.den, [1, 1, 9], 0.02)

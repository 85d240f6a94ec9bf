"""The shared descent and search, on small problems that SciPy solves too."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

from jaxid.estimation.criterion import Criterion, Quadratic
from jaxid.estimation.descent import Stopping, descend, descend_with_history
from jaxid.estimation.region import Region
from jaxid.estimation.starts import Effort, Proposal, Starts, best_of_starts
from jaxid.fit.status import Severity

T, STOPPING = np.linspace(0, 4, 60), Stopping(1e-9, 200)
FREE = np.full(3, np.inf)


def curve(theta, xp=jnp):
    return theta[0] * xp.exp(-xp.sqrt(theta[1]) * T) * xp.cos(theta[2] * T)


class Oscillation(Criterion):
    y: jax.Array
    lower: jax.Array
    upper: jax.Array

    def moments(self, theta):
        errors, jacobian = self.y - curve(theta), jax.jacfwd(curve)(theta)
        cost = errors @ errors
        return Quadratic(
            cost, cost / len(T), self.y @ self.y, errors @ jacobian, jacobian.T @ jacobian
        ), errors

    def region(self, theta):
        return Region(np.ones(3, bool), self.lower, self.upper)


def record(rng):
    return curve([2, 0.25, 3], np) + 0.05 * rng.normal(size=len(T))


def test_it_reaches_scipys_optimum_within_random_bounds():
    solve, held = jax.jit(lambda *at: descend(*at, STOPPING)), 0
    for rng in map(np.random.default_rng, range(30)):
        lower = np.array([2, 0.25, 3]) * rng.uniform(0.6, 1.1, 3)
        upper = lower * rng.uniform(1.05, 1.5, 3)
        y, start = record(rng), rng.uniform(lower, upper)
        found = solve(Oscillation(y, lower, upper), start)
        tight = {"xtol": 1e-14, "ftol": 1e-14, "gtol": 1e-14}
        right = optimize.least_squares(
            lambda x, y=y: y - curve(x, np), start, bounds=(lower, upper), **tight
        )
        np.testing.assert_allclose(found.theta, right.x, rtol=1e-5)
        np.testing.assert_allclose(found.at, right.fun, atol=1e-4)
        assert found.severity == Severity.converged
        assert ((found.theta == lower) | (found.theta == upper) == ~found.moving).all()
        held += (~found.moving).sum()
    assert held > 15


def test_a_step_ends_exactly_on_a_bound_of_zero_and_keeps_its_direction():
    region = Region(np.ones(2, bool), jnp.array([0, -np.inf]), jnp.full(2, np.inf))
    for size in np.random.default_rng(0).uniform(0.1, 1, 20):
        ahead = region.advance(jnp.array([size, 1]), jnp.array([-3.3, 3.3]))
        assert ahead[0] == 0 and ahead[1] == pytest.approx(1 + size)


def test_failures_are_rejected_steps_or_a_status_and_leave_other_runs_alone():
    criterion = Oscillation(record(np.random.default_rng(0)), -FREE, FREE)
    # From the first start, a full step leads to the root of a negative number.
    starts = jnp.array([[2, 9.0, 3], [2, -1.0, 3], [1, 0.3, 2.9]])
    history = jnp.full(200, jnp.nan)
    found, costs = jax.vmap(lambda x: descend_with_history(criterion, x, STOPPING, history))(starts)
    assert found.severity.tolist() == [Severity.converged, Severity.not_finite, Severity.converged]
    np.testing.assert_allclose(found.theta[0], found.theta[2], rtol=1e-7)
    taken = costs[0, : found.steps[0]]
    assert (np.diff(taken) <= 1e-14).all() and np.isnan(costs[0, found.steps[0] :]).all()
    assert descend(criterion, starts[0], Stopping(1e-9, 2)).severity == Severity.max_steps


class Frequencies(Starts):
    def propose(self, attempt, best, explained, notes):
        return Proposal(jnp.array([1, 0.3, 12.0 - 3 * attempt]), notes + 1)

    def nothing_is_left(self, best):
        return best.at.std() < 0.1


def test_the_search_goes_on_until_nothing_is_left():
    criterion = Oscillation(
        record(np.random.default_rng(0)), jnp.array([0.5, 0.01, 0]), jnp.array([9, 0.3, 99])
    )
    # The third start is near enough to the right frequency to reach it.
    for effort, needed in ((Effort(1, 2, 9), 2), (Effort(1, 9, 9), 3)):
        best, tried, _ = best_of_starts(criterion, Frequencies(), effort, STOPPING, jnp.zeros(3), 0)
        assert tried == needed and (abs(best.theta[2] - 3) < 0.05) == (needed == 3)

"""A neural ODE that grows out of the best linear model.

Its networks start at zero, under a prior that holds them there. The prior is relaxed step by step,
for as long as the model's simulation of some held-out stretches improves.
"""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxid import _checks as checks
from jaxid._runtime.compilation import compiled
from jaxid._runtime.progress import progress_bar
from jaxid.data.record import Data, experiments_of
from jaxid.estimation.finish import hand_over
from jaxid.estimation.options import in_open_loop, read_setup
from jaxid.estimation.transfer.request import Form
from jaxid.fit.result import Fit, quietly
from jaxid.fit.status import Severity, status_of
from jaxid.methods.coe.accuracy import with_solver_checked
from jaxid.methods.coe.call import read_objective
from jaxid.methods.coe.search import Search, minimise
from jaxid.methods.coe.simulation import SimulationError
from jaxid.methods.nonlinear.curves import excerpt
from jaxid.methods.state_space.subspace import subspace
from jaxid.models.neural import NeuralODE
from jaxid.models.solvers import FixedStep
from jaxid.numerics.device import placed
from jaxid.numerics.trees import replace

_SEARCHED_ROWS, _SHORT = 16_000, 4_000
_WIDTHS = {True: 40, False: 16}
_STRETCHES, _FOLDS = 12, 4  # a record is cut into these, and a fold holds out every fourth
_RELAXED, _WEAKEST = 10**-0.5, 0.3  # the prior's factor from stage to stage, and its last weight
_PATIENCE = 2  # stages without gain
_LOST = 1e6  # the cost of a simulation that failed
_STEPS = 20  # of Levenberg and Marquardt's, in a stage
_LEVELLED = 0.02  # the share by which the cost may fall in the last half of a round
_RADIANS, _MOST_SUBSTEPS = 0.35, 16  # that the fastest mode turns in a substep


class Decay(eqx.Module):
    """A Gaussian prior about the start. On the linear part it only fixes the basis of the state."""

    start: NeuralODE
    weight: Float[Array, ""]

    def __call__(self, model: NeuralODE) -> Float[Array, ""]:
        far = jax.tree.map(lambda a, b: ((a - b) ** 2).sum(), model, self.start)
        networks = far.inner + far.outer + far.output_inner + far.output_outer
        return self.weight * networks + far.dynamics + far.readout


@placed
def neural_ode(
    data: Data | Sequence[Data],
    states: int,
    *,
    key: PRNGKeyArray | None = None,
    width: int | None = None,
    max_steps: int = 400,
    progress: bool | None = None,
) -> Fit:
    """Fit a neural ODE, with nothing to tune. Call it outside `jit`.

    Trust it only over the range of the inputs and outputs that it has seen. `fit.prior_weight`
    is the weight decay that held-out data chose.

    Args:
        data: One experiment, or a list of them on one plant.
        states: The number of states.
        key: For the first weights. The default is always the same.
        width: The hidden units in the dynamics. The output has half as many. By default 40 for up
            to 4,000 samples, where more units make the result depend less on `key`, and else 16.
        max_steps: The most steps of the last fit, to all the data.
        progress: Whether to show a bar; by default in a terminal or a notebook.

    Returns:
        A `Fit` of a `NeuralODE`.
    """
    records = in_open_loop("neural_ode", experiments_of(data))
    states, short = checks.whole_number("states", states, 1), sum(map(len, records)) <= _SHORT
    width = _WIDTHS[short] if width is None else checks.whole_number("width", width, 2)
    key = jax.random.key(0) if key is None else checks.random_key(key)
    checks.require_known(
        (records, key),
        "neural_ode chooses its own settings, so call it outside jit and vmap. "
        "coe(data, init=fit) refits its result under them.",
    )
    rounds = -(-checks.whole_number("max_steps", max_steps, 1) // _STEPS)
    searched = excerpt(records, _SEARCHED_ROWS)
    with quietly():
        linear = subspace(searched, states, offset=True, initial="estimate")
    if not np.isfinite(linear.params).all():
        return hand_over(replace(linear, method="neural_ode"), records)
    start = _around(linear, max(searched, key=len), key, width)
    turn = np.abs(np.linalg.eigvals(linear.model.A)).max() * max(r._clock.step for r in records)
    solver = FixedStep(int(min(turn / _RADIANS + 1, _MOST_SUBSTEPS)))

    def pose(records: Sequence[Data], model: NeuralODE, weight: float) -> SimulationError:
        prior = Decay(start, jnp.asarray(weight, start.x0.dtype))
        setup = read_setup(None, solver=solver)
        return read_objective(records, model, *setup, Form(None, initial="estimate"), prior)[0]

    rows = sum(map(len, searched))
    weights = rows * _RELAXED ** np.arange(1 + np.log(_WEAKEST / rows) / np.log(_RELAXED) // 1)
    with progress_bar(len(weights) + rounds, "Training", "stage", progress) as bar:
        model, weight = _relaxed(pose(searched, start, rows), weights, bar)
        objective = pose(records, model, weight)
        fit = with_solver_checked(objective, lambda each: _levelled(each, rounds, bar))
        if fit.status == "step_too_long":
            objective = replace(
                _from(objective, fit), solver=(solver := FixedStep(2 * solver.substeps))
            )
            with quietly():
                fit = with_solver_checked(objective, lambda each: _levelled(each, rounds, bar))
    details = fit.details | {"prior_weight": objective.penalty.weight}  # type: ignore[union-attr]
    fit = replace(fit, method="neural_ode", details=details)
    return hand_over(fit, records, read_setup(None, solver=solver)[0])


def _relaxed(whole: SimulationError, weights: np.ndarray, bar: Any) -> tuple[NeuralODE, float]:
    """The strongest prior that is within a standard error of the best on held-out stretches, and a
    model under it. A short record is held out in every fold, and a long one in one."""
    experiments = whole.experiments
    rows, lengths = np.arange(experiments.y.shape[1]), np.maximum(experiments.lengths, 1)
    fold = (rows * _STRETCHES // lengths[:, None] % _FOLDS)[..., None]

    def only(kept: np.ndarray) -> SimulationError:
        return replace(
            whole, experiments=replace(experiments, observed=experiments.observed & kept)
        )

    folds = range(_FOLDS) if lengths.sum() <= _SHORT else [_FOLDS // 2]
    objectives, scores, models = [only(fold != k) for k in folds], [], []
    for weight in weights:
        prior = replace(whole.penalty, weight=jnp.asarray(weight, experiments.y.dtype))
        fits = [minimise(replace(own, penalty=prior), Search(_STEPS)) for own in objectives]
        objectives = list(map(_from, objectives, fits))
        costs = [_cost(only(fold == k), fit.params) for k, fit in zip(folds, fits, strict=True)]
        scores.append(np.nan_to_num(costs, nan=_LOST, posinf=_LOST))
        models.append(fits[int(np.argmin([_cost(whole, fit.params) for fit in fits]))].model)
        best = int(np.argmin(np.mean(scores, 1)))
        bar.update()
        if len(scores) > best + _PATIENCE:
            break
    margin = np.std(scores[best]) / max(len(folds) - 1, 1) ** 0.5
    chosen = int(np.argmax(np.mean(scores, 1) <= np.mean(scores[best]) + margin))
    return models[chosen], weights[chosen]


def _levelled(objective: SimulationError, rounds: int, bar: Any) -> Fit:
    """A network never stands quite still, so it has converged once its cost has levelled off."""
    for done in range(rounds):
        fit = minimise(objective, Search(_STEPS))
        objective, history = _from(objective, fit), np.asarray(fit.history)
        fit = replace(fit, steps=fit.steps + done * _STEPS)
        bar.update()
        if fit.status.name not in ("max_steps", "stalled"):
            break
        if np.nanmin(history) > (1 - _LEVELLED) * np.nanmin(history[: _STEPS // 2]):
            return replace(fit, status=status_of(int(Severity.converged)))
    return fit


@compiled
def _from(objective: SimulationError, fit: Fit) -> SimulationError:
    return replace(objective, start=objective.result(fit.params))


@compiled
def _cost(objective: SimulationError, theta: Array) -> Array:
    return objective.evaluate(theta, "forward")


@compiled
def _around(linear: Fit, record: Data, key: PRNGKeyArray, width: int) -> NeuralODE:
    """The linear model, in a basis where its states have no mean and are of size one."""
    plant, u = linear.model, record.u
    x = plant._trajectory(u, record._sampling, plant._steady_state(u[0, 0], u[0]), None)[1]
    n, centre, u_level, u_size = x.shape[1], x.mean(0), u.mean(0), u.std(0)
    u_size, spread = jnp.where(u_size > 0, u_size, 1), (x - centre).T @ (x - centre) / len(x)
    basis = jnp.linalg.cholesky(spread + jnp.finfo(x.dtype).eps ** 0.5 * jnp.diag(jnp.diag(spread)))
    y_level, y_size = jnp.nanmean(record.y, 0), jnp.nanstd(record.y, 0)

    def in_features(by_x: Array, by_u: Array, constant: Array | float) -> Array:
        return jnp.column_stack(
            [by_x @ basis, by_u * u_size, by_x @ centre + by_u @ u_level + constant]
        )

    rates = jnp.linalg.solve(basis, in_features(plant.A, plant.B, 0.0))
    speed = jnp.linalg.norm(rates[:, :-1], axis=1)
    first, second = jax.random.split(key)

    def drawn(key: PRNGKeyArray, units: int, inputs: int) -> Array:
        weights = jax.random.normal(key, (units, inputs + 1), x.dtype)
        return weights.at[:, :-1].divide(inputs**0.5)

    return NeuralODE(
        dynamics=rates / speed[:, None],
        readout=in_features(plant.C, plant.D, linear.offset - y_level) / y_size[:, None],
        inner=drawn(first, width, n + u.shape[1]),
        outer=jnp.zeros((n, width), x.dtype),
        output_inner=drawn(second, width // 2, n),
        output_outer=jnp.zeros((len(y_size), width // 2), x.dtype),
        x0=jnp.zeros(n, x.dtype),
        speed=speed,
        u_level=u_level,
        u_size=u_size,
        y_level=y_level,
        y_size=y_size,
    )

"""Wiener-Hammerstein models.

Under a Gaussian input the best linear model is the product of the two filters. So every way to
share out its poles and zeros is tried, with the curve by least squares, and the best are refined.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxid import _checks as checks
from jaxid._checks import DataError
from jaxid._runtime.compilation import compiled
from jaxid.data.record import Data, experiments_of
from jaxid.estimation.covariance import CovarianceKind
from jaxid.estimation.finish import hand_over
from jaxid.estimation.options import in_open_loop, read_setup
from jaxid.estimation.transfer.request import Form
from jaxid.fit.result import Fit, quietly
from jaxid.fit.setup import LossName
from jaxid.methods.coe.call import read_objective
from jaxid.methods.coe.search import Search, minimise
from jaxid.methods.coe.simulation import SimulationError
from jaxid.methods.nonlinear.curves import Smoothness, excerpt, fitted_twice, read_knots
from jaxid.methods.refined_iv.srivc import srivc
from jaxid.models.blocks import Curve, WienerHammerstein
from jaxid.models.transfer import TransferFunction
from jaxid.numerics.device import placed
from jaxid.numerics.least_squares import solve_normal
from jaxid.numerics.trees import replace, row

_SEARCHED_ROWS = 16_000
_REFINED = 4  # of the splits
_MOST_POLES = 10  # in all, which allows up to 63,504 splits
_RIDGE = 1e-6  # on the curve's bends, relative to the data's weight


@placed
def wiener_hammerstein(
    data: Data | Sequence[Data],
    poles: tuple[int, int],
    zeros: tuple[int, int] = (0, 0),
    *,
    knots: int | None = None,
    loss: LossName = "squared",
    covariance: CovarianceKind = "auto",
    max_steps: int = 200,
) -> Fit:
    """Fit a static curve between two transfer functions: y = second(curve(first(u))).

    It searches for the poles and zeros that belong to each filter, so call it outside `jit`.
    `coe(data, init=fit)` refits the result, also under `jit`.

    Args:
        data: One experiment with one input and one output, or a list of them.
        poles: The number of poles of the first filter and of the second.
        zeros: The same for the zeros.
        knots: As in `hammerstein_wiener`, and so are `loss`, `covariance` and `max_steps`.

    Returns:
        A `Fit` of a `WienerHammerstein`.
    """
    records = in_open_loop("wiener_hammerstein", experiments_of(data))
    poles, zeros = _pair("poles", poles, 1), _pair("zeros", zeros, 0)
    _check(records, poles, zeros)
    knots, search = read_knots(knots, records), Search.read(max_steps, covariance)
    setup, constraints = read_setup(None, loss=loss)

    def refined(model: WienerHammerstein, records: Sequence[Data], twice: bool = False) -> Fit:
        form, prior = Form(None, offset=True, initial="estimate"), Smoothness.of(model)
        objective = _settled(read_objective(records, model, setup, constraints, form, prior)[0])
        return (fitted_twice if twice else minimise)(objective, search)

    searched = excerpt(records, _SEARCHED_ROWS)
    with quietly():
        linear = srivc(searched, sum(poles), sum(zeros), offset=True, initial="estimate", loss=loss)
    if not np.isfinite(linear.params).all():
        return hand_over(replace(linear, method="wiener_hammerstein"), records, setup)
    ways = itertools.product(_splits(linear.model.num, zeros), _splits(linear.model.den, poles))
    splits = jax.tree.map(lambda *x: np.stack(x).astype(records[0].y.dtype), *ways)
    models, errors = _with_curves(splits, max(searched, key=len), knots)
    fits = [refined(row(models, int(k)), searched) for k in np.argsort(errors)[:_REFINED]]
    fit = min(fits, key=lambda fit: np.nan_to_num(fit.aic, nan=np.inf))
    fit = refined(fit.model, searched, twice=True)
    if sum(map(len, searched)) < sum(map(len, records)):
        fit = refined(fit.model, records)
    return hand_over(replace(fit, method="wiener_hammerstein"), records, setup)


def _splits(polynomial: Array, counts: tuple[int, int]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each way into two real factors. A complex pair that is parted becomes two real roots."""
    roots, seen = np.sort_complex(np.roots(np.asarray(polynomial))), set()
    roots = np.pad(roots, (0, sum(counts) - len(roots)))

    def factor(own: np.ndarray) -> np.ndarray:
        alone = ~np.isin(own.conj(), own)
        return np.atleast_1d(np.poly(np.where(alone, np.copysign(abs(own), own.real), own)).real)

    for chosen in itertools.combinations(range(len(roots)), counts[0]):
        first, second = factor(roots[list(chosen)]), factor(np.delete(roots, chosen))
        if first.tobytes() not in seen:
            seen.add(first.tobytes())
            yield first, second


@compiled
def _with_curves(splits: tuple, record: Data, knots: int) -> tuple[WienerHammerstein, Array]:
    observed, ramps = ~jnp.isnan(record.y[:, 0]), (*record._sampling[:2], "foh")
    y, bends = jnp.nan_to_num(record.y[:, 0]), jnp.diff(jnp.eye(knots + 2, dtype=record.y.dtype), 2)

    def one(split: tuple) -> tuple[WienerHammerstein, Array]:
        first, second = map(TransferFunction, *split)
        x = first._replay(record.u, record._sampling, "settled")
        gain = jnp.copysign(record.u.std() / x.std(), first.num[-1])  # x gets the size of u
        first, x = replace(first, num=gain * first.num), gain * x
        line = Curve._identity(x, knots)

        def response(values: Array) -> Array:
            own = second._replay(replace(line, values=values)(x), ramps, "settled")[:, 0]  # type: ignore[arg-type]
            return observed * (own - own.mean(where=observed))

        basis = jax.vmap(response)(jnp.eye(knots + 2, dtype=y.dtype))
        gram = basis @ basis.T
        values = solve_normal(gram + _RIDGE * gram.trace() * bends @ bends.T, basis @ y, _RIDGE**2)
        # The second filter takes the gain, so that the curve stays near the diagonal.
        slope = jnp.cov(replace(line, values=values)(x)[:, 0], x[:, 0])[0, 1] / x.var(ddof=1)
        curve = replace(line, values=values / slope)
        curve = replace(curve, values=curve.values + (x - curve(x)).mean())
        model = WienerHammerstein(first, curve, replace(second, num=slope * second.num))
        return model, jnp.var(y - values @ basis, where=observed)

    return lax.map(one, splits)


@compiled
def _settled(objective: SimulationError) -> SimulationError:
    """With steady states and the best offset to start from."""
    model: Any
    model, experiments = objective.start.model, objective.experiments
    first, second = (block.to_state_space() for block in (model.first, model.second))

    def steady(u: Array) -> Array:
        x = first._steady_state(u[0], u)
        return jnp.append(x, second._steady_state(u[0], model.curve(first.C @ x + first.D @ u)))

    x0 = jax.vmap(steady)(experiments.u[:, 0])
    y = experiments.map(lambda u, sampling, x0: model._respond(u, sampling, x0), x0)
    offset = experiments.mean_output(experiments.y - y)
    return replace(objective, start=objective.start._replace(x0=x0, offset=offset))


def _pair(name: str, orders: Any, least: int) -> tuple[int, int]:
    if not checks.is_list(orders) or len(orders) != 2:
        raise DataError(
            f"{name} must be a pair, for the first filter and the second, not {orders!r}."
        )
    first, second = (checks.whole_number(name, n, least) for n in orders)
    return first, second


def _check(records: Sequence[Data], poles: tuple[int, int], zeros: tuple[int, int]) -> None:
    checks.require_known(
        records,
        "wiener_hammerstein searches a structure, so call it outside jit and vmap. "
        "coe(data, init=fit) refits its result under them.",
    )
    if (len(records[0].input_names), len(records[0].output_names)) != (1, 1):
        raise DataError("wiener_hammerstein fits one input and one output. Use data.select.")
    if zeros[0] > poles[0] or zeros[1] > poles[1]:
        raise DataError(f"A filter has more zeros than poles: {zeros} against {poles}.")
    if sum(poles) > _MOST_POLES:
        raise DataError(f"poles adds up to {sum(poles)}, past the limit of {_MOST_POLES}.")

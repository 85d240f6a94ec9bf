"""Whether the records of one fit come from one plant.

If a record's plant has another gain or speed, its residuals follow the simulation or the slope of
that. Each record gets those two coefficients, and a chi-square test asks whether all share them.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from jaxid._runtime.compilation import compiled
from jaxid.data.protocol import has_protocol
from jaxid.data.record import Data
from jaxid.estimation.experiments import Experiments
from jaxid.estimation.replay import replay
from jaxid.fit.result import Fit
from jaxid.models.base import Initial
from jaxid.models.linear import LinearModel

_FALSE_ALARMS = 1e-5  # for each output
_MATTERS = 0.05  # of a record's simulation. Long records show differences that concern nobody.
_LAGS = 4  # of the autoregression that whitens a record's residuals
_FEWEST = 40  # samples, without which a record's noise is too little known


def warnings_on_pooling(fit: Fit, records: Sequence[Data]) -> tuple[tuple[str, str], ...]:
    """For a known fit of a stable linear model. The text holds no numbers, since it is static."""
    is_shared = len(records) > 1 and not fit._setup.separate and isinstance(fit.model, LinearModel)
    if not (is_shared and fit._setup.stable and fit.converged) or any(map(has_protocol, records)):
        return ()
    experiments = Experiments.of([fit._as_held(record) for record in records])
    states = None
    if fit.initial == "estimate":
        states = np.stack([fit._first_state(e) for e in range(len(experiments.u))])
    given = fit.model, fit.details.get("balance"), experiments, fit.initial, states
    simulated = np.asarray(_simulated(*given))
    names = [
        name
        for i, name in enumerate(fit.output_names)
        if _differ([(r, simulated[e, : len(r), i]) for e, r in enumerate(records)], i)
    ]
    text = (
        f"The records disagree about the gain or the speed of {', '.join(names)}, as those of "
        "different plants or operating points do, or as under too simple a model. This fit is a "
        "compromise. Fit the records apart, with jaxid.each."
    )
    return (("records_differ", text),) * bool(names)


@compiled
def _simulated(
    model: Any, balance: Array | None, experiments: Experiments, initial: Initial, states: Any
) -> Float[Array, "E N ny"]:
    levels = None if balance is None else balance.reshape(model.shape)
    return experiments.map(lambda u, s, x0: replay(model, levels, u, s, initial, x0), states)


def _differ(simulations: list[tuple[Data, np.ndarray]], i: int) -> bool:
    from scipy.special import chdtrc

    found = [own for record, y in simulations if (own := _regression(record, y, i)) is not None]
    if len(found) < 2:
        return False
    coefficients, informations, spreads = map(np.array, zip(*found, strict=True))
    total = informations.sum(0)
    common = np.linalg.solve(total, np.einsum("eij,ej->i", informations, coefficients))
    apart = coefficients - common
    surprise, size = (np.einsum("ei,eij,ej->e", apart, m, apart) for m in (informations, spreads))
    is_significant = chdtrc(2 * (len(found) - 1), surprise.sum()) < _FALSE_ALARMS
    return bool(is_significant and size[surprise.argmax()] > _MATTERS**2)


def _regression(record: Data, simulated: np.ndarray, i: int) -> tuple[np.ndarray, ...] | None:
    """Returns the two coefficients, their information, and the regressors' covariance over the
    simulation's variance. It is None for a record that cannot tell."""
    y, simulated = np.asarray(record.y, float)[:, i], simulated.astype(float)
    seen = ~np.isnan(y)
    if seen.sum() < _FEWEST or not np.isfinite(simulated).all() or not np.ptp(simulated[seen]):
        return None
    slope = np.gradient(simulated) / float(record._clock.step)
    table = np.column_stack([simulated, slope, y - simulated])[seen]
    table -= table.mean(0)
    left = table[:, 2] - table[:, :2] @ np.linalg.lstsq(table[:, :2], table[:, 2])[0]
    past = np.lib.stride_tricks.sliding_window_view(left, _LAGS + 1)
    whitening = np.append(-np.linalg.lstsq(past[:, :-1], past[:, -1])[0], 1)
    white = np.lib.stride_tricks.sliding_window_view(table, _LAGS + 1, 0) @ whitening
    sizes = np.linalg.norm(white[:, :2], axis=0)
    if not sizes.all():
        return None
    scaled, squares, *_ = np.linalg.lstsq(white[:, :2] / sizes, white[:, 2])
    if not squares.any():  # The regressors are dependent, or explain everything.
        return None
    information = white[:, :2].T @ white[:, :2] * len(white) / squares[0]
    return scaled / sizes, information, np.cov(table[:, :2].T) / table[:, 0].var()

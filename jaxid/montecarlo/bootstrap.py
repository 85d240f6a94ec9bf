"""`bootstrap`: a Monte Carlo study whose plant and noise come from a measured record."""

import os
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from jaxid import _checks as checks
from jaxid._checks import DataError
from jaxid.analysis.validation import compare
from jaxid.data.record import Data, experiments_of
from jaxid.fit.result import Fit
from jaxid.montecarlo.resampling import disturbances
from jaxid.montecarlo.sweep import monte_carlo
from jaxid.numerics.trees import replace


def bootstrap(
    estimate: Callable[[Any], Fit],
    data: Data | Sequence[Data],
    key: PRNGKeyArray,
    runs: int,
    *,
    progress: bool | None = None,
    chunk: int | None = None,
    checkpoint: str | os.PathLike | None = None,
    client: Any = None,
) -> Fit:
    """Refit many records that are rebuilt from a fit's simulation and its resampled innovations.

    The new records keep the inputs, the times and the missing samples. Their noise keeps the
    residuals' colour, their changing level, and their correlation between outputs. The scatter of
    the refits is a check on `estimate(data).stderr`, and shows where an estimate is not normal.

    Args:
        estimate: A function from the data to a `Fit`, which JAX can trace, such as
            `lambda data: jaxid.srivc(data, 2, 1)`.
        data: A record, or a list of experiments, as `estimate` takes it.
        key: A JAX random key.
        runs: The number of refits.
        progress: As in `monte_carlo`.
        chunk: As in `monte_carlo`.
        checkpoint: As in `monte_carlo`.
        client: As in `monte_carlo`.

    Returns:
        A `Fit` with a leading axis of runs.
    """
    if not callable(estimate):
        raise DataError(
            "estimate must be a function from the data to a Fit, such as "
            f"lambda data: jaxid.srivc(data, 2, 1), not a {type(estimate).__name__}."
        )
    checks.require_known(data, "bootstrap needs known data. Call it outside jit and vmap.")
    key, runs = checks.random_key(key), checks.whole_number("runs", runs, 1)
    records = experiments_of(data, driven=False, with_protocol=True)
    fit = estimate(data)
    residuals = _residuals(fit, records)
    noises = disturbances(residuals, len(fit.params))
    noise_free = [np.asarray(x.y) - v for x, v in zip(records, residuals, strict=True)]

    def trial(key: PRNGKeyArray) -> Fit:
        rebuilt = []
        for record, y, noise, own in zip(
            records, noise_free, noises, jax.random.split(key, len(records)), strict=True
        ):
            signs = jax.random.rademacher(own, (len(record),), record.y.dtype)
            y = jnp.asarray(y, record.y.dtype)
            for part in noise:
                y = y.at[np.ix_(part.rows, part.outputs)].add(part.drawn(signs).astype(y.dtype))
            rebuilt.append(replace(record, y=y))
        return estimate(rebuilt[0] if isinstance(data, Data) else rebuilt)

    options: dict[str, Any] = {"chunk": chunk, "checkpoint": checkpoint, "client": client}
    return monte_carlo(trial, key, runs, progress=progress, **options)


def _residuals(fit: Fit, records: Sequence[Data]) -> list[Float[np.ndarray, "N ny"]]:
    """Returns what the fit leaves of each record, or says why that is no noise to resample."""
    if not isinstance(fit, Fit):
        raise DataError(f"estimate must return a Fit, not a {type(fit).__name__}.")
    if not fit.converged:
        raise DataError(
            f"The fit to the measured data failed, so there is no plant to simulate: {fit.status}"
        )
    comparisons = compare(fit, list(records), initial=fit.initial)
    if records[0].reference is not None or any(each._bounded for each in comparisons):
        raise DataError(
            "These data come from a closed loop, where new noise would move the input too. "
            "Simulate the plant with its controller in a trial, and give that to monte_carlo."
        )
    if "input_noise" in fit.details:
        raise DataError(
            "bootstrap keeps the inputs as they are, but this fit takes them to be noisy. Draw "
            "both noises in a trial, and give that to monte_carlo."
        )
    periods = np.atleast_2d(fit.details.get("periods", np.zeros(0)))
    return [
        _without_sinusoids(np.array(each.residuals, float), np.asarray(each.data.t), periods)
        for each in comparisons
    ]


def _without_sinusoids(
    residuals: Float[np.ndarray, "N ny"],
    t: Float[np.ndarray, "N"],
    periods: Float[np.ndarray, "#ny K"],
) -> Float[np.ndarray, "N ny"]:
    """A periodic disturbance that the fit found is no part of a simulation, nor is it noise."""
    for column, own in zip(
        residuals.T, np.broadcast_to(periods, (residuals.shape[1], periods.shape[1])), strict=True
    ):
        present = ~np.isnan(column)
        angles = 2 * np.pi * (t[present, None] - t[0]) / own[np.isfinite(own)]
        waves = np.hstack([np.cos(angles), np.sin(angles)])
        column[present] -= waves @ np.linalg.lstsq(waves, column[present])[0]
    return residuals

"""Process models: `srivc` finds the global optimum, and `coe` restates it in time constants."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxid import _checks as checks
from jaxid._checks import DataError
from jaxid._runtime.compilation import compiled
from jaxid.data.frequency import FrequencyData
from jaxid.data.record import Data, experiments_of
from jaxid.estimation.covariance import CovarianceKind
from jaxid.estimation.finish import unknown_cov
from jaxid.estimation.fixed_point import frozen
from jaxid.estimation.transfer.structure import Delays
from jaxid.fit.result import Fit, quietly, warn_if_failed
from jaxid.fit.setup import Bounds, LossName, Setup
from jaxid.fit.status import Status
from jaxid.methods.coe.coe import coe
from jaxid.methods.refined_iv.srivc import srivc
from jaxid.models.base import Initial
from jaxid.models.process import ProcessModel
from jaxid.models.transfer import ramp_rate
from jaxid.numerics.device import placed
from jaxid.numerics.polynomials import find_roots
from jaxid.numerics.trees import choose, replace

_SHORTEST = 1e-3  # of the finest time that the data resolve
_PARTED = 1.2  # the factor by which a complex pair becomes two time constants
_ALIKE = 1.1  # two time constants within this factor are taken for a double one
_UNDETERMINED = ("unexciting_input", "dependent_inputs", "closed_loop")
_OPENING = 0.05  # of the record: an input that moves only there is one early step


@placed
def process(
    data: Data | Sequence[Data] | FrequencyData,
    poles: int = 1,
    zeros: int = 0,
    *,
    integrators: int = 0,
    underdamped: bool = False,
    delay: Delays = "estimate",
    max_delay: ArrayLike | None = None,
    fixed: Mapping[str, ArrayLike] | None = None,
    bounds: Bounds | None = None,
    offset: bool | None = None,
    initial: Initial | None = None,
    loss: LossName = "squared",
    covariance: CovarianceKind = "auto",
) -> Fit:
    """Fit a gain, time constants and a dead time to every channel, with no first guess.

    The parameters are `gain`, `T1`, `T2`, ..., `Tw` and `zeta`, `Tz`, and `delay`, as in
    `ProcessModel`. Arguments that are not listed here are those of `srivc`.

    Args:
        data: One experiment, a list of them, or a frequency response.
        poles: The number of poles, with any `integrators` and underdamped pair.
        zeros: 1 adds a zero, with the time constant `Tz`. A negative one is an inverse response.
        underdamped: Whether two of the poles are a pair with `Tw` and the damping `zeta`.
        fixed: `{name: value}`. `"gain"` stands for the gain of every channel.
        bounds: `{name: (low, high)}`, with None for no bound.
        offset: Whether to estimate an operating point; by default in any record in time.
        initial: By default `"estimate"`, but `"settled"` for one early step, whose response could
            not be told from a free one, and `"rest"` if the input never moves. Under `jit` the
            input is unknown, so give it there for a step test.

    Returns:
        A `Fit` of a `ProcessModel`.
    """
    poles = checks.whole_number("poles", poles, 0, checks.MAX_POLES)
    zeros = checks.whole_number("zeros", zeros, 0, 1)
    integrators = checks.whole_number("integrators", integrators, 0, poles)
    if checks.flag("underdamped", underdamped) and poles - integrators < 2:
        raise DataError("An underdamped pair takes two poles beside any integrators. Raise poles.")
    if not isinstance(fixed, Mapping | None) or not isinstance(bounds, Mapping | None):
        raise DataError('fixed and bounds map names to values, as in fixed={"gain": 2.0}.')
    fixed, bounds = dict(fixed or {}), dict(bounds or {})
    if isinstance(data, FrequencyData):
        finest, start = (
            1 / frozen(data.w).max(),
            {"offset": bool(offset), "initial": initial or "rest"},
        )
    else:
        records = experiments_of(data)
        finest = frozen(records[0]._clock.step)
        start = {"offset": offset is not False, "initial": initial or _initial_of(records)}
    if "delay" in fixed:
        delay = fixed.pop("delay")
    shared: dict[str, Any] = {"loss": loss, "covariance": covariance}
    limits: Any = {name: pair for name, pair in bounds.items() if name == "delay"}
    with quietly():
        given = {
            "integrators": integrators,
            "delay": delay,
            "max_delay": max_delay,
            "bounds": limits,
        }
        linear = srivc(data, poles, zeros, **given, **start, **shared)  # type: ignore[arg-type]
    model = _from_roots(linear.model, (poles - integrators, integrators, underdamped), finest)
    guess = replace(linear, model=model, _setup=Setup())

    names = {p.groups[0] for p in model._parameters()} - {"gain", "Tz", "delay"}
    floors = {name: (_SHORTEST * (1 if name == "zeta" else finest), None) for name in sorted(names)}
    touched = {p.groups[0] for p in model._parameters() if p.name in fixed or p.groups[0] in fixed}
    bounds = {name: pair for name, pair in floors.items() if name not in touched} | bounds
    for name, value in fixed.items():
        if name in names:
            checks.positive(f"fixed[{name!r}]", value)
    with quietly():
        fit = coe(data, init=guess, fixed=fixed, bounds=bounds, **shared)
        if fit._is_known() and not fit.converged and (pairs := _doubled(fit)):
            tied = replace(guess, model=fit.model, _setup=Setup(tied=pairs))
            fit = coe(data, init=tied, fixed=fixed, bounds=bounds, **shared)
            together = ", ".join(" = ".join(pair) for pair in pairs)
            note = f"The best real poles are double: {together}. Try underdamped=True."
            fit = replace(fit, notes=(note, *fit.notes))
    if "delay" not in limits:
        fit = _with_faults_of_the_data(fit, linear.status)
    return warn_if_failed(replace(fit, method="process", steps=linear.steps + fit.steps))


@compiled
def _with_faults_of_the_data(fit: Fit, status: Status) -> Fit:
    """Only `srivc` has searched all delays, and knows how many parameters each input needs."""
    undetermined = jnp.array([status == name for name in _UNDETERMINED]).any()
    status = choose(undetermined | (status == "delay_at_bound"), status, fit.status)
    return replace(
        fit, status=status, cov=jnp.where(undetermined, unknown_cov(fit.params), fit.cov)
    )


def _initial_of(records: Sequence[Data]) -> Initial:
    if checks.is_traced([record.u for record in records]):
        return "estimate"
    moves: list[Any] = [np.diff(np.asarray(record.u), axis=0).any(1) for record in records]
    if any(own[int(_OPENING * len(own)) :].any() for own in moves):
        return "estimate"
    return "settled" if any(own.any() for own in moves) else "rest"


@compiled
def _from_roots(linear: Any, orders: tuple[int, int, bool], finest: Array) -> ProcessModel:
    """The nearest process model. Only a known delay keeps its derivative."""
    (lags, integrators, underdamped), shape = orders, linear.shape

    def channel(g: Any) -> ProcessModel:
        num, den = frozen((g.num, g.den))
        roots = find_roots(den[1 : lags + 1], lags) if lags else den[:0] + 0j
        roots = roots[jnp.argsort(jnp.abs(roots))]
        Tw = zeta = None
        if underdamped:
            turning = jnp.abs(roots.imag) > 1e-6 * jnp.abs(roots)
            order = jnp.argsort(-(turning * jnp.abs(roots.imag) / jnp.abs(roots)), stable=True)
            pair, roots = roots[order[:2]], roots[order[2:]]
            Tw = jnp.abs(pair.prod()) ** -0.5
            zeta = jnp.abs(pair.real).sum() * Tw / 2
        times = _PARTED ** jnp.where(
            jnp.abs(roots.imag) > 1e-6 * jnp.abs(roots), jnp.sign(roots.imag), 0
        ) / jnp.abs(roots)
        times = -jnp.sort(-jnp.maximum(times, 10 * _SHORTEST * finest))
        Tz = num[0] / num[1] if len(num) > 1 else None
        return ProcessModel(
            ramp_rate(num, den)[0], tuple(times), Tw, zeta, Tz, g.delay, integrators, shape
        )

    each = [channel(linear[index]) for index in np.ndindex(shape)]
    return (
        each[0] if shape == (1, 1) else jax.tree.map(lambda *x: jnp.stack(x).reshape(shape), *each)
    )


def _doubled(fit: Fit) -> tuple[tuple[str, str], ...]:
    """Free time constants of one channel that have met. There the Jacobian loses its rank."""
    lags = {f"T{k + 1}" for k in range(len(fit.model.lags))}
    own = [
        (p, float(x))
        for p, x in zip(fit._parameters(), fit.params, strict=True)
        if lags & set(p.groups)
    ]
    pairs: dict[str, str] = {}
    for k, (p, value) in enumerate(own):
        for q, other in own[:k]:
            if (p.output, p.input) == (q.output, q.input) and 1 / _ALIKE < value / other < _ALIKE:
                pairs.setdefault(p.name, pairs.get(q.name, q.name))
    return tuple((leader, name) for name, leader in pairs.items())

"""The frequency response of a record, by the local rational method.

Over a few neighbouring bins r, the response and the leakage are rational, with one denominator:
D(r) Y = N(r) U + T(r). Least squares then gives G = N(0), with no window and no transient. The
neighbourhood grows for as long as its estimate agrees with those of all narrower ones.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxid import _checks as checks
from jaxid._checks import DataError
from jaxid.data.frequency import FrequencyData
from jaxid.data.record import Data, experiments_of
from jaxid.estimation.spectrum import hold_response
from jaxid.numerics.device import placed
from jaxid.numerics.trees import array_module, on_host, replace

_DEGREE = 2
_MOST_POINTS = 2048
_WIDENINGS = 1.6 ** np.arange(7)
_AGREEMENT = 2.0  # standard deviations, which noise exceeds once in fifty
_SPARE = 3  # bins beyond the unknowns, on each side, from which the noise is measured
_TINY = np.finfo(float).tiny ** 0.5
_BLOCK = 256  # frequencies at a time, which bounds the memory


@placed
def frequency_response(data: Data | Sequence[Data]) -> FrequencyData:
    """Estimate the frequency response with no model, with its `std` and `coherence`.

    It is free of leakage and transients, and the effect of the input's hold is divided out. With a
    `reference` it is unbiased in a closed loop. The frequencies are the record's own up to
    Nyquist's, and are thinned to about 2,000 for a long record. Where the input has no power,
    `std` is large.

    Args:
        data: One record on a uniform clock with no missing samples, or a list of them.
    """
    records = _checked(data)
    xp = array_module(records)
    first, lengths = records[0], [len(record) for record in records]
    size, nu = sum(lengths), len(first.input_names)

    def spectrum(name: str) -> Any:
        signals = [xp.asarray(getattr(record, name), float) for record in records]
        tones = xp.fft.fft(xp.concatenate([x - x.mean(0) for x in signals]), axis=0)
        return tones * (np.arange(size) > 0)[:, None]

    u, y, r = (
        spectrum("u"),
        spectrum("y"),
        None if first.reference is None else spectrum("reference"),
    )
    unknowns = (_DEGREE + 1) * (max(nu, 0 if r is None else r.shape[1]) + len(records)) + _DEGREE
    widths = np.unique(np.round((unknowns // 2 + _SPARE) * _WIDENINGS).astype(int))
    if not len(widths := widths[4 * widths < size]):
        raise DataError(f"Too few samples for a frequency response: {size}. Use a longer record.")
    bins = np.arange(1, (size + 1) // 2)
    if len(bins) > _MOST_POINTS:
        bins = np.unique(np.round(np.geomspace(1, bins[-1], 2 * _MOST_POINTS)).astype(int))
    joints = np.cumsum([0, *lengths[:-1]]) / size  # each record begins with a transient of its own

    def block(bins: np.ndarray) -> tuple:
        return _widest_agreeing([_local(u, y, r, joints, bins, width, xp) for width in widths], xp)

    blocks = np.array_split(bins, 1 if xp is jnp else -(-len(bins) // _BLOCK))
    response, std, coherence = (
        xp.concatenate(part) for part in zip(*map(block, blocks), strict=True)
    )
    angle, step = 2 * np.pi * bins / size, xp.asarray(first.dt)
    held = hold_response(angle, first.hold, np)[:, None, None]
    names = {"input_names": first.input_names, "output_names": first.output_names}
    found = FrequencyData(angle / step, response / held, std=std / abs(held), **names)
    coherence = checks.as_jax(
        coherence[:, 0] if found.shape == (1, 1) else coherence, found.w.dtype
    )
    return replace(
        found, coherence=coherence, _step=checks.as_jax(step, found.w.dtype), _hold=first.hold
    )


def _local(
    u: Any, y: Any, r: Any, joints: np.ndarray, bins: np.ndarray, width: int, xp: Any
) -> tuple:
    """The response, its standard deviation and the coherence, from `width` bins on each side."""
    size, nu, offsets = len(u), u.shape[1], np.arange(-width, width + 1)
    near = (bins[:, None] + offsets) % size
    used, powers = (near > 0)[..., None], (offsets[:, None] / width) ** np.arange(_DEGREE + 1)

    def times_powers(x: Any) -> Any:
        return (x[..., None, :] * powers[..., None]).reshape(*near.shape, -1)

    transients = times_powers(used * np.exp(-2j * np.pi * near[..., None] * joints))
    regressors, results = xp.concatenate([times_powers(u[near]), transients], -1), []
    # Past zero or Nyquist's frequency a bin is the mirror image of another, and tells nothing new.
    repeats = len(offsets) / (
        len(offsets) - np.maximum(width - np.minimum(bins, size / 2 - bins), 0)
    )
    count, unknowns = used.sum((1, 2)), regressors.shape[2] + _DEGREE * (r is None)
    freedom = (count - repeats * unknowns).clip(1) / count
    if r is not None:  # instruments, which cannot stand in for a denominator's terms
        z = xp.concatenate([times_powers(r[near]), transients], -1)
        phi, z = regressors, z @ (_inverse(z, xp) @ (_adjoint(z) @ regressors))
        inverse = _inverse(z, xp)
    for output in y.T:
        measured = output[near][..., None]
        if r is None:
            z = phi = xp.concatenate([regressors, -measured * powers[:, 1:]], -1)
            inverse = _inverse(z, xp)
        solution = inverse @ _adjoint(z)
        theta = solution @ measured
        # The equation's error is D times the noise, and least squares makes D small where it can.
        denominator = 1 if r is not None else 1 + powers[:, 1:] @ theta[:, -_DEGREE:]
        gains = (used * abs(denominator) ** 2)[..., 0]
        noise = (abs(measured - phi @ theta) ** 2).sum((1, 2)) / (freedom * gains.sum(1))
        noise += np.finfo(float).eps * (abs(output) ** 2).mean() + _TINY
        shares = abs(solution[:, :nu]) ** 2 + _TINY
        gain = (shares * gains[:, None]).sum(2) / shares.sum(2)
        unit = xp.diagonal(inverse, axis1=1, axis2=2).real[:, :nu]
        variance = (noise * repeats)[:, None] * gain * unit
        driven = (abs(u[near] @ theta[:, :nu]) ** 2).mean((1, 2))
        results.append((theta[:, :nu, 0], xp.sqrt(abs(variance)), driven / (driven + noise)))
    return tuple(xp.stack(part, 1) for part in zip(*results, strict=True))


def _adjoint(x: Any) -> Any:
    return x.conj().swapaxes(1, 2)


def _inverse(columns: Any, xp: Any) -> Any:
    """Of the Gram matrix. Columns that the bins cannot tell apart get a huge variance."""
    gram, eps = _adjoint(columns) @ columns, np.finfo(float).eps
    energy = xp.diagonal(gram, axis1=1, axis2=2).real
    scale = (energy + eps**2 * energy.max(0) + _TINY) ** -0.5
    both = scale[:, :, None] * scale[:, None]
    return both * xp.linalg.inv(both * gram + 1e3 * eps * np.eye(gram.shape[1]))


def _widest_agreeing(estimates: list[tuple], xp: Any) -> tuple:
    """Lepski's rule, for each output."""
    agreeing = [True]
    for k, (wider, own, _) in enumerate(estimates[1:], 1):
        near = [abs(wider - x) <= _AGREEMENT * xp.maximum(std, own) for x, std, _ in estimates[:k]]
        agreeing.append(agreeing[-1] & xp.stack(near).all((0, 3)))
    chosen = estimates[0]
    # The last to agree may be nearly as biased as that allows, so the one before it is taken.
    for wider, trusted in zip(estimates[1:], [*agreeing[2:], agreeing[-1]], strict=False):
        better = trusted & (((wider[1] / chosen[1]) ** 2).mean(2) < 1)
        chosen = tuple(map(xp.where, (better[..., None], better[..., None], better), wider, chosen))
    return chosen


def _checked(data: Data | Sequence[Data]) -> tuple[Data, ...]:
    first, *_ = records = experiments_of(data)
    for record in records:
        if record.dt is None:
            raise DataError(
                "frequency_response needs a uniform clock. If the times are only rounded, build "
                "the Data with dt."
            )
        step, usual, y = on_host((record._clock.step, first._clock.step, record.y))
        if record.hold != first.hold or checks.known_to_fail(abs(step - usual) <= 1e-6 * usual):
            raise DataError("The records differ in dt or hold. Estimate each one's response alone.")
        if checks.known_to_fail(y == y):
            row, i = np.argwhere(np.isnan(y))[0]
            raise DataError(
                f"Output {record.output_names[i]!r} is missing at row {row}, and a spectrum needs "
                "every sample. Pass the stretches between the gaps as a list."
            )
    if first.reference is not None and first.reference.shape[1] < first.u.shape[1]:
        raise DataError("frequency_response needs as many references as inputs, or none.")
    xp = array_module(inputs := on_host([record.u for record in records]))
    for name, span in zip(
        first.input_names, xp.stack([xp.ptp(u, 0) for u in inputs]).sum(0), strict=True
    ):
        if checks.known_to_fail(span != 0):
            raise DataError(f"Input {name!r} never changes. Leave it out with select.")
    return records

"""Smaller realisations of a linear system. The numbers decide the sizes, so this is NumPy."""

from collections.abc import Callable

import numpy as np

System = tuple[np.ndarray, np.ndarray, np.ndarray]  # A, B and C

# Rounding splits a fourfold pole by about the fourth root of the precision, which is less.
_SAME_POLE = 1e-3
# Relative to the fastest pole, a slower rate than this is what rounding left of an integrator.
_AT_ZERO = 1e-10
# Gramians are accurate to the precision, and so their factors only to its root.
_NEGLIGIBLE = 1e-8


def balanced_reduction(
    a: np.ndarray, b: np.ndarray, c: np.ndarray, d: np.ndarray, *, order: int
) -> tuple[np.ndarray, ...]:
    """Returns A, B, C and D by singular perturbation of the balanced stable part.

    The rest is kept whole, even if it alone exceeds `order`. States that nothing reaches or sees
    are dropped, so the result may also be smaller than `order`.
    """
    from scipy import linalg

    if order >= len(a):
        return a, b, c, d
    system = _scaled((a, b, c))
    edge = -_AT_ZERO * np.linalg.norm(system[0], 1)
    kept, (a, b, c) = _split(system, lambda pole: pole.real >= edge)
    if len(a):
        gain = d - c @ np.linalg.solve(a, b)
        reach = _factor(linalg.solve_continuous_lyapunov(a, -b @ b.T))
        sight = _factor(linalg.solve_continuous_lyapunov(a.T, -c.T @ c))
        a, b, c = _balanced((a, b, c), reach, sight.T, _NEGLIGIBLE)
        r = min(max(order - len(kept[0]), 0), len(a))
        settled = np.linalg.solve(a[r:, r:], np.hstack([a[r:, :r], b[r:]]))
        top = np.hstack([a[:r, :r], b[:r]]) - a[:r, r:] @ settled
        a, b, c = top[:, :r], top[:, r:], c[:, :r] - c[:, r:] @ settled[:, :r]
        d = gain + c @ np.linalg.solve(a, b)
    return *_joined([kept, (a, b, c)]), d


def without_repeated_poles(
    a: np.ndarray, b: np.ndarray, c: np.ndarray, d: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Returns A, B, C and D without those copies of a pole that nothing reaches or sees.

    Each group of equal poles is judged alone, so poles may lie decades apart. A pole that occurs
    once stays even if a zero cancels it, since it is still a mode of the loop.
    """
    from scipy.sparse.csgraph import connected_components

    if len(a) < 2:
        return a, b, c, d
    tolerance = float(np.finfo(a.dtype).eps) ** 0.6
    rest = whole = _scaled((a.astype(float), b.astype(float), c.astype(float)))
    poles = np.linalg.eigvals(whole[0])
    poles = poles.real + 1j * abs(poles.imag)  # A complex pair belongs together.
    speeds, zero = abs(poles), _AT_ZERO * abs(poles).max()
    near = abs(poles[:, None] - poles) <= _SAME_POLE * speeds + zero
    count, groups = connected_components(near)
    slowest, parts = min(speeds[speeds > zero], default=1.0), []
    for group in range(count):

        def belongs(pole: complex, group: int = group) -> bool:
            return groups[abs(poles - complex(pole.real, abs(pole.imag))).argmin()] == group

        part, rest = _split(rest, belongs)
        speed = max(speeds[groups == group].max(), slowest)
        is_pair = poles[groups == group].imag.min() > _SAME_POLE * speed
        if len(part[0]) > 1 + is_pair:
            part = _minimal(part, speed, _sizes_near(whole, speed), tolerance)
        parts.append(part)
    smaller = _joined(parts)
    return (*smaller, d) if len(smaller[0]) < len(a) else (a, b, c, d)


def _sizes_near(system: System, speed: float) -> tuple[np.ndarray, np.ndarray]:
    """Returns the sizes of the outputs and of the inputs, so that their units do not matter."""
    a, b, c = system
    point = speed * np.exp(1j)  # off both axes, where poles and zeros tend to lie
    response = abs(c @ np.linalg.solve(point * np.eye(len(a)) - a, b))
    outputs = response.max(1, keepdims=True) + ~response.any(1, keepdims=True)
    return outputs, (response / outputs).max(0) + ~response.any(0)


def _minimal(part: System, speed: float, sizes: tuple, tolerance: float) -> System:
    """The rank of the Hankel matrix of the Markov parameters is the number of states needed."""
    a, b, c = part
    powers = [np.linalg.matrix_power(a / speed, k) for k in range(len(a))]
    reach = np.hstack([power @ b / sizes[1] for power in powers])
    sight = np.vstack([c / sizes[0] @ power for power in powers])
    return _balanced(part, reach, sight, tolerance)


def _balanced(system: System, reach: np.ndarray, sight: np.ndarray, tolerance: float) -> System:
    """Returns the system with its states ordered by their Hankel singular values, less those that
    are below `tolerance` times the largest."""
    a, b, c = system
    left, values, right = np.linalg.svd(sight @ reach)
    rank = int((values > tolerance * values[0]).sum())
    weights = values[:rank] ** -0.5
    into, back = (left[:, :rank] * weights).T @ sight, reach @ (right[:rank].T * weights)
    return into @ a @ back, into @ b, c @ back


def _split(system: System, chosen: Callable[[complex], bool]) -> tuple[System, System]:
    """Returns two systems whose sum is this one. The first has the chosen poles."""
    from scipy import linalg

    a, b, c = system
    t, basis, k = linalg.schur(a, sort=lambda real, imag: chosen(complex(real, imag)))
    b, c, coupling = basis.T @ b, c @ basis, np.zeros((k, len(a) - k))
    if coupling.size:
        coupling = linalg.solve_sylvester(t[:k, :k], -t[k:, k:], -t[:k, k:])
    first = t[:k, :k], b[:k] - coupling @ b[k:], c[:, :k]
    return first, (t[k:, k:], b[k:], c[:, k:] + c[:, :k] @ coupling)


def _scaled(system: System) -> System:
    from scipy import linalg

    a, (scale, _) = linalg.matrix_balance(system[0], permute=False, separate=True)
    return a, system[1] / scale[:, None], system[2] * scale


def _joined(parts: list[System]) -> System:
    from scipy import linalg

    a, b, c = zip(*parts, strict=True)
    return linalg.block_diag(*a), np.vstack(b), np.hstack(c)


def _factor(gramian: np.ndarray) -> np.ndarray:
    """Returns F with F Fᵀ = gramian. The diagonal is scaled out, since states differ in units."""
    scale = np.sqrt(abs(np.diagonal(gramian)))
    scale[scale == 0] = 1
    values, vectors = np.linalg.eigh(gramian / scale / scale[:, None])
    return scale[:, None] * vectors * np.sqrt(np.maximum(values, 0))

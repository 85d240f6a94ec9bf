"""The matrix exponential for many step lengths at once, its integral, and its inverse."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxid._internals import any_run
from jaxid.numerics.device import on_cpu
from jaxid.numerics.loops import bounded_loop

_TERMS = 24
_RADIUS = 2.0  # the series is exact to float64 rounding up to this norm
_FEW_TERMS, _SMALL_RADIUS = 14, 0.5  # and so is this one
_MAX_HALVINGS = 64
_TINY = 5
_TILE = 32  # the side of the smallest block in which a GPU's BLAS multiplies
MANY_STATES = 10  # Beyond this size, a call to BLAS is faster than a fused product.
# The logarithm is right for modes up to π less this angle, in radians a step, and these many nodes
# give three digits at a negative eigenvalue.
_TURN, _NODES = 0.25, 48
# The e-folds of growth by which a simulation's rounding reaches half its digits.
OVERFLOW = 18.0
_INVERSE_FACTORIALS = 1 / np.cumprod(np.arange(1.0, _TERMS + 1))


def small_matmul(a: Float[Array, "... i j"], b: Float[Array, "... j k"]) -> Float[Array, "... i k"]:
    """A product that XLA fuses: for tiny matrices, several times as fast as a call to BLAS."""
    if a.shape[-1] > MANY_STATES:
        return a @ b
    return (a[..., :, :, None] * b[..., None, :, :]).sum(-2)


def product(*factors: Array) -> Array:
    """`@` for small matrices and vectors. In a batch on a GPU, each `@` would be a call to BLAS
    that pads every matrix to a whole tile. This is an elementwise sum, which XLA fuses."""

    def times(a: Array, b: Array) -> Array:
        if on_cpu() or a.shape[-1] > _TILE:
            return a @ b
        return (a * b).sum(-1) if b.ndim == 1 else (a[..., None] * b).sum(-2)

    return functools.reduce(times, factors)


def stacked_matmul(
    a: Float[Array, "... i j"], b: Float[Array, "... j k"]
) -> Float[Array, "... i k"]:
    """The same for a long stack of them, where XLA would call a slow routine for the sum."""
    if min(b.shape[-2:]) > MANY_STATES or not a.size:
        return a @ b
    terms = [a[..., j, None] * b[..., None, j, :] for j in range(a.shape[-1])]
    return sum(terms[1:], terms[0])


def powers(a: Float[Array, "n n"], count: int) -> Float[Array, "count n n"]:
    """I, A, ..., A^(count - 1)."""
    identity = jnp.eye(len(a), dtype=a.dtype)
    if len(a) <= _TINY:  # doubling takes five kernels, where a loop spends its time on overhead
        stack = jnp.stack([identity, a])
        while len(stack) < count:
            stack = jnp.concatenate(
                [stack, small_matmul(stack[1 : count - len(stack) + 1], stack[-1])]
            )
        return stack
    return lax.scan(lambda power, _: (small_matmul(power, a), power), identity, length=count)[1]


def exponentials(a: Float[Array, "n n"], steps: Float[Array, "k"]) -> Float[Array, "k n n"]:
    """exp(A h) for every h in `steps`.

    All steps share the powers of A, so their Taylor series are one matrix product. Squaring
    works on exp - I, which keeps a stiff or badly scaled A accurate however often it is halved.
    """
    norm, weights, halvings = _scaled(a, steps, _RADIUS)
    if len(steps) == 1 and not on_cpu():
        series = _polynomial(a / norm, weights[:, 0])[None]
    else:
        series = jnp.tensordot(weights, powers(a / norm, _TERMS + 1)[1:], (0, 0))
    return _square(series, halvings) + jnp.eye(len(a), dtype=a.dtype)


def _polynomial(a: Float[Array, "n n"], weights: Float[Array, "terms"]) -> Float[Array, "n n"]:
    """Returns Σₖ weights[k - 1] Aᵏ by Paterson and Stockmeyer's scheme, which is Horner's in A³.
    It stores three powers of A, and on a GPU each stored power costs more than its arithmetic."""
    square = product(a, a)
    cube = product(square, a)
    groups = [w[0] * a + w[1] * square + w[2] * cube for w in weights.reshape(-1, 3)]
    return functools.reduce(lambda total, group: group + product(cube, total), reversed(groups))


def exponential_of_each(a: Float[Array, "k n n"]) -> Float[Array, "k n n"]:
    """Of many matrices. They share no powers, so a short series on a small norm is cheapest."""
    norm, identity = lax.stop_gradient(jnp.abs(a).sum(1).max()), jnp.eye(a.shape[1], dtype=a.dtype)
    needed = jnp.ceil(jnp.log2(norm / _SMALL_RADIUS))
    halvings = jnp.where(needed > 0, jnp.minimum(needed, _MAX_HALVINGS), 0)
    a = a * jnp.where(needed > _MAX_HALVINGS, jnp.nan, 2**-halvings)

    a = jnp.moveaxis(a, 0, 2)  # With the matrices side by side, their products are vectorised.

    def horner(excess: Array, k: Array) -> tuple[Array, None]:
        return sum((a[:, j, None] * excess[j] for j in range(len(a))), a) / k, None

    series = lax.scan(horner, jnp.zeros_like(a), jnp.arange(_FEW_TERMS, 0, -1, a.dtype))[0]
    return _square(jnp.moveaxis(series, 2, 0), halvings.astype(jnp.int32)) + identity


def accumulated_noise(
    a: Float[Array, "n n"], intensity: Float[Array, "n n"], steps: Float[Array, "k"]
) -> Float[Array, "k n n"]:
    """∫ exp(A t) W exp(Aᵀt) dt from 0 to each step: the covariance that white noise of intensity W
    gives the state. Van Loan's block exponential holds exp(-A h), which a stiff A overflows. So a
    short step is summed as a series, and doubled by Q(2h) = Q + F Q Fᵀ."""
    norm, weights, halvings = _scaled(a, steps, _RADIUS / 2)  # A acts from both sides.
    a, identity = a / norm, jnp.eye(len(a), dtype=a.dtype)

    def next_term(term: Array, _: None) -> tuple[Array, Array]:
        return (product := a @ term) + product.T, term

    def double(state: tuple) -> tuple:
        left, excess, noise = state
        f = excess + identity
        return left - 1, 2 * excess + excess @ excess, noise + f @ noise @ f.mT

    terms = powers(a, _TERMS + 1)[1:], lax.scan(next_term, intensity / norm, length=_TERMS)[1]
    short = halvings, *(jnp.tensordot(weights, each, (0, 0)) for each in terms)
    return bounded_loop(lambda state: state[0] > 0, double, short, _MAX_HALVINGS)[2]


def growth_rate(a: Float[Array, "n n"], step: Float[Array, ""]) -> Float[Array, ""]:
    """The largest real part of an eigenvalue, from the growth of exp(A h) as it is squared
    repeatedly. This needs neither `eig`, nor a polynomial, which at high orders loses the poles. A
    decay of more than some hundreds of e-folds in one `step` comes out as that."""

    def square(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        power, logarithm = state
        size = jnp.maximum(jnp.abs(power).max(), jnp.finfo(a.dtype).tiny)
        return (power / size) @ (power / size), logarithm + jnp.log(size) / 2 ** k.astype(a.dtype)

    first = exponentials(lax.stop_gradient(a), lax.stop_gradient(step)[None].astype(a.dtype))[0]
    squarings = jnp.finfo(a.dtype).nmant * 3 // 4  # Beyond that, rounding moves a pole as much.
    logarithm = lax.fori_loop(0, squarings, square, (first, jnp.zeros((), a.dtype)))[1]
    return jnp.nan_to_num(logarithm, nan=jnp.inf) / step


def logarithm(f: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """A real A with exp(A) = F, by quadrature of ∫ (F - I)(I + t (F - I))⁻¹ dt.

    F is first turned in the complex plane, so that a negative eigenvalue lies off the logarithm's
    cut. It then gives a real pole of the same decay. The result is meant for a start.
    """
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    identity = jnp.eye(len(f), dtype=f.dtype)
    excess = f * complex(np.exp(-1j * _TURN)) - identity
    terms = lax.map(
        lambda t: jnp.linalg.solve(identity + t * excess, excess).real,
        ((nodes + 1) / 2).astype(f.dtype),
    )
    return jnp.tensordot((weights / 2).astype(f.dtype), terms, 1)


def _scaled(
    a: Float[Array, "n n"], steps: Float[Array, "k"], radius: float
) -> tuple[Float[Array, ""], Float[Array, "terms k"], Int[Array, ""]]:
    """The norm of A, (norm · h)ᵏ/k! for steps that are halved until they are within the `radius`,
    and the number of halvings."""
    norm = lax.stop_gradient(jnp.abs(a).sum(0).max())
    norm = jnp.where(norm > 0, norm, 1)
    needed = jnp.ceil(jnp.log2(norm * lax.stop_gradient(steps).max() / radius))
    halvings = jnp.where(needed > 0, jnp.minimum(needed, _MAX_HALVINGS), 0)
    scaled = steps * jnp.where(needed > _MAX_HALVINGS, jnp.nan, norm * 2**-halvings)
    # The powers are built by the binary digits of k: `**` would call a slow routine for each.
    k, weights = np.arange(1, _TERMS + 1)[:, None], _INVERSE_FACTORIALS.astype(a.dtype)[:, None]
    for digit in range(_TERMS.bit_length()):
        weights, scaled = weights * jnp.where(k >> digit & 1 == 1, scaled, 1), scaled**2
    return norm, weights, halvings.astype(jnp.int32)


def _square_once(excess: Array) -> Array:
    return 2 * excess + (stacked_matmul if len(excess) > 1 else small_matmul)(excess, excess)


@jax.custom_jvp
def _square(excess: Float[Array, "k n n"], count: Int[Array, ""]) -> Float[Array, "k n n"]:
    return lax.fori_loop(0, count, lambda _, e: _square_once(e), excess)


@_square.defjvp
def _square_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    """Reverse mode needs a loop of fixed length, which is slower, so only derivatives use it."""
    excess, count = primals

    def step(e: Array, k: Array) -> tuple[Array, None]:
        def square(e: Array) -> Array:
            return jnp.where(k < count, _square_once(e), e)

        return lax.cond(any_run(k < count), square, lambda e: e, e), None

    @jax.checkpoint
    def bounded(e: Array) -> Array:
        return lax.scan(step, e, jnp.arange(_MAX_HALVINGS, dtype=count.dtype))[0]

    def squared(e: Array) -> Array:
        return lax.cond(any_run(count > 0), bounded, lambda e: e, e)

    return jax.jvp(squared, (excess,), (tangents[0],))

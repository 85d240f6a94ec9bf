"""How an ODE is solved from one sample to the next."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, DTypeLike, Float

from jaxid import _checks as checks
from jaxid._checks import DataError
from jaxid.numerics import extrapolation

Solver = Any  # one of the two below, a diffrax solver, or None; diffrax is imported only when used
Field = Callable[[Array, Array], Array]

_MAX_STEPS = 4096  # between two samples
_ROUNDINGS = 100  # No tolerance is tighter than this many times the precision.
_WILD = 1e15  # times a state's largest size before the interval
_UNROLLED = 2  # substeps, beyond which a loop compiles faster and runs as fast


@dataclass(frozen=True)
class FixedStep:
    """The classical Runge-Kutta method with `substeps` equal steps between two samples.

    It is many times as fast as `Adaptive`, but has no error control and fails on stiff models.
    So `coe` compares it with `Adaptive` at the start and the end of a fit.
    """

    substeps: int = 1

    def __post_init__(self) -> None:
        object.__setattr__(self, "substeps", checks.whole_number("substeps", self.substeps, 1))

    def _advance(self, f: Field, x: Float[Array, "n"], span: Array, *_: Any) -> Array:
        # Written out: a scan of diffrax's steps takes several times as long.
        h = span / self.substeps

        def step(x: Array, k: Any) -> tuple[Array, None]:
            k1 = f(k * h, x)
            k2 = f((k + 0.5) * h, x + h / 2 * k1)
            k3 = f((k + 0.5) * h, x + h / 2 * k2)
            k4 = f((k + 1) * h, x + h * k3)
            return x + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4), None

        if self.substeps > _UNROLLED:
            return lax.scan(step, x, jnp.arange(self.substeps, dtype=x.dtype))[0]
        for k in range(self.substeps):
            x = step(x, k)[0]
        return x


@dataclass(frozen=True)
class Adaptive:
    """A solver with error control. `Adaptive()` is the default for an `ODE`.

    Args:
        solver: By default jaxid's own, which notices stiffness and copes with it. Or a diffrax
            solver that has an error estimate.
        rtol: The tolerance, relative to the largest size of each state so far. The default is
            far below any noise, so that errors and gradients are the model's.
        adjoint: A diffrax adjoint for reverse mode, such as `diffrax.RecursiveCheckpointAdjoint()`.
            It needs a diffrax solver, which is then `diffrax.Tsit5()` by default. Without it, both
            modes work.
    """

    solver: Any = None
    _: KW_ONLY
    rtol: float = 1e-9
    adjoint: Any = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "rtol", float(checks.positive("rtol", self.rtol)))
        if self.solver is None and self.adjoint is None:
            return
        import diffrax

        if not isinstance(self.solver, diffrax.AbstractSolver | None):
            raise DataError(
                "solver must be jaxid.FixedStep(), jaxid.Adaptive() or a diffrax solver, as "
                f"diffrax.Tsit5(), not {self.solver!r}."
            )
        if not isinstance(self.adjoint, diffrax.AbstractAdjoint | None):
            raise DataError(f"adjoint must be a diffrax adjoint, not {self.adjoint!r}.")
        if self.solver is not None and not _estimates_error(self.solver):
            name = type(self.solver).__name__
            raise DataError(
                f"diffrax.{name} has no error estimate, so Adaptive cannot keep a tolerance with "
                f"it. Use one that has, as diffrax.Tsit5(). For one step of {name} for each "
                f"sample, give solver=diffrax.{name}()."
            )


class Diffrax(NamedTuple):
    """A diffrax solver, with its adjoint. One without an error estimate takes a single step."""

    solver: Any
    adjoint: Any

    def _advance(
        self, f: Field, x: Float[Array, "n"], span: Array, peak: Array, tolerance: Array
    ) -> Array:
        """NaN if the solve fails."""
        import diffrax

        solver = diffrax.Tsit5() if self.solver is None else self.solver
        alive, zero = jnp.isfinite(x).all(), jnp.zeros((), x.dtype)
        x = jnp.where(alive, x, peak)
        # Each state is measured against its own size, so that units do not matter.
        size = jnp.maximum(peak, jnp.abs(span * f(zero, x)))
        size = jnp.where(jnp.isfinite(size), size, 0)
        size = jnp.where(size > 0, size, jnp.where(size.max() > 0, size.max(), 1))
        size = lax.stop_gradient(size)

        def scaled(share: Any, x: Array, _: None) -> Array:
            return jnp.where(alive, span * f(share.astype(x.dtype) * span, x * size) / size, 0)

        is_implicit = isinstance(solver, diffrax.AbstractImplicitSolver)
        term: Any = _kept_finite(scaled) if is_implicit else scaled
        if isinstance(self.adjoint, diffrax.BacksolveAdjoint):  # it differentiates no closure
            term = eqx.filter_closure_convert(term, zero, x, None)
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(term),
            solver,
            t0=zero,
            t1=zero + 1,
            dt0=zero + 1,
            y0=x / size,
            stepsize_controller=(
                diffrax.PIDController(rtol=tolerance, atol=tolerance)
                if _estimates_error(solver)
                else diffrax.ConstantStepSize()
            ),
            adjoint=diffrax.DirectAdjoint() if self.adjoint is None else self.adjoint,
            max_steps=_MAX_STEPS,
            throw=False,
        )
        solved = alive & (solution.result == diffrax.RESULTS.successful)
        solved &= (not is_implicit) | (jnp.abs(solution.ys[0]) < _WILD).all()
        return jnp.where(solved, solution.ys[0] * size, jnp.nan)


class Extrapolation(NamedTuple):
    """What `Adaptive()` stands for. A gradient through diffrax's loops takes many times as long,
    and its stiff solvers are slow at tight tolerances."""

    forward_only: bool

    def _advance(
        self, f: Field, x: Float[Array, "n"], span: Array, peak: Array, tolerance: Array
    ) -> Array:
        def scaled(share: Array, x: Array) -> Array:
            return span * f(share * span, x)

        size = jnp.fmax(peak, jnp.abs(lax.stop_gradient(x)))
        return extrapolation.solve(scaled, x, size, tolerance, self.forward_only)


class ForwardOnly(eqx.Module):
    """A solver that need not support reverse mode, and so compiles and runs much faster."""

    solver: Solver


class Checked(eqx.Module):
    """A solver whose long intervals are solved again more finely, until two results agree."""

    solver: Solver


class AtTolerance(eqx.Module):
    """The default solver at a tolerance that is an array, so that one program serves several."""

    rtol: Float[ArrayLike, ""]


class Scheme(NamedTuple):
    """All that a `Solver` asks for."""

    method: FixedStep | Diffrax | Extrapolation
    rtol: Float[ArrayLike, ""] | None  # None without error control
    forward_only: bool
    checked: bool

    def tolerance(self, dtype: DTypeLike, refinements: ArrayLike = 0) -> Float[Array, ""]:
        """Each refinement makes it ten times as tight."""
        wanted = (0.0 if self.rtol is None else self.rtol) / 10.0**refinements
        return jnp.maximum(wanted, _ROUNDINGS * jnp.finfo(dtype).eps).astype(dtype)


def _estimates_error(solver: Any) -> bool:
    import diffrax

    return isinstance(solver, diffrax.AbstractAdaptiveSolver)


def _kept_finite(f: Callable) -> Callable:
    """The derivative of an implicit step raises an exception on numbers that are not finite, even
    if the step is rejected. So a wild state or rate gives way to a large one, which fails too."""

    def finite(share: Any, x: Array, args: None) -> Array:
        rate = f(share, jnp.where(jnp.abs(x) < _WILD, x, 0), args)
        return jnp.where((jnp.abs(x) < _WILD).all() & (jnp.abs(rate) < _WILD**2), rate, _WILD**2)

    return finite


def read_solver(solver: Solver) -> Scheme:
    wrappers = set()
    while isinstance(solver, ForwardOnly | Checked):
        wrappers.add(type(solver))
        solver = solver.solver
    forward_only, checked = ForwardOnly in wrappers, Checked in wrappers
    if isinstance(solver, FixedStep):
        return Scheme(solver, None, forward_only, False)
    if isinstance(solver, AtTolerance):
        return Scheme(Extrapolation(forward_only), solver.rtol, forward_only, checked)
    asked = Adaptive() if solver is None else solver
    if isinstance(asked, Adaptive) and asked.solver is None and (forward_only or not asked.adjoint):
        return Scheme(Extrapolation(forward_only), asked.rtol, forward_only, checked)
    import diffrax

    forward = diffrax.ForwardMode() if forward_only else None
    if isinstance(asked, diffrax.AbstractSolver) and not _estimates_error(asked):
        return Scheme(Diffrax(asked, forward), None, forward_only, False)
    asked = asked if isinstance(asked, Adaptive) else Adaptive(asked)
    return Scheme(
        Diffrax(asked.solver, forward or asked.adjoint), asked.rtol, forward_only, checked
    )


def has_error_control(solver: Solver) -> bool:
    return read_solver(solver).rtol is not None


def check_solver(solver: Solver) -> None:
    if solver is not None:
        read_solver(solver)


def in_both_modes(solver: Solver) -> Solver:
    """Without an adjoint that rules out forward mode."""
    return replace(solver, adjoint=None) if isinstance(solver, Adaptive) else solver

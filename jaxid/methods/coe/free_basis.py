"""A state-space model in which all of A, B and C are free.

Any change of its state basis fits as well, so n² of its numbers are redundant. The descent moves B
and C, and lets A follow C by `state_basis.injection`. That leaves n (nu + ny) parameters, which is
the least possible. They suit the model that they were made from, and are renewed as it moves.
"""

from typing import Any, TypeVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxid._runtime.compilation import compiled
from jaxid.estimation.damping import SLIGHT_RIDGE
from jaxid.estimation.descent import (
    NEAR,
    Optimum,
    Stopping,
    descend,
    descend_with_history,
    small_enough,
    unvisited,
)
from jaxid.estimation.fixed_point import frozen
from jaxid.estimation.options import Constraints
from jaxid.estimation.parameters import Parameters
from jaxid.fit.status import Severity, worst
from jaxid.methods.coe.objective import Objective
from jaxid.methods.coe.secant import Secant
from jaxid.models.base import Model
from jaxid.models.parameters import Role
from jaxid.models.state_space import StateSpace
from jaxid.numerics import state_basis
from jaxid.numerics.trees import choose, replace

AnyObjective = TypeVar("AnyObjective", bound=Objective)
_SECANT_STEPS = 80  # after each Jacobian. They cost about as much as two more.
_SETTLED = 1e-4  # noise variances: a pass that gains less has moved θ by 0.01 standard errors
# A covariance loses about the fourth power of the basis's condition number. Beyond this power of
# the precision, too few of its digits would be left.
_ILL_CONDITIONED = -1 / 8


def has_free_basis(model: Model, constraints: Constraints) -> bool:
    """Whether nothing that the caller fixed or bounded gives the states a meaning."""
    if not isinstance(model, StateSpace):
        return False
    own, names = Parameters.of(model._parameters()), [*constraints.fixed, *constraints.bounded]
    return not any((own.named("", name, names) & own.having(Role.MATRIX)).any() for name in names)


def well_conditioned(objective: AnyObjective, constraints: Constraints) -> AnyObjective:
    """In the output-normal basis, if the given one is ill-conditioned, as a canonical form of high
    order is. The caller's basis stays if a prior or a constraint on x0 is stated in it."""
    names_a_state = any(
        name.startswith("x0") for name in [*constraints.fixed, *constraints.bounded]
    )
    return (
        objective
        if names_a_state or objective.penalty is not None
        else _in_a_better_basis(objective)
    )


@compiled
def _in_a_better_basis(objective: AnyObjective) -> AnyObjective:
    start: Any = objective.start
    t = state_basis.gramian_factor(*_pair(frozen(objective)), frozen(objective.time_scales))
    inverse, model = jnp.linalg.inv(t), start.model
    moved = start._replace(
        model=replace(model, A=t @ model.A @ inverse, B=t @ model.B, C=model.C @ inverse),
        x0=None if start.x0 is None else start.x0 @ t.T,
        noise=start.noise and start.noise._replace(gain=t @ start.noise.gain),
    )
    condition, eps = state_basis.condition_number(t), jnp.finfo(t.dtype).eps
    is_poor = (condition > eps**_ILL_CONDITIONED) & (condition < 1 / eps)
    return replace(objective, start=choose(is_poor, moved, start))


def descend_in_free_basis(
    objective: AnyObjective, stopping: Stopping, history: Float[Array, "steps"] | None
) -> tuple[AnyObjective, Optimum, Any]:
    """The objective in the parameters of the last pass, its optimum there, and the history.

    A pass renews the parameters, takes the Jacobian, and descends by `Secant` steps. It counts as
    one step, and the last one is that which gains next to nothing.
    """

    def made_at(objective: AnyObjective, theta: Array) -> AnyObjective:
        moved = replace(objective, start=objective.result(theta))
        m = state_basis.injection(*_pair(moved), moved.time_scales) / _output_sizes(moved)
        return replace(moved, injection=m)

    def one_pass(state: tuple) -> tuple:
        (start, m), last, history, _ = state
        posed = made_at(replace(known, start=start, injection=m), last.theta)
        exact, history = descend_with_history(posed, last.theta, Stopping(stopping.tol, 0), history)
        near, limit = exact.quadratic, _SECANT_STEPS * (last.steps < stopping.max_steps)
        found = descend(Secant(posed, near), last.theta, stopping._replace(max_steps=limit))

        gain = near.penalised(near.noise) - found.quadratic.penalised(near.noise)
        going = gain > small_enough(stopping, found.quadratic) + _SETTLED * near.noise
        # Where a zero of the noise lies on the axis, the Gram matrix is singular at the optimum.
        left = posed.solve(last.theta, near, exact.moving, jnp.array(SLIGHT_RIDGE, gain.dtype))[1]
        is_optimum = (found.severity == Severity.converged) | (left < NEAR * near.noise)
        severity = worst(
            max_steps=~is_optimum & (limit == 0),
            stalled=~is_optimum & (limit > 0),
            not_finite=exact.severity == Severity.not_finite,
        )
        steps = last.steps + (limit > 0)
        optimum = exact._replace(theta=found.theta, severity=severity, steps=steps)
        return (posed.start, posed.injection), optimum, history, going

    known = frozen(replace(objective, injection=jnp.zeros_like(_pair(objective)[1].T)))
    first = (
        (known.start, known.injection),
        unvisited(known, known.first()),
        history,
        jnp.array(True),
    )
    (start, m), found, history, _ = lax.while_loop(lambda state: state[-1], one_pass, first)
    # What is fixed keeps its derivative.
    model = replace(objective.start.model, A=start.model.A, C=start.model.C)
    return (
        replace(objective, start=objective.start._replace(model=model), injection=m),
        found,
        history,
    )


def _pair(objective: Objective) -> tuple[Float[Array, "n n"], Float[Array, "ny n"]]:
    """A, and C for outputs of unit size."""
    model: Any = objective.start.model
    return model.A, model.C / _output_sizes(objective)[:, None]


def _output_sizes(objective: Objective) -> Float[Array, "ny"]:
    """A response has a size for each channel."""
    model: Any = objective.start.model
    return objective.sizes.reshape(len(model.C), -1).max(1)

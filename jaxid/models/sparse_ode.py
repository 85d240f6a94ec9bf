"""The model that `discover` finds: each output's highest derivative is a sum of a few terms."""

from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxid._checks import DataError
from jaxid._runtime.console import printable
from jaxid.models.ode import ODE
from jaxid.models.parameters import Parameter, Role
from jaxid.models.text import number_latex, number_text, text_latex
from jaxid.numerics.trees import is_traced, on_host

# A factor is (function, variable, power), and a term is a product of factors. The variables are the
# states and then the inputs. The function "" is the variable itself. A function of the caller's
# that takes the whole state and input has the variable `EVERY`.
Factor = tuple[str, int, int]
Term = tuple[Factor, ...]
EVERY = -1
FUNCTIONS: dict[str, Callable] = {
    name: getattr(jnp, name)
    for name in ("sin", "cos", "tan", "tanh", "exp", "log", "sqrt", "abs", "sign")
}


class SparseODE(ODE):
    """The equations that `discover` found. The state holds the outputs, and then their derivatives.

    Attributes:
        x0: The estimated state at the first sample of the first experiment.
    """

    coefficients: Float[Array, "ny K"]
    x0: Float[Array, "n"]
    terms: tuple[Term, ...] = eqx.field(static=True)
    present: tuple[tuple[bool, ...], ...] = eqx.field(static=True)  # each output's own terms
    variables: tuple[str, ...] = eqx.field(static=True)
    order: int = eqx.field(static=True)
    functions: tuple[tuple[str, Callable], ...] = eqx.field(static=True, default=())

    @property
    def equations(self) -> list[dict[str, Any]]:
        """For each output, the coefficient of each of its terms. For a batch, those are arrays."""
        values = np.moveaxis(np.asarray(self.coefficients), (-2, -1), (0, 1))
        names = [name_of(term, self.variables) for term in self.terms]
        return [
            {names[k]: row[k] if row.ndim > 1 else float(row[k]) for k in np.flatnonzero(present)}
            for row, present in zip(values, self.present, strict=True)
        ]

    def vector_field(self, t: Array, x: Float[Array, "n"], u: Float[Array, "nu"]) -> Array:
        highest = (self.coefficients * self._values(x, u)).sum(-1)
        return jnp.concatenate([x[len(highest) :], highest])

    def output(self, t: Array, x: Float[Array, "n"], u: Float[Array, "nu"]) -> Array:
        return x[: len(self.present)]

    def _values(self, x: Float[Array, "n"], u: Float[Array, "nu"]) -> Float[Array, "K"]:
        """Returns the value of each term."""
        variables, functions = [*x, *u], FUNCTIONS | dict(self.functions)

        def value(function: str, variable: int, power: int) -> Array:
            if variable == EVERY:
                return jnp.asarray(functions[function](x, u), x.dtype).reshape(())
            own = variables[variable]
            return (functions[function](own) if function else own) ** power

        factors = {factor: value(*factor) for factor in sorted(set().union(*self.terms))}
        products = []
        for term in self.terms:
            products.append(jnp.ones((), x.dtype))
            for factor in term:
                products[-1] *= factors[factor]
        return jnp.array(products, x.dtype)

    def _derivatives(self) -> list[str]:
        """Returns the name of each equation's left side."""
        return [name + "'" * self.order for name in self.variables[: len(self.present)]]

    def _equation(self, i: int, errors: Mapping[str, float], is_latex: bool = False) -> str:
        """Writes output i's equation, with the `errors` of the parameters that have one."""
        left, right = self._derivatives()[i], ""
        for k in np.flatnonzero(self.present[i]):
            value, name = float(self.coefficients[i, k]), name_of(self.terms[k], self.variables)
            number = abs(value), errors.get(f"{left}[{name}]")
            right += (" - " if value < 0 else " + ") if right else "-" * (value < 0)
            if is_latex:
                right += number_latex(*number) + _latex_of(self.terms[k], self.variables)
            else:
                right += number_text(*number) + f" {name}" * bool(self.terms[k])
        return f"{text_latex(left) if is_latex else left} = {right or 0}"

    def __str__(self) -> str:
        if is_traced(self) or self._is_batch():
            return repr(self)
        return printable(
            "\n".join(on_host(self)._equation(i, {}) for i in range(len(self.present)))
        )

    def _check_inputs(self, shape: tuple[int, ...]) -> None:
        inputs = len(self.variables) - self.order * len(self.present)
        if shape[1] != inputs:
            raise DataError(f"u has shape {shape}, but the model has {inputs} inputs.")

    def _parameters(self) -> list[Parameter]:
        """A coefficient is named after its equation and its term, as in `y1'[y1*y2]`."""
        coefficients = [
            Parameter(f"{left}[{name_of(term, self.variables)}]", role, (left,))
            for left, present in zip(self._derivatives(), self.present, strict=True)
            for term, is_present in zip(self.terms, present, strict=True)
            for role in [Role.FIELD if is_present else Role.CONSTANT]
        ]
        return coefficients + super()._parameters()[len(coefficients) :]


def name_of(term: Term, variables: tuple[str, ...]) -> str:
    def factor_name(function: str, variable: int, power: int) -> str:
        if variable == EVERY:
            return function
        base = f"{function}({variables[variable]})" if function else variables[variable]
        return base if power == 1 else f"{base}^{power}"

    return "*".join(factor_name(*factor) for factor in term) or "1"


def _latex_of(term: Term, variables: tuple[str, ...]) -> str:
    return "".join(
        r"\,"
        + text_latex(name_of(((function, variable, 1),), variables))
        + f"^{{{power}}}" * (power != 1)
        for function, variable, power in term
    )

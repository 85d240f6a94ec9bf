"""The candidate terms: polynomials, and those that the caller names."""

import inspect
import itertools
import math
import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence

import jax
import numpy as np
from jaxtyping import Float

from jaxid._checks import DataError, users_code
from jaxid._runtime.compilation import compiled
from jaxid.data.record import Data
from jaxid.models.sparse_ode import EVERY, FUNCTIONS, Factor, SparseODE, Term, name_of

Terms = str | Sequence[str] | Mapping[str, Callable] | None
MOST_COEFFICIENTS = 600  # in all equations. Time and memory grow with this, and with its square.


def library_of(record: Data, degree: int, order: int, given: Terms) -> SparseODE:
    """Returns the model that has every candidate term in every equation."""
    outputs = len(record.output_names)
    states = [name + "'" * d for d in range(order) for name in record.output_names]
    variables = (*states, *record.input_names)
    if repeated := [name for name, count in Counter(variables).items() if count > 1]:
        raise DataError(f"Two signals are named {repeated[0]!r}. Give each a name of its own.")
    named, functions = _named_terms(given, variables)
    count = math.comb(len(variables) + degree, degree) + len(named)
    if count * outputs > MOST_COEFFICIENTS:
        raise DataError(
            f"{count} candidate terms for each of {outputs} outputs are more than the limit of "
            f"{MOST_COEFFICIENTS} in all. Lower the degree, and name the higher terms that you "
            "expect in terms."
        )
    polynomials = [
        tuple(("", variable, power) for variable, power in Counter(chosen).items())
        for own_degree in range(degree + 1)
        for chosen in itertools.combinations_with_replacement(range(len(variables)), own_degree)
    ]
    terms = tuple(dict.fromkeys([*polynomials, *named]))
    names = Counter(name_of(term, variables) for term in terms)
    if repeated := [name for name, count in names.items() if count > 1]:
        raise DataError(f"Two terms are named {repeated[0]!r}. Give yours another name.")
    return SparseODE(
        coefficients=np.zeros((outputs, len(terms))),  # type: ignore[arg-type]
        x0=np.zeros(len(states)),  # type: ignore[arg-type]
        terms=terms,
        present=((True,) * len(terms),) * outputs,
        variables=variables,
        order=order,
        functions=functions,
    )


def check_terms_are_finite(
    library: SparseODE, states: Float[np.ndarray, "N n"], inputs: Float[np.ndarray, "N nu"]
) -> None:
    with users_code("A function in terms"):
        is_finite = np.isfinite(_values(library, states, inputs)).all(0)
    for k in np.flatnonzero(~is_finite):
        raise DataError(
            f"The term {name_of(library.terms[k], library.variables)} has no finite value on a "
            "part of the record. Leave it out, or give a function that is finite on either side."
        )


@compiled
def _values(library: SparseODE, states: np.ndarray, inputs: np.ndarray) -> jax.Array:
    return jax.vmap(lambda x, u: library._values(x, u))(states, inputs)


def _named_terms(given: Terms, variables: tuple[str, ...]) -> tuple[list[Term], tuple]:
    """Returns the terms, and the caller's functions that they need."""

    def of_each_variable(function: str) -> list[Term]:
        return [((function, k, 1),) for k in range(len(variables))]

    terms: list[Term] = []
    if isinstance(given, Mapping):
        for name, function in given.items():
            if not isinstance(name, str) or not name or not callable(function):
                raise DataError(f"terms must map names to functions, not {name!r} to {function!r}.")
            takes_one = _count_of_arguments(name, function) == 1
            terms += of_each_variable(name) if takes_one else [((name, EVERY, 1),)]
        return terms, tuple(given.items())
    for text in [given] if isinstance(given, str) or callable(given) else given or ():
        if not isinstance(text, str):
            raise DataError(f'terms needs a name for {text!r}, as in {{"drag": function}}.')
        terms += of_each_variable(text) if text in FUNCTIONS else [_parsed(text, variables)]
    return terms, ()


def _count_of_arguments(name: str, function: Callable) -> int:
    parameters = inspect.signature(function).parameters.values()
    count = sum(p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD for p in parameters)
    if count not in (1, 2):
        raise DataError(
            f"The function {name!r} in terms must take the state and the input, as f(x, u), or one "
            "variable, as f(v)."
        )
    return count


def _parsed(text: str, variables: tuple[str, ...]) -> Term:
    """Reads a product such as `u1*cos(y1)^2`. It is looked up, and never run as code."""
    known = {
        name_of(((function, k, 1),), variables): (function, k)
        for k in range(len(variables))
        for function in ("", *FUNCTIONS)
    }
    powers: Counter[tuple[str, int]] = Counter()
    for part in map(str.strip, text.replace("**", "^").split("*")):
        raised = None if part in known else re.fullmatch(r"(.+?) *\^ *(-?[0-9]{1,2})", part)
        base, power = raised.groups() if raised else (part, 1)
        if base not in known:
            raise DataError(
                f"terms has {text!r}, but {part!r} is no variable, function of one, or whole power "
                f"of those. The variables are {list(variables)}, and the functions "
                f"{list(FUNCTIONS)}."
            )
        powers[known[base]] += int(power)
    factors: list[Factor] = [(*base, power) for base, power in powers.items() if power]
    return tuple(sorted(factors))

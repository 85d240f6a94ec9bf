"""The parts of JAX and Equinox that jaxid uses and that they do not promise to keep.

Only this module, and the workaround in `_runtime.lapack` for versions that can no longer change,
may touch them. If a part is missing, importing jaxid says which.
"""

import contextlib
import importlib
from collections.abc import Iterator, Mapping
from typing import Any

import equinox as eqx
import jax


def _private(module: str, path: str) -> Any:
    try:
        part: Any = importlib.import_module(module)
        for name in path.split("."):
            part = getattr(part, name)
    except (ImportError, AttributeError) as error:
        raise ImportError(
            f"jaxid needs {module}.{path}, which JAX {jax.__version__} with Equinox "
            f"{eqx.__version__} does not have. Upgrade jaxid, or install older versions of those."
        ) from error
    return part


# These reduce over the runs of a `vmap` too, so that a whole batch can skip a branch or a loop.
any_run = _private("equinox.internal", "unvmap_any")
most_of_any_run = _private("equinox.internal", "unvmap_max")

# A `while` loop with a limit on its steps, which reverse mode can differentiate.
differentiable_while_loop = _private("equinox.internal", "while_loop")

# Whether the caller is outside every `jit`, `vmap` and `grad`.
is_untraced = _private("jax._src.core", "trace_state_clean")

Tracer = _private("jax.core", "Tracer")

# JAX's names for the operations that may jump. A comparison has its outcome where the left side is
# the greater. A rounding is floor(x + first) + second.
COMPARISONS = {"gt": True, "ge": True, "lt": False, "le": False}
ROUNDINGS = {"floor": (0.0, 0), "round": (0.5, 0), "ceil": (0.0, 1)}
SIGN = "sign"
for _name in (*COMPARISONS, *ROUNDINGS, SIGN):
    _private("jax.lax", f"{_name}_p.name")
_JIT = _private("jax.extend.core.primitives", "jit_p")
_Literal = _private("jax.extend.core", "Literal")

_Setting = _private("jax._src.config", "State")
_SETTINGS = _private("jax._src.config", "config._value_holders")


def settings() -> dict[str, Any]:
    """Those of JAX's settings that a thread can change for itself, as this thread has them."""
    return {name: own.value for name, own in _SETTINGS.items() if isinstance(own, _Setting)}


@contextlib.contextmanager
def under_settings(wanted: Mapping[str, Any]) -> Iterator[None]:
    """Give this thread another's `settings` for a while. Unknown names are passed over."""
    with contextlib.ExitStack() as stack:
        for name, value in wanted.items():
            if name in _SETTINGS and _SETTINGS[name].value != value:
                stack.enter_context(_SETTINGS[name](value))
        yield


def operation(equation: Any) -> str:
    """The name of what an equation of a jaxpr does."""
    return equation.primitive.name


def jitted_call(equation: Any) -> tuple[str, Any] | None:
    """The name and the closed jaxpr of the function, if the equation calls one under `jit`."""
    is_call = equation.primitive is _JIT
    return (equation.params["name"], equation.params["jaxpr"]) if is_call else None


def is_literal(variable: Any) -> bool:
    return isinstance(variable, _Literal)


def evaluate(equation: Any, values: list[Any]) -> list[Any]:
    """The results of an equation of a jaxpr, on other values."""
    primitive = equation.primitive
    bound = primitive.get_bind_params(equation.params)
    functions, options = bound if isinstance(bound, tuple) else ((), bound)
    results = primitive.bind(*functions, *values, **options)
    return list(results) if primitive.multiple_results else [results]


class _Probe(eqx.Module):
    field: int = 0


def equinox_sentinels() -> list[object]:
    """The objects in a module's tree structure that Equinox recognises by their identity."""
    structure: Any = jax.tree.structure(_Probe())
    parts = jax.tree.leaves(structure.node_data()[1], lambda part: type(part) is not tuple)
    return [p for p in parts if type(p) is object or type(p).__module__.startswith("equinox")]

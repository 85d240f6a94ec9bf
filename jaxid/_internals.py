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


class _Probe(eqx.Module):
    field: int = 0


def equinox_sentinels() -> list[object]:
    """The objects in a module's tree structure that Equinox recognises by their identity."""
    structure: Any = jax.tree.structure(_Probe())
    parts = jax.tree.leaves(structure.node_data()[1], lambda part: type(part) is not tuple)
    return [p for p in parts if type(p) is object or type(p).__module__.startswith("equinox")]

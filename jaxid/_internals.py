"""The parts of JAX and Equinox that jaxid uses and that they do not promise to keep.

Only this module, and the workaround in `_runtime.deadlock` for versions that can no longer change,
may touch them. If a part is missing, importing jaxid says which.
"""

import contextlib
import functools
import importlib
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np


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

# Equal only within one and the same trace.
trace_state = _private("jax.extend.core", "get_opaque_trace_state")

Tracer = _private("jax.core", "Tracer")
evaluate_jaxpr = _private("jax.core", "eval_jaxpr")

# JAX's names for the operations that may jump. A comparison has its outcome where the left side is
# the greater. A rounding is floor(x + first) + second.
COMPARISONS = {"gt": True, "ge": True, "lt": False, "le": False}
ROUNDINGS = {"floor": (0.0, 0), "round": (0.5, 0), "ceil": (0.0, 1)}
SIGN = "sign"
QUOTIENTS = "rem", "atan2"  # These jump where the ratio of their arguments passes a level.
for _name in (*COMPARISONS, *ROUNDINGS, SIGN, *QUOTIENTS):
    _private("jax.lax", f"{_name}_p.name")
_JIT = _private("jax.extend.core.primitives", "jit_p")
_Literal = _private("jax.extend.core", "Literal")

_Setting = _private("jax._src.config", "State")
_SETTINGS = _private("jax._src.config", "config._value_holders")

# A hashable value, which is far quicker to find than `settings`.
settings_that_jit_heeds = _private("jax._src.config", "trace_context")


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


def random_stream(equation: Any) -> Any:
    """The setting of the random numbers that was in force where the equation was traced."""
    with equation.ctx.manager:
        return jax.threefry_partitionable.value


def jitted_call(equation: Any) -> tuple[str, Any] | None:
    """The name and the closed jaxpr of the function, if the equation calls one under `jit`."""
    is_call = equation.primitive is _JIT
    return (equation.params["name"], equation.params["jaxpr"]) if is_call else None


def inner_jaxprs(equation: Any) -> Iterator[tuple[Any, int]]:
    """Yields each jaxpr that an equation runs on its last arguments, and how many those are."""
    given = [(x.aval.shape, x.aval.dtype) for x in equation.invars]
    for value in equation.params.values():
        for inner in value if isinstance(value, tuple) else (value,):
            if hasattr(inner, "eqns"):
                jaxpr: Any = getattr(inner, "jaxpr", inner)
                taken = [(x.aval.shape, x.aval.dtype) for x in jaxpr.invars]
                if taken and taken == given[-len(taken) :]:
                    yield inner, len(taken)


def is_literal(variable: Any) -> bool:
    return isinstance(variable, _Literal)


def evaluate(equation: Any, values: list[Any]) -> list[Any]:
    """The results of an equation of a jaxpr, on other values."""
    primitive = equation.primitive
    bound = primitive.get_bind_params(equation.params)
    functions, options = bound if isinstance(bound, tuple) else ((), bound)
    results = primitive.bind(*functions, *values, **options)
    return list(results) if primitive.multiple_results else [results]


def with_plain_additions(function: Callable, *arguments: Any) -> Any:
    """Calls the function with `add` in place of autodiff's `add_any`, which Mosaic GPU lacks."""
    with jax.disable_jit():  # The trace is then one flat list of operations.
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    jaxpr = closed.jaxpr
    plain = [
        x.replace(primitive=jax.lax.add_p) if operation(x) == "add_any" else x for x in jaxpr.eqns
    ]
    results = evaluate_jaxpr(jaxpr.replace(eqns=plain), closed.consts, *jax.tree.leaves(arguments))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def whole_program(lowered: Any) -> bytes | None:
    """All that determines what a lowered function computes: its text, the arguments that it takes
    and uses, and the constants that JAX keeps outside the text. None if it also calls Python."""
    try:
        options, constants = lowered._lowering.compile_args, lowered._lowering.const_args
        if options["host_callbacks"] or options["keepalive"] or options["mut"]:
            return None
        arguments = [(x.shape, x.dtype) for x in jax.tree.leaves(lowered.args_info)]
        text = f"{arguments} {sorted(options['kept_var_idx'])} {lowered.as_text()}"
    except (AttributeError, KeyError):  # A JAX that stores these elsewhere only compiles more.
        return None
    return b"".join([text.encode(), *(host_array(x).tobytes() for x in constants)])


def host_array(value: Any) -> np.ndarray:
    """NumPy's array, or for a random key that of its data."""
    is_key = isinstance(value, jax.Array) and jax.dtypes.issubdtype(
        value.dtype, jax.dtypes.prng_key
    )
    return np.asarray(jax.random.key_data(value) if is_key else value)


_ShapedArray = _private("jax.core", "ShapedArray")
_PXLA = _private("jax._src.interpreters", "pxla")


def quick_put(array: np.ndarray) -> jax.Array:
    """`jax.device_put`, whose checks take a tenth of the time of a small fit."""
    if is_untraced() and array.dtype == jax.dtypes.canonicalize_dtype(array.dtype):
        with contextlib.suppress(AttributeError, TypeError):  # Another JAX is only slower.
            device, kind = _PXLA.get_default_device(), _ShapedArray(array.shape, array.dtype)
            return _PXLA.batched_device_put(kind, _on(device), [array], [device], committed=False)
    return jax.device_put(array)


# JAX 0.12.2 deprecates the class in favour of the function.
_on = functools.cache(
    getattr(jax.sharding, "make_single_device_sharding", None) or jax.sharding.SingleDeviceSharding
)
_PLACEHOLDER = _private("jax.extend.core", "Primitive")("placeholder")
_PLACEHOLDER.multiple_results = True
_PLACEHOLDER.def_abstract_eval(
    lambda *_, name, kinds: [_ShapedArray(*kind[:2], weak_type=kind[2]) for kind in kinds]
)
_private("jax.interpreters.mlir", "register_lowering")(
    _PLACEHOLDER, lambda context, *arrays, name, kinds: jax.ffi.ffi_lowering(name)(context, *arrays)
)


def _placeholder_in_batch(arrays: tuple, axes: tuple, *, name: str, kinds: tuple) -> tuple:
    runs = next(x.shape[axis] for x, axis in zip(arrays, axes, strict=True) if axis is not None)
    kinds = tuple(((runs, *shape), *rest) for shape, *rest in kinds)
    return placeholder(f"{name} along {axes}", kinds, list(arrays)), [0] * len(kinds)


_private("jax.interpreters.batching", "primitive_batchers")[_PLACEHOLDER] = _placeholder_in_batch


def placeholder(name: str, kinds: tuple, arrays: list[Any]) -> list[Any]:
    """An operation that can be traced, batched and lowered, but not compiled. Each of the `kinds`
    is a result's shape, its dtype and whether that is weak."""
    return _PLACEHOLDER.bind(*arrays, name=name, kinds=kinds)


def without_constants(closed: Any) -> tuple[Any, list[Any]]:
    """Returns a closed jaxpr that takes the arrays which this one holds as its first arguments,
    and those arrays."""

    def call(constants: list, arguments: list) -> list:
        return evaluate_jaxpr(closed.jaxpr, constants, *arguments)

    return jax.make_jaxpr(call)(list(closed.consts), list(closed.in_avals)), list(closed.consts)


def without_placeholders(
    closed: Any, arguments: list[Any], functions: Mapping[str, Callable]
) -> list[Any]:
    """The results of a closed jaxpr, in which each placeholder is the function of its name."""
    jaxpr = closed.jaxpr
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *arguments], strict=True))

    def read(variables: list[Any]) -> list[Any]:
        return [x.val if is_literal(x) else known[x] for x in variables]

    for equation in jaxpr.eqns:
        if equation.primitive is _PLACEHOLDER:
            results = functions[equation.params["name"]](*read(equation.invars))
        else:
            with equation.ctx.manager:
                results = evaluate(equation, read(equation.invars))
        known |= zip(equation.outvars, results, strict=True)
    return read(jaxpr.outvars)


class _Probe(eqx.Module):
    field: int = 0


def equinox_sentinels() -> list[object]:
    """The objects in a module's tree structure that Equinox recognises by their identity."""
    structure: Any = jax.tree.structure(_Probe())
    parts = jax.tree.leaves(structure.node_data()[1], lambda part: type(part) is not tuple)
    return [p for p in parts if type(p) is object or type(p).__module__.startswith("equinox")]

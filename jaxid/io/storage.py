"""Saved fits: versioned JSON that holds numbers and names, never code.

Format 1 is {"format": "jaxid.fit", "version": 1, "fit": ..., "sha256": ...}. A module is
{"type": name, "fields": {...}} and an array {"dtype", "shape", "values"}, where a value that is
not finite is a string. The checksum covers the fit's compact JSON with sorted keys. `schema`
has the names of the types and their fields, and a status is stored by its name.

Format 2 adds process and nonlinear models, the solvers `FixedStep` and `Adaptive`, and a user's own
model as {"own": class name, "leaves": {path: array}}.
Format 3 adds `sigma`, `separate`, the fits of `pem` and the status `biased`.
Format 4 adds the equations of `discover`, with null for each function of the caller's, the drift of
`pem`, and the statuses `not_at_rest`, `clipped`, `feedback` and `coloured_innovations`.
A fit is written in the oldest format that holds it.
"""

import json
import os
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from jaxid import _checks as checks
from jaxid._checks import DataError, warn_if_narrowed
from jaxid._runtime.files import write_atomically
from jaxid.fit.result import Fit
from jaxid.fit.setup import Setup
from jaxid.fit.status import NAMES, Status
from jaxid.io.schema import ADDED, SAVED
from jaxid.io.sealed import digest
from jaxid.models.base import Model
from jaxid.models.lpv import LPV
from jaxid.models.solvers import Adaptive, FixedStep, Solver, has_error_control
from jaxid.models.sparse_ode import SparseODE
from jaxid.models.state_space import StateSpace
from jaxid.models.transfer import TransferFunction, TransferMatrix
from jaxid.numerics.device import to_device
from jaxid.numerics.trees import replace

FORMAT, VERSION = "jaxid.fit", 4
_STATUSES_OF_4 = "not_at_rest", "clipped", "feedback", "coloured_innovations"


def save(fit: Fit, path: str | os.PathLike) -> None:
    """Write a fit, or a batch of them, as JSON. `load` restores it exactly.

    Of a model of your own it holds the numbers, and no code. The file is replaced in one step,
    so a failure leaves any earlier one as it was.
    """
    if not isinstance(fit, Fit):
        raise DataError(f"save takes a Fit and then a path, not a {type(fit).__name__}.")
    checks.require_known(fit, "save writes a file, so call it outside jit and vmap.")
    if str(path).lower().endswith(".mat"):
        checks.warn(f"save writes JSON, so MATLAB cannot read {path}. For that, use jaxid.export.")
    content = _encode(_with_functions(fit, lambda name: None))
    document = {
        "format": FORMAT,
        "version": _version(fit),
        "fit": content,
        "sha256": digest(content),
    }
    write_atomically(path, json.dumps(document, allow_nan=False).encode() + b"\n")


def load(path: str | os.PathLike, template: Model | Mapping[str, Callable] | None = None) -> Fit:
    """Read a fit that `save` wrote, in this or any earlier release.

    A model of your own needs a `template`: any instance of its class with the same shapes, such as
    the fit's first guess. The file's numbers replace the template's. Equations from `discover`
    need one only if they hold a function of your own: give the same dict as in `terms`.
    """
    content = Path(path).expanduser().read_bytes()
    try:
        document = json.loads(content)
    except (ValueError, RecursionError) as error:
        raise DataError(f"{path} is damaged, or is not JSON: {error}.") from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise DataError(f"{path} is not a fit saved by jaxid.")
    version = document.get("version")
    if isinstance(version, int) and version > VERSION:
        raise DataError(
            f"{path} has format version {version}, from a newer jaxid. This one reads up to "
            f"version {VERSION}: upgrade it."
        )
    try:
        if version not in range(1, VERSION + 1) or document["sha256"] != digest(document["fit"]):
            raise ValueError("its contents do not match its version or checksum")
        fit = _decode(document["fit"])
        if not isinstance(fit, Fit):
            raise ValueError("it holds no fit")
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        reason = f"{error} is missing" if isinstance(error, KeyError) else error
        raise DataError(
            f"{path} is damaged: {reason}. Restore it, or save the fit again."
        ) from None
    if _version(fit) < document["version"]:
        raise DataError(
            f"{path} is damaged, or from a newer jaxid: version {version} does not fit it."
        )
    if isinstance(fit.model, _Own):
        fit = replace(fit, model=_filled(template, fit.model, fit.params.ndim - 1, path))
    elif isinstance(fit.model, SparseODE):
        fit = _with_functions(fit, partial(_function_from, template, path))
    elif template is not None:
        _check_class(template, type(fit.model).__name__, path)
    warn_if_narrowed(path, document["fit"]["fields"]["params"]["dtype"])
    return fit


def _with_functions(fit: Fit, function_named: Callable) -> Fit:
    """Returns the fit with other functions in its sparse equations, and in their rivals."""

    def is_sparse(node: object) -> bool:
        return isinstance(node, SparseODE)

    def changed(node: Any) -> Any:
        if not is_sparse(node):
            return node
        return replace(
            node, functions=tuple((name, function_named(name)) for name, _ in node.functions)
        )

    return jax.tree.map(changed, fit, is_leaf=is_sparse) if is_sparse(fit.model) else fit


def _function_from(template: object, path: object, name: str) -> Callable:
    if not isinstance(template, Mapping) or not callable(template.get(name)):
        raise DataError(
            f"{path} holds equations with your function {name!r}, but not its code. Pass the dict "
            "that discover had as terms: load(path, terms)."
        )
    return template[name]


def _version(fit: Fit) -> int:
    has_new_status = np.isin(fit.status.name, _STATUSES_OF_4).any()
    if isinstance(fit.model, SparseODE) or "drift_noise" in fit.details or has_new_status:
        return 4
    is_biased = np.any(fit.status.name == "biased")
    if fit._setup.sigma or fit._setup.separate or fit.method == "pem" or is_biased:
        return 3
    if isinstance(fit.model, LPV) or "input_noise" in fit.details:
        return 3
    plain = type(fit.model) in (TransferFunction, TransferMatrix, StateSpace)
    return 1 if plain and not isinstance(fit._setup.solver, FixedStep | Adaptive) else 2


class _Own(NamedTuple):
    name: str
    leaves: dict[str, Any]


def _numbers(model: Model) -> dict[str, Any]:
    leaves = jax.tree.leaves_with_path(model)
    return {jax.tree_util.keystr(path): x for path, x in leaves if eqx.is_array_like(x)}


def _check_class(template: object, stored: str, path: object) -> None:
    """Another class with the same fields would take the numbers, and give them another meaning."""
    if type(template).__name__ != stored:
        raise DataError(
            f"The template does not match the {stored} in {path}: it is a "
            f"{type(template).__name__}. Pass a {stored}."
        )


def _filled(template: object, own: _Own, batch: int, path: object) -> Model:
    """The file's arrays have `batch` leading axes of runs."""
    if not isinstance(template, Model):
        raise DataError(
            f"{path} holds the numbers of a {own.name}, but not its code. Pass any {own.name} "
            "with the same shapes: load(path, template)."
        )
    _check_class(template, own.name, path)
    if "x0" in vars(template) and ".x0" in own.leaves:  # a fit holds its state as one array
        template = replace(template, x0=np.zeros(np.shape(own.leaves[".x0"])[batch:]))
    stored = {name: np.shape(x)[batch:] for name, x in own.leaves.items()}
    given = {name: np.shape(x) for name, x in _numbers(template).items()}
    if different := sorted(name for name in stored | given if stored.get(name) != given.get(name)):
        name = different[0]
        raise DataError(
            f"The template does not match the {own.name} in {path}: {name[1:]} has shape "
            f"{given.get(name)}, and in the file {stored.get(name)}."
        )
    return jax.tree.map_with_path(
        lambda path, x: own.leaves.get(jax.tree_util.keystr(path), x), template
    )


def _encode(value: Any) -> Any:
    if isinstance(value, Status):
        return {"status": np.asarray(value.name).tolist()}
    if isinstance(value, Setup):
        bounds = [
            [name, *(x if x is None else repr(x) for x in pair)] for name, *pair in value.bounds
        ]
        setup: dict[str, Any] = {"loss": value.loss, "common_denominator": value.common_denominator}
        setup |= {"integrators": value.integrators, "stable": value.stable}
        if value.sigma or value.separate:
            setup |= {"sigma": value.sigma, "separate": value.separate}
        return {
            "setup": setup
            | {"fixed": list(value.fixed), "bounds": bounds, "solver": _solver_name(value.solver)}
        }
    for name, (cls, fields) in SAVED.items():
        if type(value) is cls:
            return {
                "type": name,
                "fields": {key: _encode(getattr(value, at)) for key, at in fields.items()},
            }
    if isinstance(value, Model):
        leaves = {name: _encode(x) for name, x in _numbers(value).items()}
        return {"own": type(value).__name__, "leaves": leaves}
    if eqx.is_array(value) and not np.iscomplexobj(value):
        array = np.asarray(value)
        values = [x if np.isfinite(x) else repr(x) for x in array.ravel().tolist()]
        return {"dtype": array.dtype.name, "shape": list(array.shape), "values": values}
    if isinstance(value, dict):
        return {"dict": {key: _encode(entry) for key, entry in value.items()}}
    if isinstance(value, tuple | list):
        return [_encode(entry) for entry in value]
    if value is None or isinstance(value, str | int | float):
        return value
    raise DataError(
        f"A {type(value).__name__} is code, which a saved fit cannot hold. Store fit.params and "
        "fit.cov, or use equinox.tree_serialise_leaves."
    )


def _decode(value: Any) -> Any:
    if isinstance(value, list):
        return tuple(map(_decode, value))
    if not isinstance(value, dict):
        return value
    if "status" in value:
        codes = np.vectorize(NAMES.index, otypes=[np.int32])(value["status"])
        return Status(to_device(np.asarray(codes)))
    if "setup" in value:
        setup = value["setup"]
        bounds: Any = tuple(
            (name, *(x and float(x) for x in pair)) for name, *pair in setup["bounds"]
        )
        options = setup["loss"], setup["common_denominator"], tuple(setup["fixed"]), bounds
        solver = setup["solver"] and _solver(setup["solver"])
        kind = _decode(setup.get("integrators")), setup.get("stable", True)
        return Setup(
            *options, solver, *kind, (), setup.get("sigma"), _decode(setup.get("separate", []))
        )
    if "own" in value:
        return _Own(value["own"], {name: _decode(x) for name, x in value["leaves"].items()})
    if "dict" in value:
        return {key: _decode(entry) for key, entry in value["dict"].items()}
    if "dtype" in value:
        numbers = [float(x) if isinstance(x, str) else x for x in value["values"]]
        return to_device(np.array(numbers, value["dtype"]).reshape(value["shape"]))
    # The constructors check one model at a time, and a file may hold a batch or a failed fit.
    cls, fields = SAVED[value["type"]]
    module: object = object.__new__(cls)
    for key, attribute in fields.items():
        older = key not in value["fields"] and (cls, key) in ADDED
        object.__setattr__(
            module, attribute, ADDED[cls, key] if older else _decode(value["fields"][key])
        )
    return module


def _solver_name(solver: Solver) -> Any:
    """None for a diffrax solver that is more than a name. The default then takes its place."""
    if isinstance(solver, FixedStep):
        return {"substeps": solver.substeps}
    if isinstance(solver, Adaptive):
        return {"solver": _solver_name(solver.solver), "rtol": solver.rtol}
    name = type(solver).__name__
    return name if solver is not None and _solver(name) == solver else None


def _solver(name: Any) -> Solver:
    if isinstance(name, dict) and "substeps" in name:
        return FixedStep(name["substeps"])
    if isinstance(name, dict):
        inner = name["solver"] and _solver(name["solver"])
        # A solver without an error estimate never used the tolerance that was stored with it.
        return Adaptive(inner, rtol=name["rtol"]) if has_error_control(inner) else inner
    import diffrax

    cls = getattr(diffrax, name, None)
    try:
        return cls() if isinstance(cls, type) and issubclass(cls, diffrax.AbstractSolver) else None
    except TypeError:  # it needs arguments
        return None

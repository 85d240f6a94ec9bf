"""Keeping programs clear of a deadlock in jaxlib before 0.11.1.

There, LAPACK on a batch of matrices shares the batch out to XLA's thread pool, and waits for it
on a thread of that same pool. Once every thread waits, nothing runs. Two programs at once can get
there, and so can one program with independent calls, so a lock around each program is no cure.

A single matrix never goes to the pool. So a program that holds `without_batched_lapack` is lowered
with a loop in place of each batch. That covers a user's own linear algebra in a trial, and an
estimator inside a user's own `jit`. Other programs of the process are left as they are.
"""

import dataclasses
import functools
import math
from typing import Any

import jax
import jaxlib.version
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

CAN_DEADLOCK = jaxlib.version.__version_info__ < (0, 11, 1)

# The operations that jaxlib gives to LAPACK. The first argument of each is a matrix, or for
# `tridiagonal_solve` a diagonal, and this is the number of its axes that are not the batch's.
_CORE_AXES = dict.fromkeys(
    (
        *("cholesky", "eig", "eigh", "geqp3", "geqrf", "hessenberg", "householder_product"),
        *("lu", "ormqr", "schur", "svd", "triangular_solve", "tridiagonal"),
    ),
    2,
) | {"tridiagonal_solve": 1}


def without_batched_lapack(arrays: Any) -> Any:
    """The same arrays. Whatever follows them in a CPU program calls LAPACK one matrix at a time."""
    return jax.tree.map(_marker.bind, arrays) if CAN_DEADLOCK else arrays


def _lower_marker(context: Any, array: Any) -> list[Any]:
    module = context.module_context
    usual = module.lowering_parameters
    if "cpu" in module.platforms and not usual.override_lowering_rules:
        from jax._src.lax import linalg

        rules = tuple(
            (operation, functools.partial(_lower_as_loop, operation, usual))
            for name in _CORE_AXES
            if (operation := getattr(linalg, f"{name}_p", None))
        )
        module.lowering_parameters = dataclasses.replace(usual, override_lowering_rules=rules)
    return [array]


def _lower_as_loop(
    operation: Primitive, usual: Any, context: Any, *arguments: Any, **parameters: Any
) -> Any:
    batch = context.avals_in[0].shape[: -_CORE_AXES[operation.name]]

    def in_turn(*arrays: jax.Array) -> Any:
        if math.prod(batch) <= 1:
            return operation.bind(*arrays, **parameters)
        stacks = [x.reshape(math.prod(batch), *x.shape[len(batch) :]) for x in arrays]
        results = lax.map(lambda one: operation.bind(*one, **parameters), stacks)
        return jax.tree.map(lambda x: x.reshape(*batch, *x.shape[1:]), results)

    # Inside the loop, JAX's own rule lowers the call.
    inside = context.replace(
        module_context=context.module_context.replace(lowering_parameters=usual)
    )
    lower = mlir.lower_fun(in_turn, multiple_results=operation.multiple_results)
    return lower(inside, *arguments)


_marker = Primitive("without_batched_lapack")
if CAN_DEADLOCK:
    _marker.def_impl(lambda array: array)
    _marker.def_abstract_eval(lambda kind: kind)
    ad.deflinear2(_marker, lambda cotangent, _: [_marker.bind(cotangent)])
    batching.defvectorized(_marker)
    mlir.register_lowering(_marker, _lower_marker, cacheable=False)

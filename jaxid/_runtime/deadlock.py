"""Keeping programs on a CPU clear of a deadlock in jaxlib before 0.12.

There, an operation on a batch shares the batch out to XLA's thread pool, and waits for it on a
thread of that same pool. Before 0.11.1 LAPACK does so, and in 0.11.1 and 0.11.2 the FFT. Once every
thread waits, nothing runs. Two programs at once can get there, and so can one program with
independent calls, so a lock around each program is no cure.

A single matrix or signal never goes to the pool. So a program that holds `without_deadlock` is
lowered with a loop in place of each batch. That covers a user's own operations in a trial, and an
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

CAN_DEADLOCK = jaxlib.version.__version_info__ < (0, 12)
LAPACK_CAN_DEADLOCK = jaxlib.version.__version_info__ < (0, 11, 1)

# The operations that jaxlib gives to LAPACK. The first argument of each is a matrix, or for
# `tridiagonal_solve` a diagonal, and this is the number of its axes that are not the batch's.
_CORE_AXES = dict.fromkeys(
    (
        *("cholesky", "eig", "eigh", "geqp3", "geqrf", "hessenberg", "householder_product"),
        *("lu", "ormqr", "schur", "svd", "triangular_solve", "tridiagonal"),
    ),
    2,
) | {"tridiagonal_solve": 1}


def without_deadlock(arrays: Any) -> Any:
    """Returns the same arrays. What follows them in a CPU program takes such batches in turn."""
    return jax.tree.map(_marker.bind, arrays) if CAN_DEADLOCK else arrays


def _lower_marker(context: Any, array: Any) -> list[Any]:
    module = context.module_context
    usual = module.lowering_parameters
    if "cpu" in module.platforms and not usual.override_lowering_rules:
        from jax._src.lax import linalg

        of_lapack = [getattr(linalg, f"{name}_p", None) for name in _CORE_AXES]
        rules = tuple(
            (operation, functools.partial(_lower_as_loop, operation, usual))
            for operation in (filter(None, of_lapack) if LAPACK_CAN_DEADLOCK else [lax.fft_p])
        )
        module.lowering_parameters = dataclasses.replace(usual, override_lowering_rules=rules)
    return [array]


def _lower_as_loop(
    operation: Primitive, usual: Any, context: Any, *arguments: Any, **parameters: Any
) -> Any:
    core = _CORE_AXES.get(operation.name) or len(parameters["fft_lengths"])
    batch = context.avals_in[0].shape[:-core]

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


_marker = Primitive("without_deadlock")
if CAN_DEADLOCK:
    _marker.def_impl(lambda array: array)
    _marker.def_abstract_eval(lambda kind: kind)
    ad.deflinear2(_marker, lambda cotangent, _: [_marker.bind(cotangent)])
    batching.defvectorized(_marker)
    mlir.register_lowering(_marker, _lower_marker, cacheable=False)

"""What an H100 would launch and move in a sweep. These are the compiler's counts, and no times.

    JAX_PLATFORMS=cpu python -m experiments.h100 [SWEEP...]

It needs no card, only `pip install ".[cuda]"`. Each line of its output is for the whole program,
for one turn of a loop, or for a branch.
"""

import json
import math
import re
import sys
import time
from unittest import mock

import jax
from jax.experimental import topologies

from experiments.gpu import SWEEPS, trial_of
from jaxid._runtime.compilation import _ON_A_GPU

RUNS = 16384
CARD = """
    threads_per_block_limit: 1024 threads_per_warp: 32 threads_per_core_limit: 2048 core_count: 132
    fpus_per_core: 128 shared_memory_per_block: 49152 shared_memory_per_core: 233472
    shared_memory_per_block_optin: 232448 block_dim_limit_x: 2147483647 block_dim_limit_y: 65535
    block_dim_limit_z: 65535 clock_rate_ghz: 1.98 memory_bandwidth: 3350000000000
    l2_cache_size: 52428800 device_memory_size: 80000000000 registers_per_core_limit: 65536
    registers_per_block_limit: 65536 cuda_compute_capability: { major: 9 }
"""
FREE = {
    "parameter",
    "constant",
    "tuple",
    "get-tuple-element",
    "bitcast",
    "opt-barrier",
    "after-all",
}


def compiled(function, argument):
    target = f'gpu_device_info {{ {CARD} }} platform_name: "CUDA" runtime_version {{ major: 13 }}'
    target += " dnn_version_info { major: 9 }"
    (card,) = topologies.get_topology_desc(
        "", "cuda", target_config=target, topology="1x1x1"
    ).devices
    sharding = jax.sharding.SingleDeviceSharding(card)
    argument = jax.ShapeDtypeStruct(argument.shape, argument.dtype, sharding=sharding)
    with mock.patch("jax.default_backend", lambda: "gpu"):
        return jax.jit(function).lower(argument).compile(_ON_A_GPU)


def size(shapes):
    return sum(
        max(int(bits or 8) // 8, 1) * math.prod(map(int, filter(None, dims.split(","))))
        for bits, dims in re.findall(r"(?:pred|[a-z]+(\d+))\[([\d,]*)\]", shapes)
    )


def counts(text):
    """Yields the depth, the kind, the kernels and the kB a run of each part of a program.

    An operand counts as read whole, but if a kernel slices it, as at most 16 times what it writes.
    """
    bodies = dict(re.findall(r"^(?:ENTRY )?%(\S+) [^\n]*\{\n(.*?)^\}", text, re.M | re.S))

    def visit(name, label, depth):
        steps = re.findall(r"%(\S+) = (.*?) ([\w-]+)\((.*?)\)(.*)", bodies[name])
        sizes, kernels, moved, inner = {own: size(shape) for own, shape, *_ in steps}, 0, 0, []
        for own, _, kind, operands, rest in steps:
            if kind == "while":
                inner.append((re.search(r"body=%([\w.-]+)", rest)[1], "loop"))
            elif kind in ("conditional", "call"):
                inner += [(x, "branch") for x in re.findall(r"%([\w.-]+)", rest) if x in bodies]
            elif kind not in FREE and not kind.endswith("-done"):
                fused = re.search(r"calls=%([\w.-]+)", rest)
                limit = 16 * sizes[own] if fused and "slice(" in bodies[fused[1]] else math.inf
                read = [min(sizes.get(x, 0), limit) for x in re.findall(r"%([\w.-]+)", operands)]
                kernels, moved = kernels + 1, moved + sizes[own] + sum(read)
        yield depth, label, kernels, moved / RUNS / 1e3
        for called, kind in inner:
            yield from visit(called, kind, depth + 1)

    return visit(re.search(r"^ENTRY %(\S+)", text, re.M)[1], "program", 0)


if __name__ == "__main__":
    for name in sys.argv[1:] or SWEEPS:
        trial, keys = trial_of(name), jax.random.split(jax.random.key(0), RUNS)
        began = time.perf_counter()
        program = compiled(jax.vmap(trial), keys)
        seconds, parts = time.perf_counter() - began, list(counts(program.as_text()))
        for depth, label, kernels, moved in parts:
            print(f"{'  ' * depth}{label}: {kernels} kernels, {moved:,.1f} kB a run")
        step = max((part for part in parts if part[1] == "loop"), key=lambda part: part[3])
        memory = program.memory_analysis().temp_size_in_bytes / RUNS / 1e3
        print(json.dumps([name, *step[2:], parts[0][3], memory, seconds]))

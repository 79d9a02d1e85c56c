"""Compile batches for an H100, on any machine, and count the launches in a turn of each loop.

It needs the CUDA plug-in, from `pip install '.[bench,launches]'`, but no GPU. A small batch is
bound by its launches, and by a trip to the host at each test of each loop.
"""

import collections
import importlib.util
import os
import re
from typing import NamedTuple

import jax
from jax.experimental import topologies

COUNT = 10_000
# XLA's description of the card.
DEVICE = {
    "threads_per_block_limit": 1024,
    "threads_per_warp": 32,
    "threads_per_core_limit": 2048,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 227 * 1024,
    "shared_memory_per_core": 228 * 1024,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "memory_bandwidth": 3_352_320_000_000,
    "l2_cache_size": 50 * 2**20,
    "device_memory_size": 84_942_979_072,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "thread_dim_limit_x": 1024,
    "thread_dim_limit_y": 1024,
    "thread_dim_limit_z": 64,
    "cuda_compute_capability": "{ major: 9 feature_extension: ACCELERATED_FEATURES }",
    "driver_version": '"13.0.0"',
    "runtime_version": '"12.8.0"',
    "compile_time_toolkit_version": '"12.8.0"',
    "dnn_version": '"9.10.0"',
}
# These operations launch nothing.
FREE = re.compile(
    r"parameter|constant|tuple|get-tuple-element|bitcast|opt-barrier|after-all|add-dependency|.*-done"
)


def _card():
    """Load the plug-in's compiler alone. It reads these settings when it starts."""
    (toolkit,) = importlib.util.find_spec("nvidia.cuda_nvcc").submodule_search_locations
    os.environ["JAX_SKIP_CUDA_CONSTRAINTS_CHECK"] = "1"
    fields = " ".join(f"{name}: {value}" for name, value in DEVICE.items())
    target = f'gpu_device_info {{ {fields} }} platform_name: "CUDA" '
    target += 'dnn_version_info { major: 9 minor: 10 } device_description_str: "NVIDIA H100"'
    (card,) = topologies.get_topology_desc(
        "", "cuda", target_config=target, topology="1x1x1"
    ).devices
    return card, {"xla_gpu_autotune_level": 0, "xla_gpu_cuda_data_dir": toolkit}


def compiled_text(solve, *sizes):
    """The optimised program for a batch of float32 vectors of these sizes."""
    card, options = _card()
    sharding = jax.sharding.SingleDeviceSharding(card)
    shapes = [jax.ShapeDtypeStruct((COUNT, n), "float32", sharding=sharding) for n in sizes]
    with jax.enable_x64(False):
        return jax.jit(jax.vmap(solve)).lower(*shapes).compile(options).as_text()


class Loop(NamedTuple):
    """One turn of a loop of unknown length. A loop of known length counts as written out."""

    launches: collections.Counter  # by operation
    inner: list

    def first_leaf(self, least):
        """The first loop, this or within it, that has this many launches of its own."""
        if self.launches.total() >= least:
            return self
        return next(filter(None, (loop.first_leaf(least) for loop in self.inner)), None)


def loops(text):
    """The program's entry, as a loop of one turn."""
    computations = {}
    for line in text.splitlines():
        if header := re.match(r"(ENTRY )?%?([\w.-]+) \(.*\{$", line):
            lines = computations["entry" if header[1] else header[2]] = []
        elif computations and (found := re.search(r"[\]})] ([a-z][a-z-]*)\(", line)):
            lines.append((found[1], line))

    def read(*names):
        launches, inner = collections.Counter(), []
        for operation, line in (pair for name in names for pair in computations[name]):
            if operation != "while":
                launches[operation] += not FREE.fullmatch(operation)
                continue
            test, body = (
                re.search(rf"{key}=%?([\w.-]+)", line)[1] for key in ("condition", "body")
            )
            if trips := re.search(r"known_trip_count\W+n\W+(\d+)", line):
                turn = read(body)
                launches.update({k: int(trips[1]) * v for k, v in turn.launches.items()})
                inner += turn.inner
            else:
                inner.append(read(test, body))
        return Loop(launches, inner)

    return read("entry")

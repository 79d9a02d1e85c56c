"""Compile batches for an H100, on any machine, and count the launches in a turn of each loop.

It needs the CUDA plug-in, from `pip install '.[launches]'`, but no GPU. A small batch is
bound by its launches, and by a trip to the host at each test of each loop.
"""

import collections
import importlib.util
import re
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.experimental import topologies

import jaxqn
from bench import problems, solvers
from bench.report import Table, describe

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
    """A device to compile for, and the options for that."""
    (toolkit,) = importlib.util.find_spec("nvidia.cuda_nvcc").submodule_search_locations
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
    sharding = jax.sharding.make_single_device_sharding(card)
    shapes = [jax.ShapeDtypeStruct((COUNT, n), "float32", sharding=sharding) for n in sizes]
    with jax.enable_x64(False):
        return jax.jit(jax.vmap(solve)).lower(*shapes).compile(options).as_text()


class Loop(NamedTuple):
    """One turn of a loop of unknown length. A loop of known length counts as written out."""

    launches: collections.Counter  # by operation
    inner: list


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


def _peak(p, y):
    t = jnp.linspace(-3, 3, y.size)
    return p[0] * jnp.exp(-((t - p[1]) ** 2) / (2 * p[2] ** 2)) + p[3] - y


def _ring(x, a):
    return x**3 + jnp.roll(x, 1) - a


def _cases():
    """Each solver, the sizes of its inputs, and how many loops lie around its usual turn."""
    f = problems.rosenbrock(10).f

    def peer(name, f):
        solve = (solvers.MINIMISERS | solvers.FITTERS)[name].solve
        return lambda x, *args: solve(f, x, args, 1e-5, 500).x

    yield "bfgs", lambda x: jaxqn.bfgs(f, x).x, (10,), 1
    yield "lbfgs", lambda x: jaxqn.lbfgs(f, x).x, (10,), 1
    yield "sqp", lambda x: jaxqn.sqp(f, x, ineq=lambda x: 1 - x @ x).x, (4,), 0
    yield "least_squares", lambda x, y: jaxqn.least_squares(_peak, x, (y,)).x, (4, 64), 1
    yield "root", lambda x, a: jaxqn.root(_ring, x, (a,)).x, (4, 4), 1
    yield "fixed_point", lambda x, a: jaxqn.fixed_point(_ring, x, (a,)).x, (4, 4), 1
    for name in ("optimistix-bfgs", "optimistix-lbfgs", "optax-lbfgs"):
        yield name, peer(name, f), (10,), 0
    yield "optimistix-lm", peer("optimistix-lm", _peak), (4, 64), 0


def _row(solve, sizes, depth):
    try:
        entry = loops(compiled_text(solve, *sizes))
    except jax.errors.JaxRuntimeError as error:  # as for a call to cuSOLVER, which needs a card
        return {"note": describe(error)}
    turn = max(entry.inner, key=lambda loop: loop.launches.total())
    for _ in range(depth):
        turn = turn.inner[0]
    counts = {"launches": turn.launches.total(), "of which copies": turn.launches["copy"]}
    return counts | {"trips to the host": 1 + len(turn.inner)}


def launches(settings):
    """The launches in each solver's usual turn, compiled for an H100. It needs an extra."""
    rows = [{"solver": name} | _row(*case) for name, *case in _cases()]
    caption = (
        "Each loop within the turn is a trip, even if it is skipped. Its launches are left out."
    )
    yield Table(f"A turn of {COUNT:,} problems in float32, compiled but not run", caption, rows)

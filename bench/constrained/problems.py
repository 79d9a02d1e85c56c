"""The problems, and the trials that are made of each."""

import csv
import functools
import importlib
import re
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from bench.cutest.problems import past_the_packages

FOLDERS = ("_constrained_minimisation", "_quadratic_problems")
# Each unit is a power of ten, drawn evenly from within this many of zero.
DECADES = 3


@functools.cache
def table():
    """Return the sign and the best value of each problem, by name."""
    lines = Path(__file__).with_name("best.csv").read_text().splitlines()
    rows = csv.DictReader(line for line in lines if not line.startswith("#"))
    return {row["problem"]: (int(row["sign"]), float(row["best"])) for row in rows}


class Problem(NamedTuple):
    """Minimise ``f`` where the first ``equalities`` entries of ``c`` are 0, and the rest >= 0."""

    name: str
    f: Callable
    c: Callable
    equalities: int
    rows: int
    x0: np.ndarray
    bounds: np.ndarray


def _source(name):
    root = past_the_packages(*FOLDERS)
    for folder in FOLDERS:
        listing = (root / folder / "__init__.py").read_text()
        if found := re.search(rf"^from \.(\w+) import {name} as", listing, re.MULTILINE):
            with jax.enable_x64(jax.config.jax_enable_x64):  # some modules switch it on
                module = importlib.import_module(f"sif2jax.cutest.{folder}.{found[1]}")
            return getattr(module, name)
    raise KeyError(name)


def load(name):
    """Return a problem, with its data in JAX's present precision."""
    x64 = jax.config.jax_enable_x64
    kind = _source(name)
    jax.config.update("jax_enable_x64", x64)
    source, sign = kind(), table()[name][0]

    def parts(x):
        return [ravel_pytree(part)[0].astype(x.dtype) for part in source.constraint(x)]

    def c(x):
        equalities, inequalities = parts(x)
        return jnp.concatenate([equalities, sign * inequalities])

    def f(x):
        return jnp.asarray(source.objective(x, source.args), x.dtype)

    x0 = np.asarray(source.y0, float)
    sizes = [part.size for part in jax.eval_shape(parts, jnp.asarray(x0))]
    sides = source.bounds or (-np.inf, np.inf)
    bounds = np.array([np.broadcast_to(np.asarray(side, float), x0.shape) for side in sides])
    return Problem(name, f, c, sizes[0], sum(sizes), x0, bounds)


class Trial(NamedTuple):
    """A start, the units that the solver sees, and perhaps one more equality."""

    x0: np.ndarray
    x_unit: np.ndarray
    f_unit: np.ndarray
    c_unit: np.ndarray
    weights: np.ndarray | None = None  # the new equality is this sum of the others ...
    offset: np.ndarray | None = None  # ... plus this


KINDS = ("published", "moved", "units", "redundant", "contradictory")


def trial(problem, kind, seed=1):
    """Return a trial, or ``None`` if the problem has no equality to repeat."""
    rng = np.random.default_rng([seed, zlib.crc32(problem.name.encode())])
    x0, shapes = problem.x0, (problem.x0.shape, (), (problem.rows,))
    if kind == "moved":
        x0 = x0 * (1 + rng.uniform(-0.1, 0.1, x0.shape))
    decades = DECADES if kind == "units" else 0
    units = [np.asarray(10 ** rng.uniform(-decades, decades, shape)) for shape in shapes]
    plain = Trial(np.clip(x0, *problem.bounds), *units)
    if kind not in ("redundant", "contradictory"):
        return plain
    weights, offset = rng.uniform(0.5, 2, problem.equalities), float(kind == "contradictory")
    return plain._replace(weights=weights, offset=np.array(offset)) if weights.size else None

"""The CUTEst problems, their best known values, and their starts."""

import csv
import dataclasses
import functools
import importlib
import importlib.util
import sys
import types
import zlib
from pathlib import Path

import numpy as np
from jax.flatten_util import ravel_pytree

from bench.problems import Problem

FAMILIES = {
    "unconstrained": "unconstrained_minimisation",
    "bounded": "bounded_minimisation",
    "equations": "nonlinear_equations",
    "fits": "nonlinear_equations",
}
PERTURBATION = 0.1


def best_values(kind):
    """Return the best known value of each problem of a kind, by name."""
    lines = Path(__file__).with_name("best.csv").read_text().splitlines()
    rows = csv.DictReader(line for line in lines if not line.startswith("#"))
    return {row["problem"]: float(row["best"]) for row in rows if row["kind"] == kind}


def past_the_packages(*folders):
    """Let modules of sif2jax be imported without the ``__init__`` files that import them all.

    Importing everything takes minutes, and the constrained problems switch float64 on.
    """
    if "sif2jax" in sys.modules:
        root = Path(sys.modules["sif2jax"].__path__[0])
    else:
        root = Path(importlib.util.find_spec("sif2jax").origin).parent
    for parts in [(), ("cutest",), *(("cutest", folder) for folder in folders)]:
        name = ".".join(["sif2jax", *parts])
        sys.modules.setdefault(name, types.ModuleType(name)).__path__ = [str(root.joinpath(*parts))]
    return root / "cutest"


@functools.cache
def _family(kind):
    past_the_packages()
    module = importlib.import_module(f"sif2jax.cutest._{FAMILIES[kind]}")
    return {problem.name: problem for problem in getattr(module, f"{FAMILIES[kind]}_problems")}


def load(kind, name):
    """Return a problem. Its data has the precision that JAX had when its family was first used."""
    source = _family(kind)[name]

    def f(x):
        if kind in ("equations", "fits"):
            return ravel_pytree(source.constraint(x)[0])[0]
        return source.objective(x, source.args)

    boxed = kind in ("bounded", "fits") and source.bounds is not None
    bounds = tuple(np.asarray(side, float) for side in source.bounds) if boxed else None
    return Problem(name, f, np.asarray(source.y0, float), bounds=bounds)


def start(problem, seed):
    """Return the published start, or one with each entry moved by up to 10%; within the bounds."""
    x0 = problem.x0
    if seed is not None:
        rng = np.random.default_rng([seed, zlib.crc32(problem.name.encode())])
        x0 = x0 * (1 + rng.uniform(-PERTURBATION, PERTURBATION, x0.shape))
    return x0 if problem.bounds is None else np.clip(x0, *problem.bounds)


@dataclasses.dataclass(frozen=True)
class Run:
    """One row of the table: a solver, its tolerance (``None``: default) and its starts' seed."""

    solver: str
    tol: float | None
    seed: int | None

"""jaxqn and SciPy as a user first calls them: with no tolerance, and with the status kept."""

import functools
import warnings
from typing import NamedTuple

import jax
import numpy as np

from bench.solvers import MINIMISERS

SOLVERS = [name for name, solver in MINIMISERS.items() if solver.package in ("jaxqn", "scipy")]
USUAL_SOLVERS = ["scipy-bfgs", "scipy-lbfgsb", "jaxqn-bfgs", "jaxqn-lbfgs"]
# SciPy keeps its own tolerances, and gets jaxqn's budget of iterations.
SCIPY_GTOL = 1e-5
SCIPY_MAXITER = 10_000


class Answer(NamedTuple):
    """What one solve returned. SciPy's status is just "success" or "failure"."""

    x: np.ndarray
    success: bool
    status: str
    nfev: int


def add_arguments(parser):
    """Add ``--solvers`` and ``--dtype`` to a command line."""
    add, dtypes = parser.add_argument, ["float64", "float32"]
    add("--solvers", nargs="+", choices=SOLVERS, default=USUAL_SOLVERS)
    add("--dtype", nargs="+", choices=dtypes, default=dtypes)


def solve(solver, f, x0, args, bounds=None):
    """Return the answer to one problem, solved in the precision of ``x0``."""
    with jax.enable_x64(x0.dtype == np.float64):
        if not MINIMISERS[solver].ours:
            return _scipy(solver, f, x0, args, bounds)
        return _answer(*jax.device_get(_program(solver, f, batched=False)(x0, args, bounds)))


def solve_each(solver, f, problems, bounds=None):
    """Return the answers to ``(x0, args)`` pairs of one shape. jaxqn takes them as one batch."""
    if not MINIMISERS[solver].ours:
        return [solve(solver, f, x0, args, bounds) for x0, args in problems]
    x0, args = jax.tree.map(lambda *leaves: np.stack(leaves), *problems)
    with jax.enable_x64(x0.dtype == np.float64):
        columns = jax.device_get(_program(solver, f, batched=True)(x0, args, bounds))
    return [_answer(*row) for row in zip(*columns, strict=True)]


@functools.lru_cache(maxsize=8)
def _program(solver, f, *, batched):
    import jaxqn

    def call(x0, args, bounds):
        result = jaxqn.minimize(f, x0, args, method=solver.removeprefix("jaxqn-"), bounds=bounds)
        return result.x, result.success, result.status, result.nfev

    return jax.jit(jax.vmap(call, (0, 0, None)) if batched else call)


def _answer(x, success, status, nfev):
    import jaxqn

    return Answer(x, bool(success), jaxqn.Status(int(status)).name, int(nfev))


def _scipy(solver, f, x0, args, bounds):
    if bounds is not None and solver == "scipy-bfgs":
        raise ValueError("SciPy's BFGS cannot honour bounds.")
    # Its overflows show in the score.
    with warnings.catch_warnings(action="ignore"):
        outcome = MINIMISERS[solver].solve(f, x0, args, SCIPY_GTOL, SCIPY_MAXITER, bounds)
    status = "success" if outcome.success else "failure"
    return Answer(outcome.x, bool(outcome.success), status, int(outcome.nfev))

"""Solve one problem in a worker process, which has only the precision under test.

sif2jax builds its data at import, so one process cannot both solve in float32 and judge in float64.
"""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np

from bench import solvers
from bench.cutest import problems
from bench.report import describe

MAXITER = 5000
SOLVERS = {
    "unconstrained": {
        name: solver for name, solver in solvers.MINIMISERS.items() if name != "jaxopt-lbfgsb"
    },
    "bounded": solvers.BOUNDED_MINIMISERS,
    "equations": solvers.ROOT_FINDERS,
    "fits": solvers.FITTERS,
}


def solve(kind, name, dtype, starts):
    """Return the outcome, or what was raised, for each run of ``starts``, a map from run to x0."""
    jax.config.update("jax_enable_x64", dtype == "float64")
    # sif2jax asks for float64 by name, and SciPy's overflows show in the score.
    warnings.simplefilter("ignore")
    problem = problems.load(kind, name)
    x0, _, bounds = problem.arrays()
    if {x0.dtype, jax.eval_shape(problem.f, x0).dtype} != {np.dtype(dtype)}:
        raise RuntimeError(f"{name} does not compute in {dtype}.")

    @functools.cache
    def program(solver_name):
        solver = SOLVERS[kind][solver_name]

        def call(x0, tol, bounds):
            return solver.solve(problem.f, x0, (), tol, MAXITER, bounds)

        return jax.jit(call) if solver.traceable else call

    outcomes = {}
    for run, x0 in starts.items():
        try:
            outcome = program(run.solver)(jnp.asarray(x0, dtype), run.tol, bounds)
            outcomes[run] = jax.device_get(outcome)
        except Exception as error:
            outcomes[run] = describe(error)
    jax.clear_caches()
    return outcomes

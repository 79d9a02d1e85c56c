"""Solve the trials of one problem in a worker process, which has only the precision under test."""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxqn
from bench.constrained import problems
from bench.solvers import Outcome

MAXITER = 5000


def _functions(problem, trial):
    """Return f, the equalities and the inequalities, as the solver sees them."""

    def c(x):
        return trial.c_unit * problem.c(x / trial.x_unit)

    def eq(x):
        values = c(x)[: problem.equalities]
        if trial.weights is None:
            return values
        return jnp.append(values, trial.weights @ values + trial.offset)

    def f(x):
        return trial.f_unit * problem.f(x / trial.x_unit)

    return f, eq, lambda x: c(x)[problem.equalities :]


def _ours(problem, trial):
    f, eq, ineq = _functions(problem, trial)
    bounds = tuple(problem.bounds * trial.x_unit)
    x0 = trial.x0 * trial.x_unit
    found = jaxqn.sqp(f, x0, eq=eq, ineq=ineq, bounds=bounds, maxiter=MAXITER)
    return Outcome(found.x, found.success, found.nit, found.nfev)


def _everything(problem, trial, x):
    functions = _functions(problem, trial)
    return [(g(x), jax.jacfwd(g)(x)) for g in functions]


def _slsqp(everything, problem, trial):
    """With exact derivatives, and ``ftol=1e-10``."""

    @functools.lru_cache(maxsize=1)
    def at(point):
        return jax.device_get(everything(trial, np.frombuffer(point).astype(trial.x0.dtype)))

    def part(i, j):
        return lambda x: np.array(at(x.tobytes())[i][j], float)

    x0 = np.asarray(trial.x0 * trial.x_unit, float)
    constraints = [
        {"type": kind, "fun": part(i, 0), "jac": part(i, 1)}
        for i, kind in ((1, "eq"), (2, "ineq"))
        if part(i, 0)(x0).size
    ]
    found = scipy.optimize.minimize(
        part(0, 0), x0, method="SLSQP", jac=part(0, 1), constraints=constraints,
        bounds=(problem.bounds * trial.x_unit).T, options={"ftol": 1e-10, "maxiter": MAXITER},
    )  # fmt: skip
    return Outcome(found.x, found.success, found.nit, found.nfev)


def solve(name, dtype, kinds, solvers, seed):
    """Return the outcome of each solver in each kind of trial, with x in the published units."""
    jax.config.update("jax_enable_x64", dtype == "float64")
    # sif2jax asks for float64 by name, and SciPy's overflows show in the score.
    warnings.simplefilter("ignore")
    problem = problems.load(name)
    everything = jax.jit(functools.partial(_everything, problem))
    programs = {
        "jaxqn-sqp": jax.jit(functools.partial(_ours, problem)),
        "scipy-slsqp": functools.partial(_slsqp, everything, problem),
    }
    outcomes = {}
    for kind in kinds:
        if (trial := problems.trial(problem, kind, seed)) is not None:
            # Another equality means another compilation, which only jaxqn gets.
            for solver in solvers if trial.weights is None else set(solvers) - {"scipy-slsqp"}:
                found = jax.device_get(
                    programs[solver](jax.tree.map(lambda a: a.astype(dtype), trial))
                )
                outcomes[solver, kind] = found._replace(x=found.x / trial.x_unit)
    jax.clear_caches()
    return outcomes

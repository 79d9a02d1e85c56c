"""jaxqn and its peers behind one signature: ``solve(f, x0, args, tol, maxiter, bounds=None)``.

Each wrapper imports its own package, so a peer that is broken on one JAX version costs one row.
"""

import dataclasses
import functools
import importlib
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jax.scipy.optimize
import numpy as np
import scipy.optimize

import jaxqn
from jaxqn._models import METHODS


class Outcome(NamedTuple):
    """What every solver reports."""

    x: Any
    success: Any
    nit: Any
    nfev: Any


@dataclasses.dataclass(frozen=True)
class Solver:
    """A solver, with the options that make it quickest to a given accuracy."""

    name: str
    solve: Callable[..., Outcome]
    best_options: dict = dataclasses.field(default_factory=dict)

    @property
    def package(self):
        """The package that the solver comes from."""
        return self.name.split("-")[0]

    @property
    def ours(self):
        """Whether this is jaxqn."""
        return self.package == "jaxqn"

    @property
    def traceable(self):
        """Whether the solve can go under ``jit``."""
        return self.package != "scipy"

    def function(self, problem):
        """Return what this solver takes of a problem: its objective, or its residual."""
        return problem.residual if self.name in FITTERS else problem.f

    def at_best(self):
        """Return ``solve`` with the best options, its package imported ahead of any timing."""
        importlib.import_module(self.package)
        return partial(self.solve, **self.best_options)


def _jaxqn(method, f, x0, args, tol, maxiter, bounds=None):
    result = jaxqn.minimize(f, x0, args, method=method, gtol=tol, maxiter=maxiter, bounds=bounds)
    return Outcome(result.x, result.success, result.nit, result.nfev)


def _jaxqn_root(method, g, x0, args, tol, maxiter, bounds=None):
    result = jaxqn.root(g, x0, args, method=method, tol=tol, maxiter=maxiter)
    return Outcome(result.x, result.success, result.nit, result.nfev)


def _jaxqn_fit(residual, x0, args, tol, maxiter, bounds=None, method=None):
    options = {"method": method, "gtol": tol, "maxiter": maxiter, "bounds": bounds}
    fit = jaxqn.least_squares(residual, x0, args, **options)
    return Outcome(fit.x, fit.success, fit.nit, fit.nfev)


def optax_step(optimizer, loss, params, state):
    """Take one step of the loop that optax documents for ``optax.lbfgs``."""
    import optax

    value, grad = optax.value_and_grad_from_state(loss)(params, state=state)
    updates, state = optimizer.update(grad, state, params, value=value, grad=grad, value_fn=loss)
    return optax.apply_updates(params, updates), state


def _optax(f, x0, args, tol, maxiter, bounds=None, *, stop_on_stall=False):
    import optax

    optimizer = optax.lbfgs()
    read = optax.tree.get

    def converged(state):
        return (read(state, "count") > 0) & (jnp.max(jnp.abs(read(state, "grad"))) <= tol)

    def unfinished(carry):
        _, state, _, stalled = carry
        return (read(state, "count") < maxiter) & ~converged(state) & ~stalled

    def step(carry):
        x, before, nfev, _ = carry
        x, state = optax_step(optimizer, lambda x: f(x, *args), x, before)
        value = read(state, "value")
        stalled = ~(value < read(before, "value")) if stop_on_stall else jnp.isnan(value)
        return x, state, nfev + read(state, "num_linesearch_steps"), stalled

    x, state, nfev, _ = jax.lax.while_loop(unfinished, step, (x0, optimizer.init(x0), 1, False))
    return Outcome(x, converged(state), read(state, "count"), nfev)


def _optimistix(method, f, x0, args, tol, maxiter, bounds=None, *, call="minimise"):
    import optimistix

    # optimistix has no budget of iterations: its steps are trial points, accepted or not.
    solver = getattr(optimistix, method)(rtol=tol, atol=tol)
    solution = getattr(optimistix, call)(
        lambda x, args: f(x, *args), solver, x0, args, max_steps=maxiter, throw=False
    )
    success = solution.result == optimistix.RESULTS.successful
    steps = solution.stats["num_steps"]
    # The start counts as accepted. Newton's method accepts every step.
    nit = steps if call == "root_find" else solution.state.num_accepted_steps - 1
    return Outcome(solution.value, success, nit, steps)


def _jaxopt(f, x0, args, tol, maxiter, bounds=None, **options):
    import jaxopt

    options |= {"fun": lambda x: f(x, *args), "maxiter": maxiter, "implicit_diff": False}
    if bounds is None:
        # It tests the 2-norm; this lets one tolerance mean the same at every size.
        tol = tol * x0.size**0.5
        x, state = jaxopt.LBFGS(tol=tol, **options).run(x0)
    else:
        x, state = jaxopt.LBFGSB(tol=tol, **options).run(x0, bounds)
    return Outcome(x, state.error <= tol, state.iter_num, state.num_fun_eval)


def _jax_scipy(f, x0, args, tol, maxiter, bounds=None):
    options = {"gtol": tol, "maxiter": maxiter}
    result = jax.scipy.optimize.minimize(f, x0, args, method="BFGS", options=options)
    return Outcome(result.x, result.success, result.nit, result.nfev)


@functools.lru_cache(maxsize=8)
def _jitted(f, transform=None):
    return jax.jit(transform(f) if transform else f)


def _scipy(method, f, x0, args, tol, maxiter, bounds=None, **options):
    value_and_grad = _jitted(f, jax.value_and_grad)

    def evaluate(x):
        value, grad = value_and_grad(np.asarray(x, x0.dtype), *args)
        return float(value), np.asarray(grad, np.float64)

    result = scipy.optimize.minimize(
        evaluate,
        np.asarray(x0, np.float64),
        method=method,
        jac=True,
        bounds=None if bounds is None else scipy.optimize.Bounds(*map(np.asarray, bounds)),
        options={"gtol": float(tol), "maxiter": maxiter, **options},
    )
    return Outcome(result.x.astype(x0.dtype), result.success, result.nit, result.nfev)


def _on_host(function, dtype, args):
    return lambda x: np.array(function(np.asarray(x, dtype), *args), np.float64)


def _scipy_fit(residual, x0, args, tol, maxiter, bounds=None):
    result = scipy.optimize.least_squares(
        _on_host(_jitted(residual), x0.dtype, args),
        np.asarray(x0, np.float64),
        _on_host(_jitted(residual, jax.jacfwd), x0.dtype, args),
        bounds=(-np.inf, np.inf) if bounds is None else np.asarray(bounds, np.float64),
        **dict.fromkeys(["ftol", "xtol", "gtol"], float(tol)),
        max_nfev=maxiter,
    )
    return Outcome(result.x.astype(x0.dtype), result.success, result.njev, result.nfev)


def _scipy_root(method, g, x0, args, tol, maxiter, bounds=None):
    on_host = partial(_on_host, dtype=x0.dtype, args=args)
    if method == "hybr":
        options = {"jac": on_host(_jitted(g, jax.jacfwd)), "options": {"maxfev": maxiter}}
    else:
        options = {"options": {"maxiter": maxiter, "fatol": float(tol)}}
    start = np.asarray(x0, np.float64)
    result = scipy.optimize.root(on_host(_jitted(g)), start, method=method, **options)
    return Outcome(result.x.astype(x0.dtype), result.success, result.get("nit", 0), result.nfev)


def _by_name(*solvers):
    return {solver.name: solver for solver in solvers}


# The best options stop a peer once it makes no progress, where one float32 problem would otherwise
# hold its batch until the budget ran out, and keep SciPy from stopping short of the tolerance.
MINIMISERS = _by_name(
    *(Solver(f"jaxqn-{method}", partial(_jaxqn, method)) for method in METHODS),
    Solver("scipy-bfgs", partial(_scipy, "BFGS")),
    Solver("scipy-lbfgsb", partial(_scipy, "L-BFGS-B"), {"ftol": 0.0}),
    Solver("optax-lbfgs", _optax, {"stop_on_stall": True}),
    Solver("optimistix-bfgs", partial(_optimistix, "BFGS")),
    Solver("optimistix-lbfgs", partial(_optimistix, "LBFGS")),
    Solver("jaxopt-lbfgs", _jaxopt, {"stop_if_linesearch_fails": True}),
    Solver("jaxopt-lbfgsb", _jaxopt, {"stop_if_linesearch_fails": True}),
    Solver("jax-scipy-bfgs", _jax_scipy),
)

BOUNDED_MINIMISERS = {
    name: MINIMISERS[name]
    for name in ("jaxqn-bfgs", "jaxqn-lbfgs", "scipy-lbfgsb", "jaxopt-lbfgsb")
}

# These take a residual in place of f.
FITTERS = _by_name(
    Solver("jaxqn-least-squares", _jaxqn_fit),
    Solver("jaxqn-krylov-fit", partial(_jaxqn_fit, method="krylov")),
    Solver("scipy-least-squares", _scipy_fit),
    Solver("optimistix-lm", partial(_optimistix, "LevenbergMarquardt", call="least_squares")),
    Solver("optimistix-gn", partial(_optimistix, "GaussNewton", call="least_squares")),
)

ROOT_FINDERS = _by_name(
    Solver("jaxqn-root", partial(_jaxqn_root, None)),
    Solver("jaxqn-broyden", partial(_jaxqn_root, "broyden")),
    Solver("jaxqn-newton", partial(_jaxqn_root, "newton")),
    Solver("jaxqn-krylov-root", partial(_jaxqn_root, "krylov")),
    Solver("optimistix-newton", partial(_optimistix, "Newton", call="root_find")),
    Solver("scipy-hybr", partial(_scipy_root, "hybr")),
    Solver("scipy-broyden1", partial(_scipy_root, "broyden1")),
)

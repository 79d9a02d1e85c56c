"""Batches of constrained problems."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxqn
from bench import timing
from bench.report import Ratio, Table, describe, duration

# The peers run on at most this many problems, and their times are scaled to the batch.
SAMPLE = 100
# Seconds of first calls that each of our solvers gets for its samples.
COMPILE_ALLOWANCE = 20.0


def _hs71(count, rng):
    """Hock and Schittkowski's problem 71, with its limit on the product varied."""
    functions = (
        lambda x, limit: x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2],
        lambda x, limit: x @ x - 40,
        lambda x, limit: x.prod() - limit,
    )
    gradients = (
        lambda x, _: np.array(
            [x[3] * (x[0] + x[:3].sum()), x[0] * x[3], x[0] * x[3] + 1, x[0] * x[:3].sum()]
        ),
        lambda x, _: 2 * x,
        lambda x, _: x.prod() / x,
    )
    return functions, gradients, np.array([1.0, 5, 5, 1]), (1, 5), (rng.uniform(20, 30, count),)


def _portfolio(n):
    """The least variance for a return above the mean, with no short sales."""

    def make(count, rng):
        factors, means = rng.normal(size=(count, n, 2 * n)), rng.uniform(0.05, 0.15, (count, n))
        functions = (
            lambda w, S, mu: w @ S @ w,
            lambda w, S, mu: w.sum() - 1,
            lambda w, S, mu: w @ mu - mu.mean() - 0.01,
        )
        gradients = lambda w, S, mu: 2 * S @ w, lambda w, S, mu: np.ones(n), lambda w, S, mu: mu
        return functions, gradients, np.ones(n) / n, (0, 1), (factors @ factors.mT / n, means)

    return make


def _by_slsqp_jax(functions, x0, box, data):
    import optimistix
    from slsqp_jax import SLSQP

    f, eq, ineq = functions
    solver = SLSQP(
        eq_constraint_fn=lambda x, data: eq(x, *data)[None],
        n_eq_constraints=1,
        ineq_constraint_fn=lambda x, data: ineq(x, *data)[None],
        n_ineq_constraints=1,
        bounds=np.full((x0.size, 2), box, float),
    )
    options = {"has_aux": True, "max_steps": 100, "throw": False}
    return optimistix.minimise(
        lambda x, data: (f(x, *data), None), solver, x0, data, **options
    ).value


def _first_call(solve, arrays):
    jax.clear_caches()
    return jax.jit(jax.vmap(solve))(*arrays)


def _race(name, make, count, allowance):
    functions, gradients, x0, box, data = make(count, np.random.default_rng(0))
    (f, eq, ineq), start, sample = functions, jnp.asarray(x0), min(SAMPLE, count // 4 + 1)

    def loop():
        def one(args):
            kinds = zip(("eq", "ineq"), functions[1:], gradients[1:], strict=True)
            constraints = [{"type": k, "fun": g, "jac": j, "args": args} for k, g, j in kinds]
            return scipy.optimize.minimize(
                f, x0, args, "SLSQP", gradients[0], bounds=[box] * x0.size,
                constraints=constraints, options={"ftol": 1e-10, "maxiter": 1000},
            ).x  # fmt: skip

        return np.array([one(args) for args in zip(*(a[:sample] for a in data), strict=True)])

    solvers = {
        "bounded bfgs, no constraints": lambda *a: jaxqn.bfgs(f, start, a, bounds=box).x,
        "sqp": lambda *a: jaxqn.sqp(f, start, a, eq=eq, ineq=ineq, bounds=box).x,
        "slsqp-jax": lambda *a: _by_slsqp_jax(functions, start, box, a),
    }
    best, arrays = loop(), jax.device_put(data)
    calls, rows = {"a loop of SLSQP": loop}, {"a loop of SLSQP": {}}
    for solver, solve in solvers.items():
        some = [a[:sample] for a in arrays] if solver == "slsqp-jax" else arrays
        batch = functools.partial(jax.jit(jax.vmap(solve)), *some)
        try:
            x, first = timing.timed(batch)
        except Exception as error:
            rows[solver] = {"agrees": describe(error)}
            continue
        rows[solver] = {"first call": duration(first)}
        if not solver.startswith("bounded"):
            agrees = np.abs(x[:sample] - best).max(axis=1) < 1e-3
            rows[solver]["agrees"] = f"{agrees.mean():.0%}"
            calls[solver] = batch
    seconds = dict(zip(calls, timing.interleaved(list(calls.values())), strict=True))
    for peer in seconds.keys() - {"sqp"}:
        seconds[peer] *= count / sample
    ours = [solver for solver in solvers if solver != "slsqp-jax"]
    afresh = [functools.partial(_first_call, solvers[solver], arrays) for solver in ours]
    for solver, first in zip(ours, timing.interleaved(afresh, allowance), strict=True):
        rows[solver]["first call"] = duration(first)
    title = f"{count:,} of {name}"
    table = [{"solver": s, "time": duration(seconds.get(s)), **row} for s, row in rows.items()]
    target = 10 if x0.size <= 10 else None
    ratio = Ratio(title, "a loop of SLSQP", seconds["a loop of SLSQP"] / seconds["sqp"], target)
    return Table(title, "x agrees with SLSQP's to 1e-3, on a sample.", table, [ratio])


def constraints(settings):
    """`jit(vmap(sqp))` beside a loop of SLSQP with exact gradients, and beside slsqp-jax."""
    allowance = settings.size(COMPILE_ALLOWANCE, timing.SHORTEST_SAMPLE)
    yield _race("HS71", _hs71, settings.size(1000, 8), allowance)
    for n, count in settings.size([(10, 1000), (30, 200), (100, 20)], [(3, 8)]):
        yield _race(f"a portfolio of {n}", _portfolio(n), count, allowance)

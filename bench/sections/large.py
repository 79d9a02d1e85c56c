"""Solves without a matrix, beside their peers. Each has the loosest tolerance that meets a goal."""

import functools
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax.flatten_util import ravel_pytree

import jaxqn
from bench import large, timing
from bench.report import Ratio, Table, duration

TOLERANCES = 10.0 ** -np.arange(1, 15)
# A peer that needs more evaluations than this is cut short.
BUDGET = 300


def _goal(settings):
    return 1e-10 if settings.dtype == "float64" else 1e-4


def _race(title, ours, peers, error, goal, target=None):
    """`ours` and each peer map a tolerance to a call. `error` judges what a call returns."""
    calls = {"jaxqn, defaults": ours(None)}
    for name, at in {"jaxqn": ours, **peers}.items():
        least = np.inf
        for tol in TOLERANCES:
            if (found := error(at(tol)())) < least:
                least, calls[name] = found, at(tol)
            if least <= goal:
                break
    errors = {name: error(call()) for name, call in calls.items()}
    times = dict(zip(calls, timing.interleaved(list(calls.values()), allowance=3), strict=True))
    rows = [{"solver": n, "time": duration(times[n]), "error": f"{errors[n]:.1e}"} for n in calls]
    # A peer that misses the goal counts only if all do.
    peer = min(calls.keys() & peers, key=lambda name: (errors[name] > goal, times[name]))
    missed = " and ".join(name for name in ("jaxqn", peer) if errors[name] > goal)
    caveat = missed and f"{missed} missed the goal"
    ratios = [
        Ratio(title, peer, times[peer] / times["jaxqn"], target, caveat),
        Ratio(f"{title}, defaults", peer, times[peer] / times["jaxqn, defaults"]),
    ]
    return Table(title, f"The goal is an error of {goal:g}.", rows, ratios)


def _with_tolerance(function, *inputs):
    compiled = jax.jit(function)
    return lambda tol: partial(compiled, *inputs, tol)


def _on_host(function, dtype):
    """SciPy sizes its differences by the dtype that this returns."""
    compiled = jax.jit(function)
    return lambda x: np.array(compiled(np.asarray(x, dtype))).ravel()


def _fit(title, settings, problem, sparsity, target=None):
    residual, start, data = problem
    x0, unflatten = ravel_pytree(jax.tree.map(lambda v: jnp.asarray(v, float), start))
    flat = _on_host(lambda x: residual(unflatten(x), data), x0.dtype)

    def solve(start, data, tol):
        fit = jaxqn.least_squares(residual, start, (data,), method="krylov", ftol=tol)
        return jnp.where(fit.success, ravel_pytree(fit.x)[0], jnp.nan)

    ours = _with_tolerance(solve, start, data)

    def theirs(tol, method):
        options = {"jac_sparsity": sparsity, "x_scale": "jac", "max_nfev": BUDGET, "jac": method}
        options |= {"ftol": tol, "xtol": np.finfo(float).eps, "gtol": None}
        return lambda: scipy.optimize.least_squares(flat, np.asarray(x0), **options).x

    def cost(x):
        return np.sum(flat(x).astype(float) ** 2)

    least = min(cost(x) for x in (theirs(1e-12, "3-point")(), ours(None)()))
    peers = {"scipy-least-squares": partial(theirs, method="2-point")}

    def error(x):
        return np.nan_to_num(cost(x) / least - 1, nan=np.inf)

    return _race(title, ours, peers, error, _goal(settings), target)


def _pde(settings):
    u0 = jnp.zeros((settings.size(100, 8),) * 2)
    flat = _on_host(lambda u: large.convection(u.reshape(u0.shape)), u0.dtype)
    solve = partial(jaxqn.root, large.convection, method="krylov")
    ours = _with_tolerance(lambda u0, tol: solve(u0, tol=tol).x, u0)
    answer = np.ravel(jaxqn.root(large.convection, u0, preconditioner=large.inverse_laplacian).x)

    def theirs(tol):
        step = {"rdiff": float(jnp.finfo(u0.dtype).eps) ** 0.5}
        options = {
            "method": "krylov",
            "options": {"fatol": tol, "maxiter": 30, "jac_options": step},
        }
        start = np.zeros(u0.size)
        return lambda: scipy.optimize.root(lambda u: flat(u).astype(float), start, **options).x

    title, peers = f"An unsymmetric PDE of {u0.size:,} unknowns", {"scipy-krylov": theirs}
    return _race(title, ours, peers, _from(answer), _goal(settings), 4)


def _from(answer):
    """The largest error, as a share of the largest entry."""
    answer = np.asarray(ravel_pytree(answer)[0])
    return lambda found: np.abs(ravel_pytree(found)[0] - answer).max() / np.abs(answer).max()


def _iteration(F, x0, args, tol, **options):
    import optimistix

    solver = optimistix.FixedPointIteration(rtol=tol, atol=tol)
    return optimistix.fixed_point(
        lambda x, args: F(x, *args), solver, x0, args, max_steps=4096, throw=False, **options
    ).value


def _plainly(F, x0, args):
    return jax.lax.fori_loop(0, 2000, lambda _, x: F(x, *args), x0)


def _slow_fixed_point(settings):
    F, kernel = large.scattering(settings.size(1500, 20))
    x0 = jnp.ones(len(kernel))
    ours = _with_tolerance(lambda K, tol: jaxqn.fixed_point(F, x0, (K,), tol=tol).x, kernel)
    theirs = jax.jit(lambda kernel, tol: _iteration(F, x0, (kernel,), tol))
    peers = {"optimistix-iteration": lambda tol: partial(theirs, kernel, float(tol))}
    error, title = _from(_plainly(F, x0, (kernel,))), "A slow fixed point"
    return _race(title, ours, peers, error, _goal(settings), 5)


def _equilibrium(settings):
    import lineax
    import optimistix

    F, W, u = large.equilibrium(*settings.size((16, 128), (2, 8)))

    def gradient(solve):
        return jax.jit(jax.value_and_grad(lambda W, u, *tol: jnp.sum(solve(W, u, *tol) ** 2)))

    def implicit(solver):
        def solve(W, u, tol):
            adjoint = optimistix.ImplicitAdjoint(solver(rtol=tol, atol=tol))
            return _iteration(F, 0 * u, (W, u), tol, adjoint=adjoint)

        return solve

    def unrolled(W, u, tol):
        return _iteration(F, 0 * u, (W, u), tol, adjoint=optimistix.RecursiveCheckpointAdjoint())

    @functools.cache
    def at(solve, tol):
        """lineax needs a concrete tolerance, and raises if it is not met."""
        call = partial(gradient(partial(solve, tol=float(tol))), W, u)
        try:
            jax.block_until_ready(call())
        except Exception:
            return lambda: jax.tree.map(lambda v: jnp.inf + v, answer)
        return call

    ways = {"gmres": implicit(lineax.GMRES), "bicgstab": implicit(lineax.BiCGStab)}
    peers = {f"optimistix-{k}": partial(at, v) for k, v in (ways | {"unrolled": unrolled}).items()}
    answer = gradient(lambda W, u: _plainly(F, 0 * u, (W, u)))(W, u)
    solve = gradient(lambda W, u, tol: jaxqn.fixed_point(F, 0 * u, (W, u), tol=tol).x)
    ours = _with_tolerance(solve, W, u)
    title, goal = "A deep equilibrium, value and gradient", _goal(settings)
    return _race(title, ours, peers, lambda found: _from(answer[1])(found[1]), goal, 0.8)


def races(settings):
    """Fits, roots and fixed points that form no matrix."""
    count, scene = settings.size(300, 4), settings.size((8, 200), (3, 10))
    curves = large.curves(count), large.sparsity_of_curves(count)
    yield _fit(f"A global fit of {count} curves", settings, *curves, target=2)
    bundle = large.bundle(*scene), large.sparsity_of_bundle(*scene)
    yield _fit("A bundle adjustment: {} cameras, {} points".format(*scene), settings, *bundle)
    for race in (_pde, _slow_fixed_point, _equilibrium):
        yield race(settings)


def growth(settings):
    """The work of a preconditioned solve, and the time and memory of the others, by size."""
    rows = []
    for n in settings.size((40, 80, 160), (8,)):
        solve = partial(jaxqn.lbfgs, large.membrane, jnp.zeros((n, n)))
        result, plain = solve(preconditioner=large.inverse_laplacian), solve()
        counts = {"evaluations": int(result.nfev), "without": int(plain.nfev)}
        rows.append({"unknowns": f"{n}²", "success": bool(result.success), **counts})
    yield Table("A preconditioned membrane", "The target is at most 50 evaluations.", rows)

    def fit(size):
        residual, start, data = large.curves(size // 100)
        return partial(jaxqn.least_squares, method="krylov"), residual, start, data

    def ring(u, b):
        return b + (jnp.roll(u, 1) - jnp.tanh(jnp.roll(u, -1))) / 3

    def root(size):
        return partial(jaxqn.root, method="krylov"), lambda u, b: ring(u, b) - u, *vectors(size)

    def fixed_point(size):
        return jaxqn.fixed_point, ring, *vectors(size)

    def products(function, x0, data):
        """Twenty with J and twenty with Jᵀ, and nothing else."""
        forward = jax.linearize(lambda x: function(x, data), x0)[1]
        backward = jax.linear_transpose(forward, x0)
        return jax.lax.fori_loop(0, 20, lambda _, v: backward(forward(v))[0], x0)

    def vectors(size):
        return jnp.zeros(size), jnp.asarray(np.random.default_rng(0).normal(size=size))

    rows = []
    for make in (fit, root, fixed_point):
        for size in settings.size((10**4, 10**5, 10**6), (400,)):
            solve, function, x0, data = make(size)
            x0 = jax.tree.map(lambda v: jnp.asarray(v, float), x0)
            compiled = jax.jit(partial(solve, function)).lower(x0, data).compile()
            alone = jax.jit(partial(products, function)).lower(x0, data).compile()
            result, both = compiled(x0, data), ravel_pytree((x0, data))[0]
            seconds, floor = timing.interleaved([partial(f, x0, data) for f in (compiled, alone)])
            used = compiled.memory_analysis()
            used = (used.temp_size_in_bytes + used.output_size_in_bytes) / both.nbytes
            row = {"solve": make.__name__, "m + n": f"{both.size:,}", "time": duration(seconds)}
            row |= {"a bare product": duration(floor / 40)}
            row |= {"evaluations": int(result.nfev), "success": bool(result.success)}
            rows.append(row | {"memory over m + n": f"{used:.0f}"})
    yield Table("Growth without a matrix", "Memory is all but the inputs.", rows)

"""`jaxqn.root`: what it finds, what it refuses to claim, and how it meets JAX."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from problems import DTYPES, only

import jaxqn
from bench import families
from jaxqn import Status
from jaxqn.line_search import backtracking, fixed, zoom

ROOTS = {
    "where Newton diverges": (jnp.arctan, 0),
    "double, at the origin": (lambda x: x * x, 0),
    "triple": (lambda x: (x - 1.1) ** 3, 1.1),
    "double, in rounding noise": (lambda x: x * x - 2.2 * x + 1.21, 1.1),
    "with an infinite slope": (jnp.cbrt, 0),
    "between the stairs of rounding": (lambda x: jnp.exp(x) - 1 - 3e-6, 3e-6),
    "near the edge of the domain": (lambda x: jnp.log(x) + 3, np.exp(-3)),
    "past a local minimum of |g|": (lambda x: x**3 - 3 * x + 3, -2.1038034),
}
NO_ROOTS = {
    "x² + 1": lambda x: x * x + 1,
    "exp(x) + 1": lambda x: jnp.exp(x) + 1,
    "a shifted parabola": lambda x: (x - 1000) ** 2 + 1,
    "a wave": lambda x: jnp.sin(x) + 2,
    "a pole": lambda x: 1 / (x - 1),
    "a jump": lambda x: jnp.where(x > 0, x + 1, x - 1),
    "a tail that underflows": lambda x: jnp.exp(-x),
}
SCALARS = {name: g for name, (g, _) in ROOTS.items()} | NO_ROOTS


@functools.partial(jax.jit, static_argnums=0)
def solve_scalars(method, which, starts, g_units, x_units):
    """One program for all the scalar equations, since compiling is what takes the time."""

    def solve(x0, g_unit, x_unit):
        def g(x):
            return g_unit * jax.lax.switch(which, list(SCALARS.values()), x / x_unit)

        result = jaxqn.root(g, x0 * x_unit, method=method)
        finite = [jnp.all(~jnp.isnan(leaf)) for leaf in jax.tree.leaves(result)]
        return result.x / x_unit, result.success, jnp.all(jnp.array(finite))

    return jax.vmap(solve)(starts, g_units, x_units)


def sweep(method, name, starts, dtype):
    grid = np.meshgrid(starts, [1e-12, 1, 1e12], [2.0**-20, 1, 2.0**20])
    return solve_scalars(
        method, list(SCALARS).index(name), *(a.ravel().astype(dtype) for a in grid)
    )


def circle(x, radius=2.0):
    return jnp.array([x[0] ** 2 + x[1] ** 2 - radius**2, x[0] - x[1]])


START = np.array([1.0, 3.0])


@pytest.mark.parametrize(
    ("method", "dtype"), [("broyden", np.float64), ("Secant", np.float32), ("NEWTON", np.float64)]
)
class TestDefaultStop:
    @pytest.mark.parametrize("name", ROOTS)
    def test_finds_roots_in_any_units(self, name, method, dtype):
        x, success, no_nan = sweep(method, name, [0.01, 0.5, 1.0, 3.0, 5.0, 20.0], dtype)
        assert x.dtype == dtype and success.all() and no_nan.all()
        assert_allclose(x, ROOTS[name][1], atol=1e-7 if dtype == np.float64 else 2e-3)

    @pytest.mark.parametrize("name", NO_ROOTS)
    def test_claims_no_false_root(self, name, method, dtype):
        far = 40.0 if "tail" in name else 1e9  # further along the tail, g is zero at the start
        starts = [0.0, 1e-9, 1 + np.finfo(dtype).eps, -7.0, 30.0, far]
        x, success, _ = sweep(method, name, starts, dtype)
        assert not success.any() and np.isfinite(x).all()


@pytest.mark.slow
def test_singular_system_at_and_away_from_the_origin():
    dtype = np.float32

    def powell(x, centre):
        a, b, c, d = x - centre
        return jnp.array([a + 10 * b, c - d, (b - 2 * c) ** 2, (a - d) ** 2])

    centres = np.array([[0, 0, 0, 0], [1, 2, 3, 4], [0.3, 0, 0, 0.7]], dtype)
    x0 = np.array([3, -1, 0, 1], dtype)
    result = jax.vmap(lambda centre: jaxqn.root(powell, x0, centre))(centres)
    assert result.success.all()
    assert_allclose(result.x, centres, atol=np.finfo(dtype).eps ** 0.5)


def test_each_equation_is_judged_in_its_own_units():
    def g(x, offset):
        return jnp.array([1e15 * (x[0] ** 2 - 2), 1e-15 * (x[1] ** 2 + offset)])

    assert not jaxqn.root(g, START, 1.0).success
    result = jaxqn.root(g, START, -5.0)
    assert result.success
    assert_allclose(np.abs(result.x), np.sqrt([2, 5]), rtol=1e-14)


def test_starts_that_are_singular_solved_or_undefined():
    singular, solved, undefined = (
        jaxqn.root(circle, np.full(2, start), 2.0) for start in (0.0, 2**0.5, np.nan)
    )
    assert singular.success and np.allclose(np.abs(singular.x), 2**0.5)
    assert (solved.status, solved.nit) == (Status.CONVERGED, 0)
    assert (undefined.status, undefined.nfev) == (Status.NONFINITE, 1)


def test_failure_keeps_the_best_point():
    result = jaxqn.root(lambda x: (x * x + 1, 2 * x), 3.0, has_aux=True, history=True, maxiter=200)
    assert result.status == Status.LINE_SEARCH_FAILED
    assert abs(result.x) < 1e-6 and result.aux == 2 * result.x
    assert np.all(np.diff(result.history.fun) <= 0) and result.history.fun[-1] == result.fun


def test_budgets_and_tolerances_are_traced_and_kept():
    @jax.jit
    def solve(tol, maxiter, maxfev):
        return jaxqn.root(circle, START, tol=tol, maxiter=maxiter, maxfev=maxfev)

    for n in range(4):
        result = solve(0.0, n, 1000)
        assert (result.status, result.nit) == (Status.MAX_ITERATIONS, n)
        assert_allclose(result.fun, circle(result.x), atol=1e-14)
    tight = solve(0.0, 100, 1000)
    assert tight.status == Status.PRECISION_LIMIT
    for n in range(1, int(tight.nfev)):
        result = solve(0.0, 100, n)
        assert (result.status, result.nfev) == (Status.MAX_EVALUATIONS, n)
    loose = solve(1e-3, 100, 1000)
    assert loose.status == Status.CONVERGED and 1e-12 < np.abs(loose.fun).max() <= 1e-3
    assert solve(-1.0, 100, 1000).status == Status.INVALID_INPUT


def test_few_unknowns_take_newtons_steps_by_default():
    x, found = START, jaxqn.root(circle, START, history="full", maxiter=4)
    for recorded in found.history.x[1:]:
        x = x - np.linalg.solve(jax.jacfwd(circle)(x), circle(x))
        assert_allclose(recorded, x, rtol=1e-12)


def test_the_work_of_a_failure_is_in_proportion_to_maxiter():
    """Bratu's equation has no solution beyond λ = 3.51. Each excursion could take 80 Jacobians."""
    n, jacobians = 40, []

    @jax.custom_jvp
    def exp(u):
        return jnp.exp(u)

    @exp.defjvp
    def _(u, du):
        jax.debug.callback(lambda: jacobians.append(1))
        return jnp.exp(*u), jnp.exp(*u) * du[0]

    def bratu(u):
        return (n + 1) ** 2 * jnp.diff(jnp.pad(u, 1), 2) + 3.6 * exp(u)

    solve = jax.jit(lambda maxiter: jaxqn.root(bratu, jnp.zeros(n), maxiter=maxiter))
    for maxiter in (10, 30, 60):
        jacobians.clear()
        result = jax.block_until_ready(solve(maxiter))
        jax.effects_barrier()
        assert not result.success and result.nfev <= 4 * maxiter
        assert 0 < len(jacobians) <= maxiter + 1


def test_fixed_steps_are_textbook_broyden():
    x, H = START, 0.2 * np.eye(2)
    result = jaxqn.root(circle, x, hess_inv0=H, line_search=fixed(), history="full", maxiter=5)
    B = np.linalg.inv(H)
    for recorded in result.history.x[1:]:
        s = -np.linalg.solve(B, circle(x))
        B = B + np.outer(circle(x + s) - circle(x) - B @ s, s) / (s @ s)
        x = x + s
        assert_allclose(recorded, x, rtol=1e-9)
    assert_allclose(result.hess_inv, np.linalg.inv(B), rtol=1e-8)


@pytest.mark.slow
def test_backtracking_with_every_watcher(capfd):
    result = jaxqn.root(
        jnp.arctan,
        3.0,
        line_search=backtracking(shrink=0.25),
        history=True,
        maxiter=50,
        callback=lambda state: abs(state.fun) < 0.01,
        progress=True,
    )
    assert result.history.step_size[1] == 0.25
    assert result.status == Status.STOPPED and 1e-9 < abs(result.x) < 0.01
    jax.effects_barrier()
    assert "STOPPED" in capfd.readouterr().err


def test_warm_start_reuses_the_inverse_jacobian():
    first = jaxqn.root(circle, START, 2.0)
    kept = jaxqn.root(circle, START, 2.1, state=first.state, maxiter=0)
    assert_allclose(kept.hess_inv, first.hess_inv)
    warm = jaxqn.root(circle, first.x, 2.1, state=first.state)
    assert warm.success and warm.nfev < jaxqn.root(circle, START, 2.1).nfev
    assert_allclose(warm.x, 2.1 / 2**0.5)


@pytest.mark.slow
def test_pytrees_under_strict_settings():
    def g(x):
        return {"pair": x["v"] ** 2 - 2, "others": (x["z"] ** 2 + 1, x["w"] - 3)}

    x0 = {"v": jnp.ones(2, jnp.float32), "z": 1 + 2j, "w": 0.0, "name": "kept"}
    with (
        jax.debug_nans(True),
        jax.numpy_dtype_promotion("strict"),
        jax.numpy_rank_promotion("raise"),
        jax.check_tracer_leaks(True),
    ):
        result = jaxqn.root(g, x0)
    assert result.success and result.x["name"] == "kept" and result.jac is None
    assert result.x["v"].dtype == result.fun["pair"].dtype == np.float32
    assert_allclose([*result.x["v"], result.x["z"], result.x["w"]], [2**0.5] * 2 + [1j, 3], 1e-6)


def test_derivatives_follow_the_implicit_function_theorem():
    def cube_root(a):
        return jaxqn.root(lambda x: x**3 - a, 1.0, method="secant").x

    a = jnp.array([2.0, 8.0])
    first, second = jax.jit(jax.vmap(jax.value_and_grad(jax.jacfwd(cube_root))))(a)
    assert_allclose(first, a ** (-2 / 3) / 3)
    assert_allclose(second, -2 / 9 * a ** (-5 / 3))

    A = np.array([[2.0, 1.0], [-3.0, 4.0]])
    jacobian = jax.jacrev(lambda b: jaxqn.root(lambda x, b: A @ x - b, START, b).x)
    assert_allclose(jax.jit(jacobian)(START), np.linalg.inv(A))


@pytest.mark.slow
def test_a_changed_derivative_rule_is_noticed():
    def inverse_slope(slope):
        g = jax.custom_vjp(lambda x: x - 1)
        g.defvjp(lambda x: (x - 1, None), lambda _, t: (slope * t,))
        return jaxqn.root(g, 0.0, maxiter=0).hess_inv

    assert (inverse_slope(2.0), inverse_slope(4.0)) == (0.5, 0.25)


@pytest.mark.parametrize(
    ("g", "options", "error", "words"),
    [
        (jnp.sum, {}, ValueError, "returns 1 for 2"),
        (lambda x: (x, "note"), {}, TypeError, "has_aux"),
        (lambda x: np.sin(x), {}, TypeError, "NumPy"),
        (START, {}, TypeError, "must be a function"),
        (circle, {"method": "hybr"}, ValueError, "broyden, newton, secant"),
        (circle, {"method": "secant"}, ValueError, "one real unknown"),
        (circle, {"method": "newton", "hess_inv0": 1.0}, ValueError, "hess_inv0"),
        (circle, {"line_search": zoom()}, ValueError, "line_search"),
        (circle, {"bounds": (1, 0)}, ValueError, "bounds"),
        (circle, {"tol": -1}, ValueError, "tol"),
        (circle, {"history": "all"}, ValueError, "history"),
        (circle, {"dense_limit": 1, "method": "broyden"}, ValueError, "dense_limit"),
    ],
)
def test_mistakes_are_named(g, options, error, words):
    with pytest.raises(error, match=words):
        jaxqn.root(g, START, **options)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_start_where_the_jacobian_is_infinite(dtype):
    result = jaxqn.root(lambda x: jnp.sqrt(x) - 2, np.zeros((), dtype))
    assert result.success and result.x == pytest.approx(4)


@pytest.mark.parametrize(
    ("method", "dtype"),
    only(list(itertools.product(["broyden", "newton"], DTYPES)), ("broyden", "float32")),
)
def test_no_root_is_claimed_for_an_inconsistent_system(method, dtype):
    inconsistent, consistent = families.claimed_roots(method, dtype, 2, 200)
    assert not inconsistent.any() and consistent.mean() > 0.8


@pytest.mark.parametrize("dtype", only(DTYPES, "float32"))
def test_a_zero_entry_is_found_beside_an_equation_that_cancels(dtype):
    def solve(power, c):
        def g(x):
            first = jnp.where(power == 1, jnp.sin(x[0]), x[0] ** 2) * (1 + x[1] ** 2)
            return jnp.array([first, (x[1] + 10) ** 2 - 20 * x[1] - 100 + x[0] - c])

        return jaxqn.root(g, jnp.array([0.5, 1], dtype))

    powers, c = np.repeat([1, 2], 200), np.random.default_rng(0).uniform(1, 2, 400).astype(dtype)
    found = jax.jit(lambda *cases: jax.lax.map(lambda one: solve(*one), cases))(powers, c)
    assert found.success[powers == 1].all() and found.success[powers == 2].mean() > 0.9
    assert_allclose(found.x, np.stack([0 * c, np.sqrt(c)], 1), atol=20 * np.finfo(dtype).eps ** 0.5)

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint
from problems import DTYPES, only, positive_definite, quadratic, slow

import jaxqn


def quartic(x, a):
    return jnp.sum((x - a) ** 2 + x**4)


def test_forward_and_reverse_through_args_and_closures_under_vmap():
    def both(a):
        def in_args(a):
            return jaxqn.bfgs(quartic, 0.0, a).x

        def closed_over(a):
            return jaxqn.lbfgs(lambda x: quartic(x, a), 0.0).x

        return jax.jvp(in_args, (a,), (1.0,)), jax.value_and_grad(closed_over)(a)

    for x, slope in jax.jit(jax.vmap(both))(jnp.array([-1.0, 0.5, 3.0])):
        np.testing.assert_allclose(slope, 1 / (1 + 6 * x**2), rtol=1e-6)


def test_second_derivatives_of_x_fun_and_aux_around_a_vmap():
    def outputs(a):
        def solve(a):
            return jaxqn.bfgs(lambda x: (quartic(x, a), a * x), 0.0, has_aux=True)

        result = jax.vmap(solve)(a[None])
        values = jnp.concatenate([result.x, result.fun, result.aux])
        return values, result.x[0]

    second, x = jax.jit(jax.hessian(outputs, has_aux=True))(2.0)
    dx = 1 / (1 + 6 * x**2)
    ddx = -12 * x * dx**3
    np.testing.assert_allclose(second, [ddx, 2 - 2 * dx, 2 * dx + 2.0 * ddx], rtol=1e-6)


@pytest.mark.parametrize("n", only([4, 300], 4))
def test_active_bounds_against_finite_differences(n):
    rng = np.random.default_rng(0)
    A, (b, weights) = positive_definite(rng, n, 5), rng.normal(size=(2, n))
    b[:2] = 9, -9

    @jax.jit
    def outer(theta):
        scale, lower, upper = theta
        result = jaxqn.lbfgs(
            quadratic, np.zeros(n), (A, scale * b), bounds=(lower, upper), gtol=1e-12
        )
        return weights @ result.x + result.fun

    theta, h = np.array([1.0, -0.6, 0.7]), 1e-6
    expected = [(outer(theta + h * e) - outer(theta - h * e)) / (2 * h) for e in np.eye(3)]
    np.testing.assert_allclose(jax.grad(outer)(theta), expected, rtol=1e-5)


@pytest.mark.slow
def test_aux_may_hold_what_has_no_derivative():
    def scaled(a):
        def f(x):
            return quartic(x, a), (jnp.int32(3), x > 0, jax.random.key(0), "label", a)

        count, *_, same = jaxqn.bfgs(f, 0.0, has_aux=True).aux
        return count * same

    assert jax.grad(scaled)(2.0) == 3


@pytest.mark.slow
def test_an_entry_on_its_bound_follows_the_bound_alone():
    def solution(a, upper, x0):
        return jaxqn.bfgs(quartic, x0, a, bounds=(-jnp.inf, upper)).x

    assert jax.grad(solution, (0, 1, 2))(3.0, 0.5, 0.0) == (0, 1, 0)


@pytest.mark.slow
def test_a_large_solve_differentiates_without_its_hessian():
    n = 10**5

    def total(a):
        x = jaxqn.lbfgs(quartic, jnp.zeros(n), a).x
        return x.sum(), x

    a = jnp.linspace(-1, 1, n)
    compiled = jax.jit(jax.grad(total, has_aux=True)).lower(a).compile()
    slope, x = compiled(a)
    np.testing.assert_allclose(slope, 1 / (1 + 6 * x**2), rtol=1e-5)
    assert compiled.memory_analysis().temp_size_in_bytes < 50 * 8 * n


@pytest.mark.slow
def test_the_minimum_has_a_derivative_where_the_hessian_is_singular():
    def minimum(a):
        return jaxqn.bfgs(lambda x: (x[0] + x[1] - a) ** 2 + a**3, np.zeros(2)).fun

    assert jax.grad(minimum)(2.0) == pytest.approx(12)


@pytest.mark.slow
@pytest.mark.parametrize("n", [2, 300])
def test_a_solution_that_is_not_unique_has_no_derivative(n):
    def first(a):
        return jaxqn.lbfgs(lambda x: (x.sum() - a) ** 2, np.zeros(n)).x[0]

    assert not np.isfinite(jax.grad(first)(2.0))


def test_a_solve_that_is_not_differentiated_asks_nothing_of_f():
    def host(x):
        return (x - 2) ** 2, 2 * (x - 2)

    def f(x):
        return jax.pure_callback(host, (x, x), x, vmap_method="sequential")

    def scaled(c):
        return c * jaxqn.bfgs(f, 0.0, value_and_grad=True).x

    assert jax.grad(scaled)(1.0) == pytest.approx(2)


@jax.custom_vjp
def cube(x):
    return x**3


cube.defvjp(lambda x: (cube(x), x), lambda x, cotangent: (3 * x**2 * cotangent,))


@pytest.mark.parametrize(
    "solve",
    [
        lambda a: jaxqn.bfgs(lambda x: (cube(x) - a) ** 2, 1.0).x,
        slow(lambda a: jaxqn.lbfgs(lambda x: jnp.sum((cube(x) - a) ** 2), jnp.ones(300)).x.mean()),
        slow(lambda a: jaxqn.newton(lambda x: (cube(x) - a) ** 2, 1.5).x),
        slow(lambda a: jaxqn.least_squares(lambda x: cube(x) - a, 1.0).x),
        lambda a: jaxqn.root(lambda x: (cube(x[0]) - a, x[1] - 5 * x[0]), (1.0, 1.0)).x[1] / 5,
    ],
    ids=["bfgs", "large", "newton", "least_squares", "root"],
)
def test_a_function_with_only_reverse_mode(solve):
    assert jax.grad(solve)(8.0) == pytest.approx(1 / 12)


@pytest.mark.slow
def test_an_unknown_that_goes_through_an_ode():
    def rate(end):
        def f(k):
            return (odeint(lambda y, t, k: -k * y, 1.0, np.arange(2.0), k)[1] - end) ** 2

        return jaxqn.bfgs(f, 1.0).x

    assert jax.jit(jax.grad(rate))(0.5) == pytest.approx(-2, rel=1e-4)


@pytest.mark.parametrize("dtype", only(DTYPES, "float32"))
@pytest.mark.parametrize("n", only([4, 300], 4))
def test_what_does_not_depend_on_flat_directions_has_a_derivative(n, dtype):
    """A straight valley, a curved one, and unknowns that are not used."""

    def invariants(r):
        def f(x):
            return (x[1] - 1e3 * x[0] - r) ** 2 + (x[2] * x[3] - r**2) ** 2

        x = jaxqn.lbfgs(f, jnp.arange(n, dtype=dtype) / n).x
        return jnp.stack([x[1] - 1e3 * x[0], x[2] * x[3]])

    both = jax.jit(lambda r: (jax.jacrev(invariants)(r), jax.jacfwd(invariants)(r)))
    np.testing.assert_allclose(both(jnp.array(1.5, dtype)), [[1, 3], [1, 3]], rtol=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize(
    "t", [np.arange(2000, 2011, dtype="f4"), 1.7e9 + np.arange(0, 300, 5.0)], ids=["years", "unix"]
)
def test_a_small_curvature_is_not_taken_for_none(t):
    centred = t - t.mean()

    def slope(y):
        return jaxqn.least_squares(lambda p: p[0] + p[1] * t - y, np.zeros(2, t.dtype)).x[1]

    both = jax.jit(lambda y: (jax.jacrev(slope)(y), jax.jacfwd(slope)(y)))
    expected = centred / (centred @ centred)
    np.testing.assert_allclose(both(1 + centred / 2), [expected] * 2, atol=expected.max() / 100)


@pytest.mark.parametrize(("dtype", "decades"), [("f4", 3), ("f8", 6)])
def test_many_unknowns_in_unlike_units(dtype, decades):
    units = np.logspace(0, decades, 300, dtype=dtype)

    def solution(a):
        def f(x):
            return jnp.sum((units * x - a) ** 2) + jnp.sum(jnp.diff(units * x) ** 2)

        return units * jaxqn.lbfgs(f, 1 / units).x

    np.testing.assert_allclose(jax.jit(jax.jacfwd(solution))(np.ones((), dtype)), 1, rtol=1e-3)


def test_a_slight_dependence_on_a_flat_direction_is_not_lost():
    def outer(r):
        x = jaxqn.bfgs(lambda x: (x[1] - x[0] - r) ** 2 + (x[2] / 1e3 - r) ** 2, jnp.zeros(3)).x
        return x[0] + x[2]

    assert np.isnan(jax.jit(jax.grad(outer))(1.0))


@pytest.mark.slow
def test_reverse_mode_around_a_batch_of_functions_with_only_reverse_mode():
    def solution(a):
        return jaxqn.bfgs(lambda x: (cube(x) - cube(a) - 7) ** 2, 1.0).x

    a = jnp.array([1.0, 2.0])
    slopes = jax.jit(jax.grad(lambda a: jax.vmap(solution)(a).sum()))(a)
    np.testing.assert_allclose(slopes, a**2 / (a**3 + 7) ** (2 / 3), rtol=1e-6)

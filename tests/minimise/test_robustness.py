"""The right answer with default settings, in both precisions."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from problems import DTYPES, START, in_turn, only, rosenbrock, with_each

import jaxqn
from jaxqn import Status


def decay(p):
    t = jnp.linspace(0, 1e4, 30, dtype=p.dtype)
    return jnp.sum((p[0] * jnp.exp(-p[1] * t) - 3e4 * jnp.exp(-4e-4 * t)) ** 2)


CASES = {
    "curved valley": (rosenbrock, START, 1),
    "tiny f": (lambda x: 1e-12 * rosenbrock(x), START, 1),
    "huge f": (lambda x: 1e20 * rosenbrock(x), START, 1),
    "offset f": (lambda x: 1e3 + rosenbrock(x), START, 1),
    "huge x": (lambda x: jnp.sum((x / 1e8 - 1) ** 2), (0, 0), 1e8),
    "tiny x": (lambda x: jnp.sum((x / 1e-8 - 1) ** 2), (0, 0), 1e-8),
    "far start": (lambda x: jnp.sum((x - 1) ** 2), (1e8, -3e7), 1),
    "overflow": (lambda x: jnp.sum(jnp.exp(200 * x) - 4000 * x), (-1, 0), np.log(20) / 200),
    "domain": (lambda x: jnp.sum(1000 * x - jnp.log(x)), (0.5, 3), 1e-3),
    "no curvature": (lambda x: jnp.sum(optax.huber_loss(x - 500)), (0, -40), 500),
    "concave start": (lambda x: -jnp.exp(-x @ x / 2), (3, 3), 0),
    "mixed units": (decay, (1e4, 1e-3), (3e4, 4e-4)),
    "singular": (lambda x: x[0] ** 4 + (x[0] + x[1]) ** 6, (1, 2), 0),
    "cancellation": (lambda x: jnp.sum(1 - jnp.cos(x)), (1, -0.5), 0),
}


@pytest.mark.parametrize("method", ["bfgs", "lbfgs"])
@pytest.mark.parametrize("dtype", only(DTYPES, "float32"))
def test_hard_cases_from_given_and_moved_starts(method, dtype):
    functions, starts, answers = zip(*CASES.values(), strict=True)

    solve = with_each(functions, method=method)
    moves = np.vstack([[1, 1], np.random.default_rng(0).uniform(0.9, 1.1, (10, 2))])
    tolerance, wrong = 1e-3 if dtype == "float64" else 2e-2, []
    for index, name in enumerate(CASES):
        answer = np.asarray(answers[index], float)
        for move in moves:
            result = solve(index, (move * starts[index]).astype(dtype))
            error = np.abs(result.x - answer) / np.where(answer == 0, 1, answer)
            if not (result.success and error.max() < tolerance and result.nfev < 1000):
                wrong.append((name, result))
    assert not wrong


def random_problem(key, dtype):
    """A smooth non-convex function in random units, with a ball on which it is NaN."""
    keys = jax.random.split(key, 7)
    A = jax.random.normal(keys[0], (8, 5), dtype)
    x_unit = 10 ** jax.random.uniform(keys[1], (5,), dtype, -3, 3)
    f_unit = 10 ** jax.random.uniform(keys[2], (), dtype, -10, 10)
    start, hole, centre = (2 * jax.random.normal(k, (5,), dtype) for k in keys[3:6])
    radius = jax.random.uniform(keys[6], (), dtype) * jnp.linalg.norm(start - hole)

    def f(x):
        z = x / x_unit
        value = jnp.sum(jnp.sin(A @ z)) + jnp.sum((z - centre) ** 4) / 10
        return jnp.where(jnp.linalg.norm(z - hole) < 0.99 * radius, jnp.nan, f_unit * value)

    def distance_to_hole(x):
        return jnp.linalg.norm(x / x_unit - hole) / radius

    return f, start * x_unit, x_unit / f_unit, distance_to_hole


@pytest.mark.parametrize("method", only(["bfgs", "lbfgs"], "bfgs"))
@pytest.mark.parametrize("dtype", only(DTYPES, "float32"))
def test_promises_hold_on_random_problems(method, dtype):
    def check(key, power):
        f, x0, grad_unit, distance = random_problem(key, dtype)
        result = jaxqn.minimize(lambda x: power * f(x), x0, method=method)
        value, grad = jax.value_and_grad(f)(result.x)
        return result, f(x0), value, grad * grad_unit, result.jac * grad_unit, distance(result.x)

    run = jax.jit(jax.vmap(check, (0, None)))
    keys, one = jax.random.split(jax.random.key(0), 300), np.ones((), dtype)
    result, first, value, grad, jac, distance = run(keys, one)
    tolerance = np.finfo(dtype).eps ** 0.5

    assert np.isfinite(result.x).all() and np.all(result.nfev < 3000)
    assert np.all(result.fun <= first + tolerance * np.abs(first))
    clear = distance > 1
    np.testing.assert_allclose(result.fun[clear], value[clear], rtol=10 * tolerance)
    np.testing.assert_allclose(jac[clear], grad[clear], atol=tolerance)
    assert result.success[clear].all() and clear.sum() > 150
    assert np.abs(grad[result.success]).max() < 300 * tolerance

    for power in (2.0**-7, 2.0**12):
        scaled = run(keys, power * one)[0]
        np.testing.assert_array_equal(scaled.x, result.x)
        np.testing.assert_array_equal(scaled.nfev, result.nfev)


@pytest.mark.parametrize("dtype", only(DTYPES, "float32"))
def test_hess_inv_survives_the_checks_at_the_precision_limit(dtype):
    t = np.linspace(0, 1, 20, dtype=dtype)
    X = np.stack([t**0, t, t**2], 1)

    def solve(y):
        return jaxqn.bfgs(lambda w: jnp.sum((X @ w - y) ** 2) / 2, np.zeros(3, dtype), gtol=0)

    noise = np.random.default_rng(0).normal(size=(50, 20)).astype(dtype)
    result = in_turn(solve)(np.exp(t) + noise / 1000)
    assert result.success.all() and (result.status == Status.PRECISION_LIMIT).any()
    ratio = np.diagonal(result.hess_inv, axis1=1, axis2=2) / np.diag(np.linalg.inv(X.T @ X))
    assert np.mean((ratio > 0.5) & (ratio < 2)) > 0.85

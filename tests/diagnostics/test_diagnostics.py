"""`jaxqn.diagnostics`, and the rates of convergence that it shows."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from problems import only

import jaxqn
from jaxqn.diagnostics import (
    check_gradient,
    convergence_order,
    dennis_more_ratio,
    error_ratios,
    secant_residual,
)
from jaxqn.line_search import exact, fixed

A = np.array([[3.0, 1.0, 0.0], [1.0, 2.0, 0.5], [0.0, 0.5, 1.0]])
SOLUTION = np.array([1.0, -2.0, 0.5])
START = SOLUTION + np.array([0.9, -0.7, 0.8])
HESSIAN = A + np.eye(3)
RECORD = {"history": "full", "maxiter": 200}


def bowl(x):
    e = x - SOLUTION
    return e @ A @ e / 2 + jnp.sum(jnp.expm1(e) - e)


@functools.cache
def minimised(method):
    return jaxqn.minimize(bowl, START, method=method, gtol=1e-13, **RECORD)


@pytest.mark.slow
def test_steepest_descent_is_linear_at_the_rate_of_kantorovich():
    def f(x):
        return (x[0] ** 2 + 9 * x[1] ** 2) / 2

    result = jaxqn.steepest_descent(f, [9.0, 1.0], line_search=exact(), history="full", maxiter=40)
    assert_allclose(error_ratios(result, 0.0), (9 - 1) / (9 + 1), rtol=1e-5)
    assert convergence_order(result) == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize("method", only(["bfgs", "dfp", "sr1"], "bfgs"))
def test_secant_updates_are_superlinear(method):
    ratios = error_ratios(minimised(method), SOLUTION)
    assert ratios[-3:].prod() < 1e-3 * ratios[:3].prod() and ratios[-2:].min() < 0.01


@pytest.mark.slow
def test_broyden_is_superlinear():
    result = jaxqn.root(jax.grad(bowl), START, line_search=fixed(), **RECORD)
    ratios = error_ratios(result, SOLUTION)
    assert result.success and ratios[-3:].prod() < 0.01 * ratios[:3].prod()


@pytest.mark.slow
def test_newton_is_quadratic():
    assert convergence_order(minimised("newton"), SOLUTION) == pytest.approx(2, abs=0.15)


@pytest.mark.slow
@pytest.mark.parametrize(("method", "order"), [("newton", 2), ("secant", 1.618)])
def test_order_in_one_unknown(method, order):
    result = jaxqn.root(lambda x: x * x - 2, 3.0, method=method, line_search=fixed(), **RECORD)
    assert convergence_order(result, 2**0.5) == pytest.approx(order, abs=0.03)
    assert convergence_order(result.history) == pytest.approx(order, abs=0.05)
    # The asymptotic constant is |g''/2g'| to the power p - 1.
    constant = error_ratios(result, 2**0.5, order=order)[-1]
    assert constant == pytest.approx((8**-0.5) ** (order - 1), rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(("method", "superlinear"), [("bfgs", True), ("frozen", False)])
def test_dennis_more_ratio_vanishes_exactly_when_the_rate_is_superlinear(method, superlinear):
    update = "bfgs" if method == "bfgs" else lambda H, s, y: H
    solver = jaxqn.solver(bowl, update, hess_inv0=0.25, gtol=1e-11)
    step = jax.jit(solver.step)
    states = [solver.init(START)]
    while states[-1].status == jaxqn.Status.RUNNING:
        states.append(step(states[-1]))
    last = min(dennis_more_ratio(s.hess_inv, HESSIAN, s.grad) for s in states[-4:-1])
    rate = error_ratios([s.x for s in states], SOLUTION)[-3:].min()
    assert (last < 0.02 and rate < 0.02) if superlinear else (last > 0.5 and rate > 0.2)


def test_dennis_more_ratio_is_its_definition():
    g = np.array([1.0, -2.0, 3.0])
    d = -np.linalg.solve(A, g)
    expected = np.linalg.norm((A - A @ A) @ d) / np.linalg.norm(d)
    tree = {"a": g[:2], "b": g[2]}
    assert_allclose(jax.jit(dennis_more_ratio)(np.linalg.inv(A), A @ A, tree), expected)
    with pytest.raises(ValueError, match=r"\(3, 3\)"):
        dennis_more_ratio(np.eye(2), A, g)


def test_secant_residual_vanishes_for_the_last_pair_only():
    result = jaxqn.lbfgs(bowl, START, history="full", maxiter=2)
    s = np.diff(result.history.x, axis=0)
    y = np.diff(jax.vmap(jax.grad(bowl))(result.history.x), axis=0)
    assert secant_residual(result.hess_inv, s[1], y[1]) < 1e-12
    assert secant_residual(result.hess_inv, s[0], y[0]) > 1e-3
    assert secant_residual(np.eye(2), [3.0, 4.0], [3.0, 5.0]) == pytest.approx(0.2)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("padding", ["repeats", "nan", "noise"])
def test_rates_ignore_padding_and_the_rounding_floor(padding, dtype):
    x = 1 + 0.3 ** np.arange(40.0)
    if padding == "noise":
        x = x + 500 * np.finfo(dtype).eps * np.resize([1, -1.3, 0.8], 40)
    else:
        x[9:] = np.nan if padding == "nan" else x[8]
    ratios = error_ratios(x.astype(dtype), 1.0)
    assert len(ratios) >= 5
    assert_allclose(ratios, 0.3, rtol=0.3)
    assert convergence_order(x.astype(dtype), 1.0) == pytest.approx(1, abs=0.1)


def test_rates_of_a_pytree():
    k = np.arange(6.0)
    iterates = {"a": 3 * 0.5**k, "b": 1 + np.outer(0.5**k, [1, 2])}
    assert_allclose(error_ratios(iterates, {"a": 0.0, "b": np.ones(2)}), [0.5] * 5)
    assert_allclose(error_ratios(iterates), [0.5] * 4)


def test_rates_say_what_they_lack():
    result = minimised("bfgs")
    with pytest.raises(ValueError, match='history="full"'):
        error_ratios(jaxqn.Result(result.state, None))
    with pytest.raises(ValueError, match="batch"):
        error_ratios(jax.tree.map(lambda a: a[None], result))
    with pytest.raises(ValueError, match="2 entries"):
        error_ratios(result, [1.0, 2.0])
    with pytest.raises(ValueError, match="further from the solution"):
        convergence_order([1.0, 0.5, 0.0], 0.0)


def awkward(x):
    """Mixed units, a nearby edge of the domain, a fast wave, and an entry that is not used."""
    return jnp.log(x[0]) + (x[1] / 1e8) ** 3 + jnp.sin(300 * x[2]) + jnp.exp(x[3]) + jnp.exp(x[4])


@pytest.mark.parametrize(("dtype", "slip"), [(np.float64, 1e-4), (np.float32, 0.05)])
def test_check_gradient_finds_a_slip_and_nothing_else(dtype, slip):
    x = np.array([1e-6, 2e8, 0.7, 0.0, 1e-12, 5.0], dtype)
    report = check_gradient(awkward, x)
    assert report and "agrees" in repr(report)
    for i in range(5):
        factors = (1 + slip * (np.arange(6) == i)).astype(dtype)
        report = check_gradient(
            lambda x, _: awkward(x), x, factors, grad=lambda x, c: c * jax.grad(awkward)(x)
        )
        assert not report and report.wrong == (f"x[{i}]",)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_check_gradient_passes_at_a_minimum(dtype):
    assert check_gradient(bowl, SOLUTION.astype(dtype))


def test_check_gradient_names_the_leaf_of_a_large_pytree():
    def f(p):
        value = jnp.sum(p["w"] ** 2) + p["b"] ** 3 + jnp.abs(p["z"]) ** 2
        return (value, "aux"), {"w": 2 * p["w"], "b": p["b"], "z": 2 * jnp.conj(p["z"]), "n": None}

    x = {"w": np.linspace(1, 2, 900).reshape(30, 30), "b": 2.0, "z": 1 + 2j, "n": np.array(7)}
    report = check_gradient(f, x, value_and_grad=True, has_aux=True)
    assert report.wrong == ("x['b']",)
    assert "x['b']: given 2, finite difference 12" in str(report)
    assert "sampled from 903" in str(report)


def test_check_gradient_fails_a_nan():
    assert check_gradient(jnp.linalg.norm, [0.0, 0.0]).wrong == ("x[0]", "x[1]")

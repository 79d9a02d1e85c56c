"""Each method, and the textbook facts about them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import METHODS, START, only, positive_definite, quadratic, rosenbrock
from sklearn.datasets import load_breast_cancer
from sklearn.linear_model import LogisticRegression

import jaxqn
from jaxqn import line_search, updates


def bowl(x):
    return x**2 + jnp.exp(x)


@pytest.fixture(scope="module")
def convex():
    rng = np.random.default_rng(0)
    return positive_definite(rng, 5), rng.normal(size=5)


@pytest.mark.parametrize("method", METHODS)
def test_every_method_solves_a_batch_with_huge_tiny_and_plain_units(method):
    def solve(x0, unit):
        def f(x):
            return unit * (jnp.sum(jnp.cosh(x - 1)) + (x[0] - x[1]) ** 2)

        return jaxqn.minimize(f, x0, method=method.upper())

    starts = np.float32([[-1.2, 1, 3], [0, 0, 0], [4, -2, 0.5]])
    result = jax.jit(jax.vmap(solve))(starts, np.float32([1, 1e20, 1e-12]))
    assert result.success.all()
    np.testing.assert_allclose(result.x, 1, atol=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize("method", [m for m in METHODS[1:] if m != "steepest_descent"])
def test_rosenbrock_and_a_useful_inverse_hessian(method):
    result = getattr(jaxqn, method)(rosenbrock, START)
    assert result.success and result.nit < 100
    np.testing.assert_allclose(result.x, 1, atol=1e-7)
    np.testing.assert_allclose(result.hess_inv @ np.eye(2), [[0.5, 1], [1, 2.005]], rtol=0.25)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("n", [10, 100])
def test_bfgs_on_larger_rosenbrock(n, dtype):
    result = jaxqn.bfgs(rosenbrock, np.tile(START, n // 2).astype(dtype))
    assert result.success
    np.testing.assert_allclose(result.x, 1, atol=1e-3)


@pytest.mark.slow
def test_exact_searches_end_a_quadratic_in_n_steps_with_the_same_iterates(convex):
    A, b = convex
    options = {"hess_inv0": 1.0, "line_search": line_search.exact(), "gtol": 1e-9, "maxiter": 5}
    results = [
        jaxqn.minimize(quadratic, np.zeros(5), convex, method=method, history="full", **options)
        for method in ("bfgs", "dfp", "cholesky_bfgs", "lbfgs")
    ]
    for result in results:
        assert result.status == jaxqn.Status.CONVERGED
        np.testing.assert_allclose(result.x, np.linalg.solve(A, b), atol=1e-9)
        np.testing.assert_allclose(result.history.x, results[0].history.x, atol=1e-9)
        np.testing.assert_allclose(result.hess_inv @ A, np.eye(5), atol=1e-7)


@pytest.mark.slow
def test_newton_visits_the_published_iterates():
    result = jaxqn.newton(bowl, 1.0, line_search=line_search.fixed(), history="full", maxiter=4)
    np.testing.assert_allclose(result.history.x, [1, 0, -1 / 3, -0.3516893, -0.3517337], atol=1e-7)
    assert result.fun == pytest.approx(0.827184, abs=1e-6)


@pytest.mark.slow
def test_steepest_descent_visits_the_published_iterates():
    search = line_search.backtracking(shrink=0.5, c1=0.01)
    result = jaxqn.steepest_descent(
        bowl, 1.0, normalize=True, line_search=search, history="full", maxiter=5
    )
    np.testing.assert_allclose(result.history.x, [1, 0, -0.5, -0.25, -0.375, -0.34375], atol=1e-12)


@pytest.mark.slow
def test_newton_needs_one_step_on_a_quadratic(convex):
    A, b = convex
    result = jaxqn.newton(quadratic, np.zeros(5), (A, 1e3 * b), gtol=1e-8)
    assert (result.nit, result.nfev) == (1, 2)


@pytest.mark.parametrize("method", only(["newton", "sr1"], "newton"))
def test_indefinite_and_singular_hessians(method):
    def saddle(x):
        return x[0] ** 2 + (x[1] ** 2 - 1) ** 2 + 0 * x[2]

    result = jaxqn.minimize(saddle, [1.0, 1e-3, 7.0], method=method)
    assert result.success
    np.testing.assert_allclose(np.abs(result.x), [0, 1, 7], atol=1e-6)


@pytest.mark.slow
def test_sr1_along_lines_recovers_the_hessian(convex):
    result = jaxqn.sr1(
        quadratic, np.zeros(5), convex, line_search=line_search.zoom(), hess_inv0=1.0, gtol=1e-9
    )
    assert result.nit <= 6
    np.testing.assert_allclose(result.hess_inv @ convex[0], np.eye(5), atol=1e-6)


def self_scaled_reference(H, s, y, broyden):
    """The published formulas, transcribed with no rearrangement."""
    Hy, ys = H @ y, y @ s
    b, h = s @ np.linalg.solve(H, s) / ys, y @ Hy / ys
    a, theta, tau = b * h - 1, 0, min(1, 1 / b)
    if broyden:
        rho = min(1, h * (1 - np.sqrt(a / (1 + a))))
        theta = max((rho - 1) / a, min(1 / rho, (1 - b) / b))
        kappa = abs(1 + a * theta) ** (1 / (1 - len(s)))
        tau = min(tau * kappa, 1 + a * theta) if theta <= 0 else tau * min(kappa, 1 / theta)
    v, phi = s / ys - Hy / (y @ Hy), (1 - theta) / (1 + a * theta)
    inner = H - np.outer(Hy, Hy) / (y @ Hy) + phi * (y @ Hy) * np.outer(v, v)
    return inner / tau + np.outer(s, s) / ys


@pytest.mark.parametrize("method", only(["ssbfgs", "ssbroyden"], "ssbroyden"))
def test_self_scaled_updates_follow_the_published_formulas(method):
    solver = jaxqn.solver(rosenbrock, method, hess_inv0=1e-4)
    state = solver.init(np.array([-1.2, 1, 0.5, 0.3]))
    for _ in range(12):
        new = solver.step(state)
        s, y = np.array(new.x - state.x), np.array(new.grad - state.grad)
        expected = self_scaled_reference(np.array(state.hess_inv), s, y, method == "ssbroyden")
        np.testing.assert_allclose(new.hess_inv, expected, rtol=1e-6, atol=1e-10)
        state = new


def test_lbfgs_is_bfgs_on_its_last_pairs():
    x0 = np.linspace(-1, 0.5, 6)
    result = jaxqn.lbfgs(rosenbrock, x0, memory=3, hess_inv0=0.01, maxiter=8, history="full")
    xs = result.history.x[-4:]
    grads, H = jax.vmap(jax.grad(rosenbrock))(xs), 0.01 * np.eye(6)
    for s, y in zip(np.diff(xs, axis=0), np.diff(grads, axis=0), strict=True):
        H = updates.bfgs_inverse(H, s, y)
    np.testing.assert_allclose(result.hess_inv.todense(), H, rtol=1e-8, atol=1e-12)
    np.testing.assert_allclose(result.hess_inv @ x0, H @ x0, rtol=1e-8)


def test_a_users_update_is_what_runs():
    def run(method):
        return jaxqn.minimize(rosenbrock, START, method=method, maxiter=10).x

    np.testing.assert_allclose(run(updates.bfgs_inverse), run("bfgs"), rtol=1e-8)
    frozen = jaxqn.minimize(rosenbrock, START, method=lambda H, s, y: H, hess_inv0=0.5, maxiter=3)
    np.testing.assert_array_equal(frozen.hess_inv, 0.5 * np.eye(2))


def ridge_logistic(w, X, y):
    z = X @ w["coef"] + w["intercept"]
    return jnp.sum(jnp.logaddexp(0, z) - y * z) + w["coef"] @ w["coef"] / 2


@pytest.mark.slow
@pytest.mark.parametrize("standardise", [False, True])
def test_breast_cancer_reaches_scikit_learns_optimum(standardise):
    X, y = load_breast_cancer(return_X_y=True)
    X = (X - X.mean(0)) / X.std(0) if standardise else X
    peer = LogisticRegression(solver="newton-cholesky", tol=1e-12).fit(X, y)
    result = jaxqn.bfgs(ridge_logistic, {"coef": np.zeros(30), "intercept": 0.0}, (X, y))
    assert result.success
    np.testing.assert_allclose(result.x["coef"], peer.coef_[0], atol=1e-5)


@pytest.mark.slow
def test_a_thousand_bootstrap_refits_in_one_vmap():
    X, y = map(jnp.asarray, load_breast_cancer(return_X_y=True))
    X = (X - X.mean(0)) / X.std(0)
    samples = np.random.default_rng(0).integers(len(y), size=(1000, len(y)))
    start = {"coef": np.zeros(30), "intercept": 0.0}
    result = jax.vmap(lambda i: jaxqn.bfgs(ridge_logistic, start, (X[i], y[i])))(samples)
    assert result.success.all()
    peer = LogisticRegression(solver="newton-cholesky", tol=1e-12)
    peer.fit(X[samples[-1]], y[samples[-1]])
    np.testing.assert_allclose(result.x["coef"][-1], peer.coef_[0], atol=1e-5)

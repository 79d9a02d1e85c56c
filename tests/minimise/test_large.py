"""From a few hundred unknowns, an iteration takes short cuts that save passes over memory."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import DTYPES, in_turn, only

import jaxqn

N = 1100
METHODS = ["bfgs", "lbfgs"]


def valley(x, curvatures):
    return jnp.sum(curvatures * jnp.cosh(x - 1)) + jnp.sum(jnp.diff(x) ** 2)


@pytest.mark.parametrize("method", only(METHODS, "bfgs"))
def test_the_steps_are_the_textbook_ones(method):
    curvatures = np.geomspace(0.01, 1, N)
    result = jaxqn.minimize(
        valley, np.zeros(N), curvatures, method=method, hess_inv0=1.0, maxiter=10, history="full"
    )
    xs = np.asarray(result.history.x)
    grads = np.asarray(jax.vmap(jax.grad(valley), (0, None))(xs, curvatures))
    H = np.eye(N)
    for k, (s, y) in enumerate(zip(np.diff(xs, axis=0), np.diff(grads, axis=0), strict=True)):
        np.testing.assert_allclose(s, -result.history.step_size[k + 1] * H @ grads[k], atol=1e-10)
        V = np.eye(N) - np.outer(s, y) / (y @ s)
        H = V @ H @ V.T + np.outer(s, s) / (y @ s)
    assert result.nfev > result.nit + 1, "no trial was rejected"


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_stepping_gives_what_one_call_gives(method):
    x0, curvatures = np.zeros(300), np.geomspace(0.01, 1, 300)
    solver = jaxqn.solver(lambda x: valley(x, curvatures), method, maxiter=25)
    state, step = solver.init(x0), jax.jit(solver.step)
    while state.status == jaxqn.Status.RUNNING:
        state = step(state)
    result = jaxqn.minimize(valley, x0, curvatures, method=method, maxiter=25)
    assert state.nfev == result.nfev
    np.testing.assert_allclose(state.x, result.x, rtol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("dtype", DTYPES)
def test_a_regression_in_unlike_units(method, dtype):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(600, 260)) * np.geomspace(1, 1e3, 260)
    y = rng.normal(size=600)
    data = X.astype(dtype), y.astype(dtype)
    result = jaxqn.minimize(
        lambda b, X, y: jnp.sum((X @ b - y) ** 2), np.zeros(260, dtype), data, method=method
    )
    assert result.success
    np.testing.assert_allclose(result.fun, np.linalg.lstsq(X, y)[1][0], 100 * np.finfo(dtype).eps)


@pytest.mark.slow
def test_the_gradient_test_sees_every_entry():
    def solve(i):
        target = jnp.zeros(N + 1).at[i].set(1.0)
        return jaxqn.lbfgs(lambda x: jnp.sum((x - target) ** 2), np.zeros(N + 1), gtol=1e-6).fun

    assert np.all(in_turn(solve)(np.arange(N + 1)) < 1e-12)

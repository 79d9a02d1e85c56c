import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import DTYPES, on_host, only, positive_definite, rosenbrock
from scipy.optimize import lsq_linear

import jaxqn

pytestmark = pytest.mark.parametrize("method", only(["bfgs", "lbfgs"], "lbfgs"))


@pytest.mark.parametrize("dtype", only(DTYPES, "float32"))
def test_f_is_never_evaluated_outside_the_box(method, dtype):
    seen = []

    def entropy(x):
        jax.debug.callback(seen.append, x)
        return jnp.sum(x * jnp.log(x) + 5 * x)

    result = jaxqn.minimize(entropy, np.full(3, 0.9, dtype), method=method, bounds=(1e-12, 1))
    assert result.success
    np.testing.assert_allclose(result.x, np.exp(-6), rtol=1e-3)
    jax.effects_barrier()
    assert np.min(seen) >= np.asarray(1e-12, dtype) and np.max(seen) <= 1


def test_batched_boxes_against_an_active_set_solver(method):
    rng = np.random.default_rng(0)
    A = np.stack([positive_definite(rng, 12) for _ in range(40)])
    b, x0 = 10 * rng.normal(size=(2, 40, 12))
    lower = np.where(rng.random((40, 12)) < 0.2, -np.inf, rng.uniform(-1, 0, (40, 12)))
    upper = rng.uniform(0.01, 1, (40, 12))

    def solve(A, b, x0, *bounds):
        return jaxqn.minimize(lambda x: jnp.sum((A @ x - b) ** 2), x0, method=method, bounds=bounds)

    result = jax.vmap(solve)(A, b, x0, lower, upper)
    assert result.success.all()
    for i in range(40):
        peer = lsq_linear(A[i], b[i], (lower[i], upper[i]), method="bvls", tol=1e-14)
        np.testing.assert_allclose(result.x[i], peer.x, atol=1e-6)
        np.testing.assert_array_equal(result.x[i] == lower[i], peer.active_mask < 0)
        np.testing.assert_array_equal(result.x[i] == upper[i], peer.active_mask > 0)


@pytest.mark.slow
def test_fixed_entries_and_corners(method):
    def solve(lower, upper):
        return jaxqn.minimize(rosenbrock, [9.0, -9.0], method=method, bounds=(lower, upper))

    result = solve([0.5, -np.inf], [0.5, np.inf])
    assert result.success and result.x[0] == 0.5 and result.x[1] == pytest.approx(0.25)
    result = solve([2, -3], [3, -2])
    assert result.status == jaxqn.Status.CONVERGED and result.x.tolist() == [2, -2]


@pytest.mark.slow
def test_bounds_as_a_prefix_of_a_tree(method):
    def f(x):
        return sum(jnp.sum((leaf - 3) ** 2) for leaf in jax.tree.leaves(x))

    x0 = {"a": (np.zeros(2), np.float32(0)), "b": np.zeros((2, 2)), "c": 0.0}
    upper = {"a": 0.1, "b": np.array([1.0, np.inf]), "c": None}
    x = jaxqn.minimize(f, x0, method=method, bounds=(None, upper)).x
    assert np.all(x["a"][0] == 0.1) and x["a"][1] == np.float32(0.1)
    np.testing.assert_allclose([*x["b"].ravel(), x["c"]], [1, 3, 1, 3, 3], rtol=1e-5)


@pytest.mark.parametrize("dtype", only(DTYPES, "float32"))
def test_a_bound_at_the_edge_of_the_domain(method, dtype):
    i = np.arange(10)
    A = np.exp(-((i[:, None] - i) ** 2) / 4).astype(dtype)
    functions = [
        lambda x: jnp.sum(jnp.sqrt(x)),
        lambda x: jnp.sqrt(x[0]) + jnp.sum((x[1:] - 2) ** 2),
        lambda x: jnp.sum(x - (2 + 4 * (i % 2)).astype(dtype) * jnp.sqrt(x)),
        lambda x: 10 * jnp.sum((A @ x - 100 * A[0]) ** 2) + x @ jnp.log(x),
    ]

    @jax.jit
    def run(index, x0, upper):
        def f(x):
            return jax.lax.switch(index, functions, x)

        return jaxqn.minimize(f, x0, method=method, bounds=(0, upper))

    def solve(index, start, upper=np.inf):
        result = run(index, np.full(10, start, dtype), np.full(10, upper, dtype))
        assert result.success, result
        return result

    result = solve(0, 1, 10)
    assert np.all(result.x == 0) and result.nfev < 20 and np.all(result.jac == np.inf)
    for upper in (np.inf, np.where(i == 0, 0, np.inf)):
        np.testing.assert_allclose(solve(1, 1, upper).x, np.where(i == 0, 0, 2), rtol=1e-4)
    np.testing.assert_allclose(solve(2, 0).x, 1 + 8 * (i % 2), rtol=1e-3)
    for start in (0, 1):
        assert solve(3, start).fun == pytest.approx(457.0286, abs=2e-3)


@pytest.mark.parametrize("dtype", only(DTYPES, "float32"))
def test_entries_that_end_a_hair_from_their_bounds(method, dtype):
    """Their probes are cut short, and so never reach the length that they ask for."""

    def f(x):
        return 1e4 + (x[0] - 1) ** 2 + 60 * x[1] ** 2

    for hair in (1e-11, 1e-15):
        result = on_host(f, np.array([1, hair], dtype), method=method, bounds=(0, None))
        assert result.success and result.nfev < 20, result

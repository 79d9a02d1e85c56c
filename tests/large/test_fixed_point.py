"""`fixed_point`, beside closed forms and the plain iteration."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import only

import jaxqn
from bench.faults.family import each
from bench.large import equilibrium, scattering

# F, the start, and the fixed point if there is one.
SCALARS = {
    "cosine": (jnp.cos, 1.0, 0.7390851332151607),
    "repelling": (lambda x: 3 * x - 4, 10.0, 2.0),
    "slow": (lambda x: x + 1e-3 * (9 - x * x) / 6, 1.0, 3.0),
    "at zero": (lambda x: jnp.sin(x) / 2, 1.0, 0.0),
    "a step that leaves the domain": (lambda x: x - 3 * jnp.log(x), 2.5, 1.0),
    "past a narrow gap": (lambda x: jnp.minimum(x + 0.003 + 0.1 * x * x, 5), -1.0, 5.0),
    "a drift": (lambda x: x + 1, 0.0, None),
    "a parabola": (lambda x: x * x + 1, 0.0, None),
    "a term that fades": (lambda x: x + jnp.exp(-x), 0.0, None),
    "one that fades slowly": (lambda x: jnp.hypot(x, 1), 1.0, None),
    "a jump": (lambda x: jnp.where(x < 1, 1.1, 0.9).astype(x.dtype), 0.0, None),
}


@jax.jit
def scalar(index, x0):
    functions = [F for F, *_ in SCALARS.values()]
    return jaxqn.fixed_point(functools.partial(jax.lax.switch, index, functions), x0)


def iterated(F, x, count):
    return jax.lax.fori_loop(0, count, lambda _, x: F(x), x)


@pytest.mark.parametrize("dtype", only(["float64", "float32"], "float64"))
@pytest.mark.parametrize("name", SCALARS)
def test_one_unknown(name, dtype):
    F, x0, answer = SCALARS[name]
    result = scalar(list(SCALARS).index(name), jnp.asarray(x0, dtype))
    assert result.success == (answer is not None)
    assert abs(result.fun) <= abs(F(jnp.asarray(x0, dtype)) - x0)
    if answer is not None:
        assert abs(result.x - answer) <= 1e4 * np.finfo(dtype).eps * answer


def test_a_slow_iteration_is_accelerated_and_warm_starts():
    F, kernel = scattering(200)
    result = jaxqn.fixed_point(F, jnp.ones(200), (kernel,))
    # The mean of H is known in closed form.
    assert result.success and result.nfev < 40 and result.hess_inv is None
    assert result.x.mean() == pytest.approx(2 / 0.999 * (1 - np.sqrt(0.001)), rel=1e-12)
    np.testing.assert_allclose(result.fun, F(result.x, kernel) - result.x, atol=1e-14)
    again = jaxqn.fixed_point(F, result.x, (0.9999 * kernel,), state=result.state)
    assert again.success and again.nfev < result.nfev


@pytest.mark.slow
def test_value_iteration_which_contracts_in_another_norm():
    rng = np.random.default_rng(0)
    moves, rewards = rng.dirichlet(np.full(60, 0.02), (20, 4, 60)), rng.normal(size=(20, 4, 60))

    def solve(moves, rewards):
        def F(V):
            return jnp.max(rewards + 0.99 * moves @ V, axis=0)

        return jaxqn.fixed_point(F, jnp.zeros(60)), iterated(F, jnp.zeros(60), 4000)

    results, plain = jax.jit(jax.vmap(solve))(moves, rewards)
    assert results.success.all() and np.median(results.nfev) < 1000
    np.testing.assert_allclose(results.x, plain, rtol=1e-10)


@pytest.mark.slow
def test_a_total_probability_is_kept():
    moves = 0.9 * np.eye(50) + 0.1 * np.random.default_rng(0).dirichlet(np.full(50, 0.1), 50)
    result = jaxqn.fixed_point(lambda p: p @ moves, np.eye(50)[0])
    assert result.success
    np.testing.assert_allclose(result.x, np.linalg.matrix_power(moves, 2**12)[0], rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_sinkhorns_scaling_does_not_shrink_to_zero_or_change_sign(dtype):
    rng = np.random.default_rng(0)
    a, b = rng.dirichlet(np.ones(40), (2, 12))
    kernels = np.exp(-((rng.random((12, 40, 1)) - rng.random((12, 1, 40))) ** 2) / 0.01)

    def plan(a, b, K):
        result = jaxqn.fixed_point(lambda u: a / (K @ (b / (u @ K))), jnp.ones(40))
        return result.success, result.x[:, None] * K * (b / (result.x @ K))

    success, plans = each(plan, dtype, a, b, kernels)
    assert success.all() and plans.min() >= 0
    np.testing.assert_allclose(plans.sum(axis=2), a, rtol=1e-4)


@pytest.mark.slow
def test_a_pytree_in_unlike_units_with_options():
    def F(p, scale):
        a, b = p["a"] / scale, p["b"] * scale
        return {"a": scale * jnp.cos(b) * jnp.array([1, 0.5]), "b": a.sum() / 2 / scale}, b

    def solve(scale):
        x0 = {"a": jnp.zeros(2), "b": 0.0}
        options = {"has_aux": True, "history": True, "maxiter": 500, "bounds": (0, None)}
        return jaxqn.fixed_point(F, x0, (scale,), **options)

    scales = jnp.array([1, 1e6, 1e-9])
    results, b = jax.vmap(solve)(scales), iterated(lambda b: 0.75 * jnp.cos(b), 0.0, 200)
    assert results.success.all() and (np.diff(results.history.fun[0]) <= 0).all()
    np.testing.assert_allclose([results.aux, results.x["b"] * scales], b, rtol=1e-13)


def test_the_gradient_of_an_equilibrium_forms_no_matrix():
    F, W, u = equilibrium(4, 16)

    def loss(W, solve):
        return jnp.sum(solve(lambda z: F(z, W, u), 0 * u) ** 2)

    implicit = jax.grad(functools.partial(loss, solve=lambda *a: jaxqn.fixed_point(*a).x))
    unrolled = jax.grad(functools.partial(loss, solve=functools.partial(iterated, count=600)))
    np.testing.assert_allclose(implicit(W), unrolled(W), atol=1e-9)
    assert "64,64" not in str(jax.make_jaxpr(implicit)(W))


@pytest.mark.slow
def test_it_needs_no_derivative():
    def F(x):
        return jax.pure_callback(np.cos, jax.typeof(x), x)

    assert jaxqn.fixed_point(F, 1.0).x == pytest.approx(SCALARS["cosine"][2], rel=1e-14)


def test_what_is_refused():
    with pytest.raises(TypeError, match="What F returns must be shaped like x0"):
        jaxqn.fixed_point(jnp.sum, jnp.ones(3))
    with pytest.raises(ValueError, match="memory must be"):
        jaxqn.fixed_point(jnp.cos, 1.0, memory=0)
    with pytest.raises(TypeError, match="no option 'gtol'"):
        jaxqn.fixed_point(jnp.cos, 1.0, gtol=1e-3)

"""Checks that need several devices. The count is fixed at start-up, so they get a process."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from problems import only, rosenbrock, slow

import jaxqn

jax.config.update("jax_num_cpu_devices", 4)
N = 4096


@pytest.fixture(params=[slow(AxisType.Auto), AxisType.Explicit], ids=["auto", "explicit"])
def shard(request):
    mesh = jax.make_mesh((4,), ("i",), axis_types=(request.param,))
    return lambda array: jax.device_put(array, NamedSharding(mesh, jax.P("i")))


def run(function, *args, **options):
    """The result, and the kinds of communication in the compiled program."""
    compiled = jax.jit(function, **options).lower(*args).compile()
    kinds = r" (all-reduce|all-gather|all-to-all|collective-permute)(?:-start)?\("
    return compiled(*args), set(re.findall(kinds, compiled.as_text()))


def quartic(x, a):
    return jnp.sum((x - a) ** 2 + x**4)


def assert_stationary(x, a):
    x, a = np.asarray(x), np.asarray(a)
    np.testing.assert_allclose(2 * (x - a) + 4 * x**3, 0, atol=1e-5)


@pytest.mark.parametrize("bounds", [None, slow((-9.0, 9.0))])
def test_a_sharded_vector_stays_sharded(shard, bounds):
    x0, a = shard(np.zeros(N)), shard(np.linspace(-2, 2, N))
    result, traffic = run(lambda x0, a: jaxqn.lbfgs(quartic, x0, a, bounds=bounds), x0, a)
    assert result.success and traffic == {"all-reduce"}
    assert_stationary(result.x, a)
    for leaf in jax.tree.leaves(result):
        assert leaf.size < N or leaf.addressable_shards[0].data.size == leaf.size // 4


@pytest.mark.slow
def test_a_tree_of_sharded_and_whole_leaves(shard):
    def f(x, a):
        return sum(quartic(x[key], a[key]) for key in x)

    rng = np.random.default_rng(0)
    a = {"b": shard(rng.normal(size=8)), "w": shard(rng.normal(size=(64, 3))), "c": 1.0}
    x0 = {"b": shard(np.zeros(8)), "w": shard(np.zeros((64, 3))), "c": 0.0}
    result = jaxqn.lbfgs(f, x0, (a,))
    assert result.success
    jax.tree.map(assert_stationary, result.x, a)


def test_a_sharded_batch_is_solved_where_it_lies(shard):
    starts = shard(np.random.default_rng(0).uniform(-2, 2, (256, 2)))
    result, traffic = run(jax.vmap(lambda x0: jaxqn.bfgs(rosenbrock, x0)), starts)
    assert not traffic and result.x.addressable_shards[0].data.shape == (64, 2)
    np.testing.assert_allclose(result.x, 1, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(), (300, 1)], ids=["formed Hessian", "products"])
def test_a_sharded_batch_of_data_under_a_mesh_context_has_derivatives(shard, shape):
    def f(x, a):
        return jnp.sum(jnp.where(a > 9, 0, jax.nn.relu(x - 9) + (x - a) ** 2))

    def total(data):
        return jax.vmap(lambda a: jaxqn.lbfgs(f, np.zeros(shape), a).x.mean())(data).sum()

    data = shard(np.random.default_rng(0).normal(size=(8, 5)))
    with jax.set_mesh(data.sharding.mesh):
        value, grad = jax.jit(jax.value_and_grad(total))(data)
    np.testing.assert_allclose(value, np.asarray(data).mean(1).sum())
    np.testing.assert_allclose(grad, 1 / 5)


def test_a_batch_sharded_by_in_shardings_is_not_gathered():
    sharding = NamedSharding(jax.make_mesh((4,), ("i",), axis_types=(AxisType.Auto,)), jax.P("i"))
    starts = np.random.default_rng(0).uniform(-2, 2, (16, 2))
    solve = jax.vmap(lambda x0: jaxqn.bfgs(rosenbrock, x0).x)
    x, traffic = run(solve, starts, in_shardings=sharding)
    assert traffic <= {"all-reduce"}
    np.testing.assert_allclose(x, 1, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("device", [None, 2])
def test_a_batch_on_one_device_is_solved_in_turn(device):
    """In lockstep, the program would hold a matrix for each problem."""
    starts = np.random.default_rng(0).uniform(-2, 2, (16, 2))
    if device is not None:
        starts = jax.device_put(starts, jax.devices()[device])
    compiled = jax.jit(jax.vmap(lambda x0: jaxqn.bfgs(rosenbrock, x0).x)).lower(starts).compile()
    assert "f64[2,2]" in compiled.as_text() and "f64[16,2,2]" not in compiled.as_text()
    np.testing.assert_allclose(compiled(starts), 1, atol=1e-6)


@pytest.mark.slow
def test_sharded_data_inside_f(shard):
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(64, 3)), rng.normal(size=64)

    def f(w, X, y):
        return jnp.sum((jnp.sum(X * w, axis=1) - y) ** 2)

    result = jaxqn.bfgs(f, np.zeros(3), (shard(X), shard(y)))
    np.testing.assert_allclose(result.x, np.linalg.lstsq(X, y)[0], atol=1e-7)


@pytest.mark.slow
def test_a_shard_map_inside_f(shard):
    a = shard(np.linspace(-2, 2, 8))

    def f(x, a):
        total = jax.shard_map(
            lambda x, a: jax.lax.psum(jnp.sum((x - a) ** 2), "i"),
            in_specs=(jax.P(), jax.P("i")),
            out_specs=jax.P(),
        )
        return total(x, a + 1)

    with jax.set_mesh(a.sharding.mesh):
        assert jaxqn.bfgs(f, 0.0, a).x == pytest.approx(1)


@pytest.mark.slow
def test_a_sharded_batch_of_fits_is_solved_where_it_lies(shard):
    t, data = np.arange(8.0), np.random.default_rng(0).normal(size=(64, 8))

    def line(y):
        fit = jaxqn.least_squares(lambda p: p[0] * t + p[1] - y, jnp.zeros(2))
        return fit.x, fit.stderr

    (x, stderr), traffic = run(jax.vmap(line), shard(data))
    expected, covariance = np.polyfit(t, data.T, 1, cov=True)
    assert not traffic and x.addressable_shards[0].data.shape == (16, 2)
    np.testing.assert_allclose(x, expected.T)
    np.testing.assert_allclose(stderr, np.sqrt(np.diagonal(covariance)))


@pytest.mark.slow
def test_a_sharded_batch_with_constraints_is_solved_where_it_lies(shard):
    def nearest(a):
        return jaxqn.sqp(lambda x: jnp.sum((x - a) ** 2), jnp.ones(3), eq=lambda x: x @ x - 1)

    data = np.random.default_rng(0).normal(size=(64, 3))
    result, traffic = run(jax.vmap(nearest), shard(data))
    lengths = np.linalg.norm(data, axis=1)
    assert not traffic and result.x.addressable_shards[0].data.shape == (16, 3)
    np.testing.assert_allclose(result.x, data / lengths[:, None], atol=1e-6)
    np.testing.assert_allclose(result.multipliers.eq, 1 - lengths, atol=1e-6)


@pytest.mark.slow
def test_map_uses_every_device():
    data = np.arange(40.0)
    np.testing.assert_array_equal(
        jaxqn.map(lambda a: a * data[:2], data, chunk=4), np.outer(data, [0, 1])
    )


@pytest.mark.slow
def test_sharded_data_inside_a_residual(shard):
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(64, 3)), rng.normal(size=64)
    fit = jaxqn.least_squares(
        lambda w, X, y: jnp.sum(X * w, axis=1) - y, np.zeros(3), (shard(X), shard(y))
    )
    np.testing.assert_allclose(fit.x, np.linalg.lstsq(X, y)[0])


@pytest.mark.slow
def test_a_batch_whose_function_may_fail(shard):
    a = np.linspace(1, 2, 8)
    result, _ = run(jax.vmap(lambda a: jaxqn.bfgs(lambda x: x / a - jnp.log(x), 1.0).x), shard(a))
    np.testing.assert_allclose(result, a, rtol=1e-6)


MESH = jax.make_mesh((2, 2), ("i", "unused"), axis_types=(AxisType.Auto,) * 2)


def on_each_shard(function, out=("i",)):
    return jax.jit(jax.shard_map(function, mesh=MESH, in_specs=jax.P("i"), out_specs=jax.P(*out)))


@pytest.mark.parametrize(
    "method", only(["bfgs", "lbfgs", "cholesky_bfgs", "sr1", "newton"], "bfgs")
)
def test_a_problem_on_each_shard(method):
    def solve(a):
        return jaxqn.minimize(quartic, jnp.zeros(3), a, method=method).x

    a = np.linspace(-2, 3, 6)
    assert_stationary(on_each_shard(solve)(a), a)


def test_a_kernel_on_each_shard_whose_function_indexes_and_factorises():
    index, M = np.array([0, 2, 2, 1]), np.array([[2.0, 1, 0], [0, 1, 1], [1, 0, 3]])

    def solve(y):
        def f(p):
            ceiling = jnp.max(jnp.tile(y, 2000)) * 1e-30 * p[0]
            return jnp.sum((jnp.linalg.solve(M + 0 * p, p)[index] - y) ** 2) + ceiling

        return jaxqn.bfgs(f, jnp.zeros(3)).x

    found = on_each_shard(solve)(np.arange(8.0)).reshape(2, 3)
    np.testing.assert_allclose(found, np.array([[0, 3, 1.5], [4, 7, 5.5]]) @ M.T, atol=1e-6)


@pytest.mark.slow
def test_each_shard_has_batches_derivatives_steps_and_options_of_its_own():
    def solve(a):
        def one(a):
            return jaxqn.bfgs(quartic, 0.0, a, history=True, maxiter=30, callback=lambda _: False).x

        solver = jaxqn.solver(lambda x: jnp.sum((x - a) ** 2))
        stepped = solver.step(solver.step(solver.init(jnp.zeros(3)))).x
        bounded = jaxqn.lbfgs(lambda x: jnp.sum((x + 9) ** 2), jnp.zeros(3), bounds=(a, None)).x
        return *jax.vmap(jax.value_and_grad(one))(a), stepped, bounded

    a = np.linspace(-2, 3, 6)
    x, slope, stepped, bounded = on_each_shard(solve)(a)
    assert_stationary(x, a)
    np.testing.assert_allclose(slope, 1 / (1 + 6 * x**2), rtol=1e-6)
    np.testing.assert_allclose([stepped, bounded], [a, a], atol=1e-8)


@pytest.mark.slow
def test_a_large_batch_on_each_shard():
    a = np.linspace(-2, 3, 256)
    solve = jax.vmap(lambda a: jaxqn.bfgs(quartic, 0.0, a).x)
    assert_stationary(on_each_shard(solve)(a), a)


@pytest.mark.slow
@pytest.mark.parametrize("n", [2, 9])
def test_a_fit_a_root_and_errors_on_each_shard(n):
    def solve(a):
        fit = jaxqn.least_squares(lambda x: x**3 - a, jnp.ones(n), bounds=(0, 9))
        errors = jaxqn.standard_errors(lambda x: jnp.sum(a * x**2) / 2, jnp.zeros(n))
        return fit.x**3, jaxqn.root(lambda x: x**3 - a, jnp.ones(n)).x ** 3, errors**-2

    a = np.linspace(1, 8, 2 * n)
    np.testing.assert_allclose(on_each_shard(solve)(a), [a, a, a])


@pytest.mark.slow
def test_a_training_loop_on_each_shard():
    optimizer = jaxqn.optax.lbfgs(memory_size=3)

    def train(a):
        def step(run, _):
            x, state = run
            updates, state = optimizer.update(
                jax.grad(quartic)(x, a), state, x, value_fn=lambda x: quartic(x, a)
            )
            return (x + updates, state), None

        return jax.lax.scan(step, (0 * a, optimizer.init(0 * a)), length=30)[0][0]

    a = np.linspace(-2, 3, 6)
    assert_stationary(on_each_shard(train)(a), a)


def test_shards_that_share_a_problem():
    def solve(a):
        def f(x):
            own = jnp.sum((x - a) ** 2)
            return jax.lax.pmean(own, "i"), own

        result = jaxqn.bfgs(f, 0.0, has_aux=True)
        return result.x + 0 * jax.lax.psum(result.aux, "i")

    assert on_each_shard(solve, out=())(np.arange(4.0)) == pytest.approx(1.5)
    with pytest.raises(ValueError, match="some devices would stop while others wait"):
        on_each_shard(lambda a: jaxqn.bfgs(lambda x: jax.lax.psum(x @ x, "i"), a).x)(np.ones(4))


@pytest.mark.slow
def test_pmap():
    def solve(f, **options):
        return jax.pmap(lambda a: jaxqn.bfgs(f, 0.0, a, **options), "i")(np.arange(4.0))

    def own(x, a):
        return (x - a) ** 2, 2 * (x - a)

    np.testing.assert_allclose(solve(lambda x, a: own(x, a)[0]).x, np.arange(4))
    shared = solve(lambda x, a: jax.lax.pmean(own(x, a), "i"), value_and_grad=True)
    np.testing.assert_allclose(shared.x, 1.5)
    with pytest.raises(ValueError, match="pmean of both the value and the gradient"):
        solve(lambda x, a: jax.lax.pmean(own(x, a)[0], "i"))
    halfway = solve(lambda x, a: (jax.lax.pmean(own(x, a)[0], "i"), x - a), value_and_grad=True)
    assert np.all(halfway.status == jaxqn.Status.NONFINITE)


@pytest.mark.slow
def test_devices_that_share_a_problem_stop_together():
    def f(x, a):
        return jax.lax.pmean(((x - a) ** 4, 4 * (x - a) ** 3), "i")

    def solve(options):
        def one(a):
            return jaxqn.bfgs(f, 9.0, a, value_and_grad=True, **options(a))

        return jax.pmap(one, "i")(np.arange(4.0))

    assert not solve(lambda a: {"maxiter": 2 + a.astype(int)}).nit.any()
    stopped = solve(lambda a: {"callback": lambda state: state.nit > a})
    assert np.all(stopped.status == jaxqn.Status.STOPPED) and np.all(stopped.nit == 1)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["root", "fit", "fixed point"])
def test_a_solve_without_a_matrix_stays_sharded(shard, kind):
    def g(x, a):
        return 2 * (x - a) + 4 * x**3

    def solve(x0, a):
        if kind == "fixed point":
            return jaxqn.fixed_point(lambda x: x - g(x, a) / 20, x0)
        return (jaxqn.root if kind == "root" else jaxqn.least_squares)(g, x0, a, method="krylov")

    x0, a = shard(np.zeros(N)), shard(np.linspace(-2, 2, N))
    result, traffic = run(solve, x0, a)
    assert result.success and traffic == {"all-reduce"}
    assert_stationary(result.x, a)


@pytest.mark.slow
def test_a_marginal_error_of_a_sharded_vector(shard):
    x, of = shard(np.ones(N)), np.arange(N) == 5
    errors = jaxqn.standard_errors(quartic, x, 3 * x, of=of)
    assert np.asarray(errors)[5] == pytest.approx(14**-0.5)

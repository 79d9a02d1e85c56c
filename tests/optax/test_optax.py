"""The transformations in plain loops: convergence, curvature, dtypes and bad input."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from problems import UNLIKE_UNITS, slow, stacked

import jaxqn
from jaxqn.optax import bfgs, lbfgs, scale_by_bfgs, scale_by_lbfgs, ssbroyden

START = np.array([-1.2, 1.0])
CURVATURES = np.array([1.0, 3.0, 10.0])


def rosenbrock(x, a=1.0):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (a - x[0]) ** 2


def bowl(x):
    return jnp.sum(CURVATURES * (x - 1) ** 2) / 2


def train(optimizer, loss, params, steps, *, cached=True, stable=True, **extra):
    """optax's documented loop. Also checks that no dtype or weak type of the state changes."""

    def step(carry, _):
        params, state = carry
        if cached:
            value, grad = optax.value_and_grad_from_state(loss)(params, state=state, **extra)
        else:
            value, grad = jax.value_and_grad(loss)(params, **extra)
        updates, new = optimizer.update(
            optax.tree.conj(grad), state, params, value=value, grad=grad, value_fn=loss, **extra
        )
        if stable:
            assert jax.tree.map(jax.typeof, new) == jax.tree.map(jax.typeof, state)
        return (optax.apply_updates(params, updates), new), None

    return jax.lax.scan(step, (params, optimizer.init(params)), length=steps)[0]


def descend(optimizer, loss, params, steps):
    """The loop of any first-order optimiser."""

    def step(carry, _):
        params, state = carry
        updates, state = optimizer.update(jax.grad(loss)(params), state, params)
        return (optax.apply_updates(params, updates), state), None

    return jax.lax.scan(step, (params, optimizer.init(params)), length=steps)[0]


def is_finite(tree):
    return all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(tree))


@pytest.mark.parametrize(("make", "x64"), [(lbfgs, False), (bfgs, True), (ssbroyden, False)])
def test_converges_with_extra_arguments_and_stays_there(make, x64):
    with jax.enable_x64(x64):
        x, state = train(make(), rosenbrock, jnp.asarray(START), 300, a=1.5)
        assert_allclose(x, [1.5, 2.25], rtol=1e-10 if x64 else 1e-4)
        assert is_finite(state)


@pytest.mark.slow
def test_the_state_steers_a_while_loop():
    optimizer, read = lbfgs(None, 5, True), optax.tree.get

    def step(carry):
        x, state = carry
        value, grad = optax.value_and_grad_from_state(rosenbrock)(x, state=state)
        updates, state = optimizer.update(
            grad, state, x, value=value, grad=grad, value_fn=rosenbrock, meant_for_another=1
        )
        return x + updates, state

    def unfinished(carry):
        count, size = read(carry[1], "count"), optax.tree.norm(read(carry[1], "grad"))
        return (count == 0) | ((count < 100) & (size > 1e-3))

    x, state = jax.lax.while_loop(unfinished, step, (START, optimizer.init(START)))
    assert 10 < read(state, "count") < 60
    assert_allclose(read(state, "value"), rosenbrock(x), rtol=1e-6)
    assert_allclose(read(state, "grad"), jax.grad(rosenbrock)(x), atol=1e-12)


@pytest.mark.parametrize(
    ("linesearch", "cached"),
    [
        slow(optax.scale_by_zoom_linesearch(20), True),
        slow(optax.scale_by_backtracking_linesearch(30, store_grad=True), True),
        (optax.scale_by_backtracking_linesearch(30), False),
        (jaxqn.line_search.backtracking(), True),
    ],
)
def test_other_line_searches(linesearch, cached):
    x, _ = train(lbfgs(linesearch=linesearch), rosenbrock, START, 200, cached=cached, a=1.5)
    assert_allclose(x, [1.5, 2.25], rtol=1e-6)


@pytest.mark.parametrize("make", [lbfgs, bfgs, ssbroyden])
def test_a_learning_rate_alone_is_enough(make):
    x, state = descend(make(0.5, linesearch=None), rosenbrock, START, 1500)
    assert_allclose(x, 1, rtol=1e-8)
    assert is_finite(state)


def test_a_schedule_is_read_at_the_count():
    schedule = optax.piecewise_constant_schedule(0.25, {1: 0.0})
    x, state = descend(lbfgs(schedule, 3, False, None), lambda x: jnp.sum(x), jnp.zeros(2), 4)
    assert_array_equal(x, -0.25)
    assert optax.tree.get(state, "count") == 4


@pytest.mark.parametrize("make", [scale_by_bfgs, scale_by_lbfgs])
def test_pairs_come_from_one_batch_and_follow_the_textbook(make):
    def loss(x, batch):
        return bowl(x) + batch @ x

    scaler, H = make(scale_init_precond=False), np.eye(3)
    points, batches = np.random.default_rng(0).normal(size=(2, 5, 3))
    state = scaler.init(points[0])
    update = jax.jit(lambda g, *a, batch: scaler.update(g, *a, grad=g, value_fn=loss, batch=batch))
    for k, (x, batch) in enumerate(zip(points, 100 * batches, strict=True)):
        if k:
            s = x - points[k - 1]
            V = np.eye(3) - np.outer(s, CURVATURES * s) / (s @ (CURVATURES * s))
            H = V @ H @ V.T + np.outer(s, s) / (s @ (CURVATURES * s))
        g = CURVATURES * (x - 1) + batch
        Hg, state = update(g, state, x, batch=batch)
        assert_allclose(Hg, H @ g, rtol=1e-9)


def test_pure_noise_does_not_shrink_the_steps():
    optimizer = lbfgs(0.1, linesearch=None)

    def step(carry, g):
        updates, state = optimizer.update(g, carry[1], carry[0])
        return (carry[0] + updates, state), jnp.linalg.norm(updates)

    noise = np.random.default_rng(0).normal(size=(200, 100))
    _, lengths = jax.lax.scan(step, (noise[0], optimizer.init(noise[0])), noise[1:])
    assert lengths[-1] > lengths[0] / 2


def test_parameters_called_value_and_grad():
    def loss(p):
        return rosenbrock([p["value"], p["grad"]])

    params, state = train(lbfgs(), loss, {"value": -1.2, "grad": 1.0}, 60, cached=False)
    assert_allclose([params["value"], params["grad"]], 1, rtol=1e-6)
    assert optax.tree.get(state, "count") == 60


@pytest.mark.parametrize(
    "dtypes",
    [slow(("bfloat16",)), slow(("float16", "float32", "float64")), ("complex64", "float32")],
)
def test_each_leaf_keeps_its_dtype(dtypes):
    targets = [np.array([1, 2]) * (1 + 2j if "complex" in d else 1) for d in dtypes]

    def loss(params):
        errors = [p - t.astype(p.dtype) for p, t in zip(params, targets, strict=True)]
        return sum(jnp.sum((e * e.conj()).real * jnp.array([1, 8], "int8")) for e in errors)

    params, state = train(lbfgs(), loss, [jnp.zeros(2, d) for d in dtypes], 40)
    for leaf, target, dtype in zip(params, targets, dtypes, strict=True):
        assert leaf.dtype == dtype
        assert_allclose(np.asarray(leaf).astype(complex), target, rtol=0.02)
    assert is_finite(state)


@pytest.mark.parametrize("optimizer", [lbfgs(), lbfgs(1.0, linesearch=None)])
def test_one_compilation_donation_and_a_nan_gradient(optimizer):
    traces = []

    def step(x, state, poison):
        traces.append(None)
        grad = jax.grad(bowl)(x) + poison
        updates, state = optimizer.update(grad, state, x, value=bowl(x), grad=grad, value_fn=bowl)
        return x + updates, state

    step, x = jax.jit(step, donate_argnums=1), jnp.zeros(3)
    state = optimizer.init(x)
    for k in range(30):
        before, (x, state) = x, step(x, state, np.nan if k in (0, 3) else 0.0)
        assert is_finite(state)
        if k in (0, 3):
            assert_array_equal(x, before)
    assert_allclose(x, 1, rtol=1e-6)
    assert len(traces) == 1


def test_a_nan_trial_point_is_backed_away_from():
    x, _ = train(lbfgs(), lambda x: jnp.sum(1000 * x - jnp.log(x)), jnp.array([0.5, 3.0]), 100)
    assert_allclose(x, 1e-3, rtol=1e-6)


def test_a_stale_cached_value_is_replaced():
    optimizer, x = lbfgs(), jnp.zeros(3)
    grad = jax.grad(bowl)(x)
    _, state = optimizer.update(grad, optimizer.init(x), x, value=-1.0, grad=grad, value_fn=bowl)
    assert optax.tree.get(state, "value") == bowl(x)


def test_mistakes_name_their_remedy():
    x, optimizer = jnp.zeros(3), lbfgs()
    state = optimizer.init(x)
    with pytest.raises(TypeError, match=r"value_fn=loss.*linesearch=None"):
        optimizer.update(x, state, x)
    with pytest.raises(ValueError, match="needs the parameters"):
        optimizer.update(x, state)
    with pytest.raises(TypeError, match="the loss alone"):
        optimizer.update(x, state, x, value_fn=lambda x: (bowl(x), 1))
    with pytest.raises(TypeError, match="linesearch must"):
        lbfgs(linesearch="zoom")
    with pytest.raises(ValueError, match="memory_size"):
        lbfgs(memory_size=0)
    with pytest.raises(TypeError, match="static_args"):
        jax.jit(lambda m: lbfgs(memory_size=m).init(x))(3)


@pytest.mark.parametrize("make", [bfgs, ssbroyden, scale_by_bfgs])
def test_the_dense_size_guard(make):
    x = jnp.zeros(10**6)
    with pytest.raises(ValueError, match=r"GB.*jaxqn\.optax\.lbfgs"):
        make().init(x)
    assert jax.eval_shape(make(dense_limit=x.size).init, x).curvature["H"].shape == 2 * x.shape


@pytest.mark.parametrize(
    ("make", "dtype"), [slow(lbfgs, "float64"), (lbfgs, "float32"), slow(bfgs, "float32")]
)
def test_no_parameter_is_frozen(make, dtype):
    functions, cases = stacked(UNLIKE_UNITS, dtype)

    @jax.jit
    def fit(index, x0):
        return train(make(), lambda x: jax.lax.switch(index, functions, x), x0, 100)[0]

    for name, index, x0, is_right in cases:
        assert is_right(fit(index, x0)), (name, x0)


def test_lbfgs_learns_more_units_than_it_has_pairs():
    k = np.logspace(0, 4, 15)
    x, _ = train(lbfgs(memory_size=5), lambda x: jnp.sum((k * x - 1) ** 2), np.zeros(15), 200)
    assert_allclose(k * x, 1, rtol=1e-6)

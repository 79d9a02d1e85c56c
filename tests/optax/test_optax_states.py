"""States made from shapes, states in blocks, and states that do not belong to the parameters."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import AxisType
from numpy.testing import assert_allclose, assert_array_equal
from test_optax import bowl, train

from jaxqn import storage
from jaxqn.optax import bfgs, lbfgs, scale_by_bfgs, scale_by_lbfgs, ssbroyden

PARAMS = {"b": np.ones(3), "n": np.arange(2), "w": np.ones((2, 3), "float32")}
ZOOM = optax.scale_by_zoom_linesearch(20)
OPTIMIZERS = [
    lbfgs(),
    lbfgs(linesearch=ZOOM),
    scale_by_lbfgs(),
    bfgs(),
    ssbroyden(),
    scale_by_bfgs(),
]


def shapes(tree):
    return jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), tree)


def on_a_mesh(tree):
    mesh = jax.make_mesh((1,), ("d",), axis_types=(AxisType.Auto,))
    return jax.device_put(tree, jax.NamedSharding(mesh, jax.P()))


@pytest.mark.parametrize("optimizer", OPTIMIZERS)
def test_shapes_give_the_state_that_arrays_give(optimizer):
    state = optimizer.init(PARAMS)
    for like in (shapes(PARAMS), PARAMS | {"b": shapes(PARAMS["b"])}):
        assert shapes(optimizer.init(like)) == shapes(state)
        jax.tree.map(assert_array_equal, optimizer.init(like), state)
    assert shapes(jax.eval_shape(optimizer.init, shapes(PARAMS))) == shapes(state)


def test_a_state_from_shapes_descends():
    optimizer = lbfgs()
    from_shapes = optimizer._replace(init=lambda params: optimizer.init(shapes(params)))
    assert_allclose(train(from_shapes, bowl, jnp.zeros(3), 20)[0], 1, rtol=1e-8)


@pytest.mark.parametrize(("optimizer", "count"), list(zip(OPTIMIZERS, [3, 3, 0, 3], strict=False)))
def test_tree_map_params_finds_the_gradient(optimizer, count):
    marked = optax.tree_map_params(
        optimizer, lambda _, name: name, optimizer.init(PARAMS), {name: name for name in PARAMS},
        transform_non_params=lambda _: None,
    )  # fmt: skip
    assert jax.tree.leaves(marked) == list(PARAMS)[:count]


@pytest.mark.parametrize(
    ("made_for", "given", "message"),
    [
        ({}, np.ones(3), "no floating-point parameters"),
        (np.arange(3), np.ones(3), "no floating-point parameters"),
        (np.ones(3), {}, "got none"),
        (np.ones(3), np.ones(4), "another size"),
        (np.ones((2, 3)), np.ones((3, 2)), "shapes"),
    ],
)
def test_a_state_of_other_parameters_is_refused(made_for, given, message):
    with pytest.raises(ValueError, match=message):
        lbfgs().update(given, lbfgs().init(made_for), given, value_fn=jnp.sum)


def test_other_states_that_do_not_belong():
    x, plain = np.ones((2, 3)), lbfgs(linesearch=None)
    with pytest.raises(ValueError, match="no floating-point parameters"):
        plain.update(x, plain.init({}))
    with pytest.raises(ValueError, match="another size"):
        plain.update(x.T, plain.init(on_a_mesh(x)), x.T)
    for maker, user in [(plain, lbfgs()), (lbfgs(), plain), (lbfgs(), OPTIMIZERS[1])]:
        with pytest.raises(ValueError, match="another linesearch"):
            user.update(x, maker.init(x), x, value_fn=jnp.sum)


@pytest.mark.slow
def test_blocks_of_every_kind_take_the_steps_of_a_flat_vector():
    start = [np.zeros((2, 2), "complex64"), np.zeros(0), np.float64(3), np.zeros(3, "float32")]

    def loss(p):
        return jnp.sum(abs(p[0] - 1j) ** 2) + 1e4 * (p[2] - 1) ** 4 + bowl(p[3])

    optimizer = lbfgs(memory_size=3)
    flat, blocks = (
        train(optimizer, loss, p, 8, stable=False)[0] for p in (start, on_a_mesh(start))
    )
    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-5), blocks, flat)


def test_a_batch_of_flat_states_is_split_into_blocks():
    optimizer, params = lbfgs(0.5, 4, linesearch=None), [np.ones(5), np.ones((5, 2, 3))]
    like, flat = (jax.vmap(optimizer.init)(p) for p in (on_a_mesh(params), params))
    blank = storage.template(like, version=1)
    assert jax.tree.leaves(shapes(blank)) == jax.tree.leaves(shapes(flat))
    state = storage.upgrade(jax.tree.map(lambda a: np.arange(a.size).reshape(a.shape), blank))
    assert jax.tree.map(np.shape, state) == jax.tree.map(np.shape, like)
    assert_array_equal(state.curvature["S"][1][1, 2].ravel(), 7 * (4 + 2) + np.arange(1, 7))

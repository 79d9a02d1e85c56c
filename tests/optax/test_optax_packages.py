"""The transformations with optax's wrappers, Flax, Equinox and checkpoints."""

import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest
from flax.training.train_state import TrainState
from numpy.testing import assert_allclose, assert_array_equal
from problems import needs_nnx
from test_optax import CURVATURES, START, bowl, descend, rosenbrock, train

from jaxqn.optax import bfgs, lbfgs, scale_by_lbfgs

INPUTS = np.random.default_rng(0).normal(size=(20, 3)).astype("float32")
WEIGHTS = np.array([1.0, -2.0, 3.0], "float32")


def misfit(predictions):
    return jnp.mean((predictions.ravel() - INPUTS @ WEIGHTS) ** 2)


def test_clipping_before_a_search():
    x, _ = train(optax.chain(optax.clip_by_global_norm(1.0), lbfgs()), rosenbrock, START, 100)
    assert_allclose(x, 1, rtol=1e-6)


def test_weight_decay_before_a_search_still_descends():
    x, _ = train(optax.chain(optax.add_decayed_weights(1e-3), lbfgs()), bowl, jnp.zeros(3), 30)
    assert_allclose(x, 1, rtol=2e-3)


def test_weight_decay_and_clipping_around_the_scaling():
    optimizer = optax.chain(
        optax.add_decayed_weights(0.5),
        scale_by_lbfgs(),
        optax.clip_by_global_norm(1.0),
        optax.scale_by_learning_rate(optax.linear_schedule(0.1, 1.0, 10)),
    )
    x, _ = descend(optimizer, bowl, jnp.zeros(3), 60)
    assert_allclose(x, CURVATURES / (CURVATURES + 0.5), rtol=1e-8)


def test_scaling_chained_with_an_optax_search():
    zoom = optax.scale_by_zoom_linesearch(20, initial_guess_strategy="one")
    optimizer = optax.chain(scale_by_lbfgs(), optax.scale(-1.0), zoom)
    x, _ = train(optimizer, rosenbrock, START, 80, stable=False)  # optax's own state is not
    assert_allclose(x, 1, rtol=1e-6)


def test_leaves_frozen_earlier_in_a_chain_stay_put():
    optimizer = optax.chain(optax.masked(optax.set_to_zero(), [True, False]), lbfgs())
    x, _ = train(optimizer, rosenbrock, [jnp.array(2.0), jnp.array(0.0)], 10)
    assert_allclose(x, [2, 4], rtol=1e-10)


@pytest.mark.parametrize("static", [(), "memory_size"])
def test_inject_hyperparams(static):
    injected = optax.inject_hyperparams(lbfgs, static)(0.5, memory_size=2, linesearch=None)
    x, expected = (
        descend(optimizer, bowl, jnp.zeros(3), 8)[0]
        for optimizer in (injected, lbfgs(0.5, 2, linesearch=None))
    )
    assert_allclose(x, expected)


def test_partition_with_an_empty_group():
    groups = {"a": bfgs(1.0, linesearch=None), "b": optax.sgd(0.1), "unused": lbfgs()}
    optimizer = optax.partition(groups, ["a", "b"])
    x, _ = train(optimizer, lambda p: bowl(p[0]) + bowl(p[1]), [jnp.zeros(3)] * 2, 30, cached=False)
    assert_allclose(x[0], 1, rtol=1e-8)
    assert_allclose(x[1], 1 - (1 - 0.1 * CURVATURES) ** 30)


def test_a_masked_search_takes_the_whole_gradient():
    optimizer = optax.masked(lbfgs(), {"a": True, "b": False})
    params = {"a": jnp.zeros(3), "b": jnp.zeros(2)}
    x, _ = train(optimizer, lambda p: bowl(p["a"]), params, 20, cached=False)
    assert_allclose(x["a"], 1, rtol=1e-8)


@pytest.mark.slow
def test_apply_if_finite():
    optimizer = optax.apply_if_finite(lbfgs(), 3)
    x, state = train(optimizer, bowl, jnp.zeros(3), 2)
    assert bowl(x) < bowl(jnp.zeros(3)) / 2
    updates, after = optimizer.update(x * np.nan, state, x, value=1.0, grad=x, value_fn=bowl)
    assert_array_equal(updates, 0)
    jax.tree.map(assert_array_equal, after.inner_state, state.inner_state)


@needs_nnx()
def test_flax_nnx():
    from flax import nnx

    model = nnx.Linear(3, 1, rngs=nnx.Rngs(0))
    optimizer = nnx.Optimizer(model, lbfgs(), wrt=nnx.Param)

    @nnx.jit
    def step(model, optimizer):
        graph = nnx.graphdef(model)
        value, grad = nnx.value_and_grad(lambda model: misfit(model(INPUTS)))(model)
        optimizer.update(
            model, grad, value=value, grad=grad,
            value_fn=lambda state: misfit(nnx.merge(graph, state)(INPUTS)),
        )  # fmt: skip

    for _ in range(20):
        step(model, optimizer)
    assert_allclose(model.kernel[...].ravel(), WEIGHTS, rtol=1e-4)


def test_flax_train_state():
    state = TrainState.create(
        apply_fn=None, params={"w": jnp.zeros(3)}, tx=lbfgs(1.0, linesearch=None)
    )
    gradient = jax.grad(lambda p: misfit(INPUTS @ p["w"]))
    step = jax.jit(lambda state: state.apply_gradients(grads=gradient(state.params)))
    for _ in range(20):
        state = step(state)
    assert_allclose(state.params["w"], WEIGHTS, rtol=1e-4)


def test_equinox():
    layers = [eqx.nn.Linear(3, 1, key=jax.random.key(0)), eqx.nn.Lambda(jnp.negative)]
    params, static = eqx.partition(eqx.nn.Sequential(layers), eqx.is_inexact_array)
    params, _ = train(
        bfgs(), lambda p: misfit(jax.vmap(eqx.combine(p, static))(INPUTS)), params, 20
    )
    assert_allclose(params.layers[0].weight.ravel(), -WEIGHTS, rtol=1e-4)


@pytest.mark.parametrize("optimizer", [lbfgs(), bfgs(0.5, linesearch=None)])
def test_checkpoints_continue_to_the_same_result(optimizer, tmp_path):
    @jax.jit
    def step(carry):
        x, state = carry["x"], carry["state"]
        updates, state = optimizer.update(jax.grad(rosenbrock)(x), state, x, value_fn=rosenbrock)
        return {"x": x + updates, "state": state}

    def five_steps(carry):
        for _ in range(5):
            carry = step(carry)
        return carry

    blank = {"x": jnp.asarray(START), "state": optimizer.init(START)}
    middle = five_steps(blank)
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "saved", middle)
        checkpointer.wait_until_finished()
        restored = checkpointer.restore(tmp_path / "saved", blank)
    pickled = pickle.dumps(middle)
    assert b"jaxqn._" not in pickled and b"jaxqn.optax._" not in pickled
    for copy in (restored, pickle.loads(pickled)):
        jax.tree.map(assert_array_equal, five_steps(copy), five_steps(middle))


def test_the_stored_format_is_unchanged():
    """Checkpoints hold these names and shapes. If a model changes, convert in `Estimate.load`."""

    def stored(optimizer):
        leaves = jax.tree.leaves_with_path(optimizer.init(jnp.zeros(3)))
        return {jax.tree_util.keystr(k, simple=True, separator="."): v.shape for k, v in leaves}

    assert stored(lbfgs(memory_size=2)) == {
        "count": (), "fresh": (),
        "curvature.S": (2, 3), "curvature.Y": (2, 3), "curvature.rho": (2,),
        "curvature.R_inv": (2, 2), "curvature.initial": (3,), "curvature.gamma": (),
        "curvature.slot": (),
        "step.value": (), "step.grad": (3,), "step.learning_rate": (),
        "step.num_linesearch_steps": (), "step.decrease": (), "step.length": (),
    }  # fmt: skip
    assert stored(bfgs(linesearch=None)) == {
        "count": (), "fresh": (), "curvature.H": (3, 3),
        "step.x": (3,), "step.g": (3,), "step.gHg": (), "step.s": (3,), "step.y": (3,),
        "step.asymmetry": (),
    }  # fmt: skip

"""Sharded parameters and their checkpoints. The count of devices is fixed at start-up."""

import functools
import pickle
import re
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest
from flax import serialization
from jax.sharding import AxisType
from mesh_specimens import OPTIMIZERS, START, TARGET, loss, placed, step, train
from problems import slow

from jaxqn import storage
from jaxqn.optax import bfgs, lbfgs, scale_by_lbfgs

jax.config.update("jax_num_cpu_devices", 4)

AUTO, EXPLICIT = AxisType.Auto, AxisType.Explicit
FIXTURES = Path(__file__).parents[1] / "fixtures"
SCALED = optax.chain(scale_by_lbfgs(4), optax.scale(-0.5))
ZOOM = lbfgs(None, 4, linesearch=optax.scale_by_zoom_linesearch(20))


def assert_close(found, expected, atol=1e-10):
    jax.tree.map(functools.partial(np.testing.assert_allclose, atol=atol), found, expected)


def assert_placed(tree):
    """Whatever is shaped like w has its columns spread out, and all else is whole everywhere."""
    for leaf in jax.tree.leaves(tree):
        local = (*leaf.shape[:-1], 2) if leaf.shape[-2:] == (3, 8) else leaf.shape
        assert [shard.data.shape for shard in leaf.addressable_shards] == [local] * 4


def shapes(tree):
    return jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=a.sharding), tree)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("optimizer", "axis_type"),
    [
        (OPTIMIZERS["search"], AUTO),
        (OPTIMIZERS["search"], EXPLICIT),
        (OPTIMIZERS["no_search"], EXPLICIT),
        (SCALED, AUTO),
        (ZOOM, EXPLICIT),
    ],
)
def test_a_step_needs_only_reductions(optimizer, axis_type):
    params = placed(axis_type)
    run = params, optimizer.init(params)
    assert_placed(run)
    assert max(leaf.size for leaf in jax.tree.leaves(run)) == 4 * 24
    compiled = train.lower(optimizer, *run, 3).compile()
    kinds = r" (all-reduce|all-gather|all-to-all|collective-permute)(?:-start)?\("
    assert set(re.findall(kinds, compiled.as_text())) == {"all-reduce"}
    run = compiled(*run, 40)
    assert_placed(run)
    assert_close(run[0], TARGET, 1e-6)


@pytest.mark.parametrize("axis_type", [slow(AUTO), EXPLICIT])
def test_outside_jit(axis_type):
    optimizer, params = OPTIMIZERS["no_search"], placed(axis_type)
    updates, state = optimizer.update(params, optimizer.init(params), params)
    assert_placed((updates, state))
    length = np.sqrt(sum(np.sum(g**2) for g in START.values()))
    assert_close(updates, {name: -0.5 * g / length for name, g in START.items()})


@pytest.mark.slow
@pytest.mark.parametrize("axis_type", [AUTO, EXPLICIT])
def test_a_dense_method(axis_type):
    optimizer, params = bfgs(0.5, linesearch=None), placed(axis_type)
    params, _ = train(optimizer, params, optimizer.init(params), 40)
    assert_placed(params)
    assert_close(params, TARGET, 1e-6)


@pytest.mark.parametrize("axis_type", [AUTO, slow(EXPLICIT)])
def test_a_state_from_sharded_shapes(axis_type):
    optimizer, params = OPTIMIZERS["search"], placed(axis_type)
    state = optimizer.init(params)
    for other in (optimizer.init(shapes(params)), jax.jit(optimizer.init)(params)):
        assert_placed(other)
        assert_close(other, state)
    outline = jax.eval_shape(optimizer.init, shapes(params))
    assert jax.tree.structure(outline) == jax.tree.structure(state)


@pytest.mark.slow
def test_parameters_sharded_only_by_jit_need_the_mesh_to_be_set():
    optimizer, shardings = OPTIMIZERS["search"], jax.tree.map(lambda a: a.sharding, placed())
    with jax.set_mesh(shardings["w"].mesh):
        state = jax.jit(optimizer.init, in_shardings=(shardings,))(START)
    assert_placed(state)


def restored(version, library, like):
    folder = FIXTURES / f"format_{version}_mesh"
    blank = storage.template(shapes(like) if library == "orbax, from shapes" else like, version)
    if library == "equinox":
        return storage.upgrade(eqx.tree_deserialise_leaves(folder / "all.eqx", blank))
    if library == "flax":
        data = serialization.to_bytes(pickle.loads((folder / "all.pickle").read_bytes()))
        return storage.upgrade(serialization.from_bytes(blank, data))
    return storage.upgrade(ocp.StandardCheckpointer().restore(folder / "orbax", blank))


def blank_runs(*args):
    return {name: (placed(*args), o.init(placed(*args))) for name, o in OPTIMIZERS.items()}


@pytest.mark.slow
@pytest.mark.parametrize("library", ["orbax", "orbax, from shapes", "equinox", "flax"])
@pytest.mark.parametrize(("version", "devices"), [(1, 4), (2, 4), (2, 1)])
def test_a_checkpoint_opens_whole(version, devices, library):
    like = blank_runs(AUTO, devices)
    runs = restored(version, library, like)
    assert jax.tree.structure(runs) == jax.tree.structure(like)
    saved = pickle.loads((FIXTURES / f"format_{version}_mesh/all.pickle").read_bytes())
    for name, (_, state) in runs.items():
        b, w = map(np.asarray, state.curvature["S"])
        held = [np.reshape(v, (4, -1)) for v in jax.tree.leaves(saved[name][1].curvature["S"])]
        assert_close(np.hstack([b, w.reshape(4, -1)]), np.hstack(held), 0)
    flat = [np.concatenate([np.ravel(v) for v in jax.tree.leaves(tree)]) for tree in (runs, saved)]
    assert_close(*map(np.sort, flat), 0)
    if library.startswith("orbax") and devices == 4:
        assert_placed(runs)


@pytest.mark.slow
@pytest.mark.parametrize("name", OPTIMIZERS)
def test_a_flat_checkpoint_goes_on_in_blocks_as_it_would_have_flat(name):
    optimizer = OPTIMIZERS[name]
    flat = pickle.loads((FIXTURES / "format_1_mesh/all.pickle").read_bytes())[name]
    upgraded = restored(1, "orbax", blank_runs(EXPLICIT))[name]
    params, state = train(optimizer, *upgraded, 3)
    assert_placed(state)
    assert_close(params, train(optimizer, *flat, 3)[0])
    assert loss(jax.device_get(params)) < loss(flat[0])


@pytest.mark.parametrize("version", [slow(1), 2])
def test_a_pickle_goes_on_with_sharded_parameters(version):
    """It keeps no sharding, and one of format 1 is flat."""
    path = FIXTURES / f"format_{version}_mesh/all.pickle"
    params, state = pickle.loads(path.read_bytes())["no_search"]
    sharded = jax.device_put(params, jax.tree.map(lambda a: a.sharding, placed(EXPLICIT)))
    after, _ = jax.jit(step, static_argnums=0)(OPTIMIZERS["no_search"], sharded, state)
    assert_placed(after)
    assert_close(after, train(OPTIMIZERS["no_search"], params, state, 1)[0])

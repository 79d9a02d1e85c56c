"""Today's states go through every library, and those that do not fit are refused."""

import dataclasses
import io
import pickle
import re
import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import orbax.checkpoint as ocp
import pytest
from flax import serialization
from specimens import OPTIMIZERS, START, STARTS, bowl, labelled, train

import jaxqn
from jaxqn import Status, storage

SOLVER = jaxqn.solver(bowl)


def through_equinox(tree, like):
    file = io.BytesIO()
    eqx.tree_serialise_leaves(file, tree)
    file.seek(0)
    return eqx.tree_deserialise_leaves(file, like)


@pytest.fixture(scope="module")
def saved():
    x0, optimizer = {"w": START, "b": 0.0, "name": "fit"}, OPTIMIZERS["lbfgs"]
    return {
        "state": SOLVER.step(SOLVER.init(START)),
        "batch": jax.vmap(jaxqn.solver(bowl, "lbfgs").init)(STARTS),
        "result": jaxqn.bfgs(labelled, x0, has_aux=True, history="full", maxiter=3),
        "optax": train(optimizer, jnp.asarray(START), optimizer.init(START), 2),
    }


@pytest.mark.parametrize("library", ["pickle", "orbax", "equinox", "flax"])
def test_a_round_trip_changes_nothing(saved, library, tmp_path):
    blank = storage.template(jax.tree.map(jnp.zeros_like, saved), version=2)
    if library == "pickle":
        restored = pickle.loads(pickle.dumps(saved))
    elif library == "equinox":
        restored = through_equinox(saved, blank)
    elif library == "flax":
        restored = serialization.from_bytes(blank, serialization.to_bytes(saved))
    else:
        with ocp.StandardCheckpointer() as checkpointer:
            checkpointer.save(tmp_path / "saved", saved)
            checkpointer.wait_until_finished()
            restored = checkpointer.restore(tmp_path / "saved", blank)
    jax.tree.map(np.testing.assert_array_equal, storage.upgrade(restored), saved)
    steps = SOLVER.step(restored["state"]), SOLVER.step(saved["state"])
    jax.tree.map(np.testing.assert_array_equal, *steps)


@pytest.mark.parametrize("modules", ["jaxqn, flax.serialization", "flax.serialization, jaxqn"])
def test_flax_may_be_imported_first_or_last(modules):
    script = f"import {modules}; assert flax.serialization.is_serializable(jaxqn.Result)"
    subprocess.run([sys.executable, "-c", script], check=True)


def test_a_pickle_names_only_public_modules(saved):
    names = set(re.findall(rb"jaxqn[\w.]*", pickle.dumps([saved, Status.STOPPED], protocol=2)))
    assert names == {b"jaxqn", b"jaxqn.optax"}


def test_the_leaves_of_a_state(saved):
    leaves = jax.tree.leaves_with_path(saved["state"])
    assert [(jax.tree_util.keystr(k, simple=True, separator="."), v.shape) for k, v in leaves] == [
        ("_format", ()), ("_x.arrays.0", (3,)), ("_fun.arrays.0", ()), ("_grad.arrays.0", (3,)),
        ("nit", ()), ("nfev", ()), ("status", ()),
        ("_kind", ()), ("_curvature.H", (3, 3)), ("_fresh", ()),
        ("_memory.counts", (16,)), ("_memory.label", ()), ("_memory.scalars", (40,)),
        ("_memory.vectors", (4, 3)),
    ]  # fmt: skip


def test_another_releases_memory_is_discarded(saved):
    state = saved["state"]
    foreign = dataclasses.replace(state, _memory=jax.tree.map(lambda a: a * 0 + 7, state._memory))
    after = SOLVER.step(foreign)
    warm = jaxqn.bfgs(bowl, state.x, state=state, maxiter=1)
    assert (after.nit, after.nfev) == (state.nit + 1, state.nfev + warm.nfev)
    np.testing.assert_allclose(after.x, warm.x, rtol=1e-12)


def test_an_unknown_format_is_refused(saved):
    later = dataclasses.replace(saved["state"], _format=jnp.int32(3))
    for use in (storage.upgrade, SOLVER.step, lambda state: jaxqn.bfgs(bowl, START, state=state)):
        with pytest.raises(ValueError, match="unknown format 3"):
            use(later)
    assert jax.jit(SOLVER.step)(later).status == Status.INVALID_INPUT
    with pytest.raises(ValueError, match="unknown format 3"):
        pickle.loads(pickle.dumps(later, protocol=0).replace(b"I2\n", b"I3\n", 1))
    with pytest.raises(ValueError, match="Unknown format version 3"):
        storage.template(saved, version=3)
    with pytest.raises(TypeError, match=r"storage\.upgrade"):
        SOLVER.step(storage.template(saved["state"], version=1))


def test_another_method_or_size_is_refused(saved):
    state, cholesky = saved["state"], jaxqn.solver(bowl, "cholesky_bfgs")
    with pytest.raises(ValueError, match="another method"):
        cholesky.step(state)
    with pytest.raises(ValueError, match="another method"):
        cholesky.step(through_equinox(state, cholesky.init(START)))
    with pytest.raises(ValueError, match="another method"):
        serialization.from_bytes(cholesky.init(START), serialization.to_bytes(state))
    with pytest.raises(ValueError, match="another size"):
        jaxqn.bfgs(lambda x: x @ x, np.ones(4), state=state)
    x, state = saved["optax"]
    with pytest.raises(ValueError, match="another method"):
        OPTIMIZERS["bfgs"].update(x, state, x, value_fn=bowl)
    with pytest.raises(ValueError, match="another size"):
        OPTIMIZERS["lbfgs"].update(x[:2], state, x[:2], value_fn=jnp.sum)

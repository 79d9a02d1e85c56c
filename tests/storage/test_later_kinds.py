"""Stored constrained states and results, profiles, and fits with bounds open whole."""

import functools
import pickle
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import orbax.checkpoint as ocp
import pytest
from flax import serialization
from later_specimens import MAKERS, SOLVER, all_readings

from jaxqn import Status

FOLDER = Path(__file__).parents[1] / "fixtures" / "format_2_constrained"


@functools.cache
def blank():
    return jax.tree.map(jnp.zeros_like, {name: jax.eval_shape(m) for name, m in MAKERS.items()})


def opened(library):
    if library == "pickle":
        return pickle.loads((FOLDER / "all.pickle").read_bytes())
    if library == "flax":
        return serialization.from_bytes(blank(), (FOLDER / "all.msgpack").read_bytes())
    if library == "equinox":
        return eqx.tree_deserialise_leaves(FOLDER / "all.eqx", blank())
    with ocp.StandardCheckpointer() as checkpointer:
        return checkpointer.restore(FOLDER / "orbax", blank())


@pytest.mark.parametrize("library", ["pickle", "flax", "equinox", "orbax"])
def test_they_read_as_they_did(library):
    items = opened(library)
    found, expected = all_readings(items), np.load(FOLDER / "readings.npz")
    assert found.keys() == expected.keys() and "on a bound" in str(items["fit"])
    for name, value in found.items():
        np.testing.assert_allclose(value, expected[name], rtol=1e-12, atol=1e-15, err_msg=name)


@pytest.mark.slow
def test_a_stored_state_goes_on():
    items = opened("pickle")
    state = items["state"]
    while state.status == Status.RUNNING:
        state = SOLVER.step(state)
    assert state.status == Status.CONVERGED
    np.testing.assert_allclose(state.x, items["results"].x[0], atol=1e-6)

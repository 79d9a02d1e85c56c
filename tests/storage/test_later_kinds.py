"""Stored constrained states and results, profiles, and fits with bounds open whole."""

import functools
import pickle
from pathlib import Path

import equinox as eqx
import fit_specimens
import jax
import jax.numpy as jnp
import large_specimens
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


def opened(library, folder=FOLDER, blank=blank):
    if library == "pickle":
        return pickle.loads((folder / "all.pickle").read_bytes())
    if library == "flax":
        return serialization.from_bytes(blank(), (folder / "all.msgpack").read_bytes())
    if library == "equinox":
        return eqx.tree_deserialise_leaves(folder / "all.eqx", blank())
    with ocp.StandardCheckpointer() as checkpointer:
        return checkpointer.restore(folder / "orbax", blank())


@pytest.mark.parametrize("library", ["pickle", "flax", "equinox", "orbax"])
def test_they_read_as_they_did(library):
    items = opened(library)
    found, expected = all_readings(items), np.load(FOLDER / "readings.npz")
    assert found.keys() == expected.keys() and "on a bound" in str(items["fit"])
    for name, value in found.items():
        np.testing.assert_allclose(value, expected[name], rtol=1e-12, atol=1e-15, err_msg=name)


@pytest.mark.parametrize("library", ["pickle", "flax", "equinox"])
def test_a_fit_keeps_its_notes_whatever_the_label_of_its_box(library):
    def template():
        return jax.tree.map(jnp.zeros_like, jax.eval_shape(fit_specimens.fits))

    fits = opened(library, FOLDER.with_name("format_2_masked"), template)
    assert list(fits.dof) == [6, 4, 1]
    rows = str(fits[1]).splitlines()
    assert "on a bound" not in rows[2] and rows[3].endswith("on a bound")


@pytest.mark.parametrize("library", ["pickle", "flax", "equinox"])
def test_solves_without_a_matrix_open_whole(library):
    def template():
        return jax.tree.map(jnp.zeros_like, jax.eval_shape(large_specimens.solves))

    items = opened(library, FOLDER.with_name("format_2_large"), template)
    assert items["fit"].dof == 1 and all(item.success for item in items.values())
    for item in items.values():
        np.testing.assert_allclose(item.x, large_specimens.DOTTIE)
        assert item.hess_inv is None


@pytest.mark.slow
def test_a_stored_state_goes_on():
    items = opened("pickle")
    state = items["state"]
    while state.status == Status.RUNNING:
        state = SOLVER.step(state)
    assert state.status == Status.CONVERGED
    np.testing.assert_allclose(state.x, items["results"].x[0], atol=1e-6)

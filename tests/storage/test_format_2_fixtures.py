"""Everything that jaxqn 0.2 could save opens whole, and continues. Its own code wrote the files.

States on a mesh need several devices, and are opened by tests/optax/mesh_checks.py.
"""

import pickle
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import orbax.checkpoint as ocp
import pytest
import specimens
from problems import only
from specimens import METHODS, OPTIMIZERS, bowl

import jaxqn
from jaxqn import storage

FOLDER = Path(__file__).parents[1] / "fixtures/format_2_all"


@pytest.fixture(scope="module")
def pickled():
    return pickle.loads((FOLDER / "all.pickle").read_bytes())


def test_it_reads_as_it_did_when_it_was_saved(pickled):
    found = {name + k: v for name in pickled for k, v in specimens.readings(pickled[name]).items()}
    with np.load(FOLDER / "readings.npz") as expected:
        assert found.keys() == expected.keys()
        for name, value in expected.items():
            assert found[name].dtype == value.dtype
            if value.dtype.kind == "U":
                assert found[name] == value
            else:
                np.testing.assert_allclose(found[name], value, rtol=1e-12, atol=1e-15, err_msg=name)


@pytest.mark.slow
@pytest.mark.parametrize("library", ["orbax", "equinox"])
def test_every_way_gives_the_same_leaves(pickled, library):
    like = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), specimens.shapes(2))
    blank = storage.template(like, version=2)
    if library == "equinox":
        restored = eqx.tree_deserialise_leaves(FOLDER / "all.eqx", blank)
    else:
        restored = ocp.StandardCheckpointer().restore(FOLDER / "orbax", blank)
    jax.tree.map(np.testing.assert_array_equal, storage.upgrade(restored), pickled)


@pytest.mark.parametrize("method", only(METHODS, "bfgs", "lbfgs"))
def test_each_method_continues(pickled, method):
    state = pickled[method]
    after = jaxqn.solver(bowl, method).step(state)
    assert after.nit == 3 and after.fun < state.fun


@pytest.mark.slow
def test_a_fit_gives_a_warm_start(pickled):
    old = pickled["fit"]
    new = jaxqn.least_squares(specimens.residuals, old.x, state=old.state)
    np.testing.assert_allclose(new.x, 1, atol=1e-6)


@pytest.mark.parametrize("name", ["lbfgs", "scale_by_bfgs"])
def test_transformations_continue(pickled, name):
    x, _ = specimens.train(OPTIMIZERS[name], *pickled[f"optax_{name}"], 60)
    np.testing.assert_allclose(x, 1, atol=1e-6)


def test_scipy_results_and_statuses_load():
    dense, limited, status = pickle.loads((FOLDER / "scipy.pickle").read_bytes())
    assert status is jaxqn.Status.CONVERGED and dense.success and limited.success
    np.testing.assert_allclose(limited.hess_inv.todense(), dense.hess_inv, atol=0.1)

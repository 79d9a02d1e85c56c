"""Everything that jaxqn 0.1 could save opens whole, and continues. Its own code wrote the files."""

import pickle
import subprocess
import sys
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import orbax.checkpoint as ocp
import pytest
import specimens
from problems import only
from specimens import BOUNDS, METHODS, OPTIMIZERS, START, bowl

import jaxqn
from jaxqn import Status, storage

FOLDER = Path(__file__).parents[1] / "fixtures/format_1_all"


@pytest.fixture(scope="module")
def shapes():
    return specimens.shapes(1)


@pytest.fixture(scope="module", params=["pickle", "orbax", "orbax, from shapes", "equinox"])
def stored(request, shapes):
    if request.param == "pickle":
        return pickle.loads((FOLDER / "all.pickle").read_bytes())
    like = jax.tree.map(lambda a: jax.numpy.zeros(a.shape, a.dtype), shapes)
    if request.param == "orbax, from shapes":
        like = jax.tree.map(ocp.utils.to_shape_dtype_struct, like)
    blank = storage.template(like, version=1)
    if request.param == "equinox":
        return storage.upgrade(eqx.tree_deserialise_leaves(FOLDER / "all.eqx", blank))
    return storage.upgrade(ocp.StandardCheckpointer().restore(FOLDER / "orbax", blank))


def finish(state, method="bfgs", **options):
    step = jaxqn.solver(bowl, method, **options).step
    step = jax.vmap(step) if state.nit.ndim else step
    while np.any(state.status == Status.RUNNING):
        state = step(state)
    assert np.all(state.status <= Status.PRECISION_LIMIT)
    return state


def test_it_reads_as_it_did_when_it_was_saved(stored, shapes):
    assert jax.tree.structure(stored) == jax.tree.structure(shapes)
    found = {name + k: v for name in stored for k, v in specimens.readings(stored[name]).items()}
    with np.load(FOLDER / "readings.npz") as expected:
        assert found.keys() == expected.keys()
        for name, value in expected.items():
            assert found[name].dtype == value.dtype
            if value.dtype.kind == "U":
                assert found[name] == value
            else:
                np.testing.assert_allclose(found[name], value, rtol=1e-12, atol=1e-15, err_msg=name)


@pytest.fixture(scope="module")
def pickled():
    return pickle.loads((FOLDER / "all.pickle").read_bytes())


def test_every_way_gives_the_same_leaves(stored, pickled):
    """So what continues from the pickle, below, continues from each."""
    jax.tree.map(np.testing.assert_array_equal, stored, pickled)


@pytest.mark.parametrize("method", only(METHODS, "lbfgs"))
def test_each_method_continues(pickled, method):
    state = pickled[method]
    after = jaxqn.solver(bowl, method).step(state)
    assert after.nit == 3 and after.nfev > state.nfev and after.fun < state.fun
    np.testing.assert_allclose(finish(state, method).x, 1, atol=1e-6)


@pytest.mark.slow
def test_bounded_batched_and_float32_states_continue(pickled):
    end = finish(pickled["bounded"], "lbfgs", bounds=BOUNDS)
    assert end.x[0] == 0.5
    np.testing.assert_allclose(jax.grad(bowl)(end.x)[1:], 0, atol=1e-6)
    np.testing.assert_allclose(finish(pickled["batched"]).x, 1, atol=1e-6)
    np.testing.assert_allclose(finish(pickled["single"]).x, 1, atol=1e-3)


@pytest.mark.slow
def test_a_finished_state_stays_as_it_is(pickled):
    state = pickled["at_the_limit"].state
    jax.tree.map(np.testing.assert_array_equal, jax.vmap(jaxqn.solver(bowl).step)(state), state)


@pytest.mark.slow
def test_results_give_warm_starts(pickled):
    old = pickled["root"]
    np.testing.assert_allclose(jaxqn.root(specimens.equations, old.x, state=old.state).x, 1)
    old = pickled["recorded"]
    new = jaxqn.bfgs(specimens.labelled, old.x, has_aux=True, state=old.state)
    assert new.success and new.x["name"] == "fit"
    np.testing.assert_allclose([*new.x["w"], new.x["b"]], 1, atol=1e-6)


@pytest.mark.parametrize("name", only(list(OPTIMIZERS), "lbfgs"))
def test_each_transformation_continues(pickled, name):
    x, _ = specimens.train(OPTIMIZERS[name], *pickled[f"optax_{name}"], 60)
    np.testing.assert_allclose(x, 1, atol=1e-6)


def test_scipy_results_and_statuses_load():
    dense, limited, status = pickle.loads((FOLDER / "scipy.pickle").read_bytes())
    assert status is Status.CONVERGED and dense.success and "gtol" in dense.message
    exact = np.linalg.inv(jax.hessian(bowl)(np.ones(3)))
    np.testing.assert_allclose(limited.hess_inv @ START, exact @ START, atol=0.1)


def test_a_pickle_loads_before_jaxqn_is_imported():
    script = "import pickle, sys; assert pickle.load(open(sys.argv[1], 'rb'))['bfgs'].nit == 2"
    subprocess.run([sys.executable, "-c", script, FOLDER / "all.pickle"], check=True)

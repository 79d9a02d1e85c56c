"""The fixtures that format 1 was released with. They are never regenerated."""

import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest
from problems import rosenbrock

import jaxqn

FIXTURES = Path(__file__).parents[1] / "fixtures"


def train(params, state, steps):
    def step(carry, _):
        params, state = carry
        value, grad = optax.value_and_grad_from_state(rosenbrock)(params, state=state)
        updates, state = jaxqn.optax.lbfgs().update(
            grad, state, params, value=value, grad=grad, value_fn=rosenbrock
        )
        return (optax.apply_updates(params, updates), state), None

    return jax.lax.scan(step, (params, state), length=steps)[0]


def equations(x):
    return jnp.array([x[0] ** 3 - 1, x[0] - x[1]])


@pytest.fixture(scope="module")
def stored():
    return pickle.loads((FIXTURES / "format_1/states.pickle").read_bytes())


@pytest.mark.slow
@pytest.mark.parametrize("method", ["bfgs", "lbfgs", "sr1", "cholesky_bfgs"])
def test_a_pickled_state_continues(stored, method):
    state, step = stored[method], jax.jit(jaxqn.solver(rosenbrock, method).step)
    assert state.nit == 2 and state.fun == pytest.approx(rosenbrock(state.x))
    while state.status == jaxqn.Status.RUNNING:
        state = step(state)
    np.testing.assert_allclose(state.x, 1, atol=1e-7)


@pytest.mark.slow
def test_pickled_root_and_optax_states_continue(stored):
    state = stored["root"]
    np.testing.assert_allclose(jaxqn.root(equations, state.x, state=state).x, 1)
    np.testing.assert_allclose(train(*stored["optax"], 60)[0], 1, atol=1e-6)


def test_an_orbax_checkpoint_holds_the_same_states(stored):
    x0 = jnp.zeros(2)
    blank = {method: jaxqn.solver(rosenbrock, method).init(x0) for method in ("bfgs", "lbfgs")}
    blank["optax"] = x0, jaxqn.optax.lbfgs().init(x0)
    old = jaxqn.storage.template(blank, version=1)
    restored = jaxqn.storage.upgrade(
        ocp.StandardCheckpointer().restore(FIXTURES / "format_1/orbax", old)
    )
    jax.tree.map(np.testing.assert_array_equal, restored, {key: stored[key] for key in blank})

"""What was released keeps working: names, signatures and stored states.

The fixtures are never regenerated. A new format gets a new folder, written by `save`.
"""

import inspect
import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest
from problems import METHODS, START, rosenbrock

import jaxqn

FIXTURES = Path(__file__).parent / "fixtures"
MODULES = ["diagnostics", "line_search", "optax", "plot", "scipy", "updates"]


def interface():
    """A line for every public name, with its parameters and their plain defaults."""

    def describe(name, item):
        if inspect.isfunction(item):
            parameters = [
                p.replace(annotation=p.empty, default=p.default if plain(p.default) else ...)
                for p in inspect.signature(item).parameters.values()
            ]
            yield f"{name}{inspect.Signature(parameters)}"
        elif item is jaxqn.Status:
            yield from (f"{name}.{status.name} = {status.value}" for status in item)
        elif inspect.isclass(item):
            members = {**vars(item), **dict.fromkeys(inspect.get_annotations(item))}
            for member in sorted(m for m in members if not m.startswith("_")):
                yield from describe(f"{name}.{member}", members[member])
        else:
            yield name

    def plain(default):
        return default in (None, (), inspect.Parameter.empty) or isinstance(
            default, int | float | str
        )

    for module in [jaxqn, *(getattr(jaxqn, name) for name in MODULES)]:
        for name in module.__all__:
            yield from describe(f"{module.__name__}.{name}", getattr(module, name))


def test_public_names_and_signatures():
    assert sorted(interface()) == (FIXTURES / "interface.txt").read_text().splitlines()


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


def halfway(methods):
    """Solves and a training run, stopped early."""
    solvers = {method: jaxqn.solver(rosenbrock, method) for method in methods}
    states = {
        name: solver.step(solver.step(solver.init(START))) for name, solver in solvers.items()
    }
    x0 = jnp.asarray(START)
    return states | {"optax": train(x0, jaxqn.optax.lbfgs().init(x0), 5)}


def save(folder):
    states = halfway(METHODS)
    ocp.StandardCheckpointer().save(
        folder / "orbax", {k: states[k] for k in ("bfgs", "lbfgs", "optax")}
    )
    states["root"] = jaxqn.root(equations, 2 * np.ones(2), maxiter=2).state
    (folder / "states.pickle").write_bytes(pickle.dumps(states))


@pytest.fixture(scope="module")
def stored():
    return pickle.loads((FIXTURES / "format_1/states.pickle").read_bytes())


@pytest.mark.parametrize("method", ["bfgs", "lbfgs", "sr1", "cholesky_bfgs"])
def test_a_pickled_state_continues(stored, method):
    state, step = stored[method], jax.jit(jaxqn.solver(rosenbrock, method).step)
    assert state.nit == 2 and state.fun == pytest.approx(rosenbrock(state.x))
    while state.status == jaxqn.Status.RUNNING:
        state = step(state)
    np.testing.assert_allclose(state.x, 1, atol=1e-7)


def test_pickled_root_and_optax_states_continue(stored):
    state = stored["root"]
    np.testing.assert_allclose(jaxqn.root(equations, state.x, state=state).x, 1)
    np.testing.assert_allclose(train(*stored["optax"], 60)[0], 1, atol=1e-6)


def test_an_orbax_checkpoint_holds_the_same_states(stored):
    x0 = jnp.zeros(2)
    blank = {method: jaxqn.solver(rosenbrock, method).init(x0) for method in ("bfgs", "lbfgs")}
    blank["optax"] = x0, jaxqn.optax.lbfgs().init(x0)
    restored = ocp.StandardCheckpointer().restore(FIXTURES / "format_1/orbax", blank)
    jax.tree.map(np.testing.assert_array_equal, restored, {key: stored[key] for key in blank})

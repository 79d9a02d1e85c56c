"""Training runs on four devices, made with the public interface alone.

`python tests/storage/mesh_specimens.py FOLDER`, run with a release's own code, writes that
release's fixtures. A released fixture is never written again.
"""

import functools
import pickle
import sys
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
from jax.sharding import AxisType

import jaxqn

TARGET = {"b": np.linspace(1, 2, 8), "w": np.linspace(-1, 1, 24).reshape(3, 8)}
START = jax.tree.map(lambda a: np.cos(9 * a), TARGET)
OPTIMIZERS = {
    "search": jaxqn.optax.lbfgs(memory_size=4),
    "no_search": jaxqn.optax.lbfgs(0.5, 4, linesearch=None),
}


def loss(params):
    return sum(jnp.sum(jnp.cosh(params[name] - TARGET[name])) for name in TARGET)


def placed(axis_type=AxisType.Auto, devices=4):
    """The start, with the columns of w on different devices and a copy of b on each."""
    mesh = jax.make_mesh((devices,), ("d",), axis_types=(axis_type,))
    specs = {"b": jax.P(), "w": jax.P(None, "d")}
    return {
        name: jax.device_put(START[name], jax.NamedSharding(mesh, specs[name])) for name in specs
    }


def step(optimizer, params, state):
    if optax.tree.get(state, "value") is None:
        value, grad = jax.value_and_grad(loss)(params)
    else:
        value, grad = optax.value_and_grad_from_state(loss)(params, state=state)
    updates, state = optimizer.update(grad, state, params, value=value, grad=grad, value_fn=loss)
    return optax.apply_updates(params, updates), state


@functools.partial(jax.jit, static_argnums=0)
def train(optimizer, params, state, steps):
    return jax.lax.fori_loop(0, steps, lambda _, run: step(optimizer, *run), (params, state))


def save(folder):
    folder.mkdir()
    runs = {name: train(o, placed(), o.init(placed()), 3) for name, o in OPTIMIZERS.items()}
    (folder / "all.pickle").write_bytes(pickle.dumps(runs))
    eqx.tree_serialise_leaves(folder / "all.eqx", runs)
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(folder / "orbax", runs)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", 4)
    save(Path(sys.argv[1]).resolve())

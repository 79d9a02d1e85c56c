"""The kinds that jaxqn 0.3 added to format 2.

`python tests/storage/later_specimens.py FOLDER`, run with that release's code, wrote their
fixtures. A released fixture is never written again.
"""

import pickle
import sys
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import orbax.checkpoint as ocp
from flax import serialization
from specimens import BOUNDS, START, STARTS, bowl, readings, residuals

import jaxqn

CONSTRAINTS = {"eq": lambda x: x.sum() - 2, "ineq": lambda x: {"ball": 4 - x @ x, "floor": x + 1}}
SOLVER = jaxqn.solver(bowl, **CONSTRAINTS)
MAKERS = {
    "state": lambda: SOLVER.step(SOLVER.init(START)),
    "result": lambda: jaxqn.sqp(bowl, START, maxiter=2, history=True, **CONSTRAINTS),
    "results": lambda: jax.vmap(lambda x0: jaxqn.sqp(bowl, x0, **CONSTRAINTS))(STARTS),
    "fit": lambda: jaxqn.least_squares(residuals, START, bounds=BOUNDS, fixed=[False, False, True]),
    "profile": lambda: jaxqn.profile(bowl, jnp.ones(3)),
}


def all_readings(items):
    """All that a user can read from them, as plain arrays by name."""
    more = {
        name: (items[name].multipliers, items[name].violation) for name in ("result", "results")
    }
    both = {**items, "more": more}
    return {name + key: v for name, item in both.items() for key, v in readings(item).items()}


def save(folder):
    folder.mkdir()
    items = {name: make() for name, make in MAKERS.items()}
    (folder / "all.pickle").write_bytes(pickle.dumps(items))
    (folder / "all.msgpack").write_bytes(serialization.to_bytes(items))
    eqx.tree_serialise_leaves(folder / "all.eqx", items)
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(folder / "orbax", items)
    np.savez_compressed(folder / "readings.npz", **all_readings(items))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    save(Path(sys.argv[1]).resolve())

"""Fits with masked rows and entries on a bound, whose notes are in a state's box.

`python tests/storage/fit_specimens.py FOLDER`, run with the code of jaxqn 0.3, wrote their
fixtures. A released fixture is never written again.
"""

import pickle
import sys
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from flax import serialization

import jaxqn

T = np.arange(8.0)


def fit(rows):
    """A line through the first `rows` points, whose slope of 2 is held down to 1."""
    bounds = {"slope": (None, 1)}
    start = {"level": 0.0, "slope": 0.0}
    return jaxqn.least_squares(
        lambda p: p["level"] + (p["slope"] - 2) * T, start, mask=rows > T, bounds=bounds
    )


def fits():
    return jax.vmap(fit)(jnp.array([8, 6, 3]))


def write(folder, made):
    folder.mkdir()
    (folder / "all.pickle").write_bytes(pickle.dumps(made))
    (folder / "all.msgpack").write_bytes(serialization.to_bytes(made))
    eqx.tree_serialise_leaves(folder / "all.eqx", made)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    write(Path(sys.argv[1]), fits())

"""The results of the methods that form no matrix.

`python tests/storage/large_specimens.py FOLDER` wrote their fixtures. A released fixture is never
written again.
"""

import sys
from pathlib import Path

import jax
import jax.numpy as jnp
from fit_specimens import write

import jaxqn

DOTTIE = 0.7390851332151607


def solves():
    def g(x):
        return jnp.cos(x) - x

    return {
        "fit": jaxqn.least_squares(lambda x: jnp.stack([g(x), 2 * g(x)]), 1.0, method="krylov"),
        "root": jaxqn.root(g, 1.0, method="krylov"),
        "fixed point": jaxqn.fixed_point(jnp.cos, 1.0),
    }


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    write(Path(sys.argv[1]).resolve(), solves())

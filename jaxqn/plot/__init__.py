"""Pictures of solves and fits. They need matplotlib, which the `plot` extra installs.

`convergence` and `path` take one result, a list of them, or a dict from labels to results. A batch
from `jax.vmap` gives a curve for each of its problems, all in one colour.
"""

from jaxqn.plot._fits import fit, profile
from jaxqn.plot._solves import convergence, path

__all__ = ["convergence", "fit", "path", "profile"]

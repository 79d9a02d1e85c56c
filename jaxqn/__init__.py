"""Quasi-Newton optimisation for JAX: one call that works under `jit`, `vmap` and `grad`."""

from jaxqn import diagnostics, line_search, optax, plot, scipy, updates
from jaxqn._methods import (
    bfgs,
    cholesky_bfgs,
    dfp,
    lbfgs,
    newton,
    sr1,
    ssbfgs,
    ssbroyden,
    steepest_descent,
)
from jaxqn._minimize import Solver, minimize, solver
from jaxqn._root import root
from jaxqn._state import History, QNState, Result
from jaxqn._status import Status

__version__ = "0.1.0"

__all__ = [
    "History",
    "QNState",
    "Result",
    "Solver",
    "Status",
    "bfgs",
    "cholesky_bfgs",
    "dfp",
    "diagnostics",
    "lbfgs",
    "line_search",
    "minimize",
    "newton",
    "optax",
    "plot",
    "root",
    "scipy",
    "solver",
    "sr1",
    "ssbfgs",
    "ssbroyden",
    "steepest_descent",
    "updates",
]

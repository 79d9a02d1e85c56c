"""Quasi-Newton optimisation for JAX: one call that works under `jit`, `vmap` and `grad`."""

from jaxqn import line_search, updates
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
    "lbfgs",
    "line_search",
    "minimize",
    "newton",
    "solver",
    "sr1",
    "ssbfgs",
    "ssbroyden",
    "steepest_descent",
    "updates",
]

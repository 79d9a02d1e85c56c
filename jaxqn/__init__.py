"""Quasi-Newton optimisation for JAX: one call that works under `jit`, `vmap` and `grad`."""

from jaxqn import diagnostics, line_search, optax, plot, scipy, storage, updates
from jaxqn._api.constrained import ConstrainedResult, Multipliers, sqp
from jaxqn._api.errors import covariance, labels, propagate, standard_errors
from jaxqn._api.least_squares import Fit, least_squares
from jaxqn._api.map import map
from jaxqn._api.methods import (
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
from jaxqn._api.minimize import Solver, minimize, solver
from jaxqn._api.profile import Profile, profile
from jaxqn._api.result import History, Result
from jaxqn._api.root import fixed_point, root
from jaxqn._api.state import QNState
from jaxqn._base.status import Status

__version__ = "0.3.0"

__all__ = [
    "ConstrainedResult",
    "Fit",
    "History",
    "Multipliers",
    "Profile",
    "QNState",
    "Result",
    "Solver",
    "Status",
    "bfgs",
    "cholesky_bfgs",
    "covariance",
    "dfp",
    "diagnostics",
    "fixed_point",
    "labels",
    "lbfgs",
    "least_squares",
    "line_search",
    "map",
    "minimize",
    "newton",
    "optax",
    "plot",
    "profile",
    "propagate",
    "root",
    "scipy",
    "solver",
    "sqp",
    "sr1",
    "ssbfgs",
    "ssbroyden",
    "standard_errors",
    "steepest_descent",
    "storage",
    "updates",
]

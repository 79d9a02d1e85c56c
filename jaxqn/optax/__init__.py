"""Quasi-Newton methods as optax transformations, called as `optax.lbfgs` is."""

from jaxqn.optax._aliases import bfgs, lbfgs, scale_by_bfgs, scale_by_lbfgs, ssbroyden
from jaxqn.optax._state import LookbackState, OptimizerState, SearchState

__all__ = [
    "LookbackState",
    "OptimizerState",
    "SearchState",
    "bfgs",
    "lbfgs",
    "scale_by_bfgs",
    "scale_by_lbfgs",
    "ssbroyden",
]

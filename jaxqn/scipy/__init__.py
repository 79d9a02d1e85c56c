"""`minimize` with the calling convention of `scipy.optimize` and `jax.scipy.optimize`."""

from jaxqn.scipy._minimize import minimize
from jaxqn.scipy._result import OptimizeResult, OptimizeResults

__all__ = ["OptimizeResult", "OptimizeResults", "minimize"]

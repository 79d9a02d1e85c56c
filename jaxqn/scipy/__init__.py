"""`minimize` and `curve_fit`, called as in `scipy.optimize` and `jax.scipy.optimize`."""

from jaxqn.scipy._curve_fit import curve_fit
from jaxqn.scipy._minimize import minimize
from jaxqn.scipy._result import OptimizeResult, OptimizeResults

__all__ = ["OptimizeResult", "OptimizeResults", "curve_fit", "minimize"]

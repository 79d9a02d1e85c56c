"""The theory made visible: rates of convergence, the quality of a model, and a gradient check.

```python
import jax.numpy as jnp
import jaxqn

result = jaxqn.bfgs(lambda x: x**2 + jnp.exp(x), 1.0, history="full", maxiter=50)
print(jaxqn.diagnostics.error_ratios(result))
```
"""

from jaxqn.diagnostics._gradient_check import GradientCheck, check_gradient
from jaxqn.diagnostics._rates import (
    convergence_order,
    dennis_more_ratio,
    error_ratios,
    secant_residual,
)

__all__ = [
    "GradientCheck",
    "check_gradient",
    "convergence_order",
    "dennis_more_ratio",
    "error_ratios",
    "secant_residual",
]

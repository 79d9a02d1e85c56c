"""The secant updates, as pure functions of `(matrix, s, y)`.

With s = x₊ - x and y = g₊ - g, an update of a Hessian or Jacobian B satisfies B₊s = y, and an
update of an inverse H satisfies H₊y = s.

```python
import jax.numpy as jnp
from jaxqn import updates

s, y = jnp.array([1.0, 0.0]), jnp.array([2.0, 1.0])
H = updates.bfgs_inverse(jnp.eye(2), s, y)
assert jnp.allclose(H @ y, s)
```
"""

from jaxqn._base.formulas import (
    bfgs,
    bfgs_cholesky,
    bfgs_inverse,
    broyden,
    broyden_family_inverse,
    broyden_inverse,
    dfp,
    dfp_inverse,
    least_change_inverse,
    sr1,
    sr1_inverse,
)

__all__ = [
    "bfgs",
    "bfgs_cholesky",
    "bfgs_inverse",
    "broyden",
    "broyden_family_inverse",
    "broyden_inverse",
    "dfp",
    "dfp_inverse",
    "least_change_inverse",
    "sr1",
    "sr1_inverse",
]

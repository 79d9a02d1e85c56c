"""Line searches, to pass as `line_search=`. Along a direction d, φ(α) = f(x + αd).

Every search treats a non-finite trial point as a step that was too long.

```python
import jaxqn

result = jaxqn.bfgs(lambda x: (x - 3.0) ** 2, 0.0, line_search=jaxqn.line_search.zoom(c2=0.1))
assert result.success
```
"""

import jax as _jax

from jaxqn._search.backtracking import Backtracking, Fixed
from jaxqn._search.line import LineSearch, Scalar
from jaxqn._search.wolfe import Exact, Wolfe

__all__ = ["backtracking", "exact", "fixed", "weak_wolfe", "zoom"]


def zoom(c1: Scalar = 1e-4, c2: Scalar = 0.9) -> LineSearch:
    """The strong Wolfe search, and the default.

    It accepts α when φ(α) ≤ φ(0) + c₁αφ'(0) and |φ'(α)| ≤ c₂|φ'(0)|. A smaller `c2` spends more
    evaluations on a more exact step.
    """
    return _checked(Wolfe(c1, c2), f"zoom needs 0 < c1 < c2 < 1, but got {c1=}, {c2=}")


def weak_wolfe(c1: Scalar = 1e-4, c2: Scalar = 0.9) -> LineSearch:
    """The weak Wolfe search, which suits functions with kinks.

    It accepts α when φ(α) ≤ φ(0) + c₁αφ'(0) and φ'(α) ≥ c₂φ'(0).
    """
    return _checked(
        Wolfe(c1, c2, strong=False),
        f"weak_wolfe needs 0 < c1 < c2 < 1, but got {c1=}, {c2=}",
    )


def backtracking(shrink: Scalar = 0.5, c1: Scalar = 1e-4) -> LineSearch:
    """Armijo backtracking: the first α of 1, shrink, shrink², … with φ(α) ≤ φ(0) + c₁αφ'(0).

    A step may have yᵀs ≤ 0. Methods that need positive curvature then damp the pair.
    """
    return _checked(
        Backtracking(shrink, c1),
        f"backtracking needs 0 < shrink < 1 and 0 < c1 < 1, but got {shrink=}, {c1=}",
    )


def exact() -> LineSearch:
    """A local minimiser of φ: |φ'(α)| ≤ 1e-10·|φ'(0)|, or as near as rounding allows."""
    return Exact(1e-12, 1e-10)


def fixed(step: Scalar = 1.0) -> LineSearch:
    """No search: α = `step`, even if f rises."""
    return _checked(Fixed(step), f"fixed needs a finite step > 0, but got {step=}")


def _checked(search: LineSearch, complaint: str) -> LineSearch:
    valid = search.is_valid()
    if not isinstance(valid, _jax.core.Tracer) and not valid:
        raise ValueError(f"{complaint}. Leave them out to use the defaults.")
    return search

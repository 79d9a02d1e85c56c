"""A function for each method. All take the arguments of `minimize`."""

from collections.abc import Callable
from typing import Any, Unpack

from jaxqn._api.minimize import minimize
from jaxqn._api.options import Options, lists_options
from jaxqn._api.result import Result

Objective = Callable[..., Any]


@lists_options()
def bfgs(
    f: Objective, x0: Any, args: Any = (), *, l1: Any = None, **options: Unpack[Options]
) -> Result:
    """Minimise by BFGS: the first choice up to about a thousand unknowns. See `minimize`.

    The direction is -Hg, and H₊ = (I - ρsyᵀ) H (I - ρysᵀ) + ρssᵀ with ρ = 1/yᵀs. Unless you give
    `hess_inv0`, H is first enlarged by sᵀBs/yᵀs whenever that exceeds 2.

    `l1` adds Σweightᵢ·|xᵢ| to f. It is a scalar, a prefix of `x0` or a dict for some of its keys,
    and may be traced. `fun` and `jac` include the penalty, and the answer's zeros are exact.

    ```python
    import jax.numpy as jnp
    import jaxqn

    result = jaxqn.bfgs(lambda x: x**2 + jnp.exp(x), 1.0)
    assert abs(result.x + 0.35173) < 1e-3
    ```
    """
    return minimize(f, x0, args, method="bfgs", l1=l1, **options)


@lists_options()
def lbfgs(
    f: Objective,
    x0: Any,
    args: Any = (),
    *,
    memory: int = 10,
    preconditioner: Callable[[Any], Any] | None = None,
    l1: Any = None,
    **options: Unpack[Options],
) -> Result:
    """Minimise by limited-memory BFGS, for large problems. See `minimize`.

    H is the BFGS update of a diagonal by the last `memory` pairs, so an iteration takes
    O(memory·n) time and space. The diagonal learns the units of x, unless `hess_inv0` gives it.
    `l1` is as for `bfgs`.

    A `preconditioner` takes the place of that diagonal. It maps a pytree like `x0` to another, and
    roughly applies the inverse Hessian, or any positive multiple of it. `hess_inv` leaves it out.

    ```python
    import jax.numpy as jnp
    import jaxqn

    result = jaxqn.lbfgs(lambda x: x**2 + jnp.exp(x), 1.0, memory=5)
    assert abs(result.x + 0.35173) < 1e-3
    ```
    """
    own: dict[str, Any] = {"memory": memory, "preconditioner": preconditioner, "l1": l1}
    return minimize(f, x0, args, method="lbfgs", **own, **options)


@lists_options()
def dfp(f: Objective, x0: Any, args: Any = (), **options: Unpack[Options]) -> Result:
    """Minimise by the Davidon-Fletcher-Powell method. See `minimize`.

    H₊ = H - Hy(Hy)ᵀ/yᵀHy + ssᵀ/yᵀs. It needs accurate steps, so the default search is
    `zoom(c2=0.1)`.

    ```python
    import jax.numpy as jnp
    import jaxqn

    result = jaxqn.dfp(lambda x: x**2 + jnp.exp(x), 1.0)
    assert abs(result.x + 0.35173) < 1e-3
    ```
    """
    return minimize(f, x0, args, method="dfp", **options)


@lists_options()
def sr1(f: Objective, x0: Any, args: Any = (), **options: Unpack[Options]) -> Result:
    """Minimise by the symmetric rank-one method, which can use negative curvature. See `minimize`.

    B₊ = B + uuᵀ/uᵀs with u = y - Bs. Each step minimises the quadratic model in a trust region.
    Given a `line_search`, it instead searches along whichever of ±Hg descends; only that form
    takes `bounds`.

    ```python
    import jax.numpy as jnp
    import jaxqn

    result = jaxqn.sr1(lambda x: x**2 + jnp.exp(x), 1.0)
    assert abs(result.x + 0.35173) < 1e-3
    ```
    """
    return minimize(f, x0, args, method="sr1", **options)


@lists_options()
def ssbfgs(f: Objective, x0: Any, args: Any = (), **options: Unpack[Options]) -> Result:
    """Minimise by self-scaled BFGS. See `minimize`.

    Before each BFGS update, H is multiplied by max(1, sᵀBs/yᵀs).

    ```python
    import jax.numpy as jnp
    import jaxqn

    result = jaxqn.ssbfgs(lambda x: x**2 + jnp.exp(x), 1.0)
    assert abs(result.x + 0.35173) < 1e-3
    ```
    """
    return minimize(f, x0, args, method="ssbfgs", **options)


@lists_options()
def ssbroyden(f: Objective, x0: Any, args: Any = (), **options: Unpack[Options]) -> Result:
    """Minimise by the self-scaled Broyden method, for very ill-conditioned losses. See `minimize`.

    H₊ = [H - Hy(Hy)ᵀ/yᵀHy + φ(yᵀHy)vvᵀ]/τ + ssᵀ/yᵀs with v = s/yᵀs - Hy/yᵀHy, where each pair
    chooses its own φ and τ (Al-Baali, 1998).

    ```python
    import jax.numpy as jnp
    import jaxqn

    result = jaxqn.ssbroyden(lambda x: x**2 + jnp.exp(x), 1.0)
    assert abs(result.x + 0.35173) < 1e-3
    ```
    """
    return minimize(f, x0, args, method="ssbroyden", **options)


@lists_options()
def cholesky_bfgs(f: Objective, x0: Any, args: Any = (), **options: Unpack[Options]) -> Result:
    """Minimise by BFGS on a factor of B = LLᵀ, which stays positive definite. See `minimize`.

    Givens rotations update L in O(n²), and two triangular solves give the direction.

    ```python
    import jax.numpy as jnp
    import jaxqn

    result = jaxqn.cholesky_bfgs(lambda x: x**2 + jnp.exp(x), 1.0)
    assert abs(result.x + 0.35173) < 1e-3
    ```
    """
    return minimize(f, x0, args, method="cholesky_bfgs", **options)


@lists_options()
def newton(f: Objective, x0: Any, args: Any = (), **options: Unpack[Options]) -> Result:
    """Minimise by Newton's method, d = -∇²f⁻¹g, at O(n³) an iteration. See `minimize`.

    The Hessian's eigenvalues are replaced by their magnitudes and kept clear of zero, so every
    direction descends. `nfev` does not count Hessians. It takes no `bounds` or `hess_inv0`.

    ```python
    import jax.numpy as jnp
    import jaxqn

    result = jaxqn.newton(lambda x: x**2 + jnp.exp(x), 1.0)
    assert abs(result.x + 0.35173) < 1e-3
    ```
    """
    return minimize(f, x0, args, method="newton", **options)


@lists_options()
def steepest_descent(
    f: Objective, x0: Any, args: Any = (), *, normalize: bool = False, **options: Unpack[Options]
) -> Result:
    """Minimise along d = -g, or -g/‖g‖ with `normalize`: a baseline. See `minimize`.

    It takes no `hess_inv0`.

    ```python
    import jax.numpy as jnp
    import jaxqn

    result = jaxqn.steepest_descent(lambda x: x**2 + jnp.exp(x), 1.0)
    assert abs(result.x + 0.35173) < 1e-3
    ```
    """
    return minimize(f, x0, args, method="steepest_descent", normalize=normalize, **options)

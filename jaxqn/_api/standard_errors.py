"""`standard_errors`: from a likelihood's exact Hessian."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn._api import options as _options
from jaxqn._base.arrays import diagonal_matrix, divide, epsilon, filled_like, matmul
from jaxqn._boundary.bounds import as_region
from jaxqn._boundary.jaxpr.cache import run_afresh
from jaxqn._boundary.jaxpr.capture import Captured
from jaxqn._boundary.layout import Layout, as_start
from jaxqn._boundary.objective import capture_objective
from jaxqn._boundary.shards import own_start
from jaxqn._minimise.box import Unconstrained


def standard_errors(f: Callable[..., Any], x: Any, args: Any = (), *, bounds: Any = None) -> Any:
    """The standard errors of the estimate `x`, at which `f(x, *args)` is least.

    They are the square roots of the diagonal of the inverse Hessian, shaped like `x`. An entry that
    can move with no rise in f, alone or with others, gets an infinite error.

    ```python
    import jax.numpy as jnp
    import jaxqn

    counts = jnp.array([3.0, 5.0, 4.0, 4.0])

    def f(rate):
        return jnp.sum(rate - counts * jnp.log(rate))

    rate = jaxqn.bfgs(f, 1.0).x
    assert jnp.allclose(jaxqn.standard_errors(f, rate), 1, rtol=1e-3)
    ```

    Args:
        f: The negative log-likelihood, summed over the data: a mean would inflate the errors.
        x: Its minimum, as any pytree.
        args: Extra arguments, as for `minimize`.
        bounds: As for `minimize`. An entry that rests on a bound is held fixed, and its own error
            is NaN.
    """
    args = _options.as_args(args)
    split = own_start(as_start(x), f, args, bounds, paired=False)
    layout = Layout.of(split)
    _options.check_dense_size(layout, None, "f of only the entries whose errors you need")
    evaluate, _ = capture_objective(f, split, args, False, False)
    region = as_region(bounds, split)
    errors = run_afresh(_errors, (layout, evaluate, region, layout.unknowns(split)))
    return layout.only(split, errors).tree


def _errors(estimate: tuple[Layout, Captured, Unconstrained, list[Any]]) -> list[Array]:
    layout, evaluate, region, unknowns = estimate
    x = layout.flatten(unknowns)
    # Reverse mode twice, since f may hold a custom_vjp.
    _, pullback, point = jax.vjp(lambda x: ((at := evaluate(x)).grad, at), x, has_aux=True)
    _, free = region.pin(x, point.grad)
    free = jnp.full(x.shape, True) if free is None else free

    def times_hessian(v: Array) -> Array:
        return jnp.where(free, pullback(jnp.where(free, v, 0))[0], v)

    errors = _of_hessian(jax.vmap(times_hessian), jnp.where(free, divide(point.grad, x), 0))
    return layout.unflatten(jnp.where(free & jnp.isfinite(point.fun), errors, jnp.nan))


def _of_hessian(times_hessian: Callable[[Array], Array], tilt: Array) -> Array:
    """`tilt` is g/x: the curvature that a flat but curved valley shows, just off its floor."""
    H = times_hessian(diagonal_matrix(filled_like(tilt, 1)))
    units = divide(1, jnp.sqrt(jnp.abs(jnp.diagonal(H))))
    _, rough = jnp.linalg.eigh(H * units[:, None] * units[None, :])
    # The rounding of long sums swamps H's small curvatures, but not products along their own axes.
    axes = units[:, None] * rough
    curvatures, turn = jnp.linalg.eigh(matmul(times_hessian(axes.T), axes))
    shares, eps = matmul(rough, turn) ** 2, epsilon(H)
    off_floor = jnp.minimum(4 * matmul(jnp.abs(tilt) * units**2, shares), eps**0.5)
    blur = 8 * eps * jnp.maximum(curvatures[-1], 1) + off_floor
    flat = curvatures <= blur
    variances = matmul(shares, jnp.where(flat, 0, divide(1, curvatures)))
    lost = matmul(shares, jnp.where(flat, 1 / blur, 0)) > variances
    return jnp.where(lost, jnp.inf, units * jnp.sqrt(variances))

"""The public transformations."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
import optax
from jax import Array

from jaxqn._models.base import Model
from jaxqn._models.dense import Bfgs
from jaxqn._models.limited import Lbfgs
from jaxqn._models.self_scaled import SelfScaledBroyden
from jaxqn.optax._searching import Search
from jaxqn.optax._transform import ModelFor, transformation

# Twice optax's default. With 10 pairs the two need as many evaluations, give or take chance.
DEFAULT_MEMORY = 20


def lbfgs(
    learning_rate: optax.ScalarOrSchedule | None = None,
    memory_size: int = DEFAULT_MEMORY,
    scale_init_precond: bool = True,
    linesearch: Search | None = Lbfgs.default_search,
    *,
    preconditioner: Callable[[Any], Any] | None = None,
) -> optax.GradientTransformationExtraArgs:
    """L-BFGS, in the place of `optax.lbfgs`.

    The update is -α·learning_rate·Hg, where α comes from the line search, and H is the BFGS
    inverse Hessian of the last `memory_size` pairs s = x₊ - x, y = g₊ - g.

    Args:
        learning_rate: A number or a schedule; 1 if left out. A line search may overrule it.
        memory_size: The number of pairs to keep. Each is two copies of the parameters.
        scale_init_precond: Fit the first H to the problem. If false, it is the identity.
        linesearch: One of `jaxqn.line_search`, one of optax's, or None for α = 1. With None,
            `update(grads, state, params)` is enough.
        preconditioner: As for `jaxqn.lbfgs`: a function from a pytree like the parameters to
            another, which roughly applies the inverse Hessian. It becomes the first H.

    ```python
    import jax.numpy as jnp
    import optax

    import jaxqn

    def loss(w):
        return jnp.sum((w - 3.0) ** 2)

    optimizer, w = jaxqn.optax.lbfgs(), jnp.zeros(2)
    state = optimizer.init(w)
    for _ in range(3):
        value, grad = optax.value_and_grad_from_state(loss)(w, state=state)
        updates, state = optimizer.update(grad, state, w, value=value, grad=grad, value_fn=loss)
        w = optax.apply_updates(w, updates)
    assert jnp.allclose(w, 3.0)
    ```
    """
    return transformation(
        _limited(memory_size), learning_rate, scale_init_precond, linesearch, M=preconditioner
    )


def bfgs(
    learning_rate: optax.ScalarOrSchedule | None = None,
    *,
    scale_init_precond: bool = True,
    linesearch: Search | None = Bfgs.default_search,
    dense_limit: int | None = None,
) -> optax.GradientTransformationExtraArgs:
    """BFGS with an n-by-n matrix: H₊ = (I - ρsyᵀ) H (I - ρysᵀ) + ρssᵀ, ρ = 1/yᵀs.

    The arguments are those of `lbfgs`. `init` refuses more than `dense_limit` parameters, which
    is 20,000 if left out.

    ```python
    import jax
    import jax.numpy as jnp

    import jaxqn

    def loss(w):
        return jnp.sum((w - 3.0) ** 2)

    optimizer, w = jaxqn.optax.bfgs(), jnp.zeros(2)
    updates, state = optimizer.update(jax.grad(loss)(w), optimizer.init(w), w, value_fn=loss)
    assert loss(w + updates) < loss(w)
    ```
    """
    return transformation(
        lambda _: Bfgs(), learning_rate, scale_init_precond, linesearch, dense_limit
    )


def ssbroyden(
    learning_rate: optax.ScalarOrSchedule | None = None,
    *,
    scale_init_precond: bool = True,
    linesearch: Search | None = SelfScaledBroyden.default_search,
    dense_limit: int | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Self-scaled Broyden, for small networks that must reach a very low full-batch loss.

    H₊ = [H - Hy(Hy)ᵀ/yᵀHy + φ(yᵀHy)vvᵀ]/τ + ssᵀ/yᵀs,  v = s/yᵀs - Hy/yᵀHy

    φ and τ are chosen from each pair. The arguments are those of `bfgs`.

    ```python
    import jax
    import jax.numpy as jnp

    import jaxqn

    def loss(w):
        return jnp.sum((w - 3.0) ** 2)

    optimizer, w = jaxqn.optax.ssbroyden(), jnp.zeros(2)
    updates, state = optimizer.update(jax.grad(loss)(w), optimizer.init(w), w, value_fn=loss)
    assert loss(w + updates) < loss(w)
    ```
    """
    return transformation(
        lambda _: SelfScaledBroyden(), learning_rate, scale_init_precond, linesearch, dense_limit
    )


def scale_by_lbfgs(
    memory_size: int = DEFAULT_MEMORY,
    scale_init_precond: bool = True,
    *,
    preconditioner: Callable[[Any], Any] | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Turn g into +Hg, with the H of `lbfgs`, for use in `optax.chain`.

    If `update` is given a `value_fn`, it evaluates that once at the previous parameters, so that
    both gradients of a pair come from one batch.

    ```python
    import jax.numpy as jnp
    import optax

    import jaxqn

    optimizer, w = optax.chain(jaxqn.optax.scale_by_lbfgs(), optax.scale(-1.0)), jnp.zeros(2)
    state = optimizer.init(w)
    for _ in range(4):
        updates, state = optimizer.update(2 * (w - 3.0), state, w)
        w = optax.apply_updates(w, updates)
    assert jnp.allclose(w, 3.0)
    ```
    """
    return transformation(
        _limited(memory_size), None, scale_init_precond, None, descend=False, M=preconditioner
    )


def scale_by_bfgs(
    *, scale_init_precond: bool = True, dense_limit: int | None = None
) -> optax.GradientTransformationExtraArgs:
    """Turn g into +Hg, with the H of `bfgs`. It is used as `scale_by_lbfgs` is.

    ```python
    import jax.numpy as jnp

    import jaxqn

    scaler, w, g = jaxqn.optax.scale_by_bfgs(), jnp.zeros(2), jnp.array([3.0, 4.0])
    Hg, state = scaler.update(g, scaler.init(w), w)
    assert jnp.allclose(Hg, g / 5)  # with no curvature yet, at most of unit length
    ```
    """
    return transformation(
        lambda _: Bfgs(), None, scale_init_precond, None, dense_limit, descend=False
    )


def _limited(memory_size: Any) -> ModelFor:
    """`optax.inject_hyperparams` traces `memory_size`, so only `init` may read it."""
    traced = isinstance(memory_size, jax.core.Tracer)
    if not traced:
        size = np.asarray(memory_size)
        if size.ndim or size.dtype.kind not in "iu" or size < 1:
            raise ValueError(
                f"memory_size must be an integer, at least 1, but got {memory_size!r}."
            )

    def model_for(curvature: Mapping[str, Array] | None) -> Model:
        if curvature is not None and "rho" in curvature:
            return Lbfgs(len(curvature["rho"]))
        if traced:
            raise TypeError(
                "memory_size sets the shape of the state, so init cannot take a traced one. With "
                'optax.inject_hyperparams, pass static_args="memory_size".'
            )
        return Lbfgs(int(memory_size))

    return model_for

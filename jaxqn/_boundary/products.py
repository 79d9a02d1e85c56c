"""What a solve without a matrix needs of the user: products with J, and a preconditioner."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from jaxqn._base.arrays import filled_like
from jaxqn._base.protocol import Point
from jaxqn._boundary.jaxpr.capture import Captured, capture
from jaxqn._boundary.jaxpr.reading import is_reverse_only
from jaxqn._boundary.jaxpr.zeros import made_finite, with_finite_quotients
from jaxqn._boundary.layout import Layout, Split
from jaxqn._boundary.objective import explaining_tracers, flat_like, leaves_like
from jaxqn._krylov.operators import Jacobian, Linear


def products(f: Linear, x: Array) -> tuple[Array, Jacobian]:
    """f(x), and the Jacobian there. The products do not evaluate f again."""
    value, forward = jax.linearize(f, x)
    backward = transpose_of(forward, x)
    if backward is None or not is_reverse_only(jax.make_jaxpr(forward)(x).jaxpr):
        return value, Jacobian(forward, backward)
    twice_backward = jax.vjp(backward, filled_like(value, 0))[1]
    return value, Jacobian(lambda v: twice_backward(v)[0], backward)


def transpose_of(linear: Linear, x: Array) -> Linear | None:
    """That of a function of vectors like x, or None if JAX cannot transpose it."""
    try:
        transposed = jax.linear_transpose(linear, x)
        jax.eval_shape(lambda: transposed(linear(x)))
    except Exception:  # a loop, a callback and a product of two inputs each refuse in their own way
        return None
    return lambda u: transposed(u)[0]


def require_reverse_mode(J: Jacobian) -> tuple[Linear, Linear]:
    """Both products, as a fit needs them."""
    if J.transposed is None:
        raise ValueError(
            "A fit without a matrix needs reverse mode, which cannot differentiate this residual. "
            "A while_loop is the usual cause: use lax.scan, or a fori_loop of fixed length."
        )
    return J.times, J.transposed


def capture_products(residual: Callable[[Array], Point], x: Split) -> Captured:
    """Trace the `products` of a residual, since a cached solve cannot differentiate it."""

    def linearise(residual: Callable[[Array], Point], flat: Array) -> tuple[Array, Jacobian]:
        r, (times, transposed) = products(lambda flat: residual(flat).fun, flat)
        return r, Jacobian(_frozen(times, flat), transposed and _frozen(transposed, r))

    return capture(linearise, residual, flat_like(Layout.of(x), x))


def _frozen(product: Linear, like: Array) -> Captured:
    """The product as a pytree of the values that it reads.

    A finite model can pass through an infinity, whose product with zero should be zero. Making
    those values finite once costs far less than a test in every product.
    """
    frozen = capture(lambda _, v: product(v), None, like, lift=True).changed(with_finite_quotients)
    return jax.tree.map(made_finite, frozen)


def as_preconditioner(M: Any, x: Split) -> Captured | None:
    """The `preconditioner` option, as a function of the flat vector."""
    if M is None:
        return None
    layout = Layout.of(x)

    def flatly(_: None, v: Array) -> Array:
        return layout.flatten(preconditioned(M, x, layout.unflatten(v)))

    return capture(flatly, None, flat_like(layout, x))


def preconditioned(M: Any, x: Split, leaves: list[Array]) -> list[Array]:
    """The user's M, applied to the tree like x that has these floating leaves."""
    if not callable(M):
        raise TypeError(
            f"preconditioner must be a function from a pytree like x0 to another, but got "
            f"{M!r:.80}. For an inverse matrix P, pass lambda v: P @ v."
        )
    with explaining_tracers("preconditioner"):
        return leaves_like(M(Layout.of(x).fill(x, leaves).tree), x, "What preconditioner returns")

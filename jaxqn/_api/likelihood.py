"""What errors, covariances and profiles start from: a likelihood, its terms, or a residual.

Each gives the `Spread` of the wanted entries. That differentiates f, so it must not be cached.
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqn._api.estimate import Estimate
from jaxqn._base.arrays import matmul
from jaxqn._base.pytree import STATIC, pytree
from jaxqn._boundary.jaxpr.capture import Captured
from jaxqn._boundary.layout import Layout, Split
from jaxqn._boundary.objective import NeedsForwardMode, capture_objective, split_aux
from jaxqn._boundary.products import capture_products
from jaxqn._boundary.residual import capture_fit, capture_residual
from jaxqn._inference import hessian, marginal
from jaxqn._inference.covariance import Spread
from jaxqn._krylov.exact import Hessian
from jaxqn._krylov.operators import Linear, symmetric_units


@pytree
@dataclasses.dataclass(frozen=True)
class Likelihood:
    """A negative log-likelihood at its minimum."""

    evaluate: Captured
    estimate: Estimate
    eps: float = dataclasses.field(metadata=STATIC)
    large: bool = dataclasses.field(metadata=STATIC)

    @staticmethod
    def of(
        f: Callable[..., Any],
        estimate: Estimate,
        x: Split,
        args: tuple[Any, ...],
        has_aux: bool = False,
        value_and_grad: bool | str = False,
    ) -> "Likelihood":
        try:
            evaluate, eps = capture_objective(f, x, args, has_aux, value_and_grad)
        except NeedsForwardMode:
            evaluate, eps = capture_objective(f, x, args, has_aux, "forward")
        return Likelihood(evaluate, estimate, eps, estimate.is_large())

    def spread(self) -> Spread:
        return self.of_all().selected(self.estimate.wanted)

    def of_all(self) -> Spread:
        """The inverse Hessian, with a row for each entry. If `large`, only the wanted ones hold."""
        point, box = self.evaluate(self.estimate.x), self.estimate.box
        _, free = box.pin(point.x, point.grad)
        exact = self._has_second_derivative()
        if self.large and not exact:
            raise TypeError(
                "The errors of a large x need second derivatives, which JAX does not have for this "
                "f. Leave out of=, and the whole Hessian comes from differences."
            )
        if self.large:
            root, lost = self._marginal_root(point.x, point.grad, free)
        elif exact:
            root, lost = hessian.by_products(self.evaluate, point, free, box).root()
        else:
            root, lost = hessian.by_differences(self.evaluate, point, free, box, self.eps).root()
        known = free & jnp.isfinite(point.fun)
        return Spread(jnp.where(free[:, None], root, 0), lost, ~known, self.estimate.held)

    def _marginal_root(self, x: Array, grad: Array, free: Array) -> tuple[Array, Array]:
        def product_at(x: Array) -> Linear:
            pullback = jax.vjp(lambda x: self.evaluate(x).grad, x)[1]
            return lambda v: jnp.where(free, pullback(jnp.where(free, v, 0))[0], 0)

        product = product_at(x)
        units = jnp.where(free, symmetric_units(product, x), 0)
        # These units are rough, so the step across a valley has a wider margin.
        across = product_at(hessian.across(x, grad, 3 * units, free, self.estimate.box))
        H = Hessian(product, units, self.estimate.preconditioner)
        return marginal.root(H, self.estimate.wanted, across)

    def _has_second_derivative(self) -> bool:
        def product(x: Array) -> Any:
            return jax.vmap(jax.vjp(lambda x: self.evaluate(x).grad, x)[1])(x[None])

        try:
            jax.eval_shape(lambda: product(self.estimate.x))
        except Exception:  # each library refuses in its own way
            return False
        return True


@pytree
@dataclasses.dataclass(frozen=True)
class Sandwich:
    """A likelihood in terms, whose gradients give a covariance that holds even if it is wrong."""

    total: Likelihood
    linearise: Any  # the terms: to their products with J if the total is large, or else to J

    @staticmethod
    def of(
        f: Callable[..., Any],
        estimate: Estimate,
        x: Split,
        args: tuple[Any, ...],
        options: Mapping[str, Any],
    ) -> "Sandwich":
        has_aux, gradient = options["has_aux"], options["value_and_grad"]
        terms, blank, _ = capture_residual(f, x, args, has_aux, None, "f")
        if (count := Layout.of(blank).size) == 1:
            raise ValueError(
                'With kind="sandwich", f must return one term for each observation, but it '
                "returned one number. Leave out the sum."
            )

        def summed(*inputs: Any) -> Any:
            return sum(map(jnp.sum, jax.tree.leaves(split_aux(f(*inputs), has_aux)[0])))

        total = Likelihood.of(summed, estimate, x, args, False, gradient)
        if not estimate.is_large(count):
            return Sandwich(total, capture_fit(f, x, args, has_aux, None, "f")[0])
        return Sandwich(dataclasses.replace(total, large=True), capture_products(terms, x))

    def spread(self) -> Spread:
        total, estimate = self.total, self.total.estimate
        x, inverse = estimate.x, total.of_all()
        if total.large:
            scores = lax.map(self.linearise(x)[1].times, inverse.L.T)
        else:
            free = ~(inverse.unknown | inverse.fixed)
            scores = matmul(inverse.L.T, jnp.where(free[:, None], self.linearise(x).grad, 0))

        def gradient(move: Array) -> Array:
            return total.evaluate(estimate.box.clip(x + move)).grad

        return inverse.sandwiched(scores, gradient, estimate.wanted)

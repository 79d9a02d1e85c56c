"""A negative log-likelihood at its minimum: what errors, covariances and profiles start from."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn._api import options as _options
from jaxqn._base.pytree import STATIC, pytree
from jaxqn._boundary.bounds import as_box, as_region
from jaxqn._boundary.jaxpr.capture import Captured
from jaxqn._boundary.layout import Layout, Split
from jaxqn._boundary.objective import NeedsForwardMode, capture_objective
from jaxqn._boundary.shards import own_start
from jaxqn._boundary.start import as_start
from jaxqn._inference import hessian
from jaxqn._inference.covariance import Spread
from jaxqn._problem.region import Box


@pytree
@dataclasses.dataclass(frozen=True)
class Likelihood:
    """The user's function and estimate, checked and captured."""

    evaluate: Captured
    box: Box
    unknowns: list[Any]
    layout: Layout
    eps: float = dataclasses.field(metadata=STATIC)

    @staticmethod
    def of(
        f: Callable[..., Any],
        x: Any,
        args: Any,
        bounds: Any,
        fixed: Any,
        has_aux: bool,
        value_and_grad: bool | str,
    ) -> tuple["Likelihood", Split]:
        """Also returns the user's x, to shape the answers by."""
        switches = {"has_aux": has_aux, "value_and_grad": value_and_grad}
        _options.check_names(switches, switches, "")
        args = _options.as_args(args)
        split = own_start(as_start(x, fixed), f, args, (bounds, fixed), paired=True)
        layout = Layout.of(split)
        if layout.size > _options.DEFAULT_DENSE_LIMIT:
            raise ValueError(
                f"Errors take a few matrices of n × n, and so n can be at most "
                f"{_options.DEFAULT_DENSE_LIMIT:,}, but x has {layout.size:,} entries. Holding the "
                "other entries is no remedy: it makes the errors of the rest too small."
            )
        try:
            evaluate, eps = capture_objective(f, split, args, has_aux, value_and_grad)
        except NeedsForwardMode:
            evaluate, eps = capture_objective(f, split, args, has_aux, "forward")
        box = as_box(as_region(bounds, split, fixed), split)
        return Likelihood(evaluate, box, layout.unknowns(split), layout, eps), split

    @property
    def x(self) -> Array:
        return self.layout.flatten(self.unknowns)

    def spread(self) -> Spread:
        """The inverse Hessian. This differentiates f, so it must not be cached."""
        point = self.evaluate(self.x)
        _, free = self.box.pin(point.x, point.grad)
        if self._has_second_derivative():
            spectrum = hessian.by_products(self.evaluate, point, free, self.box)
        else:
            spectrum = hessian.by_differences(self.evaluate, point, free, self.box, self.eps)
        root, lost = spectrum.root()
        known = free & jnp.isfinite(point.fun)
        return Spread(jnp.where(free[:, None], root, 0), lost, ~known, self.box.width() == 0)

    def sandwich(self, scores: Array) -> Spread:
        """The covariance that holds for any likelihood, from the gradients of its terms."""
        spread = self.spread()

        def gradient(move: Array) -> Array:
            return self.evaluate(self.box.clip(self.x + move)).grad

        return spread.sandwiched(scores).confirmed(spread, scores.sum(axis=1), gradient)

    def _has_second_derivative(self) -> bool:
        def product(x: Array) -> Any:
            return jax.vmap(jax.vjp(lambda x: self.evaluate(x).grad, x)[1])(x[None])

        try:
            jax.eval_shape(lambda: product(self.x))
        except Exception:  # each library refuses in its own way
            return False
        return True

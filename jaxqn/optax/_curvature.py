"""A curvature model of the solvers, kept in an optax state and fed from a training loop."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqn._api import curvature as stored
from jaxqn._base.arrays import divide, dot, filled_like
from jaxqn._base.blocks import isfinite, where
from jaxqn._base.protocol import Curvature
from jaxqn._minimise import step
from jaxqn._models.base import Model
from jaxqn.optax._state import OptimizerState


@dataclasses.dataclass(frozen=True)
class Estimate:
    """The inverse Hessian H, during one call of `update`."""

    model: Model
    curvature: Curvature
    fresh: Array
    resize: bool  # unless so, H starts as the identity and follows the textbook

    @staticmethod
    def load(model: Model, state: OptimizerState, resize: bool) -> "Estimate":
        curvature = stored.typed(jax.tree.map(jnp.asarray, state.curvature))
        return Estimate(model, curvature, jnp.asarray(state.fresh), resize)

    def times(self, v: Array) -> Array:
        """Hv."""
        return -self.model.direction(self.curvature, v)

    def started(self, x: Array, diagonal: Callable[[], Array]) -> "Estimate":
        """While H has learnt nothing, it is the `diagonal` that suits the present point."""

        def guess() -> Array:
            found = diagonal() if self.resize else filled_like(x, 1)
            return where(isfinite(found) & (found > 0), found, 1)

        # Only the diagonal is branched around: a branch would copy the whole model.
        first = lax.cond(self.fresh, guess, lambda: filled_like(x, 1))
        return self.restarted(first, self.fresh)

    def restarted(self, diagonal: Array, now: Array) -> "Estimate":
        """If `now`, H becomes this diagonal."""
        curvature = self.model.restart(self.curvature, diagonal, now)
        return dataclasses.replace(self, curvature=curvature, fresh=self.fresh | now)

    def forgetting(self, now: Array) -> "Estimate":
        """If `now`, restart at the next opportunity."""
        return dataclasses.replace(self, fresh=self.fresh | now)

    def learn(self, x: Array, s: Array, y: Array, g: Array, gHg: Array, taken: Array) -> "Estimate":
        """Take in the step s to x, which was chosen from the gradient g, if it was `taken`."""
        taken &= isfinite(dot(y, s)) & (gHg > 0) & (gHg < jnp.inf)
        s, y, g = (where(taken, v, 0) for v in (s, y, g))
        # Whatever scaled the step, s = -αHg gives Bs = -αg, and α can be read from s.
        Bs = divide(dot(s, g), where(taken, gHg, 0)) * g
        pair = step.secant(self.model, s, y, dot(y, s), dot(s, Bs), Bs, taken, self.fresh)
        # Long after convergence yᵀs underflows, and its reciprocal would overflow.
        limits = jnp.finfo(x.dtype)
        pair = pair._replace(usable=taken & (pair.ys > float(limits.tiny / limits.eps)))
        curvature = self.model.update(self.curvature, pair, x, self.resize)
        return dataclasses.replace(self, curvature=curvature, fresh=self.fresh & ~pair.usable)


def frozen(updates: Array, grad: Array) -> Array:
    """The entries that an earlier transformation has zeroed, which must not move."""
    return (updates == 0) & (grad != 0)

"""Tell a minimum of zero from the tiny minimum of a fit to tiny data.

On the way down, the two look alike: f and some entries of x fall by many powers of ten. So one
probe sets those entries to zero. Only in the first case is f zero there too.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn._minimise.stall import Stall
from jaxqn._problem.probes import CLEARANCE, Probe, resolvable
from jaxqn._problem.thresholds import ROUGHEST, VANISHED

# An entry below this share of its scale may be on its way to zero.
SMALL = 1e-2


class Origin(NamedTuple):
    """Whether an f that has all but vanished counts as zero."""

    faded: Array
    underflows: Array  # f is too small for a check to measure, but not zero
    pending: Array
    confirmed: Array

    @staticmethod
    def begin(stall: Stall) -> "Origin":
        size, small = jnp.abs(stall.site.fun), jnp.any(_move(stall) != 0)
        underflows = (size > 0) & (size < CLEARANCE * resolvable(0 * size))
        faded = (size > 0) & (stall.it.has_faded() | underflows)
        vanished = underflows | (size <= 10 * VANISHED)
        return Origin(faded, underflows, faded & small, faded & ~small & vanished)

    def is_over(self, stall: Stall) -> Array:
        return ~self.pending

    def ask(self, stall: Stall) -> Array:
        return _move(stall)

    def tell(self, probe: Probe, stall: Stall) -> "Origin":
        # Where no check can measure any more, it has to do that the data are all but explained.
        explained = self.underflows & (10 * jnp.abs(stall.site.fun) <= ROUGHEST * probe.fun)
        return self._replace(pending=jnp.bool_(False), confirmed=(probe.fun == 0) | explained)


def _move(stall: Stall) -> Array:
    x = stall.site.x
    return jnp.where(stall.site.free & (jnp.abs(x) < SMALL * stall.it.scale), -x, 0)

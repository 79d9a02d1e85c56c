"""Look for the end of a plateau, such as b is on in 1 - exp(-bt) when it is large.

No measure at x can tell a plateau from a minimum. So the entries on which f hardly depends are
divided by ten, again and again, until f notices, and then multiplied likewise. An entry can pass
for flat by accident, so the first that make f rise are left out, and the others go on.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqn._minimise.diagonal import Diagonal
from jaxqn._minimise.stall import ALIKE, Probe, Site, Stall
from jaxqn._problem.thresholds import FACTORS

OUTWARDS, END = len(FACTORS) // 2, len(FACTORS)


class Plateau(NamedTuple):
    """How far the look has got."""

    rung: Array  # an index into FACTORS
    drop: Array  # of f there, if it has fallen; otherwise zero
    rising: Array  # the entries that have made f rise, on the way inwards or outwards

    @staticmethod
    def begin(stall: Stall, diagonal: Diagonal) -> "Plateau":
        rung = jnp.where(jnp.any(_movable(stall.site, diagonal)), 0, jnp.int32(END))
        return Plateau(rung, jnp.zeros_like(stall.ceiling), diagonal.flat & False)

    def is_over(self, stall: Stall, diagonal: Diagonal) -> Array:
        return (self.rung >= END) | (self.drop > 0)

    def ask(self, stall: Stall, diagonal: Diagonal) -> Array:
        """The move to the next probe, or to the one that fell. No entry goes uphill."""
        site, factors = stall.site, jnp.array(FACTORS, stall.site.x.dtype)
        move = (lax.dynamic_index_in_dim(factors, self.rung, keepdims=False) - 1) * site.x
        return jnp.where(_movable(site, diagonal) & ~self.rising & (site.grad * move <= 0), move, 0)

    def tell(self, probe: Probe, stall: Stall, diagonal: Diagonal) -> "Plateau":
        noticeable = stall.ceiling / ALIKE + stall.it.noise + diagonal.rounding(stall.site)
        fell, level = probe.drop > noticeable, jnp.abs(probe.drop) <= noticeable
        rung = jnp.where(level, self.rung + 1, (self.rung // OUTWARDS + 1) * OUTWARDS)
        uphill = probe.y * probe.s > noticeable
        again = ~level & ~jnp.any(self.rising) & jnp.any(uphill) & jnp.any(~uphill & (probe.s != 0))
        rung = jnp.where(fell | again, self.rung, rung)
        rising = (self.rising | (again & ~fell & uphill)) & (
            rung // OUTWARDS == self.rung // OUTWARDS
        )
        return Plateau(rung, jnp.where(fell, probe.drop, 0), rising)


def _movable(site: Site, diagonal: Diagonal) -> Array:
    return site.free & diagonal.flat & (site.x != 0)

"""Where the model's steps have stopped moving the parameters, see whether one of them is frozen."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn._base import control
from jaxqn._base.protocol import Point
from jaxqn._minimise import probes, stopping
from jaxqn._minimise.probes import Site
from jaxqn.optax._loss import Loss


class Measurement(NamedTuple):
    """The stiffness of each parameter, as far as it has been probed."""

    stiffness: Array
    pending: Array
    settled: Array
    evaluations: Array


def measure(loss: Loss, here: Point, site: Site, now: Array) -> Measurement:
    """If `now`, probe as the solvers do at a stall."""
    energy = probes.at_least_tiny(probes.LEVERAGE * stopping.target(here.fun, 0))

    def unfinished(m: Measurement) -> Array:
        return now & ~m.settled & (m.evaluations < probes.MAX_PROBES)

    def probe(m: Measurement) -> Measurement:
        point = loss.evaluate(loss.params.moved(probes.stiffness_probe(site, m.stiffness, energy)))
        found = probes.measure_stiffness(site, m.stiffness, m.pending, energy, site.probe(point))
        return Measurement(*found, m.evaluations + 1)

    first = Measurement(
        probes.softest(site, energy), site.grad != 0, jnp.bool_(False), jnp.int32(0)
    )
    return control.while_loop(unfinished, probe, first, like=here)

"""Where the model's steps have stopped moving the parameters, see whether one of them is frozen."""

import jax.numpy as jnp
from jax import Array

from jaxqn._base import control
from jaxqn._base.blocks import where
from jaxqn._base.protocol import Point
from jaxqn._problem.diagonal import Diagonal
from jaxqn._problem.probes import CLEARANCE, MAX_PROBES, Site, resolvable
from jaxqn._problem.thresholds import least_gain
from jaxqn.optax._loss import Loss

Measured = tuple[Diagonal, Array]  # with the count of probes


def measure(loss: Loss, here: Point, free: Array, reach: Array, eps: float, now: Array) -> Measured:
    """If `now`, measure the diagonal of the Hessian, as the solvers do at a stall."""
    energy = CLEARANCE * resolvable(least_gain(here.fun), here.fun)
    site = Site(here.x, here.fun, where(free, here.grad, 0), free, reach, energy, eps)

    def unfinished(measured: Measured) -> Array:
        return now & ~measured[0].settled & (measured[1] < MAX_PROBES)

    def probe(measured: Measured) -> Measured:
        diagonal, count = measured
        point = loss.evaluate(loss.params.moved(diagonal.move(site)))
        return diagonal.after(site.probe(point), site), count + 1

    first = Diagonal.guessed(site, 0.0), jnp.int32(0)
    return control.while_loop(unfinished, probe, first, like=here)

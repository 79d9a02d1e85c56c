"""What a solver hands to the survey, and what it gets back."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn._base.protocol import Point
from jaxqn._problem.probes import Probe, Site
from jaxqn._problem.problem import Problem


class Claim(NamedTuple):
    """A point at which a solve is about to end."""

    problem: Problem
    site: Site
    read: Callable[[Point], Point] | None  # to f and its gradient, if an evaluation is not that
    flat: Array  # the entries on which f hardly depends
    growth: Array  # of each entry since the start; zero where a valley is ruled out
    doubt: Array  # ranks the entries that have grown: the highest is followed
    lengths: Array  # 1/√Bᵢᵢ, for the Hessian B
    noise: Array  # a change of f that its errors can explain
    margin: Array  # a fall of f that is worth going on for
    exact: Array  # f is zero, and may well stay so over a region

    def near(self, move: Array) -> Array:
        """x + `move`, or as near to that as the problem allows."""
        return self.problem.near(self.site.x, move, self.site.grad)

    def probe(self, point: Point) -> Probe:
        return self.site.probe(point if self.read is None else self.read(point))

    def is_endless(self, direction: Array) -> Array | bool:
        """The entries that no bound stops, in this direction."""
        region = self.problem.region
        return not region.bends or jnp.isinf(region.clip(jnp.where(direction < 0, -jnp.inf, jnp.inf)))

    def affords(self, nfev: Array) -> Array:
        return nfev < self.problem.limits.maxfev


class Findings(NamedTuple):
    """What the survey has shown so far."""

    clear: Array  # nothing speaks against x. Until the survey starts: it is wanted.
    undetermined: Array
    drop: Array  # of f at x + `move`, if that is worth going on from; otherwise zero
    move: Array
    nfev: Array  # of the whole solve

"""The sections of the speed benchmark. Each takes the run's settings and yields tables."""

from bench import launches
from bench.sections import (
    calls,
    constraints,
    inference,
    iterations,
    large,
    models,
    scaling,
    sharded,
    solves,
    training,
)

SECTIONS = {
    "models": models.everyday,
    "batches": solves.batches,
    "huge-batches": solves.huge_batches,
    "launches": launches.launches,
    "lockstep": solves.lockstep,
    "fits": solves.fits,
    "library": solves.library,
    "single": solves.single,
    "dense": iterations.dense,
    "lbfgs": iterations.lbfgs,
    "kernels": calls.kernels,
    "first-call": calls.first_call,
    "first-fit": calls.first_fit,
    "eager": calls.eager,
    "million": solves.million,
    "large": large.races,
    "large-growth": large.growth,
    "bounded": solves.bounded,
    "constraints": constraints.constraints,
    "intervals": inference.intervals,
    "map": inference.chunks,
    "growth": scaling.growth,
    "memory": scaling.memory,
    "stragglers": scaling.stragglers,
    "sharded": sharded.sharded,
    "cholesky": iterations.cholesky,
    "pinn": training.pinn,
    "optax": training.optax_evaluations,
}
# These run only when they are named: one needs an extra, and the other takes a CPU many minutes.
BY_NAME = ("launches", "huge-batches")

"""The sections of the speed benchmark. Each takes the run's settings and yields tables."""

from bench.sections import (
    calls,
    constraints,
    inference,
    iterations,
    models,
    scaling,
    sharded,
    solves,
    training,
)

SECTIONS = {
    "models": models.everyday,
    "batches": solves.batches,
    "lockstep": solves.lockstep,
    "fits": solves.fits,
    "library": solves.library,
    "single": solves.single,
    "dense": iterations.dense,
    "lbfgs": iterations.lbfgs,
    "kernels": calls.kernels,
    "first-call": calls.first_call,
    "eager": calls.eager,
    "million": solves.million,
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

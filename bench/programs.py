"""Turn a solver and a problem into the program that a user would write.

============= ====================================================
``jit``       one problem under ``jit``
``vmap``      a batch under ``jit(vmap(...))``
``lockstep``  as ``vmap``, on jaxqn's schedule for accelerators
``one graph`` as ``vmap``, with the loops inside one CUDA graph
``lax.map``   a batch under ``jit(lax.map(...))``
``sharded``   as ``vmap``, with the batch spread over all devices
``1 core``    as ``sharded``, over the first device alone
``Python``    plain calls, one for each problem
============= ====================================================
"""

import contextlib
from unittest import mock

import jax
import numpy as np

from bench import timing
from jaxqn._boundary import batching

ONE_GRAPH = {"xla_gpu_enable_command_buffer": "FUSION,WHILE,CONDITIONAL,CUBLAS,CUBLASLT"}


@contextlib.contextmanager
def _as_on_an_accelerator():
    """Give the CPU the batching rule of other platforms, and keep no program traced either way."""
    jax.clear_caches()
    with mock.patch.object(batching, "_on_cpu", batching._elsewhere):
        yield
    jax.clear_caches()


class Compiled:
    """A solve compiled ahead of time. The tolerance is traced, so any value may follow."""

    def __init__(self, solver, problem, schedule, tol):
        solve = solver.at_best()

        def program(x0, args, bounds, tol):
            def one(x0, args):
                return solve(solver.function(problem), x0, args, tol, problem.maxiter, bounds)

            if schedule == "jit":
                return one(x0, args)
            if schedule == "lax.map":
                return jax.lax.map(lambda pair: one(*pair), (x0, args))
            return jax.vmap(one)(x0, args)

        x0, args, bounds = problem.arrays()
        if schedule in ("sharded", "1 core"):
            devices = jax.devices() if schedule == "sharded" else jax.devices()[:1]
            mesh = jax.make_mesh((len(devices),), ("batch",), devices=devices)
            x0, args = jax.device_put((x0, args), jax.NamedSharding(mesh, jax.P("batch")))
        self._inputs = (x0, args, bounds)
        compiled = jax.jit(program, compiler_options=ONE_GRAPH if schedule == "one graph" else None)
        with _as_on_an_accelerator() if schedule == "lockstep" else contextlib.nullcontext():
            self.executable, self.compile_seconds = timing.timed(
                lambda: compiled.lower(*self._inputs, self._on_device(tol)).compile()
            )

    def _on_device(self, tol):
        return None if tol is None else jax.device_put(np.asarray(tol, self._inputs[0].dtype))

    def bind(self, tol):
        """Return the call to time."""
        inputs = (*self._inputs, self._on_device(tol))
        return lambda: self.executable(*inputs)

    def run(self, tol):
        """Return the outcome, on the host."""
        return jax.device_get(self.bind(tol)())


class Plain:
    """Solves called from Python, outside ``jit``."""

    compile_seconds = None

    def __init__(self, solver, problem):
        self._solve, self._problem = solver.at_best(), problem
        x0, args, self._bounds = problem.arrays()
        if problem.batched:
            self._inputs = [(row[0], row[1:]) for row in zip(x0, *args, strict=True)]
        else:
            self._inputs = [(x0, args)]

    def bind(self, tol):
        """Return the call to time."""
        f, maxiter = self._problem.f, self._problem.maxiter
        return lambda: [self._solve(f, *pair, tol, maxiter, self._bounds) for pair in self._inputs]

    def run(self, tol):
        """Return the outcome, on the host."""
        outcomes = jax.device_get(self.bind(tol)())
        if not self._problem.batched:
            return outcomes[0]
        return jax.tree.map(lambda *leaves: np.stack(leaves), *outcomes)


def build(solver, problem, schedule, *, defaults=False):
    """Return the program for a schedule. With ``defaults`` it takes ``None`` as its tolerance."""
    if schedule == "Python":
        return Plain(solver, problem)
    return Compiled(solver, problem, schedule, None if defaults else 0.0)


def usual_schedule(solver, problem):
    """The schedule that a user would reach for first."""
    if not solver.traceable:
        return "Python"
    return "vmap" if problem.batched else "jit"

"""Choose how to evaluate the objective: traced if it can be, and otherwise on the host."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxqn._base.status import Status
from jaxqn._boundary.data import as_data, needs_64_bits
from jaxqn._boundary.jaxpr.cache import is_traced
from jaxqn._boundary.objective import explaining_tracers
from jaxqn.scipy import _callback, _numpy, _options, _watch
from jaxqn.scipy._host import HostSolve
from jaxqn.scipy._leaks import forget_tracers
from jaxqn.scipy._objective import HostObjective, Objective, Untraceable, as_map
from jaxqn.scipy._result import AUTODIFF, DIFFERENCES, HOST_JAC, TRACED_JAC, Outcome


@dataclasses.dataclass(frozen=True)
class Request:
    """A call of `minimize`, checked."""

    objective: Objective
    x0: Any
    settings: Mapping[str, Any]  # for `jaxqn.minimize`
    options: Mapping[str, Any]  # by SciPy's names
    watcher: _watch.Watcher

    def is_under_a_trace(self) -> bool:
        # Under jit, even an operation on constants gives a tracer.
        values = self.x0, self.objective.args, dict(self.settings), jnp.logical_not(True)
        return is_traced(values)

    def may_be_for_numpy(self) -> bool:
        """Whether nothing in the call shows that it was written for JAX."""
        plain = isinstance(self.x0, np.ndarray) and not np.iscomplexobj(self.x0)
        return plain and not self.options["trace"] and not self.is_under_a_trace()

    def for_a_trace(self) -> "Request":
        """The request with its data as JAX can hold them."""
        args = as_data(self.objective.args)
        return dataclasses.replace(self, objective=dataclasses.replace(self.objective, args=args))


def solve(request: Request) -> tuple[str, Outcome]:
    """The route that was taken, and where it led."""
    objective = request.objective
    if _options.may_trace(request.options, objective.has_gradient) and not _needs_numpy(request):
        try:
            outcome = _traced(request.for_a_trace())
        except Untraceable as failure:
            cause = failure.__cause__
        else:
            if _needs_differences(request, outcome):
                return DIFFERENCES, _by_differences_from(request, outcome)
            return TRACED_JAC if objective.has_gradient else AUTODIFF, outcome
        vet(request, cause)
        del cause  # its frames hold the tracers
        if not request.is_under_a_trace():
            forget_tracers(objective.fun, objective.jac, objective.args)

    if np.iscomplexobj(request.x0):
        raise TypeError("On the host, x0 must be real. Split it into real and imaginary parts.")
    route = HOST_JAC if objective.has_gradient else DIFFERENCES
    if request.is_under_a_trace():
        arguments = request.x0, request.settings, request.options, request.watcher
        return route, _callback.solve(objective, *arguments)
    return route, _on_host(request)


def _needs_numpy(request: Request) -> bool:
    """Whether only NumPy can hold the data, and the function does not use JAX."""
    if not (request.may_be_for_numpy() and needs_64_bits(request.objective.args)):
        return False
    x0 = np.clip(request.x0, *request.settings["bounds"] or _options.OPEN)
    return _numpy.value(request.objective, x0) is not None


def _traced(request: Request) -> Outcome:
    objective, x0, watcher = request.objective, request.x0, request.watcher
    settings = {**request.settings, "value_and_grad": objective.has_gradient}
    if not request.may_be_for_numpy():
        return _watch.solve(objective.traced, jnp.asarray(x0), settings, watcher)
    f = functools.partial(_numpy.traced, objective, x0)
    end = _watch.solve(f, jnp.asarray(x0), settings, watcher)
    settled = is_traced(end) or int(end.reason) == Status.STOPPED
    sides = settings["bounds"] or _options.OPEN
    if not settled and _numpy.disagrees(objective, x0, sides, end.x, end.fun):
        watcher.forget()
        raise Untraceable
    return end


def vet(request: Request, error: BaseException | None) -> None:
    """Raise the error of a failed trace, unless the host should have its turn.

    Outside a trace it always has: a plain mistake in the function shows again there, as itself.
    """
    if not request.options["trace"] and (not request.is_under_a_trace() or _wants_values(error)):
        return
    with explaining_tracers("fun"):
        raise error or TypeError("fun returned a value that does not depend on the traced x.")


def _wants_values(error: BaseException | None) -> bool:
    """Whether an error comes of treating a tracer as a NumPy array."""
    if error is None or isinstance(error, jax.errors.JAXTypeError | jax.errors.JAXIndexError):
        return True
    if isinstance(error, TypeError) and "immutable" in str(error):
        return True
    earlier = error.__cause__ or error.__context__
    return earlier is not None and _wants_values(earlier)


def _on_host(request: Request, nit: int = 0, nfev: int = 0) -> Outcome:
    objective, settings, x0 = request.objective, request.settings, np.array(request.x0, float)
    differences = workers = None
    if not objective.has_gradient:
        differences = _options.as_differences(
            objective.jac, request.options, settings["bounds"], x0.size
        )
        workers = request.options["workers"]
    with as_map(workers) as mapper:
        f = HostObjective(objective, mapper)
        f.nfev = nfev
        return HostSolve(f, differences, x0, settings, request.watcher, nit).run()


def _needs_differences(request: Request, outcome: Outcome) -> bool:
    """Whether the automatic gradient may be all that was not finite, as for a norm at zero."""
    if request.objective.has_gradient or request.options["trace"] or is_traced(outcome):
        return False
    stuck = int(outcome.reason) == Status.NONFINITE and np.isfinite(outcome.fun)
    return stuck and not np.iscomplexobj(outcome.x) and not np.isfinite(outcome.jac).all()


def _by_differences_from(request: Request, stuck: Outcome) -> Outcome:
    """Go on from there. The function and the caller still get JAX's arrays, in their dtype."""
    fun, dtype = request.objective.fun, stuck.x.dtype
    objective = Objective(
        lambda x, *args: fun(jnp.asarray(x, dtype), *args), None, request.objective.args
    )
    request = dataclasses.replace(request, objective=objective, x0=stuck.x)
    outcome = _on_host(request, int(stuck.nit), int(stuck.nfev))
    return jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), outcome, stuck)

"""A program written for NumPy may get through a trace, and yet mean something else there.

An update in place is lost, `except` catches the tracer's complaint, an index is clamped, or float32
rounds the data away. So NumPy has the last word on such a program.
"""

from typing import Any

import jax
import numpy as np
from jax import Array
from jax.extend.core import jaxpr_as_fun

from jaxqn.scipy._leaks import forget_tracers
from jaxqn.scipy._objective import Objective, Untraceable, has_tracer

# A longer trace comes from a Python loop over the data, and would take minutes to compile.
LONGEST_TRACE = 1000
# The share of the value by which a trace and NumPy may differ.
AGREEMENT = 1e-5


def value(objective: Objective, x: Any) -> float | None:
    """The value at a float64 NumPy x, or None if the function needs JAX."""
    found: list[float | None] = [None]

    def call() -> None:
        with np.errstate(all="ignore"):
            output = objective.fun(np.array(x, float), *objective.args)
        output = output[0] if objective.jac is True else output
        if not has_tracer(output) and not isinstance(output, Array):
            found[0] = float(np.asarray(output).item())

    try:
        # In a trace, an operation of JAX's costs nothing, and gives itself away by a tracer.
        jax.eval_shape(call)
    except jax.errors.JAXIndexError:
        pass
    except IndexError:
        raise
    except Exception:  # such as for `x.at`
        pass
    return found[0]


def traced(objective: Objective, x0: Any, x: Array) -> Any:
    """`objective.traced(x)`, unless this is a NumPy program that is better off on the host."""
    closed, shapes = jax.make_jaxpr(lambda x: objective.traced(x), return_shape=True)(x)
    logs = forget_tracers(objective.fun, objective.jac, objective.args)
    if (logs or len(closed.eqns) > LONGEST_TRACE) and value(objective, x0) is not None:
        raise Untraceable
    return jax.tree.unflatten(jax.tree.structure(shapes), jaxpr_as_fun(closed)(x))


def disagrees(objective: Objective, x0: Any, x: Array, fun: Array) -> bool:
    """Whether this is a NumPy program whose value is not `fun`, at x and within its last digit."""
    first = value(objective, x0)
    if first is None:
        return False
    end = np.asarray(x)
    # The last call is at x, for a function that keeps its argument.
    near = [value(objective, point) for point in (np.nextafter(end, x0.astype(end.dtype)), end)]
    floor = AGREEMENT * np.fmin(1, abs(first))
    return not np.allclose(np.array(near, float), float(fun), AGREEMENT, floor, equal_nan=True)

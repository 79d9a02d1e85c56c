"""A program written for NumPy may get through a trace, and yet mean something else there.

An update in place is lost, `except` catches the tracer's complaint, an index is clamped, or float32
rounds the data away. So NumPy has the last word on such a program.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import jaxpr_as_fun

from jaxqn._boundary.jaxpr.cache import run_afresh
from jaxqn.scipy._leaks import forget_tracers
from jaxqn.scipy._objective import Objective, Untraceable

# A longer trace comes from a Python loop over the data, and would take minutes to compile.
LONGEST_TRACE = 1000
# The share of the value by which a trace and NumPy may differ.
AGREEMENT = 1e-5


def value(objective: Objective, x: Any) -> float | None:
    """The value at a float64 NumPy x, or None if the function needs JAX."""
    found = by_numpy(lambda x: objective.call(x, gradient=False), x)
    return None if found is None else float(found[0].item())


def by_numpy(function: Callable[[Any], Any], x: Any) -> list[np.ndarray] | None:
    """The outputs of `function` at a float64 NumPy x, or None if it needs JAX."""
    found: list[list[np.ndarray] | None] = [None]

    def call() -> None:
        with np.errstate(all="ignore"):
            output = function(np.array(x, float))
        if not any(isinstance(leaf, Array) for leaf in jax.tree.leaves(output)):
            found[0] = [np.asarray(part, float) for part in output]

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


def disagrees(objective: Objective, x0: Any, sides: Any, x: Array, fun: Array) -> bool:
    """Whether this is a NumPy program whose value is not `fun`, at x and within its last digit.

    A misreading may vanish just there, so a point on the way is compared too, with its gradient.
    """
    first = value(objective, x0)
    if first is None:
        return False
    away = np.where(x0 == x, np.abs(x0) + 1, x0 - np.asarray(x)) * np.linspace(0.2, 0.5, x0.size)
    if _differs_at(objective, jnp.asarray(np.clip(np.asarray(x) + away, *sides), x.dtype)):
        return True
    end = np.asarray(x)
    # The last call is at x, for a function that keeps its argument.
    near = [value(objective, point) for point in (np.nextafter(end, x0.astype(end.dtype)), end)]
    floor = AGREEMENT * np.fmin(1, abs(first))
    return not np.allclose(np.array(near, float), float(fun), AGREEMENT, floor, equal_nan=True)


def _differs_at(objective: Objective, x: Array) -> bool:
    numpys = by_numpy(objective.call, x)
    if numpys is None:
        return False
    traces = jax.tree.leaves(run_afresh(lambda x: objective.traced(x), x))
    return any(
        np.abs(np.ravel(ours) - theirs.ravel()).max() > AGREEMENT**0.5 * np.abs(theirs).max()
        for ours, theirs in zip(traces, numpys, strict=True)
    )

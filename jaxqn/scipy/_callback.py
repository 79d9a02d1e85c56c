"""Solve a function that is not traced, under `jit` or `vmap`: the compiled solve calls the host.

The solve then has the precision of x, though differences are still taken in float64. It cannot
change its steps on the way, so they are central by default, and a failed audit is final.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn._base.status import Status, is_success
from jaxqn._boundary.start import as_start
from jaxqn._host.audit import audit, claimed_slope
from jaxqn._host.differences import CENTRAL, Differences
from jaxqn.scipy import _options, _watch
from jaxqn.scipy._host import evaluate
from jaxqn.scipy._objective import HostObjective, Objective
from jaxqn.scipy._result import Outcome


def solve(
    objective: Objective,
    x0: Any,
    settings: Mapping[str, Any],
    options: Mapping[str, Any],
    watcher: _watch.Watcher,
) -> Outcome:
    """Minimise `objective`, whose traced `args` reach it as NumPy arrays."""
    if options["workers"] is not None and not objective.has_gradient:
        raise ValueError("workers cannot run under jit or vmap. Leave it out, or solve outside.")
    x0 = as_start(jnp.asarray(x0)).tree
    leaves, structure = jax.tree.flatten(objective.args)
    traced = {i: leaf for i, leaf in enumerate(leaves) if isinstance(leaf, jax.core.Tracer)}
    fixed = [None if i in traced else leaf for i, leaf in enumerate(leaves)]
    host = _Host(dataclasses.replace(objective, args=()), options, structure, fixed)
    sides = [jnp.asarray(side, x0.dtype) for side in settings["bounds"] or _options.OPEN]
    settings = {**settings, "value_and_grad": True}

    def f(x: Array) -> Any:
        return _on_host(host.evaluate, (jnp.zeros((), x.dtype), x), traced, sides, x)

    if objective.has_gradient:
        return _watch.solve(f, x0, settings, watcher)
    central = host.differences(None, x0.size).scheme == CENTRAL
    cost = 1 + (1 + central) * jnp.sum(jnp.broadcast_to(sides[0] < sides[1], x0.shape), dtype="i4")
    if "maxfev" in settings:
        settings["maxfev"] = jnp.maximum(settings["maxfev"] // cost, 1)
    end = _watch.solve(f, x0, settings, watcher)
    claim = end.reason, x0, end.x, end.jac, jnp.asarray(settings["gtol"].value)
    refuted, spent = _on_host(host.refute, (jnp.bool_(False), cost), traced, sides, *claim)
    reason = jnp.where(refuted, Status.LINE_SEARCH_FAILED.value, end.reason)
    return end._replace(nfev=end.njev * cost + spent, reason=reason)


@dataclasses.dataclass(frozen=True)
class _Host:
    """The host's side. Each method first takes the traced leaves of `args`, and the bounds."""

    objective: Objective
    options: Mapping[str, Any]
    structure: Any  # of `args`
    fixed: list[Any]  # its concrete leaves

    def evaluate(self, traced: dict[int, Any], sides: Any, x: np.ndarray) -> Any:
        differences = None if self.objective.has_gradient else self.differences(sides, x.size)
        return evaluate(self._bind(traced), differences, x.astype(float))

    def refute(self, traced: dict[int, Any], sides: Any, status: Any, *claim: Any) -> Any:
        """Whether a success fails its audit, and the evaluations that it took to tell."""
        x0, x, grad, gtol = (np.asarray(part, float) for part in claim)
        f, differences = self._bind(traced), self.differences(sides, x.size)
        if not is_success(status) or not differences.free.any():
            return False, 0
        first, value = f.value(differences.clip(x0)), f.value(x)
        grad = claimed_slope(int(status), grad, float(gtol))
        found = audit(
            differences, f.values, f.precision, x, value, grad, gtol=float(gtol), fall=first - value
        )
        return not found.excused, f.nfev

    def differences(self, sides: Any, n: int) -> Differences:
        return _options.as_differences(self.objective.jac or CENTRAL, self.options, sides, n)

    def _bind(self, traced: dict[int, Any]) -> HostObjective:
        args = self.structure.unflatten([traced.get(i, v) for i, v in enumerate(self.fixed)])
        return HostObjective(dataclasses.replace(self.objective, args=args))


def _on_host(function: Any, like: tuple[Array, ...], *operands: Any) -> Any:
    """Call `function` with NumPy arrays, for outputs shaped `like` these."""
    shapes = tuple(jax.ShapeDtypeStruct(array.shape, array.dtype) for array in like)

    def callback(*operands: Any) -> Any:
        outputs = function(*jax.tree.map(np.array, operands))
        return tuple(np.asarray(v, shape.dtype) for v, shape in zip(outputs, shapes, strict=True))

    @jax.custom_jvp
    def call(*operands: Any) -> Any:
        return jax.pure_callback(callback, shapes, *operands, vmap_method="sequential")

    @call.defjvp
    def refuse(*_: Any) -> NoReturn:
        raise TypeError(
            "A solution has no derivative if fun runs on the host. Write fun with jax.numpy, and "
            "leave out the options of finite differences."
        )

    return call(*operands)

"""`method="SLSQP"`: `jaxqn.sqp`, traced or on the host."""

import dataclasses
import functools
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn._base.status import Status
from jaxqn._host.audit import audit
from jaxqn._host.differences import CENTRAL, Differences, precision_of
from jaxqn._host.minimiser import count
from jaxqn._host.sqp import HostSqp
from jaxqn.scipy import _numpy, _options, _watch
from jaxqn.scipy._constraints import Rows, Rule, dense
from jaxqn.scipy._host import evaluate
from jaxqn.scipy._leaks import forget_tracers
from jaxqn.scipy._objective import HostObjective, Untraceable, as_map
from jaxqn.scipy._result import AUTODIFF, DIFFERENCES, HOST_JAC, TRACED_JAC, Outcome
from jaxqn.scipy._routes import Request, vet


def solve(request: Request, rules: Sequence[Rule]) -> tuple[str, Outcome]:
    """The route that was taken, and where it led."""
    objective, traced = request.objective, request.is_under_a_trace()
    may_trace = _options.may_trace(request.options, objective.has_gradient)
    if may_trace and not _is_numpy(request, rules):
        try:
            outcome = _traced(request.for_a_trace(), rules)
            return TRACED_JAC if objective.has_gradient else AUTODIFF, outcome
        except Untraceable as failure:
            strict = {**request.options, "trace": request.options["trace"] or traced}
            vet(dataclasses.replace(request, options=strict), failure.__cause__)
        forget_tracers(objective.fun, objective.jac, objective.args, *rules)
    if traced or np.iscomplexobj(request.x0):
        raise TypeError("Under jit or vmap, or for a complex x0, SLSQP needs JAX's functions.")
    exact = objective.has_gradient and all(rule.jac for rule in rules)
    with as_map(request.options["workers"]) as mapper:
        outcome = _OnHost(request, rules, HostObjective(objective, mapper)).run()
    return HOST_JAC if exact else DIFFERENCES, outcome


def _start(request: Request) -> np.ndarray:
    return np.clip(np.array(request.x0, float), *request.settings["bounds"] or _options.OPEN)


def _is_numpy(request: Request, rules: Sequence[Rule]) -> bool:
    """Whether nothing uses JAX. Such a program expects float64, and might be misread by a trace."""

    def outputs(x: np.ndarray) -> list[Any]:
        value = request.objective.call(x, gradient=False)
        return [*value, *(rule.fun(x.copy(), *rule.args) for rule in rules)]

    return request.may_be_for_numpy() and _numpy.by_numpy(outputs, _start(request)) is not None


def _traced(request: Request, rules: Sequence[Rule]) -> Outcome:
    objective, x0 = request.objective, jnp.asarray(request.x0) * 1.0

    def values(x: Array) -> list[Array]:
        try:
            return [rule.values(x, jnp).astype(x.real.dtype) for rule in rules]
        except Exception as error:
            raise Untraceable from error

    rows = Rows.of(rules, [part.size for part in jax.eval_shape(values, x0)])

    def of_kind(equal: bool) -> Any:
        some = Rows(*(field[rows.equal == equal] for field in rows))
        return (lambda x: some.apply(jnp.concatenate(values(x)))) if some.source.size else None

    settings = {**request.settings, "method": "sqp", "value_and_grad": objective.has_gradient}
    settings |= {"eq": of_kind(True), "ineq": of_kind(False)}
    return _watch.solve(objective.traced, x0, settings, request.watcher)


class _OnHost:
    """One solve, in float64. Differences are central, since the stop rests on them."""

    def __init__(self, request: Request, rules: Sequence[Rule], f: HostObjective) -> None:
        self._request, self._rules, self._f, self._x0 = request, rules, f, _start(request)
        first = [rule.values(self._x0, np) for rule in rules]
        self._rows = Rows.of(rules, [part.size for part in first])
        self._first_value = f.value_and_grad(self._x0)[0] if self._is_exact else f.value(self._x0)
        self._precision = max([f.precision, *map(precision_of, first)])
        scheme = "cs" if request.objective.jac == "cs" else CENTRAL
        found = _options.as_differences(
            scheme, request.options, request.settings["bounds"], self._x0.size
        )
        self._differences = self._of_rules = found

    @property
    def _is_exact(self) -> bool:
        return self._request.objective.has_gradient

    def run(self) -> Outcome:
        """Go to the end and, if the differences of f fail their audit, once more with better."""
        watcher, rough = self._request.watcher, not all(rule.jac for rule in self._rules)
        precisions = self._precision, self._precision**0.55 if rough or not self._is_exact else 0
        sqp = HostSqp.of(
            self._evaluate, self._x0, self._rows.equal, precisions, self._request.settings
        )
        x, nit, njev = self._x0, 0, 0
        watcher.begin(x)
        for _ in range(2):
            it = sqp.begin(sqp.start(x, None)._replace(nit=count(nit)))
            while (status := int(it.status)) == Status.RUNNING:
                nit, it = int(it.nit), sqp.advance(it, None)
                if int(it.nit) > nit and watcher(it.point.x, it.point.fun):
                    it = it._replace(status=count(Status.STOPPED))
            x, value, grad, lam, A = map(
                np.array, (*it.point[:3], it.model.multipliers, it.model.jacobian)
            )
            nit, njev, lam = int(it.nit), njev + int(it.nfev), lam[: len(A)]
            if status > Status.PRECISION_LIMIT or self._is_sound(x, float(value), grad, lam, A):
                break
            status = Status.LINE_SEARCH_FAILED
        counts = self._f.nfev, njev, int(nit)
        return Outcome(x, value[()], grad, None, *counts, np.int32(status), lam)

    def _steps(self, x: np.ndarray) -> Differences:
        """Those of f. By default an entry is taken to be of order 1, unless it starts smaller."""
        found, first = self._differences, np.abs(self._x0)
        if found.absolute is not None or found.relative is not None:
            return found
        sizes = np.minimum(np.where(first > 0, first, np.abs(x).max() + first.max() or 1), 1)
        steps = self._f.precision ** (1 / 3) * np.maximum(np.abs(x), sizes)
        return dataclasses.replace(found, absolute=steps)

    def _evaluate(self, x: np.ndarray) -> tuple[Any, ...]:
        value, grad = evaluate(self._f, None if self._is_exact else self._steps(x), x)
        values = [rule.values(x, np).astype(float) for rule in self._rules]
        slopes = [self._jacobian(*known, x) for known in zip(self._rules, values, strict=True)]
        A = np.concatenate([np.zeros((0, x.size)), *slopes])[self._rows.source]
        c = self._rows.apply(np.concatenate([x[:0], *values]))
        return np.float64(value), grad, c, self._rows.sign[:, None] * A

    def _jacobian(self, rule: Rule, values: np.ndarray, x: np.ndarray) -> Any:
        shape = values.size, x.size
        if not values.size:
            return np.zeros(shape)
        if rule.jac is None:
            of_x, size = functools.partial(rule.values, xp=np), np.abs(values).max()
            return self._of_rules.jacobian(of_x, x, values, size, self._precision)[0].T
        A = dense(rule.jac(x.copy(), *rule.args))
        if A.size != values.size * x.size or (A.shape != shape and min(shape) > 1):
            raise ValueError(f"A constraint's jac must have the shape {shape}, not {A.shape}.")
        return A.reshape(shape)

    def _is_sound(self, x: Any, value: float, grad: Any, lam: Any, A: Any) -> bool:
        """Whether other steps confirm the Lagrangian's gradient. If not, they are adopted."""
        if self._is_exact or not self._differences.free.any():
            return True

        def pull(x: np.ndarray) -> float:
            values = [x[:0], *(rule.values(x, np) for rule in self._rules)]
            return float(lam @ np.where(lam == 0, 0, self._rows.apply(np.concatenate(values))))

        def lagrangian(points: Iterable[np.ndarray]) -> np.ndarray:
            points = list(points)
            return self._f.values(points) - np.array([pull(point) for point in points])

        gtol = _options.GTOL * max(np.abs(grad).max(), min(abs(value), 1))
        found = audit(
            self._steps(x), lagrangian, self._precision, x, value - pull(x), grad - lam @ A,
            gtol=gtol, fall=abs(self._first_value - value),
        )  # fmt: skip
        self._differences = found.better
        return found.excused

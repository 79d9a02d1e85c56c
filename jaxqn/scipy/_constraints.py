"""SciPy's three forms of constraint, as one: lb ≤ fun(x, *args) ≤ ub."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxqn._boundary.jaxpr.cache import is_traced

_FORMS = "a dict with 'type' and 'fun', a LinearConstraint or a NonlinearConstraint"


class Rule(NamedTuple):
    """One constraint, of any number of rows."""

    fun: Callable[..., Any]
    jac: Callable[..., Any] | None
    args: tuple[Any, ...]
    lb: np.ndarray
    ub: np.ndarray

    def values(self, x: Any, xp: Any) -> Any:
        """As a vector of NumPy's or of JAX's."""
        output = self.fun(x.copy(), *self.args)
        values = xp.ravel(xp.asarray(False if output is None else output))
        if values.dtype.kind not in "iuf":
            raise TypeError(
                f"A constraint must return real numbers, but one returned {output!r:.80}. For "
                "a >= b, return a - b."
            )
        return values


def as_rules(constraints: Any) -> list[Rule]:
    """The `constraints` argument, checked."""
    if constraints is None:
        return []
    single = isinstance(constraints, Mapping) or not hasattr(constraints, "__iter__")
    return list(map(_as_rule, [constraints] if single else constraints))


def _as_rule(constraint: Any) -> Rule:
    lb: Any
    ub: Any
    if isinstance(constraint, Mapping):
        kind, args = str(constraint.get("type")).lower(), constraint.get("args", ())
        if kind not in ("eq", "ineq") or not callable(constraint.get("fun")):
            raise ValueError(
                "Each of the constraints needs a 'type' of 'eq' or 'ineq', and a function 'fun', "
                f"but got {constraint!r:.80}."
            )
        fun, jac, lb, ub = (
            constraint["fun"],
            constraint.get("jac"),
            0,
            0 if kind == "eq" else np.inf,
        )
        args = (
            tuple(args) if hasattr(args, "__iter__") and getattr(args, "ndim", 1) != 0 else (args,)
        )
    elif hasattr(constraint, "lb") and (hasattr(constraint, "A") or hasattr(constraint, "fun")):
        if np.any(getattr(constraint, "keep_feasible", False)):
            raise ValueError("SLSQP cannot honour keep_feasible: only bounds are never crossed.")
        lb, ub, args = constraint.lb, constraint.ub, ()
        if hasattr(constraint, "A"):
            A = dense(constraint.A)
            fun, jac = (lambda x: A @ x), (lambda x: A)
        else:
            fun, jac = constraint.fun, constraint.jac
    else:
        raise TypeError(f"Each of the constraints must be {_FORMS}, but got {constraint!r:.80}.")
    if is_traced((lb, ub)):
        raise TypeError("lb and ub must be concrete. Subtract a traced limit inside the function.")
    lb, ub = np.asarray(lb, float).ravel(), np.asarray(ub, float).ravel()
    if not np.all((lb <= ub) & (lb < np.inf) & (ub > -np.inf)):
        raise ValueError("constraints need lb <= ub, with no NaN, in every entry.")
    return Rule(fun, jac if callable(jac) else None, args, lb, ub)


def dense(matrix: Any) -> np.ndarray:
    """An array, a list or a sparse matrix, as a matrix."""
    return np.atleast_2d(
        np.array(matrix.toarray() if hasattr(matrix, "toarray") else matrix, float)
    )


class Rows(NamedTuple):
    """The constraints of `sqp`, in SciPy's order: sign·(v[source] - limit), for the values v."""

    source: np.ndarray
    sign: np.ndarray
    limit: np.ndarray
    equal: np.ndarray

    @staticmethod
    def of(rules: Sequence[Rule], sizes: Sequence[int]) -> "Rows":
        """For rules with this many values each."""
        equalities, inequalities, mixed = (list[tuple[int, int, float, bool]]() for _ in range(3))
        for rule, size, end in zip(rules, sizes, np.cumsum(sizes), strict=True):
            if {rule.lb.size, rule.ub.size} - {1, size}:
                raise ValueError(f"A constraint has {size} values, but its lb or ub does not.")
            lb, ub, index = np.broadcast_arrays(rule.lb, rule.ub, np.arange(end - size, end))
            equal = lb == ub
            equalities += [(i, 1, v, True) for i, v in zip(index[equal], lb[equal], strict=True)]
            for sign, limits in ((1, lb), (-1, ub)):
                kept = ~equal & np.isfinite(limits)
                pairs = zip(index[kept], limits[kept], strict=True)
                (mixed if equal.any() else inequalities).extend(
                    (i, sign, v, False) for i, v in pairs
                )
        index, sign, limit, equal = np.reshape(equalities + inequalities + mixed, (-1, 4)).T
        return Rows(index.astype(int), sign, limit, equal == 1)

    def apply(self, values: Any) -> Any:
        """Their values."""
        chosen = values[self.source]
        return self.sign.astype(chosen.dtype) * (chosen - self.limit.astype(chosen.dtype))

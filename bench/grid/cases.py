"""Build the cases and run a solver on them. They share one objective, and differ only in data."""

import dataclasses
import functools
import itertools
import zlib
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bench import defaults
from bench.grid.losses import LOSSES
from bench.grid.regression import Regression, simulate
from bench.grid.starts import STARTS
from bench.grid.units import UNITS

SIZES = (5, 30)
TOLERANCE = {"float64": 1e-6, "float32": 1e-3}
# An answer may be off by this many roundings of f, and of each entry of x, beyond the tolerance.
ROUNDINGS = 4


class Data(NamedTuple):
    """The arguments of the objective."""

    loss_index: np.ndarray
    design: np.ndarray
    y: np.ndarray
    x_origin: np.ndarray
    f_size: np.ndarray
    f_origin: np.ndarray


def objective(x, loss_index, design, y, x_origin, f_size, f_origin):
    """What the solver minimises."""
    losses = [functools.partial(loss.value, jnp) for loss in LOSSES.values()]
    terms = jax.lax.switch(loss_index, losses, design @ (x - x_origin), y)
    return f_size * jnp.mean(terms) + f_origin


@dataclasses.dataclass(frozen=True, eq=False)
class Case:
    """Minimise ``objective(x, *args)`` from ``x0``. ``regression`` has the same data in float64."""

    loss: str
    n: int
    start: str
    units: str
    seed: int
    x0: np.ndarray = dataclasses.field(repr=False)
    args: Data = dataclasses.field(repr=False)
    regression: Regression = dataclasses.field(repr=False)

    def coefficients(self, x):
        """Return ``x`` less its origin, in float64."""
        return np.asarray(x, np.float64) - self.args.x_origin

    def excess(self, x):
        """How far the unscaled, unshifted loss at ``x`` is above its minimum."""
        with np.errstate(all="ignore"):
            return self.regression.value(self.coefficients(x)) - self.regression.minimum

    @property
    def tolerance(self):
        """The excess that an answer may have, before any allowance for rounding."""
        return _tolerance(self.regression, self.x0.dtype.name)

    @property
    def allowance(self):
        """The excess that a few roundings of the solver's f and x could hide."""
        fit, args = self.regression, self.args
        error = ROUNDINGS * float(np.finfo(self.x0.dtype).eps)
        of_f = error * abs(fit.minimum + float(args.f_origin / args.f_size))
        x_errors = error * (fit.solution + args.x_origin)
        return of_f + 0.5 * np.diag(fit.hessian(fit.solution)) @ x_errors**2

    @property
    def fair(self):
        """Whether the dtype can resolve the answer, and hold f and its gradient at the start."""
        fit, start = self.regression, self.coefficients(self.x0)
        with np.errstate(all="ignore"):
            means = np.abs([fit.value(start), *fit.gradient(start)])
            sums = means * len(fit.y) * max(1.0, float(self.args.f_size))
        return self.allowance <= self.tolerance and all(sums < np.finfo(self.x0.dtype).max)


def build(dtype, seeds=(0, 1, 2), *, losses=LOSSES, sizes=SIZES, starts=STARTS, units=UNITS):
    """Return the fair cases among the combinations. A case is the same in any selection."""
    cases = []
    for loss, n, change, seed in itertools.product(losses, sizes, units, seeds):
        args = _data(loss, n, change, seed, dtype)
        fit = Regression(LOSSES[loss], args.design.astype(float), args.y.astype(float))
        for start in starts:
            offset = STARTS[start](fit, _rng(seed, loss, n, change, start), _tolerance(fit, dtype))
            x0 = (args.x_origin + offset).astype(dtype)
            cases.append(Case(loss, n, start, change, seed, x0, args, fit))
    return [case for case in cases if case.fair]


def run(solver, cases):
    """Return a solver's answer to each case. jaxqn compiles once for each size and dtype."""
    batches, answers = {}, {}
    for case in cases:
        batches.setdefault((case.n, case.x0.dtype), []).append(case)
    for batch in batches.values():
        problems = [(case.x0, tuple(case.args)) for case in batch]
        answers.update(zip(batch, defaults.solve_each(solver, objective, problems), strict=True))
    return [answers[case] for case in cases]


def _tolerance(regression, dtype):
    return TOLERANCE[dtype] * max(1, abs(regression.minimum))


def _rng(seed, *labels):
    return np.random.default_rng([seed, zlib.crc32(" ".join(map(str, labels)).encode())])


def _data(loss, n, change, seed, dtype):
    rng, units = _rng(seed, loss, n), UNITS[change][dtype]
    tidy, y = simulate(LOSSES[loss], n, rng)
    arrays = units.design(tidy, rng), y, units.origin(n, rng), units.f_size, units.f_origin
    return Data(np.int32(list(LOSSES).index(loss)), *(np.asarray(a, dtype) for a in arrays))

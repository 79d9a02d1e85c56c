"""`profile`: intervals from the likelihood itself."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxqn._api.likelihood import Likelihood
from jaxqn._api.options import DEFAULTS, as_limits, as_scalar, as_search
from jaxqn._base.loop import Watchers, run
from jaxqn._base.protocol import Learnt, Point
from jaxqn._base.status import Status, is_success
from jaxqn._boundary import effects
from jaxqn._boundary.jaxpr.cache import is_traced, run_afresh
from jaxqn._boundary.jaxpr.remesh import on_mesh_of
from jaxqn._boundary.jaxpr.sharing import Shared
from jaxqn._boundary.layout import Layout
from jaxqn._boundary.tangents import compiled
from jaxqn._inference.covariance import Spread
from jaxqn._inference.profile import Profiler, measured_noise
from jaxqn._minimise.driver import Minimiser
from jaxqn._minimise.iterate import Setup
from jaxqn._models.dense import Bfgs, InverseHessian
from jaxqn._problem.problem import Problem
from jaxqn._problem.region import Box


class Profile(NamedTuple):
    """The intervals from `jaxqn.profile`. Each field is shaped like `x`."""

    lower: Any
    """The lower ends, as values of the entries, not distances from them."""
    upper: Any
    """The upper ends."""
    success: Any
    """Whether both ends were established. All are false if a lower minimum than `x` was met."""


# Pickles name the public module, so that this file is free to move.
Profile.__module__ = "jaxqn"


def profile(
    f: Callable[..., Any],
    x: Any,
    args: Any = (),
    *,
    sigmas: ArrayLike = 1.0,
    bounds: Any = None,
    fixed: Any = None,
    has_aux: bool = False,
    value_and_grad: bool | Literal["forward"] = False,
) -> Profile:
    """For each entry of `x`, where f, minimised over the others, has risen by `sigmas`²/2.

    These are the intervals of MINUIT's MINOS. Unlike standard errors they may be asymmetric, and
    they stay the same if a parameter is transformed. An end that a bound cuts off is that bound,
    and one that is never reached is infinite. One solver is compiled, for all the entries.

    ```python
    import jax.numpy as jnp
    import jaxqn

    def f(rate):
        return rate - 4 * jnp.log(rate)

    lower, upper, success = jaxqn.profile(f, 4.0)
    assert success and abs(lower - 2.318) < 1e-3 and abs(upper - 6.346) < 1e-3
    ```

    Args:
        f: The negative log-likelihood, summed over the data. For least squares, that is χ²/2.
        x: Its minimum, as any pytree of real numbers.
        args: Extra arguments, as for `minimize`.
        sigmas: 1 gives 68% intervals, and 1.96 gives 95%. It may be traced.
        bounds: As for `minimize`.
        fixed: As for `minimize`. Both ends of a fixed entry are its value.
        has_aux: As for `minimize`.
        value_and_grad: As for `minimize`.
    """
    likelihood, split = Likelihood.of(f, x, args, bounds, fixed, has_aux, value_and_grad)
    layout = likelihood.layout
    if layout.is_complex:
        raise TypeError("profile needs a real x. Split it into real and imaginary parts.")
    level = as_scalar("sigmas", sigmas, layout.dtype)
    if level is None or not (is_traced(level) or 0 < level < jnp.inf):
        raise ValueError(f"sigmas must be positive and finite, but got {sigmas}.")
    ends: Any = _profile(likelihood, run_afresh(Likelihood.spread, likelihood), level)
    return Profile(*(layout.only(split, leaves).tree for leaves in ends))


def _no_derivative(*_: Any) -> Any:
    raise TypeError(
        "profile has no derivative. Use jaxqn.standard_errors, which has one, or stop the "
        "gradient of the inputs with jax.lax.stop_gradient."
    )


@functools.partial(compiled, tangent=_no_derivative)
def _profile(likelihood: Likelihood, spread: Spread, sigmas: Array) -> list[list[Array]]:
    lower, upper, success = effects.scheduled(_intervals, likelihood, spread, sigmas)
    layout = likelihood.layout
    flags = Layout(layout.positions, layout.shapes, (success.dtype,) * len(layout.shapes))
    with on_mesh_of((likelihood, sigmas)):
        return [layout.unflatten(lower), layout.unflatten(upper), flags.unflatten(success)]


def _intervals(likelihood: Likelihood, spread: Spread, sigmas: Array) -> tuple[Array, ...]:
    evaluate, x, model = Shared(likelihood.evaluate), likelihood.x, Bfgs()
    limits, search = jax.tree.map(
        jnp.asarray, (as_limits(DEFAULTS, x.dtype), as_search(model.default_search, x.dtype))
    )
    problem = Problem(likelihood.box, limits, likelihood.eps)

    def minimise(start: Array, box: Box, H: Array, fresh: Array) -> tuple[Point, Array]:
        setup = Setup(model, search, dataclasses.replace(problem, region=box), None)
        minimiser: Any = Minimiser(evaluate, setup)
        it, _ = run(minimiser, Watchers(), minimiser.start(start, Learnt(InverseHessian(H), fresh)))
        # Another entry may go to infinity: f has then levelled off at its least value.
        return it.point, is_success(it.status) | (it.status == Status.UNDETERMINED.value)

    point, box = evaluate(x), likelihood.box
    noise = measured_noise(evaluate, point, spread, box, problem.eps)
    return Profiler(minimise, point, spread, box, sigmas, noise, problem.eps).intervals()

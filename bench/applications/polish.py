"""Descend to a local minimum in float64 with the exact Hessian. No solver under test helps."""

import functools

import jax
import numpy as np

MAX_STEPS = 200
# Once the Hessian has a unit diagonal, no direction counts as flatter than this.
FLATTEST = 1e-12
STEP_LENGTHS = 0.5 ** np.arange(60)


@functools.cache
def _compiled(f):
    def gradient_twice(x, *data):
        return (jax.grad(f)(x, *data),) * 2

    return jax.jit(f), jax.jit(jax.jacfwd(gradient_twice, has_aux=True))


def value(model, x):
    """The objective in float64, on the unrounded data; infinite wherever it is not finite."""
    with jax.enable_x64(True):
        fun = float(_compiled(model.f)[0](np.asarray(x, float), *model.arrays(float)[1]))
    return fun if np.isfinite(fun) else np.inf


def _directions(gradient, hessian):
    """Yield damped Newton steps on absolute curvatures, the gradient, and ways off a saddle."""
    diagonal = np.abs(np.diag(hessian))
    scale = np.where(diagonal > 1e-100, diagonal, 1) ** -0.5
    curvatures, axes = np.linalg.eigh(scale[:, None] * hessian * scale)
    slopes = axes.T @ (scale * gradient)
    for damping in (FLATTEST, 1e-6, 1e-3):
        yield -scale * (axes @ (slopes / (np.abs(curvatures) + damping)))
    yield -(scale**2) * gradient
    if curvatures[0] < -FLATTEST:
        yield from (scale * axes[:, 0], -scale * axes[:, 0])


def _improvements(model, x, fun):
    """Yield ``(f, x)`` for the first lower point along each direction, within the bounds."""
    _, data, bounds = model.arrays(float)
    lower, upper = bounds or (-np.inf, np.inf)
    with jax.enable_x64(True):
        hessian, gradient = map(np.asarray, _compiled(model.f)[1](x, *data))
    free = x != np.where(gradient > 0, lower, upper)
    gradient, hessian = gradient[free], hessian[np.ix_(free, free)]
    if not (free.any() and np.isfinite(hessian).all()):
        return
    step = np.zeros_like(x)
    for direction in _directions(gradient, hessian):
        step[free] = direction
        for length in STEP_LENGTHS:
            trial = np.clip(x + length * step, lower, upper)
            if (lowered := value(model, trial)) < fun:
                yield lowered, trial
                break


def polish(model, x, enough=-np.inf):
    """Return ``(f, x)`` where no step gains any more, or as soon as f is below ``enough``."""
    fun, x = value(model, x), np.asarray(x, float)
    for _ in range(MAX_STEPS):
        before = fun
        fun, x = min(_improvements(model, x, fun), key=lambda point: point[0], default=(fun, x))
        if fun < enough or not before - fun > 1e-14 * abs(fun):
            break
    return fun, x

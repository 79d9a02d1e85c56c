"""Models whose unknowns can be exchanged, from starts at which they are alike.

Such unknowns get the same gradient, so an even method keeps them alike and ends on a saddle. All
the models have six unknowns, and share one objective and one compilation.
"""

import jax
import jax.numpy as jnp
import numpy as np

POINTS = 40
# A success is at a saddle if a way down from it gains more than this share of max(1, |f|).
GAIN = {"float64": 1e-6, "float32": 1e-3}


def _decays(p, t):
    return p[0] * jnp.exp(-p[1] * t) + p[2] * jnp.exp(-p[3] * t) + p[4] + p[5] * jnp.sin(5 * t)


def _peaks(p, t):
    return sum(h * jnp.exp(-(((t - 2 - c) / (1 + w**2)) ** 2)) for h, c, w in p.reshape(2, 3))


def _neurons(p, t):
    return sum(v * jnp.tanh(w * (t - 2) + b) for v, w, b in p.reshape(2, 3))


def _products(p, t):
    return p[0] + p[1] * t + p[2] * p[3] * jnp.sin(3 * t) + p[4] * p[5] * jnp.cos(2 * t)


def _squares(model):
    return lambda p, t, y: jnp.sum((model(p, t) - y) ** 2)


def _mixture(p, t, y):
    means, logits = p[:3], p[3:]
    joint = jax.nn.log_softmax(logits) - (y[:, None] - means) ** 2 / 2
    return logits @ logits / 2 - jnp.sum(jax.nn.logsumexp(joint, axis=1))


def _factors(p, t, y):
    factor, matrix = p.reshape(3, 2), y[:9].reshape(3, 3)
    return jnp.sum((factor @ factor.T - matrix @ matrix.T) ** 2)


def _curve(model, low, high):
    def simulate(rng, t):
        return np.asarray(model(rng.uniform(low, high), t)) + 0.02 * rng.normal(size=POINTS)

    return _squares(model), simulate


# Each is the objective, what simulates its data, and the values that all unknowns start from.
MODELS = {
    "two decays": (*_curve(_decays, [2, 0.2, 3, 3, 0, 0], [4, 0.5, 6, 6, 1, 0.2]), (1, 0.5)),
    "two peaks": (*_curve(_peaks, [1, -1.5, 0, 1, 0.8, 0], [2, -0.8, 0.3, 2, 1.5, 0.3]), (0.5, 0)),
    "two neurons": (*_curve(_neurons, [1, 2, 2, -2, 2, -3], [2, 3, 3, -1, 3, -2]), (0.1, 1)),
    "products": (*_curve(_products, [-2] * 6, [2] * 6), (0, 1)),
    "mixture": (_mixture, lambda rng, t: rng.normal(rng.choice([-5, 0, 5], POINTS)), (0, 1)),
    "factorisation": (_factors, lambda rng, t: rng.normal(size=POINTS), (0, 1)),
}


def objective(p, index, t, y):
    """The model with this index."""
    return jax.lax.switch(index, [f for f, *_ in MODELS.values()], p, t, y)


def build(dtype, count):
    """Return `count` pairs of a start and `args` for each model."""
    rng, t = np.random.default_rng(0), np.linspace(0, 4, POINTS)
    return [
        (
            np.full(6, starts[i % len(starts)], dtype),
            (np.int32(index), t.astype(dtype), simulate(rng, t).astype(dtype)),
        )
        for index, (_, simulate, starts) in enumerate(MODELS.values())
        for i in range(count)
    ]


@jax.jit
def _way_down(x, args):
    """The most that f falls along the exact Hessian's lowest eigenvector, if that is negative."""
    values, vectors = jnp.linalg.eigh(jax.hessian(objective)(x, *args))
    lengths = jnp.geomspace(1e-3, 1, 10)
    there = jax.vmap(lambda a: objective(x + a * vectors[:, 0], *args))(jnp.r_[lengths, -lengths])
    here = objective(x, *args)
    return jnp.where(values[0] < 0, (here - there.min()) / jnp.maximum(1, jnp.abs(here)), 0)


def is_saddle(x, args):
    """Judge a point in float64."""
    with jax.enable_x64(True):
        index, *data = args
        fall = _way_down(np.asarray(x, float), (index, *(a.astype(float) for a in data)))
    return bool(fall > GAIN[x.dtype.name])

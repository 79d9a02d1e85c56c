"""Days survived after a heart transplant, against age. Some times are censored.

Data: the Stanford heart transplants, from Miller (1976).
"""

import jax.numpy as jnp
import numpy as np

from bench.applications.model import Model, table, with_intercept


def _transplants():
    data = table("heart")
    return data["age"], data["survival"], data["censors"]


def weibull():
    """An accelerated failure time. The last unknown is the log of the shape."""

    def f(x, X, days, died):
        b, log_shape = x[:-1], x[-1]
        z = jnp.exp(log_shape) * (jnp.log(days) - X @ b)
        return jnp.sum(jnp.exp(z) - died * (z + log_shape - jnp.log(days)))

    age, days, died = _transplants()
    return Model(f, np.zeros(3), (with_intercept(age), days, died), unimodal=True)


def cox():
    """Proportional hazards in age and its square, with Breslow's rule for ties."""

    def f(b, X, days, died):
        risk = X @ b
        still_alive = days >= days[:, None]
        return jnp.sum(died * (jnp.log(still_alive @ jnp.exp(risk)) - risk))

    age, days, died = _transplants()
    return Model(f, np.zeros(2), (np.column_stack([age, age**2]), days, died), unimodal=True)


MODELS = [weibull, cox]

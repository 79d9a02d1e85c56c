"""The losses, as functions of the linear predictor η and the response y."""

import dataclasses
from collections.abc import Callable

import numpy as np
from scipy.special import expit


@dataclasses.dataclass(frozen=True)
class Loss:
    """One observation's loss, in NumPy or ``jax.numpy``, and its two derivatives in η, in NumPy.

    ``draw(rng, eta)`` simulates responses, and ``far`` is how much a far start changes η.
    """

    value: Callable
    slope: Callable
    curvature: Callable
    draw: Callable
    far: float = 1000.0


LOSSES = {
    "squared": Loss(
        value=lambda xp, eta, y: (eta - y) ** 2,
        slope=lambda eta, y: 2 * (eta - y),
        curvature=lambda eta, y: np.full_like(eta, 2),
        draw=lambda rng, eta: rng.normal(eta, 0.5),
    ),
    "logistic": Loss(
        value=lambda xp, eta, y: xp.logaddexp(0, eta) - y * eta,
        slope=lambda eta, y: expit(eta) - y,
        curvature=lambda eta, y: expit(eta) * expit(-eta),
        draw=lambda rng, eta: rng.binomial(1, expit(eta)),
    ),
    "poisson": Loss(
        value=lambda xp, eta, y: xp.exp(eta) - y * eta,
        slope=lambda eta, y: np.exp(eta) - y,
        curvature=lambda eta, y: np.exp(eta),
        draw=lambda rng, eta: rng.poisson(np.exp(eta)),
        far=20.0,
    ),
    "pseudo-huber": Loss(
        value=lambda xp, eta, y: xp.sqrt(1 + (eta - y) ** 2) - 1,
        slope=lambda eta, y: (eta - y) / np.hypot(1, eta - y),
        curvature=lambda eta, y: np.hypot(1, eta - y) ** -3,
        draw=lambda rng, eta: eta + 0.5 * rng.standard_t(3, eta.shape),
    ),
}

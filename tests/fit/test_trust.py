"""The quadratic model of a fit, against dense linear algebra."""

import jax
import numpy as np
import pytest

from jaxqn._fit.trust import Quadratic


@pytest.mark.parametrize("error", [-1e-9, 0, 1e-9])
def test_the_gain_of_a_singular_model_survives_the_error_of_its_measurement(error):
    """The Hessian is that of a chain, whose null vector fades along it, so no pivot shows it."""
    n = 40
    links = (np.eye(n) - 1.5 * np.eye(n, k=1))[:-1]
    hessian = links.T @ links
    gradient = hessian @ np.random.default_rng(0).normal(size=n)
    model = Quadratic(np.eye(n), gradient)
    whole, _ = jax.jit(Quadratic.plus, static_argnums=2)(
        model, hessian + (error - 1) * np.eye(n), 1e-8
    )
    assert whole.gain == pytest.approx(gradient @ np.linalg.pinv(hessian) @ gradient / 2, rel=1e-5)

"""`preconditioner=`, for `lbfgs` and its optax form."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from problems import only

import jaxqn
from bench.large import inverse_laplacian, membrane

START = jnp.zeros((24, 24))
SPOILT = {
    "tiny": lambda v: 1e-30 * inverse_laplacian(v),
    "huge": lambda v: 1e30 * inverse_laplacian(v),
    "NaN": lambda v: jnp.nan * v,
    "zero": lambda v: 0 * v,
    "uphill": lambda v: -inverse_laplacian(v),
    "indefinite": lambda v: v.at[::2].multiply(-1),
    "blind": lambda v: v.at[::2].set(0),
}


@jax.jit
def with_spoilt(index):
    def M(v):
        return jax.lax.switch(index, [inverse_laplacian, *SPOILT.values()], v)

    return jaxqn.lbfgs(membrane, START, preconditioner=M)


@pytest.mark.parametrize("n", only([40, 160], 160))
def test_the_evaluations_do_not_grow_with_the_grid(n):
    result = jaxqn.lbfgs(membrane, jnp.zeros((n, n)), preconditioner=inverse_laplacian)
    assert result.success and result.nfev <= 50
    assert np.abs(jax.grad(membrane)(result.x)).max() < 1e-6 * 20 / n**2


@pytest.mark.parametrize("name", SPOILT)
def test_a_preconditioner_changes_the_work_but_not_the_answer(name):
    sound, result = with_spoilt(0), with_spoilt(1 + list(SPOILT).index(name))
    if name in ("tiny", "huge"):
        assert result.success and abs(result.nfev - sound.nfev) <= 2
    assert result.success or name in ("indefinite",)
    assert not result.success or np.abs(result.x - sound.x).max() < 1e-6


@pytest.mark.slow
def test_with_bounds_a_pytree_and_a_derivative():
    def solve(load, **options):
        def f(p):
            return membrane(p["u"], load)

        return jaxqn.lbfgs(f, {"u": START}, bounds=(None, 0.7), **options)

    def top(load):
        result = solve(load, preconditioner=lambda p: {"u": load * inverse_laplacian(p["u"])})
        return result.x["u"].sum(), result

    (total, result), slope = jax.value_and_grad(top, has_aux=True)(20.0)
    assert result.success and result.x["u"].max() == 0.7
    plain, nearby = solve(20.0), solve(20.001)
    assert abs(total / plain.x["u"].sum() - 1) < 1e-7 and result.nfev < plain.nfev
    np.testing.assert_allclose(slope, (nearby.x["u"].sum() - total) / 0.001, rtol=1e-2)


def test_in_optax():
    optimizer = jaxqn.optax.lbfgs(preconditioner=inverse_laplacian)

    def step(carry, _):
        u, state = carry
        value, grad = optax.value_and_grad_from_state(membrane)(u, state=state)
        move, state = optimizer.update(grad, state, u, value=value, grad=grad, value_fn=membrane)
        return (u + move, state), None

    (u, _), _ = jax.lax.scan(step, (START, optimizer.init(START)), length=15)
    np.testing.assert_allclose(u, with_spoilt(0).x, atol=1e-6)


def test_what_is_refused():
    for solve in (jaxqn.lbfgs, jaxqn.least_squares, jaxqn.root, jaxqn.standard_errors):
        f = jnp.sum if solve in (jaxqn.lbfgs, jaxqn.standard_errors) else jnp.sin
        with pytest.raises(TypeError, match="preconditioner returns must be shaped like x0"):
            solve(f, START, preconditioner=jnp.ravel)
        with pytest.raises(TypeError, match="preconditioner must be a function"):
            solve(f, START, preconditioner=np.eye(3))
    with pytest.raises(ValueError, match="only one"):
        jaxqn.lbfgs(jnp.sum, START, preconditioner=jnp.copy, hess_inv0=1.0)
    with pytest.raises(TypeError, match="no option 'preconditioner'"):
        jaxqn.bfgs(jnp.sum, START, preconditioner=jnp.copy)
    for solve, method in [(jaxqn.root, "newton"), (jaxqn.least_squares, "dense")]:
        with pytest.raises(ValueError, match="cannot honour preconditioner"):
            solve(jnp.sin, START, method=method, preconditioner=jnp.copy)

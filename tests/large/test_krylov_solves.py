"""Fits and roots by `method="krylov"`, beside the dense methods and SciPy."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from flax import serialization
from jax.flatten_util import ravel_pytree
from problems import only

import jaxqn
from bench import families, large
from jaxqn._boundary.jaxpr.cache import _jitted

RESIDUAL, START, DATA = large.curves(6)


def flat(tree):
    return ravel_pytree(tree)[0]


@jax.jit
def pde(rows, columns, spoil):
    def g(v):
        return rows * large.convection(v / columns)

    def M(v):
        return spoil * columns * large.inverse_laplacian(v / rows)

    return jaxqn.root(g, jnp.zeros((20, 20)), preconditioner=M)


UNEVEN = pytest.mark.xfail(
    strict=True, reason="Random products cannot even out units that scatter over twelve decades."
)


@pytest.mark.parametrize(
    ("decades", "spoil"),
    [
        pytest.param(decades, spoil, marks=[UNEVEN] * (decades == 6 and not abs(spoil) > 0))
        for decades in (0, 3, 6)
        for spoil in (1, -1e20, 0, np.nan)
    ],
)
def test_a_pde_in_any_units_with_any_preconditioner(decades, spoil):
    rows, columns = 10 ** np.random.default_rng(0).uniform(-decades, decades, (2, 20, 20))
    result = pde(rows, columns, float(spoil))
    assert result.success and result.hess_inv is None
    assert np.abs(large.convection(result.x / columns)).max() < 1e-11


@pytest.mark.slow
def test_derivatives_of_a_root_in_both_modes_and_under_vmap():
    def middle(speed):
        return jaxqn.root(large.convection, jnp.zeros((9, 9)), speed, method="krylov").x[4, 4]

    low, high = jax.vmap(middle)(jnp.array([4.999, 5.001]))
    for mode in (jax.grad, jax.jacfwd):
        np.testing.assert_allclose(mode(middle)(5.0), (high - low) / 0.002, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_no_root_is_claimed_for_an_inconsistent_system(dtype):
    inconsistent, consistent = families.claimed_roots("krylov", dtype, 3, 100)
    assert not inconsistent.any() and consistent.mean() > 0.85


def test_a_global_fit_has_the_dense_answer_but_no_errors():
    fit = jaxqn.least_squares(RESIDUAL, START, (DATA,), method="krylov")
    x0, unflatten = ravel_pytree(START)
    residual = jax.jit(lambda x: RESIDUAL(unflatten(x), DATA).ravel())
    peer = scipy.optimize.least_squares(residual, x0, method="lm", xtol=1e-15, ftol=1e-15)
    assert fit.success and fit.dof == DATA.size - 20 and fit.hess_inv is None
    np.testing.assert_allclose(flat(fit.x), peer.x, atol=1e-6)
    np.testing.assert_allclose(fit.residual, RESIDUAL(fit.x, DATA), atol=1e-12)
    assert fit.fun == pytest.approx(peer.cost) and "width" in str(fit)
    for name in ("stderr", "covariance"):
        with pytest.raises(ValueError, match=r'kind="residual", of='):
            getattr(fit, name)
    blank = jax.tree.map(jnp.zeros_like, fit)
    for copy in (
        pickle.loads(pickle.dumps(fit)),
        serialization.from_bytes(blank, serialization.to_bytes(fit)),
    ):
        assert copy.dof == fit.dof and np.array_equal(flat(copy.x), flat(fit.x))


@pytest.mark.slow
def test_losses_masks_bounds_and_derivatives_are_those_of_the_dense_fit():
    y = DATA.at[:, ::7].set(jnp.nan).at[0, 3].add(9)
    options = {"mask": ~np.isnan(y), "loss": "soft_l1", "f_scale": 0.2, "fixed": ["shape"]}

    def width(y, method):
        fit = jaxqn.least_squares(
            RESIDUAL, START, (y,), method=method, bounds={"level": (0.9, 1.5)}, **options
        )
        return fit.x["width"], fit

    found, expected = (jax.grad(width, has_aux=True)(y, m) for m in ("krylov", "dense"))
    assert found[1].success and found[1].dof == expected[1].dof
    np.testing.assert_allclose(flat(found[1].x), flat(expected[1].x), atol=1e-6)
    np.testing.assert_allclose(found[0], expected[0], atol=1e-7)


@pytest.mark.slow
def test_a_bundle_adjustment_converges_despite_its_free_frame():
    residual, start, pixels = large.bundle(4, 30)
    fit = jaxqn.least_squares(residual, start, (pixels,), method="krylov")
    # The noise is 0.5 pixels, and seven unknowns only move the frame.
    assert fit.success and 2 * fit.fun / (fit.dof + 7) == pytest.approx(0.25, rel=0.3)


@pytest.mark.parametrize("kind", only(["root", "fit", "fixed point"], "root"))
def test_a_million_unknowns_take_no_matrix_and_little_memory(kind):
    solve = {"root": jaxqn.root, "fit": jaxqn.least_squares, "fixed point": jaxqn.fixed_point}[kind]
    x0 = jax.ShapeDtypeStruct((1000, 1000), float)
    compiled = jax.jit(lambda x0: solve(large.convection, x0).x).lower(x0).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 100 * 8 * x0.size


@pytest.mark.slow
def test_new_values_need_no_new_program():
    def solve(rate):
        return jaxqn.root(lambda x: jnp.exp(rate * x) - 2, 0.0, method="krylov").x

    solve(3.0)
    misses = _jitted.cache_info().misses
    assert solve(5.0) == pytest.approx(np.log(2) / 5) and _jitted.cache_info().misses == misses


def test_a_fit_says_that_it_needs_reverse_mode():
    def residual(x):
        return jax.lax.while_loop(lambda v: v[0] < 9, lambda v: 2 * v, x)

    with pytest.raises(ValueError, match="needs reverse mode"):
        jaxqn.least_squares(residual, jnp.ones(2), method="krylov")

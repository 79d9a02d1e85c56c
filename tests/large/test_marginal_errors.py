"""`of=` and `kind="residual"`, beside NumPy's inverse and the dense errors."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import only

import jaxqn

GROUPS, POINTS = 520, 4
RNG = np.random.default_rng(0)
T = RNG.normal(2000, 5, (GROUPS, POINTS))
Y = RNG.normal(size=(GROUPS, 1)) + 0.3 * (T - 2000) + RNG.normal(size=T.shape)
# In the order of the sorted keys: the levels, then the slope.
DESIGN = np.column_stack([np.kron(np.eye(GROUPS), np.ones((POINTS, 1))), T.ravel()])
BEST = np.linalg.lstsq(DESIGN, Y.ravel())[0]
MISFIT, INVERSE = DESIGN @ BEST - Y.ravel(), np.linalg.inv(DESIGN.T @ DESIGN)
X = {"level": BEST[:-1], "slope": BEST[-1]}
OF, ROWS = {"level": np.arange(GROUPS) == 3, "slope": True}, [3, GROUPS]


def residual(p):
    return p["level"][:, None] + p["slope"] * T - Y


def terms(p):
    return residual(p) ** 2 / 2


def total(p):
    return terms(p).sum()


KINDS = {
    "residual": (residual, INVERSE * (MISFIT @ MISFIT) / (Y.size - GROUPS - 1)),
    "hessian": (total, INVERSE),
    "sandwich": (terms, INVERSE @ (DESIGN.T * MISFIT**2) @ DESIGN @ INVERSE),
}


@pytest.mark.parametrize("kind", only(list(KINDS), "residual"))
def test_a_marginal_covariance_forms_no_matrix(kind):
    f, whole = KINDS[kind]
    covariance = functools.partial(jaxqn.covariance, f, kind=kind, of=OF)
    np.testing.assert_allclose(covariance(X), whole[np.ix_(ROWS, ROWS)], rtol=1e-5)
    assert f"{GROUPS + 1},{GROUPS + 1}" not in str(jax.make_jaxpr(covariance)(X))


@pytest.mark.parametrize("kind", only(["hessian", "residual"], "hessian"))
def test_errors_are_infinite_where_the_data_leave_them_open(kind):
    def r(p):
        """`a` and `b` count only as a product, and `shift` trades against every level."""
        slope = p["slope"] + p["a"] * p["b"] * jnp.sin(T) + p["held"]
        return residual({"level": p["level"] + p["shift"], "slope": slope})

    def f(p):
        return r(p) if kind == "residual" else jnp.sum(r(p) ** 2) / 2

    design = np.column_stack([DESIGN, (T * np.sin(T)).ravel()])
    *levels, slope, product = np.linalg.lstsq(design, Y.ravel())[0]
    x = {"level": np.array(levels), "slope": slope, "a": 2.0, "b": product / 2 * (1 + 1e-9)}
    x |= {"shift": 0.0, "unused": 1.0, "held": 0.0}
    names = ["a", "shift", "unused", "held", "slope"]
    errors = jaxqn.standard_errors(f, x, kind=kind, of=names, fixed=["held"])
    assert [errors[name] for name in names[:4]] == [np.inf, np.inf, np.inf, 0]
    assert np.isnan(errors["level"]).all() and np.isnan(errors["b"])
    s = np.sqrt(np.sum(r(x) ** 2) / (Y.size - GROUPS - 5)) if kind == "residual" else 1
    expected = s * np.sqrt(np.linalg.inv(design.T @ design)[GROUPS, GROUPS])
    assert errors["slope"] == pytest.approx(expected, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["hessian", "residual"])
def test_a_profile_of_one_entry(kind):
    f, whole = KINDS[kind]
    lower, upper, success = jaxqn.profile(f, X, kind=kind, of="slope")
    assert success["slope"] and not success["level"].any() and np.isnan(lower["level"]).all()
    widths = [X["slope"] - lower["slope"], upper["slope"] - X["slope"]]
    np.testing.assert_allclose(widths, np.sqrt(whole[-1, -1]), rtol=1e-3)


@pytest.mark.slow
def test_a_marginal_error_has_a_derivative_and_a_batch():
    def error(weight):
        errors = jaxqn.standard_errors(lambda p: weight * total(p), X, of="slope")
        return errors["slope"]

    found, slopes = jax.vmap(jax.value_and_grad(error))(jnp.array([1.0, 4.0]))
    np.testing.assert_allclose(found, np.sqrt(INVERSE[-1, -1] / np.array([1, 4])), rtol=1e-6)
    np.testing.assert_allclose(slopes, -found / np.array([2, 8]), rtol=1e-4)


@pytest.mark.slow
def test_a_small_residual_gives_the_errors_of_its_fit():
    t = np.linspace(0, 5, 60)
    y = np.where(t == 0, np.nan, 3 * np.exp(-t) + 0.1 * RNG.standard_t(3, 60))

    def r(p):
        return p["a"] * jnp.exp(-p["k"] * t) + p["c"] - y

    options = {"mask": t > 0, "loss": "huber", "f_scale": 0.2, "fixed": ["c"]}
    fit = jaxqn.least_squares(r, {"a": 1.0, "c": 0.0, "k": 2.0}, **options)
    errors = jaxqn.standard_errors(r, fit.x, kind="residual", **options)
    np.testing.assert_allclose(jax.tree.leaves(errors), jax.tree.leaves(fit.stderr), rtol=1e-9)
    some = jaxqn.covariance(r, fit.x, kind="residual", of=["k", "a"], **options)
    np.testing.assert_allclose(some, fit.covariance[::2, ::2], rtol=1e-9)


def test_what_is_refused():
    with pytest.raises(ValueError, match="of names 'slop'"):
        jaxqn.standard_errors(total, X, of=["slop"])
    with pytest.raises(ValueError, match="no entry"):
        jaxqn.standard_errors(total, X, of=[])
    with pytest.raises(TypeError, match="cannot be traced"):
        jax.jit(lambda flag: jaxqn.covariance(total, X, of={"slope": flag}))(True)
    with pytest.raises(ValueError, match="Leave out the squares"):
        jaxqn.profile(total, X, kind="residual")
    with pytest.raises(ValueError, match="cannot honour a mask"):
        jaxqn.covariance(total, X, mask=True)
    with pytest.raises(ValueError, match="Name fewer with of="):
        jaxqn.standard_errors(jnp.sum, np.zeros(30_000))

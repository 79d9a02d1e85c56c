"""`l1` has scikit-learn's zeros."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from problems import in_turn, usual
from sklearn import datasets, linear_model

import jaxqn

# Each is accurate, and each is missing from some version.
SOLVER = "newton-cd" if hasattr(linear_model.LogisticRegression(), "alpha") else "liblinear"


@pytest.mark.parametrize(("method", "dtype"), usual("bfgs", "float32"))
def test_a_lasso_path(method, dtype):
    X, y = datasets.load_diabetes(return_X_y=True)
    alphas, expected, _ = linear_model.lasso_path(
        X, y - y.mean(), alphas=np.geomspace(3, 2e-3, 30), tol=1e-14, max_iter=10**6
    )

    def f(p):
        return jnp.mean((X.astype(dtype) @ p["w"] + p["b"] - y.astype(dtype)) ** 2) / 2

    x0 = {"w": np.ones(10, dtype), "b": np.zeros((), dtype)}
    path = in_turn(lambda a: jaxqn.minimize(f, x0, method=method, l1={"w": a}))(
        alphas.astype(dtype)
    )
    assert path.success.all()
    assert_array_equal(path.x["w"] == 0, expected.T == 0)
    assert_allclose(path.x["w"], expected.T, atol=1e-4 if dtype == "float64" else 1)
    assert_allclose(path.fun, jax.vmap(f)(path.x) + alphas * np.abs(path.x["w"]).sum(1), rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["lbfgs", "bfgs"])
def test_a_sparse_logistic_path(method):
    X, y = datasets.load_breast_cancer(return_X_y=True)
    X, weights = (X - X.mean(0)) / X.std(0), np.geomspace(200, 1, 8)
    options = {"l1_ratio": 1, "solver": SOLVER, "fit_intercept": False, "tol": 1e-10}
    models = [
        linear_model.LogisticRegression(C=1 / w, max_iter=10**4, random_state=0, **options)
        for w in weights
    ]
    expected = np.concatenate([model.fit(X, y).coef_ for model in models])

    def f(w):
        return jnp.sum(jnp.logaddexp(0, X @ w) - y * (X @ w))

    path = in_turn(lambda l1: jaxqn.minimize(f, np.zeros(30), method=method, l1=l1))(weights)
    assert path.success.all()
    assert_array_equal(path.x == 0, expected == 0)
    assert_allclose(path.x, expected, atol=1e-4)


@pytest.mark.slow
def test_bounds_and_derivatives():
    def shrunk(weight):
        target = jnp.array([-3.0, 0.5, 2.0, 9.0])
        f = lambda x: jnp.sum((x - target) ** 2) / 2  # noqa: E731
        return jaxqn.bfgs(f, jnp.ones(4), l1=weight, bounds=(None, 5.0)).x

    assert_allclose(shrunk(1.0), [-2, 0, 1, 5])
    assert_allclose(jax.jacrev(shrunk)(1.0), [1, 0, -1, 0])


@pytest.mark.parametrize(
    ("options", "words"),
    [({"l1": -1}, "at least 0"), ({"l1": np.ones(3)}, "shape"), ({"l1": 1, "method": "dfp"}, "l1")],
)
def test_mistakes_are_named(options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        jaxqn.minimize(jnp.sum, np.ones(2), **options)

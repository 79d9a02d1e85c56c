"""Where it is tempting to claim a false success. `python -m bench.faults` runs larger families."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from problems import DTYPES, on_host, only, rosenbrock, slow, sqp_on_host

import jaxqn
from bench.faults import family
from bench.faults.__main__ import FAMILIES
from jaxqn import Status

COUNT = 12
# A solve of these can take thousands of evaluations.
LONG = ("saturating_lines", "powell", "beale", "rising_decays")


@functools.cache
def problems_of(name):
    return FAMILIES[name](np.random.default_rng(2), COUNT)


def is_long(name, dtype):
    return name in LONG and dtype == "float64"


def outcomes(name, solver, dtype):
    """Whether each solve succeeded, and whether it is right."""
    made = problems_of(name)
    compiled = solver not in family.MINIMISERS or name in ("chains", "half_precision")
    if compiled or is_long(name, dtype):
        return family.solve(made, solver, dtype)[:2]
    f, size = (lambda *point: made.f(*point)), (9, 4) if name == "equilibria" else (6, 8)
    solve = functools.partial(on_host, method=solver)
    solve = functools.partial(sqp_on_host, size=size) if solver == "sqp" else solve
    x0, *args = (v.astype(dtype) for v in (made.x0, *made.args))
    with jax.enable_x64(dtype == "float64"):
        found = [
            solve(f, x, tuple(rest), **made.options) for x, *rest in zip(x0, *args, strict=True)
        ]
    right = family.each(made.is_right, "float64", np.array([one.x for one in found]), *args)
    return np.array([one.success for one in found]), right


def cases():
    for name in FAMILIES:
        made = problems_of(name)
        for solver in made.solvers:
            for dtype in made.dtypes:
                quick = solver == made.solvers[0] and dtype == made.dtypes[-1] and name != "chains"
                case = name, solver, dtype
                yield case if quick else slow(*case)


@pytest.mark.parametrize(("name", "solver", "dtype"), list(cases()))
def test_no_false_success_and_honest_problems_succeed(name, solver, dtype):
    success, right = outcomes(name, solver, dtype)
    assert not np.any(success & ~right)
    assert success.mean() >= 0.8 or not problems_of(name).honest


@pytest.mark.parametrize("dtype", DTYPES)
def test_separated_data(dtype):
    def f(w, X, y):
        return jnp.sum(jnp.logaddexp(0, X @ w) - y * (X @ w))

    line = np.c_[np.ones(4), [-2, -1, 1, 2]], np.array([0, 0, 1, 1])
    table = np.c_[np.ones(8), np.arange(8) > 4], np.array([0, 1, 0, 1, 1, 0, 0, 0])
    for X, y in line, table:
        data = X.astype(dtype), y.astype(dtype)
        assert on_host(f, np.zeros(2, dtype), data).status == Status.UNDETERMINED
        # Bounds are one of the remedies that the message names.
        assert on_host(f, np.zeros(2, dtype), data, bounds=(-100, 100)).success


@pytest.mark.parametrize("dtype", only(DTYPES, "float32"))
def test_a_peak_that_never_found_its_data(dtype):
    t = np.linspace(400, 700, 60, dtype=dtype)

    def peak(p):
        return p[0] * jnp.exp(-(((t - p[1]) / p[2]) ** 2) / 2)

    y = peak(np.array([5, 550, 20], dtype))
    fit = jaxqn.least_squares(lambda p: peak(p) - y, np.ones(3, dtype))
    assert fit.success
    assert_allclose(np.abs(fit.x), [5, 550, 20], rtol=1e-4)
    found = on_host(lambda p: jnp.sum((peak(p) - y) ** 2), np.ones(3, dtype))
    assert found.status == Status.UNDETERMINED or (found.success and found.fun < 1e-6)


@pytest.mark.parametrize("dtype", DTYPES)
def test_tiny_data(dtype):
    t = np.linspace(0, 4, 20, dtype=dtype)

    def f(p, size):
        return jnp.sum((p[0] * jnp.exp(-p[1] * t) - size * jnp.exp(-0.7 * t)) ** 2)

    for method in "bfgs", "lbfgs":
        found = on_host(f, np.ones(2, dtype), (3e-17,), method)
        assert found.success
        # In float32, f itself underflows within 1% of the answer.
        assert_allclose(found.x, [3e-17, 0.7], rtol=1e-6 if dtype == "float64" else 1e-2)
    assert on_host(f, np.ones(2, dtype), (5e-19,)).success == (dtype == "float64")
    found = sqp_on_host(f, np.ones(2, dtype), (3e-13,))
    assert found.success and found.x[1] == pytest.approx(0.7, 1e-3)


@pytest.mark.parametrize("dtype", DTYPES)
def test_a_valley_is_followed_through_infinity_to_the_minimum(dtype):
    t = np.linspace(0, 5, 30, dtype=dtype)

    def residual(p):
        return p[0] * jnp.exp(-p[1] * t) + p[2] - (15 - 10 * np.exp(-0.6 * t))

    # On this side, the model curves the wrong way, and does best as a line.
    x0 = np.array([1, -0.1, 10], dtype)
    for found in (
        on_host(lambda p: jnp.sum(residual(p) ** 2), x0),
        jaxqn.least_squares(residual, x0),
    ):
        assert found.success
        assert_allclose(found.x, [-10, 0.6, 15], rtol=1e-3)


@pytest.mark.slow
def test_a_fit_of_ten_million_rows_in_float32():
    rng = np.random.default_rng(0)
    t = rng.uniform(0, 4, 10**7).astype("float32")
    y = (1 + 2 * t + rng.normal(size=t.size)).astype("float32")
    best, covariance = np.polyfit(t.astype(float), y.astype(float), 1, cov=True)

    def residual(p, t, y):
        return p[0] * t + p[1] - y

    x0 = np.ones(2, "float32")
    minimised = on_host(lambda *point: jnp.sum(residual(*point) ** 2), x0, (t, y), "lbfgs")
    for found in minimised, jaxqn.least_squares(residual, x0, (t, y)):
        assert found.success and np.all(np.abs(found.x - best) < 0.1 * np.diag(covariance) ** 0.5)


@pytest.mark.parametrize("dtype", DTYPES)
def test_saddles_in_a_corner_and_on_a_sphere(dtype):
    zeros, square = np.zeros(2, dtype), {"bounds": (0, 1)}
    assert on_host(lambda x: -x[0] * x[1], zeros, **square).fun == -1
    assert sqp_on_host(lambda x: x[1] ** 2 - 2 * x[0] * x[1], zeros, **square).fun == -1
    for weights, sign, least in [((3.2, 3.1, 1), 1, 1), ((-0.1, -2, -1.1), -1, -2)]:
        found = sqp_on_host(
            lambda x, w, sign: w @ x**2,
            np.zeros(3, dtype),
            (np.array(weights, dtype), sign),
            ineq=lambda x, w, sign: sign * (x @ x - 1),
        )
        assert found.success and found.nit < 300 and found.fun == pytest.approx(least, 1e-4)


@pytest.mark.parametrize("dtype", DTYPES)
def test_an_unbounded_program_and_one_whose_minimum_is_far(dtype):
    def f(x, wall):
        return (3 * x[0] - 5 * x[1]) ** 2 - 4 * x[0] - 4 * x[1] + wall * x[0] ** 2

    def solve(wall):
        return sqp_on_host(f, np.zeros(2, dtype), (wall,), ineq=lambda x, wall: x)

    assert solve(0).status == Status.UNBOUNDED
    far = solve(1e-4)
    assert far.success and far.x[0] == pytest.approx(3.2e4, 1e-2)


def test_a_singular_minimum_of_zero_costs_no_more_in_float32():
    made = problems_of("powell")
    single, double = (on_host(made.f, made.x0[0].astype(dtype)) for dtype in DTYPES[::-1])
    assert single.success and single.nfev <= double.nfev


def test_slsqps_ftol_is_absolute():
    inside = {"type": "ineq", "fun": lambda x: 9 - x @ x}
    found = jaxqn.scipy.minimize(
        lambda x: 1e6 + rosenbrock(x), jnp.array([-1.2, 1]), constraints=inside, tol=1e-5
    )
    assert found.success
    assert_allclose(found.x, 1, atol=0.02)

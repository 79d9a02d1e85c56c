"""Starts, bounds and data as people type them give the answer of clean input, or an error."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxqn
from jaxqn.scipy import curve_fit, minimize

T = np.linspace(0, 4, 20)
PEOPLE = np.linspace(2.5e9, 7.8e9, 8).astype(np.int64)


def traced(solve, *inputs, **options):
    """The type of a call's x, for which nothing need compile."""
    return jax.eval_shape(lambda: solve(*inputs, **options).x)


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Decay:
    a: float
    k: "float | None"
    order: int


class Pair(NamedTuple):
    a: float
    count: int


class Module(eqx.Module):
    a: float
    shape: tuple[int, int]
    inner: Pair


@pytest.mark.parametrize(
    ("x0", "unknowns"),
    [
        ({"a": 5, "k": 0.5}, ["a", "k"]),
        (
            {"a": np.arange(4).max(), "k": (0.5, [jnp.ones(1), 2])},
            ["a", "k[0]", "k[1][0][0]", "k[1][1]"],
        ),
        ({"k": 0.5, "on": True, "index": np.arange(2), "step": jnp.int32(3)}, ["k"]),
        (Decay(1, 0.5, 2), ["a", "k"]),
        (Decay(1.0, 2, 2), ["a", "k"]),
        (Module(1, (2, 3), Pair(0.5, 4)), ["a", "inner.a"]),
    ],
)
def test_which_whole_numbers_are_unknowns(x0, unknowns):
    assert jaxqn.labels(x0) == unknowns


def test_a_whole_number_in_a_start_moves_unless_it_is_fixed():
    def residual(p):
        return sum(p["a"] * jnp.exp(-p["k"] * T) for _ in range(p["n"])) - 6 * np.exp(-0.7 * T)

    x0 = {"a": 1, "k": 0.5, "n": 2}
    fit = jaxqn.least_squares(residual, x0, fixed="n")
    assert fit.success and type(fit.x["n"]) is int and jaxqn.labels(fit.x) == ["a", "k"]
    assert_allclose([fit.x["a"], fit.x["k"]], [3, 0.7])
    assert_allclose(jaxqn.propagate(lambda p: p["a"] * p["n"], fit.x, fit.covariance)[0], 6)
    with pytest.raises(TypeError, match="name it in fixed"):
        jaxqn.least_squares(residual, x0)


def test_jit_reads_a_start_alike():
    def f(p):
        return (p["a"] - 3) ** 2 + p["k"] ** 2

    x = jax.eval_shape(jax.jit(lambda x0: jaxqn.bfgs(f, x0).x), {"a": 1, "k": 0.5})
    assert x["a"].dtype == x["k"].dtype == float


def test_bounds_that_look_like_scipys_pairs():
    def f(x):
        return x[0] ** 2 + x[1] ** 2

    for x0, bounds in [([1.0, 1.0], ((0, 1), (0, 10))), ((1.0, 1.0), [(0, 1), (0, 10)])]:
        with pytest.raises(ValueError, match=r"zip.*\(\(0, 0\), \(1, 10\)\).*\(lower, upper\)"):
            traced(jaxqn.bfgs, f, x0, bounds=bounds)
    with pytest.raises(ValueError, match="zip"):
        curve_fit(lambda t, a, b: a + b * t, T, T, bounds=((0, 1), (0, 10)))
    for bounds in ((0, 1), (2, 10)), (np.array([0, 1]), np.array([0, 10])):
        assert traced(jaxqn.bfgs, f, [1.0, 1.0], bounds=bounds).shape == (2,)


@pytest.mark.parametrize("solve", [jaxqn.bfgs, jaxqn.least_squares, jaxqn.root])
def test_data_that_float32_cannot_tell_apart(solve):
    def run(data):
        return traced(solve, lambda x, data: (x - 1) ** 2, 0.0, ({"t": data},))

    with jax.enable_x64(False):
        for times in 1.7e9 + T, 1700000000 + np.arange(9), 1.7e9 + 20 * np.arange(2000):
            with pytest.raises(ValueError, match=r"args\[0\]\['t'\].*offset.*jax_enable_x64"):
                run(times)
        assert run(np.c_[np.ones(T.size), 2000 + T, 500 + T / 20]).dtype == np.float32
        assert run(1 - 1e-9 * T).dtype == np.float32
        with pytest.raises(ValueError, match="cannot tell apart"):
            run(np.array([5_000_000_001, 5_000_000_002, 9_000_000_000]))
    assert run(1.7e9 + T).dtype == np.float64


def test_numpy_keeps_the_data_that_float32_would_lose():
    def f(x, t, y):
        return ((x[0] * (t - t[0]) - y) ** 2).sum()

    t = 1.7e9 + 20 * np.arange(30)
    with jax.enable_x64(False):
        assert_allclose(minimize(f, np.zeros(1), (t, 0.2 * np.arange(30))).x, 0.01, rtol=1e-5)


def test_integers_beyond_32_bits():
    with jax.enable_x64(False):
        mean = jaxqn.bfgs(lambda x, n: jnp.sum((x - n / 1e9) ** 2), 0.0, (PEOPLE,)).x
        # The first chunk alone would fit in 32 bits.
        halves = jaxqn.map(lambda n: n / 2, np.r_[1, 2, PEOPLE], chunk=2)
    assert_allclose(mean, PEOPLE.mean() / 1e9, rtol=1e-5)
    assert_allclose(halves, np.r_[1, 2, PEOPLE] / 2, rtol=1e-6)


def test_a_masked_array_is_refused():
    data = np.ma.masked_greater(np.arange(40.0).reshape(20, 2), 38)
    with pytest.raises(ValueError, match="masked"):
        jaxqn.map(jnp.nanmean, data)
    with pytest.raises(ValueError, match="masked"):
        jaxqn.bfgs(lambda x, y: jnp.sum((x - y) ** 2), 0.0, (data,))

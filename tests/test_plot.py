"""What `jaxqn.plot` draws."""

import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import jaxqn

pyplot.switch_backend("agg")
X0 = np.array([-1.2, 1.0])


def f(x, floor=0.0):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2 + floor


def solve(x0=X0, floor=0.0):
    return jaxqn.bfgs(f, x0, floor, history="full", maxiter=100)


@pytest.fixture
def ax():
    return Figure().subplots()


def test_convergence_draws_the_history_without_padding():
    result = solve()
    ax = jaxqn.plot.convergence(result)
    pyplot.close(ax.figure)
    (line,) = ax.lines
    assert_array_equal(line.get_xdata(), np.arange(result.nit + 1))
    assert_array_equal(line.get_ydata(), result.history.grad_norm[: result.nit + 1])
    assert ax.get_yscale() == "log" and ax.get_legend() is None


def test_several_results_by_evaluations(ax):
    results = {"far": solve(), "near": solve(np.array([0.9, 0.9]))}
    assert jaxqn.plot.convergence(results, y="fun", x="nfev", ax=ax) is ax
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["far", "near"]
    for line, result in zip(ax.lines, results.values(), strict=True):
        assert_array_equal(line.get_xydata()[-1], [result.history.nfev[-1], result.fun])


@pytest.mark.parametrize(("minimum", "scale", "first"), [(None, "linear", 19.2), (-5, "log", 24.2)])
def test_negative_values_stay_visible(ax, minimum, scale, first):
    jaxqn.plot.convergence([solve(floor=-5.0)], y="fun", minimum=minimum, ax=ax)
    assert ax.get_yscale() == scale and ax.lines[0].get_ydata()[0] == pytest.approx(first)


def test_a_batch_gives_a_path_for_each_problem(ax):
    # Stacking gives what vmap does, without another compilation.
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), *map(solve, [X0, -X0, 2 * X0]))
    jaxqn.plot.path(f, {"batch": batch}, ax=ax)
    for line, rows, nit in zip(ax.lines, batch.history.x, batch.nit, strict=True):
        assert_array_equal(line.get_xydata(), rows[: nit + 1])
        assert np.all(ax.viewLim.min < rows) and np.all(rows < ax.viewLim.max)
    assert len({line.get_color() for line in ax.lines}) == len(ax.get_legend().get_texts()) == 1


def test_contours_are_level_sets_of_a_pytree_function(ax):
    def g(p, centre):
        return (p["a"] - centre) ** 2 + 4 * p["b"] ** 2, p["a"]

    result = jaxqn.bfgs(g, {"a": 0.0, "b": 1.0, "name": "fit"}, 2.0, has_aux=True, history="full")
    jaxqn.plot.path(g, result, 2.0, xlim=(0, 4), ylim=(-1, 1), levels=[1.0], ax=ax)
    a, b = ax.collections[0].get_paths()[0].vertices.T
    assert_allclose((a - 2) ** 2 + 4 * b**2, 1, atol=1e-3)
    assert ax.get_xlim() == (0, 4)


def test_a_solve_that_never_moved(ax):
    jaxqn.plot.path(f, solve(np.ones(2)), ax=ax)
    assert ax.get_xlim() == ax.get_ylim() == (0, 2)


def test_mistakes_are_explained():
    result = solve()
    with pytest.raises(ValueError, match=r"'bare'.*history=True"):
        jaxqn.plot.convergence({"bare": replace(result, history=None)})
    with pytest.raises(ValueError, match='history="full"'):
        jaxqn.plot.path(f, replace(result, history=replace(result.history, x=None)))
    three = jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), jax.eval_shape(solve, np.zeros(3)))
    with pytest.raises(ValueError, match="2 unknowns"):
        jaxqn.plot.path(f, three)
    with pytest.raises(TypeError, match="scalar"):
        jaxqn.plot.path(lambda x: x, result)
    with pytest.raises(TypeError, match="Result"):
        jaxqn.plot.convergence(result.history)
    with pytest.raises(ValueError, match="nothing to draw"):
        jaxqn.plot.convergence([])
    with pytest.raises(ValueError, match="grad_norm"):
        jaxqn.plot.convergence(result, y="loss")


def test_missing_matplotlib_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match=r"jaxqn\[plot\]"):
        jaxqn.plot.convergence(solve())


def test_importing_jaxqn_imports_neither_matplotlib_nor_scipys_optimisers():
    code = (
        "import sys, jaxqn; jaxqn.plot.convergence, jaxqn.scipy.minimize;"
        "assert not {'matplotlib', 'scipy.optimize'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True, cwd=Path(jaxqn.__file__).parents[1])


def test_a_fit_with_its_band_and_residuals():
    t, y = np.arange(5.0), np.array([1.0, 2.2, 2.8, 4.1, 5.3])
    fit = jaxqn.least_squares(lambda p: p[0] * t + p[1] - y, np.zeros(2))
    top, bottom = jaxqn.plot.fit(lambda p, t: p[0] * t + p[1], fit, t, y, yerr=0.2, sigmas=2)
    (slope, level), covariance = np.polyfit(t, y, 1, cov=True)
    assert_allclose(bottom.lines[1].get_ydata(), (y - slope * t - level) / 0.2, atol=1e-9)
    band = top.collections[-1].get_paths()[0].vertices
    assert_allclose(np.ptp(band[band[:, 0] == 0, 1]), 4 * covariance[1, 1] ** 0.5)
    pyplot.close(top.figure)
    with pytest.raises(TypeError, match="covariance"):
        jaxqn.plot.fit(np.polyval, solve(), t, y)


@pytest.mark.slow
def test_a_profile_with_its_interval(ax):
    def g(p):
        return (p["a"] - 1) ** 2 / 8 + (p["b"] - p["a"] ** 2) ** 2

    jaxqn.plot.profile(g, {"a": 1.0, "b": 1.0}, "a", bounds={"a": (0, None)}, ax=ax)
    values, rises = ax.lines[0].get_data()
    assert_allclose(rises, (values - 1) ** 2 / 8, atol=1e-9)
    assert ax.get_legend().get_texts()[0].get_text() == "1 (0 to 3)" and ax.get_xlabel() == "a"
    with pytest.raises(ValueError, match="no entry 'c'"):
        jaxqn.plot.profile(g, {"a": 1.0, "b": 1.0}, "c")


def test_names_stay_text():
    names = ["cost_$ per_$", "_base", "red\x1b[31m\n"]
    fit = jaxqn.least_squares(
        lambda p: [value - 1 for value in p.values()],
        dict.fromkeys(names, 0.0),
        history=True,
        maxiter=9,
    )
    for text in repr(fit), fit._repr_html_(), repr(fit.state):
        assert r"red\x1b[31m\n" in text and "\x1b" not in text
    ax = jaxqn.plot.convergence(dict.fromkeys(names, fit))
    ax.figure.canvas.draw()
    assert [text.get_text() for text in ax.get_legend().get_texts()][:2] == names[:2]

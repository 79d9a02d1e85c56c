"""`jaxqn.map` gives what `vmap` does, a few chunks at a time."""

import _thread
import signal

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxqn


def describe(row, extra):
    return {"mean": row.mean() + extra["shift"], "draw": jax.random.normal(extra["key"], (2,))}


@pytest.mark.parametrize(("count", "chunk"), [(0, None), (1, 5), (103, None), (103, 10)])
def test_any_length_from_a_memory_map(count, chunk, tmp_path, capsys):
    rows = np.memmap(tmp_path / "rows", float, "w+", shape=(103, 3))
    rows[:] = np.random.default_rng(0).normal(size=rows.shape)
    extra = {"shift": jnp.arange(count), "key": jax.random.split(jax.random.key(0), count)}
    found = jaxqn.map(describe, rows[:count], extra, chunk=chunk, progress=True)
    jax.tree.map(assert_allclose, found, jax.vmap(describe)(np.array(rows[:count]), extra))
    assert type(found["mean"]) is np.ndarray and f"{count}/{count}" in capsys.readouterr().err


def test_results_are_fresh_and_compile_once(caplog):
    def solve(target):
        return jaxqn.bfgs(lambda x: (x - (target * scale).mean()) ** 2, 0.0)

    targets, scale = np.linspace(1, 2, 50), np.ones(2)
    assert_allclose(jaxqn.map(solve, targets, chunk=8).x, targets)
    scale = np.full(2, 3.0)
    with jax.log_compiles():
        results = jaxqn.map(solve, targets, chunk=8)
    assert_allclose(results.x, 3 * targets)
    assert results.best().success and "Compiling" not in caplog.text


class Rows:
    """A data set that notes how far it has been read, and has trouble at row 50."""

    shape, dtype, read = (1000,), np.dtype(float), 0

    def __init__(self, trouble):
        self.trouble = trouble

    def __getitem__(self, part):
        self.read = part.stop
        if part.start == 50:
            self.trouble()
        return np.ones(self.shape)[part]


def test_an_exception_or_an_interrupt_stops_it(request):
    # A process in the background starts with Ctrl-C ignored.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    for trouble, error in [
        (lambda: 1 / 0, ZeroDivisionError),
        (_thread.interrupt_main, KeyboardInterrupt),
    ]:
        rows = Rows(trouble)
        with pytest.raises(error):
            jaxqn.map(jnp.sin, rows, chunk=10)
        assert rows.read == 60
    with pytest.raises(KeyError, match="missing"):
        jaxqn.map(lambda row: {}["missing"], np.ones(3))


def test_mistakes_are_named():
    for call, words in [
        (lambda: jaxqn.map(jnp.add, np.ones(3), np.ones(4)), "one length"),
        (lambda: jaxqn.map(jnp.add, np.ones(3), 1.0), "one length"),
        (lambda: jaxqn.map(jnp.sin, np.ones(3), chunk=0), "chunk"),
        (jax.jit(lambda: jaxqn.map(jnp.sin, np.ones(3))), "jax.vmap"),
    ]:
        with pytest.raises((TypeError, ValueError), match=words):
            call()


def test_the_callers_settings_hold():
    def on_host(v):
        return jax.pure_callback(np.sqrt, v, v, vmap_method="sequential")

    rows = np.linspace(1, 2, 9)
    for wide in True, False:
        with jax.enable_x64(wide):
            found, expected = jaxqn.map(on_host, rows), jax.vmap(on_host)(rows)
        assert found.dtype == expected.dtype and np.array_equal(found, expected)
    with jax.debug_nans(), pytest.raises(FloatingPointError):
        jaxqn.map(jnp.log, -rows)
    with jax.set_mesh(jax.make_mesh((1,), ("one",))):
        shared = jnp.ones(2) * 2
        assert_allclose(jaxqn.map(lambda v: v * shared.sum(), rows), 4 * rows)
    assert_allclose(jaxqn.map(lambda v: v * shared.sum(), rows), 4 * rows)
    with jax.default_device(jax.devices()[0]):
        assert_allclose(jaxqn.map(jnp.sqrt, rows), rows**0.5)

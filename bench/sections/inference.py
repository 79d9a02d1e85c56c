"""Fits with their intervals, and batches on every core."""

import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np

import jaxqn
from bench import demo, timing
from bench.report import Ratio, Table, duration

CENTRES = np.linspace(-4, 4, 40)
TRUTH = np.array([40.0, 0.3, 0.8, 10.0])
START = np.array([30.0, 0.0, 1.0, 8.0])
BOUNDS = np.array([0, -4, 0.1, 0]), np.array([np.inf, 4, 4, np.inf])
# The loop of iminuit runs on this many histograms, and its time is scaled to the batch.
SAMPLE = 100


def _rates(p, xp):
    return p[0] * xp.exp(-0.5 * ((CENTRES - p[1]) / p[2]) ** 2) + p[3]


def _poisson(p, counts, xp=jnp):
    rates = _rates(p, xp)
    return xp.sum(rates - counts * xp.log(rates))


def _by_minuit(counts):
    from iminuit import Minuit

    minuit = Minuit(lambda p: _poisson(p, counts, np), START)
    minuit.errordef, minuit.limits = Minuit.LIKELIHOOD, list(zip(*BOUNDS, strict=True))
    minuit.migrad().minos()
    return (
        np.array(minuit.values) + np.array([(e.lower, e.upper) for e in minuit.merrors.values()]).T
    )


def _by_jaxqn(counts):
    x = jaxqn.bfgs(_poisson, jnp.asarray(START), counts, bounds=tuple(BOUNDS)).x
    return jaxqn.profile(_poisson, x, counts, bounds=tuple(BOUNDS))


def intervals(settings):
    """Poisson fits of a peak in 40 bins, with profile intervals, beside iminuit's MINOS."""
    count = settings.size(1000, 8)
    counts = np.random.default_rng(0).poisson(_rates(TRUTH, np), (count, CENTRES.size)) * 1.0
    batch, data, sample = jax.jit(jax.vmap(_by_jaxqn)), jnp.asarray(counts), counts[:SAMPLE]
    calls = [lambda: batch(data), lambda: np.array([_by_minuit(row) for row in sample])]
    (ours, first), theirs = timing.timed(calls[0]), calls[1]()
    seconds = timing.interleaved(calls)
    seconds[1] *= count / len(sample)
    ends = np.stack([ours.lower, ours.upper], axis=1)[:SAMPLE]
    gap = np.abs(ends - theirs) / (np.diff(theirs, axis=1) / 2)
    covered = (ours.lower < TRUTH) & (ours.upper > TRUTH)
    own = {"first call": duration(first), "found": f"{ours.success.mean():.1%}"}
    own |= {"covered": f"{covered.mean():.1%}", "most from iminuit": f"{gap.max():.2%} of an error"}
    rows = [{"solver": "bfgs and profile", "time": duration(seconds[0]), **own}]
    rows.append({"solver": "a loop of iminuit", "time": duration(seconds[1])})
    title = f"{count:,} histograms with intervals"
    yield Table(title, "", rows, [Ratio(title, "a loop of iminuit", seconds[1] / seconds[0], 10)])


def chunks(settings):
    """`jaxqn.map` beside a plain `jit(vmap(...))`, on the peak fits of the demo."""
    count, rng = settings.size(100_000, 100), np.random.default_rng(0)
    truth = rng.uniform([1, -1, 0.5, 0], [3, 1, 1.5, 0.5], (count, 4))
    spectra = np.array(jax.vmap(demo.peak)(jnp.asarray(truth)))
    spectra += demo.NOISE * rng.normal(size=spectra.shape)
    many, data = np.tile(spectra, (10, 1)), jnp.asarray(spectra)

    def solve(spectrum):
        return demo.fit(spectrum).x

    plain = jax.jit(jax.vmap(solve))
    calls = [lambda: plain(data), lambda: jaxqn.map(solve, spectra), lambda: jaxqn.map(solve, many)]
    for call in calls[:2]:
        timing.timed(call)
    tracemalloc.start()
    results, (_, peak) = calls[2](), tracemalloc.get_traced_memory()
    tracemalloc.stop()
    seconds = timing.interleaved(calls, allowance=4)
    names = "jit(vmap)", "jaxqn.map", "jaxqn.map, ten times as many"
    rows = [{"call": name, "time": duration(s)} for name, s in zip(names, seconds, strict=True)]
    caption = (
        f"Ten times the batch took {seconds[2] / seconds[1]:.1f} times as long, and NumPy's "
        f"memory peaked at {peak / 1e6:.0f} MB, for results of {results.nbytes / 1e6:.0f}."
    )
    title = f"{count:,} peak fits on every core"
    yield Table(title, caption, rows, [Ratio(title, "jit(vmap)", seconds[0] / seconds[1], 1.6)])

"""Fit 10,000 noisy spectral peaks on every core, with error bars. This needs nothing but jaxqn."""

import time

import jax
import jax.numpy as jnp
import numpy as np

import jaxqn

FITS, NOISE = 10_000, 0.05
NAMES = ("height", "centre", "width", "baseline")
GRID = np.linspace(-5.0, 5.0, 64)


def peak(parameters):
    height, centre, width, baseline = parameters
    return height * jnp.exp(-0.5 * ((GRID - centre) / width) ** 2) + baseline


def fit(spectrum):
    return jaxqn.least_squares(lambda p: peak(p) - spectrum, jnp.array([1.0, 0.0, 1.0, 0.0]))


def main():
    low, high = jnp.array([1.0, -1.0, 0.5, 0.0]), jnp.array([3.0, 1.0, 1.5, 0.5])
    truth = jax.random.uniform(jax.random.key(0), (FITS, 4), minval=low, maxval=high)
    noise = NOISE * jax.random.normal(jax.random.key(1), (FITS, GRID.size))
    spectra = jax.vmap(peak)(truth) + noise

    start = time.perf_counter()
    result = jaxqn.map(fit, spectra, progress=True)
    compiled = time.perf_counter()
    jaxqn.map(fit, spectra)
    solved = time.perf_counter()

    found = jnp.array(result.x).at[:, 2].apply(jnp.abs)  # the width's sign means nothing
    errors = jnp.sqrt(jnp.mean((found - truth) ** 2, axis=0))
    covered = jnp.mean(jnp.abs(found - truth) < result.stderr, axis=0)
    print(f"{int(result.success.sum()):,} of {FITS:,} fits converged")
    print(
        f"With noise of {NOISE} on each point, an error bar should cover the truth 68% of the time:"
    )
    for name, error, share in zip(NAMES, errors, covered, strict=True):
        print(f"  {name:<9}RMS error {error:.4f}, covered {share:.1%}")
    print(
        f"time: {1e3 * (solved - compiled):.0f} ms, after {compiled - start:.1f} s the first time"
    )
    if not jnp.all(jnp.abs(covered - 0.68) < 0.02):
        raise SystemExit("The error bars do not cover what they should.")


if __name__ == "__main__":
    main()

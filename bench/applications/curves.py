"""Nonlinear curves, fitted by least squares from values read off a plot."""

import jax
import jax.numpy as jnp
import numpy as np

from bench.applications.model import Model, runge_kutta_step, table


def logistic_growth():
    """US output, in billions of dollars, against the calendar year.

    Data: FRED, the Federal Reserve Bank of St. Louis.
    """

    def f(x, years, output):
        ceiling, rate, midpoint = x
        return jnp.sum((ceiling * jax.nn.sigmoid(rate * (years - midpoint)) - output) ** 2)

    data = table("macrodata")
    return Model(f, [15_000, 0.1, 1990], (data["year"] + (data["quarter"] - 1) / 4, data.realgdp))


def seasonal_curve():
    """Weekly CO₂ at Mauna Loa: an exponential rise and a yearly wave.

    Data: Keeling and Whorf (2004).
    """

    def f(x, years, co2):
        base, surplus, rate, amplitude, phase = x
        wave = amplitude * jnp.sin(2 * jnp.pi * years + phase)
        return jnp.mean((base + surplus * jnp.exp(rate * years) + wave - co2) ** 2)

    co2 = table("co2")["co2"].dropna()
    years = (co2.index - co2.index[0]).days / 365.25
    return Model(f, [280, 30, 0.01, 1, 0], (years, co2))


def ode_fit():
    """Three solar cycles as the predator of Lotka and Volterra's equations, whose prey is unseen.

    The unknowns are the logs of two rates, of the mean sunspot number and of the first state.
    Data: NOAA's National Geophysical Data Center.
    """

    def f(x, spots):
        birth, death, level = jnp.exp(x[:3])

        def rate(state):
            prey, predator = state
            return state * jnp.stack([birth * (1 - predator / level), death * (prey - 1)])

        def quarter(state, _):
            return runge_kutta_step(rate, state, 0.25), state[1]

        _, predators = jax.lax.scan(quarter, jnp.exp(x[3:]), length=4 * len(spots))
        return jnp.mean((predators[::4] - spots) ** 2)

    spots = table("sunspots").query("YEAR >= 1976")["SUNACTIVITY"].to_numpy()
    return Model(f, np.log([0.7, 0.7, spots.mean(), 1, spots[0]]), (spots,))


def power_law():
    """Engel's curve: spending on food as a power of income.

    Data: Engel's households, from Koenker and Bassett (1982).
    """

    def f(x, income, food):
        factor, power = x
        return jnp.sum((factor * income**power - food) ** 2)

    data = table("engel")
    return Model(f, np.ones(2), (data["income"], data["foodexp"]))


MODELS = [logistic_growth, seasonal_curve, ode_fit, power_law]

"""Time series."""

import jax
import jax.numpy as jnp
import numpy as np

from bench.applications.model import Model, correlated_normal_nll, normal_nll, table


def garch():
    """GARCH(1, 1) for the quarterly growth of US output, as a fraction: ω is about 3e-6.

    Data: FRED, the Federal Reserve Bank of St. Louis.
    """

    def f(x, returns):
        mean, omega, alpha, beta = x

        def step(variance, error):
            return omega + alpha * error**2 + beta * variance, variance

        _, variances = jax.lax.scan(step, jnp.mean((returns - mean) ** 2), returns - mean)
        return normal_nll(returns - mean, variances)

    returns = np.diff(np.log(table("macrodata")["realgdp"]))
    bounds = [-np.inf, 1e-12, 0, 0], [np.inf, np.inf, 1, 1]
    return Model(f, [0, 0.1 * returns.var(), 0.1, 0.8], (returns,), bounds)


def arma():
    """ARMA(2, 1) for yearly sunspot numbers, by the conditional sum of squares.

    Data: NOAA's National Geophysical Data Center.
    """

    def f(x, y):
        constant, phi1, phi2, theta = x

        def step(previous, surprise):
            error = surprise - theta * previous
            return error, error

        surprises = y[2:] - constant - phi1 * y[1:-1] - phi2 * y[:-2]
        _, errors = jax.lax.scan(step, jnp.zeros_like(theta), surprises)
        return jnp.sum(errors**2)

    return Model(f, np.zeros(4), (table("sunspots")["SUNACTIVITY"],))


def kalman_filter():
    """A local level for the flow of the Nile. The unknowns are the logs of the two variances.

    Data: Cobb (1978).
    """

    def f(x, flow):
        noise, drift = jnp.exp(x)

        def step(belief, observed):
            level, variance = belief[0], belief[1] + drift
            error, spread = observed - level, variance + noise
            gain = variance / spread
            return (level + gain * error, gain * noise), (error, spread)

        _, (errors, spreads) = jax.lax.scan(step, (flow[0], noise), flow[1:])
        return normal_nll(errors, spreads)

    flow = table("nile")["volume"]
    return Model(f, np.log([flow.var(), flow.var()]), (flow,))


def holt_winters():
    """Additive Holt–Winters smoothing of monthly sea temperatures, with the first level and trend.

    Data: NOAA's ERSST.V3B, region Niño 1+2.
    """

    def f(x, y):
        alpha, beta, gamma, level, trend = x

        def step(state, observed):
            level, trend, seasons = state
            error = observed - level - trend - seasons[0]
            seasons = jnp.append(seasons[1:], seasons[0] + gamma * error)
            return (level + trend + alpha * error, trend + alpha * beta * error, seasons), error

        first_seasons = jnp.mean(y.reshape(-1, 12), axis=0) - jnp.mean(y)
        return jnp.sum(jax.lax.scan(step, (level, trend, first_seasons), y)[1] ** 2)

    y = table("elnino").drop(columns="YEAR").to_numpy()[-20:].ravel()
    bounds = [0, 0, 0, -np.inf, -np.inf], [1, 1, 1, np.inf, np.inf]
    return Model(f, [0.5, 0.1, 0.1, y[0], 0], (y,), bounds)


def gaussian_process():
    """A squared exponential kernel for US unemployment, once a year, from log parameters of 0.

    Data: the US Bureau of Labor Statistics.
    """

    def f(x, years, y):
        amplitude, length, noise = jnp.exp(x)
        kernel = amplitude**2 * jnp.exp(-0.5 * ((years[:, None] - years) / length) ** 2)
        covariance = kernel + noise**2 * jnp.eye(len(y), dtype=x.dtype)
        return correlated_normal_nll(y - jnp.mean(y), covariance)

    data = table("macrodata").iloc[::4]
    return Model(f, np.zeros(3), (data["year"], data["unemp"]))


def markov_switching():
    """Calm and wild regimes of US inflation, by Hamilton's filter.

    Data: FRED, the Federal Reserve Bank of St. Louis.
    """

    def f(x, y):
        means, log_spreads, logits = x.reshape(3, 2)
        leave = jax.nn.sigmoid(-logits)

        def step(belief, densities):
            joint = belief * densities
            updated = joint / jnp.sum(joint)
            return updated * (1 - leave) + (updated * leave)[::-1], jnp.sum(joint)

        densities = jax.scipy.stats.norm.pdf(y[:, None], means, jnp.exp(log_spreads))
        _, likelihoods = jax.lax.scan(step, leave[::-1] / jnp.sum(leave), densities)
        return -jnp.sum(jnp.log(likelihoods))

    return Model(f, [2, 8, 1, 1, 2, 2], (table("macrodata")["infl"].iloc[1:],))


MODELS = [garch, arma, kalman_filter, holt_winters, gaussian_process, markov_switching]

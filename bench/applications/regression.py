"""Regressions on features as they come: neither centred nor scaled."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln, log_ndtr
from sklearn import datasets

from bench.applications.model import Model, table, with_intercept


def _from_zeros(f, X, y, extra=0):
    return Model(f, np.zeros(X.shape[1] + extra), (X, y), unimodal=True)


def _explain(name, response):
    data = table(name)
    return with_intercept(data.drop(columns=response)), data[response]


def _party_identification():
    data = table("anes96")
    features = data[["popul", "TVnews", "selfLR", "age", "educ", "income"]]
    return features, np.eye(7)[data["PID"].astype(int)]


def logistic():
    """Whether a tumour is benign, with a ridge penalty.

    Data: Wisconsin diagnostic breast cancer, by Wolberg, Street and Mangasarian.
    """

    def f(b, X, y):
        eta = X @ b
        return jnp.sum(jax.nn.softplus(eta) - y * eta) + 0.5 * jnp.sum(b[1:] ** 2)

    X, y = datasets.load_breast_cancer(return_X_y=True)
    return _from_zeros(f, with_intercept(X), y)


def linear():
    """The progress of diabetes, by least squares.

    Data: Efron, Hastie, Johnstone and Tibshirani (2004).
    """

    def f(b, X, y):
        return jnp.mean((X @ b - y) ** 2)

    X, y = datasets.load_diabetes(return_X_y=True, scaled=False)
    return _from_zeros(f, with_intercept(X), y)


def multinomial():
    """Party identification, as seven unordered classes.

    Data: the American National Election Studies, 1996.
    """

    def f(b, X, chosen):
        logits = jnp.pad(X @ b.reshape(-1, 6), [(0, 0), (1, 0)])
        return -jnp.sum(chosen * jax.nn.log_softmax(logits))

    features, chosen = _party_identification()
    X = with_intercept(features)
    return Model(f, np.zeros(6 * X.shape[1]), (X, chosen), unimodal=True)


def probit():
    """Whether a respondent has had an affair.

    Data: Fair (1978).
    """

    def f(b, X, y):
        return -jnp.sum(log_ndtr((2 * y - 1) * (X @ b)))

    X, time_in_affairs = _explain("fair", "affairs")
    return _from_zeros(f, X, time_in_affairs > 0)


def poisson():
    """Executions by state, against incomes in dollars and shares of one.

    Data: Gill, Generalized Linear Models: A Unified Approach.
    """

    def f(b, X, y):
        eta = X @ b
        return jnp.sum(jnp.exp(eta) - y * eta + gammaln(y + 1))

    return _from_zeros(f, *_explain("cpunish", "EXECUTIONS"))


def negative_binomial():
    """Visits to a doctor, for every fifth record. The last unknown is the log of the dispersion.

    Data: the RAND Health Insurance Experiment.
    """

    def f(x, X, y):
        mean, size = jnp.exp(X @ x[:-1]), jnp.exp(-x[-1])
        ways = gammaln(y + size) - gammaln(size) - gammaln(y + 1)
        return -jnp.sum(ways - size * jnp.log1p(mean / size) + y * jnp.log(mean / (mean + size)))

    X, y = _explain("randhie", "mdvis")
    return _from_zeros(f, X[::5], y.iloc[::5], extra=1)


def ordered_logit():
    """Party identification, as seven ordered classes. Gaps between thresholds are in logarithms.

    Data: the American National Election Studies, 1996.
    """

    def f(x, X, chosen):
        b, first, log_gaps = x[:-6], x[-6:-5], x[-5:]
        thresholds = jnp.cumsum(jnp.concatenate([first, jnp.exp(log_gaps)]))
        below = jax.nn.sigmoid(thresholds - (X @ b)[:, None])
        below = jnp.pad(below, [(0, 0), (1, 1)], constant_values=(0, 1))
        return -jnp.sum(jnp.log(jnp.sum(chosen * jnp.diff(below), axis=1)))

    return _from_zeros(f, *_party_identification(), extra=6)


def gamma():
    """The vote for a Scottish parliament's tax powers: the deviance, with a log link.

    Data: Gill, Generalized Linear Models: A Unified Approach.
    """

    def f(b, X, y):
        ratio = y / jnp.exp(X @ b)
        return 2 * jnp.sum(ratio - 1 - jnp.log(ratio))

    return _from_zeros(f, *_explain("scotland", "YES"))


def huber():
    """A chemical plant's loss of ammonia, with Huber's loss at a threshold of 2.

    Data: Brownlee (1965).
    """

    def f(b, X, y):
        size = jnp.abs(X @ b - y)
        return jnp.sum(jnp.where(size <= 2, 0.5 * size**2, 2 * (size - 1)))

    return _from_zeros(f, *_explain("stackloss", "STACKLOSS"))


def binomial():
    """Pupils above the national median in each district, with interactions of up to three terms.

    Data: California's STAR tests of 1998, from Gill, Generalized Linear Models.
    """

    def f(b, X, counts):
        eta = X @ b
        above, below = counts.T
        ways = gammaln(above + below + 1) - gammaln(above + 1) - gammaln(below + 1)
        return jnp.sum(above * jax.nn.softplus(-eta) + below * jax.nn.softplus(eta) - ways)

    return _from_zeros(f, *_explain("star98", ["NABOVE", "NBELOW"]))


MODELS = [
    logistic,
    linear,
    multinomial,
    probit,
    poisson,
    negative_binomial,
    ordered_logit,
    gamma,
    huber,
    binomial,
]

"""The minima that statsmodels and scikit-learn find with their own likelihoods and solvers.

Each function takes the data of the application with its name, and returns a value of its objective.
"""

import numpy as np
import statsmodels.api as sm
from sklearn.decomposition import FactorAnalysis
from sklearn.gaussian_process import GaussianProcessRegressor, kernels
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss
from sklearn.mixture import GaussianMixture
from statsmodels.miscmodels.ordinal_model import OrderedModel

TIGHT = {"method": "bfgs", "gtol": 1e-8, "maxiter": 5000, "disp": False}


def _logistic(X, y):
    fit = LogisticRegression(solver="newton-cholesky", tol=1e-12).fit(X[:, 1:], y)
    return log_loss(y, fit.predict_proba(X[:, 1:]), normalize=False) + 0.5 * np.sum(fit.coef_**2)


def _ordered_logit(X, chosen):
    return -OrderedModel(chosen.argmax(axis=1), X, distr="logit").fit(**TIGHT).llf


def _gamma(X, y):
    return sm.GLM(y, X, sm.families.Gamma(sm.families.links.Log())).fit().deviance


def _kalman_filter(flow):
    model = sm.tsa.UnobservedComponents(flow, "local level", use_exact_diffuse=True)
    return -model.fit(**TIGHT).llf_obs[1:].sum()


def _gaussian_process(years, y):
    kernel = kernels.ConstantKernel() * kernels.RBF() + kernels.WhiteKernel()
    fit = GaussianProcessRegressor(kernel, alpha=0).fit(years[:, None], y - y.mean())
    return -fit.log_marginal_likelihood_value_


def _markov_switching(y):
    return -sm.tsa.MarkovRegression(y, 2, switching_variance=True).fit(**TIGHT).llf


def _gaussian_mixture(flowers):
    # There are several local maxima, so EM gets the application's start.
    mixture = GaussianMixture(
        3,
        covariance_type="diag",
        tol=1e-12,
        reg_covar=0,
        max_iter=5000,
        weights_init=np.full(3, 1 / 3),
        means_init=flowers[::50],
        precisions_init=np.ones((3, 4)),
    )
    return -mixture.fit(flowers).score_samples(flowers).sum()


def _factor_analysis(wines):
    start = wines.var(axis=0)
    analysis = FactorAnalysis(2, tol=1e-10, noise_variance_init=start, svd_method="lapack")
    return -analysis.fit(wines).score_samples(wines).sum()


FITS = {
    "logistic": _logistic,
    "linear": lambda X, y: sm.OLS(y, X).fit().ssr / len(y),
    "multinomial": lambda X, chosen: -sm.MNLogit(chosen.argmax(axis=1), X).fit(disp=False).llf,
    "probit": lambda X, y: -sm.Probit(y, X).fit(disp=False).llf,
    "poisson": lambda X, y: -sm.GLM(y, X, sm.families.Poisson()).fit().llf,
    "negative_binomial": lambda X, y: -sm.NegativeBinomial(y, X).fit(**TIGHT).llf,
    "ordered_logit": _ordered_logit,
    "gamma": _gamma,
    "binomial": lambda X, counts: -sm.GLM(counts, X, sm.families.Binomial()).fit().llf,
    "cox": lambda X, days, died: -sm.PHReg(days, X, died).fit().llf,
    "kalman_filter": _kalman_filter,
    "gaussian_process": _gaussian_process,
    "markov_switching": _markov_switching,
    "gaussian_mixture": _gaussian_mixture,
    "factor_analysis": _factor_analysis,
}

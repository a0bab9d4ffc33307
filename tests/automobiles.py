"""The demand side of Berry, Levinsohn and Pakes's automobile study, here and in pyblp."""

import warnings

import numpy as np
import pandas as pd
import pyblp

import jaxsim
from jaxsim.structural import Demand

pyblp.options.verbose = False
CARS = pd.read_csv(pyblp.data.BLP_PRODUCTS_LOCATION)
CONSUMERS = pd.read_csv(pyblp.data.BLP_AGENTS_LOCATION)
LINEAR, RANDOM = "1 + hpwt + air + mpd + space", "1 + prices + hpwt + air + mpd + space"
SIGMAS = [f"sigma({term})" for term in ("Intercept", "prices", "hpwt", "air", "mpd", "space")]
NONLINEAR = [*SIGMAS, "prices:inverse_income"]
PUBLISHED = [3.612, 0, 4.628, 1.818, 1.050, 2.056, -43.501]
MODEL = Demand(
    LINEAR,
    RANDOM,
    agents=CONSUMERS.assign(inverse_income=1 / CONSUMERS.income),
    demographics={"prices": ["inverse_income"]},
)


def ours(start, weighting="one_step", **options):
    start, method = dict(zip(NONLINEAR, start, strict=True)), jaxsim.MSM(weighting=weighting)
    return jaxsim.fit(
        MODEL, CARS, start=start, fixed={"sigma(prices)": 0}, method=method, **options
    )


def theirs(start, optimiser="return", method="1s", **options):
    formulas = pyblp.Formulation(LINEAR), pyblp.Formulation(RANDOM)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Integration weights")
        problem = pyblp.Problem(formulas, CARS, pyblp.Formulation("0 + I(1 / income)"), CONSUMERS)
    *sigma, pi = start
    settings = {"return": None, "bfgs": {"gtol": 1e-6}, "l-bfgs-b": {"gtol": 1e-7, "ftol": 0}}
    search = pyblp.Optimization(optimiser, settings[optimiser])
    pi = np.c_[[0, pi, 0, 0, 0, 0]]
    options |= {"optimization": search, "method": method, "check_optimality": "gradient"}
    return problem.solve(np.diag(sigma), pi, **options)


def in_our_order(peer, ending=""):
    beta, sigma, pi = (getattr(peer, name + ending) for name in ("beta", "sigma", "pi"))
    return np.array([*beta.ravel(), *np.diag(sigma), pi[1, 0]])


def own_and_cross(peer, market=None):
    """Its elasticities without their padding, in the order of ours."""
    elasticities = peer.compute_elasticities(market_id=market)
    return elasticities[~np.isnan(elasticities)]

"""A system with an outcome of each kind, an endogenous regressor and selection, and its truth."""

import itertools

import numpy as np
import pandas as pd

import jaxsim

EQUATIONS = {
    "income ~ x + z": "continuous",
    "works ~ x + income + w": "binary",
    "wage ~ x": "continuous",
    "health ~ x + w": "ordered",
    "gifts ~ x": "censored",
    "votes ~ z": "binary",
}
MODEL = jaxsim.System(EQUATIONS, observed={"wage": "works"}, limits={"gifts": (0, 3)})
NAMES = [formula.split()[0] for formula in EQUATIONS]
CORRELATIONS = 0.45 ** np.abs(np.subtract.outer(range(6), range(6))) * np.outer(
    *[[1, -1, 1, 1, -1, 1]] * 2
)
TRUTH = pd.Series(
    {"income:Intercept": 1, "income:x": 0.5, "income:z": 1.5}
    | {"works:Intercept": 0.2, "works:x": 0.4, "works:income": 0.3, "works:w": -0.8}
    | {"wage:Intercept": 2, "wage:x": 0.7}
    | {"health:x": -0.5, "health:w": 0.3, "health:cut[0|1]": -0.6, "health:cut[1|2]": 0.5}
    | {"gifts:Intercept": 1, "gifts:x": 1, "votes:Intercept": 0.3, "votes:z": 0.6}
    | {"sigma[income]": 2, "sigma[wage]": 0.5, "sigma[gifts]": 1.5}
    | {
        f"corr({NAMES[j]}, {NAMES[k]})": CORRELATIONS[j, k]
        for j, k in itertools.combinations(range(6), 2)
    }
)


def sample(seed, n):
    rng = np.random.default_rng(seed)
    (x, z, w), e = rng.normal(size=(3, n)), rng.multivariate_normal(np.zeros(6), CORRELATIONS, n).T
    income = 1 + 0.5 * x + 1.5 * z + 2 * e[0]
    works = 0.2 + 0.4 * x + 0.3 * income - 0.8 * w + e[1] > 0
    columns = {"x": x, "z": z, "w": w, "income": income, "works": works}
    columns["wage"] = np.where(works, 2 + 0.7 * x + 0.5 * e[2], np.nan)
    columns["health"] = np.digitize(-0.5 * x + 0.3 * w + e[3], [-0.6, 0.5])
    columns |= {"gifts": (1 + x + 1.5 * e[4]).clip(0, 3), "votes": 0.3 + 0.6 * z + e[5] > 0}
    return pd.DataFrame(columns)

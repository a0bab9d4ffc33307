"""One model of each family, with data of any size that it could have made."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from . import large

N_DRAWS, N_PERIODS, N_PRODUCTS = 256, 8, 20
Job = tuple[Any, Any, dict[str, Any]]
"""A model, its data, and options of ``fit``."""


class Family(NamedTuple):
    job: Callable[[int], Job]
    units: str
    sizes: tuple[int, int, int]


def _choices(utility: np.ndarray, **columns: np.ndarray) -> Any:
    columns["chosen"] = utility == utility.max(axis=2, keepdims=True)
    columns |= zip(("person", "case", "alt"), np.indices(utility.shape), strict=True)
    return _read(pd.DataFrame({name: x.ravel() for name, x in columns.items()}))


def _read(frame: pd.DataFrame) -> Any:
    from jaxsim import ChoiceData

    return ChoiceData.from_long(
        frame, case="case", alternative="alt", choice="chosen", person="person"
    )


def _mixed_logit(n: int) -> Job:
    """On plain draws, which are what xlogit makes."""
    from jaxsim import MixedLogit

    model = MixedLogit(" + ".join(large.MEANS), random=dict.fromkeys(large.MEANS, "normal"))
    return model, _read(large.sample(n)), {"n_draws": N_DRAWS, "adapt": False}


def _latent_classes(n: int) -> Job:
    from jaxsim import LatentClassLogit

    rng, tastes = np.random.default_rng(0), np.array([[2.0, -1.0], [0.0, 1.0], [-1.5, -0.5]])
    a, b = x = rng.normal(size=(2, n, N_PERIODS, 4))
    own = tastes[rng.choice(3, n, p=[0.5, 0.3, 0.2])]
    utility = np.einsum("kntj,nk->ntj", x, own) + rng.gumbel(size=a.shape)
    start = {
        f"{name}[class {c + 1}]": 0.8 * tastes[c, k]
        for c in range(3)
        for k, name in enumerate("ab")
    }
    options = {"start": start, "n_starts": 1}
    return LatentClassLogit("a + b", n_classes=3), _choices(utility, a=a, b=b), options


def _probit(n: int) -> Job:
    from jaxsim import MultinomialProbit

    rng = np.random.default_rng(0)
    a, b, own = rng.normal(size=(3, n, 1, 4))
    utility = a - b + own + rng.normal(size=(n, 1, 1)) * [0, 0, 0.7, 0.7]
    return MultinomialProbit("a + b"), _choices(utility, a=a, b=b), {"n_draws": N_DRAWS}


def _panel_probit(n: int) -> Job:
    from jaxsim import PanelData, PanelProbit

    x, errors = np.random.default_rng(0).normal(size=(2, n, N_PERIODS))
    for t in range(1, N_PERIODS):
        errors[:, t] = 0.6 * errors[:, t - 1] + 0.8 * errors[:, t]
    unit, time = np.indices(x.shape).reshape(2, -1)
    columns = {"unit": unit, "time": time, "x": x.ravel(), "y": (x + errors > 0.3).ravel()}
    data = PanelData(columns, unit="unit", time="time")
    return PanelProbit("y ~ x", errors="ar1"), data, {"n_draws": N_DRAWS}


def _moving_average(params: Any, data: Any, uniforms: Any) -> Any:
    from jaxsim import normal

    shocks = params["sigma"] * normal.quantile(uniforms)
    return shocks[1:] + params["theta"] * shocks[:-1]


def _indirect(n: int) -> Job:
    from jaxsim import Simulation, estimators

    shocks = np.random.default_rng(0).normal(size=n + 1)
    model = Simulation(_moving_average, estimators.Autoregression(3), shape=n + 1)
    options = {"start": {"theta": 0.2, "sigma": 0.8}, "n_draws": 64, "draws": "random"}
    return model, shocks[1:] + 0.5 * shocks[:-1], options


def _demand(n: int) -> Job:
    from jaxsim import structural

    cost, quality, x = np.random.default_rng(0).normal(size=(3, n, N_PRODUCTS))
    price, (nodes, weights) = 2 + cost / 2 + quality / 5, np.polynomial.hermite_e.hermegauss(15)
    odds = np.exp((quality / 2 - 1 - price)[..., None] + x[..., None] * (1 + nodes))
    shares = odds / (1 + odds.sum(axis=1, keepdims=True)) @ weights / weights.sum()
    gaps = ((x[:, None] - x[..., None]) ** 2).mean(axis=2)
    columns = {"prices": price, "x": x, "shares": shares, "market_ids": np.indices(x.shape)[0]}
    columns |= {f"demand_instruments{k}": z for k, z in enumerate([cost, x**2, gaps])}
    frame = pd.DataFrame({name: values.ravel() for name, values in columns.items()})
    return structural.Demand("prices + x", "0 + x"), frame, {"n_draws": N_DRAWS}


FAMILIES = {
    "mixed logit": Family(_mixed_logit, "people", (1000, 10_000, 100_000)),
    "latent classes": Family(_latent_classes, "people", (1000, 10_000, 100_000)),
    "multinomial probit": Family(_probit, "people", (1000, 10_000, 100_000)),
    "panel probit": Family(_panel_probit, "people", (500, 5000, 50_000)),
    "indirect inference": Family(_indirect, "periods", (1000, 10_000, 100_000)),
    "demand": Family(_demand, "markets", (50, 500, 5000)),
}

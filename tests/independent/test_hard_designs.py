"""Default fits of mixed logits whose posteriors are far from normal, held to quadrature."""

import itertools
import re
import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy import special, stats
from samples import package_data, study

import jaxsim

LINKS = {"lognormal": jnp.exp, "censored_normal": lambda y: jnp.maximum(y, 0)}


class Design(NamedTuple):
    """Two coefficients. With ``in_money`` the first is the scale, and its column minus a price."""

    kinds: tuple[str, ...]
    means: tuple[float, float]
    sds: tuple[float, ...]
    n_cases: int
    n_people: int = 200
    correlation: float | None = None
    in_money: bool = False

    def __str__(self):
        extra = f" corr {self.correlation}" * bool(self.correlation) + " in money" * self.in_money
        return f"{'+'.join(self.kinds)} sd {self.sds}{extra}, {self.n_people} x {self.n_cases}"


SIZES = {1: 3000, 3: 600, 6: 200, 30: 120, 200: 60}
SCALED = "lognormal", "normal"
DESIGNS = [
    *(
        Design(("lognormal",), (1 - sd, 0.5), (sd,), n, SIZES[n])
        for sd, n in itertools.product((1.5, 2.5, 4), SIZES)
    ),
    *(
        Design((kind,), (0.5, 0.5), (sd,), n, SIZES[n])
        for kind, sd in [("censored_normal", 1.5), ("uniform", 3), ("triangular", 4)]
        for n in SIZES
    ),
    *(
        Design(SCALED, (0, 1), (sd, 1), n, 2400 // min(n, 20), correlation, in_money=True)
        for sd, correlation in [(0.8, None), (1.3, -0.5)]
        for n in (4, 12, 40)
    ),
    *(
        Design(kinds, (0, 1), (1.5, 1.5), n, 2400 // min(n, 20), correlation)
        for kinds, correlation in [(("normal", "normal"), 0.97), (SCALED, -0.95)]
        for n in (4, 12, 40)
    ),
    Design(("lognormal", "lognormal"), (-1, -1), (2, 2), 10, 200, 0.9),
    Design(("uniform", "triangular"), (0, 1), (3, 3), 10),
]


def coefficients(design, theta, base):
    """``theta`` is the means, the spreads, and the angle whose cosine is the correlation."""
    if design.correlation:
        base = [base[0], jnp.cos(theta[4]) * base[0] + jnp.sin(theta[4]) * base[1]]
    values = [theta[0] + 0 * base[0], theta[1] + 0 * base[0]]
    for k, kind in enumerate(design.kinds):
        values[k] = LINKS.get(kind, lambda y: y)(theta[k] + theta[2 + k] * base[k])
    return jnp.stack([values[0], values[0] * values[1] if design.in_money else values[1]])


def made_up(design, rng):
    n = design.n_people
    bounded = {"uniform": rng.uniform(-1, 1, n), "triangular": rng.triangular(-1, 0, 1, n)}
    base = [bounded.get(kind, rng.normal(size=n)) for kind in design.kinds]
    theta = jnp.array([*design.means, *design.sds, np.arccos(design.correlation or 0)])
    x = rng.normal(size=(n, design.n_cases, 3, 2))
    utility = np.einsum("ntjk,kn->ntj", x, coefficients(design, theta, base))
    return x, (utility + rng.gumbel(size=utility.shape)).argmax(axis=2)


def rule(kind, count, mean, sd):
    """Nodes and weights that are smooth in the parameters."""
    t, w = np.polynomial.legendre.leggauss(count // 4)
    t, w = (t + 1) / 2, w / 2
    if kind == "censored_normal":
        kink = -mean / sd
        z = kink + (7 - kink) * t
        mass = jnp.append(special.ndtr(kink), (7 - kink) * w * stats.norm.pdf(z))
        return jnp.append(kink - 1, z), mass
    if kind in ("uniform", "triangular"):
        return np.append(-t, t), np.tile(w / 2 if kind == "uniform" else w * (1 - t), 2)
    z = np.linspace(-6.5, 6.5, count)
    return z, stats.norm.pdf(z) * (z[1] - z[0])


def by_quadrature(design, x, y, near):
    """The maximum that Newton's method reaches from a point, and its standard errors."""
    gaps = x - np.take_along_axis(x, y[..., None, None], 2)
    # A high scale makes the likelihood a step in the other coefficient, which needs a fine grid.
    is_steep = design.in_money or design.kinds == ("lognormal", "lognormal")
    counts = [81, 801] if is_steep else [1001] if len(design.sds) == 1 else [121, 121]

    def person(theta, gaps):
        rules = [
            rule(kind, counts[k], theta[k], theta[2 + k]) for k, kind in enumerate(design.kinds)
        ]
        base, weights = (
            [a.ravel() for a in jnp.meshgrid(*part)] for part in zip(*rules, strict=True)
        )
        logs = -special.logsumexp(gaps @ coefficients(design, theta, base), axis=1).sum(axis=0)
        return special.logsumexp(logs + sum(map(jnp.log, weights)))

    @jax.jit
    def score_at(theta):
        return jax.lax.map(lambda one: jax.grad(person)(theta, one), gaps).sum(axis=0)

    theta = np.append(near[:4], np.arccos(near[4:]))
    # A node that lies on a step has a huge second derivative, which differences smooth over.
    steps = 0.02 * np.eye(len(theta))
    hessian = np.array([score_at(theta + step) - score_at(theta - step) for step in steps]) / 0.04
    errors = np.sqrt(np.diagonal(cov := np.linalg.inv(-(hessian + hessian.T) / 2)))
    for _ in range(10):
        score = score_at(theta)
        theta = theta + cov @ score
        if (abs(cov @ score) < 0.01 * errors).all():
            errors[4:] *= abs(np.sin(theta[4:]))
            return np.append(theta[:4], np.cos(theta[4:])), errors
    raise AssertionError("The quadrature has no maximum near the fit.")


def judged(number):
    """Whether the fit warned. It raises unless the fit is accurate, or its warning honest."""
    design = DESIGNS[number]
    x, y = made_up(design, np.random.default_rng(number))
    person, case, place = np.indices(x.shape[:3]).reshape(3, -1)
    columns = {"a": x[..., 0].ravel() * (-1 if design.in_money else 1), "b": x[..., 1].ravel()}
    frame = pd.DataFrame(columns).assign(id=person, case=case, y=place == y[person, case])
    data = jaxsim.ChoiceData.from_long(frame, case="case", choice="y", person="id")
    model = jaxsim.MixedLogit(
        "a + b",
        random=dict(zip(["scale" if design.in_money else "a", "b"], design.kinds, strict=False)),
        correlated=bool(design.correlation),
        wtp="a" if design.in_money else None,
    )
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always", jaxsim.SimulationWarning)
        result = jaxsim.fit(model, data, cov="hessian")
    assert result.converged and np.isfinite(result.params).all(), result.message
    exact, errors = by_quadrature(design, x, y, result.params.to_numpy())
    # A correlation of one has no standard error.
    is_inside = result.bse.notna().to_numpy()
    assert np.allclose(result.params[~is_inside], exact[~is_inside], atol=1e-3)
    gap = (abs(result.params - exact) / errors)[is_inside].max()
    wobble = abs(result.bse / errors - 1)[is_inside].max()
    print(
        f"\n{design}: {result.n_draws} draws, {gap:.3f} s.e., {wobble:.1%}",
        *(w.message for w in seen),
    )
    for found, limit, pattern, unit in [
        (gap, 0.25, r"([\d.e+-]+) standard errors for", 1),
        (wobble, 0.1, r"up to (\d+)%", 0.01),
    ]:
        if found > limit:
            assert seen, f"{design} is off in silence."
            assert 0.5 < float(re.search(pattern, str(seen[0].message))[1]) * unit / found < 2
    return bool(seen)


@pytest.mark.parametrize("number", [12, 17])
def test_a_hard_design_is_accurate(number):
    assert not judged(number)


@pytest.mark.study
def test_the_battery():
    warned = []
    for number in range(len(DESIGNS)):
        warned.append(judged(number))
        jax.clear_caches()
    print(f"{sum(warned)} of {len(warned)} warn.")
    assert len(warned) >= 40 and sum(warned) <= len(warned) / 10


@pytest.mark.parametrize("n_seeds", [1, study(5)])
def test_willingness_to_pay_space_on_the_rail_data(reference, n_seeds):
    exact = pd.DataFrame({key: reference("rail_wtp")[key] for key in ("estimate", "se_hessian")})
    frame, columns = package_data("Ecdat", "Train"), ["price", "time", "change", "comfort"]
    for trip in "12":
        frame[f"price{trip}"] = frame[f"price{trip}"] / 100 * 2.20371
        frame[f"time{trip}"] = frame[f"time{trip}"] / 60
    trips = {"1": "choice1", "2": "choice2"}
    data = jaxsim.ChoiceData.from_wide(
        frame, alternatives=trips, varying=columns, choice="choice", person="id"
    )
    kinds = "lognormal", "negative_lognormal", "normal", "normal"
    random = dict(zip(["scale", *columns[1:]], kinds, strict=True))
    model = jaxsim.MixedLogit(" + ".join(columns), wtp="price", random=random, correlated=True)
    fits = [jaxsim.fit(model, data, seed=seed, cov="hessian") for seed in range(n_seeds)]
    gaps = pd.DataFrame([(one.params - exact.estimate) / exact.se_hessian for one in fits])
    print(f"\nRail: {np.sqrt((gaps**2).mean()).max():.3f} s.e.", [one.n_draws for one in fits])
    assert np.sqrt((gaps**2).mean()).max() < 0.1
    for result in fits:
        np.testing.assert_allclose(result.bse[exact.index], exact.se_hessian, rtol=0.1)

"""Write the files in ``files/``, with the released commit 77fdab7 and no other.

They stand for what users hold, so they are never written again. This script records how they were
made, and refuses a folder that exists. From the repository's root:

    mkdir ../release && git archive 77fdab7 | tar -x -C ../release
    PYTHONPATH=../release:tests python tests/released/make_files.py NEW_FOLDER

The data are made up here. The tests read them from the files, and never draw them again.
"""

import collections
import fractions
import hashlib
import io
import json
import lzma
import pickle
import sys
import tarfile
import tempfile
import warnings
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from released import own_models, records
from released.own_models import N_ROWS, OWN_MODELS

import jaxsim
from jaxsim import estimators, structural

SOURCE_DIGEST = "caf2c9654dab06e0807c26094ccf5fc058693e0bbd1f53b6079f1cacbc1d6224"
LIBRARIES = "equinox", "formulaic", "jax", "numpy", "pandas", "pyarrow"
FAMILIES = {"long": "long_choices", "wide": "wide_choices", "panel": "panels"}
MODES = ["bus", "car", "train"]


def eighths(values):
    """They compress well."""
    return np.round(8 * values) / 8


def trips(rng, n=48, n_cases=4):
    """Some people make a trip fewer, and some trips have no train."""
    person, trip, mode = np.indices((n, n_cases, 3))
    cost, time, seats = eighths(rng.uniform(0, 3, (3, n, n_cases, 3)))
    income, tastes = eighths(rng.normal(size=(n, 1, 1))), rng.normal(size=(3, n, 1, 1))
    utility = (
        -np.exp(0.6 * tastes[0]) * cost
        + (-0.8 + 0.4 * income + 0.9 * tastes[1] + 0.3 * tastes[0]) * time
        + (0.7 + tastes[2]) * seats
        + 0.8 * rng.normal(size=(n, 1, 3))
        + 0.8 * rng.gumbel(size=mode.shape)
    )
    is_offered = (mode < 2) | ((person + trip) % 11 > 0)
    rank = np.where(is_offered, -utility, np.inf).argsort(axis=2).argsort(axis=2) + 1
    columns = {"person": person + 101, "trip": trip + 1, "mode": np.array(MODES)[mode]}
    columns |= {"cost": cost, "time": time, "seats": seats, "income": income, "rank": rank}
    columns |= {"chosen": rank == 1, "town": person % 16, "weight": 1 + person % 3 / 2}
    kept = is_offered & ((trip < n_cases - 1) | (person % 9 > 0))
    frame = pd.DataFrame({k: np.broadcast_to(v, kept.shape)[kept] for k, v in columns.items()})
    return frame.assign(area=pd.Categorical.from_codes(frame.person % 2, ["urban", "rural"]))


def wide_trips(long):
    frame = long.pivot(index=["person", "trip"], columns="mode", values=["cost", "time"])
    frame.columns = [".".join(pair) for pair in frame.columns]
    chosen = long[long.chosen].set_index(["person", "trip"])[["mode", "income", "town", "weight"]]
    frame = frame.assign(has_train=frame["cost.train"].notna()).fillna(0.0).join(chosen)
    return jaxsim.ChoiceData.from_wide(
        frame.reset_index(drop=True),
        alternatives=MODES,
        varying=["cost", "time"],
        choice="mode",
        available={"train": "has_train"},
        weight="weight",
    )


def panel(rng, n=N_ROWS, n_periods=3):
    """Some units miss a year."""
    unit, period = np.indices((n, n_periods))
    x, z = eighths(rng.normal(size=(2, n, n_periods)))
    errors = rng.normal(size=(n, n_periods))
    for now in range(1, n_periods):
        errors[:, now] = 0.3 * errors[:, now - 1] + 0.95 * errors[:, now]
    latent = eighths(0.3 + x + 0.8 * rng.normal(size=(n, 1)) + errors)
    supply = eighths(z + rng.normal(size=z.shape)) + 1 / 16
    columns = {"unit": unit, "year": 2001 + period, "x": x, "z": z, "up": 1 * (latent > 0)}
    columns |= {"hours": latent.clip(0, 2.5), "town": unit % 16, "weight": 1 + unit % 2 / 2}
    columns |= {"sold": np.minimum(latent, supply), "slack": latent < supply}
    kept = (unit % 10 > 0) | (period != 1)
    frame = pd.DataFrame({name: values[kept] for name, values in columns.items()})
    return jaxsim.PanelData(frame, unit="unit", time="year", weight="weight")


def rows(rng):
    x, shared, first, second = eighths(rng.normal(size=(4, N_ROWS)))
    columns = {"x": x, "y": x + shared + first, "up": 1.0 * (x / 2 + shared + second > 0)}
    counts = 1.0 * rng.poisson(np.exp(x / 2 + 0.8 * shared))
    return pd.DataFrame(columns | {"count": counts, "town": np.arange(N_ROWS) % 16})


def machines(rng, n=40):
    state, costs, periods = rng.integers(3, size=n), 1.5 + 1.5 * rng.normal(size=n), []
    for period in range(5):
        choice = 1.2 * state - costs + rng.logistic(size=n) > 0
        columns = {"machine": range(n), "period": period, "state": state, "choice": 1 * choice}
        periods.append(pd.DataFrame(columns))
        state = np.minimum(state * ~choice + (rng.random(n) < 0.7), 2)
    return pd.concat(periods, ignore_index=True)


def firms(rng, n=120):
    size, hub = eighths(rng.normal(size=(n, 1))), eighths(rng.normal(size=(n, 3)))
    noise = 0.6 * rng.normal(size=(n, 1)) + 0.8 * rng.normal(size=(n, 3))
    profit = 0.3 + 0.6 * size + 0.8 * hub + noise
    entered = profit >= np.log(1 + (-profit).argsort().argsort())
    columns = {"market": np.arange(n).repeat(3), "size": size.repeat(3), "hub": hub.ravel()}
    return pd.DataFrame(columns | {"old": rng.random(3 * n) < 0.4, "entered": entered.ravel()})


def consumers(n_markets=16, n=6):
    market, who = np.indices((n_markets, n)).reshape(2, -1)
    columns = {"market_ids": market, "weights": 1 / n, "nodes0": (who - 2.5) / 2}
    return pd.DataFrame(columns | {"income": (who * 5 % 6 + market % 4) / 4 - 1})


def products(rng, agents, n_markets=16):
    market, product = np.indices((n_markets, 4))
    sugar, cost, quality = eighths(rng.normal(size=(3, n_markets, 4)))
    prices = 2.5 + cost / 2 + quality / 16
    slopes = (-2 + 0.6 * agents.nodes0 + 0.3 * agents.income).to_numpy().reshape(n_markets, 1, -1)
    odds = np.exp((3 + sugar / 2 + quality / 16)[..., None] + slopes * prices[..., None])
    shares = (odds / (1 + odds.sum(axis=1, keepdims=True))).mean(axis=2).round(5)
    columns = {"market_ids": market, "product_ids": product, "firm_ids": product // 2}
    columns |= {"shares": shares, "prices": prices, "sugar": sugar}
    rivals = cost.sum(axis=1, keepdims=True) - cost, sugar.sum(axis=1, keepdims=True) - sugar
    for k, instrument in enumerate([cost, cost**2, *rivals, market % 4 * 1.0]):
        columns[f"demand_instruments{k}"] = instrument
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()})


def cohorts():
    fees = [level * growth ** np.arange(6) for level in (0.3, 0.6, 1.2) for growth in (1.05, 1.3)]
    frame = pd.DataFrame({"cohort": np.arange(6).repeat(6), "age": np.tile(np.arange(1, 7), 6)})
    frame = frame.assign(fee=np.ravel(fees).round(3), size=20_000, dropped=0)
    truth = dict(mu=0.0, sigma=1.2, retention=0.8, learning=0.8, fade=0.7, obsolescence=0.03)
    return jaxsim.fit(structural.PatentRenewal(), frame, fixed=truth).simulate()


def data_sets():
    def rng():
        return np.random.default_rng(0)

    long, news = trips(rng()), eighths(rng().normal(size=N_ROWS + 1))
    columns = {"case": "trip", "alternative": "mode", "person": "person"}
    return {
        "long": jaxsim.ChoiceData.from_long(
            long, **columns, choice="chosen", time="trip", weight="weight"
        ),
        "ranked": jaxsim.ChoiceData.from_long(long, **columns, rank="rank"),
        "wide": wide_trips(long),
        "panel": panel(rng()),
        "rows": rows(rng()),
        "arrays": {name: column.to_numpy() for name, column in rows(rng()).items()},
        "series": news[1:] + 0.5 * news[:-1],
        "targets": jaxsim.Targets({"variance": 1.25, "lag 1": 0.4}, np.diag([0.04, 0.02])),
        "machines": machines(rng()),
        "firms": firms(rng()),
        "products": products(rng(), consumers()),
        "cohorts": cohorts(),
    }


class Case(NamedTuple):
    model: Any
    data: str
    options: dict[str, Any]
    predictions: tuple[str, ...]


def case(model, data, *more, predicts=True, **options):
    return Case(model, data, {"n_draws": 32} | options, ("predict",) * predicts + more)


def own(name, data, *more, **options):
    start = {"slope": 0.5, "sd": 1.0}
    options = {"start": start, "predicts": False} | options
    return {name: case(OWN_MODELS[name], data, *more, **options)}


def mixed(formula="cost + time + seats", **options):
    return jaxsim.MixedLogit(formula, **options)


def probit(errors, **options):
    return jaxsim.MultinomialProbit("cost + time", errors=errors, **options)


def panel_probit(errors):
    return jaxsim.PanelProbit("up ~ x", errors=errors)


def tobit(errors, **limits):
    return jaxsim.PanelTobit("hours ~ x", errors=errors, **limits)


NORMALS, MACHINE = {"time": "normal", "seats": "normal"}, {"cost": 1.0, "wear": 0.5}
# A spread that so few data would put at zero is fixed, so that it shows in the predictions.
CASES = {
    "logit": case(
        jaxsim.Logit(
            "center(cost) + np.log(time + 1) | scale(income) + C(area) | seats",
            constants=True,
            base="car",
        ),
        "long",
        "other data",
        "shares",
        "log_likelihoods",
        cluster="town",
    ),
    "logit_wide": case(
        jaxsim.Logit("cost + time", constants=True),
        "wide",
        "willingness_to_pay",
        fixed={"const[car]": 0.25},
        bounds={"time": (None, -0.75)},
        cov="opg",
    ),
    "logit_wtp": case(
        jaxsim.Logit("cost + time", wtp="cost"), "wide", "willingness_to_pay", cov="hessian"
    ),
    "mixed": case(
        mixed(random=NORMALS), "long", "conditional", "coefficients", adapt=False, draws="halton"
    ),
    "mixed_lognormals": case(
        mixed(random={"cost": "negative_lognormal", "seats": "lognormal", "time": "normal"}),
        "long",
        n_draws=jaxsim.AutoDraws(tolerance=0.5, limit=256),
    ),
    "mixed_bounded": case(
        mixed(random={"cost": "uniform", "time": "triangular", "seats": "censored_normal"}),
        "long",
        adapt=False,
        draws="mlhs",
        seed=3,
        method=jaxsim.MSL(bias_correction="analytic"),
    ),
    "mixed_correlated": case(
        mixed(random=NORMALS | {"cost": "negative_lognormal"}, correlated=True),
        "long",
        "willingness_to_pay",
    ),
    "mixed_factors": case(
        mixed(error_components={"transit": ["bus", "train"]}, factors={"haste": ["time", "seats"]}),
        "long",
        adapt=False,
        n_starts=2,
        fixed={"sd(transit)": 0.75},
    ),
    "mixed_wtp": case(mixed(random=NORMALS, wtp="cost"), "long", "willingness_to_pay"),
    "mixed_wtp_random_scale": case(
        mixed(random=NORMALS | {"scale": "lognormal"}, wtp="cost", correlated=["scale", "time"]),
        "long",
        fixed={"sd(scale)": 0.5, "corr(time, scale)": 0.25},
    ),
    "mixed_shifts": case(
        mixed(random=NORMALS, shifts={"time": "center(income) + area"}), "long", "other data"
    ),
    "mixed_wtp_shifts": case(
        mixed(
            random={"scale": "lognormal", "time": "normal"},
            wtp="cost",
            shifts={"time": "income", "scale": "area"},
        ),
        "long",
        fixed={"sd(scale)": 0.5},
        adapt=False,
    ),
    "mixed_msm": case(
        mixed(random={"time": "normal"}), "long", method=jaxsim.MSM(extra="I(cost**2) + I(time**2)")
    ),
    "classes": case(
        jaxsim.LatentClassLogit("cost + time", n_classes=2), "long", "conditional", n_starts=4
    ),
    "classes_membership": case(
        jaxsim.LatentClassLogit("cost + time", n_classes=2, membership="scale(income)"),
        "long",
        "membership",
        n_starts=4,
    ),
    "probit_general": case(probit("general", constants=True, base="car", scale="train"), "wide"),
    "probit_independent": case(probit("independent"), "wide", method="msm"),
    "probit_heteroskedastic": case(probit("heteroskedastic"), "wide", adapt=False),
    "probit_factor": case(probit("factor"), "wide", adapt=False, fixed={"loading(car, 1)": 0.5}),
    "probit_panel": case(probit("random_effect+ar1"), "long", adapt=False),
    "probit_correlated": case(
        probit("independent", random={"cost": "normal", "time": "normal"}, correlated=True),
        "long",
        adapt=False,
    ),
    "ranked": case(jaxsim.RankOrderedProbit("cost + time"), "ranked", adapt=False),
    "panel_probit_independent": case(panel_probit("independent"), "panel", "marginal_effects"),
    "panel_probit_random_effect": case(panel_probit("random_effect"), "panel", cluster="town"),
    "panel_probit_ar1": case(panel_probit("ar1"), "panel", method="mass"),
    "panel_probit_both": case(panel_probit("random_effect+ar1"), "panel", adapt=False),
    "panel_probit_general": case(panel_probit("general"), "panel", method="mss", adapt=False),
    "tobit_independent": case(tobit("independent", upper=2.5), "panel"),
    "tobit_random_effect": case(tobit("random_effect", upper=2.5), "panel", method="sem"),
    "tobit_ar1": case(
        tobit("ar1"), "panel", method=jaxsim.MSS(simulator="gibbs", n_sweeps=4), adapt=False
    ),
    "tobit_both": case(tobit("random_effect+ar1", lower=None, upper=2.5), "panel", adapt=False),
    "tobit_general": case(tobit("general", upper=2.5), "panel", adapt=False),
    "disequilibrium": case(
        jaxsim.Disequilibrium("sold ~ x", "sold ~ z", demand_seen="slack"), "panel"
    ),
    **own("likelihood", "arrays", draws=records.uniforms(N_ROWS, 8, 1), n_draws=None),
    **own("likelihood_adapted", "rows", adapt=True),
    **own("latent_normal", "rows", predicts=True),
    **own("moments", "rows", method=jaxsim.MSM(lags=2, antithetic=True)),
    **own("reweighted", "arrays", start={"slope": 0.5}),
    **own("simulation", "rows", cluster="town"),
    **own("simulation_targets", "targets"),
    **own("simulation_indirect", "series", method=jaxsim.Indirect(n_replications=64)),
    **own("dynamic", "machines", "policy", start=MACHINE, predicts=True),
    **own("dynamic_lasting_shocks", "machines", start=MACHINE | {"sd": 1.0}, predicts=True),
    **own("forward", "machines", start=MACHINE),
    "entry": case(
        structural.Entry(
            "entered ~ size + hub", market="market", order="incumbent", incumbent="old"
        ),
        "firms",
        n_draws=8,
        n_starts=1,
    ),
    "demand": case(
        structural.Demand(
            "prices + sugar",
            "0 + prices",
            agents=consumers(),
            demographics={"prices": ["income"]},
            absorb="product_ids",
        ),
        "products",
        "markups",
        predicts=False,
        n_draws=None,
        start={"sigma(prices)": 0.5},
    ),
    "patents": case(structural.PatentRenewal(), "cohorts", "cutoffs"),
}
# One for each way of fitting the draws to a unit.
ADAPTED = (
    "mixed_correlated mixed_wtp mixed_wtp_random_scale mixed_shifts probit_general "
    "panel_probit_random_effect likelihood_adapted"
).split()


def fitted(name, data):
    model, source, options, _ = CASES[name]
    result = jaxsim.fit(model, data[source], **options)
    assert result.converged, result.message
    return result


def result_record(name, result):
    model, source, _, predictions = CASES[name]
    tables = {}
    for key, table in records.TABLES.items():
        try:
            tables[key] = records.plain(table(result))
        except (jaxsim.ModelError, jaxsim.DataError):
            continue  # This kind of fit has no such table.
    predicted = {key: records.PREDICTIONS[key](result, model) for key in predictions}
    return {
        "model": type(model).__name__,
        "data": source,
        "estimates": records.estimates(result),
        "summary": str(result.summary()),
        "tables": tables,
        "predictions": records.plain(predicted),
    }


def problems_of(name, data):
    model, source, options, _ = CASES[name]
    problem = model.bind(data[source], **{"start": options["start"]} if name in OWN_MODELS else {})
    problems = {name: problem}
    if name in ADAPTED:
        problems[f"{name}.adapt"] = problem.adapt(problem.start)
    if name in ("mixed", "panel_probit_ar1"):
        problems[f"{name}.with_mean"] = curved = problem.with_mean(own_models.curved_mean)
        problems[f"{name}.with_mean.adapt"] = curved.adapt(curved.start)
    return problems


def unusual_results(results, data):
    """Results whose pickles hold more, or less, than a plain fit's."""
    frame = data["long"].to_frame()
    frame = frame.assign(twin=frame.cost, third=fractions.Fraction(1, 3))
    odd = jaxsim.ChoiceData.from_long(
        frame, case="trip", alternative="mode", person="person", choice="chosen"
    )
    with warnings.catch_warnings(action="ignore", category=jaxsim.FitWarning):
        failed = jaxsim.fit(jaxsim.Logit("cost + twin"), odd)
    nameless = jaxsim.Moments(lambda params, unit, u: unit["y"] - params["mean"], n_dims=0)
    with tempfile.TemporaryDirectory() as folder:
        results["logit"].save(path := Path(folder, "fit.jaxsim"))
        loaded = jaxsim.load(path)
    return {
        "failed": failed,
        "beyond_the_format": jaxsim.fit(jaxsim.Logit("cost + I(time.abs())"), odd),
        "lambda": jaxsim.fit(nameless, data["rows"], start={"mean": 0.0}),
        "loaded": loaded,
        "with_cov": results["logit"].with_cov("hessian"),
    }


def unusual_record(result):
    record = {"estimates": records.estimates(result), "data": records.plain(result.data)}
    if result.converged and isinstance(result.data, jaxsim.ChoiceData):
        record["predict"] = records.plain(records.PREDICTIONS["predict"](result, None))
    return record


def other_objects(results, problems):
    logit, wtp, tastes = results["logit"], results["logit_wtp"], results["mixed"]

    def estimate(estimator, problem):
        arguments = problem.start, problem.data, records.problem_uniforms(problem)
        return estimator(problem.function, *arguments, weights=problem.weights)

    return {
        "estimate_of_msl": estimate(estimators.msl, problems["mixed"]),
        "estimate_of_msm": estimate(estimators.msm, problems["moments"]),
        "elasticities": wtp.elasticities("cost"),
        "krinsky_robb": wtp.willingness_to_pay("cost", errors=jaxsim.KrinskyRobb(n_simulations=20)),
        "coefficients": tastes.individual_coefficients(),
        "wald_test": wtp.wald_test("time"),
        "mixing_test": results["logit_wide"].refit(bounds=None).mixing_test(["time"], n_draws=32),
        "j_test": results["moments"].j_test,
        "check": results["moments"].check(own_models.mean_powers, n_simulations=9),
        "bootstrap": wtp.bootstrap(4),
        "compare": jaxsim.compare({"Logit": logit, "Mixed": tastes}, stars=True),
        "summary": logit.summary(),
        "stream": jaxsim.draws.Stream(jax.random.key(0), 2, 8, 3),
        "options": [
            jaxsim.MSL(bias_correction="extrapolation"),
            jaxsim.MSM(weighting="diagonal"),
            jaxsim.MSS(simulator="accept_reject"),
            jaxsim.MASS(depth=3),
            jaxsim.Indirect(matching="score"),
            jaxsim.AutoDraws(limit=64),
            jaxsim.KrinskyRobb(seed=1),
        ],
    }


def saved(result, **options):
    with tempfile.TemporaryDirectory() as folder:
        result.save(path := Path(folder, "fit.jaxsim"), **options)
        return path.read_bytes()


def pickles(kind, objects):
    return {f"{kind}/{name}.pickle": pickle.dumps(value) for name, value in objects.items()}


def write_archive(path, files):
    """Files that share their data take a fifth of the room when they are compressed together."""
    with tarfile.open(path, "x:xz") as archive:
        for name, content in files.items():
            member = tarfile.TarInfo(name)
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content))


def require_released_commit():
    files = sorted(Path(jaxsim.__file__).parent.rglob("*.py"))
    if hashlib.sha256(b"".join(map(Path.read_bytes, files))).hexdigest() != SOURCE_DIGEST:
        sys.exit(f"{jaxsim.__file__} is not of commit 77fdab7. Put that commit on PYTHONPATH.")


def main(folder):
    require_released_commit()
    if folder.exists():
        sys.exit(f"{folder} exists, and stored files are never written again. Name a new folder.")
    data, results, problems, archives = data_sets(), {}, {}, collections.defaultdict(dict)
    expected = {"made with": {name: metadata.version(name) for name in LIBRARIES}, "results": {}}
    for name in CASES:
        print(name, flush=True)
        results[name] = result = fitted(name, data)
        family = archives[f"results_on_{FAMILIES.get(CASES[name].data, 'tables')}"]
        family |= {f"results/{name}.jaxsim": saved(result)} | pickles("results", {name: result})
        expected["results"][name] = result_record(name, result)
        problems |= problems_of(name, data)
    archives["unusual"]["unusual/logit_without_data.jaxsim"] = saved(results["logit"], data=False)
    archives["models"] = pickles("models", {name: CASES[name].model for name in CASES})
    for kind, objects, record in [
        ("data", data, records.plain),
        ("problems", problems, records.problem_values),
        ("unusual", unusual_results(results, data), unusual_record),
        ("others", other_objects(results, problems), records.plain),
    ]:
        archives[kind] |= pickles(kind, objects)
        expected[kind] = {name: record(value) for name, value in objects.items()}
    folder.mkdir(parents=True)
    for name, files in archives.items():
        write_archive(folder / f"{name}.tar.xz", files)
    (folder / "expected.json.xz").write_bytes(lzma.compress(json.dumps(expected).encode()))


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", jaxsim.SimulationWarning)
    main(Path(sys.argv[1]))

"""What every model owes its users. A new model joins by an entry in CASES, and must."""

import dataclasses
import functools
import inspect
import pickle
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import simulated
import structures
from accelerators import fit_faults, like_a_gpu, recorded_programs
from numpy.testing import assert_allclose
from samples import choice_data, choice_frame, panel_frame

import jaxsim
from jaxsim import MSM, ModelError, PanelData, models, normal, structural

pytestmark = pytest.mark.usefixtures("brief_compiling")

N_DRAWS = 32


@dataclasses.dataclass(frozen=True)
class Case:
    model: models.Model
    frame: pd.DataFrame
    unit: str
    read: Callable
    """From the frame, with its column of weights "w", to the model's data."""
    column: str | None = None
    """A continuous column that moves the predictions, if the model has effects."""
    options: dict = dataclasses.field(default_factory=dict)
    takes_weights: bool = True


def rng():
    return np.random.default_rng(0)


def choices(model, **options):
    frame = choice_frame(0, 150, 4, sd=(1.2, 1.0, 0), gaps=True).query("alt != 'z' or chosen")
    frame = frame[~frame.case.isin(frame.case[frame.alt == "z"])]
    # The others follow the choice in the order of a noisy utility.
    utility = 99 * frame.chosen + frame.a + rng().normal(size=len(frame))
    place = utility.where(frame.offered).groupby(frame.case).rank(ascending=False)
    frame = frame.assign(place=place, age=np.sin(frame.person), source=frame.case % 2)
    # Two noisy views of how far a person's choices follow "a".
    liking = frame.a.where(frame.chosen).groupby(frame.person).transform("mean") + frame.age / 4
    noise = 0.4 * rng().normal(size=(150, 2))[frame.person].T
    frame = frame.assign(score=liking + noise[0], answer=np.digitize(liking + noise[1], [0, 0.7]))
    return Case(model, frame, "person", functools.partial(choice_data, weight="w", **options), "a")


def panel(model, frame=None, unit="unit", time="time", column="x", **fields):
    frame = panel_frame(0, 150, 3) if frame is None else frame
    read = functools.partial(PanelData, unit=unit, time=time, weight="w")
    return Case(model, frame, unit, read, column, **fields)


def rows(model, columns, **options):
    frame = pd.DataFrame(columns).assign(unit=lambda f: range(len(f)))
    return panel(model, frame, time=None, column=None, options=options)


def market():
    x, cost, *noise = rng().normal(size=(4, 300))
    demand, supply = 1 - x + noise[0], 1 + x - cost + noise[1]
    columns = {"x": x, "cost": cost, "q": np.minimum(demand, supply), "slack": demand < supply}
    return pd.DataFrame(columns).assign(unit=range(300), time=0)


def products():
    cost, quality, x = rng().normal(size=(3, 60, 3))
    price = 2 + cost / 2 + quality / 5
    odds = np.exp(1 - price + x + quality / 2)
    columns = {"prices": price, "x": x, "shares": odds / (1 + odds.sum(axis=1, keepdims=True))}
    columns |= {"demand_instruments0": cost, "demand_instruments1": cost**2}
    frame = pd.DataFrame({name: values.ravel() for name, values in columns.items()})
    return frame.assign(market_ids=np.repeat(range(60), 3))


def regression_log_likelihood(params, unit, uniforms):
    effect = params["sd"] * normal.quantile(uniforms)
    residuals = unit["y"] - params["b"][0] - params["b"][1] * unit["x"] - effect
    return jnp.log(jnp.exp(normal.log_pdf(residuals).sum(axis=1)).mean())


def regression_given_its_level(params, unit):
    return normal.log_pdf(unit["y"] - params["level"] - params["slope"] * unit["x"]).sum()


def curved_utility(params, case):
    return params["b"] * case["b"] + params["a"] * jnp.tanh(case["a"]) + params["c"] * case["c"]


def latent_mean(params, unit):
    return params["a"] + params["b"] * unit["x"]


def latent_cov(params, unit):
    return jnp.eye(3) + params["sd"] ** 2


def latent_limits(params, unit):
    return jnp.where(unit["up"], 0, -jnp.inf), jnp.where(unit["up"], jnp.inf, 0)


def first_row(unit):
    return {name: values[0] for name, values in unit.items()}


def lognormal_moments(params, unit, uniforms):
    return simulated.lognormal_moments(params, first_row(unit), uniforms)


def binary_moments(params, unit, share):
    return (unit["y"][0] - share) * simulated.instruments(unit["x"][0])


def binary_draw(params, unit, uniforms):
    return latent_mean(params, unit)[0] + normal.quantile(uniforms[0])


def binary_log_density(params, unit, latent):
    return normal.log_pdf(latent - latent_mean(params, unit)[0])


def binary_outcome(unit, latent):
    return latent > 0


def regression_data(params, data, uniforms):
    return {"y": latent_mean(params, data) + normal.quantile(uniforms)}


def regression_statistic(data):
    return [data["y"].mean(), (data["y"] * data["x"]).mean(), (data["y"] * data["x"] ** 2).mean()]


def machines(model, **fields):
    frame = structures.machine_frame(rng(), n=150, is_endless=True)
    return panel(
        model, frame, time="period", column=None, options={"start": structures.MACHINE}, **fields
    )


# Under the optimal weighting a unit of weight two has another variance than two units have.
PLAIN = MSM(weighting="identity")
NEST = {"pair": ["w", "x"]}
RANDOM = {"a": "normal", "b": "normal"}
CASES = {
    "logit": lambda: choices(jaxsim.Logit("a + b + c | age", constants=True)),
    "logit in money": lambda: choices(jaxsim.Logit("a + c + b", wtp="b")),
    "correlated": lambda: choices(jaxsim.MixedLogit("c + a + b", random=RANDOM, correlated=True)),
    "shifted": lambda: choices(
        jaxsim.MixedLogit("b + c + a", random={"a": "lognormal"}, shifts={"a": "age"})
    ),
    "classes": lambda: dataclasses.replace(
        choices(jaxsim.LatentClassLogit("a + b", n_classes=2)),
        options={"start": {"a[class 1]": 2.0, "a[class 2]": 0.0}},
    ),
    "nested": lambda: choices(
        jaxsim.MixedLogit("c + b + a", random={"a": "normal"}, nests=NEST, scale_by="source")
    ),
    "mixed classes": lambda: dataclasses.replace(
        choices(jaxsim.LatentClassLogit("b + a", n_classes=2, random={"a": "normal"}, shared="a")),
        options={"start": {"b[class 1]": 0.5, "b[class 2]": -1.5}, "n_starts": 1},
    ),
    "hybrid": lambda: choices(
        jaxsim.HybridChoice(
            jaxsim.Logit("b + c + a + a:taste"),
            latent={"taste": "age"},
            indicators={"taste": {"score": "continuous", "answer": "ordered"}},
        )
    ),
    "utility": lambda: dataclasses.replace(
        choices(jaxsim.MixedLogit(curved_utility, random={"a": "normal"})),
        options={"start": {"b": 0.0, "c": 0.0, "a": 1.0}},
    ),
    "mixture": lambda: panel(
        jaxsim.Mixture(regression_given_its_level, random={"level": "normal"}),
        column=None,
        options={"start": {"level": 0.0, "slope": 1.0}},
    ),
    "probit": lambda: choices(jaxsim.MultinomialProbit("a + b + c")),
    "ranked": lambda: choices(
        jaxsim.RankOrderedProbit("a + b + c", errors="independent"), rank="place"
    ),
    "panel probit": lambda: panel(jaxsim.PanelProbit("up ~ x")),
    "panel Tobit": lambda: panel(jaxsim.PanelTobit("np.maximum(y, 0) ~ x", errors="ar1")),
    "panel logit": lambda: panel(jaxsim.PanelLogit("up ~ x")),
    "panel Poisson": lambda: panel(jaxsim.PanelPoisson("I(np.exp(y / 2) // 1) ~ x + I(x**2)")),
    "panel ordered": lambda: panel(jaxsim.PanelOrdered("I(np.clip(y // 1, -1, 1)) ~ x + time")),
    "system": lambda: panel(
        jaxsim.System({"I(y > 0.5) ~ x + time": "binary", "np.sin(y + x) ~ x": "continuous"})
    ),
    "disequilibrium": lambda: panel(
        jaxsim.Disequilibrium("q ~ x", "q ~ x + cost", demand_seen="slack"), market()
    ),
    "latent normal": lambda: panel(
        jaxsim.LatentNormal(latent_mean, latent_cov, latent_limits),
        column=None,
        options={"start": {"a": 0.0, "b": 1.0, "sd": 1.0}},
    ),
    "likelihood": lambda: panel(
        jaxsim.Likelihood(regression_log_likelihood, n_dims=1, labels={"b": ["one", "x"]}),
        column=None,
        options={"start": {"b": np.zeros(2), "sd": 1.0}},
    ),
    "moments": lambda: rows(
        jaxsim.Moments(lognormal_moments, n_dims=1),
        simulated.lognormal_data(rng(), 300),
        start=simulated.LOGNORMAL,
        method=PLAIN,
    ),
    "reweighted": lambda: rows(
        jaxsim.Reweighted(
            binary_moments,
            draw=binary_draw,
            log_density=binary_log_density,
            solve=binary_outcome,
            n_dims=1,
        ),
        simulated.binary_data(rng(), 600),
        start=simulated.BINARY,
        method=PLAIN,
    ),
    "simulation": lambda: panel(
        jaxsim.Simulation(regression_data, regression_statistic, shape=(150, 3)),
        column=None,
        options={"start": {"a": 0.0, "b": 1.0}},
        takes_weights=False,
    ),
    "demand": lambda: panel(
        structural.Demand("prices + x"),
        products(),
        "market_ids",
        None,
        None,
        options={"method": PLAIN},
    ),
    "entry": lambda: panel(
        structural.Entry("entered ~ size + hub", market="market"),
        structures.entry_frame(rng(), 600),
        "market",
        None,
        None,
        options={"method": PLAIN, "n_starts": 1, "start": structures.ENTRY},
    ),
    "patents": lambda: panel(
        structural.PatentRenewal(),
        structures.patent_frame(rng()),
        "cohort",
        "age",
        None,
        options={"start": structures.PATENTS},
    ),
    "dynamic": lambda: machines(structures.machine()),
    "forward": lambda: machines(
        structural.ForwardSimulation(structures.machine(), n_periods=30), takes_weights=False
    ),
}
# These search without derivatives or from a proposal at the start, so their answers depend on the
# path, by a fraction of a standard error. The others stop within 1e-4 of one from their optimum.
PATH_DEPENDENT = {"entry": 0.5, "reweighted": 0.5}


def test_every_model_has_a_case():
    exported = (getattr(layer, name) for layer in (models, structural) for name in layer.__all__)
    classes = {kind for kind in exported if issubclass(kind, models.Model)}
    assert classes == {type(make().model) for make in CASES.values()}


class Fitted:
    """A third of the units have weight two and a third zero, so repeating them keeps the shapes."""

    def __init__(self, name):
        self.name = name
        self.case = case = CASES[name]()
        self.tolerance = PATH_DEPENDENT.get(name, 1e-3)
        codes = case.frame.groupby(case.unit).ngroup()
        self.weights = np.resize([1, 2, 0] if case.takes_weights else [1], codes.max() + 1)
        self.frame = case.frame.assign(w=self.weights[codes], pair=codes // 2, **{case.unit: codes})
        self.data, self.options = case.read(self.frame), dict(case.options)
        n_dims = case.model.specify(self.data, case.options.get("start")).function.n_dims
        if n_dims and case.takes_weights:
            evenly = np.arange(N_DRAWS)[:, None] + rng().random(
                (len(self.weights), N_DRAWS, n_dims)
            )
            self.options["draws"] = rng().permuted(evenly / N_DRAWS, axis=1)
        elif n_dims:
            self.options["n_draws"] = N_DRAWS
        self.result = self.fit()
        assert self.result.converged

    def fit(self, data=None, **options):
        data = self.data if data is None else data
        return jaxsim.fit(self.case.model, data, **self.options | options)

    def assert_alike(self, one, other, tolerance=None):
        tolerance = tolerance or self.tolerance
        errors = other.bse.fillna(1)
        assert_allclose((one.params - other.params) / errors, 0, atol=tolerance)
        assert_allclose(one.bse, other.bse, rtol=tolerance)


def check_weights(fitted):
    case, result, frame = fitted.case, fitted.result, fitted.frame
    if not case.takes_weights:
        with pytest.raises(ModelError, match="weight"):
            fitted.fit(case.read(frame.assign(w=2)))
        return
    source = np.repeat(np.arange(len(fitted.weights)), fitted.weights)
    copies = pd.DataFrame({case.unit: source, "copy": range(len(source))}).merge(frame)
    repeated = case.read(copies.assign(w=1, **{case.unit: copies["copy"]}))
    options = {"draws": fitted.options["draws"][source]} if "draws" in fitted.options else {}
    other = fitted.fit(repeated, **options)
    assert_allclose((other.params - result.params) / result.bse, 0, atol=fitted.tolerance)
    if result.method == "msl":
        assert_allclose(other.llf, result.llf, rtol=1e-9)
        fitted.assert_alike(other.with_cov("hessian"), result.with_cov("hessian"))


def predictions(result):
    try:
        return result.predict(n_draws=N_DRAWS)
    except ModelError as error:
        assert "nothing to predict" in str(error)
        return pd.Series([0.0])


def check_saving(fitted, folder):
    result = fitted.result
    result.save(folder / "fit.jaxsim")
    is_own = isinstance(fitted.case.model, models.UserModel) or fitted.name == "utility"
    loaded = jaxsim.load(folder / "fit.jaxsim", model=fitted.case.model if is_own else None)
    for copy in (loaded, pickle.loads(pickle.dumps(result))):
        assert copy.summary() == result.summary()
        assert copy.cov_params().equals(result.cov_params())
        assert copy.options["cov"] == result.options["cov"]
        assert predictions(copy).equals(predictions(result))


def check_effects(fitted):
    result, data, column = fitted.result, fitted.data, fitted.case.column
    if column is None:
        with pytest.raises(ModelError, match="derive|model\\."):
            result.marginal_effects()
        return
    is_choice, step = isinstance(data, jaxsim.ChoiceData), 1e-6
    moved = (data.alternatives == "x") if is_choice else 1
    ahead, behind = (
        pd.DataFrame(
            result.predict(
                data.with_columns({column: data.column(column) + side * step * moved}),
                n_draws=N_DRAWS,
            )
        )
        for side in (1, -1)
    )
    weights = data.weights[data.unit_of_case] if is_choice else fitted.frame.w
    expected = np.average((ahead - behind) / (2 * step), axis=0, weights=weights)
    effects = result.marginal_effects(column, n_draws=N_DRAWS).params
    # The difference loses about 1e-16 / step to rounding, and less to its curvature.
    assert_allclose(effects[column, "x"] if is_choice else effects, expected, atol=1e-7)


def check_held_values(fitted):
    """Also that a refit, whose start is beyond the new bound, is a fresh fit."""
    result = fitted.result
    fixed, bounded = result.params.index[:2]
    limit = result.params[bounded] - 3 * result.bse[bounded]
    limits = {"fixed": {fixed: result.params[fixed]}, "bounds": {bounded: (None, limit)}}
    held, names = result.refit(**limits), [fixed, bounded]
    start = result.params.where(result.params.index != bounded, limit)
    fitted.assert_alike(held, fitted.fit(**limits, start=start))
    assert held.params[bounded] == limit and bounded in held.on_boundary

    for table in (held.bse, held.tvalues, held.pvalues, held.conf_int()):
        assert table.loc[names].isna().to_numpy().all()
    marks = [
        line.split()[-1]
        for line in held.summary().splitlines()
        if line.startswith(tuple(f"{n} " for n in names))
    ]
    assert marks[:2] == ["fixed", "boundary"]
    cells = jaxsim.compare([held], stars=True).as_frame().loc[names].iloc[:, 0].tolist()
    assert cells[1::2] == ["(fixed)", "(boundary)"] and "*" not in "".join(cells)
    other = result.params.index[-1]
    for errors in ("delta", jaxsim.KrinskyRobb(n_simulations=20)):
        derived = held.derive(
            lambda p: (p[fixed] + p[bounded]) * p[other] / p[other], errors=errors
        )
        assert derived.summary().iloc[:, 2:].isna().to_numpy().all()
    with pytest.raises(ModelError, match="no variance"):
        held.wald_test({bounded: 0.123})


def check_covariances(fitted):
    result = fitted.result
    if isinstance(fitted.case.model, jaxsim.Simulation):
        with pytest.raises(ModelError, match="Pass cov="):
            result.with_cov("bootstrap")
        return
    options = {"cov": "hessian"} if result.method == "msl" else {}
    fitted.assert_alike(result.with_cov(options.get("cov", "robust")), fitted.fit(**options))
    if fitted.case.takes_weights:
        cluster = "pair"
        fitted.assert_alike(result.with_cov("robust", cluster), fitted.fit(cluster=cluster))


def check_other_hardware(fitted):
    result = fitted.result
    with like_a_gpu(), recorded_programs() as programs:
        wide, single = fitted.fit(), fitted.fit(dtype="float32")
        predicted = predictions(wide)
        assert fit_faults(programs) == []
    # Only the order of sums differs. A search in float32 stops 0.003 standard errors short.
    assert_allclose(predicted, predictions(result), atol=1e-8)
    fitted.assert_alike(wide, result, 1e-7)
    fitted.assert_alike(single, result, max(fitted.tolerance, 0.02))
    assert "float64" not in single.message and not single.params.equals(result.params)


def check_storing(fitted):
    model, start = fitted.case.model, fitted.case.options.get("start")
    takes_start = "start" in inspect.signature(model.bind).parameters
    problem = model.bind(fitted.data, **{"start": start} if takes_start else {})
    named = jax.jit(lambda: problem.report(problem.store(fitted.result.params)))()
    assert_allclose(pd.Series(named, dtype=float)[fitted.result.params.index], fitted.result.params)


# One test for each model, so that only one worker compiles it.
@pytest.mark.parametrize("name", CASES)
def test_the_contract(name, tmp_path):
    fitted = Fitted(name)
    check_weights(fitted)
    check_saving(fitted, tmp_path)
    check_effects(fitted)
    check_held_values(fitted)
    check_covariances(fitted)
    check_other_hardware(fitted)
    check_storing(fitted)


def test_a_weighted_demand_has_the_errors_of_weighted_least_squares():
    from statsmodels.api import WLS

    frame = products().assign(w=lambda f: 1 + f.market_ids % 3, brand=lambda f: f.index % 3)
    data = PanelData(frame, unit="market_ids", weight="w")
    result = jaxsim.fit(structural.Demand("x", instruments=[]), data)
    odds = frame.shares / (1 - frame.groupby("market_ids").shares.transform("sum"))
    peer = WLS(np.log(odds), frame[["x"]].assign(one=1)[["one", "x"]], frame.w).fit(cov_type="HC0")
    assert_allclose([result.params, result.bse], [peer.params, peer.bse], rtol=1e-6)
    with pytest.raises(ModelError, match="absorb takes every market"):
        jaxsim.fit(structural.Demand("x", instruments=[], absorb="brand"), data)

"""Choice data as surveys deliver them: opt-outs, counts, and rows without a label."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from samples import choice_data, choice_frame

import jaxsim
from jaxsim import ChoiceData, DataError, FitWarning, Logit, MixedLogit, ModelError, fit
from jaxsim.data import ChoiceDesign

FRAME = choice_frame(0, 120, 4)
IS_PRODUCT = FRAME.alt != "z"
BRAND = pd.Series(np.random.default_rng(0).choice(["acme", "bolt", "core"], len(FRAME)))
SURVEY = FRAME.assign(
    price=np.exp(-FRAME.a / 2).where(IS_PRODUCT),
    brand=BRAND.where(IS_PRODUCT),
    level=BRAND.map({"acme": 1, "bolt": 2, "core": 3}).where(IS_PRODUCT),
    income=np.cos(FRAME.person),
)
DATA = choice_data(SURVEY, opt_out=["z"])


def columns_of(formula, data=DATA, **options):
    design = ChoiceDesign(formula, data, **options)
    return pd.DataFrame(design.matrix(data).reshape(len(FRAME), -1), columns=design.names)


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("price + b", {"price": SURVEY.price, "b": SURVEY.b}),
        ("np.log(price)", {"np.log(price)": -SURVEY.a.where(IS_PRODUCT) / 2}),
        ("center(price)", {"center(price)": SURVEY.price - SURVEY.price.mean()}),
        ("I(price / price.max())", {"I(price / price.max())": SURVEY.price / SURVEY.price.max()}),
        (
            "price + center(b)",
            {"price": SURVEY.price, "center(b)": SURVEY.b - SURVEY.b.mean()},
        ),
        (
            "I(price * b.mean()) + I(a - b.mean())",
            {
                "I(price * b.mean())": SURVEY.price * SURVEY.b.mean(),
                "I(a - b.mean())": SURVEY.a - SURVEY.b.mean(),
            },
        ),
        (
            "I(price / price.groupby(case).transform('mean'))",
            {
                "I(price / price.groupby(case).transform('mean'))": SURVEY.price
                / SURVEY.groupby("case").price.transform("mean")
            },
        ),
        ("I(price / income)", {"I(price / income)": SURVEY.price / SURVEY.income}),
        ("price:income", {"price:income": SURVEY.price * SURVEY.income}),
        ("brand", {f"brand[T.{name}]": SURVEY.brand == name for name in ("bolt", "core")}),
        ("C(level)", {f"C(level)[T.{k}]": SURVEY.level == k for k in (2, 3)}),
        (
            "C(level, Sum)",
            {f"C(level, Sum)[S.{k}]": SURVEY.level.map({k: 1, 3: -1}) for k in (1, 2)},
        ),
        ("0 | 0 | price", {f"price[{alt}]": SURVEY.price * (SURVEY.alt == alt) for alt in "wxy"}),
        (
            "center(price) + alt",
            {"center(price)": SURVEY.price - SURVEY.price.mean()}
            | {f"alt[T.{alt}]": SURVEY.alt == alt for alt in "xyz"},
        ),
    ],
)
def test_a_blank_attribute_adds_nothing(formula, expected):
    expected = pd.DataFrame(expected).astype(float).fillna(0)
    pd.testing.assert_frame_equal(columns_of(formula), expected, atol=1e-14)


def test_what_describes_the_person_holds_in_the_opt_outs_row_too():
    blanked = choice_data(SURVEY.assign(income=SURVEY.income.where(IS_PRODUCT)), opt_out="z")
    for formula in ("0 | income", "0 | center(income)", "price:income + I(alt == 'z'):income"):
        pd.testing.assert_frame_equal(columns_of(formula, blanked), columns_of(formula))
    assert_array_equal(columns_of("income", blanked).income, SURVEY.income * IS_PRODUCT)
    for model, key in [
        (MixedLogit("price", shifts={"price": "income"}), "characteristics"),
        (jaxsim.LatentClassLogit("price", n_classes=2, membership="income"), "z"),
    ]:
        assert_array_equal(*(model.specify(one).arrays(one)[key] for one in (blanked, DATA)))


def test_a_weight_or_cluster_may_be_blank_in_the_opt_outs_row():
    frame = SURVEY.assign(w=(1 + SURVEY.person % 3).where(IS_PRODUCT))
    data = choice_data(frame, opt_out="z", weight="w", drop_missing="w")
    assert_array_equal(data.weights, 1 + np.arange(120) % 3)
    assert_array_equal(data.cluster_codes("w"), np.arange(120) % 3)


@pytest.mark.parametrize("term", ["poly(price, 2)", "bs(price, df=4)", "C(price > 1)"])
def test_a_basis_is_that_of_the_products_alone(term):
    products = choice_data(SURVEY[IS_PRODUCT], choice=None)
    expected = ChoiceDesign(term, products).matrix(products)
    found = ChoiceDesign(term, DATA).matrix(DATA)
    assert_allclose(found[:, :3], expected, atol=1e-14)
    assert not found[:, 3].any()


@pytest.mark.parametrize(
    "term",
    [
        "np.log(99 + income - price)",
        "I(price + b)",
        "I(price.fillna(9))",
        "I(price.isna())",
        "np.where(alt == 'z', 7, price)",
    ],
)
def test_a_term_that_a_blank_cuts_short_warns(term):
    with pytest.warns(FitWarning, match="zero wherever 'price' is blank"):
        assert not columns_of(term)[~IS_PRODUCT].to_numpy().any()


def test_each_coefficient_knows_its_columns():
    design = ChoiceDesign("0 | 0 | price + b", DATA)
    assert [set(own) for own in design.reads] == [{name.split("[")[0]} for name in design.names]


def test_an_opt_out_in_changing_places_needs_a_label():
    ragged = SURVEY[(SURVEY.alt != "w") | SURVEY.chosen | (SURVEY.case % 2 == 0)]
    with pytest.raises(DataError, match="pass it as alternative="):
        ChoiceDesign("price", choice_data(ragged, alternative=None))
    with pytest.raises(DataError, match=r"opt_out=\[3\]"):
        ChoiceDesign("price", choice_data(SURVEY, alternative=None))


def test_wide_frames_and_dropping_agree_with_the_long_frame():
    wide = SURVEY[IS_PRODUCT].pivot(index="case", columns="alt", values=["price", "brand"])
    wide = wide.set_axis([f"{name}.{alt}" for name, alt in wide], axis=1).infer_objects()
    wide["choice"] = SURVEY.alt[SURVEY.chosen].to_numpy()
    formula, needed = "np.log(price) + brand", {"drop_missing": ["price", "brand"]}
    options = {"alternatives": list("wxyz"), "choice": "choice", "opt_out": ["z"], **needed}
    for data in (
        ChoiceData.from_wide(wide, varying=["price", "brand"], **options),
        ChoiceData.from_wide(
            wide.assign(**{"price.z": np.nan}), varying=["price", "brand"], **options
        ),
        choice_data(SURVEY, opt_out=["z"], **needed),
    ):
        pd.testing.assert_frame_equal(columns_of(formula, data), columns_of(formula))
    varying = {"brand": {alt: f"brand.{alt}" for alt in "wxy"}}
    left_out = ChoiceData.from_wide(wide, alternatives=list("wxyz"), varying=varying)
    pd.testing.assert_frame_equal(columns_of("brand", left_out), columns_of("brand"))


@pytest.mark.parametrize("formula", ["price", "brand", "np.log(price)"])
def test_a_blank_alternative_is_named_with_a_cure_that_works(formula):
    with pytest.raises(DataError, match=r"opt_out=\['z'\]") as error:
        ChoiceDesign(formula, choice_data(SURVEY))
    assert "drop_missing" not in str(error.value)
    with pytest.raises(DataError, match="'w'.*Did you mean 'z'"):
        choice_data(SURVEY, opt_out=["Z"])


def test_a_blank_in_another_alternative_is_still_refused():
    frame = SURVEY.assign(price=SURVEY.price.mask(SURVEY.index == 4))
    with pytest.raises(DataError, match=r"\(case 1\).*drop_missing"):
        ChoiceDesign("price", choice_data(frame, opt_out=["z"]))


@pytest.fixture(scope="module")
def opted():
    return fit(Logit("np.log(price) + brand", constants=True), DATA)


@pytest.mark.parametrize("term", ["C(level)", "brand"])
def test_a_category_of_the_opt_outs_own(opted, term):
    frame = SURVEY.fillna({"level": 0, "brand": "none", "price": 1})
    model = Logit(f"np.log(price) + {term}", constants=True)
    with pytest.warns(FitWarning, match=r"Not identified.*opt_out=\['z'\]"):
        fit(model, choice_data(frame))
    result = fit(model, choice_data(frame, opt_out=["z"]))
    assert_allclose(result.params, opted.params, rtol=1e-9)
    effects = result.marginal_effects(term.strip("C()")).params
    assert_allclose(effects, opted.marginal_effects("brand").params, atol=1e-12)
    name, value = ("brand", "bolt") if term == "brand" else ("level", 2)
    all_alike = result.predict(result.data.with_columns({name: value}))
    assert_allclose(all_alike, opted.predict(DATA.with_columns({"brand": "bolt"})), rtol=1e-8)
    for constant in ("I(alt == 'z')", "alt"):
        found = columns_of(f"{term} + {constant}", result.data)
        assert_array_equal(found, columns_of(f"brand + {constant}"))


def test_scenarios_effects_and_files_keep_the_blanks(opted, tmp_path):
    dearer = choice_data(SURVEY.assign(price=SURVEY.price + 1), opt_out=["z"])
    scenario = DATA.with_columns({"price": DATA.column("price") + 1})
    assert_allclose(opted.predict(scenario), opted.predict(dearer))
    assert set(opted.elasticities("price").params.index.get_level_values("changed")) == set("wxy")
    with pytest.raises(DataError, match="stays blank"):
        DATA.with_columns({"price": DATA.column("price") + (DATA.alternatives == "z")})
    opted.save(tmp_path / "fit")
    assert jaxsim.load(tmp_path / "fit").predict().equals(opted.predict())


def markets():
    rng, frame = np.random.default_rng(0), choice_frame(1, 40, 1, gaps=True)
    x, offered = (
        frame[["a", "b"]].to_numpy().reshape(40, 4, 2),
        frame.offered.to_numpy().reshape(40, 4),
    )
    odds = offered * np.exp(x[..., :1] * rng.normal(1, 1.2, 500) - x[..., 1:] / 2).transpose(
        2, 0, 1
    )
    shares = (odds / odds.sum(axis=2, keepdims=True)).mean(axis=0)
    counts = rng.multinomial(rng.integers(30, 90, 40) * (np.arange(40) != 3), shares)
    return frame.assign(
        n=counts.ravel() * frame.offered, w=1 + frame.case % 3, town=frame.case // 2
    )


MARKETS = markets()
PICKS = MARKETS.loc[MARKETS.index.repeat(MARKETS.n), ["case", "alt"]].rename(
    columns={"alt": "pick"}
)
PEOPLE = PICKS.assign(one=range(len(PICKS))).merge(MARKETS).assign(chosen=lambda f: f.alt == f.pick)


def counted_and_each(model, *, weight=None, **options):
    counted = choice_data(MARKETS, choice=None, person=None, count="n", weight=weight)
    each = choice_data(PEOPLE, case="one", person=None, weight=weight)
    return fit(model, counted, **options), fit(model, each, **options)


@pytest.mark.parametrize("weight", [None, "w"])
def test_counts_are_that_many_people(weight, tmp_path):
    counted, each = counted_and_each(Logit("a + b", constants=True), weight=weight)
    counted.save(tmp_path / "fit")
    assert counted.nobs == each.nobs == MARKETS.n.sum() and counted.summary() == each.summary()
    for result in (counted, jaxsim.load(tmp_path / "fit"), pickle.loads(pickle.dumps(counted))):
        for options in (["hessian"], ["opg"], ["robust"], ["robust", "town"]):
            assert_allclose(result.with_cov(*options).bse, each.with_cov(*options).bse, rtol=1e-8)
    assert counted.predict().shape == (40, 4)
    with pytest.warns(FitWarning, match="Build both with count="):
        counted.shares(choice_data(MARKETS, choice=None, person=None), relative_to=counted.data)
    for quantity in (
        lambda result: result.shares().summary(),
        lambda result: result.elasticities("a").summary(),
        lambda result: result.willingness_to_pay("b").summary(),
        lambda result: result.mixing_test("a").statistic,
        lambda result: result.lr_test(result.refit(fixed={"b": 0})).statistic,
    ):
        assert_allclose(quantity(counted), quantity(each), rtol=1e-6, atol=1e-12)


@pytest.mark.parametrize(
    "model",
    [
        MixedLogit("a + b", random={"a": "normal"}),
        jaxsim.MultinomialProbit("a + b", errors="independent"),
    ],
    ids=["mixed", "probit"],
)
def test_counted_people_are_independent_in_a_model_that_simulates(model):
    counted, each = counted_and_each(model)
    # Each fit is within 0.04 standard errors of its limit, and its errors within 2%.
    assert_allclose((counted.params - each.params) / each.bse, 0, atol=0.15)
    assert_allclose(counted.bse, each.bse, rtol=0.05)
    simulated = counted.simulate()
    assert_array_equal(simulated.counts.sum(axis=1), counted.data.counts.sum(axis=1))
    expected = counted.predict().to_numpy() * simulated.counts.sum(axis=1, keepdims=True)
    assert not simulated.counts[expected == 0].any()
    # Pearson's statistic has mean df and variance 2 df. Shared tastes would multiply it.
    df = (expected > 0).sum() - 39
    pearson = ((simulated.counts - expected)[expected > 0] ** 2 / expected[expected > 0]).sum()
    assert abs(pearson - df) < 5 * np.sqrt(2 * df)
    with pytest.raises(ModelError, match="only method='msl'"):
        counted.refit(method="mss")


@pytest.mark.parametrize(
    ("frame", "options", "words"),
    [
        (MARKETS, {"person": "person"}, "cannot go with person="),
        (MARKETS, {"rank": "n"}, "cannot go with rank="),
        (MARKETS, {"choice": "chosen"}, "cannot go with choice="),
        (MARKETS, {"choice": "n", "count": None}, "pass it as count="),
        (MARKETS.assign(n=MARKETS.n / 7), {}, "not a whole number"),
        (MARKETS.assign(n=-MARKETS.n), {}, "negative"),
        (MARKETS.assign(n=1), {}, "unavailable"),
    ],
)
def test_what_cannot_be_counted(frame, options, words):
    with pytest.raises(DataError, match=words):
        choice_data(frame, **{"choice": None, "person": None, "count": "n"} | options)


def test_rows_without_a_label_are_numbered_in_the_frames_order():
    frame = FRAME.sort_values(["alt", "case"], ascending=[True, False])
    data, labelled = choice_data(frame, alternative=None), choice_data(FRAME)
    assert data.alternatives.tolist() == [0, 1, 2, 3]
    assert_array_equal(data.choice, labelled.choice)
    assert_array_equal(data.column("a"), labelled.column("a"))
    # Whether the user counts from zero or from one cannot be known.
    with pytest.raises(DataError, match="without alternative="):
        choice_data(FRAME.assign(chosen=1 + FRAME.case % 3), alternative=None)


@pytest.mark.parametrize("formula", ["cover", "C(cover)"])
def test_a_level_called_none(formula):
    text = FRAME.assign(cover=BRAND.replace("acme", "None")).to_csv(index=False)
    with pytest.raises(DataError, match=r"keep_default_na=False, na_values=\[''\]"):
        ChoiceDesign(formula, choice_data(pd.read_csv(io.StringIO(text))))
    frame = pd.read_csv(io.StringIO(text + ",,,,,,,,\n"), keep_default_na=False, na_values=[""])
    assert len(ChoiceDesign(formula, choice_data(frame)).names) == 2


def test_a_level_called_none_among_numbers():
    text = FRAME.assign(stops=BRAND.map({"acme": "None", "bolt": 1, "core": 2})).to_csv()
    with pytest.raises(DataError, match="keep_default_na=False"):
        ChoiceDesign("C(stops)", choice_data(pd.read_csv(io.StringIO(text))))


@pytest.mark.parametrize("formula", ["score", "C(score)", "np.log(score)"])
def test_a_partly_labelled_stata_column(formula, tmp_path):
    frame, path = FRAME.assign(score=1 + FRAME.index % 5), tmp_path / "survey.dta"
    frame.rename(columns={"case": "task"}).to_stata(
        path, value_labels={"score": {1: "low", 5: "high"}}
    )
    with pytest.raises(DataError, match="'score' is partly labelled.*convert_categoricals=False"):
        ChoiceDesign(formula, choice_data(pd.read_stata(path), case="task"))
    cured = choice_data(pd.read_stata(path, convert_categoricals=False), case="task")
    pd.testing.assert_frame_equal(
        columns_of(formula, cured), columns_of(formula, choice_data(frame))
    )


def test_dropping_is_not_advised_where_it_leaves_nothing():
    ticks = FRAME.assign(chosen=FRAME.chosen.map({True: 1.0}))
    with pytest.raises(DataError, match=r"fillna\(0\)") as error:
        choice_data(ticks)
    assert "drop_missing" not in str(error.value)
    assert_array_equal(choice_data(ticks.fillna(0)).choice, choice_data(FRAME).choice)
    with pytest.raises(DataError, match="Each case has one row.*PanelProbit"):
        choice_data(FRAME[FRAME.alt == "w"])


@pytest.mark.parametrize("kind", [MixedLogit, jaxsim.MultinomialProbit])
def test_a_factor_or_the_constants_may_be_random(kind):
    def spreads(formula, **options):
        spec = kind(formula, constants=True, **options).specify(DATA)
        return [p.name for p in spec.function.parameters if p.name.startswith(("sd", "corr"))]

    assert spreads("a", random={"const": "normal"}) == [f"sd(const[{alt}])" for alt in "xyz"]
    assert len(spreads("poly(a,2)", random={"poly(a,2)": "normal"})) == 2
    dummies = ["C(level)[T.2]", "C(level)[T.3]"]
    for name in ("level", "C(level)"):
        found = spreads("C(level) * a", random={name: "normal", "a": "normal"}, correlated=[name])
        assert found == [*(f"sd({one})" for one in (*dummies, "a")), f"corr({', '.join(dummies)})"]

"""Formulas give the columns that one would compute by hand, or say that they do not."""

import json
import pickle
import re
import zipfile

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxsim
from jaxsim import DataError, FitWarning, ModelError
from jaxsim.data import (
    ChoiceDesign,
    PanelData,
    PanelDesign,
    formulas_of_revision,
    grouped,
    restricted_formulas,
)


@pytest.fixture
def frame():
    """Twelve firms in four years, shuffled. Firm 3 lacks its second year."""
    rng, n = np.random.default_rng(0), 48
    frame = pd.DataFrame(
        {
            "firm": np.repeat(range(12), 4),
            "year": np.tile(range(2001, 2005), 12),
            "y": rng.integers(0, 2, n),
            "x": rng.uniform(1, 3, n),
            "kids": rng.integers(0, 5, n),
            "income": rng.integers(10**6, 10**7, n),
            "d": rng.integers(0, 2, n),
            "p": rng.random(n) < 0.5,
            "q": rng.random(n) < 0.5,
            "g": rng.choice(list("abc"), n),
            "tenths": rng.choice([11, 17, 23], n),
        }
    )
    frame["rate"] = (frame.tenths / 10).astype("float32")
    frame["a b"], frame["a-b"] = frame.x * 2, frame.x + 7
    return frame.drop(13).sample(frac=1, random_state=0)


def panel(frame, **options):
    return PanelData(frame, unit="firm", time="year", **options)


def column(term, frame, new=None):
    """A term's last column in the frame's order, for the fitted data or for new ones."""
    design, data = PanelDesign(f"y ~ {term}", panel(frame)), panel(frame if new is None else new)
    return data.unpad(design.matrix(data))[:, -1]


def lagged(frame, name, years=1):
    known = frame.set_index(["firm", "year"])[name].astype(float).to_dict()
    keys = zip(frame.firm, frame.year - years, strict=True)
    return np.array([known.get(key, np.nan) for key in keys])


# Each oracle takes one row of Python's own numbers, which count and never overflow.
ARITHMETIC = {
    "I((x > 2) + (kids > 1))": lambda r: (r.x > 2) + (r.kids > 1),
    "{p + q + p}": lambda r: r.p + r.q + r.p,
    "np.sqrt(p + q)": lambda r: (r.p + r.q) ** 0.5,
    "np.add(p, q)": lambda r: r.p + r.q,
    "p.add(q)": lambda r: r.p + r.q,
    "I(p - q)": lambda r: r.p - r.q,
    "I(-p)": lambda r: -r.p,
    "np.exp(p)": lambda r: np.e**r.p,
    "I(income**4)": lambda r: r.income**4,
    "I(income * income * income)": lambda r: r.income**3,
    "income:I(income + 1):I(income - 1)": lambda r: r.income**3 - r.income,
    "np.power(income, 4)": lambda r: r.income**4,
    "income.pow(4)": lambda r: r.income**4,
    "poly(income, 3, raw=True)": lambda r: r.income**3,
    "I(10**tenths)": lambda r: 10**r.tenths,
    "I(10**20 * kids)": lambda r: 10**20 * r.kids,
    "I(year.astype('Int32')**3)": lambda r: r.year**3,
    "I(tenths**-1)": lambda r: 1 / r.tenths,
    "np.reciprocal(tenths)": lambda r: 1 / r.tenths,
    "exp10(kids)": lambda r: 10**r.kids,
    "I(p ^ q)": lambda r: r.p != r.q,
    "I(d ^ y)": lambda r: r.d != r.y,
    "I(~d)": lambda r: not r.d,
    "I(~p)": lambda r: not r.p,
    "I(kids & d)": lambda r: bool(r.kids and r.d),
    "I((p + q) & d)": lambda r: bool((r.p or r.q) and r.d),
    "I(kids & 2 > 0)": lambda r: r.kids in (2, 3),
    "I(rate == 1.7)": lambda r: r.tenths == 17,
    "I(1.7 < rate)": lambda r: r.tenths > 17,
    "rate.between(1.1, 1.7)": lambda r: r.tenths <= 17,
    "np.isin(rate, [1.7, 2.3])": lambda r: r.tenths >= 17,
    "I(d / 2 > 0.499999999)": lambda r: r.d,
    "x.apply(lambda v: np.log(v) ** 2)": lambda r: np.log(r.x) ** 2,
}


@pytest.mark.parametrize("term", ARITHMETIC)
def test_arithmetic(frame, term):
    expected = [float(ARITHMETIC[term](row)) for row in frame.itertuples()]
    assert_allclose(column(term, frame), expected, rtol=1e-14)


def test_outcomes_and_every_part_of_a_choice_formula_follow_the_same_rules(frame, trips, read):
    data = panel(frame)
    outcome = PanelDesign("I(p + q) ~ 1", data).outcome(data)
    assert_array_equal(data.unpad(outcome), frame[["p", "q"]].sum(axis=1))
    data = read(trips)
    design = ChoiceDesign("I((cost > 1) + (cost > 2)) | I(income**20) | exp10(cost)", data)
    assert_allclose(design.matrix(data)[0, 2], [2, 0, 1e20, 0, 0, 1000])


@pytest.mark.parametrize(
    ("term", "level"), [("C(kids)", "4"), ("C(10 * d + 1)", "11"), ("C(p * q)", "True")]
)
def test_integers_and_booleans_keep_their_labels(frame, term, level):
    assert PanelDesign(f"y ~ {term}", panel(frame)).names[-1] == f"{term}[T.{level}]"


@pytest.mark.parametrize(
    ("term", "by_hand"),
    [
        ("I(kids^2)", lambda f: f.kids**2),
        ("{(x + 1)^2}", lambda f: (f.x + 1) ** 2),
        ("np.log(1 + d^2)", lambda f: np.log(1 + f.d)),
        ("I(x / (10^3))", lambda f: f.x / 1000),
        ("I(2^kids)", lambda f: 2**f.kids),
        ("I(kids > 1 & d == 1)", lambda f: (f.kids > 1) & (f.d == 1)),
    ],
)
def test_a_refusal_shows_the_term_that_was_meant(frame, term, by_hand):
    with pytest.raises(ModelError) as caught:
        column(term, frame)
    cure = re.search(r"(?:Write|brackets:) (.*)\.$", str(caught.value))[1]
    assert_allclose(column(cure, frame), by_hand(frame))


@pytest.mark.parametrize(
    ("term", "by_hand"),
    [
        ("x + x^2", lambda f: f.x**2),
        ("x + x*x", lambda f: f.x**2),
        ("`a b`**3", lambda f: f["a b"] ** 3),
        ("{x + 1}^2", lambda f: (f.x + 1) ** 2),
        ("(x:kids)^2", lambda f: (f.x * f.kids) ** 2),
        ("income/x", lambda f: f.income / f.x),
        ("I(kids > 1 & p)", lambda f: (f.kids > 1) & f.p),
        ("I(p | kids > 1)", lambda f: f.p | (f.kids > 1)),
    ],
)
def test_a_warning_shows_the_term_that_was_meant(frame, term, by_hand):
    with pytest.warns(FitWarning) as caught:
        column(term, frame)
    assert caught[0].filename == __file__
    cure = re.search(r"(?:[Ww]rite|brackets:) (.*)\.$", str(caught[0].message))[1]
    assert_allclose(column(cure, frame), by_hand(frame))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("x - kids ~ 1", "minus removes"),
        ("x - 1 ~ 1", r"Write I\(x - 1\)"),
        ("y ~ I(kids == (1 | 2))", "np.isin"),
        ("y ~ I(kids & tenths)", "binary digits"),
        ("y ~ I(~kids > 2)", "negate a comparison"),
        ("y ~ I(x > lag(x))", "undefined in 12 of 12 units"),
    ],
)
def test_doubtful_operators_warn(frame, formula, message):
    with pytest.warns(FitWarning, match=message):
        PanelDesign(formula, panel(frame))


@pytest.mark.parametrize("terms", ["(x + kids)^2", "x*kids - x", "g/x", "d/x", "x - 1", "0 + g"])
def test_the_algebra_of_terms_is_quiet(frame, terms):
    column(terms, frame)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("I(p and q)", "row by row"),
        ("I(1 < x < 2)", "row by row"),
        ("np.maximum(x, kids, d)", "Nest the calls"),
        ("np.diff(x)", "46 values for 47 rows"),
    ],
)
def test_python_that_is_not_rowwise_is_refused(frame, term, message):
    with pytest.raises(ModelError, match=message):
        column(term, frame)


STATISTICS = {
    "I(x - x.mean())": lambda new, old: new.x - old.x.mean(),
    "I(x / x.max())": lambda new, old: new.x / old.x.max(),
    "I((x - np.mean(x)) / np.std(x))": lambda new, old: (new.x - old.x.mean()) / old.x.std(ddof=0),
    "I(x > x.median())": lambda new, old: new.x > old.x.median(),
    "I(x - x.sum() / len(x))": lambda new, old: new.x - old.x.mean(),
    "I(x - x[firm == 0].iloc[-1] * np.ones(len(x)))": (
        lambda new, old: new.x - old.query("firm == 0 and year == 2004").x.item()
    ),
    "np.digitize(x, np.quantile(x, [0.3, 0.6]))": (
        lambda new, old: 1 * (new.x >= old.x.quantile(0.3)) + (new.x >= old.x.quantile(0.6))
    ),
    "I(center(x) * center(x))": lambda new, old: (new.x - old.x.mean()) ** 2,
    "I(`a b` * center(`a b`))": lambda new, old: new["a b"] * (new["a b"] - old["a b"].mean()),
    "center(`a b`):center(`a-b`)": (
        lambda new, old: (new["a b"] - old["a b"].mean()) * (new["a-b"] - old["a-b"].mean())
    ),
}


@pytest.mark.parametrize("term", STATISTICS)
def test_new_data_use_the_first_data_s_statistics(frame, term):
    new = frame[frame.firm > 7].assign(x=lambda f: f.x + 0.3)
    design = pickle.loads(pickle.dumps(PanelDesign(f"y ~ {term}", panel(frame))))
    actual = panel(new).unpad(design.matrix(panel(new)))[:, -1]
    assert_allclose(actual, STATISTICS[term](new, frame))


@pytest.mark.parametrize(
    "term", ["bs(x, df=4)", "cr(x, df=3)", "poly(x, 2)", "scale(income)", "hashed(kids, 3)"]
)
def test_transforms_keep_their_state(frame, term):
    some = (frame.firm > 7).to_numpy()
    new = frame[some].astype({"kids": float})
    assert_allclose(column(term, frame, new), column(term, frame)[some])


@pytest.mark.parametrize(
    ("term", "by_hand"),
    [
        ("x.rank()", lambda f: f.x.rank()),
        ("I(x.rank() == 1)", lambda f: f.x == f.x.min()),
        ("I(x.groupby(firm).transform('mean'))", lambda f: f.groupby("firm").x.transform("mean")),
    ],
)
def test_other_terms_that_read_other_rows_warn_only_on_other_values(frame, term, by_hand):
    assert_allclose(column(term, frame, frame.assign(y=0, d=1)), by_hand(frame))
    with pytest.warns(FitWarning, match="reads other rows.*center"):
        column(term, frame, frame.assign(x=frame.x + 1e-5))


@pytest.mark.parametrize(
    "term", ["x.cumsum()", "np.roll(x, 1)", "I(x.diff().fillna(0))", "I(x.rolling(2, 1).mean())"]
)
def test_terms_that_run_across_units_or_cases_warn(frame, trips, read, term):
    with pytest.warns(FitWarning, match="across units"):
        column(term, frame)
    with pytest.warns(FitWarning, match="sorted by case and alternative"):
        ChoiceDesign(term, read(trips.assign(x=trips.cost**2)))


def test_a_sum_within_units_is_quiet(frame):
    expected = frame.sort_values("year").groupby("firm").x.cumsum()[frame.index]
    assert_allclose(column("I(x.groupby(firm).cumsum())", frame), expected)


@pytest.mark.parametrize(("name", "years"), [("x", 1), ("x", 2), ("kids", -1), ("p", 1)])
@pytest.mark.parametrize(
    "clock", [lambda t: t, lambda t: 5 * t, lambda t: t / 12, lambda t: t.astype(str) + "-12-31"]
)
def test_a_lag_keeps_to_its_unit_and_to_gaps(frame, name, years, clock):
    actual = column(f"np.nan_to_num(lag({name}, {years}))", frame.assign(year=clock(frame.year)))
    assert_array_equal(actual, np.nan_to_num(lagged(frame, name, years)))


def test_a_lag_keeps_its_length_in_new_data(frame):
    assert not column("np.nan_to_num(lag(x))", frame, frame[frame.year % 2 == 1]).any()


@pytest.mark.parametrize("term", ["lag(x)", "center(lag(x))", "C(lag(g))"])
def test_the_cure_for_a_first_period_works(frame, term):
    with pytest.raises(DataError, match=r"13 rows.*drop_missing=\['lagged'\]") as caught:
        column(term, frame)
    exec(re.search(r"as in (.*), which", str(caught.value))[1], {"frame": frame})
    data = panel(frame, drop_missing=["lagged"])
    PanelDesign(f"y ~ {re.sub(r'lag..[)]', 'lagged', term)}", data)
    assert data.n_rows == len(frame) - 12


def test_a_lag_needs_an_order_in_time(frame, trips, read):
    with pytest.raises(ModelError, match=r"groupby\(ids\)\['cost'\].shift\(1\)"):
        ChoiceDesign("np.nan_to_num(lag(cost))", read(trips))
    with pytest.raises(ModelError, match="same market"):
        PanelDesign("y ~ np.nan_to_num(lag(x))", grouped(frame, "firm", noun="market"))
    series = grouped(frame, None)
    matrix = PanelDesign("y ~ np.nan_to_num(lag(x))", series).matrix(series)
    assert_array_equal(matrix[:, 0, 1], [0, *frame.x[:-1]])


def test_simulating_with_a_lagged_outcome_warns(frame):
    data = panel(frame)
    with pytest.warns(FitWarning, match="simulated"):
        PanelDesign("y ~ np.nan_to_num(lag(y))", data).with_outcome(data, data.column("d"))


def test_quotes_in_backticks_hide_nothing_from_the_safe_subset(frame):
    data = panel(frame.assign(**{"a'": 1.0, "'b": 1.0, "a'` + x.abs() + `'b": 1.0}))
    with restricted_formulas(), pytest.raises(ModelError, match="is not evaluated"):
        PanelDesign("y ~ I(`a'` + x.abs() + `'b`)", data)


@pytest.mark.parametrize(
    ("term", "then"),
    [("I(kids^2)", lambda f: f.kids ^ 2), ("exp10(x)", lambda f: f.x**10)],
)
def test_the_first_revision_keeps_its_columns_and_warns(frame, term, then):
    data = panel(frame)
    with formulas_of_revision(1):
        design = PanelDesign(f"y ~ {term}", data)
    for _ in range(2):
        with pytest.warns(FitWarning, match="Fit the model again"):
            assert_allclose(data.unpad(design.matrix(data))[:, 1], then(frame))
        # A pickle of that revision has none of the later attributes.
        vars(design._terms).pop("_is_outdated", None)


def test_the_first_revision_is_quiet_where_it_agrees(frame):
    with formulas_of_revision(1):
        design = PanelDesign("y ~ I(x - x.mean())", panel(frame))
    new = panel(frame.assign(x=0.0))
    assert_allclose(new.unpad(design.matrix(new))[:, 1], -frame.x.mean())


def test_a_file_keeps_the_columns_of_its_estimates(frame, tmp_path):
    model, path = jaxsim.PanelProbit("y ~ I(p + q)", errors="independent"), tmp_path / "fit.jaxsim"
    with formulas_of_revision(1):
        result = jaxsim.fit(model, panel(frame))
        expected = result.predict()
    result.save(path)
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    document = json.loads(members["result.json"])
    assert document["model"].pop("formula_revision") == 2
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in (members | {"result.json": json.dumps(document)}).items():
            archive.writestr(name, content)
    jaxsim.load(path, model=model).save(path)
    loaded = pickle.loads(pickle.dumps(jaxsim.load(path)))
    assert loaded.summary() == result.summary()
    with pytest.warns(FitWarning, match="Fit the model again"):
        assert_allclose(loaded.predict(), expected)
    assert expected.nunique() == 2
    assert loaded.refit().predict().nunique() == 3

"""A saved or pickled result is the result, and a bad file is refused."""

import copy
import datetime
import decimal
import io
import json
import os
import pickle
import subprocess
import sys
import zipfile
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from samples import choice_data, choice_frame, panel_frame

import jaxsim
from jaxsim import DataError, ModelError
from jaxsim.data import ChoiceDesign, restricted_formulas
from jaxsim.fitting.inference._covariance import Covariance
from jaxsim.fitting.request import _record
from jaxsim.fitting.storage import _schema
from jaxsim.fitting.storage._decoding import decoded
from jaxsim.fitting.storage._encoding import Encoder

SAVED = Path(__file__).with_name("saved")
FRAME = choice_frame(0, 30, 3).assign(town=lambda frame: frame.person % 7)
FORMULA = "center(a) + np.tanh(b) + I(c > 0)"


@pytest.fixture(scope="module")
def logit():
    return jaxsim.fit(jaxsim.Logit(FORMULA, constants=True), choice_data(FRAME), cluster="town")


def own_model():
    return jaxsim.Moments(
        lambda params, unit, u: {"y": unit["y"] - params["mean"], "z": unit["z"] - params["mean"]},
        n_dims=0,
        simulate=lambda params, data, u: {"y": params["mean"] + jnp.log(u / (1 - u))},
        shape=40,
    )


@pytest.fixture(scope="module")
def own():
    y, z = np.random.default_rng(0).normal(size=(2, 40))
    data = {"y": y, "z": z, "group": np.arange(40) % 8}
    return jaxsim.fit(own_model(), data, start={"mean": 0.0}, method=jaxsim.MSM())


@pytest.fixture
def path(tmp_path):
    return tmp_path / "fit.jaxsim"


def assert_same(actual, expected):
    assert actual.summary() == expected.summary()
    assert actual.summary().as_html() == expected.summary().as_html()
    pd.testing.assert_series_equal(actual.params, expected.params, check_exact=True)
    pd.testing.assert_frame_equal(actual.cov_params(), expected.cov_params(), check_exact=True)
    pd.testing.assert_frame_equal(actual.maxima, expected.maxima)
    assert actual.j_test == expected.j_test


def rewrite(path, change):
    """Replace each member of a saved file by ``change(name, content)``."""
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, change(name, content))


def replace_text(path, old, new):
    rewrite(path, lambda name, b: b.replace(old.encode(), new.encode()) if "json" in name else b)


def round_trip(value):
    encode = Encoder()
    node = json.loads(json.dumps(encode(value), allow_nan=False))
    assert encode.left_out == []
    return decoded(node, encode.arrays)


def test_a_loaded_result_does_what_the_fitted_one_does(logit, path):
    logit.save(path)
    jaxsim.load(path).save(path)
    loaded, other = jaxsim.load(path), choice_data(FRAME.assign(a=FRAME.a + (FRAME.alt == "x")))
    assert_same(loaded, logit)
    for options in (["opg"], ["hessian"], ["robust", "person"], ["robust", np.arange(30) % 4]):
        assert_same(loaded.with_cov(*options), logit.with_cov(*options))
    assert loaded.options == logit.options
    pd.testing.assert_frame_equal(loaded.predict(other), logit.predict(other))
    pd.testing.assert_frame_equal(loaded.simulate().to_frame(), logit.simulate().to_frame())


def test_a_new_process_predicts_and_summarises(logit, path):
    logit.save(path)
    script = "import sys, jaxsim; r = jaxsim.load(sys.argv[1]); print(r, r.predict().round(6))"
    child = subprocess.run([sys.executable, "-c", script, path], capture_output=True, text=True)
    assert child.stdout == f"{logit.summary()} {logit.predict().round(6)}\n", child.stderr


def test_without_data_it_summarises_until_given_them(logit, path):
    logit.save(path, data=False)
    with zipfile.ZipFile(path) as archive:
        assert "input" not in json.loads(archive.read("result.json"))
    loaded = jaxsim.load(path)
    assert_same(loaded, logit)
    assert_same(loaded.with_cov("opg"), logit.with_cov("opg"))
    with pytest.raises(DataError, match="saved without them"):
        loaded.predict(choice_data(FRAME))
    whole = jaxsim.load(path, data=choice_data(FRAME))
    pd.testing.assert_frame_equal(whole.predict(), logit.predict())
    with pytest.raises(DataError, match="had 90 observations"):
        jaxsim.load(path, data=choice_data(FRAME[FRAME.person > 0]))
    with pytest.raises(ModelError, match="saved estimates are of"):
        jaxsim.load(path, model=jaxsim.Logit("a"), data=choice_data(FRAME))


@pytest.mark.study
@pytest.mark.parametrize("name", ["classes", "wtp", "probit", "market", "likelihood", "targets"])
def test_other_models_save_and_pickle(name, path):
    choices = choice_data(choice_frame(0, 80, 6, sd=(1, 1, 0)).eval("age = person % 7"))
    rng, own_model, options = np.random.default_rng(0), None, {"n_draws": 16}
    if name == "market":
        x, z, demand, supply = rng.normal(size=(4, 200))
        sides = np.array([x + demand, z + supply])
        data = pd.DataFrame({"x": x, "z": z, "q": sides.min(axis=0), "side": sides.argmin(axis=0)})
        model = jaxsim.Disequilibrium("q ~ x", "q ~ z", demand_seen="I(side == 0)")
    elif name == "likelihood":
        data, options["start"] = rng.normal(size=(50, 2)), {"m": np.zeros(2)}
        model = own_model = jaxsim.Likelihood(lambda p, y, u: -((y - p["m"]) ** 2).sum(), n_dims=0)
    elif name == "targets":
        data, options["start"] = jaxsim.Targets({"mean": 1.0}, 0.01), {"m": 0.0}
        model = own_model = jaxsim.Simulation(
            lambda p, data, u: p["m"] + u, lambda y: {"mean": y.mean()}, shape=20
        )
    else:
        data, model = (
            choices,
            {
                "classes": jaxsim.LatentClassLogit("a + b", n_classes=2, membership="scale(age)"),
                "wtp": jaxsim.MixedLogit("a + b", wtp="b", shifts={"a": "center(age)"}),
                "probit": jaxsim.MultinomialProbit("a + b", errors="independent"),
            }[name],
        )
    result = jaxsim.fit(model, data, **options)
    result.save(path)
    assert_same(pickle.loads(pickle.dumps(result)), result)
    loaded = jaxsim.load(path, model=own_model)
    assert_same(loaded, result)
    assert_same(loaded.refit(start=options.get("start")), result)
    if own_model is None:
        pd.testing.assert_frame_equal(loaded.predict(n_draws=16), result.predict(n_draws=16))


def test_a_users_model_keeps_all_but_its_functions(own, path):
    own.save(path)
    for loaded in (jaxsim.load(path), pickle.loads(pickle.dumps(own))):
        assert_same(loaded, own)
        assert_same(loaded.with_cov("robust", "group"), own.with_cov("robust", "group"))
        assert_same(loaded.with_cov("hac"), own.with_cov("hac"))
        pd.testing.assert_frame_equal(loaded.moments(), own.moments())
        with pytest.raises(ModelError, match=r"Moments comes without them.*model=\.\.\."):
            loaded.simulate()
    for whole in (jaxsim.load(path, model=own_model()), copy.deepcopy(own)):
        np.testing.assert_array_equal(whole.simulate()["y"], own.simulate()["y"])


def test_a_failed_fit_saves_and_names_the_column_it_cannot_hold(path):
    frame = FRAME.assign(twin=FRAME.a, shape=object())
    with pytest.warns(jaxsim.FitWarning):
        failed = jaxsim.fit(jaxsim.Logit("a + twin"), choice_data(frame))
    with pytest.warns(UserWarning, match="without column 'shape'"):
        failed.save(path)
    assert not jaxsim.load(path).converged
    assert_same(jaxsim.load(path), failed)
    assert "shape" in pickle.loads(pickle.dumps(failed)).data.to_frame()


def test_a_formula_with_transforms_pickles(logit):
    for other in (pickle.loads(pickle.dumps(logit)), copy.deepcopy(logit)):
        assert_same(other, logit)
        pd.testing.assert_frame_equal(other.predict(), logit.predict())


@pytest.mark.parametrize("name", ["mixed_logit", "panel_tobit", "moments"])
def test_files_of_version_1_open(name):
    """These files are never written again. The numbers are those of the fits that made them."""
    loaded = jaxsim.load(SAVED / f"{name}_v1.jaxsim")
    expected = json.loads((SAVED / "expected_v1.json").read_text())[name]
    assert all(name in loaded.summary() for name in expected["params"])
    assert loaded.params.to_dict() == expected["params"]
    np.testing.assert_allclose(loaded.bse, expected["bse"], rtol=1e-12)
    np.testing.assert_allclose(loaded.with_cov("robust", "group").bse, expected["clustered"])
    if name == "moments":
        np.testing.assert_allclose(loaded.j_test, expected["j_test"])
    else:
        # A later release may predict with other draws.
        np.testing.assert_allclose(loaded.predict()[:2], expected["predicted"], atol=2e-3)


def test_the_schema_covers_every_field():
    assert set(_schema.ESTIMATES.values()) == set(_record.Point._fields)
    # The doubts are part of the message, and stand apart only for the fit to warn with them.
    assert {*_schema.OUTCOME.values(), "point", "derivatives", "doubts"} == set(
        _record.Outcome._fields
    )
    assert set(_schema.SCORES.values()) == set(_record.Scores._fields)
    assert set(_schema.MOMENTS.values()) == set(_record.FittedMoments._fields)
    assert set(_schema.COVARIANCE.values()) == set(Covariance._fields)
    assert {*_schema.OPTIONS.values(), "progress", "devices"} == set(_record.Request._fields)


@pytest.mark.parametrize(
    "model",
    [
        jaxsim.MixedLogit("a", error_components=["b", {"g": ["w", "x"]}], random={"a": "normal"}),
        jaxsim.MixedLogit("a + b", wtp="a", shifts={"b": "town"}),
        jaxsim.LatentClassLogit("a", n_classes=2, membership="town"),
        jaxsim.MultinomialProbit("a", base="x", scale="y"),
        jaxsim.RankOrderedProbit("a", errors="independent"),
        jaxsim.PanelProbit("y ~ x", errors="ar1"),
        jaxsim.PanelTobit("y ~ x", lower=None, upper=2),
        jaxsim.Disequilibrium("q ~ p", "q ~ c", demand_seen="d"),
        jaxsim.MSM(extra="b"),
        jaxsim.AutoDraws(limit=64),
    ],
    ids=lambda model: type(model).__name__,
)
def test_models_and_options_are_built_again(model):
    again = round_trip(model)
    assert type(again) is type(model) and vars(again) == vars(model)


def test_a_file_can_name_only_exported_classes(logit, path):
    logit.save(path)
    replace_text(path, '"class": "Logit"', '"class": "collections.Counter"')
    with pytest.raises(DataError, match="does not have"):
        jaxsim.load(path)


DAYS = pd.date_range("2020-03-07", periods=3)
COLUMNS = {
    "text": pd.Series(["é", None, "nan"]),
    "string": pd.array(["a", None, "b"], dtype="string"),
    "mixed": pd.Series([1, "1", np.nan], dtype=object),
    "object_text": pd.Series(["a", "b", "c"], dtype=object),
    "float": np.array([0.1, np.inf, np.nan], dtype="float32"),
    "int": pd.array([2**63 + 1, None, 3], dtype="UInt64"),
    "flag": pd.array([True, None, False]),
    "nullable": pd.array([0.5, None, 1.0]),
    "day": DAYS,
    "zoned": DAYS.tz_localize("America/New_York"),
    "offset": DAYS.tz_localize(datetime.timezone(datetime.timedelta(hours=-3.5))),
    "utc": DAYS.tz_localize("UTC"),
    "date": DAYS.date,
    "duration": DAYS - DAYS[0],
    "period": pd.PeriodIndex(["2020Q1", None, "2021Q3"], freq="Q"),
    "category": pd.Categorical(["low", None, "high"], ["low", "mid", "high"], ordered=True),
    "bins": pd.cut(np.arange(3.0), 2),
    "tuple": [(1, "a"), (2, "b"), (2, "c")],
    "decimal": [decimal.Decimal("1.10"), None, decimal.Decimal(2)],
}


@pytest.mark.parametrize("kind", COLUMNS)
def test_labels_keep_their_type(kind):
    values = pd.Series(COLUMNS[kind])
    frame = pd.DataFrame({("a", 1): values, 2: values})
    frame.index = pd.Index(values, name=kind, tupleize_cols=False)
    pd.testing.assert_frame_equal(round_trip(frame), frame, check_exact=True, check_freq=False)
    assert list(map(repr, round_trip(values.tolist()))) == list(map(repr, values.tolist()))


def test_data_are_built_again():
    frame = pd.DataFrame({"t.bus": [1, 2], "t.car": [3, 4], "id": [7, 8], "n": 1, "pick": "bus"})
    wide = jaxsim.ChoiceData.from_wide(
        frame, alternatives=["bus", "car"], varying=["t"], choice="pick", person="id", case="n"
    ).with_columns({"new": np.eye(2)})
    pd.testing.assert_frame_equal(round_trip(wide).to_frame(), wide.to_frame())
    pd.testing.assert_index_equal(round_trip(wide).cases, wide.cases)
    rows = panel_frame(0, 5, 3, gaps=True).sample(frac=1, random_state=0)
    panel = jaxsim.PanelData(rows, unit="unit", time="time")
    np.testing.assert_equal(round_trip(panel).columns(), panel.columns())
    assert vars(round_trip(panel)).keys() == vars(panel).keys()
    targets = jaxsim.Targets({"mean": 1.0, "q": [2.0, 3.0]}, np.eye(3))
    np.testing.assert_equal(vars(round_trip(targets)), vars(targets))


def test_a_truncated_or_damaged_file_is_refused(logit, path):
    logit.save(path)
    whole = path.read_bytes()
    flipped = whole[:200] + bytes([whole[200] ^ 1]) + whole[201:]
    for content in (b"", whole[:3], whole[: len(whole) // 2], whole[:-1], flipped):
        path.write_bytes(content)
        with pytest.raises(DataError, match="truncated or damaged"):
            jaxsim.load(path)


def test_a_foreign_file_is_refused(logit, path):
    arrays = io.BytesIO()
    np.savez(arrays, x=np.ones(2))
    for content in (b"a,b\n1,2\n", pickle.dumps(logit), arrays.getvalue()):
        path.write_bytes(content)
        with pytest.raises(DataError, match="not a saved jaxsim result"):
            jaxsim.load(path)


def test_a_newer_file_is_refused(logit, path):
    logit.save(path)
    replace_text(path, '"version": 1', '"version": 2')
    with pytest.raises(DataError, match="format version 2.*Upgrade"):
        jaxsim.load(path)


def test_an_array_that_needs_pickle_is_refused(logit, path):
    logit.save(path)
    objects = io.BytesIO()
    np.save(objects, np.array([{}], dtype=object))
    rewrite(path, lambda name, content: objects.getvalue() if name.endswith("npy") else content)
    with pytest.raises(DataError, match="damaged"):
        jaxsim.load(path)


def test_a_failed_save_leaves_the_old_file(logit, own, path, monkeypatch):
    def full_disk(descriptor):
        raise OSError("No space left on device")

    logit.save(path)
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        own.save(path)
    assert list(path.parent.iterdir()) == [path]
    assert_same(jaxsim.load(path), logit)


def test_code_in_a_saved_formula_never_runs(logit, path, capsys):
    logit.save(path)
    replace_text(path, FORMULA, "I(print('ran') or a)")
    for loaded in (jaxsim.load(path), pickle.loads(pickle.dumps(jaxsim.load(path)))):
        assert_same(loaded.with_cov("robust", "town"), logit)
        for action in (loaded.predict, loaded.simulate, loaded.bootstrap):
            with pytest.raises(ModelError, match="not evaluated: it uses print"):
                action()
    assert capsys.readouterr().out == ""
    trusted = jaxsim.load(path, model=jaxsim.Logit(FORMULA, constants=True))
    pd.testing.assert_frame_equal(trusted.predict(), logit.predict())


@pytest.mark.parametrize(
    "formula",
    [
        "I(a.abs())",
        "{a.values}",
        "np.cumsum(a)",
        "I(np.linalg.norm(a) * a)",
        "I([v for v in a])",
        "I((lambda: a)())",
        "I(a[::-1])",
        "C(town, len)",
        "center(a, _state={})",
        "scale(a, **{})",
        "C(alt, levels=['w\"'])",
        "I(f'{a}')",
        "b | I(len(a))",
        "(a ~ b)",
    ],
)
def test_the_safe_subset_refuses(formula):
    with restricted_formulas(), pytest.raises(ModelError, match="not evaluated"):
        ChoiceDesign(formula, choice_data(FRAME))


def test_the_safe_subset_takes_usual_formulas():
    formula = (
        "a * b + {-a ** 2} + np.log(abs(`c d`) + 1) + poly(b, 2) + bs(a, df=4) + Q('c d') + "
        "np.where((a > 0) & (alt == 'x'), 1, np.pi) + C(alt, contr.treatment('x')) | scale(town)"
    )
    data = choice_data(FRAME.rename(columns={"c": "c d"}))
    with restricted_formulas():
        names = ChoiceDesign(formula, data).names
    assert names == ChoiceDesign(formula, data).names

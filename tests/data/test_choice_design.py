import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxsim.data import ChoiceDesign
from jaxsim.errors import DataError, ModelError


def test_three_parts(trips, read):
    data = read(trips)
    design = ChoiceDesign("day | income | cost", data, constants=True, base="car")
    assert design.names == (
        *("const[bus]", "const[train]", "day", "income[bus]", "income[train]"),
        *("cost[bus]", "cost[car]", "cost[train]"),
    )
    assert (design.base, design.base_index, design.alternative_specific) == ("car", 1, True)
    matrix = design.matrix(data)
    assert matrix.dtype == np.float64 and matrix.flags.c_contiguous
    assert_array_equal(
        matrix[0],
        [[1, 0, 5, 10, 0, 1, 0, 0], [0, 0, 5, 0, 0, 0, 2, 0], [0, 1, 5, 0, 10, 0, 0, 3]],
    )
    assert not matrix[2, 2].any()


@pytest.mark.parametrize(
    ("formula", "names"),
    [
        ("cost | 0 | 1", ("cost",)),
        ("~ cost - 1 ||", ("cost",)),
        ("| income", ("income[car]", "income[train]")),
        ("0 + seat", ("seat[T.none]", "seat[T.soft]")),
        ("cost * day", ("cost", "day", "cost:day")),
        ("I((cost > 6) | (day > 3))", ("I((cost > 6) | (day > 3))",)),
        ("`a|b` + I(2 * `a|b`)", ("a|b", "I(2 * `a|b`)")),
        ("C(income)", ("C(income)[T.20]",)),
        ("C(seat, contr.treatment('soft'))", None),
        ("np.log(range) + scale(size)", ("np.log(range)", "scale(size)")),
        ("", ()),
    ],
)
def test_names(trips, read, formula, names):
    data = read(trips.assign(**dict.fromkeys(["a|b", "range", "size"], trips.cost)))
    design = ChoiceDesign(formula, data)
    assert names is None or design.names == names
    assert design.matrix(data).shape == (3, 3, len(design.names))


def test_plain_sums_agree_with_the_parser(trips, read):
    data = read(trips.assign(dear=trips.cost > 3).convert_dtypes())
    plain, parsed = ChoiceDesign("cost + dear", data), ChoiceDesign("(cost + dear)", data)
    assert plain.names == parsed.names
    assert_array_equal(plain.matrix(data), parsed.matrix(data))


def test_narrow_integers_do_not_overflow(trips, read):
    data = read(trips.astype({"income": "int8"}))
    assert ChoiceDesign("I(income**2)", data).matrix(data).max() == 400


def test_new_data_keep_the_first_coding(trips, read):
    data = read(trips)
    design = ChoiceDesign("center(cost) + seat | C(income) | cost", data, constants=True)
    expected = design.matrix(data)
    assert_allclose(expected[0, :, 2], np.array([1, 2, 3]) - 4.5)
    fewer = trips[(trips.trip == 10) & (trips["mode"] != "bus")].drop(columns="chosen")
    design = pickle.loads(pickle.dumps(design))
    assert_array_equal(design.matrix(read(fewer, choice=None)), expected[:1, 1:])
    assert_array_equal(design.matrix(pickle.loads(pickle.dumps(data))), expected)


def test_a_new_alternative_needs_generic_terms(trips, read):
    new = read(trips.replace("train", "tram"))
    assert ChoiceDesign("cost", read(trips)).matrix(new).shape == (3, 3, 1)
    with pytest.raises(DataError, match="none for 'tram'"):
        ChoiceDesign("cost", read(trips), constants=True).matrix(new)


@pytest.mark.parametrize(
    ("formula", "message"),
    [("seat", "'bed'.*case 10"), ("C(income)", "30.*case 20"), ("C(income + 1)", "31")],
)
def test_a_new_category_is_refused(trips, read, formula, message):
    new = read(trips.replace({"seat": {"hard": "bed"}, "income": {20: 30}}))
    with pytest.raises(DataError, match=message):
        ChoiceDesign(formula, read(trips)).matrix(new)


@pytest.mark.parametrize("formula", ["cost", "np.log(cost)", "C(cost)", "cost:seat"])
@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_bad_values_matter_only_where_available(trips, read, formula, bad):
    trips.loc[0, "cost"] = bad
    with pytest.raises(DataError, match=r"'cost'.*\(case 10\)"):
        ChoiceDesign(formula, read(trips))
    data = read(trips.assign(on=trips.index > 0), available="on")
    assert np.isfinite(ChoiceDesign(formula, data).matrix(data)).all()


def test_an_undefined_category_is_not_taken_for_the_reference(trips, read):
    with pytest.raises(DataError, match="undefined"):
        ChoiceDesign("C(np.sqrt(cost - 2))", read(trips))


@pytest.mark.parametrize("odd", ["1,5", "3 ", "N/A", "$4", 2.5])
def test_numbers_stored_as_text(trips, read, odd):
    trips["cost"] = pd.Series([odd, *"2345678"], dtype=object)
    with pytest.raises(DataError, match="'cost' looks like numbers.*to_numeric"):
        ChoiceDesign("cost", read(trips))


def test_text_may_be_declared_categorical(trips, read):
    data = read(trips.assign(stops=["1", "2", "3+", "1"] * 2))
    assert len(ChoiceDesign("C(stops) + I(stops == '1')", data).names) == 3


@pytest.mark.parametrize(
    ("formula", "error", "message"),
    [
        ("cots", DataError, "Did you mean 'cost'"),
        ("np.log(cots)", DataError, "Did you mean 'cost'"),
        ("np.log(range)", DataError, "no column 'range'"),
        ("np.log(cost - 1)", DataError, r"undefined or infinite.*\(case 10\)"),
        ("0 | cost", DataError, "'cost' differs between alternatives"),
        ("C(cost > 0)", DataError, "only one category"),
        ("chosen ~ cost", ModelError, "no left side"),
        ("cost | 0 | 0 | 0", ModelError, "at most three"),
        ("0 | income | income", ModelError, r"income\[car\]"),
        ("cost day", ModelError, "Cannot read"),
        ("cost +", ModelError, "Cannot read"),
        ("I(cost", ModelError, "unmatched"),
        ("mystery(cost)", ModelError, "mystery"),
        ("np.log(seat)", ModelError, "Cannot evaluate"),
        (["cost"], ModelError, "is a string"),
    ],
)
def test_bad_formulas(trips, read, formula, error, message):
    with pytest.raises(error, match=message):
        ChoiceDesign(formula, read(trips))


def test_bad_base_and_bare_frame(trips, read):
    with pytest.raises(ModelError, match="'air' is not an alternative"):
        ChoiceDesign("cost", read(trips), base="air")
    with pytest.raises(DataError, match="from_long"):
        ChoiceDesign("cost", trips)

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from jaxsim.data import ChoiceData, ChoiceDesign
from jaxsim.errors import DataError


@pytest.fixture
def wide(trips):
    columns = trips.pivot(index="trip", columns="mode", values=["cost", "seat"])
    columns.columns = [".".join(pair) for pair in columns.columns]
    frame = trips[trips.chosen == 1].set_index("trip")[["who", "income", "mode"]].join(columns)
    return frame.assign(has_train=frame["cost.train"].notna())


def read_wide(frame, **options):
    usual = {
        "alternatives": ["train", "car", "bus"],
        "varying": ["cost", "seat"],
        "choice": "mode",
        "person": "who",
        "available": {"train": "has_train"},
    }
    return ChoiceData.from_wide(frame, **usual | options)


def test_wide_and_long_agree(trips, read, wide):
    long, data = read(trips), read_wide(wide.iloc[::-1])
    assert list(data.cases) == list(long.cases)
    assert_array_equal(data.choice, long.choice)
    design = ChoiceDesign("cost + seat | income", long, constants=True)
    assert_array_equal(design.matrix(data), design.matrix(long))


def test_an_alternative_left_out_gets_zero(wide):
    data = read_wide(wide, varying={"fare": {"bus": "cost.bus"}})
    assert_array_equal(data.column("fare"), [[1, 0, 0], [4, 0, 0], [7, 0, 0]])


def test_formulas_can_name_the_alternative(wide):
    data = read_wide(wide)
    matrix = ChoiceDesign("I(income * (alternative == 'car'))", data).matrix(data)
    assert_array_equal(matrix[..., 0], [[0, 10, 0], [0, 10, 0], [0, 20, 0]])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"varying": ["time"]}, "no column 'time.bus'"),
        ({"varying": {"cost": {"air": "cost.bus"}}}, "names 'air'"),
        ({"varying": {"cost": {"bus": "cost_bus"}}}, "Did you mean 'cost.bus'"),
        ({"alternatives": {"bus": 1, "car": 1, "train": 2}}, "repeats 1"),
        ({"alternatives": "mode"}, "list of labels"),
        ({"available": "has_train"}, "takes a dict"),
        ({"case": "who", "person": None}, "one row for each case"),
        ({"available": None}, r"'cost.train' has missing.*case 20"),
    ],
)
def test_bad_input_is_named(wide, options, message):
    with pytest.raises(DataError, match=message):
        read_wide(wide, **options).column("cost")


def test_swissmetro(data_file):
    frame = pd.read_csv(data_file("swissmetro.dat"), sep="\t")
    options = {
        "alternatives": {"train": 1, "sm": 2, "car": 3},
        "varying": {"time": {"train": "TRAIN_TT", "sm": "SM_TT", "car": "CAR_TT"}},
        "available": {"car": "CAR_AV"},
        "choice": "CHOICE",
        "person": "ID",
    }
    with pytest.raises(DataError, match="'CHOICE' holds 0 in 9 of 10,728 cases"):
        ChoiceData.from_wide(frame, **options)
    frame = frame[frame.CHOICE > 0]
    data = ChoiceData.from_wide(frame, **options)
    assert_array_equal(data.choice, 3 - frame.CHOICE)
    assert_array_equal(data.column("time")[:, 0], np.where(frame.CAR_AV, frame.CAR_TT, 0))

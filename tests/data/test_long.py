import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from jaxsim.errors import DataError

COST = [[1, 2, 3], [4, 5, 6], [7, 8, 0]]


def test_arrays(trips, read):
    data = read(trips, weight="income")
    assert list(data.alternatives) == ["bus", "car", "train"]
    assert list(data.units) == ["ann", "bob"]
    assert list(data.cases) == [10, 30, 20]
    assert (data.n_units, data.n_cases, data.max_cases, data.has_persons) == (2, 3, 2, True)
    assert_array_equal(data.unit_of_case, [0, 0, 1])
    assert_array_equal(data.choice, [1, 2, 0])
    assert_array_equal(data.available, np.array(COST) > 0)
    assert_array_equal(data.column("cost"), COST)
    assert_array_equal(data.weights, [10, 20])
    assert "3 cases, 2 persons" in repr(data)


def test_without_persons_or_choices(trips, read):
    data = read(trips, person=None, choice=None)
    assert list(data.units) == list(data.cases) == [10, 20, 30]
    assert data.choice is None and not data.has_persons
    assert_array_equal(data.cluster_codes("who"), [0, 1, 0])
    assert_array_equal(data.cluster_codes("trip"), [0, 1, 2])


@pytest.mark.parametrize("seed", range(3))
def test_time_orders_cases_whatever_the_order_of_rows(trips, read, seed):
    data = read(trips.sample(frac=1, random_state=seed), time="day")
    assert list(data.cases) == [30, 10, 20]
    assert_array_equal(data.time, [2, 5, 1])
    assert_array_equal(data.choice, [2, 1, 0])
    assert_array_equal(data.column("cost")[:, 0], [4, 1, 7])


def test_case_labels_may_start_again_for_each_person(trips, read):
    trips["trip"] = trips["trip"].replace(20, 10)
    assert list(read(trips).cases) == [("ann", 10), ("ann", 30), ("bob", 10)]
    with pytest.raises(DataError, match="pass person="):
        read(trips, person=None)


def test_a_categorical_keeps_its_order(trips, read):
    trips["mode"] = pd.Categorical(trips["mode"], ["train", "air", "car", "bus"])
    data = read(trips)
    assert list(data.alternatives) == ["train", "car", "bus"]
    assert_array_equal(data.choice, [1, 0, 2])


def test_pad(trips, read):
    data = read(trips)
    assert_array_equal(data.pad(data.choice, fill=-1), [[1, 2], [0, -1]])
    assert_array_equal(data.pad(data.choice, fill=np.nan), [[1, 2], [0, np.nan]])
    assert data.pad(data.available).dtype == bool
    assert data.pad(data.available).shape == (2, 2, 3)
    with pytest.raises(ValueError, match="3 cases"):
        data.pad(np.zeros(2))


def test_frame_and_data_do_not_touch_each_other(trips, read):
    before = trips.copy()
    data = read(trips)
    pd.testing.assert_frame_equal(trips, before)
    trips.loc[:, "cost"] = 0.0
    assert_array_equal(data.column("cost"), COST)
    with pytest.raises(ValueError, match="read-only"):
        data.available[0, 0] = False


@pytest.mark.parametrize(
    "respell",
    [
        lambda f: f.assign(chosen=f.chosen == 1),
        lambda f: f.assign(chosen=f.chosen * 1.0),
        lambda f: f.assign(chosen=f.chosen.map({1: "Yes ", 0: "no"})),
        lambda f: f.assign(chosen=["car"] * 3 + ["train"] * 3 + ["bus"] * 2),
        lambda f: f.assign(chosen=f.chosen == 1).convert_dtypes(),
        lambda f: f.astype(object),
        lambda f: f.astype("category"),
        lambda f: f.set_index(["trip", "mode"]),
        lambda f: f.set_axis([0] * 8),
        lambda f: f.to_dict("list"),
    ],
)
def test_other_spellings_of_the_same_data(trips, read, respell):
    data = read(respell(trips), weight="income")
    assert_array_equal(data.choice, [1, 2, 0])
    assert_array_equal(data.column("cost"), COST)


@pytest.mark.parametrize("chosen", [[0, 1, 1, 0], [1, 1, 0, 0]])
def test_alternatives_labelled_zero_and_one(read, chosen):
    frame = {"trip": [1, 1, 2, 2], "mode": [0, 1, 0, 1], "chosen": chosen}
    assert_array_equal(read(frame, person=None).choice, [1, 0])


def test_unavailable_rows_may_hold_anything(trips, read):
    trips["open"] = [0, 1, 1, 1, 1, 1, 1, 1]
    trips.loc[0, "cost"] = np.nan
    assert_array_equal(read(trips, available="open").column("cost")[0], [0, 2, 3])


def test_partial_rankings(trips, read):
    trips["place"] = [2, 1, 3, np.nan, 0, 1, 1, 2]
    data = read(trips, choice=None, rank="place")
    assert_array_equal(data.rank, [[2, 1, 3], [0, 0, 1], [1, 2, 0]])
    assert_array_equal(data.choice, [1, 2, 0])


@pytest.mark.parametrize(
    ("first", "message"),
    [
        ([2, 1, 2], "tied"),
        ([3, 1, 0], "skips"),
        ([0, 0, 0], "nothing"),
        ([1.5, 1, 3], "fractional"),
        ([1, 2, 3], "does not have rank 1"),
    ],
)
def test_bad_ranks(trips, read, first, message):
    trips["place"] = [*first, 0, 0, 1, 1, 2]
    with pytest.raises(DataError, match=rf"{message}.*\(case 10\)"):
        read(trips, rank="place")


@pytest.mark.parametrize(
    ("spoil", "options", "message"),
    [
        (lambda f: f.drop(1), {}, r"none in 1 of 3 cases \(case 10\)"),
        (lambda f: f.assign(chosen=[1, 1, 0, 0, 0, 1, 1, 0]), {}, r"several.*case 10"),
        (lambda f: f.assign(chosen=[0, 2, 0, 0, 0, 1, 1, 0]), {}, r"holds 2.*case 10"),
        (lambda f: f.assign(chosen=[None, 1, 0, 0, 0, 1, 1, 0]), {}, r"missing.*case 10"),
        (lambda f: f.assign(chosen=["car"] * 6 + ["air"] * 2), {}, r"'air'.*case 20"),
        (lambda f: f.assign(chosen="train"), {}, r"'train'.*unavailable.*case 20"),
        (lambda f: f.assign(chosen=f["mode"]), {}, "one chosen alternative"),
        (lambda f: f.assign(on=f.cost != 2), {"available": "on"}, r"'car'.*unavailable"),
        (lambda f: f.assign(on=f.trip != 20), {"available": "on", "choice": None}, "No alter"),
        (lambda f: pd.concat([f, f.tail(1)]), {}, r"repeats 'car'.*case 20"),
        (lambda f: f.assign(trip=f.trip.where(f.cost != 3)), {}, r"'trip' has missing.*row 2"),
        (lambda f: f.assign(who=["ann"] * 6 + [7, 7]), {}, "'who'.*one type"),
        (lambda f: f.assign(who=["ann"] * 6 + ["bob", "bob "]), {}, "only by spaces"),
        (lambda f: pd.concat([f, f.cost], axis=1), {}, "more than one column named 'cost'"),
        (lambda f: f.head(0), {}, "no rows"),
        (lambda f: "trips.csv", {}, "read_csv"),
        (lambda f: pd.DataFrame({"trip;mode": ["1;bus"]}), {}, "separator"),
        (lambda f: f[f.chosen == 1].assign(mode="car"), {}, "at least two"),
        (lambda f: f, {"case": "Trips"}, "Did you mean 'trip'"),
        (lambda f: f, {"weight": "day"}, r"one weight.*person 'ann'"),
        (lambda f: f, {"time": "cost"}, "one time"),
        (lambda f: f.assign(w=-1), {"weight": "w"}, "negative"),
        (lambda f: f.assign(w=0), {"weight": "w"}, "is zero"),
        (lambda f: f.assign(w=np.inf), {"weight": "w"}, "infinite"),
    ],
)
def test_bad_input_is_named(trips, read, spoil, options, message):
    with pytest.raises(DataError, match=message):
        read(spoil(trips), **options)


def test_clusters_hold_whole_units(trips, read):
    assert_array_equal(read(trips).cluster_codes("who"), [0, 1])
    with pytest.raises(DataError, match=r"one cluster.*person 'ann'"):
        read(trips).cluster_codes("trip")


def test_a_polars_enum_keeps_its_order(trips, read):
    polars = pytest.importorskip("polars")
    order = ["train", "car", "bus"]
    frame = polars.DataFrame(trips.to_dict("list"), schema_overrides={"mode": polars.Enum(order)})
    data = read(frame)
    assert list(data.alternatives) == order
    assert_array_equal(data.column("cost")[:, ::-1], COST)

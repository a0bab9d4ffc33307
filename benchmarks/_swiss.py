"""The Swissmetro and Optima surveys, as frames that hold only what the models read."""

import pandas as pd

MODES = {"TRAIN": 1, "SM": 2, "CAR": 3}
ITEMS = ["Mobil11", "Envir01", "Envir02", "Mobil14", "Mobil16"]
TRAITS = ["male", "age_65", "high_education", "several_cars"]
MISSING = [6, -1, -2]


def _swissmetro(raw: pd.DataFrame) -> pd.DataFrame:
    raw = raw.query("PURPOSE in (1, 3) and CHOICE != 0")
    frame = raw.filter(regex="^(ID|CHOICE|.*_AV)$").copy()
    for mode in MODES:
        frame[f"time_{mode}"] = raw[f"{mode}_TT"] / 100
        frame[f"cost_{mode}"] = raw[f"{mode}_CO"] / 100 * ((raw.GA == 0) | (mode == "CAR"))
    return frame


def _optima(raw: pd.DataFrame) -> pd.DataFrame:
    is_known = (raw[["Choice", "Gender", "Education", "NbCar", "age"]] != -1).all(axis=1)
    raw = raw[is_known & ((raw.Choice != 1) | (raw.CarAvail != 3))].drop_duplicates("ID")
    return raw[["ID", "Choice", *ITEMS]].assign(
        male=raw.Gender == 1,
        age_65=raw.age >= 65,
        high_education=raw.Education >= 6,
        several_cars=raw.NbCar > 1,
        has_car=raw.CarAvail != 3,
        time_PT=raw.TimePT / 60,
        time_CAR=raw.TimeCar / 60,
        cost_PT=raw.MarginalCostPT / 10,
        cost_CAR=raw.CostCarCHF / 10,
        distance=raw.distance_km / 5,
    )


def read(name: str, path: str) -> pd.DataFrame:
    return (_optima if name == "hybrid" else _swissmetro)(pd.read_csv(path, sep="\t"))

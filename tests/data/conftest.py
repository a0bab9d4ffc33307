import pandas as pd
import pytest

from jaxsim.data import ChoiceData


@pytest.fixture
def trips():
    """Ann makes trip 30 and then trip 10. Bob makes trip 20, without a train."""
    return pd.DataFrame(
        {
            "who": ["ann"] * 6 + ["bob"] * 2,
            "trip": [10, 10, 10, 30, 30, 30, 20, 20],
            "day": [5, 5, 5, 2, 2, 2, 1, 1],
            "mode": ["bus", "car", "train", "bus", "car", "train", "bus", "car"],
            "chosen": [0, 1, 0, 0, 0, 1, 1, 0],
            "cost": [1.0, 2.0, 3.0, 4.0, 5.0, 6.0, 7.0, 8.0],
            "income": [10, 10, 10, 10, 10, 10, 20, 20],
            "seat": ["hard", "soft", "soft", "hard", "soft", "none", "none", "soft"],
        }
    )


@pytest.fixture
def read():
    """Read a frame shaped like `trips`."""

    def read(frame, **options):
        usual = {"case": "trip", "alternative": "mode", "choice": "chosen", "person": "who"}
        return ChoiceData.from_long(frame, **usual | options)

    return read

"""Made-up and real samples that several test files use."""

import numpy as np
import pandas as pd

import jaxsim

SUPPLIER = ["pf", "cl", "loc", "wk", "tod", "seas"]


def choice_frame(seed, n_people, n_cases, *, sd=(0.0, 0.0, 0.0), ragged=False, gaps=False):
    """Logit choices among four alternatives, with coefficients (1, -0.5, 0.5) on a, b and c."""
    rng = np.random.default_rng(seed)
    lengths = rng.integers(1, n_cases + 1, n_people) if ragged else np.full(n_people, n_cases)
    lengths[0] = n_cases
    person = np.repeat(np.arange(n_people), lengths)
    x = rng.normal(size=(len(person), 4, 3))
    tastes = np.array([1, -0.5, 0.5]) + rng.normal(size=(n_people, 3)) * sd
    offered = rng.random(x.shape[:2]) > (0.3 if gaps else -1)
    offered[:, :2] |= offered.sum(axis=1, keepdims=True) < 2
    utility = np.einsum("njk,nk->nj", x, tastes[person]) + rng.gumbel(size=offered.shape)
    best = np.where(offered, utility, -np.inf).argmax(axis=1)
    return pd.DataFrame(
        {
            "person": np.repeat(person, 4),
            "case": np.repeat(np.arange(len(person)), 4),
            "alt": np.tile(list("wxyz"), len(person)),
            "chosen": (best[:, None] == np.arange(4)).ravel(),
            "offered": offered.ravel(),
            **dict(zip("abc", x.reshape(-1, 3).T, strict=True)),
        }
    )


def choice_data(frame, **options):
    columns = {"case": "case", "alternative": "alt", "choice": "chosen", "person": "person"}
    return jaxsim.ChoiceData.from_long(frame, **{**columns, "available": "offered", **options})


def electricity(data_file):
    frame = pd.read_csv(data_file("electricity.csv"))
    data = choice_data(frame, case="situation", available=None)
    return jaxsim.MixedLogit(" + ".join(SUPPLIER), random=dict.fromkeys(SUPPLIER, "normal")), data


def swissmetro(data_file, person=None):
    frame = pd.read_csv(data_file("swissmetro.dat"), sep="\t")
    frame = frame[frame.PURPOSE.isin([1, 3]) & (frame.CHOICE != 0)].copy()
    modes = {"TRAIN": 1, "SM": 2, "CAR": 3}
    for mode in modes:
        frame[f"time.{mode}"] = frame[f"{mode}_TT"] / 100
        frame[f"cost.{mode}"] = frame[f"{mode}_CO"] / 100 * ((frame.GA == 0) | (mode == "CAR"))
    return jaxsim.ChoiceData.from_wide(
        frame,
        alternatives=modes,
        varying=["time", "cost"],
        choice="CHOICE",
        person=person,
        available={mode: f"{mode}_AV" for mode in modes},
    )

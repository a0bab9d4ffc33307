"""Every model reads untidy data as it reads clean data, or says what is wrong and where."""

import functools
import io

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from every_model import MODELS, READ_X, assert_same, seen_by, survey

from jaxsim import DataError

CLEAN = survey()


@functools.cache
def clean(name):
    return seen_by(name, CLEAN)


def from_csv(text, **options):
    return pd.read_csv(io.StringIO(text), **options)


def through(frame, kind, skipped=0):
    file = io.BytesIO()
    if kind == "stata":
        frame.to_stata(file, write_index=False)
        return pd.read_stata(io.BytesIO(file.getvalue()))
    if skipped:
        with pd.ExcelWriter(file) as book:
            pd.DataFrame([["Travel survey"]]).to_excel(book, index=False, header=False)
            frame.to_excel(book, index=False, startrow=skipped)
    else:
        frame.to_excel(file, index=False)
    return pd.read_excel(file)


def with_entry(frame, column, value):
    """The entry is in row 31, of trip 10 and person 3."""
    return frame.assign(
        **{column: [value if k == 31 else v for k, v in enumerate(frame[column].tolist())]}
    )


def years_as(spell):
    return lambda f: f.assign(year=spell(f.year))


SAME = {
    "empty rows": lambda f: from_csv(f.to_csv(index=False) + ("," * 12 + "\n") * 2),
    "an empty first row": lambda f: from_csv(
        f.to_csv(index=False).replace("\n", "\n" + "," * 12 + "\n", 1)
    ),
    "shuffled rows": lambda f: f.sample(frac=1, random_state=0),
    "text ids": lambda f: f.assign(id=f.id.map("p{:02}".format), trip=f.trip.map("t{:02}".format)),
    "gapped ids": lambda f: f.assign(id=f.id**3 - 40, trip=f.trip * 10**12)[::-1],
    "float ids": lambda f: f.assign(id=f.id / 4, trip=f.trip * 1.0),
    "dates as ids": lambda f: f.assign(id=pd.to_datetime(f.id, unit="D")),
    "unused levels": lambda f: f.assign(
        id=pd.Categorical(f.id, range(-3, 30)),
        mode=pd.Categorical(f["mode"], ["air", "bus", "car", "ship", "train"]),
    ),
    "cases restart": lambda f: f.assign(trip=f.trip % 3),
    "ids in the index": lambda f: f.set_index(["id", "trip", "mode", "year"]),
    "repeated index": lambda f: f.set_axis([7] * len(f)),
    "booleans": lambda f: f.assign(y=f.y == 1),
    "yes and no": lambda f: f.assign(y=np.where(f.y, np.where(f.z > 0, "Yes", "YES "), "no")),
    "TRUE and false": lambda f: f.assign(y=np.where(f.y, "TRUE", "false")),
    "nullable": lambda f: f.assign(y=f.y == 1).convert_dtypes(),
    "arrow dtypes": lambda f: f.assign(y=f.y == 1).convert_dtypes(dtype_backend="pyarrow"),
    "arrow dictionary": lambda f: pa.table(f.astype({"mode": "category"})).to_pandas(
        types_mapper=pd.ArrowDtype
    ),
    "objects": lambda f: f.astype(object),
    "arrow table": lambda f: pa.table(f),
    "polars": lambda f: pl.from_pandas(f).with_columns(pl.col("mode").cast(pl.Categorical)),
    "csv": lambda f: from_csv(f.to_csv()),
    "excel": lambda f: through(f, "excel"),
    "stata": lambda f: through(f.astype({"mode": "category", "x": "float32"}), "stata"),
    "unused columns": lambda f: f.assign(note=np.nan, remark="1,5", tags=[[]] * len(f)),
    "dates": years_as(lambda year: pd.to_datetime(year.astype(str))),
    "periods": years_as(lambda year: pd.PeriodIndex(year.astype(str), freq="Y")),
    "date strings": years_as(lambda year: year.astype(str) + "-12-31"),
}


@pytest.mark.parametrize("kind", SAME)
def test_untidy_data_are_read_as_clean_data_and_left_alone(kind):
    frame = SAME[kind](CLEAN)
    before = frame.copy(deep=True) if isinstance(frame, pd.DataFrame) else None
    for name in MODELS:
        assert_same(seen_by(name, frame), clean(name))
    if before is not None:
        pd.testing.assert_frame_equal(frame, before)


WHERE = r"\((case 10|\w+ 3|row 31)\)"
REFUSED = {
    "whole lines": (lambda f: from_csv(f.to_csv(index=False, sep=";")), "Pass sep=';'"),
    "whole lines with tabs": (lambda f: from_csv(f.to_csv(sep="\t", decimal=",")), r"sep='\\t'"),
    "whole lines with spaces": (lambda f: from_csv(f.to_csv(index=False, sep=" ")), "sep=' '"),
    "title in a csv": (lambda f: from_csv("Survey\n" + f.to_csv(index=False)), "skiprows="),
    "title with a comma": (
        lambda f: from_csv("Trips, 2020\n" + f.to_csv(index=False)),
        "skiprows=",
    ),
    "title in excel": (lambda f: through(f, "excel", skipped=2), "skiprows="),
    "missing id": (lambda f: with_entry(f, "id", np.nan), rf"'id' has missing.*{WHERE}"),
    "dot for an id": (
        lambda f: with_entry(f.astype({"id": str}), "id", "."),
        rf"'id' has missing.*{WHERE}",
    ),
    "ids of two types": (lambda f: with_entry(f, "id", "3"), "'id'.*one type"),
    "ids too long for floats": (
        lambda f: f.assign(id=(f.id + 2**25).astype("float32")),
        "'id'.*float32.*as integers",
    ),
    "stray space": (
        lambda f: with_entry(f.assign(id=f.id.map("p{}".format)), "id", "p3 "),
        rf"'id'.*only by spaces.*{WHERE}.*strip",
    ),
    "stray capital": (
        lambda f: with_entry(f.assign(id=f.id.map("p{}".format)), "id", "P3"),
        rf"'id'.*only by letter case.*{WHERE}.*lower",
    ),
    "misspelt column": (lambda f: f.rename(columns={"id": "ID "}), "Did you mean 'ID '"),
    "unknown answer": (lambda f: with_entry(f, "y", -9), rf"'y'.*{WHERE}"),
    "lazy frame": (lambda f: pl.from_pandas(f).lazy(), "collect"),
}
REFUSED_IN_X = {
    "missing": (lambda f: with_entry(f, "x", np.nan), rf"'x' has missing.*{WHERE}.*drop"),
    "infinite": (lambda f: with_entry(f, "x", np.inf), rf"'x' is infinite.*{WHERE}.*drop"),
    "nullable missing": (
        lambda f: with_entry(f, "x", np.nan).convert_dtypes(),
        rf"'x' has missing.*{WHERE}",
    ),
    "arrow missing": (
        lambda f: with_entry(f, "x", np.nan).convert_dtypes(dtype_backend="pyarrow"),
        rf"'x' has missing.*{WHERE}",
    ),
    "polars missing": (
        lambda f: pl.from_pandas(with_entry(f, "x", np.nan)),
        rf"'x' has missing.*{WHERE}",
    ),
    "decimal comma": (
        lambda f: from_csv(f.to_csv(sep=";", decimal=","), sep=";"),
        r"'x' looks like numbers.* in \d+ of .*decimal=",
    ),
    "thousands": (
        lambda f: f.assign(x=(1000 * f.x).map("{:,.0f}".format)),
        "'x' looks like numbers.*thousands=",
    ),
    "dot for missing": (
        lambda f: from_csv(with_entry(f, "x", ".").to_csv()),
        rf"'x' looks like numbers.*'\.' in .*{WHERE}.*na_values=",
    ),
    "text made categorical": (
        lambda f: f.assign(x=f.x.astype(str).str.replace(".", ",").astype("category")),
        "'x' looks like numbers",
    ),
    "amounts with units": (
        lambda f: f.assign(x=f.x.map("{} km".format)),
        "'x'.* km'.*(to_numeric|as numbers)",
    ),
}


@pytest.mark.parametrize("kind", REFUSED | REFUSED_IN_X)
def test_doubtful_data_are_refused_with_the_column_the_place_and_the_cure(kind):
    spoil, message = (REFUSED | REFUSED_IN_X)[kind]
    frame, names = spoil(CLEAN), list(MODELS if kind in REFUSED else READ_X)
    if kind == "unknown answer":
        names.remove("demand")
    for name in names:
        with pytest.raises(DataError, match=message):
            seen_by(name, frame)
            pytest.fail(f"{name} takes the data")


# Two potential entrants may well be alike in every column.
@pytest.mark.parametrize("name", [name for name in MODELS if name != "entry"])
def test_a_duplicate_row_is_refused(name):
    with pytest.raises(DataError, match=rf"repeats.*{WHERE}.*duplicate"):
        seen_by(name, pd.concat([CLEAN, CLEAN.iloc[[31]]]))

"""Cost follows the rows that exist, and the arrangements that see to it change no number."""

import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from samples import choice_data, choice_frame, panel_frame

import jaxsim
from jaxsim import LatentClassLogit, Logit, MixedLogit, ModelError, fit
from jaxsim.data import _packing
from jaxsim.runtime import Padding, Runner, _lengths

pytestmark = [
    pytest.mark.filterwarnings("ignore::jaxsim.SimulationWarning"),
    pytest.mark.usefixtures("brief_compiling"),
]


def assert_same(first, second):
    """Only the order of sums differs, and each search ends within 1e-6 standard errors."""
    for one, other in zip(first, second, strict=True):
        np.testing.assert_allclose(np.asarray(one, float), np.asarray(other, float), 1e-5, 1e-7)


@pytest.mark.parametrize("seed", range(5))
def test_groups_hold_every_unit_once_and_little_padding(seed):
    lengths = np.ceil(np.random.default_rng(seed).pareto(1, 5000)).astype(int)
    groups = Padding(lengths).groups()
    assert sorted(np.concatenate(groups)) == list(range(5000)) and len(groups) <= 8
    slots = sum(len(units) * lengths[units].max() for units in groups)
    assert slots < 5 * lengths.sum() + 2 * 2**14 * len(groups)


def test_a_sample_of_similar_lengths_compiles_once():
    assert len(Padding(np.random.default_rng(0).integers(5, 13, 10**5)).groups()) == 1


def test_one_long_person_costs_only_their_own_cases(monkeypatch):
    frame = choice_frame(0, 400, 3, sd=(1, 0, 0))
    frame["person"] = frame["person"].clip(lower=60)
    shapes, begin = set(), Runner._begin

    def watched(runner, group, *args):
        shapes.add(next(x.shape[:2] for x in jax.tree.leaves(group.data) if len(x.shape) == 3))
        return begin(runner, group, *args)

    monkeypatch.setattr(Runner, "_begin", watched)
    result = fit(MixedLogit("a + c", random={"a": "normal"}), choice_data(frame), n_draws=16)
    result.predict(), result.elasticities("c")
    assert shapes == {(339, 3), (1, 183)}


def uneven_choices():
    frame = choice_frame(0, 120, 2, sd=(1, 0, 0), ragged=True)
    frame["person"] = frame["person"].clip(lower=4)
    return choice_data(frame.assign(age=frame["person"] % 3, time=frame["case"]), time="time")


def uneven_panel():
    frame = panel_frame(0, 150, 9)
    short = (frame["unit"] < 3) | (frame["time"] < frame["time"].min() + 1 + frame["unit"] % 3)
    return jaxsim.PanelData(frame[short], unit="unit", time="time")


RANDOM = {"random": {"a": "normal"}}
UNEVEN = {
    "shifts": (MixedLogit("a + b", shifts={"a": "age"}, **RANDOM), uneven_choices, "a", {}),
    "moments": (MixedLogit("a + b", **RANDOM), uneven_choices, "a", {"method": "msm"}),
    "classes": (LatentClassLogit("a", n_classes=1), uneven_choices, "a", {}),
    "probit": (
        jaxsim.MultinomialProbit("a", errors="independent", **RANDOM),
        uneven_choices,
        "a",
        {},
    ),
    "effect": (jaxsim.PanelProbit("up ~ x"), uneven_panel, "x", {}),
    "ar1": (jaxsim.PanelProbit("up ~ x", errors="ar1"), uneven_panel, "x", {}),
    "scores": (jaxsim.PanelProbit("up ~ x"), uneven_panel, "x", {"method": "mss", "adapt": False}),
}


@pytest.mark.parametrize("name", UNEVEN)
def test_grouping_by_length_changes_nothing(monkeypatch, name):
    model, make, variable, options = UNEVEN[name]
    data, figures = make(), []
    for slots in (2**14, 100):
        monkeypatch.setattr(_lengths, "_SLOTS_WORTH_A_GROUP", slots)
        assert (len(model.specify(data).padding(data).groups()) > 1) == (slots == 100)
        result = fit(model, data, n_draws=32, **options)
        effects = result.marginal_effects(variable, n_draws=32)
        figures.append([result.params, result.bse, result.llf, result.predict(n_draws=32)])
        figures[-1] += [effects.params, effects.bse]
    assert_same(*figures)


def zones(n_zones=40, n_people=150, n_cases=3):
    """Each case offers up to four of many zones."""
    frame = choice_frame(1, n_people, n_cases, sd=(1, 0, 0), gaps=True)
    rng = np.random.default_rng(0)
    drawn = np.concatenate([rng.choice(n_zones, 4, replace=False) for _ in range(len(frame) // 4)])
    return frame.assign(
        alt=drawn, near=frame["c"] > 0, price=np.exp(frame["b"]), age=frame["person"] % 3
    )


def after_the_fit(model, data):
    result, few = fit(model, data, n_draws=32), {"n_draws": 32}
    scenario = data.with_columns({"price": data.column("price") * 1.1})
    tables = [
        result.elasticities("price", **few),
        result.elasticities("price", aggregate=False, **few),
        result.marginal_effects(["near", "age"], **few),
        result.shares(scenario, relative_to=data, **few),
        result.surplus_change("price", scenario, **few),
    ]
    test = result.mixing_test("c", n_draws=32)
    figures = [result.params, result.bse, result.predict(**few), test.statistic]
    return result, tables, figures + [x for table in tables for x in (table.params, table.bse)]


FORMULA = "a + price + near + a:age"
GROUP = {"error_components": {"north": list(range(15))}}


@pytest.mark.filterwarnings("ignore::jaxsim.FitWarning")
@pytest.mark.parametrize("model", [Logit(FORMULA), MixedLogit(FORMULA, **RANDOM, **GROUP)])
def test_packing_changes_nothing(monkeypatch, model):
    data = choice_data(zones())
    result, tables, figures = after_the_fit(model, data)
    assert result._estimates.fit.spec.arrays(data)["x"].shape[2] == 4
    assert model.bind(data).data["x"].shape[2] == 40
    drawn = result.simulate()
    assert drawn.available[np.arange(data.n_cases), drawn.choice].all()
    monkeypatch.setattr(_packing, "_FEWEST_ALTERNATIVES", 40)
    _, wide_tables, wide_figures = after_the_fit(model, data)
    assert_same(figures, wide_figures)
    assert all(
        a.params.index.equals(b.params.index) for a, b in zip(tables, wide_tables, strict=True)
    )


@pytest.mark.parametrize("term", ["a:age", "I(a / a.rank())"])
def test_effects_taken_a_part_at_a_time_are_those_of_the_whole(monkeypatch, term):
    frame = zones(6).eval("w = person % 4")
    result, figures = fit(Logit(f"price + near + {term}"), choice_data(frame, weight="w")), []
    for n_cells in (10**6, 800):
        monkeypatch.setattr(_packing, "_CELLS_IN_A_PART", n_cells)
        tables = result.elasticities("price"), result.marginal_effects("near"), result.shares()
        figures.append([x for table in tables for x in (table.params, table.bse)])
    assert len(list(_packing.in_parts(result.data, []))) == 2
    assert_same(*figures)


def test_packed_elasticities_are_the_logit_s_closed_form():
    data = choice_data(zones(), person=None)
    result = fit(Logit("a + price"), data)
    p, change = result.predict().to_numpy(), result.params["price"] * data.column("price")
    slopes = np.diag((p * change).sum(axis=0)) - (p * change).T @ p
    table = result.elasticities("price").params["price"].unstack()
    # The formula's derivative is a central difference, which is exact for a linear term.
    np.testing.assert_allclose(table, slopes / p.sum(axis=0), atol=1e-9)


MANY_ALTERNATIVES = """
import numpy as np, pandas as pd, jaxsim
rng = np.random.default_rng(0)
alt = np.concatenate([rng.choice(1000, 20, replace=False) for _ in range(1500)])
frame = pd.DataFrame({"case": np.arange(30_000) // 20, "alt": alt, "x": rng.uniform(1, 3, 30_000)})
utility = rng.gumbel(size=30_000) - frame["x"]
frame["y"] = utility == utility.groupby(frame["case"]).transform("max")
data = jaxsim.ChoiceData.from_long(frame, case="case", alternative="alt", choice="y")
table = jaxsim.fit(jaxsim.Logit("x"), data).elasticities("x")
peak = next(line for line in open("/proc/self/status") if line.startswith("VmHWM"))
print(len(table.params), peak.split()[1])
"""


@pytest.mark.skipif(sys.platform != "linux", reason="reads Linux's record of peak memory")
def test_elasticities_among_a_thousand_alternatives_take_under_a_gigabyte():
    command, root = [sys.executable, "-c", MANY_ALTERNATIVES], Path(__file__).parents[2]
    n_entries, kilobytes = map(int, subprocess.check_output(command, cwd=root).split())
    assert n_entries == 10**6 and kilobytes < 10**6


@pytest.mark.parametrize(
    "model",
    [
        Logit("a + C(alt)"),
        Logit("a + kind"),
        jaxsim.MultinomialProbit("a"),
        LatentClassLogit("a", n_classes=10**8),
    ],
)
def test_too_many_parameters_are_refused_before_their_columns_are_made(monkeypatch, model):
    frame = zones(50_000, 1500, 1)
    data = choice_data(frame.assign(kind=pd.Categorical(frame["alt"]), offered=True))
    monkeypatch.setattr("jaxsim.data._formulas.Terms._learn", None)
    with pytest.raises(ModelError, match="fit takes at most 5,000"):
        fit(model, data)


def test_a_table_too_large_for_the_memory_is_refused(monkeypatch):
    result = fit(Logit("a + price"), choice_data(zones(1000)))
    monkeypatch.setattr("os.sysconf", {"SC_PAGE_SIZE": 1000, "SC_PHYS_PAGES": 10**6}.get)
    with pytest.raises(jaxsim.DataError, match="errors='delta'"):
        result.elasticities("price", errors="krinsky_robb")

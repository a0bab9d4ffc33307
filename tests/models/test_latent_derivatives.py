import jax.numpy as jnp
import numpy as np
import pytest
from derivative_checks import check_derivatives
from samples import choice_data, choice_frame, panel_frame

import jaxsim
from jaxsim import LatentNormal, MultinomialProbit, PanelProbit, PanelTobit

pytestmark = pytest.mark.usefixtures("brief_compiling")

PANEL = jaxsim.PanelData(panel_frame(0, 15, 4, gaps=True), unit="unit", time="time")


@pytest.mark.parametrize(
    "model",
    [
        PanelProbit("up ~ x", errors="general"),
        PanelTobit("I(np.clip(y, 0, 1)) ~ x", errors="random_effect+ar1", upper=1),
    ],
    ids=["probit", "tobit"],
)
def test_panels(model):
    check_derivatives(model.bind(PANEL))


@pytest.mark.parametrize(
    ("n_cases", "options"),
    [(1, {}), (3, {"errors": "factor"}), (3, {"errors": "ar1", "random": {"a": "normal"}})],
    ids=["cross-section", "independent cases", "multiperiod"],
)
def test_choices(n_cases, options):
    data = choice_data(choice_frame(1, 15, n_cases, ragged=True, gaps=True), time="case")
    check_derivatives(MultinomialProbit("a + b", constants=True, **options).bind(data))


@pytest.mark.parametrize("n_means", [2, 12], ids=["few parameters", "many parameters"])
def test_two_sided_limits_that_move_with_the_parameters(n_means):
    def limits(params, unit):
        cuts = jnp.concatenate([jnp.array([-jnp.inf]), params["cuts"], jnp.array([jnp.inf])])
        lower, upper = cuts[unit["level"]], cuts[unit["level"] + 1]
        return jnp.where(unit["seen"], 0.3, lower), jnp.where(unit["seen"], 0.3, upper)

    rng = np.random.default_rng(0)
    data = {
        "x": rng.normal(size=(20, 3, n_means)),
        "level": rng.integers(0, 3, (20, 3)),
        "seen": rng.random((20, 3)) < 0.2,
    }
    model = LatentNormal(
        lambda params, unit: unit["x"] @ params["beta"],
        lambda params, unit: jnp.eye(3) + params["sd"] ** 2,
        limits,
    )
    start = {"beta": np.full(n_means, 0.3), "cuts": [-0.5, 0.8], "sd": 0.9}
    check_derivatives(model.bind(data, start=start))

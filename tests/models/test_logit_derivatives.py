import pytest
from derivative_checks import check_derivatives
from samples import choice_data, choice_frame

from jaxsim import Logit, MixedLogit

pytestmark = pytest.mark.usefixtures("brief_compiling")

KINDS = ["normal", "lognormal", "negative_lognormal", "censored_normal", "triangular", "uniform"]
NORMAL = dict.fromkeys("abc", "normal")


def bind(model, n_cases):
    frame = choice_frame(1, 12, n_cases, sd=(0.5, 0.5, 0), ragged=True, gaps=True)
    return model.bind(choice_data(frame))


@pytest.mark.parametrize("kind", KINDS)
def test_each_distribution(kind):
    model = MixedLogit("a + b + c", random={"c": kind, "a": "normal"})
    check_derivatives(bind(model, 5))


@pytest.mark.parametrize("n_cases", [1, 40])
@pytest.mark.parametrize(
    "model",
    [
        Logit("a + b + c", constants=True),
        MixedLogit("a + b + c", random=NORMAL, correlated=True),
        MixedLogit(
            "a + b + c",
            random={"a": "lognormal", "b": "triangular", "c": "censored_normal"},
            correlated=["a", "c"],
            error_components=[{"pair": ["w", "x"]}],
            constants=True,
        ),
        MixedLogit("a + b + c", factors={"taste": ["a", "b"]}, constants=True),
    ],
    ids=["logit", "correlated", "assorted", "factor"],
)
def test_cross_sections_and_long_panels(model, n_cases):
    check_derivatives(bind(model, n_cases))


@pytest.mark.parametrize("n_cases", [1, 500])
def test_utilities_that_would_overflow(n_cases):
    problem = bind(MixedLogit("a + b + c", random={"a": "normal"}), n_cases)
    check_derivatives(problem, stretch=-300.0, differences=False)

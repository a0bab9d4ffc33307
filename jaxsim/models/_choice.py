"""What the choice models share: their design, their labels and a logit to start from."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, PyTree

from jaxsim.data import ChoiceData, ChoiceDesign
from jaxsim.errors import DataError
from jaxsim.estimators import Team
from jaxsim.models._model import Specification
from jaxsim.models._separation import Comparisons
from jaxsim.solvers import Quadratic, newton_steps

_MOST_CASES_FOR_START = 20_000


class ChoiceSpecification(Specification):
    design: ChoiceDesign

    @property
    def coefficient_names(self) -> tuple[str, ...]:
        """The first columns of ``unit["x"]``. Any later ones are error components."""
        return self.design.names

    @property
    def variables(self) -> dict[str, bool]:
        return self.design.variables

    def count(self, data: ChoiceData) -> int:
        return data.n_cases

    def label_predictions(self, values: np.ndarray, data: ChoiceData) -> pd.DataFrame:
        return pd.DataFrame(data.unpad(values), index=data.cases, columns=data.alternatives)

    def with_outcomes(self, data: ChoiceData, drawn: np.ndarray) -> ChoiceData:
        utilities = np.where(data.available, data.unpad(drawn), -np.inf)
        if data.rank is None:
            return data.with_outcomes(utilities.argmax(axis=1))
        # Each case ranks as many alternatives as it did.
        rank = (-utilities).argsort(axis=1).argsort(axis=1) + 1
        rank = np.where(rank <= data.rank.max(axis=1, keepdims=True), rank, 0)
        return data.with_outcomes(utilities.argmax(axis=1), rank)

    def extra_instruments(self, formula: str, data: ChoiceData) -> np.ndarray:
        return data.pad(ChoiceDesign(formula, data, base=self.design.base).matrix(data))

    def comparisons(self, arrays: PyTree) -> Comparisons:
        x = arrays["x"][..., : len(self.design.names)]
        chosen = np.take_along_axis(x, arrays["choice"][:, :, None, None], axis=2)
        return Comparisons((chosen - x)[arrays["available"]])

    def explain(self, names: Sequence[str], arrays: PyTree) -> str | None:
        x, available = np.asarray(arrays["x"]), np.asarray(arrays["available"])
        level = [
            name
            for name, size in zip(
                self.design.names, within_case_spread(x, available, Team()), strict=False
            )
            if size == 0 and name in names
        ]
        if not level:
            return None
        return (
            f"{', '.join(level)} does not vary across the alternatives of any case, so it cannot "
            "affect a choice. Drop it, or, if it describes the case, put it in the formula's "
            "second part, as in 'cost | income'."
        )


def require_choices(data: ChoiceData) -> np.ndarray:
    if data.choice is None:
        raise DataError("These data have no choices to fit. Pass choice= when you build them.")
    return data.choice


def within_case_spread(
    x: np.ndarray, available: np.ndarray, team: Team
) -> Float[np.ndarray, " column"]:
    """Each column's root mean square difference from the first available alternative."""
    x, available = x.reshape(-1, *x.shape[-2:]), available.reshape(-1, available.shape[-1])
    gaps = (x - x[np.arange(len(x)), available.argmax(axis=1)][:, None])[available]
    rivals = max(team.total(len(gaps) - available.any(axis=1).sum()), 1)
    return np.sqrt(team.total(np.einsum("nk,nk->k", gaps, gaps)) / rivals)


def rough_logit(
    arrays: PyTree, weights: np.ndarray, n_means: int, team: Team
) -> tuple[np.ndarray, np.ndarray]:
    """Logit coefficients to start from, and the spread within cases of every column.

    A slight ridge keeps them finite and unique whatever is wrong with the data, which the fit
    itself then reports.
    """
    units, slots = np.nonzero(arrays["available"].any(axis=2) & (weights > 0)[:, None])
    every = -(-int(team.total(len(units))) // _MOST_CASES_FOR_START)
    sampled = slice(-team.before(len(units)) % every, None, every)
    at = units[sampled], slots[sampled]
    x, available, choice = (arrays[key][at] for key in ("x", "available", "choice"))
    size = within_case_spread(x, available, team)
    size = np.where(size > 0, size, 1)
    x = (x - x[np.arange(len(x)), choice][:, None])[..., :n_means] / size[:n_means]
    weight = weights[at[0]] / team.mean(weights[at[0]])
    rows, ridge = x.reshape(available.size, n_means), 0.1

    def objective(b: Any) -> Quadratic:
        # With alternatives as rows, NumPy reduces over them without a loop for each case.
        utility = np.where(available, (rows @ b).reshape(available.shape), -np.inf).T.copy()
        top = utility.max(axis=0)
        odds = np.exp(utility - top)
        total = odds.sum(axis=0)
        p = (odds / total).T
        mean = np.einsum("nj,njk->nk", p, x)
        second = np.einsum(
            "nk,nl->kl", rows * (weight[:, None] * p).reshape(-1, 1), rows, optimize=True
        )
        return Quadratic(
            team.total(weight @ (top + np.log(total))) + ridge * b @ b / 2,
            team.total(weight @ mean) + ridge * b,
            team.total(second - (mean.T * weight) @ mean) + ridge * np.eye(n_means),
        )

    if n_means == 0:
        return np.zeros(0), size
    far = np.full(n_means, np.inf)
    steps = newton_steps(objective, np.zeros(n_means), lower=-far, upper=far, max_steps=20)
    found = np.zeros(n_means)
    for state in steps:
        found = np.asarray(state.x)
        if state.decrement < 1:
            break
    return found / size[:n_means], size

"""What the choice models share: their design, their labels and a logit to start from."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from types import MappingProxyType
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float, Int, PyTree

from jaxsim.data import (
    Characteristics,
    ChoiceData,
    ChoiceDesign,
    by_chooser,
    frequencies,
    in_parts,
    packed,
    unpacked,
    with_counts,
)
from jaxsim.draws import Stream
from jaxsim.errors import DataError
from jaxsim.models.base._model import Model, Specification, padding_of
from jaxsim.models.base._null import NullLikelihoods, null_for_choices
from jaxsim.models.base._separation import Comparisons
from jaxsim.runtime import Padding, Processes, Task
from jaxsim.solvers import Quadratic, newton_steps

_MOST_CASES_FOR_START = 20_000
_DRAWS_FOR_PROBABILITIES = 4096


class OnChoices(Specification):
    """With counted choices, the arrays that hold outcomes have the units of ``by_chooser``."""

    uses_ranks = False

    def count(self, data: ChoiceData) -> int:
        people = frequencies(data)
        return data.n_cases if people is None else int(people.sum())

    def weights(self, data: ChoiceData) -> Float[np.ndarray, " unit"]:
        return by_chooser(data).weights

    def frequencies(self, data: ChoiceData) -> Int[np.ndarray, " unit"] | None:
        return frequencies(data)

    def unit_labels(self, data: ChoiceData) -> Any:
        return by_chooser(data).units

    def clusters(self, data: ChoiceData, cluster: Any) -> Int[np.ndarray, " unit"]:
        codes = data.cluster_codes(cluster)
        return codes if data.counts is None else codes[np.nonzero(data.counts)[0]]

    def doubts(self, data: ChoiceData) -> list[str]:
        if self.uses_ranks or data.rank is None:
            return []
        # The second of two alternatives follows from the first.
        if not ((data.rank.max(axis=1) > 1) & (data.available.sum(axis=1) > 2)).any():
            return []
        return [
            "This model uses only each case's first rank, and ignores the others. To use them all, "
            "fit a logit to data.exploded(), or fit RankOrderedProbit. To fit the first alone, "
            "build the data with choice= in place of rank=."
        ]


class ChoiceSpecification(OnChoices):
    """A model of utilities, which can predict."""

    design: Any
    """A ``ChoiceDesign``, or its like for a utility function."""
    characteristics: Sequence[Characteristics] = ()
    """Its other formulas, which describe the units."""
    components: Mapping[str, Sequence[Hashable] | None] = MappingProxyType({})
    """Each error component's group of alternatives, or ``None`` where it is a column."""

    @property
    def utility(self) -> Any:
        """The :class:`Utility`, if the user gave a function in place of a formula."""
        return None

    @property
    def coefficient_names(self) -> tuple[str, ...]:
        """The first columns of ``unit["x"]``. Any later ones are error components."""
        return self.design.names

    @property
    def variables(self) -> dict[str, bool]:
        return self.design.variables

    def with_terms(self, columns: Sequence[str]) -> Model | None:
        """If the model is a plain logit, the same one with these columns added."""
        return None

    @property
    def blank_levels(self) -> Mapping[str, Sequence[Hashable]]:
        return self.design.blank_levels

    def laid_out(self, data: ChoiceData) -> ChoiceData:
        return packed(data) if self.may_pack else data

    def in_parts(self, table: ChoiceData) -> Iterator[ChoiceData]:
        return in_parts(table, [self.design, *self.characteristics])

    def padding(self, data: ChoiceData) -> Padding | None:
        return padding_of(np.bincount(data.unit_of_case)) if data.max_cases > 1 else None

    def simulate(self, params: PyTree, data: ChoiceData, rng: np.random.Generator) -> ChoiceData:
        if getattr(data, "counts", None) is None:
            return super().simulate(params, data, rng)
        assert data.counts is not None
        function, arrays = self.function_for(data), self.arrays(data, outcomes=False)
        n_draws = _DRAWS_FOR_PROBABILITIES if function.n_dims else 1
        shared = Stream(jax.random.key(0), 1, n_draws, function.n_dims, shared=True)
        task = Task(type(function).predict, function, params)
        predicted = self.each_unit(task, data, arrays, shared)
        p = self.label_predictions(predicted, data).to_numpy()
        # NumPy gives the last alternative what rounding leaves, so the likeliest goes there.
        order = p.argsort(axis=1)
        drawn = rng.multinomial(data.counts.sum(axis=1), np.take_along_axis(p, order, axis=1))
        return with_counts(data, np.take_along_axis(drawn, order.argsort(axis=1), axis=1))

    def label_predictions(self, values: np.ndarray, data: ChoiceData) -> pd.DataFrame:
        values = unpacked(data.unpad(values), self.laid_out(data))
        return pd.DataFrame(values, index=data.cases, columns=data.alternatives, copy=False)

    def with_outcomes(self, data: ChoiceData, drawn: np.ndarray) -> ChoiceData:
        utilities = np.where(
            data.available, unpacked(data.unpad(drawn), self.laid_out(data)), -np.inf
        )
        if data.rank is None:
            return data.with_outcomes(utilities.argmax(axis=1))
        # Each case ranks as many alternatives as it did.
        rank = (-utilities).argsort(axis=1).argsort(axis=1) + 1
        rank = np.where(rank <= data.rank.max(axis=1, keepdims=True), rank, 0)
        return data.with_outcomes(utilities.argmax(axis=1), rank)

    def null_likelihoods(self, params: PyTree, data: ChoiceData) -> NullLikelihoods:
        return null_for_choices(data.exploded() if self.uses_ranks else data)

    def extra_instruments(self, formula: str, data: ChoiceData) -> np.ndarray:
        design = ChoiceDesign(formula, data, base=self.design.base)
        return data.pad(design.matrix(self.laid_out(data)))

    def comparisons(self, arrays: PyTree) -> Comparisons | None:
        x = arrays["x"][..., : len(self.design.names)]
        chosen = np.take_along_axis(x, arrays["choice"][:, :, None, None], axis=2)
        return Comparisons((chosen - x)[arrays["available"]])

    def explain(self, names: Sequence[str], arrays: PyTree) -> str | None:
        x, available = np.asarray(arrays["x"]), np.asarray(arrays["available"])
        level = [
            name
            for name, size in zip(
                self.design.names, within_case_spread(x, available, Processes()), strict=False
            )
            if size == 0 and name in names
        ]
        if not level:
            return self._repeated_constant(names, x, available)
        return (
            f"{', '.join(level)} does not vary across the alternatives of any case, so it cannot "
            "affect a choice. Drop it, or, if it describes the case, put it in the formula's "
            "second part, as in 'cost | income'."
        )

    def _repeated_constant(
        self, names: Sequence[str], x: np.ndarray, available: np.ndarray
    ) -> str | None:
        """The cause, where one alternative has attributes that never vary, and no other has."""
        n_constants = len(self.design.alternatives) - 1
        columns = [k for k, name in enumerate(self.design.names) if name in names]
        terms = [k for k in columns if k >= n_constants]
        is_by_label = available.shape[2] == len(self.design.alternatives)
        if not (self.design.has_constants and is_by_label and terms and len(terms) < len(columns)):
            return None
        alternative, rows = np.nonzero(available)[2], x[available][:, terms]
        offered, first = np.unique(alternative, return_index=True)
        has_row = ((j, (rows == rows[k]).all(axis=1)) for j, k in zip(offered, first, strict=True))
        same = [j for j, cells in has_row if np.array_equal(cells, alternative == j)]
        if len(same) != 1:
            return None
        label = self.design.alternatives.tolist()[same[0]]
        cure = (
            "Leave their columns blank in its rows"
            if label in self.design.opt_out
            else f"If it is an opt-out, with a category of its own, build the data with "
            f"opt_out={[*self.design.opt_out, label]}"
        )
        return (
            f"These terms are the same in every row of {label!r}, so together they repeat its "
            f"constant. {cure}. Otherwise drop or fix one of these parameters."
        )


def require_choices(data: ChoiceData) -> np.ndarray:
    if data.choice is None:
        raise DataError("These data have no choices to fit. Pass choice= when you build them.")
    return data.choice


def within_case_spread(
    x: np.ndarray, available: np.ndarray, processes: Processes
) -> Float[np.ndarray, " column"]:
    """Each column's root mean square difference from the first available alternative."""
    x, available = x.reshape(-1, *x.shape[-2:]), available.reshape(-1, available.shape[-1])
    gaps = (x - x[np.arange(len(x)), available.argmax(axis=1)][:, None])[available]
    rivals = max(processes.total(len(gaps) - available.any(axis=1).sum()), 1)
    return np.sqrt(processes.total(np.einsum("nk,nk->k", gaps, gaps)) / rivals)


def starting_logit(
    arrays: PyTree, weights: np.ndarray, n_means: int, processes: Processes
) -> tuple[np.ndarray, np.ndarray]:
    """Logit coefficients to start from, and the spread within cases of every column.

    A slight ridge keeps them finite and unique whatever is wrong with the data, which the fit
    itself then reports.
    """
    units, slots = np.nonzero(arrays["available"].any(axis=2) & (weights > 0)[:, None])
    every = -(-int(processes.total(len(units))) // _MOST_CASES_FOR_START)
    sampled = slice(-processes.offset(len(units)) % every, None, every)
    at = units[sampled], slots[sampled]
    x, available, choice = (arrays[key][at] for key in ("x", "available", "choice"))
    size = within_case_spread(x, available, processes)
    size = np.where(size > 0, size, 1)
    x = (x - x[np.arange(len(x)), choice][:, None])[..., :n_means] / size[:n_means]
    weight = weights[at[0]] / processes.mean(weights[at[0]])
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
            processes.total(weight @ (top + np.log(total))) + ridge * b @ b / 2,
            processes.total(weight @ mean) + ridge * b,
            processes.total(second - (mean.T * weight) @ mean) + ridge * np.eye(n_means),
        )

    if n_means == 0:
        return np.zeros(0), size
    far = np.full(n_means, np.inf)
    steps = newton_steps(objective, np.zeros(n_means), lower=-far, upper=far, max_steps=20)
    coefficients = np.zeros(n_means)
    for state in steps:
        coefficients = np.asarray(state.x)
        if state.decrement < 1:
            break
    return coefficients / size[:n_means], size

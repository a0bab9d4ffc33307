"""A logit's nests and data sources: their options, arrays, parameters and identification."""

from collections.abc import Hashable, Iterator, Mapping, Sequence

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int, PyTree

from jaxsim.data import ChoiceData, offers, source_codes
from jaxsim.errors import ModelError, did_you_mean
from jaxsim.models.base._functions import Parameter
from jaxsim.models.logit._kernel import Kernel
from jaxsim.models.mixture._mixing_options import listed, plain
from jaxsim.runtime import Processes

Nests = Mapping[Hashable, Sequence[Hashable]]

_LEAST_DISSIMILARITY, _SMALL_DISSIMILARITY = 0.01, 0.1
# At one, the allocations would have no effect.
_FIRST_DISSIMILARITY = 0.75
_CASES_AT_A_TIME = 2**14


def checked_nests(nests: object) -> dict[Hashable, list[Hashable]] | None:
    if nests is None:
        return None
    if not isinstance(nests, Mapping) or any(
        members is None or isinstance(members, Mapping) for members in nests.values()
    ):
        raise ModelError(
            "nests must be a dict from each nest's name to its alternatives, such as "
            f"{{'transit': ['bus', 'train']}}, not {nests!r}. Nests do not hold other nests."
        )
    return {plain(name): [*map(plain, listed(members))] for name, members in nests.items()}


def require_alternatives(what: str, labels: Sequence[Hashable], data: ChoiceData) -> None:
    unknown = [label for label in labels if label not in data.alternatives.tolist()]
    if unknown or not labels:
        raise ModelError(
            f"{what} lists {unknown or 'nothing'}, but the alternatives are "
            f"{data.alternatives.tolist()}."
            + "".join(did_you_mean(label, data.alternatives) for label in unknown[:1])
        )


class KernelDesign:
    """What ``nests`` and ``scale_by`` make of data. Without either, its ``kernel`` is ``None``."""

    def __init__(self, nests: Nests | None, scale_by: Hashable | None, data: ChoiceData) -> None:
        self.nests, self._scale_by = dict(nests or {}), scale_by
        self._nests_of: dict[Hashable, list[int]] = {}
        for m, (name, members) in enumerate(self.nests.items()):
            require_alternatives(f"Nest {name!r}", members, data)
            if len(set(members)) < len(members):
                raise ModelError(f"Nest {name!r} lists an alternative twice. Give each once.")
            if len(members) == len(data.alternatives):
                raise ModelError(
                    f"Nest {name!r} holds all the alternatives, so its dissimilarity would only "
                    "rescale utility. Leave one of them out, or drop the nest."
                )
            for label in data.alternatives[data.alternatives.get_indexer(pd.Index([*members]))]:
                self._nests_of.setdefault(label, []).append(m)
        self._levels = [] if scale_by is None else data.levels(scale_by)
        if len(self._levels) == 1:
            raise ModelError(
                f"scale_by={scale_by!r} needs two or more sources, but that column is "
                f"{self._levels[0]!r} in every case. Pool the data, or leave the option out."
            )
        self._shared = {label: own for label, own in self._nests_of.items() if len(own) > 1}
        shared_out = tuple(map(tuple, self._shared.values()))
        kernel = Kernel(len(self.nests), shared_out, len(self._levels[1:]))
        self.kernel = kernel if kernel.size else None

    @property
    def title(self) -> str:
        return "cross-nested logit" if self._shared else "nested " * bool(self.nests) + "logit"

    @property
    def variables(self) -> dict[str, bool]:
        return {} if self._scale_by is None else {str(self._scale_by): True}

    def _with_starts(self) -> Iterator[tuple[Parameter, float]]:
        for name in (names := list(self.nests)):
            lowest = _LEAST_DISSIMILARITY
            yield Parameter(f"lambda[{name}]", lowest, is_ratio=True), _FIRST_DISSIMILARITY
        for label, nests in self._shared.items():
            coupled = (0, 1) if len(nests) > 2 else None
            for k, m in enumerate(nests[:-1]):
                name = f"alpha[{label}, {names[m]}]"
                yield Parameter(name, 0.0, 1.0, coupled, is_share=True), 1 / (len(nests) - k)
        for level in self._levels[1:]:
            level = int(level) if isinstance(level, float) and level.is_integer() else level
            yield Parameter(f"relative_scale[{level}]", 0.0, is_ratio=True), 1.0

    @property
    def parameters(self) -> list[Parameter]:
        return [parameter for parameter, _ in self._with_starts()]

    @property
    def start(self) -> Float[np.ndarray, " ancillary"]:
        return np.array([value for _, value in self._with_starts()])

    def _links(self, alternatives: pd.Index) -> Int[np.ndarray, "alternative layer"]:
        """An alternative that no nest names stands alone, as a new one does."""
        own, count = dict(self._nests_of), len(self.nests) + 1
        for label, nests in self._shared.items():
            own[label] = list(range(count, count := count + len(nests)))
        links = np.full((len(alternatives), max(map(len, own.values()))), -1, np.int32)
        for row, label in zip(links, alternatives, strict=True):
            numbers = own.get(label, [len(self.nests)])
            row[: len(numbers)] = numbers
        return links

    def arrays(self, data: ChoiceData) -> dict[str, np.ndarray]:
        arrays = {}
        if self.nests:
            places = offers(data)
            arrays["links"] = data.pad(self._links(data.alternatives)[places])
        if self._levels:
            codes = source_codes(data, self._scale_by, self._levels)
            arrays["source"] = data.pad(np.eye(len(self._levels))[codes, 1:])
        return arrays

    @property
    def _dissimilarities(self) -> list[str]:
        return [parameter.name for parameter in self.parameters[: len(self.nests)]]

    def shrinkage(self, fixed: Mapping[str, float]) -> float:
        """By how much a logit's utilities must shrink to suit a small, fixed dissimilarity."""
        held = (fixed.get(name, 1) / _FIRST_DISSIMILARITY for name in self._dissimilarities)
        return min([1, *held])

    def why_failed(self, free: pd.Series) -> str | None:
        for name in (n for n in self._dissimilarities if free.get(n, 1) < _SMALL_DISSIMILARITY):
            return (
                f"Not converged: {name} runs to zero, where the choice within that nest has no "
                "noise or owes nothing to the regressors. Try other nests, or give a limit such "
                f"as bounds={{'lambda': ({_SMALL_DISSIMILARITY}, None)}}."
            )
        return None

    def remarks(self, params: pd.Series) -> list[str]:
        return [
            f"{name} is above one, so the model is not consistent with utility maximisation for "
            "all values of the regressors. If it is significantly so, try other nests."
            for name in self._dissimilarities
            if params[name] > 1
        ]

    def _slopes(
        self, utility: Float[np.ndarray, "case alternative"], cases: PyTree
    ) -> Float[np.ndarray, "case alternative parameter"]:
        """At the plain logit, what each dissimilarity and each scale adds to utility."""
        assert self.kernel is not None
        slopes = [utility * source[:, None] for source in cases.get("source", np.zeros(0)).T]
        odds = np.exp(utility - utility.max(axis=1, keepdims=True)) + np.finfo(float).tiny
        for m in reversed(range(len(self.nests))):
            links = cases["links"]
            is_member = ((self.kernel.nest_of_link[links] == m) & (links >= 0)).any(axis=2)
            share = is_member * cases["available"] / (links >= 0).sum(axis=2)
            within = np.where(share > 0, share * odds, 0)
            total = within.sum(axis=1, keepdims=True)
            ratio = np.divide(total, within, out=np.ones_like(within), where=within > 0)
            slopes.insert(0, share * np.log(ratio))
        return np.stack(slopes, axis=2)

    def require_identified(
        self,
        arrays: PyTree,
        coefficients: Float[np.ndarray, "#unit column"],
        free: Bool[np.ndarray, " column"],
        is_own_free: Bool[np.ndarray, " ancillary"],
        processes: Processes,
    ) -> None:
        """Raise if the free coefficients can do all that some dissimilarity or scale does.

        Utility is ``arrays["x"] @ coefficients``, which should be no special point.
        """
        units, slots = np.nonzero(arrays["available"].any(axis=2))
        coefficients = np.broadcast_to(coefficients, (len(arrays["x"]), len(free)))
        gram = 0
        for some in np.array_split(np.arange(len(units)), 1 + len(units) // _CASES_AT_A_TIME):
            cases = {key: array[units[some], slots[some]] for key, array in arrays.items()}
            first = np.arange(len(some)), cases["available"].argmax(axis=1)
            x = (cases["x"] - cases["x"][first][:, None]) * cases["available"][..., None]
            slopes = self._slopes(np.einsum("njk,nk->nj", x, coefficients[units[some]]), cases)
            rows = np.concatenate([x[..., free], slopes - slopes[first][:, None]], axis=2)
            gram += (rows := rows[cases["available"]]).T @ rows
        size = np.sqrt(np.diagonal(gram := processes.total(gram)))
        gram = gram / np.outer(*[np.where(size > 0, size, 1)] * 2)
        known = list(range(free.sum()))
        tried = [
            pair for pair in zip(self.parameters, is_own_free, strict=True) if pair[0].is_ratio
        ]
        for k, (parameter, is_free) in enumerate(tried):
            if is_free:
                own = free.sum() + k
                fit = np.linalg.lstsq(gram[np.ix_(known, known)], gram[known, own], rcond=1e-12)[0]
                if gram[own, own] - fit @ gram[known, own] < 1e-10:
                    raise ModelError(self._cause(k, parameter.name, is_idle=size[own] == 0))
                known.append(own)

    def _cause(self, k: int, name: str, *, is_idle: bool) -> str:
        hold = f"hold it with fixed={{{name!r}: 1}}"
        if k >= len(self.nests):
            return (
                f"{name} is not identified: the coefficients alone can rescale that source's "
                f"utilities. Let the sources share the coefficient of some attribute, or {hold}."
            )
        nest, members = list(self.nests.items())[k]
        if is_idle:
            why = "no case offers two of its alternatives beside another"
            why = (
                "it holds one alternative, which stands alone without it"
                if len(members) == 1
                else why
            )
            return f"Nest {nest!r} is not identified: {why}. Drop the nest, or {hold}."
        return (
            f"Nest {nest!r} is not identified: the other parameters can do all that {name} does. "
            "It needs a regressor that varies over cases, an alternative outside it on offer, and "
            f"other members than any other nest. Drop the nest, or {hold}."
        )

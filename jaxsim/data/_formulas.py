"""Turn one sum of terms into columns, and remember the coding for new data."""

import copy
import inspect
import re
import warnings
from collections.abc import Iterator, Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxsim.errors import DataError, FitWarning, ModelError, did_you_mean, require_few_parameters

from . import _code, _columns, _misreadings, _other_rows
from ._arithmetic import is_dummy
from ._blanks import AroundBlanks, Blank
from ._expressions import Evaluation, FirstData
from ._lags import Timeline
from ._memory import require_memory
from ._messages import Groups, listing, show
from ._parsing import Table, as_python, columns_used, names_in, parse, plain_columns
from ._revisions import is_first_revision

_DUMMIES = re.compile(r"\bC\(`?([^`,()]+)`?[,)]")
_MOST_UNDECLARED_LEVELS = 100
_ROW_BY_ROW = (
    " Python's and, or, not, if, in, min, max and a < x < b do not work row by row. Write "
    "(a < x) & (x < b), | for or, ~ for not, np.where(), np.isin(), np.minimum() or np.maximum()."
)


class _Dependence(NamedTuple):
    """The columns of a factor that reads other rows, and their fingerprint in the first data."""

    columns: tuple[str, ...]
    digest: str


class Terms:
    """The columns of a sum of terms, coded as in the data that it first saw.

    With `intercept`, the formula decides whether there is an `Intercept` column. Without, there
    is none, and categories are coded as if there were: against a reference level. Only rows that
    have a `timeline` can be lagged. `blank` gives the rows in which a column holds a stand-in,
    which no factor that reads the column sees.
    """

    names: tuple[str, ...]
    variables: dict[str, bool]
    """The columns that it reads, and whether it reads each only as labels."""
    reads: tuple[frozenset[str], ...]
    """The columns behind each of `names`."""
    from_other_rows: frozenset[str] = frozenset()
    """The columns that a row reads from other rows, by a lag or otherwise."""

    # These defaults describe a pickle of the first revision, which lacks the attributes.
    _first: FirstData | None = None
    """None if the formula keeps the meaning that it had in the first revision."""
    _is_outdated = False
    """Whether that meaning is known to give the first data other columns than today's."""
    _dependent: Mapping[str, _Dependence] = MappingProxyType({})

    def __init__(
        self,
        text: str,
        table: Table,
        groups: Groups,
        *,
        intercept: bool,
        timeline: Timeline | None = None,
        blank: Blank | None = None,
    ):
        self._text = text
        self._spec: Any = None
        self._plain = plain_columns(text, table, intercept)
        if self._plain is not None:
            self._has_ones, self.variables = intercept, dict.fromkeys(self._plain, False)
            self.names = ("Intercept",) * intercept + self._plain
            self.reads = (frozenset(),) * intercept + tuple(frozenset([n]) for n in self._plain)
            return
        whole = text if intercept else f"{text} + 1"
        formula = parse(whole, text, table)
        self.variables = columns_used(formula, table)
        self._numeric = {name for name in self.variables if _columns.is_numeric(table.get(name))}
        inputs = self._inputs(table, groups)
        factors = {str(factor) for term in formula for factor in term.factors}
        categories = factors & set(inputs.select_dtypes("category"))
        for name in (name for name in {*_DUMMIES.findall(text), *categories} if name in inputs):
            shape = len(inputs), inputs[name].nunique()
            require_memory(shape, f"The dummies of {show(name)}", "Merge its categories.")
            if name in categories or {f"C({name})", f"C(`{name}`)"} & factors:
                require_few_parameters(shape[1] - 1)
        evaluation = AroundBlanks(text, inputs, groups, timeline, FirstData(), blank, is_first=True)
        if is_first_revision():
            earlier = self._evaluate(formula, inputs.copy())
            self._spec = earlier.model_spec
            self._is_outdated = not self._gives(formula, evaluation, earlier)
        if not self._is_outdated:
            self._learn(whole, formula, evaluation)
        self._skip = 0 if intercept else 1
        self.names = tuple(str(name) for name in self._spec.column_names[self._skip :])
        reads = {
            place: frozenset(columns_used([term], table))
            for term, places in self._spec.term_indices.items()
            for place in places
        }
        self.reads = tuple(reads[place] for place in sorted(reads))[self._skip :]
        for expression, (_, state) in self._spec.encoder_state.items():
            coded = any(expression in name for name in self.names)
            if len(state.get("categories", ())) == 1 and not coded:
                raise DataError(
                    f"{show(expression)} has only one category, {listing(state['categories'])}, "
                    "so it has no effect to estimate. Remove it from the formula."
                )

    def _learn(self, whole: str, formula: Any, evaluation: AroundBlanks) -> None:
        """Fix the coding and the statistics, and warn of what may not be meant."""
        for caution in _misreadings.unbracketed_comparisons(whole):
            warn(caution)
        self._spec = self._evaluate(formula, evaluation).model_spec
        self._first, inputs = evaluation.first, evaluation.inputs
        coded = [name for name, (_, state) in self._spec.encoder_state.items() if state]
        coded += [name for name in self.variables if is_dummy(inputs[name])]
        cautions = [*evaluation.cautions, *_misreadings.term_operators(whole, coded)]
        self._dependent = dependent = {}
        for code, own in evaluation.parts.items():
            if _other_rows.reads_other_rows(own, code):
                columns = tuple(name for name, _ in names_in(code, list(inputs.columns)))
                dependent[code] = _Dependence(columns, _other_rows.digest(inputs, columns))
            if (code in dependent or "[" in code) and _other_rows.reads_order(own, code):
                cautions.append(_order_caution(code, evaluation.groups, evaluation.timeline))
        readers = *evaluation.lags.values(), *dependent.values()
        self.from_other_rows = frozenset(name for reader in readers for name in reader.columns)
        for caution in dict.fromkeys(cautions):
            warn(caution)

    def columns(
        self,
        table: Table,
        groups: Groups,
        timeline: Timeline | None = None,
        blank: Blank | None = None,
    ) -> Iterator[Float[np.ndarray, " row"]]:
        """One finite column for each of `names`."""
        if self._plain is not None:
            if self._has_ones:
                yield np.ones(len(groups.of_row))
            for name in self._plain:
                yield _columns.numbers(table.get(name), groups)
            return
        matrix = np.asarray(self._matrix(table, groups, timeline, blank), dtype=np.float64)
        for name, values in zip(self.names, matrix.T[self._skip :], strict=True):
            bad = ~np.isfinite(values)
            if bad.any():
                cure = (
                    "Check for the logarithm of a number that is not positive, or a division by "
                    "zero."
                )
                if any(code in name for code in self._dependent):
                    cure = (
                        "It reads other rows, which may be lacking. Compute it as a column of the "
                        "frame, and fill or drop the rows where it has no value."
                    )
                raise DataError(
                    f"The term {show(name)} is undefined or infinite in {groups.where(bad)}. {cure}"
                )
            yield values

    def _matrix(
        self, table: Table, groups: Groups, timeline: Timeline | None, blank: Blank | None
    ) -> Any:
        inputs = self._inputs(table, groups)
        self._refuse_new_categories(inputs, groups)
        if self._first is None:
            return self._first_revision_matrix(inputs, groups, timeline)
        for code, (columns, digest) in self._dependent.items():
            if _other_rows.digest(inputs, columns) != digest:
                warn(
                    f"{_code.as_term(code)} reads other rows, and these values are not the fitted "
                    "ones, so a row's result depends on which rows come with it. An effect moves "
                    "all of them at once, and may cancel. Compute the term as a column of the "
                    "frame, or use center() or scale(), which keep the fitted data's statistics."
                )
        evaluation = AroundBlanks(
            self._text, inputs, groups, timeline, self._first, blank, is_first=False
        )
        return self._evaluate(self._spec, evaluation)

    def _first_revision_matrix(
        self, inputs: pd.DataFrame, groups: Groups, timeline: Timeline | None
    ) -> Any:
        """The columns that go with estimates of the first revision."""
        matrix = self._evaluate(self._spec, inputs.copy())
        today = Evaluation(self._text, inputs, groups, timeline, FirstData(), is_first=True)
        if self._is_outdated or not self._gives(copy.deepcopy(self._spec), today, matrix):
            warn(
                f"The formula {self._text!r} was saved by a release of jaxsim that computed other "
                "columns from it, for example with ^ as exclusive or, a sum of booleans as 'or', "
                "integers that overflow or a lag across units. Those columns are used, since the "
                "saved estimates belong to them. Fit the model again."
            )
        elif today.first.statistics or any(
            _other_rows.reads_other_rows(today, code) for code in today.values
        ):
            warn(
                f"The formula {self._text!r} reads other rows, and was pickled without the first "
                "data's statistics, so it uses those of the data at hand. Build the design again."
            )
        return matrix

    def _gives(self, spec: Any, evaluation: Evaluation, matrix: Any) -> bool:
        """Whether today's meaning of the formula gives this matrix."""
        try:
            today = self._evaluate(spec, evaluation)
        except (DataError, ModelError):
            return False
        return today.model_spec.column_names == matrix.model_spec.column_names and (
            _other_rows.is_same(np.asarray(today, dtype=float), np.asarray(matrix, dtype=float))
        )

    def _inputs(self, table: Table, groups: Groups) -> pd.DataFrame:
        inputs = {}
        for name, as_labels in self.variables.items():
            values = table.get(name)
            if name in self._numeric:
                if as_labels:
                    missing = values.isna().to_numpy()
                    _columns.require_present(values, missing, groups, are_levels=True)
                floats = _columns.numbers(values, groups)
                inputs[name] = _columns.as_native(values) if _columns.is_numeric(values) else floats
            elif values.dtype.kind in "mM":
                _columns.require_present(values, values.isna().to_numpy(), groups)
                inputs[name] = values.array
            else:
                if not as_labels and self._spec is None:
                    _require_categories(values, groups)
                codes, levels = _columns.labels(values, groups)
                inputs[name] = pd.Categorical.from_codes(codes, categories=levels)
        inputs = {as_python(name): values for name, values in inputs.items()} | inputs
        return pd.DataFrame(inputs, index=pd.RangeIndex(len(groups.of_row)), copy=False)

    def _evaluate(self, spec: Any, source: Evaluation | pd.DataFrame) -> Any:
        """The model matrix. A bare frame is evaluated as in the first revision."""
        from formulaic.errors import DataMismatchWarning, FormulaicError
        from formulaic.materializers import PandasMaterializer

        from ._materializer import Materializer

        is_bare = isinstance(source, pd.DataFrame)
        materializer = PandasMaterializer(source) if is_bare else Materializer(source)
        # Undefined values are reported by `columns`, with the cases they belong to.
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("error", DataMismatchWarning)
            try:
                return materializer.get_model_matrix(spec, na_action="ignore", output="numpy")
            except DataMismatchWarning as warning:
                found = re.search(r"\{.*\}", str(warning))
                entries = re.sub(r"np\.\w+\((.*?)\)", r"\1", found[0] if found else str(warning))
                raise DataError(
                    f"A term of {self._text!r} meets categories that are new or undefined: "
                    f"{entries}. Recode them, or drop their rows."
                ) from None
            except (FormulaicError, TypeError, ValueError) as error:
                if isinstance(error.__cause__, DataError | ModelError):
                    raise error.__cause__ from None
                cure = _ROW_BY_ROW if "truth value" in str(error) else ""
                raise ModelError(f"Cannot evaluate {self._text!r}: {error}{cure}") from error

    def _refuse_new_categories(self, inputs: pd.DataFrame, groups: Groups) -> None:
        for expression, (_, state) in self._spec.encoder_state.items():
            wrapped = re.fullmatch(r"C\(`?(.+?)`?(,.*)?\)", expression)
            name = wrapped[1] if wrapped else expression
            if "categories" not in state or name not in inputs:
                continue
            known = list(state["categories"])
            new = ~inputs[name].isin(known).to_numpy()
            if new.any():
                raise DataError(
                    f"Column {show(name)} holds {listing(inputs[name][new].unique())} in "
                    f"{groups.where(new)}, but the model knows only {listing(known, 12)}. "
                    "Recode it as one of these, or fit on data that include it."
                    f"{did_you_mean(inputs[name][new].iloc[0], known)}"
                )


def warn(message: str) -> None:
    """Warn at the user's own line. Opening a file of the first revision stays quiet."""
    if is_first_revision():
        return
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "jaxsim":
        level, frame = level + 1, frame.f_back
    warnings.warn(message, FitWarning, stacklevel=level)


def _order_caution(code: str, groups: Groups, timeline: Timeline | None) -> str:
    term, noun = _code.as_term(code), groups.noun
    if timeline is not None:
        return (
            f"{term} depends on the order of the rows, and runs across units, from the last row "
            "of one into the first of the next. Use lag(x), which stays within a unit, or compute "
            "the column in the frame with groupby."
        )
    return (
        f"{term} depends on the order of the rows, and may run across {noun}s. Here the rows are "
        f"sorted by {noun}{' and alternative' * (noun == 'case')}, and not as in the frame. "
        "Compute the column in the frame with groupby."
    )


def _require_categories(values: pd.Series, groups: Groups) -> None:
    """Refuse text that would become dummies, where that is unlikely to be meant."""
    name = str(values.name)
    written = _code.quoted(name)
    otherwise = f" If these are categories, write C({written}) in the formula."
    _columns.refuse_numbers_as_text(values, groups, otherwise)
    distinct = values.dropna().unique()
    if len(distinct) > _MOST_UNDECLARED_LEVELS and not isinstance(
        values.dtype, pd.CategoricalDtype
    ):
        raise DataError(
            f"Column {show(name)} holds text with {len(distinct):,} different entries, such as "
            f"{listing(distinct, 3)}, and each would get a dummy. If they are amounts, remove the "
            f"units and convert them with pandas.to_numeric.{otherwise}"
        )

"""A utility function in the place of a formula."""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxsim.data import ChoiceData, in_parts
from jaxsim.errors import DataError, ModelError
from jaxsim.models.base._choice import ChoiceSpecification
from jaxsim.models.base._choice_columns import ALTERNATIVE, Column, by_name, columns_read
from jaxsim.models.base._separation import Comparisons
from jaxsim.models.mixture._named import NamedCoefficients, function_name
from jaxsim.runtime import Runner, Task, compiled

Function = Callable[[dict[str, Array], Mapping[Hashable, Any]], Any]
Utilities = Float[Array, "case alternative"]
_CASES_TRIED = 32


class Utility(eqx.Module):
    """One unit's utilities, which are zero where nothing is on offer."""

    function: Function
    named: NamedCoefficients = eqx.field(static=True)
    columns: tuple[Column, ...] = eqx.field(static=True)
    digest: str = eqx.field(static=True, default="")

    def of_case(self, coefficients: Float[Array, " column"], case: PyTree) -> Array:
        given = by_name(self.columns, case) | {"available": case["available"]}
        value = self.function(self.named.params(coefficients), given)
        return jnp.asarray(value, coefficients.dtype)

    def _read(self, unit: PyTree) -> PyTree:
        return {key: unit[key] for key in ("available", *(column.key for column in self.columns))}

    def forward(self, coefficients: Float[Array, " column"], unit: PyTree) -> Utilities:
        """For forward-mode derivatives, which the mask alone keeps free of NaN."""
        values = jax.vmap(self.of_case, (None, 0))(coefficients, self._read(unit))
        return jnp.where(unit["available"], values, 0)

    def __call__(self, coefficients: Float[Array, " column"], unit: PyTree) -> Utilities:
        return _through_its_jacobian(coefficients, self._read(unit), self)

    def slopes(self, coefficients: Array, unit: PyTree, name: Hashable) -> Utilities:
        """The derivative of each alternative's utility in its own value of a column."""
        key, unit = Column(name).key, self._read(unit)

        def moved(steps: Float[Array, " alternative"]) -> Utilities:
            return self.forward(coefficients, unit | {key: unit[key] + steps[:, None]})

        steps = jnp.zeros(unit["available"].shape[1], coefficients.dtype)
        return jnp.diagonal(jax.jacfwd(moved)(steps), axis1=1, axis2=2)


@eqx.filter_custom_jvp
def _through_its_jacobian(coefficients: Array, unit: PyTree, utility: Utility) -> Utilities:
    """Reverse mode then meets only the masked Jacobian, and no NaN from what is not on offer."""
    return utility.forward(coefficients, unit)


@_through_its_jacobian.def_jvp
def _jvp(primals: tuple[Array, PyTree, Utility], tangents: tuple) -> tuple[Utilities, Utilities]:
    (coefficients, unit, utility), (of_coefficients, of_unit, _) = primals, tangents
    moving = {key: tangent for key, tangent in of_unit.items() if tangent is not None}
    value, change = jax.jvp(
        lambda part: utility.forward(coefficients, unit | part),
        ({key: unit[key] for key in moving},),
        (moving,),
    )
    if of_coefficients is None:
        return value, change
    along = jax.jacfwd(utility.forward)(coefficients, unit) @ of_coefficients
    return value, along + change if moving else along


def _with_jacobian(utility: Utility, coefficients: Array, unit: PyTree) -> tuple[Array, Array]:
    return utility.forward(coefficients, unit), jax.jacfwd(utility.forward)(coefficients, unit)


class UtilityDesign:
    """What a utility function makes of data, as a ``ChoiceDesign`` is for a formula."""

    base = None
    blank_levels: Mapping[str, Sequence[Hashable]] = {}

    def __init__(self, function: Function, named: NamedCoefficients, data: ChoiceData) -> None:
        self.named, self.names, self.alternatives = named, named.names, data.alternatives
        self.title = title = function_name("utility", function)
        shape, others = data.available.shape[1:], {"available": data.available[0]}

        def trace(case: Mapping[Hashable, Any]) -> None:
            value, _ = named.traced(title, lambda values: function(named.params(values), case))
            is_list = isinstance(value, list | tuple) and all(np.shape(v) == () for v in value)
            if (found := (len(value),) if is_list else getattr(value, "shape", None)) != shape:
                raise ModelError(
                    f"{title} must return one case's utilities, of shape {shape} for the "
                    f"alternatives {self.alternatives.tolist()[:20]}, but it gave "
                    f"{type(value).__name__ if found is None else f'shape {found}'}."
                )

        utility = Utility(function, named, columns_read(trace, data, shape, others, title))
        case = others | {column.key: np.ones((*shape, 1)) for column in utility.columns}
        _, digest = named.traced(title, utility.of_case, case)
        self.utility, self._fitted = dataclasses.replace(utility, digest=digest), data

    @property
    def variables(self) -> dict[str, bool]:
        columns = (column for column in self.utility.columns if column.name != ALTERNATIVE)
        return {column.name: column.labels is not None for column in columns}  # type: ignore

    @functools.cached_property
    def _reads_positions(self) -> bool:
        """Whether it tells alternatives apart by their places, and not only by their columns."""
        data, rng = self._fitted, np.random.default_rng(0)
        tried = rng.integers(data.n_cases, size=_CASES_TRIED)
        cases = {key: data.unpad(array)[tried] for key, array in self.arrays(data).items()}
        turned = {key: np.roll(array, 1, axis=1) for key, array in cases.items()}
        values = rng.uniform(0.2, 0.8, len(self.names) + len(self.named.standard))
        with jax.enable_x64(True):
            old, new = (
                compiled(Utility.forward)(self.utility, jnp.asarray(values), x)
                for x in (cases, turned)
            )
        return not np.allclose(np.roll(old, 1, axis=1), new, equal_nan=True)

    def arrays(self, data: ChoiceData) -> dict[str, np.ndarray]:
        if data.alternatives.tolist() != self.alternatives.tolist() and self._reads_positions:
            raise DataError(
                f"{self.title} goes by the positions of {self.alternatives.tolist()}, but these "
                f"data have {data.alternatives.tolist()}. Keep every alternative, and mark those "
                "not on offer with available=."
            )
        arrays = {column.key: column.array(data) for column in self.utility.columns}
        return arrays | {"available": data.pad(data.available)}

    def linearised(
        self, coefficients: Float[np.ndarray, " column"], arrays: PyTree
    ) -> tuple[Float[np.ndarray, "unit case alternative"], Float[np.ndarray, "... column"]]:
        """The utilities and their derivatives."""
        read = self.utility._read(jax.tree.map(np.asarray, arrays))
        with jax.enable_x64(True):
            task = Task(_with_jacobian, self.utility, coefficients, n_passes=len(coefficients))
            return Runner(read).run(task).each

    def why_not_finite(self, coefficients: Float[np.ndarray, " column"], data: ChoiceData) -> str:
        """Where an alternative on offer has no finite utility or derivative, if one has not."""
        values, jacobian = map(data.unpad, self.linearised(coefficients, self.arrays(data)))
        is_bad = ~np.isfinite(values)
        what = "gives NaN or infinity"
        if not is_bad.any():
            is_bad = ~np.isfinite(jacobian).all(axis=2)
            what = "has no finite derivative"
        if not is_bad.any():
            return ""
        case, place = np.argwhere(is_bad)[0]
        unit = f" of person {data.units[data.unit_of_case[case]]}" * data.has_persons
        numeric = (name for name, holds_labels in self.variables.items() if not holds_labels)
        cell = ", ".join(f"{name} = {data.column(name)[case, place]:g}" for name in numeric)
        return (
            f"{self.title} {what} at the start in {np.any(is_bad, axis=1).sum():,} of "
            f"{data.n_cases:,} cases, first for alternative {data.alternatives.tolist()[place]!r} "
            f"in case {data.cases.tolist()[case]}{unit}{f' ({cell})' * bool(cell)}. Look for a "
            "logarithm, a power or a division that these values or the start do not allow."
        )


class OnUtility(ChoiceSpecification):
    """A choice model without a linear index, in which to look for the causes of a failure."""

    @property
    def utility(self) -> Utility:
        return self.design.utility

    @property
    def named_arrays(self) -> tuple[str, ...]:
        return tuple(dict(self.design.named.shapes))

    def laid_out(self, data: ChoiceData) -> ChoiceData:
        return data

    def in_parts(self, table: ChoiceData) -> Iterator[ChoiceData]:
        return in_parts(table, self.characteristics)

    def comparisons(self, arrays: PyTree) -> Comparisons | None:
        return None

    def explain(self, names: Sequence[str], arrays: PyTree) -> str:
        return (
            "The log-likelihood does not change along a combination of them. Check that the "
            "utility function reads each, and not alike in every alternative, and that one "
            "alternative has no constant. Otherwise try another start, or fix one of them."
        )

    def misspecified(self, arrays: PyTree, free: np.ndarray) -> str | None:
        return None

    def unidentified(self, arrays: PyTree, free: np.ndarray) -> np.ndarray:
        return np.zeros_like(free)


def refuse_formula_options(formula: object, labels: object, **options: object) -> None:
    """Each of the two ways to state utility has options of its own."""
    if not callable(formula):
        if labels is not None:
            raise ModelError("labels names the arrays of a utility function. A formula needs none.")
        return
    for name in (name for name, value in options.items() if value is not None):
        raise ModelError(
            f"A utility function takes no {name}=. Write it in the function, such as a constant as "
            "params['car'] * (case['alternative'] == 'car')."
        )

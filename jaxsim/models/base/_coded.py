"""A column of labels inside a traced function."""

from collections.abc import Hashable, Iterable
from typing import Any, NoReturn

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from jaxsim.errors import ModelError, did_you_mean


class Coded:
    """It supports ``==``, ``!=``, ``isin`` and indexing, as an array of the labels would."""

    # NumPy and JAX then leave every operator to this class.
    __array_priority__ = 1000
    __hash__ = None  # type: ignore

    def __init__(self, name: Hashable, labels: tuple[Hashable, ...], codes: Int[Array, "..."]):
        self._name, self._labels, self._codes = name, labels, codes

    @property
    def shape(self) -> tuple[int, ...]:
        return self._codes.shape

    def __len__(self) -> int:
        return len(self._codes)

    def __iter__(self) -> Any:
        return (self[k] for k in range(len(self)))

    def __getitem__(self, index: Any) -> "Coded":
        return Coded(self._name, self._labels, self._codes[index])

    def _code(self, label: object) -> int:
        if not isinstance(label, Hashable) or label not in self._labels:
            raise ModelError(
                f"Column {self._name!r} has no label {label!r}. Its labels are "
                f"{list(self._labels[:20])}.{did_you_mean(label, self._labels)}"
            )
        return self._labels.index(label)

    def __eq__(self, other: object) -> Bool[Array, "..."]:  # type: ignore
        if not isinstance(other, Coded):
            return self._codes == self._code(other)
        ours = [self._labels.index(one) if one in self._labels else -2 for one in other._labels]
        if max(ours) < 0:
            raise ModelError(f"Columns {self._name!r} and {other._name!r} have no label in common.")
        # The code of a blank is -1, which picks the last entry.
        return self._codes == jnp.asarray([*ours, -2])[other._codes]

    def __ne__(self, other: object) -> Bool[Array, "..."]:  # type: ignore
        return ~(self == other)

    def isin(self, labels: Iterable[Hashable]) -> Bool[Array, "..."]:
        listed = [labels] if isinstance(labels, str) else labels
        return jnp.isin(self._codes, np.array([self._code(label) for label in listed], int))

    def _refuse(self, *_: object, **__: object) -> NoReturn:
        raise ModelError(
            f"Column {self._name!r} holds labels, such as {self._labels[0]!r}, and not numbers. "
            "Compare it with ==, != or .isin([...]), or make it numeric in the frame."
        )

    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __neg__ = _refuse
    __truediv__ = __rtruediv__ = __pow__ = __rpow__ = __matmul__ = __rmatmul__ = _refuse
    __lt__ = __le__ = __gt__ = __ge__ = __bool__ = __array__ = __index__ = _refuse
    __jax_array__ = astype = _refuse

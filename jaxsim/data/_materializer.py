"""formulaic's builder of matrices, with our own evaluation of the factors. It is slow to import."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from formulaic import ModelSpec
from formulaic.materializers import PandasMaterializer
from formulaic.utils.variables import Variable

from ._arithmetic import Value
from ._expressions import Evaluation


class Materializer(PandasMaterializer):
    INTERFACE_EXPLICIT_OVERRIDES = False

    def __init__(self, evaluation: Evaluation) -> None:
        super().__init__(evaluation.inputs, context={})
        self._evaluation = evaluation

    def _evaluate(self, expr: str, metadata: Any, spec: ModelSpec) -> tuple[Value, set[Variable]]:
        return self._evaluation.factor(expr, spec.transform_state), set()

    def _encode_numerical(
        self,
        values: Value,
        metadata: Any,
        encoder_state: dict[str, Any],
        spec: ModelSpec,
        drop_rows: Sequence[int],
    ) -> Value:
        # An interaction multiplies these, and integers would overflow.
        if isinstance(values, pd.Series | np.ndarray) and values.dtype.kind in "biuf":
            values = np.asarray(getattr(values, "__wrapped__", values), dtype=np.float64)
        return super()._encode_numerical(values, metadata, encoder_state, spec, drop_rows)

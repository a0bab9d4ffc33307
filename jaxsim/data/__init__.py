"""A DataFrame and a formula to checked, padded arrays."""

from ._choice_data import ChoiceData
from ._choice_design import ChoiceDesign
from ._panel_data import PanelData
from ._panel_design import PanelDesign

__all__ = ["ChoiceData", "ChoiceDesign", "PanelData", "PanelDesign"]

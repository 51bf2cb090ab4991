"""The napari front end. The widgets are in `widgets`, which alone needs Qt."""

from ._actions import denoise_layer, denoise_layers, detect_layer, find_layer_defects
from ._open import open_file

__all__ = ["denoise_layer", "denoise_layers", "detect_layer", "find_layer_defects", "open_file"]

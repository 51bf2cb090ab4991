"""The magicgui widgets that the manifest registers."""

from ._batch import BatchWidget
from ._denoise import DenoiseWidget
from ._evaluation import EvaluationWidget

__all__ = ["BatchWidget", "DenoiseWidget", "EvaluationWidget"]

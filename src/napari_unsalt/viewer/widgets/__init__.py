"""The magicgui widgets that the manifest registers."""

from ._batch import BatchWidget
from ._camera import CameraWidget
from ._check import CheckWidget
from ._denoise import DenoiseWidget
from ._evaluation import EvaluationWidget

__all__ = ["BatchWidget", "CameraWidget", "CheckWidget", "DenoiseWidget", "EvaluationWidget"]

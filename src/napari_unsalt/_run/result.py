"""What `denoise` returns."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

from .._base.findings import Findings
from .._base.layout import Index
from .._base.threads import Listener, Progress, Tick
from .._core.pipeline import Pipeline
from .._core.repairs import Repairs
from . import changes
from .estimate import Trial, estimate_rmse
from .methods import methods_sentence

if TYPE_CHECKING:
    from pandas import DataFrame

Label: TypeAlias = Callable[[Any], Any]  # gives an output the input's coordinates


def bare(array: Any) -> Any:
    """Return an output unchanged: the `Label` for an input without coordinates."""
    return array


class Result(ABC):
    """A repaired image, as returned by `denoise`.

    Everything except `denoised` is computed when it is first read. If the image was lazy, the
    arrays are dask arrays, and each number or table costs a pass over the image.

    Attributes
    ----------
    denoised, mask : array
        The repaired image, and which pixels were repaired.
    cartoon, texture : array
        The smooth part of `denoised`, and the rest.
    changes, doubtful : pandas.DataFrame
        The repaired pixels, and those that were left as doubtful.
    findings : Findings
        The counts by kind. `findings_by_plane` has them for each plane.
    estimated_rmse : float
        The expected error of the repaired pixels.
    methods : str
        A sentence for the methods section of a paper.
    """

    denoised: Any
    """Of the input's shape and dtype. Outside the mask, it is bit-identical to the input."""

    mask: Any
    """Boolean, of the input's shape, and True where a pixel was repaired."""

    def __init__(self, pipeline: Pipeline, label: Label = bare) -> None:
        self._pipeline, self._label = pipeline, label
        self._parts: tuple[Any, Any] | None = None
        self._findings: dict[Index, Findings] | None = None
        self._tables: tuple[DataFrame, DataFrame] | None = None
        self._error: float | None = None

    @abstractmethod
    def _split(self, tick: Tick) -> tuple[Any, Any]:
        """Work out the cartoon and the texture."""

    @abstractmethod
    def _repairs(self) -> Sequence[Repairs]:
        """Return all the repairs."""

    @abstractmethod
    def _count(self) -> Mapping[Index, Findings]:
        """Count the repairs of each plane that has been looked at."""

    @abstractmethod
    def _trials(self, tick: Tick) -> Sequence[Trial]:
        """Return what the error is estimated from."""

    def _ticker(self, progress: Listener) -> Tick:
        return Progress(progress, math.prod(self._pipeline.layout.shape))

    @property
    def settings(self) -> dict[str, Any]:
        """Every setting, and any axes that were named: ``denoise(image, **result.settings)``."""
        return self._pipeline.arguments

    @property
    def cartoon(self) -> Any:
        """The piecewise smooth part of `denoised`, as floats."""
        return self.split()[0]

    @property
    def texture(self) -> Any:
        """``denoised - cartoon``."""
        return self.split()[1]

    def split(self, progress: Listener = None) -> tuple[Any, Any]:
        """Return the cartoon and the texture; `progress` is as in `denoise`."""
        if self._parts is None:
            cartoon, texture = self._split(self._ticker(progress))
            self._parts = self._label(cartoon), self._label(texture)
        return self._parts

    @property
    def findings_by_plane(self) -> dict[Index, Findings]:
        """What was found in each plane, by its place on the other axes: ``(channel,)``, say."""
        if self._findings is None:
            layout, counts = self._pipeline.layout, self._count()
            nothing = Findings(math.prod(layout.plane_shape))
            self._findings = {plane: counts.get(plane, nothing) for plane in layout.indices()}
        return self._findings

    @property
    def findings(self) -> Findings:
        """What was found in the whole image; ``str()`` of it is a sentence."""
        return sum(self.findings_by_plane.values(), Findings())

    @property
    def changes(self) -> "DataFrame":
        """A row for each repaired pixel: its axes, old, new, kind, confidence and evidence."""
        return self.list_changes()[0]

    @property
    def doubtful(self) -> "DataFrame":
        """The same for the pixels that were left as doubtful."""
        return self.list_changes()[1]

    def list_changes(self, progress: Listener = None) -> tuple["DataFrame", "DataFrame"]:
        """Return `changes` and `doubtful`; `progress` is as in `estimate_rmse`."""
        if self._tables is None:
            self._ticker(progress)(0)
            layout, dtype = self._pipeline.layout, self._pipeline.dtype
            columns = changes.axis_columns(layout, [*map(str, getattr(self.denoised, "dims", ()))])
            self._tables = changes.split_doubtful(
                changes.table(layout, columns, self._repairs(), dtype)
            )
        return self._tables

    @property
    def estimated_rmse(self) -> float:
        """The expected error of the repaired pixels, in the image's units; 0 if there are none."""
        return self.estimate_rmse()

    def estimate_rmse(self, progress: Listener = None) -> float:
        """Return `estimated_rmse`; `progress` is called meanwhile, and may raise to cancel."""
        if self._error is None:
            tick = self._ticker(progress)
            self._error = estimate_rmse(self._pipeline, self._trials(tick), tick)
        return self._error

    @property
    def methods(self) -> str:
        """A sentence for the methods section of a paper."""
        pipeline = self._pipeline
        return methods_sentence(
            pipeline.settings, dict(pipeline.axes), pipeline.evidence, self.findings
        )

    def __repr__(self) -> str:
        return f"<Result of {self.settings['method']}: {self.denoised.shape} {self.denoised.dtype}>"

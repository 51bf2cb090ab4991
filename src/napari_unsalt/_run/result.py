"""What `denoise` returns."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from .._base.findings import Findings
from .._base.layout import Index
from . import changes
from .engine import Engine, Listener
from .methods import methods_sentence
from .pipeline import Key, Pipeline

if TYPE_CHECKING:
    from pandas import DataFrame

ERROR_PLANES = 16  # the most planes that an error estimate is made from
Label: TypeAlias = Callable[[Any], Any]  # gives an output the input's coordinates


def bare(array: Any) -> Any:
    """The `Label` of an input that has none."""
    return array


def spread_out(planes: Sequence[Index]) -> list[Index]:
    """Choose the planes to estimate the error from, without a period that could hide a channel."""
    rng = np.random.default_rng(0)
    return [planes[i] for i in sorted(rng.permutation(len(planes))[:ERROR_PLANES])]


def pooled_error(errors: Mapping[Index, float], findings: Mapping[Index, Findings]) -> float:
    """Return the root mean square of the planes' errors, weighted by their repairs."""
    if not (largest := max(errors.values(), default=0.0)):
        return 0.0
    squares = [(error / largest) ** 2 for error in errors.values()]
    return (
        largest * float(np.average(squares, weights=[findings[i].repaired for i in errors])) ** 0.5
    )


def findings_by_plane(engine: Engine) -> dict[Index, Findings]:
    """Add up the counts of each plane's blocks."""
    keys, found = engine.pipeline.keys("count"), dict[Index, Findings]()
    for key, count in zip(keys, engine.compute(keys), strict=True):
        found[key.plane] = found[key.plane] + count if key.plane in found else count
    return found


class Result(ABC):
    """A repaired image. All but `denoised` and `mask` is worked out when it is first read.

    The arrays are dask arrays if the image was lazy; the numbers then cost a pass over it.
    """

    denoised: Any
    """The input's shape and dtype; outside the mask, the input's very bits."""

    mask: Any
    """Boolean, of the input's shape, and True where a pixel was repaired."""

    def __init__(self, pipeline: Pipeline) -> None:
        self._pipeline = pipeline
        self._error: float | None = None

    @property
    def settings(self) -> dict[str, Any]:
        """The value of every setting."""
        return self._pipeline.settings.as_dict()

    @property
    def cartoon(self) -> Any:
        """The piecewise smooth part of `denoised`, as floats."""
        return self.split()[0]

    @property
    def texture(self) -> Any:
        """``denoised - cartoon``."""
        return self.split()[1]

    @abstractmethod
    def split(self, progress: Listener = None) -> tuple[Any, Any]:
        """Return the cartoon and the texture; `progress` is as in `denoise`."""

    @property
    @abstractmethod
    def findings_by_plane(self) -> dict[Index, Findings]:
        """What was found in each plane, by its place on the other axes: ``(channel,)``, say."""

    @abstractmethod
    def _errors(self, planes: list[Index], progress: Listener) -> list[float]:
        """Estimate the error of each of `planes`."""

    @property
    def findings(self) -> Findings:
        """What was found in the whole image; ``str()`` of it is a sentence."""
        return sum(self.findings_by_plane.values(), Findings())

    @property
    def estimated_rmse(self) -> float:
        """The expected error of the repaired pixels, in the image's units; 0 if there are none."""
        return self.estimate_rmse()

    def estimate_rmse(self, progress: Listener = None) -> float:
        """Return `estimated_rmse`; `progress` is called meanwhile, and may raise to cancel."""
        if self._error is None:
            findings = self.findings_by_plane
            planes = spread_out([plane for plane, found in findings.items() if found.repaired])
            errors = dict(zip(planes, self._errors(planes, progress), strict=True))
            self._error = pooled_error(errors, findings)
        return self._error

    @property
    def methods(self) -> str:
        """A sentence for the methods section of a paper."""
        return methods_sentence(self._pipeline.settings, self._pipeline.marks, self.findings)

    def __repr__(self) -> str:
        return f"<Result of {self.settings['method']}: {self.denoised.shape} {self.denoised.dtype}>"


class EngineResult(Result):
    """A result that asks an engine for whatever is not among the outputs that are `ready`."""

    def __init__(
        self, engine: Engine, label: Label, lister: Engine | None = None, **ready: Any
    ) -> None:
        super().__init__(engine.pipeline)
        self._engine, self._label, self._lister = engine, label, lister or engine
        self._tables: tuple[DataFrame, DataFrame] | None = None
        self._parts: tuple[Any, Any] | None = None
        vars(self).update(ready)

    @cached_property
    def denoised(self) -> Any:
        return self._label(self._engine.arrays(["denoised"])[0])

    @cached_property
    def mask(self) -> Any:
        return self._label(self._engine.arrays(["mask"])[0])

    def split(self, progress: Listener = None) -> tuple[Any, Any]:
        if self._parts is None:
            cartoon, texture = self._engine.arrays(["cartoon", "texture"], progress)
            self._parts = self._label(cartoon), self._label(texture)
        return self._parts

    @property
    def changes(self) -> "DataFrame":
        """A row for each repaired pixel: a column for each axis, old, new, kind and confidence."""
        return self.list_changes()[0]

    @property
    def doubtful(self) -> "DataFrame":
        """The same for the pixels that were left as doubtful."""
        return self.list_changes()[1]

    def list_changes(self, progress: Listener = None) -> tuple["DataFrame", "DataFrame"]:
        """Return `changes` and `doubtful`; `progress` is as in `estimate_rmse`."""
        if self._tables is None:
            layout, keys = self._pipeline.layout, self._pipeline.keys("changes")
            columns = changes.axis_columns(layout, [*map(str, getattr(self.mask, "dims", ()))])
            blocks = zip(keys, self._lister.compute(keys, progress), strict=True)
            self._tables = changes.parted(changes.table(layout, columns, blocks))
        return self._tables

    @cached_property
    def _findings(self) -> dict[Index, Findings]:
        return findings_by_plane(self._engine)

    @property
    def findings_by_plane(self) -> dict[Index, Findings]:
        return self._findings

    def _errors(self, planes: list[Index], progress: Listener) -> list[float]:
        return self._engine.compute([Key("error", plane) for plane in planes], progress)

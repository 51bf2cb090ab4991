"""What `denoise` returns."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from ._findings import Findings
from ._layout import Index
from ._pipeline import Pipeline

Report: TypeAlias = Callable[[float], object] | None
ERROR_PLANES = 16  # the most planes that an error estimate is made from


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
    def split(self, progress: Report = None) -> tuple[Any, Any]:
        """Return the cartoon and the texture; `progress` is as in `denoise`."""

    @property
    @abstractmethod
    def findings_by_plane(self) -> dict[Index, Findings]:
        """What was found in each plane, by its place on the other axes: ``(channel,)``, say."""

    @abstractmethod
    def _errors(self, planes: list[Index], progress: Report) -> list[float]:
        """Estimate the error of each of `planes`."""

    @property
    def findings(self) -> Findings:
        """What was found in the whole image; ``str()`` of it is a sentence."""
        return sum(self.findings_by_plane.values(), Findings())

    @property
    def estimated_rmse(self) -> float:
        """The expected error of the repaired pixels, in the image's units; 0 if there are none."""
        return self.estimate_rmse()

    def estimate_rmse(self, progress: Report = None) -> float:
        """Return `estimated_rmse`; `progress` is called meanwhile, and may raise to cancel."""
        if self._error is None:
            findings = self.findings_by_plane
            planes = spread_out([plane for plane, found in findings.items() if found.repaired])
            errors = dict(zip(planes, self._errors(planes, progress), strict=True))
            self._error = pooled_error(errors, findings)
        return self._error

    def __repr__(self) -> str:
        return f"<Result of {self.settings['method']}: {self.denoised.shape} {self.denoised.dtype}>"

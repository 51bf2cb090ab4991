"""Converting between an image's own values and the float32 scale that the core works on."""

from typing import Any, NamedTuple

import numpy as np

from .._base.types import Array, DType, Floats, Mask
from .raw import RawFrames

FULL_SCALES = 2.0 ** np.arange(8, 17) - 1  # the largest values of the usual bit depths
_COMMON_INTEGERS = np.uint8, np.uint16, np.int16
_LARGEST = float(np.finfo(np.float64).max)
_MAX_SCALED = 1e7  # scaled values are clipped here, so that their fourth power fits a float32
_NEAR_OVERFLOW = 1e290  # from here on, sums of float64 values might overflow
_MIN_INTEGER_UNIT = 0.01  # keeps 16-bit values below `_MAX_SCALED` without clipping


class Scale(NamedTuple):
    """``value = offset + unit * x``."""

    offset: float
    unit: float

    @classmethod
    def spanning(cls, low: float, high: float) -> "Scale":
        """Return the scale on which `low` is 0 and `high` is 1."""
        return cls(low, min(high - low, _LARGEST) or abs(low) or 1.0)

    @property
    def _damping(self) -> float:
        """A power of two that keeps sums near the float64 limit finite, without rounding."""
        return 0.25 if max(abs(self.offset), self.unit) > _NEAR_OVERFLOW and self.unit > 1 else 1.0

    def then(self, offset: float, unit: float) -> "Scale":
        """Compose with a second scale, whose `offset` and `unit` are given on this one."""
        k = self._damping
        start = (self.offset * k + offset * (self.unit * k)) / k
        return Scale(
            max(min(start, _LARGEST), -_LARGEST), min(unit * self.unit, _LARGEST) or self.unit
        )

    def _fits_float32(self, dtype: DType) -> bool:
        return dtype.kind != "f" and dtype.itemsize <= 2 and self.unit > _MIN_INTEGER_UNIT

    def raw(self, frames: Array, unknown: Array) -> RawFrames:
        """Return frames as kernels read them on this scale. Only a rare dtype is converted."""
        is_common = frames.dtype in _COMMON_INTEGERS and self._fits_float32(frames.dtype)
        if is_common or (frames.dtype == np.float32 and self._damping == 1):
            return RawFrames.of(frames, unknown, *self)
        return RawFrames.of(self.reduce(frames), unknown)

    def reduce(self, values: Array, missing: Mask | None = None) -> Floats:
        """Return `values` on this scale, and zero where `missing`."""
        if self._fits_float32(values.dtype):
            x: Floats = values.astype(np.float32, "C")
            x -= np.float32(self.offset)
            x /= self.unit
        else:
            with np.errstate(over="ignore", invalid="ignore"):
                k = self._damping
                wide = np.subtract(
                    values if k == 1 else values * np.float64(k),
                    self.offset * k,
                    dtype=np.float64,
                    order="C",
                )
                wide /= self.unit * k
                x = wide.clip(-_MAX_SCALED, _MAX_SCALED, out=wide).astype(np.float32)
        if missing is not None:
            bits = x.view(np.int32)
            bits *= ~missing  # unlike a product of floats, this clears NaN too
        return x

    def restore(self, x: Floats, low: Any, high: Any, dtype: DType) -> Array:
        """Return `x` in the image's units and dtype, clipped to `low` and `high`."""
        with np.errstate(over="ignore"):
            k = self._damping
            values = x.astype(np.float64) * (self.unit * k) + self.offset * k
            values /= k
        if dtype.kind != "f":
            np.rint(values, out=values)
            if dtype.itemsize == 8:  # the largest of these round up as floats
                high = np.minimum(high, np.nextafter(float(np.iinfo(dtype).max), 0))
        restored: Array = np.minimum(np.maximum(values, low), high).astype(dtype)
        return restored


def part_dtype(dtype: DType) -> DType:
    """Return the float dtype of the cartoon and the texture of such an image."""
    return np.result_type(dtype.newbyteorder("="), np.float32)

"""A camera's defects, and the file that holds them."""

import io
import json
import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .._base.errors import InputError
from .._base.files import write_whole
from .._base.findings import CAMERA_KINDS, Kind
from .._base.types import Floats, Mask
from .._base.words import counted
from .._core.camera.fixed import FixedDefects

if TYPE_CHECKING:
    from pandas import DataFrame

FORMAT, VERSION = "napari-unsalt camera", 1
_PAGES = "kind", "offset", "variance"
_KINDS = np.array([Kind.GOOD, *CAMERA_KINDS], np.uint8)  # by their numbers in the file
_UNRESPONSIVE = -1  # stands for an infinite variance in the file, which viewers could not show
_REMEDY = "Make one with calibrate, --save-camera or Find sensor defects."


class Camera:
    """The defects of one camera. Get one from `calibrate`, or from `Camera.load`.

    Attributes
    ----------
    shape : tuple of int
        The rows and columns of the sensor.
    frames : int
        The number of frames that it was calibrated with.
    date : str
        The date of the calibration, such as ``"2026-03-31"``.
    exposure : float or None
        The exposure of those frames in seconds, if it is known.
    """

    def __init__(
        self,
        channels: Sequence[FixedDefects],
        map_shape: tuple[int, ...],
        plane_axes: tuple[int, int],
        frames: int,
        date: str,
        exposure: float | None = None,
    ) -> None:
        # Round to the file's precision, so that a saved camera gives the same results.
        self._channels = [
            each._replace(offsets=_rounded(each.offsets), variances=_rounded(each.variances))
            for each in (c.subset(np.isin(c.kinds, list(CAMERA_KINDS))) for c in channels)
        ]
        self._map_shape, self._plane_axes = map_shape, plane_axes
        self.shape = map_shape[plane_axes[0]], map_shape[plane_axes[1]]
        self.frames, self.date, self.exposure = frames, date, exposure

    @property
    def defects(self) -> Mask:
        """The Boolean map, as `find_defects` returns it."""
        others = [n for axis, n in enumerate(self._map_shape) if axis not in self._plane_axes]
        planes = (self._pages()[:, 0] != 0).reshape(*others, *self.shape)
        return np.moveaxis(planes, (-2, -1), self._plane_axes)

    @property
    def table(self) -> "DataFrame":
        """A row for each defect: its channel, y, x, kind, offset and variance.

        The variance is that of the offset, and is infinite if the pixel does not respond to light.
        """
        import pandas as pd

        rows, cols, kinds, _, offsets, variances = map(
            np.concatenate, zip(*self._channels, strict=True)
        )
        channels = np.repeat(range(len(self._channels)), [len(c.rows) for c in self._channels])
        names = [CAMERA_KINDS[kind] for kind in kinds.tolist()]
        columns = {"channel": channels, "y": rows, "x": cols, "kind": names}
        return pd.DataFrame(columns | {"offset": offsets, "variance": variances})

    def _pages(self) -> Floats:
        pages = np.zeros((len(self._channels), len(_PAGES), *self.shape), np.float32)
        for page, (rows, cols, kinds, _, offsets, variances) in zip(
            pages, self._channels, strict=True
        ):
            stored = np.where(np.isinf(variances), _UNRESPONSIVE, variances)
            page[:, rows, cols] = np.searchsorted(_KINDS, kinds), offsets, stored
        return pages

    def save(self, path: str | os.PathLike[str]) -> None:
        """Save the camera as one TIFF file.

        Parameters
        ----------
        path : str or path
            A name that ends in .tif. A file that exists is replaced. It gets three pages for each
            channel: the kinds, the offsets and the variances.
        """
        import tifffile

        if Path(path).suffix.lower() not in (".tif", ".tiff"):
            raise InputError(
                f"A camera is saved as a TIFF. Give a name that ends in .tif, not {path}."
            )
        notes = {"format": FORMAT, "version": VERSION, "frames": self.frames, "date": self.date}
        notes |= {
            "exposure": self.exposure,
            "shape": self._map_shape,
            "plane_axes": self._plane_axes,
        }
        notes |= {"kinds": dict(enumerate(CAMERA_KINDS.values(), 1))}
        labels, file = list(_PAGES) * len(self._channels), io.BytesIO()
        metadata = {
            "axes": "ZCYX",
            "mode": "grayscale",
            "Labels": labels,
            "Info": json.dumps(notes),
        }
        tifffile.imwrite(file, self._pages(), imagej=True, compression="zlib", metadata=metadata)
        write_whole(Path(path), file.getvalue())

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Camera":
        """Read a camera file.

        Parameters
        ----------
        path : str or path
            A file from `save` or from ``unsalt --save-camera``.

        Returns
        -------
        Camera
        """
        import tifffile

        if not Path(path).is_file():
            raise InputError(f"There is no camera file {path}. Check the name.")
        if (notes := camera_notes(Path(path))) is None:
            raise InputError(
                f"{path} is not a camera file. {_REMEDY} Give a defect map to --defects, and "
                "dark frames to --darks."
            )
        if not isinstance(notes.get("version"), int) or notes["version"] > VERSION:
            raise InputError(
                f"{path} has format version {notes.get('version')}, and this release reads up to "
                f"{VERSION}. Update napari-unsalt."
            )
        try:
            shape, (first, second) = tuple(notes["shape"]), notes["plane_axes"]
            plane = shape[first], shape[second]
            pages = tifffile.imread(path).reshape(math.prod(shape) // math.prod(plane), 3, *plane)
            known = int(notes["frames"]), str(notes["date"]), notes["exposure"]
            return cls(list(map(_from_pages, pages)), shape, (first, second), *known)
        except Exception as error:  # decoders raise all kinds
            raise InputError(f"The camera file {path} is damaged or edited. {_REMEDY}") from error

    def __len__(self) -> int:
        return sum(len(channel.rows) for channel in self._channels)

    def __bool__(self) -> bool:
        return True  # also if it has no defects

    def __eq__(self, other: object) -> bool:
        """Tell whether two have the same defects, whenever they were calibrated."""
        if not isinstance(other, Camera):
            return NotImplemented
        return self._map_shape == other._map_shape and np.array_equal(self._pages(), other._pages())

    def __str__(self) -> str:
        kinds = np.concatenate([channel.kinds for channel in self._channels])
        counts = {name: np.count_nonzero(kinds == kind) for kind, name in CAMERA_KINDS.items()}
        by_kind = ", ".join(f"{count:,} {name}" for name, count in counts.items() if count)
        total = counted(len(self), "defective pixel")
        return f"{total} ({by_kind})" if by_kind else total

    def __repr__(self) -> str:
        return f"<Camera of {self.shape[0]} x {self.shape[1]} pixels: {self}>"


def _rounded(values: Floats) -> Floats:
    largest = np.finfo(np.float32).max
    return np.where(np.isinf(values), values, values.clip(-largest, largest).astype(np.float32))


def _from_pages(pages: Floats) -> FixedDefects:
    rows, cols = np.nonzero(pages[0])
    numbers, offsets, variances = pages[:, rows, cols]
    variances = np.where(variances < 0, np.inf, variances)
    kinds = _KINDS[numbers.astype(int)]
    return FixedDefects(rows, cols, kinds, np.ones(len(rows), np.float32), offsets, variances)


def camera_notes(path: Path) -> dict[str, Any] | None:
    """Return the description of a camera file; None for any other file."""
    import tifffile

    try:
        with tifffile.TiffFile(path) as tiff:
            notes = json.loads((tiff.imagej_metadata or {})["Info"])
        return notes if notes["format"] == FORMAT else None
    except (ValueError, OSError, KeyError, TypeError):
        return None


def channels_of(camera: Camera) -> list[FixedDefects]:
    """Return the defects of each of its channels; most cameras have one."""
    return camera._channels

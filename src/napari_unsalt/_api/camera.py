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
from .._base.types import Array, Floats, Mask
from .._base.words import counted
from .._core.camera import history
from .._core.camera.darks import SensorMaps
from .._core.camera.fixed import FixedDefects
from .._core.camera.learn import Calibration

if TYPE_CHECKING:
    from pandas import DataFrame

FORMAT, VERSION = "napari-unsalt camera", 2
_PAGES = "kind", "offset", "variance"
_MAP_PAGES = "sensor offset", "sensor variance"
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
        The day on which those were recorded, such as ``"2026-03-31"``. If their files do not say,
        it is the day of the calibration.
    exposure : float or None
        The exposure of those frames in seconds, if it is known.
    """

    def __init__(
        self,
        channels: Sequence[Calibration],
        map_shape: tuple[int, ...],
        plane_axes: tuple[int, int],
        frames: int,
        date: str,
        exposure: float | None = None,
        maps: Sequence[SensorMaps] = (),
    ) -> None:
        self._channels = [each._replace(defects=_as_stored(each.defects)) for each in channels]
        self._maps = list(maps)
        self._map_shape, self._plane_axes = map_shape, plane_axes
        self.shape = map_shape[plane_axes[0]], map_shape[plane_axes[1]]
        self.frames, self.date, self.exposure = frames, date, exposure

    @property
    def defects(self) -> Mask:
        """The Boolean map, as `find_defects` returns it."""
        return self._as_map(self._pages()[:, 0] != 0)

    @property
    def offset(self) -> Floats | None:
        """The mean of every pixel, in the shape of `defects`; None unless it is from darks."""
        return self._as_map(np.array([m.offset for m in self._maps])) if self._maps else None

    @property
    def variance(self) -> Floats | None:
        """The variance of every pixel from frame to frame, likewise."""
        return self._as_map(np.array([m.variance for m in self._maps])) if self._maps else None

    def _as_map(self, planes: Array) -> Array:
        others = [n for axis, n in enumerate(self._map_shape) if axis not in self._plane_axes]
        return np.moveaxis(planes.reshape(*others, *self.shape), (-2, -1), self._plane_axes)

    @property
    def table(self) -> "DataFrame":
        """A row for each defect: its channel, y, x, kind, offset and variance.

        The variance is that of the offset, and is infinite if the pixel does not respond to light.
        """
        return _table([channel.defects for channel in self._channels])

    def compare(self, earlier: "Camera") -> "DataFrame":
        """List the defects that are new, healed or changed since an earlier calibration.

        Another exposure or temperature is allowed for, and so is the noise of both calibrations. A
        defect that the other one could have missed is not listed.

        Parameters
        ----------
        earlier : Camera
            Of the same sensor.

        Returns
        -------
        pandas.DataFrame
            With the columns channel, y, x, change ("new", "healed" or "changed"), kind, offset and
            earlier_offset. The last is scaled to this camera's exposure.
        """
        if not isinstance(earlier, Camera):
            raise InputError(f"earlier is a {type(earlier).__name__}. Give a Camera. {_REMEDY}")
        if (earlier.shape, len(earlier._channels)) != (self.shape, len(self._channels)):
            raise InputError(
                f"The earlier camera has shape {earlier._map_shape}, and this one "
                f"{self._map_shape}. Give two calibrations of the same sensor, area and binning."
            )
        ratio = self.exposure / earlier.exposure if self.exposure and earlier.exposure else 1
        pairs = zip(self._channels, earlier._channels, strict=True)
        found = [history.changes(*pair, (self.frames, earlier.frames), ratio) for pair in pairs]
        now, then = _table([each.now for each in found]), _table([each.then for each in found])
        is_new, is_healed = then["kind"] == "", now["kind"] == ""
        now.insert(3, "change", np.select([is_new, is_healed], ["new", "healed"], "changed"))
        now["kind"] = now["kind"].where(~is_healed, then["kind"])
        return now.drop(columns="variance").assign(earlier_offset=then["offset"])

    def _pages(self) -> Floats:
        """Return the pages that describe the defects, for each channel."""
        pages = np.zeros((len(self._channels), len(_PAGES), *self.shape), np.float32)
        for page, channel in zip(pages, self._channels, strict=True):
            rows, cols, kinds, _, offsets, variances = channel.defects
            stored = np.where(np.isinf(variances), _UNRESPONSIVE, variances)
            page[:, rows, cols] = np.searchsorted(_KINDS, kinds), offsets, stored
        return pages

    def save(self, path: str | os.PathLike[str]) -> None:
        """Save the camera as one TIFF file.

        Parameters
        ----------
        path : str or path
            A name that ends in .tif. A file that exists is replaced. It gets three pages for each
            channel: the defects' kinds, offsets and variances. `offset` and `variance` follow them.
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
        notes |= {"noise": [[each.noise, each.limit] for each in self._channels]}
        pages, names = self._pages(), [*_PAGES]
        if self._maps:
            pages, names = np.hstack([pages, self._maps]), [*names, *_MAP_PAGES]
        labels, file = names * len(self._channels), io.BytesIO()
        metadata = {
            "axes": "ZCYX",
            "mode": "grayscale",
            "Labels": labels,
            "Info": json.dumps(notes),
        }
        tifffile.imwrite(file, pages, imagej=True, compression="zlib", metadata=metadata)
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
            count = math.prod(shape) // math.prod(plane)
            pages = tifffile.imread(path).reshape(count, -1, *plane)
            noise = zip(pages, notes.get("noise", [()] * count), strict=True)  # since version 2
            channels = [Calibration(_from_pages(each[:3]), *sizes) for each, sizes in noise]
            maps = [SensorMaps(*each[3:]) for each in pages if len(each) > len(_PAGES)]
            known = int(notes["frames"]), str(notes["date"]), notes["exposure"]
            return cls(channels, shape, (first, second), *known, maps)
        except Exception as error:  # decoders raise all kinds
            raise InputError(f"The camera file {path} is damaged or edited. {_REMEDY}") from error

    def __len__(self) -> int:
        return sum(len(channel.defects.rows) for channel in self._channels)

    def __bool__(self) -> bool:
        return True  # also if it has no defects

    def __eq__(self, other: object) -> bool:
        """Tell whether two have the same defects, whenever they were calibrated."""
        if not isinstance(other, Camera):
            return NotImplemented
        return self._map_shape == other._map_shape and np.array_equal(self._pages(), other._pages())

    def __str__(self) -> str:
        kinds = np.concatenate([channel.defects.kinds for channel in self._channels])
        counts = {name: np.count_nonzero(kinds == kind) for kind, name in CAMERA_KINDS.items()}
        by_kind = ", ".join(f"{count:,} {name}" for name, count in counts.items() if count)
        total = counted(len(self), "defective pixel")
        return f"{total} ({by_kind})" if by_kind else total

    def __repr__(self) -> str:
        return f"<Camera of {self.shape[0]} x {self.shape[1]} pixels: {self}>"


def _as_stored(defects: FixedDefects) -> FixedDefects:
    """Keep what the file can hold, so that a saved camera gives the same results."""
    kept = defects.subset(np.isin(defects.kinds, list(CAMERA_KINDS)))
    return kept._replace(offsets=_rounded(kept.offsets), variances=_rounded(kept.variances))


def _table(channels: Sequence[FixedDefects]) -> "DataFrame":
    import pandas as pd

    rows, cols, kinds, _, offsets, variances = map(np.concatenate, zip(*channels, strict=True))
    numbers = np.repeat(range(len(channels)), [len(each.rows) for each in channels])
    names = np.array([CAMERA_KINDS.get(kind, "") for kind in kinds.tolist()], object)
    columns = {"channel": numbers, "y": rows, "x": cols, "kind": names}
    return pd.DataFrame(columns | {"offset": offsets, "variance": variances})


def _rounded(values: Floats) -> Floats:
    largest = np.finfo(np.float32).max
    return np.where(np.isinf(values), values, values.clip(-largest, largest).astype(np.float32))


def _from_pages(pages: Floats) -> FixedDefects:
    rows, cols = np.nonzero(pages[0])
    numbers, offsets, variances = pages[:, rows, cols]
    variances = np.where(variances < 0, np.inf, variances)
    kinds = _KINDS[numbers.astype(int)]
    return FixedDefects(rows, cols, kinds, kinds != Kind.NOISY, offsets, variances)


def camera_notes(path: Path) -> dict[str, Any] | None:
    """Return the description of a camera file; None for any other file."""
    import tifffile

    try:
        with tifffile.TiffFile(path) as tiff:
            notes = json.loads((tiff.imagej_metadata or {})["Info"])
        return notes if notes["format"] == FORMAT else None
    except (ValueError, OSError, KeyError, TypeError):
        return None


def channels_of(camera: Camera) -> list[Calibration]:
    """Return the defects of each of its channels; most cameras have one."""
    return camera._channels

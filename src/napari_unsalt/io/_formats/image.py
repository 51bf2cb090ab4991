"""What every file format offers: images that are read piece by piece, and written in order."""

import json
import math
import threading
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass, field
from datetime import date
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from ..._base.colours import ends_in_colours
from ..._base.errors import InputError
from ..._base.instrument import Instrument
from ..._base.layout import Index, Layout
from ..._base.layout import Region as Region
from ..._base.pieces import CachedArray
from ..._base.types import Array, DType, Mask
from ..._core.pipeline import output_dtype
from .limits import Limits
from .limits import damaged as damaged
from .units import Steps, valid_steps

Colour: TypeAlias = tuple[int, int, int]
# Which image, where in it, the frame, and which of its pixels are repaired. A format that cannot
# hold a repaired value puts the one that it stores into the frame.
Write: TypeAlias = Callable[[int, Index, Array, Mask], None]
JPEG_WARNING = "Lossy compression has smeared its bad pixels, so most cannot be found."
RECORD_FORMAT = "napari-unsalt layers"
MAX_ABSENT = 10_000_000  # planes that an unfinished file, or one of a set, may lack
_CACHE_BYTES = 160 << 20  # of the planes that were read last
_MIN_READ = 250_000  # pixels; small frames are read several at a time
_FILTERS_LOCK = threading.RLock()


@contextmanager
def decoding() -> Iterator[None]:
    """Report a decoder's errors as a damaged file, unless they come from the system."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        if isinstance(error, OSError) and error.errno and error.filename:
            raise
        detail = str(error).strip().rstrip(".")
        if isinstance(error, LookupError | TypeError | AttributeError | AssertionError):
            detail = f"its header lacks or garbles a field ({detail})"
        raise damaged(detail or "it cannot be decoded") from error


@contextmanager
def ignoring_warnings(**which: Any) -> Iterator[None]:
    """Ignore the warnings of a library, chosen as for `warnings.filterwarnings`.

    Python's filters belong to all threads. Two that changed them at once would not restore them.
    """
    with _FILTERS_LOCK, warnings.catch_warnings():
        warnings.filterwarnings("ignore", **which)
        yield


def day_of(stamp: object) -> str:
    """Return the day of a time stamp in ISO's or TIFF's form, such as "2026-03-31"; else ""."""
    with suppress(ValueError):
        return date.fromisoformat(str(stamp).strip()[:10].replace(":", "-")).isoformat()
    return ""


@dataclass(frozen=True)
class Calibration:
    """What is known of an image beside its pixels, for a new file that holds it."""

    name: str = ""
    steps: Steps = field(default_factory=dict)  # those that are not `valid_steps` are dropped
    origin: Mapping[str, float] = field(default_factory=dict)  # by axis, in those units
    colours: tuple[Colour | None, ...] = ()  # of the channels
    limits: tuple[tuple[float, float], ...] = ()  # of their display
    ome: Mapping[str, Any] = field(default_factory=dict)  # more, as `tifffile.OmeXml` takes it
    detector: str = ""  # its maker, model and serial number, as far as the file says
    exposure: float | None = None  # in seconds
    date: str = ""  # when it was recorded, as from `day_of`
    record: Mapping[str, Any] = field(default_factory=dict)  # of a file that the viewer saved
    tables: tuple[Any, ...] = ()  # ImageJ's lookup table for each channel, of shape (3, 256)
    times: tuple[float, ...] = ()  # of each place along T, in seconds
    png_chunks: tuple[tuple[bytes, bytes], ...] = ()  # that say how a picture is to be shown
    instrument: Instrument = field(default_factory=Instrument)

    def __post_init__(self) -> None:
        object.__setattr__(self, "steps", valid_steps(self.steps))


@dataclass(frozen=True)
class Image:
    """One image of a file. It can be sent to another process."""

    shape: tuple[int, ...]
    dtype: DType
    axes: str  # a letter each: T, Z, C, Y, X, S for the colours of a pixel, and Q if unknown
    load: Callable[[Region], Array]
    unit: tuple[int, ...]  # the shape of what is stored together
    page_ndim: int  # how many last axes must be written together
    channel_names: tuple[str, ...] = ()
    alpha: bool = False  # whether the last S is transparency
    calibration: Calibration = field(default_factory=Calibration)
    levels: tuple[tuple[int, int], ...] = ()  # the heights and widths of its coarser levels
    reserved: tuple[float, ...] = ()  # values that stand for an overlay or for no data
    no_data: Mask | None = None  # pixels that hold none, if no single value tells
    # If the file cannot hold every colour: what moves the repaired pixels of the whole image to
    # colours that it can hold, in place. It is given the image and the mask.
    make_storable: Callable[[Array, Mask], None] | None = None

    def read(self, region: Region) -> Array:
        """Read a region. A decoder's error becomes a message about the damaged file."""
        with decoding():
            return self.load(region)

    def whole(self) -> Array:
        """Read all of it."""
        return self.read(tuple(slice(0, n) for n in self.shape))

    def cached(self, layout: Layout) -> CachedArray:
        """Return it as an array that is read in whole planes, of which the latest are held."""
        unit = [n if a in layout.plane_axes else self.unit[a] for a, n in enumerate(self.shape)]
        if layout.frames is not None:
            unit[layout.frames] *= max(_MIN_READ // math.prod(unit), 1)
        return CachedArray(self.read, self.shape, unit, _CACHE_BYTES)


def by_page(shape: tuple[int, ...], page_ndim: int) -> tuple[int, ...]:
    """Return the `unit` of an image that is stored page by page."""
    return (1,) * (len(shape) - page_ndim) + shape[-page_ndim:]


def load_pages(
    shape: tuple[int, ...], page_ndim: int, region: Region, read: Callable[[Array], Array]
) -> Array:
    """Return a region, given what reads whole pages by their numbers."""
    stack = shape[:-page_ndim]
    places = np.ix_(*(range(part.start, part.stop) for part in region[: len(stack)]))
    numbers = np.asarray(np.ravel_multi_index(places, stack) if stack else 0)
    pages = read(numbers.ravel()).reshape(*numbers.shape, *shape[-page_ndim:])
    return pages[(slice(None),) * len(stack) + region[len(stack) :]]


def page_numbers(shape: tuple[int, ...], page_ndim: int, index: Index) -> range:
    """Return the pages of the frame at `index`."""
    count = math.prod(shape[len(index) : -page_ndim])
    first = int(np.ravel_multi_index(index, shape[: len(index)])) if index else 0
    return range(first * count, (first + 1) * count)


def guess_axes(shape: tuple[int, ...]) -> str:
    """Name the axes of a bare array as `denoise` would take them."""
    if len(shape) < 2:
        return "Q" * len(shape)
    last = "YX" + "CCSS"[shape[-1] - 1] if ends_in_colours(shape) else "YX"
    return last.rjust(len(shape), "Q")


def no_data_value(declared: Any, dtype: DType) -> tuple[float, ...]:
    """Return the value that a file has `declared` to mean no data, if its pixels can hold that."""
    try:
        value = float(str(declared).replace(",", "."))
    except ValueError:
        return ()
    if dtype.kind == "f":
        with np.errstate(over="ignore"):
            return (float(dtype.type(value)),)
    is_held = dtype.kind in "iu" and np.iinfo(dtype).min <= value <= np.iinfo(dtype).max
    return (int(value),) if is_held and value.is_integer() else ()


def saved_record(text: Any) -> Mapping[str, Any]:
    """Return the record that the viewer saves with an image, or nothing if `text` is not that."""
    with suppress(ValueError, TypeError, KeyError):
        if (record := json.loads(text))["format"] == RECORD_FORMAT:
            return dict(record)
    return {}


def stored_dtype(step: str, dtype: DType) -> DType:
    """Return the dtype of an output file; a mask is 0 and 255."""
    return np.dtype(np.uint8) if step == "mask" else output_dtype(step, dtype)


@dataclass
class Document(ABC):
    """A file whose header has been read and checked."""

    path: Path
    images: list[Image] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    companions: list[str] = field(default_factory=list)  # files beside it that it names
    is_linked: bool = False  # whether other files of its set know it by its name

    @classmethod
    def of_draft(cls, path: Path, limits: Limits, original: Path) -> "Document":
        """Open a copy of `original` that has neither its name nor its companions yet."""
        return cls(path, limits)  # type: ignore[arg-type]

    @abstractmethod
    def writer(self, path: Path, step: str) -> AbstractContextManager[Write]:
        """Start a file like this one, to hold an output. All its frames are written, in order."""

    def converted(self, path: Path) -> AbstractContextManager[Write]:
        """Start the cleaned image in the format that this one is converted to."""
        return self.writer(path, "denoised")

    def held(self, step: str, frame: Array) -> Array:
        """Return the part of a frame that the file of an output holds."""
        return frame

    def warn_not_cleaned(self, names: list[str], reason: str) -> None:
        """Tell the user of images that are in the file, and are not cleaned."""
        if names:
            more = f" and {len(names) - 5} more" if len(names) > 5 else ""
            self.warnings.append(f"Not cleaned, {reason}: {', '.join(names[:5])}{more}.")

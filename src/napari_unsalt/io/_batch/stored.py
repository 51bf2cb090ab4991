"""What was done to a cleaned image, read from its input, its output and its entry in the record."""

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from pathlib import Path

import numpy as np

from ..._base.errors import InputError
from ..._base.findings import EVIDENCE_NAMES, KIND_NAMES, Evidence, Findings, Kind, is_repaired
from ..._base.layout import Index, Layout, Part
from ..._base.settings import Settings
from ..._base.types import Array, Mask
from ..._core.repairs import Repairs
from ..._run.methods import methods_sentence
from .._formats import open_document
from .._formats.image import Document, Image
from .._formats.limits import NO_LIMITS
from . import identity
from .change_list import axis_names
from .options import Options
from .pixel_list import NOTHING, Listed, PixelList
from .readback import bits, is_divided_alike
from .record import OutputEntry, Record
from .upgrade import Entry
from .writing import Plane, in_frame, outer_axes, planes_per_frame

_KINDS = {name: kind for kind, name in reversed(KIND_NAMES.items())}
ReadListed = Callable[[int, Index], Listed]  # takes the number of an image, and a plane of it


def options_of(run: Entry) -> Options:
    """Return the settings and the axes of a run's entry, without its masks and its camera."""
    settings = dict(run.get("settings", {}))
    names = "channel_axis", "frame_axis", "link_channels", "axes", "each_file_alone"
    arguments = {name: settings.pop(name) for name in names if name in settings}
    for name in ("origin", "binning"):
        settings.pop(name, None)
    return Options(Settings.of(**settings), limits=NO_LIMITS, **arguments)


def methods_of(images: Sequence[OutputEntry]) -> str:
    """Return the sentence for a paper's methods, on cleaned images that were made alike."""
    run, options = images[0].run, options_of(images[0].run)
    names = {"mask": "given", "defects": "defects", "protect": "protect"}
    marks = [mark for name, mark in names.items() if name in run]
    if any(image.entry.get("cameras") for image in images):
        marks.append("camera")
    found = sum((Findings(**image.entry["findings"]) for image in images), Findings())
    software = run.get("software", "napari-unsalt")
    return methods_sentence(options.settings, options.axis_arguments, marks, found, software)


def raw_path(recorded: OutputEntry, folder: Path) -> Path:
    """Return the input of an output in `folder`, if that is still as it was cleaned."""
    for path in recorded.input_paths(folder):
        if path.exists() and identity.is_same_input(path, recorded.input):
            if not is_divided_alike(path, folder / recorded.output["name"]):
                raise InputError(
                    "An earlier release has converted it, and did not keep all its images as they "
                    "are. Run the batch again, which mends that."
                )
            return path
    raise InputError(
        f"Its input {recorded.input['path']} has been moved or changed since it was cleaned. Put "
        "it back, or clean it again."
    )


def _intact(record: Record, recorded: OutputEntry, step: str) -> Path | None:
    """Return another output of the same entry, if it is still as it was written."""
    if (output := recorded.entry["outputs"].get(step)) is None:
        return None
    path = record.folder / output["name"]
    return path if path.exists() and identity.matching(path, [output]) else None


def listed_pixels(record: Record, recorded: OutputEntry, raw: Document) -> ReadListed:
    """Return what reads the pixels that a batch has listed, as far as they are known.

    They are in the record, or else perhaps in a change list.
    """
    options = options_of(recorded.run)
    layouts = list(map(options.layout, raw.images))
    if (pieces := record.pixels_of(recorded)) is not None:
        pixels = PixelList(pieces)

        def read(number: int, plane: Index) -> Listed:
            layout = layouts[number]
            plane_number = int(np.ravel_multi_index(plane, layout.stack_shape))
            return pixels.of_plane(number, plane_number, layout.plane_shape)

        return read
    by_plane: dict[tuple[int, ...], Listed] = {}
    if path := _intact(record, recorded, "changes"):
        by_plane = _in_change_list(path, layouts, list(map(options.letters, raw.images)))
    return lambda number, plane: by_plane.get((number, *plane), NOTHING)


def _in_change_list(path: Path, layouts: list[Layout], axes: list[str]) -> dict[Index, Listed]:
    """Return the pixels of each image and plane."""
    import pandas as pd

    table, found = pd.read_csv(path), {}
    if "evidence" not in table:  # release 0.3 wrote none
        table["evidence"] = EVIDENCE_NAMES[Evidence.UNKNOWN]
    for number, (layout, letters) in enumerate(zip(layouts, axes, strict=True)):
        names = axis_names(letters)
        keys = ["image", *(names[axis] for axis in layout.other_axes)]
        for key, rows in table[table["image"] == number].groupby(keys):
            y, x = (rows[names[axis]].to_numpy(np.int64) for axis in layout.plane_axes)
            sites = y * layout.plane_shape[1] + x
            kinds = rows["kind"].map(_KINDS).to_numpy(np.uint8)
            evidence = rows["evidence"].map(EVIDENCE_NAMES.index).to_numpy(np.uint8)
            listed = Listed(sites, kinds, rows["confidence"].to_numpy(np.float32), evidence)
            found[tuple(np.array(key, int).tolist())] = listed.subset(sites.argsort())
    return found


def stored_repairs(
    part: Part, raw: Array, cleaned: Array, listed: Listed, marks: Mask | None
) -> Repairs:
    """Return the repairs that lead from a `raw` part of a plane to the `cleaned` one.

    Pixels that differ or have `marks`, and are not `listed`, are of an unknown kind.
    """
    differs = bits(raw) != bits(cleaned)
    is_changed = (differs if marks is None else differs | marks).ravel()
    listed = listed.subset(is_repaired(listed.kinds) | ~is_changed[listed.sites])
    sites = np.union1d(np.flatnonzero(is_changed), listed.sites)
    kinds = np.full(len(sites), Kind.UNKNOWN, np.uint8)
    confidence = np.full(len(sites), np.nan, np.float32)
    known = sites.searchsorted(listed.sites)
    kinds[known], confidence[known] = listed.kinds, listed.confidence
    evidence = np.full(len(sites), Evidence.UNKNOWN, np.uint8)
    evidence[known] = listed.evidence
    channel, frames, rows, cols = part
    old, new = raw.take(sites), cleaned.take(sites)
    return Repairs(
        channel, np.array(frames), rows, cols, sites, old, new, kinds, confidence, evidence
    )


def _frames(image: Image, outer: int, shape: tuple[int, ...]) -> Iterator[Array]:
    """Read an image frame by frame, as if it had a `shape` with other axes of length one."""
    area = math.prod(shape[outer:])
    count = next(k for k in range(len(image.shape) + 1) if math.prod(image.shape[k:]) <= area)
    whole = [slice(0, n) for n in image.shape[count:]]
    for index in np.ndindex(image.shape[:count]):
        region = *(slice(k, k + 1) for k in index), *whole
        yield image.read(region).reshape(shape[outer:])


class StoredFile:
    """A cleaned image that is as its `recorded` entry says, with its `source`."""

    def __init__(self, record: Record, recorded: OutputEntry, source: Path) -> None:
        self.options = options_of(recorded.run)
        self.raw = open_document(source, NO_LIMITS)
        self._cleaned = open_document(record.folder / recorded.output["name"], NO_LIMITS)
        self._listed = listed_pixels(record, recorded, self.raw)
        # Where there is no list, only the mask has the repairs that came to the old value.
        mask = _intact(record, recorded, "mask")
        self._masks = open_document(mask, NO_LIMITS).images if mask else []

    def frames(self, number: int) -> Iterator[tuple[Index, list[Plane]]]:
        """Yield the index and the planes of each frame of an image."""
        image = self.raw.images[number]
        layout = self.options.layout(image)
        outer, places = outer_axes(image, layout), layout.indices()
        raw_frames = _frames(image, outer, image.shape)
        cleaned_frames = _frames(self._cleaned.images[number], outer, image.shape)
        masks = None
        if self._masks and math.prod(self._masks[number].shape) == math.prod(image.shape):
            masks = _frames(self._masks[number], outer, image.shape)
        for index in np.ndindex(image.shape[:outer]):
            raw, cleaned = next(raw_frames), next(cleaned_frames)
            mask = next(masks) != 0 if masks else None
            planes = []
            for place in islice(places, planes_per_frame(layout, outer)):
                cut, listed = in_frame(layout, outer, place), self._listed(number, place)
                marks = None if mask is None else mask[cut]
                part = layout.whole_plane(place)
                repairs = stored_repairs(part, raw[cut], cleaned[cut], listed, marks)
                planes.append(Plane(place, raw[cut], [repairs], None))
            yield index, planes

"""New TIFFs, with axes and calibration: OME, ImageJ, or plain."""

import json
import math
import re
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from ..._base.errors import InputError
from ..._base.layout import Index
from ..._base.types import Array, Mask
from .image import Calibration, Image, Write, stored_dtype
from .pyramid import shrink
from .units import MICROMETRES

_CLASSIC_LIMIT = 2**32 - 2**26
_TILE = 512, 512
_NOT_XML = re.compile("[^\t\n\r\x20-\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")


def as_output(images: Sequence[Image], step: str) -> list[Image]:
    """Return the images of a mask, a cartoon or a texture."""
    return [
        replace(
            image,
            dtype=stored_dtype(step, image.dtype),
            calibration=replace(image.calibration, ome={}, limits=(), record={}),
        )
        for image in images
    ]


def _page(image: Image) -> tuple[tuple[int, ...], dict[str, Any]]:
    """Return the shape of an image's pages, and how their samples are stored."""
    first = len(image.shape) - 2
    if {*"YX"} <= {*image.axes}:
        first = min(map(image.axes.index, "YX"))
    (height, width), samples = image.shape[first:][:2], math.prod(image.shape[first + 2 :])
    shape: tuple[int, ...] = (height, width, samples)[: 2 + (samples > 1)]
    planar = image.axes.endswith("SYX") and image.shape[-3] > 1 and image.page_ndim > 2
    if planar:
        shape, samples = image.shape[-3:], image.shape[-3]
    options: dict[str, Any] = {
        "photometric": "rgb" if samples in (3, 4) and "S" in image.axes else "minisblack",
        "planarconfig": "separate" if planar else "contig" if samples > 1 else None,
    }
    steps = (image.calibration.steps.get(axis, (0, "")) for axis in "XY")
    centimetres = [size * MICROMETRES.get(unit, 0) / MICROMETRES["cm"] for size, unit in steps]
    if all(1e-9 < size < 1e9 for size in centimetres):  # which is what the tags can hold
        resolution = tuple(1 / size for size in centimetres)
        options |= {"resolution": resolution, "resolutionunit": "centimeter"}
    return shape, options


def _ome_metadata(image: Image, planes: int) -> dict[str, Any]:
    calibration = image.calibration
    metadata: dict[str, Any] = {"Name": calibration.name} if calibration.name else {}
    for axis, (size, unit) in calibration.steps.items():
        key = "TimeIncrement" if axis == "T" else f"PhysicalSize{axis}"
        if axis in image.axes or axis == "Z":
            metadata |= {key: size, f"{key}Unit": unit or "pixel"}
    count = image.shape[image.axes.index("C")] if "C" in image.axes else 1
    described = calibration.ome.get("Channel", ())
    channels = [dict(described[k]) if k < len(described) else {} for k in range(count)]
    for channel, name in zip(channels, image.channel_names, strict=False):
        channel |= {"Name": name} if name else {}
    for channel, colour in zip(channels, calibration.colours, strict=False):
        channel |= {"Color": int.from_bytes([*colour, 255], signed=True)} if colour else {}
    if "Plane" not in calibration.ome and any(fields := _ome_planes(image, planes)):
        metadata["Plane"] = fields
    return {**metadata, **calibration.ome, "Channel": channels}


def _ome_planes(image: Image, count: int) -> list[dict[str, Any]]:
    """Return the time and the position of each of an image's planes, as far as they are known."""
    calibration, planes = image.calibration, []
    outer = image.shape[: np.cumprod([1, *image.shape]).tolist().index(count)]
    has_times = "T" in image.axes and len(calibration.times) == image.shape[image.axes.index("T")]
    for index in np.ndindex(outer):
        at, fields = dict(zip(image.axes, index, strict=False)), dict[str, Any]()
        for axis in "XYZ":
            start = calibration.origin.get(axis, 0)
            step, unit = calibration.steps.get(axis, (1, ""))
            if start and math.isfinite(start) and unit:
                place = start + step * at.get(axis, 0)
                fields |= {f"Position{axis}": place, f"Position{axis}Unit": unit}
        if has_times:
            fields |= {"DeltaT": calibration.times[at.get("T", 0)], "DeltaTUnit": "s"}
        planes.append(fields)
    return planes


def _ome_xml(images: Sequence[Image]) -> bytes:
    xml = tifffile.OmeXml(Creator="napari-unsalt")
    for image in images:
        page, options = _page(image)
        planes = math.prod(image.shape) // math.prod(page)
        stored: Any = (planes, page[0], 1, *page[1:], 1)
        if options["planarconfig"] != "separate":
            stored = (planes, 1, 1, *page, 1)[:6]
        metadata = _ome_metadata(image, planes)
        xml.addimage(image.dtype, image.shape, stored, axes=image.axes, **metadata)
    return _NOT_XML.sub("", xml.tostring(declaration=True)).encode()


@contextmanager
def _write_pages(
    path: Path, images: Sequence[Image], texts: list[bytes | None], is_mask: bool
) -> Iterator[Write]:
    size = sum(
        (math.prod(image.shape) * image.dtype.itemsize) * (2 if image.levels else 1)
        + 512 * math.prod(image.shape) // math.prod(_page(image)[0])
        for image in images
    )
    with tifffile.TiffWriter(path, bigtiff=size > _CLASSIC_LIMIT, ome=False, shaped=False) as out:

        def write(number: int, index: Index, frame: Array, repaired: Mask) -> None:
            image = images[number]
            page, options = _page(image)
            options |= {"metadata": None, "maxworkers": 1, "software": "napari-unsalt"}
            options |= {"compression": "zlib" if is_mask else None}
            options |= {"tile": _TILE} if image.levels else {}
            smaller: dict[str, Any] = options | {"resolution": None}
            rows = options["planarconfig"] == "separate"
            for pixels in frame.reshape(-1, *page):
                text, texts[number] = texts[number], None
                out.write(pixels, description=text, subifds=len(image.levels) or None, **options)
                for level in image.levels:
                    pixels = shrink(pixels, (*page[:rows], *level, *page[rows + 2 :]), is_mask)
                    out.write(pixels, subfiletype=1, **smaller)

        yield write


def write_ome(
    path: Path, images: Sequence[Image], is_mask: bool = False
) -> AbstractContextManager[Write]:
    """Start an OME-TIFF with a series for each image."""
    try:
        xml = _ome_xml(images)
    except tifffile.OmeXmlError as error:
        axes = ", ".join(image.axes for image in images)
        raise InputError(
            f"An OME-TIFF cannot hold these images, with axes {axes} ({error}). Use OME-Zarr."
        ) from error
    return _write_pages(path, images, [xml, *[None] * len(images)], is_mask)


def write_plain(
    path: Path, images: Sequence[Image], is_mask: bool = False
) -> AbstractContextManager[Write]:
    """Start a TIFF that names the shape and the axes of each image, as tifffile does."""
    texts: list[bytes | None] = [
        json.dumps({"shape": [*map(int, image.shape)], "axes": image.axes}).encode()
        for image in images
    ]
    return _write_pages(path, images, texts, is_mask)


def _imagej_metadata(image: Image) -> dict[str, Any]:
    calibration: Calibration = image.calibration
    metadata: dict[str, Any] = {"axes": image.axes}
    for axis, key in zip("XYZT", ("unit", "yunit", "zunit", "tunit"), strict=True):
        size, unit = calibration.steps.get(axis, (1, ""))
        if unit:
            metadata[key] = {"µm": "micron", "µs": "us", "Å": "angstrom", "s": "sec"}.get(
                unit, unit
            )
        if axis in calibration.steps and axis in "ZT":
            metadata["spacing" if axis == "Z" else "finterval"] = size
        if axis != "T" and calibration.origin.get(axis):
            metadata[f"{axis.lower()}origin"] = -calibration.origin[axis] / size
    if "S" in image.axes:
        return metadata
    if any(image.channel_names):
        count = math.prod(image.shape[:-2])
        metadata["Labels"] = list(image.channel_names) * (count // len(image.channel_names))
    if any(calibration.colours):
        ramps = (np.outer(c or (255,) * 3, np.linspace(0, 1, 256)) for c in calibration.colours)
        metadata["LUTs"] = [*calibration.tables] or [
            np.rint(ramp).astype(np.uint8) for ramp in ramps
        ]
        metadata["mode"] = "composite"
    if calibration.limits:
        metadata["Ranges"] = [float(end) for ends in calibration.limits for end in ends]
        metadata["min"], metadata["max"] = metadata["Ranges"][:2]
    return metadata


@contextmanager
def write_imagej(path: Path, image: Image, info: str = "") -> Iterator[Write]:
    """Lay out an ImageJ hyperstack, then fill in its pixels: ImageJ needs them in one piece."""
    dtype, steps = image.dtype.newbyteorder("<"), image.calibration.steps
    if dtype.char not in ("B" if "S" in image.axes else "BHhf") or "Q" in image.axes:
        raise InputError(
            f"An ImageJ TIFF cannot hold {dtype.name} with axes {image.axes}. Use OME-TIFF, with a "
            "name that ends in .ome.tif."
        )
    pages = math.prod(image.shape) // math.prod(_page(image)[0])
    with tifffile.TiffWriter(path, imagej=True, byteorder="<") as out:
        start = out.write(
            shape=image.shape,
            dtype=dtype,
            photometric=_page(image)[1]["photometric"],
            resolution=(1 / steps.get("X", (1, ""))[0], 1 / steps.get("Y", (1, ""))[0]),
            metadata=_imagej_metadata(image) | ({"Info": info} if info else {}),
            # Beyond 4 GB, the first page alone is described, and the rest just follow.
            truncate=math.prod(image.shape) * dtype.itemsize + 256 * pages > _CLASSIC_LIMIT,
            returnoffset=True,
        )
    assert start is not None
    with path.open("r+b") as file:
        file.seek(start[0])

        def write(number: int, index: Index, frame: Array, repaired: Mask) -> None:
            file.write(np.ascontiguousarray(frame, dtype).data)

        yield write

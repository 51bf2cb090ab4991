"""The OME-XML of a TIFF: read for a few facts, and kept whole but for where the planes lie."""

import math
from collections.abc import Sequence
from typing import Any
from xml.dom import minidom
from xml.parsers.expat import ExpatError

import numpy as np

from .image import damaged

_TYPES = {"uint8": "uint8", "float32": "float", "float64": "double"}


def _all(node: Any, name: str) -> list[Any]:
    return list(node.getElementsByTagNameNS("*", name))


def _stored_images(root: Any) -> list[Any]:
    """Return the Pixels elements that have planes in a TIFF: one for each series."""
    return [node for node in _all(root, "Pixels") if _all(node, "TiffData")]


class OmeXml:
    """The description of an OME-TIFF."""

    def __init__(self, text: str) -> None:
        self._text = text
        try:
            root: Any = minidom.parseString(text).documentElement
        except ExpatError as error:
            raise damaged(f"its OME-XML does not parse ({error})") from error
        files = {link.firstChild.data.strip() for link in _all(root, "UUID") if link.firstChild}
        self.spans_files = bool(_all(root, "BinaryOnly")) or len(files) > 1
        pixels = _stored_images(root)
        self.channel_names = [
            tuple(channel.getAttribute("Name") for channel in _all(node, "Channel"))
            for node in pixels
        ]
        self.planes = sum(map(self._planes, pixels))
        self.largest_plane = max(
            (int(p.getAttribute("SizeX")) * int(p.getAttribute("SizeY")) for p in pixels), default=0
        )

    @staticmethod
    def _planes(pixels: Any) -> int:
        samples = [int(c.getAttribute("SamplesPerPixel") or 1) for c in _all(pixels, "Channel")]
        count = math.prod(int(pixels.getAttribute(f"Size{axis}")) for axis in "ZCT")
        return max(count // max([1, *samples]), 1)

    def rewritten(self, pages: Sequence[int], dtypes: Sequence[np.dtype[Any] | None]) -> bytes:
        """Return the XML for a file with that many `pages` of each image, in order.

        A dtype replaces that of the image, and None keeps it.
        """
        document = minidom.parseString(self._text)
        images = _stored_images(document)
        first = 0
        for pixels, count, dtype in zip(images, pages, dtypes, strict=True):
            old = _all(pixels, "TiffData")
            new = document.createElementNS(old[0].namespaceURI, old[0].tagName)
            new.setAttribute("IFD", str(first))
            new.setAttribute("PlaneCount", str(count))
            pixels.insertBefore(new, old[0])
            pixels.childNodes[:] = [
                n for n in pixels.childNodes if n.localName != "TiffData" or n is new
            ]
            first += count
            if dtype is not None:
                pixels.setAttribute("Type", _TYPES[dtype.name])
                if pixels.hasAttribute("SignificantBits"):
                    pixels.removeAttribute("SignificantBits")
        return document.toxml("UTF-8")

"""unsalt-report.html: one page on a batch, which needs no other file and runs no script."""

import base64
import logging
from collections import Counter, defaultdict
from collections.abc import Sequence
from html import escape
from typing import Any

import imagecodecs
import numpy as np
import scipy

from ..._api.camera import Camera
from ..._base.files import write_whole
from ..._base.reasons import in_words
from ..._base.types import Array
from ..._base.words import percent
from .examples import SIDE, Example, crops_of, ranked
from .overview import FileSummary, Overview
from .paths import without_folders
from .record import NAME as RECORD_NAME
from .record import OutputEntry, pixel_recipe
from .stored import methods_of

PAGE_NAME = "unsalt-report.html"
_START = '<!doctype html><html lang="en"><meta charset="utf-8"><meta name="generator" content="napari-unsalt">'  # noqa: E501
_ROWS_SHOWN, _WARNINGS_SHOWN = 12, 30  # further rows are folded away
_MAP_SIDE = 360  # pixels on the page
_STYLE = """
body{font:15px/1.45 system-ui,sans-serif;color:#222;max-width:62em;margin:2em auto;padding:0 1em}
h2{font-size:1.15em;margin:1.6em 0 .4em}.verdict{font-size:1.25em}.hint,figcaption{color:#555}
table{border-collapse:collapse;width:100%;table-layout:fixed}
th,td{text-align:left;vertical-align:top;padding:.2em .5em;border-bottom:1px solid #ddd}
th:first-child{width:26%}th:nth-child(2),th:nth-child(3){width:13%}td,li{overflow-wrap:anywhere}
.failed{background:#fde3e1}.unusual{background:#fff3d1}summary{cursor:pointer;margin:.5em 0}
figure{display:inline-block;vertical-align:top;margin:0 1.2em .8em 0;overflow-wrap:anywhere}
figure.change{width:250px}figcaption{font-size:.85em}img{image-rendering:pixelated}
.change img{width:100%}
"""
_SPARSE_MAP = 0.02  # below this share, the marks are drawn larger, so that they show


def _png(pixels: Array) -> str:
    return base64.b64encode(imagecodecs.png_encode(np.ascontiguousarray(pixels))).decode()


def _figure(png: str, caption: str, kind: str) -> str:
    image = f'<img alt="" src="data:image/png;base64,{escape(png)}">'
    return f'<figure class="{kind}">{image}<figcaption>{caption}</figcaption></figure>'


def camera_entry(name: str, camera: Camera) -> dict[str, Any]:
    """Return what the record keeps of a camera for the page: a small picture of its defects."""
    defects = camera.defects.reshape(-1, *camera.shape).any(axis=0)
    places, zoom = np.argwhere(defects), _MAP_SIDE / max(camera.shape)
    marks = np.zeros(np.ceil(np.multiply(camera.shape, zoom)).astype(int), bool)
    marks[*((places + 0.5) * zoom).astype(int).T] = True
    if marks.mean() < _SPARSE_MAP:
        marks = scipy.ndimage.maximum_filter(marks, 2)
    png = _png(np.where(marks, 255, 30).astype(np.uint8))
    return {"name": name, "shape": camera.shape, "defects": len(places), "png": png}


def _cameras(overview: Overview) -> str:
    runs = {each.recorded.entry["run"] for each in overview.files if each.recorded}
    ends = [end for end in overview.ends if end["run"] in runs]
    cameras = {each["name"]: each for end in ends for each in end.get("cameras", ())}
    figures = [
        _figure(
            camera["png"],
            escape(
                f"{name}: {camera['defects']:,} defects in {'{} x {}'.format(*camera['shape'])}"
            ),
            "map",
        )
        for name, camera in cameras.items()
    ]
    return (
        "".join(figures)
        or "<p>No camera was given or learned: each file was cleaned separately.</p>"
    )


def _table(files: Sequence[FileSummary]) -> str:
    def row(each: FileSummary) -> str:
        kind = " class=failed" if each.has_failed else " class=unusual" if each.unusual else ""
        note = without_folders(each.note) if each.unusual else ""
        repaired = "failed" if each.has_failed else percent(each.share_repaired)
        cells = without_folders(each.name), repaired, percent(each.light_removed), note
        return f"<tr{kind}>{''.join(f'<td>{escape(cell)}' for cell in cells)}"

    head = "<tr><th>file<th>repaired<th>light removed<th>why it needs a look"
    return f"<table>{head}{''.join(map(row, files))}</table>"


def _files(overview: Overview) -> str:
    shown, rest = overview.files[:_ROWS_SHOWN], overview.files[_ROWS_SHOWN:]
    if not rest:
        return _table(shown)
    more = f"{len(rest):,} more files"
    if unusual := sum(bool(each.unusual) for each in rest):
        more += f", of which {unusual:,} failed or need a look"
    return f"{_table(shown)}<details><summary>{more}</summary>{_table(rest)}</details>"


def _change(example: Example, overview: Overview) -> str:
    zoom, (row, col), pictures = 8, example["at"], []
    for crop in crops_of(example):
        picture = np.repeat(np.kron(crop, np.ones((zoom, zoom), np.uint8))[..., None], 3, axis=-1)
        frame = picture[row * zoom : (row + 1) * zoom, col * zoom : (col + 1) * zoom]
        frame[[0, -1]] = frame[:, [0, -1]] = 255, 140, 0
        padding = (0, 0), (0, (SIDE - crop.shape[1]) * zoom + 5), (0, 0)
        pictures.append(np.pad(picture, padding, constant_values=255))
    place = ", ".join(filter(None, [example["where"], f"y {example['y']}, x {example['x']}"]))
    change = f"{example['kind']}: {example['old']:.5g} to {example['new']:.5g}"
    if example["confidence"]:
        change += f", {100 * example['confidence']:.0f} % sure"
    lines = [example["file"], place, change]
    if "evidence" in example:  # release 0.3 recorded none
        sighting = overview.sightings.at(example["plane"], example["y"], example["x"])
        lines.append(f"evidence: {in_words(example['evidence'], sighting=sighting)}")
    caption = "<br>".join(map(escape, lines))
    return _figure(_png(np.hstack(pictures)), caption, "change")


def _changes(overview: Overview, ranking: str) -> str:
    listed = [
        example | {"file": each.name}
        for each in overview.files
        if each.recorded
        for example in each.recorded.entry.get("examples", {}).get(ranking, ())
    ]
    figures = [_change(example, overview) for example in ranked(listed, ranking)]
    return "".join(figures) or "<p>There are none to show.</p>"


def _warnings(overview: Overview) -> str:
    counts = Counter(text for each in overview.files for text in each.warnings)
    first = {text: each.name for each in reversed(overview.files) for text in each.warnings}
    items = [
        f"{first[text] if count == 1 else f'{count:,} files'}: {without_folders(text)}"
        for text, count in counts.most_common(_WARNINGS_SHOWN)
    ]
    if len(counts) > len(items):
        items.append(f"{len(counts) - len(items):,} more are in {RECORD_NAME}.")
    if doubtful := sum(each.findings.doubtful for each in overview.files):
        items.append(f"Doubtful pixels, which were left as they are: {doubtful:,}.")
    if reviewed := sum(
        bool(each.recorded and each.recorded.entry.get("review")) for each in overview.files
    ):
        items.append(f"Files in which some decisions were changed in a review: {reviewed:,}.")
    return (
        f"<ul>{''.join(f'<li>{escape(item)}' for item in items)}</ul>" if items else "<p>None.</p>"
    )


def _methods(overview: Overview) -> str:
    """Describe the outputs as they are now, with a sentence for each set of settings."""
    groups = defaultdict[str, list[OutputEntry]](list)
    for each in overview.files:
        if each.recorded:
            run = each.recorded.run
            groups[repr((run.get("software"), pixel_recipe(run)))].append(each.recorded)
    sentences = [methods_of(group) for group in groups.values()]
    return "".join(f"<p>{escape(sentence)}</p>" for sentence in sentences) or "<p>None yet.</p>"


def render(overview: Overview) -> str:
    """Return the page."""
    hint = "<p class=hint>Before on the left, and after on the right, in the same contrast.</p>"
    sections = {
        "Files, the unusual ones first": _files(overview),
        "The largest changes": hint + _changes(overview, "largest"),
        "The least certain changes": _changes(overview, "least_certain"),
        "The camera's defects": _cameras(overview),
        "Warnings": _warnings(overview),
        "Methods": _methods(overview),
    }
    title = escape(f"Unsalt report: {overview.folder.resolve().name}")
    return (
        f'{_START}<meta name="viewport" content="width=device-width"><title>{title}</title>'
        f"<style>{_STYLE}</style><h1>{title}</h1><p class=verdict>{escape(overview.verdict)}</p>"
        + "".join(f"<h2>{name}</h2>{content}" for name, content in sections.items())
    )


def write_page(overview: Overview) -> None:
    """Write the page into the output folder, unless some other file has its name."""
    path = overview.folder / PAGE_NAME
    old = path.read_bytes() if path.exists() else b""
    if not _START.encode().startswith(old[: len(_START)]):
        logging.getLogger("napari_unsalt").warning(
            "Unsalt: %s was not written, as another file has that name. Move that file.", path
        )
    elif (new := render(overview).encode(errors="backslashreplace")) != old:
        write_whole(path, new)

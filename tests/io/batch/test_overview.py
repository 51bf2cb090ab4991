"""The page on a batch, and writing a reviewer's decisions back."""

import csv
import json
import os
from dataclasses import replace
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tifffile
import zarr
from images import hot, recorded, spot_fields, warm_pixels
from makers import write_nd2
from numpy.testing import assert_array_equal

from napari_unsalt import InputError
from napari_unsalt._base.findings import Kind
from napari_unsalt._run.changes import light
from napari_unsalt.io import clean_files
from napari_unsalt.io._batch import page
from napari_unsalt.io._batch.overview import Overview
from napari_unsalt.io._batch.record import Record
from napari_unsalt.io._batch.write_back import Edit, write_back
from napari_unsalt.io._formats import open_document, output_name
from napari_unsalt.io._formats.limits import Limits

ODD_NAME = "&lt;b&gt; & 'é'.tif" if os.name == "nt" else "<img src=x onerror=alert(1)> & 'é'.tif"
STACK, TRUTH = hot((3, 2, 40, 52))


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.sources, self.text = set(), [], []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text.append(data)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("in").mkdir()


@pytest.fixture
def plate():
    fields = recorded(spot_fields(12), warm_pixels())
    for k, field in enumerate(fields):
        tifffile.imwrite(f"in/{'abcdefghijkl'[k]}.tif", field)
    tifffile.imwrite(
        "in/labels.tif",
        np.kron(
            np.random.default_rng(0).permutation(16).reshape(4, 4), np.ones((32, 32), "u2")
        ).astype("u2"),
    )
    Path("in", ODD_NAME).write_text("damaged")
    clean_files("in", "out")
    return fields


def test_the_page_stands_alone_and_puts_the_unusual_files_first(plate):
    found = Page(content := Path("out", page.PAGE_NAME).read_text("utf-8"))
    assert [text for text in found.text if text.endswith(".tif")][:3] == [
        ODD_NAME,
        "labels.tif",
        "a.tif",
    ]
    assert "script" not in found.tags
    assert len(found.sources) > 6
    assert all(source.startswith("data:image/png") for source in found.sources)
    for words in (
        "13 of 14 files cleaned",
        "1 failed and 1 needs a look",
        "learned 1",
        "Defective",
    ):
        assert words in content
    clean_files("in", "out")
    assert Path("out", page.PAGE_NAME).read_text("utf-8") == content


def test_each_file_has_its_true_share_of_light(plate):
    first = next(each for each in Overview.of(Record(Path("out"))).files if each.name == "a.tif")
    removed = 1 - tifffile.imread("out/a.tif").sum() / plate[0].sum()
    assert first.light_removed == pytest.approx(removed)


@pytest.mark.parametrize("width", [2**15, 2**15 + 1, 2**17])
@pytest.mark.parametrize("value", [np.uint16(65535), np.int16(-32768), np.uint32(2**32 - 1)])
def test_the_light_of_long_saturated_rows_does_not_overflow(value, width):
    assert light(np.full((3, width), value), []).tolist() == [3 * width * int(value), 0]


def test_a_file_with_far_more_repairs_than_the_rest_is_unusual():
    for k in range(7):
        image = hot((64, 64), k)[0]
        image[3::5, 3::5] += np.uint16(3000 * (k == 4))
        np.save(f"in/{'abcdefg'[k]}.npy", image)
    clean_files("in", "out", each_file_alone=True, noise="hot-pixels")
    first, second, *_ = Overview.of(Record(Path("out"))).files
    assert (first.name, "is usual" in first.unusual, second.unusual) == ("e.npy", True, "")


def test_the_page_on_ten_thousand_files_is_small(plate):
    overview = Overview.of(Record(Path("out")))
    large = replace(overview, files=overview.files[-10:] * 1000)
    assert len(page.render(large)) < 600_000


def test_another_file_of_the_pages_name_is_left(caplog):
    np.save("in/a.npy", STACK[0, 0])
    Path("out").mkdir()
    Path("out", page.PAGE_NAME).write_text("mine")
    clean_files("in", "out")
    assert (Path("out", page.PAGE_NAME).read_text(), "Move that" in caplog.text) == ("mine", True)


WRITERS = {
    "a.tif": lambda p: tifffile.imwrite(p, STACK, imagej=True, compression="zlib"),
    "a.npy": lambda p: np.save(p, STACK),
    "a.zarr": lambda p: zarr.create_array(p, data=STACK, chunks=(2, 1, 16, 16)),
    "a.nd2": lambda p: write_nd2(p, STACK[None], "ab", [(0, 255, 0)] * 2, 0.2, 0.5),
}


def read(name, step):
    return open_document(output_name(Path("out", name), step), Limits()).images[0].whole().squeeze()


@pytest.mark.parametrize("source", WRITERS)
def test_decisions_are_written_to_every_output_and_recorded(source):
    WRITERS[source](Path("in", source))
    extras, name = ["mask", "changes", "texture", "cartoon"], source
    clean_files("in", "out", extras=extras)
    expected, mask = read(name, "denoised"), read(name, "mask") > 0
    bad, good = [tuple(place) for place in np.argwhere(mask)[:2].tolist()], (2, 1, 20, 21)
    first = (0,) if source == "a.nd2" else ()
    edits = [Edit(0, first + place, None, Kind.HOT) for place in bad] + [
        Edit(0, first + good, 7, 0)
    ]
    assert write_back(Path("out"), name, edits, lambda: None) == 3
    for place in bad:
        expected[place], mask[place] = STACK[place], False
    expected[good], mask[good] = 7, True
    assert_array_equal(read(name, "denoised"), expected)
    assert_array_equal(read(name, "mask") > 0, mask)
    np.testing.assert_allclose(read(name, "cartoon") + read(name, "texture"), expected, atol=1e-3)
    listed = pd.read_csv("out/a_changes.csv").iloc[:, -9:-5]
    assert sorted(listed.to_numpy().tolist()) == np.argwhere(mask).tolist()
    with open("out/unsalt-report.csv", newline="") as file:
        assert sum(int(row["pixels_repaired"]) for row in csv.DictReader(file)) == mask.sum()
    entry = json.loads(Path("out/unsalt-record.jsonl").read_text().splitlines()[-1])
    assert entry["review"]["rejected"] == [[0, *first, *place] for place in bad]
    assert Overview.of(Record(Path("out"))).files[0].findings.repaired == mask.sum()
    rerun = clean_files("in", "out", extras=extras)
    assert [(outcome.status, outcome.warnings) for outcome in rerun] == [("skipped", [])]


@pytest.mark.parametrize("changed", ["in/a.npy", "out/a.npy"])
def test_nothing_is_written_back_if_a_file_has_changed_since(changed):
    np.save("in/a.npy", STACK)
    clean_files("in", "out")
    np.save(changed, STACK + 1)
    before = Path("out/a.npy").read_bytes()
    with pytest.raises(InputError, match="changed since"):
        write_back(Path("out"), "a.npy", [Edit(0, (0, 0, 0, 0), 7, 0)], lambda: None)
    assert Path("out/a.npy").read_bytes() == before

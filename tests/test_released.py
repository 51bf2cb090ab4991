"""The files of earlier releases still open. `release_*/` holds what each wrote."""

import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import tifffile
from images import hot, warm_pixels
from numpy.testing import assert_array_equal
from outputs import assert_all_agree, last_entries, report_rows

from napari_unsalt import (
    Camera,
    load_settings,
)
from napari_unsalt.cli import main
from napari_unsalt.io import clean_files, load_mask
from napari_unsalt.io._batch import identity
from napari_unsalt.io._batch.output_folder import load_overview
from napari_unsalt.io._batch.write_back import Edit, write_back

OLD = Path(__file__).parent / "release_0_1"
SECOND = OLD.with_name("release_0_2")
FOURTH = OLD.with_name("release_0_4")


def test_its_settings_and_its_mask_open():
    chosen = {"method": "sft-lp", "noise": "hot-pixels", "sensitivity": 1.5, "p1": 0.7}
    assert load_settings(OLD / "settings.json").items() >= {**chosen, "channel_axis": 0}.items()
    assert_array_equal(load_mask(OLD / "mask.tif"), np.eye(20, 24, dtype=bool))


def test_its_report_is_carried_over_whole(tmp_path):
    def rows(path):
        with path.open(newline="", encoding="utf-8-sig") as file:
            return list(csv.DictReader(file))

    (tmp_path / "out").mkdir()
    report = Path(shutil.copy(OLD / "unsalt-report.csv", tmp_path / "out"))
    np.save(tmp_path / "new.npy", hot((40, 40))[0])
    assert main([str(tmp_path / "new.npy"), "-o", str(tmp_path / "out")]) == 0
    *kept, new = rows(report)
    added = dict.fromkeys(["pixels_doubtful", "note", "camera", "output_folder"], "")
    expected = [row | added for row in rows(OLD / report.name)]
    expected[1]["output_folder"] = "."  # a failure, which the record has taken over
    assert kept == expected
    assert (len(kept), new["file"], new["pixels_doubtful"]) == (4, "new.npy", "0")


def test_a_batch_of_release_0_2_is_known_and_carried_on(tmp_path):
    inputs, output = (shutil.copytree(SECOND / "batch" / n, tmp_path / n) for n in ("in", "out"))
    books = [output / name for name in ("unsalt-report.csv", "unsalt-record.jsonl")]
    before = [path.read_text().splitlines() for path in books]
    before[0] = [before[0][0] + ",camera,output_folder", *(row + ",,." for row in before[0][1:])]
    np.save(inputs / "b.npy", hot((40, 40), 1)[0])
    old, new = clean_files(inputs, output, extras=["mask", "changes"])
    assert (old.status, old.warnings, new.status) == ("skipped", [], "done")
    for path, lines in zip(books, before, strict=True):
        assert path.read_text().splitlines()[: len(lines)] == lines
    old, new = ((output / f"{name}_changes.csv").read_text().splitlines()[0] for name in "ab")
    assert new == f"{old},evidence"


def test_the_settings_and_the_saved_record_of_release_0_2_still_run():
    from napari.components import ViewerModel

    from napari_unsalt.viewer import denoise_layer

    chosen = {"noise": "transients", "mosaic": "none", "channel_axis": "c", "frame_axis": 0}
    assert load_settings(SECOND / "settings.json").items() >= chosen.items()
    with tifffile.TiffFile(SECOND / "saved.ome.tif") as file:
        notes = tifffile.xml2dict(file.ome_metadata)["OME"]["StructuredAnnotations"]
        saved = file.asarray()
    (record,) = json.loads(notes["CommentAnnotation"]["Value"])["channels"]
    model, image = ViewerModel(), np.load(SECOND / "batch/in/a.npy")
    options = record["settings"] | record["review"]
    again = denoise_layer(model, model.add_image(image), block=True, **options).result()[0]
    assert_array_equal(again.data != image, saved != image)


@pytest.fixture
def third_batch(tmp_path):
    """One pixel of a.npy was rejected, c.npy got its mask later, and d.npy failed."""
    copy = shutil.copytree(OLD.with_name("release_0_3") / "batch", tmp_path / "batch")
    return copy / "in", copy / "out"


def test_a_batch_of_release_0_3_keeps_its_rows_its_failure_and_its_review(third_batch):
    inputs, output = third_batch
    before, changes = report_rows(output), (output / "a_changes.csv").read_text().splitlines()
    assert "3 of 4 files cleaned" in load_overview(output, lambda: None).verdict
    place = tuple(map(int, changes[1].split(",")[1:3]))
    assert write_back(output, "a.npy", [Edit(0, place, None, 2)], lambda: None) == 1
    expected = [f"{changes[0]},evidence", *(f"{row},unknown" for row in changes[2:])]
    assert (output / "a_changes.csv").read_text().splitlines() == expected
    assert len(last_entries(output)["a.npy"]["review"]["rejected"]) == 2
    (output / "unsalt-report.csv").unlink()
    assert clean_files(inputs / "b.npy", output, each_file_alone=True).tally == "1 skipped"
    assert [row for row in report_rows(output) if row["file"] != "a.npy"] == before[:3]
    assert "cut short" in before[2]["error"]


def test_what_release_0_3_wrote_wrongly_is_mended(third_batch):
    """On Windows it cut a byte off some outputs, and then recorded their size and their time."""
    inputs, output = third_batch
    right = (output / "b.npy").read_bytes()
    (output / "b.npy").write_bytes(right[:-1])
    record = output / "unsalt-record.jsonl"
    entries = [json.loads(line) for line in record.read_text().splitlines()]
    for entry in entries:
        if entry.get("name") == "b.npy":
            entry["outputs"]["denoised"] |= identity.stamp(output / "b.npy")
    record.write_text("".join(json.dumps(entry) + "\n" for entry in entries))
    np.save(inputs / "d.npy", hot((40, 40))[0])
    outcomes = clean_files(inputs, output, each_file_alone=True, extras=["mask", "changes"])
    assert [outcome.status for outcome in outcomes] == ["skipped", "done", "done", "done"]
    assert assert_all_agree(inputs, output)


def test_the_camera_of_release_0_3_opens():
    camera = Camera.load(OLD.with_name("release_0_3") / "camera.tif")
    assert_array_equal(camera.defects, warm_pixels() > 0)
    assert camera.frames == 4


def test_the_settings_and_the_camera_of_release_0_4_open():
    chosen = {"method": "nonlocal", "sensitivity": 1.5, "polarity": "bright", "frame_axis": "none"}
    assert load_settings(FOURTH / "settings.json").items() >= chosen.items()
    camera, warm = Camera.load(FOURTH / "camera.tif"), warm_pixels(48, 0, 0.01)
    assert_array_equal(camera.defects, warm > 0)
    assert (camera.frames, camera.exposure, len(camera.compare(camera))) == (8, 0.2, 0)
    assert np.corrcoef(camera.offset.ravel(), warm.ravel())[0, 1] > 0.99
    assert camera.variance[warm > 100].min() > np.median(camera.variance)


def test_a_batch_of_release_0_4_keeps_its_rows_its_failure_and_its_review(tmp_path):
    """It was made with that camera. One pixel of a.tif was rejected, and c.tif failed."""
    copy = shutil.copytree(FOURTH / "batch", tmp_path / "batch")
    inputs, output = copy / "in", copy / "out"
    before = report_rows(output)
    assert "2 of 3 files cleaned" in load_overview(output, lambda: None).verdict
    (output / "unsalt-report.csv").unlink()
    outcomes = clean_files(inputs, output, camera=FOURTH / "camera.tif")
    assert [outcome.status for outcome in outcomes] == ["skipped", "skipped", "failed"]
    assert sorted(report_rows(output), key=lambda row: row["file"]) == before
    assert write_back(output, "a.tif", [Edit(0, (3, 6), None, 2)], lambda: None) == 1
    assert len(last_entries(output)["a.tif"]["review"]["rejected"]) == 2
    assert load_mask(output / "a_mask.tif").sum() == 27

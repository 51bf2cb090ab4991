"""Programs and files of earlier releases go on working. `release_*/` holds what each wrote."""

import ast
import csv
import inspect
import json
import pickle
import pkgutil
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile
import xarray as xr
from images import hot, photo, smooth, warm_pixels
from npe2 import PluginManifest
from numpy.testing import assert_array_equal
from outputs import assert_all_agree, last_entries, report_rows

from napari_unsalt import (
    Camera,
    Findings,
    Result,
    _released,
    add_noise,
    denoise,
    detect,
    load_settings,
)
from napari_unsalt.cli import _parser, main
from napari_unsalt.io import clean_files, load_mask
from napari_unsalt.io._batch import identity
from napari_unsalt.io._batch.output_folder import load_overview
from napari_unsalt.io._batch.write_back import Edit, write_back

OLD = Path(__file__).parent / "release_0_1"
SECOND = OLD.with_name("release_0_2")


def listed(name):
    return [line for folder in (OLD, SECOND) for line in (folder / name).read_text().splitlines()]


@pytest.mark.parametrize("line", listed("names.txt"))
def test_every_name_takes_its_arguments(line):
    name, _, arguments = line.partition("(")
    thing = pkgutil.resolve_name(name)
    if not arguments:
        return
    stub = {}
    exec(compile(ast.parse(f"def f({arguments}: pass"), "names.txt", "exec"), stub)
    old = list(inspect.signature(stub["f"]).parameters.values())
    is_widget = hasattr(thing, "native")  # magicgui gives those a signature of its own
    new = list(inspect.signature(thing.__init__ if is_widget else thing).parameters.values())
    new = new[is_widget:]
    for place, before in enumerate(old):
        (now,) = (p for p in new if p.name == before.name)
        assert now.kind == before.kind
        assert before.default is ... or now.default == before.default
        assert before.kind != before.POSITIONAL_OR_KEYWORD or new[place] is now
    assert all(p.default is not p.empty for p in new if p.name not in {q.name for q in old})


def test_the_flags_and_the_manifests_ids_remain():
    flags = {flag for action in _parser()._actions for flag in action.option_strings}
    assert flags >= {*" ".join(listed("flags.txt")).split()}
    contributions = PluginManifest.from_distribution("napari-unsalt").contributions
    assert {c.id for c in contributions.commands} >= {
        *(SECOND / "commands.txt").read_text().split()
    }
    ids = {command.id.removeprefix("napari-unsalt.") for command in contributions.commands}
    assert ids >= {
        "denoise",
        "batch",
        "evaluate",
        "sample_cell",
        "sample_tissue",
        "sample_time_lapse",
    }


def test_the_superseded_functions_still_do_their_jobs():
    from napari_unsalt.core.outliers import Outliers, find_outliers, fit_outliers
    from napari_unsalt.core.tuning import likeness_to

    from napari_unsalt.core import clipping, impulses, noise_floor

    image, truth = hot((96, 96))
    plane = (image / image.max()).astype(np.float32)
    fitted, mask = fit_outliers(plane, False, False, 1.0)
    for found in (mask, find_outliers(plane, Outliers(fitted.floor, (3.8, 3.8)))):
        assert_array_equal(found, truth)
    assert not find_outliers(plane, Outliers(fitted.floor, (np.inf, 3.8))).any()
    sigma = noise_floor.fit_noise_floor(plane, False).sigma(np.median(plane)) * image.max()
    assert sigma == pytest.approx((np.median(image) - 100) ** 0.5, rel=0.15)
    noisy = (add_noise(photo(), 0.2) / 255).astype(np.float32)
    salted = clipping.find_impulses(noisy, impulses.fit_impulses(noisy, True, False))
    assert_array_equal(salted, noisy % 1 == 0)
    x = smooth((96, 96)).astype(np.float32)
    assert likeness_to(x, truth, -x, ~salted) == pytest.approx(1)
    assert Findings.count(np.arange(6, dtype=np.uint8)) == Findings(6, 1, 1, 1, 1, 1)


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


def test_pickled_findings_load():
    first, second = (
        pickle.loads((folder / "findings.pickle").read_bytes()) for folder in (OLD, SECOND)
    )
    assert first + second == Findings(200, 1, 5, 3, 4, 5, line=4, doubtful=5)
    assert str(first).endswith("5 masked pixels repaired, 15 %")


def test_an_xarray_gives_outputs_that_serve_programs_for_both_releases():
    stack, truth = hot((2, 48, 56))
    image = xr.DataArray(stack, {"c": ["a", "b"]}, list("cyx"))
    result, plain = denoise(image), denoise(stack, frame_axis="none")
    assert isinstance(result, Result)
    for mask in (result.mask, detect(image), truth):
        assert_array_equal(result.denoised[mask], plain.denoised[truth])
    assert_array_equal(result.denoised[~result.mask], stack[~truth])
    assert_array_equal(result.denoised[1].ravel(), plain.denoised[1].ravel())
    assert result.texture.reshape(2, -1).shape == (2, 48 * 56)
    assert isinstance(result.denoised, xr.DataArray)
    assert_array_equal(result.denoised.sel(c="b"), plain.denoised[1])
    assert denoise(pickle.loads(pickle.dumps(result.denoised))).mask.dims == image.dims
    result.denoised[result.mask] = 0
    assert_array_equal(result.denoised == 0, truth)


def test_recurrence_still_takes_planes():
    from napari_unsalt.core.detection.frames import recurrence

    plane = np.pad([[9.0]], 4)
    stays, shows = recurrence(plane, [plane, plane], np.array([4]), np.array([4]))
    assert (stays.tolist(), shows.tolist()) == ([True], [False])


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
    headers = {(output / f"{name}_changes.csv").read_text().splitlines()[0] for name in "ab"}
    assert len(headers) == 1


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


def test_superseded_names_load_only_when_they_are_used():
    code = "import sys, napari_unsalt.cli; sys.exit('napari_unsalt._superseded' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_superseded_names_name_their_successors():
    for module, names in _released._SUPERSEDED_NAMES.items():
        for name in names:
            assert "Superseded by" in pkgutil.resolve_name(f"napari_unsalt.{module}:{name}").__doc__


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
    assert (output / "a_changes.csv").read_text().splitlines() == changes[:1] + changes[2:]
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

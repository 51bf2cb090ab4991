"""The files of a batch help each other: they share a camera, and may be frames of a recording."""

import csv
import json

import numpy as np
import pytest
import tifffile
from images import recorded, smooth, spot_fields, warm_pixels
from numpy.testing import assert_array_equal

from napari_unsalt import Camera, InputError, calibrate, denoise
from napari_unsalt._core.detect.specks import classifier
from napari_unsalt.cli import main
from napari_unsalt.io import clean_files

WARM, OTHER = warm_pixels(), warm_pixels(seed=9)
LIGHT = spot_fields(12, 0.45)
FIELDS = recorded(LIGHT, WARM)


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "in").mkdir()


def write(images, pattern="in/well{}.tif", **options):
    for number, image in enumerate(images):
        tifffile.imwrite(pattern.format(number), image, **options)


def read(count, pattern="out/well{}.tif"):
    return np.array([tifffile.imread(pattern.format(number)) for number in range(count)])


def cleaned(count, **options):
    outcomes = clean_files("in", "out", extras=["mask"], overwrite=True, **options)
    assert {outcome.status for outcome in outcomes} == {"done"}, outcomes
    return read(count, "out/well{}_mask.tif") > 0


def cameras_in_report():
    with open("out/unsalt-report.csv", newline="") as file:
        return {row["file"]: row["camera"] for row in csv.DictReader(file)}


def test_unrelated_fields_learn_their_camera_and_share_a_model(tmp_path, monkeypatch):
    write(FIELDS)
    fits, fit = [], classifier.fit
    monkeypatch.setattr(classifier, "fit", lambda *a: fits.append(1) or fit(*a))
    assert_array_equal(cleaned(12), np.broadcast_to(WARM > 0, FIELDS.shape))
    assert len(fits) < len(FIELDS) / 2
    assert set(cameras_in_report().values()) == {"learned 1"}
    assert len(list((tmp_path / "out").glob("*.tif"))) == 24
    assert cleaned(12, each_file_alone=True)[:, WARM > 0].mean() < 0.7
    assert_array_equal(read(1)[0], denoise(FIELDS[0]).denoised)


@pytest.mark.parametrize("kind", ["channels", "positions"])
def test_the_planes_within_one_file_share_a_camera(kind):
    with tifffile.TiffWriter("in/a.ome.tif") as file:
        for image in [FIELDS] if kind == "channels" else FIELDS.reshape(6, 2, 128, 128):
            file.write(image, metadata={"axes": "CYX"})
    (outcome,) = clean_files("in", "out")
    assert sum(channel.findings.repaired for channel in outcome.channels) == 12 * (WARM > 0).sum()


def test_two_cameras_of_one_size_are_told_apart_and_a_stranger_gets_neither():
    warm = np.array([WARM, OTHER] * 7 + [warm_pixels(seed=5)])
    write(recorded(spot_fields(15, 0.45), warm))
    masks = cleaned(15, save_camera="camera.tif")
    assert masks[warm == 0].mean() < 1e-4
    assert masks[:14][warm[:14] > 0].mean() > 0.97
    names = cameras_in_report()
    assert ({names["well0.tif"], names["well1.tif"]}, names["well14.tif"]) == (
        {"learned 1", "learned 2"},
        "",
    )
    assert Camera.load("camera-1.tif") != Camera.load("camera-2.tif")


def test_numbered_files_that_resemble_each_other_are_cleaned_as_their_stack():
    stack = recorded(np.broadcast_to(5 * smooth((128, 128), 3), (12, 128, 128)), WARM)
    stack[10, 40:46, 60:66] += 2000
    write(stack)  # whose names do not sort as their numbers do
    for noise in ("auto", "transients"):
        assert_array_equal(cleaned(12, noise=noise), denoise(stack, noise=noise).mask)
    assert read(12)[10, 40:46, 60:66].max() < stack[9].max()


def test_frames_that_are_too_dim_to_show_their_camera_get_that_of_their_series():
    counts = np.random.default_rng(0).poisson(0.8, (24, 96, 96)).astype(np.uint8)
    counts[..., 40] = 0
    write(counts)
    assert cleaned(24)[..., 40].all()


def test_unrelated_fields_are_never_frames_for_each_other():
    write(recorded(np.array([5 * smooth((128, 128), 3, seed) for seed in range(8)]), WARM))
    assert all(
        "(128, 128) has 1" in each.message for each in clean_files("in", "out", noise="transients")
    )


def test_a_resumed_run_gives_the_same_pixels_and_a_damaged_file_harms_no_other(tmp_path):
    write(FIELDS, compression="zlib")
    (path := tmp_path / "in/well5.tif").write_bytes(path.read_bytes()[:-4000] + bytes(4000))
    assert [each.name for each in clean_files("in", "whole") if each.status != "done"] == [
        path.name
    ]

    def interrupt(outcome):
        if outcome.name == "well2.tif":
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        clean_files("in", "out", finished=interrupt)
    assert [each.status for each in clean_files("in", "out")].count("skipped") == 5
    for output in (tmp_path / "whole").glob("*.tif"):
        assert output.read_bytes() == (tmp_path / "out" / output.name).read_bytes()


def test_a_file_that_changes_before_its_turn_is_not_given_stale_repairs():
    write(FIELDS)
    later = recorded(LIGHT[0] + 500, WARM)
    clean_files("in", "out", finished=lambda _: tifffile.imwrite("in/well9.tif", later))
    assert read(10)[9][WARM > 0].min() > 500


@pytest.mark.parametrize("darks", ["darks", "darks/*.tif", "darks/d0.tif"])
def test_darks_make_a_camera_without_cleaning_and_that_serves_a_crop(tmp_path, darks, capsys):
    (tmp_path / "darks").mkdir()
    metadata = {"Plane": {"ExposureTime": 200, "ExposureTimeUnit": "ms"}}
    write(recorded(np.zeros((4, 128, 128)), WARM), "darks/d{}.tif", ome=True, metadata=metadata)
    command = ["--darks", darks, "--save-camera", "camera.tif"]
    assert main(command) == main(command) == 0
    camera = Camera.load("camera.tif")
    assert (camera, camera.exposure) == (calibrate(darks), 0.2)
    write(FIELDS[:1, 20:, 9:])
    for options in (
        ["--camera", "camera.tif"],
        ["--darks", darks, "--origin", "20,9", "--binning", "1"],
    ):
        assert main(["in", "-o", "out", "--overwrite", *options]) == 0
        assert_array_equal(read(1)[0], denoise(FIELDS[0, 20:, 9:], camera=camera).denoised)
    *_, run, file, _ = map(
        json.loads, (tmp_path / "out/unsalt-record.jsonl").read_text().splitlines()
    )
    assert (run["settings"]["origin"], file["cameras"]) == ([20, 9], ["darks"])
    write([recorded(LIGHT[0], OTHER)])
    command = ["in", "-o", "out", "--camera", "camera.tif"]
    assert main([*command, "--overwrite"]) == main(command) == 1
    assert "The camera was not applied" in capsys.readouterr().err
    write(FIELDS[:1], "in/fits{}.tif")
    assert main(command) == 0


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["-o", "out", "--defects", "in/well0.tif"], "so it is an ordinary image"),
        (["-o", "out", "--camera", "in/well0.tif"], "not a camera file"),
        (["-o", "out", "--origin", "1,1"], "Give a camera"),
        (["-o", "out", "--save-camera", "c.tif"], "no camera to save"),
        (["-o", "out", "--darks", "none/*.tif"], "no image in"),
        (["--save-camera", "in/well0.tif", "--overwrite"], "is not a camera file"),
        (["--save-camera", "c.tif", "--save-mask"], "Add -o"),
    ],
)
def test_a_wrong_option_names_its_cause(options, cause, capsys):
    write(FIELDS[:2])
    assert main(["in", *options]) == 2
    assert cause in capsys.readouterr().err


ROWS, COLS = np.nonzero(WARM > 200)


@pytest.mark.parametrize(
    ("header", "line"),
    [
        ("\ufeffX,Y\r\n", "{x},{y}\r\n"),
        (" \tArea\tX\tY\n", "1\t0\t{x}.500\t{y}.500\n"),
        ("# row column\n\n", "  {y}   {x}  # hot\n"),
        ('sep=;\nOur camera\n"y";"x"\n', "{y},0;{x},0\n"),
        ("# dcraw\n", "{x} {y} 0\n"),
        ("", "{x} {y} 1 1\n"),
        ("", "{x}, {y}\n"),
        ("", "{y} {x}\n"),
    ],
)
def test_a_list_of_coordinates_is_a_map(tmp_path, header, line):
    write(FIELDS[:1])
    text = header + "".join(line.format(x=x, y=y) for y, x in zip(ROWS, COLS, strict=True))
    (tmp_path / "bad.txt").write_bytes(text.encode())
    cleaned(1, defects="bad.txt")
    assert_array_equal(read(1)[0], denoise(FIELDS[0], defects=WARM > 200).denoised)


def test_a_list_that_is_unclear_names_its_cause(tmp_path):
    write(np.full((1, 128, 128), 100, np.uint16))
    for text, cause in (("3 4\n", "x or y first"), ("x,y\n300,4\n", "beyond planes")):
        (tmp_path / "bad.txt").write_text(text)
        assert cause in clean_files("in", "out", defects="bad.txt")[0].message
    for text, cause in (
        (b"x,y\n3,\n", "Line 2"),
        (b"x,y\n3,4\n#REF!,4\n", "Line 3"),
        (b"", "no pixel"),
        ("x,y".encode("utf-16"), "UTF-8"),
    ):
        (tmp_path / "bad.txt").write_bytes(text)
        with pytest.raises(InputError, match=cause):
            clean_files("in", "out", defects="bad.txt")

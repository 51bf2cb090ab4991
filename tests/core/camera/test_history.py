"""What a calibration says of the whole sensor, and of how it has changed."""

from pathlib import Path

import numpy as np
import pytest
import tifffile
from astropy.io import fits
from images import recorded, spot_fields, struck, warm_pixels
from numpy.testing import assert_allclose, assert_array_equal

from napari_unsalt import Camera, InputError, calibrate
from napari_unsalt.cli import main

SHAPE = 128, 128


def darks(currents, count=20, seed=0):
    return recorded(np.zeros((count, *SHAPE)), currents, seed)


def test_darks_give_the_offset_and_the_variance_of_every_pixel(tmp_path):
    frames = darks(warm_pixels(), 150)
    hit = frames.copy()
    hit[70, 5, 6] += 5000
    calibrate(hit).save(tmp_path / "camera.tif")
    camera = Camera.load(tmp_path / "camera.tif")
    assert_allclose(camera.offset, frames.mean(axis=0), atol=0.05)
    assert_allclose(camera.variance, frames.var(axis=0, ddof=1), rtol=0.05)


def test_the_maps_of_colours_have_the_shape_of_the_defects():
    camera = calibrate(recorded(np.zeros((8, 32, 40, 3))) + np.array([0, 10, 20]))
    assert camera.offset.shape == camera.variance.shape == camera.defects.shape == (32, 40, 3)
    assert_allclose(camera.offset.mean(axis=(0, 1)), [100, 110, 120], atol=0.2)


def test_fields_a_master_dark_and_its_copies_give_no_maps():
    master = darks(warm_pixels()).mean(axis=0)
    for frames in (recorded(spot_fields(8)), master, np.array([master] * 8)):
        camera = calibrate(frames)
        assert (camera.offset, camera.variance) == (None, None)


def test_darks_of_mixed_exposures_give_the_maps_of_the_commonest():
    short, long = darks(warm_pixels(), 14), darks(5 * warm_pixels(), 6, 1)
    camera = calibrate(np.concatenate([long, short]))
    assert_array_equal(camera.defects, warm_pixels() > 0)
    assert_allclose(camera.offset, short.mean(axis=0), atol=1.5)


def test_the_date_is_that_of_the_frames(tmp_path):
    frames, ome = darks(0, 4), {"axes": "TYX", "AcquisitionDate": "2026-01-15T10:00:00"}
    tifffile.imwrite(tmp_path / "a.ome.tif", frames, metadata=ome, photometric="minisblack")
    tifffile.imwrite(tmp_path / "b.tif", frames[0], datetime="2025:02:03 10:00:00")
    fits.writeto(tmp_path / "c.fits", frames[0], fits.Header({"DATE-OBS": "2024-03-04T01:02:03"}))
    dates = [calibrate(path).date for path in sorted(tmp_path.iterdir())]
    assert dates == ["2026-01-15", "2025-02-03", "2024-03-04"]


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("exposure", [1, 3, 0.4])
def test_an_unchanged_camera_has_no_history_at_any_exposure(exposure, seed):
    leaks = struck(SHAPE, 0.03, seed) * np.random.default_rng(9).lognormal(2, 1.2, SHAPE)
    later = calibrate(darks(exposure * leaks, seed=seed + 2))
    assert len(later.compare(calibrate(darks(leaks, seed=seed)))) <= 0.01 * len(later)


def aged():
    then = warm_pixels()
    now, (first, second) = then.copy(), np.argwhere(then > 100)[:2]
    now[*first], now[*second], now[3, 4] = 0, 2 * then[*second], 20
    return then, now, {(*first, "healed"), (*second, "changed"), (3, 4, "new")}


def test_new_healed_and_changed_defects_are_listed():
    then, now, expected = aged()
    table = calibrate(darks(2 * now, seed=1)).compare(calibrate(darks(then)))
    assert {*table[["y", "x", "change"]].itertuples(index=False)} == expected
    assert {*table["kind"]} == {"warm"}
    changed = table.query("change == 'changed'").iloc[0]
    assert changed["offset"] == pytest.approx(2 * changed["earlier_offset"], rel=0.1)


def test_a_camera_of_format_1_has_no_maps_and_can_be_compared():
    old = Camera.load(Path(__file__).parents[2] / "release_0_3/camera.tif")
    assert old.offset is None
    assert old.compare(old).empty
    with pytest.raises(InputError, match="same sensor"):
        old.compare(calibrate(darks(0, 3)[:, :9]))


def test_the_command_sums_up_a_sensor_and_lists_its_changes(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name, currents in zip(("then.tif", "now.tif"), aged(), strict=False):
        tifffile.imwrite(name, darks(currents))
    assert main(["--darks", "then.tif", "--save-camera", "old.tif"]) == 0
    assert "the median pixel has an offset of 100" in capsys.readouterr().out
    for more in ([], ["now.tif", "-o", "out"]):
        assert main(["--darks", "now.tif", "--compare-camera", "old.tif", "-q", *more]) == 0
        assert "1 new, 1 healed, 1 changed" in capsys.readouterr().out
    with pytest.raises(SystemExit, match="2"):
        main(["now.tif", "-o", "out", "--compare-camera", "old.tif"])
    assert "needs --darks" in capsys.readouterr().err

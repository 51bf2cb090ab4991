"""A camera: calibrating it, saving it, finding it in an image, and correcting its pixels."""

import json
from functools import cache

import dask.array as da
import numpy as np
import pytest
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st
from images import recorded, rmse, smooth, spot_fields, struck, warm_pixels
from numpy.testing import assert_array_equal
from PIL import Image, ImageDraw
from scipy import ndimage

from napari_unsalt import (
    Camera,
    InputError,
    UnusedSettingWarning,
    calibrate,
    denoise,
    detect,
    find_defects,
)

WARM = warm_pixels(192)
DARKS = recorded(np.zeros((16, 192, 192)), WARM)
FIELD = spot_fields(1, side=192)[0]


@cache
def camera():
    return calibrate(DARKS, exposure=0.5)


def binned(image, side):
    return image.reshape(len(image) // side, side, -1, side).sum(axis=(1, 3))


def test_each_kind_of_defect_is_named_and_measured():
    rng = np.random.default_rng(0)
    darks = rng.normal(100, 3, (60, 64, 80))
    darks[:, 5, 6] += rng.normal(200, 10, 60)
    darks[:, 10, 20], darks[:, 15, 30] = 900, 0
    darks[:, 40, 50] += rng.normal(0, 12, 60)
    darks[:, :, 70] += 6
    found = calibrate(darks)
    table = found.table.set_index(["y", "x"])
    places = (5, 6), (10, 20), (15, 30), (40, 50), (33, 70)
    assert table.loc[[*places], "kind"].tolist() == ["warm", "stuck", "dead", "noisy", "bad-line"]
    assert len(found) == 4 + 64
    assert table.loc[(5, 6), "offset"] == pytest.approx(200, abs=5)
    assert table.loc[(5, 6), "variance"] == pytest.approx(100, rel=0.7)
    assert (found.shape, found.frames, found.exposure) == ((64, 80), 60, None)
    assert_array_equal(found.defects, find_defects(darks))


def test_fixed_pattern_noise_is_no_defect_however_many_frames_show_it():
    rng = np.random.default_rng(0)
    pattern = rng.normal(0, 0.3, (64, 64)) + 4 * struck((64, 64), 0.005)
    assert len(calibrate(rng.normal(100, 5, (256, 64, 64)) + pattern)) == 0


def test_a_master_dark_will_do_and_the_tip_of_clipped_noise_is_no_defect():
    assert_array_equal(calibrate(DARKS.mean(axis=0)).defects, WARM > 0)
    dark = (struck((96, 96), 0.003) + 9 * np.eye(96, k=90)[:, ::-1] * (np.arange(96) == 3)).astype(
        "u1"
    )
    assert_array_equal(calibrate(dark).defects, dark > 2)


def test_sharp_spots_that_pass_over_a_pixel_do_not_make_it_noisy():
    found = calibrate(recorded(spot_fields(48, 0.45), warm := warm_pixels()))
    assert found.defects[warm > 0].all()
    assert found.defects[warm == 0].mean() < 0.001


def test_a_saved_camera_is_the_same_camera(tmp_path):
    camera().save(path := tmp_path / "camera.tif")
    loaded = Camera.load(path)
    assert (loaded, loaded.date, loaded.frames, loaded.exposure) == (
        camera(),
        camera().date,
        16,
        0.5,
    )
    assert_array_equal(tifffile.imread(path)[0] != 0, WARM > 0)
    image = recorded(FIELD, WARM)
    assert_array_equal(*(denoise(image, camera=each).denoised for each in (loaded, camera())))


def test_a_file_that_is_no_camera_of_ours_names_its_cause(tmp_path):
    tifffile.imwrite(tmp_path / "map.tif", DARKS[0])
    notes = {"format": "napari-unsalt camera", "version": 3}
    tifffile.imwrite(tmp_path / "new.tif", DARKS, imagej=True, metadata={"Info": json.dumps(notes)})
    notes["version"] = 1
    tifffile.imwrite(tmp_path / "cut.tif", DARKS, imagej=True, metadata={"Info": json.dumps(notes)})
    causes = {"map": "not a camera", "new": "version 3", "cut": "damaged", "none": "no camera file"}
    for name, cause in causes.items():
        with pytest.raises(InputError, match=cause):
            Camera.load(tmp_path / f"{name}.tif")


def test_each_colour_has_its_own_defects(tmp_path):
    warm = np.dstack([warm_pixels(64, seed) for seed in range(3)])
    calibrate(recorded(np.zeros((12, 64, 64, 3)), warm)).save(tmp_path / "rgb.tif")
    image = recorded(np.full((64, 64, 3), 50), warm)
    mask = detect(image, camera=Camera.load(tmp_path / "rgb.tif"))
    assert (mask != (warm > 0)).sum() < 0.05 * (warm > 0).sum()


@settings(max_examples=12)
@given(
    st.integers(0, 15), st.integers(0, 15), st.sampled_from([1, 2, 4]), st.booleans(), st.booleans()
)
def test_any_crop_binning_and_flip_is_located(top, left, side, flip_rows, flip_cols):
    def view(plane):
        flipped = plane[:: -1 if flip_rows else 1, :: -1 if flip_cols else 1]
        return binned(flipped[4 * top :, 4 * left :][:128, :128], side)

    image = view(recorded(FIELD, WARM))
    changes = denoise(image, camera=camera()).changes
    mapped = changes[changes["kind"] == "warm"]
    assert_array_equal(mapped[["y", "x"]], np.argwhere(view(WARM)))


@pytest.mark.parametrize("options", [{}, {"origin": (0, 0)}])
@pytest.mark.parametrize("side", [160, 192])
def test_the_camera_of_another_image_is_not_applied(options, side):
    image = recorded(FIELD, warm_pixels(192, seed=7))[:side, :side]
    with pytest.warns(UnusedSettingWarning, match="not applied.*another camera"):
        result = denoise(image, camera=camera(), **options)
    assert_array_equal(result.denoised, denoise(image).denoised)


def test_an_image_that_is_too_bright_to_tell_needs_its_origin():
    image = (np.random.default_rng(0).poisson(5e6, WARM.shape) + WARM)[20:120, 30:130]
    with pytest.warns(UnusedSettingWarning, match="too bright or too small.*origin"):
        assert not detect(image, camera=camera()).any()
    assert_array_equal(detect(image, camera=camera(), origin=(20, 30)), WARM[20:120, 30:130] > 0)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"camera": WARM}, "Give a Camera"),
        ({"camera": None, "origin": (0, 0)}, "Give a camera"),
        ({"origin": (1, 0)}, "do not fit at origin"),
        ({"origin": (-1, 0.5)}, "a row and a column"),
        ({"binning": 3}, "1, 2 or 4"),
        ({"binning": 2}, "do not fit with binning 2"),
        ({"camera": None, "defects": DARKS[0]}, "so it is an ordinary image"),
    ],
)
def test_a_wrong_argument_names_its_cause(options, cause):
    with pytest.raises(InputError, match=cause):
        denoise(DARKS[0], **{"camera": camera(), **options})


@pytest.mark.parametrize("sigma", [0.45, 1.3])
@pytest.mark.parametrize("exposure", [0.4, 1, 3])
def test_a_spot_keeps_its_light_under_a_warm_pixel_at_any_exposure(sigma, exposure):
    under = (WARM > 0) & struck(WARM.shape, 0.1, 5)
    light = 30 + ndimage.gaussian_filter(2000.0 * under, sigma)
    image = recorded(light, exposure * WARM)
    result = denoise(image, camera=camera())
    assert abs((result.denoised - light - 100)[under].sum()) < 0.025 * 2000 * under.sum()
    repairs = result.denoised, image - exposure * WARM, denoise(image, mask=WARM > 0).denoised
    ours, *others = (rmse(each[WARM > 0], 100 + light[WARM > 0]) for each in repairs)
    assert ours < 1.4 * min(others)
    assert_array_equal(result.denoised[~result.mask], image[~result.mask])


def test_a_hit_on_a_warm_pixel_and_a_saturated_one_are_replaced():
    image, (rows, cols) = recorded(np.full(WARM.shape, 30), WARM), np.nonzero(WARM)
    image[rows[20], cols[20]] += 500
    image[rows[30], cols[30]] = 4095
    assert np.abs(denoise(image, camera=camera()).denoised[rows, cols] - 130.0).max() < 20


def test_a_value_that_is_only_by_chance_the_top_of_a_bit_depth_is_corrected():
    light, (row, col) = np.zeros(WARM.shape), np.argwhere((WARM > 100) & (WARM < 200))[9]
    light[row, col] = 1250
    image = recorded(30 + ndimage.gaussian_filter(light, 0.45), WARM)
    image[row, col] = 1023
    assert denoise(image, camera=camera()).denoised[row, col] > 750


def test_a_stack_corrects_its_own_defects_while_they_grow():
    errors = []
    for seed in range(5):  # each has only a dozen spots on warm pixels
        light, warm = spot_fields(24, 0.45, seed=seed + 1), warm_pixels(seed=seed)
        stack = recorded(light, warm * np.linspace(0.6, 1.6, 24)[:, None, None])
        result, on_spots = denoise(stack), (light > 200) & (warm > 0)
        errors.append((result.denoised - light - 100)[on_spots].sum() / light[on_spots].sum())
    assert abs(np.median(errors)) < 0.04
    assert set(result.changes["kind"]) == {"hot"}


def test_a_lazy_image_gets_the_same_camera(small_blocks):
    warm = np.tile(WARM, (3, 1))
    stack = recorded(np.tile(FIELD, (4, 3, 1)), warm)
    tall = calibrate(np.tile(DARKS, (1, 3, 1)))
    for image in (stack, stack[0]):
        lazy = denoise(da.from_array(image, 100), camera=tall)
        assert_array_equal(lazy.denoised, denoise(image, camera=tall).denoised)


def test_lines_that_are_plain_only_in_the_sum_are_repaired():
    counts = np.random.default_rng(0).poisson(0.8, (24, 96, 96)).astype(np.uint8)
    counts[..., 40] = 0
    assert_array_equal(detect(counts), np.broadcast_to(np.arange(96) == 40, counts.shape))


def test_a_line_that_only_some_of_the_fields_have_is_no_fixed_defect():
    fields = recorded(np.full((9, 96, 96), 100))
    fields[:4, 50] += 12
    assert not detect(fields)[4:].any()


@pytest.mark.parametrize("ink", [900, 4095])
def test_a_burnt_in_time_stamp_and_scale_bar_stay(ink):
    stack, drawn = recorded(spot_fields(12, 1.3), warm := warm_pixels()), []
    for frame in range(12):
        page = Image.new("1", (128, 128))
        ImageDraw.Draw(page).text((4, 4), f"00:{frame:02}.5 min", fill=1)
        ImageDraw.Draw(page).rectangle((70, 118, 110, 119), fill=1)
        drawn.append(np.array(page))
    stack[np.array(drawn)] = ink
    mask = detect(stack)
    assert not mask[np.array(drawn)].any()
    assert mask[:, 20:110][:, warm[20:110] > 0].mean() > 0.98
    assert not calibrate(stack).defects[np.any(drawn, axis=0)].any()


def test_a_still_spot_beside_a_warm_pixel_stays():
    points = np.zeros((128, 128))
    points[10::18, 10::18] = 3000
    warm = (
        warm_pixels() * (ndimage.maximum_filter(points, 3) == 0)
        + np.roll(points, (1, 1), (0, 1)) / 6
    )
    light = np.broadcast_to(30 + ndimage.gaussian_filter(points, 0.45), (12, 128, 128))
    assert detect(recorded(light, warm))[:, points > 0].mean() < 0.05


def test_noisy_pixels_are_repaired_in_the_frames_in_which_they_jump():
    rng, is_noisy = np.random.default_rng(0), struck((128, 128), 0.03)
    jumps = is_noisy * rng.laplace(0, 8, (12, 128, 128))
    mask = detect(rng.normal(100, 2, jumps.shape) + smooth((128, 128), 8) / 10 + jumps)
    assert min(mask[jumps > 16].mean(), mask[jumps < -16].mean()) > 0.9
    assert mask[np.abs(jumps) < 3].mean() < 1e-3


def test_spots_on_a_sensor_with_noisy_pixels_stay():
    rng, is_noisy = np.random.default_rng(0), struck((128, 128), 0.02)
    points = np.kron(struck((12, 16, 16), 0.2), np.eye(8)[:, [3]] * np.eye(8)[3]) * 1500.0
    light = 10 + ndimage.shift(
        ndimage.gaussian_filter(points, (0, 0.7, 0.7)), (0, 0.3, 0.4), order=1
    )
    mask = detect(recorded(light) + is_noisy * rng.laplace(0, 15, light.shape))
    assert mask[:, is_noisy].mean() > 0.15
    assert mask[(light > 15) & ~is_noisy].sum() <= 3


@pytest.mark.parametrize(("across", "is_bad"), [([6, 4], True), ([1.5, 6, 1.5], False)])
def test_a_faint_whole_line_may_be_uneven_but_has_no_wings(across, is_bad):
    light = np.full((24, 128, 128), 100.0)
    light[:, 50 : 50 + len(across)] += 2 * np.array(across)[:, None]
    found = detect(recorded(light)).all(axis=(0, 2))
    assert np.flatnonzero(found).tolist() == ([50, 51] if is_bad else [])


def test_dense_hot_pixels_that_could_be_photons_in_one_frame_are_found_in_a_stack():
    for seed in range(4):
        rng = np.random.default_rng(seed)
        warm = (rng.random((128, 128)) < 0.04) * rng.gamma(2, 100, (128, 128))
        assert detect(recorded(np.full((8, 128, 128), 20), warm))[:, warm > 0].mean() > 0.93

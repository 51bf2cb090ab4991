"""What the other frames of a stack, a camera's map and the names of axes add."""

import dask.array as da
import numpy as np
import pytest
import tifffile
import xarray as xr
from images import hot, photo, rmse, smooth, struck
from numpy.testing import assert_array_equal
from scipy import ndimage

from napari_unsalt import InputError, denoise, detect, find_defects, load_settings, save_settings
from napari_unsalt.cli import main
from napari_unsalt.io import load_mask


def rng(seed=0):
    return np.random.default_rng(seed)


def expose(light, seed=0):
    return np.rint(100 + rng(seed).poisson(light) + rng(seed + 1).normal(0, 2, light.shape))


def drifting(count=16, side=96):
    return smooth((count, side, side), (3, 6, 6)) + 200


def spots(shape, sigma, count, peak, seed=0):
    centres = rng(seed).uniform(4, np.subtract(shape, 5), (count, 2)).T
    rows, cols = (np.arange(n) - c[:, None] for n, c in zip(shape, centres, strict=True))
    return peak * np.exp(-(rows.T**2) / 2 / sigma**2) @ np.exp(-(cols**2) / 2 / sigma**2)


def test_a_faint_place_that_stands_out_in_every_frame_is_a_defect():
    warm = np.zeros((96, 96), bool)
    warm[10::25, 12::25] = True
    stack = expose(drifting()) + 55 * warm
    assert detect(stack, frame_axis="none")[:, warm].mean() < 0.3
    assert_array_equal(detect(stack), np.broadcast_to(warm, stack.shape))


def test_dense_specks_are_hot_pixels_if_they_stay_and_photons_if_they_do_not():
    specks = struck((10, 128, 128), 0.04) * rng(1).exponential(150, (10, 128, 128))
    ground = rng(2).normal(100, 4, specks.shape)
    assert detect(ground + specks).mean() < 1e-4
    assert detect(ground + specks[0])[:, specks[0] > 80].mean() > 0.95


def test_dim_slices_keep_the_photons_that_the_others_show_to_be_photons():
    rate = np.geomspace(1e-4, 0.05, 12)[:, None, None] * np.ones((128, 128))
    stack = np.rint(rng(1).gamma(rng().poisson(rate), 3))
    assert stack[0].any()
    assert not detect(stack).any()


def test_unrelated_images_do_no_worse_together():
    planes, truth = zip(*(hot((128, 128), seed) for seed in range(8)), strict=True)
    stack = np.array(planes) * np.array([1, 1, 9, 1, 0.2, 1, 1, 30])[:, None, None]
    stack += np.array([spots((128, 128), 1.2, 20, 400, seed) for seed in range(8)])
    errors = [(detect(stack, frame_axis=axis) != truth).sum() for axis in (None, "none")]
    assert errors[0] <= errors[1] + 0.025 * np.sum(truth)


@pytest.mark.parametrize("sigma", [0.7, 1.3])
def test_blinking_molecules_survive_auto_and_not_transients(sigma):
    light = np.array([spots((96, 96), sigma, 6, 800, seed) for seed in range(12)])
    stack = expose(light + 10) + 900 * (hits := struck(light.shape, 3e-4, 7) & (light < 1))
    assert_array_equal(detect(stack) & (light > 5), False)
    assert detect(stack)[hits].all()
    assert detect(stack, "transients")[light > 300].mean() > 0.9


def test_a_hit_of_any_size_goes_with_its_skirt():
    clean, added = expose(drifting(6)), np.zeros((6, 96, 96))
    added[0, 20:45, 30:50], added[3] = 3000, spots((96, 96), 2.5, 2, 4000)
    result = denoise(clean + added, noise="transients")
    assert result.mask[added > 120].all()
    assert result.mask[added < 1].mean() < 5e-4
    assert rmse(result.denoised[added > 120], clean[added > 120]) < 60
    assert "transients" in result.findings.kinds


def test_auto_takes_the_skirts_of_hits_where_those_are_common():
    clean, added = expose(drifting(8, 256)), np.zeros((8, 256, 256))
    for t, (y, x), angle in zip(
        range(640), rng().integers(8, 248, (640, 2)), rng().uniform(0, 3, 640), strict=True
    ):
        steps = np.arange(t % 5 + 1)
        added[
            t % 8, (y + steps * np.sin(angle)).astype(int), (x + steps * np.cos(angle)).astype(int)
        ] = 3000
    added = ndimage.gaussian_filter(added, (0, 0.38, 0.38))
    found = [detect(clean + added, frame_axis=axis)[added > 70].mean() for axis in (None, "none")]
    assert found[0] > max(0.85, found[1] + 0.15)


def test_a_sharp_spot_that_shows_in_the_next_slices_stays():
    points = np.zeros((9, 96, 96))
    points[4, 20::30, 20::30] = 1
    light = sum(
        ndimage.gaussian_filter(np.roll(points, z, 0), (0, width, width)) * 6000
        for z, width in ((-1, 1.1), (0, 0.3), (1, 1.1))
    )
    stack = expose(light + 50) + 900 * struck(light.shape, 0.002, 3) * (light < 1)
    assert detect(stack, frame_axis="none")[points > 0].any()
    assert not detect(stack)[points > 0].any()


def test_the_nearest_frames_fill_where_they_know_better():
    clean = expose(np.broadcast_to(photo() * 20.0, (5, 96, 96)))
    mask = struck(clean.shape, 0.01)
    errors = [
        rmse(denoise(clean, mask=mask, frame_axis=a).denoised[mask], clean[mask])
        for a in (None, "none")
    ]
    assert errors[0] < 0.5 * errors[1]
    assert denoise(clean, mask=mask).estimated_rmse == pytest.approx(errors[0], rel=0.3)


def test_a_defect_is_not_borrowed_back_from_the_other_frames():
    clean, stuck = expose(np.broadcast_to(photo() * 20.0, (3, 96, 96))), struck((96, 96), 0.002)
    result = denoise(clean + 20_000 * stuck)
    assert np.abs(result.denoised - clean)[:, stuck].max() < 2000


@pytest.mark.parametrize(
    ("seed", "noise"), [(0, "auto"), pytest.param(7, "transients", marks=pytest.mark.slow)]
)
def test_blocks_and_chunks_change_nothing_in_a_stack(seed, noise, small_blocks):
    stack = expose(np.tile(drifting(6, 130), (1, 5, 4))[:, :600], seed)
    stack += 60 * struck(stack.shape[1:], 1e-3, seed) + 900 * struck(stack.shape, 2e-4, seed)
    stack[2, 505:520, 100:110] += 2000
    whole = denoise(stack, noise=noise)
    lazy = denoise(da.from_array(stack, (2, 250, 300)), noise=noise)
    assert_array_equal(lazy.denoised, whole.denoised)
    assert (lazy.findings, lazy.estimated_rmse) == (whole.findings, whole.estimated_rmse)


def test_one_plane_of_a_long_lazy_stack_reads_a_bounded_number():
    plane, read = hot((256, 256))[0], set()

    def make(block_id=None):
        read.add(block_id[0])
        return np.roll(plane, 3 * block_id[0], 1)[None]

    lazy = da.map_blocks(make, chunks=((1,) * 50_000, 256, 256), meta=plane[None, :0])
    assert denoise(lazy).denoised[777].compute().max() < 500
    assert len(read) < 70


def darks():
    truth, frames = np.zeros((64, 80), bool), rng().normal(100, 3, (60, 64, 80))
    frames[:, 5, 6] += 8
    frames[:, 20, 30] += 25 * (rng(1).random(60) < 0.15)
    frames[:, 40, 50] += rng(2).normal(0, 10, 60)
    frames[:, 18:, 60] += 6
    frames[7, 50, 10] += 3000  # a cosmic ray is no defect
    truth[5, 6] = truth[20, 30] = truth[40, 50] = truth[18:, 60] = True
    return frames.astype(np.float32), truth


def test_blinking_and_noisy_pixels_and_parts_of_columns_are_mapped():
    assert_array_equal(find_defects(darks()[0]), darks()[1])


def test_real_things_that_blink_are_not_mapped():
    places = spots((96, 96), 0.8, 12, 1)
    assert not find_defects(expose(10 + places * 500 * (rng().random((60, 1, 1)) < 0.3))).any()


def test_a_map_adds_to_detection():
    (image, truth), mapped = hot((2, 64, 80)), darks()[1]
    result = denoise(image, defects=mapped)
    assert_array_equal(result.mask, truth | mapped)
    assert_array_equal(detect(da.from_array(image), defects=mapped), result.mask)
    assert result.findings.mapped == 2 * mapped.sum()
    assert_array_equal(
        denoise(image, defects=mapped, mask=np.eye(64, 80)).mask[0],
        mapped | np.eye(64, 80, dtype=bool),
    )
    with pytest.raises(InputError, match="map of defects has shape"):
        denoise(image, defects=mapped.T)


def test_the_command_maps_darks_and_saves_the_map(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    image, (frames, truth) = hot((5, 64, 80))[0], darks()
    tifffile.imwrite("a.tif", image)
    tifffile.imwrite("darks.tif", frames)
    first = ["a.tif", "-o", "b.tif", "--darks", "darks.tif", "--save-defects", "map.tif"]
    assert main(first) == main(first) == 0
    assert main(["a.tif", "-o", "c.tif", "--defects", "map.tif"]) == 0
    assert_array_equal(load_mask("map.tif"), truth)
    mapped = denoise(image, defects=truth)
    assert_array_equal(tifffile.imread("c.tif"), mapped.denoised)
    corrected = tifffile.imread("b.tif")
    assert_array_equal(corrected[~mapped.mask], image[~mapped.mask])
    assert np.mean((corrected != image)[:, truth]) > 0.5
    for options, cause in (
        (["--save-defects", "m.tif"], "Give dark frames"),
        (["--darks", "darks.tif", "--save-defects", "a.tif"], "would overwrite an image"),
        (["--darks", "a.tif", "--save-defects", "map.tif"], "holds a different map"),
        (["--darks", "map.tif"], "at least 3 frames"),
    ):
        assert main(["a.tif", "-o", "d.tif", *options]) == 2
        assert cause in capsys.readouterr().err


@pytest.mark.parametrize(
    ("axes", "option", "axis"), [("TZ", [], 0), ("ZC", [], 0), ("TZ", ["--frame-axis", "Z"], 1)]
)
def test_a_files_frames_are_those_of_its_metadata(tmp_path, axes, option, axis):
    stack = expose(drifting(36).reshape(6, 6, 96, 96)).astype(np.uint16)
    # Faint warm pixels, which only the frames along one axis share.
    np.moveaxis(stack, axis, 0)[:, 2, 8::16, 8::16] += 70
    tifffile.imwrite(tmp_path / "a.tif", stack, imagej=True, metadata={"axes": axes + "YX"})
    assert main([str(tmp_path / "a.tif"), "-o", str(tmp_path / "b.tif"), *option]) == 0
    expected = denoise(stack, frame_axis=axis)
    assert (expected.denoised != denoise(stack, frame_axis=1 - axis).denoised).any()
    assert_array_equal(tifffile.imread(tmp_path / "b.tif"), expected.denoised)


def test_a_spot_under_a_bad_column_keeps_its_light():
    y, x = np.mgrid[:100, :100] % 20 - 10
    light = 1500 * np.exp(-((y - 0.3) ** 2 + (x + 0.2) ** 2) / (2 * 0.7**2))
    image = expose(light + 10)
    image[0, 0] = 2000  # a repair never tops the brightest good pixel
    assert abs((image - denoise(image, mask=x == 0).denoised).sum()) < 0.06 * light.sum()


@pytest.mark.parametrize("case", ["spots", "hole", "columns"])
def test_the_error_estimate_follows_the_shape_and_the_place(case):
    image, mask = photo(300) * 1.0, np.zeros((300, 300), bool)
    if case == "spots":
        image = expose(10 + (light := spots(mask.shape, 1.0, 150, 2000)))
        mask = (light == ndimage.maximum_filter(light, 5)) & (light > 500) & struck(mask.shape, 0.5)
    else:
        mask[
            np.s_[110:190, 100:180] if case == "hole" else np.s_[:, np.arange(300) // 3 % 30 == 9]
        ] = True
    result = denoise(image, mask=mask)
    assert 0.5 < result.estimated_rmse / rmse(result.denoised[mask], image[mask]) < 2


def test_a_hole_across_tiles_shows_no_seam(small_blocks):
    image, mask = smooth((700, 600), 40), np.zeros((700, 600), bool)
    mask[430:600, 180:330] = True
    filled = denoise(image, mask=mask).denoised
    for axis, seam in ((0, 511), (1, 255)):
        steps = np.abs(np.diff(filled[430:600, 180:330], 2, axis)).max(axis=1 - axis)
        assert steps[seam - (430, 180)[axis] - 1 :][:2].max() < 0.3
    assert_array_equal(denoise(da.from_array(image), mask=mask).denoised, filled)


@pytest.mark.parametrize("side", [48, 600])
def test_a_plane_without_a_good_pixel_is_left_and_reported(side):
    stack, truth = hot((4, side, side))
    stack, truth[1] = stack.astype(np.float32), False
    stack[1] = np.nan
    result = denoise(stack)
    assert (result.mask != truth).sum() <= 2 + 0.005 * truth.sum()
    assert np.isnan(result.denoised[1]).all()
    assert np.isfinite(result.cartoon[[0, 2, 3]]).all()
    assert result.findings_by_plane[1,].stranded == side * side
    assert "no good pixel" in str(result.findings)
    assert result.estimated_rmse > 0


@pytest.mark.parametrize("dims", ["tcyx", "yxct", "cytx"])
@pytest.mark.parametrize("lazy", [False, True])
def test_an_xarray_is_read_by_its_names_and_keeps_its_coordinates(dims, lazy):
    stack = hot((6, 5, 40, 48))[0]
    coords = {"t": 0.5 * np.arange(6), "c": list("abcde"), "x": np.arange(48) / 10}
    image = xr.DataArray(stack, coords, list("tcyx"), "cells", {"unit": "um"}).transpose(*dims)
    result = denoise(image.chunk({"t": 1}) if lazy else image)
    assert_array_equal(result.denoised.transpose(*"tcyx"), denoise(stack, frame_axis=0).denoised)
    for output in (result.denoised, result.mask, result.texture, detect(image)):
        assert type(output) is xr.DataArray
        xr.testing.assert_identical(output.copy(data=image.data), image)


def test_axes_may_be_given_by_name(tmp_path):
    stack = hot((4, 3, 40, 48))[0]
    image = xr.DataArray(stack, dims=["stain", "angle_deg", "y", "x"])
    save_settings(tmp_path / "s.json", channel_axis="stain", frame_axis="angle_deg")
    named = denoise(image, **load_settings(tmp_path / "s.json")).denoised
    assert_array_equal(named, denoise(stack, channel_axis=0, frame_axis=1).denoised)
    mask = xr.DataArray(np.eye(48, 40), dims=["x", "y"])
    assert_array_equal(denoise(image, mask=mask).mask[0, 0], np.eye(40, 48))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"frame_axis": "t"}, "names no axis"),
        ({"frame_axis": 7}, "frame_axis is 7"),
        ({"frame_axis": 0, "channel_axis": 0}, "axis of rows, columns or channels"),
        ({"frame_axis": 1.5}, "whole number"),
        ({"frame_axis": "none", "noise": "transients"}, "at least 3 frames"),
    ],
)
def test_a_wrong_axis_names_its_cause(options, cause):
    with pytest.raises(InputError, match=cause):
        denoise(np.ones((4, 20, 20)), **options)

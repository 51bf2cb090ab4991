"""Learning a camera from each pixel's statistics, and checking each defect in the data at hand."""

import dask.array as da
import numpy as np
import pytest
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st
from images import recorded, smooth, spot_fields, struck, warm_pixels
from numpy.testing import assert_array_equal
from scipy import ndimage, special
from skimage import draw

from napari_unsalt import calibrate, denoise, detect
from napari_unsalt._core.camera.average import independent
from napari_unsalt.io import clean_files

SEEDS = pytest.mark.parametrize("seed", range(2))
SHAPE = 128, 128


def fields(count, seed=0):
    return np.array([2 * smooth(SHAPE, 5, 100 * seed + k) for k in range(count)])


def still(light, count=20, dark_current=0, seed=0):
    return recorded(np.broadcast_to(light, (count, *light.shape)), dark_current, seed)


def test_a_hyperstack_gets_the_same_pixels_as_an_array_a_file_and_a_folder(tmp_path):
    light = np.array([smooth((4, *SHAPE), (6, 4, 4), seed) for seed in range(3)])
    image, warm = recorded(light, warm_pixels()), warm_pixels() > 0
    result = denoise(image)
    assert result.mask[:, :, warm].mean() > 0.97 > detect(image[0])[:, warm].mean()
    assert_array_equal(denoise(da.from_array(image, (1, 2, 70, 70))).denoised, result.denoised)
    (folder := tmp_path / "planes").mkdir()
    tifffile.imwrite(tmp_path / "a.tif", image.swapaxes(0, 1), imagej=True)
    for c, z in np.ndindex(image.shape[:2]):
        tifffile.imwrite(folder / f"c{c}_z{z}.tif", image[c, z])
    clean_files([tmp_path / "a.tif"], tmp_path / "b.tif")
    assert_array_equal(tifffile.imread(tmp_path / "b.tif").swapaxes(0, 1), result.denoised)
    clean_files(folder, tmp_path / "out")
    planes = [tifffile.imread(path) for path in sorted(tmp_path.glob("out/c*.tif"))]
    assert_array_equal(np.reshape(planes, image.shape), result.denoised)


def test_the_channels_of_two_cameras_are_told_apart():
    warm = np.array([warm_pixels(seed=k // 2) for k in range(4)])[:, None]
    mask = detect(recorded(fields(16).reshape(4, 4, *SHAPE), warm))
    assert mask[np.broadcast_to(warm > 0, mask.shape)].mean() > 0.8
    assert (mask & (warm == 0)).sum() < 20


def test_the_channels_of_a_lazy_array_read_a_bounded_sample():
    read = set()

    def make(block_id=None):
        read.add(block_id[:2])
        return recorded(np.full((1, 1, *SHAPE), 50), warm_pixels(), sum(block_id[:2]))

    chunks = (1,) * 500, (1,) * 4, *SHAPE
    lazy = da.map_blocks(make, chunks=chunks, meta=np.empty((0, 0, 0, 0), np.uint16))
    assert detect(lazy)[7, 2].compute()[warm_pixels() > 0].all()
    assert len(read) < 60


@settings(max_examples=15)
@given(st.integers(0, 99), st.floats(0.3, 3), st.integers(0, 50), st.sampled_from(["u2", "f4"]))
def test_a_multiple_of_a_frame_is_no_second_exposure_but_a_flat_frame_is(seed, gain, offset, dtype):
    first, second = still(np.full((64, 64), 900), 2, seed=seed)
    multiple = gain * first + offset
    frames = [first, np.rint(multiple) if dtype == "u2" else multiple, second, first]
    assert len(independent([frame.astype(dtype) for frame in frames])) == 2


@SEEDS
def test_a_fixed_pattern_hides_no_defect(seed):
    rng, warm = np.random.default_rng(seed), warm_pixels(seed=seed, share=0.03)
    pattern = rng.normal(0, 3, SHAPE) + rng.normal(0, 2, SHAPE[1])
    mask = detect(recorded(spot_fields(20, 1.1, seed=seed + 5), warm, seed) + pattern)
    assert mask[:, warm > 40].mean() > 0.95
    assert mask[:, warm == 0].mean() < 3e-4


@SEEDS
@pytest.mark.parametrize(("sigma", "peak"), [(0.45, 1000), (0.7, 2000), (0.8, 30)])
def test_a_still_scene_of_airy_spots_stays(sigma, peak, seed):
    centres = np.random.default_rng(seed).uniform(-0.5, 0.5, (2, 8, 8)).repeat(16, 1).repeat(16, 2)
    distances = np.hypot(*(np.indices(SHAPE) % 16 - 8 - centres))
    v = 1.4 * distances / sigma
    assert not detect(still(20 + peak * (2 * special.j1(v) / v) ** 2, seed=seed)).any()


@SEEDS
def test_the_outliers_of_a_still_texture_stay(seed):
    grains = np.random.default_rng(seed).exponential(300, SHAPE)
    assert not detect(still(ndimage.gaussian_filter(grains, 0.6), 12, seed=seed)).any()


@pytest.mark.parametrize("seed", [0, 7])
def test_thin_filaments_of_a_few_photons_stay(seed):
    rng, light = np.random.default_rng(seed), np.full((256, 256), 0.7)
    for start in rng.integers(20, 230, (40, 2)):
        end = start + rng.integers(-20, 20, 2)
        light[draw.line(*start, *end)] = rng.uniform(3, 12)
    light = ndimage.gaussian_filter(light, 0.45)
    result = denoise(rng.poisson(light, (50, 256, 256)).astype(np.uint8))
    assert "camera" not in {*result.changes["evidence"]}
    assert result.mask.mean() < 4e-4


@SEEDS
def test_a_short_line_that_all_frames_show_is_no_streak(seed):
    light = np.full(SHAPE, 20.0)
    light[30::30, 40:70] = 300
    result = denoise(still(light, 8, seed=seed))
    assert result.findings.repaired < 5 < result.findings.doubtful


@SEEDS
def test_a_defect_that_stops_is_repaired_only_while_it_shows(seed):
    is_bad = struck(SHAPE, 0.004, seed + 9)
    extra = 200 * is_bad * (np.arange(24) < 10)[:, None, None]
    mask = detect(recorded(fields(24, seed), extra, seed))
    assert mask[extra > 0].mean() > 0.93
    assert mask[10:, is_bad].mean() < 0.01


def test_a_column_is_repaired_only_in_the_fields_that_have_it():
    stack = recorded(fields(12))
    stack[2:, :, 60] += 150
    assert detect(stack)[:, :, 60].mean(axis=1).round().tolist() == [0] * 2 + [1] * 10


def test_a_line_of_under_half_a_count_is_no_defect():
    darks = np.random.default_rng(0).normal(100, 0.6, (60, *SHAPE))
    darks[:, :, 30] += 0.3
    darks[:, :, 90] += 1.2
    assert np.flatnonzero(calibrate(np.rint(darks)).defects.any(axis=0)).tolist() == [90]


@pytest.mark.parametrize("turns", range(4))
def test_a_line_on_the_border_is_repaired_unless_a_filter_has_made_it(turns):
    light = fields(8) + 2000
    light[:, 0] *= 0.85
    mask = np.rot90(detect(np.rot90(recorded(light), turns, (1, 2))), -turns, (1, 2))
    assert mask[:, 0].mean() > 0.95
    light[:, -1] *= 0.85
    light[:, :, [0, -1]] *= 0.85
    assert detect(recorded(light)).sum() < 4


def test_a_first_row_of_metadata_is_no_bad_line():
    stack = recorded(fields(8))
    stack[:, 0] = np.random.default_rng(0).integers(5000, 60_000, (8, 128))
    assert not detect(stack)[:, 0].any()


@pytest.mark.parametrize("count", [1, 10])
def test_a_defect_that_has_healed_is_left_and_one_that_has_grown_is_removed(count):
    then, lot = 3 * warm_pixels(share=0.01), np.random.default_rng(1).random(SHAPE)
    healed, doubled = (then > 0) & (lot < 0.2), (then > 0) & (lot > 0.8)
    camera, light = calibrate(still(then)), smooth(SHAPE, 8) / 4
    result = denoise(still(light, count, then * ~healed * (1 + doubled), 3), camera=camera)
    assert result.mask[:, healed].mean() < 0.07
    errors = np.abs((result.denoised - 100 - light).mean(axis=0)[doubled])
    # In a single frame, a few of them pass for a sharp spot.
    assert np.quantile(errors, 1 if count > 1 else 0.8) < 25


def test_a_blot_is_repaired_if_it_is_sharp_and_else_doubtful():
    rows, cols = np.indices(SHAPE)
    block, disc = (rows // 3 == 10) & (cols // 4 == 8), np.hypot(rows - 80, cols - 70) < 5
    light = fields(12) * (1 + 12 * ndimage.gaussian_filter(1.0 * disc, 0.7))
    result = denoise(recorded(light, 9000 * block))
    assert result.mask[:, block].all()
    assert not result.mask[:, disc].any()
    assert len(result.doubtful.query("abs(y - 80) < 5 and abs(x - 70) < 5")) > 10 * disc.sum()
    assert not denoise(still(light[0], 12)).findings.doubtful  # it may be a cell


@SEEDS
@pytest.mark.parametrize(("offset", "sigma"), [(-1, 2), (10, 0.35)])
def test_darks_may_be_clipped_or_quieter_than_a_count(offset, sigma, seed):
    darks = np.rint(np.random.default_rng(seed).normal(offset, sigma, (10, *SHAPE))).clip(0)
    darks[:, 8::32, 8::32] += 60
    assert 16 <= len(calibrate(darks.astype(np.uint8))) <= 17

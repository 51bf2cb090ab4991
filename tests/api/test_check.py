"""Planting defects and spots in the user's image."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from images import hot
from scipy import ndimage

from napari_unsalt import InputError, check_cleaning, denoise

FLAT = np.random.default_rng(0).poisson(400, (300, 300))


def test_higher_defects_and_more_sensitivity_find_more_and_wide_spots_stay():
    check = check_cleaning(FLAT)
    assert (check.noise, check.spot_sigma_from) == (pytest.approx(20, rel=0.1), "assumed")
    assert (check.defects_removed.query("height >= 20") > 0.95).all(axis=None)
    faintest = check.defects_removed.loc["hot pixel", 4]
    assert faintest[0.5] < faintest[4] < 0.9
    assert check.light_kept[1].min() > 0.99
    assert check.others_changed[0.5] <= check.others_changed[4] < 0.01


def test_it_shows_that_spots_as_narrow_as_a_pixel_lose_their_light():
    check = check_cleaning(FLAT, spot_sigma=0.25, noise="hot-pixels")
    assert check.light_kept.loc[("steady spot", 50), 1] < 0.6


@pytest.mark.parametrize("sigma", [0.8, pytest.param(1.5, marks=pytest.mark.slow)])
def test_the_width_of_the_spots_is_measured(sigma):
    rng, fine = np.random.default_rng(0), np.zeros((1200, 1200))
    fine[*rng.integers(20, 1180, (2, 60))] = 6000 * sigma**2
    light = ndimage.gaussian_filter(fine, 4 * sigma).reshape(300, 4, 300, 4).sum(axis=(1, 3))
    check = check_cleaning(rng.poisson(100 + light))
    assert (check.spot_sigma, check.spot_sigma_from) == (pytest.approx(sigma, rel=0.12), "measured")


def test_what_would_be_clipped_or_is_protected_is_not_counted():
    image = np.random.default_rng(0).normal(150, 8, (128, 128)).astype(np.uint8)
    protect = np.indices(image.shape)[0] < 64
    removed = check_cleaning(image, protect=protect).defects_removed.loc["hot pixel", 1]
    assert removed.isna().tolist() == [height * 8 > 105 for height in removed.index]
    assert removed[10] > 0.7
    with pytest.raises(InputError, match="larger image"):
        check_cleaning(image[:20])
    with pytest.raises(InputError, match="protected"):
        check_cleaning(image, protect=np.ones(image.shape))


@pytest.mark.parametrize("wrap", [np.asarray, pytest.param(da.asarray, marks=pytest.mark.slow)])
@pytest.mark.parametrize("is_flat", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_objects_are_measured_before_and_after_and_all_is_saved(tmp_path, wrap, is_flat):
    stack, labels = hot((3, 64, 64))[0], np.indices((3, 64, 64))[2] // 22
    original, clean = stack.copy(), denoise(stack).denoised
    check = check_cleaning(wrap(stack), labels=labels[0] if is_flat else labels)
    paths = check.save(tmp_path / "check.svg")
    objects = pd.read_csv(paths[2]).query("label == 2")
    axes = (1, 2) if is_flat else None
    for name, image in (("before", stack), ("after", clean)):
        assert objects[f"sum_{name}"].tolist() == np.ravel(image[..., 44:].sum(axes)).tolist()
        assert objects[f"peak_{name}"].tolist() == np.ravel(image[..., 44:].max(axes)).tolist()
    assert len(pd.read_csv(paths[1])) == 4 * 5 * 4
    assert "<svg" in paths[0].read_text()
    assert np.array_equal(stack, original)


@pytest.mark.parametrize("dtype", [np.longdouble, np.float16, ">u2", np.int64])
def test_any_dtype_that_can_be_cleaned_can_be_checked(dtype):
    image = FLAT[:128, :128].astype(dtype)
    check = check_cleaning(image, labels=np.ones(image.shape, int))
    assert check.defects_removed.loc["hot pixel", 50].min() == 1

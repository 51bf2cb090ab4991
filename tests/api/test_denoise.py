import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as npst
from images import hot, photo, rmse, smooth, struck
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage
from skimage import data
from skimage.restoration import inpaint_biharmonic

from napari_unsalt import add_noise, denoise, detect, psnr
from napari_unsalt._base.settings import METHODS, NOISES

DTYPES = npst.integer_dtypes() | npst.unsigned_integer_dtypes() | npst.floating_dtypes()


@pytest.mark.filterwarnings("ignore::napari_unsalt.UnusedSettingWarning")
@settings(max_examples=150)
@given(
    npst.arrays(DTYPES, npst.array_shapes(min_dims=2, max_dims=3, max_side=12)),
    st.sampled_from(list(METHODS)),
    st.sampled_from(list(NOISES)),
    st.booleans(),
)
def test_any_array_keeps_its_good_bits(image, method, noise, volume):
    before = image.tobytes()
    image.flags.writeable = False
    try:
        result = denoise(image, method=method, noise=noise, volume=volume and image.ndim > 2)
    except ValueError as error:
        if noise != "transients" or "Finding transients needs" not in str(error):
            assert "nothing to rebuild from" in str(error)  # noqa: PT017
            assert noise == "extremes" or not np.isfinite(image).all()
            assert image.size == np.prod(image.shape[-2:])
        return
    assert image.tobytes() == before
    assert (result.denoised.shape, result.denoised.dtype) == (image.shape, image.dtype)
    assert result.denoised[~result.mask].tobytes() == image[~result.mask].tobytes()
    assert np.count_nonzero(~np.isfinite(result.denoised)) <= result.findings.stranded
    for value in result.denoised[result.mask]:
        assert image[np.isfinite(image)].min() <= value <= image[np.isfinite(image)].max()
    assert_array_equal(detect(image, noise), result.mask)
    assert result.findings.repaired == result.mask.sum()
    assert result.estimated_rmse >= 0
    assert_array_equal(np.isfinite(result.cartoon), np.isfinite(result.denoised))


@pytest.mark.parametrize("method", METHODS)
def test_every_method_beats_a_median_and_its_parts_add_up(method):
    noisy = add_noise(photo(), 0.4)
    result = denoise(noisy, method=method)
    assert psnr(photo(), result.denoised) > psnr(photo(), ndimage.median_filter(noisy, 5)) + 5
    assert_allclose(result.cartoon + result.texture, result.denoised, atol=1e-3)
    true_error = rmse(result.denoised[result.mask], photo()[result.mask])
    assert result.estimated_rmse == pytest.approx(true_error, rel=0.25)


@pytest.mark.parametrize("density", [0.5, 0.9])
def test_the_default_beats_biharmonic_and_nonlocal_beats_the_default(density):
    clean = photo(160)
    noisy, mask = add_noise(clean, density), struck(clean.shape, density)
    fills = [denoise(noisy, method=method).denoised for method in ("framelet", "nonlocal")]
    errors = [rmse(fill, clean) for fill in (inpaint_biharmonic(noisy * 1.0, mask), *fills)]
    assert errors[0] > errors[1] > 0.99 * errors[2]


def test_nonlocal_does_not_fit_shot_noise():
    counts = np.random.default_rng(0).poisson(smooth((128, 128), 6) / 60).astype(float)
    fills = [
        denoise(counts, mask=struck(counts.shape, 0.3), method=m).denoised
        for m in ("framelet", "nonlocal")
    ]
    assert psnr(counts, fills[1]) > psnr(counts, fills[0]) - 0.1


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("dtype", "gain", "offset"),
    [(">u2", 16, 0), ("i2", 100, -12000), ("f4", 1e-9, 0), (">f8", 1e200, 0), ("i8", 3, 10**12)],
)
def test_any_range_and_dtype_gives_an_equivalent_result(method, dtype, gain, offset):
    noisy = add_noise(photo(64), 0.3)
    expected = denoise(noisy, method=method)
    result = denoise((noisy * float(gain) + offset).astype(dtype), method=method)
    assert_array_equal(result.mask, expected.mask)
    assert rmse((result.denoised.astype(float) - offset) / gain, expected.denoised) < 0.3


def test_overshoot_is_clipped_and_not_wrapped():
    image = np.zeros((40, 40), np.uint8)
    image[:, 20:] = 255
    result = denoise(image, mask=struck(image.shape, 0.5)).denoised
    assert result[:, :18].max() < 60
    assert result[:, 22:].min() > 195


def test_values_under_a_given_mask_do_not_matter():
    image, mask = smooth((50, 50)), struck((50, 50), 0.2)
    fills = [
        denoise(np.where(mask, junk, image), mask=mask).denoised for junk in (0, 1e300, np.nan)
    ]
    assert_array_equal(fills[0], fills[1])
    assert_array_equal(fills[0], fills[2])


@pytest.mark.parametrize("noise", NOISES)
def test_a_constant_image_comes_back_unchanged(noise):
    result = denoise(np.full((3, 20, 20), 7.5), noise=noise)
    assert (result.denoised == 7.5).all()
    assert (str(result.findings), result.estimated_rmse) == ("nothing to repair", 0)


@pytest.mark.parametrize(
    ("image", "options", "cause"),
    [
        (np.ones(5), {}, "two axes"),
        (np.ones((0, 4)), {}, "empty"),
        (np.ones((4, 4), complex), {}, "complex"),
        (np.ones((4, 4), bool), {}, "boolean"),
        ("a.tif", {}, "clean_files"),
        (np.eye(4), {"mask": Path("m.tif")}, "load_mask"),
        (np.full((2, 2), "a"), {}, "not numbers"),
        (np.ones((4, 4)), {"mask": np.ones((4, 5), bool)}, "mask has shape"),
        (np.ones((4, 4)), {"mask": np.ones(4, bool)}, "mask has shape"),
        (np.ones((4, 4)), {"mask": np.ones((4, 4), bool)}, "Every pixel"),
        (np.full((4, 4), np.nan), {}, "Every pixel"),
        (np.eye(4), {"noise": "extremes"}, "Every pixel"),
        (np.eye(4), {"method": "best"}, "one of 'framelet'"),
        (np.eye(4), {"p1": 1.5}, "p1 is 1.5"),
        (np.eye(4), {"max_iter": 2.5}, "whole number"),
        (np.eye(4), {"sensitivity": np.nan}, "sensitivity"),
        (np.eye(4), {"sensitivty": 1}, "Did you mean 'sensitivity'"),
        (np.eye(4), {"volume": True}, "three axes"),
        (np.eye(4), {"channel_axis": 0}, "one axis left"),
        (np.ones((2, 4, 4)), {"channel_axis": 3}, "channel_axis is 3"),
    ],
)
def test_bad_input_names_its_cause(image, options, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        denoise(image, **options)


@pytest.mark.parametrize(
    ("shape", "axis"), [((2, 20, 24), None), ((20, 24, 3), -1), ((2, 3, 20, 24), 1)]
)
def test_a_mask_of_one_plane_serves_all(shape, axis):
    mask = struck((20, 24), 0.1)
    result = denoise(smooth(shape), mask=mask, channel_axis=axis)
    assert_array_equal(result.mask, np.broadcast_to(mask[..., None] if axis == -1 else mask, shape))


def test_planes_are_on_their_own_by_default():
    stack = add_noise(smooth((3, 40, 40)).astype(np.uint8), 0.2)
    assert_array_equal(denoise(stack).denoised, [denoise(plane).denoised for plane in stack])


@pytest.mark.parametrize(
    ("clean", "options"),
    [
        (data.immunohistochemistry()[:96, :96], {"channel_axis": -1}),
        (smooth((8, 64, 64)), {"volume": True}),
    ],
)
def test_alike_planes_help_each_other(clean, options):
    noisy = add_noise(clean, 0.5, values=(0, 255))
    assert (
        psnr(clean, denoise(noisy, **options).denoised) > psnr(clean, denoise(noisy).denoised) + 5
    )


def test_unrelated_channels_and_shared_defects_are_filled_plane_by_plane():
    unrelated, alike = np.stack([smooth((64, 64), seed=s) for s in range(3)]), smooth((5, 64, 64))
    for image, mask, options in (
        (unrelated, struck(unrelated.shape, 0.3), {"channel_axis": 0}),
        (alike, struck((64, 64), 0.3), {"volume": True}),
    ):
        assert_array_equal(
            denoise(image, mask=mask, **options).denoised, denoise(image, mask=mask).denoised
        )


def test_the_texture_holds_the_oscillation_and_the_cartoon_the_edge():
    y, x = np.mgrid[:128, :128]
    wave, step = 12 * np.sin(x + 0.4 * y), 70 + 100 * (y > 64)
    result = denoise(add_noise((step + wave).astype(np.uint8), 0.2))
    assert np.corrcoef(result.texture.ravel(), wave.ravel())[0, 1] > 0.95
    assert np.diff(result.cartoon.mean(axis=1)).max() > 90
    assert denoise(result.denoised, texture_scale=0.5).texture.std() < result.texture.std() / 2


def test_later_reads_do_not_depend_on_the_input():
    noisy = add_noise(photo(), 0.2)
    expected, result = denoise(noisy.copy()), denoise(noisy)
    noisy[:] = 0
    assert_array_equal(result.cartoon, expected.cartoon)
    assert result.estimated_rmse == expected.estimated_rmse


@pytest.mark.slow
@pytest.mark.parametrize("method", ["framelet", "nonlocal"])
def test_threads_change_nothing(method, monkeypatch):
    noisy = add_noise(data.camera()[:300, :300], 0.3)
    monkeypatch.setenv("UNSALT_THREADS", "1")
    expected = denoise(noisy, method=method).denoised
    monkeypatch.setenv("UNSALT_THREADS", "4")
    with ThreadPoolExecutor(3) as pool:
        for result in pool.map(lambda _: denoise(noisy, method=method), range(3)):
            assert_array_equal(result.denoised, expected)


def test_progress_rises_to_one_and_can_cancel():
    image, shares = hot((3, 300, 300))[0], []
    denoise(image, progress=shares.append)
    assert shares == sorted(shares)
    assert shares[-1] == 1
    with pytest.raises(ZeroDivisionError):
        denoise(image, progress=lambda share: 1 / (share < 0.3))


@pytest.mark.parametrize(
    ("image", "values"),
    [(photo(), (0, 255)), (photo() * np.uint16(16), (0, 4095)), (photo() / 255, (0, 1))],
)
def test_add_noise_follows_the_papers_recipe(image, values):
    u = np.random.default_rng(0).random(image.shape)
    expected = np.where(u < 0.15, values[0], np.where(u < 0.3, values[1], image))
    assert_array_equal(add_noise(image, 0.3), expected)
    with pytest.raises(ValueError, match="from 0 to 1"):
        add_noise(image, 30)


def test_importing_loads_neither_napari_nor_qt():
    code = "import sys, napari_unsalt.cli; print({'napari', 'qtpy', 'PyQt6'} & {*sys.modules})"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_the_subpackages_need_no_import_of_their_own():
    code = "import napari_unsalt as u; print(u.io.clean_files.__name__, hasattr(u, 'oi'))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "clean_files False\n"

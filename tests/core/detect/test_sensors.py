"""Bad lines, colour mosaics, marker values, masked arrays, dense impulses and doubt."""

import dask.array as da
import numpy as np
import pytest
from images import doubtful_specks, hot, photo, rmse, smooth, struck
from numpy.testing import assert_array_equal
from scipy import ndimage
from skimage import data

from napari_unsalt import UnusedSettingWarning, add_noise, denoise, detect, psnr

GAINS = np.array([[0.5, 1], [1, 0.3]])


def frame(shape=(160, 160), level=400, gains=1.0):
    return 100.0 + np.random.default_rng(0).poisson((level + smooth(shape, 8)) * gains)


@pytest.mark.parametrize("turn", [np.asarray, np.transpose])
@pytest.mark.parametrize(
    ("place", "gain", "offset"),
    [
        (np.s_[:, 70], 0, 0),
        (np.s_[:, 70], 0, 4095),
        (np.s_[:, 70], 1, 140),
        (np.s_[:, 70], 0.6, 0),
        (np.s_[:, 70:72], 1, 500),
        (np.s_[:, 70:73], 0, 0),
        (np.s_[90:, 70], 1, 500),
        (np.s_[:60, 70], 0, 4095),
        (np.s_[40:110, 70], 1, 500),
        (np.s_[40:65, 70], 1, 900),
    ],
)
def test_a_bad_line_is_found_in_a_single_frame(turn, place, gain, offset):
    clean = frame()
    image = clean.copy()
    image[place] = gain * image[place] + offset
    assert_array_equal(detect(turn(image)), turn(image != clean))


def test_a_line_across_tiles_is_found_whole_and_named(small_blocks):
    image = frame((1100, 600))
    image[:, 511] += 400
    result = denoise(image)
    assert (result.findings.line, result.findings.kinds) == (1100, ("lines",))
    assert_array_equal(denoise(da.from_array(image, 300)).denoised, result.denoised)


@pytest.mark.parametrize(
    "case", ["wings", "between two", "scale bar", "rule", "edge", "speckled", "gap", "fading"]
)
def test_lines_of_the_scene_stay(case):
    image, x = frame(), np.arange(160)
    if case in ("wings", "between two"):
        image += 2000 * np.exp(-((x - 70 - 0.5 * (case != "wings")) ** 2) / (2 * 0.65**2))
    elif case == "scale bar":
        image[140, 20:100] = 4095
    elif case == "rule":
        image[130:], image[145] = 4095, 0
    elif case == "fading":  # all that overexposure has left of a mast
        image[:] = 4095
        image[50:115, 70] = frame()[50:115, 70]
    elif case == "edge":  # a sharpened one, with its overshoot
        image += 1000 * (x >= 70) + 400 * (x == 70)
    elif case == "speckled":
        image[:, 70] += np.random.default_rng(1).lognormal(7, 1.2, 160)
    else:
        image[:, 1::2] += 300
    assert not denoise(image).findings.line


def test_a_mosaic_is_judged_and_filled_by_colour():
    clean, truth = frame(level=2000, gains=np.tile(GAINS, (80, 80))), struck((160, 160), 0.002)
    result = denoise(clean + 500 * truth)
    assert (result.mask != truth).sum() < 0.1 * truth.sum()
    assert rmse(result.denoised[result.mask], clean[result.mask]) < 50
    assert result.estimated_rmse < 50
    assert_array_equal(denoise(clean + 500 * truth, mosaic="bayer").denoised, result.denoised)
    for options, limit in (({}, 1), ({"mosaic": "none"}, 4)):
        filled = denoise(clean, mask=truth, **options).denoised
        assert (rmse(filled[truth], clean[truth]) < 50 * limit) == (limit == 1)


def test_a_large_mosaic_of_odd_size_keeps_its_colours_in_every_tile(small_blocks):
    gains = np.tile(GAINS, (400, 400))[:701, :613]
    clean, truth = frame(gains.shape, 2000, gains), struck(gains.shape, 0.001)
    result = denoise(clean + 900 * truth)
    assert (result.mask != truth).sum() < 0.02 * truth.sum()
    assert np.abs(result.denoised - clean)[result.mask].max() < 250


@pytest.mark.parametrize("noise", ["auto", "hot-pixels"])
def test_a_spot_that_lights_the_other_colours_stays(noise):
    points = np.zeros((160, 160))
    points[10::20, 10::20] = points[21::20, 20::20] = 30_000
    light = 500 + ndimage.gaussian_filter(points, 0.65)
    image = np.random.default_rng(0).poisson(light * np.tile(GAINS, (80, 80)))
    assert detect(image, noise)[points > 0].mean() < 0.03


@pytest.mark.parametrize("name", ["astronaut", "coffee", "immunohistochemistry"])
def test_photographs_are_known_as_mosaics_only_when_they_are(name):
    rgb, (y, x) = getattr(data, name)()[:256, :256], np.indices((256, 256))
    mask = struck((256, 256), 0.01)
    for image, mosaic in ((rgb[y, x, y % 2 + x % 2], "bayer"), (rgb[..., 1], "none")):
        assert_array_equal(
            *(denoise(image, mask=mask, mosaic=m).denoised for m in ("auto", mosaic))
        )


@pytest.mark.parametrize(("dtype", "marker"), [("i4", -1), ("u4", 2**32 - 1), ("f4", -9999)])
@pytest.mark.parametrize(("side", "gap"), [(160, 70), (1400, 100)])  # a sample misses the second
def test_marker_areas_stay_and_blind_nothing(dtype, marker, side, gap):
    clean, truth = frame((side, side)).astype(dtype), np.zeros((side, side), bool)
    clean[gap : gap + 7] = clean[: gap + 50, 140] = marker
    truth[[20, gap - 1, gap + 7], 30::40] = True
    image = np.where(truth, clean.dtype.type(3000), clean)
    image[10, 10], truth[10, 10] = marker, True
    result = denoise(image)
    assert_array_equal(result.mask, truth)
    assert_array_equal(result.denoised[gap : gap + 7], clean[gap : gap + 7])
    assert np.abs(result.denoised[truth].astype(float) - clean[truth]).max() < 120


@pytest.mark.parametrize("case", ["saturation", "holes", "drawn", "zeros among the data"])
def test_a_flat_area_that_is_data_may_be_leant_on(case):
    image, level = frame(), 0.0
    if case == "saturation":
        image = np.minimum(image + 40 * np.arange(160)[:, None], level := 5000)
    elif case == "drawn":
        image = np.full((160, 160), 500.0)
    elif case == "zeros among the data":
        image[struck(image.shape, 0.03)] = 0
    image[130:] = level
    image[150, 20] += 900 * (case == "holes")
    mask = np.zeros(image.shape, bool)
    mask[140, 80] = True
    assert denoise(image, mask=mask).denoised[140, 80] == pytest.approx(level, abs=1)


def test_the_flat_areas_of_a_phantom_are_data():
    image = data.shepp_logan_phantom()[::2, ::2]
    mask = struck(image.shape, 0.01)
    assert np.abs(denoise(image, mask=mask).denoised - image)[mask].mean() < 0.02


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("shape", [(2, 64, 64), (700, 520)])
def test_masked_pixels_count_as_nan_does(lazy, shape):
    image, hidden = hot(shape)[0], struck(shape, 0.02, 5)
    masked = np.ma.array(np.where(hidden, 60_000, image), mask=hidden)
    result = denoise(da.from_array(masked, 50) if lazy else masked)
    expected = denoise(np.where(hidden, np.nan, image))
    assert_array_equal(result.mask, expected.mask)
    assert np.abs(result.denoised - expected.denoised).max() < 1
    assert (result.findings.masked, result.findings.non_finite) == (hidden.sum(), 0)
    assert {*result.changes["kind"]} == {"hot", "masked"}


@pytest.mark.parametrize("noise", ["auto", "random-valued"])
@pytest.mark.parametrize("density", [0.05, 0.3, 0.6])
def test_impulses_of_any_value_are_repaired_better_than_by_a_median(noise, density):
    clean, garbage = photo(200), np.random.default_rng(1).integers(0, 256, (200, 200), np.uint8)
    noisy = np.where(struck(clean.shape, density), garbage, clean)
    result = denoise(noisy, noise=noise)
    assert result.findings.kinds[0] == "random-valued"
    median = max(psnr(clean, ndimage.median_filter(noisy, size)) for size in (3, 5, 7))
    assert psnr(clean, result.denoised) > median + 1.5


@pytest.mark.parametrize("side", [32, 200])
def test_plain_noise_is_not_impulses_of_any_value(side):
    rng = np.random.default_rng(0)
    for draw in (rng.normal, rng.random, rng.exponential):
        assert not denoise(draw(size=(20, side, side))).findings.random_valued


@pytest.mark.parametrize("spread", ["levels", "read noise"])
def test_salt_and_pepper_may_be_spread(spread):
    rng, clean = np.random.default_rng(1), photo(200).clip(15, 240).astype(float)
    noisy = add_noise(clean, 0.3, values=(3, 252))
    jitter = (
        rng.integers(-3, 4, clean.shape) if spread == "levels" else rng.normal(0, 1, clean.shape)
    )
    result = denoise(noisy + jitter * (noisy != clean))
    assert np.count_nonzero(result.mask != (noisy != clean)) < 0.002 * result.mask.sum()
    assert result.findings.salt_pepper > 0.998 * result.mask.sum()


def test_what_could_be_photons_is_left_and_advice_needs_some_evidence():
    rng = np.random.default_rng(0)
    specks = struck((200, 200), 0.05) * rng.exponential(150, (200, 200))
    image = np.rint(rng.normal(100, 4, specks.shape) + specks)
    result, told = denoise(image), denoise(image, noise="hot-pixels")
    assert result.mask.mean() < 1e-4
    assert told.mask[specks > 80].mean() > 0.95
    assert result.findings.unproven > 0.9 * np.count_nonzero(told.mask)
    assert "hot-pixels" not in str(result.findings)
    assert 'set noise to "hot-pixels"' in str(denoise(doubtful_specks()).findings)
    assert "nothing to repair" not in str(result.findings)
    assert not told.findings.doubtful
    assert str(denoise(frame()).findings) == "nothing to repair"


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ({"mask": np.eye(32), "noise": "hot-pixels"}, "noise has no effect with a mask"),
        ({"mask": np.eye(32), "sensitivity": 2}, "sensitivity has no effect with a mask"),
        ({"noise": "salt-pepper", "sensitivity": 2}, 'sensitivity .* noise "salt-pepper"'),
        ({"p1": 0.9}, 'p1 has no effect with method "framelet"'),
        ({"method": "sft-lp", "texture_scale": 5}, "texture_scale has no effect"),
        ({"method": "sft-lp", "volume": True}, "volume has no effect"),
    ],
)
def test_a_setting_without_effect_is_warned_of(options, text):
    with pytest.warns(UnusedSettingWarning, match=text) as caught:
        denoise(smooth((3, 32, 32)), **options)
    assert [warning.filename for warning in caught] == [__file__]


def test_bright_impulses_alone_are_left_to_the_classifier():
    image = frame() + struck((160, 160), 0.04) * np.random.default_rng(1).uniform(
        0, 20_000, (160, 160)
    )
    assert denoise(image).findings.kinds == ("hot-pixels",)


def test_a_column_of_the_wrong_gain_is_found_where_it_happens_to_be_right_too():
    image = frame((300, 64)) + 1500 * (np.abs(np.arange(300) - 150) > 25)[:, None]
    image[:, 30] += 0.4 * (image[:, 30] - 630)
    assert detect(image)[:, 30].all()

"""`auto` changes only what it can prove to be a defect, and says truly what it has left."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from images import hot, recorded, smooth, spot_fields, struck
from numpy.testing import assert_array_equal
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage
from skimage import data, morphology, segmentation

from napari_unsalt import add_noise, denoise, detect, psnr


def micrograph(seed=0, side=192):
    return recorded(
        smooth((side, side), 5, seed) / 6 + spot_fields(1, 1.5, side, seed)[0], seed=seed
    )


def text():
    page = Image.new("L", (200, 160), 255)
    pen = ImageDraw.Draw(page)
    pen.fontmode = "1"
    for top in range(4, 150, 28):
        pen.text((4, top), "Quick brown foxes", 0, ImageFont.load_default(20))
    return np.asarray(page)


def phantom():
    return (data.shepp_logan_phantom()[::2, ::2] * 255).round().astype(np.uint8)


BRIGHT = micrograph() > np.percentile(micrograph(), 85)
DRAWINGS = {
    "mask": BRIGHT.astype(np.uint8) * 255,
    "labels": ndimage.label(BRIGHT)[0],
    "touching labels": segmentation.watershed(smooth((160, 160), 4), watershed_line=True),
    "skeleton": morphology.skeletonize(smooth((160, 160), 4) > 130).astype(np.int64),
    "text": text(),
    "phantom": phantom(),
}


@pytest.mark.parametrize("name", DRAWINGS)
@pytest.mark.parametrize("frames", [1, 7])
def test_what_no_sensor_produced_is_left_with_a_note(name, frames):
    image = np.stack([np.roll(DRAWINGS[name], k, axis=0) for k in range(frames)])
    result = denoise(image)
    assert not result.mask.any()
    assert (result.findings.drawn, result.findings.doubtful) == (image.size, 0)
    assert "without sensor noise" in str(result.findings)
    assert "hot-pixels" not in str(result.findings)


@pytest.mark.parametrize(
    "make",
    [
        lambda rng: rng.poisson(0.05, (160, 160)),
        lambda rng: np.rint(rng.normal(3, 0.3, (160, 160))),
        lambda rng: np.rint(smooth((160, 160), 25) / 8),
        lambda rng: np.rint(smooth((160, 160), 25) / 60),
    ],
    ids=["sparse counts", "dim frame", "smooth", "smooth with few levels"],
)
def test_coarse_sensor_data_is_no_drawing_and_its_hot_pixels_go(make):
    truth = struck((160, 160), 0.001)
    result = denoise(make(np.random.default_rng(1)) + 60 * truth)
    assert not result.findings.drawn
    assert_array_equal(result.mask, truth)


@pytest.mark.parametrize("gain", [1, 16, 1 / 255])
@pytest.mark.parametrize(("level", "sigma"), [(2.8, 0.25), (3, 0.3), (3.3, 0.2), (0.3, 0.3)])
def test_the_levels_of_a_dim_frame_are_not_salt_and_pepper(level, sigma, gain):
    frame = np.rint(np.random.default_rng(0).normal(level, sigma, (200, 200))).clip(0)
    assert not detect(frame * gain).any()


@pytest.mark.parametrize("seed", range(6))
def test_single_ions_on_an_empty_ground_are_not_salt(seed):
    """A mass cytometer gives exactly 1 for most single ions, and fractions for the other counts."""
    rng = np.random.default_rng(seed)
    ions = (rng.random((60, 60)) < 0.06).astype(np.float32)
    ions *= np.where(rng.random(ions.shape) < 0.7, 1, rng.gamma(2, 0.8, ions.shape))
    assert denoise(ions).findings.salt_pepper == 0


@pytest.mark.parametrize("density", [0.05, 0.5, 0.9])
@pytest.mark.parametrize("clean", [phantom(), text(), data.text()], ids=["phantom", "text", "scan"])
def test_the_check_costs_salt_and_pepper_nothing(clean, density):
    noisy = add_noise(clean, density)
    checked, told = (denoise(noisy, noise=noise).denoised for noise in ("auto", "salt-pepper"))
    assert psnr(clean, checked) > psnr(clean, told) - 0.3


@pytest.mark.parametrize("density", [0.003, 0.01])
def test_sparse_salt_and_pepper_goes_from_a_silhouette(density):
    clean = data.horse() * np.uint8(255)
    noisy = add_noise(clean, density)
    assert detect(noisy)[noisy != clean].mean() > 0.9


def test_a_mask_whose_specks_crowd_at_its_edges_is_left():
    is_object = data.horse()
    is_near = ndimage.maximum_filter(is_object, 9) != ndimage.minimum_filter(is_object, 9)
    specks = np.random.default_rng(0).random(is_object.shape) < np.where(is_near, 0.008, 0.003)
    assert not detect((is_object ^ specks) * np.uint8(255)).any()


def test_a_mask_of_objects_on_a_ground_of_noise_is_left():
    scene = smooth((256, 256), 4)
    is_object = scene > np.percentile(scene, 85)
    noise = np.random.default_rng(0).random(is_object.shape) < 0.55
    assert not detect((is_object | noise) * np.uint8(255)).any()


def test_dense_pepper_alone_is_told_from_what_a_threshold_leaves_of_noise():
    clean, is_lost = data.camera()[:200, :200].clip(20), struck((200, 200), 0.85)
    assert detect(clean * ~is_lost)[is_lost].mean() > 0.99
    noise = np.rint(np.random.default_rng(0).normal(100, 5, clean.shape))
    assert not detect(noise * (noise > 105)).any()


@settings(max_examples=10)
@given(st.integers(0, 99), st.sampled_from([50, 85, 97]), st.booleans())
def test_what_survives_a_threshold_is_not_hot(seed, percentile, subtracts):
    image = micrograph(seed)
    level = int(np.percentile(image, percentile))
    assert detect(np.where(image > level, image - level * subtracts, 0)).mean() <= 1e-4


def test_a_hot_pixel_is_still_found_in_a_thresholded_image():
    image = micrograph()
    image[50, 60] = image[120, 30] = 4000
    found = detect(image * (image > np.percentile(image, 85)))
    assert np.argwhere(found).tolist() == [[50, 60], [120, 30]]


def test_a_periodic_pattern_is_not_noise():
    image = (smooth((120, 120), 6) / 2).astype(np.uint8)
    image[::5, ::3] = 255
    assert not detect(image).any()


@pytest.mark.parametrize("turn", [np.flipud, np.fliplr, np.transpose, np.rot90])
def test_a_flip_does_not_change_the_verdicts(turn):
    rng = np.random.default_rng(0)
    frame = np.rint(
        rng.normal(100, 4, (160, 200)) + struck((160, 200), 0.03) * rng.lognormal(3, 1, (160, 200))
    )
    mask = detect(frame, "hot-pixels")
    assert np.count_nonzero(detect(turn(frame), "hot-pixels") != turn(mask)) < 0.02 * mask.sum()


def test_outliers_of_either_sign_are_treated_alike():
    rng = np.random.default_rng(0)
    shape = (700, 700)
    jumps = struck(shape, 0.01) * rng.choice([-1, 1], shape) * (3 + rng.exponential(2, shape))
    mask = detect(np.rint(rng.normal(100, 2, shape) + 2 * jumps))
    high, low = (mask[sign * jumps > 7].mean() for sign in (1, -1))
    assert min(high, low) > 0.8
    assert abs(high - low) < 0.15


def test_a_speck_is_light_if_another_channel_has_a_spot_there_but_not_if_it_has_the_speck():
    light = np.full((2, 96, 96), 50.0)
    y, x = np.ogrid[:96, :96]
    light[1] += 800 * np.exp(-((y - 30) ** 2 + (x - 40) ** 2) / 3)
    image = recorded(light)
    image[0, 30, 40] += 900
    image[:, 70, 20] += 900
    assert np.argwhere(detect(image, channel_axis=0)).tolist() == [[0, 70, 20], [1, 70, 20]]
    assert_array_equal(denoise(image, channel_axis=0).mask, detect(image, channel_axis=0))
    assert detect(image, frame_axis="none")[0, 30, 40]


def test_no_advice_is_given_where_a_stack_shows_that_the_specks_do_not_recur():
    rng = np.random.default_rng(0)
    specks = struck((5, 128, 128), 0.05) * rng.exponential(150, (5, 128, 128))
    assert "hot-pixels" not in str(denoise(rng.normal(100, 4, specks.shape) + specks).findings)


def test_dead_pixels_and_tracks_are_called_by_their_names():
    image, truth = hot((128, 128), density=0.0005)
    image += 2000
    image[[20, 100], [30, 90]] = 0
    image[np.arange(60, 72), np.arange(40, 52)] += np.arange(900, 2100, 100, dtype=np.uint16)
    result, count = denoise(image), truth.sum()
    assert str(result.findings).startswith(f"{count} hot, 2 dead and 12 track pixels repaired")
    assert result.changes["kind"].value_counts().to_dict() == {"hot": count, "dead": 2, "track": 12}
    assert (result.findings.hot, result.findings.kinds) == (count + 14, ("hot-pixels",))


@pytest.mark.parametrize("shape", [(1, 500), (2, 500), (500, 1)])
def test_a_plane_that_cannot_be_judged_says_so(shape):
    image = recorded(np.full(shape, 300))
    image.flat[200] = 9000
    result = denoise(image)
    assert not result.mask.any()
    assert "cannot be judged" in str(result.findings)
    assert "cannot be judged" not in str(denoise(image, mask=image > 8000).findings)


def test_a_fibre_in_all_colours_of_a_photograph_is_no_track():
    fibre, steps = np.zeros((128, 128, 1)), np.arange(9)
    fibre[10 + steps, 20 + steps * 2 // 3, 0] = np.random.default_rng(0).uniform(600, 1500, 9)
    assert not detect(recorded(70 + fibre * [1, 1, 1])).any()
    track = fibre * [1, 0, 0]
    assert_array_equal(detect(recorded(70 + track)), track > 0)


def test_a_short_line_among_parallel_edges_is_a_part_of_the_scene():
    light = np.full((96, 200), 300.0)
    light[48, 50:150] += 400
    assert detect(recorded(light))[48, 50:150].all()
    for row in (38, 42, 56):
        light[row:, 40:160] += 400
    assert not detect(recorded(light)).any()


def test_photons_that_fall_on_one_pixel_by_chance_are_not_hot():
    rng = np.random.default_rng(0)
    photons = rng.poisson(0.1, (12, 150, 170))
    movie = rng.gamma(2 * photons, 12) + rng.normal(1, 0.3, photons.shape)
    assert not detect(movie.round().clip(0, 255).astype(np.uint8)).any()


def test_the_specks_of_a_thresholded_noisy_scene_follow_it_and_stay():
    noisy = np.random.default_rng(0).normal(smooth((256, 256), 20), 25)
    assert not detect((noisy > np.median(noisy)) * np.uint8(255)).any()

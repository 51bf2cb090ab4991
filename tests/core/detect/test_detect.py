import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from images import hot, photo, smooth, struck
from numpy.testing import assert_array_equal
from skimage import data

from napari_unsalt import add_noise, denoise, detect, find_defects


def camera_noise(photons, seed=0):
    rng = np.random.default_rng(seed)
    return 100 + rng.poisson(photons) + rng.normal(0, 2, photons.shape)


@pytest.mark.parametrize(
    "name",
    ["camera", "cell", "text", "page", "coins", "shepp_logan_phantom", "checkerboard", "moon"],
)
def test_clean_images_are_left_alone(name):
    image = getattr(data, name)()
    for variant in (image, np.minimum(image * 2.0, image.max())):
        assert detect(variant).mean() <= 2e-4


@pytest.mark.parametrize(
    ("name", "gain"), [("grass", 6), ("gravel", 4), ("chelsea", 3), ("rocket", 4)]
)
def test_what_overexposure_leaves_is_not_noise(name, gain):
    image = np.atleast_3d(getattr(data, name)()).mean(axis=-1)
    assert detect(np.minimum(image * gain, 255).round()).mean() <= 2e-4


def test_noise_that_is_clipped_coarse_or_single_photons_is_left_alone():
    rng, shape = np.random.default_rng(0), (256, 256)
    for image in (
        np.maximum(rng.normal(-7, 4, shape), 0),
        np.minimum(rng.poisson(5, shape), 11),
        np.round(0.1 * rng.poisson(20, shape)),
        100 + 20 * rng.poisson(0.03, shape) + rng.normal(0, 1.5, shape),
    ):
        assert detect(image).mean() <= 2e-4


@pytest.mark.parametrize("rate", [0.002, 0.05, 0.5, 3, 200])
def test_pure_counts_are_left_alone(rate):
    assert detect(np.random.default_rng(0).poisson(rate, (256, 256))).sum() <= 1


@pytest.mark.parametrize("density", [0.001, 0.05, 0.5, 0.95])
@pytest.mark.parametrize("values", [(0, 4095), (4095, 4095), (0, 0)])
def test_impulse_values_are_found_from_the_data(density, values):
    clean = (smooth((200, 200), 3) * 12 + 500).astype(np.uint16)
    noisy = add_noise(clean, density, values=values)
    for noise in ("auto", "salt-pepper"):
        assert_array_equal(detect(noisy, noise), noisy != clean)


@settings(max_examples=25)
@given(st.integers(0, 1000), st.sampled_from([0.1, 0.5, 0.8, 0.9]))
def test_a_chance_crowd_of_impulses_is_not_saturation(seed, density):
    noisy = add_noise(smooth((128, 128), seed=seed), density, seed, values=(0, 255))
    assert detect(noisy)[struck(noisy.shape, density, seed)].all()


def test_true_black_and_saturation_stay_but_impulses_in_them_go():
    clean = (smooth((200, 200), 10) * 2 - 128).clip(0, 255).astype(np.uint8)
    clean[:60, :60], clean[-60:, -60:] = 0, 255
    noisy = add_noise(clean, 0.1)
    found = detect(noisy)
    for core in (np.s_[:55, :55], np.s_[-55:, -55:]):
        assert_array_equal(found[core], (noisy != clean)[core])


def test_saturation_outside_the_sample_of_a_large_plane_stays():
    clean = np.tile(smooth((256, 256), 4), (6, 6)).astype(np.uint8)
    clean[100:140, 100:140] = 255
    noisy = add_noise(clean, 0.02)
    assert_array_equal(detect(noisy)[103:137, 103:137], noisy[103:137, 103:137] == 0)


@pytest.mark.parametrize("sign", [1, -1])
def test_clusters_of_up_to_four_are_found_at_borders_too(sign):
    image, truth = camera_noise(smooth((128, 128), 8) + 500), np.zeros((128, 128), bool)
    for place in (
        np.s_[0, 0],
        np.s_[-1, 50],
        np.s_[20, 20:22],
        np.s_[40:42, 40:42],
        np.s_[60, 60:63],
    ):
        truth[place] = True
    truth[[80, 81, 82], [80, 81, 80]] = True
    image += sign * truth * np.random.default_rng(0).uniform(400, 600, image.shape)
    assert_array_equal(detect(image), truth)


@pytest.mark.parametrize("peak", [50, 5000, 100_000])
def test_spots_lines_and_edges_are_signal(peak):
    y, x = np.mgrid[:160, :160]
    photons = 5.0 + peak * ((y == 0) | (y > 140) & (x < 40))
    photons += peak * (np.exp(-((x - 150) ** 2) / 0.72) + np.exp(-((x + y - 280) ** 2) / 1.44))
    for k, (row, col) in enumerate(np.ndindex(6, 6)):
        photons += peak * np.exp(-((y - 15 - 20 * row - k / 36) ** 2 + (x - 20.1 * col) ** 2) / 2)
    image = camera_noise(photons)
    image[5, 10:140:20] += 300 + np.arange(7) * 50
    result = denoise(image)
    rows = list(result.changes["y"])
    if peak == 100_000:
        # Beside an edge that is far higher and just as sharp, some hot pixels stay doubtful.
        rows += [row for row in result.doubtful["y"] if row]  # the first row is listed too
    assert {*rows} == {5}
    assert len(rows) >= (5 if peak == 100_000 else 7)
    assert result.mask.sum() == result.mask[5, 10::20].sum()


def test_a_hot_pixel_among_sparse_counts_is_found_and_no_zero_is():
    counts = np.random.default_rng(0).poisson(smooth((100, 100), 5) / 600).astype(np.float32)
    counts[30, 40] = 60
    assert np.argwhere(detect(counts)).tolist() == [[30, 40]]


def test_two_counts_among_calibrated_ones_are_not_salt():
    rng = np.random.default_rng(0)
    counts = rng.choice([0.0, 1, 2], (100, 100), p=[0.955, 0.043, 0.002])
    counts += (counts > 0) * (rng.random(counts.shape) < 0.3) * rng.uniform(0, 1.5, counts.shape)
    assert not detect(counts).any()


def test_a_wild_value_does_not_hide_the_rest():
    image, truth = hot((128, 128))
    image, truth[5, 5] = image.astype(np.float32), True
    image[5, 5] = 3e38
    assert_array_equal(detect(image), truth)


@given(st.floats(1e-6, 1e6), st.integers(-5000, 5000), st.sampled_from(["f4", "f8", ">f8"]))
def test_gain_offset_and_dtype_do_not_change_the_mask(gain, offset, dtype):
    counts = np.random.default_rng(0).poisson(0.05, (80, 80)) + 50 * struck((80, 80), 0.002, 1)
    for image in (hot((80, 80))[0], add_noise(photo(), 0.1), counts):
        assert_array_equal(detect(((image * 1.0 + offset) * gain).astype(dtype)), detect(image))


def test_more_sensitivity_finds_more():
    image = camera_noise(np.full((128, 128), 100.0))
    image[4::8, 4::8] += np.linspace(20, 200, 256).reshape(16, 16)
    masks = [detect(image, sensitivity=s) for s in (0.4, 1, 2)]
    assert masks[0].sum() < masks[1].sum() < masks[2].sum()
    assert (masks[0] <= masks[1]).all()
    assert (masks[1] <= masks[2]).all()


def test_auto_decides_for_each_channel_and_says_so():
    spiked, truth = hot((128, 128))
    clean = camera_noise(smooth((128, 128), 4)).astype(np.uint16)
    salted = [add_noise(image, 0.05, 1, values=(0, 4095)) for image in (clean, spiked)]
    found = denoise(np.stack([clean, spiked, *salted]), channel_axis=0).findings_by_plane
    both = "salt-pepper", "hot-pixels"
    assert [f.kinds for f in found.values()] == [(), both[1:], both[:1], both]
    assert str(found[1,]) == f"{truth.sum()} hot pixels repaired, {100 * truth.mean():.2g} %"


def test_defects_too_faint_for_one_frame_are_mapped():
    stack, truth = camera_noise(smooth((64, 96, 96), (1, 8, 8)) / 4 + 70), np.zeros((96, 96), bool)
    for place, change in (
        (np.s_[10, 10], 20),
        (np.s_[20, 70], -20),
        (np.s_[50], 5),
        (np.s_[:, 30:32], -5),
    ):
        stack[(slice(None), *np.index_exp[place])] += change
        truth[place] = True
    stack[:, 80, 80], truth[80, 80] = stack[:, 80, 80].mean(), True  # stuck
    assert not detect(stack[0]).any()
    assert_array_equal(find_defects(stack), truth)


def test_dead_lines_are_defects_and_still_scenery_is_not():
    y, x = np.mgrid[:96, :96]
    scene = (
        50
        + 900 * np.exp(-((y - 20) ** 2) / 2)
        + 5000 * np.exp(-((y - 60) ** 2 + (x - 60) ** 2) / 2)
    )
    stack = camera_noise(np.broadcast_to(scene + 300 * (y > 80), (30, 96, 96))).clip(0, 4095)
    assert not find_defects(stack).any()
    stack[:, :, 5] = stack[:, 0] = 0
    assert_array_equal(find_defects(stack), (x == 5) | (y == 0))


def test_a_defect_map_for_each_channel_fits_as_a_mask():
    stack = camera_noise(np.full((2, 12, 32, 32), 50.0))
    stack[1, :, 4, 5] += 100
    found = find_defects(stack, channel_axis=0)
    assert np.argwhere(found).tolist() == [[1, 0, 4, 5]]
    assert denoise(stack, mask=found, channel_axis=0).mask.sum() == 12
    with pytest.raises(ValueError, match="at least 3 frames"):
        find_defects(stack[0, 0])


@pytest.mark.parametrize("side", [5, 16, 32, 600])
def test_a_speck_on_a_blank_ground_is_hot(side):
    image = np.full((side, side), 10.0)
    image[3, 2] = 500
    assert np.argwhere(detect(image)).tolist() == [[3, 2]]

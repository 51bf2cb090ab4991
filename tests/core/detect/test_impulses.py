"""Each scene here is what one special case of `impulses` or `clipping` is there for."""

import numpy as np
import pytest
from images import photo, smooth, struck
from numpy.testing import assert_array_equal
from skimage import color, data

from napari_unsalt import add_noise
from napari_unsalt._core.detect.impulses import clipping, salt_pepper

SHAPE = 160, 160


def rng(seed=0):
    return np.random.default_rng(seed)


def found(image):
    plane = ((image - image.min()) / np.ptp(image)).astype(np.float32)
    return clipping.find_impulses(plane, salt_pepper.fit_impulses(plane, False))


def overexposed(name, gain):
    image = getattr(data, name)()
    image = color.rgb2gray(image) * 255 if image.ndim == 3 else image
    return np.minimum(image * float(gain), 255).round()


CLEAN = {
    "_is_noise_tail": lambda: rng().normal(size=SHAPE).clip(-3.5, 3.5),
    "_is_clipped_specks": lambda: np.minimum(
        rng(1).normal(0, 0.03, SHAPE) + rng().gamma(rng(2).poisson(0.1, SHAPE)), 2
    ),
    "counts.are_low": lambda: rng().poisson(0.1, SHAPE).clip(0, 3),
    "_is_salt_a_count": lambda: rng().poisson(0.3, SHAPE).clip(0, 2),
    "_is_mostly_clipped": lambda: overexposed("gravel", 4),
    "_are_clipped_tails": lambda: rng().normal(size=SHAPE).clip(-2, 2),
}
NOISY = {
    "_are_twin_spikes": (lambda: rng(3).integers(1, 255, SHAPE), 0.1),
    "_accompanies_other": (lambda: rng(3).integers(1, 255, SHAPE), 0.5),
    "_is_far_without_others": (lambda: 255 * data.horse(), 0.2),
}


@pytest.mark.parametrize("case", CLEAN)
def test_a_clean_image_is_spared_by_its_special_case(case, monkeypatch):
    image = CLEAN[case]()
    assert not found(image).any()
    monkeypatch.setattr(f"{salt_pepper.__name__}.{case}", lambda *_: False)
    assert found(image).any()


@pytest.mark.parametrize("case", NOISY)
def test_noise_is_found_by_its_special_case(case, monkeypatch):
    clean = NOISY[case][0]()
    copies = [add_noise(clean, NOISY[case][1], seed, values=(0, 255)) for seed in range(24)]

    def successes():
        return sum(found(noisy)[noisy != clean].mean() > 0.97 for noisy in copies)

    with_it = successes()
    monkeypatch.setattr(salt_pepper, case, lambda *_: False)
    assert with_it > max(len(copies) / 2, successes())


@pytest.mark.parametrize(
    "image",
    [
        rng().poisson(0.002, SHAPE),  # the commoner value is the ground
        overexposed("page", 6)[:, :256],  # the stratum with the most other pixels
        rng().laplace(size=SHAPE).clip(-7, 7),  # a long tail, whose end is very far off
    ],
)
def test_other_clean_images_are_spared(image):
    assert not found(image).any()


def test_true_highlights_are_looked_for_among_sparse_impulses(monkeypatch):
    clean = (color.rgb2gray(data.immunohistochemistry()) * 255).round()
    noisy, errors = add_noise(clean, 0.001, values=(0, 255)), []
    for sparse in (salt_pepper._SPARSE_DENSITY, 0):
        monkeypatch.setattr(salt_pepper, "_SPARSE_DENSITY", sparse)
        errors.append(np.count_nonzero(found(noisy) & ~struck(clean.shape, 0.001)))
    assert errors[0] < errors[1]


def test_a_few_hot_pixels_beyond_the_salt_do_not_hide_it():
    noisy = add_noise(smooth(SHAPE).round(), 0.1, values=(0, 255))
    noisy[5::40, 5::40] = rng().uniform(300, 900, (4, 4))
    assert_array_equal(found(noisy), (noisy == 0) | (noisy == 255))


@pytest.mark.parametrize("density", [0.15, 0.3, 0.8])
@pytest.mark.parametrize("place", [np.s_[-8:], np.s_[-40:], np.s_[50:90, 60:120]])
def test_a_clean_bar_or_patch_does_not_switch_it_off(density, place):
    noisy = add_noise(photo(256), density)
    noisy[place] = 128
    assert found(noisy)[(noisy == 0) | (noisy == 255)].mean() > 0.998


def test_the_text_in_a_clean_bar_stays():
    noisy = add_noise(photo(256), 0.4)
    noisy[-40:] = 0
    noisy[-25:-15, 20:200] = 255 * struck((10, 180), 0.3)
    mask = found(noisy)
    assert not mask[-37:].any()
    assert mask[:-43][struck((256, 256), 0.4)[:-43]].mean() > 0.998


def test_a_crowd_that_the_fit_never_saw_is_true():
    plane = np.where(struck(SHAPE, 0.05), 1, 0.5).astype(np.float32)
    plane[20:40, 20:40] = 1
    mask = clipping.find_impulses(plane, (clipping.Impulse(0, 0), clipping.Impulse(1, 0.05)))
    assert not mask[22:38, 22:38].any()
    assert_array_equal(mask[50:], plane[50:] == 1)


def test_surroundings_are_fitted_only_where_they_explain_something():
    plane = np.where(struck(SHAPE, 0.05), 1, smooth(SHAPE) / 300).astype(np.float32)
    pair = clipping.Impulse(1, 0.05), clipping.Impulse(0, 0)
    assert clipping.fit_surroundings(plane, *pair) is None
    plane[20:40, 20:40] = 1
    assert clipping.fit_surroundings(plane, *pair) is not None

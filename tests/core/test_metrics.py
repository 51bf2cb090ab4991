import numpy as np
import pytest
from images import photo
from skimage import data, metrics

from napari_unsalt import add_noise, gmsd, psnr, ssim


def test_psnr_and_ssim_are_the_usual_ones():
    a, b = photo(), add_noise(photo(), 0.1)
    assert psnr(a, b) == pytest.approx(metrics.peak_signal_noise_ratio(a, b))
    usual = metrics.structural_similarity(a, b, gaussian_weights=True, use_sample_covariance=False)
    assert ssim(a, b) == pytest.approx(usual)
    assert (psnr(a, a), ssim(a, a), gmsd(a, a)) == (np.inf, 1, 0)


def test_gmsd_of_a_step_against_a_flat_image():
    step = np.zeros((8, 8), np.uint8)
    step[:, 4:] = 30
    similarity = 170 / (30**2 + 170)  # in half of the columns, once halved; 1 in the rest
    assert gmsd(step, np.zeros_like(step)) == pytest.approx((1 - similarity) / 2)


def test_unequal_shapes_are_refused():
    with pytest.raises(ValueError, match="same shape"):
        psnr(np.ones((3, 3)), np.ones((3, 4)))


@pytest.mark.parametrize("metric", [psnr, ssim, gmsd])
def test_colours_are_channels_and_not_columns(metric):
    clean = data.astronaut()[:64, :64]
    noisy = add_noise(clean, 0.05)
    expected = metric(clean.transpose(2, 0, 1), noisy.transpose(2, 0, 1))
    assert metric(clean, noisy) == metric(clean, noisy, channel_axis=-1) == pytest.approx(expected)
    middle = clean.transpose(0, 2, 1), noisy.transpose(0, 2, 1)
    assert metric(*middle, channel_axis=1) == pytest.approx(expected)
    with pytest.raises(ValueError, match="channel_axis is 3"):
        metric(clean, noisy, channel_axis=3)

"""Streaks, scars, bands and lines."""

import dask.array as da
import numpy as np
import pytest
from images import recorded, rmse, smooth
from numpy.testing import assert_array_equal
from scipy import ndimage

from napari_unsalt import denoise, detect
from napari_unsalt._core import model


def ion_counts():
    return np.random.default_rng(0).poisson(smooth((128, 256), 4) / 400)


def test_a_faint_streak_that_fades_in_and_out_of_ion_counts_is_repaired():
    image, rates = ion_counts(), 6 * np.sin(np.linspace(0, np.pi, 160))
    image[60, 40:200] += np.random.default_rng(1).poisson(rates)
    result = denoise(image)
    assert result.mask[60, 40:200][rates > 3].mean() > 0.95
    assert result.mask.sum() == result.mask[60, 40:200].sum() == result.findings.streak
    assert "streak pixels repaired" in str(result.findings)


def test_the_short_streak_of_a_molecule_that_bleaches_stays():
    image = ion_counts()
    image[60, 40:52] += [2, 2, 3, 3, 4, 3, 5, 5, 4, 5, 5, 4]
    assert not detect(image).any()


def scarred(rows, sign):
    rng, shape = np.random.default_rng(rows), (128, 128)
    strands = 2 * np.exp(-(((smooth(shape, 9) - 130) / 25) ** 2))
    clean = strands + ndimage.gaussian_filter(rng.normal(0, 0.1, shape), 0.6)
    bad = np.zeros(shape, bool)
    for top in range(8, 120, 14):
        left = rng.integers(0, 70)
        bad[top : top + rows, left : left + rng.integers(12, 58)] = True
    return clean + sign * 1.2 * bad, bad


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("rows", [1, 2, 3])
def test_scars_of_up_to_three_rows_go_and_the_rows_beside_stay(rows, sign):
    image, bad = scarred(rows, sign)
    mask = detect(image, "hot-pixels")
    assert mask[bad].mean() > 0.9
    assert mask[~bad.any(axis=1)].sum() < 0.05 * bad.sum()


def test_a_streak_that_the_scene_could_have_drawn_is_reported_and_left():
    image = recorded(np.full((96, 128), 100))
    image[50, 30:64] += 250
    assert detect(image)[50, 30:64].all()
    image[56:70, 20:80] += 115
    result = denoise(image)
    assert not result.mask.any()
    assert (result.doubtful.y == 50).sum() >= 34
    assert detect(image, "hot-pixels")[50, 30:64].all()


def test_a_scale_bar_a_thin_fibre_and_noisy_rows_are_no_streaks():
    rng, rows = np.random.default_rng(0), np.arange(128)[:, None]
    light = np.full((128, 128), 100.0)
    light[:, 20:70] += 900 * np.exp(-((rows - 30) ** 2) / (2 * 0.7**2))
    light[80:] += 80 * rng.random((48, 4)).repeat(32, axis=1)
    image = recorded(light)
    image[55:57, 30:60] = 1200
    assert not detect(image).any()


def movie():
    return recorded(np.broadcast_to(smooth((96, 128), 3), (9, 96, 128)))


@pytest.mark.parametrize("fault", ["saturated", "blank", "garbled", "shifted"])
def test_a_band_is_reported_and_with_transients_rebuilt_from_the_other_frames(fault):
    clean, band = movie(), np.s_[4, 30:42]
    image = clean.copy()
    image[band] = {
        "saturated": 4095,
        "blank": 0,
        "garbled": np.random.default_rng(0).integers(0, 600, (12, 128)),
        "shifted": np.roll(clean[band], 37, axis=1) * 1.3,
    }[fault]
    found = denoise(image).findings
    assert found.doubtful_band > 0.9 * image[band].size
    assert 'set noise to "transients"' in str(found)
    result = denoise(image, noise="transients")
    assert result.findings.band == result.mask[band].sum() == image[band].size
    assert rmse(result.denoised[band], clean[band]) < 1.3 * clean.std(axis=0).mean()
    lazy = denoise(da.from_array(image, (1, 40, 50)), noise="transients")
    assert_array_equal(lazy.denoised, result.denoised)


def test_a_flash_of_a_whole_frame_or_a_soft_stripe_is_no_band():
    image = movie().astype(float)
    image[2] *= 2
    image[6] += 150 * np.exp(-((np.arange(96)[:, None] - 50) ** 2) / 60)
    assert not denoise(image).findings.doubtful_band


def test_transients_spares_the_highest_of_amplified_photons():
    rng = np.random.default_rng(0)
    photons = rng.gamma(rng.poisson(3, (8, 128, 128)), 30.0) + rng.normal(100, 8, (8, 128, 128))
    assert detect(photons, "transients").mean() < 1e-4


@pytest.mark.parametrize("border", [2, 20])
def test_a_border_of_zeros_does_not_hide_a_bad_line(border):
    image = recorded(smooth((128, 128), 10) * 5).astype(float)
    image[40] += 300 + 2 * np.arange(128)
    assert detect(np.pad(image, border))[40 + border, border:-border].all()


def test_the_seams_of_chips_go_though_their_step_follows_the_light():
    light = 30 + 3000 / (1 + (np.hypot(*(np.indices((200, 200)) - 88)) / 14) ** 2)
    seams = np.zeros(light.shape, bool)
    seams[99:101] = seams[:, 99:101] = True
    assert_array_equal(detect(np.random.default_rng(0).poisson(light * (1 + 1.5 * seams))), seams)


def test_the_long_tails_of_hits_go_even_where_two_lie_close_together():
    image = recorded(np.full((64, 160), 50)).astype(float)
    image[[30, 33], 20:100] += 9000 * np.exp(-np.arange(80) / 12)
    mask = detect(image)
    assert mask[[30, 33], 20:75].all()
    assert mask.sum() == mask[[30, 33]].sum()


def test_the_stripes_of_structured_illumination_are_no_bands():
    phases = np.arange(96)[:, None] * 1.3 + np.arange(10)[:, None, None] * 2 * np.pi / 5
    assert not denoise(recorded(smooth((96, 96), 8) * (10 + 8 * np.sin(phases)))).findings.doubtful


def test_a_streak_is_found_in_a_long_stack_too(monkeypatch):
    monkeypatch.setattr(model, "_REFINING_PIXELS", 20_000)
    stack = np.vstack([movie(), movie()[:, ::-1]])
    stack[5, 40, 20:46] += 600
    assert denoise(stack).findings.streak == 26

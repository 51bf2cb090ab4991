"""`protect`, `polarity`, and what a camera writes into its first pixels."""

import json

import dask.array as da
import numpy as np
import pytest
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st
from images import hot, photo, recorded, smooth, struck
from numpy.testing import assert_array_equal

from napari_unsalt import InputError, UnusedSettingWarning, add_noise, denoise, detect
from napari_unsalt.cli import main
from napari_unsalt.io import clean_files


def faulty(frames=7):
    """Return frames with hits, fixed hot and dead pixels, a dark column and a NaN."""
    image = hot((frames, 64, 64))[0].astype(np.float32) + 1000
    image[:, struck((64, 64), 0.003, 1)] += 900
    image[:, struck((64, 64), 0.003, 2)] = 20
    image[:, :, 50] -= 700
    image[0, 5, 5] = np.nan
    return image


@settings(max_examples=8)
@given(st.integers(0, 99), st.sampled_from([1, 7]), st.booleans())
def test_nothing_that_is_protected_changes_and_all_else_is_as_before(seed, frames, lazy):
    image, protect = faulty(frames), struck((64, 64), 0.5, seed)
    free = denoise(image)
    result = denoise(da.from_array(image, 30) if lazy else image, protect=protect)
    assert_array_equal(result.denoised, np.where(protect, image, free.denoised))
    assert_array_equal(result.mask, free.mask & ~protect)
    assert_array_equal(detect(image, protect=protect), result.mask)
    assert result.findings.repaired == len(result.changes) == np.count_nonzero(result.mask)
    assert "protected area" in result.methods


def test_protection_wins_over_a_mask_and_is_broadcast_over_colours():
    image = np.dstack([add_noise(photo(), 0.3)] * 3)
    protect = np.tri(96, dtype=bool)
    result = denoise(image, mask=image == 0, protect=protect, method="sft-lp")
    assert_array_equal(result.mask, (image == 0) & ~protect[..., None])
    assert_array_equal(result.denoised[protect], image[protect])
    with pytest.raises(InputError, match=r"protected area has shape \(4, 4\)"):
        denoise(image, protect=np.ones((4, 4), bool))


@pytest.mark.parametrize(
    "image", [faulty(1), faulty(), add_noise(photo(), 0.6)], ids=["frame", "stack", "impulses"]
)
def test_each_polarity_repairs_its_own_share_and_moves_no_value_the_other_way(image):
    both, bright, dark = (denoise(image, polarity=way) for way in ("both", "bright", "dark"))
    assert not (bright.denoised > image).any()
    assert not (dark.denoised < image).any()
    assert_array_equal(bright.mask | dark.mask, both.mask)
    assert_array_equal(bright.mask & dark.mask, np.isnan(image))
    assert_array_equal(np.where(bright.mask, bright.denoised, dark.denoised), both.denoised)
    assert_array_equal(detect(image, polarity="dark"), dark.mask)
    assert "polarity = dark" in dark.methods


def test_polarity_is_checked_and_has_no_effect_on_a_mask():
    with pytest.raises(InputError, match="'both', 'bright', 'dark'"):
        denoise(photo(), polarity="hot")
    with pytest.warns(UnusedSettingWarning, match="polarity has no effect with a mask"):
        assert denoise(photo(), mask=np.eye(96), polarity="dark").mask.sum() == 96


def test_the_command_protects_a_folder_of_frames_and_records_it(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "in").mkdir()
    stack, protect = np.nan_to_num(faulty(), nan=1200), np.tri(64, dtype=np.uint8)
    for number, frame in enumerate(stack):
        tifffile.imwrite(f"in/{number}.tif", frame)
    tifffile.imwrite("keep.tif", protect)
    assert main(["in", "-o", "out", "--protect", "keep.tif", "--polarity", "bright"]) == 0
    cleaned = np.array([tifffile.imread(f"out/{number}.tif") for number in range(7)])
    assert_array_equal(cleaned[:, protect > 0], stack[:, protect > 0])
    assert (cleaned <= stack).all()
    assert np.count_nonzero(cleaned < stack) > 50
    run = json.loads((tmp_path / "out/unsalt-record.jsonl").read_text().splitlines()[0])
    assert run["settings"]["polarity"] == "bright"
    assert run["protect"]["pixels_sha256"]
    again = clean_files("in", "out", polarity="bright")
    assert "other settings" in str(again[0]) + " ".join(again[0].warnings)


@pytest.mark.parametrize("frames", [1, 3, 8])
@pytest.mark.parametrize("length", [4, 14, 40, 96])
@pytest.mark.parametrize("level", [5, 3000])
def test_a_stamp_in_the_first_row_stays_by_itself(frames, length, level):
    image = recorded(np.broadcast_to(level * smooth((96, 96), 5) / 100, (frames, 96, 96)))
    rng = np.random.default_rng(0)
    image[:, 0, :length] = rng.integers(0, 60, length) + 300 * rng.integers(0, 2, length)
    image[:, 0, 3] += np.arange(frames, dtype=np.uint16)
    image[:, 40, 50] += 9000
    assert np.argwhere(detect(image).any(axis=0)).tolist() == [[40, 50]]


def test_a_hot_pixel_or_dense_noise_in_the_first_row_is_no_stamp():
    image = recorded(np.full((64, 64), 100))
    image[0, [0, 9]] = 3000
    assert detect(image).sum() == 2
    noisy = add_noise(photo(), 0.5)
    assert_array_equal(detect(noisy)[0], (noisy != photo())[0])

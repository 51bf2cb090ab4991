"""No value of any dtype may crash the process, or come back as NaN."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from images import smooth, struck
from numpy.testing import assert_allclose

from napari_unsalt import InputError, denoise
from napari_unsalt._core.fill import patches

DTYPES = [np.dtype(kind + size) for kind in "iu" for size in "1248"] + [*map(np.dtype, "efdg")]


def ends(dtype):
    if dtype.kind != "f":
        low, high = np.iinfo(dtype).min, np.iinfo(dtype).max
        return np.array([low, low + 1, 0, 1, high // 2, high - 1, high], dtype)
    info = np.finfo(dtype if dtype.itemsize <= 8 else float)
    sizes = [info.max, info.max / 3, 1, info.tiny, info.smallest_subnormal, np.inf]
    return np.array([0, np.nan, *sizes, *(-size for size in sizes)], dtype)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["framelet", "nonlocal", "sft-lp"])
@settings(max_examples=60)
@given(
    st.sampled_from(DTYPES), st.integers(0, 10_000), st.sampled_from([0.01, 0.3, 1]), st.booleans()
)
def test_the_ends_of_every_dtype_give_finite_results(method, dtype, seed, share, masked):
    rng, values = np.random.default_rng(seed), ends(dtype)
    chosen = rng.choice(rng.choice(values, rng.integers(1, 6)), (33, 41))
    image = np.where(struck((33, 41), share, seed), chosen, (smooth((33, 41)) / 2).astype(dtype))
    image[0, 0], mask = 1, struck(image.shape, 0.2, seed + 1)
    mask[0, 0] = False
    result = denoise(image, method=method, mask=mask if masked else None)
    assert np.isfinite(result.denoised).all()
    assert np.isfinite(result.cartoon).all()
    assert np.array_equal(result.denoised[~result.mask], image[~result.mask])
    assert result.estimated_rmse >= 0


@pytest.mark.parametrize("method", ["framelet", "nonlocal"])
def test_the_widest_range_is_filled_like_any_other(method):
    image, mask = smooth((48, 48), 1) / 108 - 1.18, struck((48, 48), 0.2)
    widest = denoise(image * 1.79e308, mask=mask, method=method).denoised / 1.79e308
    assert_allclose(widest, denoise(image, mask=mask, method=method).denoised, atol=0.01)


@pytest.mark.skipif(np.finfo(np.longdouble).max <= np.finfo(float).max, reason="no wider floats")
def test_values_beyond_float64_are_refused():
    with pytest.raises(InputError, match="beyond the range of float64"):
        denoise(np.eye(8, dtype=np.longdouble) * np.finfo(np.longdouble).max)


@pytest.mark.parametrize("value", [np.nan, np.inf, 3e38])
def test_the_patch_kernel_keeps_to_its_arrays_whatever_they_hold(value):
    missing = struck((1, 40, 50), 0.3)
    planes = np.where(struck(missing.shape, 0.5, 1), value, 1).astype(np.float32)
    with np.errstate(invalid="ignore"):
        filled = next(patches.refine(planes, missing, np.eye(1)))
    assert np.array_equal(filled[~missing], planes[~missing], equal_nan=True)


def test_a_plane_of_nothing_but_impulses_is_no_error():
    for seed in range(40):
        image = 255 * np.random.default_rng(seed).integers(0, 2, (24, 30), dtype=np.uint8)
        assert denoise(image).findings.repaired < image.size

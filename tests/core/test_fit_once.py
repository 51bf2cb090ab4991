"""A channel is fitted once, and what that must not cost."""

from functools import cache

import dask.array as da
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from images import rmse, smooth, struck
from numpy.testing import assert_array_equal
from pandas.testing import assert_frame_equal
from scipy import ndimage

from napari_unsalt import add_noise, denoise, detect
from napari_unsalt._core.detect.frames.compare import recurs
from napari_unsalt._core.detect.specks import classifier, gate, network
from napari_unsalt._core.fill import estimates as fill
from napari_unsalt._core.fill import methods as fills
from napari_unsalt._run import cleaner

HIT = np.array([[3000, 2500, 300], [200, 2000, 3000]])


@cache
def scene(side):
    """Return the photons of spots on a textured ground."""
    light = np.random.default_rng(2).uniform(1e3, 2e4, (side, side))
    points = struck((side, side), 1.5e-3, 1) * light
    return smooth((side, side), 3) + ndimage.gaussian_filter(points, 1.3)


def recording(count, side, seed=0, hits=0.0):
    """Return a drifting scene, the same with fixed hot pixels and hits, and where those are."""
    rng = np.random.default_rng(seed)
    clean = 100 + rng.poisson([np.roll(scene(side), t // 3, axis=1) for t in range(count)])
    added = 900.0 * struck((side, side), 2e-3, 3) + np.zeros(clean.shape)
    for t, y, x in np.argwhere(rng.random(clean.shape) < hits):
        added[t, y : y + 2, x : x + 3] = HIT[: side - y, : side - x]
    return clean.astype(np.uint16), (clean + added).astype(np.uint16), added > 0


def counted(monkeypatch, module, name, size=lambda *arguments: 1):
    calls, function = [], getattr(module, name)
    monkeypatch.setattr(module, name, lambda *a: calls.append(size(*a)) or function(*a))
    return calls


@pytest.mark.parametrize("axes", [{"frame_axis": 0}, {"channel_axis": 1}])
def test_each_channel_of_a_long_stack_is_not_fitted_frame_by_frame(monkeypatch, axes):
    fits, tunings = counted(monkeypatch, classifier, "fit"), counted(monkeypatch, fills, "tune")
    _, noisy, truth = recording(200, 48)
    assert denoise(np.stack([noisy, noisy[:, ::-1]], axis=1), **axes).mask[:, 0][truth].all()
    assert len(fits) + len(tunings) < 0.1 * len(noisy)


def test_linked_channels_of_a_stack_still_help_each_other():
    clean = smooth((5, 1, 96, 96), 1) * np.array([1, 0.8, 0.5])[:, None, None]
    mask = struck(clean.shape, 0.01)
    errors = [
        rmse(denoise(clean, mask=mask, **axes).denoised[mask], clean[mask])
        for axes in ({"channel_axis": 1}, {"frame_axis": 0})
    ]
    assert errors[0] < 0.7 * errors[1]


def test_fixed_defects_and_real_spots_do_not_reach_the_network(monkeypatch):
    _, noisy, truth = recording(60, 256)
    judged = counted(monkeypatch, network, "encode", len)
    result = denoise(noisy[:20])
    short = sum(judged)
    judged.clear()
    assert (denoise(noisy).mask != truth).sum() < 10
    assert (sum(judged) - short) / 40 < truth[0].sum() / 2
    assert {*result.changes["kind"]} == {"hot"}
    assert result.changes["confidence"].min() > 0.66


def test_a_kind_of_defect_that_the_sample_lacks_passes_the_gate(monkeypatch):
    image = 100 + np.random.default_rng(0).poisson(scene(1100))
    truth = np.zeros(image.shape, bool)
    truth[100, 100] = truth[250:252, 90:92] = True
    for start in (100, 400, 700):
        truth[400 + np.arange(9), start + np.arange(9)] = True
    gated = detect(image + 3000 * truth)
    assert gated[truth].mean() > 0.7
    monkeypatch.setattr(gate, "fit_gate", lambda *_: np.ones(gate.SHAPE, bool).ravel())
    assert_array_equal(gated, detect(image + 3000 * truth))


@pytest.mark.parametrize("odd", ["flash", "closed shutter", "blank", "NaN"])
@pytest.mark.parametrize("place", [0, 4, 8])
def test_one_odd_frame_does_not_affect_the_others(odd, place):
    clean, noisy, truth = recording(9, 128, hits=1e-3)
    stack, others = noisy.astype(np.float32), np.arange(9) != place
    before = detect(stack)
    shutter = np.random.default_rng(0).normal(100, 2, (128, 128))
    frames = {"flash": 10.0 * clean[place], "closed shutter": shutter, "blank": 0, "NaN": np.nan}
    stack[place] = frames[odd]
    after = detect(stack)
    assert (before & truth & ~after)[others].sum() <= 0.01 * truth[others].sum()
    assert (after & ~truth)[others].sum() <= 1.2 * (before & ~truth)[others].sum() + 5
    assert (after & ~truth.all(axis=0))[place].sum() <= 2


def test_a_blank_frame_has_no_defects():
    stack = recording(9, 64)[1]
    stack[3] = 0
    assert not detect(stack)[3].any()


@pytest.mark.parametrize("fault", ["salt and pepper", "line", "gap", "more noise"])
def test_a_frame_with_a_fault_of_its_own_is_judged_by_itself(fault):
    _, stack, truth = recording(100, 128)
    frame, expected = stack[50], truth[50]  # which the model is not fitted to
    if fault == "salt and pepper":
        frame[:] = add_noise(frame, 0.2, values=(0, 4095))
        expected |= struck(frame.shape, 0.2)
    elif fault == "line":
        frame[:, 70] += 400
        expected[:, 70] = True
    elif fault == "gap":
        frame[60:66] = 0
    else:
        frame += np.random.default_rng(5).binomial(10_000, 0.5, frame.shape).astype("u2") - 4750
    result = denoise(stack)
    if fault == "gap":
        assert not result.denoised[50, 60:66].any()
    else:
        assert (result.mask[50] != expected).sum() <= 3


def test_hot_pixels_that_saturate_are_fixed_defects_too(monkeypatch):
    clean, _, truth = recording(30, 128)
    fits = counted(monkeypatch, classifier, "fit")
    assert_array_equal(detect(np.where(truth, 4095, clean)), truth)
    assert len(fits) < len(clean) / 4


@pytest.mark.parametrize(
    ("shape", "side"), [([[1500, 1500], [1500, 1500]], 2), ([[1500, 450], [450, 200]], 1)]
)
def test_a_small_object_that_lasts_is_left_where_the_average_has_cleared_it(shape, side):
    _, stack, _ = recording(24, 96, hits=1e-3)
    stack[4:7, 50:52, 50:52] += np.array(shape, np.uint16)
    assert detect(stack, "hot-pixels")[5, 50 : 50 + side, 50 : 50 + side].all()
    result = denoise(stack)
    assert not result.mask[5, 50:52, 50:52].any()
    assert result.findings.doubtful >= side**2


@pytest.mark.slow
@settings(max_examples=8)
@given(st.integers(0, 99), st.sampled_from([24, 70]), st.integers(1, 9), st.sampled_from("13"))
def test_the_frames_in_a_block_and_the_threads_change_nothing(seed, side, frames, threads):
    stack = recording(40, side, seed, hits=3e-4)[1]
    stack[seed % 40] = add_noise(stack[seed % 40], 0.3, values=(0, 4095))
    whole = denoise(stack)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(cleaner, "frames_per_slab", lambda pipeline: frames)
        patch.setenv("UNSALT_THREADS", threads)
        cut = denoise(stack)
    assert_frame_equal(cut.changes, whole.changes, check_exact=True)
    assert cut.estimated_rmse == whole.estimated_rmse


def test_a_lazy_stack_is_fitted_once_for_all_its_outputs(monkeypatch):
    stack, fits = recording(30, 256)[1], counted(monkeypatch, classifier, "fit")
    result = denoise(da.from_array(stack, (1, -1, -1)))
    result.denoised.compute()
    for_one_output = len(fits)
    fits.clear()
    denoised, _ = da.compute(result.denoised, result.mask)
    assert len(fits) == for_one_output < len(stack) / 4
    assert result.estimated_rmse > 0
    assert_array_equal(denoised, denoise(stack).denoised)


def test_sparse_defects_are_filled_at_their_own_sites(monkeypatch):
    image, mask = 100 + np.random.default_rng(0).poisson(scene(1100)), struck((1100, 1100), 1e-3)
    mask[700:704, 700:704] = True
    filled = counted(monkeypatch, fill, "fill", lambda planes, *rest: planes.size)
    result = denoise(image, mask=mask)
    assert 0 < sum(filled) < 0.25 * image.size
    assert rmse(result.denoised[mask], image[mask]) < 25


def test_the_predictor_is_used_only_where_it_wins(monkeypatch):
    y, x = np.mgrid[:300, :300]
    weave = 40 * np.sin(2.1 * x + 0.7 * y) + smooth((300, 300), 4)
    blocks = np.random.default_rng(0).integers(0, 200, (25, 25)).repeat(12, 0).repeat(12, 1)
    mask = struck((300, 300), 0.005)

    def errors():
        return [rmse(denoise(a * 1.0, mask=mask).denoised[mask], a[mask]) for a in (weave, blocks)]

    with_it = errors()
    monkeypatch.setattr(fills, "fit_to_plane", lambda *arguments: None)
    without = errors()
    assert with_it[0] < 0.3 * without[0]
    assert with_it[1] < 1.05 * without[1]


@pytest.mark.parametrize(("relief", "lasts"), [(4, True), (1, False)])
def test_a_peak_is_a_part_of_a_lasting_texture_that_is_nearly_as_rough(relief, lasts):
    patch = np.pad([[10.0]], 2)
    patch[[0, -1]] = relief * np.array([1, -1, 0, -1, 1])
    assert recurs(patch[None], [patch[None]] * 2)[2] == lasts

"""The kernels that work on whole stacks, against the NumPy forms that define them."""

import numpy as np
import references.camera
import references.fill
import references.frames
import references.specks
from hypothesis import given, settings
from hypothesis import strategies as st
from images import smooth, struck
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import nnls

from napari_unsalt._core import raw_kernel as raw
from napari_unsalt._core.camera import average
from napari_unsalt._core.camera.correct_kernel import combine
from napari_unsalt._core.detect.frames import events_kernel as events
from napari_unsalt._core.detect.profile.noise_model import NoiseFloor
from napari_unsalt._core.detect.rows import lines
from napari_unsalt._core.detect.rows.lines_kernel import may_have_lines
from napari_unsalt._core.detect.specks import candidates
from napari_unsalt._core.detect.specks.screen_kernel import screen
from napari_unsalt._core.detect.specks.significance_kernel import try_fill
from napari_unsalt._core.fill import predictor, spots
from napari_unsalt._core.fill import predictor_kernel as compiled_predictor
from napari_unsalt._core.fill.blend import convex_minimum
from napari_unsalt._core.scale import Scale

SEEDS, UNKNOWN = st.integers(0, 99), st.sampled_from([0, 0.05, 0.6])


@given(st.integers(1, 30), st.integers(1, 30), UNKNOWN, st.sampled_from(["u2", "f4", ">i4"]), SEEDS)
def test_the_screen_equals_numpy_in_each_frame(height, width, share, dtype, seed):
    values = 500 + 9.7 * np.random.default_rng(seed).standard_cauchy((3, height, width))
    values, unknown = values.clip(0, 60_000).astype(dtype), struck(values.shape, share, seed + 1)
    scale, noise = Scale(480.3, 10.9), NoiseFloor(0.11, 0.3, -1)
    stack, x = scale.raw(values, unknown), np.where(unknown, np.nan, scale.reduce(values))
    marks = np.zeros((3, height + 24, width + 24), bool)
    for plane, marked in zip(x, marks, strict=True):
        marked.put(references.specks.screen(candidates.padded(plane), noise, 3.3), True)
    sites, bins = screen(stack, noise, 3.3)
    assert_array_equal(sites, np.flatnonzero(marks[:, 12:-12, 12:-12]))
    padded = np.pad(x, [(0, 0), (2, 2), (2, 2)], constant_values=np.nan)
    patches = np.lib.stride_tricks.sliding_window_view(padded, (5, 5), (1, 2)).reshape(-1, 5, 5)
    assert_array_equal(stack.patches(sites, 2), patches[sites])
    # Whole numbers can lie exactly between two bins.
    assert np.count_nonzero(
        bins != references.specks.bins(patches[sites], noise)
    ) <= 2 + 0.05 * len(sites)


@given(st.integers(0, 70), UNKNOWN, SEEDS)
def test_the_lists_of_sites_equal_numpy(length, share, seed):
    marks = struck((length,), share, seed) * np.uint8(seed + 1)
    sites = raw.marked_sites(marks)
    assert_array_equal(sites, np.flatnonzero(marks))
    wanted = np.random.default_rng(seed).permutation(length)
    assert_array_equal(raw.lookup(sites, wanted), (np.cumsum(marks > 0) * (marks > 0))[wanted])


@settings(max_examples=150)
@given(st.integers(30, 150), st.integers(1, 3), st.floats(2, 9), st.booleans(), UNKNOWN, SEEDS)
def test_the_test_for_lines_misses_none(length, width, sigmas, turned, share, seed):
    plane = np.random.default_rng(seed).normal(0, 1, (160, 41)).astype(np.float32)
    plane[seed % 9 * 10 :][:length, 1 + seed % 36 :][:, :width] += sigmas * (-1) ** seed
    plane[struck(plane.shape, share / 10, seed)] = np.nan
    plane = plane.T if turned else plane
    stack = Scale(0, 1).raw(plane[None], np.isnan(plane)[None])
    assert may_have_lines(*stack[:2], 1)[0] >= lines.find_lines(plane, 1).any()


def test_the_test_for_lines_passes_over_plain_frames():
    values = np.random.default_rng(0).poisson(smooth((20, 200, 200))).astype(np.uint16)
    values[7, 90] += 200
    assert np.flatnonzero(may_have_lines(values, np.zeros(values.shape, "u1"), 1)).tolist() == [7]


@given(st.integers(3, 70), st.integers(3, 70), st.sampled_from([0, 0.03]), SEEDS)
def test_the_events_equal_numpy(height, width, share, seed):
    shape = 3, height, width
    x = np.random.default_rng(seed).normal(0, 1, shape) + 5 * np.arange(3)[:, None, None]
    x += 10 * (smooth(shape, (0, 1, 1), seed) - 200).clip(0) + 50 * struck(shape, 0.004, seed)
    x, ignored = x.astype(np.float32), struck(shape[1:], share, seed + 1)
    labels, seeds, tops = events.events(x, np.array([[1, 0, 2]]), ignored[None], 0.1, 1)
    before, frame, after = np.where(ignored, np.float32(np.nan), x)
    expected = references.frames.events(frame, [before, after], 0.1, 1)
    assert_array_equal(seeds[0], expected.seeds)
    assert len(tops) == len(expected.tops)
    assert_array_equal(labels[0] > 0, expected.labels > 0)
    inside = expected.labels > 0
    assert_allclose(
        tops[labels[0][inside] - 1], expected.tops[expected.labels[inside] - 1], atol=2e-4
    )


@settings(max_examples=10)
@given(st.sampled_from([0, 0.1, 0.4]), SEEDS)
def test_the_predictor_equals_numpy(share, seed):
    plane = smooth((150, 150), 1, seed).astype(np.float32)
    fitted = predictor.fit_to_plane(plane, np.zeros(plane.shape, bool), np.ones(plane.shape, bool))
    patches = plane.reshape(30, 5, 30, 5).swapaxes(1, 2).reshape(-1, 25)[:100]
    patches = np.where(struck(patches.shape, share, seed), np.float32(np.nan), patches)
    variances, directions = references.fill.describe(patches)
    assert_allclose(compiled_predictor.describe(patches), (variances, directions), rtol=1e-3)
    predicted, levels = fitted.attempt(patches.reshape(-1, 5, 5))
    precisions = fitted.precisions[levels * predictor.DIRECTIONS + directions]
    assert_allclose(predicted, list(map(references.fill.predict, patches, precisions)), rtol=1e-4)


@given(st.floats(0.6, 1.5), SEEDS)
def test_the_fit_of_spots_equals_numpy(sigma, seed):
    rng, (y, x) = np.random.default_rng(seed), np.mgrid[-3:4, -3:4].reshape(2, -1)
    row, col = rng.uniform(-0.7, 0.7, (2, 5, 1))
    patches = np.exp(-((y - row) ** 2 + (x - col) ** 2) / (2 * sigma**2))
    patches += rng.normal(0, 0.02, patches.shape)
    trusted = (y * y + x * x > 0) & ~struck(patches.shape, 0.05, seed)
    patches = np.where(trusted, patches, np.nan).astype(np.float32)
    patches[:3, 24] = 0.5
    expected = list(map(references.fill.refit, patches, trusted))
    refitted = spots.refit_patches(patches.reshape(5, 7, 7), trusted.reshape(5, 7, 7))
    assert_allclose(refitted, expected, rtol=1e-3)
    assert sigma > 1.2 or (refitted[:3] != 0.5).any()


@given(st.sampled_from([0.1, 3, 30]), SEEDS)
def test_the_correction_of_defects_equals_numpy(roughness, seed):
    rng, noise, unit = np.random.default_rng(seed), NoiseFloor(2, 0.5, 10), 4
    values = rng.normal(50, roughness, (10, 40)).astype(np.float32)
    offsets, variances = rng.uniform(0, 200, (2, 40))
    values[0] += 2 * offsets / unit + rng.normal(0, 10, 40)
    is_bad, out = struck((8, 40), 0.1, seed), np.empty(40, np.float32)
    defects = offsets, variances, np.arange(40), np.full(40, 2.0)
    combine(values, is_bad.view("u1"), *defects, np.array([*noise, unit], float), out)
    rings, scaled = (
        np.where(is_bad, np.nan, values[2:]),
        (2 * offsets / unit, 2 * variances / unit**2),
    )
    assert_allclose(out, references.camera.combine(*values[:2], rings, *scaled, noise), atol=2e-3)


@given(st.integers(1, 6), SEEDS)
def test_the_convex_minimum_is_that_of_scipy(count, seed):
    rng = np.random.default_rng(seed)
    matrix, target = rng.normal(size=(30, 2 * count)), rng.normal(0, 3, 30)
    sums = 1e5 * np.kron(np.eye(2), np.ones(count))
    expected, _ = nnls(np.vstack([matrix, sums]), np.append(target, [1e5, 1e5]))
    assert_allclose(convex_minimum(matrix.T @ matrix, matrix.T @ target), expected, atol=1e-5)


@given(st.integers(1, 20), UNKNOWN, SEEDS)
def test_the_middle_mean_is_that_of_a_sort(count, share, seed):
    stack = np.random.default_rng(seed).normal(size=(count, 4, 5))
    stack[struck(stack.shape, share / 2, seed)] = np.nan
    cut = (count + 1) // 4
    assert_allclose(
        average.middle_mean(stack), np.sort(stack, axis=0)[cut : count - cut].mean(axis=0)
    )


@given(st.sampled_from([0.01, 0.3, 0.97]), SEEDS)
def test_the_trial_fill_equals_numpy(share, seed):
    rng = np.random.default_rng(seed)
    patches = rng.poisson(3, (4, 11, 11)).astype(np.float32)
    patches[struck(patches.shape, share, seed + 1)] = np.nan
    patches[:, 5, 5], patches[:, 0, 0] = np.nan, 2
    values, weights = rng.uniform(0, 9, 4), rng.random((7, 7))
    expected = [
        references.specks.try_fill(p, v, weights) for p, v in zip(patches, values, strict=True)
    ]
    assert_allclose(try_fill(patches, values, weights).T, expected, rtol=1e-4, atol=1e-4)


def test_the_trial_fill_of_a_patch_without_known_pixels_is_unknown():
    blank = np.full((1, 11, 11), np.nan, np.float32)
    assert np.isnan(try_fill(blank, np.ones(1), np.ones((7, 7)))[0, 0])

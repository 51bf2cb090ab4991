"""A Cleaner is fitted once, and then cleans each frame as `denoise` would."""

import multiprocessing
import pickle
from concurrent.futures import ThreadPoolExecutor

import dask.array as da
import numpy as np
import pytest
from dask.base import tokenize
from hypothesis import given, settings
from hypothesis import strategies as st
from images import recorded, rmse, spot_fields, warm_pixels
from numpy.testing import assert_array_equal

from napari_unsalt import Cleaner, InputError, UnusedSettingWarning, calibrate, denoise

SIDE = 256
WARM = warm_pixels(SIDE)
LIGHT = spot_fields(10, 1.2, SIDE)
FRAMES = recorded(LIGHT, WARM)
MODES = pytest.mark.parametrize("known_only", [True, False])


@pytest.fixture(scope="module")
def camera():
    return calibrate(recorded(np.zeros((16, SIDE, SIDE)), WARM, seed=3))


@pytest.fixture(scope="module")
def cleaner(camera):
    return Cleaner(camera).fit(FRAMES[:3])


def with_hit(frame):
    hit = frame.copy()
    hit[100, 50] += 3000
    return hit


@MODES
@pytest.mark.parametrize("fitted", [0, slice(3)], ids=["one frame", "three"])
@pytest.mark.parametrize("brightness", [1, 0.1, 30])
def test_it_repairs_known_defects_as_well_as_denoise(camera, known_only, fitted, brightness):
    cleaner = Cleaner(camera, known_only).fit(FRAMES[fitted])
    light = brightness * LIGHT[3:]
    frames = recorded(light, WARM, seed=4)
    ours = cleaner(frames)
    theirs = np.array([denoise(x, camera=camera, origin=(0, 0)).denoised for x in frames])
    truth, bad = 100 + light[:, camera.defects], camera.defects
    assert rmse(ours[:, bad], truth) < 1.05 * rmse(theirs[:, bad], truth)
    assert np.sum((ours != frames)[:, WARM == 0]) <= np.sum((theirs != frames)[:, WARM == 0]) + 1


def test_known_only_changes_nothing_but_the_cameras_defects(camera):
    frames = np.array([with_hit(frame) for frame in FRAMES], np.float32)
    frames[:, 7, 9] = np.nan
    cleaned = Cleaner(camera, known_only=True).fit(frames)(frames[0])
    assert_array_equal(cleaned[~camera.defects], frames[0][~camera.defects])
    assert (cleaned < frames[0])[WARM > 100].all()


def test_it_also_finds_a_hit_unless_that_is_protected(cleaner, camera):
    frame, protect = with_hit(FRAMES[5]), np.zeros((SIDE, SIDE), bool)
    assert cleaner(frame)[100, 50] < frame[100, 50] - 2500
    protect[:128] = True
    protected = Cleaner(camera, protect=protect).fit(FRAMES[:3])(frame)
    assert_array_equal(protected, np.where(protect, frame, cleaner(frame)))


@MODES
def test_a_defect_that_a_frame_lacks_is_left(camera, known_only):
    is_healed = (WARM > 200) & (np.arange(SIDE) % 4 == 0) & (LIGHT[5] < 40)
    frame = recorded(LIGHT[5], WARM * ~is_healed)
    cleaned = Cleaner(camera, known_only).fit(FRAMES[:3])(frame)
    assert np.mean((cleaned == frame)[is_healed]) > 0.9
    assert (cleaned < frame)[(WARM > 200) & ~is_healed].all()


def test_a_gap_between_modules_is_neither_changed_nor_used(camera):
    frames = FRAMES.copy()
    frames[:, 100:140] = 0
    cleaned = Cleaner(camera, known_only=True).fit(frames[:3])(frames[5])
    assert not cleaned[100:140].any()
    assert cleaned[[99, 140]].min() > 100


def test_a_crop_is_located_and_a_camera_is_learned(camera):
    crops, is_warm = FRAMES[:, 64:, 32:], WARM[64:, 32:] > 100
    for cleaner in (
        Cleaner(camera, True),
        Cleaner(camera, True, origin=(64, 32)),
        Cleaner(None, True),
    ):
        assert (cleaner.fit(iter(crops[:8]))(crops[9]) < crops[9])[is_warm].mean() > 0.98


def test_frames_may_have_channels(camera):
    frames, is_warm = FRAMES[:9].reshape(3, 3, SIDE, SIDE), WARM > 100
    cleaned = Cleaner(camera, True, channel_axis=0).fit(frames[:2])(frames[2])
    assert (cleaned < frames[2])[:, is_warm].all()
    pictures = np.moveaxis(frames, 1, -1)
    assert (Cleaner(camera, True).fit(pictures[0])(pictures[2]) < pictures[2])[is_warm].all()


def test_a_large_frame_is_searched_as_well_as_by_denoise():
    warm = warm_pixels(1450, share=0.001)
    frames = recorded(spot_fields(4, 1.2, 1450), warm)
    cleaned = Cleaner().fit(frames[:3])(frames[3])
    assert np.mean((cleaned < frames[3])[warm > 200]) > 0.95
    false = np.count_nonzero((cleaned != frames[3])[warm == 0])
    assert false <= np.count_nonzero(denoise(frames[3]).mask[warm == 0]) + 5


@settings(max_examples=12)
@given(st.sampled_from(["u1", "u2", ">u2", "i4", "f4", "f8"]), st.booleans(), st.integers(1, 40))
def test_any_frame_keeps_its_dtype_and_is_not_changed(dtype, is_turned, side):
    frames = (FRAMES[:2, :side, :40] // 32).astype(dtype)
    frames = frames.swapaxes(1, 2) if is_turned else frames
    before, frames.flags.writeable = frames.copy(), False
    cleaned = Cleaner().fit(frames[0])(frames[1])
    assert (cleaned.shape, cleaned.dtype) == (frames.shape[1:], frames.dtype)
    assert not np.shares_memory(cleaned, frames)
    assert_array_equal(frames, before)


def test_out_takes_the_result(cleaner):
    frame, buffer = FRAMES[4].copy(), np.empty((SIDE, 2 * SIDE), np.uint16)[:, ::2]
    assert cleaner(frame, out=buffer) is buffer
    assert_array_equal(frame, FRAMES[4])
    assert cleaner(frame, out=frame) is frame
    assert_array_equal([frame, buffer], [cleaner(FRAMES[4])] * 2)


def test_a_result_depends_on_no_other_frame_or_thread(cleaner):
    frames = [*FRAMES, recorded(40 * LIGHT[0], WARM), np.zeros_like(FRAMES[0])]
    expected, token = list(map(cleaner, frames)), tokenize(cleaner)
    fresh = pickle.loads(pickle.dumps(cleaner))
    with ThreadPoolExecutor(4) as pool:
        assert_array_equal(list(pool.map(fresh, frames[::-1] * 2)), expected[::-1] * 2)
    assert tokenize(cleaner) == token


@pytest.mark.parametrize("length", [1, 4])
def test_it_works_in_map_blocks(cleaner, length):
    lazy = da.from_array(FRAMES, (length, -1, -1)).map_blocks(cleaner)
    assert lazy.dtype == FRAMES.dtype
    assert_array_equal(lazy, list(map(cleaner, FRAMES)))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:This process .* is multi-threaded")
@pytest.mark.parametrize(
    "method", sorted({"fork", "spawn"} & {*multiprocessing.get_all_start_methods()})
)
def test_it_works_in_the_workers_of_a_data_loader(cleaner, method):
    with multiprocessing.get_context(method).Pool(2) as pool:
        assert_array_equal(pool.map_async(cleaner, FRAMES).get(120), cleaner(FRAMES))


def test_a_camera_that_is_not_applied_is_told(camera):
    other = recorded(LIGHT, warm_pixels(SIDE, seed=5))
    with pytest.warns(UnusedSettingWarning, match="was not applied"):
        cleaner = Cleaner(camera, known_only=True).fit(other)
    assert_array_equal(cleaner(other[0]), other[0])
    with pytest.warns(UnusedSettingWarning, match="no fixed defects"):
        Cleaner(known_only=True).fit(recorded(np.full((10, 48, 48), 30)))


@pytest.mark.parametrize(
    ("action", "cause"),
    [
        (lambda c: c(FRAMES[0, 1:]), r"shape \(255, 256\).* fitted to \(256, 256\)"),
        (lambda c: c(FRAMES[0].astype("f4")), "dtype float32.* and uint16"),
        (lambda c: c(FRAMES[0], out=np.zeros((SIDE, SIDE))), "out must be"),
        (lambda c: c(FRAMES[0], out=np.broadcast_to(FRAMES[0, 0], (SIDE, SIDE))), "read-only"),
        (lambda c: c(np.ma.masked_greater(FRAMES[0], 200)), "masked"),
        (lambda c: c("a.tif"), "must be an array"),
        (lambda _: Cleaner()(FRAMES[0]), "not fitted"),
        (lambda _: Cleaner().fit([]), "two axes"),
        (lambda _: Cleaner().fit(FRAMES.reshape(2, 5, SIDE, SIDE)), "channel_axis"),
        (lambda _: Cleaner(protect=FRAMES > 200).fit(FRAMES), "shape of one frame"),
        (lambda _: Cleaner(known_only=True).fit(FRAMES[:2]), "needs a camera"),
        (lambda _: Cleaner(known_only=True, noise="hot-pixels"), "no noise is searched"),
        (lambda _: Cleaner(noise="transients"), "one at a time"),
        (lambda _: Cleaner("camera.tif"), "Camera.load"),
        (lambda _: Cleaner(sensitivty=2), "Did you mean"),
    ],
)
def test_a_mistake_is_named(cleaner, action, cause):
    with pytest.raises(InputError, match=cause):
        action(cleaner)

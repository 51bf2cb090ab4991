import dask.array as da
import numpy as np
import pytest
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from images import hot, smooth, struck
from numpy.testing import assert_array_equal

from napari_unsalt import add_noise, denoise, detect
from napari_unsalt._core.pipeline import OUTPUTS


def assert_same(lazy, eager):
    outputs = [getattr(lazy, step) for step in OUTPUTS]
    assert all(isinstance(output, da.Array) for output in outputs)
    for step, computed in zip(OUTPUTS, da.compute(*outputs), strict=True):
        assert computed.dtype == getattr(eager, step).dtype
        assert_array_equal(computed, getattr(eager, step))
    assert (lazy.findings, lazy.estimated_rmse) == (eager.findings, eager.estimated_rmse)


@settings(max_examples=6)
@given(st.tuples(st.integers(1, 3), st.integers(10, 70), st.integers(10, 70)), st.booleans())
def test_chunks_change_nothing(chunks, volume):
    noisy = add_noise(smooth((3, 60, 70)).astype(np.uint8), 0.3)
    assert_same(denoise(da.from_array(noisy, chunks), volume=volume), denoise(noisy, volume=volume))


@pytest.mark.slow
@pytest.mark.parametrize("case", ["hot", "colour", "mask", "sft-lp"])
def test_blocks_leave_no_seams(case, small_blocks):
    image, options = hot((700, 520))[0], {}
    if case == "colour":
        image = add_noise(smooth((300, 530, 3), (2, 2, 3)).astype(np.uint8), 0.2)
        options = {"channel_axis": -1}
    elif case == "mask":
        image, options = np.stack([image] * 2), {"mask": struck(image.shape, 0.01)}
    elif case == "sft-lp":
        options = {"method": "sft-lp", "max_iter": 3}
    assert_same(denoise(da.from_array(image, 190), **options), denoise(image, **options))


def test_only_the_planes_that_are_asked_for_are_read():
    stack, read = hot((6, 64, 64))[0], []

    def note(chunk, block_id=None):
        read.append(block_id[0])
        return chunk

    result = denoise(
        da.from_array(stack, (1, 64, 64)).map_blocks(note, meta=stack[:0]), frame_axis="none"
    )
    outputs = [getattr(result, step)[4] for step in OUTPUTS]
    assert read == []
    da.compute(*outputs)
    assert read == [4]


def test_a_zarr_array_store_or_image_group_is_lazy(tmp_path):
    stack, truth = hot((2, 64, 64))
    array = zarr.create_array(tmp_path / "a.zarr", data=stack, chunks=(2, 20, 20))
    group = zarr.create_group(
        tmp_path / "g.zarr", attributes={"multiscales": [{"datasets": [{"path": "0"}]}]}
    )
    group.create_array("0", data=stack)
    for stored in (array, array.store, group):
        assert_array_equal(detect(stored).compute(), truth)


def test_a_large_stored_plane_is_read_block_by_block(tmp_path, small_blocks):
    stack = hot((2, 530, 600))[0]
    stored = zarr.create_array(tmp_path / "a.zarr", data=stack, chunks=(1, 200, 200))
    assert_same(denoise(stored, channel_axis=0), denoise(stack, channel_axis=0))


def test_a_lazy_mask_serves_an_image_in_memory():
    image, mask = smooth((2, 30, 30)), struck((30, 30), 0.1)
    assert_array_equal(
        denoise(image, mask=da.from_array(mask, 7)).denoised, denoise(image, mask=mask).denoised
    )

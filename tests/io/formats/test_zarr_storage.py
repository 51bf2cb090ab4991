import zlib

import imagecodecs.numcodecs
import numcodecs
import numpy as np
import pytest
import zarr
from hypothesis import given
from hypothesis import strategies as st
from images import hot
from numpy.testing import assert_array_equal

from napari_unsalt import denoise
from napari_unsalt.io import clean_files
from napari_unsalt.io._formats.chunks import Chunked, ChunkPatcher, all_boxes

STACK = hot((6, 48, 56))[0]


def run(source, **options):
    (outcome,) = clean_files(source, source.with_name("b.zarr"), **options)
    return source.with_name("b.zarr"), outcome


def contents(folder):
    return {p.relative_to(folder): p.read_bytes() for p in folder.rglob("*") if p.is_file()}


@pytest.mark.parametrize("storage", [{"zarr_format": 2}, {}, {"shards": (4, 32, 32)}])
def test_only_the_chunk_or_shard_with_a_repair_differs(tmp_path, storage):
    zarr.create_array(source := tmp_path / "a.zarr", data=STACK, chunks=(4, 16, 16), **storage)
    mask = np.zeros(STACK.shape, bool)
    mask[:3, 3, 5] = True
    output, _ = run(source, mask=mask)
    assert_array_equal(zarr.open(output), denoise(STACK, mask=mask).denoised)
    before, after = contents(source), contents(output)
    assert before.keys() == after.keys()
    assert sum(before[name] != after[name] for name in before) == 1


@given(st.lists(st.tuples(st.integers(1, 5), st.integers(1, 4)), min_size=2, max_size=4))
def test_each_chunk_is_patched_once(sides):
    shape, chunks = zip(*sides, strict=True)
    mask, array, boxes = np.random.default_rng(0).random(shape) < 0.5, np.zeros(shape), []
    patcher = ChunkPatcher(Chunked(array, chunks))
    patcher._patch = lambda *group, patch=patcher._patch: boxes.append(1) or patch(*group)
    for index in np.ndindex(shape[:-2]):
        patcher.add(index, np.ones(shape[-2:]), mask[index])
    assert_array_equal(array, mask)
    assert len(boxes) == sum(mask[box].any() for box in all_boxes(shape, chunks))


def test_chunks_that_share_a_shard_do_not_overwrite_each_other(tmp_path, monkeypatch):
    monkeypatch.setenv("UNSALT_THREADS", "4")
    array = zarr.create_array(tmp_path, shape=(16, 16), dtype="u1", chunks=(4, 4), shards=(16, 16))
    ChunkPatcher(Chunked(array, array.chunks)).add(
        (), np.ones((16, 16), "u1"), np.ones((16, 16), bool)
    )
    assert array[:].all()


def test_levels_that_two_pyramids_share_are_averaged_and_a_mask_gets_its_own_window(tmp_path):
    group = zarr.create_group(source := tmp_path / "a.zarr", zarr_format=2)
    group.create_array("0", data=STACK, chunks=(2, 16, 16))
    binned = 3, 2, 24, 2, 28, 2
    group.create_array(
        "1", data=STACK.reshape(binned).mean(axis=(1, 3, 5)).round().astype(np.uint16)
    )
    first = {"axes": [*"zyx"], "datasets": [{"path": "0"}]}
    group.attrs["multiscales"] = [first, first | {"datasets": [{"path": "0"}, {"path": "1"}]}]
    group.attrs["omero"] = {"channels": [{"window": {"start": 480, "end": 4000}}]}
    output, outcome = run(source, extras=["mask"])
    assert len(outcome.channels) == 1
    whole, mask = denoise(STACK), zarr.open(tmp_path / "b_mask.zarr")
    mean = whole.denoised.reshape(binned).mean(axis=(1, 3, 5))
    assert_array_equal(zarr.open(output)["1"], np.rint(mean))
    assert_array_equal(mask["1"][:] > 0, whole.mask.reshape(binned).any(axis=(1, 3, 5)))
    assert mask.attrs["omero"]["channels"][0]["window"]["end"] == 255


def test_a_lossy_codec_is_not_used_again(tmp_path):
    imagecodecs.numcodecs.register_codecs(verbose=False)
    lossy = imagecodecs.numcodecs.Jpegxl(level=70, lossless=False)
    image, mask = (STACK[0] // 4).astype(np.uint8), np.eye(48, 56)
    source = zarr.create_array(tmp_path / "a.zarr", data=image, zarr_format=2, compressors=lossy)
    output, outcome = run(tmp_path / "a.zarr", mask=mask)
    assert_array_equal(zarr.open(output), denoise(source[:], mask=mask).denoised)
    assert "lossy" in outcome.warnings[0]


def test_a_plane_in_countless_chunks_is_refused(tmp_path):
    zarr.create_array(tmp_path / "a.zarr", shape=(4000, 4000), chunks=(1, 1), dtype="u2")
    assert "16,000,000 chunks" in run(tmp_path / "a.zarr")[1].message


@pytest.mark.parametrize(
    ("version", "name"),
    [(2, "zlib"), (2, "bz2"), (2, "lz4"), (2, "blosc"), (2, "zstd"), (3, "zstd"), (3, "gzip")],
)
def test_a_chunk_that_inflates_beyond_its_shape_is_refused(tmp_path, version, name):
    codec = numcodecs.get_codec({"id": name})
    named = codec if version == 2 else {"name": name, "configuration": {"level": 1}}
    zarr.create_array(tmp_path / "a.zarr", data=STACK[0], zarr_format=version, compressors=named)
    filler = zlib.compress(np.random.default_rng(0).bytes(130_000)) + bytes(1 << 22)
    (tmp_path / "a.zarr" / ("0.0" if version == 2 else "c/0/0")).write_bytes(codec.encode(filler))
    assert "inflates" in run(tmp_path / "a.zarr")[1].message

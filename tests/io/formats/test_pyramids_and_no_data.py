"""Levels change only where they cover a repair, and pixels without data stay without."""

import h5py
import numpy as np
import pytest
import tifffile
import zarr
from hypothesis import given
from hypothesis import strategies as st
from images import hot
from numpy.testing import assert_array_equal
from PIL import Image

from napari_unsalt.io import clean_files
from napari_unsalt.io._formats import chunks

PLANE, TRUTH = hot((64, 64))
GAPS = (np.random.default_rng(5).random(PLANE.shape) < 0.01) & ~TRUTH


def halved(image, how):
    if how != "mean":
        return image[(slice({"first": 0, "middle": 1}[how], None, 2),) * image.ndim]
    bins = image.reshape([k for n in image.shape for k in (n // 2, 2)])
    return bins.mean(axis=tuple(range(1, bins.ndim, 2))).round().astype(image.dtype)


def pyramid(image, how):
    return [image, halved(image, how), halved(halved(image, how), how)]


def write_tiff(path, levels, **options):
    options |= {"tile": (16, 16), "compression": "zlib"}
    with tifffile.TiffWriter(path) as tiff:
        for k, level in enumerate(levels):
            tiff.write(level, subifds=None if k else len(levels) - 1, subfiletype=k > 0, **options)


def write_zarr(path, levels):
    datasets = [{"path": k} for k in range(len(levels))]  # numbers, as some programs write them
    window = {"start": "0", "end": "10"}  # and these as text
    ome = {"multiscales": [{"axes": [*"yx"], "datasets": datasets}]}
    group = zarr.create_group(path, attributes=ome | {"omero": {"channels": [{"window": window}]}})
    for k, level in enumerate(levels):
        group.create_array(str(k), data=level, chunks=(16, 16))


def clean(source):
    (outcome,) = clean_files(source, source.parent / "out", extras=["mask"])
    assert outcome.status == "done", outcome
    return source.parent / "out" / source.name


def read_levels(path):
    if path.suffix == ".zarr":
        return [zarr.open(path)[str(k)][:] for k in range(3)]
    return [tifffile.imread(path, level=k) for k in range(3)]


@pytest.mark.parametrize("how", ["mean", "first", "middle"])
@pytest.mark.parametrize(("name", "write"), [("a.ome.tif", write_tiff), ("a.zarr", write_zarr)])
def test_a_pyramid_comes_out_as_if_it_were_made_from_the_repaired_image(tmp_path, name, write, how):
    write(tmp_path / name, pyramid(PLANE, how))
    levels = read_levels(clean(tmp_path / name))
    assert_array_equal(levels[0] != PLANE, TRUTH)
    np.testing.assert_equal(levels, pyramid(levels[0], how))


@given(
    shape=st.lists(st.integers(2, 13), min_size=3, max_size=3),
    sides=st.tuples(*[st.integers(1, 6)] * 3),
    factors=st.tuples(*[st.integers(1, 2)] * 3),
    rounds_up=st.booleans(),
)
def test_a_level_of_any_making_changes_only_over_a_repair(shape, sides, factors, rounds_up):
    rng, sizes = np.random.default_rng(0), np.divide(shape, factors)
    full, repaired = np.zeros(shape), rng.random(shape) < 0.03
    level = np.full((np.ceil(sizes) if rounds_up else sizes).astype(int), -1.0)
    patcher = chunks.ChunkPatcher(chunks.Chunked(full, sides), [[chunks.Chunked(level, sides)]])
    for z in range(shape[0]):
        patcher.add((z,), np.ones(shape[1:]), repaired[z])
    patcher.finish()
    # Three pixels that become one are a single bin.
    factors = np.where(np.equal(level.shape, 1), shape, factors)
    bins = {tuple(place // factors) for place in np.argwhere(repaired)}
    assert {*map(tuple, np.argwhere(level != -1))} == bins & {*np.ndindex(level.shape)}


@pytest.mark.parametrize(
    ("dtype", "text"),
    [("i2", "-9999"), ("u2", "0"), ("f4", "-3.4028234663852886e+38"), ("f4", "nan"), ("f8", "-1")],
)
def test_gdals_no_data_stays_and_is_left_out_of_the_levels(tmp_path, dtype, text):
    image = np.where(GAPS, float(text), PLANE).astype(dtype)
    image[tuple(np.argwhere(TRUTH)[0] ^ 1)] = float(text)  # in one bin with a repair
    is_gap = (image != PLANE) & ~TRUTH
    levels = pyramid(PLANE.astype(dtype), "mean")
    write_tiff(tmp_path / "a.ome.tif", [image, *levels[1:]], extratags=[(42113, 2, 0, text)])
    full, half, _ = read_levels(clean(tmp_path / "a.ome.tif"))
    assert_array_equal(full[~TRUTH], image[~TRUTH])
    assert (full != PLANE)[TRUTH].all()
    means = np.ma.masked_array(full, is_gap).reshape(32, 2, 32, 2).mean(axis=(1, 3))
    covers = TRUTH.reshape(32, 2, 32, 2).any(axis=(1, 3))
    np.testing.assert_allclose(half[covers], means[covers], atol=0.51)


def test_the_fill_value_of_netcdf_stays(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["data"] = np.where(GAPS, 65535, PLANE).astype(np.uint16).view(np.int16)
        file["data"].attrs.update({"_FillValue": np.int16(-1), "_Unsigned": "true"})
    with h5py.File(clean(tmp_path / "a.h5")) as file:
        assert_array_equal(file["data"][:] == -1, GAPS)


@pytest.mark.parametrize("mode", ["L", "RGB", "P"])
def test_a_pngs_transparent_pixels_stay_and_others_are_repaired(tmp_path, mode):
    grey = np.where(TRUTH, 255, np.random.default_rng(0).normal(100, 2, PLANE.shape))
    grey = np.where(GAPS, 0, grey).astype(np.uint8)
    picture = Image.fromarray(grey).convert(mode)
    if mode == "RGB":  # a dead sample that has the key's value is no part of the key
        picture.putpixel((0, 30), (100, 0, 100))
    picture.save(tmp_path / "a.png", transparency=(0, 0, 0) if mode == "RGB" else 0)
    with Image.open(clean(tmp_path / "a.png")) as output:
        result = np.asarray(output.convert("RGBA"))
    assert_array_equal(result[..., 3] == 0, GAPS)
    assert result[~GAPS, :3].min() > 80
    assert mode == "RGB" or result[..., :3].max() < 120

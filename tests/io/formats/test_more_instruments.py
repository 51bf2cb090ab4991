"""Imaris, BigDataViewer, Gatan and NDTiff."""

import struct
import warnings
from concurrent.futures import ThreadPoolExecutor

import h5py
import mrcfile
import numpy as np
import pytest
import tifffile
from astropy.io import fits
from images import hot
from imaris_ims_file_reader.ims import ims
from makers import write_dm, write_ims, write_mcd, write_ndtiff
from ncempy.io import dm
from numpy.testing import assert_array_equal

from napari_unsalt import denoise
from napari_unsalt.io import clean_files
from napari_unsalt.io._formats import open_document
from napari_unsalt.io._formats.limits import Limits

STACK = hot((4, 40, 52))[0]
CHANNELS = hot((3, 2, 40, 52))[0]


def clean(source, name=None, **options):
    (outcome,) = clean_files(source, source.parent / "out", extras=["mask"], **options)
    assert outcome.status == "done", outcome
    return source.parent / "out" / (name or source.name), outcome


def spots_over_half_scale(dtype):
    """Return well-sampled spots whose tops would be negative in the signed type."""
    top, (y, x) = np.iinfo(dtype).max, np.indices((64, 64)) % 16 - 8
    scene = top * (0.1 + 0.42 * np.exp(-(y**2 + x**2) / 8))
    return np.random.default_rng(0).normal(scene, top / 200).astype(dtype)


def test_imaris_is_patched_with_its_pyramid_and_histograms(tmp_path):
    stack = hot((2, 2, 5, 41, 52))[0]
    write_ims(source := tmp_path / "a.ims", stack, ["DAPI", "GFP"], 0.25)
    image = open_document(source, Limits()).images[0]
    assert image.calibration.steps == dict.fromkeys("XYZ", (0.25, "µm")) | {"T": (3, "s")}
    output, outcome = clean(source)
    assert [channel.name for channel in outcome.channels] == ["DAPI", "GFP"]
    repaired = ims(str(output))[:]
    assert_array_equal(repaired != stack, hot(stack.shape)[1])
    write_ims(expected := tmp_path / "b.ims", repaired, ["DAPI", "GFP"], 0.25)
    assert_array_equal(ims(str(output), 1)[:], ims(str(expected), 1)[:])
    assert ims(str(output)).resolution == (0.25, 0.25, 0.25)
    with h5py.File(output) as file:
        group = file["DataSet/ResolutionLevel 0/TimePoint 1/Channel 0"]
        ends = stack[1, 0].min(), stack[1, 0].max()
        assert_array_equal(group["Histogram"], np.histogram(repaired[1, 0], 256, ends)[0])
        assert not group["Data"][5:].any()


def test_imaris_never_writes_through_a_link(tmp_path):
    for name in "ab":
        write_ims(tmp_path / f"{name}.ims", CHANNELS[None], "abc", 1)
    with h5py.File(tmp_path / "a.ims", "r+") as file:
        del file[name := "DataSet/ResolutionLevel 1"]
        file[name] = h5py.ExternalLink(str(tmp_path / "b.ims"), name)
    assert "other files" in clean_files(tmp_path / "a.ims", tmp_path / "out")[0].message


def test_bigdataviewer_is_unsigned_and_its_levels_follow_the_repairs(tmp_path):
    stack = np.stack([spots_over_half_scale(np.uint16)] * 2)
    stack[1, 16, 32] = 60_000
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["s00/resolutions"] = np.ones((8, 3))
        for level, step in enumerate([1, 2, 16]):
            file[f"t00000/s00/{level}/cells"] = stack[:, ::step, ::step].view(np.int16)
    output, outcome = clean(tmp_path / "a.h5")
    assert [channel.findings.repaired for channel in outcome.channels] == [1]
    with h5py.File(output) as file:
        levels = [file[f"t00000/s00/{level}/cells"][:].view(np.uint16) for level in range(3)]
    assert_array_equal(levels[0], denoise(stack).denoised)
    assert_array_equal(levels[1], levels[0][:, ::2, ::2])
    assert_array_equal(levels[2], levels[0][:, ::16, ::16])


@pytest.mark.parametrize("chunks", [None, (1, 2048, 2048)])
@pytest.mark.parametrize(("datasets", "frames"), [(1, 50_000), (200, 100)])
def test_an_empty_hdf5_that_claims_gigabytes_is_refused(tmp_path, chunks, datasets, frames):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        for number in range(datasets):
            file.create_dataset(f"{number}/data", (frames, 2048, 2048), "u2", chunks=chunks)
    assert "almost no data" in clean_files(tmp_path, tmp_path / "out")[0].message


@pytest.mark.parametrize(
    ("imod_flags", "highest", "kind"),
    [(0, 0, "u"), (1, 200, "i"), (None, 140, "u"), (None, 99, "i"), (None, 3000, "i")],
)
def test_the_bytes_of_an_mrc_are_unsigned_if_its_header_says_so(
    tmp_path, imod_flags, highest, kind
):
    with mrcfile.new(source := tmp_path / "a.mrc") as file:
        file.set_data(spots_over_half_scale(np.uint8).view(np.int8))
        file.header.dmin, file.header.dmax = 0, highest
    if imod_flags is not None:
        with source.open("r+b") as file:
            file.seek(152)
            file.write(struct.pack("<2i", 1146047817, imod_flags))
    assert open_document(source, Limits()).images[0].dtype.kind == kind
    assert kind == "i" or clean(source)[0].read_bytes() == source.read_bytes()


@pytest.mark.parametrize("suffix", [".dm3", ".dm4"])
def test_a_gatan_file_changes_only_in_its_repaired_pixels(tmp_path, suffix):
    write_dm(source := tmp_path / f"a{suffix}", STACK, [(0.5, "nm"), (0.5, "nm"), (2.0, "s")])
    image = open_document(source, Limits()).images[0]
    assert (image.axes, image.calibration.steps["T"]) == ("TYX", (2, "s"))
    output, expected = clean(source)[0], denoise(STACK).denoised
    assert_array_equal(dm.dmReader(output, on_memory=False)["data"], expected)
    assert output.read_bytes() == source.read_bytes().replace(STACK.tobytes(), expected.tobytes())
    source.write_bytes(source.read_bytes()[:9000])
    assert "damaged" in clean_files(source, tmp_path / "again")[0].message


@pytest.mark.parametrize("missing", [0, 1])
def test_an_ndtiff_takes_its_axes_from_its_index(tmp_path, missing):
    order = [(t, c) for c in range(2) for t in (2, 0, 1)][: 6 - missing]
    planes = [({"channel": ["DAPI", "GFP"][c], "time": t}, CHANNELS[t, c]) for t, c in order]
    write_ndtiff(tmp_path / "run", planes)
    output, outcome = clean(tmp_path / "run", "a_NDTiffStack.tif")
    assert {channel.name for channel in outcome.channels} == {"DAPI", "GFP"}
    assert output.with_name("NDTiff.index").exists()
    expected, truth = denoise(CHANNELS, frame_axis=0).denoised, hot(CHANNELS.shape)[1]
    with tifffile.TiffFile(output) as tiff:
        for page, place in zip(tiff.pages, order, strict=True):
            assert_array_equal(page.asarray() != CHANNELS[place], truth[place])
            assert missing or np.array_equal(page.asarray(), expected[place])
    (tmp_path / "run/NDTiff.index").unlink()
    assert "index" in clean(tmp_path / "run", overwrite=True)[1].warnings[0]


@pytest.mark.filterwarnings("ignore:Setting the:DeprecationWarning")  # in mrcfile
def test_reading_on_several_threads_leaves_the_warnings_as_they_were(tmp_path):
    write_mcd(tmp_path / "a.mcd", {"a": np.ones((1, 30, 30), "f4")}, {"Ir(191)": "DNA"})
    mrcfile.write(tmp_path / "a.mrc", np.ones((30, 30), "f4"))
    fits.writeto(tmp_path / "a.fits", np.ones((30, 30), "f4"))
    paths, before = sorted(tmp_path.iterdir()) * 40, list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        images = list(pool.map(lambda p: open_document(p, Limits()).images[0].whole(), paths))
    assert all(image.sum() == 900 for image in images)
    assert warnings.filters == before

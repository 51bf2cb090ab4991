"""The formats of the extra."""

import io
import sys

import h5py
import hdf5plugin
import mrcfile
import numpy as np
import ome_types
import pytest
import tifffile
from astropy.io import fits
from images import hot
from makers import write_lif, write_nd2
from numpy.testing import assert_array_equal

from napari_unsalt import denoise
from napari_unsalt.io import clean_files, load_mask

SCENES = hot((2, 3, 2, 40, 52))[0]  # positions, Z, C, Y, X
STACK, TRUTH = hot((5, 40, 52))
CLEAN = denoise(STACK).denoised


def clean(source, name=None, **options):
    (outcome,) = clean_files(source, source.parent / "out", extras=["mask"], **options)
    assert outcome.status == "done", outcome
    return source.parent / "out" / (name or source.name), " ".join(outcome.warnings)


def create_czi(path):
    return pytest.importorskip("pylibCZIrw.czi").create_czi(str(path))


def write_czi(path):
    with create_czi(path) as file:
        for s, z, c in np.ndindex(SCENES.shape[:3]):
            file.write(SCENES[s, z, c, ..., None], (100 * s, 0), {"Z": z, "C": c}, "zstd1:", s)
        scales = {"scale_x": 2e-7, "scale_y": 2e-7, "scale_z": 5e-7}
        file.write_metadata(channel_names={0: "Green", 1: "Red"}, **scales)


WRITERS = {
    "nd2": lambda p: write_nd2(p, SCENES, ["Green", "Red"], [(0, 255, 0), (255, 0, 0)], 0.2, 0.5),
    "lif": lambda p: write_lif(p, {"a": SCENES[0], "b": SCENES[1]}, ["Green", "Red"], 2e-7, 5e-7),
    "czi": write_czi,
}


@pytest.mark.parametrize("kind", WRITERS)
def test_a_makers_file_becomes_a_calibrated_ome_tiff(tmp_path, kind):
    WRITERS[kind](source := tmp_path / f"a.{kind}")
    output, _ = clean(source, "a.ome.tif")
    described = ome_types.from_tiff(output, validate=True)
    assert len(described.images) == 2
    assert described.structured_annotations.comment_annotations[0].value
    for number, image in enumerate(described.images):
        expected, pixels = denoise(SCENES[number], frame_axis=0), image.pixels
        assert_array_equal(tifffile.imread(output, series=number), expected.denoised)
        mask = tifffile.imread(output.with_name("a_mask.ome.tif"), series=number)
        assert_array_equal(mask > 0, expected.mask)
        assert (pixels.physical_size_x, pixels.physical_size_z) == pytest.approx((0.2, 0.5))
        assert [channel.name for channel in pixels.channels] == ["Green", "Red"]
        assert kind == "czi" or pixels.channels[1].color.as_rgb_tuple() == (255, 0, 0)


def test_the_colours_of_a_czi_come_red_first_and_a_mosaic_is_named(tmp_path):
    tile = np.broadcast_to(np.uint8([10, 20, 30]), (20, 20, 3)).copy()
    with create_czi(tmp_path / "a.czi") as file:
        for left in (0, 15):
            file.write(tile, (left, 0))
    output, warnings = clean(tmp_path / "a.czi", "a.ome.tif")
    assert_array_equal(tifffile.imread(output), np.broadcast_to([30, 20, 10], (20, 35, 3)))
    assert "overlap" in warnings


@pytest.mark.parametrize("kind", [*WRITERS, "mrc", "fits", "h5", "ims", "dm3", "mcd"])
def test_a_file_that_is_not_what_its_name_says_is_blamed(tmp_path, kind):
    if kind == "czi":
        pytest.importorskip("pylibCZIrw")
    (tmp_path / f"a.{kind}").write_bytes(b"something else " * 400)
    message = clean_files(tmp_path, tmp_path / "out")[0].message
    assert "damaged" in message or "Check that it is an MRC" in message


def test_without_the_extra_a_file_is_named_with_the_command(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "nd2", None)
    monkeypatch.delitem(sys.modules, "napari_unsalt.io._formats.nd2", raising=False)
    (tmp_path / "a.nd2").touch()
    assert 'pip install "napari-unsalt[formats]"' in str(clean_files(tmp_path, tmp_path / "o")[0])


# mrcfile 1.5 reads a header with a call that NumPy 2.5 deprecates.
@pytest.mark.filterwarnings("ignore:Setting the dtype on a NumPy array:DeprecationWarning")
def test_mrc_keeps_its_headers_with_true_statistics(tmp_path):
    with mrcfile.new(tmp_path / "a.mrc", STACK) as file:
        file.voxel_size, file.header.exttyp = 1.5, b"AGAR"
        file.set_extended_header(np.frombuffer(b"tilt angles.", "V1"))
    output, _ = clean(tmp_path / "a.mrc")
    assert mrcfile.validate(output, complaints := io.StringIO()), complaints.getvalue()
    with mrcfile.open(output) as file:
        assert_array_equal(file.data, CLEAN)
        assert (file.voxel_size.x, file.extended_header.tobytes()) == (1.5, b"tilt angles.")
    assert_array_equal(load_mask(output.with_name("a_mask.mrc.tif")), TRUTH)


@pytest.mark.parametrize("dtype", [np.uint16, np.int32, np.float32])
def test_fits_keeps_its_other_units_and_valid_checksums(tmp_path, dtype):
    table = fits.BinTableHDU.from_columns([fits.Column("n", "J", array=[1, 2])])
    units = [fits.PrimaryHDU(STACK.astype(dtype)), fits.ImageHDU(STACK, name="VAR"), table]
    fits.HDUList(units).writeto(tmp_path / "a.fits", checksum=True)
    output, warnings = clean(tmp_path / "a.fits")
    with fits.open(output, checksum=True) as file:  # which warns of a wrong one
        assert_array_equal(file[0].data, denoise(STACK.astype(dtype)).denoised)
        assert_array_equal(file["VAR"].data, STACK)
        assert file[2].data["n"].tolist() == [1, 2]
    assert "VAR" in warnings
    assert output.stat().st_size == (tmp_path / "a.fits").stat().st_size


@pytest.mark.parametrize(
    "storage",
    [
        {},
        {"chunks": (4, 16, 16), "compression": "gzip"},
        hdf5plugin.Bitshuffle(),
        hdf5plugin.Blosc2(),
    ],
)
def test_hdf5_keeps_all_else_and_never_writes_through_a_link(tmp_path, storage):
    with h5py.File(tmp_path / "other.h5", "w") as file:
        file["data"] = STACK
    with h5py.File(tmp_path / "a.nxs", "w") as file:
        file.create_dataset("entry/scan/counts", data=STACK, **storage).attrs["units"] = "counts"
        file["entry/scan"].attrs["signal"] = "counts"
        file["entry/detector/pixel_mask"] = file["entry/detector/response"] = STACK[0]
        file["entry/far"] = h5py.ExternalLink(str(tmp_path / "other.h5"), "data")
        layout = h5py.VirtualLayout(STACK.shape, STACK.dtype)
        layout[:] = h5py.VirtualSource(str(tmp_path / "other.h5"), "data", STACK.shape)
        file.create_virtual_dataset("entry/data", layout)
    before = (tmp_path / "other.h5").read_bytes()
    output, warnings = clean(tmp_path / "a.nxs")
    with h5py.File(output) as file:
        assert_array_equal(file["entry/scan/counts"], CLEAN)
        assert file["entry/scan/counts"].attrs["units"] == "counts"
        assert_array_equal(file["entry/detector/response"], STACK[0])
    assert all(name in warnings for name in ("pixel_mask", "response", "far", "entry/data"))
    assert (tmp_path / "other.h5").read_bytes() == before


def test_hdf5_frames_of_two_rows_are_cleaned_as_sinograms(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["exchange/data"] = STACK[:2].swapaxes(0, 1)
        file["exchange/data"].attrs["axes"] = "theta:y:x"
    output, warnings = clean(tmp_path / "a.h5")
    with h5py.File(output) as file:
        assert_array_equal(file["exchange/data"][:].swapaxes(0, 1) != STACK[:2], TRUTH[:2])
    assert "sinograms" in warnings


@pytest.mark.parametrize("storage", [{"scaleoffset": 2}, {"compression": hdf5plugin.BLOSC2_ID}])
def test_hdf5_with_a_lossy_filter_is_refused(tmp_path, storage):
    if "compression" in storage:
        storage = storage | {"compression_opts": (0, 0, 0, 0, 5, hdf5plugin.Blosc2.TRUNC_PREC, 1)}
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("data", STACK.shape, "f4", **storage)
    assert "might alter good pixels" in clean_files(tmp_path, tmp_path / "out")[0].message


@pytest.mark.parametrize(("mode", "words"), [("r", "repaired"), ("r+", "open for writing")])
def test_an_hdf5_file_that_this_process_has_open_is_not_called_damaged(tmp_path, mode, words):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["data"] = STACK
    with h5py.File(tmp_path / "a.h5", mode):
        assert words in clean_files(tmp_path / "a.h5", tmp_path / "out")[0].message

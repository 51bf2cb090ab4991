"""MRC, FITS and HDF5, and what all the instruments' formats share."""

import io
import sys

import h5py
import hdf5plugin
import mrcfile
import numpy as np
import pytest
from astropy.io import fits
from images import hot
from numpy.testing import assert_array_equal

from napari_unsalt import denoise
from napari_unsalt.io import clean_files, load_mask

STACK, TRUTH = hot((5, 40, 52))
CLEAN = denoise(STACK).denoised


def clean(source, name=None, **options):
    (outcome,) = clean_files(source, source.parent / "out", extras=["mask"], **options)
    assert outcome.status == "done", outcome
    return source.parent / "out" / (name or source.name), " ".join(outcome.warnings)


@pytest.mark.parametrize("kind", ["nd2", "lif", "czi", "mrc", "fits", "h5", "ims", "dm3", "mcd"])
def test_a_file_that_is_not_what_its_name_says_is_blamed(tmp_path, kind):
    (tmp_path / f"a.{kind}").write_bytes(b"something else " * 400)
    message = clean_files(tmp_path, tmp_path / "out")[0].message
    assert "damaged" in message or "Check that it is an MRC" in message


def test_without_the_extra_a_file_is_named_with_the_command(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "nd2", None)
    monkeypatch.delitem(sys.modules, "napari_unsalt.io._formats.nd2", raising=False)
    (tmp_path / "a.nd2").touch()
    assert 'pip install "napari-unsalt[formats]"' in str(clean_files(tmp_path, tmp_path / "o")[0])


@pytest.mark.filterwarnings("ignore:Setting the dtype on a NumPy array:DeprecationWarning")
@pytest.mark.parametrize("suffix", [".map", ".REC", ".ali"])
def test_mrc_has_other_endings_which_other_files_share(tmp_path, suffix):
    mrcfile.write(tmp_path / f"a{suffix}", STACK)
    (tmp_path / "camera.rec").write_text("Picture size: 52 x 40")
    outcomes = clean_files(tmp_path, tmp_path / "out")
    assert [outcome.status for outcome in outcomes] == ["done"]
    assert sum(outcomes.passed_over.values()) == 1
    assert_array_equal(mrcfile.read(tmp_path / f"out/a{suffix}"), CLEAN)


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

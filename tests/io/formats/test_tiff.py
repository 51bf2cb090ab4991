import logging

import imagecodecs
import numpy as np
import ome_types
import pytest
import tifffile
from images import hot, smooth
from numpy.testing import assert_allclose, assert_array_equal

from napari_unsalt import add_noise, denoise
from napari_unsalt.io import clean_files

STACK, TRUTH = hot((2, 3, 48, 56))
EXTRAS = "mask", "cartoon", "texture"


@pytest.fixture
def source(tmp_path):
    return tmp_path / "in.tif"


def clean(source, **options):
    (outcome,) = clean_files(source, source.parent / "out", extras=EXTRAS, **options)
    assert outcome.status == "done", outcome
    return source.parent / "out" / source.name


def failure(source, **options):
    (outcome,) = clean_files(source, source.parent / "out", **options)
    assert outcome.status == "failed"
    assert not list(source.parent.glob("out/*.tif"))
    return outcome.message


@pytest.mark.parametrize("kind", [{}, {"imagej": True}, {"ome": True}, {"metadata": None}])
@pytest.mark.parametrize(
    "storage",
    [
        {},
        {"byteorder": ">"},
        {"compression": "lzw", "predictor": True},
        {"compression": "zlib", "byteorder": ">", "rowsperstrip": 5},
    ],
)
def test_kind_storage_and_pixels_are_kept(source, kind, storage):
    tifffile.imwrite(source, STACK, photometric="minisblack", resolution=(4, 5), **kind, **storage)
    # Each kind of file names the axes in its own way.
    output, expected = clean(source, frame_axis="none"), denoise(STACK, frame_axis="none")
    with tifffile.TiffFile(source) as a, tifffile.TiffFile(output) as b:
        for name in ("kind", "axes", "shape", "dtype"):
            assert getattr(a.series[0], name) == getattr(b.series[0], name)
        for name in ("compression", "resolution", "resolutionunit", "predictor"):
            assert getattr(a.pages[0], name) == getattr(b.pages[0], name)
        assert (a.byteorder, len(a.pages)) == (b.byteorder, len(b.pages))
        assert_array_equal(b.asarray().reshape(STACK.shape), expected.denoised)
    extras = [tifffile.imread(output.with_stem(f"in_{s}")).reshape(STACK.shape) for s in EXTRAS]
    assert_array_equal(extras[0], expected.mask * 255)
    assert_allclose(extras[1] + extras[2], expected.denoised, atol=1e-3)


def test_imagej_calibration_labels_and_luts_are_kept(source):
    metadata = {"axes": "TCYX", "unit": "um", "finterval": 2.5, "Labels": ["Zoë", "b", "c"] * 2}
    metadata |= {"LUTs": [np.tile(np.arange(256, dtype=np.uint8), (3, 1))] * 3, "Info": "note"}
    tifffile.imwrite(source, STACK, imagej=True, metadata=metadata)
    with tifffile.TiffFile(source) as a, tifffile.TiffFile(clean(source)) as b:
        np.testing.assert_equal(b.imagej_metadata, a.imagej_metadata)


def test_an_imagej_file_with_one_directory_for_all_planes(source):
    tifffile.imwrite(source, STACK, imagej=True, truncate=True, metadata={"axes": "TZYX"})
    assert_array_equal(tifffile.imread(clean(source)), denoise(STACK, frame_axis=0).denoised)


def test_ome_metadata_series_and_pyramids_are_kept(tmp_path):
    source = tmp_path / "in.ome.tif"
    metadata = {"axes": "TCYX", "PhysicalSizeX": 0.2, "PhysicalSizeXUnit": "µm", "TimeIncrement": 3}
    metadata["Channel"] = {"Name": ["DAPI", "α-tubulin", "GFP"]}  # noqa: RUF001
    with tifffile.TiffWriter(source, bigtiff=True) as tiff:
        tiff.write(STACK, photometric="minisblack", subifds=1, tile=(16, 16), metadata=metadata)
        tiff.write(STACK[..., ::2, ::2], photometric="minisblack", subfiletype=1, tile=(16, 16))
        tiff.write(STACK[0, 0], metadata={"Name": "second"})
    output, expected = clean(source), denoise(STACK, frame_axis=0).denoised
    with tifffile.TiffFile(output) as tiff:
        assert tiff.is_bigtiff
        assert_array_equal(tiff.series[0].asarray(), expected)
        assert_array_equal(tiff.series[1].asarray(), denoise(STACK[0, 0]).denoised)
        assert_array_equal(tiff.series[0].levels[1].asarray(), expected[..., ::2, ::2])
    before, after = (ome_types.from_tiff(path, validate=False) for path in (source, output))
    assert after.images == before.images
    assert tifffile.imread(output.with_name("in_texture.ome.tif")).dtype == np.float32
    assert "α-tubulin" in (output.parent / "unsalt-report.csv").read_text("utf-8-sig")  # noqa: RUF001


def test_a_file_of_an_ome_set_keeps_its_description(source):
    xml = tifffile.OmeXml()
    xml.addimage(np.uint16, (2, 48, 56), (2, 1, 1, 48, 56, 1), axes="ZYX")
    links = "".join(
        f'<TiffData FirstZ="{z}" PlaneCount="1"><UUID FileName="{n}">urn:uuid:{z}</UUID></TiffData>'
        for z, n in enumerate(["in.tif", "other.tif"])
    )
    text = xml.tostring().replace('<TiffData IFD="0" PlaneCount="2"/>', links)
    tifffile.imwrite(source, STACK[0, 0], description=text, metadata=None)
    (outcome,) = clean_files(source, source.with_name("out.tif"))
    assert "OME set" in outcome.warnings[0]
    assert tifffile.tiffcomment(source.with_name("out.tif")) == text


def test_rgb_is_linked_and_its_alpha_is_left(source):
    noisy = add_noise(smooth((48, 56, 4), (2, 2, 3)).astype(np.uint8), 0.3)
    tifffile.imwrite(source, noisy, photometric="rgb", extrasamples=["unassalpha"])
    result = tifffile.imread(clean(source))
    assert_array_equal(result[..., :3], denoise(noisy[..., :3], channel_axis=-1).denoised)
    assert_array_equal(result[..., 3], noisy[..., 3])


def test_four_planes_stored_as_rgba_are_all_repaired(source):
    planes = hot((4, 48, 56))[0]
    tifffile.imwrite(source, planes, photometric="rgb", planarconfig="separate")
    assert_array_equal(tifffile.imread(clean(source)), denoise(planes, frame_axis="none").denoised)


@pytest.mark.parametrize("shape", [(1, 48, 56), (1, 1, 48, 56, 1), (48, 56, 1)])
def test_singleton_axes_are_kept(source, shape):
    tifffile.imwrite(source, STACK[0, 0].reshape(shape), photometric="minisblack")
    assert_array_equal(
        tifffile.imread(clean(source)), denoise(STACK[0, 0]).denoised.reshape(shape), strict=True
    )


def test_the_volume_is_along_z_and_axes_can_be_overridden(source):
    noisy = add_noise(smooth((5, 2, 40, 40)).astype(np.uint8), 0.3)
    tifffile.imwrite(source, noisy, imagej=True, metadata={"axes": "ZCYX"})
    expected = denoise(noisy.swapaxes(0, 1), volume=True).denoised.swapaxes(0, 1)
    assert_array_equal(tifffile.imread(clean(source, volume=True)), expected)
    tifffile.imwrite(source, np.moveaxis(hot((6, 48, 56))[0], 0, -1), photometric="minisblack")
    result = tifffile.imread(clean(source, axes="yxc", overwrite=True))
    assert_array_equal(
        np.moveaxis(result, -1, 0), denoise(hot((6, 48, 56))[0], frame_axis="none").denoised
    )


@pytest.mark.parametrize("kind", [{}, {"imagej": True}, {"ome": True}, {"metadata": None}])
@pytest.mark.parametrize("compression", [None, "zlib"])
@pytest.mark.parametrize("kept", [0.0001, 0.1, 0.6])
def test_a_file_that_is_cut_short_is_refused(source, kind, compression, kept):
    tifffile.imwrite(source, STACK, photometric="minisblack", compression=compression, **kind)
    source.write_bytes(source.read_bytes()[: int(kept * source.stat().st_size)])
    assert "damaged" in failure(source)


@pytest.mark.parametrize(
    ("kind", "old", "new"),
    [
        ({"imagej": True}, "slices=2", "slices=2000000000"),
        ({"ome": True}, 'SizeT="1"', 'SizeT="2000000000"'),
        ({}, "[2,", "[2000000000,"),
    ],
)
def test_a_description_that_claims_too_much_is_refused(source, kind, old, new):
    tifffile.imwrite(source, STACK, photometric="minisblack", **kind)
    tifffile.tiffcomment(source, tifffile.tiffcomment(source).replace(old, new))
    assert "claims" in failure(source)


@pytest.mark.parametrize("shape", [[2044, 2048], [128, 160], [900_000, 128, 160]])
def test_a_crop_that_has_kept_the_description_of_the_whole_is_cleaned(source, shape):
    image = hot((64, 80))[0]
    tifffile.imwrite(source, image, description=f'{{"shape": {shape}}}', metadata=None)
    assert clean_files(source, output := source.with_name("b.tif"))[0].status == "done"
    assert (tifffile.imread(output, key=0) != image).any()


@pytest.mark.parametrize(
    ("side", "cause"), [(60000, "limit of 300"), (15000, "more than it holds")]
)
@pytest.mark.parametrize("compression", [None, "zlib"])
def test_a_page_that_claims_too_much_is_refused(source, side, cause, compression):
    tifffile.imwrite(source, STACK[0, 0], metadata=None, compression=compression)
    with tifffile.TiffFile(source, mode="r+") as tiff:
        for name in ("ImageWidth", "ImageLength", "RowsPerStrip"):
            tiff.pages[0].tags[name].overwrite(side)
    assert cause in failure(source)


def overwrite_tag(path, code, change):
    with tifffile.TiffFile(path, mode="r+") as tiff:
        tag = tiff.pages[0].tags[code]
        tag.overwrite(change(tag.value))


@pytest.mark.parametrize("compression", ["lzw", "zlib", "zstd", "lzma", "packbits"])
def test_a_strip_that_is_too_short_is_refused_and_a_padded_one_is_not(source, compression):
    tifffile.imwrite(source, STACK[0, 0], compression=compression, rowsperstrip=16, metadata=None)
    whole = source.read_bytes()
    overwrite_tag(source, 279, lambda counts: (counts[0], counts[1] // 2, counts[2]))
    assert "damaged" in failure(source)
    source.write_bytes(whole)
    overwrite_tag(source, 257, lambda _: 44)
    by_libtiff = imagecodecs.tiff_decode(clean(source).read_bytes())
    assert_array_equal(by_libtiff, denoise(STACK[0, 0, :44]).denoised)


def test_a_predictor_means_nothing_without_compression(source):
    tifffile.imwrite(source, STACK[0, 0], extratags=[(316, 3, 1, 2)], metadata=None)
    source.write_bytes(source.read_bytes().replace(b"\x3c\x01\x03\x00", b"\x3d\x01\x03\x00", 1))
    assert denoise(STACK[0, 0]).denoised.tobytes() in clean(source).read_bytes()


@pytest.mark.parametrize("kind", [{"imagej": True}, {"ome": True}, {"metadata": None}])
@pytest.mark.parametrize("lost", [30, 200])
def test_a_file_that_lacks_only_its_last_tags_is_refused_with_no_help_from_the_log(
    source, kind, lost, monkeypatch
):
    tifffile.imwrite(source, STACK, photometric="minisblack", **kind)
    source.write_bytes(source.read_bytes()[:-lost])
    monkeypatch.setattr(logging.getLogger("tifffile"), "disabled", True)
    assert "damaged" in failure(source)


@pytest.mark.parametrize("pages", [1, 3])
def test_a_part_of_a_stack_may_still_have_imagejs_count_of_the_whole(source, pages):
    text = "ImageJ=1.49i\nimages=3500\nslices=3500\n"
    planes = STACK[0, :pages].squeeze()
    tifffile.imwrite(source, planes, photometric="minisblack", description=text, metadata=None)
    (outcome,) = clean_files(source, output := source.with_name("out.tif"))
    assert "3500" in outcome.warnings[0]
    assert denoise(planes).denoised.tobytes() in output.read_bytes()


@pytest.mark.parametrize("counts", ["channels=3", "images=3\nchannels=3", "channels=3\nslices=2"])
def test_imagejs_48_bit_rgb_counts_its_samples_as_channels(source, counts):
    rgb, truth = (np.moveaxis(a if "slices" in counts else a[0], -3, -1) for a in (STACK, TRUTH))
    text = f"ImageJ=1.54f\n{counts}\nmode=composite\n"
    tifffile.imwrite(source, rgb, photometric="rgb", description=text, metadata=None)
    with tifffile.TiffFile(clean(source)) as tiff:
        result = np.stack([page.asarray() for page in tiff.pages]).reshape(rgb.shape)
    assert_array_equal(result != rgb, truth)


def test_a_palette_tiff_may_be_a_mask_and_may_be_given_one(source):
    colours = np.random.default_rng(0).integers(0, 65536, (3, 256), np.uint16)
    tifffile.imwrite(mask := source.with_name("m.tif"), TRUTH[0, 0] * np.uint8(7), colormap=colours)
    grey, image = np.tile(np.arange(256, dtype=np.uint16) * 257, (3, 1)), STACK[0, 0] // 4
    grey[0, 255] = 0  # an overlay
    tifffile.imwrite(source, image.clip(0, 254).astype(np.uint8), colormap=grey)
    output = clean(source, mask=mask)
    assert_array_equal(tifffile.imread(output.with_stem("in_mask")) > 0, TRUTH[0, 0])

"""A TIFF comes back as a copy of its bytes, with the repairs patched in."""

import struct
import uuid

import imagecodecs
import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from images import hot, smooth
from numpy.testing import assert_array_equal
from PIL import Image

from napari_unsalt import denoise
from napari_unsalt.io import clean_files, load_mask
from napari_unsalt.io._formats.tiff_patch import FreeSpace
from napari_unsalt.io._formats.tiff_series import boxes

PLANE, TRUTH = hot((40, 52))
SPOT = np.zeros(PLANE.shape, bool)
SPOT[3, 5] = True


def clean(source, **options):
    (outcome,) = clean_files(source, source.parent / "out", overwrite=True, **options)
    assert outcome.status == "done", outcome
    return source.parent / "out" / source.name, outcome


def put(path, data, text=None, **options):
    options = {"metadata": None, "photometric": "minisblack"} | options
    tifffile.imwrite(path, data, description=text, **options)
    return path


def differing_bytes(a, b):
    return np.count_nonzero(np.fromfile(a, "u1") != np.fromfile(b, "u1"))


def segments(path, page=0):
    with tifffile.TiffFile(path) as tiff:
        own, content = tiff.pages[page], path.read_bytes()
        return [
            content[a : a + n] for a, n in zip(own.dataoffsets, own.databytecounts, strict=True)
        ]


@given(
    dtype=st.sampled_from(["u1", "i2", "u4", "f4", "f8"]),
    compression=st.sampled_from([None, "lzw", "zlib", "zstd", "lzma", "packbits"]),
    layout=st.sampled_from([{"rowsperstrip": 7}, {"tile": (16, 32)}, {}]),
    samples=st.sampled_from([None, "contig", "separate"]),
    flags=st.fixed_dictionaries(
        {"byteorder": st.sampled_from("<>"), "bigtiff": st.booleans(), "predictor": st.booleans()}
    ),
)
def test_only_the_segment_with_a_repair_changes(
    tmp_path_factory, dtype, compression, layout, samples, flags
):
    image, mask = (PLANE // 16).astype(dtype), SPOT
    if samples:
        axis = -1 if samples == "contig" else 0
        image = np.stack([image] * 3, axis)
        mask = np.stack([SPOT, SPOT & False, SPOT & False], axis)
    options = {**layout, **flags, "compression": compression, "planarconfig": samples}
    options["predictor"] &= compression not in (None, "packbits")
    options["photometric"] = "rgb" if samples else "minisblack"
    image[mask] = 255
    source = put(tmp_path_factory.mktemp("t") / "a.tif", image, **options)
    output, _ = clean(source, mask=mask)
    assert_array_equal(tifffile.imread(output) != image, mask)
    assert segments(output)[1:] == segments(source)[1:]
    if compression is None:
        assert 0 < differing_bytes(source, output) <= image.itemsize


@pytest.mark.parametrize("suffix", [".tif", ".lsm", ".stk", ".svs", ".qptiff"])
def test_tags_and_bytes_outside_any_tag_stay(tmp_path, suffix):
    source = tmp_path / f"a{suffix}"
    tags = [(286, 5, 1, (15, 10), True), (65000, 7, 4, b"\1\2\3\4", True)]
    with tifffile.TiffWriter(source) as tiff:
        tiff.filehandle.write(b"a maker's own header")
        for k in range(2):
            tiff.write(PLANE, description=f"time={k}", metadata=None, extratags=tags)
            tiff.write(PLANE[:9, :7], subfiletype=1, metadata=None)
    output, outcome = clean(source, extras=["mask"])
    assert 2 * TRUTH.sum() <= differing_bytes(source, output) <= 4 * TRUTH.sum()
    assert "thumbnail" in outcome.warnings[0]
    assert_array_equal(load_mask(next(output.parent.glob("a_mask*")))[1], TRUTH)


@pytest.mark.parametrize("compression", ["tiff_lzw", "tiff_adobe_deflate", "packbits"])
def test_another_encoders_stack_hardly_grows(tmp_path, compression):
    stack = hot((30, 64, 64))[0]
    first, *rest = map(Image.fromarray, stack)
    first.save(tmp_path / "a.tif", compression=compression, save_all=True, append_images=rest)
    output, _ = clean(tmp_path / "a.tif")
    assert output.stat().st_size < 1.25 * (tmp_path / "a.tif").stat().st_size
    with Image.open(output) as result:
        result.seek(17)
        assert_array_equal(result, denoise(stack).denoised[17])


@given(st.lists(st.integers(1, 9), min_size=1, max_size=30), st.randoms())
def test_free_space_never_gives_a_byte_twice(sizes, random):
    space, taken = FreeSpace(5), []
    for size in sizes:
        if taken and random.random() < 0.5:
            span = taken.pop(random.randrange(len(taken)))
            space.release(span.start, span.stop)
        taken.append(range(start := space.take(size), start + size))
        used = [k for span in taken for k in span]
        assert len(used) == len({*used})
        assert 5 <= min(used) <= max(used) < space.end


@pytest.mark.parametrize(("bits", "compression"), [(4, 1), (12, 1), (12, 5), (10, 8)])
def test_a_packed_depth_stays(tmp_path, bits, compression):
    image = (smooth((40, 51)) * 2**bits / 512).astype(np.uint16)
    image[3, 5] = 2**bits - 1
    wide = np.unpackbits(image.astype(">u2")[..., None].view("u1"), axis=2)[..., -bits:]
    rows = np.packbits(wide.reshape(40, -1), axis=1)
    source = put(tmp_path / "a.tif", rows, compression=compression)
    with tifffile.TiffFile(source, mode="r+") as tiff:
        tiff.pages[0].tags[256].overwrite(51)
        tiff.pages[0].tags[258].overwrite(bits)
    output, _ = clean(source, mask=SPOT[:, :51])
    assert_array_equal(tifffile.imread(output), denoise(image, mask=SPOT[:, :51]).denoised)
    with tifffile.TiffFile(output) as tiff:
        assert tiff.pages[0].bitspersample == bits


def test_tiles_that_share_their_bytes_or_have_none_are_parted(tmp_path):
    source = put(tmp_path / "a.tif", np.tile(PLANE[:16, :16], (1, 3)), tile=(16, 16))
    with tifffile.TiffFile(source, mode="r+") as tiff:
        tags = tiff.pages[0].tags
        tags[324].overwrite((tags[324].value[0],) * 2 + (0,))
        tags[325].overwrite((512, 512, 0))
    before, mask = tifffile.imread(source), np.zeros((16, 48), bool)
    mask[3, [5, 32]] = True
    assert_array_equal(
        tifffile.imread(clean(source, mask=mask)[0]), denoise(before, mask=mask).denoised
    )


@pytest.mark.parametrize(("compression", "stays"), [("jpeg", False), ("jpeg2000", True)])
def test_lossy_pages_keep_their_decoded_pixels(tmp_path, compression, stays):
    image = smooth((2, 40, 52, 3)).astype(np.uint8)
    lossy = {"compression": compression, "compressionargs": {"level": 40}, "tile": (32, 32)}
    source = put(tmp_path / "a.tif", image, photometric="rgb", **lossy)
    before = tifffile.imread(source)
    output, outcome = clean(source, mask=SPOT)
    assert_array_equal(tifffile.imread(output)[:, ~SPOT], before[:, ~SPOT])
    assert (tifffile.imread(output) != before).any()
    assert (segments(output, 1)[1:] == segments(source, 1)[1:]) == stays
    assert any("stored with Deflate" in text for text in outcome.warnings) != stays
    assert differing_bytes(source, clean(source, mask=SPOT & False)[0]) == 0


def test_a_page_that_is_no_longer_jpeg_loses_its_tables(tmp_path):
    picture = Image.fromarray(smooth((40, 52, 3)).astype(np.uint8))
    picture.save(tmp_path / "a.tif", compression="jpeg", save_all=True, append_images=[picture])
    with tifffile.TiffFile(clean(tmp_path / "a.tif", mask=SPOT)[0]) as tiff:
        assert [page.aspage().jpegtables for page in tiff.pages] == [None, None]


@pytest.mark.parametrize("is_reduced", [False, True])
def test_only_a_page_marked_as_reduced_follows_the_repairs(tmp_path, is_reduced):
    large, small = hot((128, 128))[0], hot((64, 64), 1)[0] + 9000
    if is_reduced:
        small = large.reshape(64, 2, 64, 2).mean(axis=(1, 3)).astype(np.uint16)
    with tifffile.TiffWriter(tmp_path / "a.tif") as tiff:
        tiff.write(large, metadata=None)
        tiff.write(small, metadata=None, subfiletype=int(is_reduced), compression="zlib")
    mean = denoise(large).denoised.reshape(64, 2, 64, 2).mean(axis=(1, 3))
    covers = denoise(large).mask.reshape(64, 2, 64, 2).any(axis=(1, 3))
    assert_array_equal(
        tifffile.imread(clean(tmp_path / "a.tif")[0], key=1),
        np.where(covers, np.rint(mean), small) if is_reduced else denoise(small).denoised,
    )


def test_the_colours_of_a_grey_palette_are_neither_repaired_nor_used(tmp_path):
    palette = np.tile(np.arange(256, dtype=np.uint16) * 257, (3, 1))
    palette[1:, 9::9] = 0
    image = (smooth((96, 96), 6) / 3).astype(np.uint8)
    image += image % 9 == 0
    image[4::8, 4::8], image[9, 9] = 250, 243  # hot pixels, and a dot of an overlay
    source = put(tmp_path / "a.tif", image, photometric="palette", colormap=palette)
    output, _ = clean(source, extras=["changes"])
    result = tifffile.imread(output)
    assert (result[4::8, 4::8] < 100).all()
    assert np.argwhere(result % 9 == 0).tolist() == [[9, 9]]
    listed = np.loadtxt(
        output.with_name("a_changes.csv"), int, delimiter=",", skiprows=1, usecols=(1, 2, 4)
    )
    assert_array_equal(result[listed[:, 0], listed[:, 1]], listed[:, 2])


def test_a_compressed_lsm_keeps_its_counts_of_uncompressed_bytes(tmp_path):
    stack, source = np.zeros((2, 3, 40, 52), np.uint16), tmp_path / "a.lsm"
    stack[0], stack[1, :, ::2] = PLANE, 900  # the repairs make the second larger
    info = np.zeros(1, tifffile.TIFF.CZ_LSMINFO)
    info[["MagicNumber", "StructureSize"]] = 67127628, info.nbytes
    info[["DimensionX", "DimensionY", "DimensionZ", "DimensionChannels"]] = 52, 40, 2, 3
    info["DimensionTime"] = 1
    tags = [(34412, 1, info.nbytes, info.tobytes(), True)]
    with tifffile.TiffWriter(source) as tiff:
        for page in stack:
            options = {"planarconfig": "separate", "photometric": "minisblack", "metadata": None}
            tiff.write(page, compression="lzw", extratags=tags, **options)
            tiff.write(np.zeros((3, 8, 8), "u1"), subfiletype=1, **options)
    with tifffile.TiffFile(source, mode="r+", is_lsm=False) as tiff:
        for page in [tiff.pages[0], tiff.pages[2].aspage()]:
            page.tags[279].overwrite((PLANE.nbytes,) * 3)
    mask = hot(PLANE.shape, density=0.1)[1]
    output, _ = clean(source, mask=mask, frame_axis="none")
    expected = denoise(stack, mask=mask, frame_axis="none").denoised
    assert_array_equal(tifffile.imread(output), expected)


def ome(planes, root="", z=1, c=1, t=1):
    return (
        '<?xml version="1.0"?>'
        f'<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" {root}>'
        '<Image ID="Image:0"><Pixels ID="Pixels:0" DimensionOrder="XYCZT" Type="uint16" SizeX="52" '
        f'SizeY="40" SizeZ="{z}" SizeC="{c}" SizeT="{t}" PhysicalSizeX="0.1">'
        + "".join(f'<Channel ID="Channel:0:{k}" Name="dye {k}"/>' for k in range(c))
        + f"{planes}</Pixels></Image></OME>"
    )


def urn(name):
    return uuid.uuid5(uuid.NAMESPACE_DNS, name).urn


def link(name, count=1, c=0):
    return (
        f'<TiffData FirstC="{c}" IFD="0" PlaneCount="{count}"><UUID FileName="{name}">{urn(name)}'
        "</UUID></TiffData>"
    )


def test_a_renamed_ome_tiff_reads_its_own_pixels(tmp_path):
    stack, text = hot((3, 40, 52))[0], ome(link("old.ome.tif", 3), z=3)
    put(tmp_path / "old.ome.tif", stack + 5, text)
    output, _ = clean(put(tmp_path / "new.ome.tif", stack, text, software="x" * 300))
    assert_array_equal(tifffile.imread(output, is_ome=False), denoise(stack).denoised)


def test_an_acquisition_that_stopped_early_is_cleaned_as_far_as_it_went(tmp_path):
    source = put(tmp_path / "a.ome.tif", np.stack([PLANE] * 5), ome("<TiffData/>", c=2, t=9))
    output, outcome = clean(source, extras=["mask"])
    assert_array_equal(tifffile.imread(output, is_ome=False) != PLANE, np.stack([TRUTH] * 5))
    assert [channel.name for channel in outcome.channels] == ["dye 0", "dye 1", "dye 0"]


@given(st.lists(st.integers(1, 3), max_size=3), st.integers(0, 99))
def test_boxes_cover_each_present_plane_once(shape, seed):
    present, count = np.asarray(np.random.default_rng(seed).random(shape) < 0.7), np.zeros(shape)
    for box in boxes(present):
        count[box] += 1
    assert_array_equal(count, present)


def test_a_set_travels_with_its_companions_and_its_masks_stand_alone(tmp_path):
    (folder := tmp_path / "in").mkdir()
    names = "run_c0.ome.tif", "run_c1.ome.tif"
    (folder / "all.ome").write_text(ome(link(names[0]) + link(names[1], c=1), c=2))
    for name in names:
        text = ome("", f'UUID="{urn(name)}"').partition("<Image")[0]
        put(folder / name, PLANE, f'{text}<BinaryOnly MetadataFile="all.ome" UUID="u"/></OME>')
    for name in ("run.nd", "run_c0_metadata.txt", "NDTiff.index", "notes.txt"):
        (folder / name).write_text(name)
    outcomes = clean_files(folder, tmp_path / "out", extras=["mask"])
    assert [outcome.channels[0].name for outcome in outcomes] == ["dye 0", "dye 1"]
    assert outcomes.passed_over == {".txt": 1}
    for name in ("all.ome", "run.nd", "run_c0_metadata.txt", "NDTiff.index"):
        assert (tmp_path / "out" / name).read_bytes() == (folder / name).read_bytes()
    assert_array_equal(tifffile.imread(tmp_path / "out/run_c1_mask.ome.tif"), TRUTH * 255)


def test_scanimage_channels_are_told_apart(tmp_path):
    static = b"SI.VERSION_MAJOR = 2020\nSI.hChannels.channelSave = [1;2]\n\0"
    with tifffile.TiffWriter(tmp_path / "a.tif", bigtiff=True) as tiff:
        tiff.filehandle.write(struct.pack("<4I", 117637889, 3, len(static), 0) + static)
        for _ in range(4):
            tiff.write(PLANE, software=static[:-1].decode(), metadata=None)
    assert [channel.number for channel in clean(tmp_path / "a.tif")[1].channels] == [0, 1]


def test_a_garbled_strip_is_blamed_on_the_file(tmp_path):
    source = put(tmp_path / "a.tif", PLANE, compression="zlib")
    (strip,) = segments(source)
    bomb = imagecodecs.zlib_encode(bytes(len(strip) * 500))[: len(strip)].ljust(len(strip), b"\0")
    source.write_bytes(source.read_bytes().replace(strip, bomb))
    assert "damaged" in clean_files(source, tmp_path / "out")[0].message

"""ND2, LIF, MCD and CZI: patched copies, and conversions that lose nothing in silence."""

import struct

import imagecodecs
import liffile
import nd2
import numpy as np
import ome_types
import pandas as pd
import pytest
import readimc
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st
from images import hot
from makers import lif_image, write_lif, write_lif_project, write_mcd, write_nd2
from numpy.testing import assert_array_equal

from napari_unsalt import denoise
from napari_unsalt.cli import main
from napari_unsalt.io import clean_files
from napari_unsalt.io._formats import czi as our_czi
from napari_unsalt.io._formats.scenes import full_boxes

SCENES = hot((2, 3, 2, 40, 52))[0]  # positions, Z, C, Y, X
CHANNELS = hot((3, 2, 40, 52))[0]
MOVIE = hot((4, 2, 1, 40, 52))[0]
GREEN, METALS = (0, 255, 0), {"Ir(191)": "DNA", "Yb(172)": ""}


def convert(source, **options):
    out = source.parent / "out"
    (outcome,) = clean_files(source, out, extras=["mask"], convert=True, **options)
    assert outcome.status == "done", outcome
    return out / "a.ome.tif", " ".join(outcome.warnings)


def patch(source, read):
    """Clean a file. Its own library must `read` the repairs, and no other byte may differ."""
    out = source.parent / "out"
    (outcome,) = clean_files(source, out, extras=["changes", "mask"])
    assert outcome.status == "done", outcome
    changes = pd.read_csv(out / "a_changes.csv").query("old != new")
    before, after = (np.concatenate(read(p), axis=None) for p in (source, out / source.name))
    differs = before != after
    pairs = sorted(zip(before[differs], after[differs], strict=True))
    assert len(pairs) == len(changes) > 3
    assert np.allclose(pairs, sorted(zip(changes["old"], changes["new"], strict=True)))
    old, new = (np.fromfile(path, "u1") for path in (source, out / source.name))
    assert np.sum(old != new) == np.sum(before.view("u1") != after.view("u1"))
    return " ".join(outcome.warnings)


def pixels_of(path):
    return [image.pixels for image in ome_types.from_tiff(path, validate=True).images]


def read_lif(path):
    with liffile.LifFile(path) as file:
        elements = file.xml_element.iterfind(".//Data/Image/../..")
        images = [liffile.LifImage(file, element, "") for element in elements]
        return [image.asarray() for image in images if image.sizes]


def read_mcd(path):
    with readimc.MCDFile(path) as file:
        listed = file.slides[0].acquisitions
        for each in listed:  # as with the instrument, the test's files end a byte early
            each.metadata["DataEndOffset"] = int(each.metadata["DataEndOffset"]) + 1
        return list(map(file.read_acquisition, listed))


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
    output, _ = convert(source)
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


def test_an_mcd_becomes_an_ome_tiff_with_its_markers_and_metals(tmp_path):
    acquisitions = {"islet": CHANNELS[0], "planned": None, "duct": CHANNELS[1, :, :30]}
    write_mcd(tmp_path / "a.mcd", acquisitions, {"Ir(191)": "DNA", "Yb(172)": ""})
    output, warnings = convert(tmp_path / "a.mcd")
    assert "planned" in warnings
    for number, name in enumerate(["islet", "duct"]):
        stack, pixels = acquisitions[name].astype(np.float32), pixels_of(output)[number]
        assert [(c.name, c.fluor) for c in pixels.channels] == [("DNA", "Ir191"), ("Yb172",) * 2]
        assert pixels.physical_size_x == 1
        expected = denoise(stack, frame_axis="none").denoised
        assert_array_equal(tifffile.imread(output, series=number), expected)


def test_the_rows_of_an_xz_scan_become_y_with_their_own_size(tmp_path):
    write_lif(tmp_path / "a.lif", {"a": CHANNELS}, ["Green", "Red"], 2e-7, 5e-7, is_xz=True)
    output, warnings = convert(tmp_path / "a.lif")
    (pixels,) = pixels_of(output)
    sizes = pixels.physical_size_x, pixels.physical_size_y, pixels.physical_size_z
    assert sizes == pytest.approx((0.2, 0.5, 0.2))
    assert_array_equal(tifffile.imread(output), denoise(CHANNELS, frame_axis=0).denoised)
    assert "along Z" in warnings


@pytest.mark.parametrize(
    ("phases", "starts", "step"),
    [
        ([(2, 500), (2, 500)], [0, 503, 1001, 1502], 0.5),
        ([(2, 500), (2, 9000)], [0, 500, 1000, 10_000], None),
        ([(4, 0)], [0, 20, 40, 60], 0.02),
        ([(4, 500)], [0, 500, 60_000, 60_500], None),  # it was paused
    ],
)
def test_an_nd2_keeps_its_times_and_has_a_step_only_if_they_are_even(
    tmp_path, phases, starts, step
):
    times = [start + z for start in starts for z in range(2)]
    write_nd2(tmp_path / "a.nd2", MOVIE, ["Green"], [GREEN], 0.2, 0.5, phases, times=times)
    (pixels,) = pixels_of(convert(tmp_path / "a.nd2")[0])
    assert (pixels.size_t, pixels.significant_bits) == (4, 12)
    assert pixels.time_increment == pytest.approx(step)
    assert [plane.delta_t for plane in pixels.planes] == times
    assert pixels.planes[1].position_z - pixels.planes[0].position_z == pytest.approx(0.5)


def write_czi_series(path, described):
    """Write three time points of two channels, and put `described` into the XML."""
    with pytest.importorskip("pylibCZIrw.czi").create_czi(str(path)) as file:
        for t, c in np.ndindex(CHANNELS.shape[:2]):
            file.write(CHANNELS[t, c, ..., None], plane={"T": t, "C": c})
        file.write_metadata(document_name="?" * 500)
    content, tail = path.read_bytes(), b"</Information>"
    start, stop = content.index(b"<Information>"), content.index(tail) + len(tail)
    path.write_bytes(content[:start] + described.encode().ljust(stop - start) + content[stop:])


@pytest.mark.parametrize(("offsets", "step"), [("1 3.5 6", 2.5), ("1 3.5 60", None)])
def test_a_czi_keeps_its_times_its_depth_and_the_names_of_its_display(tmp_path, offsets, step):
    write_czi_series(
        tmp_path / "a.czi",
        "<Information><Image><ComponentBitCount>14</ComponentBitCount><Dimensions><T><Positions>"
        f"<List><Offsets>{offsets}</Offsets></List></Positions></T></Dimensions></Image>"
        '</Information><DisplaySetting><Channels><Channel Name="H&amp;E"/><Channel Name="GFP"/>'
        "</Channels></DisplaySetting>",
    )
    (pixels,) = pixels_of(convert(tmp_path / "a.czi")[0])
    assert (pixels.time_increment, pixels.significant_bits) == (step, 14)
    assert [plane.delta_t for plane in pixels.planes[:4]] == [0, 0, 2.5, 2.5]
    assert [channel.name for channel in pixels.channels] == ["H&E", "GFP"]


def test_a_czi_may_keep_its_times_in_an_attachment(tmp_path):
    positions = "<Dimensions><T><Positions><BinaryList/></Positions></T></Dimensions>"
    write_czi_series(
        path := tmp_path / "a.czi", f"<Information><Image>{positions}</Image></Information>"
    )
    content = bytearray(path.read_bytes())
    entry = struct.pack("<2s10xq20x8s80s", b"A1", len(content), b"CZTIMS", b"TimeStamps")
    content += struct.pack("<16sqqi12x", b"ZISRAWATTACH", 288, 288, 32) + entry + bytes(112)
    content += struct.pack("<ii3d", 32, 3, 100, 104, 108)
    struct.pack_into("<q", content, 104, len(content))
    path.write_bytes(content + struct.pack("<16sqqi252x", b"ZISRAWATTDIR", 384, 384, 1) + entry)
    assert pixels_of(convert(path)[0])[0].time_increment == 4


@pytest.mark.parametrize("padding", [0, 2])
def test_an_nd2_comes_back_as_itself(tmp_path, padding):
    write_nd2(tmp_path / "a.nd2", SCENES, "ab", [GREEN] * 2, 0.2, 0.5, padding=padding)
    assert patch(tmp_path / "a.nd2", nd2.imread) == ""
    assert tifffile.imread(tmp_path / "out/a_mask.nd2.tif").shape == SCENES.shape[1:]


def test_a_colour_nd2_comes_back_as_itself(tmp_path):
    write_nd2(tmp_path / "a.nd2", hot((1, 2, 3, 40, 52))[0], "a", [GREEN], 0.2, 0.5)
    patch(tmp_path / "a.nd2", nd2.imread)


def test_the_frames_that_a_stopped_nd2_lacks_stay_absent(tmp_path):
    path = tmp_path / "a.nd2"
    write_nd2(path, MOVIE, ["Green"], [GREEN], 0.2, 0.5, [(4, 0)], frames=5)
    assert "never recorded" in patch(path, nd2.imread)
    output, _ = convert(path, overwrite=True)
    assert [(p.size_t, p.size_z) for p in pixels_of(output)] == [(2, 2), (1, 1)]
    assert ome_types.from_tiff(output).images[1].name == "a T2 Z0"


def test_a_compressed_nd2_is_converted_unasked(tmp_path):
    write_nd2(path := tmp_path / "a.nd2", SCENES, "ab", [GREEN] * 2, 0.2, 0.5, is_compressed=True)
    assert clean_files(path, tmp_path / "out")[0].status == "done"
    assert np.mean(tifffile.imread(tmp_path / "out/a.ome.tif") == SCENES[0]) > 0.98
    assert "ending in .ome.tif." in clean_files(path, tmp_path / "b.nd2")[0].message


def test_a_converted_nd2_keeps_its_events_as_text_and_says_so(tmp_path):
    event = {"I": 1, "T": 2.0, "T2": 2.0, "M": 15, "D": "drug added", "A": ""}
    record = "RLxExperimentRecord", {"uiCount": 1, "pEvents": {"i0000000000": event}}
    more = {"CustomData|ExperimentEventsV1_0!": record}
    write_nd2(tmp_path / "a.nd2", MOVIE, ["Green"], [GREEN], 0.2, 0.5, [(4, 0)], more=more)
    output, warnings = convert(tmp_path / "a.nd2")
    assert "its events" in warnings
    assert "drug added" in tifffile.tiffcomment(output)


def test_the_option_or_the_name_of_the_output_chooses_the_format(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    WRITERS["lif"](tmp_path / "a.lif")
    for output in ("b.lif", "b.ome.tif"):
        assert main(["a.lif", "-o", output]) == 0
    assert_array_equal(read_lif("b.lif")[1], tifffile.imread("b.ome.tif", series=1))
    assert main(["a.lif", "-o", "c.lif", "--convert"]) == main(["a.lif", "-o", "c.nd2"]) == 1
    assert "ending in .lif or .ome.tif" in capsys.readouterr().err
    np.save("d.npy", CHANNELS)
    assert main(["a.lif", "d.npy", "-o", "out", "--convert"]) == 0
    assert "d.npy: warning. It keeps its format" in capsys.readouterr().err
    assert (tmp_path / "out/a.ome.tif").read_bytes()[-5000:] == (
        tmp_path / "b.ome.tif"
    ).read_bytes()[-5000:]


LAYOUTS = {
    "ZCYX": SCENES[0],
    "CTYX": SCENES[0].swapaxes(0, 1).copy(),
    "ZYCX": SCENES[0].swapaxes(1, 2).copy(),  # its channels take turns, line by line
    "MZCYX": SCENES,
    "CλYX": SCENES[0].swapaxes(0, 1).copy(),
    "YXS": np.moveaxis(SCENES[0, :, 0], 0, -1).copy(),
    "ZYXS": np.moveaxis(SCENES[:, :, 0], 1, -1).copy()[:, :, :50],  # with padded rows
}


@pytest.mark.parametrize("axes", LAYOUTS)
def test_a_lif_comes_back_as_itself(tmp_path, axes):
    tables = ["Blue", "Green", "Red"][: 3 if "S" in axes else 2]
    write_lif_project(tmp_path / "a.lif", [lif_image("a", LAYOUTS[axes], axes, tables)])
    assert patch(tmp_path / "a.lif", read_lif) == ""


def test_a_lif_keeps_both_images_of_one_name_and_its_derived_maps(tmp_path):
    maps = [lif_image("Fast Flim", (CHANNELS[0, 0] / 1000).astype("f2"), "YX")]
    maps += [lif_image("Intensity", CHANNELS[0, 1], "YX")]
    images = [lif_image("Series", CHANNELS[k, 0], "YX", children=maps * k) for k in (0, 1)]
    write_lif_project(path := tmp_path / "a.lif", images)
    assert "Series/Fast Flim, Series/Intensity" in patch(path, lambda p: read_lif(p)[:2])
    output, warnings = convert(path, overwrite=True)
    assert len(pixels_of(output)) == 2
    assert "lacks the images that are not cleaned" in warnings


def test_a_stopped_lif_gets_no_planes_that_it_lacks(tmp_path):
    image = lif_image("a", MOVIE[:, :, 0].copy(), "TZYX", held=5 * MOVIE[0, 0].nbytes)
    write_lif_project(path := tmp_path / "a.lif", [image, lif_image("b", MOVIE[0, 0, 0], "YX")])
    assert [(p.size_t, p.size_z) for p in pixels_of(convert(path)[0])] == [(2, 2), (1, 1), (1, 1)]


def test_a_converted_lif_has_its_dyes_times_tiles_and_depths(tmp_path):
    seconds = np.repeat([0, 1, 9, 10, 11, 19], 4)
    stamps = " ".join(f"{132 * 10**15 + 10**7 * int(second):x}" for second in seconds)
    inside = (
        f'<TimeStampList>{stamps}</TimeStampList><MultiBand DyeName="B"/><MultiBand DyeName="A"/>'
        '<Attachment Name="TileScanInfo" FlipX="1" FlipY="0" SwapXY="1">'
        '<Tile PosX="1e-3" PosY="2e-3"/><Tile PosX="3e-3" PosY="2e-3"/></Attachment>'
    )
    array, ranges = hot((2, 3, 2, 2, 20, 24))[0], {"Z": (5e-6, -1e-6), "T": (0, 4.5)}
    image = lif_image(
        "a", array, "MTZCYX", ["Green", "Red"], ranges=ranges, dyes=["Leica/A", "B"], inside=inside
    )
    write_lif_project(tmp_path / "a.lif", [image])
    pixels = pixels_of(convert(tmp_path / "a.lif")[0])[1]
    assert [(c.name, c.color.as_named()) for c in pixels.channels] == [("A", "lime"), ("B", "red")]
    assert (pixels.time_increment, pixels.physical_size_z) == (None, pytest.approx(1))
    assert [plane.delta_t for plane in pixels.planes] == seconds[12:].tolist()
    assert (pixels.planes[0].position_x, pixels.planes[0].position_y) == (-2000, 3000)
    assert [plane.position_z for plane in pixels.planes[:4]] == pytest.approx([5, 5, 4, 4])


def test_a_lambda_scan_is_one_image_with_its_wavelengths(tmp_path):
    image = lif_image("a", CHANNELS[:, 0].copy(), "λYX", ranges={"λ": (5e-7, 5e-9)})
    write_lif_project(tmp_path / "a.lif", [image])
    (pixels,) = pixels_of(convert(tmp_path / "a.lif")[0])
    bands = [(channel.name, channel.emission_wavelength) for channel in pixels.channels]
    assert bands == [("500 nm", 500), ("505 nm", 505), ("510 nm", 510)]


@pytest.mark.parametrize("shots", [slice(None), slice(None, None, -1), slice(1500)])
def test_an_mcd_comes_back_as_itself_in_whatever_order_or_however_far_it_was_scanned(
    tmp_path, shots
):
    write_mcd(tmp_path / "a.mcd", {"islet": CHANNELS[0], "duct": CHANNELS[1]}, METALS, shots)
    assert ("stopped early" in patch(tmp_path / "a.mcd", read_mcd)) == bool(shots.stop)


@pytest.mark.parametrize(
    "compression", ["uncompressed:", "zstd0:", "zstd1:PreProcess=HiLoByteUnpack"]
)
def test_each_tile_of_a_czi_is_a_series_at_its_place(tmp_path, compression):
    tiles = hot((3, 3, 40, 52))[0]
    with create_czi(tmp_path / "a.czi") as file:
        for m, t in np.ndindex(3, 3):  # the stage does not come back to quite the same place
            file.write(tiles[m, t, ..., None], (45 * m + t, 7), {"T": t}, compression)
        file.write_metadata(scale_x=2e-6, scale_y=2e-6)
    output, _ = convert(tmp_path / "a.czi", mask=np.zeros((40, 52), bool))
    for m, pixels in enumerate(pixels_of(output)):
        assert_array_equal(tifffile.imread(output, series=m), tiles[m])
        assert [plane.position_x for plane in pixels.planes] == [90 * m, 90 * m + 2, 90 * m + 4]
    assert m == 2


def test_a_czi_keeps_the_depth_of_each_scene_and_the_type_of_each_channel(tmp_path):
    colour = np.broadcast_to(np.uint8([10, 20, 30]), (20, 20, 3)).copy()
    with create_czi(tmp_path / "a.czi") as file:
        for scene, z in [(0, 0), (1, 0), (1, 1), (1, 2)]:
            file.write(CHANNELS[z, 0, ..., None], (100 * scene, 0), {"Z": z}, scene=scene)
        file.write(colour, (100, 0), {"C": 1}, scene=1)
    with tifffile.TiffFile(convert(tmp_path / "a.czi")[0]) as output:
        assert [series.shape for series in output.series] == [(40, 52), (20, 20, 3), (3, 40, 52)]
        assert_array_equal(output.series[1].asarray(), colour[..., ::-1])


def test_a_czi_in_jpeg_xr_is_read_as_zeiss_reads_it(tmp_path):
    czi = pytest.importorskip("pylibCZIrw.czi")
    colour = np.random.default_rng(0).integers(0, 4, (32, 32, 3), np.uint8) + np.uint8([0, 90, 200])
    with create_czi(path := tmp_path / "a.czi") as file:
        file.write(colour)
    content, encoded = path.read_bytes(), imagecodecs.jpegxr_encode(colour, level=1.0)
    encoded = encoded.replace(b"\x8d\xc9\x0d", b"\x8d\xc9\x0c")  # ZEN marks it as blue first
    content = bytearray(content.replace(colour.tobytes(), encoded.ljust(colour.nbytes, b"\0")))
    for entry in (b"ZISRAWSUBBLOCK", 48), (b"ZISRAWDIRECTORY", 160):
        struct.pack_into("<i", content, content.index(entry[0]) + entry[1] + 18, 4)
    path.write_bytes(content)
    with czi.open_czi(str(path)) as file:
        assert_array_equal(tifffile.imread(convert(path)[0]), file.read()[..., ::-1])


def test_a_czi_whose_tiles_were_joined_by_an_earlier_release_is_converted_again(
    tmp_path, monkeypatch
):
    with create_czi(path := tmp_path / "a.czi") as file:
        for m in range(2):
            file.write(CHANNELS[m, 0, ..., None], (45 * m, 0))
    with monkeypatch.context() as earlier:
        earlier.setattr(our_czi, "_finest", lambda blocks: blocks[:1])
        convert(path)
    output, warnings = convert(path)
    assert "earlier release" in warnings
    assert len(pixels_of(output)) == 2


@settings(derandomize=True, deadline=None)
@given(st.sets(st.tuples(*[st.integers(0, 2)] * 3), min_size=1))
def test_the_boxes_hold_each_recorded_plane_once_and_no_other(places):
    assert sorted(place for box in full_boxes(places) for place in box.places()) == sorted(places)

"""A pixel's size is right or absent, and every OME-XML that we write is valid."""

import numpy as np
import ome_types
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st

from napari_unsalt.io._formats import new_tiff, open_document
from napari_unsalt.io._formats.image import Calibration, Image
from napari_unsalt.io._formats.limits import Limits
from napari_unsalt.io._formats.tiff_calibration import read_calibration
from napari_unsalt.io._formats.units import MICROMETRES, SECONDS, symbol

PLANE = np.zeros((8, 8), np.uint16)


def micrometres(path, **options):
    tifffile.imwrite(path, PLANE, **({"metadata": None} | options))
    steps = open_document(path, Limits()).images[0].calibration.steps
    return steps["X"][0] * MICROMETRES[steps["X"][1]] if steps.get("X", (1, ""))[1] else None


@pytest.mark.parametrize(
    ("dots", "unit", "size"),
    [
        *((dots, "inch", None) for dots in (1, 72, 96, 300, 1200, 2400)),
        *((28.35, "centimeter", None), (312, "centimeter", None), (5000, "none", None)),
        *((20_000, "centimeter", 0.5), (25_400, "inch", 1)),
    ],
)
def test_the_resolution_of_a_screen_or_a_printer_is_no_pixel_size(tmp_path, dots, unit, size):
    found = micrometres(tmp_path / "a.tif", resolution=(dots, dots), resolutionunit=unit)
    assert found == pytest.approx(size)


@pytest.mark.parametrize(
    ("unit", "dots", "size"),
    [
        *((unit, 4, 0.25) for unit in ("micron", "microns", "um", "\\u00B5m", "Micrometers")),
        *(("inch", 4, 6350), ("inch", 72, None), ("pixels", 4, None), ("furlong", 4, None)),
    ],
)
def test_imagejs_units(tmp_path, unit, dots, size):
    options = {"imagej": True, "resolution": (dots, dots), "metadata": {"unit": unit}}
    assert micrometres(tmp_path / "a.tif", **options) == pytest.approx(size)


def metaseries(state):
    fields = [("state", "bool", state), ("x", "float", 0.3), ("y", "float", 0.3)]
    properties = "".join(
        f'<prop id="spatial-calibration-{name}" type="{kind}" value="{value}"/>'
        for name, kind, value in [*fields, ("units", "string", "um")]
    )
    text = f"<MetaData><PlaneInfo>{properties}</PlaneInfo></MetaData>"
    return {"description": text, "software": "MetaSeries"}


def text_tag(code, text):
    return {"extratags": [(code, 2, 0, text)]}


@pytest.mark.parametrize(
    ("options", "size"),
    [
        (text_tag(34682, "[Scan]\r\nPixelWidth=3.5e-006\r\nPixelHeight=3.5e-006\r\n"), 3.5),
        (text_tag(34682, "[User]\r\nDate=today\r\n"), None),
        (text_tag(34118, "0\r\nAP_WIDTH\r\nWidth = 400 nm\r\n"), 0.05),
        ({"description": "Aperio Image Library\r\n8x8|AppMag = 20|MPP = 0.4990|Left = 2"}, 0.499),
        ({"extratags": [(65003, 2, 0, "nm"), (65009, 12, 1, 20.0)]}, 0.02),
        (metaseries("on"), 0.3),
        (metaseries("off"), None),
    ],
)
def test_a_makers_own_field_overrules_the_standard_tags(tmp_path, options, size):
    wrong = {"resolution": (7000, 7000), "resolutionunit": "centimeter"}
    assert micrometres(tmp_path / "a.tif", **options, **wrong) == pytest.approx(size)


@pytest.mark.parametrize(
    ("flag", "notes"),
    [
        ("lsm", {"TimeIntervall": 0, "VoxelSizeX": 2e-6, "VoxelSizeY": 2e-6, "VoxelSizeZ": 1e-19}),
        ("stk", {"SpatialCalibration": 1, "CalibrationUnits": "um", "XCalibration": 2}),
    ],
)
def test_the_binary_fields_of_lsm_and_stk(tmp_path, monkeypatch, flag, notes):
    tifffile.imwrite(tmp_path / "a.tif", PLANE, resolution=(312, 312), resolutionunit="centimeter")
    with tifffile.TiffFile(tmp_path / "a.tif") as tiff:
        setattr(tiff, f"is_{flag}", True)
        monkeypatch.setattr(tifffile.TiffFile, f"{flag}_metadata", notes | {"YCalibration": 2})
        assert read_calibration(tiff, tiff.pages[0]).steps == dict.fromkeys("XY", (2, "µm"))


def test_each_symbol_stands_for_itself():
    assert all(symbol(unit) == unit for unit in (*MICROMETRES, *SECONDS))


UNITS = st.sampled_from([*MICROMETRES, *SECONDS, "", "microns", "pixels", "1/nm", "deg", "sec"])


@given(
    names=st.lists(st.text(), min_size=3, max_size=3),
    steps=st.dictionaries(st.sampled_from("TZCYX"), st.tuples(st.floats(width=32), UNITS)),
    origin=st.dictionaries(st.sampled_from("ZYX"), st.floats(width=32)),
)
def test_whatever_is_known_of_an_image_its_ome_xml_is_valid(tmp_path_factory, names, steps, origin):
    note = {"CommentAnnotation": {"Value": f"<a b='&amp;'>{names[0]}</a>"}}
    known = Calibration(names[0], steps, origin, ((255, 0, 0), None), ome=note, times=(0, 2))
    shape, path = (2, 1, 2, 8, 8), tmp_path_factory.mktemp("xml") / "a.ome.tif"
    image = Image(shape, PLANE.dtype, "TZCYX", None, shape, 2, (*names[1:],), calibration=known)
    with new_tiff.write_ome(path, [image]) as write:
        write(0, (), np.zeros(shape, PLANE.dtype), None)
    assert ome_types.from_tiff(path, validate=True).images[0].pixels.size_c == 2

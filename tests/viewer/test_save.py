import json
from concurrent.futures import CancelledError

import dask.array as da
import napari
import numpy as np
import ome_types
import PIL.Image
import pytest
import tifffile
import zarr
from images import hot, photo, smooth
from makers import write_nd2
from napari.components import ViewerModel
from npe2 import PluginManifest
from numpy.testing import assert_allclose, assert_array_equal
from qtpy.QtWidgets import QFileDialog

from napari_unsalt import InputError, add_noise, denoise
from napari_unsalt.viewer import denoise_layers, open_file
from napari_unsalt.viewer._save import save_job, write_layers
from napari_unsalt.viewer.widgets import _denoise

STACK = hot((2, 3, 4, 40, 48))[0]  # C, T, Z
CLEAN = np.stack([denoise(channel, frame_axis=0).denoised for channel in STACK])
LOOKS = {"channel_axis": 0, "name": ["DAPI", "GFP"], "colormap": ["blue", "green"]}
LOOKS |= {
    "scale": (30, 0.5, 0.2, 0.2),
    "units": ("s", "um", "um", "um"),
    "axis_labels": [[*"tzyx"]] * 2,
}


def cleaned(data, **looks):
    model = ViewerModel()
    sources = model.add_image(data, **looks)
    sources = sources if isinstance(sources, list) else [sources]
    return [own[0] for own in denoise_layers(model, sources, block=True).result()]


def save(path, layers):
    return write_layers(str(path), [layer.as_layer_data_tuple() for layer in layers])


def test_napari_saves_an_ome_tiff_through_the_writer(tmp_path, npe2pm):
    npe2pm.register(PluginManifest.from_distribution("napari-unsalt"))
    path = str(tmp_path / "a.ome.tif")
    assert napari.save_layers(path, cleaned(STACK, **LOOKS), plugin="napari-unsalt") == [path]
    assert_array_equal(np.moveaxis(tifffile.imread(path), 2, 0), CLEAN)
    described = ome_types.from_tiff(path)
    pixels = described.images[0].pixels
    assert (pixels.physical_size_x, pixels.physical_size_z, pixels.time_increment) == (0.2, 0.5, 30)
    assert (pixels.physical_size_x_unit.value, pixels.size_t) == ("µm", 3)
    channels = [(channel.name, channel.color.as_rgb_tuple()) for channel in pixels.channels]
    assert channels == [("DAPI", (0, 0, 255)), ("GFP", (0, 255, 0))]
    record = json.loads(described.structured_annotations.comment_annotations[0].value)
    assert record["channels"][1]["settings"]["method"] == "framelet"


def test_the_button_saves_an_imagej_hyperstack(viewer, widget, click, tmp_path, monkeypatch):
    monkeypatch.setattr(_denoise, "ask_for_output", lambda *_: str(tmp_path / "a.tif"))
    viewer.add_image(STACK, **LOOKS)
    viewer.layers.select_all()
    for button in (widget.run_button, widget.save_button):
        click(button, widget)
    with tifffile.TiffFile(tmp_path / "a.tif") as tiff:
        assert_array_equal(np.moveaxis(tiff.asarray(), 2, 0), CLEAN)
        notes = tiff.imagej_metadata
        assert tiff.pages[0].resolution == pytest.approx((5, 5))
    assert [notes[key] for key in ("unit", "spacing", "finterval")] == ["micron", 0.5, 30]
    assert (notes["Labels"][:2], notes["LUTs"][0][:, -1].tolist()) == (["DAPI", "GFP"], [0, 0, 255])
    assert "napari-unsalt" in json.loads(notes["Info"])["channels"][0]["methods"]


def test_a_photograph_is_saved_as_a_png_and_the_summary_stays(
    viewer, widget, click, tmp_path, monkeypatch, notices
):
    picture = add_noise(np.dstack([photo(), photo().T, photo()[::-1]]), 0.05)
    PIL.Image.fromarray(picture).save(tmp_path / "photo.png", dpi=(300, 300))
    open_file(viewer, tmp_path / "photo.png")
    click(widget.run_button, widget)
    summary = widget.status.value
    for name in ("photo.jpg", "photo_cleaned"):
        answer = str(tmp_path / name)
        monkeypatch.setattr(
            QFileDialog, "getSaveFileName", lambda *given, a=answer: (a, given[3].split(";;")[0])
        )
        click(widget.save_button, widget)
    assert "cannot write .jpg" in notices[0]
    assert widget.status.value == f"{summary} Saved photo_cleaned.png."
    with PIL.Image.open(tmp_path / "photo_cleaned.png") as saved:
        assert_array_equal(saved, viewer.layers["photo denoised"].data)
        assert saved.info["dpi"] == pytest.approx((300, 300), abs=0.01)
        assert json.loads(saved.info["unsalt"])["channels"][0]["settings"]["noise"] == "auto"
    with pytest.raises(InputError, match="one picture"):
        save(tmp_path / "stack.png", cleaned(STACK, **LOOKS))


def test_uneven_times_and_the_depth_of_each_slice_are_saved(tmp_path):
    times = [0, 1, 500, 501, 9000, 9001]
    movie = hot((3, 2, 1, 40, 52))[0]
    write_nd2(tmp_path / "a.nd2", movie, "a", [(0, 255, 0)], 0.2, 0.5, [(3, 0)], times=times)
    (layer,) = open_file(ViewerModel(), tmp_path / "a.nd2")
    layer.translate = 0, 7, 0, 0
    save(tmp_path / "b.ome.tif", [layer])
    pixels = ome_types.from_tiff(tmp_path / "b.ome.tif").images[0].pixels
    assert pixels.time_increment is None
    places = [(plane.delta_t, plane.position_z) for plane in pixels.planes]
    assert places == [(t, z) for t in (0, 0.5, 9) for z in (7, 7.5)]


@pytest.mark.parametrize("name", ["a.ome.zarr", "a.ome.tif"])
def test_a_lazy_pyramid_is_saved_with_its_levels(tmp_path, name):
    levels = [da.from_array(level, (1, 1, 1, -1, -1)) for level in (STACK, STACK[..., ::2, ::2])]
    save(tmp_path / name, cleaned(levels, contrast_limits=[(0, 500)] * 2, **LOOKS))
    if name.endswith("tif"):
        full, half = (np.moveaxis(tifffile.imread(tmp_path / name, level=k), 2, 0) for k in (0, 1))
    else:
        group = zarr.open(tmp_path / name)
        full, half = (group[k][:].swapaxes(0, 1) for k in "01")
        (described,) = group.attrs["multiscales"]
        assert [axis.get("unit") for axis in described["axes"]][:3] == [
            "second",
            None,
            "micrometer",
        ]
        assert described["datasets"][1]["coordinateTransformations"][0]["scale"] == [
            30,
            1,
            0.5,
            0.4,
            0.4,
        ]
        assert [own["color"] for own in group.attrs["omero"]["channels"]] == ["0000FF", "00FF00"]
    assert_array_equal(full, CLEAN)
    assert_allclose(half, CLEAN.reshape(2, 3, 4, 20, 2, 24, 2).mean(axis=(4, 6)), atol=0.5)


@pytest.mark.parametrize("name", ["a.ome.tif", "a.tif", "a.zarr"])
@pytest.mark.parametrize("shape", [(40, 48), (1, 40, 48), (2, 40, 48, 3)])
def test_a_plain_layer_comes_back(tmp_path, name, shape):
    (layer,) = cleaned(smooth(shape).astype(np.uint8), rgb=shape[-1] == 3)
    save(path := tmp_path / name, [layer])
    stored = (
        tifffile.imread(path) if name.endswith("tif") else np.moveaxis(zarr.open(path)["0"], 0, -1)
    )
    assert_array_equal(np.squeeze(stored), layer.data.squeeze())


def test_what_napari_s_own_reader_dropped_is_taken_from_the_file(tmp_path):
    known = {"axes": "ZCYX", "PhysicalSizeX": 0.3, "Channel": {"Name": ["a", "b", "c", "d"]}}
    raw, model = tmp_path / "raw.ome.tif", ViewerModel()
    tifffile.imwrite(raw, STACK[0], metadata=known, photometric="minisblack")
    with napari.layers._source.layer_source(path=str(raw)):
        source = model.add_image(STACK[0])
    layer = denoise_layers(model, [source], block=True).result()[0][0]
    save(tmp_path / "b.ome.tif", [layer])
    pixels = ome_types.from_tiff(tmp_path / "b.ome.tif").images[0].pixels
    assert (pixels.size_z, pixels.physical_size_x, pixels.channels[3].name) == (3, 0.3, "d")
    with pytest.raises(InputError, match="raw image"):
        save(raw, [layer])


def test_what_cannot_be_saved_is_named_and_nothing_is_lost(tmp_path):
    (path := tmp_path / "a.tif").write_text("earlier")
    with pytest.raises(InputError, match="cannot hold float64"):
        save(path, cleaned(smooth((20, 20))))
    with pytest.raises(InputError, match="differ in shape"):
        save(path, cleaned(STACK[0, 0]) + cleaned(STACK[0, 0, 0]))
    assert [p.read_text() for p in tmp_path.iterdir()] == ["earlier"]
    with pytest.warns(UserWarning, match="Rotation"):
        save(path, cleaned(STACK[0, 0, 0], rotate=30))


def test_a_cancelled_save_leaves_no_file(tmp_path, qtbot):
    def cancel(block):
        job.cancel()
        return block

    lazy = da.from_array(STACK[0], (1, 1, -1, -1)).map_blocks(cancel, meta=STACK[0, :0])
    job = save_job(tmp_path / "a.ome.tif", [(lazy, {"name": "x"}, "image")])
    with pytest.raises(CancelledError):
        job.start(block=True)
    qtbot.waitUntil(lambda: not list(tmp_path.iterdir()))


@pytest.mark.parametrize("others", [["labels"], ["points"], ["labels", "points"]])
def test_unsalt_does_not_offer_to_save_layers_that_it_would_drop(npe2pm, others):
    npe2pm.register(PluginManifest.from_distribution("napari-unsalt"))
    assert len(list(npe2pm.iter_compatible_writers(["image"]))) == 3
    assert not list(npe2pm.iter_compatible_writers(["image", *others]))


def test_every_selected_image_is_saved(tmp_path):
    model = ViewerModel()
    source = model.add_image(STACK[0, 0, 0])
    layer = denoise_layers(model, [source], block=True).result()[0][0]
    save(tmp_path / "a.ome.tif", [source, layer])
    assert_array_equal(tifffile.imread(tmp_path / "a.ome.tif"), [source.data, layer.data])


def test_a_plain_image_that_napari_can_save_as_a_tiff_is_saved_whichever_writer_gets_it(tmp_path):
    save(tmp_path / "a.tif", [ViewerModel().add_image(image := smooth((20, 20)))])
    assert_array_equal(tifffile.imread(tmp_path / "a.tif"), image)

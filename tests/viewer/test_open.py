"""Opening files, agreeing with the command on them, and saving what is known of them."""

import sys

import napari
import numpy as np
import ome_types
import PIL.Image
import pytest
import tifffile
from images import hot, recorded, smooth, spot_fields, warm_pixels
from makers import write_nd2
from napari.components import ViewerModel
from napari.layers._layer_actions import _split_stack
from napari.layers._source import layer_source
from npe2 import PluginManifest
from numpy.testing import assert_allclose, assert_array_equal

from napari_unsalt import InputError
from napari_unsalt.io import clean_files
from napari_unsalt.io._formats import FORMATS
from napari_unsalt.viewer import denoise_layers, open_file
from napari_unsalt.viewer._open import get_reader
from napari_unsalt.viewer._origin import follow_splits
from napari_unsalt.viewer._save import write_layers
from napari_unsalt.viewer.widgets import _denoise

SCENES = hot((2, 3, 2, 40, 52))[0]  # positions, Z, C, Y, X
FIELDS = recorded(spot_fields(12), warm_pixels())  # from a camera that only many planes show
RAMP = np.arange(256, dtype=np.uint8)
TABLES = [np.stack([RAMP, 0 * RAMP, 0 * RAMP]), np.stack([RAMP // 2, RAMP[::-1], RAMP])]
COMPOSITE = {"unit": "um", "finterval": 2, "mode": "composite"}
COMPOSITE |= {"LUTs": TABLES, "Ranges": (100.0, 300.0, 150.0, 400.0)}


def cleaned(model, layers, **options):
    return [each[0] for each in denoise_layers(model, layers, block=True, **options).result()]


def as_napari_opens(model, path):
    with layer_source(path=str(path)):
        return model.add_image(tifffile.imread(path), name=path.stem)


def save(path, layers):
    write_layers(str(path), [layer.as_layer_data_tuple() for layer in layers])


def by_command(source, **options):
    outcomes = clean_files(source, source.parent / "out", **options)
    assert all(outcome.status == "done" for outcome in outcomes)
    return np.squeeze([tifffile.imread(source.parent / "out" / each.name) for each in outcomes])


def test_the_button_opens_calibrated_channels_lazily(viewer, widget, qtbot, tmp_path, monkeypatch):
    write_nd2(tmp_path / "a.nd2", SCENES, ["GFP", "RFP"], [(0, 255, 0), (255, 90, 0)], 0.2, 0.5)
    monkeypatch.setattr(_denoise, "ask_for_input", lambda *_: str(tmp_path / "a.nd2"))
    widget.open_button.native.click()
    (menu := napari.qt.get_qapp().activePopupWidget()).actions()[0].trigger()
    menu.close()
    qtbot.waitUntil(lambda: not widget.busy, timeout=60_000)
    assert [layer.name for layer in widget.image.layers] == ["GFP", "RFP"]
    for channel, layer in enumerate(viewer.layers):
        assert not isinstance(layer.data, np.ndarray)
        assert_array_equal(layer.data, SCENES[:, :, channel])
        assert layer.axis_labels == ("position", "z", "y", "x")
        assert (*layer.scale, str(layer.units[-1])) == (1, 0.5, 0.2, 0.2, "micrometer")
    assert_allclose(viewer.layers[1].colormap.colors[-1, :3], [1, 90 / 255, 0], atol=1e-3)


def test_the_reader_claims_just_what_napari_does_not(npe2pm, tmp_path):
    npe2pm.register(ours := PluginManifest.from_distribution("napari-unsalt"))
    theirs = PluginManifest.from_distribution("napari").contributions.readers
    claimed = {pattern for reader in theirs for pattern in reader.filename_patterns}
    patterns = set(ours.contributions.readers[0].filename_patterns)
    assert not patterns & claimed
    assert patterns >= {f"*{kind.suffixes[0]}" for kind in FORMATS.values()} - claimed
    write_nd2(tmp_path / "a.nd2", SCENES, ["GFP", "RFP"], [(0, 255, 0)] * 2, 0.2, 0.5)
    assert len(ViewerModel().open(tmp_path / "a.nd2", plugin="napari-unsalt")) == 2


@pytest.mark.parametrize(
    "axes", ["TCYX", *(pytest.param(a, marks=pytest.mark.slow) for a in ("ZCYX", "CYX", "TZYX"))]
)
@pytest.mark.parametrize("opener", ["napari", "ours", "ours, too large for memory"])
def test_the_viewer_and_the_command_agree_bit_for_bit(tmp_path, monkeypatch, axes, opener):
    stack, model = FIELDS.reshape(4, 3, 128, 128) if len(axes) > 3 else FIELDS, ViewerModel()
    tifffile.imwrite(path := tmp_path / "a.tif", stack, imagej=True, metadata={"axes": axes})
    if "large" in opener:
        monkeypatch.setattr("napari_unsalt.viewer._request._MAX_LOADED_BYTES", 0)
    layers = [as_napari_opens(model, path)] if opener == "napari" else open_file(model, path)
    results = [np.asarray(layer.data) for layer in cleaned(model, layers, extras=())]
    result = results[0] if len(results) == 1 else np.stack(results, axes.index("C"))
    assert (result != stack).any()
    assert_array_equal(result, by_command(path))


@pytest.mark.parametrize("are_related", [False, True])
def test_a_folder_of_frames_is_a_layer_for_each_channel_and_agrees_too(tmp_path, are_related):
    scenes = (
        np.stack([spot_fields(2)] * 6, 1)
        if are_related
        else spot_fields(12).reshape(2, 6, 128, 128)
    )
    stack, model = recorded(scenes.reshape(12, 128, 128), warm_pixels()), ViewerModel()
    (folder := tmp_path / "in").mkdir()
    for k, frame in enumerate(stack):
        tifffile.imwrite(folder / f"w{k // 6}_t{k % 6 + 7:02}.tif", frame)
    layers = open_file(model, folder)
    assert_array_equal(np.concatenate([layer.data for layer in layers]), stack)
    result = np.concatenate([layer.data for layer in cleaned(model, layers, extras=())])
    assert_array_equal(result, by_command(folder))


@pytest.mark.parametrize("is_lazy", [False, True])
@pytest.mark.parametrize("stranger", [pytest.param(0, marks=pytest.mark.slow), 4])
def test_a_frame_from_another_camera_is_cleaned_alone_here_too(
    tmp_path, monkeypatch, is_lazy, stranger
):
    scenes, model = np.stack([spot_fields(1)[0]] * 9), ViewerModel()
    stack = recorded(scenes, warm_pixels())
    stack[stranger] = recorded(scenes[0], warm_pixels(seed=5))
    fields = recorded(spot_fields(9, seed=7), warm_pixels(), seed=3)
    (folder := tmp_path / "in").mkdir()
    for k in range(9):
        tifffile.imwrite(folder / f"a_t{k}.tif", stack[k])
        tifffile.imwrite(folder / f"b_field{k}.tif", fields[k])
    if is_lazy:
        monkeypatch.setattr("napari_unsalt.viewer._request._MAX_LOADED_BYTES", 0)
    layers = cleaned(model, open_file(model, folder), extras=())
    assert_array_equal(np.concatenate([layer.data for layer in layers]), by_command(folder))


@pytest.mark.parametrize("opener", ["napari", "ours"])
def test_repairs_keep_to_the_palette_of_a_png(tmp_path, opener):
    image, model = smooth((96, 96, 3), (2, 2, 0)).astype(np.uint8), ViewerModel()
    picture = PIL.Image.fromarray(image).quantize(60)
    picture.putpalette([*picture.getpalette()[:180], 255, 255, 255])
    for place in np.argwhere(np.random.default_rng(0).random((96, 96)) < 0.05).tolist():
        picture.putpixel(place, 60)
    picture.save(path := tmp_path / "a.png")
    noisy = np.asarray(picture.convert("RGB"))
    with layer_source(path=str(path)):
        layers = [model.add_image(noisy)] if opener == "napari" else open_file(model, path)
    ((denoised, mask),) = denoise_layers(model, layers, block=True, extras=["mask"]).result()
    clean_files(path, tmp_path / "out")
    with PIL.Image.open(tmp_path / "out" / "a.png") as written:
        assert_array_equal(denoised.data, written.convert("RGB"))
    changed = (denoised.data != noisy).any(axis=-1)
    assert changed.sum() > 400
    assert mask.data[changed].all()


def test_the_reader_declines_a_file_whose_library_is_missing_or_that_is_not_ours(
    tmp_path, monkeypatch
):
    monkeypatch.setitem(sys.modules, "h5py", None)
    monkeypatch.delitem(sys.modules, "napari_unsalt.io._formats.imaris", raising=False)
    for name in ("a.ims", "linker.map"):
        (tmp_path / name).write_text("text")
        assert get_reader(str(tmp_path / name)) is None


def test_what_cannot_be_opened_is_named(tmp_path):
    (tmp_path / "f10.tif").write_text("no")
    for path in (tmp_path, tmp_path / "f10.tif", tmp_path / "missing.nd2"):
        with pytest.raises(InputError, match="Cannot open"):
            open_file(ViewerModel(), path)
    for k in (9, 11, 100):
        tifffile.imwrite(tmp_path / f"f{k}.tif", np.full((8, 8), k, np.uint8))
    with pytest.warns(UserWarning, match="f10.tif is left out"):
        (layer,) = open_file(ViewerModel(), tmp_path)
    assert np.asarray(layer.data)[:, 0, 0].tolist() == [9, 11, 100]


def test_no_data_stays_in_the_viewer_too(tmp_path):
    image, model = hot((64, 64))[0], ViewerModel()
    image[5::9, 5::9] = 0
    tifffile.imwrite(path := tmp_path / "a.tif", image, extratags=[(42113, 2, 0, "0")])
    assert_array_equal(cleaned(model, open_file(model, path))[0].data, by_command(path))


def test_planar_rgb_opens_as_one_layer_and_agrees(tmp_path):
    image, model = smooth((3, 64, 64), (9, 2, 2)).astype(np.uint8), ViewerModel()
    image[np.random.default_rng(0).random(image.shape) < 0.1] = 255
    tifffile.imwrite(path := tmp_path / "a.tif", image, photometric="rgb", metadata=None)
    (layer,) = cleaned(model, open_file(model, path))
    assert_array_equal(np.moveaxis(layer.data, -1, 0), by_command(path))


@pytest.mark.parametrize("name", ["b.ome.tif", "b.tif", "b.ome.zarr"])
def test_a_saved_file_reopens_with_its_calibration_and_its_record(tmp_path, name):
    model = ViewerModel()
    looks = {"name": ["DAPI", "GFP"], "colormap": ["blue", "green"], "channel_axis": 1}
    place = {"scale": (0.5, 0.2, 0.2), "translate": (0, 3, 4), "units": ("um",) * 3}
    before = cleaned(model, model.add_image(SCENES[0], **looks, **place), sensitivity=2)
    save(tmp_path / name, before)
    for old, new in zip(before, open_file(ViewerModel(), tmp_path / name), strict=True):
        assert_array_equal(new.data, old.data)
        assert_allclose([*new.scale, *new.translate], [*old.scale, *old.translate])
        assert_allclose(new.contrast_limits, old.contrast_limits)
        assert (new.units, new.colormap.name) == (old.units, old.colormap.name)
        assert new.name == old.metadata["unsalt"]["source"]
        assert new.metadata["unsalt"]["settings"]["sensitivity"] == 2


@pytest.mark.parametrize("how", ["whole", "split", "ours"])
def test_a_composite_keeps_its_pixel_size_its_tables_and_its_ranges(tmp_path, how):
    model, path = ViewerModel(), tmp_path / "a.tif"
    notes = COMPOSITE | {"axes": "CYX" if how == "split" else "TCYX"}
    stack = SCENES[0, 0] if how == "split" else SCENES[0]
    tifffile.imwrite(path, stack, imagej=True, resolution=(4, 4), metadata=notes)
    follow_splits(model)
    layers = open_file(model, path) if how == "ours" else [as_napari_opens(model, path)]
    if how == "split":
        _split_stack(model.layers)
        layers = list(model.layers)
    save(tmp_path / "b.tif", layers := cleaned(model, layers))
    with tifffile.TiffFile(tmp_path / "b.tif") as tiff:
        assert (tiff.pages[0].resolution, tiff.imagej_metadata["unit"]) == ((4, 4), "micron")
        assert_array_equal(tiff.imagej_metadata["LUTs"], TABLES)
        assert tiff.imagej_metadata["Ranges"] == COMPOSITE["Ranges"]
    with pytest.warns(UserWarning, match="lookup tables"):
        save(tmp_path / "b.ome.tif", layers)
    assert ome_types.from_tiff(tmp_path / "b.ome.tif").images[0].pixels.physical_size_x == 0.25


def test_a_pixel_size_that_is_lost_is_named(tmp_path):
    model = ViewerModel()
    model.add_image(SCENES[0, 0])
    _split_stack(model.layers)
    with pytest.warns(UserWarning, match="Split Stack"):
        save(tmp_path / "a.tif", cleaned(model, list(model.layers)))
    layer = ViewerModel().add_image(SCENES[0, 0], scale=(2, 1, 1), units=("degree", "um", "um"))
    with pytest.warns(UserWarning, match="2 degree, is not saved"):
        save(tmp_path / "a.tif", [layer])


@pytest.mark.parametrize("is_lazy", [False, True])
@pytest.mark.parametrize("shown", [1, 2, 5])
def test_the_files_in_subfolders_teach_the_camera_here_too(tmp_path, monkeypatch, shown, is_lazy):
    (folder := tmp_path / "in/more").mkdir(parents=True)
    for k, field in enumerate(FIELDS):
        tifffile.imwrite(
            (folder.parent if k < shown else folder) / f"{'abcdefghijkl'[k]}.tif", field
        )
    clean_files(folder.parent, output := tmp_path / "in/clean")
    if is_lazy:
        monkeypatch.setattr("napari_unsalt.viewer._request._MAX_LOADED_BYTES", 0)
    with pytest.warns(UserWarning, match=f"Open them to see {12 - shown} images"):
        layers = open_file(model := ViewerModel(), folder.parent)
    (layer,) = cleaned(model, layers, extras=())
    expected = np.squeeze([tifffile.imread(path) for path in sorted(output.glob("*.tif"))])
    assert_array_equal(layer.data, expected)
    assert (expected != FIELDS[:shown])[:, warm_pixels() > 0].mean() > 0.95

"""Several layers in one run, and the picture that they make."""

import dask.array as da
import numpy as np
import pytest
from images import hot, recorded, smooth, warm_pixels
from napari.components import ViewerModel
from napari.layers import Image
from numpy.testing import assert_array_equal

from napari_unsalt import InputError, denoise
from napari_unsalt._run import cartoon as split
from napari_unsalt.viewer import denoise_layer, denoise_layers
from napari_unsalt.viewer._access import camera_of
from napari_unsalt.viewer._request import Request

STACK, TRUTH = hot((3, 4, 48, 56))  # channels, slices


def picture(viewer):
    camera_of(viewer).center, camera_of(viewer).zoom = (2, 24, 28), 4
    return viewer.screenshot(flash=False)


@pytest.mark.slow
@pytest.mark.parametrize("ndisplay", [2, 3])
def test_the_picture_afterwards_is_that_of_the_clean_image(viewer, ndisplay):
    looks = {"channel_axis": 0, "contrast_limits": [(110, 400)] * 3, "gamma": 0.8}
    looks |= {"projection_mode": "max", "rendering": "attenuated_mip", "attenuation": 0.3}
    clean = np.stack([denoise(channel).denoised for channel in STACK])
    viewer.window._qt_viewer.canvas.native.setFixedSize(300, 300)
    pictures = []
    for data in (clean, STACK):
        viewer.layers.clear()
        sources = viewer.add_image(data, visible=[True, False, True], **looks)
        viewer.dims.ndisplay = ndisplay
        viewer.dims.margin_right = 1, 0, 0
        for _ in range(2 * (data is STACK)):
            shown = denoise_layers(viewer, sources).result(60)
        pictures.append(picture(viewer))
    assert np.ptp(pictures[0][..., :3])
    assert_array_equal(*pictures)
    assert [len(own) for own in shown] == [4] * 3
    assert list(viewer.layers)[:6] == [
        x for s, own in zip(sources, shown, strict=True) for x in (s, own[0])
    ]


def test_contrast_is_refitted_only_where_napari_had_taken_it_from_hot_pixels():
    model = ViewerModel()
    sources = [
        model.add_image(STACK[0]),
        model.add_image(STACK[1]),
        model.add_image(da.asarray(STACK[2, 0])),
    ]
    sources[1].contrast_limits = 50, 2000
    first, second, lazy = (own[0] for own in denoise_layers(model, sources, block=True).result())
    assert first.contrast_limits[1] == first.data.max()
    assert second.contrast_limits == [50, 2000]
    assert lazy.contrast_limits[1] == np.max(lazy.data)
    first.contrast_limits = 120, 200
    assert denoise_layer(model, sources[0], block=True).result()[0].contrast_limits == [120, 200]


def test_a_hidden_cartoon_costs_nothing_and_extras_can_be_switched_off(viewer, qtbot, monkeypatch):
    calls, cartoon = [], split.tiled_cartoon
    monkeypatch.setattr(split, "tiled_cartoon", lambda *a: calls.append(1) or cartoon(*a))
    source = viewer.add_image(STACK[0])
    layer = denoise_layer(viewer, source).result(60)[1]
    viewer.dims.set_point(0, 0)
    assert not calls
    layer.visible = True
    assert not isinstance(layer.data, np.ndarray)  # it does not hold the viewer up
    qtbot.waitUntil(lambda: isinstance(layer.data, np.ndarray), timeout=60_000)
    assert_array_equal(layer.data, denoise(STACK[0]).cartoon)
    assert len(denoise_layer(viewer, source, extras=["mask"]).result(60)) == 2
    assert len(viewer.layers) == 3


def test_each_channel_keeps_its_own_painted_mask():
    model = ViewerModel()
    sources = model.add_image(STACK, channel_axis=0)
    masks = [own[3] for own in denoise_layers(model, sources, block=True).result()]
    for mask in masks[:2]:
        mask.data[:] = 0
    shown = denoise_layers(model, sources, mask=masks[0], block=True).result()
    assert [np.array_equal(own[0].data, STACK[k]) for k, own in enumerate(shown)] == [1, 1, 0]


def test_a_layer_need_not_be_in_the_viewer():
    assert len(denoise_layer(ViewerModel(), Image(STACK[0, 0]), block=True).result()) == 4


def test_nothing_is_added_unless_every_layer_succeeds():
    model = ViewerModel()
    sources = model.add_image(STACK[0]), model.add_image(np.eye(9))
    with pytest.raises(InputError, match="Every pixel"):
        denoise_layers(model, sources, noise="extremes", block=True)
    assert list(model.layers) == list(sources)


@pytest.mark.parametrize("wrap", [np.asarray, da.asarray])
def test_the_notes_repeat_a_run_or_say_what_it_needs(wrap):
    model, defects = ViewerModel(), np.eye(48, 56, dtype=np.uint8)
    spared, added = tuple(np.argwhere(TRUTH[0])[0]), (1, 20, 30)
    options = {"rejected": [spared], "accepted": [added], "sensitivity": 2, "frame_axis": "none"}
    camera = model.add_labels(defects, name="camera")
    source = model.add_image(wrap(STACK[0]))
    first, *_, mask = denoise_layer(model, source, defects=camera, block=True, **options).result()
    assert (first.data[spared], mask.data[spared], mask.data[added]) == (STACK[0][spared], 0, 1)
    notes = first.metadata["unsalt"]
    assert (notes["needs"]["defects"]["layer"], notes["needs"]["defects"]["pixels"]) == (
        "camera",
        48,
    )
    again = denoise_layer(
        model, model.add_image(STACK[0]), defects=defects, **notes["settings"], **notes["review"]
    )
    assert_array_equal(again.result(60)[0].data, first.data)
    with pytest.raises(InputError, match="is outside an image"):
        denoise_layer(model, source, rejected=[(9, 9, 9)])


def test_the_slice_on_show_is_napari_s_whatever_the_units():
    model, stack = ViewerModel(), hot((9, 24, 24))[0]
    layer = model.add_image(stack, units=("um",) * 3)
    model.add_image(stack, scale=(1000,) * 3, units=("nm",) * 3)
    model.dims.set_current_step(0, 6)
    assert_array_equal(stack[Request.of(model, layer).shown[0]], layer._slice.image.raw)


def test_a_gentle_pyramid_keeps_its_shapes():
    model, stack = ViewerModel(), hot((5, 49, 49))[0]
    source = model.add_image([stack, stack[:, :35, :35], stack[:, :24, :24]])
    for layer in denoise_layer(model, source, block=True).result():
        assert [level.shape for level in layer.data] == [level.shape for level in source.data]


def test_lazy_data_without_chunks_are_read_plane_by_plane():
    class Planes:
        shape, dtype, ndim, size = STACK.shape, STACK.dtype, STACK.ndim, STACK.size

        def __getitem__(self, key):
            assert STACK[key].size <= 48 * 56
            return STACK[key]

    model = ViewerModel()
    layer = denoise_layer(model, model.add_image(Planes(), contrast_limits=(0, 9)), block=True)
    assert_array_equal(layer.result()[0].data, denoise(STACK).denoised)


def test_layers_that_are_cleaned_together_teach_one_camera():
    light = np.array([smooth((4, 96, 96), (6, 4, 4), seed) for seed in range(3)])
    image, viewer = recorded(light, warm_pixels(96)), ViewerModel()
    shown = denoise_layers(viewer, viewer.add_image(image, channel_axis=0), block=True, extras=[])
    cleaned = [layers[0].data for layers in shown.result()]
    assert_array_equal(cleaned, denoise(image).denoised)
    assert (cleaned[0] != denoise(image[0]).denoised).any()

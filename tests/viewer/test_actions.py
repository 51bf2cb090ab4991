import subprocess
import sys
from concurrent.futures import Future

import dask.array as da
import numpy as np
import pytest
from images import hot, photo, smooth
from napari.components import ViewerModel
from napari.layers import Image, Labels
from numpy.testing import assert_allclose, assert_array_equal

from napari_unsalt import add_noise, denoise
from napari_unsalt._run.source import Source
from napari_unsalt.viewer import denoise_layer, detect_layer, find_layer_defects
from napari_unsalt.viewer._job import Job
from napari_unsalt.viewer._outputs import cleaning_of

NOISY = add_noise(photo(), 0.2)
ENDLESS = {"method": "sft-lp", "max_iter": 1_000_000, "tol": 0}


def test_four_layers_line_up_and_look_right(viewer):
    image = hot((3, 64, 64))[0]
    source = viewer.add_image(
        image,
        name="x",
        scale=(2, 0.5, 0.5),
        translate=(1, 2, 3),
        rotate=30,
        affine=np.diag([1, 2, 2, 1]),
        units=("um",) * 3,
        axis_labels=("z", "y", "x"),
        colormap="green",
        gamma=0.7,
        blending="additive",
    )
    future = denoise_layer(viewer, source, sensitivity=1.1)
    assert isinstance(future, Future)
    assert len(viewer.layers) == 1
    layers = denoised, _, texture, mask = future.result(60)
    assert [x.name for x in layers] == ["x denoised", "x cartoon", "x texture", "x mask"]
    assert [type(x) for x in layers] == [Image, Image, Image, Labels]
    assert [x for x in viewer.layers if x.visible] == [denoised]
    for layer in layers:
        assert_allclose(layer.data_to_world((1, 7, 9)), source.data_to_world((1, 7, 9)))
        assert (layer.units, layer.axis_labels) == (source.units, source.axis_labels)
        assert layer.metadata["unsalt"]["settings"]["sensitivity"] == 1.1
    expected = denoise(image, **denoised.metadata["unsalt"]["settings"])
    assert_array_equal(denoised.data, expected.denoised)
    assert_array_equal(mask.data, expected.mask)
    assert (denoised.colormap.name, denoised.gamma, denoised.blending) == ("green", 0.7, "additive")
    assert denoised.contrast_limits[1] == expected.denoised.max()
    assert texture.contrast_limits[0] == -texture.contrast_limits[1]


def test_running_again_updates_our_layers_and_no_others(viewer):
    own = viewer.add_image(photo(), name="x denoised")
    source = viewer.add_image(NOISY, name="x")
    first = denoise_layer(viewer, source, block=True).result()
    source.name, source.scale = "renamed", (3, 3)
    assert denoise_layer(viewer, source, method="nonlocal", block=True).result() == first
    assert_array_equal(first[0].data, denoise(NOISY, method="nonlocal").denoised)
    assert_array_equal(first[3].scale, (3, 3))
    assert_array_equal(own.data, photo())


def test_an_rgb_mask_repairs_only_the_bad_colours_and_what_is_painted(viewer):
    noisy = add_noise(smooth((64, 64, 4), (2, 2, 3)).astype(np.uint8), 0.1)
    source = viewer.add_image(noisy, rgb=True)
    mask, expected = (
        detect_layer(viewer, source).result(60),
        denoise(noisy[..., :3], channel_axis=-1).mask,
    )
    assert_array_equal(mask.data, expected.any(axis=-1))
    good = tuple(np.argwhere(mask.data == 0)[0])
    mask.data[good], expected[good] = 1, True
    result = denoise_layer(viewer, source, mask=mask).result(60)[0].data
    assert_array_equal(
        result[..., :3], denoise(noisy[..., :3], mask=expected, channel_axis=-1).denoised
    )
    assert_array_equal(result[..., 3], noisy[..., 3])


def test_an_edited_mask_is_not_replaced(viewer):
    source = viewer.add_image(NOISY, name="x")
    mask = detect_layer(viewer, source).result(60)
    mask.data[:10] = 0
    assert denoise_layer(viewer, source).result(60)[3] is not mask
    assert mask.name == "x mask (edited)"
    assert not mask.data[:10].any()


def test_a_lazy_layer_reads_the_slice_on_show_once(viewer):
    stack, read = hot((9, 64, 64))[0], []

    def note(chunk, block_id=None):
        read.append(block_id[0])
        return chunk

    lazy = da.from_array(stack, (1, 64, 64)).map_blocks(note, meta=stack[:0])
    source = viewer.add_image(lazy, contrast_limits=(0, 999), visible=False)
    viewer.dims.set_point(0, 6)
    read.clear()
    layers = denoise_layer(viewer, source, frame_axis="none").result(60)
    for layer in layers:
        assert isinstance(layer.data, da.Array)
        layer.visible = True
    viewer.dims.set_point(0, 2)
    assert read == [6, 2]
    assert_array_equal(layers[0].data, denoise(stack, frame_axis="none").denoised)


@pytest.mark.parametrize("wrap", [np.asarray, da.asarray])
def test_a_multiscale_layer_is_repaired_at_full_resolution(viewer, wrap):
    image = hot((128, 128))[0]
    source = viewer.add_image([wrap(image), wrap(image[::2, ::2])], multiscale=True)
    for _ in range(2):
        layers = denoise_layer(viewer, source).result(60)
    assert [layer.multiscale for layer in layers] == [True] * 4
    assert_array_equal(layers[0].data[0], denoise(image).denoised)


def test_defects_line_up_with_the_stack(viewer):
    stack = np.random.default_rng(0).normal(100, 3, (12, 32, 32))
    stack[:, 4, 5] += 30
    source = viewer.add_image(stack, scale=(5, 2, 3), translate=(0, 7, 8))
    defects = find_layer_defects(viewer, source).result(60)
    assert np.argwhere(defects.data).tolist() == [[4, 5]]
    assert_allclose(defects.data_to_world((4, 5)), source.data_to_world((0, 4, 5))[1:])


@pytest.mark.parametrize("ending", ["cancel", "delete", "close"])
def test_work_ends_with_its_reason(viewer, qtbot, ending):
    source = viewer.add_image(NOISY)
    future = denoise_layer(viewer, source, **ENDLESS)
    qtbot.wait(200)
    {"cancel": future.cancel, "delete": viewer.layers.clear, "close": viewer.close}[ending]()
    assert future.cancelled()
    assert len(viewer.layers) == (ending == "cancel")


def test_a_failure_is_a_notification_and_adds_nothing(viewer, notices):
    future = denoise_layer(viewer, viewer.add_image(np.eye(9)), noise="extremes")
    assert "Every pixel" in str(future.exception(60))
    assert "Every pixel" in notices[0]
    assert len(viewer.layers) == 1
    with pytest.raises(TypeError, match="not an image layer"):
        denoise_layer(viewer, viewer.add_points())


def test_blocking_raises_a_failure():
    model = ViewerModel()
    with pytest.raises(ValueError, match="Every pixel"):
        denoise_layer(model, model.add_image(np.eye(9)), noise="extremes", block=True)


@pytest.mark.slow
def test_a_windowless_model_needs_no_application():
    code = """
import numpy as np
from napari.components import ViewerModel
from napari_unsalt.viewer import denoise_layer
model = ViewerModel()
layer = model.add_image(np.eye(20))
print(denoise_layer(model, layer, block=True).done(), len(denoise_layer(model, layer).result()))
"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True).split() == ["True", "4"]


def test_a_lazy_layer_is_fitted_once_for_all_its_slices(monkeypatch):
    stack, model = hot((12, 64, 64))[0], ViewerModel()
    source = model.add_image(da.from_array(stack, (1, 64, 64)), contrast_limits=(0, 999))
    layer = denoise_layer(model, source, block=True).result()[0]
    expected = denoise(stack).denoised
    monkeypatch.setattr("napari_unsalt._run.steps.fit", None)
    assert_array_equal(layer.data, expected)


def test_waiting_finishes_a_job_though_qt_never_delivers_its_signal(viewer, monkeypatch):
    monkeypatch.setattr(Job, "_keep_finishing", lambda self: None)
    assert len(denoise_layer(viewer, viewer.add_image(NOISY)).result(60)) == 4


def test_a_run_reads_no_more_of_a_large_lazy_plane_than_it_repairs(monkeypatch, small_blocks):
    monkeypatch.setattr("napari_unsalt.viewer._cleaning._MAX_CHUNKS", 1)
    model, calls = ViewerModel(), []
    source = model.add_image(da.from_array(hot((1100, 1100))[0], 512), contrast_limits=(0, 999))
    read = Source.values
    monkeypatch.setattr(Source, "values", lambda s, part: calls.append(part.shape) or read(s, part))
    denoise_layer(model, source, extras=(), block=True)
    assert max(min(shape[1:]) for shape in calls) < 1100


def test_the_split_of_a_lazy_plane_is_prepared_in_all_its_chunks(small_blocks, monkeypatch):
    model = ViewerModel()
    source = model.add_image(da.from_array(hot((600, 600))[0], 512), contrast_limits=(0, 999))
    denoise_layer(model, source, extras=(), block=True)
    cleaning = cleaning_of(model, source)
    cleaning.result.prepare_split([()], lambda _: None)
    monkeypatch.setattr("napari_unsalt._run.cartoon.tiled_cartoon", None)
    assert np.asarray(cleaning.array("cartoon")).shape == (600, 600)


@pytest.mark.parametrize("method", ["framelet", "nonlocal", "sft-lp"])
def test_an_accepted_pixel_is_filled_by_the_method_of_the_run(method):
    model, mask = ViewerModel(), np.pad(np.ones((2, 2), bool), 31)
    image = np.random.default_rng(0).normal(smooth((64, 64)), 5)
    options = {"method": method, "accepted": np.argwhere(mask), "block": True}
    layer = denoise_layer(model, model.add_image(image), **options).result()[0]
    assert_array_equal(layer.data, denoise(image, mask=mask, method=method).denoised)

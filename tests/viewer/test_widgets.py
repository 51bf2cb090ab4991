import time
from functools import partial

import numpy as np
import pytest
import tifffile
from images import doubtful_specks, hot, photo, recorded, spot_fields, warm_pixels
from npe2 import PluginManifest
from numpy.testing import assert_allclose, assert_array_equal
from qtpy.QtCore import QEvent
from qtpy.QtWidgets import QApplication, QScrollArea

from napari_unsalt import add_noise, calibrate, denoise, load_settings
from napari_unsalt._run.frame_cleaner import FrameCleaner
from napari_unsalt.cli import main
from napari_unsalt.viewer import open_file
from napari_unsalt.viewer._access import camera_of
from napari_unsalt.viewer.widgets import (
    BatchWidget,
    CameraWidget,
    CheckWidget,
    DenoiseWidget,
    EvaluationWidget,
    _camera,
    _check,
    _form,
    _mask_files,
)

NOISY = add_noise(photo(), 0.2)
PATIENCE = 60_000


def dock(viewer, widget):
    viewer.window.add_dock_widget(widget)
    return widget


@pytest.mark.slow
@pytest.mark.parametrize("sample", ["cell", "tissue", "time_lapse", "channels", "worn_camera"])
def test_a_sample_is_repaired_with_one_click(viewer, npe2pm, click, sample):
    manifest = PluginManifest.from_distribution("napari-unsalt")
    npe2pm.register(manifest)
    assert manifest.contributions.menus["napari/layers/filter"]
    count = len(viewer.open_sample("napari-unsalt", sample))
    viewer.layers.select_all()
    _, widget = viewer.window.add_plugin_dock_widget("napari-unsalt", "Remove impulse noise")
    click(widget.run_button, widget)
    assert sum(layer.name != "Unsalt marks" for layer in viewer.layers) == 5 * count
    assert "pixels repaired" in widget.status.value
    assert "Estimated error" in widget.details.value
    assert len(widget.status.value) < 70


def test_it_follows_the_selection_but_not_to_its_outputs(viewer, widget, click):
    first, stack = viewer.add_image(NOISY), viewer.add_image(hot((3, 32, 32))[0])
    assert widget.image.layer is stack
    assert widget.form.controls["volume"].visible
    viewer.layers.selection.active = first
    assert not widget.form.controls["volume"].visible
    click(widget.run_button, widget)
    assert widget.image.layer is first
    assert all(control.tooltip for control in widget.form.controls.values())


def test_with_no_layer_it_says_so(widget, click, notices):
    click(widget.run_button)
    assert "No image layer is selected" in notices[0]


def test_detect_then_paint_then_run(viewer, widget, click):
    image, truth = hot((64, 64))
    viewer.add_image(image, name="x")
    click(widget.detect_button, widget)
    assert [layer.name for layer in viewer.layers] == ["x", "x mask"]
    spared = tuple(np.argwhere(truth)[0])
    viewer.layers["x mask"].paint(spared, 0)
    viewer.layers["x mask"].paint((30, 31), 1)
    truth[spared], truth[30, 31] = False, True
    click(widget.run_button, widget)
    assert_array_equal(viewer.layers["x denoised"].data, denoise(image, mask=truth).denoised)


@pytest.mark.slow
def test_a_mask_is_used_once_painted_and_dropped_once_out_of_date(viewer, widget, click):
    viewer.add_image(NOISY, name="x")
    click(widget.detect_button, widget)
    widget.form.controls["sensitivity"].value = 2
    assert widget.mask.layer is None
    click(widget.run_button, widget)
    viewer.layers["x mask"].paint((5, 5), 2)
    assert widget.mask.layer is viewer.layers["x mask"]


@pytest.mark.parametrize("ending", ["cancel", "close", "destroy"])
def test_a_run_can_be_ended(viewer, widget, click, qtbot, ending):
    viewer.add_image(NOISY)
    widget.form.values = {"method": "sft-lp", "max_iter": 1_000_000, "tol": 0}
    click(widget.run_button)
    qtbot.wait(200)
    assert widget.progress.visible
    assert not widget.run_button.enabled
    if ending == "cancel":
        click(widget.cancel_button)
        assert (widget.status.value, widget.run_button.enabled) == ("Cancelled.", True)
    elif ending == "close":
        viewer.window.remove_dock_widget(widget.native)
    else:
        widget.native.deleteLater()
        QApplication.sendPostedEvents(None, QEvent.Type.DeferredDelete)
    assert widget.job.cancelled()
    viewer.add_image(NOISY)
    assert len(viewer.layers) == 2


@pytest.mark.slow
def test_the_preview_follows_the_view_and_the_latest_settings(viewer, widget, qtbot):
    stack = add_noise(np.tile(photo(300), (2, 4, 4)), 0.1)
    source = viewer.add_image(stack, name="x", scale=(1, 2, 2), translate=(0, 5, 6))
    viewer.dims.set_point(0, 1)
    camera_of(viewer).center, camera_of(viewer).zoom = (0, 1500, 1500), 4
    widget.form.values = {"method": "sft-lp", "max_iter": 1_000_000, "tol": 0}
    widget.preview.value = True
    qtbot.waitUntil(lambda: widget.preview_job is not None)
    stale = widget.preview_job
    widget.form.values = {"method": "framelet"}
    qtbot.waitUntil(lambda: "x preview" in viewer.layers, timeout=PATIENCE)
    preview = viewer.layers["x preview"]
    assert stale.cancelled()
    assert_array_equal(preview.data[0], denoise(stack).denoised[1, 512:1024, 512:1024])
    assert_allclose(preview.data_to_world((0, 0, 0)), source.data_to_world((1, 512, 512)))
    assert viewer.layers.selection.active is source
    viewer.dims.set_point(0, 0)
    qtbot.waitUntil(lambda: preview.translate[0] == 0, timeout=PATIENCE)
    widget.preview.value = False
    qtbot.waitUntil(lambda: len(viewer.layers) == 1)
    viewer.layers.clear()
    viewer.add_image(NOISY)
    assert viewer.screenshot(flash=False).any()  # this draw crashes without the OpenGL guard


@pytest.mark.slow
@pytest.mark.parametrize("in_place", [False, True])
def test_the_preview_follows_a_live_layer_with_one_fit(
    viewer, widget, qtbot, monkeypatch, in_place
):
    fits, fit = [], FrameCleaner.__init__
    monkeypatch.setattr(FrameCleaner, "__init__", lambda *given: fits.append(fit(*given)))
    frames, is_hot = hot((40, 128, 128))
    source = viewer.add_image(frames[0].copy(), name="live")
    widget.preview.value = True

    def show(frame):
        if in_place and frame.shape == source.data.shape:
            source.data[...] = frame
            source.refresh()
        else:
            source.data = frame

    def is_previewed(frame, is_hot):
        shown = viewer.layers["live preview"].data if len(viewer.layers) > 1 else np.zeros(0)
        return shown.shape == frame.shape and np.mean((shown != frame) != is_hot) < 1e-3

    for number, frame in enumerate(frames):
        show(frame)
        qtbot.wait(number % 2 * 10)  # faster than it can follow
        if number in (5, 20, 39):
            qtbot.waitUntil(partial(is_previewed, frame, is_hot[number]), timeout=PATIENCE)
    assert len(fits) == 1
    assert_array_equal(source.data, frames[-1])
    qtbot.waitUntil(widget.preview_job.done)
    last = widget.preview_job
    qtbot.wait(300)
    assert widget.preview_job is last  # its own layer does not set it off again
    show(frames[0, :64].copy())  # as with another binning
    qtbot.waitUntil(partial(is_previewed, frames[0, :64], is_hot[0, :64]), timeout=PATIENCE)


@pytest.mark.slow
def test_watch_cleans_files_until_it_is_cancelled(viewer, click, qtbot, tmp_path, monkeypatch):
    def follow_late(*args, follow=BatchWidget.follow):
        time.sleep(1)  # the worker may be watching before the widget follows it
        follow(*args)

    monkeypatch.setattr(BatchWidget, "follow", follow_late)
    viewer.window.add_dock_widget(widget := BatchWidget(viewer))
    (tmp_path / "in").mkdir()
    widget.input.value, widget.output.value = tmp_path / "in", tmp_path / "out"
    widget.each_file_alone.value = True
    click(widget.watch_button)
    qtbot.waitUntil(lambda: "Watching for files" in widget.status.value, timeout=PATIENCE)
    tifffile.imwrite(tmp_path / "in/a.tif", hot((64, 64))[0])
    qtbot.waitUntil(lambda: "1 done" in widget.status.value, timeout=PATIENCE)
    click(widget.cancel_button, widget)
    assert "Stopped watching: 1 done" in widget.status.value
    qtbot.waitUntil((tmp_path / "out/unsalt-report.html").exists)
    assert widget.watch_button.enabled


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:gamma has no effect")
def test_saved_settings_and_masks_give_the_same_pixels_elsewhere(
    viewer, widget, click, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(_form, "show_file_dialog", lambda *_: "s.json")
    monkeypatch.setattr(_mask_files, "show_file_dialog", lambda *_: "m.tif")
    stack = add_noise(np.stack([photo()] * 5), 0.2)
    tifffile.imwrite("a.tif", stack)
    viewer.add_image(stack, name="x")
    widget.form.values = {"method": "nonlocal", "volume": True, "gamma": 2e-7}
    for button in (widget.run_button, widget.form.save_button, widget.save_mask_button):
        click(button, widget)
    expected = viewer.layers["x denoised"].data
    assert_array_equal(denoise(stack, **load_settings("s.json")).denoised, expected)
    assert main(["a.tif", "-o", "b.tif", "--settings", "s.json"]) == 0
    assert_array_equal(tifffile.imread("b.tif"), expected)
    widget.form.values = {"method": "framelet", "gamma": 0}
    click(widget.form.load_button)
    assert widget.form.values == load_settings("s.json")
    click(widget.open_mask_button)
    assert_array_equal(widget.mask.layer.data, viewer.layers["x mask"].data)


def test_the_batch_widget_cleans_a_folder_and_can_be_cancelled(
    viewer, click, qtbot, tmp_path, notices
):
    batch = dock(viewer, BatchWidget())
    click(batch.run_button)
    assert "two folders" in notices[0]
    tifffile.imwrite(tmp_path / "a.tif", NOISY)
    (tmp_path / "bad.tif").write_text("no")
    batch.input.value, batch.output.value = tmp_path, tmp_path / "out"
    click(batch.run_button, batch)
    assert batch.status.value == "1 done, 1 failed."
    assert "bad.tif: failed" in batch.log.value
    batch.form.values = {"method": "sft-lp", "max_iter": 1_000_000, "tol": 0}
    batch.overwrite.value = True
    click(batch.run_button)
    qtbot.waitUntil(lambda: bool(list(tmp_path.glob("out/.*"))), timeout=PATIENCE)
    click(batch.cancel_button)
    qtbot.waitUntil(lambda: not list(tmp_path.glob("out/.*")), timeout=PATIENCE)
    assert_array_equal(tifffile.imread(tmp_path / "out/a.tif"), denoise(NOISY).denoised)


@pytest.mark.slow
def test_the_evaluation_widget_scores_the_methods(viewer, click):
    viewer.add_image(np.stack([photo()] * 2), name="x")
    panel = dock(viewer, EvaluationWidget(viewer))
    click(panel.run_button, panel)
    assert panel.table.row_headers == ("median 5 x 5", "framelet", "nonlocal", "sft-lp")
    scores = [float(value) for value in panel.table["PSNR"]]
    assert min(scores[1:]) > scores[0] + 5
    expected = denoise(add_noise(photo(), 0.3)).denoised - photo().astype(float)
    assert_array_equal(viewer.layers["x error, framelet"].data[0], expected)
    assert all(curve[-1].psnr > curve[0].psnr for curve in panel.curves.curves.values())
    assert not panel.curves.grab().isNull()
    assert not panel.table.native.horizontalScrollBar().maximum()
    shown = [layer for layer in viewer.layers if "restored" in layer.name or "error" in layer.name]
    assert len({tuple(layer.translate) for layer in shown if layer.visible}) == 8
    noisy, widget = viewer.layers["x noisy"], dock(viewer, DenoiseWidget(viewer))
    assert widget.image.layer is noisy
    click(widget.run_button, widget)
    assert_array_equal(
        viewer.layers["x noisy denoised"].data, viewer.layers["x restored, framelet"].data
    )


@pytest.mark.slow
def test_the_check_uses_the_last_run_and_is_exported(viewer, widget, click, tmp_path, monkeypatch):
    image, truth = hot((128, 128))
    viewer.add_image(image)
    widget.form.values = {"sensitivity": 1.5}
    click(widget.run_button, widget)
    panel = dock(viewer, CheckWidget(viewer))
    panel.objects.layer = viewer.add_labels(truth + 1)
    click(panel.plant_button, panel)
    assert (
        panel.table.to_dict("index")["hot pixel, 50 \u03c3"]["sensitivity\n1.5 (yours)"] == "100 %"
    )
    assert "defects of 10 sigmas or more" in panel.status.value
    assert panel.check.objects["pixels_repaired"].tolist() == [0, truth.sum()]
    monkeypatch.setattr(_check, "show_file_dialog", lambda *_: tmp_path / "a.png")
    click(panel.export_button)
    assert {path.name for path in tmp_path.iterdir()} == {"a.png", "a.csv", "a_objects.csv"}


def test_a_second_widget_opens_as_a_tab_in_front_of_the_first(viewer, widget, qtbot):
    qtbot.wait(20)
    second = dock(viewer, CameraWidget(viewer))
    docks = [each.native.parentWidget() for each in (widget, second)]
    qtbot.waitUntil(lambda: docks[0].parentWidget().tabifiedDockWidgets(docks[0]) == docks[1:])
    qtbot.waitUntil(lambda: [dock.visibleRegion().isEmpty() for dock in docks] == [True, False])


def test_the_papers_parameters_appear_only_for_its_method(widget):
    for method in ("framelet", "sft-lp", "nonlocal"):
        widget.form.values = {"method": method}
        assert widget.form.folded.isHidden() == (method != "sft-lp")


def test_an_rgb_pixel_counts_once_and_the_table_needs_no_scrolling_sideways(viewer, widget, click):
    viewer.add_image(add_noise(np.dstack([photo()] * 3), 0.1), name="x")
    click(widget.run_button, widget)
    count = viewer.layers["x mask"].data.sum()
    assert widget.status.value.startswith(f"{count:,} pixels repaired")
    assert len(widget.review.model.rows) == count
    assert not widget.native.findChild(QScrollArea).horizontalScrollBar().maximum()


def test_a_camera_is_shown_and_compared_with_an_earlier_one(viewer, click, tmp_path, monkeypatch):
    darks, before = np.zeros((12, 128, 128)), warm_pixels()
    calibrate(recorded(darks, before)).save(tmp_path / "earlier.tif")
    (now := before.copy())[7, 9] = 900
    metadata = {"axes": "TYX", "AcquisitionDate": "2025-03-04T10:00:00"}
    tifffile.imwrite(tmp_path / "darks.ome.tif", recorded(darks, now, seed=5), metadata=metadata)
    open_file(viewer, tmp_path / "darks.ome.tif")
    panel = dock(viewer, CameraWidget(viewer))
    assert not panel.compare_button.enabled
    click(panel.calibrate_button, panel)
    assert "2025-03-04" in panel.facts.value
    assert f"{len(panel.camera)}&nbsp;warm" in panel.legend.value
    monkeypatch.setattr(_camera, "show_file_dialog", lambda *_: str(tmp_path / "earlier.tif"))
    click(panel.compare_button)
    assert "1 new, 0 healed" in panel.status.value
    assert (
        panel.map.places["new"].tolist() == panel.model.rows[["y", "x"]].values.tolist() == [[7, 9]]
    )
    assert not panel.map.grab().isNull()
    click(panel.open_button)
    assert panel.camera == calibrate(recorded(darks, before))
    viewer.layers.clear()
    assert (panel.camera, panel.facts.value) == (None, "")


@pytest.mark.filterwarnings("ignore::napari_unsalt.UnusedSettingWarning")
def test_the_status_tells_of_doubt_and_of_idle_settings(viewer, widget, click):
    viewer.add_image(doubtful_specks())
    widget.form.values = {"p1": 0.9}
    click(widget.run_button, widget)
    assert 'set noise to "hot-pixels"' in widget.details.value
    assert "doubtful. 1 warning" in widget.status.value
    assert "p1 has no effect" in widget.details.value


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The camera was not applied")
def test_a_camera_is_saved_and_opened_and_found_in_a_crop(
    viewer, widget, click, tmp_path, monkeypatch
):
    monkeypatch.setattr(_mask_files, "show_file_dialog", lambda *_: str(tmp_path / "camera.tif"))
    warm = warm_pixels()
    viewer.add_image(recorded(np.zeros((8, 128, 128)), warm))
    click(widget.defects_button, widget)
    widget.save_camera_button.native.click()
    viewer.layers.clear()
    viewer.add_image(recorded(spot_fields(1)[0], warm)[30:, 11:], name="x")
    widget.open_map_button.native.click()
    click(widget.run_button, widget)
    assert_array_equal(viewer.layers["x mask"].data, warm[30:, 11:] > 0)
    viewer.add_image(recorded(spot_fields(1)[0], warm_pixels(seed=3)))
    click(widget.run_button, widget)
    assert "The camera was not applied" in widget.details.value


@pytest.mark.slow
def test_a_map_from_darks_adds_to_detection_in_another_layer(viewer, widget, click):
    darks = np.random.default_rng(0).normal(100, 3, (20, 64, 64))
    darks[:, 5, 6] += 9
    viewer.add_image(darks)
    click(widget.defects_button, widget)
    image, truth = hot((4, 64, 64))
    viewer.add_image(image, name="x")
    widget.form.frames.value = "none"
    click(widget.run_button, widget)
    truth[:, 5, 6] = True
    assert_array_equal(viewer.layers["x mask"].data, truth)
    assert "4 mapped pixels repaired" in widget.details.value
    assert viewer.layers["x mask"].metadata["unsalt"]["settings"]["frame_axis"] == "none"

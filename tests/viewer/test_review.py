"""The marks, the table and the verdicts, by clicks."""

import dask.array as da
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from images import doubtful_specks, hot
from numpy.testing import assert_allclose, assert_array_equal
from qtpy.QtCore import Qt
from scipy.spatial import KDTree

from napari_unsalt._run import steps
from napari_unsalt.viewer import _marks, _request
from napari_unsalt.viewer._access import camera_of

STACK, TRUTH = hot((2, 3, 64, 72))  # channels, slices


def marks(viewer):
    return sorted(map(tuple, np.rint(viewer.layers["Unsalt marks"].data).astype(int).tolist()))


@pytest.fixture
def choose_row(widget, qtbot):
    def choose(row):
        table = widget.review.table
        place = table.visualRect(table.model().index(row, 0)).center()
        qtbot.mouseClick(table.viewport(), Qt.MouseButton.LeftButton, pos=place)
        qtbot.waitUntil(lambda: widget.review.is_settled)
        return widget.review.model.pixel(row)

    return choose


@pytest.mark.slow
@pytest.mark.parametrize("wrap", [np.asarray, da.asarray])
def test_channels_are_cleaned_marked_and_flipped_together(viewer, widget, click, qtbot, wrap):
    sources = viewer.add_image(wrap(STACK), channel_axis=0, scale=(3, 0.5, 0.5))
    viewer.layers.select_all()
    viewer.dims.set_current_step(0, 2)
    click(widget.run_button, widget)
    assert "% of the light" in widget.status.value
    assert "own noise" in widget.status.value
    assert marks(viewer) == sorted((2, y, x) for _, y, x in np.argwhere(TRUTH[:, 2]).tolist())
    viewer.dims.set_current_step(0, 0)
    viewer.layers[1].visible = False
    qtbot.waitUntil(lambda: marks(viewer) == [(0, *p) for p in np.argwhere(TRUTH[1, 0]).tolist()])
    own, cleaned = sources[1].contrast_limits, viewer.layers[3]
    cleaned.contrast_limits = 120, 300
    qtbot.keyClick(widget.review.table, Qt.Key.Key_U)
    assert [layer.visible for layer in viewer.layers[:4]] == [False, False, True, False]
    assert sources[1].contrast_limits == [120, 300]
    widget.review.before.value = False
    assert [layer.visible for layer in viewer.layers[:4]] == [False, False, False, True]
    assert sources[1].contrast_limits == own
    assert widget.image.layers == sources


@pytest.mark.slow
@pytest.mark.parametrize("wrap", [np.asarray, da.asarray, lambda a: [a, a[:, ::2, ::2]]])
def test_a_rejected_change_gets_its_bits_back_and_survives_a_run(
    viewer, widget, click, choose_row, wrap
):
    image = STACK[0] + np.float32(0.1)
    viewer.add_image(wrap(image), name="x", scale=(3, 0.5, 0.5), translate=(0, 7, 9))
    click(widget.run_button, widget)
    assert widget.review.model.rows["confidence"].is_monotonic_increasing
    pixel = choose_row(2)
    world = viewer.layers["x"].data_to_world(pixel)
    assert_allclose([viewer.dims.point[0], *camera_of(viewer).center[-2:]], world)
    before, after = widget.review.loupe.crops
    assert before.max() >= image[pixel] > after.max()

    def state():
        layers = viewer.layers["x denoised"], viewer.layers["x mask"]
        value, is_masked = (
            np.asarray((x.data[0] if x.multiscale else x.data)[pixel]) for x in layers
        )
        return bool(value == image[pixel]), bool(is_masked), pixel in marks(viewer)

    for button in (widget.review.verdict_button, widget.run_button):
        click(button, widget)
        assert state() == (True, False, False)
    assert (choose_row(2), widget.review.verdict_button.text) == (pixel, "Undo")
    click(widget.review.verdict_button, widget)
    assert state() == (False, True, True)
    assert_array_equal(image, STACK[0] + np.float32(0.1))


def test_a_doubtful_pixel_is_marked_apart_and_can_be_accepted(viewer, widget, click, choose_row):
    viewer.add_image(image := doubtful_specks(), name="x")
    click(widget.run_button, widget)
    assert "square" in map(str, viewer.layers["Unsalt marks"].symbol)
    widget.review.which.value = "doubtful"
    pixel = choose_row(0)
    for button in (widget.review.verdict_button, widget.run_button):
        click(button, widget)
        assert 85 < viewer.layers["x denoised"].data[pixel] < min(image[pixel], 115)
        assert viewer.layers["x mask"].data[pixel]
    assert "1 pixel was made by eye" in widget.review.methods


def test_the_marks_follow_the_sensitivity_before_any_run(viewer, widget, qtbot):
    image = np.random.default_rng(0).normal(100, 2, (128, 128))
    image[4::12, 4::12] += np.linspace(4, 30, 121).reshape(11, 11)
    viewer.add_image(image)
    counts = []
    for sensitivity in (0.3, 4):
        widget.form.controls["sensitivity"].value = sensitivity
        qtbot.waitUntil(lambda: widget.review.is_settled, timeout=60_000)
        counts.append(len(marks(viewer)))
    assert 50 < counts[0] < counts[1]
    assert "on this slice" in widget.status.value


@given(st.integers(50, 4000), st.integers(0, 9))
def test_thinned_marks_leave_no_change_in_view_far_from_one(reach, seed):
    places = np.random.default_rng(seed).integers(0, 2000, (20_000, 2))
    kept = _marks.thinned(places, np.array([900, 700]), np.array([reach, reach]))
    seen = places[(np.abs(places - [900, 700]) <= reach).all(axis=1)]
    assert len(kept) < 1.1 * _marks.MOST
    assert KDTree(places[kept]).query(seen)[0].max() <= 2 * reach / 35


def test_the_status_and_the_marks_go_with_their_layers(viewer, widget, click, qtbot):
    viewer.add_image(STACK[0], name="x")
    click(widget.run_button, widget)
    viewer.layers.remove("x denoised")
    qtbot.waitUntil(lambda: "Unsalt marks" not in viewer.layers)
    assert (widget.status.value, widget.review.visible) == ("", False)


def test_a_layer_may_be_named_like_an_entry_of_the_list(viewer, widget):
    labels = viewer.add_labels(np.eye(9, dtype=int))
    labels.name = "find automatically"
    for layer in (labels, None):
        widget.mask.layer = layer
        assert widget.mask.layer is layer


def test_controls_without_effect_are_disabled(viewer, widget):
    viewer.add_image(STACK[0])
    c = widget.form.controls
    assert all(c[name].enabled for name in ("noise", "sensitivity", "volume", "texture_scale"))
    widget.form.values = {"noise": "salt-pepper", "method": "sft-lp"}
    assert [c[name].enabled for name in ("noise", "sensitivity", "volume")] == [True, False, False]
    widget.mask.layer = viewer.add_labels(TRUTH[0])
    assert not c["noise"].enabled


def preview_two_slices(viewer, qtbot):
    for z in (0, 2):
        viewer.dims.set_point(0, z)
        layers = viewer.layers
        qtbot.waitUntil(
            lambda z=z, own=layers: own[-1].name == "x preview" and own[-1].translate[0] == z
        )


def test_the_preview_does_not_copy_its_mask_for_each_slice(viewer, widget, qtbot, monkeypatch):
    copies, copy = [], _request.mask_data
    monkeypatch.setattr(_request, "mask_data", lambda *a: copies.append(1) or copy(*a))
    viewer.add_image(STACK[0], name="x")
    widget.mask.layer, widget.preview.value = viewer.add_labels(TRUTH[0]), True
    preview_two_slices(viewer, qtbot)
    assert len(copies) == 1


def test_the_preview_fits_a_stack_once_for_all_its_slices(viewer, widget, qtbot, monkeypatch):
    fits, fit = [], steps.fit
    monkeypatch.setattr(steps, "fit", lambda *a: fits.append(1) or fit(*a))
    viewer.add_image(STACK[0], name="x")
    widget.preview.value = True
    preview_two_slices(viewer, qtbot)
    assert len(fits) == 1


def test_a_run_shows_its_result_though_the_slider_was_beyond_it(viewer, widget, click):
    viewer.add_image(np.zeros((40, 64, 72)))
    viewer.add_image(STACK[0])
    viewer.dims.set_point(0, 30)
    click(widget.run_button, widget)
    assert viewer.dims.point[0] == 2

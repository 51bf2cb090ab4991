"""The marks, the table and the verdicts, by clicks."""

from collections import Counter

import dask.array as da
import numpy as np
import pytest
from images import doubtful_specks, hot, photo, recorded, smooth, spot_fields, warm_pixels
from numpy.testing import assert_allclose, assert_array_equal
from qtpy.QtCore import Qt
from scipy import ndimage

from napari_unsalt import add_noise, denoise
from napari_unsalt._base.findings import Evidence
from napari_unsalt._run import steps
from napari_unsalt.viewer import _request
from napari_unsalt.viewer._access import camera_of
from napari_unsalt.viewer._marks import MAX_RINGS

STACK, TRUTH = hot((2, 3, 64, 72))  # channels, slices


def marks(viewer, selected=False):
    """Return the places of the rings, or of the selected pixels."""
    layer = viewer.layers["Unsalt marks"]
    is_yellow = (layer.border_color[:, :2] == 1).all(axis=1)
    points = layer.data[is_yellow & (layer.symbol == "square") if selected else ~is_yellow]
    return sorted(map(tuple, np.rint(points).astype(int).tolist()))


@pytest.fixture
def choose_row(widget, qtbot):
    def choose(row):
        table = widget.review.table
        place = table.visualRect(table.model().index(row, 0)).center()
        qtbot.mouseClick(table.viewport(), Qt.MouseButton.LeftButton, pos=place)
        qtbot.waitUntil(lambda: widget.review.is_settled)
        return widget.review.current_pixel()[1]

    return choose


@pytest.mark.slow
@pytest.mark.parametrize("wrap", [np.asarray, da.asarray])
def test_channels_are_cleaned_marked_and_flipped_together(viewer, widget, click, qtbot, wrap):
    sources = viewer.add_image(wrap(STACK), channel_axis=0, scale=(3, 0.5, 0.5))
    viewer.layers.select_all()
    viewer.dims.set_current_step(0, 2)
    click(widget.run_button, widget)
    assert "% of the light" in widget.details.value
    assert "own noise" in widget.details.value
    assert marks(viewer) == sorted((2, y, x) for _, y, x in np.argwhere(TRUTH[:, 2]).tolist())
    viewer.dims.set_current_step(0, 0)
    viewer.layers[1].visible = False
    qtbot.waitUntil(lambda: len(marks(viewer)) == ndimage.label(TRUTH[1, 0])[1])
    assert all(z == 0 and TRUTH[1, 0, y, x] for z, y, x in marks(viewer))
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

    for button in (widget.review.decision_button, widget.run_button):
        click(button, widget)
        assert state() == (True, False, False)
    assert (choose_row(2), widget.review.decision_button.text) == (pixel, "Undo")
    click(widget.review.decision_button, widget)
    assert state() == (False, True, True)
    assert_array_equal(image, STACK[0] + np.float32(0.1))


@pytest.mark.slow
def test_a_doubtful_pixel_is_marked_apart_and_can_be_accepted(viewer, widget, click, choose_row):
    viewer.add_image(image := doubtful_specks(), name="x")
    click(widget.run_button, widget)
    widget.review.which.value = "doubtful"
    pixel = choose_row(0)
    assert [0.35, 0.7] in viewer.layers["Unsalt marks"].border_color[:, :2].round(2).tolist()
    for button in (widget.review.decision_button, widget.run_button):
        click(button, widget)
        assert 85 < viewer.layers["x denoised"].data[pixel] < min(image[pixel], 115)
        assert viewer.layers["x mask"].data[pixel]
    assert "1 pixel was made by eye" in widget.review.methods


def test_only_what_the_camera_proves_can_be_kept(viewer, widget, click):
    stack = recorded(spot_fields(8), warm := warm_pixels())
    row, col = np.argwhere(warm > 300)[3]
    stack[2, row, col + 1] = stack[5, 40, 41] = 9000  # one hit lies beside a warm pixel
    viewer.add_image(stack, name="x")
    click(widget.run_button, widget)
    review, cleaned = widget.review, viewer.layers["x denoised"]
    assert cleaned.data[2, row, col + 1] < 9000
    assert not review.keep_button.enabled
    review.evidence.value = Evidence.CAMERA
    cells = (review.model.index(k, 4).data() for k in range(len(review.model.rows)))
    assert Counter(cells).most_common(1)[0][0] == "in 8 of 8 planes"
    click(review.keep_button, widget)
    assert_array_equal(cleaned.data[:, warm == 0], stack[:, warm == 0])
    assert (cleaned.data != stack)[:, warm > 300].all()
    viewer.add_image(hot((60, 60))[0])
    click(widget.run_button, widget)
    assert len(review.model.rows)  # the filter is not left on for another image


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


def with_defects(frames=6):
    """Return two channels with twelve hot pixels, a bad column, and a track in one plane."""
    rng = np.random.default_rng(0)
    stack = rng.poisson(smooth((2, frames, 96, 96), (0, 9, 6, 6))).astype(np.uint16)
    stack[..., range(5, 89, 7), range(10, 34, 2)] += 900
    stack[..., 60] += 300
    stack[1, 2, range(30, 39), range(70, 79)] += 900
    return stack


def row_of(widget, **values):
    rows = widget.review.model.rows
    return int(np.all([rows[name] == value for name, value in values.items()], axis=0).argmax())


def test_a_defect_is_one_row_and_is_rejected_in_all_its_planes(viewer, widget, click, choose_row):
    raw = viewer.add_image(stack := with_defects(), channel_axis=0, name=["a", "b"])
    viewer.layers.select_all()
    click(widget.run_button, widget)
    review = widget.review
    extents = sorted(review.model.rows[["pixels", "planes"]].itertuples(index=False, name=None))
    assert extents == [*[(1, 12)] * 12, (9, 1), (96, 12)]
    assert widget.status.value.startswith(f"{12 * (12 + 96) + 9:,} pixels repaired")
    review.table.sortByColumn(2, Qt.SortOrder.DescendingOrder)
    choose_row(1)
    assert marks(viewer, selected=True) == [(2, 30 + k, 70 + k) for k in range(9)]
    review.table.setSelectionMode(review.table.SelectionMode.MultiSelection)
    choose_row(0)
    assert review.decision_button.text == "Reject 2"
    click(review.decision_button, widget)
    for source, channel in zip(raw, stack, strict=True):
        changed = viewer.layers[f"{source.name} denoised"].data != channel
        assert changed.sum() == viewer.layers[f"{source.name} mask"].data.sum() == 6 * 12
    assert widget.status.value.startswith("144 pixels repaired")
    assert review.which.native.currentText() == "12 repaired, 2 rejected"
    assert "144 of" in review.methods


@pytest.mark.slow
def test_on_a_lazy_layer_a_sensor_pixel_is_rejected_through_all_frames(
    viewer, widget, click, qtbot
):
    stack = with_defects(12)[0]
    viewer.add_image(da.from_array(stack, (1, -1, -1)), name="x", contrast_limits=(0, 900))
    click(widget.run_button, widget)
    widget.review.table.selectRow(row_of(widget, y=5, x=10))
    click(widget.review.decision_button, widget)
    changed = np.asarray(viewer.layers["x denoised"].data) != stack
    assert (changed[:, 5, 10].any(), changed[:, 12, 12].all()) == (False, True)


@pytest.mark.slow
def test_rings_are_drawn_only_while_few_and_large_changes_come_first(viewer, widget, click, qtbot):
    viewer.add_image(add_noise(photo(256), 0.1))
    click(widget.run_button, widget)
    assert "Unsalt marks" not in viewer.layers
    assert "zoom in" in widget.review.marks.text
    sizes = widget.review.model.rows["change"].abs()
    assert sizes.iloc[:50].min() > sizes.iloc[-50:].max()
    camera_of(viewer).zoom = 40
    qtbot.waitUntil(lambda: "Unsalt marks" in viewer.layers)
    assert 0 < len(marks(viewer)) <= MAX_RINGS


@pytest.mark.parametrize("kind", ["shapes", "labels"])
@pytest.mark.parametrize("use", ["protect", "within"])
@pytest.mark.slow
def test_a_region_is_protected_or_cleaned_alone(viewer, widget, click, kind, use):
    place, inside = {"scale": (1, 0.5, 0.5), "translate": (0, 7, 9)}, np.zeros((64, 72), bool)
    inside[10:41, 20:51] = True
    viewer.add_image(STACK[0], name="x", **place)
    if kind == "labels":
        region = viewer.add_labels(inside)
    else:  # on one slice, and in the world's coordinates
        corners = [(1, 7 + y / 2, 9 + x / 2) for y, x in ((10, 20), (10, 50), (40, 50), (40, 20))]
        region = viewer.add_shapes([corners], shape_type="polygon")
    widget.region.layer, widget.region_use.value = region, use
    click(widget.run_button, widget)
    expected = denoise(STACK[0], protect=inside if use == "protect" else ~inside)
    assert 0 < expected.mask.sum() < TRUTH[0].sum()
    assert_array_equal(viewer.layers["x denoised"].data, expected.denoised)


@pytest.mark.parametrize("chooser", ["defects", "mask"])
@pytest.mark.slow
def test_the_marks_follow_a_swap_of_one_map_for_another(viewer, widget, click, qtbot, chooser):
    viewer.add_image(smooth((64, 64)) + np.random.default_rng(0).normal(0, 2, (64, 64)))
    first, second = (viewer.add_labels(np.pad([[1]], (k, 63 - k))) for k in (10, 20))
    getattr(widget, chooser).layer = first
    click(widget.run_button, widget)
    assert marks(viewer) == [(10, 10)]
    getattr(widget, chooser).layer = second
    qtbot.waitUntil(lambda: marks(viewer) == [(20, 20)], timeout=60_000)


@pytest.mark.slow
def test_marks_are_unticked_if_they_are_deleted_but_not_if_all_layers_are(
    viewer, widget, click, qtbot
):
    for remove, stays in ((viewer.layers.clear, True), (lambda: viewer.layers.pop(), False)):
        viewer.add_image(STACK[0])
        click(widget.run_button, widget)
        remove()
        qtbot.wait(200)
        assert widget.review.marks.value == stays


@pytest.mark.slow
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


@pytest.mark.slow
def test_a_run_shows_its_result_though_the_slider_was_beyond_it(viewer, widget, click):
    viewer.add_image(np.zeros((40, 64, 72)))
    viewer.add_image(STACK[0])
    viewer.dims.set_point(0, 30)
    click(widget.run_button, widget)
    assert viewer.dims.point[0] == 2

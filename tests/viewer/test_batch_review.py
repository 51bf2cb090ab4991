"""From the table of a batch to one of its files, and back."""

import nd2
import pandas as pd
import pytest
import tifffile
from images import hot, recorded, spot_fields, warm_pixels
from makers import write_nd2
from numpy.testing import assert_array_equal
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QStyleOptionViewItem

from napari_unsalt.io import clean_files
from napari_unsalt.viewer.widgets import BatchWidget

FIELDS = recorded(spot_fields(10), warm_pixels())


@pytest.fixture
def batch(viewer, tmp_path):
    (tmp_path / "in").mkdir()
    viewer.window.add_dock_widget(batch := BatchWidget(viewer))
    batch.input.value, batch.output.value = tmp_path / "in", tmp_path / "out"
    return batch


@pytest.fixture
def choose(batch, qtbot):
    def choose(table, row):
        place = table.visualRect(table.model().index(row, 0)).center()
        qtbot.mouseClick(table.viewport(), Qt.MouseButton.LeftButton, pos=place)
        qtbot.waitUntil(lambda: not batch.busy and batch.results.review.is_settled, timeout=60_000)

    return choose


def test_a_long_name_keeps_its_site_and_channel(batch, tmp_path, click):
    tifffile.imwrite(tmp_path / "in/2026-12-01_screen_of_many_words_B02_s3_w2.ome.tif", FIELDS[0])
    click(batch.run_button, batch)
    table, option = batch.results.table, QStyleOptionViewItem()
    option.rect = table.visualRect(index := table.model().index(0, 0))
    table.itemDelegateForColumn(0).initStyleOption(option, index)
    assert option.text.startswith("202…")
    assert option.text.endswith("_s3_w2.ome.tif")


def test_a_file_is_opened_reviewed_and_written_back(viewer, batch, tmp_path, click, choose, qtbot):
    for name, field in zip("abcdefghij", FIELDS, strict=True):
        tifffile.imwrite(tmp_path / f"in/{name}.tif", field)
    (tmp_path / "in/z.tif").write_text("damaged")
    click(batch.run_button, batch)
    results, review = batch.results, batch.results.review
    choose(results.table, 0)
    assert batch.status.value.startswith("z.tif: It is cut short")
    choose(results.table, 1)
    raw, cleaned = viewer.layers["a"], viewer.layers["a denoised"]
    assert_array_equal(raw.data, FIELDS[0])
    assert_array_equal(cleaned.data, before := tifffile.imread(tmp_path / "out/a.tif"))
    assert review.model.rows["pixels"].sum() == (before != FIELDS[0]).sum()
    assert review.model.index(0, 4).data() == "in 10 of 10 fields"
    assert "evidence: in 10 of 10 fields" in (tmp_path / "out/unsalt-report.html").read_text()
    choose(review.table, 0)
    pixel = review.current_pixel()[1]
    for expected in (FIELDS[0], before):  # reject it, and then think again
        click(review.decision_button)
        qtbot.waitUntil(lambda: review.is_settled)
        click(results.write_button, batch)
        after = tifffile.imread(tmp_path / "out/a.tif")
        assert after[pixel] == expected[pixel]
        assert_array_equal(after, cleaned.data)
    click(review.decision_button)
    qtbot.waitUntil(lambda: review.is_settled)
    choose(results.table, 2)
    assert "not written back" in batch.status.value
    choose(results.table, 2)
    assert {"a", "b"} & {layer.name for layer in viewer.layers} == {"b"}


@pytest.mark.slow
def test_an_earlier_batch_is_opened_with_its_positions(
    viewer, batch, tmp_path, click, choose, qtbot
):
    scenes = hot((2, 3, 2, 40, 52))[0]
    write_nd2(tmp_path / "in/a.nd2", scenes, ["GFP", "RFP"], [(0, 255, 0)] * 2, 0.2, 0.5)
    clean_files(tmp_path / "in", tmp_path / "out")
    click(batch.review_button, batch)
    choose(batch.results.table, 0)
    (review := batch.results.review).table.selectAll()
    click(review.decision_button)
    qtbot.waitUntil(lambda: review.is_settled)
    click(batch.results.write_button, batch)
    assert_array_equal(nd2.imread(tmp_path / "out/a.nd2"), nd2.imread(tmp_path / "in/a.nd2"))


@pytest.mark.parametrize("axes", ["TYX", "TXY"])
@pytest.mark.parametrize("is_lazy", [False, True])
def test_a_review_shows_the_kinds_that_the_batch_found(
    batch, tmp_path, click, choose, monkeypatch, is_lazy, axes
):
    stack = hot((3, 60, 80))[0]
    stack[:, 30, 40] = 0
    tifffile.imwrite(tmp_path / "in/a.tif", stack, photometric="minisblack")
    clean_files(tmp_path / "in", tmp_path / "out", extras=["changes"], axes=axes)
    monkeypatch.setattr("napari_unsalt._run.steps.clean_block", None)
    if is_lazy:
        monkeypatch.setattr("napari_unsalt.viewer._request._MAX_LOADED_BYTES", 0)
    click(batch.review_button, batch)
    choose(batch.results.table, 0)
    (cleaning,) = batch.results.review.cleanings
    listed = pd.read_csv(tmp_path / "out/a_changes.csv").sort_values(["t", "y", "x"])
    shown = cleaning.result.changes
    assert {*shown["kind"]} == {"hot", "dead"}
    columns = ["y", "x", "old", "new", "kind"]
    assert shown[columns].values.tolist() == listed[columns].values.tolist()
    assert shown["confidence"].tolist() == pytest.approx(listed["confidence"].tolist(), abs=1e-3)

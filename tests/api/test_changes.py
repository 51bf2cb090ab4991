import pickle

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from images import doubtful_specks, hot, smooth
from numpy.testing import assert_array_equal
from pandas.testing import assert_frame_equal

from napari_unsalt import add_noise, denoise
from napari_unsalt._core.detect.specks import network


@given(
    shape=st.sampled_from([(30, 34), (3, 24, 26), (24, 26, 3), (1, 40)]),
    dtype=st.sampled_from(["u1", ">u2", "i8", "f2", "f4"]),
    density=st.sampled_from([0, 0.01, 0.3]),
)
def test_the_changes_are_the_mask_and_undo_the_repair(shape, dtype, density):
    image = add_noise(smooth(shape).astype(np.uint8), density).astype(dtype)
    result = denoise(image)
    table, restored = result.changes, result.denoised.copy()
    assert list(table)[-5:] == ["old", "new", "kind", "confidence", "evidence"]
    where = tuple(table.iloc[:, : image.ndim].to_numpy().T)
    assert len(table) == result.mask.sum() == result.mask[where].sum()
    assert_array_equal(table["new"], restored[where])
    restored[where] = table["old"]
    assert_array_equal(restored, image)
    assert table["confidence"].between(0, 1).all()


def test_a_faint_pixel_is_less_certain_and_each_kind_is_named():
    image = np.random.default_rng(0).normal(100, 2, (128, 128))
    image[4::12, 4::12] += np.linspace(9, 60, 121).reshape(11, 11)
    image[1, 1], defects = np.nan, np.zeros(image.shape, bool)
    defects[70, 70] = True
    result = denoise(image, defects=defects)
    image[:] = 0  # the table does not depend on the input staying as it was
    table = result.changes.set_index(["y", "x"])
    assert table.loc[[(1, 1), (70, 70)], "kind"].tolist() == ["non-finite", "mapped"]
    found = table[table["kind"] == "hot"].sort_values("confidence")
    assert found["confidence"].iloc[0] < 0.99 < found["confidence"].iloc[-1]
    assert found["old"].iloc[:5].median() < 120


def test_lazy_changes_equal_the_whole_and_take_an_xarrays_names():
    stack = hot((3, 60, 2100))[0]
    whole = denoise(stack).changes
    assert_frame_equal(denoise(da.from_array(stack, 500)).changes, whole)
    assert list(whole)[:3] == ["axis_0", "y", "x"]
    named = denoise(xr.DataArray(stack[..., :64], dims=["time", "row", "col"])).changes
    assert list(named)[:3] == ["time", "row", "col"]


def test_what_is_left_as_doubtful_is_listed_apart():
    result = denoise(doubtful_specks())
    assert len(result.doubtful) == result.findings.doubtful > 500
    assert_array_equal(result.doubtful["old"], result.doubtful["new"])


@pytest.mark.parametrize(
    ("options", "words"),
    [({"sensitivity": 2}, "sensitivity = 2.0"), ({"mask": np.eye(48, 56)}, "48 of 2,688 pixels")],
)
def test_the_methods_sentence_says_what_was_done(options, words):
    assert words in denoise(hot((48, 56))[0], **options).methods


@pytest.mark.parametrize("shape", [(64, 64), (8, 64, 64), (600, 530)])
def test_editing_the_outputs_alters_nothing_else(shape):
    image = hot(shape)[0].astype(np.float32)
    right, edited = denoise(image), denoise(image)
    edited.denoised /= edited.denoised.max()
    edited.mask[:] = False
    assert_frame_equal(edited.changes, right.changes)
    assert (edited.estimated_rmse, edited.findings) == (right.estimated_rmse, right.findings)


def test_the_changes_need_no_second_detection(monkeypatch):
    result = denoise(hot((600, 530))[0])
    monkeypatch.setattr(network, "encode", None)
    assert len(result.changes) == result.mask.sum() > 900


def test_a_result_can_be_sent_to_another_process():
    result = denoise(hot((6, 48, 56))[0])
    copy = pickle.loads(pickle.dumps(result))
    assert_frame_equal(copy.changes, result.changes)
    assert copy.estimated_rmse == result.estimated_rmse


@pytest.mark.parametrize("axes", [{"channel_axis": -1}, {"frame_axis": "none"}, {"frame_axis": 2}])
def test_the_settings_and_the_methods_sentence_repeat_a_run(axes):
    image = np.moveaxis(hot((6, 40, 48))[0], 0, 0 if "none" in axes.values() else 2)
    result = denoise(image, **axes)
    assert result.settings.items() >= axes.items()
    assert_array_equal(denoise(image, **result.settings).denoised, result.denoised)
    assert all(f"{name} = {axis}" in result.methods for name, axis in axes.items())

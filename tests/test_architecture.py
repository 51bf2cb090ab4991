import ast
import tracemalloc
from dataclasses import dataclass
from importlib.util import resolve_name
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
from images import hot, smooth
from numpy.testing import assert_array_equal

import napari_unsalt
from napari_unsalt import InputError, add_noise, denoise
from napari_unsalt._base.findings import Kind
from napari_unsalt._core.detect.chain import NOISES, Detector, Search
from napari_unsalt._core.fill.filler import METHODS, Fill
from napari_unsalt._core.sample import Sample
from napari_unsalt.cli import main

ROOT = Path(napari_unsalt.__file__).parent
LEVELS = ["_base", "_core", "_run", "_api", "io", "viewer"]


def test_each_folder_imports_only_from_those_below_it():
    for level, folder in enumerate(LEVELS):
        for path in (ROOT / folder).rglob("*.py"):
            package = ".".join(path.relative_to(ROOT.parent).parts[:-1])
            for node in ast.walk(ast.parse(path.read_text())):
                if isinstance(node, ast.ImportFrom) and node.level:
                    parts = resolve_name("." * node.level + (node.module or ""), package).split(".")
                    assert parts[1] in LEVELS[: level + 1], (path, parts)
                    if path.stem.endswith("_kernel"):  # numba's cache would miss a change there
                        assert parts[2] in ("types", "compiled"), (path, parts)


@dataclass(frozen=True)
class Sevens(Detector):
    @classmethod
    def fit(cls, sample, context):
        return cls().marking(sample)

    def apply(self, tile):
        return Kind.HOT.at(tile.values == 7)


class Darkest(Fill):
    reach = 0

    @classmethod
    def fit(cls, settings, samples):
        return cls([samples[0].trusted_scale()])

    def apply(self, x, missing, tick):
        return np.zeros_like(x[0])


def test_a_detector_and_a_fill_are_added_by_one_entry_each(monkeypatch, tmp_path):
    monkeypatch.setitem(NOISES, "sevens", Search((Sevens,)))
    monkeypatch.setitem(METHODS, "darkest", Darkest)
    image = np.random.default_rng(0).integers(3, 20, (2, 600, 530))
    expected = np.where(image == 7, 3, image)
    for source in (image, da.from_array(image, 200)):
        result = denoise(source, noise="sevens", method="darkest")
        assert_array_equal(result.denoised, expected)
        assert (result.findings.hot, result.estimated_rmse > 5) == ((image == 7).sum(), True)
    np.save(tmp_path / "a.npy", image)
    files = [str(tmp_path / "a.npy"), "-o", str(tmp_path / "b.npy")]
    assert main([*files, "--noise", "sevens", "--method", "darkest", "--save-cartoon"]) == 0
    assert_array_equal(np.load(tmp_path / "b.npy"), expected)


@pytest.mark.parametrize("options", [{"method": "x"}, {"noise": "x"}, {"mosaic": "x"}, {"x": 1}])
def test_an_unknown_name_is_one_kind_of_error(options):
    with pytest.raises(InputError, match="'x'"):
        denoise(np.eye(4), **options)


def test_a_result_holds_its_two_arrays_and_little_else():
    stack = hot((24, 256, 256))[0]
    denoise(stack[0])
    tracemalloc.start()
    result = denoise(stack)
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert held < 1.1 * (result.denoised.nbytes + result.mask.nbytes)


def test_the_work_on_linked_channels_grows_with_their_number(monkeypatch):
    calls, normalised = [], Sample.normalised
    monkeypatch.setattr(Sample, "normalised", lambda self: calls.append(1) or normalised(self))
    denoise(add_noise(smooth((40, 48, 48), (9, 2, 2)), 0.1), channel_axis=0)
    assert len(calls) <= 40 * 6  # itself, four helpers, and once for the group

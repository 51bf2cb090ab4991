import ast
import subprocess
import sys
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
from napari_unsalt import InputError, add_noise, denoise, load_settings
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


def test_the_viewer_reaches_the_engine_through_one_module():
    for path in (ROOT / "viewer").rglob("*.py"):
        imported = {
            n.module or ""
            for n in ast.walk(ast.parse(path.read_text()))
            if isinstance(n, ast.ImportFrom)
        }
        assert path.name == "_engine.py" or not any(
            name.startswith(("_core", "_run")) for name in imported
        ), path


IMPORTING = """
import signal, sys
sys.argv[0] = "unsalt"
handler = signal.getsignal(signal.SIGINT)
from napari_unsalt import *
assert signal.getsignal(signal.SIGINT) is handler
assert not any("unsalt" in type(finder).__module__ for finder in sys.meta_path)
"""


def test_importing_the_package_changes_nothing_in_the_process():
    assert subprocess.run([sys.executable, "-c", IMPORTING], check=False).returncode == 0


def test_a_settings_file_is_checked_before_anything_else_is_imported(tmp_path):
    code = "from napari_unsalt import save_settings; save_settings('a.json', method='nonlocal')"
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)
    assert load_settings(tmp_path / "a.json")["method"] == "nonlocal"


@dataclass(frozen=True)
class Sevens(Detector):
    @classmethod
    def fit(cls, sample, context):
        return cls().marking(sample)

    def apply(self, tile):
        return Kind.EXTREME.at(tile.values == 7)


class Darkest(Fill):
    reach = 0

    @classmethod
    def fit(cls, settings, samples):
        return cls([samples[0].trusted_scale()])

    def apply(self, x, missing, tick):
        return np.zeros_like(x[0])


def test_a_simple_detector_and_a_fill_are_added_by_one_entry_each(monkeypatch, tmp_path):
    monkeypatch.setitem(NOISES, "sevens", Search((Sevens,)))
    monkeypatch.setitem(METHODS, "darkest", Darkest)
    image = np.random.default_rng(0).integers(3, 20, (2, 600, 530))
    expected = np.where(image == 7, 3, image)
    for source in (image, da.from_array(image, 200)):
        result = denoise(source, noise="sevens", method="darkest")
        assert_array_equal(result.denoised, expected)
        assert (result.findings.extreme, result.estimated_rmse > 5) == ((image == 7).sum(), True)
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
    work = []
    for channels in (10, 40):
        calls.clear()
        denoise(add_noise(smooth((channels, 48, 48), (9, 2, 2)), 0.1), channel_axis=0)
        work.append(len(calls))
    assert work[1] < 6 * work[0]  # by every pair, it would be 16 times as much

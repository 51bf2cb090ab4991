"""Programs and files of release 0.1 go on working. `release_0_1/` holds what that release wrote."""

import ast
import csv
import inspect
import pkgutil
import shutil
from pathlib import Path

import numpy as np
import pytest
from images import hot, photo, smooth
from npe2 import PluginManifest
from numpy.testing import assert_array_equal

from napari_unsalt import Findings, add_noise, load_settings
from napari_unsalt.cli import _parser, main
from napari_unsalt.io import load_mask

OLD = Path(__file__).parent / "release_0_1"


@pytest.mark.parametrize("line", (OLD / "names.txt").read_text().splitlines())
def test_every_name_takes_its_arguments(line):
    name, _, arguments = line.partition("(")
    thing = pkgutil.resolve_name(name)
    if not arguments:
        return
    stub = {}
    exec(compile(ast.parse(f"def f({arguments}: pass"), "names.txt", "exec"), stub)
    old = list(inspect.signature(stub["f"]).parameters.values())
    is_widget = hasattr(thing, "native")  # magicgui gives those a signature of its own
    new = list(inspect.signature(thing.__init__ if is_widget else thing).parameters.values())
    new = new[is_widget:]
    for place, before in enumerate(old):
        (now,) = (p for p in new if p.name == before.name)
        assert now.kind == before.kind
        assert before.default is ... or now.default == before.default
        assert before.kind != before.POSITIONAL_OR_KEYWORD or new[place] is now
    assert all(p.default is not p.empty for p in new if p.name not in {q.name for q in old})


def test_the_flags_and_the_manifests_ids_remain():
    flags = {flag for action in _parser()._actions for flag in action.option_strings}
    assert flags >= {*(OLD / "flags.txt").read_text().split()}
    contributions = PluginManifest.from_distribution("napari-unsalt").contributions
    ids = {command.id.removeprefix("napari-unsalt.") for command in contributions.commands}
    assert ids >= {
        "denoise",
        "batch",
        "evaluate",
        "sample_cell",
        "sample_tissue",
        "sample_time_lapse",
    }


def test_the_superseded_functions_still_do_their_jobs():
    from napari_unsalt.core.outliers import Outliers, find_outliers, fit_outliers
    from napari_unsalt.core.tuning import likeness_to

    from napari_unsalt.core import clipping, impulses, noise_floor

    image, truth = hot((96, 96))
    plane = (image / image.max()).astype(np.float32)
    fitted, mask = fit_outliers(plane, False, False, 1.0)
    for found in (mask, find_outliers(plane, Outliers(fitted.floor, (3.8, 3.8)))):
        assert_array_equal(found, truth)
    assert not find_outliers(plane, Outliers(fitted.floor, (np.inf, 3.8))).any()
    sigma = noise_floor.fit_noise_floor(plane, False).sigma(np.median(plane)) * image.max()
    assert sigma == pytest.approx((np.median(image) - 100) ** 0.5, rel=0.15)
    noisy = (add_noise(photo(), 0.2) / 255).astype(np.float32)
    salted = clipping.find_impulses(noisy, impulses.fit_impulses(noisy, True, False))
    assert_array_equal(salted, noisy % 1 == 0)
    x = smooth((96, 96)).astype(np.float32)
    assert likeness_to(x, truth, -x, ~salted) == pytest.approx(1)
    assert Findings.count(np.arange(6, dtype=np.uint8)) == Findings(6, 1, 1, 1, 1, 1)


def test_its_settings_and_its_mask_open():
    chosen = {"method": "sft-lp", "noise": "hot-pixels", "sensitivity": 1.5, "p1": 0.7}
    assert load_settings(OLD / "settings.json").items() >= {**chosen, "channel_axis": 0}.items()
    assert_array_equal(load_mask(OLD / "mask.tif"), np.eye(20, 24, dtype=bool))


def test_its_report_is_carried_over_whole(tmp_path):
    def rows(path):
        with path.open(newline="", encoding="utf-8-sig") as file:
            return list(csv.DictReader(file))

    (tmp_path / "out").mkdir()
    report = Path(shutil.copy(OLD / "unsalt-report.csv", tmp_path / "out"))
    np.save(tmp_path / "new.npy", hot((40, 40))[0])
    assert main([str(tmp_path / "new.npy"), "-o", str(tmp_path / "out")]) == 0
    *kept, new = rows(report)
    assert kept == [row | {"pixels_doubtful": "", "note": ""} for row in rows(OLD / report.name)]
    assert (len(kept), new["file"], new["pixels_doubtful"]) == (4, "new.npy", "0")

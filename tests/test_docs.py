"""The examples in the manual work as they are printed, and its links lead somewhere."""

import os
import pkgutil
import re
import shlex
import subprocess
import sys
import tomllib
from pathlib import Path

import dask.array as da
import napari
import numpy as np
import pytest
import tifffile
import zarr
from distributed import LocalCluster
from images import recorded, spot_fields, warm_pixels
from makers import write_nd2

from napari_unsalt import load_settings, save_settings
from napari_unsalt.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
RECIPES = ROOT / "docs/pipelines.md"
SCHEDULER = "tcp://scheduler:8786"


def blocks(page, language):
    text = page.read_text(encoding="utf-8")
    return re.findall(rf"^```{language}\n(.*?)^```$", text, re.MULTILINE | re.DOTALL)


def commands(page):
    script = "".join(blocks(page, "sh")).replace("\\\n", "").replace("&&", "\n")
    return [shlex.split(line, comments=True) for line in script.splitlines()]


def pages_where(condition, but=None):
    pages = [page for page in PAGES if condition(page) and page != but]
    return pytest.mark.parametrize("page", pages, ids=[page.name for page in pages])


@pytest.fixture
def users_files(tmp_path, monkeypatch):
    """Work in a folder with the files that the examples name."""
    monkeypatch.chdir(tmp_path)
    stack = recorded(spot_fields(6), warm_pixels())
    darks = recorded(np.zeros(stack.shape), warm_pixels(), seed=3)
    for folder, frames in {"experiment": stack, "darks": darks, "day1/well": stack[:1]}.items():
        Path(folder).mkdir(parents=True)
        for number, frame in enumerate(frames):
            tifffile.imwrite(f"{folder}/{number}.ome.tif", frame)
    tifffile.imwrite("stack.tif", stack)
    tifffile.imwrite("labels.tif", np.indices(stack.shape[1:], np.uint8)[0] // 32)
    da.from_array(stack).to_zarr("movie.zarr")
    axes = [{"name": name} for name in "tyx"]
    multiscales = [{"version": "0.4", "axes": axes, "datasets": [{"path": "0"}]}]
    group = zarr.create_group("movie.ome.zarr", zarr_format=2)
    group.attrs["multiscales"] = multiscales
    group.create_array("0", data=stack)
    planes = stack.reshape(1, 3, 2, *stack.shape[1:])
    write_nd2(Path("cells.nd2"), planes, ["DAPI", "GFP"], [(0, 0, 255), (0, 255, 0)], 0.1, 0.5)
    save_settings("unsalt.json", sensitivity=1.5)
    return tmp_path


@pytest.mark.slow
@pages_where(lambda page: blocks(page, "python"), but=RECIPES)
def test_the_python_examples_run(page, users_files, make_napari_viewer, monkeypatch):
    monkeypatch.setattr(napari, "Viewer", make_napari_viewer)
    namespace = {}
    for block in blocks(page, "python"):
        exec(compile(block, page.name, "exec"), namespace)
    assert namespace["result"].findings.kinds


@pytest.mark.slow
@pages_where(lambda page: any(words[0] == "unsalt" for words in commands(page)), but=RECIPES)
def test_the_unsalt_commands_run(page, users_files):
    for program, *words in commands(page):
        if program != "unsalt":
            continue
        words = [word.replace("/data/", f"{users_files}/cluster/") for word in words]
        if SCHEDULER in words:
            Path("cluster").mkdir()
            Path("experiment").rename("cluster/experiment")
            options = {"host": "127.0.0.1", "dashboard_address": None, "protocol": "tcp"}
            options["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}
            with LocalCluster(processes=False, n_workers=1, **options) as cluster:
                words[words.index(SCHEDULER)] = cluster.scheduler_address
                assert main(words) == 0
        else:
            assert main(words) == 0
        for option in {"-o", "--save-camera"} & {*words}:
            assert Path(words[words.index(option) + 1]).exists()


def recipe(language, word):
    (text,) = (block for block in blocks(RECIPES, language) if word in block)
    return text


def assert_cleaned_with_the_camera(folder):
    warmest = warm_pixels() > 200
    for path in Path("experiment").iterdir():
        change = tifffile.imread(path).astype(int) - tifffile.imread(Path(folder, path.name))
        assert change[warmest].min() > 100
        assert np.count_nonzero(change[warm_pixels() == 0]) <= 1


@pytest.mark.slow
def test_the_recipe_for_an_acquisition_cleans_the_demo_camera(users_files):
    adapters = pytest.importorskip("mm_test_adapters")
    core = pytest.importorskip("pymmcore_plus").CMMCorePlus()
    core.setDeviceAdapterSearchPaths([str(adapters.device_adapter_path())])
    core.loadDevice("Camera", "DemoCamera", "DCam")
    core.initializeDevice("Camera")
    core.setCameraDevice("Camera")
    # In 16 bits, the demo camera saturates pixels outside its buffer, and crashes Python.
    core.setProperty("Camera", "PixelType", "8bit")
    core.setProperty("Camera", "SaturatePixels", 1)
    core.setProperty("Camera", "FractionOfPixelsToDropOrSaturate", 0.001)
    raw = []
    core.mda.events.frameReady.connect(lambda frame: raw.append(frame.copy()))
    exec(recipe("python", "frameReady"), namespace := {"core": core})
    raw, cleaned = np.array(raw), np.array(namespace["cleaned"])
    is_saturated = raw == 255
    assert raw.shape == cleaned.shape == (20, 512, 512)
    assert is_saturated.sum() > 20 * 200
    assert cleaned.max() < 100
    assert np.mean(cleaned != raw, where=~is_saturated) < 1e-6


@pytest.mark.slow
def test_the_recipe_for_known_defects_runs(users_files):
    assert main(["--darks", "darks", "--save-camera", "camera.tif"]) == 0
    exec(recipe("python", "known_only"), namespace := {})
    is_changed = namespace["lazy"].compute() != da.from_zarr("movie.zarr").compute()
    assert is_changed[:, warm_pixels() > 200].all()
    assert not is_changed[:, warm_pixels() == 0].any()


@pytest.mark.slow
def test_the_recipe_for_snakemake_calibrates_once_and_cleans_each_file(users_files):
    pytest.importorskip("snakemake")
    Path("Snakefile").write_text(recipe("snakemake", "rule"))
    search_path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    command = shlex.split(recipe("sh", "snakemake"))
    subprocess.run(command, env=os.environ | {"PATH": search_path}, check=True)
    assert_cleaned_with_the_camera("cleaned")


@pytest.mark.slow
def test_the_recipe_for_other_programs_keeps_the_masks_apart(users_files):
    for line in recipe("sh", "--save-mask").splitlines():
        assert main(shlex.split(line)[1:]) == 0
    assert_cleaned_with_the_camera("cleaned")
    (pattern,) = re.findall(r"`(\(\?<!_mask\).*?)`", RECIPES.read_text(encoding="utf-8"))
    chosen = {path.name for path in Path("cleaned").iterdir() if re.search(pattern, path.name)}
    assert chosen == {path.name for path in Path("experiment").iterdir()}


@pytest.mark.slow
def test_the_demo_opens_a_sample_that_run_cleans(make_napari_viewer, monkeypatch, qtbot):
    viewer = make_napari_viewer()
    monkeypatch.setattr(napari, "Viewer", lambda: viewer)
    monkeypatch.setattr(napari, "run", lambda: None)
    pkgutil.resolve_name(PROJECT["scripts"]["unsalt-demo"])()
    (widget,) = viewer.window.dock_widgets.values()
    widget.run()
    assert len(widget.job.result()) == 3
    qtbot.waitUntil(lambda: widget.review.is_settled, timeout=60_000)
    assert "pixels repaired" in widget.status.value


@pages_where(commands)
def test_the_other_commands_name_things_that_exist(page):
    """Those that install packages or train for an hour are not run."""
    for program, *words in commands(page):
        if program == "pip":
            extras = re.findall(r"\w+", "".join(re.findall(r"\[.*\]", words[-1])))
            assert {*extras} <= {*PROJECT["optional-dependencies"]}
        elif program == "sudo":
            assert {*words[2:]} <= {*(ROOT / ".ci/run").read_text().split()}
        elif program == "python":
            source = (ROOT / f"{words[1].replace('.', '/')}.py").read_text()
            assert all(f'"{word}"' in source for word in words if word.startswith("--"))
        else:
            assert program in {"pytest", "snakemake", *PROJECT["scripts"]}


def test_the_settings_file_loads(tmp_path):
    (text,) = blocks(ROOT / "docs/settings.md", "json")
    (tmp_path / "unsalt.json").write_text(text)
    assert load_settings(tmp_path / "unsalt.json")["method"] == "nonlocal"


def test_no_example_is_in_a_language_that_goes_untested():
    text = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    languages = {*re.findall(r"^```(\w*)$", text, re.MULTILINE)[::2]}
    assert languages == {"python", "sh", "json", "mermaid", "snakemake"}


@pages_where(lambda page: True)
def test_the_links_lead_somewhere(page):
    for link in re.findall(r"\]\((?!https:)(.*?)\)", page.read_text(encoding="utf-8")):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        assert target.exists(), link
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            anchors = [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]
            assert anchor in anchors, link

"""An output that is called done is whole, and agrees with its mask, the record and the report."""

import errno
import multiprocessing
import os
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tifffile
import zarr
from hypothesis import given
from hypothesis import strategies as st
from images import hot, recorded, spot_fields, warm_pixels
from numpy.testing import assert_array_equal
from outputs import assert_all_agree, last_entries, read, report_rows
from PIL import Image

from napari_unsalt import InputError
from napari_unsalt._base import files
from napari_unsalt._base.findings import Kind
from napari_unsalt.cli import main
from napari_unsalt.io import clean_files
from napari_unsalt.io._batch import pixel_list, publish
from napari_unsalt.io._batch.paths import without_folders
from napari_unsalt.io._batch.write_back import Edit, write_back
from napari_unsalt.io._export import export
from napari_unsalt.io._formats import npy, open_document
from napari_unsalt.io._formats.limits import NO_LIMITS

STACK, TRUTH = hot((3, 40, 44))
FIRST, SECOND = (tuple(place) for place in np.argwhere(TRUTH)[:2].tolist())
EXTRAS = {"extras": ["mask", "changes"]}
NAMES = ["a.tif", "a.zarr"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("in").mkdir()


def put(name, image=STACK):
    if name.endswith(".zarr"):
        zarr.create_array(f"in/{name}", data=image, chunks=(1, 40, 22), overwrite=True)
    else:
        tifffile.imwrite(f"in/{name}", image, photometric="minisblack")


def reject(name, place, poll=lambda: None):
    return write_back(Path("out"), name, [Edit(0, place, None, Kind.HOT)], poll)


def content(folder="out"):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def rerun(**options):
    (outcome,) = clean_files("in", "out", **options)
    return outcome


def test_a_last_byte_of_26_stays():
    """Windows takes it for the end of a text file."""
    image = np.random.default_rng(0).poisson(26, (64, 64)).astype(np.uint8)
    image[20, 20], image[-1, -1] = 250, 26
    put("a.tif", image)
    zarr.create_array("in/b.zarr", data=image, compressors=None)
    clean_files("in", "out", **EXTRAS)
    assert assert_all_agree() == 2
    files.write_whole(Path("x"), b"\x1a\x1a")
    assert Path("x").read_bytes() == b"\x1a\x1a"


def test_a_mask_that_does_not_read_back_keeps_the_image_from_its_name_too(monkeypatch):
    np.save("in/a.npy", STACK)
    flush = files.flush

    def spoil_the_mask(path):
        if path.suffix == ".partial" and path.is_file() and path.stat().st_size < STACK.nbytes:
            path.write_bytes(path.read_bytes()[:-1] + b"\x07")
        flush(path)

    monkeypatch.setattr(files, "flush", spoil_the_mask)
    assert "not read back" in clean_files("in/a.npy", "b.npy", extras=["mask"])[0].message
    assert not list(Path().glob("*.npy"))


def refusing(monkeypatch, is_held):
    """Make renames fail as they do on Windows while another program has a file open."""
    replace = os.replace

    def held(source, target):
        if is_held(Path(source), Path(target)):
            raise PermissionError(errno.EACCES, "It is in use", str(source), None, str(target))
        replace(source, target)

    monkeypatch.setattr(os, "replace", held)


def test_a_virus_scanner_only_delays_an_output(monkeypatch):
    for name in ("a.tif", "b.zarr"):
        put(name)
    scanned = set()
    refusing(monkeypatch, lambda source, _: source not in scanned and not scanned.add(source))
    for _ in range(2):
        assert clean_files("in", "out", overwrite=True, **EXTRAS).tally == "2 done"
    assert assert_all_agree()


@pytest.mark.parametrize("held", ["a.tif", "a_mask.tif", "a_changes.csv"])
def test_a_write_back_that_cannot_replace_one_output_changes_none(monkeypatch, held):
    put("a.tif")
    rerun(**EXTRAS)
    before = content()
    monkeypatch.setattr(files, "PATIENCE", 0.02)
    refusing(monkeypatch, lambda source, _: source.name == held)
    with pytest.raises(InputError, match=f"Nothing was written back.*{held}. Close any program"):
        reject("a.tif", FIRST)
    assert content() == before


def moments_of(action, monkeypatch):
    """Run `action`, and then put the output folder as a kill at each step would leave it."""
    copies, lock = [], threading.RLock()

    def copying(function):
        def step(*arguments, **options):
            with lock:
                if "dir_fd" not in options and Path("out").exists():
                    copy, skip = f"kill-{len(copies)}", shutil.ignore_patterns("*.lock")
                    copies.append(shutil.copytree("out", copy, ignore=skip))
                return function(*arguments, **options)

        return step

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", copying(os.replace))
        patch.setattr(Path, "unlink", copying(Path.unlink))
        action()
    monkeypatch.setattr(publish, "_is_running", lambda _: False)
    for copy in copies:
        shutil.rmtree("out")
        os.rename(copy, "out")
        yield copy


@pytest.mark.parametrize("name", ["a.tif", pytest.param("a.zarr", marks=pytest.mark.slow)])
@pytest.mark.parametrize("has_grown", [False, True])
def test_a_run_that_is_killed_at_any_step_is_finished_by_the_next(monkeypatch, name, has_grown):
    if has_grown:
        put(name, STACK[:2])
        rerun(**EXTRAS)
    put(name)
    moments = moments_of(lambda: rerun(**EXTRAS), monkeypatch)
    counts = [(rerun(**EXTRAS).status != "failed", assert_all_agree()) for _ in moments]
    assert len(counts) > 4
    assert set(counts) == {(True, TRUTH.sum())}


@pytest.mark.parametrize("name", ["a.tif", pytest.param("a.zarr", marks=pytest.mark.slow)])
def test_a_write_back_that_is_killed_at_any_step_counts_once(monkeypatch, name):
    put(name)
    rerun(**EXTRAS)
    taken = []
    for _ in moments_of(lambda: reject(name, FIRST), monkeypatch):
        if "review" in last_entries()[name]:
            assert read(Path("out", name))[FIRST] == STACK[FIRST]
        taken.append(reject(name, FIRST))
        assert assert_all_agree() == TRUTH.sum() - 1
        assert last_entries()[name]["review"] == {"rejected": [[0, *FIRST]], "accepted": []}
    assert set(taken) == {0, 1}


def test_of_two_write_backs_at_once_neither_is_lost():
    put("a.tif")
    rerun(**EXTRAS)
    both_have_read = threading.Barrier(2)

    def write(place):
        turns = [both_have_read.wait]
        return reject("a.tif", place, lambda: turns and turns.pop()(60))

    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(write, [FIRST, SECOND])) == [1, 1]
    assert assert_all_agree() == TRUTH.sum() - 2


@pytest.mark.parametrize("name", NAMES)
def test_an_input_that_has_grown_gets_a_whole_output_and_a_new_mask_unasked(name):
    put(name, STACK[:2])
    rerun(**EXTRAS)
    put(name)
    assert "has changed since it was cleaned" in rerun().warnings[0]
    assert assert_all_agree() == TRUTH.sum()


def test_overwriting_leaves_no_mask_of_the_old_output():
    put("a.tif")
    rerun(**EXTRAS)
    rerun(overwrite=True, defects=np.eye(40, 44))
    assert assert_all_agree() > TRUTH.sum()
    page = Path("out/unsalt-report.html").read_text("utf-8")
    assert page.count("Defective pixels were") == page.count("with a map") == 1


def cut_short(path):
    last = path if path.is_file() else path / "c/2/0/1"
    os.truncate(last, last.stat().st_size - 1)


@pytest.mark.parametrize("name", NAMES)
def test_a_damaged_output_is_made_again(name):
    put(name)
    rerun(**EXTRAS)
    cut_short(Path("out", name))
    assert "was damaged" in rerun().warnings[0]
    assert assert_all_agree() == TRUTH.sum()
    assert not list(Path("out").glob("*changed*"))


def test_damage_that_keeps_the_size_and_the_time_is_noticed_and_the_file_kept():
    put("a.tif")
    rerun(**EXTRAS)
    status = os.stat("out/a.tif")
    with open("out/a.tif", "r+b") as file:
        file.seek(2000)
        file.write(b"rot")
    os.utime("out/a.tif", ns=(status.st_atime_ns, status.st_mtime_ns))
    assert rerun().status == "done"
    assert assert_all_agree()
    assert b"rot" in Path("out/a.tif.changed-1").read_bytes()


@pytest.mark.parametrize("event", ["grown", "damaged"])
@pytest.mark.parametrize("work", ["review", "edit"])
def test_someones_work_is_never_replaced_unasked(work, event, capsys):
    put("a.tif", STACK[:2])
    rerun(**EXTRAS)
    if work == "review":
        reject("a.tif", FIRST)
    else:
        tifffile.imwrite("out/a.tif", STACK[0])
    if event == "grown":
        put("a.tif")
    elif work == "review":
        cut_short(Path("out/a.tif"))
    before = Path("out/a.tif").read_bytes()
    assert main(["in", "-o", "out"]) == 1
    assert "--overwrite" in capsys.readouterr().err
    assert Path("out/a.tif").read_bytes() == before


def test_a_failure_lasts_in_the_record_until_the_file_is_right():
    put("a.tif")
    assert main(["in", "-o", "out", "--save-mask", "--save-changes"]) == 0
    assert main(["in", "-o", "out", "--sensitivity", "2"]) == 1
    put("b.tif")
    for derived in Path("out").glob("unsalt-report.*"):
        derived.unlink()
    clean_files("in/b.tif", "out", **EXTRAS)
    assert ["other settings" in row["error"] for row in report_rows()] == [False, False, True]
    assert "other settings" in Path("out/unsalt-report.html").read_text("utf-8")
    assert main(["in", "-o", "out"]) == 0
    assert assert_all_agree()


def test_a_report_that_cannot_be_written_gives_status_1(capsys):
    put("a.tif")
    Path("file").touch()
    assert main(["in", "-o", "out", "--report", "file/report.csv"]) == 1
    assert "report.csv could not be written" in capsys.readouterr().err


@pytest.mark.parametrize("piece", [3, 10**6])
def test_extras_that_are_asked_for_later_are_those_of_the_first_run(monkeypatch, piece):
    monkeypatch.setattr(pixel_list, "_PIECE", piece)
    fields = recorded(spot_fields(12), warm_pixels())
    put("a.tif", fields[:2])
    extras = ["mask", "changes", "cartoon", "texture"]
    clean_files("in", "first", extras=extras)
    rerun()
    for k, field in enumerate(fields[2:]):  # which teach a camera, so that detection would differ
        put(f"b{k}.tif", field)
    assert clean_files("in", "out", extras=extras)[0].status == "done"
    for path in Path("first").glob("a*"):
        assert path.read_bytes() == Path("out", path.name).read_bytes()


def test_without_a_list_of_pixels_a_later_change_list_still_has_every_change(monkeypatch):
    monkeypatch.setattr(pixel_list, "_MAX_BYTES", 0)
    put("a.tif")
    rerun()
    rerun(**EXTRAS)
    assert assert_all_agree() == TRUTH.sum()
    assert set(pd.read_csv("out/a_changes.csv")["kind"]) == {"unknown"}


def test_a_later_mask_has_the_decisions_of_a_review():
    put("a.tif")
    rerun()
    reject("a.tif", FIRST)
    assert rerun(**EXTRAS).status == "done"
    assert assert_all_agree() == TRUTH.sum() - 1


def test_the_mask_of_a_palette_image_has_every_colour_that_changed():
    rng = np.random.default_rng(0)
    picture = Image.fromarray(rng.integers(0, 16, (40, 44), np.uint8))
    picture.putpalette(rng.integers(0, 256, 48, np.uint8).tobytes())
    picture.save("a.png")
    red = np.zeros((40, 44, 3), bool)
    red[::5, ::5, 0] = True
    (outcome,) = clean_files("a.png", "b.png", mask=red, extras=["mask"])
    assert outcome.status == "done", outcome
    before, after, mask = (
        np.asarray(Image.open(name).convert("RGB")) for name in ("a.png", "b.png", "b_mask.png")
    )
    assert (before != after)[..., 1].any()
    assert_array_equal(after[mask == 0], before[mask == 0])


def test_a_companion_that_has_grown_is_copied_again_unless_the_copy_was_edited():
    put("a.tif")
    for text in ("8 frames", "20 frames"):
        Path("in/a_metadata.txt").write_text(text)
        assert (rerun().warnings, Path("out/a_metadata.txt").read_text()) == ([], text)
    Path("out/a_metadata.txt").write_text("my notes")
    assert "was not copied" in rerun().warnings[0]


def test_what_the_system_leaves_in_a_zarr_is_no_change():
    put("a.zarr")

    def look_inside(_=None):
        for store in Path().glob("*/a*.zarr"):
            for name in (".DS_Store", "._zarr.json", "c/Thumbs.db"):
                (store / name).write_bytes(os.urandom(9))

    assert rerun(progress=look_inside, **EXTRAS).status == "done"
    look_inside()
    assert (rerun(**EXTRAS).status, reject("a.zarr", FIRST)) == ("skipped", 1)


def test_a_zarr_needs_no_hard_links_and_no_long_names(monkeypatch):
    put("a.zarr")
    tifffile.imwrite("b.tif", STACK[:2], imagej=True, metadata={"axes": "ZYX"})
    image, written, open_file = open_document(Path("b.tif"), NO_LIMITS).images[0], [], Path.open
    monkeypatch.setattr(os, "link", None)
    monkeypatch.setattr(Path, "open", lambda p, *a, **k: written.append(p) or open_file(p, *a, **k))
    assert rerun(extras=["mask"]).status == "done"
    for _ in range(2):
        export(Path("out/b.zarr"), image, {}, lambda _: None)
    assert_array_equal(zarr.open_array("out/b.zarr/0")[:], STACK[:2])
    longest = max(len(str(path.absolute())) for path in Path("out").glob("*.zarr/**/*"))
    assert max(len(str(path.absolute())) for path in written) <= longest + 32


def _overwrite(root):
    return clean_files(root / "in", root / "out", overwrite=True).tally


@pytest.mark.skipif(os.name == "nt", reason="Windows cannot fork")
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_forked_worker_may_use_its_parents_folder(tmp_path):
    put("a.tif")
    _overwrite(tmp_path)
    context = multiprocessing.get_context("fork")
    results = context.SimpleQueue()
    worker = context.Process(target=lambda: results.put(_overwrite(tmp_path)))
    worker.start()
    worker.join(60)
    assert (worker.exitcode, results.get()) == (0, "1 done")


def test_the_report_and_the_page_name_no_folder_of_this_computer(tmp_path, monkeypatch):
    private = tmp_path / "Dr Who's data"
    for name in ("in/a.npy", "in/b.npy", "other/a.npy", "out/b.npy"):
        (private / name).parent.mkdir(parents=True, exist_ok=True)
        np.save(private / name, STACK + len(name))
    clean_files(private / "other", private / "out")
    np.save(private / "in/c.npy", STACK)
    start = npy.Npy.__init__

    def refuse_c(self, path, limits):
        if path.name == "c.npy":
            raise PermissionError(errno.EACCES, "Permission denied", str(path))
        start(self, path, limits)

    monkeypatch.setattr(npy.Npy, "__init__", refuse_c)
    outcomes = clean_files([private / "in", private / "*.none"], private / "out")
    assert outcomes.tally == "4 failed"
    assert all("Dr Who" in str(outcome) for outcome in outcomes)
    for path in (private / "out").glob("unsalt-report.*"):
        text = path.read_text("utf-8")
        assert "a.npy exists, and was made from other data: a.npy. Choose" in text
        assert "Who" not in text
        assert tmp_path.name not in text


NAME = st.from_regex(r"[\w(][\w .'()é-]{0,8}[\w)]", fullmatch=True)
STYLES = [("/", "/"), ("C:\\", "\\"), ("C:/", "/"), ("\\\\", "\\"), ("C:\\\\", "\\\\")]


@given(st.lists(NAME, min_size=1, max_size=4), st.sampled_from(STYLES))
def test_any_absolute_path_in_a_message_is_cut_to_its_name(folders, style):
    path = style[0] + style[1].join([*folders, "a b.tif"])
    message = "{0} exists, and is like '{0}': 3 µm/pixel / 2 ({0})."
    assert without_folders(message.format(path)) == message.format("a b.tif")


def test_an_output_that_is_really_open_in_another_program_stays_whole(monkeypatch):
    """Only Windows refuses to replace it."""
    put("a.tif")
    rerun(**EXTRAS)
    monkeypatch.setattr(files, "PATIENCE", 0.05)
    with open("out/a_mask.tif", "rb"):
        outcome = rerun(overwrite=True, **EXTRAS)
    assert ("Close any program" in outcome.message) == (os.name == "nt")
    assert rerun(**EXTRAS).status == "skipped"
    assert assert_all_agree() == TRUTH.sum()

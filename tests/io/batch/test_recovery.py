"""After a crash, the same command finishes the job."""

import csv
import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import tifffile
import zarr
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from images import hot

from napari_unsalt.io import clean_files
from napari_unsalt.io._batch import locks

IMAGE = hot((2, 40, 44))[0]
REPORT = Path("out/unsalt-report.csv")
RECORD_LOCK = Path("out/.unsalt-record.jsonl.lock")
EXTRAS = ["mask", "cartoon", "changes"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("a", "Zoë, b"):
        put(f"in/{name}.tif")


def put(name, image=IMAGE):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    tifffile.imwrite(name, image, imagej=True, metadata={"axes": "CYX"})


def rows(path=REPORT):
    with open(path, newline="", encoding="utf-8-sig") as file:
        return sorted(csv.DictReader(file), key=lambda row: list(row.values()))


def statuses(outcomes):
    return [outcome.status for outcome in outcomes]


def test_a_run_says_that_it_waits_and_goes_on_when_the_holder_is_killed(monkeypatch, caplog):
    monkeypatch.setattr(locks, "_SILENT_WAIT", 0.05)
    RECORD_LOCK.parent.mkdir()
    hold = f"import filelock; l = filelock.FileLock({str(RECORD_LOCK)!r}); l.acquire(); input('x')"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", hold], **pipes) as holder:
        holder.stdout.read(1)
        outcomes = clean_files(
            "in", "out", progress=lambda _: "wait" in caplog.text and holder.kill()
        )
    assert statuses(outcomes) == ["done"] * 2
    assert caplog.text.count("waiting for another run") == 1


@pytest.mark.parametrize("content", ["", "4711\nnode17\n"])
def test_a_lock_file_that_was_left_behind_means_nothing(content, caplog):
    RECORD_LOCK.parent.mkdir()
    for path in (RECORD_LOCK, Path("out/.unsalt.lock")):  # the second is that of release 0.2
        path.write_text(content)
    assert statuses(clean_files("in", "out")) == ["done"] * 2
    assert "wait" not in caplog.text
    assert not RECORD_LOCK.exists()


def test_removing_the_lock_file_never_lets_two_in():
    counter = Path("count")
    counter.write_text("0")

    def count(_):
        with locks.locked(counter, lambda: None, remove=True):
            counter.write_text(str(int(counter.read_text()) + 1))

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(count, range(300)))
    assert counter.read_text() == "300"


@pytest.mark.slow
def test_runs_that_share_a_report_lose_no_row_even_if_their_files_have_the_same_names():
    for k in range(5):
        put(f"in/{k}.tif")

    def run(output):
        return clean_files("in", output, report="reports/all.csv", overwrite=True)

    with ThreadPoolExecutor(3) as pool:
        list(pool.map(run, ["day1", "day2", "day3", "day1"]))
    found = [(row["output_folder"], row["file"]) for row in rows("reports/all.csv")]
    expected = [(f"../day{day}", name) for day in "123" for name in os.listdir("in")]
    assert sorted(found) == sorted(2 * expected)


@pytest.mark.slow
@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=60)
@given(share=st.floats(0, 1), zeros=st.sampled_from([0, 100]))
def test_a_report_that_is_cut_anywhere_is_rebuilt(share, zeros):
    clean_files("in", "out")
    before, content = rows(), REPORT.read_bytes()
    REPORT.write_bytes(content[: int(share * len(content))] + bytes(zeros))
    assert statuses(clean_files("in", "out")) == ["skipped"] * 2
    assert rows() == before
    assert len(before) == 4
    assert [path.name for path in Path("out").glob("*.csv")] == [REPORT.name]


def test_a_missing_report_gets_the_rows_of_earlier_runs_too():
    clean_files("in", "out")
    before = rows()
    REPORT.unlink()
    clean_files("in/a.tif", "out")
    assert rows() == before


def test_a_report_of_one_file_does_not_get_the_rows_of_another():
    for name in "xy":
        clean_files("in/a.tif", f"out/{name}.tif", report=f"{name}.csv")
    assert {row["output"] for row in rows("y.csv")} == {"y.tif"}


def test_the_record_of_release_0_2_gives_a_row_of_totals():
    shutil.copytree(Path(__file__).parents[2] / "release_0_2/batch", "old")
    (expected,) = rows(report := Path("old/out/unsalt-report.csv"))
    report.unlink()
    clean_files("old/in", "old/out")
    (row,) = rows(report)
    for name in ("file", "output", "noise", "pixels", "pixels_repaired", "percent_repaired"):
        assert row[name] == expected[name]


@pytest.mark.parametrize("name", ["a_mask.tif", "a_cartoon.tif", "a_changes.csv"])
@pytest.mark.parametrize("length", [0, 90])
def test_an_extra_output_that_is_cut_short_is_made_again(name, length):
    clean_files("in/a.tif", "out", extras=EXTRAS)
    before = {path: path.read_bytes() for path in Path("out").glob("a*")}
    os.truncate(f"out/{name}", length)
    (outcome,) = clean_files("in/a.tif", "out", extras=EXTRAS)
    assert (outcome.status, "was damaged" in outcome.warnings[0]) == ("done", True)
    assert {path: path.read_bytes() for path in Path("out").glob("a*")} == before
    assert [(o.status, o.warnings) for o in clean_files("in/a.tif", "out", extras=EXTRAS)] == [
        ("skipped", [])
    ]


def test_a_mask_that_has_been_edited_is_kept_beside_the_new_one():
    clean_files("in/a.tif", "out", extras=["mask"])
    right = tifffile.imread("out/a_mask.tif")
    tifffile.imwrite("out/a_mask.tif", ~right)
    (outcome,) = clean_files("in/a.tif", "out", extras=["mask"])
    assert "a_mask.tif.changed-1" in outcome.warnings[0]
    assert np.array_equal(tifffile.imread("out/a_mask.tif"), right)
    assert np.array_equal(tifffile.imread("out/a_mask.tif.changed-1"), ~right)


def test_an_input_may_change_its_permissions_during_the_run():
    (outcome,) = clean_files("in/a.tif", "out", progress=lambda _: os.chmod("in/a.tif", 0o640))
    assert outcome.status == "done"


def test_an_input_may_not_change_its_bytes_and_hide_that():
    status = os.stat("in/a.tif")

    def tamper(share):
        if share >= 0.95 and list(Path("out").glob("*.partial")):
            with open("in/a.tif", "r+b") as file:
                file.seek(2000)
                file.write(os.urandom(8))
            os.utime("in/a.tif", ns=(status.st_atime_ns, status.st_mtime_ns))

    assert "moved or changed" in clean_files("in/a.tif", "out", progress=tamper)[0].message


def test_every_file_of_a_zarr_reaches_the_disk_before_it_gets_its_name(monkeypatch):
    zarr.create_array("a.zarr", data=IMAGE, chunks=(1, 20, 22))
    synced = set()

    def note(descriptor):
        if not os.path.exists("b.zarr"):
            synced.add(os.fstat(descriptor).st_ino)

    monkeypatch.setattr(os, "fsync", note)
    assert statuses(clean_files("a.zarr", "b.zarr")) == ["done"]
    # Windows cannot flush a folder.
    paths = [path for path in Path("b.zarr").rglob("*") if path.is_file() or os.name != "nt"]
    assert {path.stat().st_ino for path in paths} <= synced


@pytest.mark.skipif(sys.platform != "linux", reason="needs a drive that tells case apart")
@pytest.mark.parametrize("ignores_case", [False, True])
def test_names_that_differ_only_in_case_collide_only_where_the_drive_ignores_it(ignores_case):
    put("in/A.tif", IMAGE + 9)

    def act_like_macos(outcome):
        if ignores_case and outcome.name == "A.tif":
            os.link("out/A.tif", "out/a.tif")

    outcomes = clean_files("in", "out", overwrite=True, finished=act_like_macos)
    assert statuses(outcomes) == ["done", "done", "failed" if ignores_case else "done"]
    assert ("Rename one" in outcomes[2].message) == ignores_case


def test_a_plates_index_above_the_images_is_copied_or_named():
    put("plate/Images/r01c01/f01.tiff")
    Path("plate/Images/Index.xml").write_text("<plate/>")
    assert clean_files("plate", "out")[0].warnings == []
    assert Path("out/Images/Index.xml").read_text() == "<plate/>"
    assert "Index.xml was not copied" in clean_files("plate/Images/r01c01", "x/well")[0].warnings[0]
    assert os.listdir("x") == ["well"]

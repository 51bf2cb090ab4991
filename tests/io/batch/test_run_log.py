"""The record, the report, and never calling a wrong output done."""

import csv
import hashlib
import json
import math
import os
import shutil
import struct
import zlib
from concurrent.futures import ThreadPoolExecutor
from importlib.metadata import version
from pathlib import Path, PurePosixPath, PureWindowsPath

import imagecodecs
import numpy as np
import pandas as pd
import pytest
import tifffile
import zarr
from images import hot
from numpy.testing import assert_array_equal

from napari_unsalt import InputError, denoise
from napari_unsalt.cli import main
from napari_unsalt.io import clean_files
from napari_unsalt.io._batch import output_folder
from napari_unsalt.io._batch import report as report_module
from napari_unsalt.io._batch.sources import folder_names
from napari_unsalt.io._formats import limits, raw

IMAGE, TRUTH = hot((40, 44))


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    put("in/a.npy")
    return tmp_path


def put(name, image=IMAGE):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    np.save(name, image)


def entries():
    return [json.loads(line) for line in Path("out/unsalt-record.jsonl").read_text().splitlines()]


def reported():
    with open("out/unsalt-report.csv", newline="", encoding="utf-8-sig") as file:
        return [row["file"] for row in csv.DictReader(file)]


def test_a_run_is_recorded_and_described(capsys):
    put("map.npy", np.eye(40, 44))
    Path("in/x.oib").touch()
    options = ["--sensitivity", "2", "--defects", "map.npy", "--save-changes"]
    assert main(["in", "-o", "out", *options]) == 0
    run, file, end = entries()
    assert (run["version"], run["settings"]["sensitivity"]) == (2, 2)
    assert version("napari-unsalt") in run["software"]
    for known, name in ((run["defects"], "map.npy"), (file["input"], "in/a.npy")):
        assert known["sha256"] == hashlib.sha256(Path(name).read_bytes()).hexdigest()
    said = capsys.readouterr().out
    assert end["methods"] in said
    assert "Passed over: 1 .oib" in said
    expected = denoise(IMAGE, sensitivity=2, defects=np.eye(40, 44)).changes
    listed = pd.read_csv("out/a_changes.csv").drop(columns="image")
    pd.testing.assert_frame_equal(listed, expected, check_dtype=False)


def test_a_record_that_is_cut_short_or_resaved_is_read_and_a_newer_one_refused():
    clean_files("in", "out")
    path = Path("out/unsalt-record.jsonl")
    path.write_bytes(b"\xef\xbb\xbf" + path.read_bytes().replace(b"\n", b"\r\n\r\n") + b'{"form')
    put("in/b.npy")
    assert [(o.status, o.warnings) for o in clean_files("in", "out")] == [
        ("skipped", []),
        ("done", []),
    ]
    assert [o.warnings for o in clean_files("in", "out")] == [[], []]
    path.write_bytes(path.read_bytes().replace(b'"version": 2', b'"version": 3'))
    with pytest.raises(InputError, match="Update napari-unsalt"):
        clean_files("in", "out")


@pytest.mark.parametrize(
    ("change", "options", "words"),
    [
        (lambda: None, {"sensitivity": 2}, "other settings"),
        (lambda: None, {"mask": TRUTH}, "another mask"),
        (lambda: put("out/a.npy", IMAGE), {}, "changed since"),
        (lambda: os.remove("out/unsalt-record.jsonl"), {"mask": ~TRUTH}, "no record"),
    ],
)
def test_an_output_that_is_not_as_asked_fails_and_is_left(change, options, words):
    clean_files("in", "out")
    change()
    before = Path("out/a.npy").read_bytes()
    (outcome,) = clean_files("in", "out", **options)
    assert outcome.status == "failed"
    assert words in outcome.message
    assert Path("out/a.npy").read_bytes() == before


def test_an_output_that_has_lost_its_record_is_known_by_its_bytes():
    clean_files("in", "out")
    os.remove("out/unsalt-record.jsonl")
    assert [clean_files("in", "out").tally for _ in range(2)] == ["1 done", "1 skipped"]
    assert reported() == ["a.npy"]


def test_a_moved_experiment_is_still_known():
    clean_files("in", "out")
    for name in ("in", "out"):
        shutil.copytree(name, f"new/{name}", copy_function=shutil.copyfile)
    assert [(o.status, o.warnings) for o in clean_files("new/in", "new/out")] == [("skipped", [])]


@pytest.mark.parametrize("is_recorded", [True, False])
def test_another_files_output_is_no_reason_to_skip(is_recorded):
    put("day2/a.npy" if is_recorded else "out/a.npy", hot(IMAGE.shape, 1)[0])
    if is_recorded:
        clean_files("day2", "out")
    assert clean_files("in", "out")[0].status == "failed"
    assert clean_files("in", "out", overwrite=True)[0].status == "done"


def test_a_mask_is_not_added_to_an_image_of_other_settings():
    clean_files("in", "out")
    assert "other settings" in clean_files("in", "out", extras=["mask"], sensitivity=2)[0].message
    assert clean_files("in", "out", extras=["mask"])[0].status == "done"


@pytest.mark.parametrize("had_ours", [False, True])
def test_among_the_inputs_only_our_own_outputs_are_overwritten(had_ours):
    for _ in range(2 * had_ours):
        assert clean_files("in", "in/day2", overwrite=True)[0].status == "done"
    put("in/day2/a.npy", IMAGE + 7)
    put("in/day2/b.npy")
    outcomes = clean_files("in", "in/day2", overwrite=True)
    assert "raw data" in outcomes[0].message
    assert outcomes.passed_over == {"in the output folder": 2 - had_ours}
    assert_array_equal(np.load("in/day2/a.npy"), IMAGE + 7)


@pytest.mark.parametrize("event", ["moved", "chunk removed", "replaced"])
def test_an_input_that_changes_midway_fails(event):
    stack, source = hot((12, 40, 44))[0], "a.tif" if event == "replaced" else "a.zarr"
    zarr.create_array("a.zarr", data=stack, chunks=(1, 40, 44))
    tifffile.imwrite("a.tif", stack)
    tifffile.imwrite("new.tif", stack + 9)
    moves = {"moved": ("a.zarr", "x"), "chunk removed": ("a.zarr/c/11", "x")}
    todo = [moves.get(event, ("new.tif", "a.tif"))]
    (outcome,) = clean_files(
        source, "out", progress=lambda s: s and todo and os.replace(*todo.pop())
    )
    assert "moved or changed" in outcome.message
    assert all(name.startswith("unsalt-re") for name in os.listdir("out"))


def test_an_output_that_does_not_read_back_gets_no_name(monkeypatch):
    write = raw.RawPages.write
    monkeypatch.setattr(raw.RawPages, "write", lambda s, f, n, page: write(s, f, n, page[::-1]))
    tifffile.imwrite("a.tif", IMAGE)
    assert "not read back" in clean_files("a.tif", "b.tif")[0].message
    assert not os.path.exists("b.tif")


def test_two_runs_on_one_folder_lose_nothing():
    for k in range(12):
        put(f"in/{k:02}.npy")
    with ThreadPoolExecutor(2) as pool:
        both = [o for run in pool.map(lambda _: clean_files("in", "out"), "12") for o in run]
    assert sorted(o.status for o in both) == ["done"] * 13 + ["skipped"] * 13
    assert sorted(reported()) == sorted(os.listdir("in"))


def test_rows_wait_while_a_spreadsheet_holds_the_report(monkeypatch, caplog):
    clean_files("in", "out")
    put("in/b.npy")

    def held(path, *arguments, write=report_module.write_whole):
        if path.name == "unsalt-report.csv":
            raise PermissionError
        write(path, *arguments)

    with monkeypatch.context() as patch:
        patch.setattr(report_module, "write_whole", held)
        outcomes = clean_files("in", "out", overwrite=True)
    assert (outcomes.tally, outcomes.errors) == ("2 done", [])
    assert "open in another program" in caplog.text
    assert "b.npy" in Path("out/unsalt-report-waiting.csv").read_text()
    clean_files("in", "out")
    assert reported() == ["a.npy", "b.npy"]
    assert not list(Path("out").glob("*waiting*"))


def test_rows_that_a_user_has_added_stay():
    clean_files("in", "out")
    with open("out/unsalt-report.csv", "a") as file:
        file.write("note,one\nnote,one")
    clean_files("in", "out", overwrite=True)
    assert reported() == ["a.npy", "note", "note"]


def test_the_report_is_kept_current_during_a_run(monkeypatch):
    monkeypatch.setattr(output_folder, "_REPORT_INTERVAL", 0)
    monkeypatch.setattr(output_folder, "_REPORT_SHARE", math.inf)
    put("in/b.npy")
    seen = []
    clean_files("in", "out", finished=lambda _: seen.append(reported()))
    assert seen == [["a.npy"], ["a.npy", "b.npy"]]


@pytest.mark.skipif(os.name != "posix", reason="Windows allows links only to administrators")
@pytest.mark.parametrize("given", ["in", "in/**/*.npy", "in/**"])
def test_loops_of_links_are_not_followed(given):
    for name, target in (("loop", "loop"), ("up", ".."), ("here", ".")):
        os.symlink(target, f"in/{name}")
    assert [(o.name, o.status) for o in clean_files(given, "out")] == [("a.npy", "done")]


def test_a_drive_without_inode_numbers_or_chmod(monkeypatch):
    zarr.create_array("in/b.zarr", data=IMAGE)
    stat = Path.stat
    monkeypatch.setattr(
        Path, "stat", lambda p, **k: os.stat_result((stat(p, **k)[0], 0, *stat(p, **k)[2:]))
    )
    monkeypatch.setattr(os, "chmod", None)
    assert [o.status for o in clean_files("in", "out")] == ["done"] * 2
    assert "would overwrite an input" in clean_files("in", "in", overwrite=True)[0].message


@pytest.mark.parametrize(
    ("kind", "names"),
    [
        (PurePosixPath, {"/lab/day1/raw": "day1/raw", "/lab/day2": "day2"}),
        (PurePosixPath, {"/lab/x": ".", "/lab/x/sub": "sub"}),
        (PurePosixPath, {"/home/me/data/cells": "cells", "/mnt/scope/2026/beads": "beads"}),
        (PurePosixPath, {"/a/b/c/d/raw": "d/raw", "/a/e/f/g/raw": "g/raw"}),
        (PureWindowsPath, {"C:/raw": "C/raw", "D:/raw": "D/raw"}),
    ],
)
def test_unrelated_folders_are_named_by_what_tells_them_apart(kind, names):
    found = folder_names(list(map(kind, names)))
    assert [found[kind(root)].as_posix() for root in names] == list(names.values())


def png_with(header=None, extra=b""):
    content = bytes(imagecodecs.png_encode(IMAGE))

    def chunk(body):
        return struct.pack(">I", len(body) - 4) + body + struct.pack(">I", zlib.crc32(body))

    first = chunk(b"IHDR" + header) if header else content[8:33]
    Path("a.png").write_bytes(content[:8] + first + (extra and chunk(extra)) + content[33:])


def test_a_png_that_memory_will_not_hold_is_refused(monkeypatch):
    monkeypatch.setattr(limits, "free_memory", lambda: 16e9)
    png_with(struct.pack(">IIBBBBB", 17000, 17000, 16, 6, 0, 0, 0))
    assert "GB of memory" in clean_files("a.png", "out")[0].message


@pytest.mark.parametrize(("name", "stays"), [(b"iDOT", False), (b"miNe", True)])
def test_a_png_drops_only_chunks_that_are_not_safe_to_copy(name, stays):
    png_with(extra=name + bytes(8))
    (outcome,) = clean_files("a.png", "b.png")
    assert (name in Path("b.png").read_bytes()) == stays == (not outcome.warnings)

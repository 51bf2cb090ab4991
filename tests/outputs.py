"""Checking an output folder against its inputs, without Unsalt's own readers."""

import csv
import json
import zlib
from pathlib import Path

import numpy as np
import pandas as pd
import tifffile
import zarr
from numpy.testing import assert_array_equal


def read(path):
    if path.suffix == ".zarr":
        return zarr.open_array(path, mode="r")[:]
    return np.load(path) if path.suffix == ".npy" else tifffile.imread(path)


def report_rows(folder="out"):
    with Path(folder, "unsalt-report.csv").open(newline="", encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def last_entries(folder="out"):
    """Return the last entry of each cleaned image in the record."""
    entries = {}
    for line in Path(folder, "unsalt-record.jsonl").read_bytes().splitlines():
        entry = json.loads(line) if line.endswith(b"}") else {}
        if "denoised" in entry.get("outputs", ()):
            entries[entry["outputs"]["denoised"]["name"]] = entry
    return entries


def assert_all_agree(inputs="in", folder="out"):
    """Each output, its mask, its list of changes, the record, the report and the page agree."""
    entries, rows, total = last_entries(folder), report_rows(folder), 0
    assert sorted(entries) == sorted(path.name for path in Path(inputs).iterdir())
    assert not [row for row in rows if row["error"]]
    assert not list(Path(folder).glob(".*"))
    for name, entry in entries.items():
        paths = {step: Path(folder, output["name"]) for step, output in entry["outputs"].items()}
        for step, path in paths.items():
            if path.is_file():
                assert f"{zlib.crc32(path.read_bytes()):08x}" == entry["outputs"][step]["crc32"]
        raw, cleaned, mask = read(Path(inputs, name)), read(paths["denoised"]), read(paths["mask"])
        assert_array_equal(cleaned[mask == 0], raw[mask == 0])
        changes = pd.read_csv(paths["changes"])
        places = tuple(changes.iloc[:, 1 : 1 + raw.ndim].to_numpy(int).T)
        assert mask[places].all()
        assert_array_equal([raw[places], cleaned[places]], [changes["old"], changes["new"]])
        reported = sum(int(row["pixels_repaired"]) for row in rows if row["output"] == name)
        recorded = sum(int(row["pixels_repaired"]) for row in entry["rows"])
        assert reported == recorded == len(changes) == np.count_nonzero(mask)
        for verdict, pixels in entry.get("review", {}).items():
            assert all(bool(mask[*pixel[1:]]) == (verdict == "accepted") for pixel in pixels)
        total += reported
    page = Path(folder, "unsalt-report.html").read_text("utf-8")
    assert f"{len(entries)} of {len(entries)} files cleaned" in page
    return total

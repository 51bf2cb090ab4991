"""What an independent reader sees in instruments' files, before and after.

Needs Java, and Bio-Formats' bioformats_package.jar on the CLASSPATH. FITS and HDF5 are read by
their own libraries. Cleaning with noise="extremes" makes sure that each file has repairs.
"""

import subprocess
import tempfile
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
from astropy.io import fits
from common import arguments, table

from napari_unsalt.io import clean_files


def bioformats(path):
    with tempfile.TemporaryDirectory() as folder:
        command = ["java", Path(__file__).with_name("Describe.java"), path, folder]
        lines = subprocess.run(
            command, capture_output=True, text=True, check=True
        ).stdout.splitlines()
        rows = [line.split("\t")[1:] for line in lines if line.startswith("series")]
        kinds = [np.dtype(row[0].replace("float", "f4")).newbyteorder(row[1]) for row in rows]
        pixels = [np.fromfile(f"{folder}/{k}", kind) for k, kind in enumerate(kinds)]
    return [(row[0], *row[2:6]) for row in rows], [row[6] for row in rows], pixels


def astropy(path):
    with fits.open(path) as units:
        pixels = [np.array(unit.data) for unit in units if unit.data is not None]
        return [p.shape for p in pixels], [repr(unit.header) for unit in units], pixels


def hdf5(path):
    with h5py.File(path) as file:
        nodes = []
        file.visititems(lambda name, node: nodes.append(node))
        pixels = [np.asarray(node[()]) for node in nodes if isinstance(node, h5py.Dataset)]
        return [p.shape for p in pixels], [(n.name, dict(n.attrs)) for n in nodes], pixels


def formats(args):
    rows = []
    for source in sorted((args.data / "formats").iterdir()):
        with tempfile.TemporaryDirectory() as folder:
            is_set = source.is_dir() and source.suffix != ".zarr"  # its files hold two values only
            options = {"mask": np.eye(24, 18)} if is_set else {"noise": "extremes"}
            outcomes = clean_files(source, folder, extras=["changes"], **options)
            if failed := [outcome for outcome in outcomes if outcome.status != "done"]:
                print(failed[0])
                continue
            changes = pd.concat(map(pd.read_csv, Path(folder).glob("*_changes.csv")))
            first = min(source.glob("*.tif*")) if is_set else source
            output = next(
                p for p in sorted(Path(folder).iterdir()) if p.name.startswith(first.stem)
            )
            read = {".fits": astropy, ".h5": hdf5}.get(source.suffix, bioformats)
            (images, fields, old), (images_after, fields_after, new) = read(first), read(output)
            growth = output.stat().st_size / first.stat().st_size
        differing = sum(np.count_nonzero(a != b) for a, b in zip(old, new, strict=False))
        rows.append(
            [
                *(source.name, read.__name__, f"{len(images)}: {images[:1]}"),
                "same" if images == images_after else f"{len(images_after)}: {images_after[:1]}",
                "same" if fields == fields_after else "differ",
                *((changes["old"] != changes["new"]).sum(), differing, growth),
            ]
        )
    header = ["file", "reader", "series before", "after", "other fields"]
    table("Formats", [*header, "values that we changed", "that differ", "size ratio"], rows)


if __name__ == "__main__":
    formats(arguments(__doc__, {"formats": formats}, "formats/"))

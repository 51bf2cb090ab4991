"""What an independent reader sees in instruments' files, before and after.

Needs Java, and Bio-Formats' bioformats_package.jar on the CLASSPATH. FITS, HDF5, Zarr and MCD are
read by their own libraries. Cleaning with noise="extremes" makes sure that each file has repairs.
The environment variable PYTHON may name another Python to run the command with, such as the one
from .ci/windows-python.
"""

import os
import subprocess
import sys
import tempfile
from itertools import zip_longest
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import readimc
import zarr
from astropy.io import fits
from common import arguments, table
from PIL import Image

from napari_unsalt.io import save_mask

# Each reader returns the structure and calibration of each image, all other fields, and the pixels.


def bioformats(path):
    with tempfile.TemporaryDirectory() as folder:
        command = ["java", Path(__file__).with_name("Describe.java"), path, folder]
        lines = subprocess.run(
            command, capture_output=True, text=True, check=True
        ).stdout.splitlines()
        rows = [line.split("\t")[1:] for line in lines if line.startswith("series")]
        kinds = [np.dtype(row[0].replace("float", "f4")).newbyteorder(row[1]) for row in rows]
        pixels = [np.fromfile(f"{folder}/{k}", kind) for k, kind in enumerate(kinds)]
    return [(row[0], *row[2:-1]) for row in rows], [row[-1] for row in rows], pixels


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


def zarr_python(path):
    """Only the finest levels count among the pixels."""
    nodes = sorted(zarr.open(path, mode="r").members(max_depth=None))
    arrays = {name: node for name, node in nodes if isinstance(node, zarr.Array)}
    pixels = [array[:] for name, array in arrays.items() if name.endswith("/0")]
    fields = [(name, dict(node.attrs)) for name, node in nodes]
    return [(a.shape, a.dtype.name) for a in arrays.values()], fields, pixels


def mass_cytometry(path):
    """Bio-Formats reads no MCD."""
    with readimc.MCDFile(path) as file:
        listed = [each for slide in file.slides for each in slide.acquisitions]
        images = [(a.description, a.pixel_size_x_um, a.channel_labels) for a in listed]
        return images, file.schema_xml, list(map(file.read_acquisition, listed))


def pillow(path):
    """For one file of a set, which Bio-Formats will not open without the others."""
    with Image.open(path) as picture:
        return [(picture.size, picture.mode)], dict(picture.tag_v2), [np.asarray(picture)]


READERS = {".fits": astropy, ".h5": hdf5, ".zarr": zarr_python, ".mcd": mass_cytometry}


def size(path):
    return sum(file.stat().st_size for file in (path.rglob("*") if path.is_dir() else [path]))


def formats(args):
    rows, more = [], (args.data / "more-formats").glob("*")
    for source in [*sorted((args.data / "formats").iterdir()), *sorted(more)]:
        with tempfile.TemporaryDirectory() as folder:
            is_set = source.is_dir() and source.suffix != ".zarr"  # its files hold two values only
            options = ["--noise", "extremes"]
            if is_set:
                save_mask(mask := Path(folder, "marks.tif"), np.eye(24, 18))
                options = ["--mask", mask]
            command = [os.environ.get("PYTHON", sys.executable), "-m", "napari_unsalt", source]
            command += ["-o", folder, "--save-changes", "--save-mask", *options]
            if (run := subprocess.run(command, capture_output=True, text=True)).returncode:
                print(run.stdout, run.stderr)
                continue
            changes = pd.concat(map(pd.read_csv, Path(folder).glob("*_changes.csv")))
            first = min(source.glob("*.tif*")) if is_set else source
            output = next(
                p for p in sorted(Path(folder).iterdir()) if p.name.startswith(first.stem + ".")
            )
            read = READERS.get(source.suffix, pillow if "of_a_set" in source.name else bioformats)
            (images, fields, old), (images_after, fields_after, new) = read(first), read(output)
            growth = size(output) / size(first)
        old, new = (np.concatenate(pixels, axis=None) for pixels in (old, new))
        differing = np.count_nonzero(old != new) if len(old) == len(new) else "other sizes"
        unlike = [pair for pair in zip_longest(images, images_after) if pair[0] != pair[1]]
        rows.append(
            [
                *(source.name, read.__name__, len(images), unlike[0] if unlike else "same"),
                "same" if repr(fields) == repr(fields_after) else "differ",
                *((changes["old"] != changes["new"]).sum(), differing, growth),
            ]
        )
    header = ["file", "reader", "series", "structure and calibration", "other fields"]
    table("Formats", [*header, "values that we changed", "that differ", "size ratio"], rows)


if __name__ == "__main__":
    formats(arguments(__doc__, {"formats": formats}, "formats/"))

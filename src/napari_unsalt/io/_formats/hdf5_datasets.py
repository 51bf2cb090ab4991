"""Reading and patching the datasets of HDF5 files, whatever their layout."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import hdf5plugin
import numpy as np

from ..._base.errors import InputError
from ..._base.types import Array, DType
from .chunks import Chunked
from .image import Region, by_page, damaged
from .limits import Limits, check_chunks

_EXACT = {
    *(h5py.h5z.FILTER_DEFLATE, h5py.h5z.FILTER_SHUFFLE, h5py.h5z.FILTER_FLETCHER32),
    *(h5py.h5z.FILTER_SZIP, h5py.h5z.FILTER_LZF, hdf5plugin.BSHUF_ID, hdf5plugin.LZ4_ID),
    *(hdf5plugin.BLOSC_ID, hdf5plugin.ZSTD_ID, hdf5plugin.BZIP2_ID),
}
# Among the options of Blosc2: where its filter and its codec are, and the last that is lossless.
_BLOSC2_LOSSLESS = {5: hdf5plugin.Blosc2.DELTA, 6: 5}
_BEING_WRITTEN = "It is open for writing. Close it in the program that has it, and run again."


def open_hdf5(path: Path, mode: str = "r") -> Any:
    """Open a file without locking it: network drives often have no locks."""
    try:
        file = h5py.File(path, mode, locking=False)
    except OSError as error:
        if "already open for write" in str(error):
            raise InputError(_BEING_WRITTEN) from error
        if "file locking" not in str(error):
            raise
        file = h5py.File(path, mode)  # this process has it open already, with a lock
    if file.mode != mode:  # so what lies on the disk may be incomplete
        file.close()
        raise InputError(_BEING_WRITTEN)
    return file


def is_stored_elsewhere(node: Any) -> bool:
    """Tell whether writing to a dataset would write to another file."""
    return bool(node.is_virtual or node.external)


@dataclass(frozen=True)
class Pixels:
    """A dataset as an image: without any padding at its ends, and in the type that it means."""

    node: Any
    shape: tuple[int, ...]
    dtype: DType  # of the same size as the stored one

    def __getitem__(self, region: Region) -> Array:
        return np.asarray(self.node[region]).view(self.dtype)

    def __setitem__(self, region: Region, values: Array) -> None:
        self.node[region] = values.astype(self.dtype).view(self.node.dtype)

    def chunked(self, page_ndim: int) -> Chunked:
        """Return it with the shape in which it is best written."""
        return Chunked(self, self.node.chunks or by_page(self.shape, page_ndim))


def _is_exact(code: int, options: tuple[int, ...], dtype: DType) -> bool:
    if code == hdf5plugin.BLOSC2_ID:
        return all(options[k] <= last for k, last in _BLOSC2_LOSSLESS.items() if k < len(options))
    if code == h5py.h5z.FILTER_SCALEOFFSET:
        return dtype.kind != "f"
    return code in _EXACT


def check_storage(node: Any, first: int, limits: Limits) -> None:
    """Refuse a dataset that cannot be patched safely. Its planes start at the axis `first`."""
    limits.check(node.shape, node.dtype, math.prod(node.shape[first:]))
    filters = node.id.get_create_plist()
    for code, _, options, name in map(filters.get_filter, range(filters.get_nfilters())):
        if not _is_exact(code, options, node.dtype):
            raise InputError(
                f"{node.name} has the filter {name.decode(errors='replace') or code}, which might "
                "alter good pixels. Repack the file without it, with h5repack."
            )
    if node.chunks:
        limits.check(node.chunks, node.dtype, math.prod(node.chunks))
        check_chunks(node.shape[first:], node.chunks[first:])
        sizes: list[int] = []
        node.id.chunk_iter(lambda chunk: sizes.append(chunk.size))
        if max(sizes, default=0) > 2 * math.prod(node.chunks) * node.dtype.itemsize + 1024:
            raise damaged(f"a chunk of {node.name} is more than twice as large as its shape")
    limits.check_held(node.shape, node.nbytes, lambda _: node.id.get_storage_size())

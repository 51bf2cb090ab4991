"""The outputs for an xarray input. Release 0.1 gave NumPy arrays, and programs rely on both."""

from typing import Any

import numpy as np
from xarray import DataArray


def _is_boolean_image(key: Any) -> bool:
    return getattr(key, "ndim", 0) > 1 and getattr(key, "dtype", None) == np.dtype(bool)


def _bare(value: Any) -> Any:
    return value.data if isinstance(value, DataArray) else value


class ResultArray(DataArray):  # type: ignore[no-untyped-call]
    """A `DataArray` that behaves like a NumPy array wherever xarray would raise.

    It can be indexed with a mask of several axes, and has ``ravel``, ``reshape`` and so on.
    """

    __slots__ = ()

    def __getitem__(self, key: Any) -> Any:
        return self.data[_bare(key)] if _is_boolean_image(key) else super().__getitem__(key)

    def __setitem__(self, key: Any, value: Any) -> None:
        if _is_boolean_image(key):
            self.data[_bare(key)] = _bare(value)
        else:
            super().__setitem__(key, value)

    def __getattr__(self, name: str) -> Any:
        try:
            return super().__getattr__(name)
        except AttributeError:
            if name.startswith("_") or not hasattr(np.ndarray, name):
                raise
            return getattr(self.data, name)

    def copy(self, deep: bool = True, data: Any = None) -> Any:
        """Copy it. With other `data` it is no longer our output, and is a plain `DataArray`."""
        copy = super().copy(deep, data)
        return copy if data is None else DataArray(copy)

"""What the two ways of running the pipeline have in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Iterable, Sequence
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from ..core._types import Array
from .pipeline import Key, Pipeline

Listener: TypeAlias = (
    Callable[[float], object] | None
)  # is told the share done; may raise to cancel


class Reader(ABC):
    """Supplies the blocks of one input."""

    @abstractmethod
    def __call__(self, key: Key) -> Array:
        """Return a block."""

    def shipped(self, key: Key) -> Callable[[], Array]:
        """Return what gives the block in another process."""
        return partial(self, key)


class ArrayReader(Reader):
    """Reads an array of the image's shape."""

    def __init__(self, pipeline: Pipeline, array: Any) -> None:
        self._pipeline, self._array = pipeline, array

    def __call__(self, key: Key) -> Array:
        part = self._pipeline.layout.selection(key.plane, *self._pipeline.box(key))
        return np.asarray(self._array[part])


class MaskReader(ArrayReader):
    """Reads a mask in this process's memory. Other processes get only the bits that they need."""

    def shipped(self, key: Key) -> Callable[[], Array]:
        marks = self(key) != 0
        return partial(np.unpackbits, np.packbits(marks, axis=1), axis=1, count=marks.shape[1])


class Engine(ABC):
    """Follows a pipeline's rules."""

    pipeline: Pipeline

    @abstractmethod
    def arrays(self, steps: Sequence[str], progress: Listener = None) -> list[Any]:
        """Return outputs of the image's shape."""

    @abstractmethod
    def compute(self, keys: Sequence[Key], progress: Listener = None) -> list[Any]:
        """Return the results of `keys`."""

    @abstractmethod
    def stream(
        self, rows: Iterable[Sequence[Key]], poll: Callable[[], None]
    ) -> Generator[list[Any], None, None]:
        """Yield the results of each row of keys in order, with only a few under way at a time.

        `poll` is called on this thread while it waits, and may raise to cancel.
        """

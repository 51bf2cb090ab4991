"""The pipeline, its result, and the two ways to run it: on this machine, and through dask."""

from . import rules  # noqa: F401 (importing them fills the table of steps)

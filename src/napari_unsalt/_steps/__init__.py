"""The steps of the pipeline. Each is fitted once to a plane's sample, then applied by tile."""

from . import detectors, fills  # noqa: F401 (importing them fills the tables)

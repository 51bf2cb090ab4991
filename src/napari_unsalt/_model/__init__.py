"""Fit once, then apply: `fit.fit` makes a channel's model, and `clean.clean_block` uses it."""

from . import detectors, fills  # noqa: F401 (importing them fills the tables)

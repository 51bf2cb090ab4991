"""The public functions."""

from .._core import pipeline  # noqa: F401 (the core fills the tables of the settings' choices)

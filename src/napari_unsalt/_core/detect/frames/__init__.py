"""Differences between the frames of a stack."""

"""Compiled loops. A test holds each one equal to the NumPy form that it speeds up."""

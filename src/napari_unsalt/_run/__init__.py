"""Mapping `clean_block` over an image, with threads or with dask, and the result."""

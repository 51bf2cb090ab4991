"""The pipeline, its result, and the two ways to run it: on this machine, and through dask."""

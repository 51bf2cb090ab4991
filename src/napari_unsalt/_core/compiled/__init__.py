"""What the kernels share. A kernel is a compiled loop, in a file NAME_kernel.py beside its Python.

A kernel repeats the constants that it needs, because numba's cache notices changes only in the
kernel's own file. `_F` is float32, and `_U` makes an index unsigned, which spares numba a test for
negative indices. ``x != x`` tests for NaN.
"""

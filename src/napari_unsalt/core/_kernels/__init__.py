"""Compiled loops. Tests compare each with the NumPy version that it speeds up.

The two are close, but not equal bit for bit: the tests allow a difference of up to 2e-4, or 0.1 %
of the value. A kernel repeats the constants that it needs, because numba's cache notices changes
only in the kernel's own file. `_F` is float32, and `_U` makes an index unsigned, which spares numba
a test for negative indices. ``x != x`` tests for NaN.
"""

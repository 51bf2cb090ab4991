"""Plain NumPy versions of the compiled kernels. They define what the kernels must compute."""

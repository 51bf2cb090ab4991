import subprocess
import sys

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from images import hot
from numpy.testing import assert_allclose

from napari_unsalt import denoise
from napari_unsalt._core.compiled.simd import LANES, load, root, splat, store, total


@numba.njit(boundscheck=True, error_model="numpy")
def every_operation(x, at, out):
    a, b = load(x, at), load(x, 0)
    store(out, 0, (a + b) * (a - 2) / b)
    store(out, LANES, 1.5 * root(a) + (a < b) + 1 / splat(x[1]))
    return total(a)


@given(st.integers(0, 24), st.integers(0, 99))
def test_lanes_do_what_numpy_does(at, seed):
    x, out = np.random.default_rng(seed).random(40, np.float32) + 0.1, np.zeros(32, np.float32)
    a, b = x[at : at + LANES], x[:LANES]
    assert every_operation(x, at, out) == pytest.approx(a.sum(), rel=1e-5)
    assert_allclose(out, [*(a + b) * (a - 2) / b, *1.5 * a**0.5 + (a < b) + 1 / x[1]], rtol=1e-5)


@pytest.mark.parametrize(("at", "room"), [(-1, 32), (25, 32), (0, 31)])
def test_bounds_are_checked_when_numba_checks_its_own(at, room):
    with pytest.raises(IndexError, match="lanes"):
        every_operation(np.ones(40, np.float32), at, np.zeros(room, np.float32))


WITHOUT_SIMD = """
import sys
import numpy as np
import numba.core.typing.templates
numba.njit(lambda: 0)()  # numba itself has no more need of the name
del numba.core.typing.templates.ConcreteTemplate
from napari_unsalt import denoise
image = np.load(sys.argv[1])
np.save(sys.argv[1], [denoise(image, method=m).denoised for m in ("framelet", "nonlocal")])
"""


@pytest.mark.slow
def test_it_runs_without_the_private_parts_of_numba(tmp_path):
    image = hot((32, 40))[0]
    expected = [denoise(image, method=method).denoised for method in ("framelet", "nonlocal")]
    np.save(path := tmp_path / "a.npy", image)
    command = [sys.executable, "-c", WITHOUT_SIMD, path]
    run = subprocess.run(command, capture_output=True, text=True, check=False)
    assert run.stderr.count("so a slower one is used") == 3, run.stderr
    assert_allclose(np.load(path), expected, atol=1)
    assert (expected[0] != image).any()

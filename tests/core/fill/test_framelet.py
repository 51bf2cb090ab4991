import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import ndimage

from napari_unsalt._core.fill.framelet import LOW, analyse, synthesise
from napari_unsalt._core.fill.shrinkage import shrink

shapes = st.tuples(st.integers(1, 9), st.integers(1, 9))
FILTERS = np.array([[1, 2, 1], [-(2**0.5), 0, 2**0.5], [-1, 2, -1]]) / 4


@given(shapes)
def test_the_frame_is_tight_and_synthesis_is_the_adjoint(shape):
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=shape), rng.normal(size=(3, 3, *shape))
    assert_allclose(synthesise(analyse(x)), x, atol=1e-12)
    assert_allclose(np.vdot(analyse(x), y), np.vdot(x, synthesise(y)), atol=1e-10)


@given(shapes)
def test_bands_are_the_nine_filters_with_the_border_repeated(shape):
    x = np.random.default_rng(0).normal(size=shape)
    for i, j in np.ndindex(3, 3):
        expected = ndimage.correlate(x, np.outer(FILTERS[i], FILTERS[j]), mode="reflect")
        assert_allclose(analyse(x)[i, j], expected, atol=1e-12)


def test_the_papers_worked_example():
    x = np.zeros((5, 5))
    x[0, ::2] = 1
    along_rows = analyse(x[:, None, :])[LOW, LOW, :, 0]
    assert_allclose(along_rows[0], [0.75, 0.5, 0.5, 0.5, 0.75])


@given(st.floats(0, 5), st.floats(0.05, 1))
def test_shrinkage_follows_its_formula(t, p):
    x = np.array([-7, -1, -0.01, 0.3, 2, 40])
    expected = np.sign(x) * np.maximum(abs(x) - t ** (2 - p) * abs(x) ** (p - 1), 0)
    assert_allclose(shrink(x, t, p), expected, atol=1e-12)
    assert shrink(np.zeros(1), t, p) == 0


def test_p_of_one_is_the_soft_threshold():
    assert_allclose(shrink(np.array([-3, -0.5, 0, 1, 2.5]), 1, 1), [-2, 0, 0, 0, 1.5])

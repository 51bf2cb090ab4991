import numpy as np
import pytest
import references.fill
from hypothesis import given
from hypothesis import strategies as st
from images import smooth, struck
from numpy.testing import assert_allclose
from scipy.sparse.linalg import LinearOperator, cg

from napari_unsalt._base.settings import Settings
from napari_unsalt._core.fill import (
    averages,
    patches,
    sft_lp,
    sft_lp_kernel,
    steered,
    steered_kernel,
)
from napari_unsalt._core.fill.blend import fit_blend
from napari_unsalt._core.fill.framelet import analyse, synthesise


def test_the_closed_form_update_is_what_conjugate_gradients_find():
    rng, shape, penalty = np.random.default_rng(0), (7, 6), 0.3
    weight, data, bands = (
        0.8 * struck(shape, 0.6),
        rng.normal(size=shape),
        rng.normal(size=(3, 3, *shape)),
    )

    def normal_matrix(x):
        x = x.reshape(shape)
        return (weight * x + penalty * synthesise(analyse(x))).ravel()

    right = weight * data + penalty * synthesise(bands)
    expected, _ = cg(
        LinearOperator((42, 42), normal_matrix, dtype=float), right.ravel(), rtol=1e-12
    )
    assert_allclose(sft_lp.solve_part(weight, data, penalty, synthesise(bands)).ravel(), expected)


def test_admm_improves_on_its_start_and_stops_when_told():
    clean, missing = smooth((40, 40)).astype(np.float32), struck((40, 40), 0.4)
    start = averages.first_guess(clean * ~missing, missing)
    rounds = list(
        sft_lp.iterate(
            start, 1.0 - missing, sft_lp.Parameters(**Settings(max_iter=30, tol=0).paper)
        )
    )
    assert len(rounds) == 30
    assert np.abs(sum(rounds[-1]) - clean).mean() < 0.8 * np.abs(start - clean).mean()
    assert (
        len(
            list(sft_lp.iterate(start, 1.0 - missing, sft_lp.Parameters(**Settings(tol=0.5).paper)))
        )
        == 1
    )


@given(st.integers(1, 40), st.integers(1, 40), st.sampled_from([1, 2, 8, 64]))
def test_the_compiled_blur_equals_numpy(height, width, step):
    a = np.random.default_rng(0).random((2, height, width), np.float32)
    b = a.copy()
    references.fill.spread(a, step)
    averages.spread(b, step)
    assert_allclose(a, b, atol=1e-6)


@given(
    st.tuples(st.integers(1, 3), st.integers(1, 20), st.integers(1, 40)),
    st.sampled_from([0.02, 0.5]),
    st.sampled_from([steered.EDGES, steered.SMOOTH]),
)
def test_the_compiled_descent_equals_numpy(shape, density, prior):
    planes = np.random.default_rng(1).normal(size=shape).astype(np.float32)
    whiten = np.eye(shape[0]) + 0.3
    problem = (
        steered.patterns(struck(shape, density)),
        steered.projectors(whiten),
        prior._replace(rounds=4),
    )
    assert_allclose(
        steered_kernel.relax(planes, *problem), steered.relax(planes, *problem), atol=2e-4
    )


@pytest.mark.parametrize("shape", [(1, 34, 45), (1, 9, 6), (3, 30, 38)])
def test_the_compiled_patch_vote_equals_numpy(shape):
    planes, missing = (smooth(shape, 1) / 20).astype(np.float32), struck(shape, 0.3)
    fast, slow = (
        next(patches.refine(planes, missing, np.eye(shape[0]), vote))
        for vote in (patches.vote_compiled, patches.vote)
    )
    assert_allclose(fast, slow, atol=1e-4)
    assert np.array_equal(fast[~missing], planes[~missing])


@given(st.floats(0, 50), st.floats(0.01, 1), st.floats(0, 1))
def test_the_compiled_split_step_equals_numpy(threshold, p, gamma):
    rng = np.random.default_rng(0)
    R, U = (rng.normal(size=(2, 500)) * np.geomspace(1e-4, 1e4, 500)).astype(np.float32)
    exact_U = U.astype(float)
    expected = sft_lp.split_step(R.astype(float), exact_U, threshold, p, gamma)
    scale = np.abs(R) + np.abs(U)
    assert_allclose(
        sft_lp_kernel.split_step(R, U, threshold, p, gamma) / scale, expected / scale, atol=1e-5
    )
    assert_allclose(U / scale, exact_U / scale, atol=1e-5)


def test_a_blend_finds_the_estimate_that_is_right():
    rng = np.random.default_rng(0)
    truth = rng.normal(size=3000)
    estimates = truth + rng.normal(size=(3, 3000)) * [[1], [0.01], [1]]
    blend = fit_blend(estimates, rng.random(3000), truth, np.array([0.8, 0.1, 0.1]))
    assert_allclose(blend.weights, [[0, 1, 0]] * 2, atol=0.01)

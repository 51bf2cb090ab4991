import zipfile
from importlib.resources import files

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from images import struck
from numpy.testing import assert_allclose, assert_array_equal
from references import specks as reference

from napari_unsalt._core.detect.profile.noise_model import NoiseFloor, fit_noise
from napari_unsalt._core.detect.specks import candidates, classifier, features, network
from napari_unsalt._core.detect.specks import candidates_kernel as compiled
from training import examples, suite


@pytest.mark.parametrize("name", suite.SCENES)
def test_the_fixed_suite_of_scenes(name):
    score = suite.score(name)
    assert score.passed, score


@given(st.integers(1, 40), st.integers(1, 40), st.sampled_from([0, 0.05, 0.6]), st.integers(0, 99))
def test_the_compiled_candidates_equal_numpy(height, width, unknown, seed):
    plane = np.random.default_rng(seed).standard_cauchy((height, width)).round(1)
    x = candidates.padded(np.where(struck(plane.shape, unknown, seed), np.nan, plane))
    noise = NoiseFloor(0.1, 0.3, -1)
    sites = reference.screen(x, noise, 3.3)
    measured = reference.measure(x, sites, noise)
    assert_allclose(compiled.measure(x, sites, noise), measured, rtol=1e-4, atol=1e-5)
    tall = measured[:, candidates.VALUE] != measured[:, candidates.MEDIAN]
    maps = np.zeros((2, tall.sum(), features.COLUMNS), np.float32)
    for module, out in zip((reference, compiled), maps, strict=True):
        module.describe(x, sites[tall], measured[tall], out)
    assert_allclose(*maps, atol=1e-6)


@given(st.integers(0, 110), st.integers(1, 50), st.sampled_from([32, 96]))
def test_the_compiled_layer_equals_numpy_and_keeps_rows_apart(rows, depth, width):
    rng = np.random.default_rng(0)
    x, weights = (rng.normal(size=s).astype(np.float32) for s in ((rows, depth), (depth, width)))
    out = network.dense_compiled(x, weights, weights[0])
    assert_allclose(out, network.dense(x, weights, weights[0]), atol=1e-4)
    assert_array_equal(network.dense_compiled(x[5:], weights, weights[0]), out[5:])


def test_the_weights_are_small_and_hold_no_pickle():
    path = files(network.__package__) / "weights.npz"
    assert len(path.read_bytes()) < 1_000_000
    with zipfile.ZipFile(path) as archive, np.load(path, allow_pickle=False) as arrays:
        assert all(name.endswith(".npy") for name in archive.namelist())
        assert all(arrays[name].dtype == np.float32 for name in arrays)


def test_the_shares_follow_the_evidence():
    likelihoods = np.repeat([[9.0, 1, 1], [1, 9, 1]], [900, 100], axis=0)
    shares = classifier.fit_shares(likelihoods, np.full(3, 0.1))
    assert shares.sum() == pytest.approx(1000.3)
    assert shares[0] > 10 * shares[1] > 100 * shares[2]


@pytest.mark.parametrize("hot", [0, 0.05])
def test_the_noise_model_finds_read_and_shot_noise_among_hot_pixels(hot):
    rng, light = np.random.default_rng(0), np.linspace(0, 400, 256)[:, None] * np.ones(256)
    plane = rng.poisson(light) + rng.normal(0, 5, light.shape) + 3000 * struck(light.shape, hot)
    sigmas = 400 * fit_noise((plane / 400).astype(np.float32)).sigma(np.array([0.1, 0.9]))
    assert_allclose(sigmas, np.sqrt([25 + 40, 25 + 360]), rtol=0.1 + 3 * hot)


def test_the_simulator_is_seeded_and_shows_good_and_bad():
    first, again = examples.batch((0, 0)), examples.batch((0, 0))
    for a, b in zip(first, again, strict=True):
        assert_array_equal(a, b)
        assert np.isfinite(a).all()
    assert {network.Class.NOISE, network.Class.HOT, network.Class.DETAIL} <= {*first.labels.flat}

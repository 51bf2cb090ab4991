"""`auto` repairs a pixel only on evidence, and says which."""

import numpy as np
import pytest
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st
from images import hot, photo, recorded, smooth, spot_fields, struck, warm_pixels
from numpy.testing import assert_array_equal
from scipy import ndimage
from skimage import data, exposure, segmentation

from napari_unsalt import add_noise, denoise, detect
from napari_unsalt.io import clean_files

SEEDS = pytest.mark.parametrize("seed", range(3))


def micrograph(side=256, seed=0):
    return recorded(2 * smooth((side, side), 5, seed), seed=seed)


def test_each_repair_names_its_evidence():
    stack = recorded(spot_fields(12, 1.3), warm := warm_pixels()).astype(np.float32)
    stack[3, 60, 60] += 5000
    stack[4, 70, 70] = np.nan
    reasons = denoise(stack).changes.set_index(["axis_0", "y", "x"])["evidence"]
    assert (reasons[3, 60, 60], reasons[4, 70, 70]) == ("sharpness", "given")
    assert reasons[0, *np.unravel_index(warm.argmax(), warm.shape)] == "camera"
    salted = add_noise(photo(), 0.2)
    assert {*denoise(salted).changes["evidence"]} == {"impulse statistics"}
    assert {*denoise(salted, noise="salt-pepper").changes["evidence"]} == {"given"}
    stack[5, 80:86, 80:86] += 900
    reasons = denoise(stack, noise="transients").changes.set_index(["axis_0", "y", "x"])["evidence"]
    assert "other frames" in {*reasons[5]}


@settings(max_examples=10)
@given(st.integers(0, 99))
def test_no_repair_goes_against_its_kind(seed):
    warm = warm_pixels(64, seed, 0.01) / 10
    changes = denoise(recorded(spot_fields(12, 1.0, 64, seed), warm, seed)).changes
    moves = changes["new"].astype(float) - changes["old"]
    assert (moves[changes["kind"] == "hot"] <= 0).all()
    assert (moves[changes["kind"] == "dead"] >= 0).all()


def test_the_scene_beside_a_hot_pixel_is_seldom_repaired_with_it():
    image, truth = data.gravel().astype(float), struck((512, 512), 0.005)
    mask = detect(image + 400 * truth)
    assert mask[truth].mean() > 0.95
    assert mask[~truth].sum() < 0.005 * truth.sum()


@SEEDS
def test_the_speckle_that_deconvolution_leaves_in_a_dim_glow_stays(seed):
    image = np.zeros((256, 320))
    image[:, :100] = recorded(20 * smooth((256, 100), 5, seed), seed=seed)
    image[:, 220:] = np.random.default_rng(seed).lognormal(-3.5, 2.8, (256, 100)).clip(0, 300)
    assert not detect(np.rint(image).astype(np.uint16)).any()


def test_hot_pixels_that_crowd_in_a_corner_are_repaired_beside_a_black_area():
    image, is_hot = micrograph(), struck((256, 256), 0.001)
    is_hot[160:, :96] = struck((96, 96), 0.02)
    image[:, 30:60] = 0
    assert detect(image + 3000 * is_hot)[is_hot].mean() > 0.9


@SEEDS
@pytest.mark.parametrize("shape", [(400, 400), (10, 128, 128)])
def test_a_few_photons_on_an_empty_ground_are_no_defects(shape, seed):
    result = denoise(np.random.default_rng(seed).poisson(2e-4, shape).astype(np.uint8))
    assert (result.findings.repaired, result.findings.doubtful) == (0, 0)


@SEEDS
def test_high_specks_that_could_be_photons_are_listed(seed):
    rng, is_hot = np.random.default_rng(seed), struck((256, 256), 0.002, seed + 9)
    heights = np.rint(10 ** rng.uniform(1, 2, is_hot.shape))
    result = denoise(rng.poisson(2e-4, is_hot.shape) + is_hot * heights)
    assert result.findings.repaired + result.findings.doubtful > 0.9 * is_hot.sum()


def test_a_hot_pixel_stands_out_of_sparse_photons():
    counts = np.random.default_rng(0).poisson(0.01, (200, 200))
    counts[50, 60] = 300
    assert np.argwhere(detect(counts)).tolist() == [[50, 60]]


@pytest.mark.parametrize("values", [np.arange(1, 61), [255] * 60, [255] * 3])
@pytest.mark.parametrize("copies", [1, 3, 8])
def test_point_labels_and_masks_of_points_stay(values, copies):
    points = np.zeros((200, 200), np.uint16)
    points.flat[np.random.default_rng(0).choice(points.size, len(values), replace=False)] = values
    assert not detect(np.array([points] * copies)).any()


def test_the_gaps_between_labels_are_no_pepper():
    seeds = ndimage.label(struck((200, 200), 0.004))[0]
    labels = segmentation.expand_labels(seeds, 200)
    labels[ndimage.maximum_filter(labels, 2) != labels] = 0
    assert not detect(labels.astype(np.uint16)).any()


@pytest.mark.parametrize(("rate", "top"), [(0.014, 9), (0.05, 1), (0.3, 1)])
def test_sparse_counts_and_one_bit_frames_are_no_drawings(rate, top):
    counts = np.random.default_rng(0).poisson(rate, (256, 256)).clip(0, top)
    findings = denoise(counts).findings
    assert (findings.drawn, findings.repaired) == (0, 0)


def test_copies_and_multiples_of_a_frame_prove_no_fixed_defect():
    rng = np.random.default_rng(0)
    frame = rng.gamma(rng.poisson(0.03, (128, 128)), 40) + rng.normal(100, 2, (128, 128))
    assert detect(frame * np.array([1, 1, 2, 1, 1, 1, 0.5, 1])[:, None, None]).mean() < 1e-4


@pytest.mark.parametrize("name", ["grass", "gravel", "noise"])
def test_equalising_makes_no_impulses_but_hides_none(name):
    noise = np.random.default_rng(0).normal(smooth((300, 300), 10), 25)
    image = noise if name == "noise" else getattr(data, name)()
    assert not denoise(np.rint(255 * exposure.equalize_hist(image))).findings.random_valued
    if name != "noise":
        garbage = np.random.default_rng(1).integers(0, 256, image.shape)
        noisy = np.where(struck(image.shape, 0.3), garbage, image)
        assert denoise(noisy).findings.random_valued > 0.2 * image.size


def test_the_dark_tail_that_a_logarithm_makes_is_not_dead_pixels():
    noise = np.random.default_rng(0).normal(smooth((512, 512), 20) / 100, 1)
    assert detect(np.log(noise - noise.min() + 0.01)).mean() < 1e-4


@pytest.mark.parametrize("frames", [1, 8])
@pytest.mark.parametrize("overlay", ["white grid", "black grid", "scale bar"])
def test_drawn_lines_stay(overlay, frames):
    stack = np.array([micrograph(seed=seed) for seed in range(frames)])
    if overlay == "scale bar":
        stack[:, -20, 20:70] = stack.max()
    else:
        stack[:, 60::64] = stack[:, :, 60::64] = stack.max() if "white" in overlay else 0
    assert not detect(stack).any()


@pytest.mark.parametrize("paper", [0, 46])
def test_a_rule_from_edge_to_edge_of_a_data_bar_stays(paper):
    image = micrograph()
    image[200:] = paper
    image[230] = 128
    assert not detect(image).any()


def test_a_line_that_is_clipped_for_a_part_of_its_length_is_not_drawn():
    image = micrograph()
    image[:, 100] = (image[:, 100] - 300.0).clip(0)
    image[100:130, 100] = 0
    assert detect(image)[:, 100].mean() > 0.95


@SEEDS
def test_rows_that_are_measurements_of_their_own_are_doubtful_at_most(seed):
    gains = np.random.default_rng(seed).uniform(0.92, 1.08, (60, 1))
    gains[[9, 37]] = 1.6
    assert not detect(recorded(gains * (300 + 3 * smooth((600,), 8, seed)), seed=seed)).any()


@pytest.mark.parametrize("turns", range(4))
def test_a_bad_line_on_the_border_is_listed(turns):
    light = smooth((128, 128), 5)
    light[0] *= 2.5
    result = denoise(np.rot90(recorded(light), turns))
    listed = np.array(result.mask)
    listed[result.doubtful["y"], result.doubtful["x"]] = True
    assert np.rot90(listed, -turns)[0].mean() > 0.9


def shared_specks(ratios):
    """Return four channels in which 60 pixels are raised, by these `ratios` of 600 counts."""
    image = np.array([micrograph(128, seed) for seed in range(4)], float)
    at = np.random.default_rng(1).choice(128 * 128, 60, replace=False)
    image.reshape(4, -1)[:, at] += 600 * ratios
    return image


def test_specks_that_channels_share_are_defects_only_in_steady_ratios():
    steady = denoise(shared_specks(np.array([[1], [1], [0.5], [0]])), channel_axis=0)
    assert steady.findings.hot > 0.95 * 180
    ratios = 3 ** np.random.default_rng(2).uniform(-1, 1, (4, 60)) * [[1], [1], [1], [0]]
    varying = denoise(shared_specks(ratios), channel_axis=0)
    assert varying.findings.hot < 0.25 * varying.findings.doubtful
    assert {*varying.doubtful["evidence"]} <= {"camera", "sharpness"}


@SEEDS
def test_dense_faint_hot_pixels_get_the_same_verdicts_in_a_crop(seed):
    rng, light = np.random.default_rng(seed), np.linspace(150, 400, 400) * np.ones((400, 1))
    warm = struck(light.shape, 0.03, seed + 9) * rng.exponential(40, light.shape)
    image = recorded(light, warm, seed)
    whole = detect(image)
    parts = np.block([[detect(q) for q in np.hsplit(half, 2)] for half in np.vsplit(image, 2)])
    assert 2 * (whole & parts).sum() > 0.75 * (whole.sum() + parts.sum())
    assert whole[warm > 120].mean() > 0.3
    assert whole[warm == 0].sum() < 0.05 * whole.sum()


def test_a_flip_changes_no_verdict_of_a_large_plane():
    image, truth = hot((700, 900))
    image[truth] //= 7
    mask = detect(image)
    assert (detect(image[::-1, ::-1])[::-1, ::-1] != mask).sum() <= 0.01 * mask.sum()


@SEEDS
def test_a_stack_finds_pixels_that_are_hot_only_at_times(seed):
    rng, light = np.random.default_rng(seed), 4 * smooth((128, 128), 4, seed)
    is_on = ndimage.uniform_filter1d(rng.random((30, 128, 128)), 4, axis=0) > 0.6
    extra = is_on * struck(light.shape, 0.005, seed) * 12 * np.sqrt(light)
    assert detect(recorded(np.array([light] * 30), extra, seed))[extra > 0].mean() > 0.95


def ome_tiff(path, image, instrument="", channel=""):
    text = tifffile.OmeXml()
    size = {"PhysicalSizeX": 1.0, "PhysicalSizeY": 1.0}
    text.addimage(
        image.dtype, image.shape, (len(image), 1, 1, *image.shape[1:], 1), axes="TYX", **size
    )
    xml = text.tostring().replace(
        "<Image ", f'<Instrument ID="Instrument:0">{instrument}</Instrument><Image '
    )
    xml = xml.replace("<Channel ", f"<Channel {channel} ")
    tifffile.imwrite(path, image, description=xml.encode(), metadata=None, photometric="minisblack")
    return path


@pytest.mark.parametrize(
    "said",
    [
        {"instrument": '<Detector ID="Detector:0" Type="PMT"/>'},
        {"channel": 'AcquisitionMode="LaserScanningConfocalMicroscopy"'},
    ],
)
def test_a_point_scanning_detector_has_no_hot_pixels_unless_the_user_says_so(tmp_path, said):
    stack = recorded(spot_fields(8, 1.3), warm_pixels())
    path = ome_tiff(tmp_path / "a.ome.tif", stack, **said)
    (outcome,) = clean_files(path, tmp_path / "auto")
    assert_array_equal(tifffile.imread(tmp_path / "auto" / path.name), stack)
    assert outcome.channels[0].findings.doubtful > 400
    (outcome,) = clean_files(path, tmp_path / "told", noise="hot-pixels")
    assert outcome.channels[0].findings.hot > 400


def test_where_the_pixels_are_too_large_for_the_objective_a_speck_must_be_surer(tmp_path):
    light = np.full((1, 256, 256), 400)
    image, repaired = recorded(light, 120 * struck(light.shape, 0.002)), []
    for aperture in (0.1, 0.9):
        objective = f'<Objective ID="Objective:0" LensNA="{aperture}"/>'
        (outcome,) = clean_files(
            ome_tiff(tmp_path / f"{aperture}.ome.tif", image, objective), tmp_path / "out"
        )
        repaired.append(outcome.channels[0].findings.hot)
    assert repaired[1] < 0.8 * repaired[0]


@SEEDS
def test_the_labels_of_a_noisy_mask_are_left_alone(seed):
    image = recorded(0.02 * smooth((280, 280), 5, seed), seed=seed)
    labels = ndimage.label(image > np.percentile(image, 85))[0]
    result = denoise(labels)
    assert result.findings.drawn == labels.size
    assert not result.mask.any()


@SEEDS
@pytest.mark.parametrize("count", [30, 3000])
def test_hot_pixels_of_many_heights_on_a_blank_frame_are_not_labels(seed, count):
    rng, frame = np.random.default_rng(seed), np.zeros((256, 256), np.uint16)
    frame.put(rng.choice(frame.size, count, replace=False), rng.integers(100, 4000, count))
    assert not denoise(frame).findings.drawn


@SEEDS
@pytest.mark.parametrize("turns", range(4))
def test_an_object_that_the_border_cuts_is_no_track(turns, seed):
    rows, cols = np.indices((200, 200))
    rim = 12_000 * np.exp(-(((rows - 60) / 2) ** 2) - cols / 0.3)
    image = np.random.default_rng(seed).normal(150 + rim, 15).astype(np.uint16)
    image[180, 20:80] = image.max()  # a scale bar, which makes the network expect tracks
    assert not detect(np.rot90(image, turns)).any()


@SEEDS
def test_the_rules_of_a_data_bar_stay_after_its_contrast_was_adapted(seed):
    image = np.random.default_rng(seed).normal(60, 8, (400, 400)).clip(1, 254).astype(np.uint8)
    image[330:] = 24 + np.arange(70)[:, None] // 8
    image[330:, 150] = 175 - np.arange(70) // 2
    assert detect(image).sum() < 10


@pytest.mark.parametrize(("length", "is_repaired"), [(150, False), (400, True)])
def test_a_line_without_noise_beside_it_is_bad_only_if_it_is_long(length, is_repaired):
    image = np.random.default_rng(0).normal(60, 8, (400, 400)).astype(np.uint8)
    image[:, 100:200] = 24 + np.arange(400)[:, None] // 8
    image[-length:, 150] += 100
    result = denoise(image)
    assert result.mask[-length:, 150].mean() == pytest.approx(float(is_repaired), abs=0.1)
    assert is_repaired or result.findings.doubtful > 0.9 * length

import json

import imagecodecs
import numpy as np
import pytest
import zarr
from images import hot, photo, smooth
from napari.components import ViewerModel
from npe2 import PluginManifest
from numpy.testing import assert_array_equal
from ome_zarr.format import FormatV04, FormatV05
from ome_zarr.io import parse_url
from ome_zarr.reader import Reader
from PIL import Image

from napari_unsalt import add_noise, denoise
from napari_unsalt.io import clean_files, load_mask, save_mask


def clean(source, name=None, **options):
    (outcome,) = clean_files(source, source.parent / "out", extras=["mask", "texture"], **options)
    assert outcome.status == "done", outcome
    return source.parent / "out" / (name or source.name)


def write_ome_zarr(path, stack, version):
    axes = [{"name": "c", "type": "channel"}]
    axes += [{"name": name, "type": "space", "unit": "micrometer"} for name in "zyx"]
    datasets = [
        {
            "path": str(k),
            "coordinateTransformations": [{"type": "scale", "scale": [1, 2 * n, n, n]}],
        }
        for k, n in enumerate([1, 2])
    ]
    channels = [
        {"label": n, "color": "FFFFFF", "window": {"start": 0, "end": 9, "min": 0, "max": 9}}
        for n in ("a", "=b")
    ]
    ome = {"multiscales": [{"axes": axes, "datasets": datasets}], "omero": {"channels": channels}}
    (ome if version.zarr_format == 3 else ome["multiscales"][0])["version"] = version.version
    attributes = {"ome": ome} if version.zarr_format == 3 else ome
    group = zarr.create_group(path, zarr_format=version.zarr_format, attributes=attributes)
    group.create_array("0", data=stack, chunks=(1, 3, 32, 32))
    group.create_array("1", data=stack[:, ::2, ::2, ::2])
    group.create_group("labels").create_array("cells", data=np.arange(4))


@pytest.mark.parametrize("version", [FormatV04(), FormatV05()])
def test_ome_zarr_is_read_back_with_its_metadata(tmp_path, version, npe2pm):
    npe2pm.register(PluginManifest.from_distribution("napari-ome-zarr"))
    source, stack = tmp_path / "in.ome.zarr", hot((2, 4, 48, 56))[0]
    write_ome_zarr(source, stack, version)
    output, expected = clean(source), denoise(stack).denoised
    before, after = (next(iter(Reader(parse_url(path))())) for path in (source, output))
    assert after.metadata == before.metadata
    assert_array_equal(after.data[0], expected)
    assert_array_equal(after.data[1], expected[:, ::2, ::2, ::2])
    assert zarr.open(output).metadata.zarr_format == version.zarr_format
    assert_array_equal(zarr.open(output)["labels/cells"], np.arange(4))
    assert_array_equal(
        zarr.open(output.with_name("in_mask.ome.zarr"))["0"][:] > 0, denoise(stack).mask
    )
    layers = ViewerModel().open(str(output), plugin="napari-ome-zarr")
    assert [tuple(layer.scale) for layer in layers] == [(2, 1, 1)] * 2
    assert layers[1].name.endswith("=b")
    assert_array_equal(
        zarr.open(clean(source, overwrite=True, mask=np.zeros((48, 56))))["0"], stack
    )


def test_a_bare_zarr_array_and_an_empty_giant(tmp_path):
    stack = hot((2, 48, 56))[0]
    zarr.create_array(tmp_path / "a.zarr", data=stack, chunks=(1, 16, 16), shards=(2, 32, 32))
    assert_array_equal(zarr.open(clean(tmp_path / "a.zarr")), denoise(stack).denoised)
    header = json.loads((tmp_path / "a.zarr/zarr.json").read_text()) | {"shape": [5000, 4000, 4000]}
    (tmp_path / "a.zarr/zarr.json").write_text(json.dumps(header))
    assert "almost no data" in clean_files(tmp_path / "a.zarr", tmp_path / "other")[0].message


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
@pytest.mark.parametrize("samples", [1, 2, 3, 4])
def test_png_keeps_its_depth_and_alpha(tmp_path, dtype, samples):
    noisy = add_noise((smooth((40, 44, samples)) * (np.iinfo(dtype).max // 255)).astype(dtype), 0.2)
    (tmp_path / "a.png").write_bytes(imagecodecs.png_encode(noisy))
    result = np.atleast_3d(imagecodecs.png_decode(clean(tmp_path / "a.png").read_bytes()))
    colours = 3 if samples > 2 else 1
    assert_array_equal(
        result[..., :colours], denoise(noisy[..., :colours], channel_axis=-1).denoised, strict=True
    )
    assert_array_equal(result[..., colours:], noisy[..., colours:])


@pytest.mark.parametrize("bits", [4, 8])
def test_a_palette_png_keeps_its_palette_and_good_indices(tmp_path, bits):
    rng, count = np.random.default_rng(0), 2**bits
    order, levels = rng.permutation(count), np.linspace(0, 255, count).astype(np.uint8)
    truth = (smooth((64, 64), 5) / 255 * count).astype(np.uint8)
    noisy = add_noise(truth, 0.1, values=(0, count - 1))
    picture = Image.fromarray(np.argsort(order).astype(np.uint8)[noisy])
    picture.putpalette(np.repeat(levels[order], 3).tolist())
    picture.save(tmp_path / "a.png", bits=bits, dpi=(300, 300))
    with Image.open(clean(tmp_path / "a.png")) as result:
        assert (result.mode, result.getpalette()) == ("P", picture.getpalette())
        assert result.info["dpi"] == pytest.approx((300, 300), abs=0.01)
        values = order[np.asarray(result)]
    assert_array_equal(values[noisy == truth], truth[noisy == truth])
    assert np.abs(values - truth).max() <= 4


def test_a_jpeg_gets_a_warning_and_a_lossless_output(tmp_path):
    Image.fromarray(photo()).save(tmp_path / "a.JPG")
    (outcome,) = clean_files(tmp_path / "a.JPG", tmp_path / "out")
    assert "smeared" in outcome.warnings[0]
    with Image.open(tmp_path / "a.JPG") as before, Image.open(tmp_path / "out/a.png") as after:
        assert_array_equal(after, denoise(np.asarray(before)).denoised)


@pytest.mark.parametrize(
    "array", [np.asfortranarray(hot((2, 40, 44))[0]), hot((40, 44))[0].astype(">f4")]
)
def test_npy_keeps_its_dtype(tmp_path, array):
    np.save(tmp_path / "a.npy", array)
    assert_array_equal(np.load(clean(tmp_path / "a.npy")), denoise(array).denoised, strict=True)


def test_npy_and_png_that_are_not_what_they_claim_are_refused(tmp_path):
    np.save(tmp_path / "objects.npy", np.array([[{}, {}]]))
    np.save(tmp_path / "short.npy", photo())
    Image.fromarray(photo()).save(tmp_path / "short.png")
    for path in tmp_path.glob("short.*"):
        path.write_bytes(path.read_bytes()[:500])
    outcomes = clean_files(tmp_path, tmp_path / "out")
    assert ["damaged" in outcome.message for outcome in outcomes] == [True] * 3


@pytest.mark.parametrize("shape", [(20, 30), (3, 20, 30), (20, 30, 3), (2, 1, 20, 30)])
def test_a_mask_comes_back_as_it_was_saved(tmp_path, shape):
    mask = hot(shape, density=0.1)[1]
    save_mask(tmp_path / "m.tif", mask)
    np.save(tmp_path / "m.npy", mask)
    for name in ("m.tif", "m.npy"):
        assert_array_equal(load_mask(tmp_path / name), mask, strict=True)

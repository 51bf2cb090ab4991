"""What the manual shows goes on working, so this lists it. A name may be added, but not removed."""

import inspect
import pkgutil

import pytest
from images import hot
from npe2 import PluginManifest

from napari_unsalt import denoise
from napari_unsalt.cli import _parser

# Each function, with the arguments that the manual names. Those before the star may be positional.
FUNCTIONS = {
    "denoise": "image * method noise mask defects protect camera origin channel_axis progress",
    "detect": "image *",
    "add_noise": "image density *",
    "calibrate": "frames * exposure",
    "check_cleaning": "image * labels spot_sigma",
    "find_defects": "stack *",
    "save_settings": "path *",
    "load_settings": "path *",
    "psnr": "clean image * channel_axis",
    "ssim": "clean image * channel_axis",
    "gmsd": "clean image * channel_axis",
    "Camera.load": "path *",
    "Camera.compare": "self earlier *",
    "Cleaner": "camera known_only * origin binning protect channel_axis",
    "Cleaner.fit": "self frames *",
    "Cleaner.__call__": "self frame * out",
    "io.clean_files": "inputs output * watch convert",
    "io.save_mask": "path mask *",
    "io.load_mask": "path *",
    "viewer.open_file": "viewer path *",
    "viewer.denoise_layer": "viewer layer * block extras",
    "viewer.denoise_layers": "viewer layers * block extras",
    "viewer.detect_layer": "viewer layer * block",
    "viewer.find_layer_defects": "viewer layer * block",
}
RESULT = """denoised mask cartoon texture estimated_rmse findings findings_by_plane changes doubtful
methods settings"""
FINDINGS = """kinds hot dead track line streak transient band doubtful stranded drawn too_narrow
masked advice"""
FLAGS = """
--axes --binning --camera --darks --defects --each-file-alone --frame-axis --help --link-channels
--mask --max-gigabytes --max-plane-megapixels --noise --origin --overwrite --protect --report
--save-camera --save-cartoon --save-changes --save-defects --save-mask --save-texture --scheduler
--settings --volume --compare-camera --watch --compile --convert
"""
COMMANDS = """
denoise batch evaluate check camera sample_cell sample_tissue sample_time_lapse sample_channels
sample_worn_camera write_ome_tiff write_imagej write_ome_zarr read
"""


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_takes_the_arguments_that_the_manual_shows(name):
    signature = inspect.signature(pkgutil.resolve_name(f"napari_unsalt:{name}"))
    positional, by_name = (part.split() for part in FUNCTIONS[name].split("*"))
    bound = signature.bind(*positional, **dict.fromkeys(by_name))
    assert bound.args[: len(positional)] == tuple(positional)


def test_a_result_has_what_the_manual_shows():
    result = denoise(hot((40, 40))[0])
    assert all(hasattr(result, name) for name in RESULT.split())
    assert all(hasattr(result.findings, name) for name in FINDINGS.split())
    assert [*result.changes][:6] == ["y", "x", "old", "new", "kind", "confidence"]


def test_the_command_has_the_options_that_the_manual_shows():
    assert {*FLAGS.split()} <= {*_parser().format_help().replace(",", " ").split()}


def test_the_manifest_keeps_its_commands():
    commands = PluginManifest.from_distribution("napari-unsalt").contributions.commands
    assert {*COMMANDS.split()} <= {each.id.removeprefix("napari-unsalt.") for each in commands}

"""The ``unsalt`` command."""

import argparse
import re
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path
from typing import Any

from tqdm import tqdm

from ._api.settings_file import load_settings
from ._base.settings import DEFINITIONS, Settings
from ._calibrate import calibrate
from ._model.locate import BINNINGS
from ._startup import INTERRUPTED, leave
from .core._errors import InputError
from .io import Outcome, clean_files
from .io._batch.calibration import write_camera
from .io._batch.report import REPORT_NAME
from .io._formats import format_names
from .io._formats.limits import Limits

FAILED, MISUSED = 1, 2


def _axis(text: str) -> int | str:
    return int(text) if text.removeprefix("-").isdecimal() else text


def _origin(text: str) -> tuple[int, int]:
    if not (match := re.fullmatch(r"\(?\s*(\d+)\s*[, ]\s*(\d+)\s*\)?", text.strip())):
        raise argparse.ArgumentTypeError(f"{text!r} is not a row and a column, such as 512,256")
    return int(match[1]), int(match[2])


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="unsalt",
        usage="unsalt INPUT... -o OUTPUT [options]\n       unsalt --darks PATH --save-camera FILE",
        description="Repair impulse noise, hot pixels and hits in "
        f"{format_names()} files. "
        "Inputs are never changed, and a rerun carries on with what is missing.",
        epilog="Exit status: 0 all is done, 1 some file failed, 2 wrong use, 130 interrupted.",
        argument_default=argparse.SUPPRESS,
        allow_abbrev=False,
    )
    add = parser.add_argument
    add("inputs", nargs="*", metavar="INPUT", help="files, folders (searched in depth) or globs")
    add("-o", "--output", help="a folder, or a file name for a single input")
    add("--overwrite", action="store_true", help="replace earlier outputs")
    for step in ("mask", "cartoon", "texture", "changes"):
        text = f"also write NAME_{step}"
        add(f"--save-{step}", dest="extras", action="append_const", const=step, help=text)
    add("--report", metavar="CSV", help=f"default: {REPORT_NAME} in an output folder")
    add("--settings", metavar="JSON", help="saved from the widget; options given here win")
    add("--mask", metavar="FILE", help="repair these pixels and no others")
    text = "a camera's map, or a text file of coordinates: repair these pixels too"
    add("--defects", metavar="FILE", help=text)
    add("--protect", metavar="FILE", help="change no pixel that is marked in this image")
    text = "calibrate the camera from dark frames: a stack, a folder, a glob or a master dark"
    add("--darks", metavar="PATH", help=text)
    add("--camera", metavar="FILE", help="use a saved camera, and do not learn one from the inputs")
    text = "save the camera of the darks or of the inputs; without -o, nothing is cleaned"
    add("--save-camera", metavar="FILE", help=text)
    text = "the sensor's row and column at the first pixel of the images (default: find it)"
    add("--origin", type=_origin, metavar="ROW,COLUMN", help=text)
    add("--binning", type=int, choices=BINNINGS, help="of the images (default: find it)")
    text = "do not let files learn a camera from each other, or be each other's frames"
    add("--each-file-alone", action="store_true", help=text)
    add("--save-defects", metavar="TIFF", help="save the map that --darks makes")
    text = "T, Z, a number, or none (default: T, else Z, else the last before the planes)"
    add("--frame-axis", type=_axis, metavar="AXIS", help=text)
    add("--axes", help="override the file's axes: a letter each, such as TCYX")
    add("--link-channels", action="store_true", help="let alike channels help each other")
    add("--scheduler", metavar="ADDRESS", help="run on this dask.distributed cluster")
    for flag, limit in (
        ("plane-megapixels", Limits.plane_megapixels),
        ("gigabytes", Limits.gigabytes),
    ):
        add(f"--max-{flag}", type=float, metavar="N", help=f"refuse more (default: {limit})")
    add("-q", "--quiet", action="store_true", help="print only warnings and failures")
    add("--version", action="version", version=version("napari-unsalt"))
    groups = [parser.add_argument_group(title) for title in ("settings", "sft-lp parameters")]
    for name, setting in DEFINITIONS.items():
        kind: dict[str, Any] = {"type": type(setting.default), "metavar": "N"}
        if setting.choices:
            kind = {"choices": list(setting.choices)}
        elif isinstance(setting.default, bool):
            kind = {"action": argparse.BooleanOptionalAction}
        text = f"{setting.help} (default: {setting.default})"
        groups[setting.paper].add_argument(f"--{name.replace('_', '-')}", help=text, **kind)
    return parser


@contextmanager
def _ending_tidily() -> Iterator[None]:
    """Treat a request to terminate like Ctrl-C, so that drafts are removed."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    signs = [signal.SIGTERM, *[signal.SIGINT] * (signal.getsignal(signal.SIGINT) is leave)]
    before = [signal.signal(sign, signal.default_int_handler) for sign in signs]
    try:
        yield
    finally:
        for sign, handler in zip(signs, before, strict=True):
            signal.signal(sign, handler)


def _only_calibrate(options: dict[str, Any], progress: Callable[[float], object]) -> str:
    """Save the camera of the dark frames or else of the inputs, and say what it holds."""
    path, overwrite = Path(options.pop("save_camera")), options.pop("overwrite", False)
    frames = options.pop("darks" if "darks" in options else "inputs", None)
    sensitivity = options.pop("sensitivity", Settings.sensitivity)
    if not frames:
        raise InputError("There is nothing to calibrate from. Give --darks, or some inputs.")
    if unused := [name for name, value in options.items() if value != []]:
        raise InputError(f"Without -o nothing is cleaned, so {unused[0]} has no use. Give -o too.")
    camera = calibrate(frames, sensitivity=sensitivity, progress=progress)
    write_camera(camera, path, overwrite)
    return f"{path}: {camera}, from {camera.frames} frame{'s' * (camera.frames > 1)}"


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    parser = _parser()
    options = vars(parser.parse_args(arguments))
    only_calibrates = "save_camera" in options and "output" not in options
    if not only_calibrates and not (options.get("inputs") and "output" in options):
        parser.error("the following arguments are required: INPUT, -o/--output")
    quiet = options.pop("quiet", False)
    shape = "{percentage:3.0f}% |{bar}| {elapsed}, {remaining} left"
    bar = tqdm(total=1000, bar_format=shape, leave=False, disable=True if quiet else None)

    def say(text: object, trouble: bool) -> None:
        stream = sys.stderr if trouble else sys.stdout
        code = stream.encoding or "utf-8"
        if trouble or not quiet:
            bar.write(str(text).encode(code, "backslashreplace").decode(code), file=stream)

    def show_progress(share: float) -> None:
        bar.update(int(1000 * share) - bar.n)

    def finished(outcome: Outcome) -> None:
        for warning in outcome.warnings:
            say(f"{outcome.name}: warning. {warning}", True)
        say(outcome, outcome.status == "failed")

    try:
        with bar, _ending_tidily():
            if only_calibrates:
                say(_only_calibrate(options, show_progress), False)
                return 0
            if "settings" in options:
                options = load_settings(options.pop("settings")) | options
            outcomes = clean_files(
                progress=show_progress,
                finished=finished,
                **options,
            )
    except KeyboardInterrupt:
        say("unsalt: interrupted. Run the same command again to carry on.", True)
        return INTERRUPTED
    except (ValueError, OSError) as error:
        say(f"unsalt: {error}", True)
        return MISUSED
    failed = any(outcome.status == "failed" for outcome in outcomes)
    if len(outcomes) > 1 or outcomes.passed_over:
        say(outcomes.tally, failed)
    if outcomes.methods:
        say(f"Methods: {outcomes.methods}", False)
    return FAILED if failed else 0

"""The ``unsalt`` command."""

import argparse
import os
import re
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any, TextIO

from tqdm import tqdm

from .__main__ import INTERRUPTED
from ._api.camera import Camera
from ._api.camera_health import health_of, history_of
from ._api.settings_file import load_settings
from ._api.warm_up import compile_all
from ._base.errors import InputError
from ._base.settings import DEFINITIONS, Settings
from ._calibrate import calibrate
from ._core.camera.locate import BINNINGS
from .io import Outcome, clean_files
from .io._batch.calibration import write_camera
from .io._batch.report import REPORT_NAME
from .io._batch.watch import telling
from .io._formats import format_names
from .io._formats.limits import Limits

FAILED, MISUSED = 1, 2  # exit statuses
_EXTRA_OUTPUTS = {
    "mask": "which pixels were repaired",
    "cartoon": "the smooth part of the cleaned image",
    "texture": "its fine detail",
    "changes": "a CSV with the old and new value of each repaired pixel",
}


def _axis(text: str) -> int | str:
    return int(text) if text.removeprefix("-").isdecimal() else text


def _origin(text: str) -> tuple[int, int]:
    if not (match := re.fullmatch(r"\(?\s*(\d+)\s*[, ]\s*(\d+)\s*\)?", text.strip())):
        raise argparse.ArgumentTypeError(f"{text!r} is not a row and a column, such as 512,256")
    return int(match[1]), int(match[2])


class _Once(argparse.Action):
    """Stores an option, and refuses a second value for it."""

    def __call__(
        self, parser: argparse.ArgumentParser, given: argparse.Namespace, value: Any, *_: Any
    ) -> None:
        if getattr(given, self.dest, value) != value:
            parser.error(f"{self.option_strings[-1]} is given twice. Give it only once.")
        setattr(given, self.dest, value)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="unsalt",
        usage="unsalt INPUT... -o OUTPUT [options]\n       unsalt --darks PATH --save-camera FILE",
        description="Repair hot pixels, cosmic rays, bad lines and salt-and-pepper noise in "
        f"{format_names()} files. "
        "Inputs are never changed, and a second run carries on where the first one stopped.",
        epilog="Exit status: 0 every output is whole and made as asked, 1 some output is not, "
        "2 wrong arguments, 130 interrupted.",
        argument_default=argparse.SUPPRESS,
        allow_abbrev=False,
    )
    parser.register("action", None, _Once)
    add = parser.add_argument_group("files").add_argument
    add("inputs", nargs="*", metavar="INPUT", help="files, folders (with subfolders) or patterns")
    add("-o", "--output", help="the folder for the cleaned files, or a file name for one input")
    add("--overwrite", action="store_true", help="replace outputs that already exist")
    add("--convert", action="store_true", help="write ND2, LIF and MCD files as OME-TIFF")
    add(
        "--watch", action="store_true", help="go on, and clean files as they arrive; Ctrl-C ends it"
    )
    for step, content in _EXTRA_OUTPUTS.items():
        text = f"also write NAME_{step}: {content}"
        add(f"--save-{step}", dest="extras", action="append_const", const=step, help=text)
    add("--report", metavar="CSV", help=f"where to write the report (default: {REPORT_NAME})")
    text = "use settings that were saved from the widget; options given here override them"
    add("--settings", metavar="JSON", help=text)

    add = parser.add_argument_group("which pixels may change").add_argument
    text = "skip detection, and repair exactly the pixels that are marked in this image"
    add("--mask", metavar="FILE", help=text)
    text = "also repair the pixels that are marked in this image, or listed in this text file"
    add("--defects", metavar="FILE", help=text)
    add("--protect", metavar="FILE", help="never change the pixels that are marked in this image")

    title = "camera (by default, it is learned from the inputs)"
    add = parser.add_argument_group(title).add_argument
    text = "calibrate the camera from dark frames: a stack, a folder, a pattern or a master dark"
    add("--darks", metavar="PATH", help=text)
    add("--camera", metavar="FILE", help="use a camera that was saved with --save-camera")
    text = "save the camera for later runs; without -o, nothing is cleaned"
    add("--save-camera", metavar="FILE", help=text)
    text = "list the defects that are new, healed or changed since this earlier camera file"
    add("--compare-camera", metavar="FILE", help=text)
    add("--save-defects", metavar="TIFF", help="save a map of the defects that --darks finds")
    text = "for cropped images: the sensor position of their first pixel (default: find it)"
    add("--origin", type=_origin, metavar="ROW,COLUMN", help=text)
    add("--binning", type=int, choices=BINNINGS, help="the images' binning (default: find it)")
    text = "clean each file separately: learn no camera, and treat no files as frames of one movie"
    add("--each-file-alone", action="store_true", help=text)

    add = parser.add_argument_group("axes").add_argument
    text = (
        "the axis of the frames: T, Z, a number, or none (default: T, else Z, else the last "
        "axis before the planes)"
    )
    add("--frame-axis", type=_axis, metavar="AXIS", help=text)
    add("--axes", help="override the file's axes, with one letter for each, such as TCYX")
    text = "use similar channels to rebuild each other's bad pixels"
    add("--link-channels", action="store_true", help=text)

    add = parser.add_argument_group("running").add_argument
    add(
        "--scheduler", metavar="ADDRESS", help="run on the dask.distributed cluster at this address"
    )
    text = f"refuse a file whose planes are larger (default: {Limits.plane_megapixels})"
    add("--max-plane-megapixels", type=float, metavar="N", help=text)
    text = f"refuse a file that holds a larger image (default: {Limits.gigabytes})"
    add("--max-gigabytes", type=float, metavar="N", help=text)
    text = "build all the compiled code now, for a container image or a shared installation"
    add("--compile", action="store_true", help=text)
    add("-q", "--quiet", action="store_true", help="print only warnings and failures")
    parser.add_argument("--version", action="version", version=version("napari-unsalt"))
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
def _terminate_like_ctrl_c() -> Iterator[None]:
    """Raise `KeyboardInterrupt` on Ctrl-C or a request to terminate, so that drafts are removed."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    signals = [signal.SIGTERM]
    if signal.getsignal(signal.SIGINT) is not signal.SIG_IGN:
        signals.append(signal.SIGINT)
    before = [signal.signal(number, signal.default_int_handler) for number in signals]
    try:
        yield
    finally:
        for number, handler in zip(signals, before, strict=True):
            signal.signal(number, handler)


@contextmanager
def _tolerating_a_closed_pipe(stream: TextIO) -> Iterator[None]:
    """Carry on in silence once nobody reads `stream`, as in ``unsalt ... | head``."""
    try:
        with suppress(OSError):
            yield
    finally:
        try:
            stream.flush()
        except OSError:
            with open(os.devnull, "wb") as nowhere:
                os.dup2(nowhere.fileno(), stream.fileno())


def _only_calibrate(
    options: dict[str, Any], progress: Callable[[float], object]
) -> dict[str, Camera]:
    """Calibrate from the dark frames or else the inputs, or load a camera. Save it if asked to."""
    path, overwrite = options.pop("save_camera", None), options.pop("overwrite", False)
    source = next((name for name in ("camera", "darks", "inputs") if options.get(name)), None)
    if source is None:
        raise InputError("There is nothing to calibrate from. Give --darks, or some inputs.")
    given, sensitivity = options.pop(source), Settings.sensitivity
    if source != "camera":
        sensitivity = options.pop("sensitivity", sensitivity)
    if unused := [name for name, value in options.items() if value != []]:
        raise InputError(f"Without -o nothing is cleaned, so {unused[0]} has no effect. Add -o.")
    if source == "camera":
        camera = Camera.load(given)
    else:
        camera = calibrate(given, sensitivity=sensitivity, progress=progress)
    if path is not None:
        write_camera(camera, Path(path), overwrite)
    return {path or source: camera}


def _compile(quiet: bool) -> int:
    try:
        folder = compile_all()
    except OSError as error:
        print(f"unsalt: {error}", file=sys.stderr)
        return FAILED
    if not quiet:
        print(f"Everything is compiled, and kept in {folder}")
    return 0


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the ``unsalt`` command, and return its exit status.

    `arguments` are those after the command's name. By default they are read from `sys.argv`.
    """
    parser = _parser()
    with _tolerating_a_closed_pipe(sys.stdout):
        options = vars(parser.parse_args(arguments))
    if options.pop("compile", False):
        if any(value for name, value in options.items() if name != "quiet"):
            parser.error("--compile cleans nothing. Give it alone.")
        return _compile(options.get("quiet", False))
    is_saved, compared = "save_camera" in options, options.pop("compare_camera", None)
    only_calibrates = (is_saved or compared is not None) and "output" not in options
    if not only_calibrates and not (options.get("inputs") and "output" in options):
        parser.error("the following arguments are required: INPUT, -o/--output")
    if compared and "watch" in options:
        parser.error("a watch never comes to --compare-camera. Compare in a run of its own.")
    if compared and not (only_calibrates or {"darks", "camera", "save_camera"} & {*options}):
        parser.error("with -o, --compare-camera needs --darks, --camera or --save-camera")
    quiet = options.pop("quiet", False)
    bar_format = "{percentage:3.0f}% |{bar}| {elapsed}, {remaining} left"
    is_hidden = True if quiet or "watch" in options else None
    bar = tqdm(total=1000, bar_format=bar_format, leave=False, disable=is_hidden)

    def say(text: object, is_error: bool, is_asked_for: bool = False) -> None:
        stream = sys.stderr if is_error else sys.stdout
        encoding = stream.encoding or "utf-8"
        if is_error or is_asked_for or not quiet:
            with _tolerating_a_closed_pipe(stream):
                bar.write(str(text).encode(encoding, "backslashreplace").decode(encoding), stream)

    def show_progress(share: float) -> None:
        bar.update(int(1000 * share) - bar.n)

    def finished(outcome: Outcome) -> None:
        for warning in outcome.warnings:
            say(f"{outcome.name}: warning. {warning}", True)
        say(outcome, outcome.status == "failed")

    def describe(cameras: Mapping[str, Camera], earlier: Camera | None) -> None:
        for name, camera in cameras.items():
            if is_saved:
                say(f"{name}: " + "\n  ".join(health_of(camera)), False)
            if earlier is not None:
                say(history_of(camera, earlier), False, is_asked_for=True)

    try:
        with bar, _terminate_like_ctrl_c(), telling(lambda text: say(f"unsalt: {text}", False)):
            earlier = None if compared is None else Camera.load(compared)
            if only_calibrates:
                describe(_only_calibrate(options, show_progress), earlier)
                return 0
            if "settings" in options:
                options = load_settings(options.pop("settings")) | options
            outcomes = clean_files(progress=show_progress, finished=finished, **options)
            describe(outcomes.cameras, earlier)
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
    for problem in outcomes.errors:
        say(f"unsalt: {problem}", True)
    return FAILED if failed or outcomes.errors else 0
